import math
import statistics
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from driftline.sensors.intervals import intervals
from driftline.sensors.levels import indicators

from support.shared_data import shared_data


def test_indicators_follow_their_definitions():
    energies = [1e6, 1e4, 1e5, 1e4]
    so_far = [10 * math.log10(sum(energies[:n]) / n) for n in (1, 2, 3, 4)]
    found = indicators([60, 40, np.nan, 50, 40])
    assert found.Leq == approx(so_far[-1])
    assert approx(statistics.stdev([60, 40, 50, 40]) * statistics.stdev(so_far)) == found.TSLV
    assert approx(1e6 / statistics.mean(energies)) == found.CF
    assert indicators(np.arange(101))[1:4] == (90, 50, 10)


def test_a_time_on_an_edge_opens_its_interval():
    times = np.round(np.arange(-50, 5000) * 0.1, 1)
    starts, of_row = intervals(times, 0.1)
    assert (starts[of_row] == times).all()


def test_the_published_levels_of_a_real_log(run):
    table = run(
        f"sensors levels {shared_data('sound_levels/openoise_PTFA.csv')} --level LAeq"
    ).table
    assert len(table) == 1
    assert (round(table.Leq[0], 2), table.L90[0]) == (45.74, 43.1)


def test_intervals_follow_the_clock_and_feed_a_filter(run):
    file = shared_data("sound_levels/openoise_PTFA.csv")
    assert run(f"sensors levels {file} --level LAeq --every 5min -o out.csv")[:2] == (0, "")
    table = pd.read_csv("out.csv", parse_dates=["time"])
    levels = pd.read_csv(file, parse_dates=["date"], index_col="date").LAeq
    leq = 10 * np.log10((10 ** (levels / 10)).resample("5min").mean())
    assert list(table.time) == list(leq.index)
    assert table.Leq.to_numpy() == approx(leq.to_numpy())
    Path("m.ssm").write_text(
        "state x\nobs Leq\ninit { x ~ Normal(45, 9) }\nstep { x' ~ Normal(x, 1) }\n"
        "observe { Leq ~ Normal(x, 1) }"
    )
    assert run("filter m.ssm out.csv --json").json["states"]["x"]["mean"][-1] == approx(45, abs=2)


def test_days_and_hours_when_the_clocks_go_back(run):
    times = pd.date_range("2025-10-25", "2025-10-27 23:30", freq="30min", tz="Europe/Madrid")
    pd.DataFrame({"time": times, "dB": 50}).to_csv("log.csv", index=False)
    assert run("sensors levels log.csv --every 1d").table.readings.tolist() == [48, 50, 48]
    hours = run("sensors levels log.csv --every 1h").table
    assert hours.time.tolist() == [time.isoformat() for time in times[::2]]


def test_gaps_labels_and_doubts(run):
    Path("log.csv").write_text("t,site,dB\n0,=A1,50\n1,=A1,-999\n5,=A1,60\n0,b,70\n")
    result = run("sensors levels log.csv --by site --every 2s --missing -999 --json").json
    assert (result["Leq"], result["time"]) == ([50, None, 60, 70], [0, 2, 4, 0])
    printed = run("sensors levels log.csv --by site")
    assert printed.table.site.tolist() == ["'=A1", "b"]
    assert "--missing -999" in printed.err and "not evenly spaced" in printed.err


@pytest.mark.parametrize(
    ("rows", "codes"),
    [
        ("0,50 1,51 2,52 3,53", []),
        ("0,50 1, 2,52 3,53", ["empty-readings"]),
        ("0,50 1,-999 2,52 3,53", ["implausible-levels"]),
        ("0,50 1,51 4,52 5,53", ["uneven-readings"]),
        ("0,50 1,51 2,52 3,53 4,54", ["thin-intervals"]),
    ],
)
def test_each_warning_has_its_code(run, rows, codes):
    Path("log.csv").write_text("\n".join(["t,dB,site", *(f"{row},a" for row in rows.split())]))
    for flags in ("--level dB", "--by site"):
        assert run(f"sensors levels log.csv {flags} --every 4s --json").codes == codes


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "give --level COLUMN, one of 'a' and 'b'"),
        ("--level c", "no column 'c'"),
        ("--level b", "is empty"),
        ("--level a --every 1s", "no time column"),
        ("--level a --every soon", "such as 100ms"),
        ("--level a -o log.csv", "an input of this run"),
    ],
)
def test_mistakes(run, flags, words):
    Path("log.csv").write_text("a,b\n50,\n51,\n")
    assert run(f"sensors levels log.csv {flags}").refused(words)
