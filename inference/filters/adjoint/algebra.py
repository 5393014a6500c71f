"""The Kalman filter's steps on [P B], each with its reverse (Giles, 2008).

`compiler.kernels.adjoint.stages` defines that matrix. Its rows are `width` apart, and P takes the
first `pad` numbers of each. Once B is folded into P, `width` is `pad`. A name that ends in `bar` is
a cotangent, whose rows are always `full` apart.

Readings are taken one at a time (Koopman and Durbin, 2000). One that sees a flat column is solved
for that column's element, which leaves the integral over it.
"""

from __future__ import annotations

from driftline.compiler.runtime import LANES, simd
from driftline.compiler.runtime.intrinsics import Pointer, offset, short_loops, sqrt
from driftline.compiler.runtime.jit import inlined, routine

# A reading's record has these numbers, then its gain K, and then z [P B] for its loadings z.
LOG_SCALE, PRECISION, SPREAD, PIVOT, GAIN = 0, 1, 2, 3, LANES
CANCELLED = 1e-10  # a sum below this share of its terms' sizes is only round-off
ROUND_OFF = 1e-14
FOLDED = 100.0  # B joins P when it adds no more than this many times any variance


@inlined
def clear(row: Pointer, count: int) -> None:
    """Here and below, a count is rounded up to whole vectors."""
    short_loops()
    k = 0
    while k < count:
        simd.clear(offset(row, k))
        k += LANES


@inlined
def copy(row: Pointer, source: Pointer, count: int) -> None:
    short_loops()
    k = 0
    while k < count:
        simd.copy(offset(row, k), offset(source, k), LANES)
        k += LANES


@inlined
def add(row: Pointer, source: Pointer, factor: float, count: int) -> None:
    short_loops()
    k = 0
    while k < count:
        simd.subtract_scaled(offset(row, k), offset(source, k), -factor)
        k += LANES


@inlined
def dot(left: Pointer, right: Pointer, count: int) -> float:
    short_loops()
    total, k = 0.0, 0
    while k < count:
        total += simd.dot(offset(left, k), offset(right, k), LANES)
        k += LANES
    return total


@routine
def product(
    out: Pointer,
    apart: int,
    a: Pointer,
    down: int,
    across: int,
    b: Pointer,
    stride: int,
    rows: int,
    n: int,
    width: int,
) -> None:
    """Add A B to `out`, whose rows are `apart`. A is (rows, n), and its zeros cost little."""
    short_loops()
    for i in range(rows):
        for k in range(n):
            factor = a[i * down + k * across]
            if factor != 0:
                add(offset(out, i * apart), offset(b, k * stride), factor, width)


@routine
def _transpose(out: Pointer, pad: int, matrix: Pointer, stride: int, n: int) -> None:
    """Move the square at the left of the matrix into `out`, turned over, and leave zeros."""
    short_loops()
    for i in range(n):
        for k in range(n):
            out[k * pad + i] = matrix[i * stride + k]
            matrix[i * stride + k] = 0.0


@routine
def symmetrise(matrix: Pointer, stride: int, n: int) -> None:
    short_loops()
    for i in range(n):
        for k in range(i):
            mean = 0.5 * (matrix[i * stride + k] + matrix[k * stride + i])
            matrix[i * stride + k] = matrix[k * stride + i] = mean


@routine
def move(
    new: Pointer,
    old: Pointer,
    slopes: Pointer,
    noise: Pointer,
    n: int,
    pad: int,
    width: int,
    room: Pointer,
) -> None:
    """[T P Tᵀ + Q, T B]."""
    short_loops()
    clear(new, n * width)
    clear(room, n * pad)
    product(new, width, slopes, pad, 1, old, width, n, n, width)
    _transpose(room, pad, new, width, n)
    product(new, width, slopes, pad, 1, room, pad, n, n, pad)
    for i in range(n):
        add(offset(new, i * width), offset(noise, i * pad), 1.0, pad)
    symmetrise(new, width, n)


@routine
def move_back(
    bar: Pointer,
    full: int,
    old: Pointer,
    slopes: Pointer,
    slopes_bar: Pointer,
    live: bool,
    n: int,
    pad: int,
    width: int,
    room: Pointer,
) -> None:
    """Turn the symmetric cotangent of `move`'s result into that of `old`. If `live`, add T's."""
    short_loops()
    half, turned = room, offset(room, n * full)
    clear(room, n * (full + pad))
    product(half, full, slopes, 1, pad, bar, full, n, n, width)
    _transpose(turned, pad, half, full, n)
    if live:
        for i in range(n):
            for k in range(n):
                wide = dot(offset(bar, i * full + pad), offset(old, k * width + pad), width - pad)
                slopes_bar[i * pad + k] += wide
                add(
                    offset(slopes_bar, i * pad),
                    offset(old, k * width),
                    2 * turned[i * pad + k],
                    pad,
                )
    product(half, full, slopes, 1, pad, turned, pad, n, n, pad)
    copy(bar, half, n * full)


