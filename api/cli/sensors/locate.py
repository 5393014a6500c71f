"""`driftline sensors locate`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from driftline.cli.sensors.tables import (
    Columns,
    Delivery,
    column_names,
    first_of,
    for_each_series,
    places,
    slots,
)
from driftline.common.concerns import Concern
from driftline.common.errors import DataError, UsageError
from driftline.common.messages import Messages
from driftline.common.wording import counted, quoted
from driftline.data.columns import some
from driftline.data.named import NamedColumns, read_table
from driftline.sensors.calibration import fit_path_loss
from driftline.sensors.fixes import Localiser, Radio, locate
from driftline.sensors.intervals import interval_means
from driftline.sensors.localisers import check_layout
from driftline.sensors.propagation import LIGHT_SPEED

MAX_CELLS = 20_000_000
"""Intervals times anchors."""

_NAME_COLUMNS = ("anchor", "id", "name")


class _Anchors(NamedTuple):
    file: str
    names: list[str]
    points: np.ndarray

    def indices(self, table: NamedColumns, column: str) -> np.ndarray:
        labels = table.labels(column, "--column anchor=COLUMN")
        known = {name: index for index, name in enumerate(self.names)}
        for row, label in enumerate(labels):
            if label not in known:
                raise DataError(
                    f"row {table.table.rows[row] + 1} of {table.table.name} is from anchor "
                    f"{quoted(label)}, which is not in {self.file}",
                    hint=f"add its position there; the anchors are {some(self.names)}",
                )
        return np.array([known[label] for label in labels])


def run(
    file: str,
    anchors: str,
    calibration: str | None,
    reference: float | None,
    exponent: float | None,
    height: float | None,
    every: float,
    method: str,
    start: str,
    strongest: int,
    weight_power: float,
    estimator: str | None,
    passes: int,
    propagation: str,
    reflection: float,
    frequency: float,
    ranges: bool,
    by: str | None,
    outputs: Sequence[str],
    as_json: bool,
    column: Mapping[str, str],
    **reading: Any,
) -> None:
    delivery = Delivery("locate", outputs, as_json, [file, anchors, calibration])
    messages, names = delivery.messages, column_names(column, "anchor", "rssi")
    localiser = Localiser(method, start, weight_power, strongest, estimator, passes)
    site = _read_anchors(anchors)
    if calibration is None:
        by_ratios = method in ("centroid", "ratiometric") and start == "centroid"
        plain = estimator is None and height is None and propagation == "log-distance"
        radio = _given_radio(reference, exponent, height, by_ratios and plain, messages)
    elif reference is None and exponent is None and propagation == "log-distance":
        radio = _calibrated_radio(calibration, site, height, messages)
    else:
        raise UsageError(
            "--calibration fits the log-distance law's reference and exponent",
            hint="leave out either it, or --reference, --exponent and --propagation",
        )
    if propagation == "two-ray":
        if exponent is not None:
            raise UsageError("the two-ray law has no exponent", hint="leave out --exponent")
        radio = replace(radio, reflection=reflection, wavelength=LIGHT_SPEED / frequency / 1e6)
    # Packets are averaged, so their order in the file is of no account.
    table = read_table(file, [*names.values(), *site.names], **reading | {"sort": True})

    def work(part: NamedColumns, said: Messages) -> Columns:
        times, rssi = _mean_strengths(part, site, names, every, said)
        fixes = locate(site.points, rssi, radio, localiser)
        said.warn(fixes.warnings.concerns)
        x, y = fixes.positions.T
        columns = times | {"x": x, "y": y, "anchors": np.isfinite(fixes.ranges).sum(1)}
        extras = {"range": ranges and fixes.ranges, "exponent": bool(estimator) and fixes.exponents}
        for name, values in extras.items():
            if isinstance(values, np.ndarray):
                columns |= {f"{name}[{at}]": cells for at, cells in enumerate(values.T)}
        return columns

    columns = for_each_series(table, by, messages, work)
    messages.note(*table.notices)
    law = {"reference": radio.reference, "exponent": radio.exponent, "height": radio.height}
    delivery.send(columns, method=method, every=every, anchors=site.names, **law)


def _read_anchors(file: str) -> _Anchors:
    table = read_table(file, [*_NAME_COLUMNS, "x", "y"])
    names, points = table.labels(first_of(table, *_NAME_COLUMNS)), places(table)
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise DataError(f"{file} lists anchor {quoted(name)} {count} times", hint="keep one")
    try:
        check_layout(points[:, :2])
    except DataError as error:
        raise DataError(f"{file}: {error.message}", hint=error.hint) from None
    return _Anchors(file, names, points)


def _given_radio(
    reference: float | None,
    exponent: float | None,
    height: float | None,
    by_ratios: bool,
    messages: Messages,
) -> Radio:
    if reference is None and not by_ratios:
        raise UsageError(
            "these settings need ranges in metres, and so the RSSI at one metre",
            hint="give --reference DBM, or --calibration FILE",
        )
    if exponent is None:
        messages.note("no --exponent or --calibration, so the signal fades as in free space")
    return Radio(reference or 0.0, exponent or 2.0, height)


def _calibrated_radio(file: str, site: _Anchors, height: float | None, messages: Messages) -> Radio:
    table = read_table(file, [*_NAME_COLUMNS, "x", "y"])
    sites, points = site.points[site.indices(table, first_of(table, *_NAME_COLUMNS))], places(table)
    rssi = _possible(table.numbers(first_of(table, "rssi", "rssi_mean")), file, messages)
    if points.shape[1] == 2 and height is not None:
        points = np.column_stack([points, np.full(len(points), height)])
    axes = min(sites.shape[1], points.shape[1])
    if height is None and axes == 3:
        height = float(np.median(points[:, 2]))
    lengths, heard = np.linalg.norm(points[:, :axes] - sites[:, :axes], axis=1), ~np.isnan(rssi)
    try:
        law = fit_path_loss(lengths[heard], rssi[heard])
    except DataError as error:
        raise DataError(f"{file}: {error.message}", hint=error.hint) from None
    messages.note(
        f"{file} gives {law.reference:.2f} dBm at 1 m and an exponent of {law.exponent:.3f}, "
        f"leaving {law.residual_sd:.2f} dB"
        + ("" if height is None else f"; the emitter is taken to be {height:g} m high")
    )
    return Radio(law.reference, law.exponent, height)


def _mean_strengths(
    table: NamedColumns, site: _Anchors, names: Mapping[str, str], every: float, messages: Messages
) -> tuple[Columns, np.ndarray]:
    """The time column, if there is one, and each anchor's mean RSSI in each interval."""
    rows, own = np.arange(len(table)), [at for at, name in enumerate(site.names) if name in table]
    packets = names["anchor"] in table or len(own) < 3
    if packets:
        anchor = site.indices(table, names["anchor"])
        rssi = table.numbers(names["rssi"], "--column rssi=COLUMN")
    else:
        rssi = np.concatenate([table.numbers(site.names[at]) for at in own])
        anchor, rows = np.repeat(own, len(table)), np.tile(rows, len(own))
    times: Columns = {}
    slot = np.zeros(len(table), int) if packets else np.arange(len(table))
    if table.time_columns:
        timing = table.timing()
        times["time"], slot[timing.order] = slots(timing.timeline, every, share=0.5)
        messages.note(f"{timing.source}; RSSI is averaged over each {every:g} s")
        messages.warn(timing.concerns)
    else:
        messages.note(f"no time column, so {'all rows make' if packets else 'a row makes'} one fix")
    shape = int(slot.max()) + 1, len(site.names)
    if shape[0] * shape[1] > MAX_CELLS:
        raise UsageError(
            f"{shape[0]:,} intervals by {shape[1]:,} anchors is over the limit of {MAX_CELLS:,}",
            hint="give a longer --every, or split the file",
        )
    rssi = _possible(rssi, table.table.name, messages)
    return times, interval_means(slot[rows], anchor, rssi, shape)


def _possible(rssi: np.ndarray, file: str, messages: Messages) -> np.ndarray:
    """Receivers log 0 or 127 when they have no reading, and none hears a milliwatt."""
    impossible = (rssi >= 0) | (rssi < -200)
    if impossible.any() and not (rssi[~impossible] < 0).any():
        raise DataError(
            f"no signal strength in {file} lies between -200 and 0",
            hint="give RSSI in dBm, such as -70",
        )
    if impossible.any():
        count = counted(int(impossible.sum()), "impossible reading")
        message = f"left out {count} of {file}, such as {rssi[impossible][0]:g} dBm"
        messages.warn([Concern("impossible-rssi", message)])
    return np.where(impossible, np.nan, rssi)
