"""One run of SMC over the params, with a filter inside: SMC² (Chopin and others, 2013).

Rows come in a few at a time, and in fractions when they say too much at once (Duan and Fulop,
2015). The population is split into islands that never exchange members, so their differences show
the Monte Carlo error.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.progress import progress
from driftline.inference.core.series import Floats
from driftline.inference.core.snapshots import Snapshot
from driftline.inference.core.weights import (
    effective_share,
    jackknife_error,
    log_mean_exp,
    systematic,
)
from driftline.inference.parameters.edges import Edge, noisiest_edge
from driftline.inference.parameters.moves import Mixing, Mover
from driftline.inference.parameters.population import Target

MOVE_BELOW, TEMPER_TO = 0.5, 0.4  # ESS, as a share of the population
MEMORY, FINAL_MEMORY = 0.3, 0.08
NOISE_THAT_FAILS = 5.0  # a variance of the estimated log-likelihood
PROBES = 128

# Told the variance of the inner filter's log-likelihood before each move. It may stop the run.
Watcher = Callable[["Sampler", float], None]


class Sampler:
    """One pass through the rows, with a fixed number of inner particles."""

    def __init__(
        self, target: Target, islands: int, draws: int, watch: Watcher | None = None
    ) -> None:
        self.target, self.shape, self._watch = target, (islands, draws), watch
        self.population = target.populate(target.first_values(islands * draws))
        self.steady = self.population.z.copy()  # the values after the latest moves
        self.log_weights = np.zeros(islands * draws)
        self.noise, self.mixing, self.moves = 0.0, Mixing(0, 0.0), 0
        self.edge = Edge()
        self.mover = Mover(target.prior.dimension)
        self._log_evidence, self._variance = np.zeros(islands), 0.0

    def snapshot(self) -> Snapshot:
        """All that matters between one row and the next."""
        target, population = self.target, self.population
        arrays = (population.z, population.log_prior, population.settled, self.steady)
        return {
            "particles": target.particles,
            "span": [target.begin, target.end],
            "rng": target.rng.bit_generator.state,
            "bank": population.bank.snapshot(),
            "values": [array.copy() for array in arrays],
            "weights": [self.log_weights.copy(), self._log_evidence.copy(), self._variance],
            "moves": [self.noise, self.mixing, self.moves, self.mover.snapshot()],
        }

    def restore(self, saved: Snapshot) -> None:
        target, own = self.target, self.population
        (target.begin, target.end), target.rng.bit_generator.state = saved["span"], saved["rng"]
        own.bank.restore(saved["bank"])
        own.z, own.log_prior, own.settled, self.steady = map(np.array, saved["values"])
        self.log_weights[:], self._log_evidence[:], self._variance = saved["weights"]
        self.noise, mixing, self.moves, mover = saved["moves"]
        self.mixing = Mixing(*mixing)
        self.mover.restore(mover)

    @property
    def log_evidences(self) -> Floats:
        return self._log_evidence + log_mean_exp(self.log_weights.reshape(self.shape))

    @property
    def evidence_error(self) -> float:
        """A few islands can agree by chance, so it is at least what the weights alone imply."""
        between = jackknife_error(self.log_evidences) if self.shape[0] > 1 else 0.0
        return max(between, math.sqrt(self._variance))

    def summarise(self, summaries: Floats) -> tuple[float, float]:
        """Pool the states at the last row. Returns the log evidence and the filters' mean ESS."""
        weights = self.log_weights.reshape(self.shape) + self._log_evidence[:, None]
        ess = self.population.bank.summarise(weights.ravel(), summaries)
        return float(log_mean_exp(self.log_evidences)), ess

    def take_rows_until(self, end: int) -> None:
        """In portions that grow, since each row says less than the one before."""
        while self.target.end < end:
            self.take_rows(min(end, self.target.end + 1 + self.target.end // 8))

    def take_rows(self, end: int) -> None:
        target = self.target
        target.begin, target.end = target.end, end
        self.population.advance(end)
        self.temper()
        progress("smc", end, len(target.engine.series))

    def temper(self) -> None:
        """Raise the power of the newest rows from 0 to 1."""
        target = self.target
        target.power = 0.0
        while target.power < 1:
            gain = self.population.gain
            if (self.log_weights + gain).max() == -np.inf:
                self._report(math.inf)
                raise self.population.bank.failure()
            rise = _largest_rise(self.log_weights, gain, 1 - target.power)
            self.log_weights += rise * gain
            target.power = 1.0 if rise == 1 - target.power else target.power + rise
            if target.power < 1 or effective_share(self.log_weights) < MOVE_BELOW:
                self.rejuvenate(MEMORY)

    def rejuvenate(self, memory: float) -> None:
        target, (_, draws) = self.target, self.shape
        self._variance += (1 / effective_share(self.log_weights) - 1) / self.log_weights.size
        self._log_evidence = self.log_evidences
        chosen = [
            island * draws + systematic(weights, draws, target.rng)
            if weights.max() > -np.inf
            else systematic(self.log_weights, draws, target.rng)
            for island, weights in enumerate(self.log_weights.reshape(self.shape))
        ]
        self.population.keep(np.concatenate(chosen), target.rng)
        self.log_weights[:] = 0.0
        if not target.engine.exact:
            self.noise = target.noise(target.rng.choice(self.population.z, PROBES))
            self._report(self.noise)
        # Moves are cheap with an exact filter, and hopeless with a very noisy one.
        most = (
            40 + 10 * target.prior.dimension
            if target.engine.exact
            else 16 + 2 * target.prior.dimension
        )
        most = 4 if self.noise > NOISE_THAT_FAILS else most
        self.mixing = self.mover.move(self.population, target, memory, most)
        self.moves += self.mixing.moves
        self.steady = self.population.z.copy()

    def finish(self) -> None:
        """Make the draws nearly independent, and try the filter at the furthest of them."""
        self.rejuvenate(FINAL_MEMORY)
        if self.noise <= NOISE_THAT_FAILS:
            self.edge = noisiest_edge(self.target, self.population.z)

    def _report(self, noise: float) -> None:
        if self._watch and not self.target.engine.exact:
            self._watch(self, noise)

    def concerns(self) -> list[Concern]:
        found = [*self.population.bank.concerns(), *self.target.engine.doubts]
        found += self.edge.concerns(self.target.particles)
        if self.noise > NOISE_THAT_FAILS:
            message = (
                f"With {self.target.particles:,} particles, the inner filter's log-likelihood has "
                f"an sd of {math.sqrt(self.noise):.1f}. Its weights have collapsed, so the params "
                "and the evidence are unreliable."
            )
            found.append(
                Concern(
                    "noisy-likelihood", message, "Raise --particles, or use --method nuts.", True
                )
            )
        elif self.mixing.memory > 0.5:
            message = (
                f"After {self.mixing.moves} moves the params still had a correlation of "
                f"{self.mixing.memory:.2f} with where they started."
            )
            found.append(
                Concern(
                    "poor-mixing", message, "Raise --draws, and cross-check with compare.", True
                )
            )
        if np.isinf(self.log_evidences).any():
            found.append(
                Concern(
                    "chain-lost", "A chain lost all its draws on the way.", "Raise --draws.", True
                )
            )
        return found


def _largest_rise(log_weights: Floats, gain: Floats, most: float) -> float:
    """The rise in the newest rows' power, up to `most`, that leaves enough of the ESS."""
    survivors = effective_share(np.where(gain > -np.inf, log_weights, -np.inf))
    aim = min(TEMPER_TO, 0.8 * survivors)
    if effective_share(log_weights + most * gain) >= aim:
        return most
    low, high = -690.0, math.log(most)
    for _ in range(18):
        middle = (low + high) / 2
        enough = effective_share(log_weights + math.exp(middle) * gain) >= aim
        low, high = (middle, high) if enough else (low, middle)
    return math.exp(low)
