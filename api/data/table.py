"""Named columns, wherever they came from, and their cells as numbers."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from driftline.common.wording import quoted
from driftline.data.cells import COMMA, MISSING, POINT, Notation, infinite
from driftline.inference.core.series import Flags, Floats, Integers

Column = NDArray[Any]
Found = TypeVar("Found")

_ROWS_CONSULTED = 1000


def text_column(cells: Sequence[str]) -> Column:
    try:
        return np.array(cells, np.dtypes.StringDType())
    except (UnicodeError, TypeError):  # half of a surrogate pair
        return text_column([cell.encode(errors="replace").decode() for cell in cells])


def cell_place(name: str, row: int, header: str, line: str = "") -> str:
    return f"row {row}, column {quoted(header)} of {name}" + (f" ({line})" if line else "")


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of one length, each an array of text, numbers or dates.

    `name` is what messages call the table, and `path` is its file if it has one. `index` is the
    column that was a data frame's index of dates. `lines` are the rows' lines in the file. A part
    of a table knows the `whole`, and which of its rows were `taken`. A workbook may count
    its serial dates `from_1904`.
    """

    name: str
    headers: Sequence[str]
    columns: Sequence[Column]
    path: Path | None = None
    index: int | None = None
    lines: Integers | None = None
    line_word: str = "line"
    named: bool = True
    from_1904: bool = False
    notation: Notation = field(default_factory=Notation)
    notices: Sequence[str] = ()
    whole: Table | None = None
    taken: Integers | None = None
    remarks: dict[int, str] = field(default_factory=dict, init=False)
    _findings: dict[Any, Any] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    @property
    def rows(self) -> Integers:
        """Each row's place in the whole table, from 0."""
        return np.arange(len(self)) if self.taken is None else self.taken

    def take(self, rows: Integers) -> Table:
        """Some of the rows, which keep their numbers."""
        return replace(
            self,
            columns=[column[rows] for column in self.columns],
            lines=None if self.lines is None else self.lines[rows],
            whole=self if self.whole is None else self.whole,
            taken=rows if self.taken is None else self.taken[rows],
        )

    def split(self, column: int) -> dict[str, Table]:
        """The rows that have each label in a column."""
        rows = defaultdict(list)
        labels = self.labels(column)
        for row in np.flatnonzero(~self.empty_rows()).tolist():
            rows[labels[row]].append(row)
        return {label: self.take(np.array(taken)) for label, taken in rows.items()}

    def finding(self, key: Any, find: Callable[[Table], Found]) -> Found:
        """Something found out from the whole table, once for all of its parts."""
        whole = self if self.whole is None else self.whole
        if key not in whole._findings:
            whole._findings[key] = find(whole)
        return whole._findings[key]

    def line(self, row: int) -> str:
        return "" if self.lines is None else f"{self.line_word} {self.lines[row]}"

    def place(self, row: int, column: int) -> str:
        return cell_place(self.name, self.rows[row] + 1, self.headers[column], self.line(row))

    def is_text(self, column: int) -> bool:
        return self.columns[column].dtype.kind == "T"

    def labels(self, column: int) -> list[str]:
        """The cells as names. Only an empty cell or NaN is missing, for NA may be a name."""
        cells = self.columns[column]
        if self.is_text(column):
            return list(map(str.strip, cells.tolist()))
        texts = cells.astype(int if cells.dtype == bool else cells.dtype).astype(str).tolist()
        return ["" if text in ("nan", "NaT") else text.removesuffix(".0") for text in texts]

    def texts(self, column: int) -> list[str]:
        """The cells as text, empty where they are missing."""
        return ["" if cell.lower() in MISSING else cell for cell in self.labels(column)]

    def blank(self, column: int) -> Flags:
        cells = self.columns[column]
        return (
            (cells == "") | np.strings.isspace(cells) if self.is_text(column) else np.isnan(cells)
        )

    def empty_rows(self) -> Flags:
        empty = np.ones(len(self), bool)
        for column in range(len(self.columns)):
            if empty.any():
                empty &= self.blank(column)
        return empty

    def numbers(self, column: int, coded: bool = True) -> Floats:
        """The cells as finite numbers, NaN where missing. Unless `coded`, -999 is a number."""
        cells = self.columns[column]
        notation = self.notation if coded else replace(self.notation, missing=())
        if cells.dtype.kind == "M":
            raise notation.not_a_number(self.place(0, column), str(cells[0]))
        values = self._parse(column, notation) if self.is_text(column) else cells.astype(float)
        if notation.codes:
            exact = cells.dtype if cells.dtype.kind == "f" else float
            values[np.isin(values, np.array(notation.codes, exact))] = np.nan
        if np.isinf(values).any():
            raise infinite(self.place(int(np.isinf(values).argmax()), column))
        return values

    def _parse(self, column: int, notation: Notation) -> Floats:
        texts = self.columns[column].tolist()
        if notation.trusts_points and "_" not in "".join(texts):
            try:
                filled = [text or "nan" for text in texts] if "" in texts else texts
                return np.fromiter(map(float, filled), float)
            except ValueError:
                pass
        mark = self.finding(("notation", column), lambda whole: whole._notation_of(column))
        values = {}

        def place() -> str:
            return self.place(texts.index(text), column)

        for text in dict.fromkeys(texts):
            values[text] = value = notation.value(text, mark, place)
            if column not in self.remarks and value == value and mark in (POINT, COMMA):
                self._remark(column, text, value, mark)
        return np.fromiter(map(values.__getitem__, texts), float)

    def _remark(self, column: int, text: str, value: float, mark: str) -> None:
        if "," in text or (mark == COMMA and "." in text):
            self.remarks[column] = f"{quoted(text.strip())} is read as {value:.15g}"

    def _notation_of(self, column: int) -> str | None:
        """The column's notation. None if neither it nor its neighbours settle 1,234."""
        notation, texts = self.notation, set(self.columns[column].tolist())
        marks = notation.favoured(texts)
        if marks[:2] != [POINT, COMMA]:
            return marks[0]
        doubtful = list(filter(notation.is_ambiguous, texts))
        if not doubtful:
            return POINT
        others = (
            reduce(notation.narrowed, cells[:_ROWS_CONSULTED].tolist(), [POINT, COMMA])
            for at, cells in enumerate(self.columns)
            if at != column and self.is_text(at)
        )
        # 963 beside 1.120 looks like thousands.
        hundreds = any(re.fullmatch(r"\s*-?\d{3}\s*", text) for text in texts)
        return notation.settled(doubtful, others, presume=not hundreds)
