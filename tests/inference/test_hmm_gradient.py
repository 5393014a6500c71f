"""The gradient of the hidden Markov filter, against differences of enumerated paths.

The paths' probabilities are in 60 digits, and go on as polynomials past a probability of 0.
"""

import decimal
from decimal import Decimal

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose

from driftline.common.options import Options
from driftline.compiler.kernels import hmm_slopes
from driftline.inference import registry

from support.models import program_of, series_of

QUEUE = """
time step=1
param first ~ Beta(2, 2)
param stay ~ Beta(2, 2)
param pull ~ Normal(0, 1)
param seen ~ Beta(2, 2)
param level[2] ~ Normal(0, 1)
param sd ~ HalfNormal(1)
input u
state mode
counter busy
obs y, c
init { mode ~ Categorical([1 - first, first]) }
step {
  mode' ~ Bernoulli(stay if mode else sigmoid(pull * u))
  busy' = min(busy + mode', 2)
}
observe {
  glitch ~ Bernoulli(stay / 4)
  y ~ Normal(level[mode] * sqrt(sd + u * u), sd * (1 + glitch))
  c ~ Binomial(busy, seen)
}
"""
SERIES = series_of(
    [[1.9, 0], [nan, 1], [0.4, nan], [nan, nan], [-0.3, 1], [1.1, 0]],
    time=[0, 2, 3, 4, 7, 8],
    steps=[0, 2, 1, 1, 3, 1],
    inputs=[0.2, -0.5, -0.5, 1.0, 0.3, 0.0],
)
POINTS = {
    "ordinary": [0.3, 0.7, 0.9, 0.8, -0.2, 1.3, 0.6],
    "a start that cannot happen": [0.0, 0.7, 0.9, 0.8, -0.2, 1.3, 0.6],
    "a move that cannot happen": [0.3, 1.0, 0.9, 0.8, -0.2, 1.3, 0.6],
    "a reading that cannot happen": [0.3, 0.7, 0.9, 1.0, -0.2, 1.3, 0.6],
    "all at once": [1.0, 0.0, 0.9, 1.0, -0.2, 1.3, 0.6],
    "odds that underflow": [0.3, 0.7, 0.9, 0.8, -2.0, 9.0, 0.01],
}


def exact(first, stay, pull, seen, low, high, sd):
    def power(base, count):
        return base**count if count else 1

    def density(mode, busy, row):
        (y, c), u, total = SERIES.observations[row], Decimal(SERIES.inputs[row, 0]), Decimal(1)
        if y == y:
            error = Decimal(y) - (low, high)[mode] * (sd + u * u).sqrt()
            parts = ((1 - stay / 4, sd), (stay / 4, 2 * sd))
            total = sum(p * (-((error / s) ** 2) / 2).exp() / s for p, s in parts)
            total /= Decimal(2 * np.pi).sqrt()
        if c == c:
            k = int(c)
            total *= 0 if k > busy else power(busy * seen, k) * power(1 - seen, busy - k)
        return total

    paths = [(0, 0, 1 - first), (1, 0, first)]
    for row, steps in enumerate(SERIES.steps):
        up = 1 / (1 + (-pull * Decimal(SERIES.inputs[row - 1, 0])).exp())
        for _ in range(steps):
            paths = [
                (new, min(busy + new, 2), p * (chance if new else 1 - chance))
                for mode, busy, p in paths
                for chance in [stay if mode else up]
                for new in (0, 1)
            ]
        known = {state: density(*state, row) for state in {path[:2] for path in paths}}
        paths = [(mode, 0, p * known[mode, busy]) for mode, busy, p in paths]
    return sum(p for _, _, p in paths).ln()


def differences(point):
    with decimal.localcontext(prec=60):
        at, h = np.array([Decimal(x) for x in point]), Decimal("1e-20")
        moves = np.eye(len(at), dtype=int).astype(object) * h
        slopes = [(exact(*(at + move)) - exact(*(at - move))) / (2 * h) for move in moves]
        return float(exact(*at)), np.array(slopes, float)


def gradient(likelihood, *points):
    theta = np.column_stack([points, np.zeros(len(points))])
    values, slopes = likelihood.gradient(theta, np.ones(len(points), bool))
    return values, slopes[:, :-1]


@pytest.fixture(scope="module", params=[hmm_slopes.WORTH_SHARING, 0], ids=["direct", "shared"])
def queue(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hmm_slopes, "WORTH_SHARING", request.param)
        return registry.HMM.likelihood(program_of(QUEUE), SERIES, Options(1))


@pytest.mark.parametrize("point", POINTS.values(), ids=POINTS)
def test_the_gradient_is_that_of_all_paths(queue, point):
    value, slopes = differences(point)
    found, found_slopes = gradient(queue, point)
    assert_allclose(found[0], value, rtol=1e-12)
    assert_allclose(found_slopes[0], slopes, rtol=1e-9, atol=1e-12)


def test_a_point_with_no_likelihood_does_not_spoil_the_next(queue):
    point = POINTS["ordinary"]
    values, slopes = gradient(queue, point, [*point[:-1], -1.0], point)
    assert values[1] == -np.inf and values[0] == values[2]
    assert (slopes[0] == slopes[2]).all()


STUCK = """
param leak ~ Beta(1, 1)
param gap ~ Normal(0, 1)
input u
state s
obs y
init { s ~ Bernoulli(0.5) }
step { s' ~ Bernoulli(1 - leak if s else leak) }
observe { y ~ Normal([0, gap][s * u], 1) }
"""


def test_a_state_that_recovers_from_any_odds_keeps_its_slope():
    series = series_of([0.0, 30.0, 30.0], inputs=[1, 1, 1])
    likelihood = registry.HMM.likelihood(program_of(STUCK), series, Options(1))
    # The path that stays in state 1 has all the probability, and is behind by 450 at first.
    _, slopes = gradient(likelihood, [1e-250, 30.0])
    assert_allclose(slopes[0], [np.exp(450), -30], rtol=1e-9)


def test_an_index_out_of_range_in_some_states_leaves_no_likelihood():
    series = series_of([0.0, 1.0], inputs=[1, 2])
    likelihood = registry.HMM.likelihood(program_of(STUCK), series, Options(1))
    assert gradient(likelihood, [0.1, 1.0])[0] == -np.inf


def test_the_kernel_needs_nothing_of_its_workspace(queue):
    expected = gradient(queue, POINTS["ordinary"])[1]
    queue.adjoint._own.work[:] = nan
    assert (gradient(queue, POINTS["ordinary"])[1] == expected).all()


@pytest.mark.parametrize(
    ("mean", "smooth"),
    [("gap if s > 0 else 0", True), ("s * (u > gap)", False), ("[0, 1][floor(gap)]", False)],
)
def test_a_param_may_not_be_compared_or_index(mean, smooth):
    program = program_of(STUCK.replace("[0, gap][s * u]", mean))
    assert registry.HMM.has_gradient(program) is smooth
