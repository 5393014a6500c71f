"""Goodness of fit against SciPy in every regime of every sampler."""

import numpy as np
import pytest
from scipy import special, stats

from driftline.compiler.runtime import TILE
from driftline.compiler.runtime.counts import (
    SEARCH_LIMIT,
    UNDECIDED,
    count_by_expansion,
    count_by_sums,
    expansion,
)
from driftline.compiler.runtime.intrinsics import offset, pointer
from driftline.compiler.runtime.jit import entry
from driftline.compiler.runtime.noise import fill_normal_from, fill_uniform_from
from driftline.compiler.runtime.philox import EXPANSION, SEARCH
from driftline.compiler.runtime.samplers import (
    fill_binomial,
    fill_gamma,
    fill_poisson,
    fill_von_mises,
)

POISSON, BINOMIAL, GAMMA, VON_MISES = range(4)
SIZE = 400_000
SIGNIFICANCE = 1e-4
LEVELS = special.ndtr(np.linspace(-3.7, 3.7, 60))
LARGEST = np.finfo(float).max


@entry
def fill(kind, out, first_parameter, second_parameter, width, key, slot):
    for start in range(0, out.size, width):
        n, first = min(width, out.size - start), start // width * TILE
        row = offset(pointer(out), start)
        a, b = offset(pointer(first_parameter), start), offset(pointer(second_parameter), start)
        if kind == POISSON:
            fill_poisson(row, a, n, key, first, slot)
        elif kind == BINOMIAL:
            fill_binomial(row, a, b, n, key, first, slot)
        elif kind == GAMMA:
            fill_gamma(row, a, n, key, first, slot)
        else:
            fill_von_mises(row, a, n, key, first, slot)


