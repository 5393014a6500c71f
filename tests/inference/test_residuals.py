"""One-step residuals: against a Kalman filter written here, and on right and wrong models."""

import functools

import numpy as np
import pytest
from scipy import stats

import driftline
from driftline.inference.core.results import Run
from driftline.inference.diagnostics import residuals

pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")

MODELS = {
    "level": """
        const q = 1; const r = 2; const drift = 0
        state x; obs y; input u
        init { x ~ Normal(0, 3) }
        step { x' ~ Normal(0.9 * x + drift + u', q) }
        observe { y ~ Normal(x, r) }""",
    "counts": """
        const rate = 0.7
        time start=-1, step=0.5
        state x; counter exposure; obs y
        init { x ~ Normal(0, 0.5) }
        step { x' ~ Normal(0.9 * x, 0.3 * sqrt(dt)); exposure' = exposure + exp(x') * dt }
        observe { y ~ Poisson(rate * exposure) }""",
    "angles": """
        const r = 0.3
        state x; obs y
        init { x ~ Normal(3.1, 0.2) }
        step { x' ~ Normal(3.1 + 0.9 * (x - 3.1), 0.2) }
        observe { y ~ WrappedNormal(x, r) }""",
    "regimes": """
        const scale = 1
        state x; obs y
        init { x ~ Bernoulli(0.5) }
        step { x' ~ Bernoulli(0.9 if x == 1 else 0.1) }
        observe { y ~ Cauchy(6 * x, scale) }""",
}
CASES = [
    ("level", "kalman", {"r": 0.7}, "residuals-wide"),
    ("counts", "smc", {"rate": 0.15}, "residuals-biased"),
    ("angles", "ekf", {"r": 1.0}, "residuals-narrow"),
    ("angles", "bootstrap", {"r": 1.0}, "residuals-narrow"),
    ("regimes", "hmm", {"scale": 0.1}, "residuals-wide"),
]
OTHERS = [
    ("counts", "ukf", {"rate": 0.15}, "residuals-biased"),
    ("level", "wide-sense", {"r": 6}, "residuals-narrow"),
]


@functools.cache
def model(name):
    return driftline.parse(MODELS[name])


def simulated(name, seed, rows=150):
    like = {"time": np.arange(rows)} | ({"u": np.sin(np.arange(rows))} if name == "level" else {})
    return like | {"y": model(name).simulate(like=like, seed=seed).observations["y"].copy()}


def innovations(data):
    mean, variance, found = 0.0, 9.0, []
    for row, (u, y) in enumerate(zip(data["u"], data["y"], strict=True)):
        if row:
            mean, variance = 0.9 * mean + u, 0.81 * variance + 1
        found.append((y - mean) / np.sqrt(variance + 4))
        if not np.isnan(y):
            gain = variance / (variance + 4)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    return np.array(found)


@pytest.mark.parametrize("method", ["kalman", "smc"])
def test_residuals_are_the_standardised_innovations(method):
    data = simulated("level", 1)
    data["y"][[0, 7, 8]] = np.nan
    found, exact = model("level").filter(data, method=method, seed=1).residuals, innovations(data)
    place = stats.norm.cdf(exact)
    assert np.array_equal(np.isnan(found.pit["y"]), np.isnan(exact))
    if method == "kalman":
        np.testing.assert_allclose(found.standardised["y"], exact, atol=1e-9)
    else:
        error = np.sqrt(place * (1 - place) / residuals.DRAWS) + 1 / residuals.DRAWS
        assert np.nanmax(np.abs(found.pit["y"] - place) / error) < 5


@pytest.mark.parametrize(
    ("name", "method", "wrong", "fault"),
    [*CASES, *(pytest.param(*case, marks=pytest.mark.study) for case in OTHERS)],
)
def test_a_right_model_passes_and_a_wrong_one_is_named(name, method, wrong, fault):
    data = simulated(name, 2)
    right = model(name).filter(data, method=method, seed=1).residuals
    assert right.reliable and right.concerns == []
    assert stats.kstest(right.pit["y"], "uniform").pvalue > 0.001
    result = model(name).filter(data, method=method, seed=1, set=wrong, residuals=True)
    assert "for 'y'" in result.warnings[result.warning_codes.index(fault)]


def test_vector_innovations_match_those_of_the_joint_normal():
    vector = driftline.parse("""
        const R = [[1, 0.6], [0.6, 2]]; const H = [[1, 2], [0, -1]]
        time start=-1
        state x[2]; obs y[2]
        init { x ~ MvNormal([0, 0], R) }
        step { x' ~ MvNormal(x, R) }
        observe { y ~ MvNormal(H @ x, R) }""")
    y = np.random.default_rng(0).normal(0, 3, (4, 2))
    found = vector.filter({"y[0]": y[:, 0], "y[1]": y[:, 1]}, method="kalman").residuals
    noise, seen = np.array([[1, 0.6], [0.6, 2]]), np.array([[1, 2], [0, -1]])
    shared = 2 + np.minimum.outer(np.arange(4), np.arange(4))
    joint = np.kron(shared, seen @ noise @ seen.T) + np.kron(np.eye(4), noise)
    gain = np.linalg.solve(joint[:6, :6], joint[:6, 6:]).T
    sd = np.sqrt(np.diag(joint[6:, 6:] - gain @ joint[:6, 6:]))
    np.testing.assert_allclose(found.to_pandas().iloc[-1], (y[3] - gain @ y[:3].ravel()) / sd)


