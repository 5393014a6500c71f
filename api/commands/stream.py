"""A filter that answers each row as it is given."""

from __future__ import annotations

import math
import threading
import time
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from driftline import requests
from driftline.commands.checked_model import CheckedModel
from driftline.commands.checkpoints.checkpoint import ONLY, Checkpoint
from driftline.commands.runner import Runner
from driftline.common.concerns import Concern, undefined_output
from driftline.common.errors import DataError, DriftlineError, InferenceError, UsageError
from driftline.common.options import Reading
from driftline.common.wording import counted, listed, quoted
from driftline.compiler.lowering.loading import doubtful_commas
from driftline.data.streams.resuming import ResumableReader
from driftline.data.streams.rows import Row
from driftline.inference import registry
from driftline.inference.core.snapshots import SHARE_OF_TIME, refusal, restoring
from driftline.inference.diagnostics.support_screen import SupportScreen
from driftline.inference.states.streaming import RunningFilter
from driftline.render.updates import Layout, Update

SECONDS_BETWEEN_SAVES = 0.5


class OnlineFilter:
    """Get one from `Model.online`. With a checkpoint, `close` it or use it in a `with` block."""

    def __init__(
        self, model: CheckedModel, request: requests.Stream, name: str = "the stream"
    ) -> None:
        self._checkpoint = None if request.checkpoint is None else Checkpoint(request.checkpoint)
        self._lock = threading.RLock()
        try:
            self._start(model, request, name)
        except BaseException:
            self.release()
            raise

    def _start(self, model: CheckedModel, request: requests.Stream, name: str) -> None:
        program = model.program_with(request.set)
        if program.series_column:
            raise UsageError(
                "a stream follows one series, and this model has many",
                hint="give the data as a file, or take out the series line and each, and stream "
                "the rows of one series",
            )
        if request.inputs or request.inputs_time or program.interpolates:
            what = (
                "interpolate, which needs later rows" if program.interpolates else "take --inputs"
            )
            raise UsageError(
                f"a stream cannot {what}",
                hint="give the data as a file, or put each input's value in the stream's own rows",
            )
        choice = registry.choose("filter", request.method, program)
        checkpoint, reading = self._checkpoint, request.part(Reading)
        runner = Runner.of(request, checkpoint, choice.needs_seed)
        self.method, promoted = choice.method.name, choice.method.promoted("filter", program)
        if free := promoted.free_params:
            raise UsageError(
                "a stream needs its params fixed or integrated out analytically, "
                f"and {self.method} cannot do that for {listed([quoted(p.name) for p in free])}",
                hint=f"fix each, as in --set {free[0].name}=VALUE (fit finds values), "
                "or give the data as a file",
            )
        if checkpoint:
            flags = {"method": self.method, **reading.given()}
            checkpoint.claim("a stream", program, runner.options, flags)
            checkpoint.messages = runner.messages
        saved = checkpoint.snapshots.get(ONLY) if checkpoint else None
        self.reader = ResumableReader(program, reading, name, saved and saved["reader"])
        self._filter = RunningFilter(choice.method, promoted, runner.options)
        self.layout, self._screen = Layout(program, self._filter.engine), SupportScreen(program)
        self.seed, self.rows, self._messages = runner.options.seed, 0, runner.messages
        self.notices, self.warnings = self._messages.notices, self._messages.warnings
        self.warning_codes = self._messages.warning_codes
        self._messages.warn(doubtful_commas(model.files))
        self._undefined = np.zeros(len(self.layout.labels), bool)
        self._choice = choice
        self._stopped: DriftlineError | None = None
        runner.note_seed()
        runner.introduce(choice)
        runner.note_ignored_options([choice])
        if checkpoint and saved:
            with restoring():
                self._filter.restore(saved["filter"])
                self.rows, last = saved["reader"]["rows"], self._filter.bank.row - 1
                place = self._filter.window.place(last)
            self._messages.note(f"resuming from {checkpoint.name}, after {place}")
        self._rows_saved = self.rows
        if checkpoint:
            threading.Thread(target=_keep_saving, args=(weakref.ref(self),), daemon=True).start()

    @property
    def log_likelihood(self) -> float:
        """Of all the rows so far."""
        return self._filter.log_likelihood

    @property
    def log_likelihood_se(self) -> float | None:
        """Its Monte Carlo error, where the filter gives one."""
        return self._filter.log_likelihood_se

    def update(self, row: Mapping[str, Any]) -> Update | None:
        """Take the next row, as a dict of its columns. A `DataError` leaves the filter as it was.

        The answer is an `Update`, or None for a row that a checkpoint had already taken.
        """
        updates: list[Update] = []
        self.take([self.reader.read(row)], updates.extend)
        return updates[0] if updates else None

    @property
    def room(self) -> int:
        """The most rows to `take` at once."""
        return self._filter.room

    def take(self, rows: Sequence[Row], answer: Callable[[list[Update]], None]) -> None:
        """For rows from `reader`. No checkpoint counts them until `answer` has returned.

        The rows before one that gives a message or an error are answered first.
        """
        with self._lock:
            if self._stopped:
                raise self._stopped
            for at, row in enumerate(rows):
                try:
                    self._screen.check(row.time, row.observations, row.inputs, row.series)
                except DataError:
                    self.take(rows[:at], answer)
                    self.reader.reject()
                    raise
            self._stopped = _TORN
            if new := [row for row in rows if self._accept(row)]:
                self._filter_and_answer(new, answer)
            self._stopped = None

    def _accept(self, row: Row) -> bool:
        try:
            return self.reader.accept(row)
        except DriftlineError as error:
            self._stopped = error
            raise

    def _filter_and_answer(self, rows: list[Row], answer: Callable[[list[Update]], None]) -> None:
        updates: list[Update] = []
        taken = self._filter.take(rows)
        for row in rows:
            if row.notices:
                answer(updates)
                updates = []
                self._messages.note(*row.notices)
            before = self._filter.log_likelihood
            try:
                concerns = [*row.concerns, *next(taken)]
            except DriftlineError as error:
                self._stopped = error.with_hint(self._choice.advised(error.hint))
                answer(updates)
                raise self._stopped from None
            if not math.isfinite(sum(self._filter.summaries[:, 0].tolist())):
                concerns += self._newly_undefined()
            self.rows += 1
            if concerns:
                answer(updates)
                updates, concerns = [], self._choice.advised_concerns(concerns)
                self._messages.warn(concerns)
            updates.append(self._update(row, before, concerns))
        answer(updates)

    def _update(self, row: Row, before: float, concerns: list[Concern]) -> Update:
        own = self._filter
        when = row.stamp or (
            int(row.time) if row.time % 1 == 0 and abs(row.time) < 1e15 else row.time
        )
        total, ess = own.log_likelihood, None if own.engine.exact else own.ess
        return Update(
            row.number, when, total, total - before, ess, concerns, own.summaries, self.layout
        )

    def _newly_undefined(self) -> list[Concern]:
        own = self._filter
        states = sum(state.size for state in own.engine.program.states)
        if np.isnan(own.summaries[:states, 0]).any():  # a flat start still leaves them free
            return []
        new = ~np.isfinite(own.summaries[:, 0]) & ~self._undefined
        self._undefined |= new
        place = own.window.place(own.at)
        return [undefined_output(self.layout.labels[at], place) for at in np.flatnonzero(new)]

    def save(self) -> None:
        """Write the checkpoint now. It is also written about twice a second while rows come."""
        self._save(Checkpoint.flush)

    def _save(self, write: Callable[[Checkpoint], None]) -> None:
        with self._lock:
            if self._checkpoint is None:
                return
            if not self._stopped and self.rows > self._rows_saved:
                snapshot = {"reader": self.reader.snapshot(), "filter": self._filter.snapshot()}
                self._checkpoint.keep(ONLY, snapshot)
                self._rows_saved = self.rows
            write(self._checkpoint)

    def close(self) -> None:
        """Give any warnings about the run as a whole, save, and leave the checkpoint to others."""
        with self._lock:
            try:
                if self.rows and not self._stopped:
                    self._messages.warn(self._filter.review())
                self.save()
            finally:
                self.release()
            if self.reader.owed and not self._stopped:
                short = counted(self.reader.owed, "row")
                raise refusal(f"the stream began again, but ended {short} short of it")

    def release(self) -> None:
        """Let another run have the checkpoint, as it was last saved."""
        if self._checkpoint:
            self._checkpoint.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, *_error: Any) -> None:
        try:
            (self.save if kind else self.close)()
        finally:
            self.release()


_TORN = InferenceError(
    "this filter was interrupted in the middle of a row",
    hint="start another; with a checkpoint, it carries on from the last save",
)


def _keep_saving(reference: weakref.ref[OnlineFilter]) -> None:
    """On a thread, so that the last rows are saved while the stream waits for more."""
    cost = 0.0
    while True:
        time.sleep(max(SECONDS_BETWEEN_SAVES, cost / SHARE_OF_TIME))
        if (online := reference()) is None:
            return
        with online._lock:
            began = time.monotonic()
            online._save(Checkpoint.flush_or_warn)
            cost = time.monotonic() - began
        del online
