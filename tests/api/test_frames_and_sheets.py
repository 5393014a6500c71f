"""Labelled arrays, columns of lists and spreadsheets give what a plain table gives."""

import io
import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

import driftline
from driftline.common.options import Reading
from driftline.data.dataset import read_dataset
from driftline.data.named import read_table

from support.spreadsheets import ods, ods_number, ods_row, ods_text, xls, xlsx, zipped
from support.tables import saved, walk

NAN = np.nan
DAYS = pd.to_datetime(["2024-03-29", "2024-03-30", "2024-04-02", "2024-04-03"])
INDEXES = [
    DAYS,
    DAYS.rename("when"),
    DAYS.tz_localize("Europe/Madrid"),
    pd.Index(DAYS.date),
    pd.PeriodIndex(["2024-01", "2024-02", "2024-05", "2024-06"], freq="M"),
    pd.Index([1, 2, 5, 6], name="t"),
    pd.to_timedelta([0, 24, 96, 120], "h").rename("time"),
]


def assert_same(data, frame):
    ours, theirs = (read_table(one) for one in (data, frame))
    assert ours.names == theirs.names
    assert_array_equal(ours.timing().timeline.labels, theirs.timing().timeline.labels)
    assert len(set(np.diff(ours.timing().timeline.t))) > 1  # not the rows' numbers
    for name in frame.columns:
        assert_array_equal(ours.numbers(name), frame[name].astype(float))


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("rows", [[0, 1, 2, 3], [3, 0, 2]])
def test_a_dict_of_series_is_a_frame(index, rows):
    y = pd.Series([1.5, 2, 3, 4], index)
    data = {"y": y, "u": y.astype(int).iloc[rows], "v": y.astype(str).iloc[rows], "w": [5, 6, 7, 8]}
    assert_same(data, pd.DataFrame(data))


def test_series_in_two_zones_meet_at_the_same_instants():
    y = pd.Series([1.0, 2, 3, 4], DAYS.tz_localize("Europe/Madrid"))
    data = {"y": y, "u": y.tz_convert("Asia/Tokyo")[1:]}
    assert_same(data, pd.DataFrame(data))


def test_frames_and_xarrays_in_a_dict_keep_their_dates():
    import xarray

    frame = pd.DataFrame(np.arange(8.0).reshape(4, 2), DAYS.rename("time"), ["y[0]", "y[1]"])
    assert_same({"y": frame.set_axis(["a", "b"], axis=1)}, frame)
    assert_same({"y": xarray.DataArray(frame)}, frame)
    assert_same(xarray.Dataset({"y": xarray.DataArray(frame)}), frame)


def test_an_arrow_column_keeps_its_zone():
    table = read_table({"time": pa.array(DAYS.tz_localize("Europe/Madrid"))})
    assert table.timing("day").timeline.t.tolist() == [0, 1, 4, 5]


@pytest.mark.parametrize("other", [None, DAYS.tz_localize("UTC"), DAYS[[0, 0, 1, 2]], INDEXES[4]])
def test_indexes_that_cannot_be_matched(other):
    with pytest.raises(driftline.DataError, match="indexes of 'y' and 'u' differ"):
        read_table({"y": pd.Series(1.0, DAYS), "u": pd.Series([1, 2, 3, 4], other)})


@pytest.mark.parametrize("kind", [pa.list_(pa.int64()), pa.large_list(pa.float32())])
def test_lists_are_vectors(tmp_path, kind):
    cells = [[1, 2], None, [None, 4], []]
    pq.write_table(pa.table({"y": pa.array(cells, kind)}), tmp_path / "d.parquet")
    for data in (tmp_path / "d.parquet", pd.DataFrame({"y": cells}), {"y": pd.Series(cells)}):
        observations = read_dataset(walk("obs y[2]"), data).series.observations
        assert_array_equal(observations, [[1, 2], [NAN, NAN], [NAN, 4], [NAN, NAN]])


def test_lists_of_lists_are_matrices(tmp_path):
    pq.write_table(pa.table({"y": [[[1, 2], [3, 4]], [None, [7, 8]]]}), tmp_path / "d.parquet")
    table = read_table(tmp_path / "d.parquet")
    assert_array_equal([table.numbers("y[0,1]"), table.numbers("y[1,0]")], [[2, NAN], [3, 7]])


