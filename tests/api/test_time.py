"""From times to steps."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import driftline
from driftline.common.options import Reading
from driftline.data.dataset import read_dataset, regular_dataset

from support.tables import walk


def program(clock, sd):
    return walk(f"obs y; time {clock}" if clock else "obs y", sd)


def read(times, clock="", sd="1", **keywords):
    columns = times if isinstance(times, dict) else {"t": times}
    rows = len(next(iter(columns.values())))
    return read_dataset(
        program(clock, sd), columns | {"y": np.arange(rows)}, Reading.of(**keywords)
    )


@pytest.mark.parametrize(
    ("times", "clock", "sd", "steps"),
    [
        ([3, 4, 5], "", "1", [0, 1, 1]),
        ([3, 4, 5], "start=2", "1", [1, 1, 1]),
        ([3, 4, 9], "start=0, step=1", "1", [3, 1, 5]),
        ([0, 0.1, 0.1, 5], "", "dt", [0, 1, 0, 1]),
        ([0, 1, 1.01, 3.5, 3.5 + 1e-9], "step=1", "dt", [0, 1, 1, 3, 1]),
        ([0, 1.01, 2.01], "step=1", "dt", [0, 2, 1]),
        ([0.1, 0.2, 0.1 + 0.2, 0.3, 1.1], "step=0.1", "1", [0, 1, 1, 0, 8]),
        ([0.1, 0.2, 0.1 + 0.2, 0.4], "", "1", [0, 1, 1, 1]),
        ([0.3, 0.4], "start=0.30000000000000004", "1", [0, 1]),
        (np.float32([1000.1, 1000.2, 1000.3]), "step=0.1", "1", [0, 1, 1]),
        (1.7e9 + np.arange(4) / 100, "step=0.01", "dt", [0, 1, 1, 1]),
        (np.round(1950 + np.array([0, 1, 2, 5]) / 12, 3), f"step={1 / 12}", "1", [0, 1, 1, 3]),
        (np.round(1950 + np.arange(5) / 12, 3), "", "1", [0, 1, 1, 1, 1]),
        (["2023-12", "2024-01", "2024-02", "2024-03"], "", "1", [0, 1, 1, 1]),
        (["2024-01-01", "2024-01-15"], 'start=-1, step=1, unit="week"', "1", [1, 2]),
    ],
)
def test_steps(times, clock, sd, steps):
    dataset = read(times, clock, sd)
    series = dataset.series
    assert series.steps.tolist() == steps
    assert (np.diff(series.time, prepend=series.start) > 0).tolist() == [n > 0 for n in steps]
    assert not dataset.concerns
    assert any("same time" in notice for notice in dataset.notices) == (0 in steps[1:])


@pytest.mark.parametrize(
    ("times", "unit", "t"),
    [
        (["2024-02-28", "2024-03-01"], "day", [0, 2]),
        (["2024-02-28T23:00", "2024-02-29 00:30:00"], "hour", [0, 1.5]),
        (["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"], "minute", [0, 60]),
        (["2024-03-30T12:00+01:00", "2024-03-31T12:00+02:00"], "day", [0, 1]),
        (["2023-02-28", "2023-03-31", "2023-04-30"], "month", [0, 1, 2]),
        (["2023-01-30", "2023-02-28", "2023-03-30"], "month", [0, 1, 2]),
        (["2023-01-01", "2023-02-15"], "month", [0, 1.5]),
        (["2019-07-01", "2020-07-01", "2021-01-01"], "year", [0, 1, 1.5]),
        (["2024-01-03", "2024-01-02", "2024-01-01"], "day", [0, 1, 2]),
        (["9:59:59.5", "10:00:01"], "second", [0, 1.5]),
        ({"Time": ["23:00", "01:00"], "Date": ["2024-01-01", "2024-01-02"]}, "hour", [0, 2]),
    ],
)
def test_dates(times, unit, t):
    assert_allclose(read(times, f'unit="{unit}"', "dt").series.time, t)


@pytest.mark.parametrize(
    ("columns", "stamps"),
    [
        ({"year": [2023, 2024], "month": [12, 1]}, ["2023-12-01", "2024-01-01"]),
        ({"Month": ["Dec", "January"], "Year": [2023, 2024]}, ["2023-12-01", "2024-01-01"]),
        ({"año": [2023.0], "mes": [3.0], "día": [4.0]}, ["2023-03-04"]),
        ({"year": [2024], "quarter": [2]}, ["2024-04-01"]),
        ({"year": [2024], "day": [60]}, ["2024-02-29"]),
        ({"date": ["2024-01-01"], "hour": [24]}, ["2024-01-02"]),
    ],
)
def test_joined_columns(columns, stamps):
    assert read(columns, time=",".join(columns)).series.stamps == stamps


@pytest.mark.parametrize(
    ("times", "row"),
    [
        ([1, 2, 3, 6, 7], 4),
        ([0, 5, 6, 7], 2),
        ([0, 2, 3], 3),
        ([0, 1, 2, 3, 4.01, 5.02, 6.03], 5),
        ([0.1, 0.2, 0.4, 0.5], 3),
        ([1950, 1950.333, 1950.667, 1951, 1951.667], 5),
        (["2024-01-01", "2024-02-01", "2024-04-01"], 3),
    ],
)
def test_uneven_gaps_warn_unless_the_model_reads_dt(times, row):
    (concern,) = read(times).concerns
    assert concern.code == "uneven-gaps" and f"row {row} " in concern.message
    assert "time step=" in concern.remedy
    assert not read(times, 'unit="day"', "dt").concerns


@pytest.mark.parametrize(
    ("times", "clock", "message"),
    [
        ([1, 3, 2, 4], "", "row 3 .*\n.*--sort"),
        ([1, 2, 3.5], "step=1", "row 3 .* not a multiple"),
        ([1, 2.001], "step=1", "row 2 .* not a multiple"),
        ([1, 2], "start=1.5", "after row 1"),
        ([1, 2, 1e7], "step=1", "row 3 .* limit between rows is 1,000,000"),
        (["2024-01-01", "2024-01-02"], "step=1", 'unit="day"'),
        (["2024-01-01", "2024-02-30"], "", "row 2, column 't'"),
        (["01/02/2024"], "", "row 1, column 't'"),
        (["2024-01-01T00:00Z", "2024-01-02T00:00"], "", "time zone"),
        ({"time": ["1", "2024-01-01"]}, "", "row 2, column 'time'"),
    ],
)
def test_bad_times(times, clock, message):
    with pytest.raises(driftline.DataError, match=message):
        read(times, clock)


def test_sorting_is_stable_and_remembers_the_rows():
    series = read([2, 1, 2, 0], sort=True).series
    assert series.observations[:, 0].tolist() == [3, 1, 0, 2]
    assert series.place(0) == "row 4 (time 0)"


def test_simulated_rows_are_one_step_apart():
    series = regular_dataset(program("start=0.1, step=0.1", "1"), 4).series
    assert series.time.tolist() == [0.1, 0.2, 0.3, 0.4]
    assert series.steps.tolist() == [0, 1, 1, 1]


@pytest.mark.parametrize(
    "form",
    [
        *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y, %H:%M", "%d-%m-%Y %H:%M:%S"),
        *("%Y/%m/%d %H:%M", "%d %b %Y %H:%M", "%B %d, %Y %H:%M", "%d-%b-%y %H:%M", "%c"),
        *("%m/%d/%y %H:%M", "%Y%m%d%H%M", "%Y%m%dT%H%M%S", "%Y-%m-%d %H:%M:%S,%f"),
    ],
)
def test_forms_of_a_date(form):
    moments = [datetime(2024, 1, 2, 0, 5), datetime(2024, 1, 13, 12), datetime(2024, 2, 1, 23, 59)]
    stamps = read({"datetime": [moment.strftime(form) for moment in moments]}).series.stamps
    assert stamps == [moment.isoformat() for moment in moments]


@pytest.mark.parametrize(
    ("cell", "dates", "stamp"),
    [
        ("01/02/2024", "day-first", "2024-02-01"),
        ("01/02/2024", "month-first", "2024-01-02"),
        ("24/02/01", "year-first", "2024-02-01"),
        ("01.02.2024", None, "2024-02-01"),
        ("5 de marzo de 2024", None, "2024-03-05"),
        ("Mar 2024", None, "2024-03-01"),
        ("2024-Q2", None, "2024-04-01"),
        (20240131, None, "2024-01-31"),
        ("2024-01-31 24:00", None, "2024-02-01"),
        ("2024-07-01 12:00 CEST", None, "2024-07-01T12:00:00+02:00"),
        (45738.4999768519, "excel", "2025-03-22T11:59:58"),
        (1_700_000_000_500, "unix", "2023-11-14T22:13:20.500000+00:00"),
        ("Jan-24", "%b-%y", "2024-01-01"),
    ],
)
def test_the_meaning_of_a_date(cell, dates, stamp):
    assert read({"date": [cell]}, dates=dates).series.stamps == [stamp]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024", "01/03/2024"], "1 February 2024 or 2 January 2024\n.*--dates day-first"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "row 3.*other dates are day-first"),
        (["13/01/2024", "01/15/2024"], "row 2.*other dates are day-first"),
        ([45296, 45297], "serial.*\n.*--dates excel"),
        (["Jan-24"], "cannot be read.*\n.*--dates"),
        (["2024-01-01", "today"], "row 2"),
        (["2024-01-01 12:00 IST"], "cannot be read"),
    ],
)
def test_doubtful_dates(cells, message):
    with pytest.raises(driftline.DataError, match=message):
        read({"date": cells})


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("minutes", [20, 60])
@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Madrid", "2024-10-27"),
        ("Europe/Madrid", "2024-03-31"),
        ("America/Denver", "2024-11-03"),
    ],
)
def test_a_change_of_the_clocks(zone, day, minutes, newest_first):
    true = pd.date_range(day, periods=14, freq=f"{minutes}min", tz=zone)
    shown = list(true.strftime("%Y-%m-%d %H:%M"))[:: -1 if newest_first else 1]
    dataset = read(shown, 'unit="minute"', "dt", timezone=zone)
    assert dataset.series.time.tolist() == [minutes * row for row in range(14)]
    assert dataset.series.stamps == [moment.isoformat() for moment in true]
    assert not dataset.concerns
    if minutes < 60 and day != "2024-03-31":  # the clock goes back
        with pytest.raises(driftline.DataError, match="--timezone"):
            read(shown, 'unit="minute"', "dt", sort=True)
    else:
        (concern,) = read(shown, 'unit="minute"', "dt", sort=True).concerns
        assert concern.code == "clock-change" and "--timezone" in concern.remedy


def test_a_notice_shows_how_the_order_of_a_date_was_taken():
    assert "the date '05.01.2024' is read as 5 January 2024" in read(["05.01.2024"]).notices


def test_a_time_that_the_clocks_skipped():
    with pytest.raises(driftline.DataError, match=r"row 2.*skipped in Europe/Madrid"):
        read(["2024-03-31 01:30", "2024-03-31 02:30"], timezone="Europe/Madrid")
