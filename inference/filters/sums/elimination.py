"""A `GradientKernel` that maximises another over some coordinates, or integrates them out.

Newton's method finds the peak. The integral is a Gauss-Hermite rule fitted to it (Liu and Pierce,
1994), which with one node is Laplace's method. Curvatures are differences of the exact gradient,
over a hundredth of an sd. The integral's gradient allows for the way the nodes move.

A gradient costs several values, so an integral's search begins with differences of those. If the
peak is a plain one, that is all that a `ROUGH` value needs.

The search starts from the coordinates in `theta`, and leaves the peak there. `x` gets the root: an
upper triangle whose columns are independent steps of one sd.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from driftline.compiler.cache import load_kernels
from driftline.compiler.kernels.adjoint.stages import padded
from driftline.compiler.runtime.intrinsics import Pointer, call_kernel, offset, short_loops
from driftline.compiler.runtime.jit import inlined, routine
from driftline.inference.core.likelihood import ROUGH, VALUE_ONLY, GradientKernel
from driftline.inference.filters.pointers import clear, copy

# The header: sizes, places in the constants, and then places in the workspace.
ADDRESS, WIDTH, LOW, COUNT, NODE_COUNT, ROOT_AT, INNER = range(7)
TRIAL, HERE, AHEAD, BEHIND, ROOT, BENDS, WAY, FIRST, SECOND, SHIFT, REST, HEADER = range(7, 19)

STEP, ROUGH_STEP = 0.01, 0.1  # sds, between gradients and between values
MOST_ITERATIONS, MOST_STEPS = 100, 20  # the second with one curvature
# Of the Newton decrement, which is the squared distance to the peak in sds.
CONVERGED, ROUNDED, CLOSE = 1e-13, 1e-6, 1e-2
LEAST_PIVOT, LEVEL_AFTER = 1e-4, 5  # a scale grows 100 times at most, and that often in all
SETTLED, RESCALED, LEVEL, CURVES_UP = range(4)  # what a curvature showed

_LOOP = "from driftline.inference.filters.sums.elimination import eliminate\n"


def eliminated(
    inner: GradientKernel, width: int, low: int, count: int, order: int, root_at: int
) -> GradientKernel:
    """Over `count` of the `width` columns, from `low`. The rule has `order` nodes along each, and
    with none it is the maximum. The root goes to `x` from `root_at`."""
    nodes = np.empty((0, count + 1))
    if order:
        x, w = np.polynomial.hermite_e.hermegauss(order)
        grid = np.array(list(itertools.product(range(order), repeat=count)))
        nodes = np.column_stack([x[grid], (np.log(w) + x * x / 2)[grid].sum(axis=1)])
    header = np.zeros(HEADER)
    header[:TRIAL] = inner.address, width, low, count, len(nodes), root_at, HEADER + nodes.size
    rooms = [width, *[1 + width] * 3, *[count**2] * 2, count, *[count * width] * 2, width]
    header[TRIAL:] = np.cumsum([0, *map(padded, rooms)])
    (address,) = load_kernels(_LOOP, ["eliminate"]).values()
    constants = np.concatenate([header, nodes.ravel(), inner.constants])
    return GradientKernel(address, constants, int(header[REST]) + inner.work_size)


Task = tuple[Pointer, Pointer, Pointer, Pointer, int]  # the plan, `work`, `theta`, `x`, the series


@inlined
def _room(task: Task, name: int) -> Pointer:
    return offset(task[1], int(task[0][name]))


@inlined
def _sizes(task: Task) -> tuple[int, int, int]:
    return int(task[0][WIDTH]), int(task[0][LOW]), int(task[0][COUNT])


@routine
def _probe(task: Task, way: Pointer, length: float, out: Pointer, wishes: int) -> float:
    """The inner kernel at `TRIAL`, which lies this far from `theta` along the root's columns."""
    short_loops()
    (plan, _, theta, x, series), (width, low, d) = task, _sizes(task)
    trial, root, rest = _room(task, TRIAL), _room(task, ROOT), _room(task, REST)
    copy(trial, theta, width)
    for i in range(d if length else 0):
        for j in range(i, d):
            trial[low + i] += length * root[i * d + j] * way[j]
    inner = offset(plan, int(plan[INNER]))
    call_kernel(int(plan[ADDRESS]), x, out, rest, rest, trial, inner, rest, 1, wishes, series)
    total = out[0]
    for k in range(0 if wishes else width):
        total += out[1 + k]
    return out[0] if abs(total) < math.inf else -math.inf


