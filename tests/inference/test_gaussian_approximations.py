"""The extended and unscented filters, against their textbook forms and on what they refuse."""

import numpy as np
import pytest
from scipy import stats

from driftline.common.errors import InferenceError
from driftline.compiler.structure.gaussian import gaussian_obstacle

from support.models import program_of, run

APPROXIMATE = ["ekf", "ukf"]
W = np.array([[0.5, -0.3], [0.2, 0.8]])
CURVED = f"""
time solver="rk4"
const W = {W.tolist()}
state x, z
obs count, level
init {{ x ~ Normal(5, 0.3); z ~ Gamma(mu=1, sigma=0.2) }}
step {{
  x' ~ Normal(sin(x) + 5, 0.2 * z)
  push ~ Normal(0, 0.3)
  d/dt z = 1 - z * exp(push)
}}
observe {{
  count ~ Poisson(3 + sum(tanh(W @ [x - 4, z])))
  v ~ Normal(2, 0.3)
  level = round(db(x + v), to=0.5)
}}
"""
BEARING = """
const centre = 0
state heading
obs seen
init { heading ~ WrappedNormal(centre, 0.1) }
step { heading' ~ WrappedNormal(heading, 0.05) }
observe { seen ~ WrappedNormal(atan2(sin(heading), cos(heading)), 0.05) }
"""


def curved_step(v, centre):
    x, z, e, push = v

    def rate(z):
        return 1 - z * np.exp(0.3 * push)

    k1 = rate(z)
    k2 = rate(z + k1 / 2)
    k3 = rate(z + k2 / 2)
    return np.array(
        [np.sin(x) + 5 + 0.2 * centre[1] * e, z + (k1 + 2 * k2 + 2 * k3 + rate(z + k3)) / 6]
    )


def curved_observe(v, centre):
    def rate(x, z):
        return 3 + np.tanh(W @ [x - 4, z]).sum()

    x, z, e, background, rounding = v
    level = 10 * np.log10(x + 2 + 0.3 * background) + 0.5 / 12**0.5 * rounding
    return np.array([rate(x, z) + rate(*centre) ** 0.5 * e, level])


def transform(method, function, mean, cov, noises):
    """The mean, covariance and cross-covariance, by complex steps or by weighted sigma points."""
    factor, centre = np.eye(2 + noises), np.append(mean, np.zeros(noises))
    factor[:2, :2] = np.linalg.cholesky(cov)
    if method == "ekf":
        slopes = np.array([function(centre + 1e-30j * d, mean).imag * 1e30 for d in factor.T])
        return function(centre, mean), slopes.T @ slopes, factor[:2] @ slopes
    offsets = 3**0.5 * np.vstack([np.zeros(len(centre)), factor.T, -factor.T])
    weights = np.append(1 - len(centre) / 3, np.full(2 * len(centre), 1 / 6))
    values = np.array([function(centre + offset, mean) for offset in offsets])
    gaps = values - weights @ values
    return weights @ values, gaps.T * weights @ gaps, offsets[:, :2].T * weights @ gaps


def textbook(method, data):
    mean, cov, total = np.array([5.0, 1.0]), np.diag([0.09, 0.04]), 0.0
    filtered, predicted = [], []
    for row, y in enumerate(data):
        if row:
            predicted.append(transform(method, curved_step, mean, cov, 2))
            mean, cov, _ = predicted[-1]
        expected, spread, cross = transform(method, curved_observe, mean, cov, 3)
        seen = ~np.isnan(y)
        spread = spread[seen][:, seen]
        gain = cross[:, seen] @ np.linalg.inv(spread)
        total += stats.multivariate_normal(expected[seen], spread).logpdf(y[seen])
        total += seen[1] * np.log(0.5)  # a rounded value has a probability
        mean, cov = mean + gain @ (y - expected)[seen], cov - gain @ spread @ gain.T
        filtered.append((mean, cov))
    smoothed = [filtered[-1]]
    for (mean, cov), (ahead, spread, cross) in zip(filtered[-2::-1], predicted[::-1], strict=True):
        gain, (later, later_cov) = cross @ np.linalg.inv(spread), smoothed[0]
        smoothed.insert(
            0, (mean + gain @ (later - ahead), cov + gain @ (later_cov - spread) @ gain.T)
        )
    return total, filtered, smoothed


