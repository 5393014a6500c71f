"""London's measles from the reports and the yearly covariates, as they were published."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import driftline

from support.shared_data import shared_data

pytestmark = pytest.mark.study

MODEL = Path(__file__).with_name("london_measles.ssm")
PUBLISHED = {  # He, Ionides and King (2010)
    **{"R0": 56.8, "sigma": 28.9, "gamma": 30.4, "alpha": 0.976, "iota": 2.9},
    **{"amplitude": 0.554, "cohort": 0.557, "sigmaSE": 0.0878, "rho": 0.488, "psi": 0.116},
    **{"S_0": 0.0297, "E_0": 5.17e-5, "I_0": 5.14e-5},
}


def log_likelihood(model, inputs, seed, particles):
    data = shared_data("epidemic/london_measles.csv")
    return model.likelihood(data, inputs=inputs, seed=seed, particles=particles)(PUBLISHED)


# By an independent filter: with splines and the births at mid-year, and with straight lines. The
# second does not say where in its year a count of births lies, and agrees with the year's start.
@pytest.mark.parametrize(("lag", "expected", "error"), [(4.5, -3801.3, 0.7), (4, -3803.3, 0.6)])
def test_the_likelihood_at_the_published_estimates(lag, expected, error):
    model = driftline.parse(MODEL.read_text().replace("4.5 * year", f"{lag} * year"))
    years = shared_data("epidemic/london_covariates.csv")
    values = np.array([log_likelihood(model, years, seed, 5000) for seed in range(6)])
    ours = values.std(ddof=1) / np.sqrt(len(values))
    assert abs(logsumexp(values, b=1 / len(values)) - expected) < 3 * np.hypot(ours, error)


def test_the_curves_are_those_that_numpy_draws_day_by_day():
    years = pd.read_csv(shared_data("epidemic/london_covariates.csv"))
    new_years = pd.to_datetime(years["year"].astype(str), format="%Y")
    knots = (new_years - pd.Timestamp("1950-01-06")).dt.days
    t = np.arange(-7, knots.max())
    daily = {
        "t": t,
        "pop": np.interp(t, knots, years["pop"]),
        "births": np.interp(t - 4.5 * 365.25, knots, years["births"]),
    }
    text = MODEL.read_text().replace("interpolate(pop)", "pop")
    held = driftline.parse(text.replace("interpolate(births, t - 4.5 * year)", "births"))
    expected = log_likelihood(held, daily, 1, 256)
    assert log_likelihood(driftline.load(MODEL), years, 1, 256) == pytest.approx(expected, abs=1e-6)