@inlined
def _along(task: Task, slopes: Pointer, j: int) -> float:
    """The slope along one column of the root."""
    (_, low, d), root, total = _sizes(task), _room(task, ROOT), 0.0
    for i in range(j + 1):
        total += root[i * d + j] * slopes[low + i]
    return total


@routine
def _straddle(task: Task, i: int, j: int, step: float) -> bool:
    """Fill `AHEAD` and `BEHIND`, along the sum of two columns, or along one."""
    way = _room(task, WAY)
    clear(way, int(task[0][COUNT]))
    way[i] = way[j] = 1.0
    ahead = _probe(task, way, step, _room(task, AHEAD), 0)
    return ahead + _probe(task, way, -step, _room(task, BEHIND), 0) > -math.inf


@routine
def _differences(task: Task) -> bool:
    """The gradient's `FIRST` and `SECOND` derivatives along each column of the root."""
    short_loops()
    (width, low, d), root, here = _sizes(task), _room(task, ROOT), _room(task, HERE)
    ahead, behind = _room(task, AHEAD), _room(task, BEHIND)
    first, second = _room(task, FIRST), _room(task, SECOND)
    for j in range(d):
        step = STEP
        for i in range(0 if task[0][NODE_COUNT] else j + 1):  # towards an edge, an sd is endless
            step = min(step, STEP * max(1.0, abs(task[2][low + i])) / abs(root[i * d + j]))
        if not _straddle(task, j, j, step):
            return False
        for k in range(width):
            first[j * width + k] = (ahead[1 + k] - behind[1 + k]) / (2 * step)
            second[j * width + k] = (ahead[1 + k] + behind[1 + k] - 2 * here[1 + k]) / step**2
    return True


@routine
def _bends_of_slopes(task: Task) -> bool:
    """Put the curvature along the root's columns in the lower triangle of `BENDS`."""
    short_loops()
    (width, _, d), first, a = _sizes(task), _room(task, FIRST), _room(task, BENDS)
    if not _differences(task):
        return False
    for i in range(d):
        for j in range(i + 1):
            both = _along(task, offset(first, i * width), j)
            a[i * d + j] = -0.5 * (both + _along(task, offset(first, j * width), i))
    return True


@routine
def _bends_of_values(task: Task) -> bool:
    """The same from values alone, which also give the coordinates' slopes in `HERE`."""
    short_loops()
    (_, low, d), root, a = _sizes(task), _room(task, ROOT), _room(task, BENDS)
    here, way, rises = _room(task, HERE), _room(task, WAY), _room(task, FIRST)
    out, slopes, total = _room(task, AHEAD), offset(here, 1 + low), 0.0
    clear(way, d)
    for i in range(d):
        way[i] = 1.0
        rises[i] = _probe(task, way, ROUGH_STEP, out, VALUE_ONLY) - here[0]
        behind = _probe(task, way, -ROUGH_STEP, out, VALUE_ONLY) - here[0]
        a[i * d + i] = -(rises[i] + behind) / ROUGH_STEP**2
        slope = (rises[i] - behind) / (2 * ROUGH_STEP)
        for j in range(i):
            way[j] = 1.0
            both = _probe(task, way, ROUGH_STEP, out, VALUE_ONLY) - here[0]
            way[j], a[i * d + j] = 0.0, (rises[i] + rises[j] - both) / ROUGH_STEP**2
            slope -= root[j * d + i] * slopes[j]
            total += both
        way[i], slopes[i] = 0.0, slope / root[i * d + i]
        total += rises[i] + behind
    return abs(total) < math.inf


