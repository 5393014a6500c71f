"""Tables as people save them give what a clean file gives, or name the flag that settles them."""

import gzip
import io
import subprocess
import sys
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import driftline
from driftline.cli.flags import reading
from driftline.common.options import Reading
from driftline.data.dataset import read_dataset
from driftline.data.named import read_table
from driftline.data.readers import sources

from support.tables import assert_same_rows, row_stream, saved, walk

NAN = np.nan
CLEAN = "t,y\n1,1234.5\n2,\n3,-7.25\n"
Y = [1234.5, NAN, -7.25]


def read(folder, content, declarations="obs y", **keywords):
    return read_dataset(walk(declarations), saved(folder, content), Reading.of(**keywords))


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "|", ", ", " ;  ", ",\t")),
        CLEAN.replace("\n", ",\r\n") + ",,\r\n,,\r\n",
        CLEAN + "\0\0\0",
        "t;y\n1;1234,5\n2;N/D\n3;-7,25\n",
        "t;y\n1;1.234,5\n2;-\n3;−7,25\n",
        "t\ty\n1\t1\u00a0234,5\n2\t-.-\n3\t-725E-2\n",
        't,y\n1,"1,234.5"\n2,null\n3,-7.25\n',
        "sep=:\nt:y\n1:1234.5\n2:\n3:-7.25\n",
        "  t       y\n  1  1234.5\n  2      NA\n  3   -7.25\n",
        "# t y\n1 1234.5\n2 nan\n3 -7.25\n",
        "Survey, 2024\nSite,North\nRows,3\n\n" + CLEAN,
        "Field,Readings\nt,y\ns,dB\n1,1234.5\n2,\n3,-7.25\nTotal,1227.25\n\nSource: a notebook\n",
        "t,y\n[s],[m/s]\n1,1234.5\n2,\nt,y\n[s],[m/s]\n3,-7.25\n",
        "t,y\n,-\n1,1234.5\n2,\n,\n3,-7.25\n",
        "```csv\n" + CLEAN + "```\n",
        "| t | y |\n|---|---|\n| 1 | 1234.5 |\n| 2 | |\n| 3 | -7.25 |\n",
        "t,note,y\n1,a;b,1234.5\n2,c;d,\n3,e;f,-7.25\n",
        "t,site,y\n1,Möné,1234.5\n2,é,\n3,à,-7.25\n".encode("cp1252"),
        '{"t": 1, "y": 1234.5}\n{"t": 2, "y": null}\n\n{"y": -7.25, "t": 3}\n',
    ],
)
def test_forms_of_one_table(tmp_path, content):
    series = read(tmp_path, content).series
    assert_array_equal(series.time, [1, 2, 3])
    assert_array_equal(series.observations[:, 0], Y)
    assert_array_equal(read_table(tmp_path / "d.csv").numbers("y"), Y)
    assert_same_rows(list(row_stream(walk(), tmp_path / "d.csv")), series)


