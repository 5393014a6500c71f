"""Iterated filtering reaches the published heights of three epidemics, with default options."""

import numpy as np
import pytest

import driftline

from support.shared_data import CHECKOUT, shared_data

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore::UserWarning")]

# He, Ionides and King (2010)
LONDON = {"R0": 56.8, "sigma": 28.9, "gamma": 30.4, "alpha": 0.976, "iota": 2.9}
LONDON |= {"amplitude": 0.554, "cohort": 0.557, "sigmaSE": 0.0878, "rho": 0.488, "psi": 0.116}
LONDON |= {"S_0": 0.0297, "E_0": 5.17e-5, "I_0": 5.14e-5}


def height_reached(name, data, judging_particles, **options):
    model = driftline.load(CHECKOUT / "benchmarks" / "models" / f"{name}.ssm")
    data = shared_data(f"epidemic/{data}.csv")
    fit = model.fit(data, method="mle", **options)
    values = {name: own["estimate"] for name, own in fit.parameters.items()}
    judged = model.filter(data, set=values, particles=judging_particles, replicates=10, seed=0)
    return judged.log_likelihood


@pytest.mark.parametrize(
    ("name", "data", "particles", "height"),
    [("consett", "consett", 10_000, -104.5), ("flu", "bsflu", 200_000, -74.0)],
)
def test_nine_seeds_in_ten_arrive(name, data, particles, height):
    found = np.array([height_reached(name, data, particles, seed=seed) for seed in range(10)])
    assert (found > height).sum() >= 9, found


def test_london_from_guesses_a_fifth_off():
    guess = {name: value * (1.2, 0.8)[k % 2] for k, (name, value) in enumerate(LONDON.items())}
    found = height_reached("london_measles", "london_measles_merged", 10_000, guess=guess, seed=1)
    assert found > -3801 - 5
