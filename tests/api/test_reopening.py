"""Saved results open whole, with nothing but the file, and say where they came from."""

import copy
import json
import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_array_equal

import driftline
from driftline.inference.core.results import Run
from driftline.render import netcdf
from driftline.results.record import FORMAT_VERSION

from support.scaling import NILE, SDS, flows, nile, rivers

pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")

STORED = Path(__file__).with_name("stored")
RELEASED = Path(__file__).parents[1] / "release" / "stored" / "results"
KNOWN = {"set": SDS, "seed": 1}
PRIOR_DRAWN = ">prior</text>"  # in a legend


def dated():
    hours = pd.date_range("2024-03-30", periods=120, freq="h", tz="Europe/Madrid")
    volume = np.where(np.arange(120) % 7, flows(120)["volume"], np.nan)
    return pd.DataFrame({"volume": volume}, hours)


def uneven_rivers():
    """Series of two lengths, of which one warns, and a third that fails."""
    times = {"Blue": [0, 1, 5, 6], "=White": [0, 1, 2], "Dry": [1, 0, 2]}
    rows = [(river, t, 900.5 + 7 * t) for river, own in times.items() for t in own]
    return pd.DataFrame(rows, columns=["river", "t", "volume"])


def known_levels():
    return pd.DataFrame({"t": np.arange(12), "volume": flows(12)["volume"], "level": 1000.0})


QUESTIONS = {
    "check": lambda: nile().check({"t": [0, 1, 5], "volume": [900, 950, 990]}),
    "filter": lambda: nile().filter(flows(150), residuals=True, **KNOWN),
    "dates": lambda: nile().smooth(dated(), **KNOWN),
    "forecast": lambda: nile().forecast(known_levels()[:9], 3, truth=known_levels(), **KNOWN),
    "dated forecast": lambda: nile().forecast(dated(), 3, **KNOWN),
    "simulate": lambda: nile().simulate(5, seed=1),
    "fit": lambda: nile().fit(flows(20), draws=50, chains=2, seed=1),
    "mle": lambda: nile().fit(flows(30), method="mle", seed=1),
    "compare": lambda: nile().compare(flows(9), methods="kalman,bootstrap", **KNOWN),
    "select": lambda: driftline.select({"a": NILE, "b": NILE}, flows(9), each=True, **KNOWN),
    "by": lambda: nile().filter(uneven_rivers(), by="river", **KNOWN),
    "forecast by": lambda: nile().forecast(rivers(["a", "b"], 5), 2, by="river", **KNOWN),
    "prior": lambda: nile().prior_predictive(flows(9), seed=1),
}


def headings(page):
    return set(re.findall("<h2>(.*)</h2>", page))


def assert_same_answer(found, result):
    assert type(found) is type(result) and str(found) == str(result)
    assert found.to_dict() == result.to_dict()
    assert found._repr_html_() == result._repr_html_()
    assert len(found.warning_codes) == len(found.warnings) and "uncoded" not in found.warning_codes
    pd.testing.assert_frame_equal(found.to_pandas(), result.to_pandas())
    if ".csv" in result.suffixes:
        found.save("b.csv")
        assert Path("b.csv").read_text() == Path("a.csv").read_text()


