"""Every distribution against SciPy, both as NumPy evaluates it and as the kernels run it."""

import numpy as np
import pytest
from scipy import integrate, interpolate, special, stats

from driftline.common.options import Options
from driftline.compiler.distributions import DISTRIBUTIONS, Noise
from driftline.compiler.ir.evaluate import evaluate, evaluate_batch
from driftline.compiler.ir.graph import literal, symbol
from driftline.compiler.kernels.particle import particle_module
from driftline.compiler.runtime import TILE
from driftline.inference.filters.particle.engine import ParticleEngine

from support.models import program_of, run, series_of

COUNT = 100 * TILE
LEVEL = 1e-4  # of each goodness-of-fit test


class Cut:
    """A SciPy distribution between two bounds, by its survival function."""

    def __init__(self, inner, lower, upper):
        self.inner, self.lower, self.upper = inner, lower, upper
        self.whole = hasattr(inner, "pmf")
        self.start = inner.sf(lower - self.whole)
        self.mass = self.start - inner.sf(upper)

    def cdf(self, x):
        return np.clip((self.start - self.inner.sf(x)) / self.mass, 0, 1)

    def logpdf(self, x):
        return log_density(self.inner, x) - np.log(self.mass)


class Mixture:
    weights, parts = np.array([0.3, 0.7]), stats.norm([-2, 1], [0.5, 1.5])

    def cdf(self, x):
        return self.parts.cdf(np.asarray(x)[..., None]) @ self.weights

    def sf(self, x):
        return 1 - self.cdf(x)

    def logpdf(self, x):
        return np.log(self.parts.pdf(np.asarray(x)[..., None]) @ self.weights)

    def stats(self):
        return 0.1, 0.3 * 4.25 + 0.7 * 3.25 - 0.01


class Wrapped:
    def __init__(self, mu, sigma):
        self.turns = stats.norm(mu + 2 * np.pi * np.arange(-20, 21), sigma)

    def cdf(self, x):
        return (self.turns.cdf(np.asarray(x)[..., None]) - self.turns.cdf(-np.pi)).sum(-1)

    def logpdf(self, x):
        return np.log(self.turns.pdf(np.asarray(x)[..., None]).sum(-1))


class Hermite:
    """A Gram-Charlier density with its negative part cut off, summed on a fine grid."""

    def __init__(self, mu, sigma, coefficients):
        self.normal, self.mu, self.sigma = stats.norm(mu, sigma), mu, sigma
        self.terms = np.r_[1, 0, 0, coefficients]
        self.terms /= np.sqrt(special.factorial(np.arange(len(self.terms))))
        roots = np.polynomial.hermite_e.hermeroots(self.terms).real * sigma + mu
        self.total, first, second = (
            integrate.quad(lambda x, n=n: x**n * self.height(x), -40, 40, points=roots, epsabs=0)[0]
            for n in range(3)
        )
        self.moments = first / self.total, second / self.total - (first / self.total) ** 2
        self.grid = np.linspace(-20, 20, 200001)
        self.sums = integrate.cumulative_simpson(self.height(self.grid), x=self.grid, initial=0)

    def height(self, x):
        series = np.polynomial.hermite_e.hermeval((x - self.mu) / self.sigma, self.terms)
        return self.normal.pdf(x) * np.maximum(series, 0)

    def cdf(self, x):
        return interpolate.CubicSpline(self.grid, self.sums / self.total)(x)

    def sf(self, x):
        return 1 - self.cdf(x)

    def logpdf(self, x):
        return np.log(self.height(x) / self.total)

    def stats(self):
        return self.moments


def inflated(psi, count):
    values = np.arange(200)
    chances = psi * count.pmf(values) + (1 - psi) * (values == 0)
    return stats.rv_discrete(values=(values, chances / chances.sum()))


class Exits:
    """The exits of a multinomial whose last kind is those who stay."""

    def __init__(self, n, rates, dt):
        stay = np.exp(-sum(rates) * dt)
        self.n, self.all = (
            n,
            stats.multinomial(n, [*np.divide(rates, sum(rates)) * (1 - stay), stay]),
        )
        self.mean, self.cov = self.all.mean()[:-1], self.all.cov()[:-1, :-1]

    def logpmf(self, x):
        return self.all.logpmf([*x, self.n - sum(x)])


