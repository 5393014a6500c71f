"""What every filter offers to the methods built on it."""

from __future__ import annotations

import copy
import functools
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from driftline.common.concerns import Concern
from driftline.common.errors import InferenceError
from driftline.common.limits import check_in
from driftline.common.options import Options
from driftline.common.progress import progress
from driftline.compiler.ir.columns import by_name
from driftline.compiler.ir.program import Program, Variable
from driftline.compiler.kernels.module import Fault
from driftline.compiler.runtime.losses import FIRST_ROW, TOTAL, WORST_COUNT, WORST_ROW
from driftline.compiler.runtime.timeline import CLOCK, Rows
from driftline.compiler.structure.angles import element_periods
from driftline.compiler.structure.noise import random_elements
from driftline.compiler.structure.state_ranges import out_of_reach
from driftline.inference.core.memory import require_memory
from driftline.inference.core.results import Summary, levels_for, summary_of
from driftline.inference.core.series import Floats, Integers, Series
from driftline.inference.core.snapshots import Snapshot, is_count, refusal, restore_arrays

SECONDS_IN_A_CALL = 0.2  # compiled code cannot be interrupted, so it gets the rows in portions
LOSS_THAT_MATTERS = 0.01
_PLAIN: Any = ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"]

RowRecord = tuple[Integers, NDArray[np.bool_]]  # a view of row numbers, and which of them are set
Function = TypeVar("Function", bound=Callable[..., Any])


def compiles(method: Function) -> Function:
    """Mark a method of an engine whose time counts towards its `compile_seconds`."""

    @functools.wraps(method)
    def timed(engine: Engine, *arguments: Any, **keywords: Any) -> Any:
        began = time.perf_counter()
        answer = method(engine, *arguments, **keywords)
        engine.compile_seconds += time.perf_counter() - began
        return answer

    return cast(Function, timed)


class Engine(ABC):
    """A model compiled for one kind of filter, on one series. `start` gives filters to run.

    Throughout, `theta` is (filter, number), from `flat_parameters`, and `keys` has the key of each
    filter's random numbers. A table is (row, reported element, field of `Summary`).

    Attributes:
        reported: the states and outputs, and then the obs if the engine is `predictive`.
        width: the number of their elements.
        periods: the period of each of those, or 0 if it is no angle.
        levels: those of a table's quantiles, of which any further ones follow `Summary`'s fields.
        faults: the checks that its kernels make. A fault's code is its place here, from 1.
    """

    exact: bool  # its likelihood has no Monte Carlo error, and it needs no particles
    writes_every_cell = False  # of a table, in any run that does not fail
    compile_seconds = 0.0
    origin: tuple[Callable[..., Engine], Program, bool]  # enough to build it elsewhere

    def __init__(
        self,
        program: Program,
        series: Series,
        options: Options,
        reported: Sequence[Variable],
        faults: Sequence[Fault],
    ) -> None:
        self.program, self.options = program, options
        self.reported, self.faults = reported, faults
        self.width = sum(variable.size for variable in reported)
        self.periods = element_periods(program, reported)
        self.levels = levels_for(options)
        self._read(series)

    def on(self, series: Series) -> Self:
        """The same engine on another series. The two share their room, so one thread has both."""
        other = copy.copy(self)
        other._read(series)
        return other

    def _read(self, series: Series) -> None:
        self.series, program = series, self.program
        self.rows = Rows(  # the series' own arrays where they suit, so a stream can write to them
            np.require(series.time, float, _PLAIN),
            float(series.start),
            np.require(series.steps, np.int64, _PLAIN),
            np.require(series.observations, float, _PLAIN),
            np.require(series.inputs, float, _PLAIN),
            np.require(series.resets, bool, _PLAIN),
            program.clock.ticks,
            program.clock.longest_step,
            np.array(program.clock.periods, float),
            series.lines_between(),
        )

    @abstractmethod
    def start(self, theta: Floats, keys: NDArray[np.uint64], particles: int) -> Bank:
        """A filter for each row of `theta`, before the first row of data."""

    @abstractmethod
    def bytes_for(self, particles: int) -> int:
        """The memory of one filter."""

    @abstractmethod
    def draw_paths(self, theta: Floats, keys: NDArray[np.uint64], particles: int) -> Floats:
        """One path given all the rows for each row of `theta`, as (path, row, reported element)."""

    @property
    def may_warn(self) -> bool:
        """Whether a filter that lasts may have any concerns."""
        return True

    @property
    def details(self) -> dict[str, Any]:
        """How it set itself up, if it is `exact`."""
        return {}

    def compile_loop(self) -> None:
        """Run no filters through no rows, so that the first real run is not timed compiling."""
        self.start(np.zeros((0, 1)), np.zeros(0, np.uint64), 1).run(0, 0, None)

    def new_now(self) -> Floats:
        """Room for a kernel's `now` argument."""
        return np.zeros(CLOCK + 2 * self.rows.inputs.shape[1] + self.rows.observations.shape[1])

    def new_table(self) -> Floats:
        """Room for the mean, sd and quantiles of every reported element at every row."""
        shape = (len(self.series), self.width, 2 + len(self.levels))
        require_memory(8 * math.prod(shape), "the number of rows")
        return np.empty(shape) if self.writes_every_cell else np.full(shape, np.nan)

    def fault_at(self, code: int, row: int) -> InferenceError:
        fault, place = self.faults[code - 1], self.series.place(row)
        return InferenceError(f"at {place}, {fault.problem}", fault.span, fault.hint)

    def summaries(self, table: Floats) -> dict[str, Summary]:
        return summaries_of(self.reported, table)


