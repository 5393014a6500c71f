"""Keyword forms, extreme counts, correlation matrices, splines and a model's own densities."""

import numpy as np
import pytest
from scipy import interpolate, special, stats

from driftline.common.errors import ModelError, UsageError
from driftline.compiler.distributions import Noise
from driftline.compiler.ir.evaluate import evaluate, evaluate_batch
from driftline.compiler.ir.functions import FUNCTIONS
from driftline.compiler.ir.graph import literal
from driftline.compiler.priors import Prior
from driftline.inference.states.simulation import simulate

from support.models import program_of, run, series_of

LEVEL = 1e-4  # of each goodness-of-fit test
COV, CHOL, TAU = "[[4, 2], [2, 2]]", "[[2, 0], [1, 1]]", "[[0.5, -0.5], [-0.5, 1]]"


def prior(text):
    return program_of(f"param a ~ {text}").priors[0]


def draws_of(text, count=2000):
    draw = prior(text)
    sample = draw.distribution.sample(Noise(), draw.value.shape)
    return evaluate_batch([sample], {}, count, np.random.default_rng(1))[0]


def log_density(text, x):
    return evaluate(prior(text).distribution.log_density(literal(x)), {})


@pytest.mark.parametrize(
    ("form", "plain"),
    [
        ("HalfNormal(tau=4)", "HalfNormal(0.5)"),
        ("LogNormal(1, tau=4)", "LogNormal(1, 0.5)"),
        ("StudentT(3, 1, lam=4)", "StudentT(3, 1, 0.5)"),
        ("NormalMixture([0.5, 0.5], [0, 1], tau=4)", "NormalMixture([0.5, 0.5], [0, 1], 0.5)"),
        ("Beta(mu=0.25, nu=8)", "Beta(2, 6)"),
        ("Categorical(logit_p=[900, 900 + log(3)])", "Categorical([0.25, 0.75])"),
        (
            "ZeroInflatedNegativeBinomial(0.5, p=0.25, n=2)",
            "ZeroInflatedNegativeBinomial(0.5, 6, 2)",
        ),
        (f"MvNormal([1, 2], tau={TAU})", f"MvNormal([1, 2], {COV})"),
        (f"MvStudentT(4, mu=[1, 2], tau={TAU})", f"MvStudentT(4, [1, 2], {COV})"),
        (f"MvStudentT(4, chol={CHOL})", f"MvStudentT(4, [0, 0], scale={COV})"),
        (f"MvStudentT(1e14, Sigma={COV})", f"MvNormal([0, 0], {COV})"),
        ("BetaBinomial(1e14, 3e14, 9)", "Binomial(9, 0.25)"),
        ("HyperGeometric(4e14, 1e14, 9)", "Binomial(9, 0.25)"),
    ],
)
def test_two_ways_to_write_one_distribution(form, plain):
    x = draws_of(plain, 5)
    np.testing.assert_allclose(log_density(form, x), log_density(plain, x), rtol=1e-10)


@pytest.mark.parametrize(
    "text",
    [
        "HyperGeometric(1e15, 4e14, 5e14)",
        "HyperGeometric(3e9, 5, 2e9)",
        "BetaBinomial(1e-3, 2e-3, 3e9)",
        "BetaBinomial(1e12, 1e12, 3e9)",
        "Geometric(1e-18)",
        "DiscreteUniform(-1e15, 1e15)",
        "Weibull(1e3, 2)",
        "EulerMultinomial(3e9, [1e300, 0, 3e300], 1)",
        "EulerMultinomial(3e9, [1e-9, 2e-9], 0.5)",
        "EulerMultinomial(7, [0, 0], 1)",
        "EulerMultinomial(0, [1, 2], 1)",
        "EulerMultinomial(7, [2], 0)",
    ],
)
def test_draws_at_extreme_arguments_have_the_right_moments(text):
    draws, law = draws_of(text, 400), prior(text).distribution
    mean, variance = (evaluate(node, {}) for node in law.moments())
    variance = np.diag(variance) if law.event_rank else variance
    squares = (draws - mean) ** 2
    assert (abs(draws.mean(0) - mean) <= 4.5 * np.sqrt(variance / 400)).all()
    assert (abs(squares.mean(0) - variance) <= 4.5 * squares.std(0) / 20).all()
    assert np.isfinite(log_density(text, draws)).all()


