"""Gradients against extrapolated differences of the filters, which work in another form."""

import numpy as np
import pytest

import driftline
from driftline.common.options import Options
from driftline.compiler.kernels.module import flat_parameters

from support.filter_gradients import FILTERS, check, differences, likelihood_of, readings
from support.models import program_of, series_of

LEVEL = """
param q ~ HalfNormal(1); param h ~ HalfNormal(1); param s ~ HalfNormal(1); param m ~ Normal(0, 1)
state x; obs y
init { x ~ Normal(m, s) }
step { x' ~ Normal(x, q) }
observe { y ~ Normal(x, h) }
"""


@pytest.mark.parametrize("missing", [0, 0.01, 0.3])
def test_a_level_in_and_out_of_the_steady_state(missing):
    check("kalman", LEVEL, series_of(readings(400, 1, missing)), q=0.7, h=1.2, s=2.0, m=0.3)


def test_a_start_that_happens_to_be_steady():
    check("kalman", LEVEL, series_of(readings(100, 1)), q=1.0, h=2**0.5, s=2**0.5, m=0.3)


def test_a_very_wide_start_costs_no_digits():
    check("kalman", LEVEL, series_of(readings(50, 1)), q=0.3, h=0.2, s=1e8, m=0.3)


FACTORS = """
param A[2, 2] ~ Normal(0, 1); param Z[3, 2] ~ Normal(0, 1); param sd[3] ~ HalfNormal(1)
param b ~ Normal(0, 1)
state x[2]; obs y[3]
init { x ~ Normal(b, 3) }
step { e ~ Normal(0, 1); x' = A @ x + [1, b] * e }
observe { y ~ Normal(Z @ x + b, sd) }
"""


@pytest.mark.parametrize("missing", [0, 0.005, 0.3])
def test_every_matrix_with_singular_step_noise(missing):
    given = {"A": [[0.5, 0.2], [-0.3, 0.4]], "Z": readings(3, 2), "sd": [1, 0.7, 1.3], "b": 0.4}
    check("kalman", FACTORS, series_of(readings(300, 3, missing)), **given)


CHANGING = """
time step=0.6
param rate ~ HalfNormal(1); param q ~ HalfNormal(1); param c ~ Normal(0, 1); param h ~ HalfNormal(1)
state x, v, push; counter total; input u; obs y[2]
init { x ~ Normal(0, 1); v ~ Normal(c, q); push = c }
step {
  x' = x + dt * v + push * u
  v' ~ Normal(exp(-rate * dt) * v, q * sqrt(dt))
  push' = rate * push
  total' = total + x * dt
}
observe { y ~ MvNormal([x + c * u * v, total + push], [[h, c * h], [c * h, 1 + u * u]]) }
"""


def test_irregular_times_inputs_counters_and_correlated_noise():
    time = np.cumsum(np.random.default_rng(1).exponential(size=40))
    series = series_of(
        readings(40, 2, 0.2),
        time,
        readings(40, 1, seed=2),
        np.ceil(np.diff(time, prepend=0) / 0.6),
        0,
    )
    check("kalman", CHANGING, series, rate=0.6, q=0.8, c=0.3, h=0.9)


PUSHED = """
time step=1
param q ~ HalfNormal(1); param h ~ HalfNormal(1)
state x; input u; obs y
init { x ~ Normal(0, 1) }
step { x' ~ Normal(x + u * dt, q * dt) }
observe { y ~ Normal(x, h) }
"""


@pytest.mark.filterwarnings("ignore:.*uneven")
def test_gaps_that_a_table_of_inputs_cuts_differently_are_not_steady():
    """Every gap has the same length and two steps, and the gains settle before the cuts move."""
    time, cuts = np.arange(121.0), np.repeat([0.5, 0.125], [90, 30])
    y, u = readings(121, 1)[:, 0], readings(121, 1, seed=1)[:, 0]
    table = {"t": np.append(0, time[:-1] + cuts), "u": u}
    means = np.append(0, np.cumsum(u[:-1] * cuts + u[1:] * (1 - cuts)))
    walked = np.append(0, np.cumsum(cuts**2 + (1 - cuts) ** 2))
    slopes = {"q": 2 * 0.7 * np.minimum.outer(walked, walked), "h": 2 * 0.9 * np.eye(121)}
    inverse = np.linalg.inv(1 + (0.7 * slopes["q"] + 0.9 * slopes["h"]) / 2)
    scaled = inverse @ (y - means)
    likelihood = driftline.parse(PUSHED).likelihood({"t": time, "y": y}, inputs=[table])
    found = likelihood.gradient({"q": 0.7, "h": 0.9})
    for name, slope in slopes.items():
        expected = (scaled @ slope @ scaled - (inverse * slope).sum()) / 2
        assert found[name] == pytest.approx(expected, rel=1e-9)


