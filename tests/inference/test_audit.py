"""`compare` where NUTS cannot serve: the pair that it takes, and the audit of their filter."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import driftline
from driftline import requests
from driftline.commands.checkpoints.checkpoint import ONLY
from driftline.commands.compare import _default_pair
from driftline.commands.tables import Tables, read_one
from driftline.common.options import Options
from driftline.compiler.distributions.discrete import Binomial
from driftline.inference import jobs
from driftline.inference.core.results import Run
from driftline.inference.diagnostics import audit
from driftline.inference.filters.twist.engine import TwistedEngine
from driftline.inference.registry import ADAPTED, BOOTSTRAP

DEATHS = """
param survival ~ Beta(8, 2)
state n
obs y
init { n = 400 }
step { born ~ Poisson(60); kept ~ Binomial(n, survival); n' = kept + born }
observe { y ~ Poisson(0.1 * n) }
"""
COUNTS = pd.DataFrame({"y": [42, 35, 39, 30, 36, 31]})
EVERYTHING = """
time column="t", start=0, step=0.5
input u
event arrivals
state n, level, v[2]
counter gone
obs deaths, pair[2], gauge
init { n ~ Poisson(300); level = 1; v = [0, 0] }
on arrivals { n' = n + arrivals }
step {
  exits[2] ~ EulerMultinomial(n, [0.1 + 0.05 * u + 0.001 * deaths + 0.01 * t, 0.1], dt)
  n' = n - sum(exits)
  gone' = gone + exits[0]
  level' ~ Truncated(Normal(level + 0.1 * u', 0.2), lower=0.8)
  v' ~ MvNormal(0.5 * v, [[0.1, 0.1], [0.1, 0.1]])
}
observe {
  share ~ Beta(40, 40)
  deaths ~ NegativeBinomial(share * gone + 1, 10)
  pair ~ MvNormal(v, [[1, 0.5], [0.5, 1]])
  reading ~ Normal(level, 0.5)
  gauge = round(reading, to=0.5)
}
"""
ROWS = {
    "t": [1, 2, 4, 5, 6],
    "u": [0, 2, 1, 0, 3],
    "arrivals": [0, 200, 0, 0, 0],
    "deaths": [16, 18, np.nan, 30, 24],
    "pair[0]": [0.3, np.nan, 1.0, np.nan, -0.4],
    "pair[1]": [0.1, 0.8, np.nan, np.nan, 0.2],
    "gauge": [1.0, 1.5, 2.0, np.nan, 2.0],
}
FLOW = """
time column="t", start=0
input u
state x
obs y
init { n ~ Poisson(500); x = n }
step { d/dt x = -0.3 * x * interpolate(u) }
observe { y ~ Mass(y * log(0.1 * x) - 0.1 * x - lgamma(y + 1)) }
"""


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(audit, "PARTICLES", (32, 128))


@pytest.mark.pymc
def test_the_default_falls_back_to_two_samplers_and_audits_their_filter(tmp_path):
    result = driftline.parse(DEATHS).compare(COUNTS, seed=2)
    assert list(result.results) == ["smc", "pmmh"]
    assert (result.verdict, result.check, result.audit["outcome"]) == ("agree", "audit", "passed")
    result.save(tmp_path / "a.json")
    saved = json.loads((tmp_path / "a.json").read_text())
    assert saved["audit"]["findings"][0]["could_hide"] < 0.2
    for shown in (str(result), str(driftline.open(tmp_path / "a.json")), " ".join(saved["scope"])):
        assert "An audit cannot show" in " ".join(shown.split())
    assert "An audit cannot show" in str(result.answer())


def test_compared_methods_have_their_own_seeds_and_many_paths(monkeypatch):
    jobs_done, run = [], jobs.run

    def watched(job, services):
        jobs_done.append((job.options.seed, run(job, services)))
        return jobs_done[-1][1]

    monkeypatch.setattr(jobs, "run", watched)
    monkeypatch.setattr("driftline.commands.compare.audit", lambda *_: audit.Audit("not made"))
    driftline.parse(DEATHS).compare(COUNTS, seed=2, draws=400)
    (first, smc), (second, _) = jobs_done
    assert first == 2 != second
    # Each draw's one path is a fair pick among its many.
    path, (means, variances) = smc.paths["n"], smc.path_moments["n"]
    for gaps in (path - means, (path - means) ** 2 - variances):
        assert (np.abs(gaps.mean(axis=(0, 1))) <= 4 * gaps.std(axis=(0, 1)) / np.sqrt(1600)).all()


@pytest.mark.pymc
def test_a_fault_in_a_kernel_fails_the_audit_while_the_samplers_agree(monkeypatch):
    sound = Binomial.sample
    monkeypatch.setattr(
        Binomial, "sample", lambda law, *to: sound(dataclasses.replace(law, p=0.97 * law.p), *to)
    )
    result = driftline.parse(DEATHS + "# faulty").compare(COUNTS, seed=1)
    for gap in result.differences:
        assert abs(gap["size"]) < result.threshold * gap["error"]
    assert (result.verdict, result.audit["outcome"]) == ("disagree", "failed")
    assert result.reasons[0].startswith("Audit of filter smc: failed")
    assert len(result.reasons) == 1


@pytest.mark.pymc
@pytest.mark.parametrize(
    "text, rows",
    [(EVERYTHING, ROWS), (FLOW, {"t": [0, 2, 4], "u": [1, 2, 1], "y": [50, 18, 9]})],
    ids="AB",
)
def test_the_plain_filter_takes_what_ours_does(text, rows):
    model, request = driftline.parse(text), requests.Compare(pd.DataFrame(rows))
    tables = Tables(model, model.program, request, request.data)
    program, series = tables.suited_program(), tables.series[ONLY].series
    assert _default_pair(program) == ["smc", "bootstrap"]
    found = audit.audit([BOOTSTRAP], program, series, Options(seed=2), [Run("bootstrap")])
    assert found.outcome == "passed" and found.findings[0].could_hide < 0.3


@pytest.mark.pymc
def test_a_filter_that_looks_ahead_is_audited_too():
    program = driftline.parse(DEATHS).program
    series = read_one(program, COUNTS, requests.Compare(COUNTS)).series
    draws = {"survival": np.linspace(0.78, 0.86, 40).reshape(2, -1)}
    run = Run("smc", draws=draws, details={"looks_ahead": True})
    found = audit.audit([ADAPTED], program, series, Options(seed=2), [run]).findings
    assert [(f.filter, f.outcome) for f in found] == [
        ("smc", "passed"),
        ("smc, looking ahead", "passed"),
    ]


@pytest.mark.pymc
@pytest.mark.parametrize(("excess", "outcome"), [(0.0, "passed"), (1.0, "failed")])
def test_looking_ahead_is_audited_up_to_where_the_plain_filter_collapses(
    monkeypatch, excess, outcome
):
    sound = TwistedEngine.start

    def start(*arguments, **keywords):
        bank = sound(*arguments, **keywords)
        bank.log_likelihood[:] += excess
        return bank

    monkeypatch.setattr(TwistedEngine, "start", start)
    program, data = driftline.parse(DEATHS).program, pd.DataFrame({"y": [42, 35, 39, 30, 120, 150]})
    series = read_one(program, data, requests.Compare(data)).series
    draws = {"survival": np.linspace(0.78, 0.86, 40).reshape(2, -1)}
    run = Run("smc", draws=draws, details={"looks_ahead": True})
    _, whole, start = audit.audit([ADAPTED], program, series, Options(seed=2), [run]).findings
    assert whole.outcome == "too noisy"
    assert (start.filter, start.outcome) == ("smc, looking ahead, up to row 4 of 6", outcome)


def test_flat_priors_get_a_pair_that_can_start():
    model = driftline.parse(
        DEATHS.replace("60", "rate").replace("state", "param rate ~ HalfFlat()\nstate")
    )
    assert _default_pair(model.program_with({})) == ["pmmh", "mle"]


def outcomes(draw, alike, runs=300):
    rng = np.random.default_rng(0)
    return [audit.judge("smc", draw(rng), alike, audit.FALSE_ALARMS).outcome for _ in range(runs)]


SHAPE = 2, audit.DRAWS, audit.REPLICATES
FIRST = np.array([1.0, 0.0])[:, None, None]


def test_heavy_tails_and_lost_filters_raise_few_false_alarms():
    def draw(rng):
        return np.where(rng.random(SHAPE) < 0.05, -np.inf, rng.exponential(2, SHAPE))

    assert outcomes(draw, True, 1000).count("failed") <= 7  # 2 are expected, with an sd of 1.4


def test_the_bias_of_a_noisier_filter_is_allowed_for_but_not_a_fault():
    sd = 1.5 - 1.4 * FIRST

    def unbiased(rng):
        return rng.normal(-(sd**2) / 2, sd, SHAPE)

    assert set(outcomes(unbiased, False)) == {"too noisy"}
    assert set(outcomes(lambda rng: unbiased(rng) - 2.5 * FIRST, False)) == {"failed"}


def test_data_that_only_our_filter_finds_possible_fails():
    def draw(rng):
        return np.where(FIRST, rng.normal(size=SHAPE), -np.inf)

    assert outcomes(draw, True, 1) == ["failed"]
    assert outcomes(lambda _: np.full(SHAPE, -np.inf), True, 1) == ["too noisy"]
