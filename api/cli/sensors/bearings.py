"""`driftline sensors bearings`."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from driftline.cli.delivery import save_text
from driftline.cli.sensors.tables import Columns, Delivery, places
from driftline.common.errors import DataError, UsageError
from driftline.common.files import checked_target
from driftline.common.progress import progress_reporter
from driftline.common.wording import counted, quoted
from driftline.data.columns import some
from driftline.data.named import read_table
from driftline.sensors.bearings import bearings
from driftline.sensors.clicks import Detector
from driftline.sensors.geometry import Array
from driftline.sensors.hearing import Analysis
from driftline.sensors.library import Library
from driftline.sensors.recording import Recording, open_recording

MAX_LIBRARY_BYTES = 2_000_000


def run(
    wav: str,
    geometry: str | None,
    spacing: float | None,
    speed: float,
    channels: Sequence[int] | None,
    band: tuple[float, float] | None,
    every: float | None,
    threshold: float,
    frame: int | None,
    method: str,
    sources: int,
    order: Sequence[int],
    fit: str,
    library: str | None,
    enrol: bool,
    enrol_as: str | None,
    tolerance: float,
    only: Sequence[str],
    radians: bool,
    outputs: Sequence[str],
    as_json: bool,
) -> None:
    delivery = Delivery("bearings", outputs, as_json, [wav, geometry, library])
    orders = order[0], order[1] if len(order) > 1 else max(order[0] - 1, 0)
    analysis = Analysis(method, sources, orders, fit, tolerance, enrol or not library, enrol_as)
    store = None
    if enrol or enrol_as is not None:
        store = _library_to_write(library, sources, delivery)
    known = _read_library(library) if library and (not store or store.exists()) else None

    whole = open_recording(wav)
    recording = whole.using(channels) if channels else whole
    array = _array(geometry, spacing, speed, whole, recording)
    with progress_reporter(sys.stderr.isatty()) as progress:
        found = bearings(
            recording,
            array,
            analysis,
            library=known,
            detector=Detector(threshold=threshold),
            every=every,
            band=band,
            frame=frame,
            progress=progress,
        )
    notices = [text.replace("degrees", "radians") if radians else text for text in found.notices]
    delivery.messages.note(*notices)
    delivery.messages.warn(found.warnings.concerns)
    columns = _kept(found.columns, only) if only else found.columns
    if store:
        delivery.other_files[store] = partial(save_text, found.library.to_json())
        delivery.messages.note(f"{library} holds {counted(len(found.library.voices), 'source')}")
    unit = "radian" if radians else "degree"
    delivery.send(_in_radians(columns) if radians else columns, method=method, unit=unit)


def _array(
    geometry: str | None, spacing: float | None, speed: float, whole: Recording, used: Recording
) -> Array:
    count, chosen = len(whole.channels), np.subtract(used.channels, 1)
    if count == 1:
        raise DataError(
            f"{whole.name} has one channel, and a bearing needs two or more",
            hint="give a file with a channel for each sensor",
        )
    if spacing is not None and geometry is None:
        return Array(spacing * chosen[:, None], speed)
    if spacing is not None or geometry is None:
        raise UsageError(
            "say where the sensors are, in one way",
            hint="give --geometry FILE, with x, y and perhaps z for each channel, "
            "or --spacing METRES for an even line",
        )
    table = read_table(geometry, ["x", "y", "channel"])
    points = places(table, fewest=1)
    if len(points) not in (count, len(chosen)):
        raise DataError(
            f"{geometry} places {counted(len(points), 'sensor')}, but {whole.name} has "
            f"{counted(count, 'channel')}",
            hint="give one row for each channel, in order, or pick the channels with --channels",
        )
    rows = np.arange(count) if len(points) == count else chosen
    if "channel" in table:
        numbers = table.numbers("channel")
        rows = numbers - (0 if numbers.min() == 0 else 1)
        if not np.isin(chosen, rows).all():
            raise DataError(
                f"{geometry} has no row for channel {chosen[~np.isin(chosen, rows)][0] + 1}",
                hint="number the channels from 1, each once",
            )
    return Array(points[[rows.tolist().index(channel) for channel in chosen]], speed)


def _library_to_write(library: str | None, sources: int, delivery: Delivery) -> Path:
    if not library:
        raise UsageError("there is no library to enrol into", hint="give --library FILE.json")
    if sources > 1:
        raise UsageError("a source can be enrolled only when it is alone", hint="use --sources 1")
    store = checked_target(library, [".json"], [])
    if store in delivery.targets:
        raise UsageError(f"{library} is both the library and the output", hint="rename one")
    return store


def _read_library(path: str) -> Library:
    if not os.path.isfile(path):
        raise DataError(f"there is no library {path}", hint="add --enrol to create it")
    try:
        with open(path, "rb") as file:
            return Library.from_json(file.read(MAX_LIBRARY_BYTES), path)
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from None


def _kept(columns: Columns, labels: Sequence[str]) -> Columns:
    rows = np.isin(columns["label"], labels)
    if not rows.any():
        raise DataError(
            f"nothing was heard from {' or '.join(map(quoted, labels))}",
            hint=f"the labels found are {some(np.unique(columns['label']).tolist())}",
        )
    return {name: values[rows] for name, values in columns.items()}


def _in_radians(columns: Columns) -> Columns:
    powers = {"angle": 1, "variance": 2, "elevation": 1, "elevation_variance": 2}
    return {
        name: values * (np.pi / 180) ** powers[name] if name in powers else values
        for name, values in columns.items()
    }
