"""Find the state elements that are linear and Gaussian once the others are known.

A particle filter can carry their mean and covariance instead of sampling them (Schön, Gustafsson
and Nordlund, 2005). They may enter the step, the observation or both.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from driftline.compiler.distributions.real import Normal
from driftline.compiler.distributions.vector import MvNormal
from driftline.compiler.ir.graph import Node
from driftline.compiler.ir.program import Block, Draw, Program
from driftline.compiler.ir.traversal import walk
from driftline.compiler.structure.masks import Flags, split
from driftline.compiler.structure.noise import (
    NoiseForm,
    depends,
    noise_form,
    reads,
    spread,
    state_symbols,
)
from driftline.compiler.transforms.derivatives import AFFINE, CONSTANT, varying_degrees


class Conditional(NamedTuple):
    """Flags for the state elements that are integrated out, and for the elements of the normal
    noise of `init` and of `step` that are integrated out with them."""

    states: Flags
    init_noise: Flags
    step_noise: Flags


def normal_observations(observe: Block) -> list[Draw]:
    """The observed draws that a Kalman update can take."""
    arguments = [node for draw in observe.draws for node in draw.distribution.nodes]
    return [
        draw
        for draw in observe.draws
        if draw.observed
        and isinstance(draw.distribution, Normal | MvNormal)
        and not reads(arguments, {draw.value})
    ]


def _largest(order: np.ndarray, size: int, allowed: Callable[[Flags], bool]) -> Flags:
    """Take elements in this order while the set stays allowed, trying them in halves for speed."""
    chosen, pending = np.zeros(size, bool), [order] if order.size else []
    while pending:
        group, trial = pending.pop(), chosen.copy()
        trial[group] = True
        if allowed(trial):
            chosen = trial
        elif group.size > 1:
            pending += np.array_split(group, 2)[::-1]
    return chosen


def _test_of(
    program: Program, affine: list[Node], constant: list[Node]
) -> Callable[[dict[Node, Flags]], bool]:
    """Whether the nodes are so in some masked elements. The test stops at one that is not."""
    parts = [part for node in affine for part in (node.args if node.op == "concat" else [node])]
    most = dict.fromkeys(parts, AFFINE) | dict.fromkeys(constant, CONSTANT)
    order = walk([*constant, *parts])

    def fits(masks: dict[Node, Flags]) -> bool:
        found = varying_degrees(order, masks, program.constants)
        return all(degree.max(initial=0) <= most[node] for node, degree in found if node in most)

    return fits


def _noise_with(program: Program, form: NoiseForm, old: dict[Node, Flags], states: Flags) -> Flags:
    """The noise that can stay unsampled, of that which meets the chosen states."""
    size = sum(noise.size for noise in form.noises)
    coupled = states | depends(program, form.value, old)
    fits = _test_of(program, [form.value], form.guards)

    def affine(flags: Flags) -> bool:
        return fits(old | split(form.noises, flags))

    def apart(flags: Flags) -> bool:
        return not (depends(program, form.value, split(form.noises, flags)) & coupled).any()

    return _largest(np.flatnonzero(~_largest(np.arange(size), size, apart)), size, affine)


@functools.lru_cache(maxsize=32)
def find_conditional(program: Program) -> Conditional:
    """Where two elements multiply each other, the one declared first is integrated out."""
    symbols, observe = state_symbols(program), program.observe
    init, step = noise_form(program, program.init), noise_form(program, program.step)
    normal = normal_observations(observe)
    affine = [step.value, *(draw.distribution.nodes[0] for draw in normal)]
    constant = [*step.guards, *(check.holds for check in observe.checks)]
    for draw in observe.draws:
        constant += draw.distribution.nodes[draw in normal :]
    size, fits = step.value.size, _test_of(program, affine, constant)
    states = _largest(np.arange(size), size, lambda flags: fits(split(symbols, flags)))
    while True:
        init_noise = _noise_with(program, init, {}, states)
        step_noise = _noise_with(program, step, split(symbols, states), states)
        seeds = depends(program, init.value, split(init.noises, init_noise))
        seeds |= depends(program, step.value, split(step.noises, step_noise))
        # An element that no unsampled noise ever reaches would only carry a variance of 0.
        uncertain = spread(program, step.value, seeds & states, within=states)
        if (uncertain == states).all():
            return Conditional(states, init_noise, step_noise)
        states = uncertain


def keeps_uncertain(program: Program, count: int) -> bool:
    """Whether the first `count` state elements, once params, are integrated out for good.

    A sampled state that reveals them without noise of its own would pin them at its first draw,
    and leave the filter with a fixed param that it cannot move.
    """
    found = find_conditional(program)
    if not found.states[:count].all():
        return False
    init, step = noise_form(program, program.init), noise_form(program, program.step)
    params = np.arange(found.states.size) < count
    priors = np.arange(found.init_noise.size) < count
    for form, sources, others in (
        (init, split(init.noises, priors), found.init_noise & ~priors),
        (
            step,
            split(state_symbols(program), spread(program, step.value, params, found.states)),
            found.step_noise,
        ),
    ):
        revealing = depends(program, form.value, sources) & ~found.states
        blurred = depends(program, form.value, split(form.noises, others))
        if (revealing & ~blurred).any() or revealing.sum() > others.sum():
            return False
    return True
