"""The vector distributions at extreme arguments, in both back ends, against mpmath."""

import mpmath as mp
import numpy as np
import pytest

from driftline.compiler.ir.evaluate import evaluate_batch

from support.models import program_of, series_of
from support.pymc_models import Built

pytestmark = [pytest.mark.study, pytest.mark.pymc]


def distance(x, sd, rho):
    return (x[0] ** 2 - 2 * rho * x[0] * x[1] + x[1] ** 2) / (sd**2 * (1 - rho**2))


def height(sd, rho):
    return -mp.log(2 * mp.pi * sd**2 * mp.sqrt(1 - rho**2))


def student(x, sd, nu, rho=0.5):
    return height(sd, rho) - (nu + 2) / 2 * mp.log1p(distance(x, sd, rho) / nu)


def dirichlet(x, a, b):
    return (a - 1) * mp.log(x[0]) + (b - 1) * mp.log(x[1]) - mp.log(mp.beta(a, b))


def multinomial(x, n, chances):
    counts = [*x, n - sum(x)]
    terms = (k * mp.log(p) - mp.loggamma(k + 1) for k, p in zip(counts, chances, strict=True) if k)
    return mp.loggamma(n + 1) + sum(terms)


def exits(x, n, rate):
    stay = mp.exp(-3 * rate)
    return multinomial(x, n, [(1 - stay) / 3, 2 * (1 - stay) / 3, stay])


# The log density of (y, a, b), and rows of y[0], y[1], a and b.
FAMILIES = {
    "MvNormal([0, 0], a^2 * [[1, b], [b, 1]])": (
        lambda x, a, b: height(a, b) - distance(x, a, b) / 2,
        [(1e-60, 0, 1e-60, 0.5), (1e60, 0, 1e60, -0.5), (1, 1, 1, 1 - 1e-6), (500, -500, 1, 0.9)],
    ),
    "MvStudentT(b, [0, 0], a^2 * [[1, 0.5], [0.5, 1]])": (
        student,
        [(1e-60, 0, 1e-60, 3), (1e50, 0, 1, 0.01), (1, 2, 1, 1e6)],
    ),
    "Dirichlet([a, b])": (
        dirichlet,
        [(2**-50, 1 - 2**-50, 1e-3, 1e-3), (0.5, 0.5, 1e6, 1e6), (0.25, 0.75, 1e-100, 500)],
    ),
    "Multinomial(a, [b, 1 - b])": (
        lambda x, a, b: multinomial(x, a, [b, 1 - b, 0]),
        [(99, 1, 100, 1e-200), (0, 5, 5, 0), (2, 999_998, 1e6, 0.5)],
    ),
    "EulerMultinomial(a, [b, 2 * b], 1)": (
        exits,
        [(1, 1, 1e6, 1e-30), (0, 0, 5, 0), (3, 6, 10, 100), (0, 0, 0, 1)],
    ),
}


@pytest.mark.parametrize("law", FAMILIES)
def test_log_densities(law):
    density, rows = FAMILIES[law]
    cases = np.array(rows, float)
    with mp.workdps(300):
        exact = [float(density([x, y], a, b)) for x, y, a, b in (map(mp.mpf, c) for c in cases)]
    expected = pytest.approx(exact, rel=1e-7, abs=1e-7)
    text = f"input a, b; obs y[2]; observe {{ y ~ {law} }}"

    program = program_of(text)
    (draw,) = program.observe.draws
    a, b = (column.symbol("input") for column in program.inputs)
    values = {draw.value: cases[:, :2], a: cases[:, 2], b: cases[:, 3]}
    (ours,) = evaluate_batch([draw.distribution.log_density(draw.value)], values, len(cases))
    assert ours == expected

    built = Built(text, series_of(cases[:, :2], inputs=cases[:, 2:]))
    assert built.terms(built.start)[0] == expected
