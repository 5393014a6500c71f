"""The exact diffuse start, against generalised least squares on the whole series at once."""

import json

import numpy as np
import pytest
from scipy import linalg, stats

import driftline
from driftline.common.errors import InferenceError, ModelError
from driftline.common.options import Options
from driftline.compiler.kernels.module import flat_parameters
from driftline.inference.core.engine import random_keys
from driftline.inference.diagnostics.prediction import normal_predictions
from driftline.inference.registry import KALMAN
from driftline.inference.states.filtering import run_filter

from support.models import series_of
from support.shared_data import shared_data

# The coefficient is in units of 1 / unit, and all else in units of `unit`.
TREND = """
param unit ~ HalfNormal(1); param noise ~ HalfNormal(1); param effect ~ Flat()
state level, slope, cycle
output shifted = level + unit^2 * effect
input u
obs y[2]
init { level ~ Flat(); slope ~ Flat(); cycle ~ Stationary() }
step {
  level' ~ Normal(level + slope, 0.3 * unit); slope' = 0.9 * slope
  cycle' ~ Normal(0.6 * cycle, 0.8 * unit)
}
observe {
  shared ~ Normal(0, 0.5 * noise * unit)
  y[0] ~ Normal(level + shared + unit^2 * effect * u, noise * unit)
  y[1] ~ Normal(2 * level + cycle - shared, noise * unit)
}
"""
ROWS = 24


def table(unit=1.0, first_input=12):
    y = np.random.default_rng(0).normal(5, 1, (ROWS, 2))
    y[0] = y[2, 0] = y[1, 1] = y[3] = y[17, 1] = np.nan
    u = (np.arange(ROWS) >= first_input) * np.linspace(1, 2, ROWS)
    return {"y[0]": y[:, 0] * unit, "y[1]": y[:, 1] * unit, "u": u}


class Dense:
    """Each of effect, level, slope, cycle, shifted and y as slopes by 3 flats and by the noises."""

    def __init__(self, noise, data):
        sources = iter(np.eye(4 + 5 * ROWS))
        effect, level, slope, cycle = (next(sources) for _ in range(4))
        rows = []
        for u in data["u"]:
            shared, first, second = (noise * sd * next(sources) for sd in (0.5, 1, 1))
            readings = level + shared + effect * u + first, 2 * level + cycle - shared + second
            rows.append([effect, level, slope, cycle, level + effect, *readings])
            level, slope = level + slope + 0.3 * next(sources), 0.9 * slope
            cycle = 0.6 * cycle + 0.8 * next(sources)
        self.slopes, self.y = np.array(rows), np.column_stack([data["y[0]"], data["y[1]"]])

    def given(self, count):
        """The means and sds after these rows, NaN where they are free, and the log-likelihood."""
        seen = np.isfinite(self.y) & (np.arange(ROWS) < count)[:, None]
        read, y = self.slopes[:, 5:][seen], self.y[seen]
        sizes, axes = np.linalg.eigh(read[:, :3].T @ read[:, :3])
        known, free = axes[:, sizes > 1e-9], axes[:, sizes <= 1e-9]
        design, rank = np.hstack([read[:, :3] @ known, read[:, 3:]]), known.shape[1]
        precision = np.diag(np.arange(design.shape[1]) >= rank).astype(float)
        system = np.block([[precision, design.T], [design, np.zeros((len(y), len(y)))]])
        inverse, size = np.linalg.inv(system), len(precision)
        centre = inverse[:size, size:] @ y
        wanted = np.concatenate([self.slopes[..., :3] @ known, self.slopes[..., 3:]], -1)
        variance = (wanted @ inverse[:size, :size] * wanted).sum(-1).clip(0)
        blank = np.where((abs(self.slopes[..., :3] @ free) > 1e-9).any(-1), np.nan, 0)
        constant = (len(y) - rank) * np.log(2 * np.pi) + np.linalg.slogdet(system)[1]
        total = -0.5 * (centre @ precision @ centre + constant)
        return wanted @ centre + blank, np.sqrt(variance) + blank, total


