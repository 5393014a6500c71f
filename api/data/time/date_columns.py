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
from driftline.data.time.dates import DateReader, epoch_scale, no_time
from driftline.inference.core.series import Integers

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?", re.ASCII)


def read_dates(
    table: Table, columns: Sequence[int], reader: DateReader
) -> tuple[Integers, Integers | None]:
    """What the clock showed at each row, in microseconds, and its offset from UTC if known."""
    cells = table.columns[columns[0]]
    if cells.dtype.kind == "M" and np.isnat(cells).any():
        raise no_time(table.place(int(np.isnat(cells).argmax()), columns[0]))
    with suppress(ValueError, OverflowError, DataError):  # row by row, a fault gets its place
        local = _read_at_once(table, columns, reader)
        if local.min() >= EARLIEST and local.max() < LATEST:
            return local, np.zeros_like(local) if reader.form == "unix" else None
    reader.orders = _with_orders(table, columns, reader).orders
    reader.weeks = reader.weeks or _numbering_of_weeks(table, columns, reader)
    times: list[int] = []
    offsets = []

    def place(at: int = 0) -> str:
        return table.place(len(times), columns[at])

    for row in zip(*map(table.labels, columns), strict=True):
        time, offset, _ = reader.read(row, place)
        times.append(time)
        offsets.append(offset)
    return np.array(times), np.array(offsets) if reader.zoned else None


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


def _read_at_once(table: Table, columns: Sequence[int], reader: DateReader) -> Integers:
    """The times, if they are all of one common pattern, and otherwise a `ValueError`."""
    cells = table.columns[columns[0]]
    if len(columns) == 1 and cells.dtype.kind == "M":
        return cells.astype("datetime64[us]").astype(np.int64)
    if len(columns) == 1 and reader.form == "unix":
        return _from_epochs(table.labels(columns[0]))
    if (
        reader.period == "week"
        or reader.form not in ("", *ORDERS)
        or reader.parts not in (["date"], ["date", "time"])
    ):
        raise ValueError("not a date and a time of day")
    texts = table.labels(columns[0])
    if len(columns) == 2:
        return _days_and_clocks(
            _with_orders(table, columns, reader), texts, table.labels(columns[1])
        )
    width = len(texts[0])
    if _ISO.fullmatch(texts[0]) and set(map(len, texts)) == {width}:
        joined = "".join(texts).encode()
        pattern = joined.translate(bytes.maketrans(b"123456789", b"0" * 9))
        if pattern == pattern[:width] * len(texts):
            return np.frombuffer(joined, f"S{width}").astype("datetime64[us]").astype(np.int64)
    if set(map(str.count, texts, repeat(" "))) != {1}:
        raise ValueError("not a date, a space and a time of day")
    words = " ".join(texts).split(" ")
    return _days_and_clocks(_with_orders(table, columns, reader), words[::2], words[1::2])


def _from_epochs(texts: list[str]) -> Integers:
    if "_" in "".join(texts):  # Python would read 1_0 as 10
        raise ValueError("not a whole number")
    counts = np.fromiter(map(int, texts), np.int64)
    scale = epoch_scale(int(counts.min()))
    if scale != epoch_scale(int(counts.max())) or counts.min() < 0:
        raise ValueError("not all in one unit")
    return (counts + 500) // 1000 if scale > SECOND else counts * (SECOND // scale)


def _days_and_clocks(reader: DateReader, days: list[str], clocks: list[str]) -> Integers:
    """Read each distinct date and each distinct time of day once."""
    starts, times = {}, {}
    for text in dict.fromkeys(clocks):
        times[text], offset = read_clock(text)
        if offset is not None or times[text] > DAY:
            raise ValueError("not a local time of day")
    for text in dict.fromkeys(days):
        starts[text], offset, _ = reader.read([text], lambda at=0: "")
        if starts[text] % DAY or offset is not None or ":" in text[:3]:
            raise ValueError("not a day")
    start = np.fromiter(map(starts.__getitem__, days), np.int64)
    return start + np.fromiter(map(times.__getitem__, clocks), np.int64)
