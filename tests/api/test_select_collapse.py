"""Evidence from the smoother when a filter collapses, against a closed form."""

import numpy as np
import pytest
from scipy import special, stats

import driftline
from driftline.inference import jobs

pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")

# In logs this is a random walk with drift. The readings jump by many of its sds.
GROWTH = """
time start=0, step=1
param drift ~ Normal(0, 0.05)
state x
obs y
init { x ~ LogNormal(0, 0.1) }
step { w ~ Normal(drift, 0.05); x' = x * exp(w) }
observe { y ~ Normal(log(x), 0.01) }
"""
DAYS, JUMPY = np.array([8, 16, 24, 32]), np.array([0.6, 0.0, 0.9, 0.3])
COVARIANCE = 0.1**2 + 0.05**2 * np.minimum.outer(DAYS, DAYS) + 0.01**2 * np.eye(4)


def exact(drift, readings=JUMPY):
    return stats.multivariate_normal(drift * DAYS, COVARIANCE).logpdf(readings)


def choose(drifts, readings=JUMPY, **keywords):
    models = {
        name: driftline.parse(GROWTH, set={} if drift is None else {"drift": drift})
        for name, drift in drifts.items()
    }
    return driftline.select(models, {"day": DAYS, "y": readings}, seed=1, **keywords)


def assert_close(model, evidence, most_error):
    assert abs(model["log_evidence"] - evidence) < 4 * model["log_evidence_se"] < 4 * most_error


def test_the_smoother_gives_the_evidence_with_fixed_and_free_params():
    result = choose({"flat": 0.0, "free": None}, draws=100)
    grid = np.linspace(-0.1, 0.1, 401)
    logs = [exact(drift) for drift in grid] + stats.norm(0, 0.05).logpdf(grid)
    evidence = {"flat": exact(0), "free": special.logsumexp(logs) + np.log(grid[1] - grid[0])}
    for name, model in result.models.items():
        assert model["evidence_from"] == "smooth"
        assert_close(model, evidence[name], 0.15)
        assert model["row_score"][-1] == pytest.approx(model["score"])
    assert (result.best, result.separated) == (max(evidence, key=evidence.get), True)
    assert result.warning_codes.count("evidence-from-smoother") == 2
    assert set(result.warning_codes) <= {"evidence-from-smoother", "high-r-hat"}  # few draws


def test_a_sound_filter_is_left_alone():
    readings = np.array([0.1, 0.15, 0.3, 0.3])
    result = choose({"flat": 0.0, "rising": 0.01}, readings)
    assert result.models["flat"]["evidence_from"] == "filter" and not result.warnings
    assert_close(result.models["flat"], exact(0, readings), 0.05)


def test_a_collapse_that_the_smoother_cannot_cure_is_still_reported(monkeypatch):
    monkeypatch.setattr("driftline.inference.filters.twist.learning.may_twist", lambda *_: False)
    result = choose({"flat": 0.0, "falling": -0.05}, particles=1000)
    assert result.models["flat"]["evidence_from"] == "filter" and not result.separated
    assert any("flat: The weights collapsed" in warning for warning in result.warnings)


def test_a_smoother_that_stops_does_not_lose_the_filters_answer(monkeypatch):
    def filter_only(job, services, run=jobs.run):
        if job.task == "smooth":
            raise driftline.UsageError("too big")
        return run(job, services)

    monkeypatch.setattr(jobs, "run", filter_only)
    result = choose({"flat": 0.0, "rising": 0.01}, particles=1000)
    assert "flat: The smoother could not stand in: too big." in result.warnings
    assert "smoother-failed" in result.warning_codes and not result.separated
