"""Whether a noisy likelihood is higher on an edge of the support than where the race ended.

On a log or a logit, a ridge that rises to an edge grows ever flatter, so a swarm stalls on it. A
search with that coordinate held at the edge finds the ridge's end, and large filters compare them.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.progress import progress
from driftline.common.wording import listed
from driftline.inference.core.series import Flags, Floats
from driftline.inference.parameters.mle.climbing import Peak
from driftline.inference.parameters.mle.iterated import WIDEST, Race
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


def highest_edge(tuner: Tuner, race: Race, peak: Peak) -> tuple[Peak, list[Concern], list[str]]:
    """The peak, moved to each edge in turn that is higher; those too close to call; and a notice
    if the edges were not searched."""
    leader, (outwards, owners) = race.leader(), tuner.prior.edges
    steps, free, concerns = race.searches[leader].steps, race.space.free, []
    particles = tuner.options.particles or JUDGING * race.particles
    large = replace(tuner.likelihood, particles=particles, twisted=None)
    posterior = Posterior(tuner.program, tuner.prior, large, tuner.rng)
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
        z = _search(tuner, race, peak.z + OUT * outwards[k], rest, leader)
        if z is None:
            continue
        gain, doubt = _gain(posterior, z, peak.z)
        if abs(gain) < doubt:
            concerns.append(_too_close(owners[k], doubt))
        if gain > 0:
            peak, free = peak._replace(z=z, edges=(*peak.edges, k)), rest
    return peak, concerns, []


def _search(tuner: Tuner, race: Race, z: Floats, free: Flags, leader: int) -> Floats | None:
    """The best values of the `free` coordinates, or None if they come nowhere near the leader."""
    if not free.any():
        return z
    steps = race.searches[leader].steps[np.ix_(free, free)]
    search = Search.at(z[None], np.ones(free.sum()))._replace(steps=steps)
    space, floor = race.space._replace(free=free), race.ends[leader].typical - HOPELESS
    for taken in range(1, PASSES + 1):
        cooled, seed = tuner.options.cooling ** (taken / PASSES), [int(tuner.rng.integers(2**63))]
        particles = tuner.options.particles or race.particles * (SEARCHING if taken > TRIAL else 1)
        search = after_a_pass(race.walker, space, search, particles, cooled, seed)
        if taken == TRIAL and not ((search.heights > floor) & (search.failed_rows == 0)).any():
            return None
        progress("searching an edge", taken, PASSES)
    return search.centres[PASSES // 2 :].mean(axis=0)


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
