"""What Python calls: the search, the gradient and the paths, for a range of a batch's members."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.runtime.intrinsics import offset, pointer
from driftline.compiler.runtime.jit import entry, inlined
from driftline.inference.core.series import Floats, Integers
from driftline.inference.filters.laplace.gradient import differentiate
from driftline.inference.filters.laplace.layout import Plan, Room, Start
from driftline.inference.filters.laplace.newton import FOUND, find_mode, log_volume
from driftline.inference.filters.laplace.sampling import Swarm, draw_path
from driftline.inference.filters.pointers import copy, row


class Members(NamedTuple):
    """A batch. `outcome` is (member, how the search ended and then `Room.report`)."""

    theta: Floats
    start: Start
    log_likelihood: Floats
    outcome: Integers


class Draws(NamedTuple):
    """`keys` is (member, path), and the last two have a row and an element for each key."""

    swarm: Swarm
    keys: NDArray[np.uint64]
    states: Floats
    log_weights: Floats


NO_SLOPES = np.zeros((0, 0))
NO_DRAWS = Draws(
    Swarm(NO_SLOPES, np.zeros((0, 0), np.int64), NO_SLOPES),
    np.zeros((0, 0), np.uint64),
    NO_SLOPES,
    np.zeros(0),
)


@inlined
def _repeats(members: Members, b: int) -> bool:
    """Whether its params are those of the member before, so that the same search would follow."""
    same = True
    for i in range(members.theta.shape[1]):
        same &= row(members.theta, b)[i] == row(members.theta, b - 1)[i]
    return same


@entry
def solve(
    plan: Plan, room: Room, members: Members, low: int, high: int, slopes: Floats, draws: Draws
) -> None:
    """Search, and then fill `slopes` and `draws` unless they are empty.

    It is all one function, since each caller of the search would compile the whole of it again.
    """
    ending, cost, count = FOUND, math.inf, draws.keys.shape[1]
    for b in range(low, high):
        copy(pointer(room.theta), row(members.theta, b), members.theta.shape[1])
        if b == low or not _repeats(members, b):
            ending, cost = find_mode(plan, room, members.start)
        row(members.outcome, b)[0] = ending
        copy(offset(row(members.outcome, b), 1), pointer(room.report), room.report.size)
        if ending != FOUND:
            pointer(members.log_likelihood)[b] = -math.inf
            continue
        pointer(members.log_likelihood)[b] = log_volume(plan, room) - cost
        if slopes.size:
            differentiate(plan, room)
            copy(row(slopes, b), pointer(room.by_theta), slopes.shape[1])
        for at in range(b * count, (b + 1) * count):
            key, path = pointer(draws.keys)[at], row(draws.states, at)
            pointer(draws.log_weights)[at] = draw_path(plan, room, draws.swarm, key, path) + cost
