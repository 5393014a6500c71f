"""NUTS keeps to the turns that a heading makes. The extended Kalman smoother is near exact here."""

import numpy as np
import pytest

import driftline

pytestmark = pytest.mark.pymc

TURN = 2 * np.pi
MODELS = {
    "wrapped readings": """
        state heading
        init { heading ~ VonMises(3.1, 10) }
        step { heading' ~ Normal(heading, 0.3) }
        observe { compass ~ WrappedNormal(heading, 0.1) }""",
    "wrapped steps": """
        state heading
        init { heading ~ WrappedNormal(3.1, 0.3) }
        step { heading' ~ WrappedNormal(heading, 0.3) }
        observe { compass ~ VonMises(heading, 100) }""",
    "degrees": """
        state heading period=360
        init { heading ~ Normal(180, 20) }
        step { heading' ~ Normal(heading, 15) }
        observe { compass ~ VonMises(heading * pi / 180, 100) }""",
    "rate of turn": """
        state heading, rate
        init { heading ~ VonMises(3.1, 10); rate ~ Normal(0, 0.5) }
        step { rate' ~ Normal(rate, 0.05); heading' = heading + rate }
        observe { compass ~ VonMises(heading, 100) }""",
    "wrapped by hand": """
        state heading period=2*pi
        init { heading ~ Normal(3.1, 0.3) }
        step { w ~ Normal(0, 0.3); heading' = (heading + w) % (2 * pi) }
        observe { compass ~ VonMises(heading, 100) }""",
}
QUICK = ("wrapped steps", "rate of turn")


def wrap(angle, period=TURN):
    return (angle + period / 2) % period - period / 2


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.study) for name in MODELS],
)
def test_a_heading_that_makes_several_turns(name):
    compass = wrap(np.pi + 0.4 * np.arange(50) + np.random.default_rng(1).normal(0, 0.1, 50))
    compass[[7, 8, 30]] = np.nan
    model, data = driftline.parse(f"obs compass\n{MODELS[name]}"), {"compass": compass}
    exact = model.smooth(data, method="ekf").states["heading"]
    result = model.smooth(data, method="nuts", seed=1, chains=2, draws=500)
    found, period = result.states["heading"], result.periods.get("heading", TURN)
    # With 250 effective draws, a mean has an error of 0.06 sds, and an sd one of 4.5%.
    assert np.all(abs(wrap(found["mean"] - exact["mean"], period)) < 0.25 * exact["sd"])
    assert found["sd"] == pytest.approx(exact["sd"], rel=0.2)


def test_stray_readings_add_no_turn_to_the_course():
    from driftline.compiler.pymc.standalone.angles import course

    steps = np.delete(np.arange(300), np.s_[100:112])
    truth = 0.3 * steps + np.sin(steps / 20)
    readings = wrap(truth + np.random.default_rng(1).normal(0, 1.0, len(steps)))
    assert np.ptp(np.unwrap(readings) - truth) > 2 * TURN
    assert np.ptp(course(readings, steps) - truth) < np.pi
