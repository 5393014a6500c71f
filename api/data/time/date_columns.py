"""Read the dates of a whole table, where later rows can settle what earlier ones mean."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import repeat
from typing import NamedTuple

import numpy as np

from driftline.data.table import Table
from driftline.data.time.date_text import DAY, EARLIEST, LATEST, ORDERS, Days, read_clock
from driftline.data.time.dates import DateReader, mixed_zones, no_time, settled_day
from driftline.inference.core.series import Integers

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?", re.ASCII)


class Moments(NamedTuple):
    """What the clock showed at each row, in microseconds, and its offset from UTC if known."""

    local: Integers
    offsets: Integers | None = None


def read_dates(table: Table, columns: Sequence[int], reader: DateReader) -> Moments:
    if (local := _read_at_once(table, columns, reader)) is not None:
        return Moments(local)
    times, offsets = [], []
    row, last_days, day = 0, None, 0

    def place(at: int = 0) -> str:
        return table.place(row, columns[at])

    for row, cells in enumerate(zip(*map(table.labels, columns), strict=True)):  # noqa: B007
        days, clock, offset = reader.read(cells, place)
        if days is not last_days:
            orders = _open_orders(table, columns, reader, days)
            last_days, day = days, settled_day(days, orders, " ".join(cells), place)
        times.append(day + (clock or 0))
        offsets.append(offset)
        if (offset is None) != (offsets[0] is None):
            raise mixed_zones(place())
    return Moments(np.array(times), None if offsets[0] is None else np.array(offsets))


def _open_orders(
    table: Table, columns: Sequence[int], reader: DateReader, days: Days
) -> Sequence[str]:
    if len(days) == len(ORDERS) and len(set(days.values())) == 1:
        return ORDERS
    key = ("orders", *columns, reader.form)
    return table.finding(key, lambda whole: _orders(whole, columns, reader))


def _orders(table: Table, columns: Sequence[int], reader: DateReader) -> list[str]:
    """The orders of day, month and year that read the most dates."""
    votes: Counter[str] = Counter()
    texts = table.labels(columns[reader.parts.index("date")])
    for text in {re.sub(r"[ T,]+\d+$", "", hour) for hour in {t.partition(":")[0] for t in texts}}:
        with suppress(ValueError, OverflowError):
            votes.update(reader.meaning([text]).days.keys())
    return [order for order in ORDERS if votes[order] == max(votes.values(), default=0)]


def _read_at_once(table: Table, columns: Sequence[int], reader: DateReader) -> Integers | None:
    """The times, if they are all of one pattern. Otherwise each row must be read, or refused."""
    cells = table.columns[columns[0]]
    try:
        if len(columns) == 1 and cells.dtype.kind == "M":
            if np.isnat(cells).any():
                raise no_time(table.place(int(np.isnat(cells).argmax()), columns[0]))
            local = cells.astype("datetime64[us]").astype(np.int64)
        elif reader.form and not reader.order:
            return None
        elif reader.parts == ["date", "time"]:
            local = _days_and_clocks(table, columns, reader, *map(table.labels, columns))
        elif reader.parts == ["date"]:
            local = _one_column(table, columns, reader)
        else:
            return None
    except (ValueError, OverflowError):
        return None
    return local if local.min() >= EARLIEST and local.max() < LATEST else None


def _one_column(table: Table, columns: Sequence[int], reader: DateReader) -> Integers:
    texts = table.labels(columns[0])
    width = len(texts[0])
    if _ISO.fullmatch(texts[0]) and set(map(len, texts)) == {width}:
        joined = "".join(texts).encode()
        pattern = joined.translate(bytes.maketrans(b"123456789", b"0" * 9))
        if pattern == pattern[:width] * len(texts):
            return np.frombuffer(joined, f"S{width}").astype("datetime64[us]").astype(np.int64)
    if set(map(str.count, texts, repeat(" "))) != {1}:
        raise ValueError("not a date, a space and a time of day")
    words = " ".join(texts).split(" ")
    return _days_and_clocks(table, columns, reader, words[::2], words[1::2])


def _days_and_clocks(
    table: Table, columns: Sequence[int], reader: DateReader, days: list[str], clocks: list[str]
) -> Integers:
    """Read each distinct date and each distinct time of day once."""
    starts, times = {}, {}
    for text in dict.fromkeys(clocks):
        times[text], offset = read_clock(text)
        if offset is not None or times[text] > DAY:
            raise ValueError("not a local time of day")
    for text in dict.fromkeys(days):
        meanings, clock, offset = reader.meaning([text])
        orders = _open_orders(table, columns, reader, meanings)
        found = {meanings[order] for order in orders if order in meanings}
        if len(found) != 1 or clock or offset is not None or ":" in text[:3]:
            raise ValueError("not one day")
        starts[text] = found.pop()
    start = np.fromiter(map(starts.__getitem__, days), np.int64)
    return start + np.fromiter(map(times.__getitem__, clocks), np.int64)
