"""States that change so slowly that particles stay near their ancestors, as in tracking."""

import numpy as np
import pytest

from driftline.compiler.kernels.module import flat_parameters
from driftline.inference.filters.twist.learning import learn_twist
from driftline.inference.filters.twist.regression import fit_twist
from driftline.inference.states import filtering

from support.gaussian import AUTOREGRESSION
from support.models import engine_of, program_of, run, series_of

BEARINGS = """
input own[2]
state pos[2], vel[2]
obs bearing
init { pos ~ Normal([4, 3], 1.5); vel ~ Normal([-0.05, 0], 0.08) }
step { a[2] ~ Normal(0, 0.002); pos' = pos + vel + a / 2; vel' = vel + a }
observe { bearing ~ Normal(atan2(pos[1] - own[1], pos[0] - own[0]), 0.02) }
"""
SLOW_WALK, WALK = {"slope": 1, "step_sd": 0.005}, {"slope": 1, "step_sd": 1}


def bearings():
    t = np.arange(40)[:, None]
    own = np.minimum(t, 15) * [0.1, -0.1] + np.maximum(t - 15, 0) * [0.05, 0.15]
    east, north = ([3.5, 4.2] + t * [-0.15, -0.03] - own).T
    return series_of(
        np.arctan2(north, east) + np.random.default_rng(1).normal(0, 0.02, 40), inputs=own
    )


@pytest.mark.parametrize("scheme", ["systematic", "stratified"])
def test_the_families_show_the_error_that_the_ess_hides(scheme):
    """The level drifts faster than the model allows, so the data keeps moving into a tail."""
    data = np.linspace(0, 1.8, 150) + np.random.default_rng(2).normal(size=150)
    program, series = program_of(AUTOREGRESSION, **SLOW_WALK), series_of(data)
    exact = run("filter", AUTOREGRESSION, data, "kalman", SLOW_WALK).states["x"]
    errors, measured, warned = [], [], []
    for seed in range(20):
        engine = engine_of("bootstrap", program, series, seed, particles=1000, resample=scheme)
        bank, _ = filtering.start_filter(engine, program)
        trace, table = np.zeros((150, 2)), engine.new_table()
        bank.advance(150, (trace, table))
        assert trace[:, 1].min() > 200
        errors.append((table[:, 0, 0] - exact.mean) / exact.sd)
        measured.append(bank.state.mean_error.max() ** 0.5)
        warned.append("few-ancestors" in [concern.code for concern in bank.concerns()])
    actual = np.sqrt(np.square(errors).mean(axis=0)).max()
    assert actual > 0.4 and sum(warned) >= 17
    assert np.median(measured) < actual


def test_a_state_that_forgets_gets_no_such_warning():
    rng = np.random.default_rng(3)
    data = rng.normal(size=3000).cumsum() + rng.normal(size=3000)
    result = run("filter", AUTOREGRESSION, data, "bootstrap", WALK, particles=2000, ess_threshold=1)
    assert not {"few-ancestors", "static-state"} & {concern.code for concern in result.concerns}


def test_a_twist_is_learnt_where_the_plain_filter_keeps_one_family():
    program, series = program_of(BEARINGS), bearings()
    plain = engine_of("smc", program, series)
    twisted = learn_twist(plain, flat_parameters(program, {}, 8), np.random.default_rng(1))
    many = run("filter", BEARINGS, series, "smc", particles=30_000, replicates=8)
    assert twisted.settled and twisted.estimates.std() < 0.5
    assert many.log_likelihood_se < 0.5
    mean = np.log(np.exp(twisted.estimates - many.log_likelihood).mean())
    assert abs(mean) < 4 * np.hypot(many.log_likelihood_se, 0.5 / np.sqrt(twisted.estimates.size))


def test_a_twist_so_steep_that_rounding_would_matter_is_refused():
    states, flat = np.random.default_rng(1).normal(size=(2, 50, 1)), np.zeros((2, 50))
    for steepness, usable in ((1e3, True), (1e17, False)):
        psi = steepness * states[..., 0]
        assert (fit_twist(states, np.zeros((2, 0)), flat, psi, psi, 2.5) is not None) == usable