@pytest.mark.parametrize(
    ("content", "keywords", "values"),
    [
        ("y\n1,5\n\n2\n", {}, [1.5, NAN, 2]),
        ("1.5\n\n2\n", {}, [1.5, NAN, 2]),
        ("NA\n1\n", {}, [NAN, 1]),
        ("y,flag\n,y\n1,n\n", {}, [NAN, 1]),
        ("y,z\n---,---\n1,2\n", {}, [NAN, 1]),
        ("y,z\n1,1\n,\n2,2\n,\n", {}, [1, NAN, 2]),
        ("1 5\n2 6\n", {"column": {"y": "column2"}}, [5, 6]),
        ("t;y\n1;1,234\n2;0,5\n", {}, [1.234, 0.5]),
        ("t;y;z\n1;1.234;0,5\n", {}, [1234]),
        ("t;y\n1;1,234\n", {"decimal": "comma"}, [1.234]),
        ("t;y\n1;1,234\n", {"decimal": "point"}, [1234]),
        ("t\ty\n1\t1.234\n", {}, [1.234]),
        ("t,y\n-999,-999.0\n0,x\n1,5\n", {"missing": [-999, "x"]}, [NAN, NAN, 5]),
        ("t;y\n1;-99,9\n2;5,5\n", {"missing": -99.9}, [NAN, 5.5]),
        ("y\nTRUE\nNA\nfalse\n", {}, [1, NAN, 0]),
        ("y,z\n0,0\ny,z\n1,2\n", {"header": 3}, [1]),
        ("t~y\n1~5\n", {"separator": "~"}, [5]),
        (gzip.compress(CLEAN.encode(), mtime=0), {}, Y),
        ('[{"y": 1}, {"y": 2}]', {}, [1, 2]),
    ],
)
def test_values(tmp_path, content, keywords, values):
    assert_array_equal(read(tmp_path, content, **keywords).series.observations[:, 0], values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t;y\n1;1.120\n2;963\n", "'1.120', which is ambiguous.*\n.*--decimal"),
        ("t\ty\n1\t963\n2\t1.120\n", "row 2.*ambiguous"),
        ("t;y\n1;1,5\n2;2,5\n3;3.5\n", "row 3.*'3.5'.*\n.*--decimal"),
        ('t,y\n1,1.234\n2,2.345\n3,"3,5"\n', "row 3.*'3,5'"),
        ("Title\n\nt,y\n# note\n1,5\n\n2,ND\n", r"row 2, column 'y' .*\(line 7\).*\n.*--missing"),
        ("t,y\n1,about 5\n2,6\n3,7\n", "row 1, column 'y'"),
        ("y\nfive\n6\n7\n", "row 1, column 'y'"),
        ("y\n6\n7\nfive\n", "row 3, column 'y'"),
        ("y\n1\n0\nn\n", "row 3, column 'y'"),
        ("y,t\n1,1\n#####,2\n", "row 2, column 'y'"),
        ("t,y\n1,5\nTotal,5\n2,6\n", "row 2, column 't'"),
        ("t,y\n1,5,5\n2,6,5\n", "row 1 .* 3 cells"),
        ("datetime\n2024-01-01 10:00\n", "its columns are 'datetime'"),
        ("1,5\n2,6\n", "no column 'y'.*\n.*'column1' and 'column2'"),
        ('{"y": 1}\n{"y": \n', "line 2 .* not valid JSON"),
        (bytes(range(32)) * 9, "not a table"),
        (b"PK\x03\x04broken", "not an Excel workbook"),
        (b"PAR1\x15broken", "not a valid Parquet"),
        (b"\x1f\x8bbroken", "cannot read"),
    ],
)
def test_what_is_refused(tmp_path, content, message):
    with pytest.raises(driftline.DataError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    "text",
    [
        "t,y\n1,5\n2,\n3,7.5",
        "\ufefft,y\r\n1,5\r\n2,NA\r\n3,7.5\r\n\r\n",
        "t,y\r1,5\r2,NaN\r3,75e-1\r",
        '# a "note\n\n"t", " Y "\n1, "5"\n# more\n\n2,""\n3,7.5\n',
        't,note,y\n1,"a, b",5\n2,"two\n# lines",#N/A\n3,,7.5\n',
        "t,y\n3,7.5\n2,\n1,5\n",
    ],
)
def test_spellings_of_one_table(tmp_path, text):
    series = read(tmp_path, text).series
    assert_array_equal(series.time, [1, 2, 3])
    assert_array_equal(series.observations[:, 0], [5, NAN, 7.5])


@pytest.mark.parametrize("hole", ["", " ", '""', "#N/A"])
def test_a_hole_in_a_one_column_file_keeps_its_row(tmp_path, hole):
    dataset = read(tmp_path, f"y\n{hole}\n1\n{hole}\n2\n\n")
    assert_array_equal(dataset.series.observations[:, 0], [NAN, 1, NAN, 2])
    assert_array_equal(dataset.series.time, [0, 1, 2, 3])
    assert "numbered from 0" in dataset.notices[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,y\n# note\n1,5\n2,five", "row 2, column 'y'.*'five', which is not a number"),
        ("y\n1\n#DIV/0!\n", "row 2, column 'y'.*not a number"),
        ("t,y\n1,1_0", "row 1, column 'y'.*not a number"),
        ('t,y\n1,"1,234"', "row 1, column 'y'.*ambiguous.*\n.*--decimal comma"),
        ("t,y\n1,5\n2,-inf", "row 2, column 'y'.*infinite"),
        ("t,y\n1,5\ninf,6", "row 2, column 't'.*infinite"),
        ("t,y\n1,5\n,6", "row 2, column 't'.*empty"),
        ("t,y\n1,5\n2,6,7", "row 2 .* 3 cells"),
        ("t,y\n1,5\n2", "row 2 .* 1 cell"),
        ('t,y\n1,"5\n2,6', "line 2 .* not valid CSV"),
        ("t:y\n1:5", "--separator"),
        ("t,yy\n1,5", "no column 'y'(.|\n)*did you mean 'yy'(.|\n)*--column y="),
        ("y,y\n1,5", "2 columns called 'y'"),
        ("year,day,y\n1,1,5", "'year' and 'day'\n.*--time"),
        ("t,y\n", "no rows"),
        ("", "empty"),
        (b"t,y\n1,\xff", "row 1, column 'y'.*not a number"),
    ],
)
def test_bad_tables(tmp_path, text, message):
    with pytest.raises(driftline.DataError, match=message):
        read(tmp_path, text)


