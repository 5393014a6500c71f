"""A panel's summed likelihood, against closed forms and dense grids."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import driftline

from support.shared_data import shared_data

pytestmark = pytest.mark.filterwarnings("ignore:This is the quadrature approximation")

MODEL = """series column="site"
{params}
state m
obs y
init {{ m = level }}
step {{ m' = m }}
observe {{ y ~ Normal(m, noise) }}
"""
SCALES = MODEL.format(
    params="""param level ~ Normal(0, 2)
param spread ~ HalfNormal(0.5)
each param noise ~ LogNormal(0, spread)"""
)
FLAT = MODEL.format(params="each param level ~ Flat()\neach param noise ~ HalfFlat()")
BIRDS = """series column="bird"
time column="occasion"
param phi ~ Beta(1, 1)
param p ~ Beta(1, 1)
state alive
obs seen
init { alive = 1 }
step { alive' ~ Bernoulli(phi * alive) }
observe { seen ~ Bernoulli(p * alive) }
"""

_rng = np.random.default_rng(0)
READINGS = [_rng.normal(1, np.exp(_rng.normal(0, 0.6)), 4 + k) for k in range(8)]
TABLE = pd.concat(pd.DataFrame({"site": k, "y": y}) for k, y in enumerate(READINGS))
GRID = np.linspace(-8, 8, 401)
logsumexp = partial(np.logaddexp.reduce, axis=None)


def on_grid(y, level, spread):
    """The log of each node's share of a series' likelihood."""
    squares = ((y - level) ** 2).sum() * np.exp(-2 * spread * GRID) + GRID**2
    terms = -0.5 * (squares + (len(y) + 1) * np.log(2 * np.pi)) - len(y) * spread * GRID
    return terms + np.log(GRID[1] - GRID[0])


def exact(level, spread):
    return sum(logsumexp(on_grid(y, level, spread)) for y in READINGS)


def test_the_dippers_give_the_published_maximum():
    table = pd.read_csv(shared_data("population/dipper.csv"))
    table = table[table.groupby("bird")["seen"].cumsum() > 0].astype({"seen": float})
    table.loc[table.groupby("bird").head(1).index, "seen"] = np.nan
    found = driftline.parse(BIRDS).fit(table, method="mle", seed=1)
    assert -2 * found.log_likelihood == pytest.approx(666.83766, abs=1e-5)
    numbers = [found.parameters[name][key] for name in ("phi", "p") for key in ("estimate", "se")]
    assert numbers == pytest.approx([0.560243, 0.02513, 0.902584, 0.02859], abs=1e-5)


@pytest.mark.parametrize("spread", [0.6, 1e-9])
def test_an_effect_on_an_sd_is_integrated_out(spread):
    likelihood = driftline.parse(SCALES).likelihood(TABLE)
    point, h = {"level": 0.8, "spread": spread}, 1e-5
    assert likelihood(point) == pytest.approx(exact(0.8, spread), abs=1e-4)
    slopes = [exact(0.8 + a, spread + b) - exact(0.8 - a, spread - b) for a, b in h * np.eye(2)]
    found = likelihood.gradient(point)
    assert [found["level"], found["spread"]] == pytest.approx(np.divide(slopes, 2 * h), abs=2e-3)


@pytest.mark.parametrize("orders", [(1, 1), (3, 3)])
def test_the_gradient_of_a_coarse_rule_allows_for_its_moving_nodes(monkeypatch, orders):
    from driftline.inference.filters.sums import likelihood as sums

    monkeypatch.setattr(sums, "SAMPLING_ORDERS", orders)
    params = "param a ~ HalfNormal(1)\neach param level ~ StudentT(8, 0, a)\n"
    model = driftline.parse(MODEL.format(params=params + "each param noise ~ Gamma(3, 1 / a)"))
    likelihood = model.likelihood(TABLE)
    slope = (likelihood({"a": 0.7001}) - likelihood({"a": 0.6999})) / 2e-4
    assert likelihood.gradient({"a": 0.7})["a"] == pytest.approx(slope, abs=1e-3)


def test_threads_and_the_order_of_the_series_change_nothing(monkeypatch):
    from driftline.inference.filters.sums import loop

    monkeypatch.setattr(loop, "SECONDS_FOR_A_THREAD", 1e-12)
    model, point = driftline.parse(SCALES), {"level": 0.8, "spread": 0.6}
    turned = TABLE.sort_values("site", ascending=False, kind="stable")
    one, two = model.likelihood(TABLE, threads=1), model.likelihood(turned, threads=2)
    assert (one(point), one.gradient(point)) == (two(point), two.gradient(point))


def test_mle_and_profile_follow_the_exact_likelihood():
    model = driftline.parse(SCALES)
    found = model.fit(TABLE, method="mle", seed=1)
    level, spread = (found.parameters[name]["estimate"] for name in ("level", "spread"))
    assert found.log_likelihood == pytest.approx(exact(level, spread), abs=1e-5)
    assert found["3"].log_likelihood == pytest.approx(
        logsumexp(on_grid(READINGS[3], level, spread))
    )
    peak = np.exp(spread * GRID[on_grid(READINGS[3], level, spread).argmax()])
    assert found["3"].parameters["noise"]["estimate"] == pytest.approx(peak, rel=0.02)
    profiled = model.profile(TABLE, param=["level"], seed=1)
    assert profiled.log_likelihood == pytest.approx(found.log_likelihood)
    with pytest.raises(driftline.UsageError, match="has a value for each series"):
        model.profile(TABLE, param=["noise"])


def test_flat_params_are_maximised_over_and_counted():
    unread = pd.concat([TABLE, pd.DataFrame({"site": [99], "y": [np.nan]})])
    with pytest.warns(driftline.DriftlineWarning, match="no peak in"):
        found = driftline.parse(FLAT).fit(unread, method="mle", set={"level[2]": 0.0}, seed=1)
    means = [0.0 if k == 2 else y.mean() for k, y in enumerate(READINGS)]
    sds = [np.sqrt(((y - mean) ** 2).mean()) for y, mean in zip(READINGS, means, strict=True)]
    height = sum(stats.norm.logpdf(*own).sum() for own in zip(READINGS, means, sds, strict=True))
    assert found.log_likelihood == pytest.approx(height)
    assert found.aic == pytest.approx(2 * 15 - 2 * height)
    own = found["4"].parameters
    assert [own["level"]["estimate"], own["noise"]["estimate"]] == pytest.approx([means[4], sds[4]])
    errors = [own["level"]["se"], own["noise"]["se"]]
    assert errors == pytest.approx(sds[4] / np.sqrt([8, 16]), rel=2e-3)


@pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")
@pytest.mark.parametrize("method", ["auto", "smc"])
def test_a_hierarchical_posterior_matches_a_grid(method):
    found = driftline.parse(SCALES).fit(TABLE, method=method, draws=200, seed=1)
    levels, spreads = np.linspace(0, 2, 25), np.linspace(0.03, 2, 34)
    logs = np.array([[exact(level, spread) for spread in spreads] for level in levels])
    logs += stats.norm.logpdf(levels, 0, 2)[:, None] + stats.halfnorm.logpdf(spreads, 0, 0.5)
    shares, noise = np.exp(logs - logsumexp(logs)), 0.0
    for (i, j), share in np.ndenumerate(shares):
        own = on_grid(READINGS[0], levels[i], spreads[j])
        noise += share * np.exp(own - logsumexp(own)) @ np.exp(spreads[j] * GRID)
    pairs = (
        (found.parameters["spread"], shares.sum(axis=0) @ spreads),
        (found["0"].parameters["noise"], noise),
    )
    for summary, mean in pairs:
        assert abs(summary["mean"] - mean) < 4 * summary["mcse"]
    evidence = logsumexp(logs) + np.log(np.diff(levels)[0] * np.diff(spreads)[0])
    assert abs(found.log_evidence - evidence) < 4 * found.log_evidence_se + 0.01


def test_a_sparing_sweep_finds_a_far_scale_without_looking_far_past_it():
    from types import SimpleNamespace

    from driftline.inference.parameters.starts import _sweep

    seen = []

    def log_likelihood(z):
        seen.extend(z[:, 0])
        return -((z[:, 0] - 8) ** 2) * 10

    prior = SimpleNamespace(bounded=[True], likelihood_periods=np.zeros(1))
    posterior = SimpleNamespace(prior=prior, log_likelihood=log_likelihood)
    assert _sweep(posterior, np.zeros(1), np.ones(1), 2.0, sparing=True) == [8]
    assert (min(seen), max(seen)) == (-1, 11)
