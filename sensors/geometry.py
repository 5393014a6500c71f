"""An array of sensors: the directions that it can tell apart, and the delays that they give."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from driftline.common.errors import DataError, UsageError

MAX_SENSORS = 64
MAX_DIRECTIONS = 50_000
_THINNEST = 0.01  # of the array's length: anything thinner counts as flat


class Array:
    """Sensors at `positions` in metres, with sound travelling at `speed`. Sources are far away.

    A direction is a vector of degrees. For a line of sensors it holds one angle from broadside,
    positive towards the first sensor's end. For any other array it holds the azimuth,
    anticlockwise from +x, and the elevation.
    """

    def __init__(self, positions: ArrayLike, speed: float) -> None:
        given = np.asarray(positions, float)
        if given.ndim != 2 or given.shape[1] not in (1, 2, 3) or not np.isfinite(given).all():
            raise DataError("each sensor needs a position", hint="give rows of x, y and perhaps z")
        if not 2 <= len(given) <= MAX_SENSORS:
            raise DataError(
                f"a bearing needs from 2 to {MAX_SENSORS} sensors, not {len(given)}",
                hint="give one position for each channel in use",
            )
        if not 0 < speed < math.inf:
            raise UsageError("the speed of sound must be above zero", hint="give it in m/s")
        self.speed = float(speed)
        self.positions = np.pad(given - given.mean(0), [(0, 0), (0, 3 - given.shape[1])])
        apart = np.linalg.norm(self.positions[:, None] - self.positions, axis=-1)
        self.aperture = float(apart.max())
        np.fill_diagonal(apart, np.inf)
        self.spacing = float(apart.min())
        if not self.spacing:
            first, second = np.argwhere(apart == 0)[0] + 1
            raise DataError(
                f"sensors {first} and {second} are at the same place", hint="check the geometry"
            )
        _, extents, axes = np.linalg.svd(self.positions)
        rank = int((extents > _THINNEST * extents[0]).sum())
        self.is_line = rank == 1
        self.along = self.positions @ axes[0]
        self.along *= 1 if self.along[-1] > self.along[0] else -1
        # A flat array cannot tell its two sides apart. It reports the side that this points to.
        self.normal = axes[2] * np.sign(axes[2, np.abs(axes[2]).argmax()]) if rank == 2 else None

    @classmethod
    def line(cls, count: int, spacing: float, speed: float) -> Array:
        return cls(spacing * np.arange(count)[:, None], speed)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def aliasing_frequency(self) -> float:
        """Above it, even the closest sensors are over half a wavelength apart."""
        return self.speed / (2 * self.spacing)

    def delays(self, directions: ArrayLike) -> np.ndarray:
        """Seconds by which each sensor lags the centre: (..., 1 or 2) becomes (..., sensor)."""
        angles = np.radians(directions)
        if self.is_line:
            return np.sin(angles) * self.along / self.speed
        return -_towards(angles) @ self.positions.T / self.speed

    def steering(self, directions: ArrayLike, frequencies: np.ndarray) -> np.ndarray:
        """Each sensor's response, shaped (..., frequency, sensor)."""
        return np.exp(-2j * np.pi * frequencies[:, None] * self.delays(directions)[..., None, :])

    def folded(self, directions: ArrayLike) -> np.ndarray:
        """The directions with the same delays that lie in the range that this array reports."""
        angles = np.radians(directions)
        if self.is_line:
            return np.degrees(np.arcsin(np.sin(angles)))
        unit = _towards(angles)
        if self.normal is not None:
            unit = unit - 2 * np.minimum(unit @ self.normal, 0)[..., None] * self.normal
        x, y, z = np.moveaxis(unit, -1, 0)
        azimuth, elevation = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        return np.stack([azimuth.round(10) % 360, elevation], -1)

    def grid(self, highest: float) -> tuple[np.ndarray, float]:
        """Directions that miss no beam up to the frequency `highest`, and their spacing.

        They are shaped (angle, 1, 1) for a line, and otherwise (azimuth, elevation, 2).
        """
        beam = math.degrees(self.speed / (highest * self.aperture))
        parts = math.ceil(90 / min(beam / 6, 6.0 if self.is_line else 10.0))
        if (2 * parts if self.is_line else 8 * parts**2) > MAX_DIRECTIONS:
            raise UsageError(
                f"an array {self.aperture:g} m across has too many beams to search at "
                f"{highest:g} Hz",
                hint="check that the geometry is in metres, or lower the top of --band",
            )
        step = 90 / parts
        half_turn = (np.arange(2 * parts) + 0.5) * step - 90
        if self.is_line:
            return half_turn[:, None, None], step
        level = self.normal is not None and self.normal[2] > 1 - 1e-9
        elevations = half_turn[parts:] if level else half_turn
        mesh = np.meshgrid(np.arange(4 * parts) * step, elevations, indexing="ij")
        return np.stack(mesh, -1), step

    def convention(self) -> str:
        if self.is_line:
            return "degrees from broadside, positive towards the first channel's end of the line"
        text = "azimuths in degrees, anticlockwise from +x"
        if self.normal is None:
            return text
        side = "xyz"[int(self.normal.argmax())]
        return f"{text}; a flat array cannot tell its sides apart, so sources are put at +{side}"


def _towards(angles: np.ndarray) -> np.ndarray:
    azimuth, elevation = angles[..., 0], angles[..., 1]
    level = np.cos(elevation)
    return np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], -1)
