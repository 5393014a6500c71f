"""`d/dt` lines against closed forms, matrix exponentials and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import multivariate_normal, poisson

import driftline
from driftline.common.errors import InferenceError, Source
from driftline.compiler.compile import compile_model
from driftline.compiler.ir.evaluate import evaluate
from driftline.compiler.ir.graph import symbol
from driftline.compiler.transforms.derivatives import jacobian


@pytest.fixture
def model(tmp_path):
    def load(text, **settings):
        (tmp_path / "model.ssm").write_text(text)
        return driftline.load(tmp_path / "model.ssm", set=settings)

    return load


def unobserved(times):
    return {"time": np.array(times, float), "y": np.full(len(times), np.nan)}


def path(model, times, name="x"):
    return model.filter(unobserved(times), method="ekf").states[name]["mean"]


CHAIN = """const rate = 1
const dose = 1
state x[8]
obs y
init { x = dose * [1, 0, 0, 0, 0, 0, 0, 0] }
step { d/dt x = rate * (concat([0], x[:-1]) - x) }
observe { y ~ Normal(x[0], 1) }"""


@pytest.mark.parametrize("dose", [1e-10, 100, 1e10])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_elements_that_start_at_0_or_decay_far_keep_their_digits_in_any_units(model, dose, unit):
    times = np.array([0, 0.01, 1, 2, 10])
    found = path(model(CHAIN, rate=4 / unit, dose=dose), times * unit)
    exact = dose * poisson.pmf(np.arange(8), 4 * times[:, None])
    np.testing.assert_allclose(found, exact, rtol=3e-6)


# Each choice of `which` switches on one system, so that they share their kernels.
SYSTEMS = {
    "robertson": (
        lambda x: [
            -0.04 * x[0] + 1e4 * x[1] * x[2],
            0.04 * x[0] - 1e4 * x[1] * x[2] - 3e7 * x[1] ** 2,
            3e7 * x[1] ** 2,
        ],
        [1, 0, 0],
        [0, 0.4, 40, 4e5, 4e10],
    ),
    "van der Pol": (
        lambda x: [x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0], 0],
        [2, 0, 0],
        [0, 500, 3000],
    ),
    "fast absorption": (
        lambda x: [-1e6 * x[0], 1e6 * x[0] - 0.1 * x[1], 0.1 * x[1]],
        [100, 0, 0],
        [0, 1, 24],
    ),
    "weekly epidemic": (
        lambda x: [-6e-5 * x[0] * x[1], 6e-5 * x[0] * x[1] - 0.25 * x[1], 0.25 * x[1]],
        [9990, 10, 0],
        [0, 7, 14, 21, 70],
    ),
    "spring at rest": (
        lambda x: [x[1], 0.7 - 3 * x[0] - x[1], 1 - np.exp(x[2])],
        [0, 0, 1],
        [0, 1, 200, 400],
    ),
    "blow-up": (None, [0.4, 0, 0], [0, 1, 2, 3]),
    "endless": (None, [1, 0, 0], [0, 1e-9, 2e-9, 1]),
}
MANY = """const which[7] = [1, 0, 0, 0, 0, 0, 0]
const first[3] = [1, 0, 0]
state x[3]
obs y
init { x = first }
step {
  a = x[0]; b = x[1]; c = x[2]
  d/dt x = which @ [
    [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b^2, 3e7 * b^2],
    [b, 1000 * (1 - a^2) * b - a, 0],
    [-1e6 * a, 1e6 * a - 0.1 * b, 0.1 * b],
    [-6e-5 * a * b, 6e-5 * a * b - 0.25 * b, 0.25 * b],
    [b, 0.7 - 3 * a - b, 1 - exp(min(c, 5))],
    [a^2, 0, 0],
    [1e7 * b, -1e7 * a, 0]]
}
observe { y ~ Normal(x[0], 1) }"""


def system(model, name):
    which = [float(name == other) for other in SYSTEMS]
    return model(MANY, which=which, first=SYSTEMS[name][1])


@pytest.mark.parametrize("name", list(SYSTEMS)[:5])
def test_stiff_and_plain_systems_match_scipy(model, name):
    rates, first, times = SYSTEMS[name]
    exact = solve_ivp(
        lambda _, x: rates(x), (0, times[-1]), first, "LSODA", times, rtol=1e-12, atol=1e-15
    )
    np.testing.assert_allclose(path(system(model, name), times), exact.y.T, rtol=1e-5, atol=1e-13)


@pytest.mark.parametrize("name", ["blow-up", "endless"])
def test_a_solution_that_cannot_be_followed_names_its_row_and_line(model, name):
    with pytest.raises(InferenceError, match=r"row 4.*differential equations") as caught:
        path(system(model, name), SYSTEMS[name][2])
    assert caught.value.span.line == 8


SWITCHES = """const shut = 2.5
state x[8]
obs y
init { x = [0, 0, 0, 0, 0, 0, 1, 1e-30] }
step {
  d/dt x = [40 if t < shut else 0, t % 24 < 8, floor(t), 1000 if 7.3 < t < 7.301 else 0,
            sin(2 * pi * t) > 0.999, exp(-((t - 5) / 0.01)^2), -0.3 if x[6] > 0 else 0, x[6] < 0.5]
}
observe { y ~ Normal(x[0], 1) }"""


def test_switches_take_effect_at_their_own_time(model):
    high = 100 * np.arccos(0.999) / np.pi
    exact = [100, 36, 4950, 1, high, 0.01 * np.sqrt(np.pi), 0, 100 - 0.5 / 0.3]
    for times in ([0, 100], [0, 1, 2, 2.5, 3, 24, 100]):
        np.testing.assert_allclose(path(model(SWITCHES), times)[-1], exact, rtol=2e-6, atol=1e-8)


LINEAR = """const K = [[-3, 0], [3, -0.2]]
state x[2]
obs y
init { x ~ Normal([2, 0], [1, 0.5]) }
step { d/dt x = K @ x }
observe { y ~ Normal(x[1], 0.3) }"""


@pytest.mark.parametrize("method", ["kalman", "ukf"])
def test_a_linear_system_has_the_likelihood_of_its_matrix_exponential(model, method):
    times, y = np.array([0, 1, 1.5, 9]), np.array([0.2, 1.9, 1.4, 0.5])
    loadings = np.array([expm(np.array([[-3, 0], [3, -0.2]]) * t)[1] for t in times])
    covariance = loadings @ np.diag([1, 0.25]) @ loadings.T + 0.09 * np.eye(4)
    found = model(LINEAR).filter({"time": times, "y": y}, method=method)
    exact = multivariate_normal(loadings @ [2, 0], covariance).logpdf(y)
    assert found.log_likelihood == pytest.approx(exact, abs=1e-5)


def test_each_particle_has_its_own_steps_and_switches_whatever_the_threads(model):
    text = """state rate, lag, x
    obs y
    output error = x / (1 - exp(-rate * (t - lag))) - 1 if t > 0 else 0
    init { rate ~ LogNormal(0, 5); lag ~ Uniform(0, 1); x = 0 }
    step { rate' = rate; lag' = lag; d/dt x = rate * ((t > lag) - x) }
    observe { y ~ Normal(x, 1) }"""
    one, two = (
        model(text).filter(unobserved([0, 2, 3]), method="smc", particles=3000, seed=1, threads=k)
        for k in (1, 2)
    )
    assert not one.warnings
    assert np.abs([one.states["error"][key] for key in ("mean", "sd")]).max() < 1e-7
    np.testing.assert_array_equal(one.states["x"]["mean"], two.states["x"]["mean"])


def test_a_solution_has_second_derivatives_in_its_start_its_params_and_a_switch():
    text = """param k ~ Normal(0, 1)
    param lag ~ Normal(0, 1)
    state x
    obs y
    init { x = 1 }
    step { d/dt x = -k * x^2 if t > lag else 0 }
    observe { y ~ Normal(x, 1) }"""
    solved = compile_model(Source(text=text, name="model")).step.values["x"]
    x, k, lag = variables = [symbol("state", "x"), symbol("param", "k"), symbol("param", "lag")]
    values = {x: 2.0, k: 0.7, lag: 1.4, symbol("time"): 1.0, symbol("dt"): 2.0}
    exact = x / (1 + k * x * (3 - lag))
    for _ in range(2):
        solved, exact = jacobian(solved, variables), jacobian(exact, variables)
        np.testing.assert_allclose(evaluate(solved, values), evaluate(exact, values), rtol=1e-5)


@pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")
def test_rk4_takes_one_step_and_warns_where_that_is_too_coarse(model):
    text = 'time solver="rk4"\n' + CHAIN.replace("1, 0, 0, 0, 0, 0, 0, 0", "1, 2, 3, 4, 5, 6, 7, 8")
    coarse, fine = (model(text, rate=k).filter(unobserved([0, 1, 2, 3])) for k in (4, 0.05))
    assert coarse.states["x"]["mean"][1, 0] == pytest.approx(5)
    assert "coarse-step" in coarse.warning_codes
    assert "coarse-step" not in fine.warning_codes
