"""The particle filter against exact answers, and on the faults that peers have shipped."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

from driftline.common.errors import DataError, InferenceError, ModelError, UsageError
from driftline.common.options import RESAMPLING, Options
from driftline.compiler.kernels.particle import particle_module
from driftline.compiler.runtime import TILE
from driftline.inference.core.engine import random_keys
from driftline.inference.filters.particle.engine import ParticleEngine
from driftline.inference.states.simulation import simulate

from support.gaussian import AUTOREGRESSION, Joint, autoregression
from support.models import program_of, run, series_of

DATA = np.random.default_rng(0).normal(size=20) * 1.3
NAN = np.nan


def bootstrap(model, data, set=None, **options):
    return run("filter", model, data, "bootstrap", set, **options)


def bank_of(model, data, filters, particles, set=None, **options):
    engine = ParticleEngine(
        particle_module(program_of(model, **(set or {}))), series_of(data), Options(1, **options)
    )
    return engine.start(
        np.zeros((filters, 1)), random_keys(np.random.default_rng(1), filters), particles
    )


def assert_likelihood(result, exact, precision):
    """The filter gives its own standard error, so that is held to a `precision` too."""
    assert result.log_likelihood_se < precision
    assert abs(result.log_likelihood - exact) <= 4.5 * result.log_likelihood_se + 1e-12


def assert_matches(model, series, joint, name="x", set=None):
    result = bootstrap(model, series, set, particles=5000, replicates=40)
    assert_likelihood(result, joint.log_likelihood, 0.02)
    assert result.row_ess.min() > 250
    mean, sd = joint.filtered()
    # The ESS ignores earlier resampling, which at most doubles the error in these short series.
    error = 2 * sd / np.sqrt(40 * result.row_ess[:, None]) + 1e-12
    found = [part.reshape(mean.shape) for part in result.states[name]]
    exact = [mean, sd, *(mean + sd * stats.norm.ppf(q) for q in (0.05, 0.5, 0.95))]
    for ours, theirs, inflation in zip(found, exact, [1, 1, 2.1, 1.3, 2.1], strict=True):
        assert (abs(ours - theirs) < 4.5 * inflation * error).all()
    return result


def test_the_nile():
    from statsmodels.datasets import nile

    scales = {"slope": 1, "first_sd": 1e7**0.5, "step_sd": 1469.1**0.5, "noise_sd": 15099**0.5}
    result = bootstrap(AUTOREGRESSION, nile.load().data["volume"], scales, replicates=30)
    assert abs(result.log_likelihood + 641.5856) < 4 * result.log_likelihood_se < 0.2
    assert not result.concerns


def test_summaries_match_the_exact_filter():
    assert_matches(AUTOREGRESSION, DATA, autoregression(DATA))


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
@pytest.mark.parametrize("scheme", RESAMPLING)
def test_the_likelihood_is_unbiased(scheme, threshold):
    bank = bank_of(AUTOREGRESSION, DATA, 6000, 50, resample=scheme, ess_threshold=threshold)
    bank.advance(len(DATA))
    ratios = np.exp(bank.log_likelihood - autoregression(DATA).log_likelihood)
    assert abs(ratios.mean() - 1) < 4.5 * stats.sem(ratios) < 0.25


AWKWARD = """
const chosen = [1, 0, 0, 0]
state x
obs y
init {
  a ~ Cauchy(0, 1); b ~ Poisson(2); c ~ LogNormal(0, 5); d ~ Normal(1e9, 1e-3)
  x = chosen @ [a, b, c, d]
}
step { x' = x }
observe { y ~ Cauchy(x, 1) }
"""


@pytest.mark.parametrize("chosen", np.eye(4), ids=["heavy", "tied", "skewed", "far from 0"])
@pytest.mark.parametrize(("filters", "particles"), [(1, 5), (1, 203), (2, 300), (3, 4 * TILE)])
def test_summaries_are_exactly_those_of_the_weighted_particles(chosen, filters, particles):
    levels = [0.999, 1e-9, 0.3]
    bank = bank_of(AWKWARD, [1.5], filters, particles, {"chosen": chosen}, quantiles=levels)
    table = bank.engine.new_table()
    bank.advance(1, (np.zeros((1, 2)), table))
    x = bank.states().ravel()
    weights = stats.cauchy(x).pdf(1.5)
    mean = np.average(x, weights=weights)
    sd = np.average((x - mean) ** 2, weights=weights) ** 0.5
    np.testing.assert_allclose(table[0, 0, :2], [mean, sd], rtol=1e-7)
    quantiles = np.quantile(x, bank.engine.levels, weights=weights, method="inverted_cdf")
    np.testing.assert_array_equal(table[0, 0, 2:], quantiles)


@pytest.mark.parametrize("particles", [11, 203, 5 * TILE])
def test_quantiles_pass_over_dead_particles_whatever_they_hold(particles):
    levels = [1e-9, 1 - 1e-9]
    bank = bank_of(AWKWARD, [1.5], 1, particles, quantiles=levels)
    bank.advance(1)
    saved, rng, summary = bank.snapshot(), np.random.default_rng(0), np.empty((1, 7))
    for spread in (0, 3, 100):
        for _ in range(20):
            x = rng.choice([-1, 0.0, -0.0, 1], particles) * np.exp(rng.normal(0, spread, particles))
            x, dead = x.clip(-1e150, 1e150), np.arange(particles) % 3 == 1
            held = np.where(dead, rng.choice([NAN, np.inf, -np.inf, 1e300, 0.5], particles), x)
            log_weights = np.where(dead, -np.inf, rng.normal(size=particles))
            bank.restore(
                saved | {"particles": held[None, :, None], "log_weights": log_weights[None]}
            )
            bank.summarise(np.zeros(1), summary)
            weights = np.exp(log_weights[~dead])
            exact = np.quantile(
                x[~dead], bank.engine.levels, weights=weights, method="inverted_cdf"
            )
            np.testing.assert_array_equal(summary[0, 2:], exact)


@pytest.mark.parametrize("scheme", ["systematic", "residual"])
@pytest.mark.parametrize("replicates", [1, 3])
def test_threads_do_not_change_the_numbers(scheme, replicates):
    one, two = (
        bootstrap(
            AUTOREGRESSION,
            DATA,
            particles=20_001,
            threads=threads,
            resample=scheme,
            replicates=replicates,
        )
        for threads in (1, 2)
    )
    assert one.log_likelihood == two.log_likelihood
    np.testing.assert_array_equal(one.states["x"], two.states["x"])


def test_missing_rows():
    assert_matches(AUTOREGRESSION, [NAN, NAN, 1], autoregression([NAN, NAN, 1]))
    empty = bootstrap(AUTOREGRESSION, [NAN] * 3)
    assert empty.log_likelihood == 0
    prior_sd = np.sqrt([1, 0.89, 0.8196])
    np.testing.assert_allclose(empty.states["x"].sd, prior_sd, rtol=4.5 / np.sqrt(2e4))


def test_a_partly_missing_vector():
    model = """
    state x[2]
    obs y[2]
    init { x ~ Normal(0, 1) }
    step { x' ~ MvNormal(x, [[1, 1], [1, 1]]) }
    observe { y ~ MvNormal(x, [[1, 0.9], [0.9, 1]]) }
    """
    data, joint = [[1, NAN], [NAN, 2], [0.5, 1]], Joint()
    x = joint.normal([0, 0], np.eye(2))
    for row, y in enumerate(data):
        x = joint.normal(x, [[1], [1]]) if row else x
        joint.row(x, joint.normal(x, np.linalg.cholesky([[1, 0.9], [0.9, 1]])), y)
    assert_matches(model, data, joint)


@pytest.mark.parametrize(("start", "variance"), [(0, 2), (-1, 102)])
def test_the_first_row_has_no_step_before_it(start, variance):
    series = series_of([1.5], start=start)
    result = bootstrap(AUTOREGRESSION, series, {"slope": 1, "step_sd": 10}, replicates=30)
    exact = stats.norm(0, variance**0.5).logpdf(1.5)
    assert_likelihood(result, exact, 0.01)


def test_inputs_and_times_at_each_end_of_the_steps():
    model = """
    input u
    state left, reached, clock, arrival
    counter tally
    output seen = u + t
    init { left = u; reached = 0; clock = t; arrival = 0 }
    step {
      left' = left + u; reached' = reached + u'
      clock' = clock + t * dt; arrival' = t'; tally' = tally + dt
    }
    """
    series = series_of(
        [[]] * 4, [1, 3, 3, 4], inputs=[1, 10, 100, 1000], steps=[1, 2, 0, 1], start=0.5
    )
    states = bootstrap(model, series, particles=300).states
    assert {name: summary.mean.tolist() for name, summary in states.items()} == {
        "left": [2, 4, 4, 104],
        "reached": [1, 12, 12, 1012],
        "clock": [0.75, 3.75, 3.75, 6.75],
        "arrival": [1, 3, 3, 4],
        "tally": [0.5, 2, 0, 1],
        "seen": [2, 13, 103, 1004],
    }


def test_irregular_times_and_an_empty_row():
    model = """
    state x
    obs y
    init { x ~ Normal(0, 1) }
    step { x' ~ Normal(exp(-dt) * x, var=1 - exp(-2 * dt)) }
    observe { y ~ Normal(x, 0.5) }
    """
    likelihoods = []
    for times, data in [
        ([0, 0.1, 0.1, 5], [1, 0.5, 0.7, -1]),
        ([0, 0.1, 0.1, 2, 5], [1, 0.5, 0.7, NAN, -1]),
    ]:
        joint = Joint()
        x = joint.normal(0.0, 1.0)
        for gap, y in zip(np.diff(times, prepend=0), data, strict=True):
            x = joint.normal(np.exp(-gap) * x, np.sqrt(1 - np.exp(-2 * gap)))
            joint.row(x, joint.normal(x, 0.5), y)
        assert_matches(model, series_of(data, times), joint)
        likelihoods.append(joint.log_likelihood)
    assert likelihoods[0] == pytest.approx(likelihoods[1])


def test_rotating_bearings_rotates_the_answer():
    model = """
    const centre = 0
    state x
    obs bearing
    init { x ~ Normal(centre, 0.1) }
    step { x' ~ Normal(x, 0.02) }
    observe { bearing ~ WrappedNormal(x, 0.03) }
    """
    ahead = bootstrap(model, np.radians([-1, 1, -1]))
    behind = bootstrap(model, np.radians([179, -179, 179]), {"centre": np.pi})
    assert behind.log_likelihood == pytest.approx(ahead.log_likelihood, abs=1e-9)
    np.testing.assert_allclose(behind.states["x"].mean - np.pi, ahead.states["x"].mean, atol=1e-9)


@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_units_only_scale_the_answer(unit):
    scales = {"first_sd": unit, "step_sd": 0.5 * unit, "noise_sd": unit}
    plain, scaled = bootstrap(AUTOREGRESSION, DATA), bootstrap(AUTOREGRESSION, DATA * unit, scales)
    assert scaled.log_likelihood + len(DATA) * np.log(unit) == pytest.approx(plain.log_likelihood)
    np.testing.assert_allclose(np.array(scaled.states["x"]) / unit, plain.states["x"], atol=1e-9)


COUNTS = """
state x
obs y
init { x ~ Categorical(ones(11) / 11) }
step { x' = x }
observe { y ~ Binomial(x, 0.5) }
"""


def test_an_impossible_observation_names_its_row_and_line():
    with pytest.raises(InferenceError, match=r"(?s)row 2 .*'y' is impossible.*model.ssm:6:"):
        bootstrap(COUNTS, [3, 50, 4])


def test_impossible_particles_are_dropped_quietly():
    result = bootstrap(COUNTS, [7], replicates=30)
    exact = np.log(stats.binom(np.arange(11), 0.5).pmf(7).mean())
    assert_likelihood(result, exact, 0.01)
    assert result.states["x"].q05[0] >= 7
    assert not result.concerns


GAMMA = """
const centre = 1
state x
obs y, z
output logarithm = log(x)
init { x ~ Normal(centre, 1) }
step { x' = x }
observe {
  y ~ Gamma(mu=x, var=1)
  g ~ Gamma(x, 1)
  z ~ Poisson(g)
}
"""


def test_arguments_out_of_range_are_counted_and_named():
    (concern,) = bootstrap(GAMMA, [[1, NAN]]).concerns
    assert concern.code == "out-of-range"
    assert not bootstrap(GAMMA, [[8, NAN]], {"centre": 8}).concerns
    assert "16% of the particles" in concern.message
    assert "line 9" in concern.message
    assert "line 10" in bootstrap(GAMMA, [[NAN, 1]]).concerns[0].message
    with pytest.raises(InferenceError, match=r"(?s)row 2 .*Gamma for 'y'.*model.ssm:9:"):
        bootstrap(GAMMA, [[NAN, NAN], [1, NAN]], {"centre": -50})


def test_a_missing_observation_checks_nothing_and_an_output_drops_nothing():
    result = bootstrap(GAMMA, [[NAN, NAN]])
    assert result.log_likelihood == 0
    assert np.isnan(result.states["logarithm"].mean[0])
    assert ["'logarithm' is not always a finite" in c.message for c in result.concerns] == [True]


def test_a_local_draw_in_observe_is_integrated_out():
    result = bootstrap(GAMMA, [[NAN, 4]], {"centre": 8}, replicates=30)
    exact = np.log(stats.norm(8).expect(lambda x: stats.nbinom(x, 0.5).pmf(4), lb=1, ub=15))
    assert_likelihood(result, exact, 0.01)


def test_a_zero_under_a_gamma_is_refused_with_both_remedies():
    with pytest.raises(DataError, match=r"(?s)row 2 .*'y' is 0.*empty.*round\("):
        bootstrap(GAMMA, [[1, 1], [0, 1]])
    with pytest.raises(DataError, match=r"row 1 .*'z' is 1.5.*whole numbers"):
        bootstrap(GAMMA, [[1, 1.5]])


@pytest.mark.parametrize(
    "cov", [[[0, 0], [0, 0]], [[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[1, 1], [1, 1]]]
)
def test_a_covariance_with_no_density_names_the_row_and_line(cov):
    model = "const C = eye(2)\nobs y[2]\nobserve { y ~ MvNormal([0, 0], C) }"
    with pytest.raises(InferenceError, match=r"(?s)row 2 .*model.ssm:3:.*positive definite"):
        bootstrap(model, [[NAN, NAN], [1, 2]], {"C": cov})


def test_no_noise_at_all_names_the_row_and_line():
    with pytest.raises(ModelError, match=r"(?s)sd of 0.*model.ssm:7:"):
        bootstrap(AUTOREGRESSION, [0, 0], {"first_sd": 0, "step_sd": 0, "noise_sd": 0})
    # An sd that comes from the data is not known before the run.
    model = (
        "input sd; state x; obs y\ninit { x = 0 }; step { x' = x }\nobserve { y ~ Normal(x, sd) }"
    )
    with pytest.raises(InferenceError, match=r"(?s)row 2 .*model.ssm:3:"):
        bootstrap(model, series_of([0, 0], inputs=[1, 0]))


def test_an_index_is_checked_at_run_time_unless_its_side_is_untaken():
    model = """
    input k
    state x
    init { x = 0 }
    step { x' = [10, 20, 30][k] if k >= 0 else -1 }
    """
    series = series_of([[]] * 4, inputs=[2, -5, 0, 0])
    assert bootstrap(model, series).states["x"].mean.tolist() == [0, 30, -1, 10]
    for bad in (3, 0.5):
        with pytest.raises(InferenceError, match=r"(?s)row 3 .*model.ssm:5:"):
            bootstrap(model, series_of([[]] * 3, inputs=[0, bad, 0]))


def test_large_counts():
    laws = ["Binomial(3e9, 1e-9)", "Binomial(3e9, 0.5)", "Binomial(9, 0)", "Binomial(9, 1)"]
    draws = "; ".join(
        f"x[{k}] ~ {law}" for k, law in enumerate([*laws, "Poisson(0)", "Poisson(1e9)"])
    )
    x = bootstrap(f"state x[6]\ninit {{ {draws} }}\nstep {{ x' = x }}", [[]]).states["x"]
    mean, sd = np.array([3, 1.5e9, 0, 9, 0, 1e9]), np.sqrt([3, 7.5e8, 0, 0, 0, 1e9])
    assert (abs(x.mean[0] - mean) <= 4.5 * sd / 100).all()
    assert (abs(x.sd[0] - sd) <= 4.5 * sd / 100).all()


def test_the_warning_points_to_the_row_where_the_weights_collapsed():
    data = np.zeros(60)
    assert not bootstrap(AUTOREGRESSION, data).concerns
    data[36] = 20 * 1.25
    (concern,) = bootstrap(AUTOREGRESSION, data).concerns
    assert concern.code == "weights-collapsed"
    assert concern.serious
    assert "collapsed at row 37 " in concern.message


def test_replicates_that_disagree_are_reported():
    assert not bootstrap(AUTOREGRESSION, DATA, particles=1000, replicates=8).concerns
    precise = bootstrap(AUTOREGRESSION, DATA, {"noise_sd": 0.05}, particles=50, replicates=8)
    assert "have an sd of" in {c.code: c for c in precise.concerns}["replicates-disagree"].message
    rare = bootstrap(COUNTS, [10], particles=8, replicates=30)
    assert "lost every" in {c.code: c for c in rare.concerns}["replicates-disagree"].message


@pytest.mark.parametrize("rows", [4, 7])
def test_a_restored_bank_is_the_one_that_was_saved(rows):
    """Its last tile is part full, and it has families and moves."""
    saved, restored = (bank_of(AUTOREGRESSION, DATA, 3, 2 * TILE + 9, moves=1) for _ in range(2))
    saved.advance(rows, (np.zeros((len(DATA), 2)), saved.engine.new_table()))
    snapshot = saved.snapshot()
    np.testing.assert_array_equal(snapshot["particles"][:, :, :1], saved.states())
    assert snapshot["particles"].shape[:2] == snapshot["log_weights"].shape == (3, 2 * TILE + 9)
    restored.restore(snapshot)
    found = []
    for bank in (saved, restored):
        at_once, table = np.empty((1, 5)), bank.engine.new_table()
        bank.summarise(np.log([0.2, 0.3, 0.5]), at_once)
        bank.advance(len(DATA), (np.zeros((len(DATA), 2)), table))
        found.append([at_once, table, bank.log_likelihood, bank.snapshot()["family_ends"]])
    np.testing.assert_equal(*found)


def test_memory_does_not_grow_with_particles_times_rows():
    bootstrap(AUTOREGRESSION, DATA)
    tracemalloc.start()
    bootstrap(AUTOREGRESSION, np.zeros(2000), particles=5000)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 300 * (2000 + 5000)


def test_a_run_too_large_for_memory_is_refused():
    with pytest.raises(UsageError, match="GiB"):
        bootstrap(AUTOREGRESSION, DATA, particles=2_000_000_000, replicates=10_000)


def test_a_simulation_has_the_model_s_distribution():
    values = simulate(program_of(AUTOREGRESSION), series_of(np.zeros(4000)), 1).values
    shocks = (values["x"][1:] - 0.8 * values["x"][:-1]) / 0.5
    for standard in (shocks, values["y"] - values["x"]):
        assert stats.kstest(standard, "norm").pvalue > 1e-4
