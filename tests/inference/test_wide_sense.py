"""The wide-sense filter against a Kalman filter written here, the particle filter and the truth."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from driftline.common.errors import InferenceError, ModelError, UsageError
from driftline.common.options import Options
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.structure.state_ranges import state_ranges
from driftline.compiler.structure.wide_sense import polynomial_terms
from driftline.inference.filters.wide_sense.engine import WideSenseEngine

from support.models import program_of, run, series_of

METER = (Path(__file__).parents[2] / "examples/background_noise/background_noise.ssm").read_text()
TRACKER = """
param unit ~ HalfNormal(1)
state x[2]
counter moved
output twice = 2 * x[0]
obs y[2]
init { x ~ Normal(0, 2 * unit) }
step { w ~ Normal(0, 0.5 * unit); x' = [0.9 * x[0] + x[1], 0.7 * x[1] + w]; moved' = moved + w }
observe { y ~ MvNormal([x[0], x[0] - x[1]], unit^2 * [[1, 0.6], [0.6, 2]]) }
"""
F, H = np.array([[0.9, 1, 0], [0, 0.7, 0], [0, 0, 0]]), np.array([[1, 0, 0], [1, -1, 0]])
G, R = np.array([0, 0.5, 0.5]), np.array([[1, 0.6], [0.6, 2]])
SEEDS = 12


def tracks(rows=40):
    rng, x, data = np.random.default_rng(3), np.zeros(3), []
    for _ in range(rows):
        x = F @ x + G * rng.normal()
        data.append(rng.multivariate_normal(H @ x, R))
    data = np.array(data)
    data[5], data[9, 0], data[10, 1] = np.nan, np.nan, np.nan
    return data


def kalman(data):
    m, cov, total, found = np.zeros(3), np.diag([4.0, 4, 0]), 0.0, []
    for row, y in enumerate(data):
        if row:
            m, cov = F @ m, F @ cov @ F.T + np.outer(G, G)
        if (seen := ~np.isnan(y)).any():
            h = H[seen]
            spread = h @ cov @ h.T + R[seen][:, seen]
            total += stats.multivariate_normal(h @ m, spread).logpdf(y[seen])
            gain = cov @ h.T @ np.linalg.inv(spread)
            m, cov = m + gain @ (y[seen] - h @ m), cov - gain @ h @ cov
        found.append([m, np.sqrt(np.diag(cov))])
    return np.array(found), total


def track(data, unit=1, **options):
    return run("filter", TRACKER, data * unit, "wide-sense", set={"unit": unit}, **options)


def messages(found):
    return {concern.code: concern.message for concern in found.concerns}


def moments(found):
    return np.stack([np.c_[found.states["x"][k], found.states["moved"][k]] for k in (0, 1)], 1)


@pytest.mark.parametrize("order", [1, 2, pytest.param(3, marks=pytest.mark.study)])
def test_a_linear_model_gives_the_kalman_filter(order):
    exact, log_likelihood = kalman(tracks())
    runs = [track(tracks(), order=order, particles=8000, seed=seed) for seed in range(SEEDS)]
    limit = stats.t(SEEDS - 1).isf(1e-3 / exact.size)
    for found, expected in (
        (np.array([moments(each) for each in runs]), exact),
        (np.array([each.log_likelihood for each in runs]), log_likelihood),
    ):
        assert (abs(found.mean(0) - expected) <= limit * stats.sem(found)).all()
    assert np.sqrt(np.mean((moments(runs[0]) - exact) ** 2)) < 4 / np.sqrt(8000)
    assert not any(each.concerns for each in runs)
    x, twice = runs[0].states["x"], runs[0].states["twice"]
    np.testing.assert_allclose(twice.q95, 2 * x.q95[:, 0])
    assert np.mean((x.q95 - x.q05) / x.sd) == pytest.approx(2 * 1.645, rel=0.01)


@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_units_do_not_matter(unit):
    scaled = moments(track(tracks(), unit)) / unit
    np.testing.assert_allclose(scaled, moments(track(tracks())), atol=1e-8)


def test_an_outlier_is_named():
    data = tracks()
    data[36, 0] += 30
    concern = track(data).concerns[0]
    assert concern.code == "track-lost"
    assert concern.serious
    assert "lost the track at" in concern.message
    assert "row 37" in concern.message


def test_elements_that_only_disagree_with_each_other_are_named():
    data = tracks()
    data[0] = [8, -9]
    assert "row 1 " in messages(track(data, order=1))["track-lost"]


def test_a_likelihood_that_few_samples_carry_is_reported():
    data = tracks()
    data[36] += 12
    assert "row 37" in messages(track(data))["rough-likelihood"]


def test_no_data_gives_the_prior():
    found = track(np.full((3, 2), np.nan))
    assert found.log_likelihood == 0
    assert found.states["x"].sd[0] == pytest.approx(2, abs=4.5 * 2 / np.sqrt(2 * 2048))


def test_a_bank_resumes_and_pools():
    program, data = program_of(TRACKER), tracks()
    engine = WideSenseEngine(program, series_of(data), Options(1, threads=2))
    theta = flat_parameters(program, {"unit": np.array([1.0, 2.0, 1.0])}, 3)
    first, second = (engine.start(theta, np.arange(3, dtype=np.uint64), 1) for _ in range(2))
    first.advance(17)
    second.restore(first.snapshot())
    second.advance(len(data))
    alone, pooled = track(data), np.empty((4, 5))
    assert second.log_likelihood[0] == second.log_likelihood[2] == alone.log_likelihood
    second.summarise(np.array([0.0, -np.inf, 0.0]), pooled)
    np.testing.assert_allclose(pooled[:2], np.array(alone.states["x"])[:, -1].T, atol=0.01)


def stand_in(rows=4000, seed=1):
    """Simulated here, apart from the model's own kernels."""
    rng, mean, variance = np.random.default_rng(seed), 0.3 * 2.23e-4, 0.51 * 1.47e-4**2
    energy = rng.gamma(mean**2 / variance, variance / mean, rows)
    energy[0] = 2.23e-4
    for row in range(1, rows):
        energy[row] += 0.7 * energy[row - 1]
    heard = energy + rng.normal(2.5e-4, 1.08e-5, rows)
    return energy, 2 * np.round(5 * np.log10(heard / 1e-12))