def test_an_empty_input_names_its_row_in_the_file(tmp_path):
    with pytest.raises(driftline.DataError, match=r"row 3, column 'u'.*input"):
        read(tmp_path, "t,y,u\n3,1,1\n2,1,1\n1,1,\n", "obs y; input u; output v = u")


@pytest.mark.parametrize(
    ("header", "declarations", "time"),
    [
        ("T,y,a", "obs y", []),
        (" Year ,y,a", "obs y", ["Year"]),
        ("day,y,year", "obs y; input year", ["day"]),
        ("t,T,a", 'obs y from "T"', ["t"]),
        ("t,y,when", 'obs y; time column="When"', ["when"]),
    ],
)
def test_the_time_column(tmp_path, header, declarations, time):
    assert read(tmp_path, f"{header}\n1,2,3", declarations).time_columns == time


def test_columns_match_loosely_and_can_be_overridden(tmp_path):
    text, vector = "Wind Speed,b,c\n1,2,3", 'obs y[2] from "wind_speed", "B"'
    assert read(tmp_path, text, vector).series.observations.tolist() == [[1, 2]]
    assert read(tmp_path, text, vector, column={"y": "c,b"}).series.observations.tolist() == [
        [3, 2]
    ]
    assert read(tmp_path, text, vector, column={"y[1]": "c"}).series.observations.tolist() == [
        [1, 3]
    ]
    for wrong, message in (({"y": "c"}, "needs 2 columns"), ({"x": "c"}, "not an obs")):
        with pytest.raises(driftline.UsageError, match=message):
            read(tmp_path, text, vector, column=wrong)


DATES = pd.date_range("2024-03-30", periods=3)
HOLED = [5, None, 7]


@pytest.mark.parametrize(
    "data",
    [
        {"y": HOLED},
        {"y": np.ma.masked_equal([5, -1, 7], -1)},
        {"date": DATES.to_numpy(), "y": np.array([[5], [NAN], [7]])},
        {"date": DATES.date, "y": HOLED},
        pd.DataFrame({"y": pd.array(HOLED, "Int64"), "note": ["a", "b", "c"]}),
        pd.DataFrame({"y": HOLED, "year": 2024}, DATES),
        pd.DataFrame({"y": HOLED}, DATES.tz_localize("Europe/Madrid")),
        pd.DataFrame({"y": HOLED}, pd.period_range("2024-01", periods=3, freq="M")),
        pd.DataFrame({"y": HOLED, "t": [0, 1, 2]}).set_index("t"),
        pd.Series(HOLED, DATES, name="y"),
    ],
)
def test_frames_and_arrays(data):
    dataset = read_dataset(walk(), data)
    assert_array_equal(dataset.series.observations[:, 0], [5, NAN, 7])
    assert_array_equal(dataset.series.time, [0, 1, 2])
    assert not dataset.concerns


def test_an_array_fills_a_matrix_obs_row_by_row():
    values = np.arange(12).reshape(2, 2, 3)
    series = read_dataset(walk("obs y[2, 3]"), {"y": values}).series
    assert_array_equal(series.observations, values.reshape(2, 6))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1, 2], "cannot be of type list"),
        ({}, "no rows"),
        ({"y": 1}, "single value"),
        ({"y": [1, 2], "t": [1]}, "'t' has 1 row, but 'y' has 2"),
        ({"y": [[1], [1, 2]]}, "differ in length"),
        ({"y": [1j]}, "not a number"),
        ("absent.csv", "cannot read the data absent.csv"),
    ],
)
def test_bad_arrays(data, message):
    with pytest.raises(driftline.DataError, match=message):
        read_dataset(walk(), data)


