"""Simulation-based calibration of the samplers (Talts and others, 2018), and of the verdict.

`make calibration` runs it and prints the figures.
"""

import collections
import dataclasses
import functools
import itertools

import numpy as np
import pytest
from scipy import stats

from driftline.inference import jobs
from driftline.inference.diagnostics import verdict
from driftline.inference.states.simulation import simulate

from support.models import job_of, program_of, series_of

pytestmark = pytest.mark.study

ROWS, RUNS = 20, 100
SAMPLERS = ("smc", "pmmh", "nuts")
PROGRAM = program_of("""
param slope ~ Uniform(0, 0.95)
param step_sd ~ LogNormal(-0.7, 0.3)
state x
obs y
init { x ~ Normal(1, 0.5) }
step { x' ~ Normal(1 + slope * (x - 1), step_sd) }
observe { y ~ Poisson(exp(x)) }
""")


@functools.cache
def trial(seed):
    """A simulated truth's quantile in each posterior, and the verdicts on each pair of samplers."""
    truth = simulate(PROGRAM, series_of(np.zeros(ROWS)), seed)
    series = series_of(truth.values["y"])
    runs = {
        name: jobs.solve(job_of("fit", PROGRAM, series, name, seed, threads=1)) for name in SAMPLERS
    }
    quantiles = {}
    for name, run in runs.items():
        for param, value in truth.parameters.items():
            quantiles[name, param] = np.mean(run.draws[param] < value)
        quantiles[name, "x"] = np.mean(
            run.paths["x"][..., ROWS // 2] < truth.values["x"][ROWS // 2]
        )
    verdicts = {}
    for first, second in itertools.combinations(runs.values(), 2):
        shifted = {name: draws.copy() for name, draws in second.draws.items()}
        victim = shifted[("slope", "step_sd")[seed % 2]]
        victim += victim.std() / 2
        for planted, other in enumerate([second, dataclasses.replace(second, draws=shifted)]):
            judged = verdict.compare([first, other], dict.fromkeys(SAMPLERS, 1.0), series.place)
            verdicts[first.method, second.method, bool(planted)] = judged.outcome
    print(f"data set {seed}:", *verdicts.values(), flush=True)
    return quantiles, verdicts


@pytest.mark.parametrize("quantity", ["slope", "step_sd", "x"])
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_truth_is_uniform_among_the_draws(sampler, quantity):
    quantiles = np.array([trial(seed)[0][sampler, quantity] for seed in range(RUNS)])
    p, covered = stats.kstest(quantiles, "uniform").pvalue, np.sum(abs(quantiles - 0.5) < 0.45)
    print(f"{sampler}, {quantity}: Kolmogorov–Smirnov p = {p:.2f}; 90% intervals cover {covered}")
    assert p > 0.001 and stats.binomtest(covered, RUNS, 0.9).pvalue > 0.001


@pytest.mark.parametrize("pair", list(itertools.combinations(SAMPLERS, 2)), ids="-".join)
def test_the_verdict_is_seldom_wrong(pair):
    sound, planted = (
        collections.Counter(trial(seed)[1][*pair, shifted] for seed in range(RUNS))
        for shifted in (False, True)
    )
    print(f"{pair}: as they are {dict(sound)}; with half an sd planted {dict(planted)}")
    assert sound["disagree"] <= 0.05 * RUNS and planted["disagree"] >= 0.95 * RUNS
