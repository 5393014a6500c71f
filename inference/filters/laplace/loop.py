"""What Python calls: the search, the gradient and the paths, for a range of a batch's members."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.runtime.intrinsics import pointer
from driftline.compiler.runtime.jit import entry, inlined, routine
from driftline.inference.core.series import Floats, Integers
from driftline.inference.filters.laplace.gradient import differentiate
from driftline.inference.filters.laplace.layout import Plan, Room, copy, row
from driftline.inference.filters.laplace.newton import FOUND, find_mode, log_volume
from driftline.inference.filters.laplace.sampling import Swarm, draw_path


class Members(NamedTuple):
    """A batch. Each search begins at `path` with the gains in `factor`, and failing that at zeros.

    `outcome` is (member, how the search ended and then `Room.report`).
    """

    theta: Floats
    path: Floats
    factor: Floats
    log_likelihood: Floats
    outcome: Integers


@routine
def _solve(plan: Plan, room: Room, members: Members, b: int) -> tuple[bool, float]:
    """Whether the mode was found, and the cost there."""
    copy(pointer(room.theta), row(members.theta, b), members.theta.shape[1])
    outcome, cost = row(members.outcome, b), math.inf
    for attempt in range(2):
        for i in range(room.path.size):
            pointer(room.path)[i] = 0.0 if attempt else pointer(members.path)[i]
        for i in range(room.factor.size):
            pointer(room.factor)[i] = 0.0 if attempt else pointer(members.factor)[i]
        outcome[0], cost = find_mode(plan, room)
        if outcome[0] == FOUND:
            break
    for i in range(3):
        outcome[1 + i] = pointer(room.report)[i]
    found = outcome[0] == FOUND
    pointer(members.log_likelihood)[b] = log_volume(plan, room) - cost if found else -math.inf
    return found, cost


@inlined
def _repeats(members: Members, b: int) -> bool:
    """Whether its params are those of the member before, so that the same search would follow."""
    same = True
    for i in range(members.theta.shape[1]):
        same &= row(members.theta, b)[i] == row(members.theta, b - 1)[i]
    return same


@entry
def values(plan: Plan, room: Room, members: Members, low: int, high: int) -> None:
    for b in range(low, high):
        _solve(plan, room, members, b)


@entry
def gradients(
    plan: Plan, room: Room, members: Members, low: int, high: int, slopes: Floats
) -> None:
    for b in range(low, high):
        if _solve(plan, room, members, b)[0]:
            differentiate(plan, room)
            copy(row(slopes, b), pointer(room.by_theta), slopes.shape[1])


@entry
def paths(
    plan: Plan,
    room: Room,
    members: Members,
    low: int,
    high: int,
    swarm: Swarm,
    keys: NDArray[np.uint64],
    states: Floats,
    log_weights: Floats,
) -> None:
    """`keys` is (member, path), and the last two have a row and an element for each key."""
    found, cost = False, math.inf
    for b in range(low, high):
        if b > low and _repeats(members, b):
            pointer(members.log_likelihood)[b] = pointer(members.log_likelihood)[b - 1]
            copy(row(members.outcome, b), row(members.outcome, b - 1), members.outcome.shape[1])
        else:
            found, cost = _solve(plan, room, members, b)
        for at in range(b * keys.shape[1], (b + 1) * keys.shape[1] if found else 0):
            estimate = draw_path(plan, room, swarm, pointer(keys)[at], row(states, at))
            pointer(log_weights)[at] = estimate + cost