@routine
def _whiten(task: Task) -> tuple[int, int]:
    """Fit the root to `BENDS`. Gives what that showed, and any column that curves up."""
    short_loops()
    d, root, a = int(task[0][COUNT]), _room(task, ROOT), _room(task, BENDS)
    shown, column = SETTLED, 0
    for j in range(d):
        pivot = a[j * d + j]
        if pivot < -LEAST_PIVOT:
            shown, column = CURVES_UP, j
        elif not 0.8 < pivot < 1.25:
            shown = max(shown, LEVEL if pivot < LEAST_PIVOT else RESCALED)
        scale = 1 / math.sqrt(max(abs(pivot), LEAST_PIVOT))
        for i in range(j + 1):
            root[i * d + j] *= scale
        for k in range(j + 1, d):
            a[k * d + j] *= scale
            for i in range(j + 1):
                root[i * d + k] -= a[k * d + j] * root[i * d + j]
            for i in range(j + 1, k + 1):
                a[k * d + i] -= a[k * d + j] * a[i * d + j]
    return shown, column


@routine
def _decrement(task: Task) -> float:
    """It also puts Newton's step in `WAY`."""
    way, total = _room(task, WAY), 0.0
    for j in range(int(task[0][COUNT])):
        way[j] = _along(task, offset(_room(task, HERE), 1), j)
        total += way[j] * way[j]
    return total


@routine
def _step(task: Task, decrement: float, reach: float, wishes: int) -> float:
    """Go uphill along `WAY`, by at most `reach` in any coordinate. Gives the next reach, or 0."""
    short_loops()
    (width, _, d), root, way = _sizes(task), _room(task, ROOT), _room(task, WAY)
    here, ahead, longest = _room(task, HERE), _room(task, AHEAD), 0.0
    for i in range(d):
        change = 0.0
        for j in range(i, d):
            change += root[i * d + j] * way[j]
        longest = max(longest, abs(change))
    length = min(1.0, reach / longest)
    # So near the peak, a step's gain may be less than the error of an equation's solver.
    least = here[0] - (CLOSE / 10 if decrement < CLOSE else 0.0) - 1e-13 * abs(here[0])
    for halvings in range(40):
        if _probe(task, way, length, ahead, wishes) >= least + 0.1 * length * decrement:
            copy(task[2], _room(task, TRIAL), width)
            copy(here, ahead, 1 + width)
            return 4 * reach if length < 1 and not halvings else reach
        length /= 2
    return 0.0


@routine
def _forget_root(task: Task) -> None:
    d, root = int(task[0][COUNT]), _room(task, ROOT)
    clear(root, d * d)
    for j in range(d):
        root[j * d + j] = 1.0


@inlined
def _begin(task: Task, wishes: int) -> bool:
    return _probe(task, _room(task, WAY), 0.0, _room(task, HERE), wishes) > -math.inf


@routine
def _climb_roughly(task: Task) -> bool:
    """False if the peak is not a plain one. One node needs its curvature far more than many do."""
    reach, enough = 2.0, CLOSE if task[0][NODE_COUNT] > 1 else ROUNDED
    for _ in range(MOST_STEPS if _begin(task, VALUE_ONLY) else 0):
        if not _bends_of_values(task):
            break
        shown, decrement = _whiten(task)[0], _decrement(task)
        if decrement > CONVERGED:
            reach = _step(task, decrement, reach, VALUE_ONLY)
        if shown == SETTLED and decrement < enough:
            return True
        if not reach:
            break
    _forget_root(task)
    return False


@routine
def _climb(task: Task) -> bool:
    short_loops()
    d, root, way = int(task[0][COUNT]), _room(task, ROOT), _room(task, WAY)
    if not _begin(task, 0):
        return False
    reach, before, levels = 2.0, math.inf, 0
    for _ in range(MOST_ITERATIONS):
        if not _bends_of_slopes(task):
            for k in range(d * d):
                root[k] *= 0.1
            continue
        shown, column = _whiten(task)
        decrement = _decrement(task)
        if shown == CURVES_UP and decrement < CLOSE:  # a saddle has no slope to follow
            way[column] = math.copysign(1.0, way[column])
        elif decrement < CONVERGED or 0.7 * before < decrement < ROUNDED:
            levels += shown == LEVEL
            if shown == SETTLED or levels == LEVEL_AFTER:
                return shown == SETTLED or not task[0][NODE_COUNT]
            continue
        before = decrement
        for _ in range(MOST_STEPS):
            reach = _step(task, decrement, reach, 0)
            if not reach:
                return False
            left = _decrement(task)
            if left < CONVERGED / 10 or left > decrement / 9:
                break
            decrement = left
    return False


