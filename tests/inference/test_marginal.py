"""`fit --method marginal`, against quadrature and closed forms."""

import numpy as np
import pytest
from scipy import special, stats

import driftline
from driftline.common.errors import ModelError
from driftline.inference import jobs, registry
from driftline.inference.core.job import Services
from driftline.inference.core.snapshots import Saver
from driftline.inference.parameters.marginal import importance
from driftline.inference.parameters.marginal.target import Target

from support.models import job_of, program_of, run, series_of

LEVEL = """
param level_sd ~ {prior}
param noise_sd ~ {prior}
state level
obs y
init {{ level ~ Normal(0, 3) }}
step {{ level' ~ Normal(level, level_sd) }}
observe {{ y ~ Normal(level, noise_sd) }}
"""
PROPER, FLAT = LEVEL.format(prior="HalfNormal(2)"), LEVEL.format(prior="HalfFlat()")
# The level never moves, so the posterior of its sd piles up at 0.
STILL = 1 + np.random.default_rng(4).standard_normal(25)
SQUARE = "param a ~ Normal(0.3, 2)\nobs y\nobserve { y ~ Normal(a^2, 1) }"


def by_quadrature(y, log_prior):
    """The log evidence, and some posterior means."""
    logs, width = np.linspace(-12, 2.5, 300, retstep=True)
    level_sd, noise_sd = (grid.ravel() for grid in np.exp(np.meshgrid(logs, logs)))
    mean, variance, total = 0.0, 9.0, 0.0
    for row, value in enumerate(y):
        variance = variance + (row > 0) * level_sd**2
        total = total + stats.norm.logpdf(value, mean, np.sqrt(variance + noise_sd**2))
        gain = variance / (variance + noise_sd**2)
        mean, variance = mean + gain * (value - mean), gain * noise_sd**2
    total = total + log_prior(level_sd) + log_prior(noise_sd) + np.log(level_sd * noise_sd)
    weights = special.softmax(total)
    return special.logsumexp(total) + 2 * np.log(width), {
        "level_sd": weights @ level_sd,
        "log level_sd": weights @ np.log(level_sd),
        "noise_sd": weights @ noise_sd,
        "last": weights @ mean,
        "last squared": weights @ (mean**2 + variance),
    }


def assert_mean(draws, expected):
    """Within four errors, by batch means."""
    means = draws.reshape(40, -1).mean(axis=1)
    assert abs(means.mean() - expected) < 4 * means.std(ddof=1) / np.sqrt(40)


def codes(found):
    return [concern.code for concern in found.concerns]


@pytest.fixture(params=["importance", "nuts"])
def sampler(request, monkeypatch):
    if request.param == "nuts":
        monkeypatch.setattr(importance, "LEAST_SHARES", (2.0,))
    return request.param


def test_an_sd_near_zero_the_states_and_the_evidence_are_those_of_quadrature(sampler):
    evidence, means = by_quadrature(STILL, stats.halfnorm(scale=2).logpdf)
    found = run("fit", PROPER, STILL)
    assert (found.method, found.details["sampler"]) == ("marginal", sampler)
    last = found.paths["level"][..., -1]
    drawn = found.draws | {"log level_sd": np.log(found.draws["level_sd"])}
    for name, draws in (drawn | {"last": last, "last squared": last**2}).items():
        assert_mean(draws, means[name])
    assert abs(found.log_evidence - evidence) < 4 * found.log_evidence_se < 0.2
    assert found.predicted["y"].shape == (4, 1000, 25)
    assert not found.concerns


