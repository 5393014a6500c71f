"""A proposal that looks at the row's data: the normal noise of a block, conditioned on it.

The observation's mean is linearised in the noise. Where that is exact and the observation is
normal, this is the optimal proposal (Doucet, Godsill and Andrieu, 2000). Elsewhere a share of the
particles keeps to the model's own noise, which bounds the weights (Hesterberg, 1995), and so does
any particle for which the linearisation points somewhere worse.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from driftline.compiler import linalg
from driftline.compiler.distributions.base import is_finite, log_add
from driftline.compiler.distributions.vector import MvNormal
from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import log, wrap_angle
from driftline.compiler.ir.graph import Node, broadcast, concat, is_literal, where
from driftline.compiler.ir.program import Draw, Program
from driftline.compiler.ir.traversal import substitute, symbols_in
from driftline.compiler.kernels import blocks
from driftline.compiler.kernels.marginal import Belief, Marginal, noise_factor, standard_deviation
from driftline.compiler.structure import masks
from driftline.compiler.structure.conditional import normal_observations
from driftline.compiler.structure.masks import Flags
from driftline.compiler.structure.noise import NamedNoise, depends, reads
from driftline.compiler.transforms.derivatives import AFFINE, NoDerivative, degrees

UNGUIDED_SHARE = 0.15
MOST_GUIDED = 48  # noise elements; the work grows as their cube


class Guide(NamedTuple):
    """What the noise symbols stand for, and the log of their prior over their proposal density."""

    noises: dict[Node, Node]
    log_weight: Node
    optimal: bool


def _informative(program: Program) -> dict[Draw, Node]:
    """The observed draws that have a mean and a spread given the states alone, with the mean."""
    drawn, found = {draw.value for draw in program.observe.draws}, {}
    for draw in program.observe.draws:
        law, moments = draw.distribution, draw.distribution.moments()
        plain = not law.event_rank or isinstance(law, MvNormal)
        if draw.observed and moments and plain and not reads(law.nodes, drawn):
            found[draw] = broadcast(moments[0], draw.value.shape)
    return found


def steerable(program: Program, mean: Node, noises: list[Node]) -> dict[Node, Flags]:
    """The noise elements that the mean depends on, and has a derivative in.

    The search ends as soon as they are too many to guide.
    """
    found: dict[Node, Flags] = {}
    read = set(symbols_in([mean]))
    for noise in (noise for noise in noises if noise in read):
        if masks.count(found) > MOST_GUIDED:
            break
        mask = np.ones(noise.shape, bool)
        if noise.size <= MOST_GUIDED:
            alone = np.eye(noise.size, dtype=bool).reshape(-1, *noise.shape)
            mask = np.reshape(
                [depends(program, mean, {noise: one}).any() for one in alone], noise.shape
            )
        try:
            if mask.any() and not is_literal(masks.slopes(mean, {noise: mask}), 0):
                found[noise] = mask
        except NoDerivative:
            continue
    return found


def derive_guide(marginal: Marginal, belief: Belief, noise: NamedNoise) -> Guide | None:
    """`belief` is the block's result, as a function of the symbols in `noise.sources`."""
    program = marginal.program
    arrival, means = blocks.on_arrival(program, belief.states), _informative(program)
    arrived = dict(zip(means, substitute(list(means.values()), arrival), strict=True))
    steered = steerable(program, concat(arrived.values()), list(noise.sources))
    draws = [draw for draw, mean in arrived.items() if depends(program, mean, steered).any()]
    size = masks.count(steered)
    if not draws or size > MOST_GUIDED:
        return None

    def at(point: Node, *nodes: Node) -> list[Node]:
        return substitute(nodes, masks.scatter(steered, point, noise.sources) | unsteered)

    unsteered = {name: source for name, source in noise.sources.items() if name not in steered}
    mean, origin = concat(arrived[draw] for draw in draws), arrays.zeros((size,))
    gaps = [(draw, blocks.measured(draw)[0] - arrived[draw]) for draw in draws]
    gap = concat(wrap_angle(g) if d.distribution.support().circular else g for d, g in gaps)
    coupled = not set(marginal.linear_observations()).isdisjoint(draws)
    spread, usable = _spread(marginal, draws, concat(means[d] for d in draws), coupled)
    spread, usable = substitute([spread, usable], arrival | {marginal.packed: belief.rows[1]})
    optimal = _is_linear(program, draws, mean, spread, steered)
    slopes, residual, spread, usable = at(origin, masks.slopes(mean, steered), gap, spread, usable)

    def whitened(vector: Node) -> Node:
        known = where(usable, vector, 0.0)
        return known / spread if spread.ndim == 1 else linalg.solve_lower(spread, known)

    if spread.ndim == 1:
        gain = arrays.transpose(where(usable[:, None], slopes / spread[:, None], 0.0))
    else:
        gain = arrays.stack([whitened(slopes[:, k]) for k in range(size)])
    root = linalg.triangularise(arrays.join([arrays.diagonal_matrix(origin + 1), gain], axis=1))
    pull = linalg.solve_lower(root, arrays.matmul(gain, whitened(residual)))
    unguided = substitute([masks.gather(steered)], noise.sources)[0]
    guided = linalg.solve_transposed(root, pull + unguided)
    helps = is_finite(arrays.total(guided))
    if optimal:
        chosen = where(helps, guided, unguided)
    else:
        centre = linalg.solve_transposed(root, pull)
        if coupled:  # the density given the sampled states alone is the normal one used above
            fit = [-0.5 * arrays.total(whitened(at(p, gap)[0]) ** 2) for p in (origin, centre)]
        else:
            densities = [d.distribution.log_density(*blocks.measured(d)) for d in draws]
            (density,) = substitute([arrays.total(concat(densities))], arrival)
            fit = [at(point, density)[0] for point in (origin, centre)]
        helps &= is_finite(fit[1]) & ~(fit[1] - 0.5 * arrays.total(centre**2) < fit[0] - 1)
        chosen = where(helps & (noise("uniform", ()) > UNGUIDED_SHARE), guided, unguided)
    standard = unguided if optimal else arrays.matmul(chosen, root) - pull
    log_ratio = 0.5 * arrays.total(chosen**2 - standard**2) + arrays.total(
        log(arrays.diagonal(root))
    )
    if not optimal:
        log_ratio = log_add(math.log(UNGUIDED_SHARE), math.log1p(-UNGUIDED_SHARE) + log_ratio)
    noises = masks.scatter(steered, chosen, noise.sources) | unsteered
    return Guide(noises, where(helps, -log_ratio, 0.0), optimal)


