"""Read the dates of a whole table, where later rows can settle what earlier ones mean."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import repeat

import numpy as np

from driftline.common.errors import DataError
from driftline.data.table import Table
from driftline.data.time import calendars
from driftline.data.time.date_text import (
    DAY,
    EARLIEST,
    ISO_WEEKS,
    LATEST,
    MMWR_WEEKS,
    ORDERED,
    ORDERS,
    SECOND,
    NoSuchWeek,
    read_clock,
)
from driftline.data.time.dates import LENGTHS, DateReader, epoch_scale, no_time
from driftline.inference.core.series import Integers

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?", re.ASCII)
_OFFSET = re.compile(r"(?<!-\d\d)(?:Z|[-+]\d\d:?\d\d)|")  # after a time of day, if any
_NUMBERED = (["year", "month"], ["year", "month", "day"])
_LIMITS = {"hour": 24, "minute": 60, "second": 60}


def read_dates(
    table: Table, columns: Sequence[int], reader: DateReader
) -> tuple[Integers, Integers | None]:
    """What the clock showed at each row, in microseconds, and its offset from UTC if known."""
    cells = table.columns[columns[0]]
    if cells.dtype.kind == "M" and np.isnat(cells).any():
        raise no_time(table.place(int(np.isnat(cells).argmax()), columns[0]))
    with suppress(ValueError, OverflowError, DataError):  # row by row, a fault gets its place
        local, offsets = _read_at_once(table, columns, reader)
        if local.min() >= EARLIEST and local.max() < LATEST:
            return local, offsets
    reader.orders = _with_orders(table, columns, reader).orders
    reader.weeks = reader.weeks or _numbering_of_weeks(table, columns, reader)
    times: list[int] = []
    zones: list[int | None] = []

    def place(at: int = 0) -> str:
        return table.place(len(times), columns[at])

    for row in zip(*map(table.labels, columns), strict=True):
        time, offset, _ = reader.read(row, place)
        times.append(time)
        zones.append(offset)
    return np.array(times), np.array(zones) if reader.zoned else None


def leap_seconds(table: Table, columns: Sequence[int], local: Integers) -> dict[int, int]:
    """How far into a leap second each row is that is in one."""
    rows = np.flatnonzero(calendars.may_follow_leap_second(local))
    cells = zip(*map(table.take(rows).labels, columns), strict=True)
    found = map(calendars.into_leap_second, cells, local[rows].tolist())
    return {row: into for row, into in zip(rows.tolist(), found, strict=True) if into is not None}


def _numbering_of_weeks(table: Table, columns: Sequence[int], reader: DateReader) -> str | None:
    """The numbering that alone has every week 53 of the table, if one does."""

    def has_all(numbering: str, rows: set[tuple[str, ...]]) -> bool:
        trial = replace(reader, weeks=numbering)
        for row in rows:
            try:
                trial.meaning(row)
            except NoSuchWeek:
                return False
            except (ValueError, OverflowError):
                pass  # row by row, the fault gets its place
        return True

    def numbering(whole: Table) -> str | None:
        rows = zip(*map(whole.labels, columns), strict=True)
        last = {row for row in rows if "53" in (text := " ".join(row)) and ":" not in text}
        fitting = [one for one in (ISO_WEEKS, MMWR_WEEKS) if has_all(one, last)]
        return fitting[0] if len(fitting) == 1 else None

    return table.finding(("weeks", *columns), numbering)


def _with_orders(table: Table, columns: Sequence[int], reader: DateReader) -> DateReader:
    """A reader that knows which orders of day, month and year read the most of the table."""

    def orders(whole: Table) -> list[str]:
        votes: Counter[str] = Counter()
        texts = whole.labels(columns[reader.parts.index("date")]) if "date" in reader.parts else []
        hours = {text.partition(":")[0] for text in texts}
        for text in {re.sub(r"[ T_,]+\d+$", "", hour) for hour in hours if ORDERED.match(hour)}:
            with suppress(ValueError, OverflowError):
                votes.update(reader.meaning([text]).days.keys())
        return [order for order in ORDERS if votes[order] == max(votes.values(), default=0)]

    return replace(reader, orders=table.finding(("orders", *columns, reader.form), orders))


def _read_at_once(
    table: Table, columns: Sequence[int], reader: DateReader
) -> tuple[Integers, Integers | None]:
    """The times and offsets, if all are of one common pattern, and otherwise a `ValueError`."""
    cells = table.columns[columns[0]]
    if len(columns) == 1 and cells.dtype.kind == "M":
        return cells.astype("datetime64[us]").astype(np.int64), None
    if len(columns) == 1 and reader.form == "unix":
        return _from_epochs(table.labels(columns[0])), np.zeros(len(cells), np.int64)
    if reader.period == "week" or "week" in reader.parts or reader.form not in ("", *ORDERS):
        raise ValueError("not a day of the calendar")
    if reader.parts not in (["date"], ["date", "time"]):
        return _days_and_counts(table, columns, _with_orders(table, columns, reader)), None
    texts = table.labels(columns[0])
    if len(columns) == 2:
        days, clocks = texts, table.labels(columns[1])
    elif (iso := _ISO.match(texts[0])) and _OFFSET.fullmatch(texts[0], iso.end()):
        return _from_iso(texts, iso.end())
    elif set(map(str.count, texts, repeat(" "))) == {1}:
        words = " ".join(texts).split(" ")
        days, clocks = words[::2], words[1::2]
    else:
        raise ValueError("not a date, a space and a time of day")
    reader = _with_orders(table, columns, reader)
    return _days(reader, [days]) + _clocks(clocks), None


def _from_iso(texts: list[str], end: int) -> tuple[Integers, Integers | None]:
    """Times that are all laid out as the first is, which has any offset from `end` on."""
    width, joined = len(texts[0]), "".join(texts).encode("ascii")
    pattern = joined.translate(bytes.maketrans(b"123456789", b"0" * 9))
    if set(map(len, texts)) != {width} or pattern != pattern[:width] * len(texts):
        raise ValueError("not all alike")
    letters = np.frombuffer(joined, "S1").reshape(-1, width)
    local = letters[:, :end].copy().view(f"S{end}")[:, 0].astype("datetime64[us]").astype(np.int64)
    if end == width:
        return local, None
    zones = [text[end:] for text in texts]
    offsets = {zone: read_clock(f"0:00{zone}")[1] for zone in set(zones)}
    return local, np.array([offsets[zone] for zone in zones])


def _from_epochs(texts: list[str]) -> Integers:
    if "_" in "".join(texts):  # Python would read 1_0 as 10
        raise ValueError("not a whole number")
    counts = np.fromiter(map(int, texts), np.int64)
    scale = epoch_scale(int(counts.min()))
    if scale != epoch_scale(int(counts.max())) or counts.min() < 0:
        raise ValueError("not all in one unit")
    return (counts + 500) // 1000 if scale > SECOND else counts * (SECOND // scale)


def _days_and_counts(table: Table, columns: Sequence[int], reader: DateReader) -> Integers:
    """Days in one column or several, and whole hours, minutes and seconds in others."""
    cells = dict(zip(reader.parts, map(table.labels, columns), strict=True))
    parts = [part for part in cells if part not in (*LENGTHS, "time")]
    times = _days(replace(reader, parts=parts), [cells[part] for part in parts])
    if "time" in cells:
        times += _clocks(cells["time"])
    for part in cells.keys() & LENGTHS:
        if not all(text.isdigit() and int(text) < _LIMITS[part] for text in set(cells[part])):
            raise ValueError("not a plain count")
        times += np.fromiter(map(int, cells[part]), np.int64) * LENGTHS[part]
    return times


def _days(reader: DateReader, columns: Sequence[list[str]]) -> Integers:
    """Read each distinct date once."""
    if reader.parts in _NUMBERED and not reader.form and not reader.zoned:
        with suppress(ValueError):
            return _from_numbers(*columns)
    rows, starts = list(zip(*columns, strict=True)), {}
    for row in dict.fromkeys(rows):
        starts[row], offset, _ = reader.read(row, lambda at=0: "")
        if starts[row] % DAY or offset is not None or ":" in row[0][:3] or reader.guessed_weeks:
            raise ValueError("not a day")
    return np.fromiter(map(starts.__getitem__, rows), np.int64)


def _from_numbers(*columns: list[str]) -> Integers:
    """Years, months and perhaps days, which are all plain digits."""
    pairs = zip(columns, (4, 2, 2), strict=False)
    fields = [[text.zfill(digits) for text in column] for column, digits in pairs]
    days = [*map("-".join, zip(*fields, *[repeat("01")] * (3 - len(fields)), strict=False))]
    if len(days[0]) != 10 or not _ISO.fullmatch(days[0]) or min(days) < "0100":
        raise ValueError("not plain digits")
    return _from_iso(days, len(days[0]))[0]


def _clocks(texts: list[str]) -> Integers:
    """Read each distinct time of day once, unless they are all as ISO writes them."""
    if _ISO.fullmatch(first := f"1970-01-01T{texts[0]}"):
        with suppress(ValueError):
            return _from_iso([f"1970-01-01T{text}" for text in texts], len(first))[0]
    times = {}
    for text in dict.fromkeys(texts):
        times[text], offset = read_clock(text)
        if offset is not None or times[text] > DAY:
            raise ValueError("not a local time of day")
    return np.fromiter(map(times.__getitem__, texts), np.int64)
