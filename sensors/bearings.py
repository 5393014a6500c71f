"""From a recording and its array to a table of labelled bearings."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import DataError, UsageError
from driftline.sensors import events
from driftline.sensors.clicks import Detector
from driftline.sensors.doubts import Warnings
from driftline.sensors.geometry import Array
from driftline.sensors.hearing import Analysis, Bearing, Listener
from driftline.sensors.library import MAX_SOURCES, UNKNOWN, Library
from driftline.sensors.recording import SILENT, Recording, check_channels

MAX_FRAME = 1 << 16
_FEWEST_BINS = 4
_POOR_FIT = 0.5
_EFFICIENT = ("ml", "sml", "whittle")


@dataclass(frozen=True)
class Bearings:
    """The table, the library as it now stands, and what the user should know."""

    columns: dict[str, np.ndarray]
    library: Library
    notices: list[str]
    warnings: Warnings


def bearings(
    recording: Recording,
    array: Array,
    analysis: Analysis | None = None,
    *,
    library: Library | None = None,
    detector: Detector | None = None,
    every: float | None = None,
    band: tuple[float, float] | None = None,
    frame: int | None = None,
    progress: Callable[[str, float, float], None] | None = None,
) -> Bearings:
    """A row for each source of each click, or of each interval of `every` seconds.

    The library that is passed in is left as it was.
    """
    analysis, detector, rate = analysis or Analysis(), detector or Detector(), recording.rate
    if len(array) != len(recording.channels):
        raise DataError(
            f"the geometry has {len(array)} sensors, but {recording.name} has "
            f"{len(recording.channels)} channel{'s' * (len(recording.channels) > 1)}",
            hint="give one position for each channel, in order, or pick some with --channels",
        )
    if library is not None and library.rate != rate:
        raise DataError(
            f"the library was recorded at {library.rate:g} Hz, but {recording.name} at {rate:g} Hz",
            hint="resample the recording, or start another library",
        )
    given = library.voices if library else {}
    library = Library(rate, dict(given))
    band, frame = band or default_band(array, rate), frame or default_frame(array, rate)
    _check_resolution(recording, array, detector, band, frame)
    listener = Listener(array, library, analysis, band, frame)
    ceilings, warnings = check_channels(recording)

    found: list[Bearing] = []
    counts: Counter[str] = Counter()
    for event in (
        events.detected(recording, detector, band, frame)
        if every is None
        else events.regular(recording, every, frame)
    ):
        if progress:
            progress("Listening", event.time, recording.length / rate)
        power = event.samples.var(0)
        if power.min() <= SILENT * power.max():
            counts["silent"] += 1
            continue
        even = events.balanced(event, rate, band, frame)
        heard = listener.hear(even)
        counts["balanced"] += even is not event
        found += heard
        counts["clipped"] += len(heard) * bool((np.abs(event.samples) >= ceilings).any())
        counts["unresolved"] += 0 < len(heard) < analysis.sources
        counts["diffuse"] += not heard
    if not found:
        error = _nothing_found(recording.name, counts, band)
        raise DataError(error.message, hint="\n  ".join([*warnings, error.hint]))
    if analysis.enrol_as is None:
        cycles = np.arange(band[0] / rate, band[1] / rate, 1 / frame)
        new = [label for label in library.voices if label not in given]
        moves = library.merge_alike(new, cycles, analysis.tolerance)
        found = [row._replace(label=moves.get(row.label, row.label)) for row in found]
    notices = [
        f"used {band[0]:.0f} to {band[1]:.0f} Hz, in frames of {frame} samples",
        f"angles are {array.convention()}",
    ]
    if counts["balanced"]:
        notices.append(
            f"the channels' levels were evened out in {counts['balanced']:,} stretches, "
            "where they differed by over 3 dB"
        )
    doubts = _doubts(found, counts, array, library, analysis, band)
    return Bearings(
        _columns(found, array), library, notices, Warnings([*warnings.concerns, *doubts])
    )


def default_band(array: Array, rate: float) -> tuple[float, float]:
    """Up to where the array aliases, unless that would leave out most of the recording's band."""
    top = min(array.aliasing_frequency, 0.45 * rate)
    top = top if top >= rate / 16 else 0.45 * rate
    return top / 15, top


def default_frame(array: Array, rate: float) -> int:
    """A power of two near 10 ms, and long beside the time that sound takes to cross the array."""
    crossing = array.aperture / array.speed * rate
    return 2 ** max(round(math.log2(0.01 * rate)), math.ceil(math.log2(8 * crossing)), 8)


