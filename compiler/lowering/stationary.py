"""`x ~ Stationary()`: put the stationary distribution of the step in its place."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from driftline.common.errors import ModelError, Span
from driftline.common.wording import quoted
from driftline.compiler import linalg
from driftline.compiler.distributions import Distribution
from driftline.compiler.distributions.real import Normal
from driftline.compiler.distributions.stationary import Stationary
from driftline.compiler.distributions.vector import MvNormal
from driftline.compiler.ir import arrays
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.functions import absolute, sqrt
from driftline.compiler.ir.graph import Node, concat, literal, positions, symbol, take, where
from driftline.compiler.ir.program import Block, Draw, Program
from driftline.compiler.ir.traversal import substitute, symbols_in
from driftline.compiler.lowering.stationary_chains import Chains
from driftline.compiler.structure import masks
from driftline.compiler.structure.gaussian.moment_form import MomentForm
from driftline.compiler.structure.noise import depends, state_symbols
from driftline.compiler.transforms.derivatives import AFFINE, degrees, jacobian

Index = NDArray[np.int64]
Found = TypeVar("Found")
_OTHERWISE = "give it a start such as Normal(0, 1), or Flat()"


class Start(NamedTuple):
    """The joint distribution of some of the stationary elements, by their places among those."""

    members: Index
    distribution: Distribution


def with_stationary_starts(program: Program, step: Block) -> Program:
    """`step` is the block as written, with no events in it."""
    for prior in program.priors:
        if isinstance(prior.distribution, Stationary):
            message = "Stationary() can only be the start of a state in init"
            raise ModelError(message, prior.span, "write a prior such as Normal(0, 1)")
    asked = [d for d in program.init.draws if isinstance(d.distribution, Stationary)]
    if not asked:
        return program
    chains, elements = Chains(program, step), {draw: _elements(program, draw) for draw in asked}
    finite = [draw for draw in asked if chains.are_finite(elements[draw].tolist())]
    if linear := [draw for draw in asked if draw not in finite]:
        own = np.concatenate([elements[draw] for draw in linear])
        starts = _linear_starts(program, step, own, linear[0].span)
        program = _replaced(program, linear, *_as_draws(linear, starts))
    if finite:
        places, span = [k for draw in finite for k in elements[draw].tolist()], finite[0].span
        start = _whatever_dt(program, partial(chains.start, places, span), _laws_of_chain, span)
        program = _replaced(program, finite, *start)
    return program


def _laws_of_chain(start: tuple[list[Draw], Node]) -> list[Distribution]:
    return [draw.distribution for draw in start[0]]


def _elements(program: Program, draw: Draw) -> Index:
    """The state elements that a statement sets, in the order of its own."""
    sites = [site for state in program.states for site in program.init.sites[state.name]]
    own = np.flatnonzero([site == draw.span for site in sites])
    if own.size != draw.value.size:
        message = f"Stationary() can only start a state, and '{draw.label}' is a local"
        raise ModelError(message, draw.span, "declare it as a state, and give it a step")
    values = concat(program.init.values[state.name] for state in program.states)
    given = {node: np.zeros(node.shape) for node in symbols_in([take(values, own)])}
    given[draw.value] = positions(draw.value.shape).astype(float)
    return own[evaluate_batch([take(values, own)], given, 1)[0][0].argsort()]


def _as_draws(asked: list[Draw], starts: list[Start]) -> tuple[list[Draw], Node]:
    owners = [draw for draw in asked for _ in range(draw.value.size)]
    draws = []
    for members, law in starts:
        covered = list(dict.fromkeys(owners[k] for k in members))
        first, shape = covered[0], law.shape()
        if len(covered) == 1 and first.value.shape == shape:
            draws.append(replace(first, distribution=law, stationary=True))
        else:
            label = ", ".join(draw.label for draw in covered)
            value = symbol("draw", f"init {label} ({len(draws)})", shape)
            draws.append(Draw(label, value, law, first.span, stationary=True))
    order = np.concatenate([start.members for start in starts]).argsort()
    return draws, take(concat(draw.value for draw in draws), order)


def _replaced(program: Program, asked: list[Draw], draws: list[Draw], values: Node) -> Program:
    """`values` gives those that were `asked` for, end to end, in terms of the `draws`."""
    new, begin = {}, 0
    for draw in asked:
        new[draw.value] = take(values, begin + positions(draw.value.shape))
        begin += draw.value.size

    def renamed(node: Node) -> Node:
        return substitute([node], new)[0]

    init = program.init
    others = [d for d in init.draws if d.value not in new]
    block = Block(
        (*draws, *(replace(d, distribution=d.distribution.mapped(renamed)) for d in others)),
        {name: renamed(value) for name, value in init.values.items()},
        init.sites,
        tuple(replace(c, holds=renamed(c.holds), subject=renamed(c.subject)) for c in init.checks),
    )
    return replace(program, init=block)


def _everything(node: Node) -> dict[Node, masks.Flags]:
    return {node: np.ones(node.shape, bool)}


def _own_step(program: Program, step: Block, elements: Index, span: Span) -> MomentForm:
    """The step with only the draws that reach these elements, which must be normal."""
    reached = [take(concat(step.values[state.name] for state in program.states), elements)]
    draws: list[Draw] = []
    for draw in reversed(step.draws):
        if depends(program, concat(reached), _everything(draw.value)).any():
            if not isinstance(draw.distribution, Normal | MvNormal):
                message = (
                    "Stationary() needs a step that is linear and Gaussian, or a finite Markov "
                    f"chain, and '{draw.label}' is drawn from {draw.distribution.name}"
                )
                raise ModelError(message, span, _OTHERWISE)
            draws.insert(0, draw)
            reached += draw.distribution.nodes
    return MomentForm(program, replace(step, draws=tuple(draws)))


def _linear_starts(program: Program, step: Block, elements: Index, span: Span) -> list[Start]:
    form = _own_step(program, step, elements, span)
    value, own = take(form.value, elements), symbol("draw", "<stationary>", elements.shape)
    states, labels = state_symbols(program), [x for s in program.states for x in s.labels]
    chosen = np.isin(np.arange(len(labels)), elements)
    whole = take(form.unfrozen, elements)
    for other in np.flatnonzero(~chosen):
        if depends(program, whole, masks.split(states, np.arange(chosen.size) == other)).any():
            message = (
                "Stationary() needs states whose step reads only each other, and this reads "
                f"{quoted(labels[other])}"
            )
            hint = f"start {quoted(labels[other])} with Stationary() too, or add it in observe"
            raise ModelError(message, span, hint)
    spelt = masks.scatter(masks.split(states, chosen), own[elements.argsort()])
    value, whole = substitute([value, whole], spelt)
    varying = dict.fromkeys([own, *form.noises], True)
    bends = degrees([value], varying, program.constants)[value] > AFFINE
    noises = list(form.noises)
    spread = jacobian(value, noises) if noises else arrays.zeros((own.size, 0))
    parts = substitute(form.centred([value, jacobian(value, [own]), spread]), spelt)
    if bends.any() or depends(program, parts[2], _everything(own)).any():
        message = "Stationary() needs a step that is linear in the states, with noise of fixed size"
        raise ModelError(message, span, _OTHERWISE)
    unread = {own: arrays.zeros(own.shape)}
    for node in symbols_in([whole]):
        if node not in varying and node.attr.role not in ("const", "param", "dt"):
            clock = node.attr.role in ("time", "next_time")
            matters = program.clock.reads_time or not clock  # d/dt lines hold t, read or not
            if matters and depends(program, whole, _everything(node)).any():
                name = "t" if clock else node.attr.name
                message = f"Stationary() needs a step that never changes, and this reads '{name}'"
                raise ModelError(message, span, f"move '{name}' to observe, or {_OTHERWISE}")
            unread[node] = arrays.zeros(node.shape)
    reads = np.array(
        [
            depends(program, value, {node: positions(node.shape) == k})
            for node in (own, *noises)
            for k in range(node.size)
        ]
    ).T

    def starts(dt: float) -> list[Start]:
        shift, slopes, spread = substitute(parts, unread | {symbol("dt"): literal(dt)})
        return _solved(shift, slopes, spread, reads)

    return _whatever_dt(program, starts, lambda found: [law for _, law in found], span)


def _whatever_dt(
    program: Program,
    start: Callable[[float], Found],
    laws: Callable[[Found], list[Distribution]],
    span: Span,
) -> Found:
    """The start for steps of the clock's length. If it has none, the length must not matter."""
    found, uneven = (
        start(program.clock.step or 1.0),
        program.clock.reads_dt and not program.clock.step,
    )
    if uneven and _differ(program, laws(found), laws(start(0.5))):
        message = "the stationary distribution of this step depends on dt"
        hint = "say how long a step is, with `time step=`, or write the exact step, with exp()"
        raise ModelError(message, span, hint)
    return found


