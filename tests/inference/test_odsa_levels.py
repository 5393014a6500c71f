"""The optimal levels, against the published table and against their own equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from driftline.inference.states.odsa.levels import cdf_of, optimal_levels, with_values

from support.models import program_of


def levels_of(text, count):
    program = program_of(
        f"state x\nobs y\ninit {{ x ~ {text} }}\nstep {{ x' = x }}\nobserve {{ y ~ Normal(x, 1) }}"
    )
    law = with_values(program.init.draws[0].distribution, program.known)
    return optimal_levels(cdf_of(law), count)[:2]


@pytest.mark.parametrize(
    ("count", "values", "probabilities"),
    [
        (1, [0], [1]),
        (2, [0.6745], [0.5]),
        (3, [0, 1.0052], [0.3704, 0.3148]),
        (5, [0, 0.5921, 1.3769], [0.2296, 0.2167, 0.1685]),
        (9, [0, 0.3310, 0.6883, 1.1173, 1.7580], [0.1308, 0.1285, 0.1209, 0.1064, 0.0787]),
    ],
)
def test_the_table_for_a_standard_normal(count, values, probabilities):
    y, p = levels_of("Normal(0, 1)", count)
    assert_allclose([y[count // 2 :], p[count // 2 :]], [values, probabilities], atol=6e-5)
    assert_allclose([y, p], [-y[::-1], p[::-1]], atol=1e-7)


@pytest.mark.parametrize("count", [4, 31])
@pytest.mark.parametrize(
    ("text", "cdf"),
    [
        ("Normal(0, 1)", stats.norm.cdf),
        ("Uniform(2, 3)", stats.uniform(2, 1).cdf),
        ("Gamma(0.3, 1e9)", stats.gamma(0.3, scale=1e-9).cdf),
        ("Cauchy(0, 1)", stats.cauchy.cdf),
        ("Beta(0.5, 0.5)", stats.beta(0.5, 0.5).cdf),
        ("LogNormal(0, 2)", stats.lognorm(2).cdf),
        ("VonMises(0, 2)", stats.vonmises(2).cdf),
        ("Truncated(Normal(0, 1), lower=1)", stats.truncnorm(1, np.inf).cdf),
        (
            "NormalMixture([0.3, 0.7], [-5, 5], 1)",
            lambda x: stats.norm.cdf(x[:, None], [-5, 5]) @ [0.3, 0.7],
        ),
    ],
)
def test_levels_solve_the_equations_of_the_least_squared_distance(text, cdf, count):
    y, p = levels_of(text, count)
    heights = np.cumsum(p)
    assert (p > 0).all()
    assert_allclose(cdf(y), heights - p / 2, atol=2e-5)
    means = integrate.quad_vec(lambda s: cdf(y[:-1] + s * np.diff(y)), 0, 1, epsabs=1e-6)[0]
    assert_allclose(means, heights[:-1], atol=2e-5)
