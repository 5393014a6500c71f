import numpy as np
import pytest

from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.kernels.prior import prior_gradient_obstacle
from driftline.compiler.priors import Prior
from driftline.inference.parameters.coordinates import Coordinates

from support.models import program_of

EVERY_KIND = """
const top = 3
param a ~ Uniform(0, 1)
param b ~ Uniform(0, 1 - a)
param held ~ Normal(0, 1)
param w[3] ~ Dirichlet([1, 2, 3])
param m[2] ~ Flat()
param s ~ HalfFlat()
param c ~ Truncated(Normal(m[0] + held, s), upper=top)
param heading ~ VonMises(1, 2)
param vague ~ Gamma(0.001, 0.001)
"""


@pytest.fixture(scope="module")
def program():
    return program_of(EVERY_KIND, held=0.7)


@pytest.mark.parametrize("with_prior", [True, False])
def test_the_kernels_give_the_params_the_prior_and_their_derivatives(program, with_prior):
    prior, coordinates = Prior(program), Coordinates(program, with_prior)
    rng = np.random.default_rng(1)
    z = rng.standard_normal((5, prior.dimension))
    weights = rng.standard_normal((5, coordinates.width))
    z[0, -1] = -900 if with_prior else 0  # past the smallest float

    def reference(z):
        density, values = prior.at(z)
        return density, flat_parameters(program, values, len(z))

    def total(z):
        density, theta = reference(z)
        return with_prior * density + (weights * theta).sum(axis=1)

    for found, expected in zip(coordinates.at(z), reference(z), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10)
    steps = 1e-5 * np.eye(prior.dimension)
    slopes = np.array([(total(z + step) - total(z - step)) / 2e-5 for step in steps]).T
    np.testing.assert_allclose(coordinates.pull_back(z, weights), slopes, rtol=1e-6, atol=1e-8)
    assert coordinates.at(np.full((1, prior.dimension), np.nan))[0] == -np.inf


def test_a_whole_number_has_no_gradient(program):
    assert prior_gradient_obstacle(program) is None
    assert "'n' is a whole" in str(prior_gradient_obstacle(program_of("param n ~ Poisson(3)")))
