"""Samplers on the PyMC model of a differential equation, against our filters."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from driftline.compiler.pymc.script import pymc_script
from driftline.inference.diagnostics.convergence import diagnose
from driftline.inference.parameters.nuts.fitting import to_pymc

from support.models import program_of, run, series_of

pytestmark = pytest.mark.pymc
TIME, Y = np.array([0, 0.5, 1, 2, 4]), np.array([9.6, 4.1, 0.9, 0.4, -0.3])
DECAY = """
param k ~ LogNormal(1, 0.5); state x; obs y
init { x = 10 }; step { d/dt x = -k * x }; observe { y ~ Normal(x, 0.5) }"""


def exact_mean_and_sd():
    k = np.linspace(0.01, 15, 3000)
    likelihood = stats.norm.pdf(Y, 10 * np.exp(-np.outer(k, TIME)), 0.5).prod(axis=1)
    weights = likelihood * stats.lognorm.pdf(k, 0.5, scale=np.e)
    mean = np.average(k, weights=weights)
    return mean, np.sqrt(np.average((k - mean) ** 2, weights=weights))


@pytest.mark.study
def test_nuts_and_the_filters_agree_with_noise_in_the_step():
    text = DECAY.replace("d/dt x = -k * x", "w ~ Normal(0, 2); d/dt x = w - k * x")
    nuts, smc = (run("fit", text, series_of(Y, TIME), method) for method in ("nuts", "smc"))
    ours, theirs = diagnose(smc.draws["k"]), diagnose(nuts.draws["k"])
    assert abs(ours.mean - theirs.mean) < 4.5 * np.hypot(ours.mcse, theirs.mcse)
    assert ours.sd == pytest.approx(theirs.sd, rel=0.15)
    assert not any(concern.serious for concern in nuts.concerns)


@pytest.mark.study
def test_pymcs_own_sampler_takes_the_model():
    import pymc as pm

    model = to_pymc(program_of(DECAY), series_of(Y, TIME))
    options = {"nuts_sampler": "pymc", "progressbar": False, "random_seed": 1}
    trace = pm.sample(500, tune=300, chains=2, cores=2, model=model, **options)
    found = diagnose(trace.posterior["k"].values)
    assert abs(found.mean - exact_mean_and_sd()[0]) < 4.5 * found.mcse


@pytest.mark.study
def test_the_script_solves_without_driftline(tmp_path):
    barred = "import sys; sys.modules['driftline'] = None\n"
    (tmp_path / "model.py").write_text(barred + pymc_script(program_of(DECAY)), encoding="utf-8")
    np.savetxt(tmp_path / "data.csv", np.c_[TIME, Y], delimiter=",", header="t,y", comments="")
    command = [sys.executable, "model.py", "data.csv"]
    shown = subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True)
    (row,) = (row.split() for row in shown.stdout.splitlines() if row.startswith("k "))
    assert [float(row[1]), float(row[2])] == pytest.approx(exact_mean_and_sd(), abs=0.04)


@pytest.mark.study
def test_chains_start_on_the_main_peak_of_a_cycle():
    text = """
    param speed ~ LogNormal(0, 0.5); state x[2]; obs y
    init { x = [1, 0] }; step { d/dt x = speed * [-x[1], x[0]] }
    observe { y ~ Normal(x[0], 0.2) }"""
    time = np.arange(0, 12, 0.5)
    found = diagnose(run("fit", text, series_of(np.cos(1.2 * time), time), "nuts").draws["speed"])
    speed = np.linspace(0.01, 4, 8000)
    logs = stats.norm.logpdf(np.cos(1.2 * time), np.cos(np.outer(speed, time)), 0.2).sum(axis=1)
    mean = np.average(speed, weights=np.exp(logs) * stats.lognorm.pdf(speed, 0.5))
    assert found.r_hat < 1.01 and abs(found.mean - mean) < 4.5 * found.mcse
