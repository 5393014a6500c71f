"""Results that the release saved still open, with all that they held."""

from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
from matplotlib import pyplot
from release.frozen import STORED, stored

import driftline

RESULTS = STORED / "results"
FILES = sorted(path.name for path in RESULTS.iterdir() if path.suffix != ".csv")
WITH_TABLES = [name for name in FILES if name != "check.json"]
NETCDF = [name for name in FILES if name.endswith(".nc")]


def assert_holds(found, expected, place="the record"):
    """Keys may have been added, at any depth."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert key in found, f"{place} has lost {key}"
            assert_holds(found[key], value, f"{place}.{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), place
        for ours, theirs in zip(found, expected, strict=True):
            assert_holds(ours, theirs, place)
    else:
        assert found == expected, place


def record_of(name):
    return stored(f"results/{Path(name).stem}.json")


@pytest.mark.parametrize("name", FILES)
def test_every_key_and_value_is_there_and_survives_another_save(name):
    result, record = driftline.open(RESULTS / name), record_of(name)
    assert isinstance(result, driftline.Result)
    assert_holds(result.to_dict(), record)
    assert [key for key in record if not hasattr(result, key)] == []
    for again in {"again.json", f"again{Path(name).suffix}"}:
        result.save(again)
        assert_holds(driftline.open(again).to_dict(), record)


@pytest.mark.parametrize("name", WITH_TABLES)
def test_the_table_is_the_one_that_was_saved(name):
    result = driftline.open(RESULTS / name)
    expected = pandas.read_csv((RESULTS / name).with_suffix(".csv"))
    result.save("again.csv")
    pandas.testing.assert_frame_equal(pandas.read_csv("again.csv"), expected, check_exact=True)
    frame = result.to_pandas().reset_index()
    assert list(frame) == list(expected)
    for column in expected.select_dtypes("number"):
        np.testing.assert_allclose(frame[column].astype(float), expected[column], rtol=1e-12)


# These two hold neither states nor draws of params.
@pytest.mark.parametrize("name", sorted(set(NETCDF) - {"check-prior.nc", "fit-mle.nc"}))
def test_it_can_be_shown_and_plotted(name):
    result = driftline.open(RESULTS / name)
    assert str(result).strip()
    figure = result.plot()
    assert any(axes.has_data() for axes in figure.axes)
    pyplot.close(figure)


@pytest.mark.parametrize(("suffix", "mark"), [("png", b"PNG"), ("svg", b"<svg")])
def test_it_can_be_saved_as_a_picture(suffix, mark):
    driftline.open(RESULTS / "forecast.json").save(f"again.{suffix}")
    assert mark in Path(f"again.{suffix}").read_bytes()


@pytest.mark.pymc
@pytest.mark.parametrize("name", NETCDF)
def test_arviz_gets_every_array(name):
    result = driftline.open(RESULTS / name)
    found = result.to_arviz()
    with xarray.open_datatree(RESULTS / name, engine="h5netcdf") as tree:
        assert tree.children
        for group, node in tree.children.items():
            for key, array in node.data_vars.items():
                assert found[group][key].dims == array.dims
                np.testing.assert_array_equal(found[group][key].values, array.values)
        if name.startswith("fit") and "posterior" in tree:
            np.testing.assert_array_equal(result.draws["level_sd"], tree["posterior"]["level_sd"])


def test_the_parts_of_a_result_are_results():
    sites = driftline.open(RESULTS / "filter-by.nc")
    assert list(sites.failed) == ["east"]
    north = record_of("filter-by")["series"]["north"]
    assert sites["north"].states["level"]["mean"].tolist() == north["states"]["level"]["mean"]
    assert driftline.open(RESULTS / "compare.nc").results["pmmh"].draws["level_sd"].shape == (2, 30)
    assert driftline.open(RESULTS / "forecast.json").time[0] == np.datetime64("2020-03-03")
