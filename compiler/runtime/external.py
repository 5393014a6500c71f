"""Large routines that kernels call by name. Otherwise each kernel would compile its own copy."""

from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin

from driftline.compiler.runtime.jit import callback

_kept: list[Any] = []  # so that their machine code stays


def external(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile the routine now, or load it, before any kernel that needs it can be linked."""

    def register(function: Callable[..., Any]) -> Any:
        own: Any = callback(function)
        own.compile(signature)
        compiled, name = own.overloads[signature.args], f"driftline_{function.__name__}"
        wrapper = compiled.fndesc.llvm_cfunc_wrapper_name
        binding.add_symbol(name, compiled.library.get_pointer_to_function(wrapper))
        _kept.append(own)

        @lower_builtin(name, *signature.args)
        def call(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            result = context.get_value_type(signature.return_type)
            kind = ir.FunctionType(result, [arg.type for arg in args])
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

        return types.ExternalFunction(name, signature)

    return register


def address(routine: Any) -> int:
    """For an engine that needs the routine only for some models, and so cannot name it."""
    return int(binding.address_of_symbol(routine.symbol))


@intrinsic
def call_at(_: Any, place: Any, arguments: Any) -> Any:
    """Call the routine at an `address`, which takes pointers and integers, and gives one."""
    kinds = [kind if isinstance(kind, types.CPointer) else types.intp for kind in arguments]

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, args[1]), arguments, kinds, strict=True)
        values = [context.cast(builder, *each) for each in given]
        kind = ir.FunctionType(cgutils.intp_t, [value.type for value in values])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)

    return types.intp(types.intp, arguments), build
