"""The layer round SMC²'s steps: it tunes the moves, says how many to make, and judges the run."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from driftline.common import limits
from driftline.common.concerns import Concern
from driftline.common.progress import expect
from driftline.inference.core.series import Floats
from driftline.inference.core.snapshots import Snapshot
from driftline.inference.parameters.metropolis import Metropolis, Transition
from driftline.inference.parameters.posterior import TemperedPosterior
from driftline.inference.parameters.proposal import CrossedProposal, StudentTProposal
from driftline.inference.parameters.sampler import Sampler
from driftline.inference.parameters.tails import Tail, noisiest_tail

# What may be left of the points' correlation with where they were resampled. On the way, later
# moves make up for it; at the end, the draws are reported as if independent.
CORRELATION, FINAL_CORRELATION, POOR_CORRELATION = 0.3, 0.08, 0.5
VARIANCE_THAT_FAILS = 5.0  # of the log-likelihood: hardly a move is accepted past it
ROUGH_EVIDENCE = 0.5  # an error in its log, past which the errors are far from normal
PROBES = 128  # points, which measure that variance to about a fifth
PASSES_AT_THE_END = 10  # for the last moves, the evidence and the paths
FEWEST_FOR_A_MIXTURE = 400  # points
LEAST_SHARE = 0.1  # of each kind of proposal, so that its worth can still be judged

# Asked before each round of moves, when the variance has just been measured. True ends the run.
Stop = Callable[["AdaptiveSampler"], bool]


class AdaptiveSampler(Sampler):
    """`advance`, `rejuvenate` and `finish` return whether they were done, and not stopped."""

    def __init__(
        self, target: TemperedPosterior, islands: int, draws: int, stop: Stop | None = None
    ) -> None:
        super().__init__(target, islands, draws)
        self._stop = stop
        self.kernel = Metropolis(2.38 / np.sqrt(target.prior.dimension))  # Roberts and others, 1997
        self.last_moved = self.population.z.copy()  # free of the copies that resampling makes
        self.log_likelihood_variance = self.correlation = 0.0
        self.moves = self.last_moves = 0
        self.tail = Tail()
        self.passes_after = 0.0  # of one filter through all the rows, in the rest of the run
        self.growth = 1.0  # of the particles, if the run is likely to start again with more
        self._seconds = self._rows = 0.0

    def timed(self, began: float, rows: int) -> None:
        """Say how long the rest may take, from this pace and the moves that runs usually need."""
        self._seconds = self._seconds / 2 + limits.clock() - began
        self._rows = self._rows / 2 + rows
        target, points = self.target, math.prod(self.shape)
        whole = target.likelihood.rows
        left = 1 - (target.power if target.reference else target.end / whole)
        if self.growth > 1:  # it would take all the rows afresh
            left = 1.0
        passes = points * (PASSES_AT_THE_END + left * usual_passes(target.prior.dimension))
        each = self.growth * self._seconds / max(self._rows, 1) * whole / points
        expect(each * (passes + self.passes_after))

    def advance(self, end: int) -> bool:
        while self.reweight(end):
            if not self.rejuvenate():
                return False
        return True

    def rejuvenate(self, correlation: float = CORRELATION) -> bool:
        target = self.target
        if extinct := self.extinct:
            self.log_likelihood_variance = math.inf
        else:
            self.resample()
            if not target.likelihood.exact:
                probes = target.rng.choice(self.population.z, PROBES)
                self.log_likelihood_variance = target.log_likelihood_variance(probes)
        if self._stop and not target.likelihood.exact and self._stop(self):
            return False
        if extinct:
            raise self.population.batch.failure()
        self._move(correlation)
        return True

    def finish(self) -> bool:
        """Make the draws nearly independent, and try the likelihood at the furthest of them."""
        if not self.rejuvenate(FINAL_CORRELATION):
            return False
        if self.log_likelihood_variance <= VARIANCE_THAT_FAILS:
            self.tail = noisiest_tail(self.posterior, self.population.z)
        return True

    def _move(self, correlation: float) -> None:
        """Until the points are at most this correlated with where they started."""
        population, dimension = self.population, self.target.prior.dimension
        # Moves are cheap with an exact likelihood, and hopeless with a very noisy one.
        most = 40 + 10 * dimension if self.target.likelihood.exact else 16 + 2 * dimension
        if self.log_likelihood_variance > VARIANCE_THAT_FAILS:
            most = 4
        start, moved = population.z.copy(), np.zeros(len(population.z), bool)
        self.last_moves, self.correlation = 0, 1.0
        while self.last_moves < most and self.correlation > correlation:
            proposal = self._proposal()
            began = limits.clock()
            transition = self.kernel.step(population, self.target, proposal)
            self.timed(began, self.target.end)
            self.kernel = _adapted(self.kernel, transition)
            moved |= transition.accepted
            left = _correlation(proposal.whitened(start), proposal.whitened(population.z))
            self.correlation = max(1 - float(moved.mean()), left)
            self.last_moves += 1
        self.moves += self.last_moves
        self.last_moved = population.z.copy()

    def _proposal(self) -> StudentTProposal:
        """A mixture repays its fitting where each move runs a particle filter."""
        z, target = self.population.z, self.target
        if target.likelihood.exact or len(z) < FEWEST_FOR_A_MIXTURE:
            return StudentTProposal(z, target.prior.periods)
        return CrossedProposal(z, target.prior.periods, target.rng)

    def concerns(self) -> list[Concern]:
        likelihood = self.target.likelihood
        found = self.population.batch.concerns() + self.tail.concerns(likelihood)
        if self.log_likelihood_variance > VARIANCE_THAT_FAILS:
            message = (
                f"With {likelihood.details['particles']:,} particles, the inner filter's "
                f"log-likelihood has an sd of {math.sqrt(self.log_likelihood_variance):.1f}. Its "
                "weights have collapsed, so the params and the evidence are unreliable."
            )
            remedy = "Raise --particles, or use --method nuts."
            found.append(Concern("noisy-likelihood", message, remedy, serious=True))
        elif self.correlation > POOR_CORRELATION:
            message = (
                f"After {self.last_moves} moves the params still had a correlation of "
                f"{self.correlation:.2f} with where they started."
            )
            remedy = "Raise --draws, and cross-check with compare."
            found.append(Concern("poor-mixing", message, remedy, serious=True))
        if np.isinf(self.log_evidences).any():
            message = "A chain lost all its draws on the way."
            found.append(Concern("chain-lost", message, "Raise --draws.", serious=True))
        else:
            found += evidence_concerns(self.evidence_error)
        return found

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {
            "step_size": self.kernel.step_size,
            "independent_share": self.kernel.independent_share,
            "moves": self.moves,
        }

    def restore(self, saved: Snapshot) -> None:
        """The rest is measured afresh by the next round of moves."""
        super().restore(saved)
        self.kernel = Metropolis(saved["step_size"], saved["independent_share"])
        self.moves = saved["moves"]


def usual_passes(dimension: int) -> float:
    """How often a point's filter goes through all the rows, on the way to the last one."""
    return 4.0 + 4 * dimension