ARMA = """
param phi[2] ~ Normal(0, 1); param c ~ Normal(0, 1); param s ~ HalfNormal(1)
state x[2]; obs y
init { x ~ Stationary() }
step { e ~ Normal(0, s); x' = phi * x[0] + [x[1] + c, 0] + [1, c] * e }
observe { y = x[0] }
"""


@pytest.mark.parametrize(("phi", "c"), [([0.5, 0.2], 0.4), ([0.5, 0.0], 0.0)])
def test_a_stationary_start_even_where_it_is_singular(phi, c):
    check("kalman", ARMA, series_of(readings(200, 1, 0.02)), phi=phi, c=c, s=0.8)


FLAT = """
param rho ~ Normal(0, 1); param q ~ HalfNormal(1); param h ~ HalfNormal(1); param c ~ Normal(0, 1)
state x, slope, effect, w; input u; obs y
init { x ~ Flat(); slope ~ Flat(); effect ~ Flat(); w ~ Normal(c, 2 * q) }
step { x' ~ Normal(x + c * slope, q); slope' = rho * slope; effect' = effect; w' = -w }
observe { y ~ Normal(x + w + (1 + c) * u * effect, h) }
"""


def integral_over_the_start(y, u, rho, q, h, c):
    """By generalised least squares, on the dense covariance of the readings."""
    seen, row = ~np.isnan(y), np.arange(len(y))
    sign = (-1.0) ** row
    covariance = q**2 * (np.minimum.outer(row, row) + 4 * np.outer(sign, sign)) + h**2 * np.eye(
        len(y)
    )
    design = np.column_stack([row**0, c * (1 - rho**row) / (1 - rho), (1 + c) * u])[seen]
    lower = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
    upper = np.linalg.qr(
        np.linalg.solve(lower, np.column_stack([design, (y - c * sign)[seen]])), "r"
    )
    logs = np.log(np.diag(lower)).sum() + np.log(np.abs(np.diag(upper)[:3])).sum()
    return -logs - upper[3, 3] ** 2 / 2 - (seen.sum() - 3) * np.log(2 * np.pi) / 2


@pytest.mark.parametrize("unit", [1.0, 1e9, 1e-9])
def test_flat_starts_one_of_which_is_seen_late(unit):
    y, u = readings(40, 1, 0.2)[:, 0], unit * (np.arange(40) > 25)
    program = program_of(FLAT)
    likelihood = FILTERS["kalman"].likelihood(program, series_of(y, inputs=u), Options(1))
    theta = flat_parameters(program, {"rho": 0.8, "q": 0.5, "h": 1.1, "c": 0.7}, 1)

    def dense(batch):
        return np.array([integral_over_the_start(y, u, *one[:4]) for one in batch])

    value, slopes = likelihood.gradient(theta, np.ones(1, bool))
    np.testing.assert_allclose(value, dense(theta), rtol=1e-11)
    np.testing.assert_allclose(slopes[0, :4], differences(dense, theta[0]), rtol=1e-7)


def test_params_that_leave_a_flat_start_free_have_no_likelihood_in_either_form():
    series = series_of(readings(12, 1), inputs=np.arange(12.0) % 3)
    program, likelihood = likelihood_of("kalman", FLAT, series)
    theta = flat_parameters(program, {"rho": 0.8, "q": 0.5, "h": 1.1, "c": [0.7, -1]}, 2)
    values, _ = likelihood.gradient(theta, np.ones(2, bool))
    batch = likelihood.evaluate(theta, np.ones(2, bool), np.random.default_rng(0))
    assert np.isfinite(values).tolist() == [True, False]
    np.testing.assert_allclose(batch.log_likelihood, values)
    assert "does not determine 'effect'" in batch.failure().message


