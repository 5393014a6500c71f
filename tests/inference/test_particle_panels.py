"""Panels under particle filters, against dense Gaussians."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize

import driftline
from driftline.inference import jobs
from driftline.inference.core.job import Services
from driftline.inference.core.snapshots import Saver
from driftline.inference.panels.particles import effort, mle, profile, sampler, scoring, walking
from driftline.inference.panels.particles.filters import SeriesFilters
from driftline.inference.panels.particles.hierarchy import Hierarchy
from driftline.inference.panels.particles.likelihood import NoisyPanelLikelihood
from driftline.inference.panels.particles.peaks import Climber, first_place
from driftline.inference.parameters.mle.swarms import Search, after_a_pass
from driftline.inference.parameters.profile.summits import Base

from support.linear_panel import FLAT, MODEL, exact, posterior_moments, simulated, table

pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")

LENGTHS = [1, 3, 5, 8, 4, 6, 7, 5, 9, 4]
READINGS = simulated(LENGTHS, 1.0) | {"empty": np.full(2, np.nan)}
MANY = simulated([4] * 60, 1.0)  # enough for scores
THETA = np.array([[1.0, 0.8, 0.9, 0.0]])
PARTICLES = {"filter": "bootstrap", "seed": 1}


def job_of(readings, model=MODEL, method="pmmh", **options):
    """The job that `fit` would do."""
    found = []

    def caught(job, _services):
        found.append(job)
        raise StopIteration

    with pytest.MonkeyPatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr(jobs, "run", caught)
        driftline.parse(model).fit(table(readings), method=method, **PARTICLES, **options)
    return found[0]


def replicates(job, count, particles):
    filters = SeriesFilters(True, job)
    likelihood = NoisyPanelLikelihood(filters, filters.evenly(particles))
    return likelihood.evaluate(
        THETA.repeat(count, 0), np.ones(count, bool), np.random.default_rng(1)
    )


def test_each_series_likelihood_and_their_sum_lie_within_their_errors():
    job = job_of(READINGS)
    found = replicates(job, 200, 100).pooled()
    expected = np.array([exact(READINGS[label], *THETA[0, :3])[0] for label in job.panel.labels])
    assert (np.abs(found.heights - expected) <= 4 * found.errors + 1e-12).all()
    assert abs(found.heights.sum() - expected.sum()) < 3.5 * found.error < 0.3


def test_neither_threads_nor_other_series_change_a_series_numbers():
    whole = replicates(job_of(READINGS, threads=1), 8, 600).by_series
    few = job_of({label: READINGS[label] for label in ("s9", "s2", "s3")}, threads=3)
    assert (replicates(few, 8, 600).by_series == whole[:, [3, 4, 10]]).all()


def test_the_particles_go_where_the_noise_is():
    filters = SeriesFilters(True, job_of(READINGS | {"wild": np.array([1.0, 7.0, -5.0])}))
    even = filters.evenly(64)
    noise = effort.pilot(filters, THETA[None], even, np.random.default_rng(0))
    split = effort.afforded(filters, even, effort.wanted_particles(filters, even, noise, 0.5), 1e9)
    assert split.particles[-1] > 3 * np.median(split.particles)


def assert_at_the_peak(found, log_likelihood, count):
    """Returns the exact estimates, and their errors from the exact curvature."""
    best = minimize(lambda p: -log_likelihood(p), np.ones(count))
    steps = 1e-3 * np.eye(count)

    def bend(a, b):
        return sum(i * j * log_likelihood(best.x + i * a + j * b) for i in (1, -1) for j in (1, -1))

    curvature = -np.array([[bend(a, b) for a in steps] for b in steps]) / 4e-6
    assert abs(found.log_likelihood + best.fun) < 0.1 + 3.5 * found.log_likelihood_se
    assert not found.warnings
    return best.x, np.sqrt(np.linalg.inv(curvature).diagonal())


def assert_near(found, estimate, se):
    assert abs(found["estimate"] - estimate) < 0.4 * se
    assert found["se"] == pytest.approx(se, rel=0.2)


def test_mle_integrates_a_random_effect_out():
    found = driftline.parse(MODEL).fit(table(READINGS), method="mle", starts=2, **PARTICLES)
    best, errors = assert_at_the_peak(
        found, lambda p: sum(exact(y, *p)[0] for y in READINGS.values()), 3
    )
    for name, *expected in zip(("mean", "spread", "noise"), best, errors, strict=True):
        assert_near(found.parameters[name], *expected)
    for label, y in READINGS.items():
        _, mean, variance = exact(y, *best)
        assert_near(found[label].parameters["level"], mean, np.sqrt(variance))


def test_mle_climbs_by_the_scores_of_many_series_from_a_poor_search():
    readings = simulated([4] * 150, 1.0)
    found = driftline.parse(MODEL).fit(
        table(readings), method="mle", starts=1, passes=5, **PARTICLES
    )
    best, errors = assert_at_the_peak(
        found, lambda p: sum(exact(y, *p)[0] for y in readings.values()), 3
    )
    for name, *expected in zip(("mean", "spread", "noise"), best, errors, strict=True):
        assert_near(found.parameters[name], *expected)


def of_many(mean, spread, noise):
    return sum(exact(y, mean, spread, noise)[0] for y in MANY.values())


def test_a_climb_by_scores_that_does_not_arrive_says_so(monkeypatch):
    monkeypatch.setattr(scoring, "ROUGH_ROUNDS", 1)
    monkeypatch.setattr(scoring, "FINE_ROUNDS", 1)
    monkeypatch.setattr(mle, "ERROR", 1.0)
    monkeypatch.setattr(
        mle, "first_place", lambda z, *rest: first_place(np.add(z, [5, 0, 0]), *rest)
    )
    found = driftline.parse(MODEL).fit(
        table(MANY), method="mle", starts=1, passes=5, particles=32, **PARTICLES
    )
    estimates = [found.parameters[name]["estimate"] for name in ("mean", "spread", "noise")]
    assert of_many(*estimates) < of_many(1, 1, 1) - 10
    assert "search-unfinished" in found.warning_codes


@pytest.mark.parametrize("strides", [scoring.STRIDES, ()])
def test_only_strides_take_a_climb_off_the_plateau_near_a_bound(strides, monkeypatch):
    monkeypatch.setattr(scoring, "STRIDES", strides)
    filters, none = SeriesFilters(True, job_of(MANY)), np.zeros((len(MANY), 0))
    hierarchy, rng = Hierarchy(filters.program, filters.panel), np.random.default_rng(1)
    scorer = scoring.Scorer(filters, hierarchy, filters.evenly(64)._replace(threshold=0.0), rng)
    place = scorer.approach(first_place(np.array([1.0, -16.0, 0.3]), none, np.eye(3) / 10, none))
    reached = of_many(*hierarchy.theta(place.z[None], none[None])[0, 0, :3])
    assert (reached > of_many(1, 1, 1) - 1) == bool(strides)


def test_a_profile_of_many_series_has_the_exact_interval_from_a_poor_search():
    found = driftline.parse(MODEL).profile(table(MANY), "spread", starts=1, passes=5, **PARTICLES)

    def height(spread):
        return -minimize(lambda p: -of_many(p[0], spread, p[1]), np.ones(2), tol=0.01).fun

    top = minimize(lambda p: -of_many(*p), np.ones(3))
    ends = [brentq(lambda s: height(s) + top.fun + 1.92, top.x[1], b, xtol=1e-3) for b in (0.3, 2)]
    interval = found.profile["spread"]["interval"]
    assert interval == pytest.approx(ends, abs=0.1 * np.ptp(ends))
    assert not found.warnings


@pytest.mark.parametrize("shift", [0.0, 2.0])
def test_a_profile_without_scores_warns_if_the_race_stopped_short(shift):
    job = job_of(READINGS, method="mle", starts=1)
    race = mle.resumed_race(job, Services())[0]
    end = race.run()
    race.ends[0] = end._replace(z=np.add(end.z, [shift, 0, 0]))
    base = profile._finished(job, race, Base(end, np.eye(3), None, {}, []))
    assert [concern.code for concern in base.concerns] == ["search-unfinished"] * bool(shift)


def test_one_pass_finds_each_series_own_param_however_many_series_come_first():
    readings = simulated([6] * 40, 1.0)
    race = mle.resumed_race(job_of(readings, FLAT, "mle", set={"noise": 1}), Services())[0]
    swarm = np.random.default_rng(0).uniform(-4, 6, (1024, 40))
    found = after_a_pass(
        race.walker, race.space, Search.at(swarm, np.full(40, 1e-6)), 1024, None, [0]
    )
    _, means, variances = np.transpose([exact(readings[k], 0, 1e3, 1) for k in sorted(readings)])
    labels = race.likelihood.filters.panel.labels
    order = [labels.index(label) for label in sorted(readings)]
    assert (np.abs(found.swarm.mean(axis=0)[order] - means) < 0.75 * np.sqrt(variances)).all()


def test_dear_steps_get_fewer_particles(monkeypatch):
    job = job_of(simulated([400, 400], 1.0), method="mle")
    monkeypatch.setattr(mle, "HEAT_SECONDS", (1, 1, 1))
    plain = mle.resumed_race(job, Services())[0]
    monkeypatch.setattr(walking, "DRAW_SECONDS", 100 * walking.DRAW_SECONDS)
    dear = mle.resumed_race(job, Services())[0]
    assert dear.particles < plain.particles and dear.work()[1] < plain.work()[1]


def test_the_likelihood_as_a_function_takes_particles():
    f = driftline.parse(MODEL).likelihood(table(READINGS), **PARTICLES)
    found = f({"mean": np.ones(8), "spread": 0.8, "noise": 0.9})
    expected = sum(exact(y, *THETA[0, :3])[0] for y in READINGS.values())
    assert abs(found.mean() - expected) < 5 * found.std(ddof=1) / np.sqrt(8) < 0.3
    with pytest.raises(driftline.DriftlineError, match="whose prior is flat"):
        driftline.parse(FLAT).likelihood(table(READINGS), **PARTICLES)


def test_mle_maximises_over_flat_params_apart_from_one_that_is_set():
    readings = simulated([8, 12, 6, 10], 2.0)
    model = driftline.parse(FLAT, set={"level[s3]": 0.5})
    found = model.fit(table(readings), method="mle", starts=2, **PARTICLES)

    def log_likelihood(p):
        pairs = zip(readings.values(), [*p[1:], 0.5], strict=True)
        return sum(exact(y, level, 0, p[0])[0] for y, level in pairs)

    best, errors = assert_at_the_peak(found, log_likelihood, 4)
    assert_near(found.parameters["noise"], best[0], errors[0])
    for k in range(3):
        assert_near(found[f"s{k}"].parameters["level"], best[1 + k], errors[1 + k])
    assert found.aic == pytest.approx(8 - 2 * found.log_likelihood)
    assert "level" not in found["s3"].parameters


def test_many_flat_params_leave_a_shared_one_within_its_monte_carlo_error():
    readings = simulated([6] * 100, 1.0)
    filters = SeriesFilters(True, job_of(readings, FLAT, "mle"))
    hierarchy, ys = Hierarchy(filters.program, filters.panel), list(readings.values())

    def fall(z):
        return -sum(exact(y, exact(y, 0, 1e4, np.exp(z))[1], 0, np.exp(z))[0] for y in ys)

    best = minimize(lambda z: fall(z[0]), [0.0], tol=0.01).x
    se = 0.01 / np.sqrt(fall(best[0] + 0.01) + fall(best[0] - 0.01) - 2 * fall(best[0]))
    w = np.array([[readings[label].mean()] for label in filters.panel.labels])
    start, gaps = first_place(best + se, w, np.array([[se]]), np.full(w.shape, 0.5)), []
    for seed in range(3):
        found = Climber(filters, hierarchy, filters.evenly(64), np.random.default_rng(seed))
        peak = found.climb(start)
        assert peak.at_rest and peak.error < 0.15
        gaps.append((peak.z - best) / se / peak.error)
    assert abs(np.mean(gaps)) < 3.5 / np.sqrt(len(gaps))


def test_the_log_of_noisy_likelihoods_does_not_shift_the_peak():
    readings = simulated([6] * 50, 1.0)
    filters = SeriesFilters(True, job_of(readings, MODEL, "mle"))
    hierarchy, none = Hierarchy(filters.program, filters.panel), np.zeros((50, 0))

    def fall(z):
        return -sum(exact(y, z[0], *np.exp(z[1:]))[0] for y in readings.values())

    best = minimize(fall, np.zeros(3), tol=0.01)
    se, gaps = np.sqrt(best.hess_inv.diagonal()), []
    for seed in range(4):
        found = Climber(filters, hierarchy, filters.evenly(32), np.random.default_rng(seed))
        peak = found.climb(first_place(best.x, none, np.diag(se), none))
        gaps.append((peak.z - best.x) / se / peak.error)
    assert (np.abs(np.mean(gaps, axis=0)) < 3.5 / np.sqrt(len(gaps))).all()


@pytest.mark.parametrize("spread", [0.0, pytest.param(1.0, marks=pytest.mark.study)])
def test_the_sampler_has_the_exact_posterior(spread):
    readings = simulated(LENGTHS, spread)
    found = driftline.parse(MODEL).fit(table(readings), method="pmmh", draws=300, **PARTICLES)
    for name, (mean, sd) in posterior_moments(readings).items():
        own = found[name].parameters["level"] if name in readings else found.parameters[name]
        assert abs(own["mean"] - mean) < 4 * own["mcse"] and own["ess"] > 100
        assert own["sd"] == pytest.approx(sd, rel=4 / np.sqrt(own["ess"]))
    first = found["s3"]
    drawn = first.predicted["y"][0]
    assert (drawn.std(axis=0) > found.parameters["noise"]["q05"]).all()
    assert drawn.shape == (400, len(readings["s3"]))


def test_the_sampler_resumes_to_the_same_draws(monkeypatch):
    monkeypatch.setattr(sampler, "WINDOWS", (4, 4, 4, 10))
    job, snapshots = job_of(READINGS, draws=10), []
    saver = Saver(None, lambda _: None)
    monkeypatch.setattr(saver, "offer", lambda *given, **_: snapshots.append(given[2]()))
    whole = job.method.solve_particle_panel(job, Services(saver))
    for snapshot in (snapshots[5], snapshots[-4]):
        again = job.method.solve_particle_panel(job, Services(Saver(snapshot)))
        assert (again.draws["spread"] == whole.draws["spread"]).all()
        assert (again.series["s2"].draws["level"] == whole.series["s2"].draws["level"]).all()


def test_a_series_with_no_likelihood_is_named():
    readings = READINGS | {"bad": np.array([1.0, 1e200])}
    with pytest.raises(driftline.DriftlineError, match="site 'bad': no particle survives"):
        replicates(job_of(readings), 2, 32).pooled()
