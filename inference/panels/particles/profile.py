"""`profile` on a panel under particle filters, by panel iterated filtering at each point."""

from __future__ import annotations

from driftline.inference.core.job import Job, Services
from driftline.inference.core.results import Run
from driftline.inference.panels.particles import mle
from driftline.inference.parameters.profile import profiling
from driftline.inference.parameters.profile.summits import Swarms


def profile(wanted: profiling.Wanted, job: Job, services: Services) -> Run:
    swarms = Swarms(mle.resumed_race, mle.walker_and_likelihood)
    return profiling.profile(wanted, job, services, swarms)
