"""The time of each row of a stream, from that row and a few numbers kept from earlier ones."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from copy import copy

from driftline.common.concerns import Concern
from driftline.common.errors import DataError
from driftline.compiler.program import Clock
from driftline.data.options import Reading
from driftline.data.time import zones
from driftline.data.time.date_text import ORDERS
from driftline.data.time.dates import DateReader, mixed_zones, settled_day
from driftline.data.time.elapsed import Stopwatch, iso_stamp
from driftline.data.time.steps import uneven


class DateStream:
    """Turns the cells of the time columns into the model's time."""

    def __init__(self, parts: Sequence[str], clock: Clock, reading: Reading) -> None:
        self.unit = clock.unit or "second"
        self._reader, self._zone = DateReader(parts, reading.dates), reading.timezone
        self._orders: Sequence[str] = ORDERS
        # With no unit named, rows may be even in any of these.
        self.units = [self.unit] if clock.unit else [self.unit, "day", "month"]
        self._watches: list[Stopwatch] = []
        self._last: int | None = None
        self._gap, self._zoned = 0, False

    def read(
        self, cells: Sequence[str], place: Callable[..., str]
    ) -> tuple[list[float], str, list[Concern]]:
        """The time in each of `units`, the time as text, and any warning."""
        days, clock, offset = self._reader.read(cells, place)
        local = settled_day(days, self._orders, " ".join(cells), place) + (clock or 0)
        self._orders = [order for order in self._orders if order in days]
        if self._last is not None and self._zoned != (offset is not None):
            raise mixed_zones(place())
        self._zoned = offset is not None
        if self._zone and offset is None:
            offset = zones.offset_of(self._zone, local, self._last, self._gap, place)
        elif self._zone and offset is not None:
            instant = local - offset
            offset = zones.offset_at(self._zone, instant)
            local = instant + offset
        instant, concerns = local - (offset or 0), []
        stamp = iso_stamp(local, offset, clock is None and offset is None)
        if self._last is None:
            self._watches = [Stopwatch(unit, local, instant) for unit in self.units]
        elif instant < self._last:
            repeated = offset is None and zones.went_back_an_hour(self._last, local)
            raise (zones.repeated_hour if repeated else goes_back)(place())
        else:
            if offset is None:
                concerns = zones.clock_change(local, instant - self._last, self._gap, place)
            self._gap = instant - self._last
        self._last = instant
        first, *others = self._watches
        times = [first.read(local, instant)]
        times += [w.read(local, instant) if w.aligned else math.nan for w in others]
        return times, stamp, concerns

    def copy(self) -> DateStream:
        twin = copy(self)
        twin._watches = [copy(watch) if watch.aligned else watch for watch in self._watches]
        return twin


def goes_back(place: str) -> DataError:
    return DataError(
        f"time goes back at {place}",
        hint="a stream must run oldest first: correct the time, or give a file and add --sort",
    )


class Evenness:
    """Watches for a gap unlike the first. The gaps are even while they are so in any unit."""

    def __init__(self, start: float | None, unit: str | None) -> None:
        self._unit, self._first = unit, 0.0
        self._last = None if start is None else [start]
        self._usual: dict[int, float] | None = None

    def check(self, times: list[float], place: Callable[[], str]) -> list[Concern]:
        last, self._last = self._last, times
        if last is None or times[0] == last[0] or self._usual == {}:
            return []
        gaps = [now - before for now, before in zip(times, last, strict=True)]
        self._first = self._first or gaps[0]
        usual = self._usual or dict(enumerate(gaps))
        # Times with few decimals, such as 1950.083 and 1950.167, make even gaps differ a little.
        slack = 1e-6 if self._unit else 0.02
        self._usual = {k: gap for k, gap in usual.items() if abs(gaps[k] - gap) <= slack * gap}
        if self._usual:
            return []
        return [uneven(place(), gaps[0], self._first, min(gaps[0], self._first), self._unit)]