class Student:
    def __init__(self, nu, mu, scale):
        self.mean, self.cov = np.array(mu), np.array(scale) * nu / (nu - 2)
        self.logpdf = stats.multivariate_t(mu, scale, nu).logpdf


CHOICE = stats.rv_discrete(values=([0, 1, 2, 3], [0.2, 0, 0.5, 0.3]))
MIXTURE = "NormalMixture([0.3, 0.7], [-2, 1], [0.5, 1.5])"
PLAIN = {
    "Normal(1, 2)": stats.norm(1, 2),
    "Normal(1, var=9)": stats.norm(1, 3),
    "HalfNormal(2)": stats.halfnorm(0, 2),
    "LogNormal(0.5, 0.7)": stats.lognorm(0.7, scale=np.exp(0.5)),
    "StudentT(4.5, 1, 2)": stats.t(4.5, 1, 2),
    "StudentT(1e9, 1, 2)": stats.t(1e9, 1, 2),
    "Cauchy(1, 2)": stats.cauchy(1, 2),
    "HalfCauchy(2)": stats.halfcauchy(0, 2),
    "Laplace(1, 2)": stats.laplace(1, 2),
    "Exponential(0.5)": stats.expon(0, 2),
    "Uniform(-1, 3)": stats.uniform(-1, 4),
    "Beta(0.6, 2.5)": stats.beta(0.6, 2.5),
    "Gamma(0.7, 2)": stats.gamma(0.7, scale=0.5),
    "Gamma(mu=6, sigma=2)": stats.gamma(9, scale=2 / 3),
    "Gamma(mu=6, var=4)": stats.gamma(9, scale=2 / 3),
    "InverseGamma(3.5, 2)": stats.invgamma(3.5, scale=2),
    MIXTURE: Mixture(),
    "GramCharlier(1, 2, [0.3, -0.1, 0.1])": Hermite(1, 2, [0.3, -0.1, 0.1]),
    "Bernoulli(0.3)": stats.bernoulli(0.3),
    "Categorical([0.2, 0, 0.5, 0.3])": CHOICE,
    "Binomial(40, 0.3)": stats.binom(40, 0.3),
    "Poisson(3.5)": stats.poisson(3.5),
    "NegativeBinomial(6, 2)": stats.nbinom(2, 0.25),
    "Weibull(0.8, 2)": stats.weibull_min(0.8, scale=2),
    "Binomial(9, logit_p=1)": stats.binom(9, special.expit(1)),
    "Geometric(0.2)": stats.geom(0.2),
    "DiscreteUniform(-3, 8)": stats.randint(-3, 9),
    "BetaBinomial(0.6, 0.8, 12)": stats.betabinom(12, 0.6, 0.8),
    "HyperGeometric(50, 30, 28)": stats.hypergeom(50, 30, 28),
    "ZeroInflatedPoisson(0.7, 4)": inflated(0.7, stats.poisson(4)),
    "ZeroInflatedBinomial(0.9, 12, 0.4)": inflated(0.9, stats.binom(12, 0.4)),
    "ZeroInflatedNegativeBinomial(0.6, 6, 2)": inflated(0.6, stats.nbinom(2, 0.25)),
}
CIRCULAR = {
    "VonMises(0, 2)": stats.vonmises(2),
    "WrappedNormal(3, 1.9)": Wrapped(3, 1.9),
    "WrappedNormal(-1, 2.1)": Wrapped(-1, 2.1),
}
CUTS = {
    "Truncated(Normal(1, 2), lower=0, upper=2)": Cut(stats.norm(1, 2), 0, 2),
    "Truncated(Normal(0, 1), lower=50)": stats.truncnorm(50, np.inf),
    "Truncated(Normal(0, 1), upper=-50)": stats.truncnorm(-np.inf, -50),
    "Truncated(Gamma(2, 1), lower=30)": Cut(stats.gamma(2), 30, np.inf),
    "Truncated(Poisson(3.5), lower=1)": Cut(stats.poisson(3.5), 1, np.inf),
    "Truncated(Binomial(40, 0.3), lower=8.5, upper=14)": Cut(stats.binom(40, 0.3), 9, 14),
}
SCALARS = PLAIN | CIRCULAR | CUTS
COV = [[2, 0.9, 0], [0.9, 1, -0.3], [0, -0.3, 1.5]]
VECTORS = {
    f"MvNormal([1, 2, 3], {COV})": stats.multivariate_normal([1, 2, 3], COV),
    "Dirichlet([0.5, 2, 3])": stats.dirichlet([0.5, 2, 3]),
    "Multinomial(9, [0.2, 0.3, 0.5])": stats.multinomial(9, [0.2, 0.3, 0.5]),
    "EulerMultinomial(9, [2, 1, 3], 0.2)": Exits(9, [2, 1, 3], 0.2),
    f"MvStudentT(9, [1, 2, 3], {COV})": Student(9, [1, 2, 3], COV),
}
ALL = SCALARS | VECTORS


