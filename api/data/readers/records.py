"""Split lines of text into cells, with the standard library, which is quick to start."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator

from driftline.common.errors import DataError

Record = tuple[int, list[str]]
"""The number of a line, and its cells. A blank line has none."""

ONE_COLUMN = "\x1f"
"""The separator of a file that needs none."""

# A spreadsheet's error values start with # too, and skipping one would lose a row.
_COMMENT = re.compile(r"\s*#(?!N/A\b|[A-Z/0]+[!?]\s*([,;\t|]|$)|##+[,;\t|]\s*-?\d)")


class Comment(list[str]):
    """A record whose one cell is a whole comment line."""


def split_lines(
    lines: Iterable[str], separator: str, name: str, first: int = 1, strict: bool = True
) -> Iterator[Record]:
    """Each record as soon as its last line has come. The first line has the number `first`."""
    remaining, number = iter(lines), first - 1

    def continued(line: str) -> Iterator[str]:
        nonlocal number
        yield line.strip(" \t\r\n") + "\n" if separator == " " else line
        for more in remaining:
            number += 1
            yield more

    for line in remaining:
        number += 1
        if "#" in line and _COMMENT.match(line):
            yield number, Comment([line.strip()])
        elif '"' in line:
            start = number
            try:
                reader = csv.reader(
                    continued(line), delimiter=separator, strict=strict, skipinitialspace=True
                )
                cells = next(reader)
            except csv.Error as error:
                if not strict:
                    return
                raise DataError(
                    f"line {start} of {name} is not valid CSV: {error}",
                    hint="close each quoted cell just before its separator",
                ) from None
            yield start, cells
        elif separator == " " or (separator not in line and not line.strip()):
            yield number, line.split()
        else:
            yield number, line.rstrip("\r\n").split(separator)
