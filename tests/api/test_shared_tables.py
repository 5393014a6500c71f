"""Real files load unedited. pandas, told how each is laid out, is the reference."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from driftline.common.options import Reading
from driftline.data.dataset import read_dataset
from driftline.data.groups import read_groups
from driftline.data.named import read_table

from support.shared_data import shared_data
from support.tables import assert_same_rows, row_stream, walk

MADRID = {"sep": ";", "decimal": ",", "encoding": "latin-1", "na_values": "N/D"}
LAYOUTS = {
    "madrid_monthly.csv": MADRID,
    "parus.csv": {"sep": ";", "comment": "#"},
    "hudson-bay-lynx-hare.csv": {"comment": "#"},
    "nutria.txt": {"names": ["column1"]},
}


def test_every_table():
    paths = [*shared_data("").glob("*/*.csv"), shared_data("population/nutria.txt")]
    assert len(paths) > 30
    for path in paths:
        frame = pd.read_csv(path, **LAYOUTS.get(path.name, {}))
        table = read_table(path)
        assert (table.names, len(table)) == ([name.strip() for name in frame], len(frame))
        for name in frame.select_dtypes("number"):
            assert_allclose(table.numbers(name), frame[name], 1e-12, err_msg=f"{name} of {path}")


@pytest.mark.parametrize(
    ("name", "column", "seconds"),
    [("001_123", "LAeq_dt", 30), ("001_RTA_3rd", "1000.0", 30), ("005_RTA_Oct", "31.5", 10)],
)
def test_a_sound_meter_log_without_its_totals(name, column, seconds):
    path = shared_data(f"meter_exports/2026-02-06_SLM_{name}_Log.txt")
    lines = [[cell.strip() for cell in line.split("\t")] for line in path.read_text().splitlines()]
    top = next(at for at, cells in enumerate(lines) if cells[1:2] == ["Date"])
    levels = [float(cells[lines[top].index(column)]) for cells in lines[top + 2 :][:seconds]]
    program = walk(f'obs y from "{column}"; time unit="second"')
    series = read_dataset(program, path).series
    assert_array_equal(series.time, np.arange(seconds))
    assert series.observations[:, 0].tolist() == levels == read_table(path).numbers(column).tolist()
    assert_same_rows(list(row_stream(program, path)), series)


@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("sound_levels/noisemonitor_laeq1m.csv", "datetime"),
        ("sound_levels/noisemonitor_octaves_first_day.csv", "datetime"),
        ("sound_levels/openoise_hourly.csv", "date,hour"),
        ("tracking/loggerhead.csv", "day,month,year"),
    ],
)
def test_their_dates(name, time):
    frame = pd.read_csv(shared_data(name))[time.split(",")]
    dates = pd.to_datetime(frame if "day" in frame else frame.iloc[:, 0])
    dates += pd.to_timedelta(frame.get("hour", 0), "h")
    timing = read_table(shared_data(name), time=time, sort=True).timing()
    assert_array_equal(timing.timeline.moments, dates.to_numpy()[timing.order])


def test_a_series_for_each_station_in_madrid():
    path = shared_data("meter_exports/madrid_monthly.csv")
    groups = read_groups(walk('obs y from "LAeq"'), path, "Estación", Reading.of(time="Año,Mes"))
    stations = pd.read_csv(path, **MADRID).groupby("Estación")
    assert set(groups) == set(stations.groups)
    for station, rows in stations:
        months = (12 * rows["Año"] + rows["Mes"]).to_numpy()
        assert_array_equal(groups[station].series.time, months - months[0])
        assert_array_equal(groups[station].series.observations[:, 0], rows["LAeq"])
