"""The steps of SMC over the params: SMC² (Chopin and others, 2013).

Rows come in a few at a time, and in fractions when they say too much at once (Duan and Fulop,
2015). The population is split into islands that never exchange members, so their differences show
the Monte Carlo error.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import numpy as np

from driftline.common import limits
from driftline.common.progress import progress
from driftline.inference.core.likelihood import Batch
from driftline.inference.core.series import Floats, Integers
from driftline.inference.core.snapshots import Snapshot
from driftline.inference.core.weights import (
    effective_share,
    log_mean_exp,
    replicate_error,
    systematic,
)
from driftline.inference.parameters.bridge import bridge
from driftline.inference.parameters.posterior import Population, Posterior, TemperedPosterior
from driftline.inference.parameters.unfinished import ONLY_PRIORS, SoFar

# The ESS, as a share of the population. Tempering goes below the usual half, so that each fraction
# of a row is worth the move that follows it.
RESAMPLE_BELOW, TEMPER_TO = 0.5, 0.4
BRIDGE_THAT_FAILS = 0.25  # an error that means only a few dozen points lie where both sides do


class Sampler:
    """Weighted points that follow the `target` through its rows: reweight, resample, move."""

    def __init__(self, target: TemperedPosterior, islands: int, draws: int) -> None:
        self.target, self.shape = target, (islands, draws)
        first = (target.reference or target.prior).sample(islands * draws, target.rng)
        self.population: Population[Batch] = target.populate(first)
        self.log_weights = np.zeros(islands * draws)
        self._log_evidence, self._evidence_variance = np.zeros(islands), 0.0

    def timed(self, began: float, rows: int) -> None:
        """Hears that every point's filter has taken this many rows since then."""

    def reweight(self, end: int) -> bool:
        """Go on towards this row. True if it stopped because the points must be moved first."""
        target, population = self.target, self.population
        while target.power < 1 or target.end < end:
            if target.power >= 1:  # portions grow, since each row says less than the one before
                target.begin, target.end = target.end, min(end, target.end + 1 + target.end // 8)
                target.power, population.settled = 0.0, population.batch.log_likelihood.copy()
                began = limits.clock()
                population.batch.advance(target.end)
                self.timed(began, target.end - target.begin)
                progress("smc", target.end, target.likelihood.rows)
            if self.extinct:
                return True
            increment = population.increment
            rise = _largest_rise(self.log_weights, increment, 1 - target.power)
            self.log_weights += rise * increment
            target.power = 1.0 if rise == 1 - target.power else target.power + rise
            if target.power < 1 or effective_share(self.log_weights) < RESAMPLE_BELOW:
                return True
        return False

    def resample(self) -> None:
        """Within each island. One that has no point left borrows from the others."""
        own, rng = self.population, self.target.rng
        self._evidence_variance += self._weight_variance
        self._log_evidence = self.log_evidences
        chosen = self._chosen(rng)
        own.z, own.log_prior = own.z[chosen], own.log_prior[chosen]
        own.settled = own.settled[chosen]
        own.batch.resample(chosen, rng)
        self.log_weights[:] = 0.0

    def _chosen(self, rng: np.random.Generator) -> Integers:
        weights, draws = self.log_weights, self.shape[1]
        return np.concatenate(
            [
                number * draws + systematic(island, draws, rng)
                if island.max() > -np.inf
                else systematic(weights, draws, rng)
                for number, island in enumerate(weights.reshape(self.shape))
            ]
        )

    def so_far(self) -> SoFar:
        """The points and their weights suit the target wherever a filter can be stopped."""
        target, rows = self.target, self.target.likelihood.rows
        whole = target.end if target.power >= 1 else target.begin
        taken = target.begin + target.power * (target.end - target.begin)
        if whole == rows:
            lack = "the draws are given all the rows, but lack their last moves and checks"
        elif target.reference:
            lack = f"the draws are tempered, {target.power:.0%} of the way from a rough fit"
        elif taken and not whole:
            lack = f"the draws are given only a part of the first of {rows:,} rows"
        elif taken:
            lack = f"the draws are given only the first {whole:,} of {rows:,} rows"
            lack += f", and a part of the next {target.end - whole:,}" if taken > whole else ""
        else:
            lack = ONLY_PRIORS
        z = self.population.z[self._chosen(np.random.default_rng(self._side_seed()))]
        return SoFar(z.reshape(*self.shape, -1), f"{lack}, and there is no evidence", taken)

    @property
    def extinct(self) -> bool:
        """Whether the newest rows are impossible at every point."""
        return bool((self.log_weights + self.population.increment).max() == -np.inf)

    @property
    def posterior(self) -> Posterior:
        """Given all the rows."""
        target = self.target
        return Posterior(target.program, target.prior, target.likelihood, target.rng)

    @property
    def log_evidences(self) -> Floats:
        """Each island's."""
        return self._log_evidence + log_mean_exp(self.log_weights.reshape(self.shape))

    @property
    def evidence_error(self) -> float:
        return replicate_error(self.log_evidences, self._evidence_variance + self._weight_variance)

    @property
    def _weight_variance(self) -> float:
        """What the weights since the last resampling add to the log evidence's variance."""
        return (1 / effective_share(self.log_weights) - 1) / self.log_weights.size

    def bridge_evidence(self) -> None:
        """Between rows, put a bridge's evidence in place of the running one.

        A bridge with too little overlap is only a check: the gap to it counts as error.
        """
        own, weights = self.population, self.log_weights.reshape(self.shape)
        if np.isinf(self.log_evidences).any():
            return
        # With random numbers of its own, so the draws do not depend on when this is done.
        target = replace(self.target, rng=np.random.default_rng(self._side_seed()))
        found = bridge(target, own.z, target.log_density(own), weights)
        if found.variance < BRIDGE_THAT_FAILS**2:
            self._log_evidence = found.log_evidences - log_mean_exp(weights)
            self._evidence_variance = found.variance
        elif found.variance < math.inf:
            gap = float(log_mean_exp(found.log_evidences) - log_mean_exp(self.log_evidences))
            self._evidence_variance = max(self._evidence_variance, gap**2 - found.variance)

    def _side_seed(self) -> int:
        return int(copy.deepcopy(self.target.rng).integers(2**63))

    def summarise(self, summaries: Floats) -> tuple[float, float]:
        """Pool the states at the last row. Returns the log evidence and the filters' mean ESS."""
        weights = self.log_weights.reshape(self.shape) + self._log_evidence[:, None]
        ess = self.population.batch.summarise(weights.ravel(), summaries)
        return float(log_mean_exp(self.log_evidences)), ess

    def snapshot(self) -> Snapshot:
        """All that matters between one row and the next."""
        target, own = self.target, self.population
        return {
            "begin": target.begin,
            "end": target.end,
            "rng": target.rng.bit_generator.state,
            "bank": own.batch.snapshot(),
            "z": own.z.copy(),
            "log_prior": own.log_prior.copy(),
            "settled": own.settled.copy(),
            "log_weights": self.log_weights.copy(),
            "log_evidence": self._log_evidence.copy(),
            "evidence_variance": self._evidence_variance,
        }

    def restore(self, saved: Snapshot) -> None:
        target, own = self.target, self.population
        target.begin, target.end = saved["begin"], saved["end"]
        target.rng.bit_generator.state = saved["rng"]
        own.batch.restore(saved["bank"])
        own.z[:], own.log_prior[:] = saved["z"], saved["log_prior"]
        own.settled[:], self.log_weights[:] = saved["settled"], saved["log_weights"]
        self._log_evidence[:] = saved["log_evidence"]
        self._evidence_variance = saved["evidence_variance"]


def _largest_rise(log_weights: Floats, increment: Floats, most: float) -> float:
    """The rise in the newest rows' power, up to `most`, that leaves enough of the ESS."""
    survivors = effective_share(np.where(increment > -np.inf, log_weights, -np.inf))
    wanted = min(TEMPER_TO, 0.8 * survivors)
    if effective_share(log_weights + most * increment) >= wanted:
        return most
    low, high = -690.0, math.log(most)
    for _ in range(18):
        middle = (low + high) / 2
        enough = effective_share(log_weights + math.exp(middle) * increment) >= wanted
        low, high = (middle, high) if enough else (low, middle)
    return math.exp(low)