def log_density(peer, x):
    return peer.logpmf(x) if hasattr(peer, "logpmf") else peer.logpdf(x)


def law_of(text):
    return program_of(
        f"param a ~ {text}" if text not in VECTORS else f"param a[3] ~ {text}"
    ).priors[0]


def numpy_draws(text, count=COUNT):
    draw = law_of(text)
    sample = draw.distribution.sample(Noise(), draw.value.shape)
    return evaluate_batch([sample], {}, count, np.random.default_rng(1))[0]


def declared(keyword):
    return "\n".join(f"{keyword} v{k}{'[3]' * (text in VECTORS)}" for k, text in enumerate(ALL))


DRAWN = "\n".join(f"v{k} ~ {text}" for k, text in enumerate(ALL))
STARTS = dict(
    zip(ALL, np.cumsum([0] + [3 if text in VECTORS else 1 for text in ALL]), strict=False)
)


def assert_fits(draws, peer):
    """The probability integral transform, spread over each count's step, must be uniform."""
    top = peer.cdf(draws)
    bottom = peer.cdf(draws - 1) if (draws == np.round(draws)).all() else top
    spread = bottom + np.random.default_rng(2).random(len(draws)) * (top - bottom)
    assert stats.kstest(spread, "uniform").pvalue > LEVEL


def assert_moments(draws, peer):
    mean, cov = (part() if callable(part) else part for part in (peer.mean, peer.cov))
    products = (draws - mean)[:, :, None] * (draws - mean)[:, None, :]
    assert (abs(draws.mean(0) - mean) < 4.5 * draws.std(0) / np.sqrt(len(draws))).all()
    assert (abs(products.mean(0) - cov) < 4.5 * products.std(0) / np.sqrt(len(draws))).all()


def test_every_distribution_has_a_case():
    proper = {name for name, law in DISTRIBUTIONS.items() if not law.places}
    assert {text.split("(")[0] for text in ALL} == proper


def test_the_kernels_draw_as_scipy_does():
    holds = "\n".join(f"v{k}' = v{k}" for k in range(len(ALL)))
    program = program_of(f"{declared('state')}\ninit {{\n{DRAWN}\n}}\nstep {{\n{holds}\n}}")
    engine = ParticleEngine(particle_module(program), series_of([[]]), Options(1))
    bank = engine.start(np.zeros((1, 1)), np.array([7], np.uint64), COUNT)
    bank.advance(1)
    draws = np.swapaxes(bank.state.x[0, 0, :, :, :TILE], 1, 2).reshape(COUNT, -1)
    for text, peer in SCALARS.items():
        assert_fits(draws[:, STARTS[text]], peer)
    for text, peer in VECTORS.items():
        assert_moments(draws[:, STARTS[text] :][:, :3], peer)
    ranks = stats.spearmanr(draws[:, : len(SCALARS)]).statistic - np.eye(len(SCALARS))
    assert abs(ranks).max() < 5 / np.sqrt(COUNT), "draws must be independent"


