"""The answer of searches that were stopped before their end."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from driftline.common.limits import finishing, unfinished
from driftline.common.wording import counted, listed
from driftline.compiler.priors import prior_of
from driftline.inference.core.results import PointEstimate, Run
from driftline.inference.core.series import Floats
from driftline.inference.parameters.mle.climbing import SAME_HEIGHT, Peak
from driftline.inference.parameters.mle.surface import Surface
from driftline.inference.parameters.posterior import Posterior

if TYPE_CHECKING:
    from driftline.inference.parameters.mle.iterated import Race

FILTERS = 4


def best_so_far(surface: Surface, peaks: Sequence[Peak]) -> tuple[Peak, str]:
    """The highest peak that was measured, or a higher point with no errors; and what it lacks."""
    assert surface.highest
    height, z = max(
        [surface.highest, *((p.log_likelihood, p.z) for p in peaks)], key=lambda p: p[0]
    )
    ended = f"only {counted(len(peaks), 'search', 'searches')} had ended"
    for peak in peaks:
        if peak.at_rest and len(peak.axes) and peak.log_likelihood > height - SAME_HEIGHT:
            return peak, f"{ended}, so there may be a higher peak, and there are no states"
    nothing = np.empty((0, len(z)))
    lack = "this is only the highest point that was met, with no standard errors or states"
    return Peak(z, height, False, nothing, nothing), lack


def race_so_far(race: Race, rng: np.random.Generator, z: Floats | None = None) -> Run:
    """The leading search's point, or one found from there; and if there is time, its height."""
    program, likelihood = race.walker.program, race.likelihood
    z = race.leader_in_haste() if z is None else z
    posterior = Posterior(program, prior_of(program), likelihood, rng)
    estimates = {
        name: PointEstimate(value[0], np.full(value.shape[1:], np.nan))
        for name, value in posterior.named(z[None]).items()
    }
    run = Run("mle", estimates=estimates, details=likelihood.details | {"starts": race.details()})
    with finishing(0.8):
        _, theta, inside = posterior.at(np.tile(z, (FILTERS, 1)))
        if inside.all() and (found := likelihood.replicated(theta, rng))[0] > -np.inf:
            run.log_likelihood, run.log_likelihood_se = found
    passes = max(len(search.heights) for search in race.searches)
    if race.finished:
        point = "where the searches led, before the peak was measured"
    elif passes:
        point = f"where the best search stood after {counted(passes, 'pass', 'passes')}"
    else:
        point = "only a search's starting point"
    lacks = ["standard errors", "states", *["log-likelihood"] * (run.log_likelihood is None)]
    lack = f"this is {point}, with no {listed(lacks, 'or')}"
    run.concerns = [unfinished(lack), *race.climbing(), *race.disagreement()]
    return run
