"""Find the separator, the column names and the first row among the opening lines of a file."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from driftline.common.errors import DataError
from driftline.common.options import Reading
from driftline.common.wording import counted
from driftline.data.cells import is_missing, is_value
from driftline.data.columns import folded, names_time, wide_dates
from driftline.data.readers.records import ONE_COLUMN, Comment, Record, split_lines
from driftline.data.time.names import period_named, says_date

OPENING_LINES = 500

_SEPARATORS = ("\t", ";", "|", ",", " ")
_LINES_JUDGED = 40
_MOST_UNIT_ROWS = 3
_RULE = re.compile(r":?[-=_]{2,}:?")
_UNIT = re.compile(
    r"[\[(].*[\])]|%|°.?|(?i:units?|counts?|deg ?[cf]?|degrees?|years?|days?|sec|min|ppm|ppb|utc"
    r"|db ?\(?[acz]?\)?|dbm|[ymd]{2,4}[-/.].*|hh:mm.*)|([kcmµμnh]?(m|g|s|Pa|Hz|V|W|l|L)|h|K|ha)"
    r"(\^?[23²³])?(/\w{1,3})?"
)


@dataclass(frozen=True)
class Layout:
    """Where a table is. Its rows begin at line `start`.

    `matched` counts the expected names in the header, and `fits` says whether most rows are as
    wide as the header and hold values. A table that is not `named` has no header. `labels` is
    the start of a first cell that is a row's label despite its #, as a pattern.
    """

    headers: list[str]
    start: int
    named: bool = True
    matched: int = 0
    fits: bool = True
    separator: str = ","
    notices: Sequence[str] = ()
    labels: str | None = None

    def hashed_row(self, comment: str) -> list[str] | None:
        """The cells of a line that starts with #, if they would make a full row."""
        records = split_lines([comment.lstrip("#")], self.separator, "", strict=False)
        cells = next((cells for _, cells in records), [])
        if len(cells) != len(self.headers) or not any(map(is_value, cells)):
            return None
        if self.separator == " " and sum(map(is_value, cells)) < len(cells) - 1:
            return None  # a sentence
        return [f"#{cells[0]}", *cells[1:]]


def text_layout(
    lines: Sequence[str], name: str, reading: Reading, expected: Collection[str]
) -> Layout | None:
    """The likeliest layout of a text file, or None if its opening lines hold nothing."""
    declared = re.fullmatch(r'"?sep=(.)"?[,;]*[\r\n]*', lines[0]) if lines else None
    given = reading.separator or (declared and declared[1].strip('"'))
    lines = ["\n", *lines[1:]] if declared else lines
    layouts: list[Layout] = []
    for separator in [given] if given else [*_SEPARATORS, ONE_COLUMN]:
        records = list(split_lines(lines, separator, name, strict=False))
        if given or _separates(separator, records, bool(layouts)):
            layout = find_layout(records, name, reading.header, expected, separator)
            if layout:
                fits = layout.fits and (len(layout.headers) > 1 or separator == ONE_COLUMN)
                layouts.append(replace(layout, separator=separator, fits=fits))
    return max(
        layouts, key=lambda one: (one.matched, one.named and one.fits, one.named), default=None
    )


def _separates(separator: str, records: Sequence[Record], rivals: bool) -> bool:
    """Whether the lines could be a table with this separator."""
    rows = [cells for _, cells in records if cells and not isinstance(cells, Comment)]
    rows = ([r for r in rows if re.search(r"\d", "".join(r))] or rows)[-_LINES_JUDGED:]
    if separator == ONE_COLUMN:  # then a comma can only be a decimal mark
        number = re.compile(r"\s*[-+−]?[\d.]*,?\d+([eE][-+]?\d+)?\s*")
        return not rivals or all(number.fullmatch(cells[0]) for cells in rows[1:] or rows)
    if separator == "\t" and all(c.endswith((",", ";")) for cells in rows for c in cells[:-1]):
        return False
    split = [cells for cells in rows if len(cells) > 1]
    # A date, a space and a time of day are one cell.
    valued = [c for c in split if any(map(is_value, c)) and not (len(c) == 2 and ":" in c[1])]
    return bool(split) and 2 * len(valued if separator == " " else split) >= len(rows)


