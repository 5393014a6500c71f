"""The forward and backward passes against path enumeration."""

import dataclasses
import itertools

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from driftline.common.errors import InferenceError
from driftline.common.options import Options
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.structure.finite import finite_obstacle
from driftline.inference.core.engine import random_keys
from driftline.inference.filters.hmm.engine import HmmEngine

from support.enumeration import Paths
from support.models import program_of, run, series_of

STORE = """
time step=1
param stay ~ Beta(2, 2)
param gain ~ Normal(1, 1)
input u
state mode, stock
counter used
output level = gain * stock + u
obs y, c
init { mode ~ Bernoulli(0.3); stock ~ Binomial(2, 0.4 + 0.2 * mode) }
step {
  mode' ~ Bernoulli(stay if mode else sigmoid(u - 2 * u' + 0.1 * t))
  taken ~ Binomial(stock, 0.3)
  stock' = min(stock - taken + mode', 2)
  used' = min(used + taken, 2)
}
observe {
  glitch ~ Bernoulli(0.1)
  y ~ Normal(level, 0.5 + 2 * glitch)
  c ~ Binomial(used, 0.8)
}
"""
KNOWN = {"stay": 0.7, "gain": 1.3}
SERIES = series_of(
    [[1.9, 0], [nan, 1], [0.4, nan], [2.5, 0], [nan, nan]],
    time=[0, 2, 2, 3, 4],
    steps=[0, 2, 0, 1, 1],
    inputs=[0.2, -0.5, 0.1, 1.0, 0.3],
)
EARLY_START = series_of([[nan, nan], [1.0, 2], [nan, nan]], [1, 2, 3], [0.4, 0, -1], start=0)

SWITCH = """
const P = [[0.9, 0.1], [0.2, 0.8]]
const sd = 1.0
const top = 1.0
state s
obs y
init { s ~ Categorical([0.5, 0.5]) }
step { s' ~ Categorical(P[s]) }
observe { y ~ Normal(s, sd * (top - s / 2)) }
"""


def binomial(k, n, p):
    return special.comb(n, k) * p**k * (1 - p) ** (n - k) if k <= n else 0.0


def store_paths(series, stay=0.7, gain=1.3):
    def step(state, t, u, next_u):
        mode, stock, used = state
        p = stay if mode else special.expit(u[0] - 2 * next_u[0] + 0.1 * t)
        for new, taken in itertools.product((0, 1), range(stock + 1)):
            after = (new, min(stock - taken + new, 2), min(used + taken, 2))
            yield after, binomial(new, 1, p) * binomial(taken, stock, 0.3)

    def density(state, row):
        (y, c), level = series.observations[row], gain * state[1] + series.inputs[row, 0]
        first = 1 if np.isnan(y) else stats.norm.pdf(y, level, [0.5, 2.5]) @ [0.9, 0.1]
        return first * (1 if np.isnan(c) else binomial(c, state[2], 0.8))

    first = [
        ((mode, stock, 0), binomial(mode, 1, 0.3) * binomial(stock, 2, 0.4 + 0.2 * mode))
        for mode in (0, 1)
        for stock in range(3)
    ]
    return Paths(series, first, step, density, lambda s: (*s[:2], 0))


def reported(paths, series, gain=1.3):
    values = dict(zip(("mode", "stock", "used"), np.moveaxis(paths.states, 2, 0), strict=True))
    return values | {"level": gain * values["stock"] + series.inputs[:, 0]}


@pytest.fixture(scope="module")
def paths():
    return store_paths(SERIES)


@pytest.mark.parametrize("task", ["filter", "smooth"])
@pytest.mark.parametrize("series", [SERIES, EARLY_START])
def test_summaries_and_likelihood_match_enumeration(task, series):
    result, paths = run(task, STORE, series, set=KNOWN), store_paths(series)
    assert result.method == "hmm"
    totals = [np.log(paths.joint(row).sum()) for row in range(len(series))]
    assert_allclose(result.row_log_likelihood.cumsum(), totals, atol=1e-12)
    assert result.log_likelihood == pytest.approx(totals[-1], abs=1e-12)
    for name, values in reported(paths, series).items():
        assert_allclose(result.states[name], paths.summary(values, task == "smooth"), atol=1e-12)


def test_rows_for_the_steps_between_change_nothing(paths):
    series, old = SERIES.with_all_steps(program_of(STORE))
    result = run("smooth", STORE, series, "hmm", KNOWN)
    for name, values in reported(paths, SERIES).items():
        found = np.array(result.states[name])[:, old]
        assert_allclose(found, paths.summary(values, True), atol=1e-12)


