"""Differential equations in the PyMC model, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

from driftline.compiler.pymc.script import pymc_script

from support.models import program_of, series_of
from support.pymc_models import Built

pytestmark = pytest.mark.pymc
TIME = np.array([0, 0.4, 1, 3.5, 3.5, 7])
Y = np.array([0.3, -1, np.nan, 2, 0.5, 1])

# Unrelated equations share a model, since each model's solver takes seconds to compile.
KINDS = """
param p[5] ~ Normal(0, 1e7)
state follows, decays, switched, pulsed, waves, drained, grows, bell; counter total; obs y
init {
  follows = 0; decays = 100; switched = 1; pulsed = 0; waves = 0; drained = 1; grows = 1; bell = 0
}
step {
  d/dt follows = p[0] * (cos(t) - follows)
  d/dt decays = -p[1] * decays
  d/dt switched = 1 if t < p[2] else -switched
  d/dt pulsed = 1000 if t % 2 > 0.7 and t % 2 < 0.701 else 0
  d/dt waves = 1 if sin(2 * pi * t) > 0.999 else 0
  d/dt drained = -p[3] if drained > 0.5 else -0.1
  d/dt grows = p[4] * grows^2
  d/dt bell = 100 * exp(-((t - p[2] - 0.1) / 0.002)^2)
  d/dt total = p[1] * decays
}
observe { y ~ Normal(follows + log(decays) / 9 + switched + drained + grows + bell + total, 1) }"""


def exact_kinds(p):
    k, t, decays = p[0], TIME, 100 * np.exp(-p[1] * TIME)
    return {
        "follows": (k**2 * (np.cos(t) - np.exp(-k * t)) + k * np.sin(t)) / (1 + k**2),
        "decays": decays,
        "switched": np.where(t < p[2], 1 + t, (1 + p[2]) * np.exp(p[2] - t)),
        "pulsed": np.ceil((t - 0.7) / 2),
        "waves": np.ceil(t - 0.25) * np.arccos(0.999) / np.pi,
        "drained": np.where(t < 0.5 / p[3], 1 - p[3] * t, 0.5 - 0.1 * (t - 0.5 / p[3])),
        "grows": 1 / (1 - p[4] * t),
        "bell": 0.2 * np.sqrt(np.pi) * (t > p[2] + 0.1),
        "total": -np.diff(decays, prepend=100),
    }


def exact_density(p):
    x = exact_kinds(p)
    added = ("follows", "switched", "drained", "grows", "bell", "total")
    mean = sum(x[name] for name in added) + np.log(x["decays"]) / 9
    return stats.norm.logpdf(p, 0, 1e7).sum() + np.nansum(stats.norm.logpdf(Y, mean))


def slopes_of(function, point):
    steps = 1e-5 * np.diag(np.maximum(abs(point), 0.1))
    return [(function(point + h) - function(point - h)) / (2 * h.sum()) for h in steps]


@pytest.fixture(scope="module")
def kinds():
    return Built(KINDS, series_of(Y, TIME))


@pytest.mark.parametrize("stiffness", [2, 300, 1e6])
@pytest.mark.parametrize("switch", [0.123, 2.7])
def test_solutions_and_gradients_match_closed_forms(kinds, stiffness, switch):
    p = np.array([stiffness, 4, switch, 0.8, 0.1])
    values = kinds.values(p)
    for name, exact in exact_kinds(p).items():
        np.testing.assert_allclose(values[name], exact, rtol=2e-6, atol=1e-30, err_msg=name)
    assert kinds.logp(p) == pytest.approx(exact_density(p), rel=1e-6)
    np.testing.assert_allclose(kinds.gradient(p), slopes_of(exact_density, p), rtol=1e-5, atol=1e-6)
    assert not kinds.scans


@pytest.mark.parametrize(("which", "value"), [(4, 0.2), (4, 1e20), (0, -1e4)])
def test_a_blow_up_has_no_density(kinds, which, value):
    p = np.array([2, 4, 1, 0.8, 0.1])
    p[which] = value
    assert kinds.logp(p) == -np.inf


def test_noise_that_depends_on_the_path_is_solved_in_a_scan():
    text = """time tolerance=1e-10
    param a ~ Normal(1, 1); state x[2], seen; obs y; input u
    init { x = [2, 1]; seen = 0 }
    step {
      w ~ Normal(0, 0.1 * x[0])
      d/dt x = ([[0, -a], [0.5, 0]] @ x + [1 + w, -u]) * x
      seen' ~ Normal(x'[1], 1)
    }
    observe { y ~ Normal(x[0] + seen, 1) }"""
    u = np.array([1, 0.5, 2, 9, 1.5, 1])
    built = Built(text, series_of(Y, TIME, u), centred=True)
    assert built.scans

    def density(flat):
        a, seen, noise = flat[0], np.r_[0, flat[1:5]], flat[5:]
        path, point = [np.array([2.0, 1.0])], [0, 1, 2, 3, 3, 4]
        for row, z in zip([0, 1, 2, 4], noise, strict=True):

            def rates(t, x, w=0.1 * path[-1][0] * z, held=u[row]):
                return [(1 + w - a * x[1]) * x[0], (0.5 * x[0] - held) * x[1]]

            span = TIME[row : row + 2]
            path.append(solve_ivp(rates, span, path[-1], "DOP853", rtol=1e-13, atol=0).y[:, -1])
        x = np.array(path)
        gaps = np.r_[a - 1, noise, seen[1:] - x[1:, 1], Y - (x[:, 0] + seen)[point]]
        return np.nansum(stats.norm.logpdf(gaps))

    point = built.point()
    assert built.logp(point) == pytest.approx(density(point), rel=1e-9)
    np.testing.assert_allclose(built.gradient(point), slopes_of(density, point), rtol=1e-6)


DRIFTING = """
param k ~ LogNormal(0, 0.3); state x, inflow; obs y
init { x ~ Normal(0, 1); inflow = 0 }
step { inflow' ~ Normal(inflow, 1); w ~ Normal(0, 1); d/dt x = inflow + w - k * x }
observe { y ~ Normal(x, 0.5) }"""


@pytest.mark.parametrize("centred", [False, True])
def test_noise_that_is_held_needs_no_scan(centred):
    assert not Built(DRIFTING, series_of(Y, TIME), centred).scans


def test_a_dose_is_given_once_and_needs_no_scan():
    text = """
    param p[2] ~ Normal(0, 1); event dose; state x; obs y; init { x = 1 }
    on dose { x' = x + p[0] * dose }; step { d/dt x = -p[1] * x }; observe { y ~ Normal(x, 1) }"""
    doses, steps = np.array([2, 0, 0, 3, 0, 0]), [0, 1, 1, 1, 1, 1]
    built = Built(text, series_of(Y, TIME, doses, steps))

    def density(p):
        since = np.tril(np.exp(-p[1] * (TIME[:, None] - TIME)), -1)
        x = np.exp(-p[1] * TIME) + p[0] * since @ doses
        return np.nansum(stats.norm.logpdf(np.r_[p, Y - x]))

    p = np.array([0.7, 1.3])
    assert built.logp(p) == pytest.approx(density(p), rel=1e-6)
    np.testing.assert_allclose(built.gradient(p), slopes_of(density, p), rtol=1e-5)
    assert not built.scans


def test_rk4_is_written_as_plain_arithmetic():
    assert "Solver" in pymc_script(program_of(DRIFTING))
    assert "Solver" not in pymc_script(program_of(f'time solver="rk4"{DRIFTING}'))
