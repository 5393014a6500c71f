"""One table as many series, and one series row by row."""

import io
import os
import tracemalloc
from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import driftline
from driftline.data.dataset import read_dataset
from driftline.data.groups import read_groups
from driftline.data.named import read_table

from support.tables import assert_same_rows, row_reader, row_stream, saved, walk

NETWORK = """site;date;y
NA;01/02/2024;1,234
B;13/02/2024;2,5
C;01/02/2024;oops
NA;02/02/2024;3
;03/02/2024;4
B;12/02/2024;1
"""


def test_a_bad_series_does_not_lose_the_others(tmp_path):
    groups = read_groups(walk(), saved(tmp_path, NETWORK), "Site")
    assert list(groups) == ["NA", "B", "C", ""]
    # Alone, neither the dates nor the numbers of NA could be read.
    assert groups["NA"].series.stamps == ["2024-02-01", "2024-02-02"]
    assert groups["NA"].series.observations.tolist() == [[1.234], [3]]
    assert groups["B"].series.row_numbers.tolist() == [6, 2]
    assert "row 3, column 'y'" in str(groups["C"]) and "line 4" in str(groups["C"])
    assert "row 5, column 'site'" in str(groups[""])
    with pytest.raises(driftline.DataError, match="did you mean 'site'"):
        read_groups(walk(), tmp_path / "d.csv", "sites")


def test_each_group_is_what_its_rows_alone_give():
    generator = np.random.default_rng(1)
    data = {"year": generator.integers(0, 20, 300), "t": np.arange(300), "y": generator.random(300)}
    program = walk("obs y; time step=1")
    groups = read_groups(program, data, "year")
    assert len(groups) == 20
    for label, dataset in groups.items():
        rows = data["year"] == int(label)
        alone = read_dataset(program, {name: data[name][rows] for name in "ty"}).series
        assert_array_equal(dataset.series.steps, alone.steps)
        assert_array_equal(dataset.series.observations, alone.observations)


def test_named_columns(tmp_path):
    part = read_table(saved(tmp_path, NETWORK)).split("site")["B"]
    timing = part.timing("hour")
    assert timing.timeline.t.tolist() == [0, 24]
    assert part.numbers("Y")[timing.order].tolist() == [1, 2.5]
    assert part.labels("site") == ["B", "B"] and "date" in part and "x" not in part


@pytest.mark.parametrize(
    ("lines", "form"),
    [
        (["t,y\n1,5\n", "2,\n", "3,7\r\n"], "csv"),
        (["# log\nTitle\nt;y\ns;dB\n1;NA\n", "2;1,5\n"], "csv"),
        (["y\nNA\n", "5\n"], "csv"),
        (["5\n", "6\n"], "csv"),
        (['{"y": 1}\n', '{"y": null}\n'], "jsonl"),
    ],
)
def test_no_row_waits_for_the_next(lines, form):
    out, into = os.pipe()
    os.set_blocking(out, False)  # a read too many then ends the stream, and does not hang
    with open(out, "rb") as source, open(into, "wb", buffering=0) as sink:
        stream = row_stream(walk(), source)
        rows = iter(stream)
        for number, line in enumerate(lines, 1):
            sink.write(line.encode())
            assert next(rows).number == number
    assert stream.format == form


def test_the_first_row_is_not_held_back():
    class Counted(io.StringIO):
        reads = 0

        def readline(self, size=-1):
            self.reads += 1
            return super().readline(size)

    for above in ("", "y\n", "Title\ny\n[m]\n"):
        source = Counted(above + "5\n6\n7\n")
        next(iter(row_stream(walk(), source)))
        assert source.reads == above.count("\n") + 1


def test_memory_is_flat():
    start = np.datetime64("2024-01-01")
    source = io.StringIO(
        "date,y\n" + "".join(f"{start + np.timedelta64(day, 'D')},{day}\n" for day in range(4000))
    )
    rows = iter(row_stream(walk(), source))
    tracemalloc.start()
    try:
        used = []
        for _ in range(2):  # the first half fills the bounded caches of dates
            assert sum(1 for _ in islice(rows, 2000)) == 2000
            used.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert used[1] - used[0] < 16 * 2000  # less than one float and its pointer for each row


