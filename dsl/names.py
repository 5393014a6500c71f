"""The name check: each name is defined once, before use, and set only by the block that owns it."""

from __future__ import annotations

from collections.abc import Iterator

from driftline.common.errors import ModelError, Span
from driftline.common.wording import did_you_mean, listed, quoted, with_article
from driftline.dsl import syntax
from driftline.dsl.scope import Binding, Builtins, Scope, check_definable
from driftline.dsl.tokens import OPTIONS

SET_BY = {"init": ("state",), "step": ("state", "counter"), "observe": ("obs",)}
"""The kinds of declared name that each block must set."""

_TIME_OPTIONS = ("column", "start", "step", "unit", "solver", "tolerance")
_WHERE_SET = {
    "state": "a state is set in init and step",
    "counter": "a counter starts at 0, and is set in step",
    "obs": "an obs is drawn in observe",
    "input": "an input comes from the data",
    "event": "an event comes from the data",
}


def check_names(module: syntax.Module, builtins: Builtins) -> None:
    """Raise a ModelError for the first name that is misused."""
    if not module.items:
        raise ModelError(
            "the model is empty", Span(module.source, 1, 1, 1), "start with a declaration: state x"
        )
    _NameCheck(module, builtins).run()


class _NameCheck:
    def __init__(self, module: syntax.Module, builtins: Builtins) -> None:
        self.module = module
        self.builtins = builtins
        self.declared: dict[str, Binding] = {}
        self.blocks = [item for item in module.items if isinstance(item, syntax.Block)]
        self.declarations = {b.name.name: b for b in reversed(list(_declarations(module)))}
        self.ahead = {
            s.target.name.name: Binding(f"local of {block.kind}", s.target.name)
            for block in reversed(self.blocks)
            for s in block.statements
        } | self.declarations

    def run(self) -> None:
        self._check_single()
        for item in self.module.items:
            match item:
                case syntax.Definition(kind=kind):
                    self._check_defined(item, kind)
                case syntax.Prior():
                    self._check_defined(item, "param")
                case syntax.Variables():
                    self._check_variables(item)
                case syntax.Function():
                    self._check_function(item)
                case syntax.Time():
                    self._check_time(item)
                case syntax.Block():
                    self._check_block(item)
        for kind, owned in SET_BY.items():
            missing = [b for b in self.declared.values() if b.kind in owned]
            block = next((block for block in self.blocks if block.kind == kind), None)
            self._check_all_set(kind, block, missing)
        self._check_observed_draws()
        self._check_events_act()

    def _scope(self, place: str) -> Scope:
        return Scope(place, self.builtins, self.declared, self.ahead)

    def _check_single(self) -> None:
        lines: dict[str, int] = {}
        for item in self.module.items:
            if isinstance(item, syntax.Block | syntax.Time | syntax.Series):
                statement = f"{type(item).__name__.lower()} statement"
                what = f"{item.title} block" if isinstance(item, syntax.Block) else statement
                if what in lines:
                    hint = f"merge it with the one on line {lines[what]}"
                    raise ModelError(f"a model has only one {what}", item.span, hint)
                lines[what] = item.span.line
        for item in self.module.items:
            if isinstance(item, syntax.Prior) and item.each and "series statement" not in lines:
                hint = 'say which column labels them, as in: series column="site"'
                raise ModelError("each param needs many series", item.span, hint)

    def _declare(self, binding: Binding, shape: tuple[syntax.Expression, ...] = ()) -> None:
        for size in shape:
            self._scope("a shape").check(size)
        _define(binding, self.declared)

    def _check_defined(self, item: syntax.Definition | syntax.Prior, kind: str) -> None:
        is_each = isinstance(item, syntax.Prior) and item.each
        scope = self._scope("an each param" if is_each else with_article(kind))
        if isinstance(item, syntax.Prior):
            scope.check_distribution(item.value)
        scope.check(item.value)
        self._check_options(kind, item.options)
        own = next((binding for binding in scope.read if binding.each), None)
        if own and isinstance(item, syntax.Prior) and not is_each:
            raise _shared_reads_own(item, own)
        each = item.name.name if is_each else own.each if own else ""
        self._declare(Binding(kind, item.name, each=each), item.shape)

    def _check_options(self, kind: str, options: tuple[syntax.Keyword, ...]) -> None:
        for option in options:
            name = option.name.name
            if kind not in OPTIONS[name]:
                hint = f"it is for {listed(map(with_article, OPTIONS[name]), 'or')}"
                raise ModelError(f"{with_article(kind)} takes no {name}=", option.name.span, hint)
            self._scope("an option").check(option.value)

    def _check_variables(self, declaration: syntax.Variables) -> None:
        for item in declaration.items:
            if item.columns and declaration.kind not in ("obs", "input", "event"):
                message = f"a {declaration.kind} is not read from the data"
                raise ModelError(message, item.columns[0].span, "'from' is for an obs or an input")
            self._check_options(declaration.kind, item.options)
            self._declare(Binding(declaration.kind, item.name), item.shape)

    def _check_function(self, function: syntax.Function) -> None:
        scope = self._scope("a fn").within(function.parameters, "argument")
        scope.check(function.body)
        params = (b.name.name if b.kind == "param" else b.reads_param for b in scope.read)
        each = next((binding.each for binding in scope.read if binding.each), "")
        self._declare(Binding("fn", function.name, next(filter(None, params), ""), each))

    def _check_time(self, time: syntax.Time) -> None:
        for option in time.options:
            name = option.name.name
            if name not in _TIME_OPTIONS:
                hint = did_you_mean(name, _TIME_OPTIONS) or f"it takes {listed(_TIME_OPTIONS)}"
                raise ModelError(f"time has no option '{name}'", option.name.span, hint)
            if name in ("start", "step"):
                self._scope("time").check(option.value)

    def _check_event(self, name: syntax.Name) -> None:
        binding = self.declared.get(name.name)
        if binding is None or binding.kind != "event":
            what = binding.description if binding else "not declared above"
            message = f"on needs an event, but '{name.name}' is {what}"
            raise ModelError(message, name.span, f"declare it as: event {name.name}")

    def _check_events_act(self) -> None:
        acting = {block.event.name for block in self.blocks if block.event}
        for name, binding in self.declared.items():
            if binding.kind == "event" and name not in acting:
                hint = f"say what it does: on {name} {{ x' = x + {name} }}"
                raise ModelError(f"the event '{name}' has no on block", binding.name.span, hint)

    def _check_block(self, block: syntax.Block) -> None:
        if block.event:
            self._check_event(block.event)
        own = {
            s.target.name.name: Binding("local", s.target.name) for s in reversed(block.statements)
        }
        ahead = self.ahead | own | self.declarations
        scope = Scope(block.kind, self.builtins, dict(self.declared), ahead)
        for statement in block.statements:
            name = statement.target.name
            if isinstance(statement, syntax.Derivative) and block.kind != "step":
                raise ModelError("d/dt belongs in step", statement.span, "move this line there")
            if name.name in self.declarations and name.name not in self.declared:
                line = self.declarations[name.name].name.span.line
                hint = f"move its declaration (line {line}) before this block"
                raise ModelError(f"'{name.name}' is set before it is declared", name.span, hint)
            if name.name in self.declared:
                _check_declared_target(block.kind, statement, self.declared[name.name])
            elif name.name not in ("t", "dt"):
                self._check_local_target(statement)
            if isinstance(statement, syntax.Draw):
                scope.check_distribution(statement.value)
            for part in (*statement.target.subscripts, statement.value):
                scope.check(part)
            if name.name not in self.declared:
                _define(Binding("local", name), scope.bindings)

    def _check_local_target(self, statement: syntax.Statement) -> None:
        name = statement.target.name
        if name.primed or isinstance(statement, syntax.Derivative):
            states = [key for key, b in self.declared.items() if b.kind in SET_BY["step"]]
            hint = did_you_mean(name.name, states) or f"declare it first: state {name.name}"
            raise ModelError(f"'{name.name}' is not a state", name.span, hint)

    def _check_all_set(self, kind: str, block: syntax.Block | None, owned: list[Binding]) -> None:
        targets = {s.target.name.name: s.target.name for s in block.statements} if block else {}
        for binding in owned:
            name = binding.name.name
            if name in targets:
                continue
            message = f"{kind} does not set the {binding.kind} '{name}'"
            line = {"init": f"{name} = ...", "step": f"{name}' = {name}"}.get(kind, f"{name} ~ ...")
            if block is None:
                message = f"the {binding.kind} '{name}' needs {with_article(kind)} block"
                raise ModelError(message, binding.name.span, f"add: {kind} {{ {line} }}")
            for local in targets.values():
                if local.name not in self.declared and (hint := did_you_mean(local.name, [name])):
                    raise ModelError(message, local.span, hint)
            hint = f"to keep it as it is, add: {line}" if kind == "step" else f"add: {line}"
            raise ModelError(message, block.span, hint)

    def _check_observed_draws(self) -> None:
        """A draw in observe that nothing reads is an obs with no declaration: its data is lost."""
        statements = [s for b in self.blocks if b.kind == "observe" for s in b.statements]
        used = set(self.declared)
        for statement in reversed(statements):
            name = statement.target.name
            if isinstance(statement, syntax.Draw) and name.name not in used:
                message = f"'{name.name}' is drawn in observe, but is no obs and is never read"
                raise ModelError(message, name.span, f"if it is measured, declare: obs {name.name}")
            used.update(n.name for n in syntax.walk(statement.value) if isinstance(n, syntax.Name))