def _adapted(kernel: Metropolis, last: Transition) -> Metropolis:
    """Favour the step size and the kind of proposal that moved points furthest (Fearnhead and
    Taylor, 2013)."""
    walked = last.squared_jump[~last.independent]
    if not walked.size or not last.independent.any():
        return kernel
    if not walked.any():
        step_size = kernel.step_size / 3
    elif (walked > 0).mean() <= 0.1:
        step_size = 0.7 * kernel.step_size
    else:
        best = np.exp(np.average(np.log(last.step_size[~last.independent]), weights=walked))
        step_size = float(np.sqrt(kernel.step_size * best))
    jumps = last.squared_jump[last.independent].mean(), walked.mean()
    share = jumps[0] / sum(jumps) if sum(jumps) else LEAST_SHARE
    return Metropolis(step_size, float(np.clip(share, LEAST_SHARE, 1 - LEAST_SHARE)))


def _correlation(before: Floats, after: Floats) -> float:
    before, after = before - before.mean(axis=0), after - after.mean(axis=0)
    scale = np.sqrt((before**2).sum(axis=0) * (after**2).sum(axis=0))
    found = np.divide((before * after).sum(axis=0), scale, out=np.ones_like(scale), where=scale > 0)
    return float(found.max()) - 2 / math.sqrt(len(before))  # less what chance alone would give


def evidence_concerns(error: float) -> list[Concern]:
    if error <= ROUGH_EVIDENCE:
        return []
    message = f"The log evidence has an error of {error:.1f}, and may be further off."
    return [Concern("rough-evidence", message, "Raise --draws.")]
