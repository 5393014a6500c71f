"""Paths, covariances, backtests and leave-one-out for many series, against dense Gaussians."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import driftline
from driftline.common.errors import ModelError, UsageError

from support import linear_panel
from support.linear_panel import exact, state_covariance

KNOWN = {"mean": 1.0, "spread": 0.8, "noise": 0.9}
READINGS = linear_panel.simulated([6, 4, 1, 6], 0.8)
TABLE = pd.DataFrame(linear_panel.table(READINGS))


@pytest.fixture(scope="module")
def model():
    return driftline.parse(linear_panel.MODEL)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(TABLE, seed=1, draws=500)


def ahead(y, steps):
    """The mean and covariance of the next readings."""
    n, size = len(y), len(y) + steps
    whole = state_covariance(size) + KNOWN["spread"] ** 2 + KNOWN["noise"] ** 2 * np.eye(size)
    gain = np.linalg.solve(whole[:n, :n], whole[:n, n:]).T
    return 1 + gain @ (y - 1), whole[n:, n:] - gain @ whole[:n, n:]


def test_each_series_paths_have_the_exact_law_and_survive_saving(model, tmp_path):
    result = model.forecast(TABLE, steps=2, set=KNOWN, paths=4000, covariance=True, seed=1)
    for label, y in READINGS.items():
        paths, (mean, covariance) = result[label].paths, ahead(y, 2)
        assert set(paths) == {"x", "y"}
        assert paths["y"].mean(axis=0) == pytest.approx(mean, abs=4 * 1.3 / 4000**0.5)
        assert np.cov(paths["y"].T) == pytest.approx(covariance, abs=4 * 1.7 * (2 / 4000) ** 0.5)
        variance = result[label].state_covariance["x"]["x"]
        assert variance == pytest.approx(result[label].states["x"]["sd"] ** 2)
    assert result.to_pandas("paths").shape == (4 * 4000 * 2, 3)
    for name in ("a.json", "a.nc"):
        result.save(tmp_path / name)
        assert (driftline.open(tmp_path / name)["s1"].paths["y"] == result["s1"].paths["y"]).all()


def test_a_path_has_the_same_shared_params_in_every_series(model, fit):
    """New series are alike only through those params."""
    future = {"site": ["new", "newer"], "t": [0, 0]}
    result = model.forecast(TABLE, future=future, params=fit, paths=2000, seed=1)
    found = np.cov(*(result[label].paths["y"][:, 0] for label in future["site"]))
    error = (found[0, 0] * found[1, 1] / 2000) ** 0.5
    assert found[0, 1] == pytest.approx(fit.draws["mean"].var(), abs=4 * error)
    assert found[0, 1] > 3 * error


def test_simulate_gives_several_panels(model):
    result = model.simulate(steps=3, series=2, paths=5, seed=1)
    assert len(set(result.path_parameters["mean"])) == 5
    assert (
        result["2"].paths["y"][0]
        == model.simulate(steps=3, series=2, seed=1)["2"].observations["y"]
    ).all()
    assert len(result.to_pandas().groupby(["path", "site"])) == 10


def test_a_backtest_pools_the_exact_scores_of_the_series(model, tmp_path):
    result = model.backtest(TABLE, set=KNOWN, first=2, steps=2, seed=1)
    found = {0: [], 1: []}
    for y, horizon in itertools.product(READINGS.values(), found):
        for known in range(2, len(y) - horizon):
            mean, covariance = ahead(y[:known], 2)
            sd = covariance[horizon, horizon] ** 0.5
            found[horizon].append(norm.logpdf(y[known + horizon], mean[horizon], sd))
    assert result.scores["y"]["log_score"] == pytest.approx([np.mean(v) for v in found.values()])
    assert (result.origins, list(result), result["s1"].origins) == (4, ["s0", "s1", "s3"], 2)
    for name in ("b.json", "b.nc"):
        result.save(tmp_path / name)
        assert driftline.open(tmp_path / name).to_pandas().equals(result.to_pandas())
    assert "Calibration" in result.to_html()


def test_no_series_learns_from_the_future_of_another(model, fit):
    late = TABLE.assign(t=TABLE.t + 3 * (TABLE.site == "s1"))
    changed = late.assign(y=late.y + 1.0 * ((late.site == "s1") & (late.t == 4)))
    before, after = (model.backtest(t, first=3, seed=1) for t in (late, changed))
    means = [result["s0"].forecasts["y"]["mean"][:, 0] for result in (before, after)]
    assert (means[0] == means[1]).tolist() == [True, True, False]  # of the times 3, 4 and 5
    with pytest.raises(UsageError, match="saw rows after"):
        model.backtest(TABLE, first=5, params=fit)
    with pytest.raises(ModelError, match="flat each param"):
        driftline.parse(linear_panel.FLAT).backtest(TABLE)


def test_each_reading_has_its_density_given_all_the_others(fit):
    group = fit.groups()["log_likelihood"]
    params, y = [fit.draws[name] for name in KNOWN], READINGS["s1"]
    without = exact(np.where(np.arange(4) == 2, np.nan, y), *params)[0]
    (at,) = np.flatnonzero((group["label"] == "s1") & (group["time"] == 2))
    assert group["y"].shape == (4, 500, len(TABLE))
    assert group["y"].values[..., at] == pytest.approx(exact(y, *params)[0] - without)


def test_series_with_the_same_gains_have_the_likelihood_and_gradient_of_each_alone(model):
    """Two groups of one pattern, a group with a gap, a long one, and series on their own."""
    readings = linear_panel.simulated([5] * 24 + [3, 1, 70, 70], 0.8)
    for label in ("s3", "s11", "s12"):
        readings[label][2] = np.nan
    likelihood = model.likelihood(linear_panel.table(readings))

    def dense(**change):
        return sum(exact(y, **KNOWN | change)[0] for y in readings.values())

    assert likelihood(KNOWN) == pytest.approx(dense(), rel=1e-12)
    for name, slope in likelihood.gradient(KNOWN).items():
        up, down = (dense(**{name: KNOWN[name] + step}) for step in (1e-5, -1e-5))
        assert slope == pytest.approx((up - down) / 2e-5, rel=1e-6)


def test_series_that_start_with_different_variances_share_no_gains():
    text = linear_panel.MODEL.replace("(mean, spread)", "(mean, spread * size)")
    readings, sizes = linear_panel.simulated([4] * 3, 0.8), [1.0, 2.0, 3.0]
    table = linear_panel.table(readings) | {"size": np.repeat(sizes, 4)}
    likelihood = driftline.parse(text.replace("param mean", "input size\nparam mean")).likelihood(
        table
    )
    each = [
        exact(y, 1.0, 0.8 * size, 0.9)[0] for y, size in zip(readings.values(), sizes, strict=True)
    ]
    assert likelihood(KNOWN) == pytest.approx(sum(each), rel=1e-12)


def test_finite_states_are_summed_out_of_a_reading_that_would_fix_them():
    """Given its drawn state, a bird that was seen could never have been dead."""
    model = driftline.load(Path(__file__).parents[2] / "examples/recapture/recapture.ssm")
    table = {"bird": [1, 1, 1, 2, 2], "seen": [np.nan, 0, 1, np.nan, 1]}
    fit = model.fit(table, seed=1)
    seen = fit.draws["survival"] * fit.draws["detection"]
    assert fit.groups()["log_likelihood"]["seen"].values[..., -1] == pytest.approx(np.log(seen))


def test_a_fit_is_checked_against_new_readings_of_every_series(fit, tmp_path):
    scores = []
    for label in READINGS:
        own = fit[label]
        centre = own.paths["x"] + own.draws["level"][..., None]
        scores.append((own.predicted["y"] - centre) / fit.draws["noise"][..., None])
    scores = np.concatenate(scores, axis=2).reshape(2000, -1)
    assert np.cov(scores.T) == pytest.approx(np.eye(len(TABLE)), abs=5 * (2 / 2000) ** 0.5)
    fit.save(tmp_path / "fit.nc")
    for result in (fit, driftline.open(tmp_path / "fit.nc")):
        (check,) = (s for s in result.sections() if s.heading == "Posterior predictive check")
        data = dict(zip(*(check.tables[0][key] for key in ("figure", "data")), strict=True))
        changes = np.concatenate([np.diff(y) for y in READINGS.values()])
        assert data["mean change between rows"] == pytest.approx(np.abs(changes).mean())
        means = [y.mean() for y in READINGS.values()]
        assert data["sd of the series' means"] == pytest.approx(np.std(means))
        assert len(check.panels) == len(READINGS)
    with pytest.raises(UsageError, match="of one series"):
        fit.plot("ppc")