def _spread(marginal: Marginal, draws: list[Draw], mean: Node, coupled: bool) -> tuple[Node, Node]:
    """The observations' sds, or their covariance factor if they are correlated, and which of them
    can be used."""
    usable = []
    for draw in draws:
        present = blocks.measured(draw)[1]
        if not draw.distribution.event_rank:
            sd = standard_deviation(draw)
            present &= is_finite(sd) & ((sd > 0) | coupled)
        usable.append(present)
    flags = concat(usable)
    if not coupled and not any(draw.distribution.event_rank for draw in draws):
        return where(flags, concat(map(standard_deviation, draws)), 1.0), flags
    factor = noise_factor(draws, flags)
    if coupled:
        seen = arrays.matmul(masks.slopes(mean, marginal.masks), marginal.belief.factor)
        factor = linalg.triangularise(
            arrays.join([factor, where(flags[:, None], seen, 0.0)], axis=1)
        )
    return factor, flags


def _is_linear(
    program: Program, draws: list[Draw], mean: Node, spread: Node, steered: dict[Node, Flags]
) -> bool:
    """Whether the data is normal, with a fixed spread and a mean that is affine in the noise."""
    found = degrees([mean, spread], steered, program.constants)
    normal = set(normal_observations(program.observe)).issuperset(draws)
    return normal and bool((found[mean] <= AFFINE).all()) and not found[spread].any()
