"""Rotating a problem rotates its answer, in every method and in all that is made of the answer."""

import functools
import warnings

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, stats

import driftline
from driftline.common.errors import ModelError
from driftline.inference.core import circles
from driftline.inference.diagnostics.convergence import diagnose
from driftline.inference.parameters.proposal import StudentTProposal

TURN = 2 * np.pi
MODELS = {
    "heading": """
        const centre = 0
        param bias ~ VonMises(0, 100)
        state heading
        obs compass
        output degrees = (heading * 180 / pi) % 360 period=360
        init { heading ~ VonMises(centre, 30) }
        step { heading' ~ WrappedNormal(heading, 0.1) }
        observe { compass ~ WrappedNormal(heading + bias, 0.15) }""",
    "direction": """
        param direction ~ VonMises(0, 0.2)
        param degrees = (direction * 180 / pi) % 360 period=360
        obs bearing
        observe { bearing ~ VonMises(direction, 25) }""",
    "hour": """
        param hour ~ Uniform(0, 24) period=24
        obs bearing
        observe { bearing ~ VonMises(hour * pi / 12 + pi, 25) }""",
    "sectors": """
        state sector period=8
        obs seen
        init { sector ~ Categorical(ones(8) / 8) }
        step { move ~ Bernoulli(0.3); sector' = (sector + move) % 8 }
        observe { seen ~ VonMises(sector * pi / 4, 3) }""",
    "level": """
        state lon period=360
        obs y
        init { lon ~ Normal(170, 10) }
        step { lon' ~ Normal(lon, 40) }
        observe { y ~ Normal(lon, 5) }""",
}
NEAR_ZERO = np.array([-0.2, -0.25, -0.05, 0.02, np.nan, -0.04, 0.1, 0.03, -0.1, 0.05, 0.0, -0.02])


@functools.cache
def model(name):
    return driftline.parse(MODELS[name])


def wrap(angle, period=TURN):
    return (np.asarray(angle) + period / 2) % period - period / 2


def heading(command, centre, free=False, **options):
    fixed = {"centre": centre} if free else {"centre": centre, "bias": 0}
    data = {"compass": wrap(NEAR_ZERO + centre)}
    return getattr(model("heading"), command)(data, set=fixed, seed=1, **options)


def assert_turned(found, plain, turn, period, within):
    """`within` is in sds."""
    for key in ("mean", "q05", "q50", "q95"):
        assert np.all(abs(wrap(found[key] - plain[key] - turn, period)) < within * plain["sd"])
    assert found["sd"] == approx(plain["sd"], rel=within)
    assert np.all((found["q05"] < found["mean"]) & (found["mean"] < found["q95"]))


def on_a_grid(angles, weights):
    mean = np.angle(weights @ np.exp(1j * angles))
    return mean, np.sqrt(np.cov(wrap(angles - mean), aweights=weights, ddof=0))


@pytest.mark.parametrize(
    ("command", "options"),
    [
        ("filter", {"method": "bootstrap", "replicates": 2}),
        ("filter", {"method": "smc"}),
        ("filter", {"method": "ekf"}),
        ("filter", {"method": "ukf"}),
        ("filter", {"method": "wide-sense", "particles": 8000}),
        ("filter", {"method": "ekf", "free": True}),
        ("filter", {"method": "bootstrap", "free": True}),
        ("smooth", {"method": "bootstrap"}),
        ("smooth", {"method": "ukf"}),
        ("smooth", {"method": "ekf", "free": True}),
    ],
)
def test_a_heading_on_the_cut_is_the_one_at_zero_turned_round(command, options):
    exact = heading(command, 0.0, **options | {"method": "ekf", "particles": None})
    found = heading(command, np.pi, **options)
    assert_turned(found.states["heading"], exact.states["heading"], np.pi, TURN, 0.25)
    assert np.all(abs(found.states["heading"]["mean"]) <= np.pi)
    # In degrees the cut is at 0.
    assert_turned(exact.states["degrees"], found.states["degrees"], 180, 360, 0.25)
    assert np.all(abs(exact.states["degrees"]["mean"] - 180) <= 180)
    assert not found.warnings


