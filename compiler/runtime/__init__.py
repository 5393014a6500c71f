"""The numba routines that generated kernels and the engines call."""

# Particles are processed this many at a time, so that a kernel's rows stay in the L1 cache.
TILE = 256
# The distance between a tile's rows: a power of two would put them all in the same cache sets.
STRIDE = TILE + 8
# A kernel with one lane works on vectors of LANES numbers, and on BLOCK rows side by side.
LANES, BLOCK = 8, 4
LARGE = 16  # the order from which a matrix is left to the routines of `dense`
# The lanes that a solver of differential equations steps together: enough to vectorise, and few to
# wait for the slowest. The last group takes up to LANES more.
GROUP = 32


def stiff_room(size: int) -> int:
    """What `rosenbrock` needs: a matrix, ∂f/∂t, pivots, two vectors of noise, and six stages."""
    return size * (size + 10)


def factoring_size(order: int, width: int) -> int:
    """What `dense.triangularise` needs: two matrices, some lists, and a cache line to spare."""
    size, padded = (-(-count // LANES) * LANES for count in (order, width))
    return (size + padded) * (size + 3) + 3 * LANES
