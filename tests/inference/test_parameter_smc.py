"""SMC and PMMH over the params, against quadrature and enumeration."""

from functools import partial

import numpy as np
import pytest
from scipy import special, stats

from driftline.common.errors import InferenceError
from driftline.inference.parameters import pmmh, smc
from driftline.inference.parameters.adaptation import AdaptiveSampler
from driftline.inference.parameters.metropolis import Metropolis
from driftline.inference.parameters.posterior import TemperedPosterior

from support.gaussian import autoregression
from support.likelihoods import Written, bell, posterior_of
from support.models import run

MODEL = """
const unit = 1
param step_sd ~ HalfNormal(unit)
param variance = step_sd^2
state x
obs y
init { x ~ Normal(0, unit) }
step { x' ~ Normal(0.8 * x, step_sd) }
observe { y ~ Normal(x, unit) }
"""
DATA = np.random.default_rng(4).normal(size=15).cumsum()
GRID = np.linspace(0.01, 4.5, 150)


def on_grid(data):
    """The log evidence, the posterior on GRID, and the last state's mean and sd at each point."""
    joints = [autoregression(data, step_sd=sd) for sd in GRID]
    logs = np.array([j.log_likelihood for j in joints]) + stats.halfnorm.logpdf(GRID)
    last = np.array([j.condition(j.states[-1]) for j in joints])[..., 0]
    return np.log(np.trapezoid(np.exp(logs), GRID)), special.softmax(logs), last


def assert_posterior(draws, points, chances, worth=0.5):
    """A draw must be `worth` this much of an independent one."""
    mean = chances @ points
    variance = chances @ (points - mean) ** 2
    for values, exact in [(draws, mean), ((draws - mean) ** 2, variance)]:
        assert abs(values.mean() - exact) < 4.5 * values.std() / np.sqrt(values.size * worth)


def assert_asks_for_particles(result, code):
    (concern,) = (concern for concern in result.concerns if concern.code == code)
    assert concern.serious and "--particles" in concern.remedy


@pytest.mark.parametrize("unit", [1, 0.01])
def test_the_posterior_and_the_evidence_match_quadrature(unit):
    result = run("fit", MODEL, DATA * unit, "smc", {"unit": unit}, filter="bootstrap")
    evidence, chances, _ = on_grid(DATA)
    assert_posterior(result.draws["step_sd"] / unit, GRID, chances)
    error = result.log_evidence + len(DATA) * np.log(unit) - evidence
    assert abs(error) < 4 * result.log_evidence_se < 0.5
    np.testing.assert_allclose(result.draws["variance"], result.draws["step_sd"] ** 2)
    assert not result.concerns


@pytest.mark.parametrize("inner", ["kalman", "bootstrap"])
def test_pmmh_matches_quadrature(inner):
    result = run("fit", MODEL, DATA, "pmmh", filter=inner)
    assert_posterior(result.draws["step_sd"], GRID, on_grid(DATA)[1], worth=0.25)
    assert not result.concerns


def test_pmmh_with_a_starved_filter_warns():
    precise = MODEL.replace("Normal(x, unit)", "Normal(x, 0.05)")
    starved = run("fit", precise, DATA, "pmmh", draws=200, particles=8, filter="bootstrap")
    assert_asks_for_particles(starved, "chain-stuck")


def test_predictive_draws_add_the_noise_to_each_path_at_missing_rows_too():
    result = run("fit", MODEL, [*DATA, np.nan], "smc")
    residuals = result.predicted["y"] - result.paths["x"]
    assert residuals.shape == (4, 500, len(DATA) + 1)
    assert stats.kstest(residuals.ravel(), "norm").pvalue > 1e-4


def test_filtering_integrates_the_params_out_and_never_looks_ahead():
    whole, start = (run("filter", MODEL, data, "bootstrap") for data in (DATA, DATA[:8]))
    np.testing.assert_array_equal(np.array(whole.states["x"])[:, :8], start.states["x"])
    _, chances, last = on_grid(DATA[:8])
    mean = chances @ last[:, 0]
    sd = np.sqrt(chances @ (last[:, 1] ** 2 + (last[:, 0] - mean) ** 2))
    error = sd / np.sqrt(start.draws["step_sd"].size / 2)
    assert abs(start.states["x"].mean[-1] - mean) < 4.5 * error
    assert abs(start.states["x"].sd[-1] - sd) < 4.5 * error


def test_threads_do_not_change_the_numbers():
    one, two = (
        run("fit", MODEL, DATA, "smc", threads=k, draws=100, filter="bootstrap") for k in (1, 2)
    )
    assert one.log_evidence == two.log_evidence
    np.testing.assert_array_equal(one.draws["step_sd"], two.draws["step_sd"])


