"""Places to call a function: this machine's cores, or a Dask cluster."""

from __future__ import annotations

import math
import os
import secrets
import tempfile
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from typing import Any, TypeVar

from driftline.common import limits
from driftline.common.errors import InferenceError

Answer = TypeVar("Answer")

MOST_THREADS, ATTEMPTS = 256, 3
SECONDS_BETWEEN_LOOKS = 0.2
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}


class Pool(ABC):
    """`slots` calls can run at once. Any number of threads may wait for theirs."""

    slots: int

    @abstractmethod
    def call(self, function: Callable[..., Answer], *arguments: Any) -> Answer:
        """The function's result, or its error."""

    @property
    @abstractmethod
    def has_heard_ctrl_c(self) -> Callable[[], bool]:
        """For a worker to ask. A `call` that is waiting passes Ctrl-C on."""

    @abstractmethod
    def close(self) -> None:
        """Give up the calls that are still running."""

    def side_by_side(
        self, caller: Callable[[Any], Answer], items: Iterable[Any]
    ) -> Iterator[Answer]:
        """`map` on threads of this process, enough that their calls keep the pool busy."""
        # A call that waited in line would use up its share of a time limit.
        count = 2 * self.slots + 2 if limits.seconds_left() == math.inf else self.slots
        threads = ThreadPoolExecutor(min(count, MOST_THREADS))
        context = copy_context()  # so that the time limit holds there too
        try:
            yield from threads.map(lambda item: context.copy().run(caller, item), items)
        finally:
            threads.shutdown(wait=False, cancel_futures=True)


class Processes(Pool):
    """If one is killed, all are started again, and so are the calls that they were making."""

    def __init__(self, slots: int) -> None:
        self.slots, self._lock, self._closed = slots, threading.Lock(), False
        self._executor = self._started()
        self._sign = os.path.join(tempfile.gettempdir(), f"driftline-{secrets.token_hex(16)}.stop")

    @property
    def has_heard_ctrl_c(self) -> Callable[[], bool]:
        return partial(os.path.exists, self._sign)

    def _pass_on_ctrl_c(self) -> None:
        with self._lock, suppress(OSError):
            if not self._closed:
                os.mkdir(self._sign)

    def _started(self) -> Any:
        from loky import ProcessPoolExecutor  # type: ignore[import-untyped]

        return ProcessPoolExecutor(
            self.slots, initializer=_follow, initargs=(os.getpid(),), env=_ONE_THREAD
        )

    def call(self, function: Callable[..., Answer], *arguments: Any) -> Answer:
        for _ in range(ATTEMPTS):
            executor = self._executor
            try:
                return awaited(executor.submit(function, *arguments), self._pass_on_ctrl_c)
            except BrokenExecutor:
                with self._lock:
                    if executor is self._executor and not self._closed:
                        self._executor = self._started()
        raise InferenceError(
            "the worker processes were killed again and again, perhaps for want of memory",
            hint="run fewer at once with --threads",
        )

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._executor.shutdown(kill_workers=True)
            with suppress(OSError):
                os.rmdir(self._sign)


def awaited(future: Any, pass_on_ctrl_c: Callable[[], None]) -> Any:
    """The future's result. The wait can be stopped, as a filter can."""
    while not future.done():
        limits.check_in()
        if limits.is_interrupted():
            pass_on_ctrl_c()
        with suppress(TimeoutError):
            return future.result(timeout=SECONDS_BETWEEN_LOOKS)
    return future.result()


def _follow(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it, even if it died while this one started."""
    import signal

    import psutil

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
