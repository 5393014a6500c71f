"""Rows whose spacing makes a counter or a held input mean something that was hardly intended."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from driftline.common.concerns import Concern
from driftline.compiler.grid import NEAR
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import Node, concat
from driftline.compiler.ir.program import LEAVES_ROW, START, Block, Program, Variable
from driftline.compiler.ir.traversal import symbols_in
from driftline.compiler.kernels import blocks
from driftline.inference.core.series import Flags, Floats, Integers, Series

_EVEN = 31 / 28 + NEAR  # the longest calendar month over the shortest
_SLIVER = 0.06  # of a period: what three decimals of a year can do to a week
# Any values at which most steps are defined will do, to see whether an input acts in no time.
_ANY_STATE, _ANY_PARAM, _SHORT, _SHORTER = 100.0, 0.5, 1e-3, 1e-7


def row_concerns(program: Program, series: Series, unit: str | None = None) -> list[Concern]:
    """`unit` is that of the times, if they are dates."""
    found: list[Concern | None] = []
    for state in program.states:
        if state.counter:
            found.append(_odd_spans(program, series, state, unit))
        elif state.every:
            found.append(_just_reset(program, series, state))
    first = 0
    for given in program.declared_inputs:
        if program.states and not given.event:
            values = series.inputs[:, first : first + given.size]
            found.append(_held_dose(program, series, given, values))
        first += given.size
    return [concern for concern in found if concern]


def _leaves(block: Block, roots: Iterable[Node]) -> set[Node]:
    """The symbols that these read, through the block's draws too."""
    read = set(symbols_in(roots))
    for draw in reversed(block.draws):
        if draw.value in read:
            read.update(symbols_in(draw.distribution.nodes))
    return read


def _read_at(program: Program, series: Series, counter: Variable) -> Integers:
    """The first row of each time at which the counter is read, or is to be drawn or forecast."""
    block, observations = program.observe, program.observations
    reads = [
        counter.symbol("state") in _leaves(block, [block.values[y.name]]) for y in observations
    ]
    columns = np.repeat(np.array(reads, bool), [y.size for y in observations])
    seen = ~np.isnan(series.observations[:, columns]).all(axis=1)
    rows = np.flatnonzero(seen | (series.row_numbers == 0) | ~seen.any())
    return np.unique(np.searchsorted(series.time, series.time[rows]))


