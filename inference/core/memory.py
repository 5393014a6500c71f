"""Make room for the engines' arrays, and refuse a run that the system would kill for its size."""

from __future__ import annotations

import functools
import math
import os
from contextlib import suppress
from pathlib import Path, PurePosixPath

import numpy as np

from driftline.common.errors import UsageError
from driftline.inference.core.series import Floats

USABLE = 0.8  # the rest is for Python, its libraries and the data
NUMBER = 8  # bytes
FEWEST_TO_SMOOTH = 500  # particles, however long the series


def fits(needed: int) -> bool:
    return needed <= USABLE * memory_limit()


def require_memory(needed: int, culprit: str) -> None:
    if not fits(needed):
        raise UsageError(
            f"this run needs {needed / 2**30:,.1f} GiB of memory, "
            f"and it may use {USABLE * memory_limit() / 2**30:,.1f} GiB here",
            hint=f"lower {culprit}",
        )


@functools.cache
def memory_limit() -> float:
    """The least of the machine's memory, a container's or batch job's limit, and `ulimit -v`."""
    limits = [group_limit(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))]
    limits.append(_machine_memory())
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def _machine_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # as on Windows; psutil is slower to import
        import psutil

        return psutil.virtual_memory().total


def group_limit(membership: Path, mount: Path) -> float:
    """The least limit on this process's control groups, of version 1 or 2, and those above them."""
    limits = [float("inf")]
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            group = PurePosixPath(name.lstrip("/"))
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            for level in (group, *group.parents):
                with suppress(OSError, ValueError):  # no such file, or "max"
                    limits.append(int((mount / controllers / level / file).read_text()))
    return min(limits)


def aligned(shape: tuple[int, ...]) -> Floats:
    """An empty array that starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    room = np.empty(size + 8)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + size].reshape(shape)
