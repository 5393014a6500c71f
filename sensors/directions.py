"""Directions of arrival of sources of any spectrum (Hernández Pérez, 2010, §3.3).

Each estimator takes spectra, the array and the number of sources, and returns directions shaped
(source, angle). Those that look for peaks return fewer if they cannot resolve them all.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from driftline.common.errors import UsageError
from driftline.sensors.geometry import Array
from driftline.sensors.search import dips, joint_minimum
from driftline.sensors.spectra import Spectra, mean_diagonal

STEERED_LOADING = 0.01
"""Of the mean power, added to a focused covariance, which is singular for a clean source."""

_ROUNDING = 1e-10


def capon_spectrum(spectra: Spectra, array: Array, directions: np.ndarray) -> np.ndarray:
    """The power that a minimum-variance beam passes from each direction, summed over bins."""
    inverse = np.linalg.inv(_loaded(spectra.covariances, _ROUNDING))
    return (1 / quadratic_form(array.steering(directions, spectra.frequencies), inverse)).sum(-1)


def capon(spectra: Spectra, array: Array, sources: int = 1) -> np.ndarray:
    full = _full_rank(spectra, array, sources)
    return dips(lambda at: -capon_spectrum(full, array, at[:, 0]), array, _top(full), sources)


def music(spectra: Spectra, array: Array, sources: int = 1) -> np.ndarray:
    """The directions most nearly orthogonal to the noise subspace.

    Each bin counts by how well its subspace is known, so bins of mere noise count for little.
    """
    full = _full_rank(spectra, array, sources)
    values, vectors = np.linalg.eigh(_loaded(full.covariances, _ROUNDING))
    noise, weakest = values[:, :-sources].mean(1), values[:, -sources]
    weights = (weakest - noise) ** 2 / (weakest * noise)
    null = vectors[:, :, :-sources]
    projectors = weights[:, None, None] * (null @ _adjoint(null))

    def cost(trials: np.ndarray) -> np.ndarray:
        return quadratic_form(array.steering(trials[:, 0], full.frequencies), projectors).sum(-1)

    return dips(cost, array, _top(full), sources)


def steered_minimum_variance(spectra: Spectra, array: Array, sources: int = 1) -> np.ndarray:
    """STMV: align every bin on the trial direction, so that one transform is enough."""
    _check_count(array, sources)

    def cost(trials: np.ndarray) -> np.ndarray:
        steering = array.steering(trials[:, 0], spectra.frequencies)
        focused = np.einsum("gkm,kmn,gkn->gmn", steering.conj(), spectra.covariances, steering)
        return np.linalg.inv(_loaded(focused, STEERED_LOADING)).sum((1, 2)).real

    return dips(cost, array, _top(spectra), sources)


def resampled_minimum_variance(spectra: Spectra, array: Array, sources: int = 1) -> np.ndarray:
    """SRMV: resample an evenly spaced line, so that each bin looks like the lowest one."""
    _check_count(array, sources)
    gaps = np.diff(np.sort(array.along))
    if not array.is_line or np.ptp(gaps) > 0.01 * gaps.mean():
        raise UsageError("srmv needs sensors evenly spaced on a line", hint="use --method ml")
    focus = spectra.frequencies[:1]
    places = array.along / gaps.mean()
    shifts = places[:, None] * (focus / spectra.frequencies)[:, None, None] - places
    resampling = np.sinc(shifts)
    focused = (resampling @ spectra.covariances @ _adjoint(resampling)).sum(0, keepdims=True)
    single = Spectra(focus, _loaded(focused, _ROUNDING))
    return dips(lambda at: -capon_spectrum(single, array, at[:, 0]), array, _top(spectra), sources)


def maximum_likelihood(spectra: Spectra, array: Array, sources: int = 1) -> np.ndarray:
    """For unknown waveforms in white noise: leave the least power unexplained."""
    _check_count(array, sources)

    def cost(trials: np.ndarray) -> np.ndarray:
        return -_explained(*beam_products(spectra, array, trials)).sum(-1)

    return joint_minimum(cost, array, _top(spectra), sources)


def stochastic_likelihood(spectra: Spectra, array: Array, sources: int = 1) -> np.ndarray:
    """For Gaussian sources, with their covariance and the noise unknown in every bin."""
    full = _full_rank(spectra, array, sources)
    full = Spectra(full.frequencies, _loaded(full.covariances, _ROUNDING))
    total = full.power * len(array)

    def cost(trials: np.ndarray) -> np.ndarray:
        overlaps, powers = beam_products(full, array, trials)
        count = trials.shape[1]
        noise = (total - _explained(overlaps, powers)) / (len(array) - count)
        values = np.linalg.eigvals(np.linalg.solve(_loaded(overlaps, _ROUNDING), powers)).real
        # A source's power cannot be negative, so no beam may hold less than the noise.
        held = np.maximum(values, noise[..., None])
        beams = (np.log(held) + values / held).sum(-1)
        return ((len(array) - count) * np.log(noise) + beams).sum(-1)

    return joint_minimum(cost, array, _top(full), sources)


ESTIMATORS: dict[str, Callable[[Spectra, Array, int], np.ndarray]] = {
    "ml": maximum_likelihood,
    "sml": stochastic_likelihood,
    "stmv": steered_minimum_variance,
    "capon": capon,
    "music": music,
    "srmv": resampled_minimum_variance,
}


def beam_products(
    spectra: Spectra, array: Array, trials: np.ndarray, whitening: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """AᴴA and AᴴRA for the steering matrices A, shaped (trial, frequency, source, source).

    With `whitening`, the inverse C⁻¹ of the noise covariance, they are AᴴC⁻¹A and AᴴC⁻¹RC⁻¹A.
    """
    # With frequency first, each product is a few large ones and not many tiny ones.
    steering = np.moveaxis(array.steering(trials, spectra.frequencies), 2, 0)

    def through(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        rows = vectors.reshape(len(vectors), -1, len(array))
        return (rows @ matrices.swapaxes(1, 2)).reshape(vectors.shape)

    beams = steering if whitening is None else through(whitening, steering)
    left, pairs = beams.conj(), "kgim,kgjm->gkij"
    powers = np.einsum(pairs, left, through(spectra.covariances, beams))
    return np.einsum(pairs, left, steering), powers


def quadratic_form(steering: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """gᴴMg at each frequency, for steering vectors shaped (direction, frequency, sensor)."""
    rows = steering.swapaxes(0, 1)
    return np.einsum("kgm,kgm->gk", rows.conj() @ matrices, rows).real


def residual_power(spectra: Spectra, array: Array, directions: np.ndarray) -> np.ndarray:
    """The noise at each frequency, judged by what sources in those directions leave over."""
    explained = _explained(*beam_products(spectra, array, directions[None]))[0]
    return np.maximum(spectra.power * len(array) - explained, 0) / (len(array) - len(directions))


def _explained(overlaps: np.ndarray, powers: np.ndarray) -> np.ndarray:
    if overlaps.shape[-1] == 1:
        return (powers.real / overlaps.real)[..., 0, 0]
    return np.einsum("...ii->...", np.linalg.solve(_loaded(overlaps, _ROUNDING), powers)).real


def _check_count(array: Array, sources: int) -> None:
    if not 1 <= sources < len(array):
        raise UsageError(
            f"this method needs more sensors than sources, and there are {len(array)} "
            f"for {sources}",
            hint="lower --sources, or use --method arma with a library that holds them",
        )


def _full_rank(spectra: Spectra, array: Array, sources: int) -> Spectra:
    """Pool bins until each covariance has two snapshots for each sensor."""
    _check_count(array, sources)
    full = spectra.pooled(math.ceil(2 * len(array) / spectra.snapshots))
    if full.snapshots < len(array):
        raise UsageError(
            f"the band holds too few frequencies for this method with {len(array)} sensors",
            hint="widen --band, lengthen --frame, or use --method ml",
        )
    return full


def _loaded(matrices: np.ndarray, share: float) -> np.ndarray:
    return matrices + share * mean_diagonal(matrices)[..., None, None] * np.eye(matrices.shape[-1])


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def _top(spectra: Spectra) -> float:
    return float(spectra.frequencies.max())
