"""Iterated filtering against a dense Gaussian: one pass, the race, and what the user is shown."""

import json

import numpy as np
import pytest
from scipy import stats

import driftline
from driftline.compiler.kernels.walk import TRACERS, initial_coordinates
from driftline.inference.filters.likelihood import FilterLikelihood
from driftline.inference.parameters.mle import edges, iterated, noisy
from driftline.inference.parameters.tuning import Tuner

from support.models import engine_of, program_of, series_of

MODEL = """
const reach = 50
param origin ~ Normal(0, 3); param drift ~ Normal(0, 3)
state x
obs y, near
init { x ~ Normal(origin, 0.5) }
step { x' ~ Normal(x + drift, 0.5) }
observe { y ~ Normal(x, 1); near ~ Uniform(drift - reach, drift + reach) }
"""
PROGRAM, ROWS = program_of(MODEL), np.arange(12)
DESIGN = np.column_stack([np.ones(len(ROWS)), ROWS])
COVARIANCE = 0.25 * (1 + np.minimum.outer(ROWS, ROWS)) + np.eye(len(ROWS))
Y = np.random.default_rng(1).multivariate_normal(DESIGN @ [2, 0.5], COVARIANCE)
INFORMATION = DESIGN.T @ np.linalg.solve(COVARIANCE, DESIGN)
BEST = np.linalg.solve(INFORMATION, DESIGN.T @ np.linalg.solve(COVARIANCE, Y))
HEIGHT = stats.multivariate_normal(DESIGN @ BEST, COVARIANCE).logpdf(Y)


def race_of(near=np.nan, guess=None, **options):
    series = series_of(np.column_stack([Y, np.where(ROWS == 3, near, np.nan)]))
    likelihood = FilterLikelihood(engine_of("bootstrap", PROGRAM, series, **options), 1)
    return iterated.new_race(likelihood, guess or {}, np.random.default_rng(1))


def shortfall(z):
    return (z - BEST) @ INFORMATION @ (z - BEST) / 2


def test_a_pass_with_no_steps_is_bayes_rule():
    swarm = np.random.default_rng(0).normal([2, 0, 0, 0], size=(40_000, 2 + TRACERS))
    passed = race_of().walker.take_pass(swarm, np.zeros((2, 4, 4)), 1)
    covariance = np.linalg.inv(np.eye(2) + INFORMATION)
    mean, sds = covariance @ ([2, 0] + INFORMATION @ BEST), np.sqrt(covariance.diagonal())
    np.testing.assert_array_less(abs(passed.swarm[:, :2].mean(axis=0) - mean), 0.15 * sds)
    np.testing.assert_allclose(passed.swarm[:, :2].std(axis=0), sds, rtol=0.1)
    evidence = stats.multivariate_normal(DESIGN @ [2, 0], COVARIANCE + DESIGN @ DESIGN.T)
    assert passed.log_likelihood == pytest.approx(evidence.logpdf(Y), abs=0.15)


def test_a_param_that_only_init_reads_steps_only_there():
    assert initial_coordinates(PROGRAM).tolist() == [True, False]
    race = race_of(particles=4000)
    race.advance()
    distinct = [len(np.unique(column)) for column in race.searches[0].swarm.T]
    assert distinct[0] < distinct[1] / 4


def test_a_param_that_bounds_one_which_the_rows_read_is_not_initial():
    text = MODEL.replace("drift ~ Normal(0, 3)", "drift ~ Uniform(origin - 1, origin + 1)")
    assert not initial_coordinates(program_of(text)).any()


def test_the_race_arrives_with_the_same_numbers_on_any_threads(monkeypatch):
    monkeypatch.setattr(iterated, "THREAD_WORK", 0)
    one, three = race_of(threads=1), race_of(threads=3)
    end = one.run()
    three.run()
    assert one.details() == three.details() and not one.climbing() + one.disagreement()
    assert shortfall(end.z) < 0.1


def test_a_race_goes_on_from_a_snapshot_of_any_pass():
    whole, snapshots = race_of(starts=3, passes=8), []
    whole.run(lambda race: snapshots.append(race.snapshot()))
    for snapshot in snapshots:
        resumed = race_of(starts=3, passes=8)
        resumed.restore(snapshot)
        resumed.run()
        assert resumed.details() == whole.details()


def test_a_search_outlives_rows_that_no_particle_can_give():
    race = race_of(near=-48.0, guess={"drift": np.array(6.0)}, starts=1)
    end = race.run()
    failed = race.searches[0].failed_rows
    assert failed[0] == 1 and not failed[-5:].any() and shortfall(end.z) < 0.5


def test_a_guess_near_0_does_not_keep_the_steps_short():
    race = race_of(guess={"origin": np.array(1e-6), "drift": np.array(1e-6)}, starts=1)
    assert shortfall(race.run().z) < 0.2


