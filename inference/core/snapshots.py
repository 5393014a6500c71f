"""Snapshots of a run: trees of arrays and plain values, taken where the run is consistent."""

from __future__ import annotations

import hashlib
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftline.common.concerns import Concern
from driftline.common.errors import UsageError
from driftline.inference.core.panel import Panel
from driftline.inference.core.results import PointEstimate, Run, Summary
from driftline.inference.core.series import Series

Snapshot = dict[str, Any]

SECONDS_BETWEEN_SNAPSHOTS = 0.25
SHARE_OF_TIME = 0.04  # that taking snapshots may cost, and writing them again

_RECORDS = {"states": Summary, "learnt": Summary, "estimates": PointEstimate}
# These are never saved.
_OF_ONE_SITTING = ("notices", "diagnoses", "path_moments", "compile_seconds", "seconds")


def refusal(problem: str) -> UsageError:
    return UsageError(
        f"cannot resume from the checkpoint: {problem}",
        hint="it is left as it was; to start afresh, delete it or name another file",
    )


@contextmanager
def restoring() -> Iterator[None]:
    """Around code that takes a snapshot apart. A right checksum does not show who wrote a file."""
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise refusal("it is damaged") from error


def require_like(saved: Any, fresh: Any) -> None:
    """Whatever the two snapshots both name must be of one kind."""
    if fresh is not None and _kind(saved) != _kind(fresh):
        raise refusal("it is damaged")
    if isinstance(fresh, dict):
        for name in fresh.keys() & saved.keys():
            require_like(saved[name], fresh[name])


def _kind(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.ndim, np.issubdtype(value.dtype, np.inexact)
    if isinstance(value, int | float | np.number):
        return float
    return list if isinstance(value, tuple) else type(value)


def is_count(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and bool(value >= 0)


class Saver:
    """Holds the `latest` snapshot of one run. Without a `keep` to tell, it takes only the last."""

    def __init__(
        self, latest: Snapshot | None = None, keep: Callable[[Snapshot], None] | None = None
    ) -> None:
        self.latest, self._keep, self._due = latest, keep, 0.0

    def offer(
        self, series: Series, rows: int, take: Callable[[], Snapshot], last: bool = False
    ) -> None:
        """`take` gives the run's state after these rows, in arrays that will not change."""
        began = time.perf_counter()
        if not last and (self._keep is None or began < self._due):
            return
        snapshot = {"rows": rows, "digest": digest(series, rows), **take()}
        cost = time.perf_counter() - began
        self.accept(snapshot)
        self._due = time.perf_counter() + max(SECONDS_BETWEEN_SNAPSHOTS, cost / SHARE_OF_TIME)

    def accept(self, snapshot: Snapshot | None) -> None:
        self.latest = snapshot or self.latest
        if self._keep and snapshot:
            self._keep(snapshot)


def digest(series: Series, rows: int) -> str:
    found = hashlib.sha256(np.array(series.start + 0.0, "<f8").tobytes())
    given = series.row_numbers > 0  # and not `resets`, whose last entry a further row can change
    for values in (series.time, series.steps, series.observations, series.inputs, given):
        numbers = np.asarray(values[:rows], "<f8")
        found.update(np.where(np.isnan(numbers), np.inf, numbers).tobytes())
    lines = series.lines_between()
    found.update(
        lines[lines[:, 0] < series.time[:rows].max(initial=-np.inf)].astype("<f8").tobytes()
    )
    return found.hexdigest()


def panel_digest(panel: Panel) -> str:
    """Of all its series, since a snapshot's own digest covers only the longest."""
    found = hashlib.sha256(repr(panel.labels).encode(errors="replace"))
    found.update(panel.bounds.tobytes() + digest(panel.joined, len(panel.joined)).encode())
    for series in panel.series:
        found.update(series.lines_between().tobytes())
    return found.hexdigest()


@restoring()
def require_same_rows(snapshot: Snapshot | None, series: Series, may_grow: bool) -> None:
    if snapshot is None:
        return
    rows = snapshot["rows"]
    if len(series) < rows or (len(series) > rows and not may_grow):
        raise refusal(f"it was made on {rows:,} rows, and the data now has {len(series):,}")
    if digest(series, rows) != snapshot["digest"]:
        raise refusal(f"the {rows:,} rows that it has taken have changed")


def restore_arrays(arrays: Mapping[str, NDArray[Any]], saved: Snapshot) -> None:
    """Fill each array from the saved one of the same name."""
    for name, array in arrays.items():
        if name not in saved or saved[name].shape != array.shape:
            raise refusal("its filters are laid out for another version of Driftline")
        array[:] = saved[name]


def run_snapshot(run: Run) -> Snapshot:
    """A method's answer, with each record in it as a dict."""
    saved = {name: value for name, value in vars(run).items() if name not in _OF_ONE_SITTING}
    for part in _RECORDS:
        saved[part] = {name: record._asdict() for name, record in saved[part].items()}
    saved["concerns"] = [concern._asdict() for concern in run.concerns]
    if saved.pop("series"):  # a label may be any text, so it cannot name a part of a file
        saved["labels"] = list(run.series)
        saved["series"] = {str(k): run_snapshot(own) for k, own in enumerate(run.series.values())}
    return saved


@restoring()
def restored_run(saved: Snapshot) -> Run:
    parts = dict(saved)
    for part, record in _RECORDS.items():
        parts[part] = {name: record(**fields) for name, fields in saved[part].items()}
    parts["concerns"] = [Concern(**fields) for fields in saved["concerns"]]
    parts["details"] = dict(saved["details"])
    labels = enumerate(parts.pop("labels", ()))
    parts["series"] = {label: restored_run(saved["series"][str(k)]) for k, label in labels}
    return Run(**parts)