def test_a_noisy_inner_filter_gets_more_particles_or_a_warning():
    precise = MODEL.replace("Normal(x, unit)", "Normal(x, 0.05)")
    tuned = run("fit", precise, DATA, "smc", draws=100, filter="bootstrap")
    assert tuned.details["particles"] > 128
    assert not tuned.concerns
    starved = run("fit", precise, DATA, "smc", draws=100, particles=8, filter="bootstrap")
    assert_asks_for_particles(starved, "noisy-likelihood")


@pytest.mark.parametrize("method", ["smc", "pmmh"])
def test_a_filter_that_fails_in_one_tail_of_the_posterior_is_reported(method):
    """The posterior reaches a noise of 0, where no number of blind particles is enough."""
    unknown = "param noise_sd ~ HalfNormal(1)\n" + MODEL.replace("(x, unit)", "(x, noise_sd)")
    result = run("fit", unknown, DATA, method, {"step_sd": 1}, particles=128, filter="bootstrap")
    (tail,) = (concern for concern in result.concerns if concern.code == "noisy-tail")
    assert "low values of noise_sd" in tail.message


def sampled(likelihood, islands=4, draws=200):
    target = TemperedPosterior(**vars(posterior_of(likelihood)))
    sampler = AdaptiveSampler(target, islands, draws)
    assert sampler.advance(likelihood.rows) and sampler.finish()
    return smc.result_of("smc", sampler)


def chains_of(likelihood):
    warm_up = pmmh.WarmUp(np.linspace(0, 1, 50)[:, None], Metropolis(2.4), 1, 0.0)
    return pmmh.run_chains(posterior_of(likelihood), warm_up, 4, 300)


@pytest.mark.parametrize("sd", [0, 0.7])
@pytest.mark.parametrize("method", [sampled, chains_of])
def test_a_likelihood_that_is_not_a_filter_gives_the_conjugate_posterior(method, sd):
    result = method(Written(bell, sd))
    grid = np.linspace(-4, 4, 801)
    assert_posterior(result.draws["a"], grid, special.softmax(bell(grid) - grid**2 / 2), 0.2)
    assert not result.concerns


@pytest.mark.parametrize(
    ("method", "likelihood", "code"),
    [
        (sampled, Written(bell, 4), "noisy-likelihood"),
        (sampled, Written(bell, lambda a: np.where(a > 1, 3, 0.1)), "noisy-tail"),
        (chains_of, Written(bell, lambda a: np.where(a > 1, 3, 0.1)), "noisy-tail"),
        (sampled, Written(lambda a: np.where(a % 0.1 < 5e-4, 0, -np.inf)), "poor-mixing"),
        (
            partial(sampled, islands=40, draws=5),
            Written(lambda a: np.where(a > 1, 0, -np.inf)),
            "chain-lost",
        ),
        (partial(sampled, draws=25), Written(bell, 20), "rough-evidence"),
        (chains_of, Written(lambda a: 1e4 * bell(a)), "chain-stuck"),
    ],
)
def test_a_sampler_that_fails_says_how(method, likelihood, code):
    assert code in [concern.code for concern in method(likelihood).concerns]


COUNTS = "param n ~ Binomial(30, 0.3)\nobs y\nobserve { y ~ Binomial(n, 0.5) }"


def test_a_value_that_makes_the_data_impossible_is_only_rejected():
    data, sizes = np.array([3, 9, 4]), np.arange(31)
    result = run("fit", COUNTS, data, "smc")
    joint = stats.binom(30, 0.3).pmf(sizes) * stats.binom(sizes[:, None], 0.5).pmf(data).prod(1)
    assert_posterior(result.draws["n"], sizes, joint / joint.sum())
    assert abs(result.log_evidence - np.log(joint.sum())) < 4 * result.log_evidence_se


def test_data_that_no_value_allows_is_an_error_naming_the_row():
    with pytest.raises(InferenceError, match=r"row 2 .*'y'"):
        run("fit", COUNTS, [3, 50, 4], "smc", draws=20)


def test_a_vague_prior_on_a_simplex_meets_very_informative_data():
    model = "param p[3] ~ Dirichlet([1, 1, 1])\nobs y[3]\nobserve { y ~ Multinomial(1e6, p) }"
    counts = np.array([200_000, 799_000, 1000])
    result = run("fit", model, [counts], "smc")
    exact = stats.dirichlet(counts + 1)
    errors = (result.draws["p"].mean((0, 1)) - exact.mean()) / np.sqrt(exact.var() / 1000)
    assert (abs(errors) < 4.5).all()
    evidence = stats.dirichlet_multinomial([1, 1, 1], 10**6).logpmf(counts)
    assert abs(result.log_evidence - evidence) < 4 * result.log_evidence_se
