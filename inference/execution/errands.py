"""Send parts of one job to a cluster's workers, each of which gets the job and sets it up once."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from driftline.inference.core.job import Job, Workers

Answer = TypeVar("Answer")


class Errands:
    """What `build` makes of the job must keep nothing from one call to the next."""

    def __init__(self, cluster: Workers, build: Callable[[Job], Any], job: Job) -> None:
        job = replace(job, options=replace(job.options, threads=1), fallback=None)
        self.slots, self._cluster = cluster.slots, cluster
        self._bench = cluster.share(_Bench(build, job))

    def each(
        self, function: Callable[..., Answer], parts: Sequence[tuple[Any, ...]]
    ) -> list[Answer]:
        """`function(built, *part)` for each part."""
        return self._cluster.call_each(_run, [(self._bench, function, part) for part in parts])


class _Bench:
    """A likelihood has scratch space, which threads cannot share, so each builds its own."""

    def __init__(self, build: Callable[[Job], Any], job: Job) -> None:
        self._build, self._job = build, job
        self._built: dict[int, Any] = {}

    def built(self) -> Any:
        if (thread := threading.get_ident()) not in self._built:
            self._built[thread] = self._build(self._job)
        return self._built[thread]


def _run(bench: Callable[[], _Bench], function: Callable[..., Any], part: Any) -> Any:
    return function(bench().built(), *part)
