"""Backtests, against dense Gaussians, conjugate forms, a scoring library and altered futures."""

import json

import numpy as np
import pandas as pd
import properscoring
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import driftline
from driftline.cli import main
from driftline.common import limits
from driftline.inference.backtest import scores

pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")

LEVEL = """
param step_sd ~ HalfNormal(2)
param noise_sd ~ HalfNormal(2)
input x
state level
obs y[2]
init { level ~ Normal(0, 3) }
step { level' ~ Normal(level, step_sd) }
observe { y ~ Normal(level + [0, 1] * x, noise_sd) }
"""
GARCH = """
state h
obs y
init { h = 1 }
step { h' = 0.2 + 0.3 * y^2 + 0.5 * h }
observe { y ~ Normal(0, sqrt(h)) }
"""
KNOWN = {"step_sd": 0.7, "noise_sd": 1.0}
SUMMARY = ("mean", "sd", "q05", "q50", "q95")
ROWS = 24


@pytest.fixture(scope="module")
def level():
    return driftline.parse(LEVEL)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    x = rng.normal(size=ROWS)
    y = rng.normal(0, 0.7, (ROWS, 1)).cumsum(0) + np.outer(x, [0, 1]) + rng.normal(size=(ROWS, 2))
    y[9, 0] = y[14] = np.nan
    return {"x": x, "y": y}


def dense(data, first, steps):
    """The mean, sd and reading, as (origin, horizon, element)."""
    row = np.arange(ROWS).repeat(2)
    cov = 9 + 0.49 * np.minimum.outer(row, row) + np.eye(2 * ROWS)
    prior, y = np.outer(data["x"], [0, 1]).ravel(), data["y"].ravel()
    found = np.full((3, ROWS - first, steps, 2), np.nan)
    for known in range(first, ROWS):
        seen = (row < known) & ~np.isnan(y)
        gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen]).T
        whole = (
            prior + gain @ (y - prior)[seen],
            np.sqrt(np.diag(cov - gain @ cov[seen]).clip(0)),
            y,
        )
        ahead = np.reshape(whole, (3, ROWS, 2))[:, known : known + steps]
        found[:, known - first, : ahead.shape[1]] = ahead
    return found


def test_normal_forecasts_are_scored_exactly(level, data):
    result = level.backtest(data, 3, first=6, set=KNOWN)
    mean, sd, y = dense(data, 6, 3)
    each = {
        "crps": properscoring.crps_gaussian(y, mean, sd),
        "log_score": stats.norm.logpdf(y, mean, sd),
        "coverage": np.where(np.isnan(y), np.nan, abs(y - mean) < stats.norm.ppf(0.95) * sd),
    }
    assert result.origins == 18 and not result.warnings
    for key, values in each.items():
        assert_allclose(result.scores["y"][key], np.nanmean(values, 0), 1e-8)
    assert_allclose(result.scores["y"]["rmse"], np.sqrt(np.nanmean((y - mean) ** 2, 0)))
    assert_allclose(result.forecasts["y"]["pit"], stats.norm.cdf(y, mean, sd))
    last = pd.DataFrame(data["y"]).ffill().to_numpy()[5:-1, None]
    assert_allclose(result.naive["y"]["rmse"], np.sqrt(np.nanmean((y - last) ** 2, 0)))


def test_particles_agree_with_the_exact_scores(level, data):
    exact = level.backtest(data, 2, first=6, set=KNOWN).scores["y"]
    found = level.backtest(data, 2, first=6, set=KNOWN, method="bootstrap", seed=1).scores["y"]
    for key in (
        "crps",
        "log_score",
        "rmse",
    ):  # one forecast's error is about 0.02, and 16 are averaged
        assert_allclose(found[key], exact[key], atol=0.025)


def test_mixtures_and_draws_agree_with_the_library():
    rng = np.random.default_rng(2)
    draws = rng.poisson(3, 500).astype(float)
    crps = scores.FIELDS.index("crps")
    assert_allclose(scores.of_draws(draws, 0, 5, rng)[crps], properscoring.crps_ensemble(5, draws))
    tables, weights = rng.uniform(0.5, 2, (400, 1, 5)), rng.dirichlet(np.ones(400))
    expected = properscoring.crps_quadrature(
        0.3, lambda x: weights @ stats.norm.cdf(x, *tables[:, 0, :2].T), -20, 20, 1e-5
    )
    found = scores.of_normals(tables, weights, np.array([0.3]), rng)[0, crps]
    assert found == pytest.approx(expected, abs=0.01)
    angles = rng.normal(0, 10, 10_000) % 360
    found = scores.of_draws(angles, 360, 355, rng)[crps]
    assert found == pytest.approx(properscoring.crps_gaussian(-5, 0, 10), abs=0.3)