def test_the_chance_of_staying_keeps_its_digits():
    assert log_density("EulerMultinomial(3, [400, 600], 1)", [1, 1]) == pytest.approx(
        np.log(6 * 0.4 * 0.6) - 1000
    )


@pytest.mark.parametrize(("nbasis", "degree"), [(6, 3), (3, 3), (5, 2), (4, 1), (12, 10)])
def test_the_periodic_basis_is_scipys_wound_round(nbasis, degree):
    x, period = np.linspace(-9, 30, 131), 6.5
    knots = np.arange(-degree, nbasis + degree + 1) * period / nbasis
    plain = interpolate.BSpline.design_matrix(x % period, knots, degree).toarray()
    plain[:, :degree] += plain[:, nbasis:]
    expected = np.roll(plain[:, :nbasis], -((degree - 1) // 2), axis=1)
    found = FUNCTIONS["periodic_bspline_basis"](literal(x), nbasis, degree, literal(period))
    np.testing.assert_allclose(evaluate(found, {}), expected, atol=1e-13)


def test_hmm_lists_the_outcomes_of_the_finite_ones():
    text = """state n; obs y
    init { a ~ DiscreteUniform(3, 5); b ~ HyperGeometric(8, a, 6); n ~ BetaBinomial(2, 1, b) }
    step {
      out[3] ~ EulerMultinomial(n, [0.3, 0, 0.1], dt)
      n' ~ ZeroInflatedBinomial(0.9, n - sum(out), 0.8)
    }
    observe { y ~ Mass(y * log(n + 1) - (n + 1) - lgamma(y + 1)) }"""
    n, data = np.arange(6), [4, np.nan, 2, 1]
    belief = sum(
        stats.hypergeom(8, a, 6).pmf(b) * stats.betabinom(b, 2, 1).pmf(n) / 3
        for a in (3, 4, 5)
        for b in range(1, 6)
    )
    step = 0.9 * stats.binom(n[:, None], 0.8 * np.exp(-0.4)).pmf(n) + 0.1 * (n == 0)
    for y in data:
        belief = (belief * (1 if np.isnan(y) else stats.poisson(n + 1).pmf(y))) @ step
    found = run("filter", text, data, "hmm").log_likelihood
    assert found == pytest.approx(np.log(belief.sum()), abs=1e-10)


def test_hmm_keeps_an_outcome_whose_chance_rounds_away():
    text = """state on; obs y
    init { on ~ Bernoulli(logit_p=50) }; step { on' = on }; observe { y ~ Bernoulli(on) }"""
    assert run("filter", text, [0], "hmm").log_likelihood == pytest.approx(-50)


class TestCorrelations:
    prior = Prior(program_of("const n = 4; param R ~ LKJCorr(n, 1.5)"))

    def test_each_correlation_has_the_known_marginal(self):
        z = self.prior.sample(3000, np.random.default_rng(0))
        matrices = self.prior.values(z)["R"]
        assert (np.diagonal(matrices, axis1=1, axis2=2) == 1).all()
        assert (np.linalg.eigvalsh(matrices) > 0).all()
        for i, j in zip(*np.triu_indices(4, 1), strict=True):
            assert stats.kstest(matrices[:, i, j], stats.beta(2.5, 2.5, -1, 2).cdf).pvalue > LEVEL

    def test_the_coordinates_have_the_density_that_they_are_drawn_from(self):
        z, shapes = np.random.default_rng(0).normal(0, 2, (5, 6)), [2.5, 2.5, 2, 2.5, 2, 1.5]
        share = special.expit(z)
        expected = stats.beta(shapes, shapes).logpdf(share) + np.log(share * (1 - share))
        density, values = self.prior.at(z)
        np.testing.assert_allclose(density, expected.sum(axis=1), rtol=1e-10)
        np.testing.assert_allclose(self.prior.coordinates(values, 5), z, atol=1e-8)

    def test_the_flat_density_is_one_over_the_known_volume(self):
        assert log_density("LKJCorr(3, 1)", np.eye(3)) == pytest.approx(-np.log(np.pi**2 / 2))

    def test_a_set_value_must_be_a_correlation_matrix(self):
        program_of("param R ~ LKJCorr(2, 1)", R=[[1, 0.5], [0.5, 1]])
        for wrong in ([[1, 0.5], [0.4, 1]], 0.5):
            with pytest.raises(UsageError, match="outside its prior's range"):
                program_of("param R ~ LKJCorr(2, 1)", R=wrong)


WALK = "state x; obs y[2]; init { x ~ Normal(0, 1) }; step { x' ~ Normal(x, 0.3) }\n"
NORMAL = "-(y - x)^2 / 2 - log(2 * pi) / 2"
READINGS = [[0.5, 1], [np.nan, 2], [np.nan, np.nan], [1, 0]]


def test_an_own_density_weighs_as_the_built_in_one_does():
    own, built_in = (
        run("filter", WALK + f"observe {{ y ~ {law} }}", READINGS, "bootstrap", particles=256)
        for law in (f"Density({NORMAL})", "Normal(x, 1)")
    )
    np.testing.assert_allclose(own.row_log_likelihood, built_in.row_log_likelihood, atol=1e-12)


def test_an_own_draw_is_fresh_at_each_call_and_element():
    text = "obs y[2]; observe { y ~ Density(-abs(y) - log(2), draw=Exponential() - Exponential()) }"
    (draw,) = program_of(text).observe.draws
    sample = draw.distribution.sample(Noise(), (2,))
    (drawn,) = evaluate_batch([sample], {}, 3000, np.random.default_rng(0))
    assert stats.kstest(drawn.ravel(), stats.laplace.cdf).pvalue > LEVEL
    assert stats.spearmanr(drawn).pvalue > LEVEL


def test_what_needs_a_draw_says_so():
    text = WALK + f"observe {{ y ~ Density({NORMAL}) }}"
    with pytest.raises(ModelError, match="simulate needs draws of 'y'"):
        simulate(program_of(text), series_of(READINGS), 1)
    with pytest.raises(ModelError, match="forecast needs draws of 'y'"):
        run("forecast", text, READINGS)
    with pytest.raises(ModelError, match="odsa's check of its path needs draws of 'y'"):
        run("smooth", text, READINGS, "odsa")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (WALK + "observe { y ~ Density(-x^2) }", "does not read 'y'"),
        (WALK + "observe { y ~ Density(-sum(y^2)) }", "one term for each element"),
        (WALK + "observe { y ~ Density(-(y - mean(y))^2) }", "one term for each element"),
        (WALK + "observe { y ~ Density(-y^2, draw=y) }", "read before it is set"),
        (WALK + "observe { y ~ Truncated(Density(-y^2), 0) }", "can only be the distribution of"),
        ("param a ~ Density(0)", "can only be the distribution of an obs"),
        ("obs R[2, 2]; observe { R ~ LKJCorr(2, 1) }", "can only be a param's prior"),
        ("param R[3, 2] ~ LKJCorr(2, 1)", "LKJCorr draws"),
        ("param R ~ LKJCorr(1, 1)", "must be from 2"),
        ("param a ~ HyperGeometric(5, 6, 2)", "out of range"),
        ("const b = periodic_bspline_basis(0, 2)", "nbasis must be"),
    ],
)
def test_refusals(text, words):
    with pytest.raises(ModelError, match=words):
        program_of(text)
