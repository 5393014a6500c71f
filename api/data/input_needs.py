"""Where a model reads its inputs: no cell there may be empty, and no time outside a table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from driftline.compiler.ir.columns import by_symbol
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import Node, symbol
from driftline.compiler.ir.program import LEAVES_ROW, START, Block, Check, Draw, Program, Variable
from driftline.compiler.ir.traversal import symbols_in, walk
from driftline.compiler.transforms import curves
from driftline.inference.core.series import Flags, Floats, Integers, Series


class Occasions(NamedTuple):
    """Each time that something is computed, with all the `values` that are known beforehand.

    `left` and `reached` are the rows whose inputs are `u` and `u'`. Each of the `roots` comes with
    the occasions on which it is used.
    """

    values: dict[Node, Floats]
    left: Integers
    reached: Integers
    roots: Sequence[tuple[Node, Flags | bool]]
    draws: Sequence[Draw]
    checks: Sequence[Check]


def read_by_step(program: Program) -> set[str]:
    step = program.step
    laws = (node for draw in step.draws for node in draw.distribution.nodes)
    leaves = symbols_in([*step.values.values(), *laws])
    return {leaf.attr.name for leaf in leaves if leaf.attr.role in ("input", "next_input")}


def occasions(program: Program, series: Series, drawn: Flags) -> tuple[Series, list[Occasions]]:
    """The series with a row after every step, and the start, the steps and the rows in it.

    The obs of the rows that are `drawn` are computed though they are empty.
    """
    rows, given = series.with_all_steps(program)
    leaves = np.zeros(len(rows), bool)
    leaves[given] = True
    if series.between:
        leaves |= np.isin(rows.time, series.between.time)
    if rows.steps[0]:
        leaves = np.append(rows.between is not None, leaves)
        rows, given = rows.with_start(program), given + 1
    known = {node: v for node, v in program.known.items() if not curves.is_table(node)}

    def at(left: Integers, reached: Integers) -> dict[Node, Floats]:
        return {
            **known,
            START: np.array(rows.start),
            LEAVES_ROW: leaves[left] * 1.0,
            symbol("time"): rows.time[left],
            symbol("next_time"): rows.time[reached],
            symbol("dt"): rows.time[reached] - rows.time[left],
            **by_symbol(program.inputs, "input", rows.inputs[left]),
            **by_symbol(program.inputs, "next_input", rows.inputs[reached]),
        }

    def of(block: Block, left: Integers, reached: Integers) -> Occasions:
        roots = [(value, True) for value in block.values.values()]
        return Occasions(at(left, reached), left, reached, roots, block.draws, block.checks)

    first, ends, observe = np.zeros(1, np.int64), np.flatnonzero(rows.steps), program.observe
    seen = by_symbol(program.observations, "data", ~np.isnan(series.observations))
    roots: list[tuple[Node, Flags | bool]] = [(output.value, True) for output in program.outputs]
    for draw in (draw for draw in observe.draws if draw.observed):
        assert draw.observed
        obs, index = draw.observed
        cells = seen[obs.symbol("data")].reshape(len(series), -1)[:, index.ravel()]
        roots.append((draw.value, cells.any(axis=1) | drawn))
    checks = [*observe.checks, *(check for output in program.outputs for check in output.checks)]
    at_rows = Occasions(at(given, given), given, given, roots, observe.draws, checks)
    return rows, [of(program.init, first, first), of(program.step, ends - 1, ends), at_rows]


def first_empty_read(given: Variable, found: Sequence[Occasions]) -> tuple[int, int] | None:
    """The row and the element of the earliest empty cell that something depends on."""
    cells = [
        (int(rows[read.argmax()]), element)
        for some in found
        for symbol_, rows in (
            (given.symbol("input"), some.left),
            (given.symbol("next_input"), some.reached),
        )
        for element in range(given.size)
        if (empty := np.isnan(some.values[symbol_].reshape(-1, given.size)[:, element])).any()
        and (read := empty & _reads(some, symbol_, element)).any()
    ]
    return min(cells, default=None)


def _reads(some: Occasions, leaf: Node, element: int) -> Flags:
    """On which occasions. An `if` that the data decide reads only the side that it takes."""
    count = len(some.left)
    never = np.zeros(count, bool)
    reads = {leaf: ~never}

    def follow(roots: Sequence[Node]) -> Flags:
        for node in walk(roots):
            if node in reads:
                continue
            parts = [reads[arg] for arg in node.args]
            reads[node] = np.logical_or.reduce([never, *parts])
            if node.op == "take" and node.args[0] is leaf and element not in node.attr:
                reads[node] = never
            elif node.op == "where" and reads[node].any() and _is_known(node.args[0], some):
                taken = (
                    evaluate_batch([node.args[0]], some.values, count)[0].reshape(count, -1) != 0
                )
                reads[node] = parts[0] | (parts[1] & taken.any(1)) | (parts[2] & ~taken.all(1))
        return np.logical_or.reduce([never, *(reads[root] for root in roots)])

    for draw in some.draws:
        reads[draw.value] = follow(list(draw.distribution.nodes))
    return np.logical_or.reduce([never, *(follow([root]) & used for root, used in some.roots)])


def _is_known(node: Node, some: Occasions) -> bool:
    return set(symbols_in([node])) <= some.values.keys()


class Outside(NamedTuple):
    name: str
    element: int
    when: float
    check: Check


def times_outside(program: Program, found: Sequence[Occasions]) -> Iterator[Outside]:
    """The first that each `interpolate` asks for. One that reads an unknown waits for the run."""
    bounds = {given.curve_of: given.symbol("input") for given in program.inputs if given.curve_of}
    for some in (some for some in found if len(some.left)):
        for check in some.checks:
            asked = list(curves.times_asked(check.holds))
            if not asked or not _is_known(check.holds, some):
                continue
            roots = [check.holds, *(when for _, _, when in asked)]
            holds, *times = evaluate_batch(roots, some.values, len(some.left))
            for at in np.flatnonzero(holds == 0)[:1]:
                for (name, element, _), when in zip(asked, times, strict=True):
                    own = some.values[bounds[name]][at, element]
                    if not own[curves.EARLIEST] <= when[at] <= own[curves.LATEST]:
                        yield Outside(name, element, float(when[at]), check)
