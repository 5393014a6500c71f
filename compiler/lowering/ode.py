"""The `d/dt` lines of a step, as their solution or as one Runge-Kutta step."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from driftline.common.errors import Span
from driftline.compiler.ir.graph import Node, concat, positions, symbol, take
from driftline.compiler.ir.program import Clock, Shortcut
from driftline.compiler.lowering.context import Context
from driftline.compiler.lowering.guards import Hazard
from driftline.compiler.lowering.interpolation import at_the_end
from driftline.compiler.ode.system import TIME, solution, state_symbol


@dataclass(frozen=True, eq=False)
class Equation:
    """One line: the rate of the elements of `state` at the flat indices `index`."""

    state: Node
    index: np.ndarray
    rate: Node
    hazards: tuple[Hazard, ...]

    @property
    def start(self) -> Node:
        return take(self.state, self.index)


def advance(
    context: Context,
    equations: Sequence[Equation],
    clock: Clock,
    held: Mapping[Node, Node],
    span: Span,
) -> tuple[list[Node], list[Hazard]]:
    """Each equation's value after `dt`, and any hazards besides those at the start.

    `held` maps the symbols that kept next values still to what they stand for.
    """
    exact = context.substitute(_solved(context, equations, clock.tolerance, span), held, span)
    if clock.solver != "rk4":
        timed = (hazard for equation in equations for hazard in equation.hazards if hazard.timed)
        return exact, [at_the_end(context, hazard) for hazard in timed]
    ends, hazards = _runge_kutta(context, equations, span)
    ends = context.substitute(ends, held, span)
    start = concat(equation.start for equation in equations)
    context.shortcut = Shortcut(start, concat(ends), concat(exact), span) if start.size else None
    return ends, hazards


def _solved(
    context: Context, equations: Sequence[Equation], tolerance: float, span: Span
) -> list[Node]:
    start = concat(equation.start for equation in equations)
    if not start.size:
        return [equation.start for equation in equations]
    moving = {
        symbol("time"): TIME,
        **_states(equations, _parts(equations, state_symbol(start.size))),
    }
    rates = concat(context.substitute([equation.rate for equation in equations], moving, span))
    end = solution(rates, start, symbol("time"), symbol("dt"), tolerance)
    context.origins.setdefault(end, span)
    return _parts(equations, end)


def _parts(equations: Sequence[Equation], vector: Node) -> list[Node]:
    """Each equation's share of a vector that holds them all, end to end."""
    firsts = np.cumsum([0] + [equation.index.size for equation in equations])
    return [
        take(vector, first + positions(equation.index.shape))
        for equation, first in zip(equations, firsts, strict=False)
    ]


def _runge_kutta(
    context: Context, equations: Sequence[Equation], span: Span
) -> tuple[list[Node], list[Hazard]]:
    """The classical step (Kutta 1901), and the hazards of the stages after the first."""
    time, dt = symbol("time"), symbol("dt")
    rates = [equation.rate for equation in equations]
    hazards = list(dict.fromkeys(h for equation in equations for h in equation.hazards))
    slopes, later = [rates], []
    for reach in (0.5 * dt, 0.5 * dt, dt):
        moved = [eq.start + reach * k for eq, k in zip(equations, slopes[-1], strict=True)]
        stage = {time: time + reach, **_states(equations, moved)}
        roots = [*rates, *(node for h in hazards for node in (h.fails, h.subject))]
        staged = iter(context.substitute(roots, stage, span))
        slopes.append([next(staged) for _ in rates])
        later += [replace(h, fails=next(staged), subject=next(staged)) for h in hazards]
    ends = [
        equation.start + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
        for equation, k1, k2, k3, k4 in zip(equations, *slopes, strict=True)
    ]
    return ends, later


def _states(equations: Sequence[Equation], moved: Sequence[Node]) -> dict[Node, Node]:
    """Each state at one stage. Elements with no equation keep their old values."""
    lines: dict[Node, list[tuple[np.ndarray, Node]]] = {}
    for equation, value in zip(equations, moved, strict=True):
        lines.setdefault(equation.state, []).append((equation.index.ravel(), value))
    states = {}
    for state, parts in lines.items():
        order = np.concatenate([index for index, _ in parts])
        held = np.setdiff1d(positions(state.shape), order)
        joined = concat([*(value for _, value in parts), take(state, held)])
        states[state] = take(joined, np.argsort(np.append(order, held)).reshape(state.shape))
    return states
