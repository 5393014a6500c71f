"""Published maxima of the likelihood, reached with default options from several seeds."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import driftline

from support.shared_data import CHECKOUT, shared_data

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore::UserWarning")]
seeds = pytest.mark.parametrize("seed", range(3))

CONSTANT = np.log(2 * np.pi) / 2  # which statsmodels keeps for each flat element of the start
TURNING = """  wave' ~ Normal(cos(angle) * wave + sin(angle) * partner, season_sd)
  partner' ~ Normal(cos(angle) * partner - sin(angle) * wave, season_sd)
  flip' ~ Normal(-flip, season_sd)"""
DUMMY = [
    ("wave[5], partner[5], flip", "wave[11]"),
    ("; partner ~ Flat(); flip ~ Flat()", ""),
    (TURNING, "  wave'[0] ~ Normal(-sum(wave), season_sd); wave'[1:] = wave[:10]"),
    ("sum(wave) + flip", "wave[0]"),
]
COEFFICIENTS_AS_PARAMS = [
    ("state level, petrol, effect", "param petrol ~ Flat(); param effect ~ Flat(); state level"),
    ("; petrol ~ Flat(); effect ~ Flat()", ""),
    ("petrol' = petrol; effect' = effect", ""),
    ("level ~ Flat()", "level ~ Normal(0, 100)"),
    ("wave ~ Flat(); partner ~ Flat()", "wave ~ Normal(0, 100); partner ~ Normal(0, 100)"),
    ("flip ~ Flat()", "flip ~ Normal(0, 100)"),
]


def fit(name, data, seed, edits=()):
    text = (CHECKOUT / "benchmarks" / "models" / f"{name}.ssm").read_text(encoding="utf-8")
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    data = shared_data(f"series/{data}.csv") if isinstance(data, str) else data
    return driftline.parse(text).fit(data, method="mle", seed=seed)


def values(found, *names, key="estimate"):
    return np.hstack([found.parameters[name][key] for name in names])


@seeds
@pytest.mark.parametrize(
    ("edits", "height", "variances", "petrol", "effect"),
    [
        ([], 175.77919, [3.78618e-3, 2.67686e-4, 1.16196e-6], (-0.29140, 0.09832), -0.23774),
        (DUMMY, 184.22774, [4.03398e-3, 2.68075e-4, 0], (-0.27674, 0.09841), -0.23759),
    ],
)
def test_uk_drivers_from_a_flat_start(edits, height, variances, petrol, effect, seed):
    found = fit("uk_drivers", "seatbelts", seed, edits)
    assert found.log_likelihood == approx(height + 14 * CONSTANT, abs=2e-5)
    assert found.aic == approx(2 * (3 + 14) - 2 * found.log_likelihood)
    assert values(found, "noise_sd", "level_sd", "season_sd") ** 2 == approx(variances, rel=1e-3)
    assert found.states["effect"]["mean"] == approx(effect, abs=2e-5)
    assert found.states["petrol"]["mean"] == approx(petrol[0], abs=2e-5)
    assert petrol[1] < found.states["petrol"]["sd"][0] < 1.05 * petrol[1]
    assert found.details["on_edge"] == (["season_sd"] if edits else [])
    assert found.warning_codes == (["no-clear-peak"] if edits else [])


@seeds
def test_uk_drivers_with_the_coefficients_as_params(seed):
    found = fit("uk_drivers", "seatbelts", seed, COEFFICIENTS_AS_PARAMS)
    assert values(found, "level_sd") == approx(0.01498, abs=1e-5) and not found.warnings


@seeds
def test_van_drivers(seed):
    table = pd.read_csv(shared_data("series/seatbelts.csv"))
    found = fit("van_drivers", {"y": table["VanKilled"], "law": table["law"]}, seed)
    assert found.log_likelihood == approx(-488.8707, abs=1e-4) and not found.warnings
    assert values(found, "sigma") == approx(0.024397, abs=1e-6)
    assert found.states["effect"]["mean"] == approx(-0.27639, abs=3e-3)  # which is the mode
    assert 0.148 < found.states["effect"]["sd"][0] < 0.16


@seeds
def test_hamilton(seed):
    found = fit("hamilton", "gnp_lags", seed)
    assert found.log_likelihood == approx(-181.26339, abs=1e-5)
    order = np.argsort(values(found, "low", "high"))
    names = *np.array(["low", "high"])[order], *np.array(["stay_low", "stay_high"])[order]
    assert values(found, *names) == approx([-0.358811, 1.163516, 0.754673, 0.904085], abs=2e-5)
    assert values(found, *names, key="se") == approx([0.2645, 0.0745, 0.0965, 0.0377], abs=1e-4)
    rest = [0.769005, 0.013486, -0.057521, -0.246983, -0.212923]
    assert values(found, "sigma", "phi") == approx(rest, abs=2e-5)
    chance = found.states["recession"]
    assert chance["sd"] == approx(np.sqrt(chance["mean"] * (1 - chance["mean"])), abs=1e-7)


@seeds
@pytest.mark.parametrize(
    ("data", "edits", "height", "noise"),
    [
        ("plankton_centred", [], -692.97554, [0.40465, 0.54059, 0.92492, 0.55884, 0.71167]),
        (
            "plankton",
            [("param origin", "# param origin"), ("trend = origin", "trend ~ Normal(0, sqrt(5))")],
            -777.06423,
            [0.77033, 0.59407, 0.84867, 0.55488, 0.71143],
        ),
    ],
)
def test_plankton(data, edits, height, noise, seed):
    found = fit("plankton", data, seed, edits)
    assert found.log_likelihood == approx(height, abs=1e-5) and not found.warnings
    assert values(found, "noise_sd") == approx(noise, abs=2e-5)


@seeds
def test_airline(seed):
    logs = pd.read_csv(shared_data("series/airline.csv"))["log_passengers"]
    found = fit("airline", {"y": logs.diff().diff(12).to_numpy()[13:]}, seed)
    assert found.log_likelihood == approx(244.69649, abs=1e-5) and not found.warnings
    assert values(found, "theta", "seasonal") == approx([-0.40182, -0.55694], abs=1e-5)
    assert values(found, "theta", "seasonal", key="se") == approx([0.0896, 0.0731], abs=1e-4)
    assert values(found, "variance") == approx(0.0013481, abs=1e-7)


@seeds
def test_airline_on_the_levels(seed):
    edits = [
        ("state x[14]", "state x[14], past[13]"),
        ("obs y", 'obs y from "log_passengers"\nfn now(z, p) = z + p[0] + p[11] - p[12]'),
        ("x ~ Stationary()", "x ~ Stationary(); past ~ Flat()"),
        ("  e ~", "  past' = concat([now(x[0], past)], past[:12])\n  e ~"),
        ("y = x[0]", "y = now(x[0], past)"),
    ]
    found = fit("airline", "airline", seed, edits)
    assert found.log_likelihood == approx(232.75029 + 13 * CONSTANT, abs=2e-5)
    assert values(found, "theta", "seasonal") == approx([-0.40182, -0.55694], abs=1e-5)


@seeds
def test_volatility(seed):
    returns = np.array(shared_data("volatility/sdv.dat").read_text().split()[1:], float)
    found = fit("volatility_flat", {"y": returns}, seed)
    assert found.log_likelihood == approx(-918.791, abs=1e-3) and not found.warnings
    assert values(found, "mu", "rho", "sigma") == approx([-0.9183, 0.97432, 0.16973], abs=2e-5)
    assert found.details["filter"] == "laplace" and found.details["correction"]["shift_in_se"] < 0.5
