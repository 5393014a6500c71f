"""Profile intervals on data simulated here, by NumPy, cover the truth about 95 times in 100."""

import numpy as np
import pytest

import driftline

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")]

MODEL = """
param mean ~ Normal(0, 5)
param noise_sd ~ HalfNormal(2)
param ratio = mean / noise_sd
state x
obs y
init { x ~ Normal(0, 0.5) }
step { x' ~ Normal(0.6 * x, 0.4) }
observe { y ~ Normal(mean + x, noise_sd) }
"""
ROWS, DATA_SETS = 30, 100


def simulated(seed):
    rng = np.random.default_rng(seed)
    x = [rng.normal(0, 0.5)]
    for _ in range(ROWS - 1):
        x.append(rng.normal(0.6 * x[-1], 0.4))
    return {"y": rng.normal(2 + np.array(x), 1)}


def intervals(name, **flags):
    model = driftline.parse(MODEL)
    results = (model.profile(simulated(k), name, seed=k, **flags) for k in range(DATA_SETS))
    return np.array([result.profile[name]["interval"] for result in results])


def covered(ends, truth):
    return int((~(ends[:, 0] > truth) & ~(ends[:, 1] < truth)).sum())


def test_exact_and_noisy_intervals_cover_the_truth():
    exact = intervals("ratio")
    noisy = intervals("ratio", filter="bootstrap", particles=256, passes=8, starts=2, threads=1)
    gaps = np.abs(noisy - exact).max(axis=1) / (exact[:, 1] - exact[:, 0])
    print(
        covered(exact, 2), covered(noisy, 2), np.nanquantile(gaps, [0.5, 0.9]), np.isnan(gaps).sum()
    )
    assert 90 <= covered(exact, 2) <= 99
    assert 90 <= covered(noisy, 2) <= 99
    assert np.nanmedian(gaps) < 0.1
