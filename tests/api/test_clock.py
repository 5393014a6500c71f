"""`t` is the very number that a model would write for it, however many steps have passed."""

from fractions import Fraction

import numpy as np
import pytest

import driftline
from driftline.compiler.compile import compile_model
from driftline.compiler.pymc.standalone.data import Data

MODEL = driftline.parse("""
    const first = 0; const h = 0.1; const marks = zeros(60)
    time start=first, step=h
    state hits, arrivals, whole, late; obs y
    output on_mark = sum(t == marks)
    init { hits = 0; arrivals = 0; whole = 0; late = 0 }
    step {
      hits' = hits + on_mark
      arrivals' = arrivals + sum(t' == marks)
      whole' = whole + (t % 1 == 0) + floor(t)
      late' = late + (t >= marks[2])
    }
    observe { y ~ Normal(hits, 1) }""")
GRIDS = [
    ("0", "0.1"),
    ("0", "0.05"),
    ("0", "1/3"),
    ("1990.1", "0.1"),
    ("-0.7", "0.1"),
    ("1950", "1/12"),
]


def exact(first, h):
    return [Fraction(first) + k * Fraction(h) for k in range(61)]


@pytest.mark.parametrize("all_steps", [False, True])
@pytest.mark.parametrize(("first", "h"), GRIDS)
def test_each_time_of_the_grid_comes_once(first, h, all_steps):
    grid = exact(first, h)
    given = {"first": float(first), "h": float(Fraction(h)), "marks": [float(t) for t in grid[:-1]]}
    drifted = given["first"] + given["h"] * np.array([0, 6, 23, 60])
    data = {"time": drifted, "y": np.zeros(4)}
    states = MODEL.filter(data, set=given, all_steps=all_steps).to_dict()["states"]
    whole = sum((t % 1 == 0) + t // 1 for t in grid[:-1])
    ends = [states[name]["mean"][-1] for name in ("hits", "arrivals", "whole", "late")]
    assert ends == [60, 59, whole, 58]
    assert states["on_mark"]["mean"][:-1] == [1] * (60 if all_steps else 3)


def test_dates_and_forecasts_keep_to_the_grid():
    model = driftline.parse(MODEL.source.text.replace("step=h", 'step=h, unit="day"'))
    given = {"h": 1 / 24, "marks": np.arange(60) / 24}
    data = {"date": ["2021-03-01 00:00", "2021-03-01 07:00", "2021-03-01 14:00"], "y": [0, 7, 14]}
    ahead = model.forecast(data, steps=6, set=given).to_dict()
    assert ahead["states"]["hits"]["mean"] == [21, 28, 35, 42, 49, 56]


@pytest.mark.parametrize(("first", "h"), GRIDS)
def test_the_pymc_script_has_the_same_times(first, h):
    grid = [float(t) for t in exact(first, h)]
    clock = compile_model(MODEL.source, {"first": grid[0], "h": float(Fraction(h))}).clock
    data = Data([grid[6], grid[23], grid[60]], grid[0], [6, 17, 37], {}, ticks=clock.ticks)
    assert (data.departure.tolist(), data.arrival.tolist()) == (grid[:-1], grid[1:])
