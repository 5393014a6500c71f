"""Profiles, against least squares in closed form and against the Kalman filter's likelihood."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import driftline
from driftline.cli import main
from driftline.common import limits
from driftline.inference.parameters.profile import mcap

pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")

CUTOFF = stats.chi2.ppf(0.95, 1) / 2
LINE = """
param b[2] ~ Normal(0, 10)
param sd ~ HalfNormal(5)
param ratio = b[0] / b[1]
param precision = 1 / sd^2
output at_two = b[0] + 2 * b[1]
input x
state mean
output moving = mean + 1
obs y
init { mean = 0 }
step { mean' = mean }
observe { y ~ Normal(mean + b[0] + b[1] * x, sd) }
"""
LEVEL = """
param step_sd ~ HalfNormal(2)
param noise_sd ~ HalfNormal(2)
param ratio = step_sd / noise_sd
param share = step_sd^2 / (step_sd^2 + noise_sd^2)
param total = step_sd + noise_sd
state level
obs y
init { level ~ Normal(0, 1) }
step { level' ~ Normal(level, step_sd) }
observe { y ~ Normal(level, noise_sd) }
"""
_rng = np.random.default_rng(3)
X = np.linspace(-1, 3, 30)
Y = 1 + 2 * X + _rng.normal(0, 1.5, 30)
POINTS = {"x": X, "y": Y}
WALK = {"y": np.cumsum(_rng.normal(0, 0.6, 40)) + _rng.normal(0, 1, 40)}
STILL = {"y": np.resize([1.0, -1.0, 0.5, -0.5], 24)}


@pytest.fixture(scope="module")
def line():
    return driftline.parse(LINE)


@pytest.fixture(scope="module")
def level():
    return driftline.parse(LEVEL)


def least_squares(y, *columns):
    design = np.column_stack(columns)
    rest = y - design @ np.linalg.lstsq(design, y)[0]
    return stats.norm.logpdf(rest, 0, np.sqrt((rest**2).mean())).sum()


ONES = np.ones(len(X))
RESIDUALS = Y - np.polyval(np.polyfit(X, Y, 1), X)
CLOSED_FORMS = {
    "b[1]": lambda v: least_squares(Y - v * X, ONES),
    "sd": lambda v: stats.norm.logpdf(RESIDUALS, 0, v).sum(),
    "precision": lambda v: stats.norm.logpdf(RESIDUALS, 0, v**-0.5).sum(),
    "ratio": lambda v: least_squares(Y, v + X),
    "at_two": lambda v: least_squares(Y - v, X - 2),
}


def dense(y, step_sd, noise_sd):
    rows = np.arange(len(y))
    covariance = 1 + step_sd**2 * np.minimum.outer(rows, rows) + noise_sd**2 * np.eye(len(y))
    return stats.multivariate_normal.logpdf(y, cov=covariance)


def best_along(function, low, high):
    return -optimize.minimize_scalar(lambda s: -function(s), bounds=(low, high)).fun


def test_profiles_match_least_squares(line):
    result = line.profile(POINTS, list(CLOSED_FORMS), seed=1)
    top = least_squares(Y, ONES, X)
    assert_allclose(result.log_likelihood, top)
    assert not result.warning_codes
    for name, profile in CLOSED_FORMS.items():
        found = result.profile[name]
        assert_allclose(found["log_likelihood"], [profile(v) for v in found["value"]], atol=1e-5)
        assert_allclose([profile(v) for v in found["interval"]], top - CUTOFF, atol=1e-4)
        low, high = found["interval"]
        assert found["value"][0] < low < found["estimate"] < high < found["value"][-1]
        assert (np.diff(found["value"]) > 0).all()


def test_a_range_gives_its_own_values_and_leaves_the_interval(line):
    own = line.profile(POINTS, "b", seed=1, points=5, range={"b[1]": (1.9, 2.3)}).profile
    assert list(own) == ["b[0]", "b[1]"] and len(own["b[0]"]["value"]) == 5
    found, profile = own["b[1]"], CLOSED_FORMS["b[1]"]
    assert_array_equal(found["value"], np.linspace(1.9, 2.3, 5))
    assert_allclose(found["log_likelihood"], [profile(v) for v in found["value"]], atol=1e-5)
    assert_allclose([profile(v) for v in found["interval"]], found["maximum"] - CUTOFF, atol=1e-4)


def test_one_free_param_needs_no_search(line):
    found = line.profile(POINTS, "sd", set={"b": [1, 2]}, seed=1).profile["sd"]
    heights = [stats.norm.logpdf(Y, 1 + 2 * X, v).sum() for v in found["interval"]]
    assert_allclose(heights, found["maximum"] - CUTOFF, atol=1e-4)


def test_an_end_at_the_edge_of_the_support_is_open(level):
    result = level.profile(STILL, ["step_sd", "share", "total"], seed=1)
    assert result.warning_codes == ["open-interval"] * 2
    y, top, found = STILL["y"], result.log_likelihood, result.to_dict()["profile"]
    assert found["step_sd"]["estimate"] == 0
    (none, step_sd), (neither, share) = found["step_sd"]["interval"], found["share"]["interval"]
    assert none is None and neither is None
    ends = [
        best_along(lambda s: dense(y, step_sd, s), 0.1, 3),
        best_along(lambda s: dense(y, s * share**0.5, s * (1 - share) ** 0.5), 0.1, 3),
        *(
            best_along(lambda s, v=v: dense(y, s, v - s), 0, v / 2)
            for v in found["total"]["interval"]
        ),
    ]
    assert_allclose(ends, top - CUTOFF, atol=1e-3)


def test_what_the_data_cannot_tell_is_open_at_both_ends(line):
    result = line.profile({"x": np.full(len(Y), 2.0), "y": Y}, ["b[0]", "at_two"], seed=1)
    assert np.isnan(result.profile["b[0]"]["interval"]).all()
    half = np.sqrt(np.expm1(2 * CUTOFF / len(Y))) * Y.std()
    assert_allclose(
        result.profile["at_two"]["interval"], Y.mean() + np.array([-half, half]), rtol=1e-4
    )


def test_a_higher_point_moves_the_maximum():
    model = driftline.parse(
        "param a ~ Normal(0, 3)\nstate m\nobs y[2]\ninit { m = 0 }\nstep { m' = m }\n"
        "observe { y ~ Normal([m + a^2, a], [0.5, 2]) }"
    )
    data = {"y[0]": [1.0], "y[1]": [1.0]}
    assert (
        model.fit(data, method="mle", guess={"a": -0.9}, starts=1).parameters["a"]["estimate"] < 0
    )
    result = model.profile(data, "a", guess={"a": -0.9}, starts=1, seed=1)
    assert_allclose(result.profile["a"]["estimate"], 1, atol=1e-4)
    assert any("new maximum" in notice for notice in result.notices)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({}, "needs the name of a param"),
        ({"param": "sdd"}, "did you mean 'sd'"),
        ({"param": "b[2]"}, r"b\[0\] to b\[1\]"),
        ({"param": "moving"}, "free params alone"),
        ({"param": "sd", "set": {"sd": 1}}, "fixed by --set"),
        ({"param": "sd", "range": (-1, 2)}, "from 0 to inf"),
        ({"param": "sd", "range": "2,1"}, "the lower first"),
        ({"param": "sd", "range": "b=1,2"}, "not being profiled"),
    ],
)
def test_mistakes_are_named(line, keywords, words):
    with pytest.raises(driftline.UsageError, match=words):
        line.profile(POINTS, **keywords)


def test_the_command_prints_saves_and_reopens(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.ssm").write_text(LEVEL)
    pd.DataFrame(STILL).to_csv("y.csv", index=False)
    words = "profile m.ssm y.csv --param step_sd --param noise_sd --range noise_sd=0.5,1 --seed 1"
    saving = [word for end in ("json", "csv", "nc", "html") for word in ("-o", f"p.{end}")]
    assert main([*words.split(), *saving]) == 0
    printed, saved = capsys.readouterr().out, json.loads((tmp_path / "p.json").read_text())
    assert saved["profile"]["step_sd"]["interval"][0] is None and "open" in printed
    for name in ("p.json", "p.nc"):
        opened = driftline.open(name)
        assert str(opened) == printed.strip() and opened.to_dict()["profile"] == saved["profile"]
    table = pd.read_csv("p.csv").query("parameter == 'noise_sd'")
    assert_allclose(table["value"], np.linspace(0.5, 1, 21))
    assert_allclose(table["best_noise_sd"], table["value"])
    assert main(str(opened.record.provenance.call).split()[1:]) == 0


def test_a_noisy_profile_follows_the_exact_one(level):
    names = ["step_sd", "ratio"]
    exact = level.profile(WALK, names, seed=1).profile
    result = level.profile(WALK, names, seed=1, filter="bootstrap", passes=12, particles=1024)
    assert not result.warning_codes
    for name in names:
        found, truth = result.profile[name], exact[name]
        assert CUTOFF < found["cutoff"] < CUTOFF + 0.3
        at_ends = np.interp(found["interval"], truth["value"], truth["log_likelihood"])
        error = np.hypot(found["maximum_se"], found["log_likelihood_se"].mean())
        assert_allclose(at_ends, truth["maximum"] - found["cutoff"], atol=4 * error)


def test_too_few_particles_give_a_rough_profile(level):
    few = {"particles": 4, "replicates": 2, "passes": 5, "starts": 2}
    assert (
        "rough-profile"
        in level.profile(WALK, "ratio", seed=1, filter="bootstrap", **few).warning_codes
    )


@pytest.mark.parametrize("flags", [{}, {"filter": "bootstrap", "particles": 256, "passes": 5}])
def test_a_stopped_profile_resumes_to_the_same_numbers(level, flags, tmp_path, monkeypatch):
    now, file = [0.0], tmp_path / "run.checkpoint"
    monkeypatch.setattr(limits, "clock", lambda: now[0])

    def run_out(task, done, _total):
        now[0] += 1000 * (task == "profile" and done > 4)

    whole = level.profile(WALK, "ratio", seed=1, threads=1, **flags)
    part = level.profile(
        WALK, "ratio", seed=1, checkpoint=file, time_limit=100, progress=run_out, **flags
    )
    assert part.warning_codes == ["time-limit"] and "not found" in str(part)
    assert 4 < len(part.profile["ratio"]["value"]) < len(whole.profile["ratio"]["value"])
    for _ in ("from the middle", "from the end"):
        resumed = level.profile(WALK, "ratio", checkpoint=file, **flags)
        assert resumed.to_dict()["profile"] == whole.to_dict()["profile"]
    with pytest.raises(driftline.UsageError, match="--param"):
        level.profile(WALK, "total", checkpoint=file, **flags)


def test_the_adjusted_cutoff_matches_the_spread_of_the_estimates():
    x, rng = np.linspace(-2.7, 2.7, 24), np.random.default_rng(1)
    fits = [mcap.adjusted(x, -(x**2) / 2 + rng.normal(0, 0.5, len(x))) for _ in range(40)]
    added = np.mean([fit.cutoff / CUTOFF - 1 for fit in fits])  # a variance, as the sd is 1
    assert 1 / 4 < added / np.mean([fit.estimate**2 for fit in fits]) < 4
    quiet = mcap.adjusted(x, -(x**2) / 2)
    assert_allclose(quiet.interval, [-1.96, 1.96], atol=1e-3)