def find_layout(
    records: Sequence[Record],
    name: str,
    header: int | None,
    expected: Collection[str],
    separator: str = ",",
) -> Layout | None:
    """The header is the line given, or the one with the names expected, or the likeliest."""
    rows = [(n, c) for n, c in records if _filled(c) and not isinstance(c, Comment)]
    if not rows:
        return None
    valued = [cells for _, cells in rows if any(map(is_value, cells))] or [rows[0][1]]
    judged = valued[-_LINES_JUDGED:]
    width = Counter(map(len, reversed(judged))).most_common(1)[0][0]
    numeric = _numeric_columns([cells for cells in judged if len(cells) == width])
    is_data = [len(cells) == width and _is_data(cells, numeric) for _, cells in rows]
    names = {folded(word) for word in expected}
    matches = [len(names.intersection(map(folded, cells))) if names else 0 for _, cells in rows]
    if header is not None:
        at = next((k for k, (line, _) in enumerate(rows) if line == header), None)
        if at is None and header:
            raise DataError(
                f"line {header} of {name} holds no column names",
                hint="give --header the number of the line that does, counting from 1",
            )
    elif (at := _expected_header(rows, matches, is_data)) is None:
        at = _wide_header(rows, width)
        if at is None:
            at = _likeliest_header(rows, is_data, width, numeric)
    if at is None:
        first = 0 if header == 0 else next(k for k, (_, c) in enumerate(rows) if len(c) == width)
        above = [] if header == 0 else [record for record in records if record[0] < rows[first][0]]
        return _headless(above, rows[first][0], width, name, names, separator)
    line, cells = rows[at]
    headers = [" ".join(cell.split()) if "\n" in cell else cell.strip() for cell in cells]
    notices = [f"skipped {counted(at, 'line')} above the column names of {name}"] * bool(at)
    for number, below in rows[at + 1 : at + 1 + _MOST_UNIT_ROWS]:
        if not is_units(below, headers):
            break
        line = number
        notices.append(f"skipped line {number} of {name}, taken for units")
    start = next((number for number, _ in records if number > line), None)
    start = start or line + 1 + "".join(cells).count("\n")
    fits = len(headers) == width and bool(numeric)
    labels = _hashed_labels(headers, [cells[0] for number, cells in rows if number >= start])
    return Layout(headers, start, True, matches[at], fits, notices=notices, labels=labels)


def _hashed_labels(headers: Sequence[str], firsts: Sequence[str]) -> str | None:
    """How labels start that cannot be first cells like the other rows', commented out."""
    firsts = [cell.strip() for cell in firsts if not is_missing(cell)]
    if len(headers) == 1 or names_time(headers[0]):
        return None
    if not firsts:
        return r"#\w"
    return None if any(is_value(cell) or cell[0].isdigit() for cell in firsts) else r"#\d"


def _wide_header(rows: Sequence[Record], width: int) -> int | None:
    """The first full line, if it has a date for each column and the next line does not."""
    full = [
        at
        for at, (_, cells) in enumerate(rows)
        if len(cells) == width and any(map(is_value, cells))
    ]
    wide = [bool(wide_dates(rows[at][1])) for at in full[:2]]
    return full[0] if wide == [True, False] else None


