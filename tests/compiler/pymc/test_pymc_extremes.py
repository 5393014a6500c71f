"""Each distribution, and its truncation, in both back ends against mpmath at extreme arguments.

The arguments are inputs, so that one graph serves all the cases of a family.
"""

import mpmath as mp
import numpy as np
import pytest

from driftline.compiler.ir.evaluate import evaluate_batch

from support.models import program_of, series_of
from support.pymc_models import Built

pytestmark = pytest.mark.pymc
FAR = 1e30  # a bound that cuts nothing off


def student(x, nu, s):
    return (1 + (x / s) ** 2 / nu) ** (-(nu + 1) / 2) / (s * mp.sqrt(nu) * mp.beta(nu / 2, 0.5))


def student_cdf(x, nu, s):
    tail = mp.betainc(nu / 2, 0.5, 0, nu / (nu + (x / s) ** 2), regularized=True) / 2
    return tail if x < 0 else 1 - tail


def gamma(x, a, b):
    return b**a * x ** (a - 1) * mp.exp(-b * x) / mp.gamma(a)


def normal_cdf(x, m, s):
    return mp.ncdf(max(min((x - m) / s, 1000), -1000))


def hermite(x, m, s):
    z = (x - m) / s
    return mp.npdf(x, m, s) * (1 + (z**4 - 6 * z**2 + 3) / (10 * mp.sqrt(24)))


def hermite_cdf(x, m, s):
    z = (x - m) / s
    return normal_cdf(x, m, s) - mp.npdf(z) * (z**3 - 3 * z) / (10 * mp.sqrt(24))


def negative_binomial(x, m, a):
    return mp.binomial(x + a - 1, x) * (a / (a + m)) ** a * (m / (a + m)) ** x


def binomial(x, n, p):
    return mp.binomial(n, x) * p**x * (1 - p) ** (n - x)


def inflated(x, psi, count):
    return psi * count + (1 - psi) * (x == 0)


