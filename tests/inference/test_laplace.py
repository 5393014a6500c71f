"""The Laplace approximation, against dense Newton steps on densities written with NumPy."""

import numpy as np
import pytest
from scipy import optimize, stats

from driftline.common.errors import InferenceError, ModelError
from driftline.common.options import Options
from driftline.inference import registry
from driftline.inference.core.weights import log_mean_exp
from driftline.inference.filters.adjoint.likelihood import _each
from driftline.inference.filters.laplace.likelihood import LaplaceLikelihood

from support.models import job_of, program_of, run, series_of
from support.volatility import pound_returns

VOLATILITY = """
param mu ~ Normal(0, 3); param rho ~ Uniform(-1, 1); param sigma ~ HalfNormal(1)
state h
output volatility = exp(h / 2)
obs y
init { h ~ Normal(mu, sigma / sqrt(1 - rho^2)) }
step { h' ~ Normal(mu + rho * (h - mu), sigma) }
observe { y ~ Normal(0, volatility) }
"""
# A nonlinear step whose noise depends on the state, and a constant with a flat start.
BENT = """
param a ~ Normal(0, 1); param s ~ HalfNormal(1)
state x; state effect
input u
obs y
init { x ~ Normal(a, 1); effect ~ Flat() }
step { x' ~ Normal(x - a * sin(x) * dt + u, s * sqrt(dt) * exp(x / 5)); effect' = effect }
observe { y ~ Poisson(exp(x + effect * u)) }
"""
SQUARED = """
const centre = 0
state x
obs y
init { x ~ Normal(centre, 2) }
step { x' ~ Normal(centre + 0.5 * (x - centre), 2) }
observe { y ~ Normal(x^2, 0.5) }
"""
TIME = np.array([0, 1, 1.5, 1.5, 3, 3.2, 4])
INPUT = np.array([0.5, -0.3, 0.2, 0.8, 0, -0.6, 1])
COUNTS = np.array([3, 5, np.nan, 9, 2, 0, 4])
ONE = np.ones(1, bool)


def likelihood_of(text, series, **options):
    return LaplaceLikelihood(program_of(text), series, Options(1, **options))


def bent(counts=COUNTS, inputs=INPUT):
    return likelihood_of(BENT, series_of(counts, TIME, inputs))


def bent_density(z, a, s):
    """Of the states at the six different times, and then the effect."""
    x, effect, gaps = z[:-1], z[-1], np.diff(np.unique(TIME))
    leaving, at = INPUT[[0, 1, 3, 4, 5]], [0, 1, 2, 2, 3, 4, 5]
    mean = x[:-1] - a * np.sin(x[:-1]) * gaps + leaving
    steps = stats.norm.logpdf(x[1:], mean, s * np.sqrt(gaps) * np.exp(x[:-1] / 5))
    readings = stats.poisson.logpmf(COUNTS, np.exp(x[at] + effect * INPUT))
    return stats.norm.logpdf(x[0], a) + steps.sum() + np.nansum(readings)


def dense_laplace(density, start, h=1e-3):
    peak = optimize.minimize(lambda z: -density(z), start, jac="3-point", tol=1e-10).x
    steps = h * np.eye(len(peak))
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = np.array(
        [
            [sum(-p * q * density(peak + p * i + q * j) for p, q in corners) for i in steps]
            for j in steps
        ]
    ) / (4 * h * h)
    value = density(peak) - np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2
    return value, np.linalg.inv(hessian)


def assert_exact_gradient(likelihood, theta, tolerance=1e-6):
    steps = 5e-4 * np.eye(theta.size)[:-1]
    differences = sum(
        weight * likelihood.evaluate(theta + k * steps, np.ones(len(steps), bool)).log_likelihood
        for k, weight in {-2: 1, -1: -8, 1: 8, 2: -1}.items()
    )
    slopes = likelihood.gradient(theta, ONE)[1][0, :-1]
    assert slopes == pytest.approx(differences / 6e-3, rel=tolerance, abs=tolerance)


def grid_smoother(y, mu, rho, sigma):
    """The volatility's log-likelihood, and the mean and sd of h at each row."""
    h, step = np.linspace(-8, 6, 500, retstep=True)
    move = stats.norm.pdf(h, mu + rho * (h[:, None] - mu), sigma) * step
    fits = stats.norm.pdf(y[:, None], 0, np.exp(h / 2))
    ahead, behind = [stats.norm.pdf(h, mu, sigma / np.sqrt(1 - rho**2)) * step * fits[0]], [h**0]
    for early, late in zip(fits[1:], fits[:0:-1], strict=True):
        ahead.append(ahead[-1] @ move * early)
        behind.insert(0, move @ (late * behind[0]))
    both = np.array(ahead) * behind / ahead[-1].sum()
    return np.log(ahead[-1].sum()), both @ h, np.sqrt(both @ h**2 - (both @ h) ** 2)


