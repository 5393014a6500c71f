"""The settings of a run, checked once for every engine."""

from __future__ import annotations

import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from driftline.common.errors import UsageError

if TYPE_CHECKING:
    from driftline.inference.core.snapshots import Saver
    from driftline.inference.execution.cluster import Cluster

NOT_FLAGS = ("saver", "cluster")  # fields that are made from flags, and cannot change a result
RESAMPLING = ("systematic", "stratified", "residual", "multinomial")

# Called as progress(what is being done, how much is done, out of how much).
Progress = Callable[[str, float, float], None]

_RANGES = {
    "seed": (0, 2**63 - 1),
    "particles": (1, 2**31 - 1),
    "replicates": (1, 100_000),
    "threads": (1, 1024),
    "moves": (0, 1000),
    "draws": (10, 10_000_000),
    "chains": (1, 1024),
    "order": (1, 100),
    "max_states": (1, 2**31 - 1),
}


def _silent(_task: str, _done: float, _total: float) -> None:
    """Report no progress."""


@dataclass(frozen=True)
class Options:
    """The fields are the command line's flags. None leaves the choice to the method."""

    seed: int
    particles: int | None = None
    replicates: int | None = None
    threads: int | None = None
    resample: str = "systematic"
    ess_threshold: float = 0.5
    moves: int = 0
    draws: int | None = None
    chains: int | None = None
    filter: str = "auto"
    order: int | None = None
    max_states: int | None = None
    gate: float | Mapping[str, float] | None = None  # a mapping's key "" stands for all the rest
    levels: int | Mapping[str, int] | None = None
    progress: Progress = _silent
    saver: Saver | None = None
    cluster: Cluster | None = None

    def __post_init__(self) -> None:
        for name, (least, most) in _RANGES.items():
            value = getattr(self, name)
            if value is None:
                continue
            whole = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if not (whole and least <= value <= most and value == int(value)):
                raise UsageError(
                    f"--{name} cannot be {value!r}",
                    hint=f"give a whole number from {least} to {most:,}",
                )
            object.__setattr__(self, name, int(value))
        if self.resample not in RESAMPLING:
            raise UsageError(
                f"there is no resampling scheme {self.resample!r}",
                hint=f"choose one of {', '.join(RESAMPLING)}",
            )
        if not (
            isinstance(self.ess_threshold, numbers.Real) and 0 <= float(self.ess_threshold) <= 1
        ):
            raise UsageError(
                f"--ess-threshold cannot be {self.ess_threshold!r}",
                hint="give a share from 0 (never resample) to 1 (resample at every row)",
            )

    @property
    def workers(self) -> int:
        """Threads to use. More than the cores would only wait for each other."""
        if self.threads == 1:
            return 1
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return min(self.threads or cores or 1, cores or 1)