def test_an_undeclared_code_for_no_value_is_pointed_out(tmp_path):
    (concern,) = read(tmp_path, "y\n5\n-999\n6\n").concerns
    assert concern.code == "suspect-missing-code"
    assert "row 2" in concern.message and "--missing -999" in concern.remedy
    assert not read(tmp_path, "y\n-90\n-99\n-80\n").concerns


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Año", "cp1252"), ("Шум", "cp1251"), ("騒音", "cp932"), ("Głośność", "cp1250")],
)
def test_a_code_page_is_told_by_the_names_that_the_model_expects(tmp_path, name, encoding):
    dataset = read(tmp_path, f"t,{name}\n1,5\n".encode(encoding), f'obs y from "{name}"')
    assert dataset.columns == {"y": name}
    assert any("--encoding" in notice for notice in dataset.notices)
    assert read_table(tmp_path / "d.csv", encoding=encoding).names == ["t", name]


def workbook(folder, **sheets):
    import openpyxl

    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "d.xlsx")
    return folder / "d.xlsx"


DAYS = [datetime(2024, 1, day) for day in (1, 2, 3)]
SHEET = [["Survey"], [], ["date", "y"], *zip(DAYS, [1.234, None, -7], strict=True)]


def test_excel_and_parquet(tmp_path):
    import xlwt

    old = xlwt.Workbook()
    sheet, dated = old.add_sheet("a"), xlwt.easyxf(num_format_str="D/M/YY")
    for row, cells in enumerate(SHEET):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell, *[dated] * isinstance(cell, datetime))
    old.save(tmp_path / "d.xls")
    pd.DataFrame({"y": [1.234, None, -7]}, DAYS).to_parquet(tmp_path / "d.parquet")
    workbook(tmp_path, notes=[["Read me"]], data=SHEET)
    for name in ("d.xls", "d.xlsx", "d.parquet"):
        series = read_dataset(walk(), tmp_path / name).series
        assert series.stamps == ["2024-01-01", "2024-01-02", "2024-01-03"]
        assert_array_equal(series.observations[:, 0], [1.234, NAN, -7])


def test_a_sheet_must_be_chosen_if_several_fit(tmp_path):
    path = workbook(tmp_path, north=SHEET, south=[["y"], [9]])
    with pytest.raises(driftline.DataError, match=r"'north' and 'south'\n.*--sheet"):
        read_dataset(walk(), path)
    for sheet in ("South", 3):
        assert read_dataset(walk(), path, Reading.of(sheet=sheet)).series.observations.tolist() == [
            [9]
        ]


@pytest.mark.parametrize("cell", ["#DIV/0!", "=1+1", DAYS[0]])
def test_a_faulty_cell_in_a_sheet_is_no_hole(tmp_path, cell):
    with pytest.raises(driftline.DataError, match=r"row 2, column 'y' .*sheet row 3"):
        read_dataset(walk(), workbook(tmp_path, a=[["t", "y"], [1, 5], [2, cell]]))


def test_standard_input_is_read_whole(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"t;y\n2;1,5\n1;3\n")))
    assert read_dataset(walk(), "-").series.observations.tolist() == [[3], [1.5]]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(sources, "MAX_DATA_BYTES", 1000)
    with pytest.raises(driftline.DataError, match="larger than the limit"):
        read(tmp_path, pack(b"y\n" + b"1\n" * 1000))


@pytest.mark.parametrize("name", [*list(Reading.table())[6:], "column", "decimals"])
def test_a_bad_keyword_is_named(tmp_path, name):
    with pytest.raises(driftline.UsageError, match=name):
        read(tmp_path, CLEAN, **{name: "nonsense"})


def test_each_keyword_has_a_flag():
    flags = reading(lambda: None).__click_params__
    assert {flag.name for flag in flags} == set(Reading.table()) - {"inputs", "inputs_time"}


def test_a_clean_file_needs_no_large_library(tmp_path):
    path = saved(tmp_path, "date,y\n2024-01-01,5\n")
    script = (
        "import sys; from driftline.data.named import read_table; "
        "read_table(sys.argv[1]).timing(); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script, path], text=True).split()
    assert not {"pandas", "dateutil", "charset_normalizer", "openpyxl", "pyarrow"} & set(loaded)
