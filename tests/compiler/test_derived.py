"""Observations that are set with `=`, against integration over the draw, and against SciPy."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from driftline.common.errors import DataError, ModelError
from driftline.compiler.distributions import Noise
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import symbol
from driftline.compiler.kernels.density import new_states, step_density
from driftline.compiler.runtime.elementary import log_ndtr
from driftline.inference.diagnostics.support import check_support

from support import mites
from support.models import program_of, run, series_of

X = symbol("state", "x")
FUNCTIONS = {
    **{name: getattr(np, name) for name in ("exp", "log", "log1p", "expm1", "sqrt", "tanh")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "clip", "hypot", "sin", "cos", "tan")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "max": np.fmax, "min": np.fmin},
    "sigmoid": special.expit,
    "logit": special.logit,
    "softplus": lambda u: np.logaddexp(0, u),
    "db": lambda u: 10 * np.log10(u),
    "undb": lambda u: 10 ** (u / 10),
    "round": lambda u, to=1: np.rint(u / to) * to,
}
BASES = {
    "Normal(0.5, 1)": stats.norm(0.5, 1),
    "StudentT(4, 0, 1)": stats.t(4),
    "Cauchy(0, 1)": stats.cauchy(),
    "Laplace(0, 1)": stats.laplace(),
    "HalfNormal(2)": stats.halfnorm(0, 2),
    "HalfCauchy(1)": stats.halfcauchy(),
    "LogNormal(0, 0.5)": stats.lognorm(0.5),
    "Exponential(2)": stats.expon(0, 0.5),
    "Gamma(3, 2)": stats.gamma(3, scale=0.5),
    "InverseGamma(3, 2)": stats.invgamma(3, scale=2),
    "Uniform(0.1, 0.9)": stats.uniform(0.1, 0.8),
    "Beta(2, 3)": stats.beta(2, 3),
    "Truncated(Normal(0, 1), lower=0.2, upper=2)": stats.truncnorm(0.2, 2),
    "NormalMixture([0.5, 0.5], [1, 1], 2)": stats.norm(1, 2),
    "GramCharlier(1, 2, [0, 0])": stats.norm(1, 2),
}
NORMAL, GAMMA, UNIFORM = "Normal(0.5, 1)", "Gamma(3, 2)", "Uniform(0.1, 0.9)"
SMOOTH = [
    *((NORMAL, f"{name}(x * v)") for name in ("exp", "expm1", "tanh", "sigmoid", "softplus")),
    *((UNIFORM, f"x * {name}(v)") for name in ("asin", "acos", "sin", "cos", "tan", "logit")),
    *((NORMAL, text) for text in ("x * exp(v)", "atan(x - v)", "(x * v - 9)**3", "2**(v / x)")),
    *((NORMAL, text) for text in ("log(x + v)", "sqrt(x - v)", "log1p(v)", "(x + v)**1.5")),
    *((NORMAL, text) for text in ("1 / (x + v)", "exp(v) / (1 + exp(v))", "x * v + v - x")),
    *((GAMMA, text) for text in ("x / v", "(x * v)**2", "v**-0.7", "v / (2 + v)", "hypot(x, v)")),
    *((GAMMA, text) for text in ("abs(x * v)", "undb(x + v)", "v if x > 0 else 1 - 2 * v")),
]
WRAPPERS = [
    "round({}, to=0.25)",
    "max({}, 0.3)",
    "min(round({}, to=0.5), 1.2)",
    "1 - x * floor(clip({}, -0.5, 2.5))",
]
POINTS = (np.arange(200_000) + 0.5) / 200_000


def model(base, expression):
    held = "state x\nobs y\ninit { x = 1 }\nstep { x' = x }\n"
    return f"{held}observe {{ v ~ {base}; y = {expression} }}"


def law_of(base, expression):
    (draw,) = program_of(model(base, expression)).observe.draws
    return draw.distribution


def at(node_of, y, x):
    point = symbol("data", "y")
    return evaluate_batch([node_of(point)], {X: x, point: np.asarray(y, float)}, len(y))[0]


def pushed(base, expression, x):
    """The expression at equally likely values of the draw: the midpoint rule in its CDF."""
    with np.errstate(all="ignore"):
        return eval(expression, FUNCTIONS | {"x": x, "v": BASES[base].ppf(POINTS)})


@pytest.mark.parametrize("x", [1.3, -0.8])
@pytest.mark.parametrize(("base", "expression"), SMOOTH)
def test_a_density_integrates_to_the_share_of_draws(base, expression, x):
    law, values = law_of(base, expression), pushed(base, expression, x)
    defined = np.mean(~np.isnan(values))
    edges = np.nanquantile(values, [0.02, 0.05, 0.5, 0.6, 0.97, 0.99]).reshape(3, 2)
    for (low, high), share in zip(edges, (0.03, 0.1, 0.02), strict=True):
        area = integrate.fixed_quad(lambda y: np.exp(at(law.log_density, y, x)), low, high, n=60)
        assert area[0] == pytest.approx(share * defined, abs=2e-5)
    assert law.measure == "density"


@pytest.mark.parametrize("x", [1.3, -0.8])
@pytest.mark.parametrize(
    ("base", "expression"),
    [(base, wrapper.format("x * v + 0.1")) for base in BASES for wrapper in WRAPPERS]
    + [(base, WRAPPERS[0].format(inner)) for base, inner in SMOOTH]
    + [(NORMAL, f"round({text})") for text in ("1 / log(x + v)", "exp(log(x + v))")]
    + [(NORMAL, wrapper.format("1 / (x + v)")) for wrapper in WRAPPERS[1:]]
    + [(NORMAL, text) for text in ("max(db(x + v), -3)", "db(max(x + v, 0.5))", "ceil(x * v)")]
    + [(NORMAL, text) for text in ("max(x + v, 0)**2", "x / max(v, 0.2)", "min(max(v, x), 1.5)")],
)
def test_a_rounded_or_censored_value_has_the_share_of_draws(base, expression, x):
    law, values = law_of(base, expression), pushed(base, expression, x)
    atoms, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    atoms, shares = atoms[counts > 1], counts[counts > 1] / len(values)
    np.testing.assert_allclose(np.exp(at(law.log_density, atoms, x)), shares, atol=1e-5)
    if not np.isnan(values).any():
        points = np.quantile(values, [0.3, 0.8], method="nearest") + 1e-7
        below = np.exp(at(lambda y: law.log_tails(y)[0], points, x))
        np.testing.assert_allclose(below, (values[:, None] <= points).mean(0), atol=1e-5)
    draws = evaluate_batch([law.sample(Noise(), ())], {X: x}, 2000, np.random.default_rng(1))[0]
    for atom, share in zip(atoms[shares > 0.02], shares[shares > 0.02], strict=True):
        error = np.sqrt(share * (1 - share) / 2000)
        assert abs(np.isclose(draws, atom, rtol=1e-12).mean() - share) <= 5 * error + 1e-5


@pytest.mark.parametrize("base", [NORMAL, GAMMA, "GramCharlier(0, 1, [0.3, -0.1, 0.1])"])
def test_probabilities_add_up_to_one(base):
    law, grid = law_of(base, "round(x * v, to=0.1)"), np.arange(-400, 400) * 0.1
    for x in (1.3, -0.8, 0.0):
        assert np.exp(at(law.log_density, grid, x)).sum() == pytest.approx(1, abs=1e-12)
    assert at(law.log_density, [0.05], 1.0) == -np.inf
    assert law.measure == "probability"


def test_a_censored_density_and_its_limits_add_up_to_one():
    law = law_of(NORMAL, "clip(db(x + v), -3, 4)")  # the log of a negative sum is read as -3
    between = integrate.fixed_quad(lambda y: np.exp(at(law.log_density, y, 0.2)), -3, 4, n=40)[0]
    assert between + np.exp(at(law.log_density, [-3, 4], 0.2)).sum() == pytest.approx(1, abs=1e-12)
    assert (at(law.log_density, [-3.01, 4.01], 0.2) == -np.inf).all()
    assert law.measure == "mixed"


TAILS = {
    "Normal(0, 1)": (stats.norm().logpdf, [-300, 40, 3]),
    "StudentT(2000, 0, 1)": (stats.t(2000).logpdf, [-70, 500, 3]),
    "Laplace(0, 1)": (lambda v: -abs(v) - np.log(2), [-5000, 5000, 3]),
    "Cauchy(0, 1)": (stats.cauchy().logpdf, [-1e4, 1e4, 3]),
    "LogNormal(0, 0.01)": (stats.lognorm(0.01).logpdf, [0.5, 3, 1]),
    "HalfNormal(1e9)": (stats.halfnorm(0, 1e9).logpdf, [0.01, 0.02, 0.03]),
    "Gamma(2500, 5000)": (stats.gamma(2500, scale=1 / 5000).logpdf, [0.01, 0.2, 1.1]),
    "Gamma(0.001, 1)": (stats.gamma(0.001).logpdf, [0.01, 800, 3]),
    "InverseGamma(900, 900)": (stats.invgamma(900, scale=900).logpdf, [0.2, 30, 1]),
    "Beta(3000, 2000)": (stats.beta(3000, 2000).logpdf, [0.1, 0.6, 0.95]),
    "NormalMixture([0.5, 0.5], [-50, 50], 1)": (
        lambda v: np.logaddexp(stats.norm.logpdf(v, -50), stats.norm.logpdf(v, 50)) - np.log(2),
        [0, -200, 49],
    ),
    "GramCharlier(0, 1, [0, 0.2])": (
        lambda v: stats.norm.logpdf(v) + np.log1p(0.2 * (v**4 - 6 * v**2 + 3) / 24**0.5),
        [-60, 150, 1],
    ),
}


def log_area(base, point):
    """Of the density over one step of 0.01, by quadrature."""
    log_density, ends = TAILS[base][0], (point - 0.005, point + 0.005)
    top = max(map(log_density, ends))
    return top + np.log(integrate.quad(lambda v: np.exp(log_density(v) - top), *ends)[0])


@pytest.mark.parametrize("base", TAILS)
def test_rounding_is_exact_far_into_the_tails(base):
    points = TAILS[base][1]
    found = at(law_of(base, "round(v, to=0.01)").log_density, points, 0.0)
    np.testing.assert_allclose(found, [log_area(base, point) for point in points], rtol=1e-8)


@pytest.mark.parametrize(
    "base",
    [
        base if k in (0, 6) else pytest.param(base, marks=pytest.mark.study)
        for k, base in enumerate(TAILS)
    ],
)
def test_so_are_the_kernels(base):
    points, text = TAILS[base][1], f"obs y\nobserve {{ v ~ {base}; y = round(v, to=0.01) }}"
    found = run("filter", text, points, "bootstrap", particles=1).row_log_likelihood
    np.testing.assert_allclose(found, [log_area(base, point) for point in points], rtol=1e-8)


def test_the_compiled_normal_cdf():
    x = np.r_[np.linspace(-37, 37, 999), -1e5, -1e100, -np.inf, np.inf, np.nan]
    np.testing.assert_allclose([log_ndtr(each) for each in x], special.log_ndtr(x), rtol=1e-12)


def row_density(text, data):
    program = program_of(text)
    total = 0.0
    for draw in program.observe.draws:
        own = np.asarray(data, float).ravel()[draw.observed[1]]
        density = draw.distribution.log_density(draw.value, draw.value >= -np.inf)
        total += evaluate_batch([density], {**program.known, draw.value: own}, 1)[0].sum()
    return total


@pytest.mark.parametrize(
    "lines",
    [
        "v[3] ~ Normal(m, s); y = exp(k * v)",
        "v ~ Normal(m, s); y = [exp(k[i] * v[i]) for i in range(3)]",
        "v ~ Normal(m, s); z = exp(k * v); y[2] = z[2]; y[:2] = z[:2]",
        "v ~ Normal(m[::-1], s[::-1]); y = exp(k * v[::-1])",
        "a ~ Normal(m[0], s[0]); b ~ Normal(m[1:], s[1:]); y = exp(k * concat(a, b))",
        "v ~ NormalMixture([0.5, 0.5], m[:, None] * ones(2), s[:, None] * ones(2))\n"
        "y[0] = exp(v[0]); y[1:] = exp(k[1:] * v[1:])",
        "v ~ MvNormal(m, diag(s^2)); y = exp(k * v)",
    ],
)
def test_vectors_are_read_element_by_element(lines):
    m, s, k = np.array([[0, 1, 2], [1, 2, 3], [1, -2, 0.5]])
    text = f"const m = {m.tolist()}\nconst s = {s.tolist()}\nconst k = {k.tolist()}\nobs y[3]\n"
    for data in ([0.5, 2, 3], [0.5, np.nan, 3]):
        expected = np.nansum(stats.lognorm(abs(k) * s, scale=np.exp(k * m)).logpdf(data))
        assert row_density(f"{text}observe {{\n{lines}\n}}", data) == pytest.approx(expected)


def test_an_affine_function_of_a_normal_stays_normal():
    assert law_of(NORMAL, "3 - (x + v) / 2").name == "Normal"
    cov = np.array([[2, 0.9], [0.9, 1]])
    text = f"obs y[2]\nobserve {{ v ~ MvNormal([1, 2], {cov.tolist()}); y = 1 + [2, -1] * v }}"
    peer = stats.multivariate_normal([3, -1], cov * np.outer([2, -1], [2, -1]))
    assert row_density(text, [0.3, 0.4]) == pytest.approx(peer.logpdf([0.3, 0.4]))


def test_a_shared_draw_is_sampled_and_a_later_line_reads_the_obs():
    text = """obs a, b, c
    observe {
      shared ~ Normal(0, 1); u ~ Normal(0, 1); v ~ Normal(0, 1)
      a = exp(shared + u); b = v - shared; c ~ Normal(a, 1)
    }"""
    found = run("filter", text, [[2, 0.5, 1]], "bootstrap", particles=5000, replicates=20)
    joint = stats.multivariate_normal([0, 0], [[2, -1], [-1, 2]]).logpdf([np.log(2), 0.5])
    expected = joint - np.log(2) + stats.norm(2).logpdf(1)
    assert abs(found.log_likelihood - expected) < 4.5 * found.log_likelihood_se


def test_a_turning_point_that_only_the_run_can_tell():
    law = law_of(GAMMA, "(x + v)**2")
    valid = evaluate_batch([law.valid()], {X: np.array([1.0, -1.0])}, 2)[0]
    assert valid.tolist() == [True, False]


@pytest.mark.parametrize(
    "expression",
    ["v * v", "abs(x + v)", "sin(v)", "v % 2", "sign(v)", "v > x", "v - v", "v + exp(v)",
     "hypot(x, v)", "atan2(v, x)", "v if v > 0 else 2 * v", "round(round(v), to=3)",
     "exp(round(v))", "(x + v)**-2", "max(v, 2 * v)", "1 / min(v, 3)", "v * (v + 1)"],
)  # fmt: skip
def test_what_has_no_inverse_is_refused(expression):
    with pytest.raises(ModelError, match="likelihood of 'y' cannot be derived"):
        law_of(NORMAL, expression)


@pytest.mark.parametrize(
    ("expression", "good", "bad", "words"),
    [
        ("round(x + v, to=0.1)", [0.1 + 0.2, -7.7], 0.25, "multiple of 0.1"),
        ("round(x + v, to=1 / 3)", [0.3333, 0.6667], 0.5, "multiple of 0.333"),
        ("floor(x + v) + 0.5", [0.5, -1.5], 1, "multiple of 1 from 0.5"),
        ("max(x + v, 0.1 * 3)", [0.3, 9], 0.29, "censored at 0.3, so it cannot be below"),
        ("min(round(x + v, to=2), 7)", [7, 6], 8, "cannot be above"),
        ("min(round(x + v, to=2), 7)", [7, 6], 5, "multiple of 2"),
        ("max(x + v, t)", [0, 1], 1.5, "censored at 2"),
        ("exp(x + v)", [1e-9, 3], 0, "only values above 0"),
        ("round(exp(x + v))", [0, 3], -1, "only values from 0"),
        ("min(exp(x + v), 5)", [5, 3], -1, "only values above 0"),
    ],
)
def test_impossible_readings_are_refused_before_the_run(expression, good, bad, words):
    program = program_of(model(NORMAL, expression))
    check_support(program, series_of([*good, np.nan]))
    with pytest.raises(DataError, match=f"row 3 .*'y' is .*{words}"):
        check_support(program, series_of([*good, bad]))


def test_the_rounded_mite_model_takes_the_zeros():
    text = mites.MODEL.replace(
        "predator_seen ~ Gamma(mu=predator, var=noise_var)",
        "g ~ Gamma(mu=predator, var=noise_var); predator_seen = round(g, to=1e-4)",
    )
    data = mites.field_series(zeros=0.0)
    found = run("filter", text, data, "bootstrap", set={"q0": 1.9}, particles=5000)
    assert np.isfinite(found.row_log_likelihood).all()
    # A zero is the chance of a reading below half a step.
    law = program_of(text).observe.draws[-1].distribution
    known = {**program_of(text).known, symbol("state", "predator"): 0.002}
    zero = evaluate_batch([law.log_density(symbol("time"))], known | {symbol("time"): 0.0}, 1)[0]
    assert zero == pytest.approx(stats.gamma(0.04, scale=0.05).logcdf(5e-5))


def test_a_step_that_is_monotone_in_its_noise_has_a_density():
    text = "state x, z\ninit { x ~ Gamma(2, 1); z = 0 }\n"
    text += "step { w ~ Normal(0, 0.5); u ~ Gamma(3, 2)\n"
    program = program_of(text + "x' = x * exp(w); z' = z + x' - u }")
    old = {X: 2.0, symbol("state", "z"): 0.3, new_states(program): np.array([1.5, 0.2])}
    expected = stats.lognorm(0.5, scale=2).logpdf(1.5) + BASES[GAMMA].logpdf(1.6)
    assert evaluate_batch([step_density(program)], old, 1)[0] == pytest.approx(expected)
    for rest in ("x' = x * exp(w); z' = z + w + u", "x' = max(x + w, 0); z' = z + u"):
        assert step_density(program_of(text + rest + " }")) is None