@pytest.mark.parametrize("method", APPROXIMATE)
def test_a_nonlinear_model_matches_the_textbook_filter_and_smoother(method):
    data = np.array([[4, 8.5], [2, np.nan], [np.nan, 7.5], [5, 8.0], [3, 7.5]])
    total, *expected = textbook(method, data)
    for task, beliefs in zip(("filter", "smooth"), expected, strict=True):
        result = run(task, CURVED, data, method)
        found = np.transpose([result.states[name][:2] for name in "xz"])
        wanted = [(mean, np.diag(cov) ** 0.5) for mean, cov in beliefs]
        np.testing.assert_allclose(found, wanted, rtol=1e-9)
        assert result.log_likelihood == pytest.approx(total, abs=1e-9)
        # The textbook filter takes the same single Runge-Kutta step, which is 0.3% off.
        assert [concern.code for concern in result.concerns] == ["coarse-step"]


@pytest.mark.parametrize("method", APPROXIMATE)
def test_rotating_the_problem_rotates_the_answer(method):
    seen = np.radians([-1, 1, -2, 3, 1, -1])
    plain = run("filter", BEARING, seen, method)
    turned = run("filter", BEARING, -np.angle(-np.exp(-1j * seen)), method, {"centre": np.pi})
    before, after = plain.states["heading"], turned.states["heading"]
    assert (abs(after.mean) <= np.pi).all()
    np.testing.assert_allclose(np.exp(1j * after.mean), -np.exp(1j * before.mean), atol=1e-12)
    np.testing.assert_allclose(after.sd, before.sd)
    assert turned.log_likelihood == pytest.approx(plain.log_likelihood)


@pytest.mark.parametrize("method", APPROXIMATE)
def test_a_lost_track_is_named_by_its_row(method):
    seen = np.random.default_rng(0).normal(0, 0.05, 60)
    assert not run("filter", BEARING, seen, method).concerns
    seen[36] = 1.6
    (concern,) = run("filter", BEARING, seen, method).concerns
    assert concern.code == "track-lost"
    assert concern.serious
    assert "row 37 " in concern.message


def test_a_censored_reading_gives_the_exact_moments_and_probability():
    text = """
    const centre = 1
    state x
    obs y
    init { x ~ Normal(centre, 2) }
    step { x' = x }
    observe { v ~ Normal(0, 0.5); y = min(max(x + v, 0), 3) }
    """
    x = np.linspace(-30, 60, 90_001)
    likelihoods = {
        0: stats.norm.cdf(0, x, 0.5),
        2: stats.norm.pdf(2, x, 0.5),
        3: stats.norm.sf(3, x, 0.5),
    }
    for y, centre in ((0, 1), (2, 1), (3, 1), (3, 30), (3, -9)):
        mass = stats.norm.pdf(x, centre, 2) * likelihoods[y] * 0.001
        mean = np.average(x, weights=mass)
        sd = np.average((x - mean) ** 2, weights=mass) ** 0.5
        result = run("filter", text, [y], "ekf", {"centre": centre})
        np.testing.assert_allclose(result.states["x"][:2], [[mean], [sd]], rtol=1e-8)
        assert result.log_likelihood == pytest.approx(np.log(mass.sum()), abs=1e-8)


def test_counts_pass_by_their_moments_and_a_missing_value_checks_nothing():
    text = """
    const first = 20
    state n
    obs y
    init { n ~ Normal(first, 2) }
    step { kept ~ Binomial(n, 0.9); born ~ Poisson(kept / 2); n' = kept + born }
    observe { y ~ Binomial(n, 0.5) }
    """
    n = run("filter", text, [np.nan] * 2, "ekf", {"first": 20.5}).states["n"]
    kept, kept_variance = 0.9 * 20.5, 0.81 * 4 + 0.09 * 20.5
    assert n.mean[1] == pytest.approx(1.5 * kept)
    assert n.sd[1] ** 2 == pytest.approx(2.25 * kept_variance + kept / 2)
    assert run("filter", text, [np.nan], "ekf", {"first": -5}).log_likelihood == 0
    with pytest.raises(InferenceError, match=r"row 1 .*Binomial for 'y'"):
        run("filter", text, [3], "ekf", {"first": -5})