def columns(result, field):
    names = ("level", "slope", "cycle", "shifted")
    return np.column_stack([np.array(result.states[name][field], float) for name in names])


@pytest.mark.parametrize("unit", [1.0, 1e-10, 1e10])
@pytest.mark.parametrize("noise", [1.0, 1e-9, 0.0])
def test_filter_and_smoother_match_least_squares(noise, unit):
    model = driftline.parse(TREND, set={"unit": unit, "noise": noise})
    dense = Dense(noise, table())
    filtered, smoothed = model.filter(table(unit)), model.smooth(table(unit))
    each = [dense.given(row + 1) for row in range(ROWS)]
    total = each[-1][2] - (np.isfinite(dense.y).sum() - 1) * np.log(unit)
    for k, field in enumerate(("mean", "sd")):
        so_far = np.array([found[k][row, 1:5] for row, found in enumerate(each)])
        np.testing.assert_allclose(columns(filtered, field) / unit, so_far, atol=1e-6)
        np.testing.assert_allclose(columns(smoothed, field) / unit, each[-1][k][:, 1:5], atol=1e-6)
    assert np.isnan(so_far[:12, 3]).all() and np.isfinite(so_far[12:]).all()
    assert filtered.log_likelihood == pytest.approx(total, abs=1e-7)
    assert not [w for w in filtered.warnings if "residuals" not in w and "sds from" not in w]


@pytest.mark.parametrize("first_input", [5, ROWS - 1])
@pytest.mark.parametrize("noise", [1.0, 0.0])
def test_paths_and_predictions_match_least_squares(noise, first_input):
    model = driftline.parse(TREND, set={"unit": 1, "noise": noise})
    program, data = KALMAN.promoted("smooth", model.program), table(1, first_input)
    dense, count = Dense(noise, data), 2000
    series = series_of(dense.y, inputs=data["u"][:, None])
    theta, keys = flat_parameters(program, {}, count), random_keys(np.random.default_rng(0), count)
    paths = KALMAN.new_engine(program, series, Options()).draw_paths(theta, keys, 1)
    mean, sd = (part[:, :5] for part in dense.given(ROWS)[:2])
    assert (abs(paths.mean(0) - mean) < 4.5 * sd / np.sqrt(count) + 1e-6).all()
    np.testing.assert_allclose(paths.std(0), sd, rtol=4.5 / np.sqrt(2 * count), atol=1e-6)
    assert np.diff(paths[..., 1]).std(0).max() > 0.1
    np.testing.assert_allclose(paths[:, 1:, 2], 0.9 * paths[:, :-1, 2], atol=1e-9)
    for k, found in enumerate(normal_predictions(program, series, theta[:1], Options())):
        expected = [dense.given(row)[k][row, 5:] for row in range(ROWS)]
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_what_is_never_determined_gets_no_number():
    model, data = driftline.parse(TREND, set={"unit": 1, "noise": 1}), table(1, ROWS)
    found = model.filter(data)
    assert "do not determine 'effect'" in str(found.warnings)
    assert "undetermined-start" in found.warning_codes
    written = json.loads(json.dumps(found.to_dict()))["states"]
    assert written["shifted"]["mean"][-1] is None and written["level"]["mean"][-1] is not None
    with pytest.raises(InferenceError, match="does not determine 'effect'"):
        model.smooth(data)


LEVEL = """
param level_sd ~ HalfNormal(100); param noise_sd ~ HalfNormal(200)
state level
obs volume
init { level ~ Flat() }
step { level' ~ Normal(level, level_sd) }
observe { volume ~ Normal(level, noise_sd) }
"""


def test_the_nile_matches_durbin_and_koopman():
    model = driftline.parse(LEVEL, set={"level_sd": 1469.1**0.5, "noise_sd": 15099**0.5})
    found = model.filter(shared_data("nile/nile.csv"))
    assert found.log_likelihood == pytest.approx(-632.5456, abs=1e-4)


def test_a_half_flat_start_is_refused():
    with pytest.raises(ModelError, match="cannot keep 'level' above 0"):
        driftline.parse(LEVEL.replace("Flat", "HalfFlat")).filter({"volume": [1]}, method="kalman")


