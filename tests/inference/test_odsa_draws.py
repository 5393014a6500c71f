"""Whatever a block draws, its branches must make up that distribution."""

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from driftline.common.options import Options
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import concat, symbol
from driftline.compiler.ir.traversal import resolve
from driftline.compiler.kernels.odsa import CHANCE, branching
from driftline.compiler.structure.trellis.blocks import levelled_block
from driftline.inference.states.odsa.planner import USUAL, Planner

from support.models import program_of, run, series_of


def branches_of(step, shape=""):
    """The values of x' and their probabilities, from a = 2, by NumPy."""
    head = f"state a, x{shape}\nobs y\ninit {{ a ~ Normal(2, 1); x = 0 }}\n"
    program = program_of(f"{head}step {{ a' = a; {step} }}\nobserve {{ y ~ Normal(a, 1) }}")
    planner = Planner(
        program, 0, series_of([0, 0]), Options(1), np.full((1, 1 + program.states[1].size), 0.5)
    )
    planner.lasting = [False]
    settings = planner.settings(np.ones(len(planner.sources["step"])), USUAL, {})
    levelled = levelled_block(program, "step", settings.scores("step"))
    rows = [CHANCE, *levelled.rows]
    given = dict(zip(rows, settings.combinations("step", rows), strict=True))
    recipe = branching(program, program.step, levelled)
    outputs = concat(recipe.outputs[1:])
    given |= {**program.known, symbol("state", "a"): 2.0}
    written = resolve([outputs], recipe.definitions)[outputs]
    table = evaluate_batch([written], given, settings.branches("step"))[0]
    table = table[table[:, -1] > 0]
    return table[:, :-1], table[:, -1]


@pytest.mark.parametrize(
    ("law", "oracle"),
    [
        ("Laplace(a, a)", stats.laplace(2, 2)),
        ("StudentT(5, a, a)", stats.t(5, 2, 2)),
        ("StudentT(3 * a, a, a)", stats.t(6, 2, 2)),
        ("HalfNormal(a)", stats.halfnorm(0, 2)),
        ("Uniform(a, 3 * a)", stats.uniform(2, 4)),
        ("Exponential(a)", stats.expon(0, 0.5)),
        ("Gamma(3, a)", stats.gamma(3, 0, 0.5)),
        ("Gamma(a, a)", stats.gamma(2, 0, 0.5)),
        ("InverseGamma(6, a)", stats.invgamma(6, 0, 2)),
        ("LogNormal(a, 0.3)", stats.lognorm(0.3, 0, np.exp(2))),
        ("LogNormal(a, a / 8)", stats.lognorm(0.25, 0, np.exp(2))),
        ("Beta(a, 3)", stats.beta(2, 3)),
        ("Truncated(Normal(a, 1), lower=1.5)", stats.truncnorm(-0.5, np.inf, 2)),
        ("WrappedNormal(a, 0.1)", stats.norm(2, 0.1)),
        ("VonMises(a / 2, 30)", stats.vonmises_line(30, 1)),
        ("Poisson(1e4 * a)", stats.poisson(2e4)),
        ("Binomial(1e9 * a, 0.1)", stats.binom(2 * 10**9, 0.1)),
        ("NegativeBinomial(100 * a, 2)", stats.nbinom(2, 2 / 202)),
    ],
)
def test_levels_have_the_mean_and_sd_of_the_draw(law, oracle):
    x, p = branches_of(f"x' ~ {law}")
    assert p.sum() == pytest.approx(1)
    assert p @ x == pytest.approx(oracle.mean(), abs=0.005 * oracle.std())
    assert np.sqrt(p @ (x - p @ x) ** 2) == pytest.approx(oracle.std(), rel=0.01)


@pytest.mark.parametrize(
    ("step", "pmf"),
    [
        ("x' ~ Poisson(a)", stats.poisson(2).pmf),
        ("x' ~ Binomial(100 * a, 0.9)", stats.binom(200, 0.9).pmf),
        ("x' ~ NegativeBinomial(a, 4)", stats.nbinom(4, 4 / 6).pmf),
        ("x' ~ Truncated(Poisson(a), lower=1)", lambda x: stats.poisson.pmf(x, 2) / -np.expm1(-2)),
        ("n ~ Poisson(a); x' ~ Binomial(n, 0.25)", stats.poisson(0.5).pmf),
        ("n[3] ~ Multinomial(3 * a, [0.2, 0.5, 0.3]); x' = n[2]", stats.binom(6, 0.3).pmf),
    ],
)
def test_small_counts_are_enumerated(step, pmf):
    x, p = branches_of(step)
    values, index = np.unique(x[:, 0], return_inverse=True)
    assert_allclose(np.bincount(index, p), pmf(values), atol=1e-9)
    assert p.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("step", "mean", "cov"),
    [
        ("x' ~ MvNormal([a, 1], [[a, 1], [1, 3]])", [2, 1], [[2, 1], [1, 3]]),
        (
            "x' ~ Dirichlet([a, 3, 4])",
            stats.dirichlet.mean([2, 3, 4]),
            stats.dirichlet.cov([2, 3, 4]),
        ),
        ("x'[0] ~ Gamma(a, 1); x'[1] ~ Gamma(x'[0] + 1, 1)", [2, 3], [[2, 2], [2, 5]]),
        ("x' ~ NormalMixture([0.25, 0.75], [-a, a], 1)", [1, 1], [[4, 0], [0, 4]]),
    ],
)
def test_vectors_and_chains_of_draws_have_their_covariance(step, mean, cov):
    x, p = branches_of(step, f"[{len(mean)}]")
    assert_allclose(p @ x, mean, rtol=0.01)
    assert_allclose(np.cov(x.T, aweights=p, ddof=0), cov, rtol=0.01, atol=1e-9)


def test_the_kernels_follow_draws_whose_shape_varies():
    text = """
    state x, n
    obs y, c
    init { x = 4; n = 30 }
    step { x' ~ Gamma(x, 1); n' ~ Poisson(n + x') }
    observe { y ~ Normal(x, 0.3); c ~ Binomial(n, 0.99) }
    """
    y, c = [nan, 5.5, 3.0, 4.1], [nan, 40, 39, 47]
    result = run(
        "smooth", text, np.column_stack([y, c]), "odsa", max_states=100, levels={"x": 101, "n": 61}
    )
    assert_allclose(result.best_path["x"][1:], y[1:], atol=0.3)
    assert_allclose(result.best_path["n"][1:], c[1:], atol=1)
    assert not result.concerns


def test_the_draws_of_observe_are_summed_out_and_derived_observations_are_exact():
    text = """
    state x
    obs c, y, meter
    init { x = 1.2 }
    step { x' = x }
    observe {
      y ~ Normal(x, 0.3)
      c ~ Poisson(exp(y))
      e ~ Normal(0, 0.5)
      meter = round(x + e, to=2)
    }
    """
    unseen = integrate.quad(
        lambda y: stats.norm.pdf(y, 1.2, 0.3) * stats.poisson.pmf(6, np.exp(y)), -2, 4
    )[0]
    seen = stats.norm.pdf(1, 1.2, 0.3) * stats.poisson.pmf(2, np.e)
    rounded = special.ndtr(1.8 / 0.5) - special.ndtr(-0.2 / 0.5)
    result = run("smooth", text, [[6, nan, 2], [2, 1, nan]], "odsa")
    assert result.details["metric"] == pytest.approx(np.log(unseen * seen * rounded), abs=1e-5)
