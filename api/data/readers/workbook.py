"""Read one sheet of an Excel workbook."""

from __future__ import annotations

import io
import warnings
from collections.abc import Collection
from dataclasses import replace
from datetime import timedelta
from typing import Any

from driftline.common.errors import DataError
from driftline.common.options import Reading
from driftline.common.wording import quoted
from driftline.data.columns import some
from driftline.data.readers.body import Body
from driftline.data.readers.frames import cell_text, duration_text
from driftline.data.readers.layout import OPENING_LINES, find_layout
from driftline.data.readers.records import Comment, Record
from driftline.data.readers.text import empty
from driftline.data.table import Table

XLSX, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

Sheets = dict[str, list[list[Any]]]


def read_workbook(content: bytes, name: str, reading: Reading, expected: Collection[str]) -> Table:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            sheets = _xlsx(content) if content.startswith(XLSX) else _xls(content)
    except ImportError as error:
        raise DataError(f"cannot read {name}", hint=f"run: pip install {error.name}") from None
    except Exception:  # the libraries raise a dozen kinds for a damaged file
        raise DataError(
            f"{name} is not an Excel workbook, or is damaged or locked with a password",
            hint="save it again as .xlsx or as CSV",
        ) from None
    records = {title: _records(rows) for title, rows in sheets.items()}
    layouts = {
        title: layout
        for title in _asked_for(list(sheets), reading.sheet, name)
        for opening in [records[title][: OPENING_LINES + (reading.header or 0)]]
        if (layout := find_layout(opening, name, reading.header, expected))
    }
    if not layouts:
        raise empty(name)
    most = max(layout.matched for layout in layouts.values())
    title, *others = [title for title, layout in layouts.items() if layout.matched == most]
    if others:
        raise DataError(
            f"{name} has several sheets that could hold the data: {some([title, *others])}",
            hint="choose one with --sheet NAME",
        )
    layout = layouts[title]
    table = Body(layout, name, "sheet row").table(records[title][layout.start - 1 :], reading)
    chosen = [f"read the sheet {quoted(title)} of {name}"] * (len(layouts) > 1)
    return replace(table, notices=[*chosen, *table.notices])


def _asked_for(titles: list[str], sheet: str | int | None, name: str) -> list[str]:
    if sheet is None:
        return titles
    named = [title for title in titles if title.strip().casefold() == str(sheet).casefold()]
    found = named or [title for at, title in enumerate(titles, 1) if str(at) == str(sheet)]
    if not found:
        raise DataError(
            f"{name} has no sheet {quoted(str(sheet))}", hint=f"its sheets are {some(titles)}"
        )
    return found


def _records(rows: list[list[Any]]) -> list[Record]:
    texts = [
        [
            duration_text(v.total_seconds()) if isinstance(v, timedelta) else cell_text(v)
            for v in row
        ]
        for row in rows
    ]
    while texts and not any(texts[-1]):
        texts.pop()
    width = max((at + 1 for row in texts for at, cell in enumerate(row) if cell), default=0)
    padded = ((row + [""] * width)[:width] for row in texts)
    return [
        (number, Comment(row[:1]) if row[0].startswith("# ") else row)
        for number, row in enumerate(padded, 1)
    ]


def _xlsx(content: bytes) -> Sheets:
    import openpyxl  # type: ignore[import-untyped, unused-ignore]

    def cells(values: bool) -> dict[str, list[list[Any]]]:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs declare the wrong size
        return {sheet.title: [list(row) for row in sheet.iter_rows()] for sheet in book.worksheets}

    written = cells(values=False)
    formulas = any(c.data_type == "f" for rows in written.values() for row in rows for c in row)
    computed = cells(values=True) if formulas else written
    # A formula that was never worked out stays as its text, so that it cannot pass for a hole.
    return {
        title: [
            [
                cell.value if result.value is None and result.data_type == "n" else result.value
                for cell, result in zip(row, results, strict=True)
            ]
            for row, results in zip(rows, computed[title], strict=True)
        ]
        for title, rows in written.items()
    }


def _xls(content: bytes) -> Sheets:
    import xlrd  # type: ignore[import-untyped, unused-ignore]

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        whole = cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer()
        return int(cell.value) if whole else cell.value

    return {s.name: [[value(cell) for cell in row] for row in s.get_rows()] for s in book.sheets()}
