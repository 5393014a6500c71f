"""Climb a noisy log-likelihood by Newton steps on polynomials fitted to batches of its values."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from driftline.inference.core.series import Flags, Floats

LogLikelihood = Callable[[Floats], Floats]

SMALLEST_RADIUS, LARGEST_RADIUS = 0.01, 0.7  # of the points, in the frame's units
LEAST_CURVATURE = 1 / 16  # so that a frame grows at most fourfold in a round
NEAR_ENOUGH = 0.4  # standard errors: after so short a step of Newton's, little is left
NOISY_REACH = 2.0  # standard errors; a noisy step cannot be checked by a line search
ROUGH_ROUNDS, FINE_ROUNDS, FINE = 6, 2, 4  # a fine round has this many times the points


class NewtonState(NamedTuple):
    """A point `z`, and a `frame` whose rows are the axes of the curvature there.

    The frame's rows are rescaled in each round, towards a curvature of 1. Newton's `decrement`
    is the step that remained, and `error` its Monte Carlo error, both in standard errors.
    """

    z: Floats
    frame: Floats
    curvatures: Floats
    decrement: float = np.inf
    error: float = 0.0

    @property
    def at_rest(self) -> bool:
        return bool(self.decrement <= 0.5 + 3 * self.error * np.sqrt(len(self.z)))


class _Fit(NamedTuple):
    slope: Floats
    curvature: Floats
    error: float


def most_values(dimension: int) -> int:
    """Roughly, that `ascend` asks for."""
    return (ROUGH_ROUNDS + FINE * FINE_ROUNDS) * _points(dimension)


def _points(dimension: int) -> int:
    return 100 + 40 * dimension


def ascend(
    likelihood: LogLikelihood,
    z: Floats,
    frame: Floats,
    bounded: Flags,
    rng: np.random.Generator,
    variance: float,
) -> NewtonState:
    """Rough rounds, then fine ones. The `frame` has steps of roughly one standard error as rows."""
    widest = np.where(bounded, 1.0, 1e3 * np.linalg.norm(frame, axis=0))
    state, points = NewtonState(z, frame, np.ones(len(z))), _points(len(z))
    state = climb(likelihood, state, widest, rng, ROUGH_ROUNDS, points, variance)
    return climb(likelihood, state, widest, rng, FINE_ROUNDS, FINE * points, variance)


def climb(
    likelihood: LogLikelihood,
    state: NewtonState,
    widest: Floats,
    rng: np.random.Generator,
    rounds: int,
    points: int,
    variance: float,
) -> NewtonState:
    """`widest` bounds the frame in each coordinate. The values have about this `variance`."""
    radius = float(np.clip(0.8 * variance**0.25, SMALLEST_RADIUS, LARGEST_RADIUS))
    for _ in range(rounds):
        frame = _next_frame(state, widest)
        fit = _fit(likelihood, state.z, frame, radius, points, rng)
        if fit is None:
            state = state._replace(
                frame=frame / 4, curvatures=np.ones(len(frame)), decrement=np.inf
            )
            continue
        curvatures, axes = np.linalg.eigh(fit.curvature)
        frame, slope = axes.T @ frame, fit.slope @ axes
        step = slope / np.maximum(np.abs(curvatures), LEAST_CURVATURE)
        decrement = float(np.sqrt(slope @ step))
        z = state.z + step @ frame / max(1.0, float(np.linalg.norm(step)) / NOISY_REACH)
        resolved = NEAR_ENOUGH + 3 * fit.error * np.sqrt(len(z))
        state = NewtonState(z, frame, curvatures, decrement, fit.error)
        stretch = np.linalg.svd(np.linalg.solve(frame.T, _next_frame(state, widest).T))[1]
        if np.abs(np.log(stretch)).max() < 0.7 and decrement < resolved:
            break
    return state


def _next_frame(state: NewtonState, widest: Floats) -> Floats:
    frame = state.frame / np.sqrt(np.maximum(np.abs(state.curvatures), LEAST_CURVATURE))[:, None]
    _, lengths, axes = np.linalg.svd(frame / widest)
    return np.minimum(lengths, 1.0)[:, None] * axes * widest


def _fit(
    likelihood: LogLikelihood,
    z: Floats,
    frame: Floats,
    radius: float,
    points: int,
    rng: np.random.Generator,
) -> _Fit | None:
    """From pairs of opposite points: their sums give the curvature, their differences the slope."""
    d = len(z)
    i, j = np.tril_indices(d)
    triples = np.array(list(itertools.combinations_with_replacement(range(d), 3)))
    triples = triples if d <= 5 else np.repeat(np.arange(d)[:, None], 3, axis=1)
    u = rng.standard_normal((points // 2 + 2 * (len(i) + len(triples)) + 4, d))
    ahead, behind = np.split(likelihood(z + radius * np.concatenate([u, -u]) @ frame), 2)
    alive = np.isfinite(ahead + behind)
    if alive.mean() < 0.9:
        return None
    u, ahead, behind = u[alive], ahead[alive], behind[alive]
    odd, gaps = np.hstack([u, u[:, triples].prod(axis=2)]), (ahead - behind) / 2
    slope, squares, *_ = np.linalg.lstsq(odd, gaps)
    even = np.hstack([np.ones((len(u), 1)), u[:, i] * u[:, j]])
    half = np.zeros((d, d))
    half[i, j] = np.linalg.lstsq(even, (ahead + behind) / 2 - ahead.mean())[0][1:]
    variance = squares.sum() / (len(u) - odd.shape[1]) * np.linalg.inv(odd.T @ odd).diagonal()[:d]
    error = float(np.sqrt(variance.max())) / radius
    if not np.isfinite([*slope, *half.ravel(), error]).all():
        return None
    return _Fit(slope[:d] / radius, -(half + half.T) / radius**2, error)
