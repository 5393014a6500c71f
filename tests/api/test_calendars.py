"""Time as people save it. Each table is read as a file, as a frame and as a stream."""

import io
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import driftline
from driftline.common.options import Reading
from driftline.compiler.lowering.loading import _read_table, doubtful_commas
from driftline.data.dataset import read_dataset
from driftline.data.extension import read_future, with_future
from driftline.data.groups import read_groups
from driftline.data.known_states import read_truth

from support.tables import assert_same_rows, row_stream, saved, walk


def model(unit, sd="dt"):
    return walk(f'obs y; time unit="{unit}"' if unit else "obs y", sd)


def table(text):
    """The header and the rows are parted by bars, and each gains a `y`."""
    header, *rows = text.split("|")
    return "\n".join([f"{header},y", *(f"{row},{at}" for at, row in enumerate(rows))]) + "\n"


def read(program, text, **keywords):
    return read_dataset(program, io.StringIO(table(text)), Reading.of(**keywords))


def streamed(program, text, **keywords):
    return list(row_stream(program, io.StringIO(table(text)), **keywords))


def codes(*read):
    return [concern.code for one in read for concern in one.concerns]


MONTHS = ["2021M11|2021M12|2022M02", "2021-M11|2021-M12|2022-M02", "2021m11|2021m12|2022m2"]
MONTHS += ["2021 NOV|2021 DEC|2022 FEB", "Nov 2021|Dec 2021|Feb 2022", "11/2021|12/2021|2/2022"]
QUARTERS = ["2020Q3|2020Q4|2021Q2", "Q3 2020|Q4 2020|Q2 2021", "2020 Q3|2020 Q4|2021 Q2"]
QUARTERS += ["2020q3|2020q4|2021q2", "2020:Q3|2020:Q4|2021:Q2", "3Q2020|4Q2020|2Q2021"]
WEEKS = ["2020-W52|2020-W53|2021-W02", "2020W52|2020W53|2021W02", "2020 W52|2020 W53|2021 W2"]
WEEKS += ["Week 52 2020|Week 53 2020|Week 2 2021", "2020-W52-3|2020-W53-3|2021-W02-3"]
OFFSETS = ["T14:00+02", "T14:00:00+0200", "T140000+0200", "T14+02:00", "T1400+02", "t12:00:00z"]
OFFSETS += ["T120000.0Z", " 10:00−02:00", "T14:00+02:00:00", " 14:00:00 +0200 CEST"]
OFFSETS += ["T14:00+02:00[Europe/Paris]", "T17:30+05:30", " 14:00 GMT+0200 (CEST)"]


