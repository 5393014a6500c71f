"""An event acts once, after its row's reading and before the next row's."""

import re
import runpy

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose
from scipy import stats

import driftline
from driftline.common.errors import ModelError, Source
from driftline.data.dataset import read_dataset
from driftline.dsl.formatting import format_source
from driftline.dsl.parser import parse
from driftline.render.report.mathml import equations

pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")

DRUG = """
    time start=-1, step=0.5
    event dose; state amount; obs conc
    init { amount ~ Normal(20, 3) }
    on dose { amount' = amount + dose }
    step { amount' ~ Normal(amount * exp(-0.2 * dt), sqrt(9 * -expm1(-0.4 * dt))) }
    observe { conc ~ Normal(amount / 10, 0.3) }"""
MODEL = driftline.parse(DRUG)
# A dose on the first row; a trough, two doses and a peak at one time; a dose on the last row.
ROWS = pd.DataFrame({
    "time": [0, 2, 6, 6, 6, 6, 8.2, 12],
    "dose": [100, nan, 0, 60, 40, nan, nan, 50],
    "conc": [1.5, 7.9, 3.6, nan, 9.3, 13.5, 8.5, 4.0],
})  # fmt: skip


def given_before(rows):
    """What is left at each row of the doses in earlier rows."""
    t, dose = rows["time"].to_numpy(), rows["dose"].fillna(0).to_numpy()
    return np.tril(np.exp(-0.2 * (t[:, None] - t)), -1) @ dose


def dense(rows):
    """The log-likelihood and smoothed means, from the joint normal of all rows."""
    t, y = rows["time"].to_numpy(), rows["conc"].to_numpy()
    mean, seen = 20 * np.exp(-0.2 * (t + 1)) + given_before(rows), ~np.isnan(y)
    cov = 9 * np.exp(-0.2 * np.abs(t[:, None] - t))
    of_y = cov[np.ix_(seen, seen)] / 100 + 0.09 * np.eye(seen.sum())
    smoothed = mean + cov[:, seen] / 10 @ np.linalg.solve(of_y, y[seen] - mean[seen] / 10)
    return stats.multivariate_normal.logpdf(y[seen], mean[seen] / 10, of_y), smoothed


def means(result, name="amount"):
    return np.array(result.to_dict()["states"][name]["mean"])


@pytest.mark.parametrize("all_steps", [False, True])
def test_a_linear_model_stays_exact(all_steps):
    result, (log_likelihood, smoothed) = MODEL.smooth(ROWS, all_steps=all_steps), dense(ROWS)
    assert (result.method, result.warning_codes) == ("kalman", [])
    assert result.log_likelihood == pytest.approx(log_likelihood)
    at_rows = np.isin(result.to_dict()["time"], ROWS["time"])
    assert_allclose(means(result)[at_rows], smoothed)


def test_particles_agree():
    result = MODEL.smooth(ROWS, method="bootstrap", particles=20_000, seed=1)
    log_likelihood, smoothed = dense(ROWS)
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=0.1)
    assert_allclose(means(result), smoothed, atol=0.4)  # 5 errors of 1,000 paths whose sd is 2.5


def test_a_forecast_takes_the_last_rows_dose_and_those_of_the_future():
    future = pd.DataFrame({"time": [14, 14, 15], "dose": [30, nan, nan]})
    expected = dense(pd.concat([ROWS, future]))[1][-3:]
    assert_allclose(means(MODEL.forecast(ROWS, future=future)), expected)
    assert_allclose(means(MODEL.forecast(ROWS[:2], steps=1)), dense(ROWS[:2])[1][-1] * np.exp(-0.4))


def test_a_stream_resumed_between_a_dose_and_its_peak(tmp_path):
    rows = [row.dropna().to_dict() for _, row in ROWS.iterrows()]
    for part in (rows[:4], rows[4:]):
        with MODEL.online(checkpoint=tmp_path / "saved") as stream:
            for row in part:
                stream.update(row)
    assert stream.log_likelihood == pytest.approx(dense(ROWS)[0])


def test_beside_differential_equations_and_in_part_of_an_array():
    model = driftline.parse("""
        time step=0.1
        event dose; state a[2]; obs conc
        init { a = 0 }
        on dose { a'[0] = a[0] + dose }
        step { d/dt a = [-0.2 * a[0], 0.2 * a[0]] }
        observe { conc ~ Normal(a[0] / 10, 0.3) }""")
    drawn = model.simulate(like=ROWS, seed=1).states["a"]
    assert_allclose(drawn[:, 0], given_before(ROWS), rtol=1e-5)
    assert_allclose(drawn.sum(axis=1), [0, 100, 100, 100, 160, 200, 200, 200], rtol=1e-5)


def test_random_events_act_in_the_order_written_and_only_when_they_happen():
    model = driftline.parse("""
        event release, effort; state n; counter caught
        init { n = 1000 }
        on release { extra ~ LogNormal(log(release), 1e-9 * release); n' = n + round(extra) }
        on effort { taken ~ Binomial(n, effort); n' = n - taken; caught' = caught + taken }
        step { n' = n; caught' = caught }""")
    rows = {"release": [nan, 500, nan, nan], "effort": [nan, 1, nan, nan]}
    drawn = model.simulate(like=rows, seed=1)
    assert drawn.states["n"].tolist() == [1000, 1000, 0, 0]
    assert drawn.states["caught"].tolist() == [0, 0, 1500, 0]