def test_a_level_that_is_too_stiff_leaves_autocorrelation():
    result = model("level").filter(simulated("level", 3, 600), set={"q": 0.05}, residuals=True)
    assert "next" in result.warnings[result.warning_codes.index("residuals-autocorrelated")]


@pytest.mark.parametrize("missing", ["none", "cells", "rows"])
@pytest.mark.parametrize(("period", "rows"), [(4, 120), (7, 200), (11, 200), (12, 144), (52, 520)])
@pytest.mark.parametrize("shape", ["wave", "spike"])
def test_a_forgotten_season_is_named_by_its_period(shape, period, rows, missing):
    data = simulated("level", 6, rows)
    phase = data["time"] % period / period
    data["y"] += 7 * np.sin(2 * np.pi * phase) if shape == "wave" else 15 * (phase == 0)
    lost = np.random.default_rng(0).random(rows) < (0 if missing == "none" else 0.15)
    data["y"][lost] = np.nan
    if missing == "rows":
        data = {name: column[~lost] for name, column in data.items()}
    found = {c.code: c.message for c in model("level").filter(data).residuals.concerns}
    assert f"a period of {period} rows" in found["residuals-autocorrelated"]


def test_one_wild_reading_is_named_and_fails_no_test():
    data = simulated("level", 2)
    data["y"][-1] += 40
    (concern,) = model("level").filter(data).residuals.concerns
    assert concern.code == "outlier" and "row 150" in concern.message


@pytest.mark.parametrize(("rows", "columns"), [(10, 1), (30, 1), (100, 1), (100, 10), (800, 1)])
def test_the_tests_seldom_fail_on_white_noise(rows, columns):
    trials = 4000 // columns
    noise = np.random.default_rng(0).standard_normal((trials, columns, rows))
    alarms = sum(
        any(any(residuals.faults(z, np.arange(rows), columns)) for z in trial) for trial in noise
    )
    assert alarms <= stats.binom.ppf(0.999, trials, residuals.FALSE_ALARMS)


def test_a_mean_between_two_modes_is_not_used():
    program = driftline.parse(
        MODELS["level"].replace("const q = 1", "param q ~ Normal(0, 1)")
    ).program
    draws = np.random.default_rng(0).normal(2, 0.1, (2, 100))
    assert residuals.typical_parameters(Run("smc", draws={"q": draws}), program) == {
        "q": pytest.approx(draws.mean())
    }
    mirrored = Run("smc", draws={"q": draws * [[1], [-1]]})
    assert abs(residuals.typical_parameters(mirrored, program)["q"]) > 1.5


def test_the_prior_check_tells_plausible_data_from_wrong_units():
    data = simulated("level", 4)
    fine = model("level").prior_predictive(data, seed=1)
    assert fine.plausible and fine.warnings == []
    first = fine.draws["y"][:, 0]
    assert stats.kstest(first, stats.norm(0, np.sqrt(9 + 4)).cdf).pvalue > 0.001
    wrong = model("level").prior_predictive(data | {"y": 100 * data["y"]}, seed=1)
    assert not wrong.plausible and wrong.warning_codes == ["data-outside-prior"]


def test_the_prior_check_takes_angles_in_any_turn():
    data = simulated("angles", 5)
    assert model("angles").prior_predictive(data | {"y": data["y"] + 4 * np.pi}, seed=1).plausible


@pytest.mark.study
@pytest.mark.parametrize(("name", "method"), [case[:2] for case in CASES + OTHERS])
def test_false_alarms_are_rare(name, method):
    trials, alarms = 100, 0
    for seed in range(trials):
        data = simulated(name, 100 + seed, 100)
        particles = 500 if method in ("smc", "bootstrap") else None
        found = model(name).filter(data, method=method, particles=particles, seed=seed).residuals
        assert found.reliable
        alarms += bool(found.concerns)
    print(f"{name}, {method}: {alarms} false alarms in {trials}")
    assert alarms <= stats.binom.ppf(0.999, trials, residuals.FALSE_ALARMS)


@pytest.mark.study
@pytest.mark.parametrize("name", ["counts", "angles"])
def test_the_prior_check_seldom_rejects_the_models_own_data(name):
    checks = [
        model(name).prior_predictive(simulated(name, 100 + k, 50), seed=k) for k in range(100)
    ]
    alarms = sum(not check.plausible for check in checks)
    print(f"{name}: {alarms} false alarms in 100")
    assert alarms <= stats.binom.ppf(0.999, 100, 3 * 2 / 1001)
