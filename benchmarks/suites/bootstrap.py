"""The bootstrap filter on the mites, an epidemic and a network, beside the fastest peers.

Every filter resamples systematically at every row. Ours goes through the public interface with its
default output, while the peers compute only the likelihood.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import peers
from table import Disagreement, Row, Works, race
from timing import QUICK, Effort, Timed, timed

import driftline

PARTICLES = 10_000
OWN_REPEATS = 10  # at least, since they give the check its Monte Carlo error
MOST_ERRORS = 5


class Problem(NamedTuple):
    name: str  # in peer_scripts/particle_models.py
    model: driftline.Model
    constants: dict[str, Any]
    data: pd.DataFrame
    steps: Sequence[int]  # ahead of each row
    dt: float = 1.0

    def ours(
        self, particles: int, effort: Effort, threads: int = 1, threshold: float | None = 1
    ) -> Timed:
        columns = {name: column.to_numpy() for name, column in self.data.items()}
        if self.data.index.name:
            columns[self.data.index.name] = self.data.index.to_numpy()
        settings = {"particles": particles, "ess_threshold": threshold, "threads": threads}
        run = partial(self.model.filter, columns, method="bootstrap", **settings)
        seconds, answers = timed(
            lambda seed: run(seed=seed).log_likelihood,
            effort._replace(repeats=max(effort.repeats, OWN_REPEATS)),
            time.process_time if threads == 1 else time.perf_counter,
        )
        return Timed(seconds / particles / sum(self.steps), answers)

    def theirs(
        self, libraries: Sequence[str], particles: int, effort: Effort, own: Timed
    ) -> dict[str, float]:
        """Each peer's time for one step of one particle, once its answer is seen to match ours."""
        question = {
            "model": self.name,
            "constants": self.constants,
            "data": self.data.to_numpy(),
            "steps": self.steps,
            "dt": self.dt,
            "particles": particles,
            "effort": effort,
        }
        times: dict[str, float] = {}
        for library in libraries:
            for label, seconds, answers in peers.consult(f"{library}_bootstrap", question):
                require_agreement(label, own.answers, answers)
                each = seconds / particles / sum(self.steps)
                times[label] = min(each, times.get(label, each))
        return times


def require_agreement(label: str, own: list[float], peer: list[float]) -> None:
    """The algorithm is the same, so the log-likelihoods share one law, whose spread ours show."""
    error = np.std(own, ddof=1) * np.sqrt(1 / len(own) + 1 / len(peer))
    if not abs(np.mean(own) - np.mean(peer)) < MOST_ERRORS * error:
        raise Disagreement(
            f"the log-likelihood is {np.mean(own):.3f} here and {np.mean(peer):.3f} in {label}, "
            f"with a standard error of {error:.3f}"
        )


def observations(model: driftline.Model, simulated: driftline.Result) -> pd.DataFrame:
    labels = [label for obs in model.program.observations for label in obs.labels]
    return simulated.to_pandas()[labels]


def simulated(name: str, constants: dict[str, Any], time: str, rows: int, steps: int) -> Problem:
    model = driftline.load(peers.MODELS / f"{name}.ssm", set=constants)
    data = observations(model, model.simulate(like={time: np.arange(1.0, rows + 1)}, seed=1))
    return Problem(name, model, constants, data, [steps] * rows, 1 / steps)


def mites(rows: int) -> Problem:
    """The field counts, whatever the rows asked for, at a search rate near the posterior mean."""
    constants = {"q0": 1.9, "r": 0.11, "c": 0.35, "u": 0.09, "noise_var": 1e-4}
    constants |= {"sigma": 0.321, "eps": 0.079, "eta": 0.106}
    constants |= {"prey_start": 0.1362, "predator_start": 0.0004}
    model = driftline.load(peers.EXAMPLES / "mites" / "mites.ssm", set=constants)
    data = pd.read_csv(peers.EXAMPLES / "mites" / "field.csv", comment="#", index_col="day")
    return Problem("mites", model, constants, data, np.diff(data.index, prepend=0))


def epidemic(rows: int, population: int = 10_000) -> Problem:
    constants: dict[str, float] = {"population": population, "first_cases": population // 500}
    constants |= {"contact": 0.5, "recovery": 0.2, "reported": 0.5}
    return simulated("epidemic", constants, "day", rows, steps=4)


def network(rows: int) -> Problem:
    rng = np.random.default_rng(1)
    shapes = {"W1": (23, 25), "b1": 23, "W2": (23, 23), "b2": 23, "street": 15}
    arrays = {name: rng.normal(0, 0.25, shape) for name, shape in shapes.items()}
    arrays |= {f"P{k}": rng.dirichlet([3] * n, n) for k, n in enumerate((6, 2, 2, 2), 1)}
    constants = {name: array.tolist() for name, array in arrays.items()}
    return simulated("network", constants | {"drift": 0.1, "noise_sd": 1.0}, "row", rows, steps=1)


def measure(
    build: Callable[[int], Problem],
    libraries: Sequence[str],
    target: float,
    effort: Effort,
    work: str,
) -> Iterator[Row]:
    problem = build(15 if effort == QUICK else 60)
    own = problem.ours(PARTICLES, effort)
    yield race(work, own.seconds, problem.theirs(libraries, PARTICLES, effort, own), target)


def works(effort: Effort) -> Works:
    cases = {
        "mites": (mites, ["particles", "jax", "pypomp"], 4),
        "epidemic": (epidemic, ["particles", "pypomp"], 4),
        "epidemic among a million": (
            partial(epidemic, population=10**6),
            ["particles", "pypomp"],
            4,
        ),
        "25–23–23 network": (network, ["particles", "jax", "cuthbert"], 3),
    }
    return {
        f"Bootstrap, {name}, {PARTICLES:,} particles": partial(measure, *case, effort)
        for name, case in cases.items()
    }