# The density and the CDF as functions of (x, a, b), and cases of (x, a, b, lower, upper).
# A distribution of whole numbers has `sum` for its CDF.
FAMILIES = {
    "Normal(a, b)": (
        mp.npdf,
        normal_cdf,
        [(41, 0, 1, 40, FAR), (-41, 0, 1, -42, -40), (1e8, 1e8, 1e-3, 0, FAR), (0, 0, 1e6, -1, 1)],
    ),
    "StudentT(a, 0, b)": (
        student,
        student_cdf,
        [(2e9, 3, 1, 1e9, FAR), (-41, 300, 1, -FAR, -40), (1, 0.1, 1e-6, 0, 2)],
    ),
    "Cauchy(a, b)": (
        lambda x, a, b: student(x - a, 1, b),
        lambda x, a, b: 0.5 + mp.atan((x - a) / b) / mp.pi,
        [(2e18, 0, 1, 1e18, FAR), (-3, 0, 1e-20, -4, -2)],
    ),
    "Laplace(a, b)": (
        lambda x, a, b: mp.exp(-abs(x - a) / b) / (2 * b),
        lambda x, a, b: mp.exp((x - a) / b) / 2 if x < a else 1 - mp.exp((a - x) / b) / 2,
        [(801, 0, 1, 800, FAR), (-0.9, 0, 1e-3, -1, -0.8)],
    ),
    "NormalMixture([0.25, 0.75], [-a, a], b)": (
        lambda x, a, b: (mp.npdf(x, -a, b) + 3 * mp.npdf(x, a, b)) / 4,
        lambda x, a, b: (normal_cdf(x, -a, b) + 3 * normal_cdf(x, a, b)) / 4,
        [(1, 2, 1, 0, FAR), (0.5, 42, 1, -1, 1), (43, 2, 1, 42, 44)],
    ),
    "GramCharlier(a, b, [0, 0.1])": (
        hermite,
        hermite_cdf,
        [(41, 0, 1, 40, 50), (0, 0, 1e-6, -1, 1)],
    ),
    "HalfNormal(b)": (
        lambda x, a, b: 2 * mp.npdf(x, 0, b),
        lambda x, a, b: 2 * normal_cdf(max(x, 0), 0, b),
        [(41, 0, 1, 40, FAR), (1e-13, 0, 1, -1, 1e-12)],
    ),
    "HalfCauchy(b)": (
        lambda x, a, b: 2 * student(x, 1, b),
        lambda x, a, b: 2 * mp.atan(x / b) / mp.pi,
        [(2e18, 0, 1, 1e18, FAR), (1e-13, 0, 1, 0, 1e-12)],
    ),
    "LogNormal(a, b)": (
        lambda x, a, b: mp.npdf(mp.log(x), a, b) / x,
        lambda x, a, b: normal_cdf(mp.log(x), a, b),
        [(60, 0, 0.1, 55, FAR), (1e-21, 0, 1, 0, 1e-20)],
    ),
    "Exponential(b)": (
        lambda x, a, b: gamma(x, 1, b),
        lambda x, a, b: -mp.expm1(-b * x),
        [(801, 0, 1, 800, FAR), (1, 0, 1e-20, 0, 2)],
    ),
    "Gamma(a, b)": (
        gamma,
        lambda x, a, b: 1 - mp.gammainc(a, b * x, regularized=True),
        [(901, 2, 1, 900, FAR), (0.9, 200, 1, 0, 1), (1e-200, 1e-3, 1, 0, 1)],
    ),
    "InverseGamma(a, b)": (
        lambda x, a, b: gamma(1 / x, a, b) / x**2,
        lambda x, a, b: mp.gammainc(a, b / x, regularized=True) if x else 0,
        [(1e-3, 2, 1, 0, 1.1e-3), (1.1, 200, 1, 1, 1e3)],
    ),
    "Uniform(a, b)": (
        lambda x, a, b: 1 / (b - a),
        lambda x, a, b: (min(max(x, a), b) - a) / (b - a),
        [(0, -1e-200, 1e-200, -1, 1), (1, 0, 1e20, -1, 2)],
    ),
    "Beta(a, b)": (
        lambda x, a, b: x ** (a - 1) * (1 - x) ** (b - 1) / mp.beta(a, b),
        lambda x, a, b: mp.betainc(a, b, 0, x, regularized=True),
        [(0.91, 2, 400, 0.9, 1), (0.09, 400, 2, 0, 0.1), (1e-200, 1e-3, 1e-3, 0, 0.5)],
    ),
    "VonMises(a, b)": (
        lambda x, a, b: mp.exp(b * mp.cos(x - a)) / (2 * mp.pi * mp.besseli(0, b)),
        None,
        [(0.01, 0, kappa, 0, 0) for kappa in (0, 1e-9, 499, 500, 720, 1e6, 1e12)],
    ),
    "WrappedNormal(a, b)": (
        lambda x, a, b: sum(mp.npdf(x + 2 * mp.pi * k, a, b) for k in range(-80, 81)),
        None,
        [(3, -3, sigma, 0, 0) for sigma in (1e-4, 1.99, 2, 3.99, 4, 50)],
    ),
    "Bernoulli(b)": (
        lambda x, a, b: b if x else 1 - b,
        sum,
        [(1, 0, 1e-200, 1, 1), (0, 0, 1e-20, 0, 1)],
    ),
    "Categorical([1 - a - b, a, b])": (
        lambda x, a, b: [1 - a - b, a, b][int(x)],
        sum,
        [(2, 1e-200, 3e-200, 1, 2), (0, 0.5, 0.25, 0, 1)],
    ),
    "Binomial(a, b)": (
        binomial,
        sum,
        [(99, 100, 0.01, 98, 100), (1, 1e6, 1e-20, 1, 9), (2, 500, 0.5, 0, 3), (0, 5, 0, 0, 2)],
    ),
    "Poisson(b)": (
        lambda x, a, b: b**x * mp.exp(-b) / mp.factorial(x),
        sum,
        [(101, 0, 1, 100, 150), (1, 0, 1e-30, 1, 9), (2, 0, 500, 0, 3), (0, 0, 0, 0, 2)],
    ),
    "NegativeBinomial(a, b)": (
        negative_binomial,
        sum,
        [(301, 1, 5, 300, 350), (1, 1e-20, 2, 1, 9), (2, 1e6, 1e-3, 0, 3), (2, 3, 1e12, 1, 9)],
    ),
    "Weibull(a, b)": (
        lambda x, a, b: a / x * (x / b) ** a * mp.exp(-((x / b) ** a)),
        lambda x, a, b: -mp.expm1(-min((x / b) ** a, 9999)),
        [(30.1, 2, 1, 30, 40), (0.09, 400, 1, 0, 0.1), (1e-200, 1e-3, 1, 0, 1)],
    ),
    "Bernoulli(logit_p=b)": (
        lambda x, a, b: 1 / (1 + mp.exp(-b if x else b)),
        sum,
        [(0, 0, 50, 0, 1), (1, 0, -800, 0, 1), (0, 0, 800, 0, 0)],
    ),
    "Binomial(a, logit_p=b)": (
        lambda x, a, b: binomial(x, a, 1 / (1 + mp.exp(-b))),
        sum,
        [(7, 9, 50, 0, 8), (2, 9, -50, 1, 9), (4, 9, 0, 2, 5)],
    ),
    "Geometric(b)": (
        lambda x, a, b: b * (1 - b) ** (x - 1),
        sum,
        [(2001, 0, 0.5, 2000, 2050), (2, 0, 1e-30, 1, 9), (1, 0, 1, 1, 2)],
    ),
    "DiscreteUniform(a, b)": (
        lambda x, a, b: (a <= x <= b) / (b - a + 1),
        sum,
        [(-4, -5, 1e15, -9, 3), (3, 3, 3, 0, 9)],
    ),
    "BetaBinomial(a, b, 300)": (
        lambda x, a, b: mp.binomial(300, x) * mp.beta(x + a, 300 - x + b) / mp.beta(a, b),
        sum,
        [(299, 1, 1e5, 290, 300), (1, 1e-9, 1e-9, 1, 300), (2, 1e6, 1e6, 0, 3)],
    ),
    "HyperGeometric(a, b, 300)": (
        lambda x, a, b: mp.binomial(b, x) * mp.binomial(a - b, 300 - x) / mp.binomial(a, 300),
        sum,
        [(299, 1e6, 400, 290, 300), (1, 1e6, 2, 1, 9), (7, 300, 7, 0, 9), (0, 500, 0, 0, 3)],
    ),
    "ZeroInflatedPoisson(a, b)": (
        lambda x, a, b: inflated(x, a, b**x * mp.exp(-b) / mp.factorial(x)),
        sum,
        [(2, 0.5, 500, 1, 3), (0, 1, 500, 0, 3), (0, 0, 2, 0, 3), (1, 1e-30, 900, 0, 2)],
    ),
    "ZeroInflatedBinomial(a, 500, b)": (
        lambda x, a, b: inflated(x, a, binomial(x, 500, b)),
        sum,
        [(2, 0.5, 0.5, 1, 3), (0, 0.5, 1, 0, 3), (0, 1, 0.5, 0, 3)],
    ),
    "ZeroInflatedNegativeBinomial(0.3, a, b)": (
        lambda x, a, b: inflated(x, mp.mpf(0.3), negative_binomial(x, a, b)),
        sum,
        [(301, 1, 5, 300, 350), (1, 1e-20, 2, 1, 9), (0, 3, 1e12, 0, 9)],
    ),
}


