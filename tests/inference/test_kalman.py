"""The Gaussian filters and smoothers on linear models, where the answer is known exactly."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import driftline
from driftline.common.errors import InferenceError
from driftline.common.options import Options
from driftline.inference.core.engine import random_keys
from driftline.inference.filters.gaussian.engine import GaussianEngine
from driftline.inference.registry import KALMAN

from support.gaussian import AUTOREGRESSION, Joint, autoregression
from support.models import program_of, run, series_of

GENERAL = """
const n = 3; const q = 2; const m = 2
const F = ones(n, n); const G = ones(n, q); const B = ones(2, n); const first = ones(n, n)
const H = ones(m, n); const R = eye(m) + 0.5
state x[n]
counter total
input u
obs y[m]
output contrast = x[0] - 2 * total + u
init { z[n] ~ Normal(0, 1); x = 1 + first @ z }
step {
  w[q] ~ Normal(0, sqrt(dt))
  x' = F @ x + [u, u'] @ B + G @ w
  total' = total + x'[0] * dt
}
observe { y ~ MvNormal(H @ x + total + u, R) }
"""
PLAIN = """
const n = 4; const m = 2
const F = ones(n, n); const H = ones(m, n); const first = 1; const shift = 0
param step_sd ~ HalfNormal(1); param noise_sd ~ HalfNormal(1)
state x[n]
input u
obs y[m]
init { x ~ Normal(0, first) }
step { x' ~ Normal(F @ x + shift * u, step_sd * sqrt(dt)) }
observe { y ~ Normal(H @ x - shift * u * t, noise_sd) }
"""
LEVEL = """
param step_sd ~ HalfNormal(1); param drift ~ Normal(0.5, 2)
state x
obs y
output size = exp(x / 2)
output above = x > 1
init { x ~ Normal(0, 1) }
step { x' ~ Normal(x + drift, step_sd) }
observe { y ~ Normal(x, 1) }
"""
DATA = np.array([0.3, np.nan, 1.0, 2.0, -1.0, 0.5])


def random_case(seed, n=2, q=1, m=2, rows=12):
    """Holes, inputs, gaps, a repeated time, a counter and singular step noise, with its oracle."""
    rng = np.random.default_rng(seed)
    shapes = {"F": (n, n), "G": (n, q), "B": (2, n), "first": (n, n), "H": (m, n), "R": (m, m)}
    c = {name: rng.normal(size=shape) / np.sqrt(n) for name, shape in shapes.items()}
    c["R"] = c["R"] @ c["R"].T + 0.1 * np.eye(m)
    c["F"] *= 0.9 / abs(np.linalg.eigvals(c["F"])).max()
    steps = np.append([seed % 2, 0], rng.integers(1, 4, rows - 2))
    gaps, u, y = (
        steps * rng.uniform(0.5, 1, rows),
        rng.normal(size=rows),
        rng.normal(size=(rows, m)),
    )
    y[rng.random(y.shape) < 0.3] = np.nan
    joint = Joint(1000)
    x = joint.normal(np.ones(n), c["first"])
    for row in range(rows):
        total, held = joint.constant(0.0), u[max(row - 1, 0)]
        for step in range(steps[row]):
            dt, arrival = gaps[row] / steps[row], u[row] if step == steps[row] - 1 else held
            x = joint.normal(
                c["F"] @ x + joint.constant([held, arrival] @ c["B"]), c["G"] * dt**0.5
            )
            total = total + x[:1] * dt
        given = joint.constant(u[row])
        mean, factor = c["H"] @ x + total + given, np.linalg.cholesky(c["R"])
        reported = [x, total, x[:1] - 2 * total + given, joint.normal(mean, factor)]
        joint.row(np.vstack(reported), joint.normal(mean, factor), y[row])
    series = series_of(y, np.cumsum(gaps), u, steps, start=0.0)
    return {"n": n, "q": q, "m": m, **c}, series, joint


def moments(result):
    """The means and the sds, each as (row, element)."""
    parts = [np.reshape(s[:2], (2, len(s.mean), -1)) for s in result.states.values()]
    return np.concatenate(parts, axis=2)


def check_against_dense(method, settings, series, joint):
    for task, expected in (("filter", joint.filtered()), ("smooth", joint.smoothed())):
        result = run(task, GENERAL, series, method, settings)
        found = moments(result)
        np.testing.assert_allclose(found, expected[:, :, : found.shape[2]], atol=1e-8)
        assert result.log_likelihood == pytest.approx(joint.log_likelihood, abs=1e-8)


@pytest.mark.parametrize("method", ["kalman", "ekf", "ukf"])
@pytest.mark.parametrize("seed", range(4))
def test_random_linear_models_match_the_dense_gaussian(method, seed):
    check_against_dense(method, *random_case(seed))


def test_a_model_too_large_to_write_out_matches_too():
    check_against_dense("kalman", *random_case(5, n=19, q=17, m=18, rows=6))


@pytest.mark.parametrize("noise_sd", [1.0, 1e-4])
def test_a_large_model_matches_whether_or_not_its_rows_can_be_squared(noise_sd):
    rng, n, rows = np.random.default_rng(0), 17, 5
    F, H = rng.normal(size=(2, n, n)) / np.sqrt(n)
    joint, y = Joint(400), rng.normal(size=(rows, 9))
    y[rng.random(y.shape) < 0.3] = np.nan
    x = joint.normal(np.zeros(n), np.eye(n))
    for row in range(rows):
        x = joint.normal(F @ x, np.eye(n)) if row else x
        joint.row(x, joint.normal(H[:9] @ x, noise_sd * np.eye(9)), y[row])
    settings = {"n": n, "m": 9, "F": F, "H": H[:9], "step_sd": 1, "noise_sd": noise_sd}
    result = run("filter", PLAIN, series_of(y, inputs=np.zeros(rows)), "kalman", settings)
    np.testing.assert_allclose(moments(result), joint.filtered(), atol=1e-8)
    assert result.log_likelihood == pytest.approx(joint.log_likelihood, abs=1e-8)


def test_forecasts_report_the_observations():
    mean, sd = autoregression(DATA).filtered()[:, :, 0]
    found = run("forecast", AUTOREGRESSION, DATA, "kalman").states["y"]
    np.testing.assert_allclose(found[:2], [mean, np.hypot(sd, 1)])


@pytest.mark.study
def test_forecasts_of_a_random_model_match_the_dense_gaussian():
    settings, series, joint = random_case(1)
    found = moments(run("forecast", GENERAL, series, "kalman", settings))
    np.testing.assert_allclose(found, joint.filtered(), atol=1e-8)


def test_drawn_paths_have_the_joint_posterior_at_any_thread_count():
    settings, series, joint = random_case(3)
    program, count = program_of(GENERAL, **settings), 4000
    theta, keys = np.zeros((count, 1)), random_keys(np.random.default_rng(0), count)
    engines = (
        GaussianEngine("kalman", program, series, Options(1, threads=k), False) for k in (1, 2)
    )
    paths, again = (engine.draw_paths(theta, keys, 1) for engine in engines)
    np.testing.assert_array_equal(paths, again)
    changes = [joint.condition(b[:4] - a[:4]) for a, b in pairwise(joint.states)]
    for values, (mean, sd) in (
        (paths, joint.smoothed()[:, :, :4]),
        (np.diff(paths, axis=1), np.swapaxes(changes, 0, 1)),
    ):
        assert (abs(values.mean(axis=0) - mean) <= 4.5 * sd / np.sqrt(count) + 1e-9).all()
        assert (abs(values.std(axis=0) - sd) <= 4.5 * sd / np.sqrt(2 * count) + 1e-9).all()


def plain_case(rows, **changes):
    rng = np.random.default_rng(7)
    F = rng.normal(size=(4, 4))
    settings = {"F": 0.9 * F / abs(np.linalg.eigvals(F)).max(), "H": rng.normal(size=(2, 4))}
    return settings | changes, rng.normal(size=(rows, 2)), rng.normal(size=rows)


def test_statsmodels_agrees_into_and_out_of_the_steady_state():
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    settings, y, u = plain_case(900, step_sd=0.7, noise_sd=1.3, shift=0.01)
    y[200, 0] = y[400:403] = np.nan
    gaps = np.where(np.arange(900) < 650, 1.0, 2.0)
    time = np.cumsum(gaps)
    peer = KalmanSmoother(2, 4, design=settings["H"], transition=settings["F"], tolerance=0)
    peer.bind(y + (0.01 * u * time)[:, None])
    peer["selection"], peer["obs_cov"] = np.eye(4), 1.3**2 * np.eye(2)
    peer["state_cov"] = 0.7**2 * np.eye(4)[:, :, None] * np.roll(gaps, -1)
    peer["state_intercept"] = np.tile(0.01 * u, (4, 1))
    peer.initialize_known(np.zeros(4), np.eye(4))
    expected, series = peer.smooth(), series_of(y, time, u)
    for task, mean, cov in (
        ("filter", expected.filtered_state, expected.filtered_state_cov),
        ("smooth", expected.smoothed_state, expected.smoothed_state_cov),
    ):
        result = run(task, PLAIN, series, "kalman", settings)
        np.testing.assert_allclose(moments(result), [mean.T, np.diagonal(cov) ** 0.5], atol=1e-9)
        np.testing.assert_allclose(result.row_log_likelihood, expected.llf_obs, atol=1e-9)


def test_a_bank_gives_the_same_numbers_however_it_is_run():
    settings, y, u = plain_case(300)
    program, series = program_of(PLAIN, **settings), series_of(y, inputs=u)
    theta = np.random.default_rng(0).uniform(0.5, 2, (200, 3))
    theta[:4, 0] = -1, np.nan, np.inf, 1e200

    def bank(threads):
        engine = GaussianEngine("kalman", program, series, Options(1, threads=threads), False)
        return engine.start(theta, np.zeros(200, np.uint64), 1)

    whole, resumed = bank(2), bank(1)
    whole.advance(300)
    assert (whole.log_likelihood[:4] == -np.inf).all()
    assert np.isfinite(whole.state.steady_gap[4:]).all(), "the steady state must be in this test"
    for end in (1, 2, 150, 151, 300):
        earlier, resumed = resumed, bank(1)
        resumed.restore(earlier.snapshot())
        resumed.advance(end)
    np.testing.assert_array_equal(whole.log_likelihood, resumed.log_likelihood)
    alone = run(
        "filter",
        PLAIN,
        series,
        "kalman",
        settings | {"step_sd": theta[9, 0], "noise_sd": theta[9, 1]},
    )
    assert alone.log_likelihood == whole.log_likelihood[9]


def test_a_vague_start_and_precise_data_keep_the_covariance_definite():
    """With next to no step noise, the last row is a regression on all the rows."""
    settings, _, u = plain_case(1000, first=1e4, step_sd=0.0, noise_sd=1e-4)
    settings["F"] = np.linalg.qr(settings["F"])[0]
    design = np.vstack(
        [settings["H"] @ np.linalg.matrix_power(settings["F"], k) for k in range(1000)]
    )
    y = design @ [3, -2, 1, 5] + 1e-4 * np.random.default_rng(1).normal(size=2000)
    series = series_of(y.reshape(-1, 2), inputs=u)
    assert (run("filter", PLAIN, series, "kalman", settings).states["x"].sd > 0).all()
    first = run("smooth", PLAIN, series, "kalman", settings).states["x"]
    sd = 1e-4 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    np.testing.assert_allclose(first.sd[0], sd, rtol=1e-6)
    np.testing.assert_allclose(first.mean[0], np.linalg.lstsq(design, y)[0], atol=1e-3 * sd.min())


def test_an_empty_row_at_any_time_changes_nothing():
    settings, y, u = plain_case(5, F=np.eye(4) + 1e-300, step_sd=1.0, noise_sd=1.0)
    y[3], time, kept = np.nan, np.array([0, 0.1, 0.1, 2, 5]), [0, 1, 2, 4]
    full = run("smooth", PLAIN, series_of(y, time, u), "kalman", settings)
    short = run("smooth", PLAIN, series_of(y[kept], time[kept], u[kept]), "kalman", settings)
    np.testing.assert_allclose(moments(full)[:, kept], moments(short), atol=1e-12)
    assert full.log_likelihood == pytest.approx(short.log_likelihood, abs=1e-12)


def test_the_nile_has_its_published_likelihood():
    path = Path(__file__).parents[2] / "examples" / "nile" / "nile.csv"
    volume = np.loadtxt(path, delimiter=",", skiprows=1)[:, 1]
    settings = {"slope": 1, "first_sd": 1e7**0.5, "step_sd": 1469.1**0.5, "noise_sd": 15099**0.5}
    result = run("filter", AUTOREGRESSION, volume, set=settings)
    assert result.method == "kalman"
    assert result.log_likelihood == pytest.approx(-641.5856, abs=5e-5)


@pytest.mark.parametrize("method", ["kalman", "ekf", "ukf"])
@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_units_only_scale_the_answer(method, unit):
    settings, joint = (
        {"first_sd": unit, "step_sd": 0.5 * unit, "noise_sd": unit},
        autoregression(DATA),
    )
    result = run("smooth", AUTOREGRESSION, DATA * unit, method, settings)
    np.testing.assert_allclose(moments(result) / unit, joint.smoothed(), rtol=1e-11)
    assert result.log_likelihood + 5 * np.log(unit) == pytest.approx(joint.log_likelihood)


def test_an_exact_filter_has_no_track_to_lose():
    settings, y, u = plain_case(300)
    y[36] += 1000
    assert not run("filter", PLAIN, series_of(y, inputs=u), "kalman", settings).concerns


def test_no_data_leaves_the_prior():
    result = run("smooth", AUTOREGRESSION, [np.nan] * 2, "kalman")
    assert result.log_likelihood == 0
    np.testing.assert_allclose(result.states["x"].sd ** 2, [1, 0.8**2 + 0.25])
    np.testing.assert_allclose(result.states["x"].q95, stats.norm.ppf(0.95) * result.states["x"].sd)


@pytest.mark.parametrize(("start", "variance"), [(0, 2), (-1, 102)])
def test_the_first_row_follows_a_step_only_after_an_earlier_start(start, variance):
    series = series_of([0.7], start=start)
    result = run("filter", AUTOREGRESSION, series, "kalman", {"slope": 1, "step_sd": 10})
    assert result.log_likelihood == pytest.approx(stats.norm(0, variance**0.5).logpdf(0.7))


def test_exact_observations_are_fine_while_the_step_has_noise():
    result = run("smooth", AUTOREGRESSION, DATA, "kalman", {"noise_sd": 0})
    joint = autoregression(DATA, noise_sd=0)
    np.testing.assert_allclose(moments(result), joint.smoothed(), atol=1e-12)
    assert result.log_likelihood == pytest.approx(joint.log_likelihood)


def test_no_noise_at_all_names_the_row_and_the_line():
    settings, y, u = plain_case(6, step_sd=0.0, noise_sd=0.0)
    with pytest.raises(InferenceError, match=r"row 3 .*'y' has no variance left") as caught:
        run("filter", PLAIN, series_of(y, inputs=u), "kalman", settings)
    assert caught.value.span.line == 10


def test_a_covariance_that_is_not_definite_names_the_row_and_the_line():
    text = "const R = eye(2) + 1\nobs y[2]\nobserve { y ~ MvNormal([0, 0], R) }"
    with pytest.raises(InferenceError, match=r"row 2 .*MvNormal") as caught:
        run("filter", text, [[np.nan, np.nan], [1, 1]], "kalman", {"R": [[1, 2], [2, 1]]})
    assert caught.value.span.line == 3


def level(step_sd):
    joint = Joint(20)
    x, drift = joint.normal(0.0, 1.0), joint.normal(0.5, 2.0)
    for row, y in enumerate(DATA):
        x = joint.normal(x + drift, step_sd) if row else x
        joint.row(np.vstack([x, drift]), joint.normal(x, 1.0), y)
    return joint


def test_a_normal_param_is_learnt_exactly_and_curved_outputs_are_integrated():
    result, joint = run("filter", LEVEL, DATA, set={"step_sd": 0.8}), level(0.8)
    mean, sd = np.moveaxis(joint.filtered(), 2, 1)
    assert result.log_likelihood == pytest.approx(joint.log_likelihood)
    np.testing.assert_allclose(result.learnt["drift"][:2], [mean[1], sd[1]], atol=1e-10)
    size, found = stats.lognorm(sd[0] / 2, scale=np.exp(mean[0] / 2)), result.states["size"]
    np.testing.assert_allclose(found[:2], [size.mean(), size.std()], rtol=3e-3)
    np.testing.assert_allclose(found[2:], size.ppf([[0.05], [0.5], [0.95]]), rtol=5e-3)
    np.testing.assert_allclose(
        result.states["above"].mean, stats.norm.sf(1, mean[0], sd[0]), atol=1e-3
    )


def test_a_bank_is_summarised_as_a_mixture():
    program, sds, shares = KALMAN.promoted("filter", program_of(LEVEL)), [0.1, 3.0], [0.7, 0.3]
    engine = GaussianEngine("kalman", program, series_of(DATA), Options(1), False)
    bank = engine.start(np.array([[*sds, -1.0], [0, 0, 0]]).T, np.zeros(3, np.uint64), 1)
    bank.advance(5)
    summaries = engine.new_table()[0]
    bank.summarise(np.log([*shares, 1.0]), summaries)
    means, spreads = np.transpose([level(sd).filtered()[:, 4, 0] for sd in sds])
    mean, sd, *quantiles = summaries[1]
    assert mean == pytest.approx(shares @ means)
    assert sd**2 + mean**2 == pytest.approx(shares @ (means**2 + spreads**2))
    below = stats.norm.cdf(np.c_[quantiles], means, spreads) @ shares
    np.testing.assert_allclose(below, [0.05, 0.5, 0.95], atol=1e-7)
    error = summaries[2, 1] / np.sqrt(4096)
    assert summaries[2, 0] == pytest.approx(
        shares @ np.exp(means / 2 + spreads**2 / 8), abs=4 * error
    )


@pytest.mark.parametrize(("start", "bad"), [("Normal(0, 1)", 3), ("Flat()", 1), ("Flat()", 4)])
def test_a_check_that_fails_in_an_output_names_its_first_row(start, bad):
    model = driftline.parse(f"""
        const prices = [1, 2]
        state x; input k; obs y
        output cost = prices[k] * x
        init {{ x ~ {start} }}
        step {{ x' ~ Normal(x, 1) }}
        observe {{ y ~ Normal(x, 1) }}
    """)
    chosen = np.zeros(6)
    chosen[[bad - 1, 5]] = 2
    with pytest.raises(InferenceError, match=f"at row {bad} "):
        model.filter({"y": np.ones(6), "k": chosen}, method="kalman")