def test_a_stream_and_a_checkpoint_carry_on_while_the_start_is_free(tmp_path):
    model, data = driftline.parse(TREND, set={"unit": 1, "noise": 1}), table()
    whole, path = model.filter(data), tmp_path / "run.ckpt"
    model.filter({name: column[:8] for name, column in data.items()}, checkpoint=path)
    resumed = model.filter(data, checkpoint=path)
    np.testing.assert_array_equal(columns(resumed, "sd"), columns(whole, "sd"))
    online = model.online()
    updates = [online.update({n: column[row] for n, column in data.items()}) for row in range(ROWS)]
    assert updates[-1].log_likelihood == pytest.approx(whole.log_likelihood, rel=1e-12)
    assert not any(update.warnings for update in updates)


def test_a_forecast_is_empty_only_where_it_needs_what_is_free():
    model, data = driftline.parse(TREND, set={"unit": 1, "noise": 1}), table(1, ROWS - 1)
    data["y[0]"][-2:] = data["y[1]"][-2:] = np.nan
    program, dense = KALMAN.promoted("forecast", model.program), Dense(1, data)
    engine = KALMAN.new_engine(program, series_of(dense.y, inputs=data["u"]), Options(0), True)
    found = run_filter("kalman", engine, program).states["y"]
    for k, expected in enumerate(dense.given(ROWS)[:2]):
        np.testing.assert_allclose(found[k][-2:], expected[-2:, 5:])
    assert np.isnan(found.mean[-2:]).tolist() == [[False, False], [True, False]]


def test_the_evidence_of_smc_is_the_integral_of_the_likelihood():
    y = {"volume": 100 * np.random.default_rng(1).normal(size=12).cumsum()}
    found = driftline.parse(LEVEL, set={"noise_sd": 50}).fit(y, method="smc", seed=0)
    change, sds = np.diff(y["volume"]), np.arange(1, 600, 2.0)
    noise = 50**2 * linalg.toeplitz([2, -1, *[0] * 9])
    each = [stats.multivariate_normal(cov=noise + sd**2 * np.eye(11)).pdf(change) for sd in sds]
    expected = np.log(2 * stats.halfnorm(scale=100).pdf(sds) @ each)
    assert found.log_evidence == pytest.approx(expected, abs=4 * found.log_evidence_se + 1e-3)


def test_ekf_follows_a_curve_once_the_start_is_determined_and_no_sooner():
    curved = LEVEL.replace("Normal(level, level_sd)", "Normal(level + sin(level), level_sd)")
    model = driftline.parse(curved, set={"level_sd": 0.3, "noise_sd": 0.1})
    found = model.filter({"volume": [2.0, 2.7]}, method="ekf")
    sd = np.sqrt((1 + np.cos(2)) ** 2 * 0.01 + 0.09 + 0.01)
    assert found.log_likelihood == pytest.approx(stats.norm(2 + np.sin(2), sd).logpdf(2.7))
    with pytest.raises(InferenceError, match="not linear in 'level'"):
        model.filter({"volume": [np.nan, 2.7]}, method="ekf")


def test_round_off_in_a_half_turn_determines_nothing():
    model = driftline.parse("""
        state a, b
        obs y
        init { a ~ Flat(); b ~ Flat() }
        step { a' ~ Normal(cos(pi) * a + sin(pi) * b, 1); b' = cos(pi) * b - sin(pi) * a }
        observe { y ~ Normal(a, 1) }
    """)
    assert "do not determine 'b'," in str(model.filter({"y": np.arange(9.0)}).warnings)


@pytest.mark.parametrize("method", ["mle", "marginal"])
def test_a_fit_stops_at_a_coefficient_of_round_off(method):
    model = driftline.parse("""
        param sd ~ HalfNormal(1); state b; obs y
        init { b ~ Flat() }
        step { b' = b }
        observe { y ~ Normal(b * sin(pi * t), sd) }
    """)
    with pytest.raises(InferenceError, match="does not determine 'b'"):
        model.fit({"y": np.cos(np.arange(9.0))}, method=method)
