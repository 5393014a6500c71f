"""What a particle costs among 200, against among 10,000: the fixed costs of a call and of a row."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from table import Disagreement, Row, Works, duration
from timing import Effort

from suites.bootstrap import MOST_ERRORS, PARTICLES, Problem, simulated
from suites.volatility import volatility

FEW, ROWS = 200, 1_000


def slow_epidemic(rows: int) -> Problem:
    """One that lasts for all the rows."""
    constants = {"contact": 0.025, "recovery": 0.01, "first_cases": 20, "population": 10_000}
    return simulated("epidemic", constants, "day", rows, steps=4)


def measure(build: Callable[[int], Problem], effort: Effort, work: str) -> Iterator[Row]:
    problem = build(ROWS)
    for name, threshold in ((work, None), ("… resampling at every row", 1)):
        few, many = (problem.ours(n, effort, threshold=threshold) for n in (FEW, PARTICLES))
        # The likelihood is unbiased, so its logarithm falls short by about half its variance.
        spread = np.std(few.answers, ddof=1)
        gap = np.mean(few.answers) + spread**2 / 2 - np.mean(many.answers)
        if not abs(gap) < MOST_ERRORS * spread:
            raise Disagreement(f"the log-likelihoods differ by {gap:.3f}")
        beside = f"{PARTICLES:,} particles {duration(many.seconds)}"
        yield Row(name, duration(few.seconds), beside, few.seconds / many.seconds, at_most=2)


def works(effort: Effort) -> Works:
    return {
        f"Bootstrap, {name}, {FEW} particles, {ROWS:,} rows": partial(measure, build, effort)
        for name, build in (("volatility", volatility), ("epidemic", slow_epidemic))
    }
