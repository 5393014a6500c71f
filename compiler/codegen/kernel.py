"""Write one kernel: a numba function that maps a tile of particles to another."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from driftline.compiler.codegen.blocks import blocks_of
from driftline.compiler.codegen.loops import (
    ARRAY_LOOPS,
    TERM_NAMES,
    Lines,
    call,
    each_particle,
    indented,
    is_settled,
    loop,
    over,
    settled,
    spare_shape,
)
from driftline.compiler.codegen.memory import Place, Pool, place
from driftline.compiler.codegen.names import Names
from driftline.compiler.codegen.rowwise import (
    ROW_LOOPS,
    along_rows,
    copy_matrix,
    copy_rows,
    spare_rows,
    squared_lengths,
    triangularise,
)
from driftline.compiler.codegen.schedule import Schedule
from driftline.compiler.ir.graph import Node, Shape, make, number
from driftline.compiler.ir.operations import OPERATIONS
from driftline.compiler.runtime import LARGE, STRIDE, stiff_room

ARGUMENTS = ("x", "out", "log_weight", "work", "theta", "constants", "now", "n", "key", "first")
RESERVED = (
    *ARGUMENTS,
    *[
        "i",
        "j",
        "r",
        "c",
        "lost",
        "inf",
        "nan",
        "int",
        "range",
        "select",
        "offset",
        "assume_distinct",
    ],
    *[
        "fast",
        "trig",
        "noise",
        "samplers",
        "special",
        "simd",
        "dense",
        "ode",
        "settling",
        "matrices",
    ],
    *["Problem", "address_of", "callback"],
    *(f"k{axis}" for axis in range(32)),
    *TERM_NAMES,
)
_BINDING = {"multiply": 2, "divide": 2, "add": 1, "subtract": 1}
_ATOM, _LOOSE = 3, 0
HOISTED = -1  # the phase of what is the same for every particle

Text = tuple[str, int]  # source, and how tightly it binds


class Body(NamedTuple):
    """What a kernel computes, already unrolled.

    `outputs` go end to end into `out`. `log_weight` replaces each particle's log weight, and
    `fault` is the number of the check that each failed, or 0. The kernel leaves the faults in
    the first row of `work` and returns their count; with one lane, it returns the fault itself.
    """

    outputs: Sequence[Node]
    log_weight: Node | None
    fault: Node
    names: Mapping[Node, str]
    tiled: bool = True
    stride: int = STRIDE  # of its own rows in `work`: less, if it never has a whole tile


class Solver(NamedTuple):
    """How to call `runtime.ode.solve` for one system, and the room that it needs.

    `arguments` are the fields of its `Problem` after the pointers. `given` says where the system's
    kernels read each argument of the node after the start: behind `now` or `theta`, if at all.
    """

    arguments: str
    given: tuple[Place | None, ...]
    clock_rows: int
    spare_rows: int
    shared_size: int
    work_size: int


class KernelWriter:
    def __init__(
        self,
        body: Body,
        places: Mapping[Node, Place],
        pool: Pool,
        solvers: Callable[[Node, Sequence[bool]], Solver],
    ) -> None:
        self._body, self._pool, self._solvers = body, pool, solvers
        self._solver_rooms: dict[str, list[int]] = {}
        self._places = dict(places)
        self._names = Names(RESERVED)
        self._ahead: dict[int, Lines] = defaultdict(list)  # before the fused loop of each phase
        self._inside: dict[int, Lines] = defaultdict(list)
        self._locals: dict[tuple[Node, int], str] = {}
        self.work_size = STRIDE
        parts = [part for node in body.outputs for part in _parts(number(node))]
        self._result = make("concat", parts, (sum(part.size for part in parts),), "result")
        self._finals = [body.fault] + ([] if body.log_weight is None else [body.log_weight])
        self._plan = Schedule([self._result, *self._finals], places)

    def lines(self) -> Lines:
        plan = self._plan
        for node in plan.order:
            if node.op in ("symbol", "literal", "take"):
                continue
            if plan.is_scalar(node):
                if node in self._body.names or not plan.fuse(node):
                    self._write_scalar(node)
            elif not (plan.fuse(node) or self._can_wait(node)):
                self._write_array(node)
        if not self._body.tiled:
            fault, _ = self._text(self._body.fault, HOISTED)
            return ["assume_distinct()", *self._ahead[HOISTED], f"return int({fault})"]
        last = max(plan.phase[node] for node in self._finals)
        texts = [self._text(node, last)[0] for node in self._finals]
        self._inside[last] += [f"work[i] = {texts[0]}", "lost += work[i] != 0.0"]
        self._inside[last] += [f"log_weight[i] = {text}" for text in texts[1:]]
        lines = ["assume_distinct()", "lost = 0", *self._ahead[HOISTED]]
        for phase in range(max(plan.phase.values()) + 1):
            lines += self._ahead[phase]
            lines += loop("i", "n", self._inside[phase]) if self._inside[phase] else []
        return [*lines, "return lost"]

    def _can_wait(self, node: Node) -> bool:
        """A large join or square is written only if its place is asked for, and not its parts."""
        is_large = not self._body.tiled and node.size >= LARGE**2 and node is not self._result
        return is_large and (node.op == "concat" or _is_square(node))

    def _blocks(self, matrix: Node) -> list[tuple[slice, slice, Place]]:
        return [
            (rows, columns, self._place(source).taken(index))
            for rows, columns, source, index in blocks_of(matrix)
        ]

    def _phase(self, node: Node) -> int:
        return self._plan.phase[node] if node in self._plan.varying else HOISTED

    def _statements(self, phase: int) -> Lines:
        return self._ahead[HOISTED] if phase == HOISTED else self._inside[phase]

    def _room(self, shape: Shape, varying: bool) -> Place:
        stride = self._body.stride
        at, size = place("work", self.work_size, shape, varying, stride), math.prod(shape)
        self.work_size += size * stride if varying else -(-size // 8) * 8
        return at

    def _allocate(self, node: Node) -> Place:
        self._places[node] = self._room(node.shape, node in self._plan.varying)
        return self._places[node]

    def _bind(self, node: Node, phase: int, text: str) -> str:
        name = self._locals[node, phase] = self._names.fresh(self._body.names.get(node))
        self._statements(phase).append(f"{name} = {text}")
        return name

    def _write_scalar(self, node: Node) -> None:
        phase = self._phase(node)
        self._bind(node, phase, self._formula(node, phase)[0])

    def _place(self, node: Node) -> Place:
        """Where a node is in memory, putting a scalar there if it is only in a local variable."""
        if node in self._places:
            return self._places[node]
        if node.op == "take":
            return self._place(node.args[0]).taken(node.attr)
        if node.op in ("symbol", "literal"):
            return self._pool.place_of(node)
        if node.shape:
            self._write_array(node)
            return self._places[node]
        phase = self._phase(node)
        stored = _as_number(node, self._locals[node, phase])
        self._statements(phase).append(f"{self._pool.element(self._allocate(node))} = {stored}")
        return self._places[node]

    def _text(self, node: Node, phase: int) -> Text:
        """A scalar node, as read in the fused loop of a phase or ahead of all loops."""
        if node.op == "literal":
            return _number(node)
        if node in self._plan.fused:
            return self._formula(node, phase)
        phase = phase if node in self._plan.varying else HOISTED
        if (node, phase) not in self._locals:
            loaded = self._pool.element(self._place(node))
            self._bind(node, phase, f"{loaded} != 0.0" if node.boolean else loaded)
        return self._locals[node, phase], _ATOM

    def _formula(self, node: Node, phase: int) -> Text:
        return _combine(node.op, [self._text(arg, phase) for arg in node.args])

    def _element(
        self, node: Node, shape: Shape, indices: Sequence[str], ahead: Lines, computed: bool = False
    ) -> Text:
        """One element of a node that is broadcast to `shape`, inside the loops over that shape.

        What all particles read from `work` is loaded `ahead`, or their loop would not vectorise.
        """
        if computed or node in self._plan.fused:
            args = [self._element(arg, shape, indices, ahead) for arg in node.args]
            return _combine(node.op, args)
        if not node.shape and node not in self._plan.varying:
            return self._text(node, HOISTED)
        at = self._place(node)
        loaded = self._pool.element(at.spread(shape), indices)
        shared = self._body.tiled and at.pointer == "work" and not at.varying
        if shared and len(ahead) < len(TERM_NAMES):
            name = TERM_NAMES[len(ahead)]
            ahead.append(f"{name} = {loaded}")
            loaded = name
        return (f"{loaded} != 0.0", _LOOSE) if node.boolean else (loaded, _ATOM)

    def _fill(self, target: Place, node: Node, computed: bool = False) -> Lines:
        def statement(indices: list[str]) -> Lines:
            ahead: Lines = []
            value = _as_number(node, self._element(node, node.shape, indices, ahead, computed)[0])
            return ahead + each_particle(target, f"{self._pool.element(target, indices)} = {value}")

        stored = node.ndim == 2 and not (computed or node in self._plan.fused or self._body.tiled)
        lines = copy_rows(self._pool, target, self._place(node)) if stored else None
        return lines or (over if self._body.tiled else along_rows)(node.shape, statement)

    def _join(self, target: Place, matrix: Node) -> Lines:
        """Copy a matrix straight from the blocks that it was joined from."""
        lines = []
        for rows, columns, source in self._blocks(matrix):
            part = target._replace(offsets=target.offsets[rows, columns])
            lines += copy_matrix(self._pool, part, source)
        return lines

    def _by_blocks(self, node: Node, target: Place) -> Lines | None:
        """An operation on a large matrix that needs only its blocks."""
        if self._body.tiled or node.op not in ("triangularise", "reduce"):
            return None
        if (matrix := node.args[0]).ndim != 2 or matrix.size < LARGE**2:
            return None
        if node.op == "triangularise":
            spare = self._room(spare_rows(node), False)
            wide = spare._replace(offsets=spare.offsets[: len(target.offsets), : matrix.shape[1]])
            return self._join(wide, matrix) + triangularise(self._pool, node, target, wide, spare)
        if node.attr == "add" and _is_square(matrix):
            return squared_lengths(self._pool, target, self._blocks(matrix.args[0]))
        return None

    def _write_array(self, node: Node) -> None:
        phase = self._phase(node)
        if node is self._result:
            target = place("out", 0, node.shape, self._body.tiled)
            phase = max(phase, 0) if self._body.tiled else phase
        else:
            target = self._allocate(node)
        if node.op == "concat":
            self._write_parts(node, target, phase)
            return
        if node.op in OPERATIONS:
            lines = self._fill(target, node, computed=True)
        elif node.op == "solve":
            lines = self._solve(node, target)
        elif is_settled(node):
            places = [*map(self._place, node.args), self._room((5, node.size), False)]
            lines = settled(self._pool, node, target, *places)
        elif by_blocks := self._by_blocks(node, target):
            lines = by_blocks
        else:
            places = [self._place(arg) for arg in node.args]
            by_rows = not self._body.tiled and node.op in ROW_LOOPS
            if shape := spare_shape(node):
                shape = spare_rows(node) if by_rows else shape
                places.append(self._room(shape, target.varying))
            given = (self._pool, node, target, *places)
            lines = (by_rows and ROW_LOOPS[node.op](*given)) or ARRAY_LOOPS[node.op](*given)
        self._ahead[phase] += lines

    def _solve(self, node: Node, target: Place) -> Lines:
        """Copy the arguments into the solver's tables, call it, and copy the solution out."""
        solver = self._solvers(node, [arg in self._plan.varying for arg in node.args[3:]])
        if solver.arguments not in self._solver_rooms:
            tables = solver.clock_rows, 3 + 2 * node.size, solver.spare_rows
            flat = stiff_room(node.size), solver.shared_size + 1, solver.work_size
            rooms = [self._room((rows,), True) for rows in tables]
            rooms += [self._room((size,), False) for size in flat]
            self._solver_rooms[solver.arguments] = [int(at.offsets[0]) for at in rooms]
        clock, track, _, _, shared, _ = starts = self._solver_rooms[solver.arguments]
        state = place("work", track + 3 * STRIDE, node.shape, True)._replace(varying=target.varying)
        lines = self._fill(state, node.args[0])
        for at, arg in zip(solver.given, node.args[1:], strict=True):
            if at is not None:
                offsets = np.asarray(at.offsets + (clock if at.varying else shared))
                lines += self._fill(Place("work", offsets, at.varying and target.varying), arg)
        pointers = ", ".join(f"offset(work, {start})" for start in starts)
        lanes = "n" if target.varying else "1"
        lines.append(f"ode.solve(Problem({pointers}, constants, {solver.arguments}), {lanes})")
        element = self._pool.element
        return lines + over(
            node.shape,
            lambda k: each_particle(target, f"{element(target, k)} = {element(state, k)}"),
        )

    def _write_parts(self, node: Node, target: Place, phase: int) -> None:
        start = 0
        for part in node.args:
            at = target.taken(np.arange(start, start + part.size).reshape(part.shape))
            start += part.size
            if self._plan.in_loop(part):
                when = self._phase(part)
            elif not part.shape and (phase == HOISTED or node is self._result):
                when = phase if phase == HOISTED else self._plan.phase[part]
            elif not part.shape and self._plan.phase[part] < phase:
                when = phase - 1
            else:
                lines = self._fill(at, part)
                self._ahead[phase] += lines
                continue
            value, _ = self._text(part, when)
            self._statements(when).append(f"{self._pool.element(at)} = {value}")