def _check_resolution(
    recording: Recording, array: Array, detector: Detector, band: tuple[float, float], frame: int
) -> None:
    (low, high), rate = band, recording.rate
    if not 0 <= low < high <= rate / 2:
        raise UsageError(
            f"cannot use the band from {low:g} to {high:g} Hz",
            hint=f"give --band LOW,HIGH between 0 and {rate / 2:g}, half the sampling rate",
        )
    array.grid(high)
    shortest = max(128, 4 * array.aperture / array.speed * rate, _FEWEST_BINS * rate / (high - low))
    if not shortest <= frame <= MAX_FRAME or frame % detector.block:
        raise UsageError(
            f"a frame of {frame:,} samples does not suit this array and band",
            hint=f"give --frame as a multiple of {detector.block}, from {math.ceil(shortest):,} "
            f"to {MAX_FRAME:,}, or widen --band; positions must be in metres",
        )
    if recording.length < frame:
        raise DataError(
            f"{recording.name} has {recording.length:,} samples, and a frame needs {frame:,}",
            hint="give a longer recording, or a shorter --frame",
        )


def _nothing_found(name: str, counts: Counter[str], band: tuple[float, float]) -> DataError:
    within = f"between {band[0]:.0f} and {band[1]:.0f} Hz"
    if counts["diffuse"]:
        return DataError(
            f"no direction stands out from the noise in {name} {within}",
            hint="check the geometry, the order of the channels, --speed and --band",
        )
    if counts["silent"]:
        return DataError(
            f"a channel of {name} is silent during every sound", hint="leave it out with --channels"
        )
    return DataError(
        f"no click was found in {name} {within}",
        hint="check --band, lower --threshold, or use --every 0.5s for a steady sound",
    )


def _columns(found: list[Bearing], array: Array) -> dict[str, np.ndarray]:
    times, directions, variances, labels, snr, _ = map(np.array, zip(*found, strict=True))
    columns = {
        "time": times.round(6),
        "angle": directions[:, 0].round(4),
        "variance": variances[:, 0],
        "label": labels,
        "snr": snr.round(1),
    }
    if not array.is_line:
        columns |= {"elevation": directions[:, 1].round(4), "elevation_variance": variances[:, 1]}
    return columns


def _doubts(
    found: list[Bearing],
    counts: Counter[str],
    array: Array,
    library: Library,
    analysis: Analysis,
    band: tuple[float, float],
) -> Iterator[Concern]:
    rows = f"of {len(found):,} rows"
    poor = sum(bearing.fit < _POOR_FIT for bearing in found)
    end_on = array.is_line * sum(abs(bearing.direction[0]) > 89.9 for bearing in found)
    labels = Counter(bearing.label for bearing in found)
    lone = sum(n == 1 for label, n in labels.items() if label != UNKNOWN)
    enrolling = analysis.enrol and analysis.sources == 1
    if counts["clipped"]:
        yield Concern("rows-clipped", f"{counts['clipped']:,} {rows} come from clipped sound")
    if counts["silent"]:
        yield Concern(
            "channel-silent",
            f"left out {counts['silent']:,} stretches in which a channel is silent",
        )
    if counts["diffuse"]:
        yield Concern(
            "no-direction",
            f"left out {counts['diffuse']:,} stretches in which no direction stands out from the "
            "noise",
        )
    if counts["unresolved"]:
        yield Concern(
            "sources-unresolved",
            f"fewer than {analysis.sources} sources were resolved at {counts['unresolved']:,} "
            "times; --method ml separates closer ones",
        )
    if poor > len(found) / 4:
        yield Concern(
            "directions-misfit",
            f"in {poor:,} {rows} the directions explain under half of the sound; check the "
            "geometry, the order of the channels, --speed and --sources",
        )
    if end_on > len(found) / 4:
        yield Concern(
            "bearings-end-on",
            f"{end_on:,} {rows} point straight along the line, as they do when the sensors are "
            "further apart than stated or --speed is too high",
        )
    if band[1] > 1.001 * array.aliasing_frequency:
        yield Concern(
            "spatial-aliasing",
            f"the sensors are over half a wavelength apart above {array.aliasing_frequency:.0f} "
            "Hz, so a narrow-band sound may be given a false direction; a lower --band avoids that",
        )
    if enrolling and lone > max(2, len(found) / 5):
        yield Concern(
            "labels-fragmented",
            f"{lone:,} {rows} have a label of their own, so the labels may not mean separate "
            "sources; a larger --tolerance joins them",
        )
    if enrolling and len(library.voices) >= MAX_SOURCES:
        yield Concern(
            "library-full",
            f"the library is full at {MAX_SOURCES} sources, so new ones are labelled {UNKNOWN}",
        )
    efficient = analysis.sources < len(array) and analysis.method in _EFFICIENT
    if analysis.sources > 1 and not efficient:
        yield Concern(
            "sources-overlap",
            "with sources that overlap, errors can be many times what the variance says, unless "
            "there are more sensors than sources and --method is ml, sml or whittle",
        )
    if analysis.method == "srmv" and (len(array) < 9 or band[1] > 2 * band[0]):
        yield Concern(
            "srmv-biased",
            "srmv is biased away from broadside, by more than its variance says, unless the line "
            "is long and the band is within an octave; prefer ml or stmv",
        )
