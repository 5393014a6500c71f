"""The PyMC model's own Kalman recursion, against dense Gaussians."""

import numpy as np
import pytest

from support.gaussian import Joint
from support.models import series_of
from support.pymc_models import Built

pytestmark = [pytest.mark.pymc, pytest.mark.study]

MODEL = """
param phi ~ Flat(); param s ~ Flat()
input u
state level, x, slope, scale
obs y, z[2]
init { level ~ Flat(); x ~ Normal(phi, s); w ~ Flat(); slope = s * w; scale = 1 }
step {
  level' ~ Normal(level + phi * slope, s * scale)
  x' ~ Normal(phi * x + u, 0.5)
  slope' = slope
  scale' = sqrt(scale + s)
}
observe {
  y = level + 2
  z ~ MvNormal([x + s * u * slope, phi], [[1, phi], [phi, 1 + s]])
}
"""
VAST = 3e3
RNG = np.random.default_rng(0)
DATA, U, STEPS = RNG.normal(size=(6, 3)), RNG.normal(size=6), [0, 1, 2, 1, 1, 1]
DATA[0, 1] = DATA[2] = DATA[3, 0] = np.nan


def dense(phi, s):
    joint, scale = Joint(), 1.0
    level, x, slope = joint.normal(0.0, VAST), joint.normal(phi, s), joint.normal(0.0, s * VAST)
    for row, cells in enumerate(DATA):
        for _ in range(STEPS[row]):
            level = joint.normal(level + phi * slope, s * scale)
            x, scale = joint.normal(phi * x + joint.constant(U[row - 1]), 0.5), np.sqrt(scale + s)
        means = np.vstack([x + s * U[row] * slope, joint.constant(phi)])
        z = joint.normal(means, np.linalg.cholesky([[1, phi], [phi, 1 + s]]))
        joint.row(np.vstack([level, x, slope]), np.vstack([level + joint.constant(2.0), z]), cells)
    return joint


@pytest.fixture(scope="module")
def built():
    return Built(MODEL, series_of(DATA, np.cumsum(STEPS), U, STEPS))


def test_the_density_and_its_gradient(built):
    point = np.array([0.6, 0.8, 0.0])
    expected = dense(0.6, 0.8).log_likelihood + np.log(2 * np.pi * VAST**2)
    assert built.logp(point) == pytest.approx(expected - 0.5 * np.log(2 * np.pi), abs=1e-5)
    built.assert_gradient(point)
    assert built.logp(np.array([0.6, -0.1, 0.0])) == -np.inf


def test_the_paths_are_drawn_given_all_the_data(built):
    drawn = [built.values(np.array([0.6, 0.8, seed])) for seed in RNG.normal(size=600)]
    paths = np.array([np.column_stack([d["level"], d["x"], d["slope"]]) for d in drawn])
    mean, sd = dense(0.6, 0.8).smoothed()
    assert (abs(paths.mean(0) - mean) <= 4 * sd / np.sqrt(600) + 1e-4).all()
    assert (abs(paths.std(0) - sd) <= 4 * sd / np.sqrt(1200) + 1e-4).all()
