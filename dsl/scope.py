"""What an expression may read, by where it stands."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from driftline.common.errors import ModelError
from driftline.common.wording import listed, quoted, with_article
from driftline.dsl import spellings, syntax
from driftline.dsl.tokens import RESERVED

_FIXED = ("const", "param")
_MOVING = (*_FIXED, "state", "counter", "input", "t")
_READABLE = {
    "a shape": ("const",),
    "time": ("const",),
    "an option": ("const",),
    "a const": ("const",),
    "a param": _FIXED,
    "an each param": (*_FIXED, "input"),
    "a fn": _FIXED,
    "an output": (*_MOVING, "output"),
    "init": _MOVING,
    "step": (*_MOVING, "output", "dt", "obs"),
    "on": (*_MOVING, "output", "event"),
    "observe": (*_MOVING, "output", "obs"),
}
_PRIMED = ("state", "counter", "input", "t")


@dataclass(frozen=True)
class Builtins:
    """The names that every model starts with."""

    constants: Collection[str]
    functions: Collection[str]
    distributions: Collection[str]


@dataclass(frozen=True)
class Binding:
    """Where a name was defined, and as what. A `fn` also keeps the first param that it reads.

    What has a value for each series keeps the `each param` that makes it so, perhaps itself.
    """

    kind: str
    name: syntax.Name
    reads_param: str = ""
    each: str = ""

    @property
    def description(self) -> str:
        return f"{with_article(self.kind)} (line {self.name.span.line})"


@dataclass
class Scope:
    """The names in sight at one place. `ahead` holds those that the file defines elsewhere."""

    place: str
    builtins: Builtins
    bindings: dict[str, Binding]
    ahead: dict[str, Binding]
    read: list[Binding] = field(default_factory=list)

    def within(self, names: Iterable[syntax.Name], kind: str) -> Scope:
        """A scope in which a function's arguments, or a loop's variable, hide other names."""
        inner: dict[str, Binding] = {}
        for name in names:
            check_definable(name)
            if name.name in inner:
                raise ModelError(f"'{name.name}' is named twice", name.span, "rename one of them")
            inner[name.name] = Binding(kind, name)
        return Scope(self.place, self.builtins, self.bindings | inner, self.ahead, self.read)

    def check(self, node: syntax.Syntax) -> None:
        """Check every name in an expression."""
        if isinstance(node, syntax.Name):
            self._check_value(node)
        elif isinstance(node, syntax.Call):
            self._check_callee(node.function)
            for argument in (*node.arguments, *(keyword.value for keyword in node.keywords)):
                self.check(argument)
        elif isinstance(node, syntax.Comprehension):
            scope = self
            for loop in node.loops:
                scope.check(loop.over)
                scope = scope.within([loop.variable], "loop variable")
                if loop.condition is not None:
                    scope.check(loop.condition)
            scope.check(node.element)
        else:
            for child in node.children():
                self.check(child)

    def check_distribution(self, node: syntax.Syntax) -> None:
        """Check that a call after `~`, and the one that it may truncate, is of a known name."""
        if not isinstance(node, syntax.Call):
            return
        name = node.function
        if name.name == "Truncated" and node.arguments:
            self.check_distribution(node.arguments[0])
        if name.name not in self.bindings and not self._is_builtin_callable(name.name):
            hint = spellings.distribution_hint(name.name, self.builtins.distributions)
            raise self._undefined(name, hint)

    def _check_value(self, name: syntax.Name) -> None:
        binding = self.bindings.get(name.name)
        if binding is not None:
            kind = binding.kind
            self.read.append(binding)
        elif name.name in ("t", "dt"):
            kind = name.name
        elif name.name in self.builtins.constants:
            kind = "const"
        elif name.name not in self.ahead and self._is_builtin_callable(name.name):
            kind = "fn"
        else:
            values = [key for key, value in self.bindings.items() if value.kind != "fn"]
            hint = spellings.value_hint(name.name, [*self.builtins.constants, *values])
            raise self._undefined(name, hint)
        if kind == "fn":
            hint = f"call it as {name.name}(...), or declare a value of that name"
            raise ModelError(f"'{name.name}' is a function, not a value", name.span, hint)
        if kind not in ("local", "argument", "loop variable", *_READABLE[self.place]):
            raise self._unreadable(name, kind)
        if name.primed and kind not in _PRIMED:
            hint = "only a state, a counter, an input or t takes a prime"
            raise ModelError(f"'{name.name}' has no next value", name.span, hint)
        sets_it = self.place == "on" and kind in ("state", "counter")
        if name.primed and self.place != "step" and not sets_it:
            hint = f"write {name.name}, without the prime"
            raise ModelError(f"{quoted(name.written)} exists only in step", name.span, hint)

    def _check_callee(self, name: syntax.Name) -> None:
        binding = self.bindings.get(name.name)
        if name.primed:
            raise ModelError("a function takes no prime", name.span, "to multiply, write *")
        if binding is None and not self._is_builtin_callable(name.name):
            if name.name in ("t", "dt", *self.builtins.constants):
                raise ModelError(
                    f"'{name.name}' is not a function", name.span, "to multiply, write *"
                )
            own = [key for key, value in self.bindings.items() if value.kind == "fn"]
            functions, laws = [*self.builtins.functions, *own], self.builtins.distributions
            raise self._undefined(name, spellings.function_hint(name.name, functions, laws))
        if binding is not None and binding.kind != "fn":
            hint = "multiply with *, or index with [ ]"
            if self._is_builtin_callable(name.name):
                hint = "it hides the built-in function: rename it"
            message = f"'{name.name}' is {binding.description}, not a function"
            raise ModelError(message, name.span, hint)
        if binding is not None and binding.reads_param:
            self.read.append(binding)
            if "param" not in _READABLE[self.place]:
                message = f"{self.place} cannot call '{name.name}', which reads a param"
                raise ModelError(message, name.span, f"make '{binding.reads_param}' an argument")

    def _is_builtin_callable(self, name: str) -> bool:
        return name in self.builtins.functions or name in self.builtins.distributions

    def _undefined(self, name: syntax.Name, hint: str) -> ModelError:
        other = self.ahead.get(name.name)
        if other is None:
            return ModelError(f"'{name.name}' is not defined", name.span, hint)
        if other.kind.startswith("local of"):
            hint = "a local lives only in its block: make it a state or an output"
            return ModelError(f"'{name.name}' is {other.description}", name.span, hint)
        defined = other.name.span
        if (defined.line, defined.column) > (name.span.line, name.span.column):
            hint = f"move its definition (line {defined.line}) before this"
            return ModelError(f"'{name.name}' is used before it is defined", name.span, hint)
        hint = "a fn cannot be recursive" if other.kind == "fn" else "give the new value a new name"
        return ModelError(f"'{name.name}' is used in its own definition", name.span, hint)

    def _unreadable(self, name: syntax.Name, kind: str) -> ModelError:
        what = f"'{name.name}'" if kind == name.name else f"the {kind} '{name.name}'"
        if self.place == "a fn":
            hint = "pass it as an argument"
        elif kind == "dt":
            hint = "dt exists only in step"
        elif kind == "event":
            hint = f"it acts once, in a block of its own: on {name.name} {{ x' = x + {name.name} }}"
        elif kind == "obs":
            hint = "only step and observe can; to use a column elsewhere, declare an input"
        elif kind == "output":
            hint = "step, observe and later outputs can"
        elif self.place == "a const" and kind == "param":
            hint = "write 'param' in place of 'const' to derive a value from params"
        else:
            hint = f"it may read only {listed(f'{kind}s' for kind in _READABLE[self.place])}"
        place = "an on block" if self.place == "on" else self.place
        return ModelError(f"{place} cannot read {what}", name.span, hint)


def check_definable(name: syntax.Name) -> None:
    if name.name in RESERVED:
        meaning = {"t": "the time", "dt": "the length of a step"}[name.name]
        raise ModelError(f"'{name.name}' is reserved for {meaning}", name.span, "use another name")
    if name.primed:
        raise ModelError("a new name cannot have a prime", name.span, "remove the prime")
