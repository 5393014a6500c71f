"""The intermediate form of a whole model. Every back end and analysis starts from here.

Locals, functions, derived params, outputs and `d/dt` are already written out in the expressions,
whose only free symbols are these:

| Role | Name | Stands for |
|---|---|---|
| `const`, `param` | as declared | a const, or a param that has a prior (fixed or not) |
| `state` | as declared | the old value in `step`; the current one in `observe` and outputs |
| `draw` | unique in the program | the result of one `~` statement of the same block |
| `input`, `time` | as declared; empty | `u` and `t` |
| `next_input`, `next_time`, `dt` | as declared; empty; empty | `u'`, `t'` and `dt`, in `step` |

`START` and `LEAVES_ROW` have the role `time` too. With them `step` itself resets the counters that
have a period, and applies the events.

The role `data` is for back ends: an obs as measured, NaN where it is missing.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.common.errors import ModelError, Source, Span
from driftline.compiler.grid import ticks_for
from driftline.compiler.ir.graph import Node, Role, Shape, symbol
from driftline.compiler.ir.packing import packed, unpacked

if TYPE_CHECKING:
    from driftline.compiler.distributions import Distribution

START = symbol("time", "start")  # the time at which `init` applies
LEAVES_ROW = symbol("time", "leaves row")  # 1 in the first step after a row, and otherwise 0


class Past(NamedTuple):
    """What an input or state that `transforms.past` adds is for: some `part` `of` a variable."""

    of: str
    part: str
    lag: int = 0


@dataclass(frozen=True, eq=False)
class Variable:
    """A declared name, with the span of that name in its declaration.

    `columns` is for an obs or input: the data column of each element, in row-major order.
    A `counter` is one that the engines return to 0 after a row; `step` does so for a state that has
    the period `every`. An `event` is an input that is 0 wherever nothing happens.
    """

    name: str
    shape: Shape
    span: Span
    columns: tuple[str, ...] = ()
    counter: bool = False
    period: float = 0.0  # as declared; `structure.angles` finds the other angles
    every: float = 0.0
    event: bool = False
    past: Past | None = None
    curve_of: str = ""  # see `compiler.transforms.curves`
    each: bool = False  # a param with a value for each series
    value_of: str = ""  # an input that stands for such a param; see `compiler.transforms.each`

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def labels(self) -> list[str]:
        """The name of each element: `x`, or `v[0]`, or `M[0,1]`."""
        if not self.shape:
            return [self.name]
        axes = (map(str, range(length)) for length in self.shape)
        return [f"{self.name}[{','.join(at)}]" for at in itertools.product(*axes)]

    def symbol(self, role: Role) -> Node:
        return symbol(role, self.name, self.shape)


@dataclass(frozen=True, eq=False)
class Draw:
    """One `~` statement.

    `value` is the symbol that stands for its result, in the target's shape; the distribution's
    arguments broadcast to that. `label` is the target as written (`dw`, `x'[0]`), and `span`
    covers the statement. Where the target is an obs, `observed` gives that obs and the flat index
    of each element drawn, in the shape of `value`. An `exact` reading, `y = expr` with no noise of
    its own, is a `Normal` whose sd is 0. A `stationary` draw was written as `Stationary()`.
    """

    label: str
    value: Node
    distribution: Distribution
    span: Span
    observed: tuple[Variable, NDArray[np.int64]] | None = None
    exact: bool = False
    stationary: bool = False


@dataclass(frozen=True, eq=False)
class Check:
    """A scalar condition that stops the run when it fails, such as a run-time index's range.

    It holds wherever an enclosing `if` does not take the side that it came from. `subject` is the
    expression that it protects. `message` says what is wrong, with no place or row.
    """

    holds: Node
    subject: Node
    message: str
    span: Span


@dataclass(frozen=True, eq=False)
class Block:
    """`init`, `step` or `observe`, with its draws in the order written.

    `values` gives every state (in `init` and `step`; counters too) or every obs (in `observe`),
    as a real node in its declared shape. `sites` gives the statement that sets each of their
    elements, in row-major order.
    """

    draws: tuple[Draw, ...]
    values: Mapping[str, Node]
    sites: Mapping[str, tuple[Span, ...]]
    checks: tuple[Check, ...] = ()


@dataclass(frozen=True, eq=False)
class Formula:
    """A derived param or an output. `checks` are those that its own expression needs."""

    variable: Variable
    value: Node
    checks: tuple[Check, ...] = ()


class Shortcut(NamedTuple):
    """With `solver="rk4"`: the vector that the `d/dt` lines move, where that step takes it, and
    where the solution does."""

    start: Node
    taken: Node
    exact: Node
    span: Span


@dataclass(frozen=True)
class Clock:
    """The `time` statement, and whether the model reads `t` or `t'`, and `dt` or `d/dt`.

    A step ends wherever one of the `periods` does, counting from the start.
    """

    column: str | None = None
    start: float | None = None
    step: float | None = None
    unit: str | None = None
    solver: Literal["adaptive", "rk4"] = "adaptive"
    tolerance: float = 1e-6
    span: Span | None = None
    reads_time: bool = False
    reads_dt: bool = False
    periods: tuple[float, ...] = ()

    @cached_property
    def ticks(self) -> float:
        """How many ticks in a unit of time keep `t` from drifting, or 0 if nothing reads it."""
        lengths = (self.start or 0.0, self.step or 1.0, *self.periods)
        return ticks_for(lengths) if self.reads_time else 0.0

    @property
    def longest_step(self) -> float:
        return self.step or math.inf


@dataclass(frozen=True, eq=False)
class Program:
    """A checked model, after `--set`. Tuples keep the order of declaration.

    `priors[k]` draws `params[k]`, and its `value` is that param's symbol. `fixed` holds the params
    that `--set` fixed, in their full shapes. `constants` gives each const's symbol its value.
    `names` gives the user's name for the expressions that have one, for readable code, and
    `origins` the innermost stretch of text that each expression first came from, for messages.
    """

    source: Source
    clock: Clock
    constants: Mapping[Node, NDArray[Any]]
    params: tuple[Variable, ...]
    priors: tuple[Draw, ...]
    fixed: Mapping[str, NDArray[Any]]
    derived: tuple[Formula, ...]
    states: tuple[Variable, ...]
    outputs: tuple[Formula, ...]
    observations: tuple[Variable, ...]
    inputs: tuple[Variable, ...]
    init: Block
    step: Block
    observe: Block
    names: Mapping[Node, str]
    origins: Mapping[Node, Span]
    shortcut: Shortcut | None = None
    if_fully_read: Program | None = None  # see `compiler.transforms.past`
    settings: Mapping[str, Any] = field(default_factory=dict)  # what it was lowered with
    curves: NDArray[np.float64] | None = (
        None  # the data's, once read; see `compiler.transforms.curves`
    )
    series_column: str | None = None  # with `series`; all else here describes one of them

    def __reduce__(self) -> tuple[Any, ...]:
        """Its loaded constants go with it, so another process needs no file."""
        return unpacked, (packed(self),)

    @property
    def free_params(self) -> tuple[Variable, ...]:
        return tuple(param for param in self.params if param.name not in self.fixed)

    @property
    def flat_priors(self) -> tuple[Draw, ...]:
        """The free params' priors that are `Flat()` or `HalfFlat()`. With none, it is proper."""
        free = (prior for prior in self.priors if prior.label not in self.fixed)
        return tuple(prior for prior in free if not prior.distribution.proper)

    @property
    def flat_starts(self) -> tuple[Draw, ...]:
        """The draws of `init` that are `Flat()` or `HalfFlat()`."""
        return tuple(draw for draw in self.init.draws if not draw.distribution.proper)

    def draw_obstacle(self, what: str) -> ModelError | None:
        """An obs that has a density of the model's own, and no way to draw it."""
        for draw in self.observe.draws:
            if not (law := draw.distribution).drawable:
                message = f"{what} needs draws of '{draw.label}', but its {law.name} gives none"
                hint = f"say how to draw it, as in {law.name}(..., draw=x + Laplace(0, 1))"
                return ModelError(message, draw.span, hint)
        return None

    def require_draws(self, what: str) -> None:
        if error := self.draw_obstacle(what):
            raise error

    @property
    def reported(self) -> tuple[Variable, ...]:
        """The states and then the outputs: what a filter reports at each row."""
        return self.states + tuple(output.variable for output in self.outputs)

    @property
    def declared_inputs(self) -> tuple[Variable, ...]:
        """Those that a table gives. The rest follow: curves, set values, past readings."""
        return tuple(u for u in self.inputs if not (u.past or u.curve_of or u.value_of))

    @property
    def interpolates(self) -> bool:
        return any(given.curve_of for given in self.inputs)

    @property
    def counters(self) -> NDArray[np.bool_]:
        """Which elements of the states, end to end, belong to counters."""
        return np.array([state.counter for state in self.states for _ in range(state.size)], bool)

    @cached_property
    def events(self) -> NDArray[np.bool_]:
        """Which elements of the inputs, end to end, belong to events."""
        return np.array([given.event for given in self.inputs for _ in range(given.size)], bool)

    @property
    def known(self) -> dict[Node, NDArray[Any]]:
        """The value of each const and each fixed param, by symbol."""
        fixed = {p.symbol("param"): self.fixed[p.name] for p in self.params if p.name in self.fixed}
        return {**self.constants, **fixed}
