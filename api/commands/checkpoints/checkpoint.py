"""A checkpoint: what run it belongs to, each series' latest snapshot, and when to write them."""

from __future__ import annotations

import hashlib
import os
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from driftline.commands.checkpoints import migration
from driftline.commands.checkpoints.file import read_checkpoint, write_checkpoint
from driftline.commands.checkpoints.lock import Lock
from driftline.common.concerns import Concern
from driftline.common.errors import UsageError
from driftline.common.files import checked_target
from driftline.common.messages import Messages, spoken
from driftline.common.options import Options
from driftline.common.version import __version__
from driftline.common.wording import counted, quoted
from driftline.compiler.ir.program import Program
from driftline.inference.core.series import Series
from driftline.inference.core.snapshots import (
    SHARE_OF_TIME,
    Saver,
    Snapshot,
    refusal,
    require_same_rows,
)
from driftline.results.record import plain

SECONDS_BETWEEN_WRITES = 1.0
ONLY = ""  # the label of the one series, without --by

_DIFFERENCES = {
    "panel": "the series, or the values set for single ones, have changed",
    "model": "it was made with another model",
    "settings": "it was made with other values of the params or consts (--set, or a loaded file)",
    "command": "it was made by {theirs}, and this is {ours}",
}


class Checkpoint:
    """Reads the file if there is one, and keeps other runs from it until `release`.

    Nothing is written until a run has something new. `messages` gets any warning about that.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.name, self.messages = os.fspath(path), Messages()
        self._path = checked_target(path, [Path(path).suffix.lower()], [])
        self._file_lock, self._warned = Lock(self._path), False
        self._file_lock.acquire()
        try:
            self._read()
        except BaseException:
            self._file_lock.release()
            raise
        self._lock, self._unwritten, self._due = threading.RLock(), False, 0.0

    def _read(self) -> None:
        saved = read_checkpoint(self._path) if self._path.exists() else {"run": {}, "series": []}
        self._outdated = saved.get("format") == 1
        self._run = migration.identity(saved["run"]) if self._outdated else saved["run"]
        self.snapshots: dict[str, Snapshot] = dict(saved["series"])

    def release(self) -> None:
        with self._lock:
            self._unwritten = False
            self._file_lock.release()

    @property
    def seed(self) -> int | None:
        """That of the saved run, if there is one."""
        return self._run.get("seed")

    @property
    def method(self) -> str | None:
        """Likewise."""
        return self._run.get("method")

    def claim(
        self, command: str, program: Program, options: Options, flags: Mapping[str, Any]
    ) -> None:
        """Say what run this is, and refuse if the file is another's."""
        run = _identity(command, program, options, flags)
        for key in dict.fromkeys([*run, *self._run]) if self._run else ():
            ours, theirs = run.get(key), self._run.get(key)
            if ours != theirs:
                flag = f"--{key.replace('_', '-')}"
                if key in _DIFFERENCES:
                    raise refusal(_DIFFERENCES[key].format(ours=ours, theirs=theirs))
                was, now = (f"no {flag}" if v is None else f"{flag} {v}" for v in (theirs, ours))
                raise refusal(f"it was made with {was}, and this run has {now}")
        if self._outdated:  # format 1 can be understood only with its model
            self.snapshots = migration.snapshots(self.snapshots, run, program)
        self._run, self._outdated = run, False

    def notices(self) -> list[str]:
        if not self.snapshots:
            return []
        opening = f"resuming from {self.name}"
        if ONLY not in self.snapshots:
            return [f"{opening}, which has {len(self.snapshots):,} series"]
        if self._run["command"] in ("fit", "profile"):
            return [opening]
        return [f"{opening}, after {counted(self.snapshots[ONLY]['rows'], 'row')}"]

    def require_same_rows(self, label: str, series: Series) -> None:
        """For each of several series, before any is run and the file changes."""
        try:
            require_same_rows(self.snapshots.get(label), series, self._run["command"] == "filter")
        except UsageError as error:
            raise UsageError(f"{error.message}, in {quoted(label)}", hint=error.hint) from None

    def saver(self, label: str = ONLY) -> Saver:
        return Saver(self.snapshots.get(label), lambda snapshot: self.keep(label, snapshot))

    def keep(self, label: str, snapshot: Snapshot) -> None:
        with self._lock:
            self.snapshots[label], self._unwritten = snapshot, True
            if time.monotonic() >= self._due:
                self.flush_or_warn()

    def flush_or_warn(self) -> None:
        """A run is worth more than its checkpoint, so it goes on, and the next write may work."""
        with self._lock:
            try:
                self.flush()
            except UsageError as error:
                if not self._warned:
                    self._warned = True
                    message = f"The checkpoint could not be saved: {error.message}."
                    remedy = "The run goes on, but cannot resume from here until that is mended."
                    with spoken():  # it is about the whole run, whichever series met it
                        self.messages.warn([Concern("checkpoint-not-saved", message, remedy)])

    def flush(self) -> None:
        with self._lock:
            if self._unwritten:
                began, series = time.monotonic(), list(self.snapshots.items())
                content = {"driftline_version": __version__, "run": self._run, "series": series}
                try:
                    self._file_lock.acquire()  # a stream may take more rows after it was closed
                    write_checkpoint(self._path, content)
                    self._unwritten = False
                finally:
                    cost = time.monotonic() - began
                    self._due = began + max(SECONDS_BETWEEN_WRITES, cost / SHARE_OF_TIME)


@contextmanager
def holding(path: str | os.PathLike[str] | None) -> Iterator[Checkpoint | None]:
    """The checkpoint at the path, if there is a path, for this run alone."""
    if path is None:
        yield None
        return
    checkpoint = Checkpoint(path)
    try:
        yield checkpoint
    finally:
        checkpoint.release()


def _identity(
    command: str, program: Program, options: Options, flags: Mapping[str, Any]
) -> dict[str, Any]:
    """All that decides the numbers, apart from the data. What is at its default is left out."""
    values = hashlib.sha256()
    for name, value in sorted({node.attr.name: v for node, v in program.known.items()}.items()):
        values.update(f"{name} {np.shape(value)}".encode() + np.asarray(value, "<f8").tobytes())
    text = "\n".join(line.rstrip() for line in program.source.lines).strip()
    chosen = {k: v for k, v in options.given().items() if options.table()[k].recorded}
    return {
        "command": command,
        "model": hashlib.sha256(text.encode(errors="replace")).hexdigest(),
        "settings": values.hexdigest(),
        **plain({name: value for name, value in flags.items() if value}),
        "seed": options.seed,
        **plain(chosen),
    }
