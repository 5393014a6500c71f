"""NUTS with default settings against published posteriors and exact answers."""

import subprocess
import sys

import numpy as np
import pytest

from driftline.compiler.pymc.script import pymc_script
from driftline.inference.diagnostics.convergence import diagnose

from support import mites
from support.models import program_of, run, series_of
from support.pymc_models import Built
from support.shared_data import shared_data

pytestmark = pytest.mark.study


def sound_fit(text, series, least_ess=400, method="nuts"):
    result = run("fit", text, series, method)
    found = {name: diagnose(draws) for name, draws in result.draws.items()}
    for name, each in found.items():
        print(name, each.mean, each.sd, each.ess, each.r_hat)
    print(result.details, result.concerns, np.mean(result.sample_stats.get("n_steps", np.nan)))
    assert not any(concern.serious for concern in result.concerns)
    assert all((d.r_hat <= 1.01).all() and (d.ess > least_ess).all() for d in found.values())
    return found, result


def test_mites():
    found, _ = sound_fit(mites.MODEL, mites.field_series())
    assert found["q0"].mean == pytest.approx(1.94, abs=0.025)
    assert found["q0"].sd == pytest.approx(0.118, abs=0.015)


def test_pound_dollar_volatility():
    """Kim, Shephard and Chib (1998)."""
    text = """param mu ~ Normal(0, sqrt(10)); param half ~ Beta(20, 1.5)
    param variance ~ InverseGamma(2.5, 0.025)
    param phi = 2 * half - 1; param sigma = sqrt(variance); state h; obs y
    init { h ~ Normal(mu, sigma / sqrt(1 - phi^2)) }
    step { h' ~ Normal(mu + phi * (h - mu), sigma) }
    observe { y ~ Normal(0, exp(h / 2)) }"""
    found, _ = sound_fit(text, np.loadtxt(shared_data("volatility/sdv.dat"), skiprows=1))
    assert found["phi"].mean == pytest.approx(0.978, abs=0.005)
    assert found["sigma"].mean == pytest.approx(0.158, abs=0.015)


DRAWN_START = "init { lynx ~ LogNormal(log(10), 1); hare ~ LogNormal(log(10), 1) }"
DECLARED_START = "param start[2] ~ LogNormal(log(10), 1); init { lynx = start[0]; hare = start[1] }"


@pytest.mark.parametrize(
    ("method", "start"),
    [("nuts", DRAWN_START), ("nuts", DECLARED_START), ("smc", DECLARED_START)],
    ids=["nuts-drawn", "nuts-declared", "smc-declared"],
)
def test_lynx_and_hare(method, start):
    """The model and the posterior means of Carpenter (2018)."""
    text = """time step=0.1
    param alpha ~ Truncated(Normal(1, 0.5), lower=0)
    param beta ~ Truncated(Normal(0.05, 0.05), lower=0)
    param gamma ~ Truncated(Normal(1, 0.5), lower=0)
    param delta ~ Truncated(Normal(0.05, 0.05), lower=0)
    param sigma[2] ~ LogNormal(-1, 1); state lynx, hare; obs pelts[2]
    step { d/dt hare = (alpha - beta * lynx) * hare; d/dt lynx = (delta * hare - gamma) * lynx }
    observe { pelts ~ LogNormal(log([lynx, hare]), sigma) }"""
    path = shared_data("predator_prey/hudson-bay-lynx-hare.csv")
    pelts = np.loadtxt(path, delimiter=",", skiprows=3)[:, 1:]
    series = series_of(pelts, steps=[0] + [10] * 20)
    found, _ = sound_fit(f"{text}\n{start}", series, method=method)
    published = {"alpha": 0.55, "beta": 0.028, "gamma": 0.80, "delta": 0.024, "sigma": 0.25}
    for name, mean in published.items():
        assert found[name].mean == pytest.approx(mean, rel=0.04)


def test_a_hidden_markov_model_with_unknown_means_and_moves():
    """The states are so far apart that the path is nearly certain, and the rest conjugate."""
    text = """param mu[2] ~ Normal([3, 10], 1); param P[2, 2] ~ Dirichlet([1, 1]); state z; obs y
    init { z ~ Categorical([0.5, 0.5]) }; step { z' ~ Categorical(P[z]) }
    observe { y ~ Normal(mu[z], 1) }"""
    y = np.loadtxt(shared_data("posteriordb/hmm_example.csv"), skiprows=1)
    found, result = sound_fit(text, y)
    z, counts = (y > 6).astype(int), np.ones((2, 2))
    np.add.at(counts, (z[:-1], z[1:]), 1)
    means = (np.bincount(z, y) + np.array([3, 10])) / (np.bincount(z) + 1)
    assert np.abs(result.states["z"].mean - z).mean() < 0.01
    assert (abs(found["mu"].mean - means) < 0.25 * found["mu"].sd).all()
    assert (abs(found["P"].mean - counts / counts.sum(1)[:, None]) < 0.25 * found["P"].sd).all()


def test_rounded_readings_match_quadrature():
    """The density, which other tests check, is integrated here with nothing compiled."""
    text = """param a ~ Normal(0, 1); obs y, z
    observe {
      v ~ Gamma(3 * exp(a), 1); y = round(v, to=2)
      w ~ GramCharlier(a, 1, [0.3, 0.1]); z = max(round(w, to=1), 0)
    }"""
    series = series_of([[2, 0], [6, 1], [np.nan, 2], [0, np.nan]])
    found, _ = sound_fit(text, series)
    built, grid = Built(text, series), np.linspace(-3, 3, 200)
    weights = np.exp([built.logp(np.array([a])) for a in grid])
    assert abs(found["a"].mean - np.average(grid, weights=weights)) < 4 * found["a"].mcse


def test_the_script_smooths_a_chain_without_driftline(tmp_path):
    text = """state z; obs y; init { z ~ Bernoulli(0.5) }; step { z' ~ Bernoulli(0.1 + 0.8 * z) }
    observe { y ~ Bernoulli(0.2 + 0.6 * z) }"""
    barred = "import sys; sys.modules['driftline'] = None\n"
    (tmp_path / "model.py").write_text(barred + pymc_script(program_of(text)), encoding="utf-8")
    (tmp_path / "data.csv").write_text("t,y\n0,1\n1,\n")
    command = [sys.executable, "model.py", "data.csv"]
    shown = subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True)
    means = [float(row.split()[1]) for row in shown.stdout.splitlines() if row.startswith("z[")]
    assert means == pytest.approx([0.8, 0.74], abs=0.04)
