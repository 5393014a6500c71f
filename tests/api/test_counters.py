"""When a counter returns to 0, and the warning where the rows make that doubtful."""

import re
import runpy

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose
from scipy import stats

import driftline
from driftline.common.errors import ModelError
from driftline.data.dataset import read_dataset

pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")

# Each counter sums t dt exactly, so a step that is cut in the wrong place shows.
THREE = """
    time start=-1{options}
    counter week every=7, third every=10 / 3, since; obs y
    step {{
      gain = (t + t') / 2 * dt
      week' = week + gain; third' = third + gain; since' = since + gain
    }}
    observe {{ y ~ Normal(week, 1) }}"""
TIMES = np.array([0, 2.2, 6, 6, 9.1, 13, 30.5, 34])


def summed(times, every):
    """The integral of t since the last return to 0."""
    if every is None:
        last = np.append(-1, times)[np.searchsorted(times, times)]
    else:
        last = -1 + every * (np.ceil((times + 1) / every - 1e-9) - 1)
    return (times**2 - last**2) / 2


def check(states, times=TIMES, rows=slice(None)):
    for name, every in {"week": 7, "third": 10 / 3, "since": None}.items():
        assert_allclose(np.array(states[name]), summed(times, every)[rows], err_msg=name)


def means(result, rows=slice(None)):
    return {name: np.array(s["mean"])[rows] for name, s in result.to_dict()["states"].items()}


@pytest.mark.parametrize("options", ["", ", step=0.9"])
def test_periods_end_between_rows_and_after_all_the_rows_at_one_time(options):
    model, y = driftline.parse(THREE.format(options=options)), summed(TIMES, 7)
    data = {"time": TIMES, "y": y}
    check(means(model.filter(data)))
    check(means(model.smooth(data, method="bootstrap", particles=256, seed=1)))
    check(model.simulate(like=data, seed=1).states)
    stepwise = model.filter(data, all_steps=True)
    check(means(stepwise, np.isin(stepwise.to_dict()["time"], TIMES)))
    ahead = model.forecast({"time": TIMES[:5], "y": y[:5]}, future={"time": TIMES[5:]})
    check(means(ahead), rows=slice(5, None))


def test_a_stream_keeps_its_periods_when_it_resumes(tmp_path):
    times = np.repeat(np.arange(100) * 2.3, 2)
    model = driftline.parse(THREE.format(options="").replace("(week, 1)", "(week + since, 1)"))
    rows = pd.DataFrame({"time": times, "y": summed(times, 7) + summed(times, None)})
    codes = []
    for part in (rows[:131], rows[131:]):
        with model.online(checkpoint=tmp_path / "saved") as stream:
            for row in part.to_dict("records"):
                stream.update(row)
        codes += stream.warning_codes
    assert stream.log_likelihood == pytest.approx(200 * stats.norm.logpdf(0))
    assert codes == ["counter-spans"]  # the first span is shorter


@pytest.mark.pymc
def test_the_pymc_script(tmp_path):
    model = driftline.parse(THREE.format(options=", step=0.9"))
    (tmp_path / "model.py").write_text(model.compile(target="pymc"), "utf-8")
    pd.DataFrame({"time": TIMES, "y": 0}).to_csv(tmp_path / "rows.csv", index=False)
    script = runpy.run_path(str(tmp_path / "model.py"))
    built = script["build_model"](script["read_data"](tmp_path / "rows.csv"))
    check({name: built[name].eval() for name in ("week", "third", "since")})


WEEKLY = """
    time {time}
    input warmth; counter cases; obs reported
    step {{ cases' = cases + warmth * dt }}
    observe {{ reported ~ Poisson(cases) }}"""


def table(days, reports):
    return {
        "day": days,
        "warmth": [10] * len(days),
        "reported": [70 if day in reports else nan for day in days],
    }


def concerns(text, data):
    return read_dataset(driftline.parse(text).program_with(None), data).concerns


@pytest.mark.parametrize(
    ("time", "days", "reports"),
    [
        ("start=0, step=1", [7, 14, 28, 35], [7, 14, 28, 35]),
        ("start=-21, step=1", [7, 14, 21, 28], [7, 14, 21, 28]),
        ("start=-20, step=1", [7, 14, 21, 28], [7, 14, 21, 28]),
        ("start=0, step=1", list(range(22)), [7, 14, 21]),
        ("start=0, step=1", [7, 10, 14, 21], [7, 14, 21]),
    ],
)
def test_odd_spans_are_warned_of_and_the_remedy_works(time, days, reports):
    text, data = WEEKLY.format(time=time), table(days, reports)
    ((code, message, remedy, _),) = concerns(text, data)
    assert code == "counter-spans" and "counter 'cases'" in message
    declaration, *options = re.findall("`(.*?)`", remedy)
    text = text.replace("counter cases", declaration)
    for option in options:
        text = re.sub(r"time start=[-\d]+", option, text)
    result = driftline.parse(text).filter(data, seed=1)
    assert result.warning_codes == []
    assert result.log_likelihood == pytest.approx(len(reports) * stats.poisson.logpmf(70, 70))


def test_readings_with_no_period_are_told_to_use_an_event():
    text, data = WEEKLY.format(time="step=1"), table(list(range(13)), [3, 8, 12])
    (concern,) = concerns(text, data)
    state, event, block = re.findall("`(.*?)`", concern.remedy)
    text = text.replace("counter cases", f"{state}; {event}; init {{ cases = 0 }}; {block}")
    data["restart"] = [1 if day in (3, 8) else nan for day in data["day"]]
    result = driftline.parse(text).filter(data, seed=1)
    assert result.log_likelihood == pytest.approx(stats.poisson.logpmf(70, [30, 50, 40]).sum())


MONTHS = [f"2021-{month:02}-01" for month in range(1, 8)]


@pytest.mark.parametrize(
    ("time", "data"),
    [
        ("step=1", table([0, 7, 14, 14, 21, 28], [7, 14, 28])),
        ('step=1, unit="day"', table(MONTHS, MONTHS[1:])),
        ("step=1 / 52", table(np.round(2000 + np.arange(9) / 52, 3).tolist(), [])),
    ],
)
def test_sound_spans(time, data):
    assert concerns(WEEKLY.format(time=time), data) == []


def test_calendar_months_with_daily_rows():
    days = pd.date_range("2021-01-01", "2021-04-01").strftime("%Y-%m-%d").tolist()
    text = WEEKLY.format(time='unit="month"').replace("counter cases", "counter cases every=1")
    result = driftline.parse(text).filter(table(days, MONTHS[1:]), seed=1)
    assert_allclose(means(result, np.isin(days, MONTHS[1:]))["cases"], 10)


def test_a_rounded_time_just_past_a_periods_end():
    text = WEEKLY.format(time="start=0").replace("counter cases", "counter cases every=1 / 12")
    months = np.arange(1, 5) / 12
    (concern,) = concerns(text, table(rounded := months.round(3).tolist(), rounded))
    assert concern.code == "counter-spans" and "row 2" in concern.message
    assert concerns(text, table(months.tolist(), months)) == []


@pytest.mark.parametrize(("every", "words"), [("0", "above 0"), ("2.5", "not a multiple")])
def test_periods_that_cannot_be(every, words):
    with pytest.raises(ModelError, match=words):
        driftline.parse(f"time step=1; counter c every={every}; step {{ c' = c + 1 }}")
