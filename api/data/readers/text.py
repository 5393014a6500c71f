"""Read a text file: separated values, plain columns or JSON Lines."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from driftline.common.errors import DataError
from driftline.common.options import Reading
from driftline.data.readers.body import Body
from driftline.data.readers.frames import from_rows
from driftline.data.readers.layout import OPENING_LINES, text_layout
from driftline.data.readers.records import split_lines
from driftline.data.table import Table
from driftline.dsl.encoding import decode

JSON_LINE = re.compile(r'\s*\{\s*["}]')
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")


def read_text(content: bytes, name: str, reading: Reading, expected: Collection[str]) -> Table:
    try:
        text, guess = decode(content, reading.encoding, expected)
    except UnicodeError:
        raise bad_encoding(name, reading) from None
    text = text.rstrip("\0\x1a")  # what a logger leaves when its power fails
    if 20 * len(re.findall("[\0-\x08\x0e-\x1a]", text[:4096])) > max(len(text[:4096]), 100):
        raise DataError(
            f"{name} is not a table: it is not text, an Excel workbook or a Parquet file",
            hint="save it as CSV, or name its encoding with --encoding",
        )
    if JSON_LINE.match(text):
        numbered = list(json_rows(_lines(text), name))
        table = from_rows([row for _, row in numbered], name)
        table = replace(table, lines=np.array([line for line, _ in numbered]))
    elif re.match(r"\s*\[\s*\{", text):
        table = from_rows(_json(text, name, 1), name)
    else:
        table = _separated(text, name, reading, expected)
    notice = f"{name} is not UTF-8, so it was read as {guess}; if names look wrong, use --encoding"
    return replace(table, notices=[*[notice] * bool(guess), *table.notices])


def _lines(text: str, at: int = 0) -> Iterator[str]:
    return (line[0] for line in _LINE.finditer(text, at))


def _separated(text: str, name: str, reading: Reading, expected: Collection[str]) -> Table:
    opening, content = [], 0
    for line in _lines(text):
        opening.append(line)
        content += not line.startswith("#") and len(opening) >= (reading.header or 0)
        if content >= OPENING_LINES:
            break
    layout = text_layout(opening, name, reading, expected)
    if layout is None:
        raise empty(name)
    body = Body(layout, name)
    start, at = body.plain_start(text, sum(map(len, opening[: layout.start - 1])))
    records = split_lines(_lines(text, at), layout.separator, name, layout.start + body.count)
    return body.table(records, reading, start)


def json_rows(lines: Iterable[str], name: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each line's number and object."""
    for number, line in enumerate(lines, 1):
        if line.strip() and not line.startswith("#"):
            row = _json(line.rstrip(), name, number)
            if not isinstance(row, dict):
                raise DataError(f"line {number} of {name} is not a JSON object", hint=_JSON_HINT)
            yield number, row


_JSON_HINT = 'write one object on each line, as in: {"t": 1, "y": 2.5}'


def _json(text: str, name: str, first: int) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        line = first + getattr(error, "lineno", 1) - 1
        raise DataError(f"line {line} of {name} is not valid JSON", hint=_JSON_HINT) from None


def empty(name: str) -> DataError:
    return DataError(f"{name} is empty", hint="give a line of column names, and then the rows")


def bad_encoding(name: str, reading: Reading) -> DataError:
    return DataError(
        f"{name} is not valid {reading.encoding or 'Unicode'} text",
        hint="save it as UTF-8, or name its encoding with --encoding",
    )
