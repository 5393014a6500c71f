"""Rao-Blackwellisation: recipes in which some state elements stay a normal distribution.

Those elements' rows hold their mean, and further rows hold a triangular factor of their
covariance. Every update is one triangularisation, so the covariance cannot lose definiteness.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from driftline.compiler import linalg
from driftline.compiler.distributions import Noise
from driftline.compiler.distributions.vector import MvNormal
from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import log
from driftline.compiler.ir.graph import Node, broadcast, concat, equal, symbol, take, where
from driftline.compiler.ir.operations import LOG_ROOT_2PI
from driftline.compiler.ir.program import Draw, Program
from driftline.compiler.ir.traversal import substitute
from driftline.compiler.kernels import blocks, kalman
from driftline.compiler.kernels.module import Fault, Recipe
from driftline.compiler.structure import masks
from driftline.compiler.structure.conditional import normal_observations
from driftline.compiler.structure.gaussian.moment_form import root_of
from driftline.compiler.structure.masks import Flags
from driftline.compiler.structure.noise import NamedNoise, NoiseForm, depends, state_symbols


class Belief(NamedTuple):
    """The states end to end, and the covariance factor of those that are integrated out."""

    states: Node
    factor: Node

    @property
    def rows(self) -> list[Node]:
        return [self.states, self.factor[np.tril_indices(self.factor.shape[0])]]


class Marginal:
    def __init__(self, program: Program, flags: Flags) -> None:
        self.program, self.flags = program, flags
        self.masks = masks.split(state_symbols(program), flags)
        self.order = order = int(flags.sum())
        self.packed = symbol("state", "<factor>", (order * (order + 1) // 2,))
        index = np.zeros((order, order), int)
        index[np.tril_indices(order)] = 1 + np.arange(self.packed.size)
        self.belief = Belief(
            concat(state_symbols(program)), take(concat([0.0, self.packed]), index)
        )

    @property
    def counter_rows(self) -> list[int]:
        """The rows that return to 0 after a row of data: the counters, and their uncertainty."""
        counters = self.program.counters
        in_factor = counters[self.flags][np.tril_indices(self.order)[0]]
        return np.flatnonzero(np.concatenate([counters, in_factor])).tolist()

    def predict(
        self, form: NoiseForm, unsampled: Flags, noise: NamedNoise, first: bool
    ) -> tuple[Belief, dict[Node, Node]]:
        """The new belief, and what the block's noise symbols then stand for.

        The sampled elements that depend on anything unsampled are drawn from their marginal, and
        the rest conditioned on that draw: with those rows on top, the factor gives both at once.
        """
        quiet = masks.split(form.noises, unsampled)
        zeroed = masks.scatter(quiet, arrays.zeros((masks.count(quiet),)))
        if not self.order:
            return Belief(form.value, self.belief.factor), zeroed
        old = {} if first else self.masks
        drawn = np.flatnonzero(depends(self.program, form.value, old | quiet) & ~self.flags)
        rows = np.concatenate([drawn, np.flatnonzero(self.flags)])
        slopes = masks.slopes(take(form.value, rows), old | quiet)
        width = masks.count(old)
        inherited = [arrays.matmul(slopes[:, :width], self.belief.factor)] if old else []
        wide = arrays.join([*inherited, slopes[:, width:]], axis=1)
        value, wide = substitute([form.value, wide], zeroed)
        lower = linalg.triangularise(wide)
        if drawn.size:
            shift = arrays.matmul(lower[:, : drawn.size], noise("normal", (drawn.size,)))
            value = value + _placed(shift, rows, value.size)
        return Belief(value, lower[drawn.size :, drawn.size :]), zeroed

    def linear_observations(self) -> list[Draw]:
        return [
            draw
            for draw in normal_observations(self.program.observe)
            if depends(self.program, draw.distribution.nodes[0], self.masks).any()
        ]

    def observe(self) -> Recipe:
        """Weigh by the data, with a Kalman update for the part that sees the unsampled states."""
        linear = self.linear_observations()
        recipe = blocks.weigh(self.program, apart=linear)
        if not linear:
            recipe.outputs = self.belief.rows
            return recipe
        mean = concat(broadcast(draw.distribution.nodes[0], draw.value.shape) for draw in linear)
        data = concat(blocks.measured(draw)[0] for draw in linear)
        present, factor = equal(data, data), self.belief.factor
        # A missing reading becomes one of pure noise, with a residual of 0.
        loading = where(
            present[:, None], arrays.matmul(masks.slopes(mean, self.masks), factor), 0.0
        )
        residual = where(present, data - mean, 0.0)
        update = kalman.update(factor, loading, noise_factor(linear, present), residual)
        shift = _placed(update.shift, np.flatnonzero(self.flags), self.flags.size)
        recipe.outputs = Belief(self.belief.states + shift, update.factor).rows
        terms = -0.5 * update.innovation**2 - log(update.sds) - LOG_ROOT_2PI * present
        start = 0
        for draw in linear:
            density = arrays.total(terms[start : start + draw.value.size])
            start += draw.value.size
            impossible = Fault(
                "impossible", f"the observed '{draw.label}' is impossible", draw.span
            )
            recipe.log_weight += density
            recipe.faults += [
                (~(density < math.inf), blocks.invalid_arguments(draw)),
                (equal(density, -math.inf), impossible),
            ]
        return recipe

    def report(self, predictive: bool) -> Recipe:
        """`blocks.report` on a draw of the unsampled elements, that draw, and their variances."""
        noise = Noise()
        recipe = blocks.report(self.program, predictive, noise)
        if not self.order:
            return recipe
        factor = self.belief.factor
        draw = masks.gather(self.masks) + arrays.matmul(factor, noise("normal", (self.order,)))
        recipe = recipe.substituted(masks.scatter(self.masks, draw))
        recipe.outputs += [draw, arrays.total(factor * factor, -1)]
        return recipe


def _placed(values: Node, index: np.ndarray, size: int) -> Node:
    """A vector of zeros with the values at these indices."""
    source = np.zeros(size, int)
    source[index] = 1 + np.arange(len(index))
    return take(concat([0.0, values]), source)


def noise_factor(draws: Sequence[Draw], present: Node) -> Node:
    """A factor of the covariance of these observations, in which a missing one has variance 1."""
    pieces, start = [], 0
    for draw in draws:
        law, shape = draw.distribution, draw.value.shape
        seen = arrays.reshape(present[start : start + draw.value.size], shape)
        start += draw.value.size
        if isinstance(law, MvNormal):
            cov = broadcast(law.cov, (*shape, shape[-1]))
            for at in np.ndindex(shape[:-1]):
                both = seen[at][:, None] & seen[at]
                pieces.append(linalg.cholesky(where(both, cov[at], np.eye(shape[-1]))))
        else:
            sd = where(seen, standard_deviation(draw), 1.0)
            pieces.append(arrays.diagonal_matrix(arrays.reshape(sd, (sd.size,))))
    index, used, start = np.zeros((present.size, present.size), int), 1, 0
    for piece in pieces:
        order = piece.shape[0]
        index[start : start + order, start : start + order] = used + np.arange(piece.size).reshape(
            piece.shape
        )
        used, start = used + piece.size, start + order
    return take(concat([0.0, *pieces]), index)


def standard_deviation(draw: Draw) -> Node:
    moments = draw.distribution.moments()
    assert moments is not None
    return broadcast(root_of(moments[1]), draw.value.shape)