@pytest.mark.parametrize("method", ["bootstrap", "ukf"])
def test_a_forecast_turns_too_and_spreads_no_further_than_round_the_circle(method):
    plain, found = (heading("forecast", c, method=method, steps=900) for c in (0.0, np.pi))
    near = [{k: v[:5] for k, v in r.observations["compass"].items()} for r in (found, plain)]
    assert_turned(*near, np.pi, TURN, 0.15)
    assert found.states["heading"]["sd"][-1] == approx(TURN / 12**0.5, abs=0.06)


def test_the_best_path_turns_too():
    smoothed = heading("smooth", np.pi, method="ekf").states["heading"]
    path = heading("smooth", np.pi, method="odsa").states["heading"]["path"]
    assert np.all(abs(wrap(path - smoothed["mean"])) < smoothed["sd"])


def test_a_finite_state_has_the_circular_mean_of_its_probabilities():
    found = model("sectors").filter({"seen": [-0.3]}, method="hmm").states["sector"]
    angles = np.arange(8) * np.pi / 4
    mean, sd = on_a_grid(angles, stats.vonmises(3, angles).pdf(-0.3))
    assert (found["mean"][0], found["sd"][0]) == approx((mean * 4 / np.pi + 8, sd * 4 / np.pi))


def test_a_wide_normal_is_wound_round_the_circle():
    found = model("level").filter({"y": [175, *[np.nan] * 9]}, method="kalman").states["lon"]
    gaps = np.linspace(-180, 180, 36001)
    density = sum(stats.norm(360 * k, np.sqrt(20 + 9 * 1600)).pdf(gaps) for k in range(-4, 5))
    below = integrate.cumulative_trapezoid(density, gaps, initial=0)
    assert found["mean"][-1] == approx(174)
    assert found["sd"][-1] == approx(integrate.trapezoid(density * gaps**2, gaps) ** 0.5)
    assert found["q95"][-1] == approx(174 + np.interp(0.95, below, gaps))


BEARINGS = wrap(np.pi + np.array([-0.2, 0.15, 0.1, -0.1, 0.3, -0.25, 0.02, 0.01]))


@pytest.mark.parametrize("method", ["smc", "pmmh", pytest.param("nuts", marks=pytest.mark.pymc)])
@pytest.mark.parametrize(("name", "period"), [("direction", TURN), ("hour", 24)])
def test_a_param_on_the_cut_has_the_posterior_found_by_quadrature(name, period, method):
    grid = np.linspace(-np.pi, np.pi, 4000, endpoint=False)
    joint = stats.vonmises(25, grid[:, None]).pdf(BEARINGS).prod(axis=1)
    joint *= stats.vonmises(0.2).pdf(grid) if name == "direction" else 1 / TURN
    mean, sd = np.array(on_a_grid(grid, joint)) * period / TURN
    result = model(name).fit({"bearing": BEARINGS}, method=method, seed=1)
    found = result.parameters[name]
    assert abs(wrap(found["mean"] - mean - 12 * (name == "hour"), period)) < 4 * found["mcse"]
    assert found["mcse"] < 0.05 * sd
    assert found["sd"] == approx(sd, abs=4 * found["mcse_sd"])
    assert abs(wrap(result.residuals.parameters[name] - found["mean"], period)) < 1e-9
    assert not result.warnings
    if method == "smc":
        evidence = np.log(joint.mean() * TURN)
        assert result.log_evidence == approx(evidence, abs=4 * result.log_evidence_se)