def assert_same_until(one, other, origins):
    for key in SUMMARY:
        mine, theirs = one.forecasts["y"][key], other.forecasts["y"][key]
        assert_array_equal(mine[:origins], theirs[:origins])
        assert not np.array_equal(mine[origins], theirs[origins], equal_nan=True) or key != "sd"


def test_later_rows_change_no_earlier_forecast(level, data):
    other = data | {"y": data["y"] + 4 * (np.arange(ROWS) >= 18)[:, None]}
    results = [level.backtest(d, 2, first=4, seed=3, draws=200) for d in (data, other)]
    assert_same_until(*results, origins=15)
    assert 2 <= len(results[0].details["fits"]) <= 4


def test_past_readings_are_hidden_too():
    model, y = driftline.parse(GARCH), np.random.default_rng(4).normal(size=12)
    one, other = (
        model.backtest({"y": own}, 3, first=4, seed=1) for own in (y, [*y[:8], 3, np.nan, 0, 1])
    )
    assert_same_until(one, other, origins=5)
    h = [1.0]
    for value in y[:-1]:
        h.append(0.2 + 0.3 * value**2 + 0.5 * h[-1])
    expected = stats.norm.logpdf(y, 0, np.sqrt(h))[4:]
    assert_allclose(one.forecasts["y"]["log_score"][:, 0], expected)


def test_a_reading_beyond_the_particles_is_reported(level, data):
    odd = data | {"y": data["y"] + 30 * (np.arange(ROWS) == ROWS - 1)[:, None]}
    result = level.backtest(odd, first=20, set=KNOWN, method="bootstrap", seed=1)
    assert result.warning_codes == ["rough-log-score"]


def test_forecasts_that_a_flat_start_leaves_free_are_left_out(data):
    model = driftline.parse(LEVEL.replace("Normal(0, 3)", "Flat()"), set=KNOWN)
    late = data | {"y": np.where(np.arange(ROWS)[:, None] < 3, np.nan, data["y"])}
    early, sound = (model.backtest(late, first=first) for first in (2, 4))
    assert early.warning_codes == ["forecasts-left-out"] and not sound.warnings
    for key, values in sound.scores["y"].items():
        assert_allclose(early.scores["y"][key], values)


def test_a_saved_fit_must_end_by_the_first_origin(level, data):
    start = {name: values[:12] for name, values in data.items()}
    fit = level.fit(start, method="mle")
    values = {name: found["estimate"] for name, found in fit.parameters.items()}
    reused, fixed = (
        level.backtest(data, first=12, **k) for k in ({"params": fit}, {"set": values})
    )
    assert_allclose(reused.scores["y"]["crps"], fixed.scores["y"]["crps"])
    with pytest.raises(driftline.UsageError, match="saw rows after the first 11"):
        level.backtest(data, first=11, params=fit)
    drawn = level.backtest(data, first=12, params=level.fit(start, draws=100, seed=1), seed=1)
    assert (drawn.details["fits"], drawn.details["draws"]) == ([], 400)


@pytest.mark.parametrize(("steps", "first"), [(1, ROWS), (5, ROWS - 4), (0, 5), (1, 0)])
def test_forecasts_that_reach_no_row_are_refused(level, data, steps, first):
    with pytest.raises(driftline.UsageError, match=r"steps|first"):
        level.backtest(data, steps, first=first, set=KNOWN)


def test_a_time_limit_keeps_the_origins_so_far(level, data, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(limits, "clock", lambda: now[0])

    def listen(task, done, total):
        now[0] = 1e3 * (done >= 3)

    result = level.backtest(data, first=6, set=KNOWN, time_limit=100, progress=listen)
    assert result.origins == 3 and result.warning_codes == ["time-limit"]


def test_the_command_saves_what_can_be_reopened(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.ssm").write_text(LEVEL)
    table = {"x": data["x"], "y[0]": data["y"][:, 0], "y[1]": data["y"][:, 1]}
    pd.DataFrame(table).to_csv("d.csv", index=False)
    words = "backtest m.ssm d.csv --steps 2 --first 20 --set step_sd=0.7 --set noise_sd=1 --json"
    assert not main([*words.split(), *(f"-ob.{kind}" for kind in ("nc", "json", "csv", "html"))])
    printed = json.loads(capsys.readouterr().out)
    assert printed["origins"] == 4
    for name in ("b.nc", "b.json"):
        assert driftline.open(name).to_dict() == printed
    assert_allclose(
        pd.read_csv("b.csv")["crps"], np.transpose(printed["scores"]["y"]["crps"]).ravel()
    )
    assert "Calibration" in (tmp_path / "b.html").read_text()
