"""Directions and identities of sources whose spectra are known (Hernández Pérez, 2010, §3.5).

`shapes` holds a source's power spectrum in each row, at the frequencies of `spectra`. Its scale
is fitted unless `known_powers` is set. `noise` is the noise covariance at each frequency.
"""

from __future__ import annotations

import math
from itertools import combinations, permutations

import numpy as np

from driftline.common.errors import UsageError
from driftline.sensors.directions import beam_products
from driftline.sensors.geometry import Array
from driftline.sensors.search import joint_minimum
from driftline.sensors.spectra import Spectra
from driftline.sensors.whittle import whittle_costs

MAX_TUPLES = 50_000
_ROUNDS = 30


def matched_covariance(
    spectra: Spectra, array: Array, shapes: np.ndarray, known_powers: bool = False
) -> np.ndarray:
    """The directions, one for each shape, whose covariance is nearest to the measured one.

    With AR shapes this is the thesis's ARExtFast, and with ARMA shapes its ARMAExtFast. There may
    be as many sources as sensors, or more.
    """

    def cost(trials: np.ndarray) -> np.ndarray:
        overlaps, beams = beam_products(spectra, array, trials)
        used = shapes[: trials.shape[1]]
        gram = np.einsum("gkij,ijk->gij", np.abs(overlaps) ** 2, used[:, None] * used)
        matches = np.einsum("gkii,ik->gi", beams.real, used)
        if known_powers:
            return gram.sum((1, 2)) - 2 * matches.sum(1)
        return -_non_negative_gain(gram, matches)

    return joint_minimum(cost, array, spectra.frequencies.max(), len(shapes))


def whittle_directions(
    spectra: Spectra,
    array: Array,
    shapes: np.ndarray,
    noise: np.ndarray,
    known_powers: bool = False,
) -> np.ndarray:
    """The likeliest directions, one for each shape. It uses the quiet frequencies too."""
    whitening = np.linalg.inv(noise)

    def cost(trials: np.ndarray) -> np.ndarray:
        in_order = np.arange(trials.shape[1])[None]
        return _whittle(spectra, array, trials, shapes, whitening, in_order, known_powers)[:, 0]

    return joint_minimum(cost, array, spectra.frequencies.max(), len(shapes))


def identity_costs(
    spectra: Spectra,
    array: Array,
    directions: np.ndarray,
    shapes: np.ndarray,
    noise: np.ndarray,
    known_powers: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Every way to give each direction a shape of its own, and minus its log-likelihood."""
    if math.perm(len(shapes), len(directions)) > MAX_TUPLES:
        raise UsageError(
            f"there are over {MAX_TUPLES:,} ways to pick {len(directions)} sources "
            f"from {len(shapes)}",
            hint="use a smaller library, or lower --sources",
        )
    tuples = np.array(list(permutations(range(len(shapes)), len(directions))))
    whitening = np.linalg.inv(noise)
    costs = _whittle(spectra, array, directions[None], shapes, whitening, tuples, known_powers)
    return tuples, spectra.snapshots * costs[0]


def _whittle(
    spectra: Spectra,
    array: Array,
    trials: np.ndarray,
    shapes: np.ndarray,
    whitening: np.ndarray,
    tuples: np.ndarray,
    known_powers: bool,
) -> np.ndarray:
    if shapes.shape[1:] != spectra.frequencies.shape:
        raise UsageError("the shapes do not fit the spectra", hint="give a value for each bin")
    overlaps, beams = map(np.ascontiguousarray, beam_products(spectra, array, trials, whitening))
    rounds = 0 if known_powers else _ROUNDS
    return whittle_costs(overlaps, beams, np.ascontiguousarray(shapes, float), tuples, rounds)


def _non_negative_gain(gram: np.ndarray, matches: np.ndarray) -> np.ndarray:
    """How far non-negative powers can lower the squared error, by trying each set of sources."""
    gains, count = np.zeros(len(gram)), gram.shape[-1]
    for size in range(1, count + 1):
        for chosen in map(list, combinations(range(count), size)):
            block = gram[:, chosen][:, :, chosen] * (1 + 1e-12 * np.eye(size))
            powers = np.linalg.solve(block, matches[:, chosen, None])[..., 0]
            gain = (powers * matches[:, chosen]).sum(1)
            gains = np.where((powers >= 0).all(1), np.maximum(gains, gain), gains)
    return gains
