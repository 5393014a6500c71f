"""Philox4x32-10, a counter-based generator (Salmon, Moraes, Dror and Shaw, 2011).

Each random number is a function of a key and a position, so no result depends on threads or on the
order of work.
"""

from typing import Any

from llvmlite import ir
from numba import float64, types, uint64
from numba.core import cgutils
from numba.extending import intrinsic

from driftline.compiler.runtime.intrinsics import from_bits
from driftline.compiler.runtime.jit import inlined

# Each use of a key has its own stream, and a sampler counts up from its stream as it retries.
# The top bit keeps them all apart from the counters of `derive_key`.
SINGLE, UNIFORM, NORMAL, GAMMA, GAMMA_BOOST, EXPANSION, _FREE, SEARCH, VON_MISES = (
    2**31 + 2**24 * k for k in range(9)
)
# Blocks computed side by side. Several vectors at once hide the latency of the ten rounds.
LANES, NARROW_LANES = 32, 8

_ONE_BITS = 0x3FF0000000000000
_BELOW_ONE = 1.0 - 2.0**-53


def _emit_rounds(builder: Any, key: Any, low: Any, high: Any) -> tuple[Any, Any]:
    """Emit the generator for 64-bit integers, or for vectors of them."""
    # Words stay in 64-bit lanes, where one vector instruction gives a whole 32 x 32 bit product.
    constant = key.type

    def lower(value: Any) -> Any:
        return builder.and_(value, constant(0xFFFFFFFF))

    def upper(value: Any) -> Any:
        return builder.lshr(value, constant(32))

    def join(first: Any, second: Any) -> Any:
        return builder.or_(lower(first), builder.shl(second, constant(32)))

    c0, c1, c2, c3, k0, k1 = low, upper(low), high, upper(high), key, upper(key)
    for _ in range(10):
        p0 = builder.mul(lower(c0), constant(0xD2511F53))
        p1 = builder.mul(lower(c2), constant(0xCD9E8D57))
        c0, c1 = builder.xor(upper(p1), builder.xor(c1, k0)), p1
        c2, c3 = builder.xor(upper(p0), builder.xor(c3, k1)), p0
        k0, k1 = builder.add(k0, constant(0x9E3779B9)), builder.add(k1, constant(0xBB67AE85))
    return join(c0, c1), join(c2, c3)


@intrinsic
def philox(_: Any, key: Any, low: Any, high: Any) -> Any:
    """The block for a 128-bit counter. All are uint64s that hold two words, the first one low."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_tuple(builder, signature.return_type, _emit_rounds(builder, *args))

    return types.UniTuple(uint64, 2)(uint64, uint64, uint64), build


@intrinsic
def store_uniforms(_: Any, out: Any, key: Any, low: Any, high: Any) -> Any:
    """Fill out[0 : 2 * LANES] from the blocks at `low` and after: first halves, then second."""

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        # With only 16 narrow registers, more lanes at once would spill to memory.
        count = LANES if "+avx512f" in context.codegen().magic_tuple()[2] else NARROW_LANES
        words, floats = (ir.VectorType(kind, count) for kind in (ir.IntType(64), ir.DoubleType()))

        def spread(value: Any) -> Any:
            single = builder.insert_element(words(None), value, ir.IntType(32)(0))
            return builder.shuffle_vector(
                single, single, ir.VectorType(ir.IntType(32), count)(None)
            )

        out, key, low, high = args
        whole, lanes = words.element, words([words.element(lane) for lane in range(count)])
        with cgutils.for_range_slice(builder, whole(0), whole(LANES), whole(count)) as (first, _):
            lows = builder.add(spread(builder.add(low, first)), lanes)
            for half, bits in enumerate(_emit_rounds(builder, spread(key), lows, spread(high))):
                bits = builder.or_(builder.lshr(bits, words(12)), words(_ONE_BITS))
                values = builder.fsub(builder.bitcast(bits, floats), floats(_BELOW_ONE))
                place = builder.gep(out, [builder.add(first, whole(half * LANES))])
                builder.store(values, builder.bitcast(place, floats.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(types.CPointer(float64), uint64, uint64, uint64), build


@inlined
def stream_position(slot: int, stream: int) -> int:
    """The high half of a counter. The low half is a particle's index."""
    return uint64(slot) | (uint64(stream) << uint64(32))


@inlined
def derive_key(key: int, a: int, b: int) -> int:
    """A fresh key for a row, step or purpose."""
    return philox(key, a, b)[0]


@inlined
def uniform(key: int, index: int, slot: int) -> float:
    """One draw, strictly between 0 and 1: the middle of one of 2^52 equal parts."""
    bits = philox(key, index, stream_position(slot, SINGLE))[0]
    return from_bits((bits >> uint64(12)) | uint64(_ONE_BITS)) - _BELOW_ONE