def draws(kind, a, b=0.0, size=SIZE, width=TILE, slot=0):
    out = np.empty(size)
    a, b = (np.tile(np.asarray(x, float), size // np.size(x) + 1)[:size] for x in (a, b))
    fill(kind, out, a, b, width, np.uint64(2024), slot)
    return out


def assert_fits(sample, cdf, edges):
    """A chi-square test on the bins that end at `edges`, less those too rare to count."""
    assert np.isfinite(sample).all()
    edges = np.unique(edges)
    levels = cdf(edges)
    usable = np.minimum(levels, 1 - levels) * sample.size > 5
    expected = np.diff(levels[usable], prepend=0, append=1) * sample.size
    observed = np.bincount(np.searchsorted(edges[usable], sample), minlength=expected.size)
    assert stats.chisquare(observed, expected).pvalue > SIGNIFICANCE


def assert_counts_fit(sample, law):
    assert (sample == np.floor(sample)).all()
    assert law.support()[0] <= sample.min() <= sample.max() <= law.support()[1]
    near_mean = np.floor(law.mean() + law.std() * np.linspace(-4, 4, 65))
    assert_fits(sample, law.cdf, np.concatenate([near_mean, np.arange(12)]))


@pytest.mark.parametrize("mu", [1e-3, 0.7, 5.99, 6, 8, 30, 47.3, 1234.5, 1e9, 1e15])
def test_poisson(mu):
    assert_counts_fit(draws(POISSON, mu), stats.poisson(mu))


@pytest.mark.parametrize(
    ("trials", "p"),
    [
        *[(1, 0.3), (2, 0.5), (10, 0.97), (23, 0.5), (763, 0.002), (3e9, 1e-9), (1e15, 1e-14)],
        *[(24, 0.5), (101, 0.3), (500, 0.9), (1e6, 3.1e-5), (3e9, 0.5), (3e9, 1 - 1e-7)],
        (1e15, 0.3),
    ],
)
def test_binomial(trials, p):
    assert_counts_fit(draws(BINOMIAL, trials, p), stats.binom(trials, p))


@pytest.mark.parametrize("shape", [1e-5, 0.01, 0.5, 0.999, 1, 1.5, 20, 1e6, 1e15])
def test_gamma(shape):
    law = stats.gamma(shape)
    assert_fits(draws(GAMMA, shape), law.cdf, np.maximum(law.ppf(LEVELS), 1e-300))


@pytest.mark.parametrize("kappa", [0, 1e-300, 1e-8, 0.3, 2, 40, 1e4, 1e12, 1e300, LARGEST])
def test_von_mises(kappa):
    sample = draws(VON_MISES, kappa)
    assert abs(sample).max() <= np.pi
    if kappa > 1e6:
        assert_fits(sample * np.sqrt(kappa), special.ndtr, special.ndtri(LEVELS))
    else:
        edges = np.linspace(-1, 1, 50) * min(np.pi, 3.5 / np.sqrt(kappa + 1e-9))
        assert_fits(sample, stats.vonmises(kappa).cdf, edges)


@entry
def noise_of_counts(u, z, key):
    for first in range(0, u.size, TILE):
        fill_uniform_from(SEARCH, offset(pointer(u), first), TILE, key, first, 0)
        fill_normal_from(EXPANSION, offset(pointer(z), first), TILE, key, first, 0)


@pytest.mark.parametrize("kind", [POISSON, BINOMIAL])
def test_each_count_is_the_exact_quantile_of_its_own_random_number(kind):
    """This sees faults far smaller than a test of fit can, with all regimes mixed in each tile."""
    rng, size = np.random.default_rng(1), 1000 * TILE
    u, z = np.empty((2, size))
    noise_of_counts(u, z, np.uint64(2024))
    mean = np.exp(rng.normal(2, 3, size))
    p = 0.5 * rng.random(size) ** 3 * (kind == BINOMIAL)
    if kind == BINOMIAL:
        trials = np.ceil(mean / np.maximum(p, 1e-9))
        mean, law, sample = trials * p, stats.binom(trials, p), draws(kind, trials, p, size)
    else:
        law, sample = stats.poisson(mean), draws(kind, mean, size=size)
    level = np.where(mean * (1 - p) < SEARCH_LIMIT, u, special.ndtr(z))
    assert (law.cdf(sample - 1) < level).all()
    assert (level <= law.cdf(sample)).all()


@entry
def at_scores(mean, p, z, out):
    sd = np.sqrt(mean * (1 - p))
    for i in range(z.size):
        out[0, i], out[1, i] = expansion(p, sd, z[i])
        out[2, i], out[3, i] = count_by_expansion(mean, p, sd, z[i]), count_by_sums(mean, p, z[i])


@pytest.mark.parametrize("p", [0, 1e-4, 0.02, 0.1, 0.2, 0.3, 0.4, 0.47, 0.5])
def test_the_expansion_keeps_its_bound_and_decides_no_count_wrongly(p):
    """Out to the furthest normal draw, and at both sides of each step of the exact CDF."""
    furthest = np.sqrt(-2 * np.log(2.0**-53))
    for variance in SEARCH_LIMIT * 500 ** (np.linspace(0, 1, 40) ** 2):
        law = stats.binom(np.ceil(variance / p / (1 - p)), p) if p else stats.poisson(variance)
        mean = law.mean()
        k = np.arange(max(0, np.floor(mean - 10 * law.std())), mean + 10 * law.std() + 30)
        steps = np.where(k < mean, special.ndtri(law.cdf(k)), -special.ndtri(law.sf(k)))
        near = abs(steps) < furthest
        z = np.concatenate(
            [steps[near] - 1e-9, steps[near] + 1e-9, np.linspace(-1, 1, 400) * furthest]
        )
        out = np.empty((4, z.size))
        at_scores(mean, float(p), z, out)
        exact = k[0] + np.searchsorted(steps, z)
        np.testing.assert_array_equal(out[3], exact)
        assert ((out[2] == exact) | (out[2] == UNDECIDED)).all()
        at_scores(mean, float(p), steps[near], out)
        above, bound = out[:2, : near.sum()]
        assert (abs(mean + above - (k[near] + 1)) < bound).all()


@pytest.mark.parametrize("width", [1, 13, 100, TILE])
def test_each_particle_follows_its_own_parameters(width):
    def columns(kind, a, b=0.0):
        return draws(kind, a, b, size=150_000, width=width).reshape(-1, 3).T

    small, bad, large = columns(POISSON, [3, np.nan, 90])
    assert np.isnan(bad).all()
    assert_counts_fit(small, stats.poisson(3))
    assert_counts_fit(large, stats.poisson(90))
    trials, p = [400, 9, 5000], [0.8, 0.4, 0.1]
    for sample, *parameters in zip(columns(BINOMIAL, trials, p), trials, p, strict=True):
        assert_counts_fit(sample, stats.binom(*parameters))
    for sample, shape in zip(columns(GAMMA, [0.2, 50, 1]), [0.2, 50, 1], strict=True):
        assert_fits(sample, stats.gamma(shape).cdf, stats.gamma(shape).ppf(LEVELS))


@pytest.mark.parametrize(
    ("kind", "a"), [(POISSON, 5), (POISSON, 50), (BINOMIAL, 200), (GAMMA, 0.5), (VON_MISES, 9)]
)
def test_draws_are_repeatable_independent_and_can_overwrite_their_parameters(kind, a):
    sample = draws(kind, a, 0.4)
    in_place = np.full(SIZE, float(a))
    fill(kind, in_place, in_place, np.full(SIZE, 0.4), TILE, np.uint64(2024), 0)
    np.testing.assert_array_equal(in_place, sample)
    for other in (draws(kind, a, 0.4, slot=1), *(np.roll(sample, k) for k in (1, 32, TILE))):
        assert abs(np.corrcoef(sample, other)[0, 1]) < 4.5 / np.sqrt(SIZE)


@pytest.mark.parametrize(
    ("kind", "a", "b", "value"),
    [
        *[(POISSON, 0, 0, 0), (POISSON, 5e-324, 0, 0), (GAMMA, 5e-324, 0, 0)],
        *[(BINOMIAL, 0, p, 0) for p in (0, 0.4, 1)],
        *[(BINOMIAL, trials, p, trials * p) for trials in (7, 3e9, LARGEST) for p in (0, 1)],
        *[(kind, a, 0.5, np.nan) for kind in range(4) for a in (np.nan, np.inf, -np.inf, -1e-9)],
        *[(BINOMIAL, n, p, np.nan) for n in (0, 500) for p in (np.nan, np.inf, -1e-9, 1 + 1e-9)],
        *[(BINOMIAL, 2.5, 0.5, np.nan), (GAMMA, 0, 0, np.nan)],
    ],
)
def test_degenerate_and_invalid_parameters(kind, a, b, value):
    np.testing.assert_array_equal(draws(kind, a, b, size=300), np.full(300, value))


@pytest.mark.parametrize(
    ("kind", "p"), [(POISSON, 1), (GAMMA, 1), (BINOMIAL, 0.5), (BINOMIAL, 1e-9)]
)
def test_vast_parameters_give_draws_near_the_mean(kind, p):
    sizes = np.append(10.0 ** np.arange(16, 309), LARGEST)
    sample = draws(kind, sizes, p, size=100 * sizes.size).reshape(100, -1)
    assert (abs(sample - sizes * p) <= 6 * np.sqrt(sizes * p) + 1e-15 * sizes * p).all()
