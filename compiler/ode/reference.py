"""A `solve` node's value by SciPy, for the few that are needed outside a kernel."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import LSODA

from driftline.compiler.graph import Node
from driftline.compiler.ode.switches import MIDDLE, Switches, find_switches
from driftline.compiler.ode.system import MOST_STEPS, TIME, System

Floats = NDArray[np.float64]
Evaluate = Callable[[Node, dict[Node, Any]], Floats]
NEGLIGIBLE = 1e-20  # of an element's size at the start: LSODA needs an absolute tolerance


def solve_values(system: System, args: Sequence[Floats], evaluate: Evaluate) -> Floats:
    """The solution for each entry along the first axis of the node's arguments."""
    switches, count = find_switches(system), max(map(len, args))
    entries = zip(*(np.broadcast_to(a, (count, *a.shape[1:])) for a in args), strict=True)
    with warnings.catch_warnings(action="ignore"):  # a failure is told by NaN
        return np.array([_solve(system, switches, entry, evaluate) for entry in entries])


def _solve(system: System, switches: Switches, args: Sequence[Any], evaluate: Evaluate) -> Floats:
    state, begin, duration, *held = args
    values, failed = dict(zip(system.held, held, strict=True)), np.full(state.shape, np.nan)
    if not np.isfinite(state).all():
        return failed

    def at(node: Node, time: float) -> Floats:
        return evaluate(node, values | {TIME: time})

    def rates(elapsed: float, y: Floats) -> Floats:
        return evaluate(switches.rates, values | {TIME: first + elapsed, system.state: y})

    steps, rtol = 0, max(system.tolerance / 100, 1e-13)
    for first, last in _pieces(switches, at, float(begin), float(begin + duration)):
        values[MIDDLE] = (first + last) / 2
        sizes = np.abs(state) + np.abs(rates(0.0, state)) * (last - first)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        solver = LSODA(rates, 0.0, state, last - first, rtol=rtol, atol=NEGLIGIBLE * sizes)
        while solver.status == "running" and steps < MOST_STEPS and np.isfinite(solver.y).all():
            solver.step()
            steps += 1
        if solver.status != "finished" or not np.isfinite(state := solver.y).all():
            return failed
    return state


def _pieces(
    switches: Switches, at: Callable[[Node, float], Floats], first: float, end: float
) -> Iterator[tuple[float, float]]:
    """Stretches of time with no switch inside."""
    instant = 4 * float(np.spacing(max(abs(first), abs(end))))
    while first < end:
        low = min(first + instant, end)
        modes = at(switches.modes, low)
        last = min(low + float(at(switches.reach, low)) + instant, end)
        if not np.array_equal(at(switches.modes, last), modes):
            while last - low > instant:
                middle = (low + last) / 2
                same = np.array_equal(at(switches.modes, middle), modes)
                low, last = (middle, last) if same else (low, middle)
        yield first, last
        first = last