def _odd_spans(
    program: Program, series: Series, counter: Variable, unit: str | None
) -> Concern | None:
    name, read = counter.name, _read_at(program, series, counter)
    all_spans = np.diff(series.time, prepend=series.start)
    if unit and not program.clock.unit:
        all_spans[0] = 0  # with no unit, `start` says only that there is a step
    rows = read[all_spans[read] > 0]
    if not len(rows):
        return None
    spans, times = all_spans[rows], series.time[read]
    since_reading = np.diff(times, prepend=series.start)[all_spans[read] > 0]
    # A reading that is missing leaves a row like those that cut, but is not missing every time.
    cut = (since_reading > _EVEN * spans).all() and (len(rows) > 1 or bool(program.declared_inputs))
    if cut:
        message = (
            f"The counter '{name}' returns to 0 after every row, also those with no reading of it: "
            f"at {series.place(rows[-1])} it covers {spans[-1]:.6g} of the "
            f"{since_reading[-1]:.6g} since the last."
        )
    elif spans.max() > _EVEN * spans.min():
        usual = np.sort(spans)[(len(spans) - 1) // 2]
        odd = np.abs(np.log(spans / usual)).argmax()
        message = (
            f"The counter '{name}' covers uneven spans: {spans[odd]:.6g} at "
            f"{series.place(rows[odd])}, where {usual:.6g} is usual."
        )
    else:
        return None
    return Concern("counter-spans", message, _span_remedy(program, series, name, times, unit))


def _span_remedy(
    program: Program, series: Series, name: str, times: Floats, unit: str | None
) -> str:
    """`every=` where the readings keep to a period, and otherwise an event that ends each span."""
    gaps = np.diff(times) if len(times) > 1 else times - series.start
    every, clock = float(gaps.min()), program.clock
    if not (_whole(gaps / every).all() and np.mean(np.rint(gaps / every) == 1) >= 0.5):
        return (
            f"Unless that is meant, declare `state {name}`, starting at 0, and `event restart`, "
            f"whose column has 1 on the row where each span begins; add "
            f"`on restart {{ {name}' = 0 }}`."
        )
    options = [f'unit="{unit}"'] if unit and not clock.unit else []
    before = (times[0] - series.start) / every
    if not _whole(before):
        options.append(f"start={times[0] - math.ceil(before) * every:.12g}")
    if not (clock.reads_dt or clock.step):
        spans = np.diff(series.time)
        options.append(f"step={spans[spans > 0].min(initial=every):.12g}")
    also = f", with `time {', '.join(options)}`" if options else ""
    return f"If each reading covers {every:.6g}, write `counter {name} every={every:.12g}`{also}."


def _whole(ratio: Floats) -> Flags:
    return np.abs(ratio - np.rint(ratio)) <= NEAR


def _just_reset(program: Program, series: Series, counter: Variable) -> Concern | None:
    """A reading of a whole period whose time, through rounding, lies just past that period."""
    rows, every = _read_at(program, series, counter), counter.every
    since_reading = np.diff(series.time[rows], prepend=series.start)
    periods = (series.time[rows] - series.start) / every
    late = ~_whole(periods) & (periods % 1 < _SLIVER) & (since_reading > every / 2)
    if not late.any():
        return None
    at = late.argmax()
    return Concern(
        "counter-spans",
        f"The counter '{counter.name}' returns to 0 only {periods[at] % 1 * every:.3g} before it "
        f"is read at {series.place(rows[at])}.",
        "Write the times and `time start=` in full, or leave out every= to count from row to row.",
    )


def _held_dose(program: Program, series: Series, given: Variable, values: Floats) -> Concern | None:
    """An input that is added to a state whatever `dt` is, where it is not added exactly once."""
    repeated = np.append(series.steps[1:] > 1, False)
    repeated[0] |= series.steps[0] > 0
    lost = np.zeros(len(series), bool)
    replaced = (np.diff(series.time) == 0) & (values[1:] != values[:-1]).any(axis=1)
    if not (repeated.any() or replaced.any()):
        return None
    read = _leaves(program.step, program.step.values.values())
    if given.symbol("input") in read:
        lost[:-1] = replaced
    elif given.symbol("next_input") in read:
        lost[1:] = replaced
    else:
        return None
    nonzero = np.count_nonzero(values, axis=1) > 0
    rows = np.flatnonzero(nonzero & (repeated | lost))
    if not len(rows):
        return None
    row = rows[0]
    jumps, continuous = _jumps(program, given, values[row])
    # Where states jump at every step anyway, only the 0 after it tells a dose from a covariate.
    pulses = 2 * (nonzero[:-1] & ~nonzero[1:]).sum() > nonzero[:-1].sum()
    if not pulses:
        jumps &= continuous
    if not jumps.any():
        return None
    owners = [state for state in program.states for _ in range(state.size)]
    name, state = given.name, owners[jumps.argmax()].name
    fate = "lost, as another row has the same time" if lost[row] else "added in more than one step"
    return Concern(
        "held-dose",
        f"The input '{name}' changes '{state}' like a dose, but an input is held from row to row: "
        f"its value at {series.place(row)} is {fate}.",
        f"If it happens once, declare `event {name}`, and move it out of step into "
        f"`on {name} {{ {state}' = {state} + {name} }}`. If it is a rate, multiply it by dt.",
    )


def _jumps(program: Program, given: Variable, value: Floats) -> tuple[Flags, Flags]:
    """The elements of the states to which the input adds however short the step is, and those
    that a short step otherwise leaves as they are."""
    recipe = blocks.advance(program, program.step)
    moved = recipe.written_out(concat(recipe.outputs))

    def after(dt: float, size: float, state: float = _ANY_STATE) -> Floats:
        by_role = {"state": state, "param": _ANY_PARAM, "dt": dt, "next_time": dt, "time": 0.0}
        values = {
            leaf: np.full(leaf.shape, by_role.get(leaf.attr.role, 1.0))
            for leaf in symbols_in([moved])
        }
        values |= program.known | {START: np.array(-_SHORT), LEAVES_ROW: np.array(0.0)}
        for role in ("input", "next_input"):
            values[given.symbol(role)] = size * value.reshape(given.shape)
        return evaluate_batch([moved], values, 1, np.random.default_rng(0))[0][0]

    with np.errstate(invalid="ignore"):
        plain, dosed = after(_SHORTER, 0), after(_SHORTER, 1)
        lasts = np.abs(dosed - plain) > np.abs(after(_SHORT, 1) - after(_SHORT, 0)) / 2
        acts = ~np.isclose(dosed, plain, rtol=1e-12, atol=0)
        adds_up = after(_SHORTER, 1, 2 * _ANY_STATE) != dosed
        continuous = program.clock.reads_dt & np.isclose(plain, _ANY_STATE, rtol=1e-3)
    return lasts & acts & adds_up, continuous
