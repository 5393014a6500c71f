"""Rao-Blackwellisation, guided proposals and moves, against exact answers."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from driftline.common.errors import InferenceError
from driftline.inference.description import describe
from driftline.inference.registry import ADAPTED

from support import mites
from support.agreement import assert_agrees, moments
from support.gaussian import AUTOREGRESSION, Joint, autoregression
from support.models import program_of, run, series_of

NAN = np.nan


def repeated(model, series, method="smc", set=None, **options):
    return [run("filter", model, series, method, set, seed, **options) for seed in range(24)]


def mixture(log_weights, parts):
    """The log total and the moments of a mixture whose parts have these (mean, sd)."""
    chances, parts = special.softmax(log_weights), np.array(parts)
    mean = chances @ parts[:, 0]
    return special.logsumexp(log_weights), [
        mean,
        np.sqrt(chances @ (parts[:, 1] ** 2 + (parts[:, 0] - mean) ** 2)),
    ]


def test_a_linear_model_is_integrated_out_entirely():
    model = """
    param drift ~ Normal(0.5, 2)
    param doubled = 2 * drift
    state x[2]
    counter total
    obs y[2], z
    init { x ~ Normal([0, drift], 1) }
    step { w ~ Normal(0, 0.3); x' = [x[0] + x[1], 0.9 * x[1] + drift + w]; total' = total + x[0] }
    observe { y ~ MvNormal(x, [[1, 0.9], [0.9, 1]]); z ~ Normal(total + drift, 2) }
    """
    data, steps = [[1, NAN, 0], [NAN, 2, 3], [NAN] * 3, [9, 4, 12]], [0, 2, 1, 1]
    joint = Joint()
    drift = joint.normal(0.5, 2)
    x = joint.normal(np.vstack([0 * drift, drift]), np.eye(2))
    for count, y in zip(steps, data, strict=True):
        total = 0 * drift
        for _ in range(count):
            total, x = (
                total + x[:1],
                np.vstack([x[:1] + x[1:], joint.normal(0.9 * x[1:] + drift, 0.3)]),
            )
        seen = [
            joint.normal(x, np.linalg.cholesky([[1, 0.9], [0.9, 1]])),
            joint.normal(total + drift, 2),
        ]
        joint.row(np.vstack([x, total, 2 * drift]), np.vstack(seen), y)
    result = run("filter", model, series_of(data, steps=steps), "smc", particles=4000)
    assert result.log_likelihood == pytest.approx(joint.log_likelihood, abs=1e-10)
    found = np.dstack(
        [moments(result, "x"), moments(result, "total"), 2 * moments(result, "drift")]
    )
    np.testing.assert_allclose(found, joint.filtered(), atol=1e-10)
    assert set(result.learnt) == {"drift", "doubled"}
    assert not result.draws


SWITCHING = """
const P = [[0.9, 0.1], [0.3, 0.7]]
state mode, x
obs y
init { mode ~ Bernoulli(0.5); x ~ Normal(0, 2) }
step { mode' ~ Categorical(P[mode]); x' ~ Normal([0.9, -0.5][mode'] * x, [0.2, 1.5][mode']) }
observe { y ~ Normal(x + mode, 0.3) }
"""
SWITCHED = [1.0, 1.2, -1.5, NAN, 2.0, 1.6]


def switching_by_enumeration():
    logs, parts = [], []
    for modes in itertools.product([0, 1], repeat=len(SWITCHED)):
        joint, chance = Joint(20), 0.5
        x = joint.normal(0.0, 2.0)
        for row, (mode, y) in enumerate(zip(modes, SWITCHED, strict=True)):
            if row:
                chance *= [[0.9, 0.1], [0.3, 0.7]][modes[row - 1]][mode]
                x = joint.normal([0.9, -0.5][mode] * x, [0.2, 1.5][mode])
            joint.row(x, joint.normal(x + joint.constant(mode), 0.3), y)
        logs.append(np.log(chance) + joint.log_likelihood)
        parts.append(np.ravel(joint.condition(x)))
    return mixture(logs, parts)


@pytest.mark.parametrize(("method", "moves"), [("smc", 0), ("smc", 2), ("bootstrap", 3)])
def test_a_switching_linear_model(method, moves):
    log_likelihood, last = switching_by_enumeration()
    results = repeated(SWITCHING, SWITCHED, method, particles=4000, moves=moves, ess_threshold=1)
    assert_agrees([r.log_likelihood for r in results], log_likelihood, 0.03)
    assert_agrees([moments(r, "x")[:, -1, 0] for r in results], last, 0.01)


def test_integrating_out_lowers_the_variance():
    spread = [
        np.std([r.log_likelihood for r in repeated(SWITCHING, SWITCHED, m, particles=500)])
        for m in ("smc", "bootstrap")
    ]
    assert spread[0] < 0.6 * spread[1]


def test_moves_restore_the_variety_of_the_particles():
    still = {"slope": 1, "step_sd": 0, "noise_sd": 0.2}
    errors = [
        np.std(
            [
                r.states["x"].mean[1]
                for r in repeated(
                    AUTOREGRESSION, [2, NAN], "bootstrap", still, particles=200, moves=moves
                )
            ]
        )
        for moves in (0, 100)
    ]
    assert errors[1] < 0.6 * errors[0]


def test_a_linear_part_that_enters_a_sampled_state_and_the_observation():
    """cos(0 * sin(a)) hides that the model is linear, so that `a` must be sampled."""
    model = """
    const zero = 0
    state a, b
    obs y
    init { a ~ Normal(0, 1); b ~ Normal(a, 1) }
    step {
      w ~ Normal(0, 0.5)
      a' = 0.7 * a * cos(zero * sin(a)) + b + w
      b' ~ Normal(0.5 * b + w, 0.4)
    }
    observe { y ~ Normal(a + 2 * b, 0.2) }
    """
    assert "Rao-Blackwellised by smc: b." in " ".join(describe(program_of(model)))
    data, joint = [0.5, 2, NAN, 1, -1], Joint()
    a = joint.normal(0.0, 1.0)
    b = joint.normal(a, 1.0)
    for row, y in enumerate(data):
        if row:
            w = joint.normal(0.0, 0.5)
            a, b = 0.7 * a + b + w, joint.normal(0.5 * b + w, 0.4)
        joint.row(np.vstack([a, b]), joint.normal(a + 2 * b, 0.2), y)
    results = repeated(model, data, particles=4000)
    assert_agrees([r.log_likelihood for r in results], joint.log_likelihood, 0.01)
    assert_agrees(
        [np.dstack([moments(r, "a"), moments(r, "b")]) for r in results], joint.filtered(), 0.01
    )


HIDDEN_LINEAR = AUTOREGRESSION.replace("slope * x", "slope * x * cos(zero * x)").replace(
    "state x", "const zero = 0\nstate x"
)


def test_the_optimal_proposal_copes_with_precise_data():
    data, precise = (
        np.random.default_rng(1).normal(size=12) * 0.5,
        {"noise_sd": 1e-4, "first_sd": 100},
    )
    assert "smc guides its particles by the optimal proposal." in describe(
        program_of(HIDDEN_LINEAR)
    )
    results = repeated(HIDDEN_LINEAR, data, set=precise, particles=200)
    assert_agrees(
        [r.log_likelihood for r in results], autoregression(data, **precise).log_likelihood, 1e-3
    )
    assert min(r.row_ess.min() for r in results) > 199


@pytest.mark.parametrize(
    ("law", "density", "data"),
    [
        ("Poisson(exp(x))", lambda y, x: stats.poisson(np.exp(x)).logpmf(y), [12, 0, 3, 9]),
        ("StudentT(3, x, 0.1)", lambda y, x: stats.t(3, x, 0.1).logpdf(y), [1, 1.2, 30, 0.4]),
        ("Normal(x^2, 0.3)", lambda y, x: stats.norm(x**2, 0.3).logpdf(y), [1, 2, 0.1, 1]),
        ("VonMises(x, 50)", lambda y, x: stats.vonmises(50, x).logpdf(y), [6, 5.9, 0.2, 0]),
    ],
)
def test_a_linearised_proposal_stays_exact(law, density, data):
    grid = np.linspace(-7, 7, 1401)
    belief, log_likelihood = stats.norm.pdf(grid) * 0.01, 0.0
    for row, y in enumerate(data):
        belief = stats.norm(0.8 * grid, 0.5).pdf(grid[:, None]) * 0.01 @ belief if row else belief
        belief = belief * np.exp(density(y, grid))
        log_likelihood, belief = log_likelihood + np.log(belief.sum()), belief / belief.sum()
    results = repeated(AUTOREGRESSION.replace("Normal(x, noise_sd)", law), data, particles=5000)
    assert_agrees([r.log_likelihood for r in results], log_likelihood, 0.03)
    assert_agrees([r.states["x"].mean[-1] for r in results], belief @ grid, 0.02)


def test_covariances_stay_definite_when_the_data_is_far_more_precise_than_the_prior():
    model = """
    state x[4]
    obs y
    init { x ~ Normal(0, 1e4) }
    step { x' ~ Normal(x + concat(x[1:], [0]), 1e-6) }
    observe { y ~ Normal(x[0], 1e-4) }
    """
    sd = run("filter", model, np.zeros(1000), "smc", particles=8).states["x"].sd
    assert (sd > 0).all()
    assert (sd[:, 0] <= 1e-4 * (1 + 1e-6)).all()


def test_no_noise_at_all_names_the_row_and_line():
    with pytest.raises(InferenceError, match=r"(?s)row 2 .*model.ssm:7:"):
        run("filter", AUTOREGRESSION, [0, 0], "smc", {"step_sd": 0, "noise_sd": 0})


def test_the_mites_to_day_49():
    result = run("filter", mites.MODEL, mites.field_series(49))
    assert result.method == "smc"
    assert not result.draws
    assert result.learnt["q0"].mean[-1] == pytest.approx(1.687, abs=0.015)
    assert result.learnt["q0"].sd[-1] ** 2 == pytest.approx(0.0136, abs=0.0015)


@pytest.mark.parametrize("seed", range(3))
def test_the_mites_with_precise_data_are_right_until_the_row_that_is_flagged(seed):
    def precise(last_day, **options):
        series = mites.field_series(last_day)
        return run("filter", mites.MODEL, series, set={"noise_var": 1e-5}, **options)

    whole, early = precise(98, seed=seed), precise(49, seed=seed)
    (collapse,) = (concern for concern in whole.concerns if concern.code == "weights-collapsed")
    assert collapse.serious
    assert "collapsed at row 7 (time 57)" in collapse.message
    assert "weights-collapsed" not in [concern.code for concern in early.concerns]
    larger = precise(49, seed=99, replicates=5).learnt["q0"]
    assert whole.learnt["q0"].mean[5] == pytest.approx(larger.mean[5], abs=0.02)


@pytest.mark.parametrize(
    "blocks",
    [
        "init { x = a }\nstep { x' = sin(x) }",
        "init { x = 1 }\nstep { x' = x + a * sin(x) }",
        "init { x = 1 }\nstep { x' ~ Normal(sin(a * x), 1) }",
    ],
)
def test_a_param_that_would_be_pinned_or_is_not_linear_is_left_to_smc(blocks):
    program = program_of(
        f"param a ~ Normal(0, 1)\nstate x\nobs y\n{blocks}\nobserve {{ y ~ Poisson(exp(x)) }}"
    )
    assert ADAPTED.promoted("filter", program) is program


def test_a_state_that_never_changes_is_flagged_when_its_ancestry_merges():
    model = """
    state level, x
    obs y
    init { level ~ Uniform(0, 1); x = 0 }
    step { level' = level; x' ~ Laplace(0, 1) }
    observe { y ~ Normal(level + x, 0.3) }
    """
    concerns = run("filter", model, np.zeros(300), "smc", particles=1000).concerns
    assert "level, which never changes" in {c.code: c for c in concerns}["static-state"].message
    assert not run("filter", model, np.zeros(5), "smc").concerns
