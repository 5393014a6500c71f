"""Expressions: from syntax to nodes."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from driftline.common.errors import ModelError, Span
from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import CONSTANTS
from driftline.compiler.ir.graph import Node, apply, literal, truth, where
from driftline.compiler.lowering import calls, indexing
from driftline.compiler.lowering.cells import Cells
from driftline.compiler.lowering.context import Context
from driftline.compiler.lowering.guards import Hazard, guarded
from driftline.compiler.lowering.names import Meaning, Named, Names
from driftline.dsl import shapes, syntax
from driftline.dsl.limits import MAX_EXPANDED_NESTING, MAX_RANGE

_OPERATORS: dict[str, Callable[[Node, Node], Node]] = {
    "+": lambda a, b: a + b,
    "-": lambda a, b: a - b,
    "*": lambda a, b: a * b,
    "/": lambda a, b: a / b,
    "**": lambda a, b: a**b,
    "%": lambda a, b: apply("modulo", a, b),
    "//": lambda a, b: apply("rint", (a - apply("modulo", a, b)) / b),
    "<": lambda a, b: a < b,
    "<=": lambda a, b: a <= b,
    ">": lambda a, b: a > b,
    ">=": lambda a, b: a >= b,
    "==": lambda a, b: apply("equal", a, b),
    "!=": lambda a, b: apply("not_equal", a, b),
    # As in Python, these give one of their operands.
    "and": lambda a, b: a & b if a.boolean and b.boolean else where(a, b, a),
    "or": lambda a, b: a | b if a.boolean and b.boolean else where(a, a, b),
}


class Expressions:
    """Lowers the expressions of one statement or declaration, and gathers their hazards.

    `names` is keyed by the name as written, prime included. `hold` is applied to whatever is read
    from a variable that the block itself sets. `inherited` are the hazards of the locals read.
    """

    def __init__(
        self, context: Context, names: Names, hold: Callable[[Node], Node] = lambda node: node
    ) -> None:
        self.context = context
        self.names = names
        self.hold = hold
        self.hazards: list[Hazard] = []
        self.inherited: dict[Hazard, None] = {}
        self._depth = 0

    def lower(self, expression: syntax.Expression) -> Node:
        self._depth += 1
        if self._depth > MAX_EXPANDED_NESTING:
            message = f"this is nested more than {MAX_EXPANDED_NESTING} levels deep"
            raise ModelError(message, expression.span, "use fewer fn calls within fn calls")
        node = self._dispatch(expression)
        self._depth -= 1
        self.context.spend(expression.span, operations=1)
        if not isinstance(expression, syntax.Name):
            self.context.spend(expression.span, elements=node.size)
            self.context.visit(expression.span, len(node.args))
        self.context.origins.setdefault(node, expression.span)
        return node

    def lower_with(self, names: Names, expression: syntax.Expression) -> Node:
        outer, self.names = self.names, names
        node = self.lower(expression)
        self.names = outer
        return node

    def scalar(self, expression: syntax.Expression, what: str) -> float:
        """A number that must be known at compile time."""
        node = self.lower(expression)
        if node.shape:
            message = f"{what} must be a scalar, but this is {shapes.describe(node.shape)}"
            raise ModelError(message, expression.span, "pick one element with [ ]")
        return float(self.known(node, expression.span, what))

    def whole(self, expression: syntax.Expression, what: str) -> int:
        return indexing.as_whole(self.scalar(expression, what), expression.span, what)

    def known(self, node: Node, span: Span, what: str) -> np.ndarray:
        value = self.context.static(node, span)
        if value is None:
            message = f"{what} must be known before the model runs"
            raise ModelError(message, span, "build it from numbers and consts")
        return value

    def shape(self, sizes: Sequence[syntax.Subscript], span: Span) -> shapes.Shape:
        """The shape in a declaration's brackets."""
        lengths = []
        for size in sizes:
            if isinstance(size, syntax.Slice):
                hint = "brackets on a new name give its shape, as in dw[3]"
                raise ModelError("a shape cannot hold a slice", size.span, hint)
            lengths.append(self.whole(size, "a length"))
            if lengths[-1] < 1:
                message = f"a length must be at least 1, but this is {lengths[-1]}"
                raise ModelError(message, size.span, "brackets on a new name give its shape")
        shape = shapes.limited(tuple(lengths), span)
        self.context.spend(span, elements=int(np.prod(shape)))
        return shape

    def _dispatch(self, expression: syntax.Expression) -> Node:
        match expression:
            case syntax.Number(value=value):
                return literal(value)
            case syntax.Name():
                return self._name(expression)
            case syntax.Unary(operator=operator):
                operand = self.lower(expression.operand)
                if operator.symbol == "+":
                    return operand + 0
                return -operand if operator.symbol == "-" else ~operand
            case syntax.Arithmetic(operands=operands):
                result = self.lower(operands[0])
                for operator, right in zip(expression.operators, operands[1:], strict=True):
                    result = self._combine(operator, result, self.lower(right))
                return result
            case syntax.Comparison():
                return self._comparison(expression)
            case syntax.Logical():
                return self._logical(expression)
            case syntax.Conditional():
                return self._conditional(expression)
            case syntax.Call():
                return calls.lower_call(self, expression)
            case syntax.Index():
                return indexing.lower_index(self, expression)
            case syntax.Array(items=items):
                spans = [item.span for item in items]
                return _stack([self.lower(item) for item in items], spans, expression.span)
            case syntax.Comprehension():
                nodes = self.comprehension_items(expression)
                return _stack(nodes, [expression.element.span] * len(nodes), expression.span)
            case syntax.Tuple():
                hint = "write a vector in square brackets: [1, 2]"
                raise ModelError("round brackets do not make a vector", expression.span, hint)
        hint = "quotes are for load, from and time"
        raise ModelError("expected a number, but found text", expression.span, hint)

    def _name(self, name: syntax.Name) -> Node:
        meaning = self.names.get(name.written)
        if isinstance(meaning, Node):
            return meaning
        if isinstance(meaning, Cells):
            self.context.spend(name.span, elements=meaning.variable.size)
            return self.hold(meaning.read(name.span))
        if isinstance(meaning, Named):
            self.context.spend(name.span, len(meaning.hazards))
            if meaning.local:
                self.inherited.update(dict.fromkeys(meaning.hazards))
            else:
                self.hazards += meaning.hazards
            return meaning.value
        if name.name not in CONSTANTS:
            raise ModelError("None is not a value", name.span, "it adds an axis, as in v[:, None]")
        return literal(CONSTANTS[name.name])

    def _combine(self, operator: syntax.Operator, left: Node, right: Node) -> Node:
        if operator.symbol == "@":
            shapes.product(left.shape, right.shape, operator.span)
            self.context.spend(operator.span, elements=left.size + right.size)
            result = arrays.matmul(left, right)
        else:
            shapes.elementwise(operator.symbol, [left.shape, right.shape], operator.span)
            result = _OPERATORS[operator.symbol](left, right)
        self.context.spend(operator.span, elements=result.size)
        return result

    def _decided(self, condition: Node, span: Span) -> bool | None:
        """The truth of a scalar condition that consts alone settle."""
        value = None if condition.shape else self.context.static(condition, span)
        return None if value is None else bool(value)

    def _lower_where(self, taken: Node, expression: syntax.Expression, operation: str) -> Node:
        """Lower an expression whose hazards count only where `taken` is true."""
        first = len(self.hazards)
        node = self.lower(expression)
        shapes.elementwise(operation, [taken.shape, node.shape], expression.span)
        self.context.spend(expression.span, len(self.hazards) - first)
        self.hazards[first:] = guarded(self.hazards[first:], node, taken)
        return node

    def _comparison(self, chain: syntax.Comparison) -> Node:
        result, left = literal(True), self.lower(chain.operands[0])
        for operator, operand in zip(chain.operators, chain.operands[1:], strict=True):
            if self._decided(result, chain.span) is False:
                return literal(False)
            right = self._lower_where(result, operand, operator.symbol)
            test = self._combine(operator, left, right)
            result = self._combine(syntax.Operator(operator.span, "and"), result, test)
            left = right
        return result

    def _logical(self, chain: syntax.Logical) -> Node:
        stops_at = chain.operators[0].symbol == "or"
        result = self.lower(chain.operands[0])
        for operator, operand in zip(chain.operators, chain.operands[1:], strict=True):
            decided = self._decided(result, chain.span)
            if decided is stops_at:
                break
            if decided is not None:
                result = self.lower(operand)
                continue
            goes_on = ~result if stops_at else truth(result)
            right = self._lower_where(goes_on, operand, operator.symbol)
            if right.boolean and self._decided(right, operand.span) is stops_at:
                right = literal(stops_at)  # so that `z > 0 and i < n` can settle an `if` too
            result = self._combine(operator, result, right)
        return result

    def _conditional(self, choice: syntax.Conditional) -> Node:
        condition = truth(self.lower(choice.condition))
        decided = self._decided(condition, choice.condition.span)
        if decided is not None:
            return self.lower(choice.then if decided else choice.otherwise)
        then = self._lower_where(condition, choice.then, "if")
        otherwise = self._lower_where(~condition, choice.otherwise, "if")
        shapes.elementwise("if", [then.shape, condition.shape, otherwise.shape], choice.span)
        if then.boolean and otherwise.boolean:
            return (condition & then) | (~condition & otherwise)
        return where(condition, then, otherwise)

    def comprehension_items(self, comprehension: syntax.Comprehension) -> list[Node]:
        outer = self.names
        turns: list[dict[str, Meaning]] = [{}]
        for loop in comprehension.loops:
            turns = [inner for turn in turns for inner in self._turns(loop, outer, turn)]
        return [self.lower_with(outer.new_child(turn), comprehension.element) for turn in turns]

    def _turns(
        self, loop: syntax.Loop, outer: Names, turn: dict[str, Meaning]
    ) -> list[dict[str, Meaning]]:
        """The values of the loop variables in each turn of `loop`."""
        over, span = self.lower_with(outer.new_child(turn), loop.over), loop.over.span
        if not over.shape:
            raise ModelError("a loop cannot run over a scalar", span, "write range(n)")
        if over.shape[0] > MAX_RANGE:
            hint = f"the limit is {MAX_RANGE:,}: work on the whole array instead"
            raise ModelError(f"this loop has {over.shape[0]:,} turns", span, hint)
        self.context.spend(span, over.shape[0], over.size)
        turns = [turn | {loop.variable.name: item} for item in indexing.rows(over)]
        if loop.condition is None:
            return turns
        return [inner for inner in turns if self._keeps(loop.condition, outer.new_child(inner))]

    def _keeps(self, condition: syntax.Expression, names: Names) -> bool:
        decided = self._decided(self.lower_with(names, condition), condition.span)
        if decided is None:
            message = "a loop's condition must be a scalar that is known before the model runs"
            raise ModelError(message, condition.span, "or write [a if c else 0 for ...]")
        return decided


def _stack(items: list[Node], spans: list[Span], whole: Span) -> Node:
    shapes.stacked([item.shape for item in items], spans, whole)
    stacked = arrays.stack(items)
    return truth(stacked) if items and all(item.boolean for item in items) else stacked