def summaries_of(reported: Sequence[Variable], table: Floats) -> dict[str, Summary]:
    """From a table as (row, element, field of `Summary`)."""
    parts = by_name(reported, np.moveaxis(table, 2, 0))
    return {name: summary_of(part) for name, part in parts.items()}


class ExactEngine(Engine):
    """An engine with no Monte Carlo error. It ignores particle counts, and keys when filtering."""

    exact = True

    @abstractmethod
    def smooth(self, theta: Floats) -> Floats:
        """A table like `new_table`, given all the rows, for a `theta` with one row."""


class Bank(ABC):
    """Independent filters that have all taken the rows before `row`.

    `state` is a named tuple of arrays with a first axis over the filters. It has at least `theta`,
    and those of `new_records`.
    """

    def __init__(self, engine: Engine, state: Any, particles: int) -> None:
        self.engine, self.state, self.particles = engine, state, particles
        self.row = 0
        self._portion = 1 + 2**17 // (len(self) * particles + 64)

    def __len__(self) -> int:
        return len(self.state.key)

    @property
    def log_likelihood(self) -> Floats:
        return self.state.log_likelihood

    @property
    def ess(self) -> Floats:
        """Each filter's effective number of particles. It is infinite if there are no weights."""
        return np.full(len(self), np.inf)

    @property
    def inherited_error(self) -> float:
        """The largest error in one filter's means, in sds, that its particles owe to having few
        ancestors. It is infinite if that is not measured."""
        return np.inf

    @abstractmethod
    def run(self, begin: int, end: int, record: tuple[Floats, Floats] | None) -> None:
        """Take these rows. `record` gets each one's pooled log-likelihood and ESS, and summary."""

    @abstractmethod
    def summarise(self, log_weights: Floats, summaries: Floats) -> float:
        """Pool the last row's summaries over the weighted filters, and return their mean ESS."""

    @abstractmethod
    def state_draws(self, count: int, rng: np.random.Generator) -> Floats:
        """Equally likely states of the first filter at the last row taken, as (draw, element)."""

    @abstractmethod
    def states_of(self, owners: Integers, rng: np.random.Generator) -> Floats:
        """A draw of the latest states from each of these filters, which are in rising order."""

    def advance(
        self,
        end: int,
        record: tuple[Floats, Floats] | None = None,
        task: str = "",
        pause: Callable[[], None] | None = None,
    ) -> None:
        while self.row < end:
            check_in()
            stop, began = min(end, self.row + self._portion), time.perf_counter()
            self.run(self.row, stop, record)
            pace = (stop - self.row) / (time.perf_counter() - began + 1e-6)
            self._portion = 1 + int(min(SECONDS_IN_A_CALL * pace, 50 * self._portion))
            self.row = stop
            self.raise_if_fatal()
            if pause:
                pause()
            if task:
                progress(task, stop, end)

    def conclude(self) -> None:  # noqa: B027
        """No row follows. Rule out the filters whose likelihood needed more to be finite."""

    def concerns(self) -> list[Concern]:
        """What the user should know about the run so far."""
        return [concern for _, concern in self.concerns_by_cause()]

    def concerns_by_cause(self) -> list[tuple[str, Concern]]:
        """Each warning, after the fault in the model that caused it, or "" if none did."""
        return [*self._loss_concerns(), *(("", concern) for concern in self._own_concerns())]

    def _own_concerns(self) -> list[Concern]:
        """The warnings that only this kind of filter gives."""
        return []

    def alarms(self) -> bytes:
        """Cheap to compare. It changes at any row that calls for an error or a warning at once."""
        return self.state.losses[:, :, TOTAL].tobytes()

    def renumber_rows(self, new_number: Callable[[int], int]) -> None:
        """Change the rows that later warnings may name, for a series that drops its early ones."""
        for rows, recorded in self._recorded_rows():
            rows[recorded] = [new_number(row) for row in rows[recorded].tolist()]
        self.state.death[:, 0] = -1  # those that have died will not be the last to

    def _recorded_rows(self) -> list[RowRecord]:
        return rows_in(self.state.losses)

    def keep(self, chosen: Integers, keys: NDArray[np.uint64]) -> None:
        """Replace the filters by the chosen ones. Copies need new keys to grow apart."""
        for array in self.state:
            array[:] = array[chosen]
        self.state.key[:] = keys

    def adopt(self, other: Bank, chosen: NDArray[np.bool_]) -> None:
        for mine, theirs in zip(self.state, other.state, strict=True):
            mine[chosen] = theirs[chosen]

    def copy_from(self, other: Bank) -> None:
        self.adopt(other, np.ones(len(self), bool))
        self.row = other.row

    def named_arrays(self) -> dict[str, NDArray[Any]]:
        """The filters' mathematical state, free of any layout. docs/scaling.md lists the names.

        Each is a view of `state`, unless the bank's own `restore` puts it in its place.
        """
        return self.state._asdict()

    def snapshot(self) -> Snapshot:
        return {"row": self.row, **{name: v.copy() for name, v in self.named_arrays().items()}}

    def restore(self, snapshot: Snapshot) -> None:
        if not is_count(snapshot["row"]):
            raise refusal("it is damaged")
        self.row = snapshot["row"]
        restore_arrays(self.named_arrays(), snapshot)

    def raise_if_lost(self) -> None:
        """For a caller that needs every filter."""
        self.raise_if_fatal()
        if (self.log_likelihood == -np.inf).any():
            raise self.failure()

    def raise_if_fatal(self) -> None:
        for code, fault in enumerate(self.engine.faults, 1):
            if fault.kind == "fatal" and (record := self.state.losses[:, code])[:, TOTAL].any():
                raise self.engine.fault_at(code, record[record[:, TOTAL] > 0, FIRST_ROW].min())

    def failure(self) -> InferenceError:
        """Why the filters that got furthest lost their last particle."""
        row = self.state.death[:, 0].max()
        code = np.bincount(self.state.death[self.state.death[:, 0] == row, 1].clip(0)).argmax()
        place = self.engine.series.place(row)
        opening = f"at {place}" if self.particles == 1 else f"no particle survives {place}"
        if code == 0:
            return InferenceError(f"{opening}: the data has a density too small to represent")
        fault = self.engine.faults[int(code) - 1]
        if fault.kind == "impossible" and self._only_lacks_particles(row, fault):
            more = 10 * self.particles
            return InferenceError(
                f"{opening}: the particles died out, as none of the {self.particles:,} could give "
                "the data there",
                fault.span,
                f"check the value, try --particles {more}, or use --filter smc",
            )
        hint = fault.hint or "check the value, or use a distribution that allows it"
        return InferenceError(f"{opening}: {fault.problem}", fault.span, hint)

    def _only_lacks_particles(self, row: int, fault: Fault) -> bool:
        """Whether a state that no particle reached might have given the row's data."""
        engine = self.engine
        if self.particles == 1 or not random_elements(engine.program).any():
            return False
        return not out_of_reach(engine.program, fault.span, engine.series.observations[row])

    def _loss_concerns(self) -> list[tuple[str, Concern]]:
        """Warnings for lines whose arguments were out of range for much of the probability."""
        if not self.state.losses.any():
            return []
        concerns, losses = [], self.state.losses[self.log_likelihood > -np.inf]
        for code, fault in enumerate(self.engine.faults, 1):
            record = losses[:, code]
            if fault.kind != "invalid" or not record[:, TOTAL].any():
                continue
            share = record[:, WORST_COUNT].mean() / self._whole_loss
            if share >= LOSS_THAT_MATTERS:
                row = np.bincount(record[:, WORST_ROW], record[:, WORST_COUNT]).argmax()
                place = self.engine.series.place(int(row))
                what, remedy = self._describe_loss(place, record[:, TOTAL].mean())
                cause = f"on line {fault.span.line} {fault.problem}"
                message = f"{share:.0%} of {what}, because {cause}: {fault.hint}."
                concerns.append((cause, Concern("out-of-range", message, remedy)))
        return concerns

    @property
    def _whole_loss(self) -> int:
        """What `losses` would count at a row that took everything."""
        return self.particles

    def _describe_loss(self, place: str, total: float) -> tuple[str, str]:
        """What was dropped, and the remedy."""
        return (
            f"the particles were dropped at {place} ({total:,.0f} over all rows)",
            "Keep the values in range, with max(), a log scale or shorter steps.",
        )


def reported_variables(program: Program, predictive: bool) -> tuple[Variable, ...]:
    return program.reported + program.observations if predictive else program.reported


def new_records(keys: NDArray[np.uint64], faults: Sequence[Fault]) -> dict[str, Any]:
    """The fields that every kind of filter has, before its first row.

    `losses` is (filter, fault code, the fields named in `runtime.losses`). `death` has the row at
    which nothing was left, and the code of the fault that took the most, or else -1.
    """
    return {
        "key": np.array(keys, np.uint64),
        "log_likelihood": np.zeros(len(keys)),
        "losses": np.zeros((len(keys), len(faults) + 1, 4), np.int64),
        "death": np.full((len(keys), 2), -1, np.int64),
    }


def rows_in(records: Integers) -> list[RowRecord]:
    """The rows named by records like those of `runtime.losses`."""
    return [(records[..., column], records[..., TOTAL] > 0) for column in (FIRST_ROW, WORST_ROW)]


def random_keys(rng: np.random.Generator, count: int) -> NDArray[np.uint64]:
    return rng.integers(2**64, size=count, dtype=np.uint64)
