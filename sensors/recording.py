"""A multichannel recording, read in pieces, and the health of its channels."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from driftline.common.concerns import Concern
from driftline.common.errors import DataError, UsageError
from driftline.sensors.doubts import Warnings

PIECE_VALUES = 1 << 21
"""About how many samples, over all channels, are held at once."""

SILENT = 1e-4
"""A channel with under this share of the loudest one's power is dead."""

_FULL_SCALE = 0.99


@dataclass(frozen=True)
class Recording:
    """Get one from `open_recording` or `from_samples`. `channels` are those in use, from 1."""

    name: str
    rate: float
    length: int
    channels: tuple[int, ...]
    samples: np.ndarray | None = None
    cut_short: bool = False

    def using(self, channels: Sequence[int]) -> Recording:
        if len(set(channels)) < len(channels) or not set(channels) <= set(self.channels):
            raise UsageError(
                f"cannot use channels {_joined(channels)} of {self.name}",
                hint=f"name each once, from 1 to {max(self.channels)}",
            )
        return replace(self, channels=tuple(channels))

    def read(self, start: int, stop: int) -> np.ndarray:
        """Samples shaped (time, channel)."""
        if self.samples is not None:
            piece = self.samples[start:stop]
        else:
            with _opened(self.name) as file:
                try:
                    file.seek(start)
                    piece = file.read(min(stop, self.length) - start, always_2d=True)
                except RuntimeError as error:
                    raise _unreadable(self.name, error) from None
        piece = piece[:, np.subtract(self.channels, 1)]
        if not np.isfinite(piece).all():
            row, column = np.argwhere(~np.isfinite(piece))[0]
            raise DataError(
                f"channel {self.channels[column]} of {self.name} is not a number at "
                f"{(start + row) / self.rate:.3f} s",
                hint="repair the recording, or leave the channel out with --channels",
            )
        return piece


def from_samples(samples: ArrayLike, rate: float) -> Recording:
    """Samples shaped (time, channel)."""
    values = np.asarray(samples, float)
    if values.ndim != 2 or len(values) <= values.shape[1] or not 0 < rate < np.inf:
        raise DataError(
            f"samples shaped {values.shape} at {rate:g} Hz are not a recording",
            hint="give a row for each instant, a column for each channel, and a rate above zero",
        )
    return Recording("the recording", rate, len(values), _numbers(values.shape[1]), values)


def open_recording(path: str | os.PathLike[str]) -> Recording:
    """A WAV file, or any other that libsndfile reads, such as FLAC."""
    name = os.fspath(path)
    with _opened(name) as file:
        if not file.frames:
            raise DataError(f"{name} holds no samples", hint="check that it was copied whole")
        cut_short = bool(re.search(r"^data *: \d+ \(should be", file.extra_info, re.MULTILINE))
        channels = _numbers(file.channels)
        return Recording(name, file.samplerate, file.frames, channels, cut_short=cut_short)


def check_channels(recording: Recording) -> tuple[np.ndarray, Warnings]:
    """Refuse silent channels. Return the level at which each clips (or inf), and warnings."""
    count = len(recording.channels)
    energy, peaks, at_peak, repeats = np.zeros((4, count))
    differs = np.zeros((count, count), bool)
    step = PIECE_VALUES // count
    for start in range(0, recording.length, step):
        piece = np.ascontiguousarray(recording.read(start, start + step).T)
        energy += piece.var(1) * piece.shape[1]
        sizes = np.abs(piece)
        higher = sizes.max(1) > peaks * (1 + 1e-4)
        at_peak[higher] = repeats[higher] = 0
        peaks = np.maximum(peaks, sizes.max(1))
        flat = sizes >= peaks[:, None] * (1 - 1e-4)
        at_peak += flat.sum(1)
        repeats += (flat[:, 1:] & flat[:, :-1]).sum(1)
        for first, second in np.argwhere(np.triu(~differs, 1)):
            differs[first, second] = not np.array_equal(piece[first], piece[second])

    numbers = np.array(recording.channels)
    silent = (energy <= SILENT * energy.max()) | (energy <= 1e-20 * recording.length * peaks**2)
    if silent.any():
        rest = numbers[~silent].tolist()
        raise DataError(
            f"{_named(numbers[silent])} of {recording.name} {_is(silent)} silent",
            hint=f"use the others with --channels {_joined(rest)}"
            if len(rest) > 1
            else "a bearing needs sound on two channels or more; check the sensors and cables",
        )
    # Flat tops betray clipping below full scale too, as in a file that was scaled afterwards.
    clipped = ((peaks >= _FULL_SCALE) & (at_peak >= 3)) | ((repeats >= 5) & (peaks > 0.01))
    concerns = []
    for number, samples in zip(numbers[clipped], at_peak[clipped], strict=True):
        message = (
            f"channel {number} of {recording.name} is clipped, in {int(samples):,} samples; "
            "record with less gain, or leave it out with --channels"
        )
        concerns.append(Concern("channel-clipped", message))
    for pair in np.argwhere(np.triu(~differs, 1))[:1]:
        message = (
            f"{_named(numbers[pair])} of {recording.name} are identical, so one is probably a copy "
            "and the bearings mean nothing"
        )
        concerns.append(Concern("channels-identical", message))
    if recording.cut_short:
        message = (
            f"{recording.name} is shorter than its header says, and ends at "
            f"{recording.length / recording.rate:.3f} s"
        )
        concerns.append(Concern("recording-cut-short", message))
    return np.where(clipped, peaks * (1 - 1e-4), np.inf), Warnings(concerns)


def _opened(name: str) -> Any:
    import soundfile  # type: ignore[import-untyped]

    if not os.path.isfile(name):
        problem = "it is not a regular file" if os.path.exists(name) else "there is no such file"
        raise DataError(f"cannot read {name}: {problem}", hint="give the path of a WAV file")
    try:
        return soundfile.SoundFile(name)
    except (RuntimeError, TypeError, ValueError) as error:
        raise _unreadable(name, error) from None


def _unreadable(name: str, error: Exception) -> DataError:
    reason = str(getattr(error, "error_string", error)).rstrip(".")
    return DataError(
        f"cannot read {name} as a WAV file ({reason})",
        hint="check that it was copied whole, or export it again as PCM or floating-point WAV",
    )


def _numbers(count: int) -> tuple[int, ...]:
    return tuple(range(1, count + 1))


def _joined(channels: Sequence[int]) -> str:
    return ",".join(map(str, channels))


def _named(channels: np.ndarray) -> str:
    *most, last = map(str, channels)
    return f"channels {', '.join(most)} and {last}" if most else f"channel {last}"


def _is(chosen: np.ndarray) -> str:
    return "are" if chosen.sum() > 1 else "is"
