"""Tell a table's rows from the comments, totals and notes among and below them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from driftline.common.errors import DataError
from driftline.common.options import Reading
from driftline.common.wording import counted, quoted
from driftline.data.cells import Notation, is_missing, is_value
from driftline.data.readers.layout import Layout, is_units
from driftline.data.readers.records import ONE_COLUMN, Comment, Record
from driftline.data.table import Column, Table, text_column

_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average|avg|m(in|ax)(imum)?):?", re.I)
# Sound level meters end a log with its totals, in the columns of the log, and a checksum.
_END_OF_LOG = re.compile(r"#\s*(.* results over (the )?whole log period|checksum)\W*", re.I)
_MOST_FOOTER_LINES = 50
_ROWS_AT_ONCE = 500


class Body:
    """The rows below a header, each as wide as it is. `notices` grows as they are read."""

    def __init__(self, layout: Layout, name: str, line_word: str = "line") -> None:
        self.layout, self.name, self.line_word = layout, name, line_word
        self.notices = list(layout.notices)
        self.count = 0
        self._commented = self._first_commented = 0

    def rows(self, records: Iterable[Record]) -> Iterator[Record]:
        headers = self.layout.headers
        width, named_with_digits = len(headers), headers[0][:1].isdigit()
        held: list[Record] = []  # a footer, unless a row follows
        blanks, last_blank = 0, 0
        after_header = False
        for record in records:
            line, cells = record
            plain = len(cells) == width and cells[0][:1].isdigit()
            if plain and not (held or blanks or named_with_digits or after_header):
                self.count += 1
                yield record
                continue
            if isinstance(cells, Comment) and self.layout.labels:
                cells = self._labelled(cells)
            if isinstance(cells, Comment):
                if _END_OF_LOG.fullmatch(cells[0]):
                    self.notices.append(f"the log in {self.name} ends before {self._at(line)}")
                    break
                if re.match(r"#\s*[-\d]", cells[0]) or self.layout.hashed_row(cells[0]):
                    self._count_commented(line)
            elif not cells:
                blanks, last_blank = blanks + (width == 1), line
            elif [cell.strip() for cell in cells] == headers and not all(map(is_value, cells)):
                after_header = True  # files were joined end to end
            elif after_header and is_units(cells, headers):
                pass
            elif self._may_be_footer(cells, held):
                held.append(record)
            else:
                yield from (self._fitted(*one) for one in held if "".join(one[1]).strip())
                for back in reversed(range(blanks)):
                    yield self._fitted(last_blank - back, [""])
                yield self._fitted(line, cells)
                held, blanks, after_header = [], 0, False
        if self._commented > 1:
            self.notices[:] = [one for one in self.notices if one != self._commented_notice(1)]
            self.notices.append(self._commented_notice(self._commented))
        if held:
            self.notices.append(
                f"skipped {counted(len(held), 'line')} below the rows of {self.name}, from "
                f"{self._at(held[0][0])}: {quoted(' '.join(held[0][1]).strip()[:40])}"
            )

    def _labelled(self, comment: Comment) -> list[str]:
        """The cells of a full row whose label starts with #, and otherwise the comment."""
        if re.match(self.layout.labels or "", comment[0]):
            return self.layout.hashed_row(comment[0]) or comment
        return comment

    def _count_commented(self, line: int) -> None:
        """A stream may never end, so the first such row is told at once."""
        self._commented, self._first_commented = self._commented + 1, self._first_commented or line
        if self._commented == 1:
            self.notices.append(self._commented_notice(1))

    def _commented_notice(self, count: int) -> str:
        return (
            f"skipped {counted(count, 'row')} of {self.name} commented out with #, "
            f"from {self._at(self._first_commented)}"
        )

    def _at(self, line: int) -> str:
        return f"{self.line_word} {line}"

    def _may_be_footer(self, cells: list[str], held: list[Record]) -> bool:
        filled = [cell.strip() for cell in cells if cell.strip()]
        width = len(self.layout.headers)
        if not filled or len(held) >= _MOST_FOOTER_LINES or not self.count:
            return bool(held) and not filled and len(held) < _MOST_FOOTER_LINES
        if filled[0].startswith("```"):
            return True
        if width == 1 or is_value(filled[0]) or is_missing(filled[0]) or filled[0][0] == "#":
            return False
        if _TOTAL.fullmatch(filled[0]):  # twice, it is the name of a series
            return not any(filled[0] in map(str.strip, before) for _, before in held)
        prose = len(cells) != width or (len(filled) == 1 and " " in filled[0])
        return prose and bool(cells[0].strip()) and not any(map(is_value, filled))

    def _fitted(self, line: int, cells: list[str]) -> Record:
        self.count += 1
        headers = self.layout.headers
        width = len(headers)
        extra, lacking = cells[width:], headers[len(cells) :]
        if "".join(extra).strip() or (any(lacking) and "".join(cells).strip()):
            hint = "keep a separator for each empty cell"
            if extra:
                hint = "put quotes round any cell that holds the separator, such as a decimal comma"
            raise DataError(
                f"row {self.count} of {self.name} ({self._at(line)}) has "
                f"{counted(len(cells), 'cell')}, but the table has {counted(width, 'column')}",
                hint=f"{hint}; --separator and --header say how the file is laid out",
            )
        return line, cells[:width] + [""] * len(lacking)

    def plain_start(self, text: str, at: int) -> tuple[list[list[Column]], int]:
        """The run of plain rows from `at`, as pieces of columns, and where it ends."""
        separator, width = self.layout.separator, len(self.layout.headers)
        pieces: list[list[Column]] = [[] for _ in range(width)]
        rows = _plain_rows(self.layout) if separator in ",;\t|" + ONE_COLUMN else None
        while rows and (run := rows.match(text, at)):
            bare = run[0].replace("\r", "").replace('"', "")
            cells = bare.replace("\n", separator).split(separator)[:-1]
            for column, piece in enumerate(pieces):
                piece.append(text_column(cells[column::width]))
            self.count, at = self.count + len(cells) // width, run.end()
        return pieces, at

    def table(
        self, records: Iterable[Record], reading: Reading, start: list[list[Column]] | None = None
    ) -> Table:
        """The rows after any `plain_start`, packed as they come to take little memory."""
        layout, rows = self.layout, self.rows(records)
        pieces = [[text_column([]), *done] for done in start or [[]] * len(layout.headers)]
        lines = [layout.start + np.arange(self.count)]
        while batch := list(islice(rows, _ROWS_AT_ONCE)):
            numbers, cells = zip(*batch, strict=True)
            lines.append(np.array(numbers))
            for column, piece in zip(pieces, zip(*cells, strict=True), strict=True):
                column.append(text_column(piece))
        return Table(
            self.name,
            layout.headers,
            [np.concatenate(pieces.pop(0)) for _ in layout.headers],
            lines=np.concatenate(lines),
            line_word=self.line_word,
            named=layout.named,
            notation=Notation(layout.separator, reading.decimal, reading.missing),
            notices=self.notices,
        )


def _plain_rows(layout: Layout) -> re.Pattern[str]:
    """Full lines that can be no comment, header or footer, and that split at each separator."""
    mark, others = re.escape(layout.separator), len(layout.headers) - 1
    cell = rf'(?:"[^{mark}"\r\n]*+"|[^{mark}"\r\n]*+)'
    filled = rf'"?+[^\s{mark}"#`]'
    reserved = rf'"?+(?i:{_TOTAL.pattern}|{re.escape(layout.headers[0])})\s*["{mark}\r\n]'
    not_prose = rf"(?=(?:{cell}{mark})+? *{filled})" if others else ""
    start = f"(?={filled})(?!{reserved}){not_prose}"
    if not layout.headers[0][:1].isdigit():
        start = f"(?:(?=[0-9])|{start})"
    return re.compile(rf"(?:{start}{cell}(?:{mark}{cell}){{{others}}}\r?\n){{1,5000}}+")
