"""Maximum likelihood against closed forms, SciPy's optimiser and the Nile's published values."""

import numpy as np
import pytest
from scipy import optimize
from statsmodels.datasets import nile

from driftline.common.errors import ModelError
from driftline.inference.parameters.mle import fitting, noisy
from driftline.inference.parameters.mle.climbing import _Catchment, climb
from driftline.inference.parameters.mle.surface import Surface, point_at
from driftline.inference.parameters.starts import find_candidates

from support import mites
from support.gaussian import autoregression
from support.likelihoods import Written, bell, posterior_of
from support.models import run

LEVEL = """
const unit = 1; const slope = 1; const first_variance = 1e7
param q ~ HalfNormal(unit); param r ~ HalfNormal(unit)
param step_sd = sqrt(q)
state x
obs y
init { x ~ Normal(0, var=first_variance) }
step { x' ~ Normal(slope * x, var=q) }
observe { y ~ Normal(x, var=r) }
"""
FLOW = nile.load_pandas().data["volume"].to_numpy()


@pytest.mark.parametrize("prior_scale", [1, 1e4, 1e9])
def test_the_nile_variances_whatever_the_prior(prior_scale):
    found = run("fit", LEVEL, FLOW, "mle", {"unit": prior_scale})
    assert found.estimates["r"].estimate == pytest.approx(15099, rel=0.001)
    assert found.estimates["q"].estimate == pytest.approx(1469.1, rel=0.001)
    assert not found.concerns


