"""A step with many zeros, against the textbook filter and smoother in 120 digits."""

import decimal
import math

import numpy as np
import pytest

import driftline

N, ROWS = 18, 30
SEASONS = """
const wide = 1; const push = 1; const noise = 1
state level, slope, season[16]
obs y
init { level ~ START; slope ~ START; season ~ START }
step {
  level' ~ Normal(level + slope, push)
  slope' ~ Normal(slope, push / 8)
  shock ~ Normal(0, push / 2)
  season' = concat(shock - sum(season), season[:-1])
}
observe { y ~ Normal(level + season[0], noise) }
"""


def moved(x):
    return np.array([x[0] + x[1], x[1], -x[2:].sum(axis=0), *x[2:-1]])


def exact(y, *sds):
    """The log-likelihood, and the means and sds of the last row and of the first, given all."""
    with decimal.localcontext(prec=120):
        wide, push, noise = map(decimal.Decimal, sds)
        # A copy of the first row's states rides along.
        x, P = np.full(2 * N, 0 * wide), np.tile(np.eye(N, dtype=int), (2, 2)) * wide**2
        total = 0.0
        for row, value in enumerate(y):
            if row:
                x[:N], P[:N] = moved(x[:N]), moved(P[:N])
                P[:, :N] = moved(P[:, :N].T).T
                P[[0, 1, 2], [0, 1, 2]] += [push**2, (push / 8) ** 2, (push / 2) ** 2]
            if not math.isnan(value):
                seen, gap = P[0] + P[2], decimal.Decimal(value) - x[0] - x[2]
                variance = seen[0] + seen[2] + noise**2
                x, P = x + seen * gap / variance, P - np.outer(seen, seen / variance)
                total -= float(variance.ln() + gap * gap / variance) / 2 + math.log(math.tau) / 2
    return total, x.astype(float).reshape(2, N), np.sqrt(P.diagonal().astype(float)).reshape(2, N)


def check(start, sds, tolerance, flat=0):
    y = np.random.default_rng(0).normal(size=ROWS) * sds["push"]
    y[[4, 25]] = np.nan
    model = driftline.parse(SEASONS.replace("START", start), set=sds)
    total, means, spreads = exact(y, *sds.values())
    total += flat * math.log(sds["wide"] * math.sqrt(math.tau))
    for k, (result, row) in enumerate([(model.filter({"y": y}), -1), (model.smooth({"y": y}), 0)]):
        mean, sd = (
            np.hstack([summary[key][row] for summary in result.states.values()])
            for key in ("mean", "sd")
        )
        assert result.log_likelihood == pytest.approx(total, abs=10 * tolerance)
        np.testing.assert_allclose((mean - means[k]) / spreads[k], 0, atol=tolerance)
        np.testing.assert_allclose(sd, spreads[k], rtol=tolerance)


@pytest.mark.parametrize(
    ("wide", "push", "noise", "tolerance"),
    [(3, 0.3, 0.9, 1e-11), (1e7, 0.3, 0.9, 1e-6), (3, 0.3, 1e-12, 1e-11), (1e4, 1e-4, 1e-4, 1e-5)],
)
def test_vague_starts_and_precise_readings_cost_only_the_digits_of_their_sds(
    wide, push, noise, tolerance
):
    check("Normal(0, wide)", {"wide": wide, "push": push, "noise": noise}, tolerance)


@pytest.mark.parametrize("noise", [0.9, 1e-12])
def test_a_flat_start_is_the_limit_of_wide_ones(noise):
    check("Flat()", {"wide": 1e20, "push": 0.3, "noise": noise}, 1e-10, flat=N)
