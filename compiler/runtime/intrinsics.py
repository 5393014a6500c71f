"""Single LLVM operations that numba does not offer. Only compiled code can call them."""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import float64, int64, types, uint64
from numba.core import cgutils
from numba.extending import intrinsic

from driftline.compiler.runtime import STRIDE

# For annotations: the address of a float64, indexed like an array but with no length.
Pointer: TypeAlias = Any

_DOUBLE = ir.DoubleType()
_ROW = types.CPointer(float64)

# kernel(x, out, log_weight, work, theta, constants, now, n, key, first)
KERNEL = int64(_ROW, _ROW, _ROW, _ROW, _ROW, _ROW, _ROW, int64, uint64, int64)


@intrinsic
def call_kernel(
    _: Any,
    address: Any,
    x: Any,
    out: Any,
    log_weight: Any,
    work: Any,
    theta: Any,
    constants: Any,
    now: Any,
    n: Any,
    key: Any,
    first: Any,
) -> Any:
    """Call the `KERNEL` at an address from `load_kernels`."""
    if any(row != _ROW for row in (x, out, log_weight, work, theta, constants, now)):
        return None
    if not all(isinstance(whole, types.Integer) for whole in (address, n, key, first)):
        return None

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        result, *parameters = map(context.get_value_type, (KERNEL.return_type, *KERNEL.args))
        kernel = builder.inttoptr(args[0], ir.FunctionType(result, parameters).as_pointer())
        return builder.call(kernel, args[1:])

    return KERNEL.return_type(types.intp, *KERNEL.args), build


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """The address of a contiguous array's first element. It does not keep the array alive."""
    if not isinstance(array, types.Array) or array.layout != "C":
        return None

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), build


@intrinsic
def offset(_: Any, start: Any, count: Any) -> Any:
    """The pointer `count` elements past `start`."""
    if not isinstance(start, types.CPointer) or not isinstance(count, types.Integer):
        return None

    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.gep(args[0], [args[1]])

    return start(start, types.intp), build


@intrinsic
def scratch_row(_: Any, element: Any) -> Any:
    """Room for a tile of one numba type on the stack, until the calling function returns."""

    def build(context: Any, builder: Any, _signature: Any, _args: Any) -> Any:
        with builder.goto_entry_block():
            row = builder.alloca(context.get_data_type(element.dtype), cgutils.intp_t(STRIDE))
        row.align = 64
        return row

    return types.CPointer(element.dtype)(element), build


@intrinsic
def select(typing: Any, condition: Any, a: Any, b: Any) -> Any:
    """`a if condition else b`, with both evaluated and no branch."""
    common = typing.unify_types(types.unliteral(a), types.unliteral(b))
    if not isinstance(common, types.Number | types.Boolean | types.CPointer):
        return None

    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.select(*args)

    return common(types.boolean, common, common), build


@intrinsic
def assume_distinct(_: Any) -> Any:
    """Promise that what the calling function writes through one pointer, no other one reaches.

    Its loops then vectorise without checks for overlap, and with the widest vectors there are.
    """

    def build(context: Any, builder: Any, _signature: Any, _args: Any) -> Any:
        for argument in context.call_conv.get_arguments(builder.function):
            if isinstance(argument.type, ir.PointerType):
                argument.add_attribute("noalias")
        # LLVM holds Intel processors to 256 bits. llvmlite's own `add` knows no valued attributes.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), build


@intrinsic
def short_loops(_: Any) -> Any:
    """Say that the calling function's loops take few turns, so that none is unrolled.

    That would slow them, and take several times as long to compile.
    """

    def build(context: Any, builder: Any, _signature: Any, _args: Any) -> Any:
        builder.function.attributes.add("optsize")
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.none(), build


def _build_bitcast(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(args[0], context.get_value_type(signature.return_type))


@intrinsic
def to_bits(_: Any, value: Any) -> Any:
    """The bits of a float64, as a uint64."""
    return uint64(float64), _build_bitcast


@intrinsic
def from_bits(_: Any, bits: Any) -> Any:
    """The float64 with these bits."""
    return (float64(uint64), _build_bitcast) if isinstance(bits, types.Integer) else None


def _call_llvm(builder: Any, name: str, args: Any) -> Any:
    kind = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(args))
    return builder.call(builder.module.declare_intrinsic(f"llvm.{name}", [_DOUBLE], kind), args)


def _float_operation(name: str, arity: int) -> Any:
    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return _call_llvm(builder, name, args)

    return float64(*[float64] * arity), build


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, rounded once on every processor."""
    return _float_operation("fma", 3)


@intrinsic
def copysign(_: Any, size: Any, sign: Any) -> Any:
    return _float_operation("copysign", 2)


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return _float_operation("sqrt", 1)


@intrinsic
def floor(_: Any, x: Any) -> Any:
    return _float_operation("floor", 1)


@intrinsic
def ceil(_: Any, x: Any) -> Any:
    return _float_operation("ceil", 1)


@intrinsic
def rint(_: Any, x: Any) -> Any:
    """The nearest whole number, with halves going to the even one."""
    return _float_operation("rint", 1)


@intrinsic
def fabs(_: Any, x: Any) -> Any:
    return _float_operation("fabs", 1)


@intrinsic
def polynomial(_: Any, terms: Any, x: Any) -> Any:
    """terms[0] + terms[1] x + terms[2] x² + ... for a tuple of floats, by Horner's rule."""
    if not isinstance(terms, types.UniTuple) or terms.dtype != float64:
        return None

    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        total, *rest = (builder.extract_value(args[0], k) for k in reversed(range(terms.count)))
        for term in rest:
            total = _call_llvm(builder, "fmuladd", [total, args[1], term])
        return total

    return float64(terms, float64), build
