"""Particle smoothing against dense Gaussians and a grid."""

import numpy as np
import pytest
from scipy import special, stats

from driftline.compiler.kernels.density import step_density

from support import mites
from support.agreement import assert_agrees, moments
from support.gaussian import AUTOREGRESSION, Joint, autoregression
from support.models import program_of, run, series_of

DATA = np.random.default_rng(0).normal(size=30).cumsum() * 0.5
DATA[[4, 5]] = np.nan


def smoothed(model, series, name, method="bootstrap", particles=4000, **options):
    results = [
        run("smooth", model, series, method, seed=seed, particles=particles, **options)
        for seed in range(16)
    ]
    return [moments(result, name) for result in results]


@pytest.mark.parametrize(
    ("method", "threshold"), [("bootstrap", 0.5), ("bootstrap", 1), ("smc", 0.5)]
)
def test_an_autoregression(method, threshold):
    runs = smoothed(AUTOREGRESSION, DATA, "x", method, ess_threshold=threshold, replicates=1)
    assert_agrees(runs, autoregression(DATA).smoothed(), 0.02)


def test_paths_do_not_merge_over_a_long_series():
    result = run(
        "smooth", AUTOREGRESSION, np.zeros(2000), "bootstrap", particles=1000, replicates=1
    )
    assert result.details["different_paths"] > 200 and not result.concerns


TRACKER = """
const jitter = 0
input u
state x[2]
obs y
init { x ~ Normal(0, 1) }
step { w[2] ~ Normal(0, [jitter, 0.3]); x' = [x[0] + x[1] + u, x[1] - u'] + w + w[1] * [jitter, 0] }
observe { y ~ Normal(x[0], 1) }
"""
PULSE, STEPS = np.eye(12)[2], [1, 1, 3, 0, 2, *[1] * 7]


def tracker(jitter):
    joint = Joint()
    x = joint.normal([0, 0], np.eye(2))
    for row, count in enumerate(STEPS):
        held = PULSE[max(row - 1, 0)]
        for step in range(count):
            push = joint.constant([held, -(PULSE[row] if step == count - 1 else held)])
            x = joint.normal(
                np.array([[1, 1], [0, 1]]) @ x + push, [[jitter, 0.3 * jitter], [0, 0.3]]
            )
        joint.row(x, joint.normal(x[:1], 1.0), DATA[row])
    return joint


@pytest.mark.parametrize("jitter", [0, 0.5])
@pytest.mark.parametrize("method", ["bootstrap", "smc"])
def test_inputs_steps_between_rows_and_a_deterministic_component(method, jitter):
    series = series_of(DATA[:12], np.cumsum(STEPS), PULSE, STEPS, start=0)
    runs = smoothed(
        TRACKER, series, "x", method, set={"jitter": jitter}, particles=20_000, replicates=1
    )
    assert_agrees(runs, tracker(jitter).smoothed(), 0.04)


def test_a_step_with_no_density_gets_more_replicates_or_a_warning():
    model = AUTOREGRESSION.replace("state x", "state x, v").replace(
        "first_sd) }", "first_sd); v = 0 }"
    )
    model = model.replace("x' ~ Normal(slope * x, step_sd)", "x' = x + v; v' ~ Normal(0.5 * v, 1)")
    assert step_density(program_of(model)) is None
    sound = run("smooth", model, DATA, "bootstrap")
    assert sound.details["replicates"] > 1
    assert "paths-merged" not in [concern.code for concern in sound.concerns]
    (concern,) = run(
        "smooth", model, np.zeros(400), "bootstrap", particles=1000, replicates=1
    ).concerns
    assert concern.code == "paths-merged" and "no density" in concern.message


def test_the_mites_step_has_a_density():
    assert step_density(program_of(mites.MODEL)) is not None


def test_a_nonlinear_model_against_a_grid():
    model = AUTOREGRESSION.replace("slope * x", "sin(x) + 5")
    data, grid = [0.3, 5.5, 3.8, 4.9, 4.0], np.linspace(-6, 10, 801)
    moves = stats.norm(np.sin(grid) + 5, 0.5).pdf(grid[:, None])
    fits = stats.norm(grid).pdf(np.c_[data])
    ahead, behind = [stats.norm.pdf(grid) * fits[0]], [np.ones_like(grid)]
    for row in range(1, len(data)):
        ahead.append(moves @ ahead[-1] * fits[row])
        behind.insert(0, behind[0] * fits[-row] @ moves)
    chances = np.multiply(ahead, behind) / np.sum(np.multiply(ahead, behind), 1, keepdims=True)
    exact = [chances @ grid, np.sqrt(chances @ grid**2 - (chances @ grid) ** 2)]
    assert_agrees(smoothed(model, data, "x", "smc"), np.array(exact)[..., None], 0.01)


def test_free_params_are_integrated_out_of_the_paths():
    model = AUTOREGRESSION.replace("const step_sd = 0.5", "param step_sd ~ Uniform(0.1, 2)")
    joints = [autoregression(DATA[:10], step_sd=sd) for sd in np.arange(0.125, 2, 0.05)]
    chances = special.softmax([joint.log_likelihood for joint in joints])
    means, sds = np.swapaxes([joint.smoothed() for joint in joints], 0, 1)[..., 0]
    mean = chances @ means
    sd = np.sqrt(chances @ (sds**2 + (means - mean) ** 2))
    paths = run("smooth", model, DATA[:10], "bootstrap").paths["x"].reshape(-1, 10)
    error = sd / np.sqrt(len(paths) / 2)
    assert (abs(paths.mean(0) - mean) < 4.5 * error).all()
    assert (abs(paths.std(0) - sd) < 4.5 * error).all()


def test_threads_do_not_change_the_numbers():
    one, two = (run("smooth", AUTOREGRESSION, DATA, "smc", threads=threads) for threads in (1, 2))
    np.testing.assert_array_equal(one.states["x"], two.states["x"])