@pytest.mark.parametrize(
    ("unit", "text", "t"),
    [
        *(("month", f"TIME_PERIOD|{cells}", [0, 1, 3]) for cells in MONTHS),
        *(("month", f"when|{cells}", [0, 3, 9]) for cells in QUARTERS),
        *(("week", f"when|{cells}", [0, 1, 3]) for cells in WEEKS),
        *(("hour", f"at|2024-07-01T11:00Z|2024-07-01{clock}", [0, 1]) for clock in OFFSETS),
        ("month", "Year,Month|2021,11|2021,12|2022,2", [0, 1, 3]),
        ("month", "Month name,yr|November,2021|Dec,2021|feb,2022", [0, 1, 3]),
        ("month", "Year,Period|2021,M11|2021,M12|2022,M02", [0, 1, 3]),
        ("month", "year,quarter,month|2021,4,11|2021,4,12|2022,1,2", [0, 1, 3]),
        ("month", "Year,Qtr|2020,Q3|2020,Q4|2021,Q2", [0, 3, 9]),
        ("month", "Jahr,Quartal|2020,III|2020,IV|2021,II", [0, 3, 9]),
        ("month", "year_quarter|2020-3|2020-4|2021-2", [0, 3, 9]),
        ("month", "quarter|20203|20204|20212", [0, 3, 9]),
        ("month", "period|202111|202112|202202", [0, 1, 3]),
        ("month", "t|202111|202112|202202", [0, 1, 3]),
        ("day", "yyyymm|202111|202112|202202", [0, 30, 92]),
        ("day", "Year,Month,Day,min|2024,2,28,3|2024,3,1,4", [0, 2]),
        ("day", "year,month,doy|2024,2,59|2024,3,61", [0, 2]),
        ("day", "year,week,day|2020,53,Sun|2021,1,Tue", [0, 2]),
        ("day", "date,year,month|2024-02-28,2024,2|2024-03-01,2024,3", [0, 2]),
        ("day", "observation_date|2024-02-28|2024-03-01", [0, 2]),
        ("day", "day,Fecha|Wed,28/02/2024|Fri,01/03/2024", [0, 2]),
        ("day", "time|20211231|20220102", [0, 2]),
        ("hour", "MESS_DATUM|2021123123|2022010101", [0, 2]),
        ("hour", "YEAR,MO,DY,HR|2021,12,31,23|2022,1,1,1", [0, 2]),
        ("hour", "obs_date,time|2021-12-31,23:00|2022-01-01,01:00", [0, 2]),
        ("week", "Year,Week|2020,52|2020,53|2021,2", [0, 1, 3]),
        ("week", "MMWR Year,MMWR Week|2014,52|2014,53|2015,2", [0, 1, 3]),
        ("week", "ISO_YEAR,ISO_WEEK|2015,51|2015,52|2016,1", [0, 1, 3]),
        ("week", "epiweek|201551|201552|201602", [0, 1, 3]),
        ("week", "year_week|2020-01|2020-02|2020-04", [0, 1, 3]),
        ("week", "year,week|2020,2020-W01|2020,2020-W03", [0, 2]),
        ("week", "week|2020-01-06/2020-01-12|2020-01-20/2020-01-26", [0, 2]),
        ("day", "id|20211201|20211203", [0, 1]),
        ("week", "period|202052|202053|202102", [0, 1, 3]),
        *(
            ("second", f"{name}|1700000000{'0' * zeros}|1700000002{'0' * zeros}", [0, 2])
            for name in ("timestamp", "ts")
            for zeros in (3, 6, 9)
        ),
        ("second", "epoch|1700000000|1700000002", [0, 2]),
        ("hour", "time|1700000000|1700007200", [0, 2]),
        ("second", "time|2016-12-31T23:59:59Z|2016-12-31T23:59:60Z|2017-01-01T00:00Z", [0, 1, 2]),
        ("second", "time|2016-12-31 23:59:60.5|2017-01-01 00:00:00.0", [0, 0.5]),
        ("second", "time|2024-03-05 12:30:59|2024-03-05 12:30:60|2024-03-05 12:31:01", [0, 1, 2]),
        # Plain numbers that look like dates
        ("second", "t|202111|202112", [202111, 202112]),
        ("second", "timestamp|1700000000|1700000002", [1700000000, 1700000002]),
        ("year", "time|1700000000|1700000002", [1700000000, 1700000002]),
        (None, "id|202101|202102|202105", [0, 1, 2]),
    ],
)
def test_a_spelling_of_time(unit, text, t):
    dataset, rows = read(model(unit), text), streamed(model(unit), text)
    assert_allclose(dataset.series.time, t)
    assert_allclose(read_dataset(model(unit), pd.read_csv(io.StringIO(table(text)))).series.time, t)
    assert_same_rows(rows, dataset.series)
    assert not codes(dataset, *rows)


@pytest.mark.parametrize(
    ("unit", "text", "code", "remedy", "t"),
    [
        ("week", "year,week|2015,52|2016,1", "ambiguous-time", {"dates": "mmwr-weeks"}, [0, 1]),
        ("week", "year,week|2015,52|2016,1", "ambiguous-time", {"dates": "iso-weeks"}, [0, 2]),
        ("week", "date|2020-09|2020-11", "ambiguous-time", {"dates": "iso-weeks"}, [0, 2]),
        ("day", "t|202112|202201", "ambiguous-time", {"dates": "%Y%m"}, [0, 31]),
        (None, "t|202112|202201", "ambiguous-time", {"dates": "number"}, [202112, 202201]),
        (None, "seen|2024-01-01|2024-01-03", "unused-dates", {"time": "none"}, [0, 1]),
        ("day", "t,seen|1,2024-01-01|2,2024-01-03", "unused-dates", {"time": "seen"}, [0, 2]),
        (
            "day",
            "a,b|2024-01-01,2024-01-02|2024-01-03,2024-01-05",
            "unused-dates",
            {"time": "b"},
            [0, 3],
        ),
    ],
)
def test_a_doubt_names_a_remedy_that_works(unit, text, code, remedy, t):
    ((flag, value),) = remedy.items()
    (concern,) = read(model(unit), text).concerns
    assert concern.code == code and f"--{flag} {value}" in concern.remedy.replace("'", "")
    assert codes(*streamed(model(unit), text)) == [code]
    settled = read(model(unit), text, **remedy)
    assert settled.series.time.tolist() == t and not settled.concerns