@pytest.mark.parametrize("question", QUESTIONS)
def test_every_kind_of_result_comes_back(question, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = QUESTIONS[question]()
    for suffix in {".json", ".nc", ".csv"} & set(result.suffixes):
        result.save(f"a{suffix}")
    lean = driftline.open("a.json")
    whole = [pickle.loads(pickle.dumps(result)), copy.deepcopy(result)]
    if question != "check":
        driftline.open("a.nc").save("again.nc")
        whole += [driftline.open("a.nc"), driftline.open("again.nc")]
    for found in (lean, *whole):
        assert isinstance(found, driftline.Result)
        assert_same_answer(found, result)
    groups = result.groups()
    for found in whole:
        assert found.groups().keys() == groups.keys()
        assert all(found.groups()[name].equals(group) for name, group in groups.items())
    assert any(axes.has_data() for axes in whole[-1].plot().axes) or question == "check"
    pyplot.close("all")

    page = result.to_html()  # which finds any residuals that were not yet found
    assert whole[-1].to_html() == page
    needs_data = {"Posterior predictive check", "Prior predictive check"}
    if "residuals" not in lean.to_dict():
        needs_data |= {"One-step predictions", "Outliers and breaks"}
    assert headings(lean.to_html()) == headings(page) - needs_data


def test_the_parts_of_a_result_keep_their_codes_errors_and_data(tmp_path):
    result = QUESTIONS["by"]()
    result.save(tmp_path / "a.nc")
    found = driftline.open(tmp_path / "a.nc")
    assert found.warning_codes == ["uneven-gaps", "series-failed"]
    assert [part.warning_codes for part in found.values()] == [["uneven-gaps"], []]
    assert type(found.failed["Dry"]) is driftline.DataError
    for label, part in result.items():
        assert found[label].provenance == part.provenance
        pd.testing.assert_frame_equal(
            found[label].residuals.to_pandas(), part.residuals.to_pandas()
        )


def test_a_json_file_says_that_it_cannot_give_residuals_that_it_lacks(tmp_path):
    nile().filter(flows(9), **KNOWN).save(tmp_path / "a.json")
    with pytest.raises(driftline.UsageError, match="saved without its residuals"):
        driftline.open(tmp_path / "a.json").plot("residuals")


def test_a_reopened_result_never_reads_the_files_that_its_model_loaded(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("centre.csv").write_text("40\n50\n")
    model = driftline.parse("""
        const centre = load("centre.csv"); param mean ~ Normal(centre[1], 1); state x; obs y
        init { x ~ Normal(0, 1) }; step { x' ~ Normal(0, 1) }
        observe { y ~ Normal(mean + x, 1) }""")
    result = model.filter({"y": [53, 51, 51]}, seed=1)
    result.save("a.nc")
    result.save("a.json")
    Path("centre.csv").write_text("40\n52\n")
    page = result.to_html()
    assert PRIOR_DRAWN in page and driftline.open("a.nc").to_html() == page
    assert PRIOR_DRAWN not in driftline.open("a.json").to_html()


ESTIMATED = {"States", "Row by row", "One-step predictions"}
FITTED = {"States", "Priors and posteriors", "Posterior predictive check"}


@pytest.mark.parametrize(
    ("name", "sections"),
    [
        ("check.json", {"Methods"}),
        ("check-prior.nc", {"Prior predictive check"}),
        ("simulate.json", {"Simulated data"}),
        ("filter-warned.json", ESTIMATED),
        ("filter-warned.nc", ESTIMATED),
        ("filter-by.nc", {"Series"}),
        ("forecast.nc", {"Forecast"}),
        ("fit-mle.json", {"Priors and posteriors"}),
        ("select.json", {"The evidence over time"}),
        pytest.param("fit-smc.nc", FITTED, marks=pytest.mark.pymc),
        pytest.param("compare.nc", {"The verdict", *FITTED}, marks=pytest.mark.pymc),
    ],
)
def test_files_of_the_first_release_make_reports(name, sections):
    found = driftline.open(RELEASED / name)
    page = found.to_html()
    assert headings(page) >= sections
    assert found.warning_codes == ["uncoded"] * len(found.warnings)
    assert (PRIOR_DRAWN in page) == ("Priors and posteriors" in sections)
    if name != "check.json":  # which held neither the model's text nor the settings
        assert "<math" in page and f'"command">driftline {found.command} level.ssm' in page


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
    defaults = {"all_steps": False, "covariance": False, "missing": [], "sort": False}
    assert first["settings"] == {"method": "kalman", **KNOWN, **defaults}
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


@pytest.mark.study
def test_a_slow_start_is_not_taken_for_damage_but_a_hang_is(monkeypatch):
    stored = STORED / "filter-v1.nc"
    slow = "import time\nwhile time.process_time() < 3.5: pass\n"
    with monkeypatch.context() as patch:
        patch.setattr(netcdf, "_READ_ALL", slow + netcdf._READ_ALL)
        assert driftline.open(stored).seed == 1
    monkeypatch.setattr(netcdf, "_READ_ALL", f"{netcdf._READ_ALL}while True: pass")
    with pytest.raises(driftline.DataError, match="damaged"):
        driftline.open(stored)


def test_a_file_opens_where_no_other_python_can_start(monkeypatch, tmp_path):
    monkeypatch.setattr("sys.executable", str(tmp_path / "absent"))
    assert driftline.open(STORED / "filter-v1.nc").seed == 1


def test_a_later_format_is_refused(tmp_path):
    later = json.loads((STORED / "filter-v1.json").read_text())
    later["format_version"] = FORMAT_VERSION + 1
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
