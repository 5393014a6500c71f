"""A Dask cluster as a pool. Dask itself runs again the jobs of a worker that dies."""

from __future__ import annotations

import pickle
import secrets
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from importlib import metadata
from typing import Any

from driftline.common import limits
from driftline.common.errors import DriftlineError, InferenceError, UsageError
from driftline.inference.execution.pools import Answer, Pool, awaited

SECONDS_TO_CONNECT, SECONDS_FOR_A_WORKER = 5, 30
_INTERRUPTED: set[str] = set()  # on a worker: the names of the commands that have had Ctrl-C
_KEPT: dict[str, Any] = {}  # on a worker: the values that commands have shared, by name
_INSTALL = "pip install '.[cluster]' in Driftline's source folder"


class Cluster(Pool):
    """On the scheduler at an address, or through a client that stays the caller's to close."""

    def __init__(self, scheduler: Any) -> None:
        # Dask's advice is to read data on the workers, which here need no disk.
        warnings.filterwarnings("ignore", "Sending large graph")
        self._pending: set[Any] = set()
        self._name = secrets.token_hex(16)
        self._shared: weakref.WeakValueDictionary[str, _Shared] = weakref.WeakValueDictionary()
        self._delivered: set[str] = set()
        self._delivering, self.deliveries = threading.Lock(), 0
        self._own, self.jobs_sent = not hasattr(scheduler, "submit"), 0
        self._client = _connect(scheduler) if self._own else scheduler
        try:
            self.slots = max(1, self._count_threads())
        except BaseException:
            self.close()
            raise

    def _count_threads(self) -> int:
        client = self._client
        with _translated():
            try:
                if self._own:  # a caller's cluster may start its workers on demand
                    client.wait_for_workers(1, timeout=SECONDS_FOR_A_WORKER)
            except TimeoutError:
                raise UsageError(
                    f"the scheduler had no worker after {SECONDS_FOR_A_WORKER} s",
                    hint=f"start some with: dask worker {client.scheduler.address}",
                ) from None
            # Nothing of ours is sent for this, since a worker may lack it.
            found = client.run(metadata.version, "driftline", on_error="return")
            threads = sum(client.nthreads().values())
        ours = metadata.version("driftline")
        for worker, version in found.items():
            if version != ours and not isinstance(version, OSError):  # or it has just died
                has = f"Driftline {version}" if isinstance(version, str) else "no Driftline"
                raise UsageError(
                    f"the worker at {worker} has {has}, and this is {ours}",
                    hint=f"install the same version on every worker: {_INSTALL}",
                )
        return threads

    @property
    def has_heard_ctrl_c(self) -> Callable[[], bool]:
        return partial(_has_heard_ctrl_c, self._name)

    def _pass_on_ctrl_c(self) -> None:
        self._client.run(_hear_ctrl_c, self._name, on_error="ignore")

    def call(self, function: Callable[..., Answer], *arguments: Any) -> Answer:
        return self.call_each(function, [arguments])[0]

    def share(self, value: Answer) -> Callable[[], Answer]:
        shared = _Shared(value)
        self._shared[shared.name] = shared
        return shared

    def call_each(
        self, function: Callable[..., Answer], jobs: Sequence[tuple[Any, ...]]
    ) -> list[Answer]:
        outcomes = self._outcomes(function, jobs)
        while waiting := [k for k, found in enumerate(outcomes) if isinstance(found, _Lacks)]:
            for name in {outcomes[k].args[0] for k in waiting}:
                self._deliver(self._shared[name])
            again = self._outcomes(function, [jobs[k] for k in waiting])
            for k, outcome in zip(waiting, again, strict=True):
                outcomes[k] = outcome
        for outcome in outcomes:
            if isinstance(outcome, DriftlineError):
                raise outcome
        return outcomes

    def _deliver(self, shared: _Shared) -> None:
        """To the workers that lack it: all of them at first, and later any that are new."""
        with self._delivering, _translated():
            dropped = self._delivered - set(self._shared)
            self._delivered = self._delivered - dropped | {shared.name}
            self._client.run(_forget, dropped, on_error="ignore")
            has = self._client.run(_has, shared.name, on_error="return")
            if lacking := [worker for worker, answer in has.items() if answer is False]:
                parcel = shared.name, pickle.dumps(shared.value)
                has |= self._client.run(_keep, *parcel, workers=lacking, on_error="return")
                self.deliveries += len(lacking)
        for answer in has.values():
            if isinstance(answer, Exception) and not isinstance(answer, OSError):  # or it has died
                raise answer

    def _outcomes(self, function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
        with _translated():
            keys = [f"driftline-{secrets.token_hex(16)}" for _ in jobs]
            parcels = [pickle.dumps(_Job(function, job)) for job in jobs]
            futures = self._client.map(pickle.loads, parcels, key=keys, pure=False)
            self._pending.update(futures)
            self.jobs_sent += len(futures)
            try:
                outcomes = [awaited(future, self._pass_on_ctrl_c) for future in futures]
            except limits.Stopped:
                self._client.cancel(futures)
                raise
            self._pending.difference_update(futures)
        return outcomes

    def close(self) -> None:
        with suppress(OSError, RuntimeError):
            if self._delivered and self._client.status == "running":
                self._client.run(_forget, self._delivered, on_error="ignore")
        with suppress(OSError, RuntimeError):
            if self._own:
                self._client.close(timeout=SECONDS_TO_CONNECT)
            elif self._pending:
                self._client.cancel(list(self._pending))


def _hear_ctrl_c(command: str) -> None:
    _INTERRUPTED.add(command)


def _has_heard_ctrl_c(command: str) -> bool:
    return command in _INTERRUPTED


class _Lacks(Exception):
    """The name of a shared value that this worker has not been sent."""


class _Shared:
    """Only its name is pickled."""

    def __init__(self, value: Any) -> None:
        self.name, self.value = secrets.token_hex(16), value

    def __call__(self) -> Any:
        return self.value

    def __reduce__(self) -> Any:
        return partial, (_kept, self.name)


def _kept(name: str) -> Any:
    if name not in _KEPT:
        raise _Lacks(name)
    return _KEPT[name]


def _has(name: str) -> bool:
    return name in _KEPT


def _keep(name: str, parcel: bytes) -> None:
    _KEPT[name] = pickle.loads(parcel)


def _forget(names: set[str]) -> None:
    for name in names:
        _KEPT.pop(name, None)


class _Job:
    """Unpickling it does the work. So it is sent as bytes, and a scheduler needs no Driftline."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._call = function, arguments

    def __reduce__(self) -> Any:
        return _attempt, self._call


def _attempt(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    try:
        return function(*arguments)
    except _Lacks as lack:
        return lack
    except DriftlineError as error:  # an answer, and no fault of the worker's
        return type(error)(error.message, error.span, error.hint)


def _connect(address: Any) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise UsageError("--scheduler needs Dask", hint=f"install it with: {_INSTALL}") from None
    # Given no address, Dask would start a cluster of its own.
    if not (isinstance(address, str) and address.strip()):
        raise UsageError(f"--scheduler cannot be {address!r}", hint="write it as tcp://HOST:PORT")
    try:
        return Client(address, timeout=SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError, AssertionError, OverflowError):
        raise UsageError(
            f"no Dask scheduler answers at {address}",
            hint="start one with `dask scheduler`, and give the tcp://HOST:PORT that it prints",
        ) from None


@contextmanager
def _translated() -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker:
        raise InferenceError(
            "several workers died in turn on the same job, perhaps for want of memory",
            hint="give the workers more memory, or lower --particles or --draws",
        ) from None
    except (CancelledError, OSError):
        raise InferenceError(
            "the scheduler was lost", hint="restart it; with --checkpoint a run can resume"
        ) from None