@pytest.mark.parametrize(
    "cells", ["2024-01-01|2024-01-01|2024-01-01", "1990-05-01|1971-02-03|1985-01-01"]
)
def test_dates_that_cannot_be_the_time_leave_the_rows_numbered(cells):
    dataset = read(model(None, "1"), f"born|{cells}")
    assert dataset.series.time.tolist() == [0, 1, 2] and codes(dataset) == ["unused-dates"]


@pytest.mark.parametrize("text", ["week|1|2|5", "period|Jan-Mar 2020|Apr-Jun 2020"])
def test_a_column_named_for_time_is_not_passed_over(text):
    assert codes(read(model("week"), text)) == ["unused-dates"]


def test_months_after_a_point_are_doubted_and_decimal_years_are_not():
    text = "time|1871.11|1871.12|1872.01"
    assert codes(read(model("month"), text)) == ["ambiguous-time"]
    assert_allclose(read(model("month"), text, dates="%Y.%m").timeline.t, [0, 1, 2])
    assert not codes(read(model("year"), "time|1871.5|1871.75|1872.0"))


def test_years_of_two_digits_name_their_format():
    with pytest.raises(driftline.DataError, match='--dates "%y %m"'):
        read(model("month"), "year,month|99,12|00,2")
    assert read(model("month"), "year,month|99,12|00,2", dates="%y %m").series.time[-1] == 2


def test_one_row_a_year_keeps_its_years():
    dataset = read(model(None), "year,month|1990,6|1991,7|1993,6")
    assert dataset.series.time.tolist() == [1990, 1991, 1993] and codes(dataset) == ["unused-dates"]


def test_a_week_53_settles_the_numbering_for_every_series_the_future_and_the_truth():
    program, text = model("week"), "s,YEAR,WEEK|a,2014,53|a,2015,1|b,2014,52|b,2015,1"
    groups = read_groups(program, io.StringIO(table(text)), "s")
    assert groups["b"].series.stamps == ["2014-12-21", "2015-01-04"]  # from the CDC's calendar
    ahead = {"YEAR": [2015], "WEEK": [2], "y": [7.0]}
    future = read_future(program, ahead, Reading(), groups["b"])
    whole = with_future(program, groups["b"], None, future)
    assert whole.series.time.tolist() == [0, 2, 3]
    assert read_truth(program, ahead, whole, Reading(), future=True).values["y"][-1] == 7
    with pytest.raises(driftline.DataError, match=r"2014 has no week 53\n.*--dates mmwr-weeks"):
        streamed(program, "YEAR,WEEK|2014,53")


@pytest.mark.parametrize(
    ("unit", "text", "stamps"),
    [
        ("month", "period|202111|202112", ["2022-01-01", "2022-02-01"]),
        ("year", "year,quarter|2020,3|2020,4", ["2021-01-01", "2021-04-01"]),
        ("week", "year,week|2020,51|2020,52", ["2020-12-28", "2021-01-04"]),
    ],
)
def test_a_forecast_carries_the_calendar_on(unit, text, stamps):
    assert with_future(model(unit), read(model(unit), text), 2, None).series.stamps[2:] == stamps


@pytest.mark.parametrize("week", ["Mon Tue Wed Thu Fri", "Sun Mon Tue Wed Thu"])
@pytest.mark.parametrize("holiday", [False, True])
def test_a_forecast_keeps_to_working_days(week, holiday):
    days = list(pd.bdate_range("2024-04-01", periods=31, freq="C", weekmask=week).strftime("%F"))
    given = days[:7] + days[7 + holiday : 24]
    program = model("day", "1")
    whole = with_future(program, read(program, "|".join(["date", *given])), 7, None)
    assert whole.series.stamps[-7:] == days[24:]
    assert codes(whole) == (["uneven-gaps"] if holiday else [])