def _solved(shift: Node, slopes: Node, spread: Node, reads: masks.Flags) -> list[Start]:
    """For x' = shift + slopes @ x + spread @ noise. `reads` flags what each x' takes of x and of
    the noise. Elements that share nothing are independent, and a lone one has a closed form."""
    count = shift.size
    touches = reads | np.eye(len(reads), reads.shape[1], dtype=bool)
    linked = touches @ touches.T
    for _ in range(count.bit_length()):
        linked = linked @ linked
    found, lone = [], np.flatnonzero(linked.sum(axis=1) == 1)
    if lone.size:
        at = lone if lone.size > 1 else lone[0]
        rate, rows = slopes[at, at], spread[at]
        single = (reads[lone, count:].sum(axis=1) <= 1).all()  # then the sd is smooth at 0
        sd = absolute(arrays.total(rows, -1)) if single else sqrt(arrays.total(rows * rows, -1))
        rate = where(absolute(rate) < 1, rate, math.nan)
        law = Normal(shift[at] / (1 - rate), sd / sqrt((1 - rate) * (1 + rate)))
        found.append(Start(lone, law))
    for first in np.setdiff1d(linked.argmax(axis=1), lone):
        members = np.flatnonzero(linked[first])
        matrix, rows = slopes[np.ix_(members, members)], spread[members]
        noise, unit = arrays.matmul(rows, arrays.transpose(rows)), literal(np.eye(members.size))
        mean = arrays.matmul(linalg.stein(matrix, unit, unit), shift[members])
        covariance = linalg.stein(matrix, arrays.transpose(matrix), noise)
        found.append(Start(members, MvNormal(mean, covariance)))
    return found


def _differ(program: Program, one: list[Distribution], other: list[Distribution]) -> bool:
    """Whether the two differ, at any of many values of the params for which either exists."""
    rng, count = np.random.default_rng(0), 64
    sizes = np.geomspace(0.01, 4, count) * rng.choice([1, 1, -1], count)
    trials = {
        param.symbol("param"): (sizes * rng.uniform(0.1, 1, (*param.shape[::-1], count))).T
        for param in program.params
    }
    both = [concat(n for law in each for n in law.nodes) for each in (one, other)]
    first, second = evaluate_batch(both, {**program.constants, **trials}, count)
    with np.errstate(invalid="ignore"):
        return bool((abs(first - second).max(axis=1) > 1e-4 * abs(first).max(axis=1)).any())