def test_counts_with_a_known_total_say_what_all_but_the_last_say():
    text = """
    state p
    obs y[2]
    init { p ~ Beta(2, 2) }
    step { p' = p }
    observe { y ~ Multinomial(100, [p, 1 - p]) }
    """
    for row in ([60, 40], [60, np.nan], [np.nan, 40]):
        result = run("filter", text, [row], "ekf")
        assert result.states["p"].mean[0] == pytest.approx(0.5 + 0.1 * 500 / 525)
        assert result.log_likelihood == pytest.approx(stats.norm.logpdf(60, 50, 525**0.5))


def model(step="x' ~ Normal(x, 1)", observe="y ~ Normal(x, 1)", other="h' = h", first="h = 0"):
    return program_of(
        f"const table = [1, 2]; state x, h; obs y\ninit {{ x ~ Normal(0, 1); {first} }}\n"
        f"step {{ {step}\n{other} }}\nobserve {{ {observe} }}"
    )


VOLATILE = "h' ~ Normal(0.9 * h, 1)"


@pytest.mark.parametrize(
    ("parts", "methods", "line", "words"),
    [
        ({"step": "x' ~ Normal(sin(x), 1)"}, "kalman", 3, "linear"),
        ({"step": "x' ~ Normal(x, abs(x))"}, "kalman", 3, "known size"),
        ({"observe": "y ~ StudentT(4, x, 1)"}, "kalman", 5, "normal"),
        ({"observe": "y ~ Cauchy(x, 1)"}, "ekf ukf", 5, "variance"),
        ({"observe": "y ~ Normal(0, exp(x / 2))"}, "ekf ukf", 5, "nothing about 'x'"),
        ({"observe": "y ~ Normal(x, exp(h))", "other": VOLATILE}, "ekf ukf", 5, "about 'h'"),
        ({"step": "x' ~ Normal(x, exp(h))", "other": VOLATILE}, "ekf ukf", 3, "about 'h'"),
        ({"observe": "y ~ Normal(1 if x > 0 else 0, 1)"}, "ekf ukf", 5, "nothing about 'x'"),
        ({"observe": "y ~ Normal(floor(x), 1)"}, "ekf ukf", 5, "rounds"),
        ({"observe": "y ~ Normal(table[x], 1)"}, "ekf ukf", 5, "index"),
        ({"other": "h' ~ Bernoulli(0.5)"}, "ekf ukf", 4, "discrete"),
        (
            {"step": "b ~ Bernoulli(0.1); w ~ Normal(0, 1); x' = x + b * w"},
            "ekf ukf",
            3,
            "discrete",
        ),
        ({"step": "w[3] ~ Normal(0, 1); x' = x + w[0] * w[1] + w[2]"}, "ekf ukf", 3, "ignore"),
        ({"step": "w ~ Normal(0, 1); x' = x + w ** 2"}, "ekf", 3, "ignore"),
        ({"observe": "y ~ Truncated(Gamma(exp(x), 1), lower=1)"}, "ekf", 5, "derivative"),
    ],
)
def test_what_would_be_useless_is_refused_at_its_line(parts, methods, line, words):
    for method in methods.split():
        error = gaussian_obstacle(method, model(**parts))
        assert words in error.message
        assert error.span.line == line


@pytest.mark.parametrize(
    ("parts", "methods"),
    [
        (
            {"step": "x' ~ Normal(table[h % 2] * x, exp(h))", "other": "h' = h + 1"},
            "kalman ekf ukf",
        ),
        ({"observe": "v ~ Normal(0, 1); y = 2 * x + v"}, "kalman"),
        ({"step": "w ~ Normal(0, 1); x' = x + w ** 2"}, "ukf"),
        ({"step": "b ~ Bernoulli(0.5); x' = x + 2 * b - 1"}, "ekf ukf"),
        ({"step": "s ~ Gamma(2, 2); w ~ Normal(0, 1); x' = x + sqrt(s) * w"}, "ekf ukf"),
        ({"step": "x' ~ Truncated(Normal(x, 1), lower=0)"}, "ekf ukf"),
        ({"observe": "y ~ Normal(x, exp(h))", "other": "h' = x"}, "ekf ukf"),
        ({"observe": "y ~ Truncated(Gamma(exp(x), 1), lower=1)"}, "ukf"),
    ],
)
def test_what_can_work_is_accepted(parts, methods):
    for method in methods.split():
        assert gaussian_obstacle(method, model(**parts)) is None
