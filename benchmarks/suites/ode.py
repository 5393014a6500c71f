"""The likelihood of a four-compartment model, at 32 draws from its prior.

Ours is what `fit` calls. Each peer has the loosest tolerance that is as accurate as ours.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import peers
from table import Disagreement, Row, Works, race
from timing import Effort, timed

from driftline.common.errors import Source
from driftline.common.options import Options
from driftline.compiler.compile import compile_model
from driftline.compiler.kernels.module import flat_parameters
from driftline.inference.core.series import Series
from driftline.inference.filters.likelihood import FilterLikelihood
from driftline.inference.registry import choose

DRAWS = 32
TIMES = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24])
LEVELS = np.array([26.0, 41, 43, 39, 31, 24, 19, 13, 11, 6.1, 4.4, 2.2])  # made up
TARGETS = {"scipy": 50, "diffrax": 3}


def likelihoods(text: str, k: np.ndarray) -> partial[np.ndarray]:
    program, rows = compile_model(Source(text=text, name="compartments")), len(TIMES)
    ones = np.ones(rows, np.int64)
    series = Series(TIMES, 0.0, ones, LEVELS[:, None], np.empty((rows, 0)), ones.cumsum(), ones < 0)
    inner = choose("fit", "smc", program).filter
    likelihood = FilterLikelihood(inner.new_engine(program, series, Options(1, threads=1)), 1)
    theta, inside = flat_parameters(program, {"k": k}, DRAWS), np.ones(DRAWS, bool)
    return partial(_evaluate, likelihood, theta, inside)


def _evaluate(
    likelihood: FilterLikelihood, theta: np.ndarray, inside: np.ndarray, seed: int
) -> np.ndarray:
    return likelihood.evaluate(theta, inside, np.random.default_rng(seed)).log_likelihood


def measure(effort: Effort, work: str) -> Iterator[Row]:
    text = (peers.MODELS / "compartments.ssm").read_text()
    centre = np.log([1.5, 0.8, 0.5, 0.2, 0.05, 8, 20])
    k = np.random.default_rng(1).lognormal(centre, 0.3, (DRAWS, centre.size))
    exact = likelihoods(text.replace("start=0", "start=0, tolerance=1e-12"), k)(0)
    own, answers = timed(likelihoods(text, k), effort)
    error = np.abs(answers[-1] - exact).max()
    question = {"time": TIMES, "level": LEVELS, "k": k, "exact": exact, "error": error}
    for library, target in TARGETS.items():
        times: dict[str, float] = {}
        for label, seconds, found in peers.consult(f"{library}_ode", question | {"effort": effort}):
            if not np.abs(found[-1] - exact).max() <= 2 * error:
                raise Disagreement(f"{label} has other likelihoods")
            times[label] = min(seconds / DRAWS, times.get(label, np.inf))
        yield race(work, own / DRAWS, times, target)
        work = "… beside diffrax"


def works(effort: Effort) -> Works:
    return {"ODE likelihood, 4 compartments": partial(measure, effort)}
