"""Inputs from tables of their own, and `interpolate`: against closed forms and merged tables."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import driftline
from driftline.common.errors import DataError, DriftlineError, ModelError, UsageError

pytestmark = pytest.mark.filterwarnings("ignore:.*uneven")

TANK = """
time start=0, step=0.4
param gain ~ Normal(1, 1)
state x
counter total
input u
event dose
obs y
init { x ~ Normal(u, 1) }
on dose { x' = x + dose }
step { x' ~ Normal(x + (gain * u + 0.1 * u' - 0.2 * x) * dt, sqrt(dt)); total' = total + u * dt }
observe { y ~ Normal(x + total + u, 0.5) }
"""
SUM = """
time step=1
state x
input u
event dose
obs y
init { x = 0 }
on dose { x' = x + 100 * dose }
step { x' = x + u + 1000 }
observe { y ~ Normal(x, 1) }
"""
LINES = """
time unit="day"
param lag ~ Uniform(0, 2)
state x
input u
output now = interpolate(u)
obs y
init { x = interpolate(u, t - 1) }
step { d/dt x = interpolate(u, t - lag) }
observe { y ~ Normal(x + interpolate(u, t - lag), 1) }
"""
READ = "input u\noutput held = u\noutput line = interpolate(u)\nobs y\nobserve { y ~ Normal(0, 1) }"

DATA = {"t": [1.0, 2.5, 2.5, 4.0, 7.0], "y": [1.0, 4.0, 5.0, 3.0, 9.0]}
RATES = {"t": [-3, 0.3, 1.7, 2.5, 5.05, 5.5, 8.2], "u": [2.0, 1.0, -1.0, 3.0, 0.5, 2.0, 4.0]}
DOSES = {"t": [0, 2.5, 3.3], "dose": [1.0, 2.0, 3.0]}
CURVE = {"t": [-2, 0.5, 1.2, 3, 3.1, 6, 12], "u": [1.0, 3.0, -1.0, 2.0, 8.0, 0.0, 5.0]}


@pytest.fixture(scope="module")
def tank():
    return driftline.parse(TANK)


@pytest.fixture(scope="module")
def lines():
    return driftline.parse(LINES)


def means(result, name="x"):
    return result.states[name]["mean"]


def by_hand(lag):
    """The mean of y in `LINES`."""

    def u(t):
        return np.interp(t, CURVE["t"], CURVE["u"])

    bends = np.add(CURVE["t"], lag)
    areas = [integrate.quad(lambda s: u(s - lag), 1, t, points=bends)[0] for t in DATA["t"]]
    return u(0) + np.array(areas) + u(np.subtract(DATA["t"], lag))


MERGED = {
    "t": [0, 0.3, 1, 1.7, 2.5, 2.5, 3.3, 4, 5.05, 5.5, 7],
    "y": [np.nan, np.nan, 1, np.nan, 4, 5, np.nan, 3, np.nan, np.nan, 9],
    "u": [2, 1, 1, -1, 3, 3, 3, 3, 0.5, 2, 2],
    "dose": [1, 0, 0, 0, 0, 2, 3, 0, 0, 0, 0],
    "restart": [0, 0, 1, 0, 0, 1, 0, 1, 0, 0, 1],
}
UNCOUNTED = TANK.replace("counter total", "state total\nevent restart").replace(
    "init {", "on restart { total' = 0 }\ninit { total = 0;"
)


def test_tables_give_what_merging_them_by_hand_does(tank):
    merged = driftline.parse(UNCOUNTED).smooth(MERGED, set={"gain": 0.7})
    given = {"inputs": [RATES, pd.DataFrame(DOSES)], "set": {"gain": 0.7}}
    own = tank.smooth(DATA, **given)
    assert own.log_likelihood == pytest.approx(merged.log_likelihood, rel=1e-10)
    assert means(own) == pytest.approx(means(merged)[~np.isnan(MERGED["y"])])
    assert means(own, "total") == pytest.approx([1.3, -0.1, -0.1, 4.5, 6.375])
    stepwise = tank.smooth(DATA, all_steps=True, **given)
    assert stepwise.log_likelihood == pytest.approx(own.log_likelihood, rel=1e-10)
    assert "--inputs inputs1.csv --inputs inputs2.csv" in str(own.record.provenance.call)


def test_a_forecast_takes_its_inputs_from_the_tables(tank):
    given = {"inputs": [RATES, DOSES], "set": {"gain": 0.7}}
    ahead = tank.forecast(DATA, future={"t": [9, 10]}, **given)
    assert means(ahead, "total") == pytest.approx([1.2 * 2 + 0.8 * 4, 4])
    with pytest.raises(DataError, match="in both"):
        tank.forecast(DATA, future={"t": [9], "u": [1]}, **given)


def test_simulated_data_go_with_the_same_tables(tank):
    given = {"inputs": [RATES, DOSES], "set": {"gain": 0.7}}
    assert len(tank.filter(tank.simulate(20, seed=1, **given), **given).time) == 20


def test_the_tables_are_part_of_the_data(tank, tmp_path):
    other = RATES | {"u": [2.0, 1.0, -1.0, 3.0, 0.6, 2.0, 4.0]}  # only between two rows
    runs = [tank.filter(DATA, inputs=[u, DOSES], set={"gain": 1}) for u in (RATES, other)]
    assert runs[0].provenance["data_sha256"] != runs[1].provenance["data_sha256"]
    saving = {"set": {"gain": 1}, "checkpoint": tmp_path / "run.ckpt"}
    tank.filter({k: v[:4] for k, v in DATA.items()}, inputs=[RATES, DOSES], **saving)
    assert tank.filter(DATA, inputs=[RATES, DOSES], **saving).log_likelihood == pytest.approx(
        runs[0].log_likelihood
    )
    with pytest.raises(UsageError, match="checkpoint"):
        tank.filter(DATA, inputs=[other, DOSES], **saving)
    with pytest.raises(UsageError, match="a stream cannot take --inputs"):
        tank.online(inputs=RATES)


def test_a_discrete_model_keeps_its_steps():
    model, data = driftline.parse(SUM), {"t": [0, 4, 5], "y": [np.nan] * 3}
    rates = {"t": [0, 1.5, 1.7, 3, 4.5], "u": [1, 7, 2, 3, 9]}
    found = model.simulate(like=data, inputs=[rates, {"t": [2], "dose": [1]}], seed=1)
    assert list(found.states["x"]) == [0, 4000 + 1 + 1 + 2 + 3 + 100, 5110]
    with pytest.raises(DataError, match="falls within one of the model's steps"):
        model.check(data, inputs=[rates, {"t": [2.5], "dose": [1]}])


def test_each_series_has_its_own_rows_or_shares_them():
    data = {"site": ["a", "a", "b", "b"], "t": [0, 1, 0, 1], "y": [0] * 4}
    own = {"site": ["b", "a", "b", "a", "b"], "t": [0, 0, 0.5, 2, 4], "u": [5, 0, 7, 2, 14]}
    model = driftline.parse(READ)
    found = model.filter(data, by="site", inputs=own)
    assert means(found["a"], "line") == pytest.approx([0, 1])
    assert means(found["b"], "line") == pytest.approx([5, 8])
    assert means(found["b"], "held") == pytest.approx([5, 7])
    shared = model.filter(data, by="site", inputs={"t": [0, 2], "u": [0, 4]})
    assert means(shared["b"], "line") == pytest.approx([0, 2])


@pytest.mark.parametrize(
    "times",
    [
        {"year": [2019, 2020, 2021]},
        {"date": ["2019-01-01", "2020-01-01", "2021-01-01"]},
        {"day": [-366, -1, 365]},
    ],
)
def test_times_beside_dated_data(times):
    data = {"date": ["2020-01-02", "2020-03-01", "2020-12-31"], "y": [0, 0, 0]}
    found = driftline.parse(READ).filter(data, inputs=times | {"u": [9, 0, 366]})
    assert means(found, "line") == pytest.approx([1, 60, 365])


def test_interpolate_in_every_block_and_its_gradient(lines):
    def exact(lag):
        return stats.norm.logpdf(DATA["y"], by_hand(lag)).sum()

    found = lines.filter(DATA, inputs=CURVE, set={"lag": 0.65})
    assert found.log_likelihood == pytest.approx(exact(0.65), rel=1e-5)
    assert means(found, "now") == pytest.approx(np.interp(DATA["t"], CURVE["t"], CURVE["u"]))
    slope = lines.likelihood(DATA, inputs=CURVE).gradient({"lag": 0.65})["lag"]
    assert slope == pytest.approx((exact(0.6501) - exact(0.6499)) / 0.0002, rel=1e-4)


def test_the_future_lengthens_a_curve_of_the_data(lines):
    data = {"t": [0, 1, 2], "y": [0, 0, 0], "u": [0, np.nan, 4]}
    model = driftline.parse(READ.replace("output held = u", ""))
    ahead = model.forecast(data, future={"t": [3, 6], "u": [np.nan, 12]}, seed=1)
    assert means(ahead, "line") == pytest.approx([6, 12])
    with pytest.raises(DataError, match="needs 'u' at time 3, but"):
        model.forecast(data, steps=1)


def test_a_time_outside_the_table_is_named(lines):
    short = {"t": [0, 6.5], "u": [1, 2]}
    with pytest.raises(DataError, match=r"at time -0\.5, .* from time 0 to time 6\.5"):
        lines.check(DATA, inputs=short, set={"lag": 1.5})
    with pytest.raises(DriftlineError, match=r"row 2 .* 'u' at a time outside its table"):
        lines.likelihood(DATA, inputs=CURVE | {"t": np.linspace(0, 12, 7)})({"lag": 1.5})


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ([RATES, RATES, DOSES], r"'u' is in both the inputs \(table 1\) and"),
        ([{"t": [0, 2, 1, 3], "u": [1] * 4}, DOSES], "time goes back at row 3"),
        ([{"t": [0, 1, 1], "u": [1] * 3}, DOSES], "row 3 .* has the same time as row 2"),
        ([{"t": [0.5], "u": [1]}, DOSES], "reads 'u' at time 0, before the first row"),
        ([{"t": [0, 3, 3.1], "u": [1, np.nan, 1]}, DOSES], "row 2, column 'u' .* is empty"),
        ([{"u": [1]}, DOSES], "no time column"),
        ([{"date": ["2020-01-01"], "u": [1]}, DOSES], "are dates, but the data's are numbers"),
        ([RATES, {"t": [-1], "dose": [1]}], "comes before the model starts"),
    ],
)
def test_faulty_tables(tank, inputs, message):
    with pytest.raises(DataError, match=message):
        tank.check(DATA, inputs=inputs)


@pytest.mark.parametrize(
    ("step", "mean", "spare"),
    [
        ("x + u", "x", [3]),
        ("x + u'", "x", [0]),
        ("x", "x + u", [1]),
        ("x + (u if t > 1 else 0)", "x", [0, 1, 3]),
    ],
)
def test_an_input_may_be_empty_only_where_nothing_reads_it(step, mean, spare):
    model = driftline.parse(
        f"state x\ninput u\nobs y\ninit {{ x = 0 }}\nstep {{ x' = {step} }}\n"
        f"observe {{ y ~ Normal({mean}, 1) }}"
    )
    for row in range(4):
        data = {"y": [1, np.nan, 2, 3], "u": np.where(np.arange(4) == row, np.nan, 1)}
        if row in spare:
            model.check(data)
        else:
            with pytest.raises(DataError, match=f"row {row + 1}, column 'u' .* is empty"):
                model.check(data)
    if spare == [3]:
        with pytest.raises(DataError, match="row 4, column 'u'"):
            model.forecast(data, future={"u": [1]})


@pytest.mark.parametrize("call", ["interpolate(2 * u)", "interpolate()", "interpolate(u, 1, 2)"])
def test_interpolate_takes_an_input(call):
    with pytest.raises(ModelError, match="interpolate"):
        driftline.parse(f"input u\noutput v = {call}")
