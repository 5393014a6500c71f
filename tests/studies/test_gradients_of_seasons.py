"""Gradients of models with many seasonal states, which are slow to compile."""

import numpy as np
import pandas as pd
import pytest

from driftline.compiler.kernels.module import flat_parameters

from support.filter_gradients import check, likelihood_of, readings
from support.models import series_of
from support.shared_data import shared_data

pytestmark = pytest.mark.study

AIRLINE = """
param a ~ Uniform(-1, 1); param b ~ Uniform(-1, 1); param s ~ HalfNormal(1)
state e[14]; obs y
init { e ~ Stationary() }
step { new ~ Normal(0, s); e' = concat([new], e[:13]) }
observe { y = e[0] + a * e[1] + b * e[12] + a * b * e[13] }
"""


def test_the_airline_model_peaks_where_box_and_jenkins_found():
    y = np.diff(pd.read_csv(shared_data("series/airline.csv")).log_passengers)
    series = series_of(y[12:] - y[:-12])
    check("kalman", AIRLINE, series, step=1e-4, a=-0.2, b=0.0, s=0.05)
    program, likelihood = likelihood_of("kalman", AIRLINE, series)
    theta = flat_parameters(program, {"a": -0.40182, "b": -0.55694, "s": 0.0013481**0.5}, 1)
    value, slopes = likelihood.gradient(theta, np.ones(1, bool))
    assert value[0] == pytest.approx(244.69649, abs=1e-5)
    assert np.abs(slopes[0, :3] * [0.09, 0.07, 0.002]).max() < 1e-3  # in standard errors


DAILY = """
const angle = 2 * pi * range(1, 4) / 365
param q ~ HalfNormal(1); param h ~ HalfNormal(1)
state x, wave[3], partner[3]; obs y
init { x ~ Flat(); wave ~ Flat(); partner ~ Flat() }
step {
  x' ~ Normal(x, q)
  wave' = cos(angle) * wave + sin(angle) * partner
  partner' = cos(angle) * partner - sin(angle) * wave
}
observe { y ~ Normal(x + sum(wave), h) }
"""


def test_flat_starts_that_the_first_rows_barely_tell_apart():
    check("kalman", DAILY, series_of(readings(500, 1)), tolerance=1e-4, q=0.2, h=1.1)


LAGS = """
param a ~ Normal(0, 1); param q ~ HalfNormal(1)
state x[7]; obs y
init { x = zeros(7) }
step { e ~ Normal(0, q); x' = concat([a * sin(x[0] + x[6]) + e], x[:6]) }
observe { y ~ Normal(x[0] + x[3], 1) }
"""


def test_sigma_points_of_a_large_covariance_that_starts_singular():
    check("ukf", LAGS, series_of(readings(20, 1)), a=0.5, q=0.7)
