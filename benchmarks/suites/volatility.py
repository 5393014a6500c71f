"""The bootstrap filter on stochastic volatility, beside all four particle peers.

The targets are set against the model that comes with `particles`.
"""

from collections.abc import Iterator
from functools import partial

import peers
from table import Disagreement, Row, Works, race
from timing import QUICK, Effort

import driftline
from suites.bootstrap import Problem, observations

CONSTANTS = {"mu": -1.0, "rho": 0.95, "sigma": 0.25}
LIBRARIES = ["particles", "jax", "pypomp", "cuthbert"]
# For each count of particles: the rows, and the targets on one thread and on two.
CASES = {100: (500, 30, None), 1_000: (500, 5, None), 100_000: (100, 8, 15)}


def volatility(rows: int) -> Problem:
    model = driftline.load(peers.MODELS / "volatility.ssm", set=CONSTANTS)
    data = observations(model, model.simulate(rows, seed=1)).rename_axis(None)
    return Problem("volatility", model, CONSTANTS, data, [1] * rows)


def measure(particles: int, effort: Effort, work: str) -> Iterator[Row]:
    rows, on_one, on_two = CASES[particles]
    problem = volatility(rows // 5 if effort == QUICK else rows)
    one, two = (problem.ours(particles, effort, threads) for threads in (1, 2))
    if any(a != b for a, b in zip(one.answers, two.answers, strict=False)):
        raise Disagreement("two threads changed the log-likelihood")
    times = problem.theirs(LIBRARIES, particles, effort, one)
    built_in = {"`particles`": times.pop("`particles`")}
    yield race(work, one.seconds, built_in, on_one)
    yield race("… on two threads", two.seconds, built_in, on_two)
    yield race("… on one, beside the other peers", one.seconds, times)


def works(effort: Effort) -> Works:
    return {f"Bootstrap, volatility, {n:,} particles": partial(measure, n, effort) for n in CASES}