def _is_square(node: Node) -> bool:
    return node.op == "multiply" and node.args[0] is node.args[1] and not node.args[0].boolean


def _parts(node: Node) -> tuple[Node, ...]:
    return node.args if node.op == "concat" else (node,) if node.size else ()


def _as_number(node: Node, text: str) -> str:
    return f"select({text}, 1.0, 0.0)" if node.boolean else text


def _number(node: Node) -> Text:
    value = node.attr.item()
    return repr(value), _ATOM if math.copysign(1, value) > 0 else _BINDING["multiply"]


def _combine(op: str, args: list[Text]) -> Text:
    """Apply an operation, with the brackets that keep the order of evaluation."""
    if "{" not in OPERATIONS[op].numba:
        return call(op, [text for text, _ in args]), _ATOM
    binding = _BINDING.get(op, _LOOSE)
    comparison = OPERATIONS[op].boolean and not OPERATIONS[op].logical
    needs = [1, 1] if comparison else [binding, binding + 1] if binding else [_ATOM, _ATOM]
    texts = [
        text if has >= need else f"({text})" for (text, has), need in zip(args, needs, strict=False)
    ]
    return call(op, texts), _BINDING["multiply"] if op == "negative" else binding


_IMPORTS = {
    r"\b(inf|nan)\b": "from math import inf, nan",
    r"\bdense\.": "from driftline.compiler.runtime import dense",
    r"\bfast\.": "from driftline.compiler.runtime import elementary as fast",
    r"\bmatrices\.": "from driftline.compiler.runtime import matrices",
    r"\bnoise\.": "from driftline.compiler.runtime import noise",
    r"\bode\.": "from driftline.compiler.runtime import ode\n"
    "from driftline.compiler.runtime.jit import address_of, callback\n"
    "from driftline.compiler.runtime.ode_problem import Problem",
    r"\bsamplers\.": "from driftline.compiler.runtime import samplers",
    r"\bsettling\.": "from driftline.compiler.runtime import settling",
    r"\bsimd\.": "from driftline.compiler.runtime import simd",
    r"\bspecial\.": "from driftline.compiler.runtime import special",
    r"\btrig\.": "from driftline.compiler.runtime import trigonometry as trig",
    r"": "from driftline.compiler.runtime.intrinsics import assume_distinct, offset, select",
}


def function_source(name: str, summary: str, lines: Lines) -> str:
    head = f"def {name}({', '.join(ARGUMENTS)}):"
    return "\n".join([head, *indented([f'"""{summary}"""', *lines])])


def module_source(preamble: str, functions: Sequence[str]) -> str:
    code = "\n\n\n".join(functions)
    imports = "\n".join(line for pattern, line in _IMPORTS.items() if re.search(pattern, code))
    return f'"""{preamble}"""\n\n{imports}\n\n\n{code}\n'
