"""Angles: a coordinate that goes round a circle, and the turns that a series of readings made.

A path has a mode for each number of turns between two readings, and NUTS stays in the one where it
starts. So it starts on the turns that the readings show.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.ndimage

from driftline.compiler.pymc.standalone.families import wrap


class Turn(pm.distributions.transforms.Transform):
    """For a support whose two ends are one point. The free value is in radians, with no bounds."""

    name = "turn"

    def __init__(self, start: float, length: float) -> None:
        self.middle, self.radius = start + length / 2, length / (2 * np.pi)

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (value - self.middle) / self.radius

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.middle + self.radius * wrap(value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value) + np.log(self.radius)


def course(angles: Any, point: Any) -> Any:
    """A smooth line through readings at these steps, which carries on past the cut.

    One stray reading could add a false turn, so each is averaged with its neighbours. The width
    of that average, and whether it allows for a steady drift, are chosen by cross-validation.
    """
    arrows, gaps = np.exp(1j * angles), np.diff(point)
    if not gaps.any():
        return np.unwrap(angles)
    gap = np.sort(gaps[gaps > 0])[(gaps > 0).sum() // 2]
    usual = np.angle((arrows[1:] / arrows[:-1])[gaps == gap].sum()) / gap
    trials = []
    for drift in (0.0, usual):
        level, sums = arrows * np.exp(-1j * drift * point), np.zeros(point[-1] + 1, complex)
        np.add.at(sums, point, level)
        for width in gap * 2.0 ** np.arange(-1, 5):
            weights = np.exp(-0.5 * (np.arange(-int(4 * width), int(4 * width) + 1) / width) ** 2)
            near = scipy.ndimage.convolve1d(sums, weights, mode="constant")[point]
            agreement = np.cos(np.angle(near - level) - np.angle(level)).sum()
            trials.append((agreement, np.unwrap(np.angle(near)) + drift * point))
    return max(trials, key=lambda trial: trial[0])[1]


def unwound(values: Any, point: Any, first: Any) -> Any:
    """The `course` of each column of readings, from the turn nearest to the first state."""
    lines = values.reshape(len(values), -1).astype(float)
    for line, start in zip(lines.T, np.broadcast_to(first, values.shape[1:]).flat, strict=True):
        if (seen := ~np.isnan(line)).any():
            found = course(line[seen], point[seen])
            line[seen] = found - found[0] + start + wrap(found[0] - start)
    return lines.reshape(values.shape)


def follow_turns(values: Any, point: Any, mu: Any) -> None:
    """Note how far the means of these readings are from their course. The density is unchanged."""
    model, lines = pm.modelcontext(None), unwound(values, point, 0.0).reshape(len(values), -1)
    means = (mu + np.zeros(values.shape)).reshape(lines.shape)
    for column, line in enumerate(lines.T):
        if len(seen := np.flatnonzero(~np.isnan(line))) > 1:
            gaps = means[seen, column] - line[seen]
            # Whole turns count, except those that the mean makes by jumping at the cut.
            behind = pt.cumsum(wrap(pt.concatenate([gaps[:1], gaps[1:] - gaps[:-1]])))
            model.off_course = getattr(model, "off_course", 0.0) + (behind**2).sum()
