"""What a gradient costs: in likelihoods with 30 params, and as the rows grow."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from table import Disagreement, Row, Works, duration, figure
from timing import QUICK, Effort, timed

from driftline.common.errors import Source
from driftline.common.options import Options
from driftline.compiler.compile import compile_model
from driftline.compiler.kernels.module import flat_parameters
from driftline.inference import registry
from driftline.inference.core.series import Series
from suites.growth import LIMIT, tenfold

MOST_LIKELIHOODS = 5
BATCH = 8  # so that Python's share of either time is small

VAR = """
param A[5, 5] ~ Normal(0, 1); param q[5] ~ HalfNormal(1)
state x[5]; obs y[5]
init { x ~ Normal(0, 1) }
step { x' ~ Normal(A @ x, q) }
observe { y ~ Normal(x, 0.5) }
"""
FACTORS = """
param Z[10, 2] ~ Normal(0, 1); param h[10] ~ HalfNormal(1)
state x[2]; obs y[10]
init { x ~ Normal(0, 9) }
step { x' ~ Normal(x, 1) }
observe { y ~ Normal(Z @ x, h) }
"""
CURVED = VAR.replace("A @ x", "A @ tanh(x)")
RECURSION = CURVED.replace("x ~ Normal(0, 1)", "x = 1").replace(
    "x' ~ Normal(A @ tanh(x), q)", "x' = A @ tanh(x) + q"
)


class Case(NamedTuple):
    text: str
    method: str
    missing: float = 0.0


def prepare(case: Case, rows: int) -> tuple[Any, np.ndarray]:
    """The likelihood of simulated white noise, and a batch of params."""
    program, rng = compile_model(Source(case.text, "model.ssm"), {}), np.random.default_rng(1)
    data = rng.normal(size=(rows, program.observations[0].size))
    data[rng.random(data.shape) < case.missing] = np.nan
    row = np.arange(rows)
    series = Series(row * 1.0, 0.0, np.sign(row), data, np.zeros((rows, 0)), row + 1, row >= 0)
    values = {
        param.name: 0.2 * rng.normal(size=param.shape) + (len(param.shape) == 1)
        for param in program.params
    }
    method = registry.methods_for("filter")[case.method]
    likelihood = method.likelihood(program, series, Options(1, threads=1))
    return likelihood, flat_parameters(program, values, BATCH)


def cost(case: Case, effort: Effort, work: str) -> Iterator[Row]:
    (likelihood, theta), inside = prepare(case, 2_000), np.ones(BATCH, bool)
    rng = np.random.default_rng(1)

    def value(at: np.ndarray) -> np.ndarray:
        return likelihood.evaluate(at, inside, rng).log_likelihood

    alone = timed(lambda _: value(theta), effort)
    both = timed(lambda _: likelihood.gradient(theta, inside), effort)
    (values, slopes), shift = both.answers[0], 1e-6 * rng.normal(size=theta.shape)
    change = (value(theta + shift) - value(theta - shift)) / 2
    if not np.allclose(values, alone.answers[0], rtol=1e-10, atol=0):
        raise Disagreement(f"the log-likelihoods are {values[0]} and {alone.answers[0][0]}")
    if not np.allclose((slopes * shift).sum(axis=1), change, rtol=1e-4, atol=1e-9):
        raise Disagreement("the gradient is not that of the filter's differences")
    peer, ratio = f"one likelihood: {duration(alone.seconds / BATCH)}", both.seconds / alone.seconds
    yield Row(work, duration(both.seconds / BATCH), peer, ratio, at_most=MOST_LIKELIHOODS)


def growth(rows: int, effort: Effort, work: str) -> Iterator[Row]:
    small, large = (prepare(Case(VAR, "kalman", 0.1), count) for count in (rows // 10, rows))

    def run(problem: tuple[Any, np.ndarray]) -> Any:
        return problem[0].gradient(problem[1][:1], np.ones(1, bool))

    yield tenfold(f"{work}: time", run, small, large, effort)
    kernels = small[0].kernel, large[0].kernel
    less, more = (8e-6 * (kernel.work_size + kernel.constants.size) for kernel in kernels)
    sizes = f"{figure(more)} MB", f"a tenth: {figure(less)} MB"
    yield Row(f"{work}: memory", *sizes, more / less, at_most=LIMIT)


def works(effort: Effort) -> Works:
    cases = {
        "Kalman, VAR of 5": Case(VAR, "kalman"),
        "Kalman, VAR of 5, 10% empty": Case(VAR, "kalman", 0.1),
        "Kalman, 2 factors of 10": Case(FACTORS, "kalman"),
        "EKF, 5 states": Case(CURVED, "ekf"),
        "UKF, 5 states": Case(CURVED, "ukf"),
        "deterministic, 5 states": Case(RECURSION, "bootstrap"),
    }
    found: Works = {
        f"Gradient, 30 params, {name}": partial(cost, case, effort) for name, case in cases.items()
    }
    rows = 5_000 if effort == QUICK else 100_000
    return found | {f"Gradient, {rows // 10:,} to {rows:,} rows": partial(growth, rows, effort)}