@routine
def fold(new: Pointer, old: Pointer, n: int, pad: int, width: int) -> bool:
    """P + B Bᵀ, unless that would cost digits."""
    short_loops()
    for i in range(n):
        row = offset(old, i * width + pad)
        if dot(row, row, width - pad) > FOLDED * old[i * width + i]:
            return False
    for i in range(n):
        copy(offset(new, i * pad), offset(old, i * width), pad)
        for k in range(n):
            row, other = offset(old, i * width + pad), offset(old, k * width + pad)
            new[i * pad + k] += dot(row, other, width - pad)
    return True


@routine
def fold_back(bar: Pointer, old: Pointer, n: int, pad: int, full: int) -> None:
    short_loops()
    symmetrise(bar, full, n)
    for _ in range(2):
        product(offset(bar, pad), full, bar, full, 1, offset(old, pad), full, n, n, full - pad)


@routine
def _pivot(
    spread: Pointer, z: Pointer, seen: Pointer, n: int, width: int, flat: Pointer, count: int
) -> int:
    """The flat column that a reading sees most, or -1. `spread` and `seen` start at B's part."""
    short_loops()
    pivot, largest = -1, 0.0
    for c in range(count):
        if flat[c]:
            terms = 0.0
            for i in range(n):
                terms += abs(z[i] * spread[i * width + c])
            if abs(seen[c]) <= CANCELLED * terms:
                seen[c] = 0.0
            if abs(seen[c]) > largest:
                pivot, largest = c, abs(seen[c])
    return pivot


@inlined
def _roots(record: Pointer) -> tuple[float, float, float, float]:
    """For a reading's sd r given B's part, and R overall: r, 1 / r or 0, 1 / R, 1 / (R² + R r)."""
    sd, overall = sqrt(max(record[SPREAD], 0.0)), sqrt(abs(record[PRECISION]))
    return sd, 1 / sd if sd > 0 else 0.0, overall, overall * overall / (1 + sd * overall)


@routine
def read(
    spread: Pointer,
    z: Pointer,
    variance: float,
    record: Pointer,
    n: int,
    pad: int,
    width: int,
    flat: Pointer,
    count: int,
) -> None:
    """Condition [P B] on one reading, and fill its record but for the log.

    P is conditioned as if B's part were known, and B by Potter's square root, so that nothing
    large enters P. Of B's first `count` columns, those marked in `flat` are still flat. The
    precision is 1 over the reading's variance, or over the slope that it has in its pivot.
    """
    short_loops()
    gain, seen = offset(record, GAIN), offset(record, GAIN + pad)
    clear(gain, pad + width)
    product(seen, 0, z, 0, 1, spread, width, 1, n, width)
    wide, near = offset(seen, pad), dot(z, seen, pad) + variance
    pivot = _pivot(offset(spread, pad), z, wide, n, width, flat, count) if count else -1
    precision = 1 / (wide[pivot] if pivot >= 0 else near + dot(wide, wide, width - pad))
    record[PRECISION], record[SPREAD], record[PIVOT] = precision, near, pivot
    if width == pad:
        add(gain, seen, precision, pad)
        for i in range(n):
            add(offset(spread, i * pad), gain, -seen[i], pad)
        return
    sd, inverse, overall, share = _roots(record)
    for i in range(n):
        row, own = offset(spread, i * width + pad), seen[i] * inverse
        add(offset(spread, i * width), seen, -own * inverse, pad)
        if pivot >= 0:
            gain[i] = precision * row[pivot]
            add(row, wide, -gain[i], width - pad)
            for c in range(count):  # what is left of a state that is solved for must be exactly 0
                if flat[c] and abs(row[c]) <= CANCELLED * abs(gain[i] * wide[c]):
                    row[c] = 0.0
            row[pivot] = sd * gain[i] - own
        else:
            far = dot(row, wide, width - pad)
            gain[i] = precision * (seen[i] + far)
            add(row, wide, -own * overall - far * share, width - pad)
    if pivot >= 0:
        flat[pivot] = 0.0


