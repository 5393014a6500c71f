"""London's measles from the reports and the yearly covariates, as they were published."""

from pathlib import Path

import numpy as np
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
# With the covariates joined by straight lines beforehand, and merged into the weekly rows.
MERGED, MERGED_ERROR = -3803.3, 0.6


def test_the_likelihood_at_the_published_estimates():
    model, data = driftline.load(MODEL), shared_data("epidemic/london_measles.csv")
    given = {"inputs": shared_data("epidemic/london_covariates.csv"), "particles": 5000}
    values = np.array([model.likelihood(data, seed=k, **given)(PUBLISHED) for k in range(6)])
    mean, error = logsumexp(values, b=1 / len(values)), values.std(ddof=1) / np.sqrt(len(values))
    print(f"log-likelihood {mean:.1f} ({error:.1f}), from {values.round(1)}")
    assert 0 < error < 1.5
    assert abs(mean - MERGED) < 3 * np.hypot(error, MERGED_ERROR)
