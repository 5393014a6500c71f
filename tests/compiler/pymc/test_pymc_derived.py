"""Derived observations and the Gram–Charlier density, against SciPy and quadrature."""

import numpy as np
import pytest
from scipy import integrate, stats

from driftline.common.errors import DataError

from support.models import series_of
from support.pymc_models import Built

NAN, INF = np.nan, np.inf
A = 0.3
M = np.exp(A)


def likelihood(observe, data, shape=""):
    """With m = exp(a). Checks the gradient too."""
    text = f"param a ~ Normal(0, 1); obs y{shape}\nobserve {{ m = exp(a); {observe} }}"
    built, point = Built(text, series_of(data)), np.array([A])
    built.assert_gradient(point)
    return built.logp(point) - stats.norm.logpdf(A)


def log_mass(log_density, low, high, points=None):
    """By quadrature, in units of the density at an end, so that nothing underflows."""
    top = max(log_density(low + 1e-3), log_density(high - 1e-3))
    area, _ = integrate.quad(
        lambda v: np.exp(log_density(v) - top), low, high, points=points, epsrel=1e-11, limit=200
    )
    return top + np.log(area)


def mixture(v):
    return np.logaddexp(*(np.log([0.3, 0.7]) + stats.norm.logpdf(v, [M, 0], 1)))


FAR = [-60, 0, 1, 60]
BASES = {
    "Normal(m, m)": (stats.norm(M, M).logpdf, FAR),
    "StudentT(300 * m, m, 0.1)": (stats.t(300 * M, M, 0.1).logpdf, FAR),
    "Gamma(300 * m, 100)": (stats.gamma(300 * M, 0, 0.01).logpdf, [0, 3, 4, 60]),
    "Cauchy(m, 1e-9)": (stats.cauchy(M, 1e-9).logpdf, [-60, 60]),
    "Laplace(m, 0.05)": (lambda v: -abs(v - M) / 0.05 - np.log(0.1), [-60, 0, 60]),
    "LogNormal(m, 0.05)": (stats.lognorm(0.05, 0, np.exp(M)).logpdf, [1, 4, 60]),
    "HalfNormal(m)": (stats.halfnorm(0, M).logpdf, FAR[1:]),
    "HalfCauchy(m)": (stats.halfcauchy(0, M).logpdf, FAR[1:]),
    "Exponential(20 * m)": (stats.expon(0, 0.05 / M).logpdf, FAR[1:]),
    "InverseGamma(3, m)": (stats.invgamma(3, 0, M).logpdf, FAR[1:]),
    "Beta(m, 2000)": (stats.beta(M, 2000).logpdf, [1]),
    "Uniform(-m, 1.2)": (stats.uniform(-M, 1.2 + M).logpdf, [-1, 0, 1]),
    "NormalMixture([0.3, 0.7], [m, 0], 1)": (mixture, FAR),
    "Truncated(Normal(m, 1), lower=0)": (stats.truncnorm(-M, INF, M).logpdf, FAR[1:]),
}


MARKS = [[pytest.mark.pymc], [], [pytest.mark.pymc]] + [[pytest.mark.study]] * (len(BASES) - 3)


@pytest.mark.parametrize(
    "base", [pytest.param(base, marks=marks) for base, marks in zip(BASES, MARKS, strict=True)]
)
def test_rounded_values_far_into_the_tails(base):
    log_density, data = BASES[base]
    expected = sum(log_mass(log_density, y - 0.5, y + 0.5, [y]) for y in data)
    found = likelihood(f"v ~ {base}; y = round(v, to=1)", [*data, NAN])
    assert found == pytest.approx(expected, rel=1e-8)


@pytest.mark.pymc
def test_a_meter_with_steps_a_floor_and_a_ceiling():
    found = likelihood(
        "v ~ Normal(2, 1); y = min(max(round(db(m * (v + 1)), to=2), 0), 8)", [0, 4, NAN, 8]
    )
    cdf = stats.norm(2, 1).cdf(10 ** (np.array([1, 3, 5, 7]) / 10) / M - 1)
    assert found == pytest.approx(np.log([cdf[0], cdf[2] - cdf[1], 1 - cdf[3]]).sum())


def test_a_censored_and_falling_transform():
    found = likelihood("v ~ Gamma(3, m); y = max(exp(-m * v), 0.1)", [0.1, NAN, 0.5])
    law, v = stats.gamma(3, 0, 1 / M), -np.log([0.1, 0.5]) / M
    assert found == pytest.approx(law.logsf(v[0]) + law.logpdf(v[1]) - np.log(0.5 * M))


def test_a_transformed_vector_with_a_missing_element():
    found = likelihood(
        "v[2] ~ MvNormal([0, m], [[1, 0.5], [0.5, 2]]); y = exp(m * v)", [[1, 2], [NAN, 3]], "[2]"
    )
    both = stats.multivariate_normal.logpdf(np.log([1, 2]) / M, [0, M], [[1, 0.5], [0.5, 2]])
    alone = stats.norm.logpdf(np.log(3) / M, M, 2**0.5)
    assert found == pytest.approx(both + alone - np.log(M * np.array([1, 2, 3])).sum())


@pytest.mark.parametrize("rounded", [pytest.param(False, marks=pytest.mark.study), True])
def test_gram_charlier_is_the_positive_part_of_its_series(rounded):
    series = np.polynomial.HermiteE([1, 0, 0, M / 2 / 6**0.5, 0.1 / 24**0.5])
    roots = series.roots()[np.isreal(series.roots())].real
    assert len(roots)
    total, _ = integrate.quad(
        lambda z: max(series(z), 0) * stats.norm.pdf(z), -20, 20, points=roots
    )

    def log_density(v):
        z = (v - M) / 2
        return np.log(max(series(z), 1e-300) / total / 2) + stats.norm.logpdf(z)

    law, data = "GramCharlier(m, 2, [m / 2, 0.1])", [-90, -2 - rounded, 1, NAN, 4, 90]
    found = likelihood(f"v ~ {law}; y = round(v, to=1)" if rounded else f"y ~ {law}", data)
    seen = [y for y in data if not np.isnan(y)]
    terms = [log_mass(log_density, y - 0.5, y + 0.5) if rounded else log_density(y) for y in seen]
    assert found == pytest.approx(sum(terms), abs=1e-6)


def test_a_later_line_may_read_an_obs_that_is_there():
    observe = "y[0] ~ Normal(m, 1); y[1] ~ Normal(m * y[0], 1)"
    found = likelihood(observe, [[1, 2], [NAN, NAN], [3, NAN]], "[2]")
    assert found == pytest.approx(stats.norm.logpdf([1, 2, 3], M).sum())
    with pytest.raises(DataError, match="row 2"):
        likelihood(observe, [[1, 2], [NAN, 1]], "[2]")


def test_a_value_between_the_steps_is_refused_with_its_row():
    with pytest.raises(DataError, match="row 2"):
        likelihood("v ~ Normal(m, 1); y = round(v, to=2)", [2, 3])
