"""Yield the rows of CSV or JSON Lines as they come down a pipe."""

from __future__ import annotations

import codecs
import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from driftline.common.errors import DataError
from driftline.common.options import Reading
from driftline.data.cells import is_missing, is_value
from driftline.data.dataset import names_expected
from driftline.data.readers.body import Body
from driftline.data.readers.layout import OPENING_LINES, Layout, text_layout
from driftline.data.readers.records import Comment, split_lines
from driftline.data.readers.sources import no_rows, unreadable
from driftline.data.readers.text import JSON_LINE, bad_encoding, empty, json_rows
from driftline.data.streams.rows import Row, RowReader
from driftline.dsl.encoding import marked_encoding, mend

MAX_LINE_LENGTH = 10_000_000
_BYTES_AT_ONCE = 8192


class RowStream:
    """The rows of "-", a path or an open file. No row waits for the line after it.

    Once the first row has come, `format` is "csv" or "jsonl". Once the last has, `notices` holds
    whatever was skipped below it. `before_waiting` is called whenever the lines in hand run out.
    """

    def __init__(
        self, reader: RowReader, source: Any, before_waiting: Callable[[], None] = lambda: None
    ) -> None:
        self.reader, self.source, self.before_waiting = reader, source, before_waiting
        self.format: str | None = None
        self.notices: list[str] = []

    def __iter__(self) -> Iterator[Row]:
        row = None
        for row in self._rows(self._lines()):
            if self.notices:
                yield replace(row, notices=[*row.notices, *self.notices])
                self.notices.clear()
            else:
                yield row
        if row is None:
            raise no_rows(self.reader.name)

    def _lines(self) -> Iterator[str]:
        name, unfinished, length = self.reader.name, list[str](), 0
        for text in _arrivals(self.source, name, self.reader.reading):
            lines = io.StringIO(text, newline="").readlines()
            if lines and length + len(lines[0]) >= MAX_LINE_LENGTH:
                raise DataError(f"{name} has a line of over {MAX_LINE_LENGTH:,} characters")
            rest = "" if not lines or lines[-1][-1] in "\r\n" else lines.pop()
            if lines:
                lines[0], unfinished, length = "".join(unfinished) + lines[0], [], 0
                yield from map(_mended, lines)
                self.before_waiting()
            unfinished.append(rest)
            length += len(rest)
        if length:
            yield _mended("".join(unfinished))

    def _rows(self, lines: Iterator[str]) -> Iterator[Row]:
        reader, name = self.reader, self.reader.name
        expected = names_expected(reader.program, reader.reading)
        opening: list[str] = []
        content = 0
        for line in lines:
            opening.append(line)
            if not line.strip() or line.startswith(("# ", "##")):
                continue
            content += len(opening) >= (reader.reading.header or 0)
            if content == 1 and JSON_LINE.match(line):
                self.format = "jsonl"
                for number, row in json_rows(chain(opening, lines), name):
                    yield reader.read(row, number)
                return
            layout = text_layout(opening, name, reader.reading, expected) if content else None
            if content >= OPENING_LINES or (layout and _is_sure(layout, opening, name, expected)):
                break
        if (layout := text_layout(opening, name, reader.reading, expected)) is None:
            raise empty(name)
        self.format = "csv"
        reader.expect(layout.headers, layout.separator, layout.named)
        body = Body(layout, name)
        self.notices = body.notices
        below = islice(chain(opening, lines), layout.start - 1, None)
        for number, cells in body.rows(split_lines(below, layout.separator, name, layout.start)):
            if (found := reader.read_cells(cells, number)) is not None:
                yield found


def _is_sure(layout: Layout, opening: list[str], name: str, expected: list[str]) -> bool:
    """Whether the rows have begun, so that more lines would not change the layout."""
    records = split_lines(opening[layout.start - 1 :], layout.separator, name, strict=False)
    rows = [cells for _, cells in records if cells and not isinstance(cells, Comment)]
    if layout.matched == len(set(expected)):
        return any(any(map(is_value, cells)) or all(map(is_missing, cells)) for cells in rows)
    leading = (next((cell for cell in cells if cell.strip()), "") for cells in rows)
    return any(map(is_value, leading))


def _mended(line: str) -> str:
    return (line if line.isascii() else mend(line).lstrip("\ufeff")).rstrip("\0\x1a")


def _arrivals(source: Any, name: str, reading: Reading) -> Iterator[str]:
    """Whatever text has come since the last, never ending between the two halves of a CRLF."""
    try:
        with ExitStack() as stack:
            if source == "-":
                source = getattr(sys.stdin, "buffer", sys.stdin)
            elif isinstance(source, str | os.PathLike):
                source = stack.enter_context(open(source, "rb"))
            if isinstance(source, io.TextIOBase):
                while line := source.readline(MAX_LINE_LENGTH):
                    yield line
                return
            if not hasattr(source, "peek"):
                source = io.BufferedReader(source)
                stack.callback(source.detach)
            start = source.peek(4)
            if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1\x15", b"\x1f\x8b")):
                raise DataError(
                    f"{name} is not text, so it cannot be read row by row",
                    hint="give the file's name, or pipe CSV or JSON Lines",
                )
            kind = codecs.getincrementaldecoder(
                reading.encoding or marked_encoding(start) or "utf-8"
            )
            errors = "strict" if reading.encoding else "surrogateescape"
            decoder = io.IncrementalNewlineDecoder(kind(errors), translate=False)
            while content := source.read1(_BYTES_AT_ONCE):
                yield decoder.decode(content)
            yield decoder.decode(b"", final=True)
    except UnicodeError:
        raise bad_encoding(name, reading) from None
    except OSError as error:
        raise unreadable(name, error) from None
