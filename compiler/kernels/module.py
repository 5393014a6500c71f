"""A model's kernels for one engine, with the layout of the arguments that they share."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.common.errors import ModelError, Span
from driftline.compiler.codegen.kernel import Body, KernelWriter, function_source, module_source
from driftline.compiler.codegen.memory import Place, Pool, lay_out
from driftline.compiler.codegen.roll import LEAST_TERMS, roll
from driftline.compiler.codegen.solvers import Solvers
from driftline.compiler.codegen.unroll import MOST_ELEMENTS, unroll
from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, concat, literal, number, symbol, take, where
from driftline.compiler.ir.program import LEAVES_ROW, START, Program
from driftline.compiler.ir.traversal import resolve, substitute, walk

MOST_WORK = 2**27  # numbers in one thread's workspace: 1 GiB
# The most states and obs whose kernels spell out each one. In a tile that runs a fifth faster.
MOST_NAMED, MOST_NAMED_IN_TILES = 16, 32
_LOG_WEIGHT = symbol("draw", "<log weight>")


class Fault(NamedTuple):
    """A way for a particle to be lost, told as "<subject> <problem>".

    An `impossible` observation is ordinary inference; `invalid` arguments deserve a warning when
    they are common; a `fatal` fault stops the run.
    """

    kind: Literal["impossible", "invalid", "fatal"]
    problem: str
    span: Span
    hint: str = ""


@dataclass
class Recipe:
    """One kernel, in terms of the program's symbols and those that `definitions` write out."""

    outputs: list[Node] = field(default_factory=list)
    log_weight: Node = field(default_factory=lambda: literal(0.0))
    faults: list[tuple[Node, Fault]] = field(default_factory=list)
    definitions: dict[Node, Node] = field(default_factory=dict)
    names: dict[Node, str] = field(default_factory=dict)

    def written_out(self, node: Node) -> Node:
        """With each symbol of `definitions` replaced by what it stands for."""
        return resolve([node], self.definitions)[node]

    def substituted(self, replacements: Mapping[Node, Node]) -> Recipe:
        conditions = [failed for failed, _ in self.faults]
        roots = [*self.outputs, self.log_weight, *conditions, *self.definitions.values()]
        new = dict(zip(roots, substitute(roots, replacements), strict=True))
        return Recipe(
            [new[node] for node in self.outputs],
            new[self.log_weight],
            [(new[failed], fault) for failed, fault in self.faults],
            {name: new[value] for name, value in self.definitions.items()},
            self.names,
        )


@dataclass(frozen=True)
class Module:
    """`faults[k]` is what a kernel means by the number k + 1."""

    source: str
    kernels: tuple[str, ...]
    constants: NDArray[np.float64]
    work_size: int
    faults: tuple[Fault, ...]
    draws: bool = False  # whether any kernel takes random numbers


def now_symbols(program: Program) -> list[Node]:
    """What the `now` argument holds, in order."""
    return [
        *(symbol(role) for role in ("time", "next_time", "dt")),
        START,
        LEAVES_ROW,
        *(given.symbol("input") for given in program.inputs),
        *(given.symbol("next_input") for given in program.inputs),
        *(obs.symbol("data") for obs in program.observations),
    ]


