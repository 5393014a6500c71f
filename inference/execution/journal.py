"""Resume any method for params, by giving it again the likelihoods that its filters found.

A method is deterministic given its seed and those likelihoods, so it retraces its steps without
filtering. Where the journal ends, the filters that are still in use get their whole state back.
"""

from __future__ import annotations

import weakref
import zlib

import numpy as np

from driftline.inference.core.engine import Bank
from driftline.inference.core.series import Series
from driftline.inference.core.snapshots import Saver, Snapshot, refusal


class Journal:
    def __init__(self, saver: Saver, series: Series) -> None:
        saved = saver.latest or {"checks": np.empty(0), "likelihoods": np.empty(0), "banks": {}}
        self._saver, self._series = saver, series
        self._checks: list[int] = saved["checks"].tolist()
        self._likelihoods, self._states = [saved["likelihoods"]], saved["banks"]
        self._banks: weakref.WeakKeyDictionary[Bank, tuple[str, int]] = weakref.WeakKeyDictionary()
        self._started = self._entries = self._numbers = 0

    def enrol(self, bank: Bank) -> None:
        """Note a new bank, and a checksum of what it starts from."""
        check = zlib.crc32(bank.state.key.tobytes(), zlib.crc32(bank.state.theta.tobytes()))
        self._banks[bank] = str(self._started), check + bank.particles
        self._started += 1

    def replay(self, bank: Bank, end: int) -> bool:
        """Take the bank to this row, if the journal knows the outcome."""
        if self._entries == len(self._checks):
            return False
        if self._checks[self._entries] != self._banks[bank][1] + end:
            raise refusal("this run takes another course, as on another processor or version")
        bank.log_likelihood[:] = self._likelihoods[0][self._numbers : self._numbers + len(bank)]
        bank.row, self._entries, self._numbers = end, self._entries + 1, self._numbers + len(bank)
        if self._entries == len(self._checks):
            for each, (name, _) in list(self._banks.items()):
                if name in self._states:
                    each.restore(self._states[name])
            self._states = {}
        return True

    def record(self, bank: Bank) -> None:
        self._checks.append(self._banks[bank][1] + bank.row)
        self._likelihoods.append(bank.log_likelihood.copy())
        self._entries += 1
        self._saver.offer(self._series, len(self._series), self._snapshot)

    def _snapshot(self) -> Snapshot:
        self._likelihoods = [np.concatenate(self._likelihoods)]
        return {
            "checks": np.array(self._checks, np.int64),
            "likelihoods": self._likelihoods[0],
            "banks": {name: bank.snapshot() for bank, (name, _) in list(self._banks.items())},
        }
