"""The twisted filter on sparse, precise data, against closed forms and published figures."""

import runpy

import numpy as np
import pytest
from scipy import special, stats

from driftline.compiler.kernels.module import flat_parameters
from driftline.inference.core.engine import random_keys
from driftline.inference.filters import choice
from driftline.inference.filters.likelihood import FilterLikelihood
from driftline.inference.filters.twist.backward import improve
from driftline.inference.filters.twist.engine import TwistedEngine
from driftline.inference.filters.twist.learning import assess_twist, learn_twist

from support import mites, volatility
from support.models import engine_of, program_of, run, series_of
from support.shared_data import CHECKOUT

# In logs this is a random walk with drift. The readings jump by many of its sds.
GROWTH = """
const fold = 0
param drift ~ Normal(0, 0.05)
state x
obs y
init { x ~ LogNormal(0, 0.1) }
step { w ~ Normal(drift, 0.05); x' = x * exp(w) }
observe { y ~ Normal(abs(log(x)) if fold else log(x), 0.01) }
"""
DAYS, READINGS = np.array([8, 16, 24, 32]), np.array([0.9, 0.3, 1.2, 0.6])
SERIES = series_of(READINGS, DAYS, steps=[8] * 4, start=0)
PATH_COVARIANCE = 0.1**2 + 0.05**2 * np.minimum.outer(DAYS, DAYS)
COVARIANCE = PATH_COVARIANCE + 0.01**2 * np.eye(4)


def exact(drift):
    return stats.multivariate_normal(drift * DAYS, COVARIANCE).logpdf(READINGS)


def learnt(series, drifts, **settings):
    program, rng = program_of(GROWTH, **settings), np.random.default_rng(3)
    plain = engine_of("smc", program, series)
    theta = flat_parameters(program, {"drift": drifts}, len(drifts))
    twisted = learn_twist(plain, theta, rng)
    return twisted, assess_twist(plain, twisted, rng), theta


@pytest.mark.parametrize("spoilt", [False, True])
def test_the_likelihood_is_unbiased_even_with_a_spoilt_twist(spoilt):
    drifts = np.linspace(0.0, 0.04, 2000)
    twisted, assessment, theta = learnt(SERIES, drifts)
    engine = twisted.engine
    assert assessment == (True, [])
    if spoilt:
        engine.twists[:, engine.positions.psi.slope] += 0.3
        engine.twists[:-1, engine.positions.lookahead.slope] -= 0.3
    bank = engine.start(theta, random_keys(np.random.default_rng(5), len(theta)), 32)
    bank.advance(len(engine.series))
    ratios = np.exp(bank.log_likelihood - [exact(drift) for drift in drifts])
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.1


def test_a_twist_taught_on_one_side_of_zero_holds_on_the_other():
    twisted, _, _ = learnt(SERIES, np.linspace(0.005, 0.08, 200))
    drifts = np.linspace(-0.02, 0.02, 200)
    theta = flat_parameters(program_of(GROWTH), {"drift": drifts}, len(drifts))
    bank = twisted.engine.start(theta, random_keys(np.random.default_rng(5), len(theta)), 32)
    bank.advance(len(twisted.engine.series))
    np.testing.assert_allclose(bank.log_likelihood, [exact(drift) for drift in drifts], atol=0.05)


def test_nothing_is_lent_at_the_last_row_however_early_learning_stops():
    program = program_of(GROWTH)
    plain = engine_of("smc", program, SERIES)
    theta = flat_parameters(program, {"drift": np.linspace(-0.1, 0.1, 8)}, 8)
    engine = TwistedEngine(plain, (True,), theta)
    improve(engine, theta, 1.0, 1e-3, np.random.default_rng(1))
    assert engine.twists[-2, engine.positions.lookahead.root].any()
    assert not any(engine.twists[-1, index].any() for index in engine.positions.lookahead)


@pytest.mark.parametrize("method", ["smc", "pmmh"])
def test_the_posterior_matches_the_closed_form(method):
    result = run("fit", GROWTH, SERIES, method, draws=400)
    assert result.details["looks_ahead"] and not result.concerns
    weights = np.linalg.solve(COVARIANCE, DAYS)
    variance = 1 / (weights @ DAYS + 0.05**-2)
    standard = (result.draws["drift"] - variance * weights @ READINGS) / np.sqrt(variance)
    error = 1 / np.sqrt(standard.size / 3)
    assert abs(standard.mean()) < 4 * error and abs(standard.std() - 1) < 3 * error
    if method == "smc":
        grid = np.linspace(-0.1, 0.1, 401)
        logs = [exact(drift) for drift in grid] + stats.norm(0, 0.05).logpdf(grid)
        evidence = special.logsumexp(logs) + np.log(grid[1] - grid[0])
        assert abs(result.log_evidence - evidence) < 4 * result.log_evidence_se < 0.3


def test_smoothing_looks_ahead_when_the_filter_collapses():
    result = run("smooth", GROWTH, SERIES, "smc", {"drift": 0.0})
    assert result.details["looks_ahead"] and not result.concerns
    gain = PATH_COVARIANCE @ np.linalg.inv(COVARIANCE)
    sd = np.sqrt(np.diag(PATH_COVARIANCE - gain @ PATH_COVARIANCE))
    standard = (np.log(result.paths["x"]) - gain @ READINGS) / sd
    error = 1 / np.sqrt(result.details["different_paths"] / 2)
    np.testing.assert_array_less(abs(standard.mean(axis=(0, 1))), 4 * error)
    np.testing.assert_array_less(abs(standard.std(axis=(0, 1)) - 1), 3 * error)