@pytest.mark.parametrize(("name", "period"), [("direction", TURN), ("hour", 24)])
def test_a_maximum_on_the_cut_is_neither_an_edge_nor_two_peaks(name, period):
    result = model(name).fit({"bearing": [3.0, -3.0]}, method="mle", seed=1)
    found = result.parameters[name]
    assert wrap(found["estimate"] - np.pi * (name == "direction"), period) == approx(0, abs=1e-4)
    assert found["se"] == approx((-50 * np.cos(3)) ** -0.5 * period / TURN, rel=1e-3)
    assert not result.warnings


def test_proposals_have_a_density_round_the_circle():
    rng, periods = np.random.default_rng(1), np.array([TURN])
    proposal = StudentTProposal(wrap(rng.normal(3, 1.5, (500, 1))), periods)
    grid = np.linspace(-np.pi, np.pi, 20001)
    density = np.exp(proposal.log_density(grid[:, None] + 3 * TURN))
    below = integrate.cumulative_trapezoid(density, grid, initial=0)
    assert below[-1] == approx(1, abs=0.01)
    drawn = wrap(proposal.sample(2000, rng)[:, 0])
    assert stats.kstest(drawn, lambda x: np.interp(x, grid, below)).pvalue > 0.01


def test_diagnostics_are_those_of_the_same_draws_away_from_the_cut():
    draws = np.random.default_rng(1).normal(0, 0.1, (4, 500, 2))
    draws[0] += 0.05
    turned = np.stack([wrap(draws[..., 0] + np.pi), draws[..., 1]], axis=-1)
    plain, found = diagnose(draws), diagnose(turned, np.array([TURN, 0]))
    for field in ("sd", "mcse", "mcse_sd", "ess", "ess_tail", "r_hat"):
        assert getattr(found, field) == approx(getattr(plain, field), rel=0.01)


@pytest.mark.parametrize(
    ("angles", "mean"), [([350, 4], 357), ([356, 10], 3), ([176, -170], -177), ([725, 735], 730)]
)
def test_the_mean_is_on_the_turn_that_the_values_use(angles, mean):
    assert circles.mean(np.array(angles, float), 360) == approx(mean)


def test_methods_agree_on_the_cut():
    assert heading("compare", np.pi, methods="ekf,bootstrap").verdict == "agree"


def test_scores_and_plots_take_the_short_way_round(tmp_path):
    plain, found = (
        heading("filter", c, method="ekf", truth={"heading": wrap(np.full(12, c + 0.01))})
        for c in (0.0, np.pi)
    )
    assert found.truth["heading"] == approx(plain.truth["heading"])
    found.save(tmp_path / "saved.json")
    simulated = model("heading").simulate(steps=40, set={"centre": np.pi}, seed=1)
    ahead = heading("forecast", np.pi, method="ekf", steps=3)
    for result in (found, driftline.open(tmp_path / "saved.json"), simulated, ahead):
        for axes in result.plot().axes:
            drawn = np.concatenate([line.get_ydata() for line in axes.lines])
            assert np.ptp(drawn[np.isfinite(drawn)]) < (
                180 if axes.get_ylabel() == "degrees" else 3
            )
    drawn = np.concatenate([line.get_ydata() for line in found.plot("residuals").axes[0].lines])
    assert np.ptp(drawn) < 1


def test_dic_takes_the_circular_mean_for_its_centre():
    models = {name: model(name) for name in ("direction", "hour")}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Monte Carlo error cannot separate")
        ranked = driftline.select(models, {"bearing": BEARINGS}, dic=True, seed=1)
    for found in ranked.models.values():
        assert found["effective_parameters"] == approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("param a ~ Normal(0, 1) period=0", "above 0"),
        ("param a ~ VonMises(0, 1) period=360", "drawn in radians"),
        ("const a = 1 period=360", "takes no period"),
    ],
)
def test_a_period_that_cannot_hold_is_refused(text, message):
    with pytest.raises(ModelError, match=message):
        driftline.parse(text + "\nobs y\nobserve { y ~ Normal(a, 1) }")
