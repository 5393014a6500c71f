"""Simulation-based calibration of a hierarchical `fit` (Talts and others, 2018)."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import driftline

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")]

# The level is integrated out exactly, and the sd by quadrature. The spreads are often near 0.
MODEL = """series column="site"
param level_spread ~ HalfNormal(0.5)
param noise_spread ~ HalfNormal(0.4)
each param level ~ Normal(0, level_spread)
each param noise ~ LogNormal(0, noise_spread)
state m
obs y
init { m = level }
step { m' = m }
observe { y ~ Normal(m, noise) }
"""
RUNS, SITES, ROWS = 60, 5, 4


def test_the_truth_has_a_uniform_rank_among_the_draws():
    model, rng, ranks = driftline.parse(MODEL), np.random.default_rng(0), []
    for seed in range(RUNS):
        spreads = np.abs(rng.normal(0, [0.5, 0.4]))
        level, log_noise = rng.normal(0, spreads, (SITES, 2)).T
        y = rng.normal(level, np.exp(log_noise), (ROWS, SITES)).T
        table = pd.DataFrame({"site": np.repeat(np.arange(SITES), ROWS), "y": y.ravel()})
        found = model.fit(table, draws=100, chains=2, seed=seed, threads=1, residuals=False)
        shared, own = found.record.draws, found["0"].record.draws
        draws = shared["level_spread"], shared["noise_spread"], own["level"], own["noise"]
        truth = *spreads, level[0], np.exp(log_noise[0])
        ranks.append([(d < value).mean() for d, value in zip(draws, truth, strict=True)])
    chances = [stats.kstest(column, "uniform").pvalue for column in np.transpose(ranks)]
    print(chances)
    assert min(chances) > 0.01 / len(chances)
