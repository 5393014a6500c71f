"""Fit one row's twist to its particles, by weighted least squares."""

from __future__ import annotations

import numpy as np

from driftline.compiler.distributions.base import SMALLEST
from driftline.compiler.kernels.twist import Quadratic, Twist
from driftline.compiler.linalg import triangularise_values
from driftline.inference.core.series import Floats

LEAST_SHARE = 0.25  # the ESS to which sharper weights are flattened
RIDGE = 1e-9  # on standardised features; a twist cannot bias the answer
STEEPEST = 1e8  # beyond it, rounding what is lent and paid back would corrupt the likelihood


def fit_twist(
    states: Floats,
    places: Floats,
    log_weights: Floats,
    psi: Floats,
    lookahead: Floats,
    trust: float,
    ridge: float = RIDGE,
) -> Twist | None:
    """`states` is (filter, particle, feature), `places` (filter, feature), and the rest (filter,
    particle). Each filter has its own intercept. None if no particle is usable, or the fit is wild.

    A quadratic says little about where there are no particles. So both are curved further, if need
    be, until they would move the particles by at most `trust` sds (Levenberg and Marquardt).
    """
    usable = np.isfinite(log_weights + psi + lookahead + states.sum(axis=2))
    kept = usable.any(axis=1)
    if not kept.any():
        return None
    usable, places = usable[kept], places[kept]
    weights, power = _flattened(np.where(usable, log_weights[kept], -np.inf))
    states = np.where(usable[..., None], states[kept], 0.0)
    targets = np.stack([psi, lookahead, (1 - power) * log_weights], axis=-1)[kept]
    targets = np.where(usable[..., None], targets, 0.0)
    centre = (weights[:, None] @ states).mean(axis=(0, 1))
    sd = np.sqrt((weights[:, None] @ (states - centre) ** 2).mean(axis=(0, 1)))
    scale = 1 / np.where(sd > 1e-12 * np.abs(centre), sd, np.inf)
    u, n, d = (states - centre) * scale, len(centre), places.shape[1]
    i, j = np.tril_indices(n)
    crossed = (u[..., None] * places[:, None, None]).reshape(*u.shape[:2], n * d)
    table = np.concatenate([u, crossed, u[..., i] * u[..., j], targets], axis=2)
    table -= weights[:, None] @ table
    # Filter by filter: BLAS would share one long product among threads, whose waits cost far more.
    products = (np.swapaxes(table * weights[..., None], 1, 2) @ table).mean(axis=0)
    if not np.isfinite(products).all():
        return None
    gram = products[:-3, :-3] + ridge * np.eye(len(products) - 3)
    *fitted, unmet = np.linalg.solve(gram, products[:-3, -3:]).T
    if not np.abs(fitted).max() < STEEPEST:
        return None
    # What the fit leaves over grows as the cube of the distance, so a close fit holds further out.
    misfit = max(1 - fitted[0] @ products[:-3, -3] / (products[-3, -3] + SMALLEST), 1e-12)
    trust *= max(1.0, 0.15 * misfit**-0.25)
    curvatures, axes = _curvatures(unmet, n)
    damping = 0.0
    while np.linalg.norm(unmet[:n] @ axes / (1 + curvatures + damping)) > trust:
        damping = 1.5 * damping + 0.2
    return Twist(centre, scale, *(_quadratic(own, n, d, damping) for own in fitted))


def _flattened(log_weights: Floats) -> tuple[Floats, float]:
    """Each filter's weights, raised to a power that leaves enough particles to fit."""
    relative = log_weights - log_weights.max(axis=1, keepdims=True)
    enough = LEAST_SHARE * np.isfinite(relative).sum(axis=1).mean()
    for power in 0.4 ** np.arange(60):
        weights = np.exp(power * relative)
        weights /= weights.sum(axis=1, keepdims=True)
        if (1 / (weights**2).sum(axis=1)).mean() >= enough:
            break
    return weights, power


def _curvatures(coefficients: Floats, n: int) -> tuple[Floats, Floats]:
    """A fitted quadratic's curvature along each of its axes, or 0 where it curves upwards."""
    half = np.zeros((n, n))
    half[np.tril_indices(n)] = coefficients[-n * (n + 1) // 2 :]
    curvatures, axes = np.linalg.eigh(-(half + half.T))
    return np.maximum(curvatures, 0.0), axes


def _quadratic(coefficients: Floats, n: int, d: int, damping: float) -> Quadratic:
    curvatures, axes = _curvatures(coefficients, n)
    root = triangularise_values(axes * np.sqrt(curvatures + damping))
    return Quadratic(coefficients[:n], coefficients[n : n + n * d].reshape(n, d), root)