def test_a_list_of_another_length_is_an_error_only_if_it_is_read():
    frame = pd.DataFrame({"y": [[1, 2], [3], [4, 5]], "z": [1, 2, 3]})
    assert read_table(frame).numbers("z").tolist() == [1, 2, 3]
    with pytest.raises(driftline.DataError, match=r"row 2.*1 value where other rows have 2"):
        read_dataset(walk("obs y[2]"), frame)


@pytest.mark.parametrize("book", [xls, xlsx])
@pytest.mark.parametrize("from_1904", [False, True])
@pytest.mark.parametrize("shown", ["[h]:mm:ss", "[mm]:ss", "[h]", "h:mm", "[Red]h:mm AM/PM"])
def test_elapsed_times(tmp_path, book, from_1904, shown):
    hours = [0, 12, 24, 36.5, 2400]
    path = saved(tmp_path, book([hour / 24 for hour in hours], shown, from_1904))
    assert read_table(path).timing("hour").timeline.t.tolist() == hours


@pytest.mark.parametrize("book", [xls, xlsx])
@pytest.mark.parametrize(("from_1904", "serial"), [(False, 45_292), (True, 43_830)])
@pytest.mark.parametrize(
    ("shown", "dates"), [("General", "excel"), ("d/m/yy", None), ("h:mm", None)]
)
def test_both_date_systems(tmp_path, book, from_1904, serial, shown, dates):
    path = saved(tmp_path, book([serial, serial + 31], shown, from_1904))
    series = read_dataset(walk(), path, Reading.of(dates=dates)).series
    assert series.stamps == ["2024-01-01", "2024-02-01"]


def test_serial_dates_from_1904_in_text_and_ods(tmp_path):
    settings = '<table:null-date table:date-value="1904-01-01"/>'
    book = ods([ods_row(ods_text("date")), ods_row(ods_number(43_830))], settings)
    for content, dates in (("date\n43830\n", "excel-1904"), (book, "excel")):
        timeline = read_table(saved(tmp_path, content), dates=dates).timing().timeline
        assert timeline.moments.tolist() == [datetime(2024, 1, 1)]


NAMES = ods_row(*map(ods_text, ["time", "y", "u"]))


def test_ods_with_repeats_and_durations(tmp_path):
    def elapsed(text):
        return f'<table:table-cell office:value-type="time" office:time-value="{text}"/>'

    gap, edge = "<table:table-cell/>", '<table:table-cell table:number-columns-repeated="16000"/>'
    rows = [
        NAMES,
        ods_row(elapsed("PT00H00M00S"), ods_number(1.234, repeats=2), edge),
        ods_row(elapsed("PT36H00M00.5S"), gap, ods_number(7), repeats=2),
        ods_row(edge, repeats=1_000_000),
    ]
    table = read_table(saved(tmp_path, ods(rows)))
    assert table.timing().timeline.t.tolist() == [0, 129_600.5, 129_600.5]
    assert_array_equal([table.numbers("y"), table.numbers("u")], [[1.234, NAN, NAN], [1.234, 7, 7]])


@pytest.mark.parametrize("stored", ['office:string-value=""', 'office:value="0"'])
def test_an_error_in_an_ods_cell_is_no_hole_and_no_zero(tmp_path, stored):
    fault = f"<table:table-cell {stored}><text:p>#DIV/0!</text:p></table:table-cell>"
    rows = [NAMES, ods_row(ods_number(1, repeats=3)), ods_row(ods_number(2), fault, ods_number(2))]
    with pytest.raises(driftline.DataError, match=r"sheet row 3.*#DIV/0!"):
        read_dataset(walk(), saved(tmp_path, ods(rows)))


def test_a_vast_sheet_is_refused(tmp_path):
    rows = [NAMES, ods_row(ods_number(1, repeats=10_000), repeats=1_000_000)]
    with pytest.raises(driftline.DataError, match="limit of 50,000,000 cells"):
        read_table(saved(tmp_path, ods(rows)))


def test_a_row_past_the_last_is_refused(tmp_path):
    archive = zipfile.ZipFile(io.BytesIO(xlsx([1, 2])))
    parts = {name: archive.read(name) for name in archive.namelist()}
    sheet = "xl/worksheets/sheet1.xml"
    parts[sheet] = parts[sheet].replace(b'<row r="3"', b'<row r="1000000000"')
    far = ods([NAMES, ods_row(repeats=2_000_000), ods_row(ods_number(1))])
    for content in (zipped(parts), far):
        with pytest.raises(driftline.DataError, match="1,048,576 rows"):
            read_table(saved(tmp_path, content))