def dense_maximum(data):
    def cost(point):
        return -autoregression(data, 0.8, 1.0, *np.sqrt(point)).log_likelihood

    best = optimize.minimize(cost, [1.0, 1.0], method="Nelder-Mead", options={"xatol": 1e-7})
    h = 1e-3 * np.eye(2)
    curvature = [
        [sum(s * t * cost(best.x + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in h]
        for b in h
    ]
    return best.x, np.sqrt(np.diag(np.linalg.inv(np.array(curvature) / 4e-6))), -best.fun


# In standard errors. An error of a fifth of one adds only 4% to an estimate's variance.
@pytest.mark.parametrize(("inner", "tolerance"), [("kalman", 1e-3), ("bootstrap", 0.2)])
def test_estimates_and_errors_match_a_dense_gaussian(inner, tolerance):
    rng, x = np.random.default_rng(2), np.zeros(60)
    for row in range(1, len(x)):
        x[row] = 0.8 * x[row - 1] + rng.normal()
    data = x + rng.normal(size=len(x))
    point, errors, height = dense_maximum(data)
    found = run("fit", LEVEL, data, "mle", {"slope": 0.8, "first_variance": 1}, filter=inner)
    (q, q_se), (r, r_se) = found.estimates["q"], found.estimates["r"]
    assert found.details.get("monte_carlo_error_in_se", 0) < tolerance / 3 and not found.concerns
    np.testing.assert_array_less(abs(np.array([q, r]) - point), tolerance * errors)
    np.testing.assert_allclose([q_se, r_se], errors, rtol=tolerance)
    assert found.estimates["step_sd"].se == pytest.approx(q_se / (2 * np.sqrt(q)), rel=1e-4)
    error = found.log_likelihood_se or 0
    assert abs(found.log_likelihood - height) < 4 * error + tolerance**2


@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_units_do_not_matter(unit):
    settings = {"unit": unit**2, "first_variance": 1e7 * unit**2}
    found = run("fit", LEVEL, FLOW * unit, "mle", settings)
    assert found.estimates["q"].estimate / unit**2 == pytest.approx(1469.1, rel=0.001)


def test_a_variance_at_the_edge_has_no_error_and_a_warning():
    found = run("fit", LEVEL, np.tile([1.0, -1.0], 20), "mle")
    assert found.estimates["q"].estimate == 0 and np.isnan(found.estimates["q"].se)
    assert found.estimates["r"].se == pytest.approx(40 / 39 * np.sqrt(2 / 39), rel=0.01)
    (vague,) = (concern for concern in found.concerns if concern.code == "no-clear-peak")
    assert "edge" in vague.message and "q = 0" in vague.message and not vague.serious
    assert found.details["on_edge"] == ["q"] and not found.details["not_identified"]
    assert found.estimates["step_sd"].estimate == 0 and np.isnan(found.estimates["step_sd"].se)


def maximised(likelihood):
    posterior = posterior_of(likelihood)
    if likelihood.exact:
        return fitting.maximise(Surface(posterior))[0]
    ranked, spread = find_candidates(posterior)
    maximum = noisy.polish(
        lambda z: (posterior, posterior.log_likelihood_variance(z)), ranked[0], np.diag(spread)
    )
    batch = posterior.populate(np.tile(maximum.peak.z, (32, 1))).batch
    found = fitting.result_of(posterior, maximum.peak, batch)
    found.concerns += maximum.concerns
    return found


@pytest.mark.parametrize(("sd", "tolerance"), [(0, 1e-6), (0.3, 0.05)])
def test_a_likelihood_that_is_not_a_filter(sd, tolerance):
    found = maximised(Written(bell, sd))
    np.testing.assert_allclose(found.estimates["a"], [0.5, 0.5], atol=tolerance)
    assert not found.concerns


@pytest.mark.parametrize(
    ("likelihood", "code"),
    [
        (Written(lambda a: bell(abs(a)) + a / 10), "several-peaks"),
        (Written(np.zeros_like), "no-clear-peak"),
        (Written(lambda a: a), "search-unfinished"),
        (Written(lambda a: 50 * a, 0.3), "search-unfinished"),
        (Written(bell, 2), "noisy-likelihood"),
    ],
)
def test_a_search_that_fails_says_how(likelihood, code):
    assert code in [concern.code for concern in maximised(likelihood).concerns]


SHARES = """
param p[3] ~ Dirichlet([9, 1, 1]); param a ~ Normal(0, 1); param b ~ Normal(0, 1)
obs y[3], z
observe { y ~ Multinomial(100, p); z ~ Normal(a + b, 1) }
"""


def test_a_simplex_and_params_that_only_count_as_a_sum():
    found = run("fit", SHARES, [[20, 30, 50, 1.5]], "mle")
    p = np.array([0.2, 0.3, 0.5])
    np.testing.assert_allclose(found.estimates["p"], [p, np.sqrt(p * (1 - p) / 100)], rtol=1e-3)
    assert found.estimates["a"].estimate + found.estimates["b"].estimate == pytest.approx(1.5)
    assert np.isnan([found.estimates["a"].se, found.estimates["b"].se]).all()
    assert found.details["not_identified"] == ["a", "b"]
    assert ["cannot separate a and b" in concern.message for concern in found.concerns] == [True]
    assert found.aic == pytest.approx(2 * 4 - 2 * found.log_likelihood)


@pytest.mark.parametrize("empty", range(3))
def test_a_share_that_is_never_seen_is_on_the_edge(empty):
    p = np.insert([0.3, 0.7], empty, 0)
    found = run("fit", SHARES, [[*np.rint(100 * p), 1.5]], "mle", {"b": 0}, guess={"p[1]": 0.9})
    errors = np.where(p > 0, np.sqrt(p * (1 - p) / 100), np.nan)
    np.testing.assert_allclose(found.estimates["p"], [p, errors], rtol=1e-4)
    assert found.details["on_edge"] == [f"p[{empty}]"]


@pytest.mark.parametrize("shapes", [(4e-4, 2), (2, 1e-4), (1e-3, 1e-3), (1e6, 1e6), (1e5, 1)])
def test_a_prior_gives_only_the_range_of_a_share(shapes):
    text = "const a = 1; const b = 1; param p ~ Beta(a, b); obs y; observe { y ~ Binomial(200, p) }"
    counts = [2, 3, 1, 4, 2, 0, 3, 5, 2, 2]
    found = run("fit", text, counts, "mle", dict(zip("ab", shapes, strict=True)))
    np.testing.assert_allclose(found.estimates["p"], [0.012, (0.012 * 0.988 / 2000) ** 0.5], 1e-3)
    assert not found.concerns


@pytest.mark.parametrize(
    ("centre", "width", "shape"),
    [(0, 1e-9, 1e-3), (0, 1e12, 1e-3), (-1e7, 1, 1e6), (0, 1, 1e-8), (1e-3, 1e-6, 1e4)],
)
@pytest.mark.parametrize("seed", [1, 2])
def test_priors_that_are_vague_or_far_off_change_nothing(centre, width, shape, seed):
    text = """const centre = 0; const width = 1; const shape = 1
    param mu ~ Normal(centre, width); param sd ~ Gamma(shape, shape)
    obs y; observe { y ~ Normal(mu, sd) }"""
    settings = {"centre": centre, "width": width, "shape": shape}
    found = run("fit", text, FLOW, "mle", settings, seed)
    np.testing.assert_allclose(found.estimates["mu"], [FLOW.mean(), FLOW.std() / 10], 1e-4)
    assert found.estimates["sd"].estimate == pytest.approx(FLOW.std(), 1e-4) and not found.concerns


TONES = """param frequency ~ Uniform(0.05, 3); param a ~ Normal(0, 2); param b ~ Normal(0, 2)
param noise ~ HalfNormal(2); obs y
observe { y ~ Normal(a * sin(frequency * t) + b * cos(frequency * t), noise) }"""


@pytest.mark.parametrize("seed", range(1, 5))
def test_the_strongest_of_many_tones_is_found(seed):
    t, rng = np.arange(400), np.random.default_rng(seed)
    data = np.sin(1.9 * t + seed) + 0.6 * np.sin(0.7 * t) + rng.normal(size=len(t))

    def squares(frequency):
        design = np.column_stack([np.sin(frequency * t), np.cos(frequency * t)])
        return np.linalg.lstsq(design, data)[1][0]

    best = optimize.minimize_scalar(squares, bounds=(1.895, 1.905), options={"xatol": 1e-9})
    found = run("fit", TONES, data, "mle", seed=seed)
    assert found.estimates["frequency"].estimate == pytest.approx(best.x, abs=1e-6)
    assert [concern.code for concern in found.concerns] == ["several-peaks"]


@pytest.mark.parametrize(("other", "heads_there"), [(2.5, True), (30.0, False)])
def test_a_search_joins_a_known_peak_early_unless_it_heads_for_another(other, heads_there):
    surface = Surface(posterior_of(Written(lambda a: np.logaddexp(bell(a), bell(a - other) - 1))))
    known, scales = climb(surface, np.zeros(1), np.ones(1)), np.ones(1)
    start = point_at(surface, np.array([2.4]), scales)
    assert _Catchment(surface, [known]).holds(start) != heads_there
    end = climb(surface, start.z, scales, [known])
    assert end.z == pytest.approx(0.5 + other * heads_there, abs=1e-3)


def test_mirror_images_get_a_notice_and_no_warning():
    surface = Surface(posterior_of(Written(lambda a: bell(abs(a)))))
    for guess in (-3.0, 3.0):
        found, _ = fitting.maximise(surface, {"a": np.array(guess)}, 12)
        assert found.estimates["a"].estimate == pytest.approx(np.copysign(0.5, guess))
        assert not found.concerns and "signs flip" in found.notices[0]


def test_a_whole_number_is_refused():
    with pytest.raises(ModelError, match="'n' is a whole number"):
        run("fit", "param n ~ Poisson(3)\nobs y\nobserve { y ~ Binomial(n, 0.5) }", [1], "mle")


@pytest.mark.study
def test_the_mites_by_iterated_filtering():
    """With its N(0, 1) prior the posterior is 1.94 ± 0.118, so the likelihood peaks at 1.967."""
    found = run("fit", mites.MODEL, mites.field_series(), "mle")
    np.testing.assert_allclose(found.estimates["q0"], [1.967, 0.119], atol=0.02)
