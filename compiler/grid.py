"""Where the steps between two rows fall. The compiled loops and the data layer both count by it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike, NDArray

NEAR = 1e-6  # of a step or a period: a time that close to its end is at its end
DRIFT = 2.0**-48  # of the times' size: the few last bits that arithmetic on them can change
MOST_TICKS = 2.0**51  # beyond this, a count of ticks is itself rounded
_TICKS_IN_A_UNIT = 10**6  # so that any time with six decimals is on a tick


def ticks_for(lengths: Iterable[float]) -> float:
    """Into how many ticks to divide a unit of time, so that each of these is a whole number."""
    ticks = _TICKS_IN_A_UNIT
    for length in lengths:
        simple = Fraction(length).limit_denominator(_TICKS_IN_A_UNIT)
        if not math.isclose(simple, length, rel_tol=DRIFT):
            simple = Fraction(repr(length))
        if (finer := math.lcm(ticks, simple.denominator)) < MOST_TICKS:
            ticks = finer
    return float(ticks)


def on_ticks(t: ArrayLike, size: ArrayLike, ticks: float) -> NDArray[np.float64]:
    """0.3 for 0.30000000000000004, where `t` was computed from numbers of this `size`.

    One division of whole numbers gives the very float that 0.3 or 5/3 in a model stands for.
    """
    t = np.asarray(t, float)
    if not ticks:
        return t
    with np.errstate(over="ignore"):
        count = np.rint(t * ticks)
    near = count / ticks
    close = np.abs(near - t) <= DRIFT * np.maximum(np.abs(t), size)
    return np.where(close & (np.abs(count) < MOST_TICKS), near, t)


def first_leg(
    origin: float,
    end: float,
    start: float,
    periods: Sequence[float] | NDArray[np.float64],
    longest: float,
) -> tuple[float, int]:
    """The first time before `end` at which a period is over, or else `end`; and the steps to it."""
    cut = end
    for k in range(len(periods)):
        over = start + periods[k] * (math.floor((origin - start) / periods[k] + NEAR) + 1)
        if origin < over < cut - NEAR * periods[k]:
            cut = over
    return cut, max(math.ceil((cut - origin) / longest - NEAR), 1)


def legs(
    origin: float, end: float, start: float, periods: Sequence[float], longest: float
) -> list[tuple[float, float, int]]:
    """The parts into which periods cut a gap: where each begins and ends, and its steps."""
    found = []
    while origin < end:
        cut, steps = first_leg(origin, end, start, periods, longest)
        found.append((origin, cut, steps))
        origin = cut
    return found
