"""The maximum from which profiles set out, for an exact likelihood and for a noisy one."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.limits import stoppable, unstoppable
from driftline.compiler.priors import prior_of
from driftline.inference.core.job import Job, Services, Unsuited
from driftline.inference.core.likelihood import NoisyLikelihood
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats
from driftline.inference.core.snapshots import Snapshot
from driftline.inference.parameters.mle import fitting
from driftline.inference.parameters.mle.climbing import SAME_HEIGHT, Peak, climb
from driftline.inference.parameters.mle.guesses import Guess, read_guess
from driftline.inference.parameters.mle.surface import Surface
from driftline.inference.parameters.mle.unfinished import best_so_far
from driftline.inference.parameters.posterior import Posterior
from driftline.inference.parameters.profile import exact
from driftline.inference.parameters.profile.curves import CUTOFF, FURTHEST_LOGIT, Curve, Point
from driftline.inference.parameters.profile.quantities import Quantity
from driftline.inference.parameters.profile.rounds import Rounds, Seeker

if TYPE_CHECKING:
    from driftline.inference.parameters.mle.iterated import Ended, Race
    from driftline.inference.parameters.profile.noisy import Parts

MOST_MOVES, MOST_RIVALS = 5, 3
SECONDS_WORTH_THREADS = 2.0  # taken to find an exact maximum
SEARCHING_SHARE = 0.9  # of any time limit

_NO_TOP = Concern(
    "search-unfinished",
    "The profile goes on finding higher values, so the likelihood may have no maximum.",
    "Bound the params, or start nearer to it with --guess.",
    serious=True,
)


class Base(NamedTuple):
    """Where noisy curves set out: the `end` of a search, the covariance of `steps` of about half a
    standard error there, and how to build the `seeker` of their points."""

    end: Ended
    steps: Floats
    seeker: Callable[[Job], Seeker]
    details: dict[str, Any]
    concerns: list[Concern]


class Swarms(NamedTuple):
    """How iterated filtering takes a job's data: for the summit, and then for each point. Any
    `finish` improves on the race."""

    resumed_race: Callable[[Job, Services], tuple[Race, NoisyLikelihood, Callable[[Race], None]]]
    parts: Parts
    finish: Callable[[Job, Race, Base], Base] | None = None


class Summit(ABC):
    """A likelihood's maximum, as the `run` that found it, and the way to profile from there.

    If that run was stopped, the summit is not `reached`.
    """

    run: Run
    reached: bool
    posterior: Posterior
    rounds: Rounds

    @abstractmethod
    def curve(self, label: str, quantity: Quantity) -> Curve:
        """One with no points yet."""

    def moved_by(self, points: Sequence[Point]) -> bool:
        """Move to any higher peak that these points show, in which case the curves are void."""
        return False

    def rivals(self, quantity: Quantity) -> list[float]:
        """The positions of other peaks that are above the cutoff."""
        return []

    @abstractmethod
    def snapshot(self) -> Snapshot: ...


def find_summit(job: Job, services: Services, saved: Snapshot, swarms: Swarms | None) -> Summit:
    """Raises `Unsuited` where `mle` does."""
    if job.fallback and job.options.particles:
        raise Unsuited("--particles asks for a particle filter")
    guess, began = read_guess(job.program, job.options.guess), time.perf_counter()
    with unstoppable():
        surface = fitting.surface_of(job, services.cluster)
    if surface is None:
        return _NoisySummit(job, services, guess, swarms)
    compiling = time.perf_counter() - began
    guess = {p.name: guess[p.name] for p in job.shared_program.params if p.name in guess}
    summit = _ExactSummit(job, services, surface, guess, saved)
    summit.run.compile_seconds = compiling
    return summit


def _start(quantity: Quantity, z: Floats, axes: Floats) -> tuple[float, float]:
    """The position at a point, and its standard error if the rows of `axes` are those of `z`."""
    (position,), (slope,) = quantity.locate(z[None])
    if quantity.is_bounded:
        position = np.nan_to_num(position, posinf=FURTHEST_LOGIT, neginf=-FURTHEST_LOGIT)
    error = float(np.linalg.norm(axes @ slope))
    return float(position), error if 0 < error < math.inf else 1.0


class _ExactSummit(Summit):
    def __init__(
        self, job: Job, services: Services, surface: Surface, guess: Guess, saved: Snapshot
    ) -> None:
        self._job, self._services, self._surface = job, services, surface
        self.posterior, began = surface.posterior, time.perf_counter()
        done, save = fitting.resumed_searches(job, services.saver)
        self._peaks = list(done)

        def keep(peaks: list[Peak]) -> None:
            self._peaks = list(peaks)
            if save:
                save(peaks)

        with stoppable(SEARCHING_SHARE) as work:
            self.run, self._peak = fitting.checked_maximum(job, surface, guess, done, keep)
        if work.stopped:
            self.run, self._peak = Run("mle"), best_so_far(surface, self._peaks)[0]
        self.reached, self._searched = not work.stopped, len(self._peaks)
        self._slow = time.perf_counter() - began > SECONDS_WORTH_THREADS
        self._higher: list[Floats] = []
        self._settle()
        for z in saved.get("higher", []) if self.reached else []:
            self._move(z)

    def _settle(self) -> None:
        by_height = {round(p.log_likelihood / SAME_HEIGHT): p for p in self._peaks if p.at_rest}
        others = [peak for _, peak in sorted(by_height.items(), reverse=True)]
        top = self._peak.log_likelihood - SAME_HEIGHT
        rivals = [p.z for p in others if top - CUTOFF < p.log_likelihood < top][:MOST_RIVALS]
        build = partial(_exact_seeker, rivals)
        self.rounds = Rounds(self._job, build, self._slow, self._services.cluster)

    def curve(self, label: str, quantity: Quantity) -> Curve:
        peak, scales = self._peak, exact.scales_at(self._surface, self._peak)
        position, error = _start(quantity, peak.z, np.vstack([peak.axes, peak.level]))
        outwards = self._surface.prior.edges[0][list(peak.edges)].sum(axis=0)
        back = quantity.locate((peak.z - 12 * outwards)[None])[0][0] - position
        inwards = int(np.sign(back)) if quantity.is_bounded and abs(back) > 1 else 0
        point = Point(position, peak.log_likelihood, 0.0, peak.z, scales, peak.at_rest)
        return Curve(label, quantity, exact.PACE, point, 10 if inwards else error, inwards)

    def moved_by(self, points: Sequence[Point]) -> bool:
        higher = [p for p in points if p.height > self._peak.log_likelihood + SAME_HEIGHT]
        if not higher:
            return False
        if len(self._higher) == MOST_MOVES:
            self.run.concerns += [_NO_TOP] * (_NO_TOP not in self.run.concerns)
            return False
        self._move(max(higher, key=lambda point: point.height).z)
        return True

    def _move(self, z: Floats) -> None:
        surface, old = self._surface, self._peak
        with unstoppable():
            self._peak = peak = climb(surface, z, exact.scales_at(surface, old))
            moved = fitting.result_of(self.posterior, peak, surface.evaluate(peak.z[None]))
        self._higher.append(z)
        self._peaks = [*self._peaks, peak]
        moved.concerns += [
            concern
            for concern in self.run.concerns
            if concern.code != "search-unfinished" and concern not in moved.concerns
        ]
        moved.details = self.run.details | moved.details
        gain = peak.log_likelihood - old.log_likelihood
        moved.notices = [f"the profile led to a new maximum, {gain:.3g} above the last"]
        moved.compile_seconds, self.run = self.run.compile_seconds, moved
        self._settle()

    def rivals(self, quantity: Quantity) -> list[float]:
        level = self._peak.log_likelihood - CUTOFF
        high = [p.z for p in self._peaks if p.at_rest and p.log_likelihood > level]
        if not high or quantity.period:
            return []
        return quantity.locate(np.array(high))[0].tolist()

    def snapshot(self) -> Snapshot:
        peaks = [peak._asdict() for peak in self._peaks[: self._searched]]
        return {"peaks": peaks, "higher": list(self._higher)}


def _exact_seeker(rivals: Sequence[Floats], job: Job) -> Seeker:
    surface = fitting.surface_of(job)
    assert surface
    return exact.ExactSeeker(surface, rivals)


class _NoisySummit(Summit):
    """Each curve is measured from its own top, so a higher point needs no fresh start."""

    def __init__(self, job: Job, services: Services, guess: Guess, swarms: Swarms | None) -> None:
        from driftline.inference.parameters.profile import noisy

        swarms = swarms or Swarms(partial(fitting.resumed_race, guess=guess), noisy.of_one_series)
        began = time.perf_counter()
        with unstoppable():
            race, likelihood, keep = swarms.resumed_race(job, services)
        compiling, program = time.perf_counter() - began, race.walker.program
        rng = np.random.default_rng([job.options.seed, 3])
        self.posterior = Posterior(program, prior_of(program), likelihood, rng)
        with stoppable(SEARCHING_SHARE):
            race.run(keep)
        with unstoppable():
            self._race, leader, self.reached = race, race.leader(), race.finished
            end = race.ends[leader]
            if end.log_likelihood == -math.inf and race.finished:
                raise self.posterior.populate(end.z[None]).batch.failure()
        effort, self._pace = noisy.Effort.after(race, job), noisy.PACE
        build = partial(noisy.NoisySeeker, space=race.space, effort=effort, parts=swarms.parts)
        details = {"particles": effort.judging, "passes": effort.passes}
        base = Base(end, race.searches[leader].steps, build, details, race.disagreement())
        if swarms.finish and self.reached:
            with stoppable(SEARCHING_SHARE) as work:
                base = swarms.finish(job, race, base)
            self.reached = not work.stopped
        self.run = Run(
            "mle",
            log_likelihood_se=base.end.log_likelihood_se,
            concerns=base.concerns,
            details=base.details,
            compile_seconds=compiling,
        )
        self._base, self.rounds = base, Rounds(job, base.seeker, True, services.cluster)

    def curve(self, label: str, quantity: Quantity) -> Curve:
        end, steps = self._base.end, self._base.steps
        position, error = _start(quantity, end.z, 2 * np.linalg.cholesky(steps).T)
        point = Point(position, end.log_likelihood, end.log_likelihood_se, end.z, steps)
        return Curve(label, quantity, self._pace, point, error)

    def snapshot(self) -> Snapshot:
        return {"race": self._race.snapshot()}
