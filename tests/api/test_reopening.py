"""Saved results open whole, with nothing but the file, and say where they came from."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import driftline
from driftline.inference.core.results import Run
from driftline.results import formats

from support.scaling import NILE, SDS, flows, nile, rivers

pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")

STORED = Path(__file__).with_name("stored")
KNOWN = {"set": SDS, "seed": 1}


def dated():
    hours = pd.date_range("2024-03-30", periods=120, freq="h", tz="Europe/Madrid")
    volume = np.where(np.arange(120) % 7, flows(120)["volume"], np.nan)
    return pd.DataFrame({"volume": volume}, hours)


QUESTIONS = {
    "filter": lambda: nile().filter(flows(150), residuals=True, **KNOWN),
    "dates": lambda: nile().smooth(dated(), **KNOWN),
    "forecast": lambda: nile().forecast(flows(9), 3, **KNOWN),
    "simulate": lambda: nile().simulate(5, seed=1),
    "fit": lambda: nile().fit(flows(20), draws=50, chains=2, seed=1),
    "mle": lambda: nile().fit(flows(30), method="mle", seed=1),
    "compare": lambda: nile().compare(flows(9), methods="kalman,bootstrap", **KNOWN),
    "select": lambda: driftline.select({"a": NILE, "b": NILE}, flows(9), each=True, **KNOWN),
    "by": lambda: nile().filter(rivers(["Blue", "=White"], 5), by="river", **KNOWN),
    "prior": lambda: nile().prior_predictive(flows(9), seed=1),
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_every_kind_of_result_comes_back(question, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = QUESTIONS[question]()
    for name in ("a.json", "a.nc", "a.csv"):
        result.save(name)
    driftline.open("a.nc").save("again.nc")
    for name in ("a.json", "a.nc", "again.nc"):
        found = driftline.open(name)
        assert isinstance(found, driftline.Result)
        assert found.to_dict() == result.to_dict()
        pd.testing.assert_frame_equal(found.to_pandas(), result.to_pandas())
        found.save("b.csv")
        assert Path("b.csv").read_text() == Path("a.csv").read_text()
        assert result.command in str(found)
    for name, group in result.groups().items():
        assert found.groups()[name].equals(group)
    assert found.plot().axes or question in ("mle", "prior")


@pytest.mark.pymc
def test_draws_and_awkward_names_come_back(tmp_path, monkeypatch):
    import arviz

    model = driftline.parse("param draw[2] ~ Normal(0, 1); obs y[2]; observe { y ~ Normal(draw) }")
    draws = np.random.default_rng(1).normal(size=(2, 200, 2))
    monkeypatch.setattr(
        "driftline.inference.jobs.solve", lambda *_: Run("nuts", draws={"draw": draws})
    )
    result = model.fit({"y": np.eye(2)}, seed=1)
    result.save(tmp_path / "a.nc")
    found = driftline.open(tmp_path / "a.nc")
    assert_array_equal(found.draws["draw"], draws)
    assert_array_equal(found.parameters["draw"]["sd"], result.parameters["draw"]["sd"])
    assert_array_equal(found.to_arviz().posterior["draw_"], draws)
    assert [axes.get_xlabel() for axes in found.plot().axes] == ["draw[0]", "draw[1]"]
    assert (found.log_likelihood, found.states) == (None, {})
    alone = arviz.from_netcdf(tmp_path / "a.nc").attrs
    assert (alone["model"], alone["seed"]) == (model.source.text, 1)
    assert json.loads(alone["versions"])["arviz"] == arviz.__version__
    assert alone["data_sha256"] == found.provenance["data_sha256"]


def test_long_arrays_are_not_saved_twice(tmp_path):
    import xarray

    nile().filter(flows(5000), **KNOWN).save(tmp_path / "a.nc")
    with xarray.open_dataset(tmp_path / "a.nc") as root:
        assert len(root.attrs["record"]) < 5000


def test_provenance_follows_the_values_and_not_the_file(tmp_path):
    def origin(text, **keywords):
        (tmp_path / "d.csv").write_text(text)
        return nile().filter(tmp_path / "d.csv", **KNOWN, **keywords).provenance

    first = origin("t,volume\n1,900.5\n2,\n", method="kalman", threads=1)
    assert first["model"] == {str(NILE): NILE.read_text()}
    assert first["settings"] == {"method": "kalman", **KNOWN}
    assert first["versions"]["numpy"] == np.__version__
    assert origin("volume;t\nNA;2\n900,5;1\n", method="kalman", threads=2) == first
    others = ("t,volume\n1,900.6\n2,\n", "t,volume\n1,900.5\n3,\n", "t,volume\n1,\n2,900.5\n")
    assert len({first["data_sha256"], *(origin(text)["data_sha256"] for text in others)}) == 4


@pytest.mark.parametrize("name", ["filter-v1.json", "filter-v1.nc", "fit-v1.nc"])
def test_stored_files_open(name):
    found = driftline.open(STORED / name)
    assert (found.format_version, found.seed, found.time.tolist()) == (1, 1, [1871, 1872])
    assert "obs volume" in found.provenance["model"]["nile.ssm"]
    if found.command == "filter":  # the first row's variance, by Bayes' rule
        assert found.states["level"]["sd"][0] ** 2 == pytest.approx(1 / (500**-2 + 122.9**-2))
    else:
        mean = found.to_pandas().loc["level_sd", "mean"]
        assert found.draws["level_sd"].mean() == pytest.approx(mean)


def test_a_later_format_is_refused(tmp_path):
    later = json.loads((STORED / "filter-v1.json").read_text())
    later["format_version"] = formats.FORMAT_VERSION + 1
    (tmp_path / "a.json").write_text(json.dumps(later))
    with pytest.raises(driftline.DataError, match="upgrade"):
        driftline.open(tmp_path / "a.json")


@pytest.mark.parametrize("name", ["filter-v1.json", "filter-v1.nc"])
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.95])
def test_a_file_cut_short_is_refused(name, share, tmp_path):
    content = (STORED / name).read_bytes()
    (tmp_path / name).write_bytes(content[: int(share * len(content))])
    with pytest.raises(driftline.DataError, match="damaged"):
        driftline.open(tmp_path / name)


def test_other_files_are_refused(tmp_path):
    import xarray

    xarray.Dataset({"x": ("t", [1.0])}).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    (tmp_path / "a.json").write_text("[1]")
    shutil.copy(NILE.with_suffix(".csv"), tmp_path / "a.csv")
    for name in ("a.nc", "a.json", "a.csv", "absent.nc", ""):
        with pytest.raises(driftline.DataError, match=r"\.nc or \.json"):
            driftline.open(tmp_path / name)
