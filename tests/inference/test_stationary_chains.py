"""`Stationary()` for finite Markov chains, against eigenvectors and starts written by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import driftline
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.kernels.hmm import branch_values, log_chance
from driftline.compiler.structure.finite import state_space

from support.models import program_of

LAGGED = """
param stay[2] ~ Beta(4, 1)
state boom[3]
obs y
fn chance(before) = stay[1] if before else 1 - stay[0]
init { boom ~ Stationary() }
step { boom'[0] ~ Bernoulli(chance(boom[0])); boom'[1:] = boom[:2] }
observe { y ~ Normal([1, 0.5, -0.7] @ boom, 0.5) }
"""
Y = np.array([0.9, 0.1, np.nan, 1.4])
P = np.array([[0.5, 0.5, 0.0], [0.1, 0.6, 0.3], [0.25, 0.0, 0.75]])


def balanced(matrix):
    values, vectors = np.linalg.eig(np.transpose(matrix))
    vector = vectors[:, values.real.argmax()].real
    return vector / vector.sum()


def start_of(text, **settings):
    """The probability of each joint state that has any."""
    program = program_of(text, **settings)
    space = state_space(program, False)
    given, moves = program.known | branch_values(space.init), space.init
    chances = np.exp(evaluate_batch([log_chance(moves.draws)], given, len(moves.target))[0])
    totals = np.bincount(moves.target, chances, len(space.values))
    return {tuple(row): p for row, p in zip(space.values.tolist(), totals, strict=True) if p > 0}


def chain(step, states="s", head=""):
    starts = "; ".join(f"{name.split('[')[0]} ~ Stationary()" for name in states.split(", "))
    return f"{head}\nstate {states}\ninit {{ {starts} }}\nstep {{ {step} }}"


MATRIX = f"const P = {P.tolist()}"
PI = balanced(P)
SECOND_ORDER = balanced([[0.9, 0, 0.1, 0], [0.7, 0, 0.3, 0], [0, 0.4, 0, 0.6], [0, 0.2, 0, 0.8]])
CHAINS = {
    "a matrix": (chain("s' ~ Categorical(P[s])", head=MATRIX), {(k,): PI[k] for k in range(3)}),
    "numbered from 1": (
        chain("k ~ Categorical(P[s - 1]); s' = k + 1", head=MATRIX),
        {(k + 1,): PI[k] for k in range(3)},
    ),
    "with a lag": (
        chain("s' ~ Categorical(P[s]); was' = s", "s, was", MATRIX),
        {(j, i): PI[i] * P[i, j] for i, j in np.argwhere(P).tolist()},
    ),
    "second order": (
        chain("s' ~ Bernoulli(0.1 + 0.5 * s + 0.2 * was); was' = s", "s, was"),
        dict(zip([(0, 0), (0, 1), (1, 0), (1, 1)], SECOND_ORDER, strict=True)),
    ),
    "no memory": (chain("s' ~ Bernoulli(0.3)"), {(0,): 0.7, (1,): 0.3}),
    "two apart": (
        chain("a' ~ Bernoulli(0.2 + 0.4 * a); b' ~ Bernoulli(0.25)", "a, b"),
        {(a, b): (2 - a) / 3 * (3 - 2 * b) / 4 for a in (0, 1) for b in (0, 1)},
    ),
    "an urn": (
        chain("out ~ Bernoulli(s / 6); s' = s + 1 - 2 * out"),
        {(k,): stats.binom.pmf(k, 6, 0.5) for k in range(7)},
    ),
    "counts": (
        chain("left ~ Binomial(s, 0.7); new ~ Binomial(3 - s, 0.2); s' = left + new"),
        {(k,): stats.binom.pmf(k, 3, 0.4) for k in range(4)},
    ),
    "absorbing": (chain("s' ~ Bernoulli(1 if s else 0.1)"), {(1,): 1.0}),
    "rare moves": (
        chain("move ~ Bernoulli(3e-30 if s else 1e-30); s' = 1 - s if move else s"),
        {(0,): 0.75, (1,): 0.25},
    ),
    "in continuous time": (
        chain("s' ~ Bernoulli(0.2 + (s - 0.2) * exp(-dt))"),
        {(0,): 0.8, (1,): 0.2},
    ),
}


@pytest.mark.parametrize(("text", "expected"), CHAINS.values(), ids=CHAINS)
def test_the_start_is_left_as_it_is_by_the_step(text, expected):
    assert start_of(text) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (chain("s' ~ Categorical(P[s])", head="const P = [[1, 0], [0, 1]]"), "no single"),
        (chain("move ~ Bernoulli(0); s' = 1 - s if move else s"), "no single"),
        (chain("s' ~ Bernoulli(sigmoid(s + u))", head="input u"), "reads the input 'u'"),
        (chain("s' ~ Poisson(1 + s / 2)"), "no upper bound"),
        (chain("s' ~ Binomial(99, 0.1 + s / 200)"), "up to 64"),
        (chain("s' ~ Bernoulli(0.5 * s + 0.1 * dt)"), "depends on dt"),
        (
            "state a, b\ninit { a ~ Stationary(); b = 0 }\nstep { a' = b; b' ~ Bernoulli(0.5) }",
            "reads 'b'",
        ),
    ],
)
def test_a_chain_with_none_is_refused(text, message):
    with pytest.raises(driftline.ModelError, match=message):
        program_of(text)


def by_paths(stay):
    matrix = np.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])
    paths = np.indices([2] * (len(Y) + 2)).reshape(len(Y) + 2, -1).T
    chances = balanced(matrix)[paths[:, 0]] * matrix[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    means = paths[:, 2:] + 0.5 * paths[:, 1:-1] - 0.7 * paths[:, :-2]
    return np.log(chances @ np.nanprod(stats.norm.pdf(Y, means, 0.5), axis=1))


@pytest.fixture(scope="module")
def lagged():
    return driftline.parse(LAGGED)


def test_the_likelihood_and_its_gradient_allow_for_the_start(lagged):
    f = lagged.likelihood({"y": Y})
    for stay in np.array([[0.75, 0.9], [1.0, 0.6]]):
        assert f({"stay": stay}) == pytest.approx(by_paths(stay), rel=1e-12)
        rises = [by_paths(stay + h) - by_paths(stay - h) for h in 1e-6 * np.eye(2)]
        assert_allclose(f.gradient({"stay": stay})["stay"], np.divide(rises, 2e-6), rtol=1e-6)


def test_params_that_cut_the_chain_in_two_have_no_likelihood(lagged):
    assert lagged.likelihood({"y": Y})({"stay": [1, 1]}) == -np.inf
    with pytest.raises(driftline.InferenceError, match="no single stationary distribution"):
        lagged.filter({"y": Y}, set={"stay": [1, 1]})


def test_particles_are_drawn_from_it(lagged):
    f = lagged.likelihood({"y": Y}, filter="bootstrap", particles=500, seed=1)
    ratios = np.exp(f({"stay": [[0.75, 0.9]] * 100}) - by_paths([0.75, 0.9]))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 10


def test_a_chain_may_stand_beside_a_linear_state():
    program = program_of(chain("s' ~ Bernoulli(0.2 + 0.4 * s); x' ~ Normal(0.6 * x, 0.8)", "s, x"))
    laws = {draw.label: draw.distribution for draw in program.init.draws}
    p, sd = evaluate_batch([laws["s"].p, laws["x"].sigma], {}, 1)
    assert_allclose([*p[0], *sd], [2 / 3, 1 / 3, 1])


@pytest.mark.pymc
def test_the_pymc_model_sums_over_it(lagged):
    built, stay = lagged.to_pymc({"y": Y}), np.array([0.75, 0.9])
    point = built.initial_point() | {"stay_logodds__": np.log(stay / (1 - stay))}
    density = built.compile_fn(
        built.potentiallogp, inputs=built.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    assert density(point) == pytest.approx(by_paths(stay))
