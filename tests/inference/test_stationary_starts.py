"""`Stationary()` for linear steps, and exact readings, against autocovariances and SciPy."""

import numpy as np
import pytest
from scipy import linalg as scipy_linalg
from scipy import stats

import driftline
from driftline.common.errors import DriftlineError, ModelError
from driftline.compiler import linalg
from driftline.compiler.ir import arrays
from driftline.compiler.ir.evaluate import evaluate
from driftline.compiler.ir.graph import symbol
from driftline.compiler.transforms.derivatives import jacobian
from driftline.compiler.transforms.reverse import gradient

from support.shared_data import shared_data

ARMA = """
param phi ~ Normal(0, 0.5); param unit ~ HalfNormal(1)
state a, b, own
obs y
init { own ~ Stationary(); b ~ Stationary(); a ~ Stationary() }
step {
  e ~ Normal(0, unit)
  a' = unit + phi * a + b / unit + e
  b' = unit * (0.4 * e - 0.3 * a)
  own' ~ Normal(2 * unit - 0.5 * own, unit)
}
observe { y = a + own }
"""
SEASONAL_MA = """
param theta ~ Uniform(-3, 3); param Theta ~ Uniform(-1, 1); param v ~ HalfNormal(1)
state x[14]
obs y
init { x ~ Stationary() }
step {
  e ~ Normal(0, sqrt(v))
  x' = concat(x[1:], [0]) + e * concat([1, theta], zeros(10), [Theta, theta * Theta])
}
observe { y = x[0] }
"""


@pytest.mark.parametrize("unit", [1.0, 1e-10, 1e10])
def test_a_joint_start_gives_the_likelihood_of_the_stationary_process(unit):
    step = np.array([[0.6, 1, 0], [-0.3, 0, 0], [0, 0, -0.5]])
    noise, read = np.array([[1, 0], [0.4, 0], [0, 1]]), np.array([1, 0, 1])
    cov = scipy_linalg.solve_discrete_lyapunov(step, noise @ noise.T)
    mean = read @ np.linalg.solve(np.eye(3) - step, [1, 0, 2])
    lags = [read @ np.linalg.matrix_power(step, k) @ cov @ read for k in range(40)]
    y = np.random.default_rng(0).normal(mean, 2, 40)
    expected = stats.multivariate_normal(np.full(40, mean), scipy_linalg.toeplitz(lags)).logpdf(y)
    found = driftline.parse(ARMA, set={"phi": 0.6, "unit": unit}).filter({"y": y * unit})
    assert found.log_likelihood == pytest.approx(expected - 40 * np.log(unit), abs=1e-8)


def test_params_with_no_stationary_distribution_are_named():
    with pytest.raises(DriftlineError, match="no stationary distribution for"):
        driftline.parse(ARMA, set={"phi": 1.3, "unit": 1}).filter({"y": [1.0, 2.0]})


@pytest.mark.parametrize("thetas", [(-0.40182, -0.55694), (0, 0), (0.01, 1e-4), (-1, -1), (2, 0.1)])
def test_the_airline_model_on_differences_however_singular_its_start(thetas):
    import pandas as pd

    y = np.diff(pd.read_csv(shared_data("series/airline.csv"))["log_passengers"])
    y, (theta, seasonal), v = y[12:] - y[:-12], thetas, 0.0013481
    weights = np.convolve([1, theta], [1, *[0] * 11, seasonal])
    lags = np.pad(v * np.correlate(weights, weights, "full")[13:], (0, len(y) - 14))
    expected = stats.multivariate_normal(cov=scipy_linalg.toeplitz(lags)).logpdf(y)
    model = driftline.parse(SEASONAL_MA, set={"theta": theta, "Theta": seasonal, "v": v})
    found = model.smooth({"y": y})
    assert found.log_likelihood == pytest.approx(expected, rel=1e-9)
    np.testing.assert_allclose(found.states["x"]["mean"][:, 0], y, atol=1e-12)
    if theta == -0.40182:
        assert found.log_likelihood == pytest.approx(244.69649, abs=1e-5)


def test_the_derivatives_of_the_matrix_equation_match_differences():
    rng, whole = np.random.default_rng(1), symbol("param", "all", (3, 3, 3))
    point = rng.normal(0, 0.4, whole.shape)
    value = arrays.total(linalg.stein(whole[0], whole[1], whole[2]) * rng.normal(size=(3, 3)))
    expected = [
        (evaluate(value, {whole: point + h}) - evaluate(value, {whole: point - h})) / 2e-6
        for h in 1e-6 * np.eye(27).reshape(27, 3, 3, 3)
    ]
    for slopes in (jacobian(value, [whole]), *gradient(value, [whole])):
        np.testing.assert_allclose(evaluate(slopes, {whole: point}).ravel(), expected, atol=1e-7)


@pytest.mark.parametrize(
    "step", [[[2, -1], [1, 0]], [[1.3, -0.9], [0.1, 0.7]], [[0.6, 0.8], [-0.8, 0.6]]]
)
def test_a_unit_root_has_no_solution(step):
    with np.errstate(all="ignore"):
        assert np.isnan(linalg.stein_values(np.array(step), np.transpose(step), np.eye(2))).all()


def one_state(step, head=""):
    return driftline.parse(
        f"{head}\nparam r ~ HalfNormal(1)\ninput u\nstate x, w\nobs y\n"
        f"init {{ x ~ Stationary(); w ~ Flat() }}\nstep {{ w' = w; {step} }}\n"
        "observe { y ~ Normal(x + w + u, 1) }"
    )


@pytest.mark.parametrize(
    ("step", "head", "variance"),
    [
        ("x' ~ Normal(exp(-r * dt) * x, sqrt((1 - exp(-2 * r * dt)) / (2 * r)))", "", 1 / 6),
        ("x' ~ Normal(x - r * x * dt, sqrt(dt))", "time step=0.1", 0.1 / (1 - 0.7**2)),
    ],
)
def test_a_step_may_read_dt(step, head, variance):
    law = one_state(step, head).program.init.draws[0].distribution
    assert evaluate(law.nodes[1], {symbol("param", "r"): 3}) ** 2 == pytest.approx(variance)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("x' ~ Normal(x - r * x * dt, sqrt(dt))", "depends on dt"),
        ("x' ~ Normal(r * x + w, 1)", "reads 'w'"),
        ("x' ~ Normal(r * x + u, 1)", "reads 'u'"),
        ("x' ~ Normal(r * x, t)", "reads 't'"),
        ("x' ~ Normal(sin(x), 1)", "linear in the states"),
        ("x' ~ Normal(r * x, exp(x))", "linear in the states"),
        ("x' ~ StudentT(4, r * x, 1)", "StudentT"),
    ],
)
def test_other_steps_are_refused(step, message):
    with pytest.raises(ModelError, match=message):
        one_state(step)


def test_particles_start_from_the_same_distribution():
    noisy = ARMA.replace("y = a + own", "y ~ Normal(a + own, 2)")
    model, data = driftline.parse(noisy, set={"phi": 0.6, "unit": 1}), {"y": [3.0, 1.0]}
    found = model.filter(data, method="bootstrap", replicates=8, seed=0)
    expected = model.filter(data).log_likelihood
    assert found.log_likelihood == pytest.approx(expected, abs=5 * found.log_likelihood_se)