def exact(law, case, truncated):
    density, cdf, _ = FAMILIES[law]
    with mp.workdps(450):  # enough to subtract from 1 the smallest tail here
        x, a, b, lower, upper = map(mp.mpf, case)
        if not truncated:
            kept = 1
        elif cdf is sum:
            kept = sum(density(k, a, b) for k in mp.arange(lower, upper + 1))
        else:
            kept = cdf(upper, a, b) - cdf(lower, a, b)
        return float(mp.log(density(x, a, b) / kept))


@pytest.mark.parametrize(
    ("law", "truncated"),
    [(law, False) for law in FAMILIES] + [(law, True) for law in FAMILIES if FAMILIES[law][1]],
)
def test_log_densities(law, truncated):
    cases = np.array(FAMILIES[law][2], float)
    expected = pytest.approx([exact(law, case, truncated) for case in cases], rel=1e-7, abs=1e-7)
    written = f"Truncated({law}, lower, upper)" if truncated else law
    text = f"input a, b, lower, upper; obs y; observe {{ y ~ {written} }}"

    program = program_of(text)
    (draw,) = program.observe.draws
    leaves = [draw.value, *(column.symbol("input") for column in program.inputs)]
    values = dict(zip(leaves, cases.T, strict=True))
    (ours,) = evaluate_batch([draw.distribution.log_density(draw.value)], values, len(cases))
    assert ours == expected

    built = Built(text, series_of(cases[:, 0], inputs=cases[:, 1:]))
    assert built.terms(built.start)[0] == expected
