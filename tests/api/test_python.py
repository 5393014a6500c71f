"""The Python interface, and results in each of their forms."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import driftline
from driftline.inference.core.results import Run
from driftline.render.result import WRITERS
from driftline.results.record import plain

FIXED = {"level_sd": 38.3, "noise_sd": 122.9}
STORED = Path(__file__).with_name("stored")


@pytest.fixture
def nile(folder):
    return driftline.load("nile.ssm")


def test_a_result_has_its_json_keys_as_attributes_and_prints_nothing(nile, capfd):
    result = nile.filter("nile.csv", set=FIXED, seed=1)
    assert capfd.readouterr() == ("", "")
    assert isinstance(result, driftline.Result)
    for key, value in result.to_dict().items():
        assert json.dumps(plain(getattr(result, key))) == json.dumps(value)
    assert result.to_pandas().loc[1970, "level_sd"] == result.states["level"]["sd"][-1]
    assert len(nile.program.free_params) == 2


def test_warnings_are_issued_at_the_callers_line_and_kept(nile):
    with pytest.warns(driftline.DriftlineWarning, match="uneven") as caught:
        result = nile.filter({"t": [0, 1, 5], "volume": [900, 950, 990]}, set=FIXED, seed=1)
    assert result.warnings == [str(warning.message) for warning in caught]
    assert caught[0].filename == __file__


def test_a_simulation_is_data(nile):
    simulated = nile.simulate(20, set=FIXED, seed=1)
    direct = nile.filter(simulated, set=FIXED, seed=2)
    framed = nile.filter(simulated.to_pandas(), set=FIXED, seed=2)
    assert direct.log_likelihood == framed.log_likelihood < 0
    assert len(simulated.plot().axes) == 2


def test_equal_settings_share_a_program_and_changed_ones_do_not(nile):
    def program(settings):
        return nile.program_with(settings)

    settings = {"level_sd": np.array(38.3), "noise_sd": 122.9}
    first = program(settings)
    assert program(dict(reversed(FIXED.items()))) is first
    settings["level_sd"] += 1
    assert (first.fixed["level_sd"], program(settings).fixed["level_sd"]) == (38.3, 39.3)


def test_a_param_learnt_analytically_is_reported_at_the_last_row_and_at_each():
    model = driftline.parse("""
        param mean ~ Normal(0, 1); state x; obs y
        init { x ~ Normal(0, 1) }; step { x' ~ Normal(0, 1) }
        observe { y ~ Normal(mean + x, 1) }""")
    result = model.filter({"y": [3, 1, 1]}, seed=1)
    conjugate = np.cumsum([3, 1, 1]) / (2 + np.arange(1, 4))
    assert result.to_pandas()["mean_mean"].tolist() == pytest.approx(conjugate)
    assert result.to_dict()["parameters"]["mean"]["sd"] == pytest.approx(np.sqrt(2 / 5))
    ahead = model.forecast({"y": [3, 1, 1]}, 2, seed=1)
    assert (ahead.parameters["mean"]["mean"], list(ahead.states)) == (pytest.approx(1), ["x"])


def test_progress(nile, capsys):
    calls = []
    nile.filter("nile.csv", set=FIXED, seed=1, progress=lambda *call: calls.append(call))
    assert calls[-1][1] == calls[-1][2]
    nile.filter("nile.csv", set=FIXED, seed=1, progress=True)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"particle": 5}, "did you mean 'particles'"),
        ({"set": "a=1"}, "dict"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_keywords(nile, keywords, message):
    with pytest.raises(driftline.UsageError, match=message):
        nile.filter("nile.csv", **keywords)


def test_a_failed_save_leaves_the_old_file(nile, folder, monkeypatch):
    def full_disk(_result, path):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    result = nile.filter("nile.csv", set=FIXED, seed=1)
    result.save("a.csv")
    before = (sorted(os.listdir()), Path("a.csv").read_text())
    monkeypatch.setitem(WRITERS, ".csv", full_disk)
    with pytest.raises(driftline.UsageError, match="No space"):
        result.save("a.csv")
    assert (sorted(os.listdir()), Path("a.csv").read_text()) == before
    with pytest.raises(driftline.UsageError, match="input"):
        result.save("nile.csv")


def test_json_has_no_nan():
    values = {"a": np.array([[1, np.nan], [np.inf, 2]]), "b": np.float64("nan")}
    assert plain(values) == {"a": [[1, None], [None, 2]], "b": None}


@pytest.mark.pymc
def test_draws_reach_arviz_with_named_dimensions(folder, monkeypatch):
    import arviz

    model = driftline.parse("""
        param draw[2] ~ Normal(0, 1); state v[2]; obs y[2]; input u
        init { v = 0 }; step { v' ~ Normal(v + u, 1) }; observe { y ~ Normal(v + draw, 1) }""")
    rng = np.random.default_rng(1)
    draws, paths = rng.normal(size=(2, 20, 2)), rng.normal(size=(2, 20, 3, 2))
    run = Run("nuts", draws={"draw": draws}, paths={"v": paths}, predicted={"y": paths + 1})
    run.sample_stats["diverging"] = np.zeros((2, 20), bool)
    monkeypatch.setattr("driftline.inference.jobs.solve", lambda *_: run)
    dates = np.array(["2024-01-01", "2024-01-02", "2024-01-03"], "datetime64[D]")
    with pytest.warns(driftline.DriftlineWarning):
        result = model.fit({"date": dates, "y": np.eye(3, 2), "u": [1, 2, 3]}, seed=1)
    assert "ESS" in result.warnings[-1]
    assert result.to_dict()["time"][0] == "2024-01-01"
    assert result.to_pandas().loc["draw[1]", "mean"] == pytest.approx(draws[..., 1].mean())
    assert result.to_pandas("states")["v[1]_mean"].iloc[2] == pytest.approx(paths[..., 2, 1].mean())
    result.save("a.nc")
    for data in (result.to_arviz(), arviz.from_netcdf("a.nc")):
        assert data.posterior["v"].dims == ("chain", "draw", "time", "v_dim_0")
        assert data.posterior_predictive["y"].dims == ("chain", "draw", "time", "y_dim_0")
        assert_array_equal(data.posterior_predictive["y"].sel(time=dates[1]), paths[:, :, 1] + 1)
        assert_array_equal(data.posterior["time"], dates)
        assert_array_equal(data.posterior["draw_"], draws)
        assert_array_equal(data.observed_data["y"], np.eye(3, 2))
        assert (data.attrs["method"], data.attrs["format_version"]) == ("nuts", 1)
    assert [axes.get_ylabel() for axes in result.plot().axes] == ["v[0]", "v[1]", "", ""]


@pytest.mark.pymc
def test_todays_files_hold_all_that_stored_ones_do(nile):
    import arviz

    stored = json.loads((STORED / "filter-v1.json").read_text())
    data = {"year": [1871, 1872], "volume": [1120, 1160]}
    result = nile.filter(data, method="bootstrap", set=FIXED, seed=1)
    today = result.to_dict()
    assert stored["format_version"] == today["format_version"]
    assert all(type(today[key]) is type(value) for key, value in stored.items())
    result.save("a.nc")
    old, new = arviz.from_netcdf(STORED / "filter-v1.nc"), arviz.from_netcdf("a.nc")
    assert set(old.attrs) <= set(new.attrs)
    assert old.states["level"].coords.equals(new.states["level"].coords)
    assert_array_equal(old.states["level"].sel(statistic="sd"), stored["states"]["level"]["sd"])
