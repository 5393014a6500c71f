"""The distribution of an obs that was not measured: a mixture over the states and the params."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from driftline.compiler.distributions import Distribution, Noise
from driftline.compiler.distributions.base import normalised
from driftline.compiler.distributions.discrete import Binomial
from driftline.compiler.distributions.real import Beta, Normal, StudentT
from driftline.compiler.distributions.truncated import Truncated
from driftline.compiler.distributions.vector import (
    Dirichlet,
    EulerMultinomial,
    Multinomial,
    MvNormal,
    MvStudentT,
)
from driftline.compiler.ir import arrays
from driftline.compiler.ir.columns import by_symbol
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.functions import minimum
from driftline.compiler.ir.graph import Node, apply, broadcast, is_literal, symbol
from driftline.compiler.ir.program import Draw, Program
from driftline.compiler.kernels.hmm import branch_values, log_chance
from driftline.compiler.structure.finite import StateSpace
from driftline.inference.core.evaluation import bisect_floats
from driftline.inference.core.series import Flags, Floats, Integers, Series
from driftline.inference.filters.hmm.summaries import Reporter
from driftline.inference.filters.pooling import TIE, describe

DRAWS = 100_000  # for the parts of a summary that have no formula
NEGLIGIBLE = 1e-18  # a component's probability, too small to move a quantile


def _marginal(law: Distribution) -> Distribution:
    """The distribution of each element on its own."""
    if isinstance(law, MvNormal):
        index = np.arange(law.cov.shape[-1])
        return Normal(law.mu, apply("sqrt", law.cov[..., index, index]))
    if isinstance(law, MvStudentT):
        return StudentT(law.nu[..., None], *_marginal(law.normal).nodes)
    if isinstance(law, EulerMultinomial):
        return Binomial(law.n[..., None], minimum(law.p, 1.0))
    if isinstance(law, Multinomial):
        return Binomial(law.n[..., None], normalised(law.p))
    if isinstance(law, Dirichlet):
        return Beta(law.a, arrays.total(law.a, -1)[..., None] - law.a)
    return law


def _needs_draws(law: Distribution) -> bool:
    """Whether its mean and sd exist, but have no formula here."""
    support = law.support()
    if isinstance(law, Truncated):
        endless = is_literal(support.lower, -math.inf) or is_literal(support.upper, math.inf)
        return not endless or law.dist.moments() is not None
    return support.circular or law.log_tails(symbol("draw")) is None


def _quantiles(
    law: Distribution, draw: Draw, given: Mapping[Node, Floats], mass: Floats, level: float
) -> Floats:
    """Where the mixture's CDF reaches the level, for each element."""
    point = symbol("draw", "<point>", draw.value.shape)
    log_below = broadcast(law.log_tails_anywhere(point)[0], point.shape)

    def too_low(x: Floats) -> Flags:
        values = {**given, point: x.reshape(point.shape)}
        tails = evaluate_batch([log_below], values, len(mass))[0].reshape(len(mass), -1)
        return mass @ np.exp(tails) < level

    return bisect_floats(too_low, point.size)


class Predictor:
    """`sampled` names the obs whose summaries have so far rested on random draws."""

    def __init__(
        self, program: Program, space: StateSpace, series: Series, reporter: Reporter, seed: int
    ) -> None:
        self._series, self._reporter, self._seed = series, reporter, seed
        self._moves, self._cases = space.observe, branch_values(space.observe)
        self._draws, self._states = (
            program.observe.draws,
            by_symbol(program.states, "state", space.values),
        )
        self._log_chance = log_chance(space.observe.draws)
        sizes = [obs.size for obs in program.observations]
        starts = dict(zip(program.observations, np.cumsum([0, *sizes]), strict=False))
        self._columns = {
            draw: starts[draw.observed[0]] + draw.observed[1].ravel()
            for draw in program.observe.draws
            if draw.observed
        }
        self.sampled: dict[str, None] = {}

    def summarise(self, theta: Floats, row: int, mass: Floats, table: Floats) -> None:
        """Fill in one row, from `mass` as (filter, state). What was measured is known exactly."""
        data = self._series.observations[row]
        if np.isnan(data).any():
            given, weights = self._mixture(theta, row, mass)
            for draw, columns in self._columns.items():
                if np.isnan(data[columns]).any():
                    table[columns] = self._summary(draw, given, weights, row)
        present = ~np.isnan(data)
        table[present] = data[present, None]
        table[present, 1] = 0.0

    def draw(self, theta: Floats, path: Integers, key: np.uint64) -> Floats:
        """The obs along a path of states: as measured, or else drawn given the state."""
        rng, noise, data = np.random.default_rng(key), Noise(), self._series.observations
        given = self._reporter.given(self._states, path, theta, np.arange(len(path)))
        drawn = np.empty(data.shape)
        for draw in self._draws:
            shape = draw.value.shape
            sample = broadcast(draw.distribution.sample(noise, shape), shape)
            given[draw.value] = evaluate_batch([sample], given, len(path), rng)[0]
            if draw.observed:
                drawn[:, self._columns[draw]] = given[draw.value].reshape(len(path), -1)
        return np.where(np.isnan(data), drawn, data)

    def _mixture(self, theta: Floats, row: int, mass: Floats) -> tuple[dict[Node, Floats], Floats]:
        weights = mass[:, self._moves.target]
        owner, case = np.nonzero(weights)
        given = self._reporter.given(self._cases, case, theta[owner], np.array([row]))
        weights = weights[owner, case]
        weights *= np.exp(evaluate_batch([self._log_chance], given, len(case))[0])
        kept = np.flatnonzero(weights > 0)
        return _subset(given, kept), weights[kept] / weights[kept].sum()

    def _summary(self, draw: Draw, given: dict[Node, Floats], mass: Floats, row: int) -> Floats:
        law, shape = _marginal(draw.distribution), draw.value.shape
        levels = self._reporter.levels
        summary = np.full((draw.value.size, 2 + len(levels)), np.nan)
        if _needs_draws(law):
            self.sampled[draw.label] = None
            rng = np.random.default_rng([self._seed, row])
            chosen = _subset(given, rng.choice(len(mass), DRAWS, p=mass))
            sample = broadcast(law.sample(Noise(), shape), shape)
            values = evaluate_batch([sample], chosen, DRAWS, rng)[0].reshape(DRAWS, -1).T
            period = math.tau if law.support().circular else 0.0
            summary[:] = describe(values, np.full(values.shape, 1 / DRAWS), period, levels)
        elif moments := law.moments():
            found = evaluate_batch([broadcast(node, shape) for node in moments], given, len(mass))
            means, variances = (part.reshape(len(mass), -1) for part in found)
            with np.errstate(invalid="ignore"):
                summary[:, 0] = mass @ means
                summary[:, 1] = np.sqrt(mass @ (variances + (means - summary[:, 0]) ** 2))
        if not law.support().circular and law.log_tails(draw.value) is not None:
            kept = np.flatnonzero(mass > NEGLIGIBLE)
            for k, level in enumerate(levels):
                summary[:, 2 + k] = _quantiles(
                    law, draw, _subset(given, kept), mass[kept], level - TIE
                )
        return summary


def _subset(given: Mapping[Node, Floats], chosen: np.ndarray) -> dict[Node, Floats]:
    """Some members of a batch. A value that they all share is left as it is."""
    return {
        node: value[chosen] if value.ndim > node.ndim and len(value) > 1 else value
        for node, value in given.items()
    }
