"""One run at a time on a checkpoint. The system frees the lock of a run that is killed."""

from __future__ import annotations

from pathlib import Path

from driftline.common.errors import UsageError


class Lock:
    """On a hidden file beside the checkpoint, since that itself is replaced at each write."""

    def __init__(self, checkpoint: Path) -> None:
        from filelock import FileLock

        self._name = checkpoint.name
        beside = checkpoint.with_name(f".{checkpoint.name}.lock")
        self._lock = FileLock(beside, timeout=0, thread_local=False)

    def acquire(self) -> None:
        from filelock import Timeout

        try:
            if not self._lock.is_locked:
                self._lock.acquire()
        except Timeout:
            raise UsageError(
                f"another run is using the checkpoint {self._name}",
                hint="wait for it to end, or name another file; in Python, close() a stream first",
            ) from None
        except (OSError, NotImplementedError):
            pass  # some network file systems have no locks, and a checkpoint is still of use there

    def release(self) -> None:
        self._lock.release()
