"""The Kalman, extended and unscented filters, at 4 states and at 40, and a long seasonal.

Each side finds the filtered means and variances of the same simulated data. Ours goes through the
public interface, which reads the data and adds quantiles too.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import peers
from table import Disagreement, Row, Works, race
from timing import QUICK, Effort, timed

import driftline
from suites.bootstrap import observations

TARGETS = {4: 10, 40: 1, 53: 5}  # against the fastest peer, by the count of states
AT_FOUR_STATES = {"kalman": ("statsmodels", 5), "ekf": ("dynamax", 10), "ukf": ("dynamax", 10)}
TOLERANCE = 1e-5  # dynamax adds 1e-9 to each matrix that it solves with


class Case(NamedTuple):
    model: str
    method: str
    states: int
    rows: int
    missing: float = 0.0  # the share of empty cells, which keep a filter from its steady state

    def libraries(self) -> list[str]:
        if self.model == "seasonal":
            return ["statsmodels"]
        if self.method != "kalman":
            return ["jax", "dynamax"]
        return ["jax", "statsmodels"] + ([] if self.missing else ["dynamax", "filterpy"])


CASES = {
    "Kalman, 4 states": Case("linear", "kalman", 4, 100_000),
    "Kalman, 4 states, 10% missing": Case("linear", "kalman", 4, 100_000, missing=0.1),
    "EKF, 4-state tracker": Case("radar", "ekf", 4, 100_000),
    "UKF, 4-state tracker": Case("radar", "ukf", 4, 100_000),
    "Kalman, 40 states": Case("linear", "kalman", 40, 2_000),
    "Kalman, 40 states, 10% missing": Case("linear", "kalman", 40, 2_000, missing=0.1),
    "Kalman, a trend and 52 seasons": Case("seasonal", "kalman", 53, 5_000),
    "EKF, Lorenz-96, 40 states": Case("lorenz96", "ekf", 40, 2_000),
    "UKF, Lorenz-96, 40 states": Case("lorenz96", "ukf", 40, 2_000),
}


def random_system(n: int) -> dict[str, Any]:
    m, rng = n // 2, np.random.default_rng(1)
    F, a, H, b = (rng.normal(size=shape) for shape in ((n, n), (n, n), (m, n), (m, m)))
    F *= 0.95 / abs(np.linalg.eigvals(F)).max()
    matrices = {"F": F, "Q": a @ a.T / n + np.eye(n) / 10, "H": H, "R": b @ b.T / m + np.eye(m)}
    return {"n": n, "m": m} | {name: matrix.tolist() for name, matrix in matrices.items()}


def seasonal_system(n: int) -> dict[str, Any]:
    """The matrices of `seasonal.ssm`, for the peers."""
    F, Q = np.eye(n, k=-1), np.diag([0.3, 0.01, 0.1, *[0] * (n - 3)]) ** 2
    F[:3] = 0
    F[0, :2], F[1, 1], F[2, 2:] = 1, 1, -1
    matrices = {"F": F, "Q": Q, "H": np.eye(1, n) + np.eye(1, n, 2), "R": np.eye(1)}
    return {name: matrix.tolist() for name, matrix in matrices.items()}


def prepare(case: Case) -> tuple[driftline.Model, dict[str, Any], dict[str, np.ndarray]]:
    constants = random_system(case.states) if case.model == "linear" else {}
    model = driftline.load(peers.MODELS / f"{case.model}.ssm", set=constants)
    data = observations(model, model.simulate(case.rows, seed=1))
    data = data.mask(np.random.default_rng(2).random(data.shape) < case.missing)
    constants = seasonal_system(case.states) if case.model == "seasonal" else constants
    return model, constants, {name: column.to_numpy(copy=True) for name, column in data.items()}


def require_agreement(label: str, result: driftline.Result, answer: dict[str, Any]) -> None:
    rows = answer["rows"]
    means = [np.ravel(summary["mean"][rows - 1]) for summary in result.states.values()]
    own = {
        "log_likelihood": result.row_log_likelihood[:rows].sum(),
        "last_mean": np.concatenate(means),
    }
    for key in answer.keys() - {"rows"}:
        if not np.allclose(own[key], answer[key], rtol=TOLERANCE, atol=TOLERANCE):
            raise Disagreement(f"in {label} the {key} is {answer[key]}, and here {own[key]}")


def measure(case: Case, effort: Effort, work: str) -> Iterator[Row]:
    case = case._replace(rows=case.rows // 5) if effort == QUICK else case
    model, constants, columns = prepare(case)
    run = partial(model.filter, columns, method=case.method, threads=1, self_check=False)
    own, result = timed(lambda _: run().log_likelihood, effort).seconds / case.rows, run()
    data = np.column_stack(list(columns.values()))
    question = {**case._asdict(), "constants": constants, "data": data, "effort": effort}
    times: dict[str, float] = {}
    for library in case.libraries():
        for label, seconds, answers in peers.consult(f"{library}_gaussian", question):
            require_agreement(label, result, answers[-1])
            each = seconds / answers[-1]["rows"]
            times[label] = min(each, times.get(label, each))
    bare = times.pop("likelihood alone", None)
    yield race(work, own, times, 1.5 if case.missing and case.states > 4 else TARGETS[case.states])
    if case.states == 4:
        library, target = AT_FOUR_STATES[case.method]
        yield race(f"… beside {library}", own, {library: times[library]}, target)
    if bare:
        yield race("… beside a likelihood alone", own, {"statsmodels": bare})


def works(effort: Effort) -> Works:
    return {name: partial(measure, case, effort) for name, case in CASES.items()}
