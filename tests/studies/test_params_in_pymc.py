"""PyMC's samplers and optimiser on `to_pymc(states=False)`, against quadrature."""

import numpy as np
import pytest
from scipy import stats

import driftline

pytestmark = [pytest.mark.study, pytest.mark.pymc]

MIXTURE = """
param share ~ Beta(2, 2)
state kind
obs y
init { kind ~ Bernoulli(share) }
step { kind' ~ Bernoulli(share) }
observe { y ~ Normal(2 * kind, 1) }
"""
Y = np.array([-1.2, 1.8, 2.5, -0.4, 2.1, 0.9, 1.6, 3.0, 2.2])
GRID = np.linspace(0, 1, 4001)
_MIXED = np.outer(stats.norm.pdf(Y), 1 - GRID) + np.outer(stats.norm.pdf(Y, 2), GRID)
DENSITY = _MIXED.prod(axis=0) * GRID * (1 - GRID)


@pytest.fixture(scope="module")
def built():
    return driftline.parse(MIXTURE).to_pymc({"y": Y}, states=False)


@pytest.mark.parametrize(
    "how",
    [
        {"nuts_sampler": "pymc", "cores": 1},
        {"nuts_sampler": "pymc", "cores": 2},
        {"nuts_sampler": "pymc", "cores": 2, "mp_ctx": "spawn"},
        {"nuts_sampler": "nutpie", "cores": 2},
    ],
    ids=["one process", "two", "spawned", "nutpie"],
)
def test_draws_have_the_posterior_mean(built, how):
    import arviz
    import pymc

    trace = pymc.sample(
        500, tune=300, chains=2, model=built, random_seed=1, progressbar=False, **how
    )
    error = float(arviz.mcse(trace, var_names=["share"])["share"])
    assert abs(float(trace.posterior["share"].mean()) - GRID @ DENSITY / DENSITY.sum()) < 4 * error


def test_find_map_reaches_the_mode(built):
    import pymc

    found = pymc.find_MAP(model=built, progressbar=False)
    assert found["share"] == pytest.approx(GRID[DENSITY.argmax()], abs=1e-3)
