"""Backtests with free params and other filters, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import driftline

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")]

COUNTS = """
param rate ~ Gamma(2, 1)
state cases
obs y
init { cases ~ Poisson(rate) }
step { cases' ~ Poisson(rate) }
observe { y ~ Binomial(cases, 0.5) }
"""
FLAT = """
param mu ~ Flat()
param sd ~ HalfFlat()
state mean
obs y
init { mean = mu }
step { mean' = mean }
observe { y ~ Normal(mean, sd) }
"""
CHAIN = """
state on
obs y
init { on ~ Bernoulli(0.5) }
step { on' ~ Bernoulli(0.2 + 0.6 * on) }
observe { y ~ Poisson(1 + 5 * on) }
"""


def test_reweighted_draws_give_the_conjugate_forecast_of_counts():
    y = np.random.default_rng(5).poisson(2, 30)
    result = driftline.parse(COUNTS).backtest({"y": y}, first=5, seed=1)
    rows = np.arange(5, 30)
    law = stats.nbinom(2 + y.cumsum()[rows - 1], (2 + rows) / (3 + rows))
    grid = np.arange(40)[:, None]
    crps = ((law.cdf(grid) - (grid >= y[5:])) ** 2).sum(0).mean()
    assert result.scores["y"]["log_score"][0] == pytest.approx(law.logpmf(y[5:]).mean(), abs=0.03)
    assert result.scores["y"]["crps"][0] == pytest.approx(crps, abs=0.03)


def test_flat_priors_give_students_forecast():
    y = np.random.default_rng(6).normal(3, 2, 80)
    result = driftline.parse(FLAT).backtest({"y": y}, first=8, seed=1)
    laws = [
        stats.t(n - 2, y[:n].mean(), y[:n].std() * ((n + 1) / (n - 2)) ** 0.5) for n in range(8, 80)
    ]
    expected = [law.logpdf(value) for law, value in zip(laws, y[8:], strict=True)]
    assert_allclose(result.scores["y"]["log_score"], np.mean(expected), atol=0.01)
    assert len(result.details["fits"]) <= 4


def test_a_chain_gives_the_forward_recursions_forecast():
    y = np.random.default_rng(7).poisson(np.repeat([1, 6, 1], 10))
    made = driftline.parse(CHAIN).backtest({"y": y}, 2, first=1, seed=1).forecasts["y"]
    moves, belief = np.array([[0.8, 0.2], [0.2, 0.8]]), np.full(2, 0.5)
    for row in range(len(y) - 2):
        belief = belief * stats.poisson.pmf(y[row], [1, 6]) @ moves
        belief /= belief.sum()
        chance = belief @ moves @ stats.poisson.pmf(y[row + 2], [1, 6])
        assert_allclose(made["log_score"][row, 1], np.log(chance))
        assert_allclose(made["mean"][row, 1], belief @ moves @ [1, 6], atol=0.1)
