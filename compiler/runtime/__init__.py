"""The numba routines that generated kernels and the engines call."""

# Particles are processed this many at a time, so that a kernel's rows stay in the L1 cache.
TILE = 256
# The distance between a tile's rows: a power of two would put them all in the same cache sets.
STRIDE = TILE + 8
# A kernel with one lane works on vectors of LANES numbers, and on BLOCK rows side by side.
LANES, BLOCK = 8, 4


def stiff_room(size: int) -> int:
    """What `rosenbrock` needs: a matrix, ∂f/∂t, pivots, two vectors of noise, and six stages."""
    return size * (size + 10)
