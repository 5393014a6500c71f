"""Fitting a Gram-Charlier series to a recording."""

import numpy as np
import pytest
from scipy import stats

import driftline
from driftline.compiler.ir.evaluate import evaluate

from support.models import program_of

RECORDING = 2.5e-4 + 1e-6 * np.random.default_rng(1).gamma(60, size=5000)


def test_the_coefficients_are_the_skewness_and_the_kurtosis():
    mu, sigma, coefficients = driftline.gram_charlier([*RECORDING, np.nan], 4)
    assert (mu, sigma) == pytest.approx((RECORDING.mean(), RECORDING.std()))
    expected = [stats.skew(RECORDING) / 6**0.5, stats.kurtosis(RECORDING) / 24**0.5]
    assert coefficients == pytest.approx(expected)


def test_its_text_is_a_distribution_with_the_recordings_moments():
    law = program_of(f"param v ~ {driftline.gram_charlier(RECORDING)}").priors[0].distribution
    mean, variance = (evaluate(moment, {}) for moment in law.moments())
    assert (mean, variance) == pytest.approx((RECORDING.mean(), RECORDING.var()), rel=1e-3, abs=0)


def test_a_series_that_goes_well_below_zero_gets_a_warning():
    with pytest.warns(driftline.DriftlineWarning, match="goes negative") as caught:
        driftline.gram_charlier(np.random.default_rng(1).exponential(size=2000), 5)
    assert caught[0].message.code == "negative-density"


@pytest.mark.filterwarnings("error")
def test_a_nearly_normal_recording_gets_none():
    fit = driftline.gram_charlier(np.random.default_rng(1).normal(size=2000))
    assert abs(fit.coefficients).max() < 4 / np.sqrt(2000)


@pytest.mark.parametrize(
    "recording", [[1, 2, 3], np.ones(99), [*RECORDING, np.inf], np.ones((50, 2)), "file.csv", 3.0]
)
def test_a_bad_recording_is_refused(recording):
    with pytest.raises(driftline.DataError):
        driftline.gram_charlier(recording)


@pytest.mark.parametrize("order", [2, 13, 4.5, None])
def test_a_bad_order_is_refused(order):
    with pytest.raises(driftline.UsageError, match="order"):
        driftline.gram_charlier(RECORDING, order)