def test_dicts_give_the_numbers_of_a_table():
    program = walk("obs y[2]; input u; time start=0, step=0.5", "dt")
    given = [
        {"t": 1, "y": [0.1, None], "u": True},
        {"u": 2, "t": 1, "Y[1]": "3"},
        {"t": 2.2, "y": np.array([1 / 3, np.nan]), "u": 0, "note": "x"},
    ]
    table = {"t": [1, 1, 2.2], "y": [[0.1, None], [None, 3], [1 / 3, None]], "u": [1, 2, 0]}
    rows = list(map(row_reader(program).read, given))
    assert_same_rows(rows, read_dataset(program, table).series)
    assert any("same time" in notice for notice in rows[1].notices)
    assert rows[2].series().place(0) == "row 3 (time 2.2)"


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"t": 0, "y": 1, "u": 1}, "time goes back at row 2"),
        ({"t": 2.5, "y": 1, "u": 1}, "row 2 .* not a multiple"),
        ({"t": 5, "y": "x", "u": 1}, "row 2, column 'y'.*not a number"),
        ({"t": 5, "y": np.inf, "u": 1}, "infinite"),
        ({"t": 5, "y": [1, 2], "u": 1}, "no column 'y'"),
        ({"t": 5, "y": 1}, "row 2, column 'u'.*input"),
        ({"y": 1, "u": 1}, "row 2, column 't'.*empty"),
        ([5, 1, 1], "type list"),
    ],
)
def test_a_refused_row_leaves_no_trace(bad, message):
    reader = row_reader(walk("obs y; input u; time step=1"))
    reader.read({"t": 1, "y": 1, "u": 1})
    with pytest.raises(driftline.DataError, match=message):
        reader.read(bad)
    row = reader.read({"t": 3, "y": 1, "u": 1})
    assert (row.start, row.steps) == (1, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,y\n01/02/2024,1\n13/02/2024,1\n", "--dates day-first"),
        ("t;y\n1;1,234\n2;1,5\n", "--decimal"),
        ("date,y\n2024-10-27 02:59,1\n2024-10-27 02:00,1\n", "--timezone"),
        ("t,yy\n1,1\n", "did you mean 'yy'"),
        ('{"t": 1, "yy": 1}\n', "did you mean 'yy'"),
        ("t,y\n", "no rows"),
        ("", "empty"),
    ],
)
def test_what_a_stream_cannot_read(text, message):
    with pytest.raises(driftline.DataError, match=message):
        list(row_stream(walk(), io.StringIO(text)))


@pytest.mark.parametrize(
    ("times", "values", "warned"),
    [
        ([1, 2, 3, 5, 9], [1] * 5, {4: "uneven-gaps"}),
        ([1, 2, 3, 4.005], [1] * 4, {4: "uneven-gaps"}),
        ([1950, 1950.083, 1950.167], [1] * 3, {}),
        (["2024-01", "2024-02", "2024-03", "2024-05"], [1] * 4, {4: "uneven-gaps"}),
        (["2024-01", "2024-02", "2024-03", "2024-04"], [1] * 4, {}),
        ([1, 2, 3], [5, -999, -999], {2: "suspect-missing-code"}),
        ([1, 2, 3], [-90, -99, -80], {}),
    ],
)
def test_a_stream_warns_once_and_as_a_table_does(times, values, warned):
    reader = row_reader(walk())
    rows = [reader.read({"t": t, "y": y}) for t, y in zip(times, values, strict=True)]
    assert {row.number: concern.code for row in rows for concern in row.concerns} == warned
    whole = read_dataset(walk(), {"t": times, "y": values})
    assert [concern for row in rows for concern in row.concerns] == whole.concerns


@pytest.mark.parametrize(("day", "codes"), [("03-31", ["clock-change"]), ("03-30", [])])
def test_an_hour_is_taken_for_daylight_saving_only_when_clocks_change(day, codes):
    program = walk('obs y; time unit="hour"', "dt")
    text = "t,y\n" + "".join(f"2024-{day} 0{hour}:00,1\n" for hour in (0, 1, 3))
    rows = row_stream(program, io.StringIO(text))
    assert [concern.code for row in rows for concern in row.concerns] == codes
    assert [concern.code for concern in read_dataset(program, io.StringIO(text)).concerns] == codes
