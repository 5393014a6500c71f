"""A `solve` node's values by SciPy, for those that are needed outside a kernel."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import LSODA

from driftline.compiler.ir.graph import Node
from driftline.compiler.ode.switches import MIDDLE, Switches, find_switches
from driftline.compiler.ode.system import MOST_STEPS, TIME, System

Floats = NDArray[np.float64]
Evaluate = Callable[[Sequence[Node], Mapping[Node, Any], int], list[Floats]]
NEGLIGIBLE = 1e-12  # of an element's size and change: LSODA needs an absolute tolerance


def solve_values(system: System, args: Sequence[Floats], evaluate: Evaluate) -> Floats:
    """The solution for each entry along the first axis of the node's arguments."""
    switches, count = find_switches(system), max(map(len, args))
    args = [np.broadcast_to(arg, (count, *arg.shape[1:])) for arg in args]
    ends = np.full(args[0].shape, np.nan)
    pending = [np.flatnonzero(np.isfinite(args[0]).all(axis=1))]
    with warnings.catch_warnings(action="ignore"):  # a failure is told by NaN
        while pending and (entries := pending.pop()).size:
            found = _solve_together(system, switches, [arg[entries] for arg in args], evaluate)
            if found is not None:
                ends[entries] = found
            elif entries.size > 1:
                pending += np.array_split(entries, 2)
    return ends


def _solve_together(
    system: System, switches: Switches, args: Sequence[Floats], evaluate: Evaluate
) -> Floats | None:
    """As one banded system, in which each entry's piece of time runs from 0 to 1."""
    state, begin, duration, *held = args
    (count, size), values = state.shape, dict(zip(system.held, held, strict=True))

    def at(node: Node, time: Floats) -> Floats:
        return evaluate([node], values | {TIME: time}, count)[0]

    def rates(share: float, y: Floats) -> Floats:
        values[system.state] = y.reshape(count, size)
        return (at(switches.rates, first + share * length) * length[:, None]).ravel()

    steps, rtol, y = 0, max(system.tolerance / 100, 1e-13), state.ravel()
    for first, last in _pieces(switches, at, begin, begin + duration):
        values[MIDDLE], length = (first + last) / 2, last - first
        sizes = np.where(y != 0, np.abs(y), np.abs(rates(0.0, y)))
        if not np.isfinite(sizes).all():
            return None
        atol = NEGLIGIBLE * np.where(sizes > 0, sizes, sizes.max() or 1.0) + 1e-300
        solver = LSODA(rates, 0.0, y, 1.0, rtol=rtol, atol=atol, lband=size - 1, uband=size - 1)
        while solver.status == "running" and steps < MOST_STEPS and np.isfinite(solver.y).all():
            solver.step()
            steps += 1
        if solver.status != "finished" or not np.isfinite(y := solver.y).all():
            return None
    return y.reshape(count, size)


def _pieces(
    switches: Switches, at: Callable[[Node, Floats], Floats], first: Floats, end: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """For each entry, stretches of time with no switch inside. They are empty once it is done."""
    instant = 4 * np.spacing(np.maximum(np.abs(first), np.abs(end)))

    def has_switched(time: Floats) -> NDArray[np.bool_]:
        return np.asarray((np.abs(at(switches.modes, time) - modes) > 0).any(axis=1))

    while (first < end).any():
        low = np.minimum(first + instant, end)
        modes = at(switches.modes, low)
        last = np.minimum(low + at(switches.reach, low) + instant, end)
        low = np.where(has_switched(last), low, last)
        while (last - low > instant).any():
            middle = (low + last) / 2
            low, last = np.where(has_switched(middle), [low, middle], [middle, last])
        yield first, last
        first = last