@pytest.mark.parametrize("unit", [None, "day"])
@pytest.mark.parametrize(("last", "uneven"), [(14, False), (12, True), (15, True)])
def test_a_weekend_is_an_even_gap_until_the_pattern_breaks(unit, last, uneven):
    days = [date(2024, 4, 1) + timedelta(n) for n in (3, 4, 7, 8, 9, 10, 11, last)]
    text, program = "|".join(["date", *map(str, days)]), model(unit, "1")
    expected = ["uneven-gaps"] if uneven else []
    assert codes(read(program, text)) == codes(*streamed(program, text)) == expected


@pytest.mark.parametrize(
    ("text", "t", "skipped"),
    [
        ("sample,t|A1,0|#2,1|A3,2|#4,3", [0, 1, 2, 3], 0),
        ("sample,t|#1,0|#2,1|A3,2", [0, 1, 2], 0),
        ("sample,t|#1,0|#2,1|#b,2", [0, 1, 2], 0),
        ("sample,t|A1,0|#A2,1|# A3,2|A4,3", [0, 3], 2),
        ("sample,t|#1,0|2,1|#3,2|4,3", [1, 3], 2),
        ("t|0|#1|2", [0, 2], 1),
    ],
)
def test_a_label_with_a_hash_is_data_and_a_commented_row_is_counted(text, t, skipped):
    dataset = read(model(None), text)
    assert dataset.series.time.tolist() == t
    assert_same_rows(streamed(model(None), text), dataset.series)
    counts = [int(notice.split()[1]) for notice in dataset.notices if "commented" in notice]
    assert counts == ([skipped] if skipped else [])


@pytest.mark.parametrize(
    "dates", ["2019,2020,2021", "1/22/20,1/23/20,1/24/20", "2020Q1,2020Q2,2020Q3"]
)
def test_a_wide_table_is_told_how_to_reshape(dates):
    text = f"place,{dates}\nnorth,1,2,3\nsouth,4,5,7\n"
    with pytest.raises(driftline.DataError, match="wide table") as caught:
        read_dataset(model(None, "1"), io.StringIO(text))
    assert "melt(id_vars=['place'], var_name='date', value_name='y')" in caught.value.hint
    long = pd.read_csv(io.StringIO(text)).melt(id_vars=["place"], var_name="date", value_name="y")
    south = read_groups(model(None, "1"), long, "place")["south"]
    assert south.series.observations[:, 0].tolist() == [4, 5, 7]


@pytest.mark.parametrize(
    ("text", "values", "doubtful"),
    [
        ("0,5\n0,05\n", [0.5, 0.05], False),
        ("1,5\n-0,5\n", [1.5, -0.5], False),
        ("0,5 1,25\n2 3,5\n", [[0.5, 1.25], [2, 3.5]], False),
        ('"0,5","1,25"\n', [0.5, 1.25], False),
        ("1,5\n2,25\n", [[1, 5], [2, 25]], True),
        ("1, 5\n2, 25\n", [[1, 5], [2, 25]], False),
        ("1,0\n0,1\n", [[1, 0], [0, 1]], False),
        ("1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]], False),
    ],
)
def test_load_and_decimal_commas(tmp_path, text, values, doubtful):
    path = saved(tmp_path, text)
    assert np.array_equal(_read_table(path), values)
    assert [c.code for c in doubtful_commas([path])] == (["ambiguous-commas"] if doubtful else [])


@pytest.mark.parametrize("last", [(2000, 2, 29), (2001, 2, 29), (2000, 13, 1), (2000, 3, 0)])
def test_years_months_and_days_in_columns_are_those_of_the_calendar(last):
    model = driftline.parse(
        'time column="year,month,day", unit="day"\nstate x; obs y\ninit { x = 0 }\n'
        "step { x' = x + dt }\nobserve { y ~ Normal(x, 1) }"
    )
    year, month, day = zip((1999, 12, 31), last, strict=True)
    data = {"year": year, "month": month, "day": day, "y": [0, 0]}
    if last == (2000, 2, 29):
        assert model.filter(data).states["x"]["mean"].tolist() == [0, 60]
    else:
        with pytest.raises(driftline.DataError):
            model.filter(data)
