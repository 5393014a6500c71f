"""Read one sheet of an Excel or OpenDocument workbook."""

from __future__ import annotations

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
from driftline.data.readers.spreadsheets import read_book, require_room
from driftline.data.readers.text import empty
from driftline.data.table import Table


def read_workbook(content: bytes, name: str, reading: Reading, expected: Collection[str]) -> Table:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            sheets, from_1904 = read_book(content)
        records = {title: _records(rows) for title, rows in sheets.items()}
    except DataError as error:
        raise error.about(name) from None
    except ImportError as error:
        raise DataError(f"cannot read {name}", hint=f"run: pip install {error.name}") from None
    except Exception:  # the libraries raise a dozen kinds for a damaged file
        raise DataError(
            f"{name} is not an Excel workbook or .ods, or is damaged or locked with a password",
            hint="save it again as .xlsx or as CSV",
        ) from None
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
    return replace(table, notices=[*chosen, *table.notices], from_1904=from_1904)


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
    require_room(len(texts), width * len(texts))
    padded = ((row + [""] * width)[:width] for row in texts)
    return [
        (number, Comment(row[:1]) if row[0].startswith("# ") else row)
        for number, row in enumerate(padded, 1)
    ]
