"""Send parts of one job to a cluster's workers, each of which sets the job up once."""

from __future__ import annotations

import secrets
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from driftline.inference.core.job import Job, Workers

Answer = TypeVar("Answer")

_OWN = threading.local()  # a likelihood has scratch space, which threads cannot share


class Errands:
    """What `build` makes of the job must keep nothing from one call to the next."""

    def __init__(self, cluster: Workers, build: Callable[[Job], Any], job: Job) -> None:
        job = replace(job, options=replace(job.options, threads=1), fallback=None)
        self._cluster, self._recipe = cluster, (secrets.token_hex(16), build, job)

    def each(
        self, function: Callable[..., Answer], parts: Sequence[tuple[Any, ...]]
    ) -> list[Answer]:
        """`function(built, *part)` for each part."""
        return self._cluster.call_each(_run, [(*self._recipe, function, part) for part in parts])


def _run(
    name: str, build: Callable[[Job], Any], job: Job, function: Callable[..., Any], part: Any
) -> Any:
    if getattr(_OWN, "name", None) != name:
        _OWN.built, _OWN.name = build(job), name
    return function(_OWN.built, *part)
