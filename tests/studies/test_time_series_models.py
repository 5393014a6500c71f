"""GARCH and ARMA against posteriordb, and the two back ends against each other."""

import numpy as np
import pytest

import driftline

from support.models import series_of
from support.pymc_models import Built
from support.shared_data import shared_data

pytestmark = [pytest.mark.study, pytest.mark.pymc]

GARCH = """
param mu ~ Flat(); param a0 ~ HalfFlat()
param a1 ~ Beta(1, 2); param b1 ~ Uniform(0, 1 - a1)
state h
obs y
init    { h = 0.25 }
step    { h' = a0 + a1 * (y - mu)^2 + b1 * h }
observe { y ~ Normal(mu, sqrt(h)) }
"""
ARMA = """
param mu ~ Normal(0, 10); param phi ~ Normal(0, 2); param theta ~ Normal(0, 2)
param sigma ~ HalfCauchy(2.5)
state m
obs y
init    { m = mu + phi * mu }
step    { m' = mu + phi * y + theta * (y - m) }
observe { y ~ Normal(m, sigma) }
"""
EXACT_ARMA = """
param mu ~ Normal(0, 10); param phi ~ Normal(0, 2); param theta ~ Normal(0, 2)
param sigma ~ HalfCauchy(2.5)
state x, e
obs y
init    { e ~ Normal(0, sigma); x = mu + phi * mu + e }
step    { e' ~ Normal(0, sigma); x' = mu + phi * x + theta * e + e' }
observe { y = x }
"""
AIRLINE = """
param theta ~ Uniform(-1, 1); param seasonal ~ Uniform(-1, 1); param sigma ~ HalfFlat()
state e[14], before[13]
obs log_passengers
output change = e[0] + theta * e[1] + seasonal * (e[12] + theta * e[13])
output level = before[0] + before[11] - before[12] + change
init    { e ~ Stationary(); before ~ Flat() }
step    { e'[0] ~ Normal(0, sigma); e'[1:] = e[:-1]; before' = concat(level, before[:-1]) }
observe { log_passengers = level }
"""
NILE = """
param level_sd ~ HalfFlat(); param noise_sd ~ HalfFlat()
state level
obs volume
init    { level ~ Flat() }
step    { level' ~ Normal(level, level_sd) }
observe { volume ~ Normal(level, noise_sd) }
"""
OF_GARCH = {
    "mu": (5.05002, 0.1240),
    "a0": (1.47076, 0.5718),
    "a1": (0.56728, 0.1271),
    "b1": (0.29302, 0.1248),
}
OF_ARMA = {
    "mu": (0.006915, 0.01144),
    "phi": (0.957013, 0.02286),
    "theta": (-0.033696, 0.05993),
    "sigma": (0.166482, 0.008477),
}
CASES = {
    "garch": (GARCH, "garch", OF_GARCH),
    "arma": (ARMA, "arma", OF_ARMA),
    "exact-arma": (EXACT_ARMA, "arma", OF_ARMA),
}


@pytest.mark.parametrize("method", ["auto", "nuts"])
@pytest.mark.parametrize("case", CASES)
def test_posteriordb(case, method):
    text, table, reference = CASES[case]
    data = shared_data(f"posteriordb/{table}.csv")
    result = driftline.parse(text).fit(data, method=method, seed=1)
    for name, (mean, sd) in reference.items():
        found = result.parameters[name]
        assert found["ess"] > 400
        error = np.sqrt(1 / found["ess"] + 1 / 10_000)
        assert found["mean"] == pytest.approx(mean, abs=4 * sd * error)
        assert found["sd"] == pytest.approx(sd, rel=4 * error)


def test_a_garch_forecast_allows_for_the_params():
    """Its variance is the mean of the closed form over the posterior, and that of mu."""
    model, data = driftline.parse(GARCH), shared_data("posteriordb/garch.csv")
    drawn = model.fit(data, seed=1).to_arviz().posterior
    mu, a0, a1, b1 = (drawn[name].values.ravel() for name in OF_GARCH)
    h, expected = 0.25, []
    for y in np.loadtxt(data, skiprows=1):
        h = a0 + a1 * (y - mu) ** 2 + b1 * h
    for _ in range(4):
        expected.append(np.sqrt(h.mean() + mu.var()))
        h = a0 + (a1 + b1) * h
    found = model.forecast(data, steps=4, seed=2).observations["y"]["sd"]
    np.testing.assert_allclose(found, expected, rtol=0.03)


def test_the_back_ends_agree_from_a_flat_start():
    assert driftline.parse(NILE).compare(shared_data("nile/nile.csv"), seed=1).verdict == "agree"


def test_the_pymc_model_has_the_airline_likelihood():
    """At the maximum that statsmodels finds on the differenced series."""
    y = np.loadtxt(shared_data("series/airline.csv"), skiprows=1, delimiter=",")[:, 3]
    point = np.array([*(2 * np.arctanh([-0.40182, -0.55694])), np.log(0.0013481) / 2, 0])
    found = Built(AIRLINE, series_of(y)).terms(point)[-1]
    assert found == pytest.approx(244.69649, abs=1e-5)
