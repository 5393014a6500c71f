"""The corrected Laplace approximation against the bootstrap filter, for each kind of draw."""

import numpy as np
import pytest

from support.models import run, series_of

MODELS = {
    "gamma": """
        state x
        obs y
        init { x ~ Gamma(5, 1) }
        step { x' ~ Gamma(mu=1 + 0.8 * x, sigma=0.4 * sqrt(x)) }
        observe { y ~ NegativeBinomial(mu=2 * x, alpha=8) }
    """,
    "a vector, and a draw in observe": """
        state x[2]
        obs y
        init { x ~ Normal(0, 1) }
        step { x' ~ MvNormal(0.8 * x, [[0.2, 0.1], [0.1, 0.2]]) }
        observe {
          e ~ Normal(0, 0.4)
          y ~ Binomial(20, sigmoid(sum(x) + e))
        }
    """,
    "a counter": """
        state x
        counter c
        obs y
        init { x ~ LogNormal(1, 0.3) }
        step { x' ~ LogNormal(0.2 + 0.8 * log(x) + 0.1 * sin(t), 0.2); c' = c + x * dt }
        observe { y ~ Poisson(3 * c) }
    """,
}


@pytest.mark.study
@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_is_the_bootstrap_filters(name):
    counts = [14, 9, np.nan, 12, 7, 8, 11, 6, 10, 9]
    series = series_of(counts, steps=[4] + [2] * 9, start=-2.0)
    ours = run("smooth", MODELS[name], series, "laplace")
    plain = run("filter", MODELS[name], series, "bootstrap", replicates=20)
    error = np.hypot(ours.log_likelihood_se, plain.log_likelihood_se)
    assert error < 0.02
    assert ours.log_likelihood == pytest.approx(plain.log_likelihood, abs=4 * error)