@pytest.mark.pymc
def test_the_pymc_script(tmp_path):
    text = re.sub(r"step \{.*", "step { amount' = amount * exp(-0.2 * dt) }", DRUG)
    (tmp_path / "model.py").write_text(driftline.parse(text).compile(target="pymc"), "utf-8")
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    script = runpy.run_path(str(tmp_path / "model.py"))
    model = script["build_model"](script["read_data"](tmp_path / "rows.csv"), optimise=False)
    (start,) = model.free_RVs
    first = 20 * np.exp(-0.2 * (ROWS["time"] + 1))
    path = model["amount"].eval({start: model.initial_point()[start.name]})
    assert_allclose(path, first + given_before(ROWS))


HELD = """
    {time}
    input dose; state amount; obs conc
    init {{ amount = 0 }}
    step {{ amount' = {step} }}
    observe {{ conc ~ Normal(amount / 10, 0.3) }}"""
SPACED = {"time": [0, 2, 4, 8], "dose": [100, 0, 0, 0], "conc": [nan, 6.9, 4.3, 2.1]}
SHARED = {"time": [0, 2, 6, 6, 12], "dose": [100, 0, 100, 0, 0], "conc": [nan, 6.9, nan, 3.1, 4]}


@pytest.mark.parametrize(
    ("time", "decay", "rows"),
    [
        ("time step=0.5", "exp(-0.2 * dt)", SPACED),
        ("time step=0.5", "exp(-0.2 * dt)", SPACED | {"dose": [100] * 4}),
        ("time step=1", "exp(-0.2)", SPACED),
        ("time step=1", "exp(-0.2)", SPACED | {"dose": [100, 0, 100, 0]}),
        ("", "exp(-0.2 * dt)", SHARED),
    ],
)
def test_a_held_dose_is_warned_of_and_the_remedy_works(time, decay, rows):
    text = HELD.format(time=time, step=f"(amount + dose) * {decay}")
    result = driftline.parse(text).filter(rows)
    block = "on dose { amount' = amount + dose }"
    assert block in result.warnings[result.warning_codes.index("held-dose")]
    mended = text.replace("input", "event").replace("(amount + dose)", "amount") + "\n" + block
    result = driftline.parse(mended).filter(rows)
    assert "held-dose" not in result.warning_codes
    assert_allclose(means(result), given_before(pd.DataFrame(rows)))


@pytest.mark.parametrize(
    ("step", "dose"),
    [
        ("amount + (dose - 0.2 * amount) * dt", [100, 0, 0, 0]),
        ("dose + (amount - dose) * exp(-0.2 * dt)", [100, 0, 0, 0]),
        ("amount * exp(-0.001 * dose * dt)", [100, 0, 0, 0]),
        ("amount + dose' - dose", [100, 0, 0, 0]),
        ("dose", [100, 0, 0, 0]),
        ("0.8 * amount + 2 * dose", [14.2, 9.1, 0, 11]),
        ("0.8 * amount + 2 * dose", [0, 0, 1, 1]),
    ],
)
def test_sound_uses_of_a_held_input(step, dose):
    model = driftline.parse(HELD.format(time="time step=0.5", step=step))
    program = model.program_with(None)
    assert read_dataset(program, SPACED | {"dose": dose}).concerns == []


@pytest.mark.parametrize(("rate", "codes"), [("dose", []), ("dose / dt", ["held-dose"])])
def test_an_infusion_is_sound_and_a_dose_spread_over_a_step_is_not(rate, codes):
    text = HELD.format(time="time step=0.5", step=f"{rate} - 0.2 * amount")
    program = driftline.parse(text.replace("amount' =", "d/dt amount =")).program_with(None)
    assert [concern.code for concern in read_dataset(program, SPACED).concerns] == codes


def test_the_formatter_and_the_report_show_the_block():
    tidy = "counter c every=7\non dose { c' = c + dose }\n"
    assert format_source(Source("counter c every = 7\non  dose{c'=c+dose}")) == tidy
    (line,) = equations(parse(MODEL.source), {})["At an event"]
    assert "(on dose)" in line


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("event dose", "input dose", "declare it as: event dose"),
        ("on dose { amount' = amount + dose }", "", "has no on block"),
        ("amount / 10", "dose", "observe cannot read the event 'dose'"),
        ("amount + dose", "amount + dose * dt", "an on block cannot read 'dt'"),
        ("amount' = amount + dose", "amount = dose", "write amount' for the next value"),
        ("amount' = amount + dose", "d/dt amount = dose", "d/dt belongs in step"),
        ("state amount", "state amount every=7", "a state takes no every="),
    ],
)
def test_mistakes(old, new, words):
    with pytest.raises(ModelError, match=words):
        driftline.parse(DRUG.replace(old, new))
