"""Resume any method for params, by giving it again the likelihoods that its filters found.

A method is deterministic given its seed and those likelihoods, so it retraces its steps without
filtering. Where the journal ends, the filters that are still in use get their whole state back.
"""

from __future__ import annotations

import weakref
import zlib
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from driftline.inference.core.engine import Bank
from driftline.inference.core.results import Run
from driftline.inference.core.series import Series
from driftline.inference.core.snapshots import Saver, Snapshot


class _OtherCourse(Exception):
    """The journal is of no use to this run, and the filters replayed so far have no state."""


def journalled(solve: Callable[[Journal], Run], saver: Saver, series: Series) -> Run:
    """Carry on from the saver's journal. If this run cannot follow it, start from the beginning."""
    if saver.latest is None:
        return solve(Journal(saver, series))
    if "journal" in saver.latest:
        with suppress(_OtherCourse):
            return solve(Journal(saver, series, saver.latest["journal"]))
    run = solve(Journal(saver, series))
    run.notices.append(
        "the saved fit took another course, as on another processor or version, so this one "
        "started again with its seed"
    )
    return run


class Journal:
    """An entry for each advance of a bank: a checksum of what was asked, and the answers."""

    def __init__(self, saver: Saver, series: Series, saved: Snapshot | None = None) -> None:
        saved = saved or {"checksums": np.empty(0), "log_likelihoods": np.empty(0), "banks": {}}
        self._saver, self._series = saver, series
        self._checksums: list[int] = saved["checksums"].tolist()
        self._answers, self._states = [saved["log_likelihoods"]], saved["banks"]
        self._banks: weakref.WeakKeyDictionary[Bank, tuple[str, int]] = weakref.WeakKeyDictionary()
        self._started = self._entries = self._numbers = 0

    def enrol(self, bank: Bank) -> None:
        """Note a new bank, and a checksum of what it starts from."""
        checksum = zlib.crc32(bank.state.key.tobytes(), zlib.crc32(bank.state.theta.tobytes()))
        self._banks[bank] = str(self._started), checksum + bank.particles
        self._started += 1

    def replay(self, bank: Bank, end: int) -> bool:
        """Take the bank to this row, if the journal knows the outcome."""
        if self._entries == len(self._checksums):
            return False
        if self._checksums[self._entries] != self._banks[bank][1] + end:
            raise _OtherCourse
        bank.log_likelihood[:] = self._answers[0][self._numbers : self._numbers + len(bank)]
        bank.row, self._entries, self._numbers = end, self._entries + 1, self._numbers + len(bank)
        if self._entries == len(self._checksums):
            for each, (name, _) in list(self._banks.items()):
                if name in self._states:
                    each.restore(self._states[name])
            self._states = {}
        return True

    def record(self, bank: Bank) -> None:
        self._checksums.append(self._banks[bank][1] + bank.row)
        self._answers.append(bank.log_likelihood.copy())
        self._entries += 1
        self._saver.offer(self._series, len(self._series), lambda: {"journal": self._snapshot()})

    def _snapshot(self) -> Snapshot:
        self._answers = [np.concatenate(self._answers)]
        return {
            "checksums": np.array(self._checksums, np.int64),
            "log_likelihoods": self._answers[0],
            "banks": {name: bank.snapshot() for bank, (name, _) in list(self._banks.items())},
        }