@routine
def _wide_back(
    spread: Pointer,
    bar: Pointer,
    record: Pointer,
    record_bar: Pointer,
    seen_bar: Pointer,
    n: int,
    pad: int,
    full: int,
) -> float:
    """Undo `read` where there is a B. Adds to `seen_bar`, and gives the cotangent of `SPREAD`."""
    short_loops()
    gain, seen, gain_bar = (
        offset(record, GAIN),
        offset(record, GAIN + pad),
        offset(record_bar, GAIN),
    )
    wide, wide_bar, rest = offset(seen, pad), offset(seen_bar, pad), full - pad
    precision, pivot = record[PRECISION], int(record[PIVOT])
    sd, inverse, overall, share = _roots(record)
    sd_bar, total_bar = 0.0, record_bar[PRECISION]
    for i in range(n):
        row, row_bar = offset(spread, i * full + pad), offset(bar, i * full + pad)
        own, own_bar = seen[i] * inverse, -2 * inverse * dot(offset(bar, i * full), seen, pad)
        add(offset(spread, i * full), seen, own * inverse, pad)
        if pivot >= 0:
            solved_bar = row_bar[pivot]
            row[pivot] = row_bar[pivot] = 0.0
            gain_bar[i] += sd * solved_bar - dot(row_bar, wide, rest)
            own_bar, sd_bar = own_bar - solved_bar, sd_bar + solved_bar * gain[i]
            add(wide_bar, row_bar, -gain[i], rest)
            add(row, wide, gain[i], rest)
            row_bar[pivot] = precision * gain_bar[i]
        else:
            far, taken_bar = gain[i] / precision - seen[i], -dot(row_bar, wide, rest)
            taken, far_bar = (
                own * overall + far * share,
                taken_bar * share + precision * gain_bar[i],
            )
            by_share = taken_bar * far * share * share
            own_bar, sd_bar = own_bar + taken_bar * overall, sd_bar - by_share / overall
            total_bar -= 0.5 * (
                taken_bar * own * precision * overall + by_share * (2 + sd * overall)
            )
            seen_bar[i] += precision * gain_bar[i]
            add(row, wide, taken, rest)
            add(wide_bar, row_bar, -taken, rest)
            add(wide_bar, row, far_bar, rest)
            add(row_bar, wide, far_bar, rest)
        seen_bar[i] += own_bar * inverse
        sd_bar -= own_bar * own * inverse
        total_bar -= precision * gain_bar[i] * gain[i]
    if pivot >= 0:
        wide_bar[pivot] += total_bar
        return 0.5 * sd_bar * inverse
    add(wide_bar, wide, 2 * total_bar, rest)
    return 0.5 * sd_bar * inverse + total_bar


@routine
def read_back(
    spread: Pointer,
    bar: Pointer,
    z: Pointer,
    z_bar: Pointer,
    live: bool,
    record: Pointer,
    record_bar: Pointer,
    n: int,
    pad: int,
    width: int,
    full: int,
    seen_bar: Pointer,
) -> float:
    """Undo `read`, and return the cotangent of its variance. If `live`, add that of z.

    `record_bar` has the cotangents of the gain, and of 1 over the precision. It is used up.
    """
    short_loops()
    gain, seen, gain_bar = (
        offset(record, GAIN),
        offset(record, GAIN + pad),
        offset(record_bar, GAIN),
    )
    clear(seen_bar, full)
    if width > pad:
        near_bar = _wide_back(spread, bar, record, record_bar, seen_bar, n, pad, full)
    else:
        for i in range(n):
            add(seen_bar, offset(bar, i * full), -2 * gain[i], pad)
            if live:
                add(offset(spread, i * pad), gain, seen[i], pad)
        near_bar = record_bar[PRECISION] - 0.5 * dot(gain, seen_bar, pad)
        near_bar -= record[PRECISION] * dot(gain_bar, gain, pad)
        add(seen_bar, gain_bar, record[PRECISION], pad)
    add(seen_bar, z, near_bar, pad)
    for i in range(n):
        row = offset(bar, i * full)
        add(row, seen_bar, 0.5 * z[i], pad)
        add(row, z, 0.5 * seen_bar[i], pad)
        add(offset(row, pad), offset(seen_bar, pad), z[i], width - pad)
        if live:
            z_bar[i] += near_bar * seen[i] + dot(offset(spread, i * width), seen_bar, width)
    clear(record_bar, GAIN + pad)
    return near_bar
