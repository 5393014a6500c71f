"""Read a command's tables, and split them into series if it has `by`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from driftline.commands.checked_model import CheckedModel
from driftline.commands.checkpoints.checkpoint import ONLY
from driftline.commands.recording import Context
from driftline.commands.runner import Runner
from driftline.common.errors import DataError
from driftline.common.option_groups import OptionGroup
from driftline.common.options import Data, Reading, Reporting, Splitting, Tuning
from driftline.compiler.compile import compile_model
from driftline.compiler.ir.program import Program
from driftline.compiler.lowering.loading import doubtful_commas
from driftline.compiler.transforms import curves
from driftline.compiler.transforms.each import own_values, with_set_values
from driftline.compiler.transforms.past import leaves_nothing_to_draw
from driftline.data import extension
from driftline.data.columns import find_column
from driftline.data.dataset import Dataset, names_expected, read_dataset
from driftline.data.groups import read_groups
from driftline.data.known_states import read_truth
from driftline.data.panels import PanelDataset, label_column, read_panel, require_labels
from driftline.data.readers.sources import as_table
from driftline.data.table import Table
from driftline.inference.core.snapshots import panel_digest
from driftline.render.simulated import Simulated


def plain_data(data: Data) -> Data:
    return data.columns(as_text=True) if isinstance(data, Simulated) else data


def read_one(program: Program, data: Data, reading: Reading, observed: bool = True) -> Dataset:
    read = read_panel if program.series_column else read_dataset
    return read(program, plain_data(data), reading, observed)


def read_series(
    program: Program, data: Data, reading: Reading, by: str | None, observed: bool = True
) -> Mapping[str, Dataset | DataError]:
    """Each series by its label, or what is wrong with it. Without `by` there is the `ONLY` one."""
    if by is None:
        return {ONLY: read_one(program, data, reading, observed)}
    return read_groups(program, plain_data(data), by, reading, observed)


def with_curves(program: Program, read: Iterable[Dataset | DataError]) -> Program:
    """The program with what these series interpolate, and with any values set for single series
    of a panel. They were read together."""
    read = list(read)
    program = _with_curves(program, read)
    if panels := [given.panel for given in read if isinstance(given, PanelDataset)]:
        labels = list(dict.fromkeys(label for panel in panels for label in panel.labels))
        require_labels("--set", panels[0].fixed, labels, str(program.series_column))
        program = with_set_values(program, labels)
    return program


def _with_curves(program: Program, read: Iterable[Dataset | DataError]) -> Program:
    supplies = [given.supply for given in read if isinstance(given, Dataset) and given.supply]
    if program.curves is not None or not (program.interpolates and supplies):
        return program
    table = curves.packed([curve for _, curve in supplies[0].sources.curves.values()])
    return _lowered_with(program, table.shape, table.tobytes())


@functools.lru_cache(maxsize=4)
def _lowered_with(program: Program, shape: tuple[int, ...], table: bytes) -> Program:
    """The same object for the same curves, since kernels are remembered by its identity."""
    return compile_model(
        program.source, program.settings, np.frombuffer(table).reshape(shape).copy()
    )


def suited(program: Program, read: Iterable[Dataset | DataError]) -> Program:
    """The simplest program that is right for all these series."""
    read = list(read)
    return simplest_for(with_curves(program, read), read)


def simplest_for(program: Program, read: Iterable[Dataset | DataError]) -> Program:
    """Without the means to draw past readings, if these series leave none to draw."""
    sound = (s for given in read if isinstance(given, Dataset) for s in given.all_series)
    simple = program.if_fully_read
    if simple and all(leaves_nothing_to_draw(program, s.observations, s.steps) for s in sound):
        return simple
    return program


class Companion:
    """A table that goes with the data. Unless it has their `by` column, all series share it."""

    def __init__(self, source: Data, by: str | None, reading: Reading) -> None:
        self._whole = plain_data(source)
        self._parts: dict[str, Table] | None = None
        if source is not None and by is not None:
            self._whole = as_table(self._whole, reading, [by])
            if (column := find_column(self._whole, by)) is not None:
                self._parts = self._whole.split(column)

    def part(self, label: str) -> Data:
        if self._parts is None:
            return self._whole
        if label not in self._parts:
            raise DataError(f"{self._whole.name} has no row for this series", hint="add its rows")
        return self._parts[label]


class Tables:
    """The `series` that one program reads from the data, and any known states beside them."""

    def __init__(
        self,
        model: CheckedModel,
        program: Program,
        request: OptionGroup,
        data: Data,
        observed: bool = True,
    ) -> None:
        self._model, self._program = model, program
        self.reading, self.by = request.part(Reading), request.part(Splitting).by
        truth = request.part(Reporting).truth
        if self.by is not None:
            expected = [*names_expected(program, self.reading), self.by]
            table = as_table(plain_data(data), self.reading, expected)
            data, truth = table, table if _is_same(truth, data) else truth
        self.series = read_series(program, data, self.reading, self.by, observed)
        if program.series_column:
            panels = (given for given in self.series.values() if isinstance(given, PanelDataset))
            labels = [label for given in panels for label in given.parts]
            guesses = own_values(program, request.part(Tuning).guess or {})
            require_labels("--guess", guesses, labels, program.series_column)
        self._truth = Companion(truth, self.by, Reading(missing=self.reading.missing))

    def general_program(self, added: Iterable[Dataset] = ()) -> Program:
        """For a command that adds rows, once it has. From now on, answers are about this."""
        self._program = with_curves(self._program, [*self.series.values(), *added])
        return self._program

    def suited_program(self) -> Program:
        """For a command that adds no rows to these. From now on, answers are about that program."""
        self._program = suited(self._program, self.series.values())
        return self._program

    def panel_flags(self) -> dict[str, Any]:
        """What ties a checkpoint to every series of a panel."""
        panels = (read.panel for read in self.series.values() if isinstance(read, PanelDataset))
        return {"panel": "".join(panel_digest(own.as_read_by(self._program)) for own in panels)}

    def companion(self, source: Data) -> Companion:
        """For a table that is written as the data are, but is a file of its own."""
        return Companion(
            source, self.by, dataclasses.replace(self.reading, header=None, sheet=None)
        )

    def announce(
        self,
        runner: Runner,
        given: Dataset,
        reported: Dataset,
        ahead: bool = False,
        known: Mapping[str, int] | None = None,
    ) -> Context:
        """Say what a run will use. It answers at the `reported` rows, which may lie `ahead`.

        In a panel, those are the ones after each series' `known` rows.
        """
        context = announce(runner, self._model, self._program, given, reported)
        if (source := self._truth.part(runner.label)) is None:
            return context
        if isinstance(reported, PanelDataset):
            return self._with_truths(context, reported, source, known or {})
        truth = read_truth(self._program, source, reported, self.reading, ahead)
        runner.messages.note(truth.notice)
        files = [*context.inputs, *filter(None, [truth.table.path])]
        return dataclasses.replace(context, truth=truth, inputs=files)

    def _with_truths(
        self, context: Context, reported: PanelDataset, source: Data, known: Mapping[str, int]
    ) -> Context:
        reading, program = Reading(missing=self.reading.missing), self._program
        table = as_table(source, reading, [str(program.series_column)])
        tables, truths = table.split(label_column(program, table)), {}
        for label, part in reported.parts.items():
            rows = extension.split(part, known.get(label, 0))[1]
            if label in tables and len(rows.series):
                about = {
                    k: getattr(reported, k) for k in ("name", "path", "time_columns", "columns")
                }
                rows = dataclasses.replace(rows, **about)
                sorting = dataclasses.replace(self.reading, sort=True)
                truths[label] = read_truth(program, tables[label], rows, sorting, bool(known))
        if not truths:
            raise DataError(
                f"{table.name} has no row of any of these series", hint="check its labels"
            )
        context.messages.note(f"read the true values of {len(truths):,} series from {table.name}")
        files = [*context.inputs, *filter(None, [table.path])]
        return dataclasses.replace(context, truths=truths, inputs=files)


def announce(
    runner: Runner, model: CheckedModel, program: Program, given: Dataset, reported: Dataset
) -> Context:
    assert program.curves is not None or not program.interpolates
    runner.messages.note(*reported.notices)
    runner.note_seed()
    runner.messages.warn([*doubtful_commas(model.files), *reported.concerns])
    files = [*model.files, *given.files]
    return Context(
        program,
        reported,
        runner.options.seed,
        runner.messages,
        files,
        given,
        shares=runner.options.shares,
    )


def _is_same(source: Any, other: Any) -> bool:
    return source is other or (isinstance(source, str | Path) and source == other)