@routine
def _add_nodes(task: Task, out: Pointer, wishes: int) -> None:
    """The rule's value; its gradient with the nodes held; and in `BENDS`, that by the root."""
    short_loops()
    (width, _, d), plan, here = _sizes(task), task[0], _room(task, HERE)
    by_root, total = _room(task, BENDS), 0.0
    clear(by_root, d * d)
    for k in range(int(plan[NODE_COUNT])):
        node = offset(plan, HEADER + k * (d + 1))
        found = _room(task, AHEAD) if plan[NODE_COUNT] > 1 else here
        height = _probe(task, node, 1.0, found, wishes) if plan[NODE_COUNT] > 1 else here[0]
        share = math.exp(height - here[0] + node[d])
        total += share
        if share and not wishes:
            for i in range(width):
                out[1 + i] += share * found[1 + i]
            for i in range(d):
                slope = share * _along(task, offset(found, 1), i)
                for j in range(i, d):
                    by_root[i * d + j] += slope * node[j]
    out[0] = here[0] + math.log(total)
    for i in range(width):
        out[1 + i] /= total
    for i in range(d):
        out[0] += math.log(_room(task, ROOT)[i * d + i])
        for j in range(i, d):
            by_root[i * d + j] = by_root[i * d + j] / total + (i == j)


@routine
def _move_nodes(task: Task, slopes: Pointer) -> bool:
    """Add what comes of the root's change with the curvature, and then of the peak's move."""
    short_loops()
    (width, _, d), by_root, here = _sizes(task), _room(task, BENDS), _room(task, HERE)
    ahead, behind = _room(task, AHEAD), _room(task, BEHIND)
    first, second, shift = _room(task, FIRST), _room(task, SECOND), _room(task, SHIFT)
    if not _differences(task):
        return False
    for i in range(d):
        for k in range(width):
            slopes[k] += 0.5 * by_root[i * d + i] * second[i * width + k]
        for j in range(i + 1, d if task[0][NODE_COUNT] > 1 else 0):
            if not _straddle(task, i, j, STEP):
                return False
            for k in range(width):
                both = (ahead[1 + k] + behind[1 + k] - 2 * here[1 + k]) / STEP**2
                cross = both - second[i * width + k] - second[j * width + k]
                slopes[k] += 0.5 * by_root[i * d + j] * cross
    for j in range(d):
        shift[j] = _along(task, slopes, j)
    for j in range(d):
        for k in range(width):
            slopes[k] += shift[j] * first[j * width + k]
    return True


def eliminate(
    x: Pointer,
    out: Pointer,
    log_weight: Pointer,
    work: Pointer,
    theta: Pointer,
    plan: Pointer,
    now: Pointer,
    n: int,
    key: int,
    first: int,
) -> int:
    """A search that fails leaves no likelihood."""
    task, wishes = (plan, work, theta, x, first), int(key) & VALUE_ONLY
    width, low, d = _sizes(task)
    clear(out, 1 + width)
    _forget_root(task)
    is_plain = plan[NODE_COUNT] > 0 and _climb_roughly(task)
    found = (is_plain and int(key) & ROUGH > 0) or _climb(task)
    if found and plan[NODE_COUNT]:
        _add_nodes(task, out, wishes)
        found = wishes > 0 or _move_nodes(task, offset(out, 1))
    elif found:  # once more, so that an inner integral leaves its root at the peak
        _probe(task, work, 0.0, out, wishes)
    if not (found and out[0] < math.inf):
        out[0] = -math.inf
    clear(offset(out, 1 + low), d)
    copy(offset(x, int(plan[ROOT_AT])), _room(task, ROOT), d * d)
    return 0