def test_forecast_is_the_exact_mixture(paths):
    result = run("forecast", STORE, SERIES, "hmm", KNOWN)
    assert not result.concerns
    states = result.states
    p, values = paths.posterior(), reported(paths, SERIES)
    level, used = values["level"][:, -1], values["used"][:, -1]
    mean, sd, *points = np.array(states["y"])[:, -1]
    assert mean == pytest.approx(p @ level)
    assert sd**2 == pytest.approx(p @ (level - mean) ** 2 + 0.9 * 0.5**2 + 0.1 * 2.5**2)
    below = [p @ stats.norm.cdf(q, level[:, None], [0.5, 2.5]) @ [0.9, 0.1] for q in points]
    assert_allclose(below, [0.05, 0.5, 0.95])
    counts = np.arange(3)
    chances = p @ stats.binom.pmf(counts, used[:, None], 0.8)
    law = stats.rv_discrete(values=(counts, chances))
    assert_allclose(
        np.array(states["c"])[:, -1], [law.mean(), law.std(), *law.ppf([0.05, 0.5, 0.95])]
    )


def test_a_forecast_with_no_formula_is_sampled_and_says_so():
    text = SWITCH.replace("Normal(s, sd * (top - s / 2))", "Truncated(Gamma(2 + s, 1), upper=3)")
    result = run("forecast", text, [nan], "hmm")
    assert [concern.code for concern in result.concerns] == ["forecast-sampled"]
    means = [stats.gamma(shape).expect(ub=3, conditional=True) for shape in (2, 3)]
    # No value between 0 and 3 has an sd over 1.5, and there are 100,000 draws.
    assert result.states["y"].mean[0] == pytest.approx(np.mean(means), abs=4.5 * 1.5 / 1e5**0.5)


def test_drawn_paths_have_the_joint_posterior(paths):
    program, count = program_of(STORE, **KNOWN), 3000
    engine = HmmEngine(program, SERIES, Options(1))
    keys = random_keys(np.random.default_rng(0), count)
    drawn = engine.draw_paths(flat_parameters(program, {}, count), keys, 1)
    assert_allclose(drawn[..., 3], 1.3 * drawn[..., 1] + SERIES.inputs[:, 0])
    digits = 3.0 ** np.arange(15)
    kinds, kind = np.unique(paths.states.reshape(-1, 15) @ digits, return_inverse=True)
    expected = count * np.bincount(kind, paths.posterior())
    seen = (drawn[..., :3].reshape(-1, 15) @ digits == kinds[:, None]).sum(axis=1)
    assert seen[expected > 0].sum() == count
    groups = np.unique(np.where(expected > 5, kinds, -1), return_inverse=True)[1]
    assert stats.chisquare(np.bincount(groups, seen), np.bincount(groups, expected)).pvalue > 1e-3


def test_a_bank_pools_many_values_of_the_params():
    program, values = program_of(STORE), {"stay": [0.0, 0.4, 1.0], "gain": [2.0, -0.5, 1.0]}
    engine = HmmEngine(program, EARLY_START, Options(1))
    theta = np.tile(flat_parameters(program, values, 3), (400, 1))
    bank = engine.start(theta, np.zeros(len(theta), np.uint64), 1)
    trace, table = np.zeros((3, 2)), engine.new_table()
    bank.advance(3, (trace, table))
    oracles = [store_paths(EARLY_START, *pair) for pair in zip(*values.values(), strict=True)]
    totals = np.array([oracle.log_likelihood for oracle in oracles])
    assert_allclose(bank.log_likelihood, np.tile(totals, 400))
    assert trace[-1, 0] == pytest.approx(np.log(np.exp(totals).mean()))
    means = [
        oracle.posterior() @ reported(oracle, EARLY_START, gain)["level"][:, -1]
        for oracle, gain in zip(oracles, values["gain"], strict=True)
    ]
    assert table[-1, 3, 0] == pytest.approx(special.softmax(totals) @ means)
    bank.summarise(np.log(np.tile([1, 2, 5], 400)), table[-1])
    assert table[-1, 3, 0] == pytest.approx(np.average(means, weights=[1, 2, 5]))


def test_a_filter_resumes_from_its_state_and_the_row_before(paths):
    program = program_of(STORE, **KNOWN)
    start = flat_parameters(program, {}, 1), np.zeros(1, np.uint64), 1
    bank = HmmEngine(program, SERIES, Options(1)).start(*start)
    bank.advance(3)
    arrays = ("time", "steps", "observations", "inputs", "row_numbers", "resets")
    rest = dataclasses.replace(SERIES, **{name: getattr(SERIES, name)[2:] for name in arrays})
    resumed = HmmEngine(program, rest, Options(1)).start(*start)
    resumed.adopt(bank, np.ones(1, bool))
    resumed.row = 1
    resumed.advance(3)
    assert resumed.log_likelihood[0] == pytest.approx(paths.log_likelihood)