def test_the_value_and_sds_are_those_of_the_dense_hessian_on_the_states():
    likelihood, theta = bent(), np.array([[0.4, 0.6, 0]])
    value, covariance = dense_laplace(lambda z: bent_density(z, 0.4, 0.6), np.zeros(7))
    assert likelihood.evaluate(theta, ONE).log_likelihood == pytest.approx(value, abs=1e-5)
    sds = np.sqrt(np.diag(covariance))
    table = likelihood.smooth(theta)[0]
    assert table[:, 0, 1] == pytest.approx(sds[[0, 1, 2, 2, 3, 4, 5]], rel=1e-4)
    assert table[:, 1, 1] == pytest.approx(sds[-1], rel=1e-4)


def test_the_gradient_is_exact():
    assert_exact_gradient(bent(), np.array([[0.4, 0.6, 0]]))


def test_the_volatility_has_the_value_that_tmb_gives():
    likelihood = likelihood_of(VOLATILITY, series_of(pound_returns()))
    theta = np.array([[-0.9183, 0.97432, 0.16973, 0]])
    assert likelihood.evaluate(theta, ONE).log_likelihood == pytest.approx(-918.791, abs=1e-3)
    assert_exact_gradient(likelihood, theta + np.array([0.3, -0.1, 0.1, 0]))


def test_neither_earlier_calls_nor_threads_change_an_answer():
    rng = np.random.default_rng(0)
    series, inside = series_of(rng.standard_t(4, 600)), np.ones(40, bool)
    theta = rng.uniform([-1, 0, 0.05, 0], [1, 0.95, 1, 0], (40, 4))
    one, two = (likelihood_of(VOLATILITY, series, threads=count) for count in (1, 2))
    first = np.column_stack(one.gradient(theta, inside))
    assert np.array_equal(first, np.column_stack(two.gradient(theta, inside)))
    drawn = [each.draw_paths(theta, np.random.default_rng(1)) for each in (one, two)]
    assert all(map(np.array_equal, *drawn))
    assert np.column_stack(one.gradient(theta, inside)) == pytest.approx(first, abs=1e-6)


def test_the_kernel_needs_nothing_from_its_workspace():
    volatility = likelihood_of(VOLATILITY, series_of(np.random.default_rng(0).normal(size=300)))
    for likelihood, theta in (
        (bent(), np.array([[0.4, 0.6, 0], [0.4, -1, 0], [-0.2, 0.3, 0]])),
        (volatility, np.array([[0.1, 0.9, 0.3, 0], [0, 2, 1, 0], [-0.4, 0.5, 0.6, 0]])),
    ):
        cold = likelihood.kernel
        expected = np.column_stack(likelihood.gradient(theta, np.ones(3, bool)))
        assert np.isfinite(expected[:, 0]).tolist() == [True, False, True]
        for address, constants, size in (cold, likelihood.kernel):
            found = np.full(expected.shape, np.nan)
            _each(address, constants, np.full(size, np.nan), theta, found)
            assert found == pytest.approx(expected, abs=1e-6)


UNSTABLE = """
param q ~ HalfNormal(1)
state x[3]
obs y[3]
init { x ~ Normal(0, 1) }
step { x' ~ Normal([[1.2, 0.3, 0], [-0.4, 1.1, 0.1], [0.2, 0, 0.9]] @ x, q) }
observe { y ~ Normal(x, 1) }
"""


def test_an_unstable_step_does_not_amplify_rounding():
    series = series_of(np.random.default_rng(0).normal(size=(400, 3)))
    likelihood, theta = likelihood_of(UNSTABLE, series), np.array([[0.7, 0]])
    assert_exact_gradient(likelihood, theta)
    sds = likelihood.smooth(theta)[0, :, :, 1]
    assert sds[350] == pytest.approx(sds[50], rel=1e-9)


def test_a_step_with_an_sd_of_zero_is_the_constant_model():
    y = np.array([0.3, -1.2, 2.0])
    value, _ = likelihood_of(VOLATILITY, series_of(y)).gradient(np.array([[0.4, 0.5, 0, 0]]), ONE)
    assert value == pytest.approx(stats.norm.logpdf(y, 0, np.exp(0.2)).sum())


def test_the_weights_correct_the_likelihood_and_the_states():
    y, given = np.random.default_rng(3).standard_t(3, 60), {"mu": 0, "rho": 0.6, "sigma": 1.2}
    exact, mean, sd = grid_smoother(y, **given)
    found = run("smooth", VOLATILITY, y, "laplace", given)
    assert not found.concerns
    assert abs(found.details["laplace_log_likelihood"] - exact) > 4 * found.log_likelihood_se
    assert found.log_likelihood == pytest.approx(exact, abs=4 * found.log_likelihood_se)
    assert (np.abs(found.states["h"].mean - mean) < 4.5 * sd / np.sqrt(1400)).all()
    assert found.states["h"].sd == pytest.approx(sd, rel=0.1)
    assert found.paths["volatility"] == pytest.approx(np.exp(found.paths["h"] / 2))