def test_a_search_that_is_left_far_from_the_peak_is_reported():
    far = {"origin": np.array(1e9)}
    pair, alone = (race_of(guess=far, starts=starts, passes=5) for starts in (2, 1))
    assert shortfall(pair.run().z) < 2 < shortfall(alone.run().z)
    assert [concern.code for concern in pair.disagreement()] == ["searches-disagree"]
    assert [concern.code for concern in alone.climbing()] == ["search-unfinished"]


def beside_the_edges(lowest, highest, method="bootstrap", text=MODEL):
    """What follows the race, when the origin has these bounds."""
    bounds = f"origin ~ Uniform({lowest}, {highest})"
    program = program_of(text.replace("origin ~ Normal(0, 3)", bounds))
    engine = engine_of(method, program, series_of(np.column_stack([Y, Y * np.nan])))
    race = iterated.new_race(FilterLikelihood(engine, 1), {}, np.random.default_rng(1))
    race.run()
    found = noisy.unpolished(Tuner.of(engine, program, None), race)
    values = found.posterior.prior.values(found.peak.z[None])
    return np.array([values["origin"][0], values["drift"][0]]), found


def test_a_ridge_is_followed_to_the_edge_where_it_is_highest():
    edge = BEST[0] - 1.5
    (origin, drift), found = beside_the_edges(edge - 2, edge)
    assert origin == pytest.approx(edge) and len(found.peak.edges) == 1
    best_there = BEST[1] + 1.5 * INFORMATION[0, 1] / INFORMATION[1, 1]
    assert abs(drift - best_there) < 0.3 / np.sqrt(INFORMATION[1, 1])


def test_a_peak_inside_is_not_moved_to_an_edge():
    values, found = beside_the_edges(BEST[0] - 2, BEST[0] + 2)
    assert shortfall(values) < 0.1 and not found.peak.edges and not found.concerns
    assert not found.notices


def test_an_edge_that_filters_cannot_tell_from_the_inside_is_reported():
    _, found = beside_the_edges(BEST[0] - 0.01, BEST[0] + 0.01)
    assert {concern.code for concern in found.concerns} == {"no-clear-peak"}


def test_a_filter_that_looks_ahead_finds_the_same_peaks(monkeypatch):
    monkeypatch.setattr(edges, "TWIST_ABOVE", 0)
    # The same likelihood, in a form that the filter cannot integrate exactly.
    text = MODEL.replace("y ~ Normal(x, 1)", "y ~ StudentT(1e6, x, 1)")
    edge = BEST[0] - 1.5
    best_there = BEST[1] + 1.5 * INFORMATION[0, 1] / INFORMATION[1, 1]
    (origin, drift), found = beside_the_edges(edge - 2, edge, "smc", text)
    assert found.posterior.likelihood.twisted and origin == pytest.approx(edge)
    assert abs(drift - best_there) < 0.1 / np.sqrt(INFORMATION[1, 1])

    # One that is noisy where it ends is not used.
    monkeypatch.setattr(edges, "TWISTED_VARIANCE", -1.0)
    (origin, drift), found = beside_the_edges(edge - 2, edge, "smc", text)
    assert not found.posterior.likelihood.twisted and origin == pytest.approx(edge)
    assert abs(drift - best_there) < 0.3 / np.sqrt(INFORMATION[1, 1])


def test_edges_that_are_too_dear_to_search_get_a_notice(monkeypatch):
    monkeypatch.setattr(edges, "MOST_WORK", 0)
    _, found = beside_the_edges(BEST[0] - 0.01, BEST[0] + 0.01)
    assert not found.peak.edges and "hardly determine origin," in found.notices[0]


def test_a_fit_gives_errors_and_shows_its_traces(tmp_path):
    data = {"y": Y, "near": np.full(len(Y), np.nan)}
    fit = driftline.parse(MODEL).fit(data, method="mle", filter="bootstrap", starts=3, seed=1)
    found = [fit.parameters[name] for name in ("origin", "drift")]
    errors = np.sqrt(np.linalg.inv(INFORMATION).diagonal())
    assert shortfall(np.array([one["estimate"] for one in found])) < 0.05
    np.testing.assert_allclose([one["se"] for one in found], errors, rtol=0.2)
    assert abs(fit.log_likelihood - HEIGHT) < 4 * fit.log_likelihood_se + 0.05
    fit.save(tmp_path / "fit.json")
    starts = json.loads((tmp_path / "fit.json").read_text())["details"]["starts"]
    assert sorted(len(start["trace"]["parameters"]["drift"]) for start in starts) == [8, 32, 32]
    panels = driftline.open(tmp_path / "fit.json").plot("trace").axes
    assert [(len(axes.lines), axes.get_xlabel()) for axes in panels] == [(3, "pass")] * 3
    assert [len(part.panels) for part in fit.sections() if part.heading == "Searches"] == [3]