def test_threads_and_resuming_change_nothing(sampler, monkeypatch):
    monkeypatch.setattr("driftline.inference.core.snapshots.SECONDS_BETWEEN_SNAPSHOTS", 0)
    monkeypatch.setattr("driftline.inference.core.snapshots.SHARE_OF_TIME", np.inf)
    program, series, saved = program_of(PROPER), series_of(STILL), []
    job = job_of("fit", program, series, draws=50, threads=1)
    whole = jobs.solve(job, Services(Saver(None, saved.append)))
    monkeypatch.setattr("driftline.inference.parameters.marginal.modes.search", pytest.fail)
    for snapshot in (saved[0], saved[len(saved) // 2], saved[-2]):
        job = job_of("fit", program, series, draws=50, threads=2)
        resumed = jobs.solve(job, Services(Saver(snapshot)))
        np.testing.assert_array_equal(resumed.paths["level"], whole.paths["level"])
        assert resumed.log_evidence == whole.log_evidence


@pytest.mark.study
def test_thirty_correlated_params_have_their_closed_form():
    rng = np.random.default_rng(2)
    x = rng.standard_normal((60, 30)) + 2 * rng.standard_normal((60, 1))
    y = x @ rng.standard_normal(30) + rng.standard_normal(60)
    model = "param b[30] ~ Normal(0, 1)\ninput x[30]\nobs y\nobserve { y ~ Normal(x @ b, 1) }"
    found = run("fit", model, series_of(y, inputs=x), draws=250)
    covariance = np.linalg.inv(x.T @ x + np.eye(30))
    gaps = found.draws["b"] - covariance @ x.T @ y
    whitened = gaps @ np.linalg.cholesky(np.linalg.inv(covariance))
    assert_mean(whitened.mean(axis=-1), 0)
    assert_mean((whitened**2).mean(axis=-1), 1)
    evidence = stats.multivariate_normal(cov=x @ x.T + np.eye(60)).logpdf(y)
    assert abs(found.log_evidence - evidence) < 4 * found.log_evidence_se < 0.4


@pytest.mark.study
def test_a_funnel_among_the_params_is_not_passed_in_silence():
    model = """
    param spread ~ HalfNormal(5)
    param effect[8] ~ Normal(0, spread)
    obs y[8]
    observe { y ~ Normal(effect, 10) }
    """
    y = [[28, 8, -3, 7, -1, 1, 18, 12]]
    assert {"divergences", "no-clear-peak"} <= set(codes(run("fit", model, y, "marginal")))


def test_auto_keeps_smc_for_several_peaks_and_marginal_weighs_them():
    y = np.full(6, 4.0)
    found = run("fit", SQUARE, y, draws=100)
    assert (found.method, found.details["reason"]) == ("smc", "the posterior has at least 2 peaks")
    a = np.linspace(-4, 4, 4000)
    weights = special.softmax(stats.norm.logpdf(a, 0.3, 2) - 3 * (4 - a**2) ** 2)
    found = run("fit", SQUARE, y, "marginal")
    assert_mean(found.draws["a"] > 0, weights[a > 0].sum())
    assert codes(found) == ["several-peaks"]


def test_auto_keeps_smc_for_a_whole_number_and_for_a_filter_with_no_gradient():
    whole = program_of("param n ~ Poisson(3)\nobs y\nobserve { y ~ Normal(n, 1) }")
    assert registry.choose("fit", "auto", whole).method.name == "smc"
    assert registry.choose("fit", "auto", program_of(PROPER), "bootstrap").method.name == "smc"
    with pytest.raises(ModelError, match="needs the likelihood's gradient"):
        registry.choose("fit", "marginal", program_of(PROPER), "bootstrap")


@pytest.mark.parametrize(
    ("task", "options"),
    [
        ("fit", {}),
        ("smooth", {}),
        ("filter", {}),
        ("fit", {"filter": "bootstrap", "draws": 200, "particles": 128}),
    ],
)
def test_every_command_takes_flat_priors(task, options):
    _, means = by_quadrature(STILL, np.zeros_like)
    found = run(task, FLAT, STILL, **options)
    assert found.details.get("params_by", found.method) == ("pmmh" if options else "marginal")
    assert_mean(found.draws["noise_sd"], means["noise_sd"])
    level, sd = found.states["level"], np.sqrt(means["last squared"] - means["last"] ** 2)
    assert level.mean[-1] == pytest.approx(means["last"], abs=(0.3 if options else 0.1) * sd)
    assert level.sd[-1] == pytest.approx(sd, rel=0.25 if options else 0.1)
    assert found.log_evidence is None
    assert "improper-posterior" not in codes(found)
    assert bool(found.notices) == (task == "filter")


@pytest.mark.parametrize(
    ("model", "y", "names"),
    [
        (FLAT, [0.5, 1.5], "level_sd and noise_sd"),
        ("param a[2] ~ Flat()\nobs y\nobserve { y ~ Normal(a[0] + a[1], 1) }", STILL, "a"),
        ("param a ~ Flat()\nobs y\nobserve { y ~ Bernoulli(1 / (1 + exp(-a))) }", [1, 1, 1], "a"),
    ],
)
def test_an_improper_posterior_is_named(model, y, names):
    concern = run("fit", model, y, draws=10, chains=1).concerns[0]
    assert (concern.code, concern.serious) == ("improper-posterior", True)
    assert f"do not bound {names}," in concern.message


def test_a_density_that_recovers_from_a_trough_is_not_improper():
    rng, h, y = np.random.default_rng(5), 1.0, []
    for _ in range(1000):
        y.append(e := rng.normal() * h**0.5)
        h = 0.1 + (0.05 + 0.15 * (e < 0)) * e**2 + 0.75 * h
    model = """param mu ~ Flat(); param w ~ HalfFlat(); param a ~ HalfFlat(); param g ~ HalfFlat()
    param b ~ Uniform(0, 1); state h; obs y
    init { h = 1 }
    step { h' = w + (a + g * (y < mu)) * (y - mu)^2 + b * h }
    observe { y ~ Normal(mu, sqrt(h)) }"""
    found = driftline.parse(model).fit({"y": y}, draws=100, chains=1, seed=1)
    assert found.method == "marginal"
    assert "improper" not in str(found.warnings)


class Misjudged:
    """An exact likelihood times a known factor, with noisy weights that undo the factor."""

    approximate = True

    def __init__(self, exact, noise):
        self.exact_one, self.noise = exact, noise

    def __getattr__(self, name):
        return getattr(self.exact_one, name)

    def evaluate(self, theta, inside, rng):
        found = self.exact_one.evaluate(theta, inside, rng)
        found.log_likelihood[inside] += 2 * theta[inside, 1]
        return found

    def gradient(self, theta, inside):
        values, slopes = self.exact_one.gradient(theta, inside)
        slopes[:, 1] += 2
        return values + 2 * theta[:, 1], slopes

    def draw_paths(self, theta, rng):
        noise = rng.normal(-(self.noise**2) / 2, self.noise, len(theta))
        return self.exact_one.draw_paths(theta, rng)[0], noise - 2 * theta[:, 1]


def misjudge(monkeypatch, noise):
    monkeypatch.setattr(
        "driftline.inference.parameters.marginal.fitting.Target",
        lambda program, likelihood: Target(program, Misjudged(likelihood, noise)),
    )


def test_weights_correct_an_approximate_likelihood(monkeypatch):
    misjudge(monkeypatch, 1.0)
    evidence, means = by_quadrature(STILL, stats.halfnorm(scale=2).logpdf)
    found = run("fit", PROPER, STILL)
    assert_mean(found.draws["noise_sd"], means["noise_sd"])
    assert_mean(found.paths["level"][..., -1] ** 2, means["last squared"])
    assert abs(found.log_evidence - evidence) < 4 * found.log_evidence_se < 0.2
    assert not found.concerns


def test_poor_weights_give_way_to_smc_or_a_warning(monkeypatch):
    misjudge(monkeypatch, 4.0)
    assert "too rough" in run("fit", PROPER, STILL, draws=50).details["reason"]
    assert "poor-correction" in codes(run("fit", PROPER, STILL, "marginal", draws=50))
