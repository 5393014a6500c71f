"""Cut a recording into the stretches that each get a bearing: clicks, or even intervals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from driftline.common.errors import UsageError
from driftline.sensors import recording as recordings
from driftline.sensors.clicks import Detector
from driftline.sensors.spectra import Spectra, cross_spectra, noise_spectra

_FEWEST_QUIET_FRAMES = 8


class Event(NamedTuple):
    """`time` is a click's start or an interval's middle. `noise` is from the quiet around it."""

    time: float
    samples: np.ndarray
    noise: Spectra | None


def balanced(event: Event, rate: float, band: tuple[float, float], frame: int) -> Event:
    """The event with equal power in every channel, or itself if they are within 3 dB already."""
    covariances = cross_spectra(event.samples, rate, frame).within(*band).covariances
    power = np.einsum("kmm->m", covariances).real
    if power.max() <= 2 * power.min():
        return event
    gains, noise = np.sqrt(power.mean() / power), event.noise
    if noise is not None:
        noise = replace(noise, covariances=noise.covariances * np.outer(gains, gains))
    return Event(event.time, event.samples * gains, noise)


def detected(
    recording: recordings.Recording, detector: Detector, band: tuple[float, float], frame: int
) -> Iterator[Event]:
    """Each click, at least `frame` samples long. Pieces overlap, so none is lost at a join."""
    rate, block = recording.rate, detector.block
    reach = frame * max(round(detector.window * rate / frame), 2 * _FEWEST_QUIET_FRAMES)
    margin = 3 * reach
    core = max(recordings.PIECE_VALUES // len(recording.channels) // frame * frame, margin)
    for begin in range(0, recording.length, core):
        origin = max(begin - margin, 0)
        piece = recording.read(origin, begin + core + margin)
        active = detector.active_blocks(piece, rate, band)
        whole = len(piece) // frame
        frames = piece[: whole * frame].reshape(whole, frame, -1)
        busy = active[: whole * frame // block].reshape(whole, -1).sum(1) > 0
        busy[1:] |= busy[:-1].copy()  # a click's tail lies under the threshold
        quiet = np.flatnonzero(~busy)
        for start, stop in detector.clicks(active, gap=frame // 2).tolist():
            if not begin <= origin + start < begin + core:
                continue
            length = max(frame, (stop - start) * 8 // 7)
            first = max(min(start - length // 16, len(piece) - length), 0)
            near = quiet[np.abs(quiet * frame - start) <= reach]
            noise = noise_spectra(frames[near], rate) if len(near) >= _FEWEST_QUIET_FRAMES else None
            yield Event((origin + start) / rate, piece[first : first + length], noise)


def regular(recording: recordings.Recording, every: float, frame: int) -> Iterator[Event]:
    """Each interval of `every` seconds. The last is kept if it is at least half as long."""
    length = every * recording.rate
    longest = 8 * recordings.PIECE_VALUES / len(recording.channels)
    if length < frame or min(length, recording.length) > longest:
        raise UsageError(
            f"cannot take a bearing every {every:g} s from this recording",
            hint=f"give --every from {frame / recording.rate:.3g}s to "
            f"{longest / recording.rate:.3g}s",
        )
    for number in range(max(int(recording.length / length + 0.5), 1)):
        start, stop = round(number * length), min(round((number + 1) * length), recording.length)
        yield Event((start + stop) / 2 / recording.rate, recording.read(start, stop), None)