@pytest.mark.parametrize("method", ["bootstrap", "smc"])
def test_particle_methods_agree_within_standard_errors(method, paths):
    for task in ("filter", "smooth"):
        runs = [
            run(task, STORE, SERIES, method, KNOWN, seed, particles=2000, replicates=1)
            for seed in range(16)
        ]
        found = np.array([[np.exp(r.log_likelihood), *r.states["stock"].mean] for r in runs])
        means = paths.summary(paths.states[..., 1], task == "smooth")[0]
        found[:, 0] /= paths.joint().sum()
        assert stats.sem(found).max() < 0.03
        assert (abs(found.mean(axis=0) - [1, *means]) < 4.5 * stats.sem(found)).all()


@pytest.mark.parametrize("task", ["filter", "smooth"])
def test_an_impossible_observation_names_its_row(task):
    series = series_of([[0, 0], [0, 3], [0, 0]], inputs=[0, 0, 0])
    with pytest.raises(InferenceError, match=r"row 2 .*'c' is impossible"):
        run(task, STORE, series, "hmm", KNOWN)


def test_no_data_gives_the_prior():
    result = run("smooth", SWITCH, [nan] * 3, "hmm")
    assert result.log_likelihood == pytest.approx(0, abs=1e-14)
    assert_allclose(result.states["s"].mean, [0.5, 0.45, 0.415])


def test_a_state_comes_back_from_below_the_smallest_float():
    y = np.array([0.0] * 3 + [1.0] * 14)
    result = run("smooth", SWITCH, y, "hmm", {"P": np.eye(2), "sd": 0.02})
    each = [stats.norm.logpdf(y, s, 0.02 * (1 - s / 2)).sum() for s in (0, 1)]
    assert result.log_likelihood == pytest.approx(np.logaddexp(*each) - np.log(2))
    assert_array_equal(result.states["s"].mean, 1.0)


def test_states_with_invalid_arguments_are_dropped_with_a_warning():
    result = run("filter", SWITCH, [0.1, 0.2], "hmm", {"top": 0.25})
    assert_array_equal(result.states["s"].mean, 0.0)
    (concern,) = result.concerns
    assert concern.code == "out-of-range"
    assert "50% of the probability was dropped at row 1" in concern.message
    assert not run("filter", SWITCH, [0.1, 0.2], "hmm").concerns


def test_vector_draws_and_a_test_of_an_input():
    text = """
    input u
    state n[3]
    obs y
    init { n ~ Multinomial(2, [0.2, 0.3, 0.5]) }
    step { hit[3] ~ Bernoulli([0.1, 0.5, 0]); n' = hit if u' > 0 else n }
    observe { y ~ Poisson(0.5 + n @ [1, 2, 3]) }
    """
    series = series_of([4, 2, 0], inputs=[0, 0, 1])
    counts = [n for n in itertools.product(range(3), repeat=3) if sum(n) == 2]
    hits = [((a, b, 0), binomial(a, 1, 0.1) / 2) for a in (0, 1) for b in (0, 1)]
    paths = Paths(
        series,
        [(n, stats.multinomial.pmf(n, 2, [0.2, 0.3, 0.5])) for n in counts],
        lambda n, t, u, next_u: hits if next_u[0] > 0 else [(n, 1)],
        lambda n, row: stats.poisson.pmf(series.observations[row, 0], 0.5 + np.dot(n, [1, 2, 3])),
    )
    result = run("smooth", text, series, "hmm")
    assert result.log_likelihood == pytest.approx(paths.log_likelihood)
    assert_allclose(result.states["n"].mean, np.tensordot(paths.posterior(), paths.states, 1))


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ("x' ~ Normal(x, 1)", "continuous"),
        ("x' ~ Poisson(1)", "no upper bound"),
        ("b ~ Bernoulli(0.5); x' = x + b", "still takes new values"),
        ("b ~ Bernoulli(0.5); x' = a * b", "the param 'a'"),
        ("x' ~ Binomial(1e9, 0.5)", "joint outcomes"),
    ],
)
def test_the_obstacle_names_the_line(step, words):
    head = "param a ~ Normal(0, 1)\nstate x\nobs y\ninit { x = 0 }\n"
    error = finite_obstacle(program_of(f"{head}step {{ {step} }}\nobserve {{ y ~ Normal(x, 1) }}"))
    assert words in error.message
    assert error.span.line == 5