def test_the_gaussians_mean_allows_for_the_skew():
    y = np.random.default_rng(3).normal(size=60)
    _, mean, sd = grid_smoother(y, 0, 0.9, 0.4)
    table = likelihood_of(VOLATILITY, series_of(y)).smooth(np.array([[0, 0.9, 0.4, 0]]))[0]
    assert (np.abs(table[:, 0, 0] - mean) < 0.03 * sd).all()
    assert table[:, 1, 0] == pytest.approx(np.exp(mean / 2 + sd**2 / 8), rel=0.01)


def test_the_weights_are_unbiased_on_a_nonlinear_step():
    likelihood, rng = bent(), np.random.default_rng(0)
    theta = np.array([[0.4, 0.6, 0]])
    estimates = []
    for likelihood.particles in (32, 256):
        weights = likelihood.many_paths(theta, rng, 4000)[1][0]
        estimates.append((log_mean_exp(weights), np.exp(weights).std() / np.sqrt(4000)))
    (few, error), (many, other) = estimates
    assert few == pytest.approx(many, abs=4 * np.hypot(error, other))


def test_several_modes_are_reported_and_one_is_not():
    y = np.array([9.0, 7.5, 10.2, 8.8, 9.4, 6.9])
    found = run("smooth", SQUARED, y, "laplace", {"centre": 0.1})
    assert [concern.code for concern in found.concerns] == ["several-path-modes"]
    assert not run("smooth", SQUARED, y + 400, "laplace", {"centre": 20}).concerns


def test_a_search_that_ends_at_no_peak_is_reported():
    likelihood = likelihood_of(SQUARED, series_of([9.0, 7.5]))  # it starts on a saddle
    modes = likelihood.evaluate(np.zeros((1, 1)), ONE)
    assert modes.log_likelihood == -np.inf
    assert [concern.code for concern in modes.concerns()] == ["no-path-mode"]
    assert "no peak" in modes.failure().message


def test_a_flat_start_that_the_data_never_see_is_named():
    with pytest.raises(InferenceError, match="do not determine the flat start"):
        bent(inputs=np.zeros(7)).smooth(np.array([[0.4, 0.6, 0]]))


def test_a_discrete_state_is_refused_with_its_line():
    text = (
        "state n\nobs y\ninit { n = 1 }\nstep { n' ~ Poisson(n + 1) }\nobserve { y ~ Poisson(n) }"
    )
    with pytest.raises(ModelError, match="is Poisson") as caught:
        job_of("smooth", program_of(text), series_of([1.0]), "laplace")
    assert caught.value.span.line == 4


@pytest.mark.parametrize("method", ["auto", "mle", "marginal"])
def test_a_gradient_through_equations_is_refused_with_a_remedy_that_works(method):
    text = """param r ~ HalfNormal(1); state x; obs y
    init { x ~ LogNormal(0, 0.3) }
    step { e ~ Normal(0, 0.1); d/dt x = r * x * (1 - x / 5) + e * x }
    observe { y ~ Poisson(x) }"""
    with pytest.raises(ModelError, match="no gradient through d/dt") as caught:
        registry.choose("fit", method, program_of(text), "laplace")
    assert caught.value.span.line == 3
    euler = text.replace("d/dt x = r * x * (1 - x / 5)", "x' = x + dt * r * x * (1 - x / 5)")
    assert registry.choose("fit", method, program_of(euler), "laplace").filter.name == "laplace"


def test_auto_smooths_by_laplace_only_where_the_path_has_one_mode():
    y = np.array([9.0, 7.5, 10.2, 8.8, 9.4, 6.9])
    assert run("smooth", VOLATILITY, y, set={"mu": 4, "rho": 0.5, "sigma": 0.3}).method == "laplace"
    found = run("smooth", SQUARED, y, set={"centre": 0.1})
    assert (found.method, found.details["reason"]) == ("smc", "the path has several modes")


def test_the_best_of_very_many_modes_is_not_taken_for_the_only_one():
    y = np.random.default_rng(0).uniform(100, 400, 300)  # their heights differ by hundreds
    likelihood = likelihood_of(SQUARED.replace("centre = 0", "centre = 0.1"), series_of(y))
    for seed in range(5):
        (doubt,) = likelihood.doubts(np.zeros((1, 1)), np.random.default_rng(seed))
        assert doubt.code == "several-path-modes"


def test_params_at_which_the_search_went_astray_are_looked_at_again():
    # The path with no noise lies on a saddle, unless the readings are so poor that it is the mode.
    text = "param h ~ HalfNormal(1)" + SQUARED.replace("x^2, 0.5", "x^2, h")
    series, rng = series_of([9.0, 7.5]), np.random.default_rng(0)
    likelihood, wide = likelihood_of(text, series), np.array([[40.0, 0]])
    assert not likelihood.doubts(wide, rng)
    likelihood = likelihood_of(text, series)
    assert likelihood.evaluate(np.array([[0.5, 0]]), ONE).log_likelihood == -np.inf
    (doubt,) = likelihood.doubts(wide, rng)
    assert (doubt.code, doubt.serious) == ("no-path-mode", True)
