"""Steps for a stiff system, on one lane: RODAS, of order 4 (Hairer and Wanner, 1996)."""

import math

import numpy as np

from driftline.compiler.runtime import STRIDE
from driftline.compiler.runtime.accuracy import DEPTH, LEAST, MOST_GROWTH, SAFETY
from driftline.compiler.runtime.intrinsics import Pointer, fabs, offset, sqrt
from driftline.compiler.runtime.jit import inlined, routine
from driftline.compiler.runtime.ode_problem import (
    ELAPSED,
    FIRST,
    LAST,
    STATE,
    STEP,
    TRIES,
    Problem,
    call,
)

STAGES, GAMMA = 6, 0.25
_TIMES = np.array([0.0, 0.386, 0.21, 0.63, 1.0, 1.0])
_DRIFTS = np.array([0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0])
# The lower triangles of the method's two matrices, row by row.
_MOVES = np.array([
    1.544,
    0.9466785280815826, 0.2557011698983284,
    3.314825187068521, 2.896124015972201, 0.9986419139977817,
    1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950,
    1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950, 1.0,
])  # fmt: skip
_COUPLINGS = np.array([
    -5.6688,
    -2.430093356833875, -0.2063599157091915,
    -0.1073529058151375, -9.594562251023355, -20.47028614809616,
    7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160,
    8.083246795922522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
    -6.058818238834054,
])  # fmt: skip
WORTHWHILE = 2.0  # times the length of an explicit step, below which these are given up


@routine
def stiff_steps(lane: Problem) -> None:
    """Go on through the piece for as long as this method pays."""
    track, size, length = lane.track, lane.size, lane.clock[LAST] - lane.clock[FIRST]
    least = WORTHWHILE * track[STEP]
    step = 2 * least
    while step >= least and track[ELAPSED] < length and track[TRIES] < lane.most_steps:
        left = length - track[ELAPSED]
        h = min(step, left)
        error = _attempt(lane, h)
        track[TRIES] += 1
        if error <= 1:
            track[ELAPSED] = track[ELAPSED] + h if h < left else length
            for k in range(size):
                value, peak = lane.spare[(1 + k) * STRIDE], STATE + (size + k) * STRIDE
                track[STATE + k * STRIDE] = value if fabs(value) >= LEAST else 0.0
                track[peak] = max(track[peak], fabs(value))
            least = max(least, h / 100)  # so that a sudden turn goes back to explicit steps
        factor = SAFETY / sqrt(sqrt(error))
        step = h * (min(factor, MOST_GROWTH) if factor > 1 / MOST_GROWTH else 1 / MOST_GROWTH)


@inlined
def _attempt(lane: Problem, h: float) -> float:
    """Leave a step's end in the point's rows of `spare`. Give its error over that allowed."""
    size, y, matrix = lane.size, offset(lane.track, STATE), lane.dense
    drift = offset(matrix, size * size)
    pivots, noise, damped = offset(drift, size), offset(drift, 2 * size), offset(drift, 3 * size)
    stages = offset(drift, 4 * size)
    point = offset(lane.spare, STRIDE)
    direction, rates = offset(point, size * STRIDE), offset(point, (2 * size + 1) * STRIDE)
    lane.spare[0] = lane.track[ELAPSED]
    for k in range(size):
        point[k * STRIDE] = y[k * STRIDE]
    for k in range(size + 1):
        direction[k * STRIDE] = 0.0
    for c in range(size + 1):  # the column after the matrix is `drift`
        direction[c * STRIDE] = 1.0
        call(lane, lane.linearise, lane.spare, rates, 1)
        direction[c * STRIDE] = 0.0
        for r in range(size):
            slope = rates[(size + r) * STRIDE]
            matrix[c * size + r] = -slope if fabs(slope) < math.inf else 0.0
    for k in range(size):
        matrix[k * size + k] += 1 / (GAMMA * h)
        noise[k] = damped[k] = rates[(2 * size + k) * STRIDE]
    _factorise(matrix, pivots, size)
    _substitute(matrix, pivots, size, damped)
    for s in range(STAGES):
        stage, row = offset(stages, s * size), s * (s - 1) // 2
        for k in range(size):
            moved, coupled = 0.0, 0.0
            for j in range(s):
                moved += _MOVES[row + j] * stages[j * size + k]
                coupled += _COUPLINGS[row + j] * stages[j * size + k]
            point[k * STRIDE] = y[k * STRIDE] + moved
            stage[k] = coupled / h - h * _DRIFTS[s] * drift[k]
        lane.spare[0] = lane.track[ELAPSED] + _TIMES[s] * h
        call(lane, lane.linearise, lane.spare, rates, 1)
        for k in range(size):
            stage[k] += rates[k * STRIDE]
        _substitute(matrix, pivots, size, stage)
    square = 0.0
    for k in range(size):
        error = stages[(STAGES - 1) * size + k]
        point[k * STRIDE] += error
        largest = max(fabs(y[k * STRIDE]), fabs(point[k * STRIDE]))
        largest = max(largest, DEPTH * y[(size + k) * STRIDE])
        error /= lane.tolerance * largest + min(h * noise[k], fabs(damped[k]) / GAMMA) + LEAST
        square += error * error
    return sqrt(square)


@routine
def _factorise(matrix: Pointer, pivots: Pointer, size: int) -> None:
    """LU with partial pivoting, in place, of a matrix that is stored by columns."""
    for c in range(size):
        column, best = offset(matrix, c * size), c
        for r in range(c + 1, size):
            if fabs(column[r]) > fabs(column[best]):
                best = r
        pivots[c] = best
        column[c], column[best] = column[best], column[c]
        for r in range(c + 1, size):
            column[r] /= column[c]
        for later in range(c + 1, size):
            _eliminate(column, c, best, size, offset(matrix, later * size))


@inlined
def _eliminate(column: Pointer, c: int, pivot: int, size: int, vector: Pointer) -> None:
    vector[c], vector[pivot] = vector[pivot], vector[c]
    if vector[c] != 0:
        for r in range(c + 1, size):
            vector[r] -= column[r] * vector[c]


@routine
def _substitute(matrix: Pointer, pivots: Pointer, size: int, vector: Pointer) -> None:
    for c in range(size):
        _eliminate(offset(matrix, c * size), c, int(pivots[c]), size, vector)
    for c in range(size - 1, -1, -1):
        vector[c] /= matrix[c * size + c]
        for r in range(c):
            vector[r] -= matrix[c * size + r] * vector[c]
