"""The closed forms for a truncated distribution's moments, against SciPy's sums and integrals."""

import numpy as np
import pytest
from scipy import stats

from driftline.compiler.ir.evaluate import evaluate

from support.models import program_of

CASES = [
    ("Normal(1, 2)", stats.norm(1, 2), 0, np.inf),
    ("Normal(1, 2)", stats.norm(1, 2), -np.inf, -3),
    ("Normal(1, 2)", stats.norm(1, 2), -1, 1.5),
    ("Normal(0, 1)", stats.norm(), 4, 5),
    ("HalfNormal(2)", stats.halfnorm(0, 2), -1, 3),
    ("Uniform(1, 5)", stats.uniform(1, 4), 0, 3),
    ("Exponential(2)", stats.expon(0, 0.5), 0.3, 2),
    ("Gamma(3, 2)", stats.gamma(3, 0, 0.5), 1, np.inf),
    ("LogNormal(0.5, 0.7)", stats.lognorm(0.7, 0, np.exp(0.5)), 1, 4),
    ("Beta(2, 3)", stats.beta(2, 3), 0.2, 0.6),
    ("Poisson(3)", stats.poisson(3), 1, np.inf),
    ("Poisson(3)", stats.poisson(3), 0, 1),
    ("Binomial(10, 0.3)", stats.binom(10, 0.3), 2, 6),
    ("Binomial(1, 0.3)", stats.binom(1, 0.3), 0, 1),
    ("NegativeBinomial(4, 2)", stats.nbinom(2, 1 / 3), 3, 9),
]


def moments_of(text, **consts):
    declared = "".join(f"const {name} = {value}\n" for name, value in consts.items())
    program = program_of(f"{declared}param a ~ {text}\nobs y\nobserve {{ y ~ Normal(a, 1) }}")
    moments = program.priors[0].distribution.moments()
    return moments and [evaluate(node, program.constants) for node in moments]


@pytest.mark.parametrize(("text", "peer", "lower", "upper"), CASES)
def test_moments_match_scipy(text, peer, lower, upper):
    low, high = max(lower, peer.support()[0]), min(upper, peer.support()[1])
    mean = peer.expect(lambda x: x, lb=low, ub=high, conditional=True)
    variance = peer.expect(lambda x: (x - mean) ** 2, lb=low, ub=high, conditional=True)
    written = moments_of(f"Truncated({text}, lower={lower}, upper={upper})")
    named = moments_of(f"Truncated({text}, lower=low, upper=high)", low=lower, high=upper)
    np.testing.assert_allclose([written, named], [[mean, variance]] * 2, rtol=1e-6)


def test_a_family_with_no_closed_form_has_none():
    assert moments_of("Truncated(Cauchy(0, 1), lower=0)") is None
