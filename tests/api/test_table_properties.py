"""Any input gives a table or one of our errors, and a stream gives what the whole file gives."""

import io
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import driftline
from driftline.common.options import Reading
from driftline.data.dataset import read_dataset
from driftline.data.groups import read_groups
from driftline.data.named import read_table

from support.tables import assert_same_rows, row_stream, walk

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)

HEADS = ["t,y\n", "date;y\n", "date,time,y\n", "y\n", "t y\n", '{"y": 1}\n', ""]
PIECES = [
    *[
        "1",
        "2",
        "13",
        "0.5",
        "1,234",
        "1e308",
        "-1e308",
        "inf",
        "NA",
        "x",
        "y",
        "t",
        '"',
        "#",
        "-",
        "/",
        ":",
        ".",
        "{",
        "}",
        "[",
        "é",
        "Total",
        "2024-02-29",
        "9:30",
    ],
    *["01/02/03", "5 Jan 24", "0001-01-01", "9999-12-31", "+01:00", " ", "\t", "\r", "\0", "²"],
    *[",", ";", "\n"] * 6,
]


@seeded
@given(
    st.sampled_from(HEADS),
    st.lists(st.sampled_from(PIECES), max_size=14).map("".join).map(str.encode) | st.binary(),
    st.sampled_from(["obs y", 'obs y; time step=0.5, unit="month"']),
    st.sampled_from([{}, {}, {"timezone": "Europe/Madrid"}, {"dates": "excel"}, {"header": 2}]),
)
def test_any_bytes_give_a_series_or_our_error(head, rest, declarations, keywords):
    content, program = head.encode() + rest, walk(declarations)
    with suppress(driftline.DataError):
        series = read_dataset(program, io.BytesIO(content), Reading.of(**keywords)).series
        assert np.all(np.diff(series.time) >= 0) and not np.isinf(series.observations).any()
    with suppress(driftline.DataError):
        assert all(row.steps >= 0 for row in row_stream(program, io.BytesIO(content), **keywords))
    with suppress(driftline.DataError):
        assert read_groups(program, io.BytesIO(content), "t", Reading.of(**keywords))
    with suppress(driftline.DataError):
        table = read_table(io.BytesIO(content), **keywords)
        assert len(table.timing().order) == len(table)


@seeded
@given(
    st.lists(st.none() | st.floats(-1e7, 1e7).map(lambda x: round(x, 3)), min_size=1, max_size=6),
    st.sampled_from([",", ";", "\t", "|"]),
    st.sampled_from([",.", ".,", " ,", "'.", "_.", "_,"]),
    st.sampled_from(["", "Title\n\n", "# note\n", "Made{0}2024-01-01\nRows{0}5\n"]),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["{}", "{:.3f}", "{:,.3f}"]),
)
def test_a_saved_table_reads_back_or_asks(values, separator, marks, above, encoding, end, form):
    def written(value):
        text = "" if value is None else form.format(value).translate(str.maketrans(",.", marks))
        return f'"{text}"'.replace("_", "") if separator in text else text.replace("_", "")

    rows = [["site", "t", "y"], *(["Peña", str(t), written(v)] for t, v in enumerate(values))]
    text = above.format(separator) + "".join(separator.join(row) + "\n" for row in rows)
    content = text.replace("\n", end).encode(encoding)
    try:
        series = read_dataset(walk(), io.BytesIO(content)).series
    except driftline.DataError as error:
        assert "ambiguous" in error.message and "--decimal" in error.hint
        series = read_dataset(walk(), io.BytesIO(content), Reading.of(decimal=marks[1])).series
    assert_array_equal(series.observations[:, 0], np.array(values, float))
    assert_same_rows(list(row_stream(walk(), io.BytesIO(content), decimal=marks[1])), series)


@seeded
@given(
    st.lists(st.sampled_from([0, 1 / 12, 1 / 12, 0.1, 1, 1, 1 / 24, 29, 31]), max_size=6),
    st.sampled_from([2, 3, 12, "dates", "dates", "dates"]),
    st.sampled_from(["", "step=1, ", f"step={1 / 12}, ", "start=-1, step=0.1, "]),
    st.sampled_from(["hour", "day", "month"]),
    st.sampled_from(["1", "dt"]),
    st.sampled_from([None, "Europe/Madrid"]),
)
def test_a_stream_takes_the_steps_of_the_whole_file(gaps, written, clock, unit, sd, zone):
    times = np.cumsum([0, *gaps]).tolist()
    if written == "dates":
        times = [(datetime(2024, 9, 26, 1) + timedelta(t)).isoformat() for t in times]
    else:
        times = [round(t, written) for t in times]
    text = "t,y,u\n" + "".join(f"{t},{row / 7},{row}\n" for row, t in enumerate(times))
    program = walk(f'obs y; input u; time {clock}unit="{unit}"', sd)
    outcomes = []
    for read in (
        lambda: read_dataset(program, io.StringIO(text), Reading(timezone=zone)),
        lambda: list(row_stream(program, io.StringIO(text), timezone=zone)),
    ):
        try:
            outcomes.append(read())
        except driftline.DataError as error:
            outcomes.append(error.hint)
    whole, rows = outcomes
    if isinstance(whole, str):
        assert rows == whole
    else:
        assert_same_rows(rows, whole.series)
        assert {c.code for row in rows for c in row.concerns} == {c.code for c in whole.concerns}


CELLS = ["1", "2", "0.5", "-1e308", "1e308", "", "x", '"', "#", "2024-02-29", "9:30", "\0", "13"]


@seeded
@given(
    st.sampled_from([("t", "a"), ("date", "time"), ("year", "month")]),
    st.lists(st.tuples(*[st.sampled_from(CELLS)] * 2), max_size=3),
    st.sampled_from(["obs y", 'obs y; time step=0.5, unit="month"']),
)
def test_any_times_give_an_ordered_series_or_our_error(names, rows, declarations):
    data = {name: [row[at] for row in rows] for at, name in enumerate(names)}
    time = None if names[0] == "t" else names
    try:
        series = read_dataset(
            walk(declarations), data | {"y": [1] * len(rows)}, Reading(time=time)
        ).series
    except driftline.DataError:
        return
    assert_array_equal(series.steps[1:] > 0, series.time[1:] > series.time[:-1])
