"""Whether a noisy likelihood is higher on an edge of the support than where the race ended.

On a log or a logit, a ridge that rises to an edge grows ever flatter, so a swarm stalls on it. A
search with that coordinate held at the edge finds the ridge's end, and large filters compare them.
Where a swarm needs very many particles, a filter that looks ahead does both for far less.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.progress import progress
from driftline.common.wording import listed
from driftline.inference.core.series import Flags, Floats
from driftline.inference.filters.choice import MAXIMISING, with_twist
from driftline.inference.filters.likelihood import FilterLikelihood
from driftline.inference.filters.twist.learning import PROBES, assess_twist, learn_twist, may_twist
from driftline.inference.parameters.mle.climbing import Peak
from driftline.inference.parameters.mle.iterated import WIDEST, Race
from driftline.inference.parameters.mle.polynomials import ascend
from driftline.inference.parameters.mle.swarms import Search, after_a_pass
from driftline.inference.parameters.posterior import Posterior
from driftline.inference.parameters.tuning import Tuner

LOOSE = 0.75 * WIDEST  # steps this wide mean that the data hardly determine a log or a logit
OUT = 20.0  # along a log or a logit, to its edge
PASSES, TRIAL = 32, 6  # of a search, and of those before it may be given up
HOPELESS = 8.0  # below the leader's log-likelihood
SEARCHING, JUDGING = 2, 4  # times the race's particles: after the trial, and to compare
JUDGES, ROUNDS = 8, 3  # filters at each point in a round, and the most rounds
CLEAR = 2.0  # standard errors
MOST_WORK = 4e9  # particle-steps for all the edges: a minute or two
TWIST_ABOVE = 4096  # of the race's particles; with half as many, learning costs what it saves
TWISTED_JUDGING = 8  # times the particles of a twisted filter that climbs
TWISTED_VARIANCE = 2 * MAXIMISING.target_variance  # the most that one may have where it ends


def highest_edge(tuner: Tuner, race: Race, peak: Peak) -> tuple[Peak, list[Concern], list[str]]:
    """The peak, moved to each edge in turn that is higher; those too close to call; and a notice
    if the edges were not searched. The tuner is left with a filter that suits that peak."""
    leader, (outwards, owners) = race.leader(), tuner.prior.edges
    steps, free, concerns = race.searches[leader].steps, race.space.free, []
    particles = tuner.options.particles or JUDGING * race.particles
    plain = tuner.likelihood
    large = replace(plain, particles=particles)
    is_loose = steps.diagonal() >= LOOSE**2
    ways = [k for k, way in enumerate(outwards != 0) if way.sum() == 1 and is_loose[way].all()]
    each = race.steps * (PASSES * SEARCHING * race.particles + 2 * JUDGES * ROUNDS * particles)
    if len(ways) * each > MOST_WORK:
        names = listed(dict.fromkeys(owners[k] for k in ways))
        notice = (
            f"the data hardly determine {names}, and it would take too long to see whether the "
            "likelihood is higher on an edge of the support; profile would show that"
        )
        return peak, [], [notice]
    for k in ways:
        rest = free & (outwards[k] == 0)
        if (rest == free).all():  # it is already at its other edge
            continue
        z, judge = peak.z + OUT * outwards[k], large
        passes = _passes(tuner, race, z, rest, leader)
        if rest.any():
            *_, trial = islice(passes, TRIAL)
            floor = race.ends[leader].typical - HOPELESS
            if not ((trial.heights > floor) & (trial.failed_rows == 0)).any():
                continue
            z = trial.centres[TRIAL // 2 :].mean(axis=0)
        if climbed := _by_looking_ahead(tuner, race, steps, [(z, rest), (peak.z, free)]):
            small, (z, inside) = climbed
            peak, tuner.likelihood = peak._replace(z=inside), small
            judge = replace(small, particles=TWISTED_JUDGING * small.particles)
        elif rest.any():
            *_, search = passes
            z = search.centres[PASSES // 2 :].mean(axis=0)
        gain, doubt = _gain(tuner.posterior(judge), z, peak.z)
        if abs(gain) < doubt:
            concerns.append(_too_close(owners[k], doubt))
        if gain > 0:
            peak, free = peak._replace(z=z, edges=(*peak.edges, k)), rest
            tuner.likelihood = small if climbed else plain
    return peak, concerns, []


def _passes(tuner: Tuner, race: Race, z: Floats, free: Flags, leader: int) -> Iterator[Search]:
    """A search of the `free` coordinates, after each of its passes."""
    steps = race.searches[leader].steps[np.ix_(free, free)]
    search = Search.at(z[None], np.ones(free.sum()))._replace(steps=steps)
    space = race.space._replace(free=free)
    for taken in range(1, PASSES + 1):
        cooled, seed = tuner.options.cooling ** (taken / PASSES), [int(tuner.rng.integers(2**63))]
        particles = tuner.options.particles or race.particles * (SEARCHING if taken > TRIAL else 1)
        search = after_a_pass(race.walker, space, search, particles, cooled, seed)
        progress("searching an edge", taken, PASSES)
        yield search


def _by_looking_ahead(
    tuner: Tuner, race: Race, steps: Floats, starts: list[tuple[Floats, Flags]]
) -> tuple[FilterLikelihood, list[Floats]] | None:
    """A twisted filter, and the peaks that it finds from points with some free coordinates. None
    if it would save nothing, or cannot be trusted at each of them.

    Both sides are climbed, or so precise a judge would reward the one that was searched better.
    """
    plain, rng = tuner.likelihood.plain, tuner.rng
    if tuner.options.particles or race.particles <= TWIST_ABOVE or not may_twist(plain, tilts=True):
        return None
    near = [np.tile(z, (PROBES, 1)) for z, _ in starts]
    for points, (_, free) in zip(near, starts, strict=True):
        points[:, free] += rng.standard_normal((PROBES, free.sum())) @ _frame(steps, free) / 2
    _, theta, inside = tuner.posterior().at(np.vstack(near))
    if not inside.all():
        return None
    twist = learn_twist(plain, theta, rng)
    is_better, doubts = assess_twist(plain, twist, rng)
    if doubts or not is_better:
        return None
    small = with_twist(tuner.likelihood, twist, MAXIMISING)
    posterior, variance, ends = tuner.posterior(small), twist.variance_of_one / small.particles, []
    for z, free in starts:
        end = _climbed(posterior, z, free, steps, variance)
        if end is None:
            return None
        # A twist fails far from the params that taught it, and then shows a false fall.
        logs = posterior.log_likelihood(np.repeat([end, z], PROBES, axis=0))
        after, before = logs.reshape(2, -1)
        if not np.isfinite(logs).all() or after.var() > TWISTED_VARIANCE:
            return None
        error = math.sqrt((after.var() + before.var()) / PROBES)
        if after.mean() < before.mean() - 3 * error:
            return None
        ends.append(end)
    return small, ends


def _frame(steps: Floats, free: Flags) -> Floats:
    """As rows, steps of roughly one standard error."""
    return 2 * np.linalg.cholesky(steps[np.ix_(free, free)]).T


def _climbed(
    posterior: Posterior, z: Floats, free: Flags, steps: Floats, variance: float
) -> Floats | None:
    """By polynomials in the `free` coordinates. None if they do not come to rest."""
    if not free.any():
        return z

    def whole(own: Floats) -> Floats:
        points = np.tile(z, (len(own), 1))
        points[:, free] = own
        return points

    def height(own: Floats) -> Floats:
        return posterior.log_likelihood(whole(own))

    frame, bounded = _frame(steps, free), posterior.prior.bounded[free]
    state = ascend(height, z[free], frame, bounded, posterior.rng, variance)
    return whole(state.z[None])[0] if state.at_rest else None


def _gain(posterior: Posterior, edge: Floats, inside: Floats) -> tuple[float, float]:
    """In the mean of the filters' logs, which no lucky one can sway; and the most that their noise
    explains. That mean is too low by half the variance, which favours the quieter point."""
    logs, points = np.empty((2, 0)), np.repeat([edge, inside], JUDGES, axis=0)
    for _ in range(ROUNDS):
        logs = np.hstack([logs, posterior.log_likelihood(points).reshape(2, -1)])
        if not np.isfinite(logs).all():
            return -math.inf, 0.0  # a filter that failed is no ground for moving
        gain = float(logs[0].mean() - logs[1].mean())
        variances = logs.var(axis=1, ddof=1)
        bias = max(0.0, np.sign(gain) * (variances[1] - variances[0]) / 2)
        doubt = CLEAR * math.sqrt(variances.sum() / logs.shape[1]) + bias
        if abs(gain) > doubt:
            break
    return gain, doubt


def _too_close(name: str, doubt: float) -> Concern:
    message = (
        f"The log-likelihood is the same with {name} on an edge of its support as inside it, to "
        f"within a Monte Carlo error of {doubt:.2g}, so the peak may be at either."
    )
    return Concern("no-clear-peak", message, f"Profile {name}, or raise --particles.")
