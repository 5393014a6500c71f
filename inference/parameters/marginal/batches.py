"""A run as a sequence of batches, between which it can be saved, stopped and resumed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from driftline.inference.core.series import Series
from driftline.inference.core.snapshots import Saver, restoring
from driftline.inference.parameters.unfinished import SoFar

Batch = TypeVar("Batch", bound=Any)  # a named tuple of arrays and numbers


class Batches:
    """Each batch has random numbers of its own, so a saved one can stand in for its work.

    `so_far` makes the best draws that there are, should the run be stopped.
    """

    def __init__(self, seed: int, series: Series, saver: Saver | None) -> None:
        saved = saver.latest if saver else None
        # What the method that stands in for this one has saved must not be replaced.
        self._saver = None if saved and "journal" in saved else saver
        self._seed, self._series, self._count = seed, series, 0
        self.so_far: Callable[[], SoFar | None] = lambda: None
        with restoring():
            self._done: dict[str, Any] = dict(saved.get("batches", {})) if saved else {}

    def new_rng(self) -> np.random.Generator:
        self._count += 1
        return np.random.default_rng([self._seed, 3, self._count])

    def run(self, kind: type[Batch], work: Callable[[np.random.Generator], Batch]) -> Batch:
        rng = self.new_rng()
        name = f"{self._count} {kind.__name__}"
        if name in self._done:
            with restoring():
                return kind(**self._done[name])
        batch = work(rng)
        if self._saver:
            self._done[name] = batch._asdict()
            self._saver.offer(self._series, len(self._series), lambda: {"batches": {**self._done}})
        return batch