def test_a_twist_that_keeps_to_one_of_two_modes_is_not_trusted():
    """Only the size of log(x) is seen, so half of the likelihood lies on each side of 0."""
    series = series_of([0.3, 0.4, 0.5, 0.6], DAYS, steps=[8] * 4, start=0)
    twisted, assessment, _ = learnt(series, np.zeros(8), fold=0)
    assert assessment == (True, [])  # where the sign is seen, the same twist is sound
    folded = engine_of("smc", program_of(GROWTH, fold=1), series)
    assert assess_twist(folded, twisted, np.random.default_rng(1)) == (False, [])


@pytest.fixture(scope="module")
def beyond_the_plain_filter():
    """A plain filter that can confirm nothing, and a sound twist."""
    series = series_of(2 * READINGS, DAYS, steps=[8] * 4, start=0)
    twisted, assessment, _ = learnt(series, np.zeros(8))
    assert assessment == (True, [])
    return engine_of("smc", program_of(GROWTH), series), twisted


def codes_of(plain, twisted):
    is_better, concerns = assess_twist(plain, twisted, np.random.default_rng(1))
    assert is_better
    return [concern.code for concern in concerns]


def test_an_unsettled_twist_that_nothing_can_replace_is_reported(beyond_the_plain_filter):
    plain, twisted = beyond_the_plain_filter
    assert codes_of(plain, twisted._replace(settled=False)) == ["twist-unsettled"]


def test_a_twist_is_reported_if_learning_again_finds_likelier_paths(beyond_the_plain_filter):
    """One that had kept to a lesser mode would give steady estimates that are too low."""
    plain, twisted = beyond_the_plain_filter
    lesser = twisted._replace(estimates=twisted.estimates - 3)
    assert codes_of(plain, lesser) == ["several-path-modes"]


@pytest.mark.parametrize(
    ("variance", "options", "policy", "particles"),
    [
        (1.5, {}, choice.SAMPLING, 128),
        (2.1, {}, choice.SAMPLING, 384),
        (np.inf, {}, choice.SAMPLING, 512),
        (np.inf, {"particles": 128}, choice.SAMPLING, 128),
        (np.inf, {}, choice.Policy(most_work=2000 * 36 * 256), 256),
        (np.inf, {}, choice.Policy(most_bytes=1), 128),
        (1.0, {}, choice.MAXIMISING, 512),
    ],
)
def test_particles_grow_with_the_variance_as_far_as_allowed(variance, options, policy, particles):
    current = FilterLikelihood(engine_of("smc", program_of(GROWTH), SERIES, **options), 128)
    chosen = choice.choose_filter(current, variance, policy, np.random.default_rng(1))
    assert chosen.particles == particles and (chosen is current) == (particles == 128)


@pytest.mark.parametrize(("plain_variance", "looks_ahead"), [(1.0, False), (50.0, True)])
def test_a_noisy_twist_is_given_up_only_for_a_plain_filter_that_serves(
    beyond_the_plain_filter, plain_variance, looks_ahead
):
    plain, twisted = beyond_the_plain_filter
    current, rng = FilterLikelihood(plain, 32, twisted.engine), np.random.default_rng(1)
    chosen = choice.choose_filter(current, 8, choice.TAILS, rng, measure=lambda _: plain_variance)
    assert chosen.details == {"particles": 128, "looks_ahead": looks_ahead}


def test_threads_do_not_change_the_numbers():
    one, two = (run("fit", GROWTH, SERIES, "smc", threads=k, draws=50) for k in (1, 2))
    np.testing.assert_array_equal(one.paths["x"], two.paths["x"])


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(seed, marks=pytest.mark.study) for seed in range(2, 11))]
)
def test_the_full_mite_series(seed):
    result = run("fit", mites.MODEL, mites.field_series(), "smc", seed=seed)
    assert result.draws["q0"].mean() == pytest.approx(1.94, abs=0.025)
    assert result.draws["q0"].std() == pytest.approx(0.118, abs=0.015)
    assert not result.concerns


@pytest.mark.study
def test_pound_dollar_volatility_matches_kim_shephard_and_chib():
    result = run("fit", volatility.MODEL, volatility.pound_returns(), "smc")
    assert result.draws["phi"].mean() == pytest.approx(0.978, abs=0.005)
    assert result.draws["sigma"].mean() == pytest.approx(0.158, abs=0.015)
    assert not result.concerns


@pytest.mark.study
@pytest.mark.pymc
def test_a_long_tail_is_not_cut_short_by_a_twist():
    """A twist that is learnt at the peak of this posterior fails at large values of sigma."""
    example = runpy.run_path(str(CHECKOUT / "examples" / "volatility" / "run.py"))
    changes = example["daily_changes"]().to_numpy()
    ours, nuts = (run("fit", volatility.MODEL, changes, name, seed=2) for name in ("smc", "nuts"))
    beyond = np.mean(ours.draws["sigma"] > np.quantile(nuts.draws["sigma"], 0.98))
    assert abs(beyond - 0.02) < 3 * np.sqrt(2 * 0.02 / 1500) and not ours.concerns