def _filled(cells: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def _numeric_columns(rows: Sequence[Sequence[str]]) -> list[int]:
    """The columns that mostly hold numbers or times."""
    numeric = []
    for at, column in enumerate(zip(*rows, strict=True)):
        cells = [cell for cell in column if not is_missing(cell)]
        if cells and 2 * sum(map(is_value, cells)) >= len(cells):
            numeric.append(at)
    return numeric


def _is_data(cells: Sequence[str], numeric: Sequence[int]) -> bool:
    present = [cells[at] for at in numeric if not is_missing(cells[at])]
    return bool(present) and all(map(is_value, present))


def _expected_header(
    rows: Sequence[Record], matches: Sequence[int], is_data: Sequence[bool]
) -> int | None:
    """Of the lines with the most expected names, the last before the data that follow them."""
    most, found = max(matches), None
    for at, count in enumerate(matches if most else ()):
        # Only the first line may be a header of numbers, lest a value be taken for a name.
        if count == most and (at == 0 or not is_data[at]):
            if found is None or not _belongs_below(rows[at][1], rows[found][1]):
                found = at
        elif found is not None and is_data[at]:
            break
    return found


def _belongs_below(cells: Sequence[str], headers: Sequence[str]) -> bool:
    """Whether a line that happens to hold an expected name is a row of the table above it."""
    holes = any(
        is_missing(cell) for cell, name in zip(cells, headers, strict=False) if name.strip()
    )
    row = len(cells) == len(headers) and (holes or any(map(is_value, cells)))
    return row or all(map(_UNIT.fullmatch, _filled(cells)))


def _likeliest_header(
    rows: Sequence[Record], is_data: Sequence[bool], width: int, numeric: Sequence[int]
) -> int | None:
    def merit(at: int) -> tuple[int, ...]:
        cells = rows[at][1]
        filled = _filled(cells)
        return (
            not any(map(_RULE.fullmatch, filled)),
            not (len(cells) == width and is_value(cells[numeric[0]])),
            len(cells) == width,
            any(map(names_time, filled)) and not all(map(_UNIT.fullmatch, filled)),
            len(set(filled)),
            -sum(bool(_UNIT.fullmatch(cell)) for cell in filled),
            at if width > 1 else -at,  # in one column, a word below the name is a faulty cell
        )

    if not any(is_data):
        return next(at for at, (_, cells) in enumerate(rows) if len(cells) == width)
    first = top = is_data.index(True)
    while top and (top == first or rows[top - 1][0] == rows[top][0] - 1):
        top -= 1
    above = [
        at
        for at in range(top, first)
        if (width == 1 or len(_filled(rows[at][1])) > 1 or len(rows[at][1]) == width)
        and not all(map(is_missing, rows[at][1]))
    ]
    return max(above, key=merit, default=None)


def is_units(cells: Sequence[str], headers: Sequence[str]) -> bool:
    """Whether a row just below the header describes the columns. A faulty first row does not."""
    filled = _filled(cells)
    ruled = bool(filled) and all(map(_RULE.fullmatch, filled))
    if ruled and (headers[0] == headers[-1] == "" or not all(map(is_missing, filled))):
        return True  # a line under the names, and not a row of dashes for no value
    words = [cell for cell in filled if not is_missing(cell)]
    if any(is_value(word) or word.startswith("#") for word in words):
        return False
    times = [cell for cell, header in zip(cells, headers, strict=False) if _names_dates(header)]
    untimely = len(headers) > 1 and bool(times) and not re.search(r"\d", "".join(times))
    return untimely or any(map(_UNIT.fullmatch, words))


def _names_dates(header: str) -> bool:
    return names_time(header) or (says_date(header) and not period_named(header))


def _headless(
    above: Sequence[Record], start: int, width: int, name: str, names: set[str], separator: str
) -> Layout:
    """A table whose names, if it has any, are in the comment above it, as NumPy writes them."""
    if above and isinstance(comment := above[-1][1], Comment):
        for text in (comment[0].lstrip("# \t"), comment[0]):
            cells = [cell.strip() for cell in text.split(None if separator == " " else separator)]
            matched = len(names.intersection(map(folded, cells)))
            if len(cells) == width and (matched or width > 1) and not any(map(is_value, cells)):
                return Layout(cells, start, matched=matched)
    headers = [f"column{at + 1}" for at in range(width)]
    titles = sum(bool(_filled(c)) and not isinstance(c, Comment) for _, c in above)
    notices = [f"{name} has no line of column names, so its rows start at line {start}"]
    notices += [f"skipped {counted(titles, 'line')} above the rows of {name}"] * bool(titles)
    return Layout(headers, start, named=False, notices=notices)
