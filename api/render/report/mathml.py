"""A model's syntax tree as MathML, which browsers typeset with no script."""

from __future__ import annotations

import math
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from markupsafe import Markup

from driftline.dsl import syntax

_MOST_ITEMS = 12  # of an array, along one axis
_HEADINGS = {
    "const": "Constants",
    "fn": "Functions",
    "param": "Parameters",
    "each param": "Parameters of each series",
    "init": "At the start",
    "on": "At an event",
    "step": "From one step to the next",
    "observe": "Observations",
    "output": "Outputs",
    "period": "Angles",
}
_SIGNS = {"-": "−", "*": "⋅", "@": "⋅", "%": "mod", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
_GREEK = {
    unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda"): letter
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_SYMBOLS = _GREEK | {k.title(): v.upper() for k, v in _GREEK.items()} | {"inf": "∞", "dt": "Δt"}
_FENCES = {"abs": "||", "norm": "‖‖", "floor": "⌊⌋", "ceil": "⌈⌉"}
# How tightly each form holds together as it is drawn.
_CASES, _OR, _AND, _NOT, _COMPARISON, _SUM, _SIGNED, _PRODUCT, _POWER, _ATOM = range(10)


def equations(module: syntax.Module, settings: Mapping[str, str]) -> dict[str, list[Markup]]:
    """The model's lines, each a `math` element, under their headings.

    A const that is among the `settings` shows the value that was used.
    """
    groups: dict[str, list[Markup]] = {kind: [] for kind in _HEADINGS}
    declarations = (item for item in module.items if isinstance(item, syntax.Variables))
    declared = {variable.name.name for item in declarations for variable in item.items}
    for item in module.items:
        if isinstance(item, syntax.Block):
            when = [_words(f"(on {item.event.name})")] if item.event else []
            lines = [_statement(line, declared) for line in item.statements]
            groups[item.kind] += [_row(line, *when) if when else line for line in lines]
        elif isinstance(item, syntax.Prior):
            kind = "each param" if item.each else "param"
            groups[kind].append(_row(_shown(item.name), _sign("∼"), _shown(item.value)))
        elif isinstance(item, syntax.Definition) and item.name.name in settings:
            value = _tag("mn", textwrap.shorten(settings[item.name.name].replace(",", ", "), 80))
            groups[item.kind].append(
                _row(_shown(item.name), _sign("="), value, _words("(set for this run)"))
            )
        elif isinstance(item, syntax.Definition):
            groups[item.kind].append(_row(_shown(item.name), _sign("="), _shown(item.value)))
        elif isinstance(item, syntax.Function):
            left = _row(_shown(item.name), _fenced(_commas(item.parameters)))
            groups["fn"].append(_row(left, _sign("="), _shown(item.body)))
    for named in (node for item in module.items for node in syntax.walk(item)):
        if isinstance(named, syntax.Variable | syntax.Prior | syntax.Definition):
            groups["period"] += [
                _row(_shown(named.name), _words("has the period"), _shown(option.value))
                for option in named.options
                if option.name.name == "period"
            ]
    whole = Markup('<math displaystyle="true">{}</math>')
    return {_HEADINGS[k]: [whole.format(x) for x in lines] for k, lines in groups.items() if lines}


def _tag(name: str, *parts: str) -> Markup:
    """Parts that are not yet markup are escaped."""
    return Markup("<{0}>{1}</{0}>").format(name, Markup().join(parts))


def _row(*parts: Markup) -> Markup:
    return _tag("mrow", *parts)


def _sign(symbol: str) -> Markup:
    return _tag("mo", _SIGNS.get(symbol, symbol))


def _words(words: str) -> Markup:
    return _tag("mtext", f"\u00a0{words}\u00a0")


def _fenced(inside: Markup, pair: str = "()") -> Markup:
    tall = "<mfrac>" in inside or "<mtable>" in inside
    fence = Markup('<mo stretchy="{}" lspace="0" rspace="0">{}</mo>')
    left, right = (fence.format(str(tall).lower(), mark) for mark in pair)
    return _row(left, inside, right)


def _commas(nodes: Iterable[syntax.Syntax]) -> Markup:
    return _row(_sign(",").join(map(_shown, nodes)))


def _table(rows: Iterable[Iterable[Markup]]) -> Markup:
    return _tag("mtable", *(_tag("mtr", *(_tag("mtd", cell) for cell in row)) for row in rows))


def _statement(statement: syntax.Statement, declared: set[str]) -> Markup:
    target = statement.target
    left, shape = _shown(target.name), []
    if target.subscripts and target.name.name in declared:
        left = _tag("msub", left, _commas(target.subscripts))
    elif target.subscripts:  # a local's brackets give its shape
        shape = [_sign(","), _sign("×").join(map(_shown, target.subscripts)), _words("values")]
    if isinstance(statement, syntax.Derivative):
        d = Markup('<mi mathvariant="normal">d</mi>')
        left = _row(_tag("mfrac", d, _row(d, _tag("mi", "t"))), left)
    relation = "∼" if isinstance(statement, syntax.Draw) else "="
    return _row(left, _sign(relation), _shown(statement.value), *shape)


def _tightness(node: syntax.Syntax) -> int:
    match node:
        case syntax.Conditional():
            return _CASES
        case syntax.Logical():
            return _OR if node.operators[0].symbol == "or" else _AND
        case syntax.Comparison():
            return _COMPARISON
        case syntax.Unary():
            return _NOT if node.operator.symbol == "not" else _SIGNED
        case syntax.Arithmetic():
            return {"+": _SUM, "-": _SUM, "**": _POWER}.get(node.operators[0].symbol, _PRODUCT)
        case syntax.Number() if "e" in _digits(node.value):
            return _PRODUCT
    return _ATOM


def _within(node: syntax.Syntax, looser: int) -> Markup:
    """In brackets, unless it holds together more tightly than `looser`."""
    return _shown(node) if _tightness(node) > looser else _fenced(_shown(node))


def _digits(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _number(value: float) -> Markup:
    digits, _, exponent = _digits(value).partition("e")
    if not exponent:
        return _tag("mn", digits if math.isfinite(value) else "∞")
    power = _tag("msup", _tag("mn", "10"), _tag("mn", str(int(exponent)).replace("-", "−")))
    return power if digits == "1" else _row(_tag("mn", digits), _sign("×"), power)


def _name(name: str) -> Markup:
    """`sigma_x` and `q0` get subscripts. Longer names stay as they were written."""
    stem, _, rest = name.partition("_")
    if not rest and (stem := name.rstrip("0123456789")) != name:
        rest = name[len(stem) :]
    if rest and (len(stem) == 1 or stem in _GREEK):
        return _tag("msub", _name(stem), _tag("mn" if rest.isdigit() else "mi", rest))
    return _tag("mi", _SYMBOLS.get(name, name))


def _shown(node: syntax.Syntax) -> Markup:
    match node:
        case syntax.Number():
            return _number(node.value)
        case syntax.String():
            return _tag("mtext", f"“{node.value}”")
        case syntax.Name():
            name = _name(node.name)
            return _row(name, Markup('<mo lspace="0" rspace="0">′</mo>')) if node.primed else name
        case syntax.Unary():
            symbol = node.operator.symbol
            return _row(_sign("¬" if symbol == "not" else symbol), _within(node.operand, _SIGNED))
        case syntax.Chain():
            return _chain(node)
        case syntax.Conditional():
            return _cases(node)
        case syntax.Keyword():
            return _row(_shown(node.name), _sign("="), _shown(node.value))
        case syntax.Call():
            return _call(node)
        case syntax.Slice():
            ends = [node.start, node.stop, *([node.step] if node.step else [])]
            return _row(_sign(":").join(_shown(end) if end else Markup() for end in ends))
        case syntax.Index():
            return _tag("msub", _within(node.array, _POWER), _commas(node.subscripts))
        case syntax.Tuple():
            return _fenced(_commas(node.items))
        case syntax.Array():
            return _array(node)
        case syntax.Loop():
            parts = [_words("for"), _shown(node.variable), _sign("∈"), _shown(node.over)]
            return _row(*parts, *([_words("if"), _shown(node.condition)] if node.condition else []))
    assert isinstance(node, syntax.Comprehension)
    return _fenced(_row(_shown(node.element), *map(_shown, node.loops)), "[]")


def _chain(node: syntax.Chain) -> Markup:
    level, (first, *rest) = _tightness(node), node.operands
    if level == _POWER:
        return _tag("msup", _within(first, _POWER), _shown(rest[0]))
    bare = node.operators[0].symbol in ("/", "//") or _tightness(first) == _SIGNED
    so_far = _shown(first) if bare else _within(first, level - (level == _PRODUCT))
    for operator, operand in zip(node.operators, rest, strict=True):
        symbol = operator.symbol
        if symbol in ("/", "//"):
            so_far = _tag("mfrac", _row(so_far), _shown(operand))
            so_far = _fenced(so_far, "⌊⌋") if symbol == "//" else so_far
        else:
            sign = _words(symbol) if symbol.isalpha() else _sign(symbol)
            so_far += sign + _within(operand, _SIGNED if level == _SUM else level)
            so_far = _fenced(_row(so_far)) if symbol == "%" else so_far
    return _row(so_far)


def _cases(node: syntax.Expression) -> Markup:
    rows = []
    while isinstance(node, syntax.Conditional):
        rows.append([_shown(node.then), _row(_words("if"), _shown(node.condition))])
        node = node.otherwise
    return _row(_sign("{"), _table([*rows, [_shown(node), _words("otherwise")]]))


def _call(node: syntax.Call) -> Markup:
    name = node.function.name
    if len(node.arguments) == 1 and not node.keywords:
        if name == "sqrt":
            return _tag("msqrt", _shown(node.arguments[0]))
        if name in _FENCES:
            return _fenced(_shown(node.arguments[0]), _FENCES[name])
    return _row(_tag("mi", name), _fenced(_commas((*node.arguments, *node.keywords))))


def _array(node: syntax.Array) -> Markup:
    def cells(items: Sequence[syntax.Expression]) -> list[Markup]:
        return [*map(_shown, items[:_MOST_ITEMS]), *[_sign("…")] * (len(items) > _MOST_ITEMS)]

    rows = [item.items for item in node.items if isinstance(item, syntax.Array)]
    if not rows or len(rows) < len(node.items):
        return _fenced(_row(_sign(",").join(cells(node.items))), "[]")
    more = [[_sign("⋮")]] * (len(rows) > _MOST_ITEMS)
    return _fenced(_table([*map(cells, rows[:_MOST_ITEMS]), *more]), "[]")
