import numpy as np
import pytest
from scipy import stats

from driftline.common.options import RESAMPLING
from driftline.compiler.runtime import TILE
from driftline.inference.filters.particle.resampling import place_tiles, resample, spread_tile

ALMOST_ONE = 1 - 2**-53


def ancestors_of(weights, scheme, key=0, u=None):
    weights = np.asarray(weights, float)
    sums = np.add.reduceat(weights, np.arange(0, len(weights), TILE))
    scales, chosen = np.full(len(sums), 1 / weights.sum()), np.full(len(weights), 2**31, np.uint32)
    if scheme == "systematic":
        u = np.random.default_rng(key).random() if u is None else u
        starts = np.empty(len(sums) + 1)
        place_tiles(sums, scales, len(weights), u, starts)
        for tile in range(len(sums)):
            spread_tile(weights, scales, starts, tile, chosen, np.empty(TILE, np.int64))
    else:
        spare = np.empty((2, len(weights)))
        resample(RESAMPLING.index(scheme), weights, scales, np.uint64(key), chosen, *spare)
    return chosen


AWKWARD = [
    [0.1] * 10,
    [0.1] * 10 + [0],
    [0, 0, 1, 0],
    [1],
    [1e-300, 1, 1e-300, 0],
    [0] * TILE + [0.1] * 300 + [0] * 600,
    [0.1] * 7 + [0] * 600 + [0.3] * 70 + [0],
]


@pytest.mark.parametrize("weights", AWKWARD, ids=range(len(AWKWARD)))
def test_only_live_particles_are_chosen(weights):
    runs = [ancestors_of(weights, "systematic", u=u) for u in (2**-53, 0.5, ALMOST_ONE)]
    runs += [ancestors_of(weights, scheme, key) for scheme in RESAMPLING for key in range(20)]
    assert (np.array(weights)[runs] > 0).all()


@pytest.mark.parametrize("scheme", RESAMPLING)
def test_the_mean_offspring_is_in_proportion_to_the_weight(scheme):
    weights = np.array([0.5, 0.3, 0.15, 0.05])
    counts = np.array(
        [np.bincount(ancestors_of(weights, scheme, k), minlength=4) for k in range(4000)]
    )
    assert (abs(counts.mean(0) - 4 * weights) <= 4.5 * stats.sem(counts)).all()


def test_systematic_resampling_across_tiles_matches_a_search():
    weights = np.random.default_rng(0).gamma(0.1, size=3000)
    points = (np.arange(3000) + 1 - 0.3) / 3000
    expected = np.searchsorted(np.cumsum(weights) / weights.sum(), points)
    np.testing.assert_array_equal(ancestors_of(weights, "systematic", u=0.3), expected)