COARSE = """
param a ~ Normal(0, 1); param q ~ HalfNormal(1); param h ~ HalfNormal(1)
state x; obs floored, capped, rounded, wrapped, bearing
init { x ~ Normal(a, q) }
step { x' ~ Normal(a * x, q) }
observe {
  e ~ Normal(x, h); floored = max(e, -0.3)
  f ~ Normal(a - x, 2 * h); capped = min(f, 0.4)
  g ~ Normal(a * x, h); rounded = round(g, to=0.5)
  wrapped ~ WrappedNormal(3 + a * x, h)
  bearing ~ VonMises(x - 3, 4 / h)
}
"""


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_censored_rounded_and_angular_readings(method):
    y = readings(25, 5, 0.15)
    angles = (0.5 * y[:, 3:] + [3, -3] + np.pi) % (2 * np.pi) - np.pi  # on both sides of the cut
    limited = [np.maximum(y[:, 0], -0.3), np.minimum(y[:, 1], 0.4), np.round(2 * y[:, 2]) / 2]
    check(method, COARSE, series_of(np.column_stack([*limited, angles])), a=0.6, q=0.5, h=0.7)


CURVED = """
param a ~ Normal(0, 1); param q ~ HalfNormal(1); param h ~ HalfNormal(1)
state x, v; obs y, z
init { x ~ Normal(a, q); v = 0.2 }
step { x' = 0.5 * x + a * sin(v); v' ~ Normal(0.5 * tanh(x), q * exp(0.1 * x)) }
observe { y ~ Normal(x + a * v * v, h); z ~ Normal(exp(0.2 * x), 1) }
"""


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_approximate_filters(method):
    check(method, CURVED, series_of(readings(30, 2, 0.2)), a=0.4, q=0.6, h=0.9)


DECAY = """
time tolerance=1e-11
param k ~ HalfNormal(1); param first ~ HalfNormal(1); param s ~ HalfNormal(1)
state x; obs n, y
init { x = first }
step { d/dt x = k * x * (1 - x / 6) }
observe { n ~ Poisson(x); y ~ Laplace(x, s) }
"""


def test_a_deterministic_model():
    data = np.column_stack([np.arange(12) // 2, 20 + readings(12, 1, 0.2)])
    check("smc", DECAY, series_of(data), k=0.4, first=0.8, s=1.5)


def test_params_out_of_range_have_no_likelihood():
    program, likelihood = likelihood_of("kalman", LEVEL, series_of(readings(9, 1)))
    theta = flat_parameters(program, {"q": [1, -1, 1], "h": 1, "s": 1, "m": 0}, 3)
    values, _ = likelihood.gradient(theta, np.array([True, True, False]))
    assert np.isfinite(values).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("method", "step", "smooth"),
    [
        ("kalman", "x' ~ Normal(x + (t > a), 1)", False),
        ("kalman", "x' ~ Normal(x + floor(a), 1)", False),
        ("kalman", "x' ~ Normal(x + a * (t > 3) + max(a, 1), 1)", True),
        ("ekf", "x' ~ Normal((a if x > 0 else x), 1)", False),
        ("smc", "x' = (0 if x > 2 else x + a)", False),
        ("smc", "d/dt x = (0 if x > 2 else a)", False),
        ("smc", "d/dt x = (0 if t * t > a else 1)", False),
        ("smc", "d/dt x = (0 if t > a else 1)", True),
        ("smc", "x' ~ Normal(x, a)", False),
        ("kalman", "x' ~ Normal(x + (y < a), 1)", False),
        ("smc", "x' = x / 2 + (1 + a * (y < a)) * (y - a)^2", True),
        ("smc", "x' = x / 2 + (a * (y - a) if y - a >= 0 else 0)", True),
        ("smc", "x' = x / 2 + (y < a) * (y - 2 * a)^2", False),
        ("smc", "x' = x / 2 + (y < a) * (y - a)^2 + (y < a)", False),
        ("smc", "x' = x / 2 + (y < a) * (y - a)^2 * (x > 9)", False),
    ],
)
def test_a_jump_that_moves_with_the_params_is_an_obstacle(method, step, smooth):
    text = f"""param a ~ HalfNormal(1); state x; obs y
    init {{ x = 1 }}
    step {{ {step} }}
    observe {{ y ~ Normal(x, 1) }}"""
    program = program_of(text)
    assert FILTERS[method].has_gradient(program.if_fully_read or program) == smooth