@pytest.mark.parametrize(("method", "limit"), [("smc", 1.3), ("wide-sense", 1.4)])
def test_the_stand_in_at_two_decibels(method, limit):
    energy, levels = stand_in()
    found = run("filter", METER, levels, method).states["energy"]
    assert np.sqrt(np.mean((10 * np.log10(found.mean / energy)) ** 2)) <= limit
    # Successive rows are correlated, which about doubles the standard error.
    covered = np.mean((found.q05 < energy) & (energy < found.q95))
    assert covered == pytest.approx(0.9, abs=4.5 * 2 * np.sqrt(0.09 / len(energy)))


@pytest.mark.parametrize(
    ("order", "particles", "code"),
    [(1, 2048, "regression-misfit"), (2, 100, "rough-likelihood"), (5, 200, "rough-likelihood")],
)
def test_energy_never_goes_negative(order, particles, code):
    energy, levels = stand_in(2000)
    found = run("filter", METER, levels, "wide-sense", order=order, particles=particles)
    assert (found.states["energy"].q05 > 0).all()
    late = 10 * np.log10(found.states["energy"].mean / energy)[-500:]
    assert np.sqrt(np.mean(late**2)) < 2, "the track is never lost for good"
    assert code in messages(found)


def test_too_low_an_order_is_reported():
    found = run("filter", METER, stand_in(1000)[1], "wide-sense", order=1)
    assert "out of its range" in messages(found)["regression-out-of-range"]
    assert "fits energy poorly" in messages(found)["regression-misfit"]


def test_a_share_keeps_both_its_bounds_and_an_impossible_row_is_named():
    text = """state p
    obs y
    init { p ~ Beta(0.5, 0.5) }
    step { w ~ Normal(0, 0.1); p' = clip(p + w, 0.01, 0.99) }
    observe { y ~ Binomial(floor(5 + p), p) }"""
    data = [5, 5, 5, 5, 4, 2, 0, 0, 0, 0]
    found = run("filter", text, data, "wide-sense").states["p"]
    assert (found.q05 >= 0).all()
    assert (found.q95 <= 1).all()
    assert found.mean[3] > 0.85 > 0.15 > found.mean[-1]
    with pytest.raises(InferenceError, match=r"row 2 .*'y' is impossible"):
        run("filter", text, [3, 50, 4], "wide-sense")


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        ("x' = 0.7 * x + g", (0, np.inf, False)),
        ("x' = x * exp(g - 1) / (1 + x)", (0, np.inf, False)),
        ("x' = x - g", (-np.inf, 1, False)),
        ("x' = clip(x + g - 1, -3, 40)", (-3, 40, False)),
        ("x' = sigmoid(x - g)", (0, 1, False)),
        ("x' = sin(x) * g", (-np.inf, np.inf, False)),
        ("x' = ([[1, 2]] @ [x, floor(g)])[0]", (1, np.inf, True)),
    ],
)
def test_the_range_of_a_state(step, expected):
    program = program_of(f"state x\ninit {{ x = 1 }}\nstep {{ g ~ Gamma(2, 1); {step} }}")
    assert tuple(part.item() for part in state_ranges(program)[:3]) == expected


def test_the_terms():
    assert polynomial_terms(2, 2) == [(0, -1), (0, 0), (0, 1), (1, 0), (1, 1), (2, 1)]
    assert len(polynomial_terms(23, 2)) == 47


def test_refusals():
    counts = "state n\nobs y\ninit { n = 9 }\nstep { k ~ Poisson(1); n' = n + k }\n"
    with pytest.raises(ModelError, match="'n' is a whole number"):
        run("filter", counts + "observe { y ~ Poisson(n) }", [1], "wide-sense")
    for options in ({"order": 9}, {"particles": 20}):
        with pytest.raises(UsageError):
            run("filter", METER, [86], "wide-sense", **options)