def test_the_kernels_weigh_as_scipy_does():
    rows, expected = [], []
    for text, peer in ALL.items():
        for value in numpy_draws(text, 5):
            rows.append(np.full(len(SCALARS) + 3 * len(VECTORS), np.nan))
            rows[-1][STARTS[text] :][: value.size] = value
            expected.append(log_density(peer, value))
    model = f"{declared('obs')}\nobserve {{\n{DRAWN}\n}}"
    found = run("filter", model, rows, "bootstrap", particles=1).row_log_likelihood
    np.testing.assert_allclose(found, np.hstack(expected), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("text", ALL)
def test_numpy_draws_as_scipy_does(text):
    (assert_moments if text in VECTORS else assert_fits)(numpy_draws(text), ALL[text])


@pytest.mark.parametrize("text", PLAIN)
def test_any_plain_distribution_can_be_truncated(text):
    lower, upper = np.quantile(numpy_draws(text), [0.25, 0.97], method="nearest")
    cut, peer = f"Truncated({text}, lower={lower}, upper={upper})", Cut(PLAIN[text], lower, upper)
    draws = numpy_draws(cut, 3000)
    assert_fits(draws, peer)
    density = law_of(cut).distribution.log_density(literal(draws[:9]))
    np.testing.assert_allclose(evaluate(density, {}), peer.logpdf(draws[:9]), atol=1e-9)


@pytest.mark.parametrize("text", PLAIN | VECTORS)
def test_moments(text):
    moments, peer = law_of(text).distribution.moments(), ALL[text]
    if text in VECTORS:
        expected = [part() if callable(part) else part for part in (peer.mean, peer.cov)]
    else:
        expected = peer.stats()
    if moments is None:
        assert not np.isfinite(expected).any()
        return
    for ours, theirs in zip(moments, expected, strict=True):
        np.testing.assert_allclose(evaluate(ours, {}), theirs, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("sigma", [0.01, 0.5, 1.99, 2.01, 30])
def test_the_wrapped_normal_integrates_to_one(sigma):
    x = symbol("draw")
    density = law_of(f"WrappedNormal(3, {sigma})").distribution.log_density(x)
    area, _ = integrate.quad(
        lambda at: np.exp(evaluate(density, {x: at})), 0, 2 * np.pi, points=[3]
    )
    assert area == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "value", "marginal"),
    [
        (
            next(iter(VECTORS)),
            [0.5, 1],
            stats.multivariate_normal([1, 3], [[2, 0], [0, 1.5]]).logpdf,
        ),
        (
            f"MvStudentT(9, [1, 2, 3], {COV})",
            [0.5, 1],
            stats.multivariate_t([1, 3], [[2, 0], [0, 1.5]], 9).logpdf,
        ),
        (
            "EulerMultinomial(9, [2, 1, 3], 0.2)",
            [2, 4],
            lambda x: special.logsumexp(
                [Exits(9, [2, 1, 3], 0.2).logpmf([x[0], k, x[1]]) for k in range(4)]
            ),
        ),
        ("Dirichlet([0.5, 2, 3])", [0.2, 0.5], stats.dirichlet([0.5, 3, 2]).logpdf),
        (
            "Multinomial(9, [0.2, 0.3, 0.5])",
            [2, 4],
            lambda x: stats.multinomial(9, [0.2, 0.5, 0.3]).logpmf([*x, 3]),
        ),
    ],
)
def test_a_missing_element_is_integrated_out(text, value, marginal):
    x, present = literal([value[0], np.nan, value[1]]), literal([True, False, True])
    found = evaluate(law_of(text).distribution.log_density(x, present), {})
    assert found == pytest.approx(marginal(value), abs=1e-12)


@pytest.mark.parametrize("name", ["Gamma", "InverseGamma", "Beta"])
def test_draws_that_would_round_to_a_bound_stay_inside_the_support(name):
    law = DISTRIBUTIONS[name](literal(1e-4), literal(1e-4))
    inside = law.support().contains(law.sample(Noise(), ()))
    assert evaluate_batch([inside], {}, 1000, np.random.default_rng(1))[0].all()
