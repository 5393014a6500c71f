"""`step` reads an obs: against recursions written by hand, closed forms and dense Gaussians."""

import itertools

import numpy as np
import pytest
from scipy import stats

import driftline
from driftline.common.errors import DriftlineError

from support.gaussian import Joint

GARCH = """
param mu ~ Flat(); param a0 ~ HalfFlat()
param a1 ~ Beta(1, 2); param b1 ~ Uniform(0, 1 - a1)
state h
obs y
init    { h = 0.25 }
step    { h' = a0 + a1 * (y - mu)^2 + b1 * h }
observe { y ~ Normal(mu, sqrt(h)) }
"""
VALUES = {"mu": 0.3, "a0": 0.2, "a1": 0.15, "b1": 0.7}
VAR = """
const A = [[0.5, 0.3], [-0.2, 0.7]]
time step=1, start=0
state m[2]
obs y[2]
init    { m ~ Normal(0, 1) }
step    { m' = A @ y }
observe { y ~ MvNormal(m, [[1, 0.8], [0.8, 2]]) }
"""
Y = np.random.default_rng(0).normal(size=40)


def loaded(text, **settings):
    return driftline.parse(text, set=settings)


def variances(y):
    h = [0.25]
    for value in y:
        h.append(0.2 + 0.15 * (value - 0.3) ** 2 + 0.7 * h[-1])
    return np.array(h)


@pytest.fixture(scope="module")
def garch():
    return loaded(GARCH, **VALUES)


def test_garch_on_complete_data_is_exact(garch):
    result, h = garch.filter({"y": Y}), variances(Y)[:-1]
    assert result.method == "kalman"
    assert result.log_likelihood == pytest.approx(stats.norm(0.3, np.sqrt(h)).logpdf(Y).sum())
    np.testing.assert_allclose(result.states["h"]["mean"], h)


def test_a_garch_forecast_has_its_closed_form(garch):
    found = garch.forecast({"y": Y}, steps=12, seed=1).observations["y"]["sd"]
    lasting = 0.2 / (1 - 0.85)
    expected = np.sqrt(lasting + 0.85 ** np.arange(12) * (variances(Y)[-1] - lasting))
    np.testing.assert_allclose(found, expected, rtol=0.04)


def test_an_empty_cell_is_integrated_out(garch):
    result = garch.filter({"y": [1.0, np.nan, 2.5]}, seed=1, particles=100_000)
    h = variances([1.0])[-1]
    later = lambda z: stats.norm(0.3, np.sqrt(0.2 + 0.15 * h * z * z + 0.7 * h)).pdf(2.5)  # noqa: E731
    expected = stats.norm(0.3, 0.5).logpdf(1.0) + np.log(stats.norm.expect(later))
    assert result.log_likelihood == pytest.approx(expected, abs=0.01)


def test_a_simulation_feeds_on_its_own_readings(garch):
    drawn = garch.simulate(steps=30, seed=2)
    np.testing.assert_allclose(drawn.states["h"], variances(drawn.observations["y"])[:-1])


def test_a_stream_carries_the_last_reading_through_its_checkpoint(garch, tmp_path):
    for part in (range(3), range(3, 6)):
        with garch.online(checkpoint=tmp_path / "kept", seed=1) as stream:
            updates = [stream.update({"time": row, "y": Y[row]}) for row in part]
    assert updates[-1].states["h"]["mean"] == pytest.approx(variances(Y)[5])