def _shared_reads_own(prior: syntax.Prior, own: Binding) -> ModelError:
    name, read = prior.name.name, own.name.name
    names = (n for n in syntax.walk(prior.value) if isinstance(n, syntax.Name) and n.name == read)
    cause = "" if own.each == read else f", as it reads '{own.each}'"
    return ModelError(
        f"'{name}' is shared by all the series, but '{read}' has a value for each{cause}",
        next(names, prior.value).span,
        f"write: each param {name} ~ ...",
    )


def _declarations(module: syntax.Module) -> Iterator[Binding]:
    for item in module.items:
        match item:
            case syntax.Definition():
                yield Binding(item.kind, item.name)
            case syntax.Prior():
                yield Binding("param", item.name)
            case syntax.Function():
                yield Binding("fn", item.name)
            case syntax.Variables():
                yield from (Binding(item.kind, variable.name) for variable in item.items)


def _define(binding: Binding, bindings: dict[str, Binding]) -> None:
    name = binding.name
    check_definable(name)
    if name.name in bindings:
        message = f"'{name.name}' is already defined as {bindings[name.name].description}"
        hint = (
            "a local is set once, as a whole" if binding.kind == "local" else "rename one of them"
        )
        raise ModelError(message, name.span, hint)
    bindings[name.name] = binding


def _check_declared_target(block: str, statement: syntax.Statement, binding: Binding) -> None:
    name = statement.target.name
    starts_counter = block == "init" and binding.kind == "counter"
    zero = syntax.Number(name.span, 0.0)
    restates_zero = statement == syntax.Assignment(
        name.span, syntax.Target(name.span, name, ()), zero
    )
    sets_next = block in ("step", "on")
    if binding.kind not in SET_BY["step" if sets_next else block] and not (
        starts_counter and restates_zero
    ):
        hint = _WHERE_SET.get(binding.kind, "give the new value a name of its own")
        raise ModelError(f"{block} cannot set the {binding.kind} '{name.name}'", name.span, hint)
    if isinstance(statement, syntax.Derivative):
        if name.primed:
            raise ModelError("d/dt takes no prime", name.span, f"write d/dt {name.name}")
    elif sets_next and not name.primed:
        message = f"in {block}, '{name.name}' is the old value and cannot be set"
        raise ModelError(message, name.span, f"write {name.name}' for the next value")
    elif not sets_next and name.primed:
        hint = f"write {name.name}, without the prime"
        raise ModelError(f"{quoted(name.written)} exists only in step", name.span, hint)
