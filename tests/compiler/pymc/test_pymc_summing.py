"""Whole numbers that are summed out, against sums over every path."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from driftline.common.errors import ModelError
from driftline.compiler.pymc.script import pymc_script
from driftline.compiler.pymc.support import pymc_obstacle

from support.models import program_of, series_of
from support.pymc_models import Built

NAN = np.nan
Y = np.array([0.4, NAN, 1.3, -0.9])
normal = stats.norm.logpdf
HMM = """param mu[2] ~ Normal([0, 1], 1); param P[2, 2] ~ Dirichlet([2, 2])
state z; obs y; output level = mu[z]
init { z ~ Categorical([0.3, 0.7]) }; step { z' ~ Categorical(P[z]) }
observe { y ~ Normal(mu[z], 0.8) }"""
SEED = "whole numbers seed"


def paths(length, kinds=2):
    return np.array(list(itertools.product(range(kinds), repeat=length)))


def chance(z, p):
    return np.where(z, p, 1 - p)


@pytest.fixture(scope="module")
def hmm():
    """The model, a point, and each path's weight and states at the rows, with steps between."""
    built = Built("time step=1\n" + HMM, series_of(Y, [1, 3, 3, 4], steps=[1, 2, 0, 1], start=0))
    point, z = built.point(), paths(5)
    mu, moves = (built.values(point)[name] for name in ("mu", "P"))
    rows = z[:, [1, 3, 3, 4]]
    weights = chance(z[:, 0], 0.7) * moves[z[:, :-1], z[:, 1:]].prod(axis=1)
    return built, point, weights * np.exp(np.nansum(normal(Y, mu[rows], 0.8), axis=1)), rows


@pytest.mark.pymc
def test_a_hidden_markov_model(hmm):
    built, point, weights, _ = hmm
    values = built.values(point)
    prior = normal(values["mu"], [0, 1]).sum() + stats.beta.logpdf(values["P"][:, 0], 2, 2).sum()
    found = built.density(point, lambda v: (v["mu"], v["P"][:, 0], v[SEED]))
    assert found == pytest.approx(prior + normal(values[SEED]) + np.log(weights.sum()))
    assert values["level"] == pytest.approx(values["mu"][values["z"].astype(int)])
    built.assert_gradient(point)


@pytest.mark.pymc
def test_paths_are_drawn_from_their_joint_posterior(hmm):
    built, point, weights, rows = hmm
    seeds = np.random.default_rng(0).normal(size=1000)
    drawn = np.array([built.values(np.r_[point[:-1], seed])["z"] for seed in seeds], int)
    code = 2 ** np.arange(4)
    expected = np.bincount(rows @ code, weights, 16) / weights.sum() * len(seeds)
    counts = np.bincount(drawn @ code, minlength=16)
    assert not counts[expected == 0].any()
    assert stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 1e-4


def likelihood(built, point):
    """The log density, less that of the standard normals that are its free variables."""
    return built.logp(point) - normal(point).sum()


@pytest.mark.pymc
def test_impossible_branches_leave_the_gradient_finite():
    text = """param a[2] ~ Normal(0, 1); state z; obs y[2]; input u
    init { z ~ Bernoulli(0.6) }; step { z' ~ Bernoulli(z * sigmoid(a[0] * u')) }
    observe { y[0] ~ Bernoulli(z * sigmoid(a[1])); y[1] ~ Poisson(z * exp(a[1])) }"""
    data, u = np.array([[1, 2], [0, NAN], [NAN, NAN], [0, 0]]), np.array([1, 2, -1, 3])
    built = Built(text, series_of(data, inputs=u))
    a, z = (point := built.point())[:2], paths(4)
    weights = chance(z[:, 0], 0.6) * chance(z[:, 1:], z[:, :-1] * expit(a[0] * u[1:])).prod(1)
    weights *= np.nanprod(stats.bernoulli.pmf(data[:, 0], z * expit(a[1])), axis=1)
    weights *= np.nanprod(stats.poisson.pmf(data[:, 1], z * np.exp(a[1])), axis=1)
    assert likelihood(built, point) == pytest.approx(np.log(weights.sum()))
    built.assert_gradient(point)


def test_a_branch_with_arguments_out_of_range_has_no_weight():
    text = """param a ~ Normal(0, 1); obs y[2]
    observe { z ~ Categorical([0.2, 0.3, 0.5]); y ~ Gamma(z + a - 1, 1) }"""
    data = np.array([[1, 2], [NAN, 3], [NAN, NAN]])
    built, point = Built(text, series_of(data)), np.array([0.4, 0.1])
    each = [np.nanprod(stats.gamma.pdf(data[:2], alpha), axis=1) for alpha in (0.4, 1.4)]
    assert likelihood(built, point) == pytest.approx(np.log(0.3 * each[0] + 0.5 * each[1]).sum())
    built.assert_gradient(point)


def test_counters_return_to_zero_after_each_row():
    text = """time step=1; param a ~ Normal(0, 1); counter n; obs y
    step { hit ~ Bernoulli(sigmoid(a)); n' = min(n + hit, 2) }
    observe { found ~ Binomial(n, 0.7); y ~ Normal(found, 1) }"""
    built = Built(text, series_of(Y, [3, 4, 4, 5], steps=[3, 1, 0, 1], start=0))
    point, hits = built.point(), paths(5)
    n = np.c_[np.minimum(hits[:, :3].sum(1), 2), hits[:, 3], 0 * hits[:, 3], hits[:, 4]]
    rows = sum(stats.binom.pmf(k, n, 0.7) * stats.norm.pdf(Y, k) for k in range(3))
    weights = chance(hits, expit(point[0])).prod(1) * np.nanprod(rows, axis=1)
    assert likelihood(built, point) == pytest.approx(np.log(weights.sum()))
    assert built.values(point)["n"][2] == 0


@pytest.mark.pymc
def test_a_switching_model_is_summed_given_its_continuous_path():
    text = """param a ~ Normal(0, 1); state z, x; obs y
    init { z ~ Bernoulli(0.4); x ~ Normal(z, 1) }
    step {
      z' ~ Bernoulli(sigmoid(x + z))
      w ~ Normal(0, [0.5, 2][z']); x' = [a, 1][z] * x + w
    }
    observe { y ~ Normal(x + z, 1) }"""
    built = Built(text, series_of(Y))
    point, z = built.point(), paths(4)
    a, x, seed = (built.values(point)[name] for name in ("a", "x", SEED))
    old, new = z[:, :-1], z[:, 1:]
    logs = np.log(chance(z[:, 0], 0.4)) + normal(x[0], z[:, 0]) + np.nansum(normal(Y, x + z), 1)
    logs += np.log(chance(new, expit(x[:-1] + old))).sum(1)
    logs += normal(x[1:], np.where(old, 1, a) * x[:-1], np.where(new, 2, 0.5)).sum(1)
    expected = np.log(np.exp(logs).sum()) + normal(a) + normal(seed)
    assert built.density(point, lambda v: (v["a"], v["x"], v[SEED])) == pytest.approx(expected)
    built.assert_gradient(point)


def test_switching_noise_of_low_rank_and_vector_data():
    text = """state x, v; obs y[2]; init { x = 0; v = 1 }
    step { jump ~ Bernoulli(0.1); w ~ Normal(0, 1 + 4 * jump); v' = v + w; x' = x + v + w / 2 }
    observe { bad ~ Bernoulli(0.2); y ~ MvNormal([x, v], (1 + bad) * [[1, 0.5], [0.5, 1]]) }"""
    built = Built(text, series_of([[NAN, 1.5], [1, 2]]))
    w, seed = point = built.point()
    cov = np.array([[1, 0.5], [0.5, 1]])
    both = [stats.multivariate_normal.pdf([1, 2], [1 + w / 2, 1 + w], k * cov) for k in (1, 2)]
    terms = [np.dot([0.9, 0.1], stats.norm.pdf(w, 0, [1, 5])), np.dot([0.8, 0.2], both)]
    terms.append(np.dot([0.8, 0.2], stats.norm.pdf(1.5, 1, [1, 2**0.5])))
    assert built.logp(point) == pytest.approx(np.log(terms).sum() + normal(seed))


def test_a_whole_param_is_summed_out_and_reported():
    text = """param change ~ Binomial(3, 0.4); param size ~ Normal(change, 1)
    param twice = 2 * change; obs y; observe { y ~ Normal(size if t >= change else 0, 1) }"""
    built = Built(text, series_of(Y))
    point, k = built.point(), np.arange(4)
    values = built.values(point)
    logs = stats.binom.logpmf(k, 3, 0.4) + normal(values["size"], k)
    logs += np.nansum(normal(Y, values["size"] * (k >= k[:, None])), axis=1)
    assert built.logp(point) == pytest.approx(np.log(np.exp(logs).sum()) + normal(values[SEED]))
    assert values["twice"].shape == () and values["twice"] == 2 * values["change"]


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ("x' ~ Poisson(x + 1)", "no upper bound"),
        ("x' ~ Binomial(300, 1 / (2 + x))", "joint outcomes"),
        ("z ~ Bernoulli(0.5); x' ~ Normal(x, z)", "no density for some"),
        ("z ~ Bernoulli(0.5); w ~ Normal(0, 1); x' = x + z * w", "no density of its own"),
        ("z ~ Bernoulli(0.5); x' ~ Uniform(x, x + 1 + z)", "range of"),
    ],
)
def test_what_cannot_be_summed_is_refused_at_its_line(step, words):
    text = f"state x; obs y; init {{ x = 1 }}\nstep {{ {step} }}\nobserve {{ y ~ Normal(x, 1) }}"
    obstacle = pymc_obstacle(program_of(text))
    assert words in obstacle.message and obstacle.span.line == 2
    with pytest.raises(ModelError, match="--method smc"):
        pymc_script(program_of(text))


def test_the_prior_of_a_fixed_param_is_dropped():
    text = "param n ~ Poisson(3); param m ~ Normal(n, 1); obs y; observe { y ~ Normal(m, 1) }"
    assert "no upper bound" in pymc_obstacle(program_of(text)).message
    built = Built(text, series_of([1.0]), n=2)
    assert built.logp(np.array([0.5])) == pytest.approx(normal(0.5, 2) + normal(1, 0.5))
