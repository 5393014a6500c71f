"""The backward pass: the smoother of Rauch, Tung and Striebel (1965), and whole paths.

Both work on z, the standard normal in "states = filtered mean + factor @ z". The forward pass has
left each old z as a linear function of the next, from the predictions that it really made.
"""

from __future__ import annotations

import math

from driftline.compiler.runtime import TILE
from driftline.compiler.runtime.external import call_at
from driftline.compiler.runtime.intrinsics import Pointer, offset, pointer
from driftline.compiler.runtime.jit import entry, inlined, reduction, routine
from driftline.compiler.runtime.noise import fill_normal
from driftline.compiler.runtime.timeline import Rows
from driftline.inference.core.series import Floats
from driftline.inference.filters.gaussian.loop import LINK, Filters, Plan, Scratch, Tape, take_rows
from driftline.inference.filters.gaussian.vectors import MULTIPLY, triangularise


@reduction
def _dot(left: Pointer, right: Pointer, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += left[k] * right[k]
    return total


@inlined
def _apply(matrix: Pointer, vector: Pointer, n: int, out: Pointer) -> None:
    """Add `matrix @ vector` to `out`."""
    for i in range(n):
        out[i] += _dot(offset(matrix, i * n), vector, n)


@reduction
def _multiply(
    matrix: Pointer, lower: Pointer, n: int, out: Pointer, stride: int, large: int
) -> None:
    if large:
        call_at(large, (out, stride, matrix, n, lower, n, n, n, n))
        return
    for i in range(n):
        for j in range(n):
            out[i * stride + j] = 0.0
        for k in range(n):
            weight = matrix[i * n + k]
            for j in range(k + 1 if weight != 0.0 else 0):
                out[i * stride + j] += weight * lower[k * n + j]


@inlined
def _undo_row(plan: Plan, result: Pointer, z: Pointer, states: Pointer, earlier: Pointer) -> None:
    """From z after a row's data, find the states there, and z before the data."""
    n = plan.random.size
    means, link = plan.size - n * n, offset(result, plan.size + LINK)
    for k in range(means):
        states[k] = result[k]
    for i in range(n):
        states[plan.random[i]] += _dot(offset(result, means + i * n), z, i + 1)
        earlier[i] = link[i]
    _apply(offset(link, n), z, n, earlier)


@entry
def smooth(
    plan: Plan, rows: Rows, tape: Tape, room: Floats, spare: Floats, beliefs: Floats
) -> None:
    """The beliefs given all the rows, at the last rows: as many as the tape has.

    `room` is `roomy`, as (4, 2n²). Its last two rows are left with the factor and the mean of the z
    before those rows. `spare` is a `factoring_room`.
    """
    n, step, first = plan.random.size, len(tape.steps), len(beliefs) - len(tape.rows)
    z, earlier, factor, wide = (
        pointer(room[0]),
        pointer(room[1]),
        pointer(room[2]),
        pointer(room[3]),
    )
    means, large = plan.size - n * n, int(spare[MULTIPLY])
    for i in range(n):
        factor[i * n + i] = 1.0
    for row in range(len(beliefs) - 1, first - 1, -1):
        result, belief = pointer(tape.rows[row - first]), pointer(beliefs[row])
        _undo_row(plan, result, z, belief, earlier)
        z, earlier = earlier, z
        _multiply(offset(result, means), factor, n, offset(belief, means), n, large)
        _multiply(offset(result, plan.size + LINK + n), factor, n, wide, n, large)
        for k in range(n * n):
            factor[k] = wide[k]
        for _ in range(rows.steps[row] if row else 0):
            step -= 1
            link = offset(pointer(tape.steps[step]), plan.size)
            _multiply(link, factor, n, wide, 2 * n, large)
            for i in range(n):
                earlier[i] = _dot(offset(link, i * n), z, n)
                for j in range(n):
                    wide[(2 * i + 1) * n + j] = link[(n + i) * n + j]
            z, earlier = earlier, z
            triangularise(wide, 2 * n, n, 2 * n, factor, n, pointer(spare), True)
    for i in range(n):
        wide[i] = z[i]


@routine
def fill(noise: Pointer, count: int, key: int, stream: int) -> None:
    for start in range(0, count, TILE):
        fill_normal(offset(noise, start), min(TILE, count - start), key, start, stream)


@routine
def draw_back(plan: Plan, rows: Rows, tape: Tape, key: int, noise: Floats, path: Floats) -> Pointer:
    """Sample the last rows of a path, as many as the tape has. Returns the z before them."""
    n, step, first = plan.random.size, len(tape.steps), len(path) - len(tape.rows)
    fill(pointer(noise), n * (step + 1), key, 0)
    z, earlier = offset(pointer(noise), n * step), offset(pointer(noise), n * (step + 1))
    for row in range(len(path) - 1, first - 1, -1):
        _undo_row(plan, pointer(tape.rows[row - first]), z, pointer(path[row]), earlier)
        z, earlier = earlier, z
        for _ in range(rows.steps[row] if row else 0):
            step -= 1
            link = offset(pointer(tape.steps[step]), plan.size)
            for i in range(n):
                earlier[i] = _dot(offset(link, i * n), z, n)
            _apply(offset(link, n * n), offset(pointer(noise), n * step), n, earlier)
            z, earlier = earlier, z
    return z


@entry
def draw_paths(
    plan: Plan,
    rows: Rows,
    filters: Filters,
    own: Scratch,
    tape: Tape,
    noise: Floats,
    paths: Floats,
    low: int,
    high: int,
) -> None:
    """Filter, then sample backwards (Carter and Kohn, 1994), into the states of `paths[m]`.

    `noise` has room for n numbers for each step and two more, and for one spare tile.
    """
    for m in range(low, high):
        take_rows(plan, rows, filters, m, own, 0, len(tape.rows), tape)
        if filters.log_likelihood[m] > -math.inf:
            draw_back(plan, rows, tape, filters.key[m], noise, paths[m])