def test_an_autoregression_stays_linear_whatever_is_missing():
    """The start is before the first row, a row is absent, and correlated cells are empty."""
    y, times = np.random.default_rng(1).normal(size=(8, 2)), [1, 2, 3, 5, 6, 7]
    y[[0, 4]] = y[2, 0] = y[5, 1] = np.nan
    joint, factor = Joint(), np.linalg.cholesky([[1, 0.8], [0.8, 2]])
    m = joint.normal(np.zeros(2), np.eye(2))
    for cells in y:
        reading = joint.normal(m, factor)
        joint.row(m, reading, cells)
        m = np.array([[0.5, 0.3], [-0.2, 0.7]]) @ reading
    model, data = loaded(VAR), {"time": times, "y": y[times]}
    for all_steps, rows in ((False, times), (True, range(1, 8))):
        result = model.smooth(data, all_steps=all_steps)
        assert result.method == "kalman"
        assert result.log_likelihood == pytest.approx(joint.log_likelihood)
        found = [result.states["m"][key] for key in ("mean", "sd")]
        np.testing.assert_allclose(found, joint.smoothed()[:, rows], atol=1e-7)


def test_counts_feed_back():
    model = loaded("""
        state rate; obs y
        init { rate = 2 }
        step { rate' = 0.5 + 0.4 * y + 0.3 * rate }
        observe { y ~ Poisson(rate) }
    """)
    result = model.filter({"y": [3, 0, 4]}, seed=1)
    expected = stats.poisson([2, 2.3, 1.19]).logpmf([3, 0, 4]).sum()
    assert result.log_likelihood == pytest.approx(expected)
    ahead = model.forecast({"y": [3, 0, 4]}, steps=2, seed=1).observations["y"]["mean"]
    np.testing.assert_allclose(ahead, [2.457, 0.5 + 0.7 * 2.457], rtol=0.03)


def test_steps_that_divide_a_gap_hold_one_reading():
    model = loaded("""
        time step=0.25
        state x; counter gain; obs y
        init { x = 0 }
        step { x' = x + y * dt; gain' = gain + 3 * dt }
        observe { y ~ Normal(gain, 0.5) }
    """)
    x = model.filter({"y": [1.0, np.nan, 2.0, 1.0]}).states["x"]
    np.testing.assert_allclose([x["mean"], x["sd"]], [[0, 1, 4, 6], [0, 0, 0.5, 0.5]], atol=1e-12)
    x = model.filter({"y": [1.0, 5.0, 2.0]}, all_steps=True).states["x"]
    np.testing.assert_allclose(x["mean"][::4], [0, 1, 6])


def test_an_empty_cell_that_another_tells_of_is_refused():
    model = loaded("""
        state m; obs y, z
        init { m = 0 }
        step { m' = y }
        observe { y ~ Normal(m, 1); z ~ Normal(y, 1) }
    """)
    with pytest.raises(DriftlineError, match="'z' says more about it"):
        model.filter({"y": [np.nan, 1.0], "z": [2.0, 1.0]})


def test_a_switching_autoregression_stays_finite():
    """Two lags of the gaps from each regime's mean, against a sum over all paths."""
    model = loaded("""
        const mu = [-1, 1]; const P = [[0.7, 0.3], [0.2, 0.8]]
        state regime, gaps[2]; obs y
        init { regime ~ Bernoulli(0.5); gaps = [0.1, regime] }
        step { regime' ~ Categorical(P[regime]); gaps' = [y - mu[regime], gaps[0]] }
        observe { y ~ Normal(mu[regime] + [0.5, -0.3] @ gaps, 0.8) }
    """)
    y, P, total, last = Y[:6], np.array([[0.7, 0.3], [0.2, 0.8]]), 0.0, 0.0
    for path in map(np.array, itertools.product((0, 1), repeat=6)):
        gaps = np.r_[path[0], 0.1, y - (2 * path - 1)]
        errors = gaps[2:] - 0.5 * gaps[1:-1] + 0.3 * gaps[:-2]
        weight = 0.5 * P[path[:-1], path[1:]].prod() * stats.norm(0, 0.8).pdf(errors).prod()
        total, last = total + weight, last + weight * gaps[[-2, -3]]
    result = model.filter({"y": y})
    assert result.method == "hmm"
    assert result.log_likelihood == pytest.approx(np.log(total))
    np.testing.assert_allclose(result.states["gaps"]["mean"][-1], last / total)