class ModuleBuilder:
    """Collects kernels. `x` holds the `carried` symbols: a tile of them if `tiled`, or else one."""

    def __init__(
        self,
        program: Program,
        carried: Sequence[Node],
        tiled: bool = True,
        most_unrolled: int = MOST_ELEMENTS,
    ) -> None:
        self._program, self._tiled, self._most = program, tiled, most_unrolled
        self._pool = Pool(program.constants)
        named = len(program.states) + len(program.observations)
        self._rolls = named > (MOST_NAMED_IN_TILES if tiled else MOST_NAMED)
        self._solvers = Solvers(self._pool, self._rolls)
        self.places: dict[Node, Place] = {
            **lay_out("theta", [param.symbol("param") for param in program.params], False),
            **lay_out("now", now_symbols(program), False),
            **lay_out("x", carried, tiled),
            **lay_out("log_weight", [_LOG_WEIGHT], True),
        }
        self._functions: dict[str, str] = {}
        self._faults: dict[Fault, int] = {}
        self._work_size, self._draws = 0, False

    def add(self, name: str, summary: str, recipe: Recipe) -> None:
        code = self._first_fault(recipe.faults)
        finals = [code]
        if self._tiled and not code.op == recipe.log_weight.op == "literal":
            alive = -math.inf < _LOG_WEIGHT
            weight = where(alive & (code <= 0), _LOG_WEIGHT + recipe.log_weight, -math.inf)
            finals = [where(alive, code, 0.0), weight]
        roots = [*map(number, recipe.outputs), *finals]
        written = resolve(roots, recipe.definitions)
        small = unroll([written[root] for root in roots], self._program.constants, self._most)
        done = {node: small[full] for node, full in written.items() if full in small}
        outputs = [done[root] for root in roots]
        self._draws |= any(node.op == "random" for node in walk(outputs))
        outputs, finals = outputs[: -len(finals)], outputs[-len(finals) :]
        if self._rolls:
            groups = [outputs, *([final] for final in finals)]
            (joined, *finals), places = roll(groups, self._place_of)
            outputs, finals, names = [joined], [take(final, 0) for final in finals], {}
        else:
            places, names = self.places, self._names(done, recipe.names, [*outputs, *finals])
        body = Body(outputs, finals[1] if finals[1:] else None, finals[0], names, self._tiled)
        writer = KernelWriter(body, places, self._pool, self._solvers)
        self._functions[name] = function_source(name, summary, writer.lines())
        self._work_size = max(self._work_size, writer.work_size)
        if self._work_size > MOST_WORK:
            raise ModelError(
                f"the model's arrays need more than {MOST_WORK * 8 >> 30} GiB of working memory",
                hint="large arrays that depend on the states are the cause; make them smaller",
            )

    def _place_of(self, node: Node) -> Place | None:
        """A const matrix keeps its own symbol, by which a solver knows its zeros."""
        if node in self.places:
            return self.places[node]
        return self._pool.place_of(node) if node.ndim < 2 else None

    def _first_fault(self, faults: Sequence[tuple[Node, Fault]]) -> Node:
        """The number of the first check that fails, or 0."""
        numbered = [
            (failed, self._faults.setdefault(fault, len(self._faults) + 1))
            for failed, fault in reversed(faults)
        ]
        if self._rolls and len(faults) >= LEAST_TERMS:
            ranks = [where(failed, k + 1, 0.0) for k, (failed, _) in enumerate(numbered)]
            codes = literal([0, *(code for _, code in numbered)])
            return arrays.pick(codes, arrays.reduce("maximum", concat(ranks[::-1])))
        first = literal(0.0)
        for failed, code in numbered:
            first = where(failed, code, first)
        return first

    def _names(
        self, done: Mapping[Node, Node], extra: Mapping[Node, str], roots: Sequence[Node]
    ) -> dict[Node, str]:
        """The user's name for each scalar that has one."""
        wanted: dict[Node, str] = {_LOG_WEIGHT: "old_log_weight"}
        wanted |= {START: "start", LEAVES_ROW: "leaves_row"}
        spelling = {"time": "t", "next_time": "t'", "dt": "dt", "next_input": "{}'"}
        for node in walk(roots):
            if node.op == "symbol" and node not in wanted:
                wanted[node] = spelling.get(node.attr.role, "{}").format(node.attr.name)
        for node, name in [*extra.items(), *self._program.names.items()]:
            if node in done:
                wanted.setdefault(done[node], name)
        names = {node: name for node, name in wanted.items() if not node.shape}
        for node, name in wanted.items():
            for k in range(node.size if node.shape and node.size <= 4 * self._most else 0):
                names.setdefault(take(node, k), f"{name}_{k}")
        return names

    def finish(self, preamble: str) -> Module:
        source = module_source(preamble, [*self._solvers.functions, *self._functions.values()])
        kernels, faults = tuple(self._functions), tuple(self._faults)
        return Module(source, kernels, self._pool.values(), self._work_size, faults, self._draws)


def flat_parameters(program: Program, values: Mapping[str, Any], count: int) -> NDArray[np.float64]:
    """The `theta` argument for each of `count` runs, from the free params' values."""
    given = {**program.fixed, **values}
    columns = [
        np.broadcast_to(given[p.name], (count, *p.shape)).reshape(count, p.size)
        for p in program.params
    ]
    return np.ascontiguousarray(np.concatenate([*columns, np.zeros((count, 1))], axis=1))
