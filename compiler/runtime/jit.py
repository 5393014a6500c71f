"""The decorators that compile our functions: lazily, without the GIL and through our cache.

Such a function cannot allocate an array. Its caller gives it room, or it takes a `scratch_row`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import CPUDispatcher
from numba.extending import intrinsic

from driftline.compiler.cache import OPTIONS, DiskCache, KernelPipeline
from driftline.compiler.linking import Pipeline
from driftline.compiler.runtime.intrinsics import KERNEL

Function = TypeVar("Function", bound=Callable[..., Any])


class _Entry(CPUDispatcher):
    """A compiled function that Python can call."""

    _pipeline = Pipeline

    def __init__(self, function: Callable[..., Any], **changes: Any) -> None:
        # numba lets a function inherit unset options from its first caller, so none is left unset.
        options = {**OPTIONS, "nogil": True, "forceinline": False, "no_cfunc_wrapper": True}
        # Python owns every array. Counting references would cost a locked instruction for each
        # field of a tuple at each call, on cache lines that all threads share.
        options.update(changes, _nrt=False)
        super().__init__(function, locals={}, targetoptions=options, pipeline_class=self._pipeline)
        self._cache = DiskCache(function, options)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Ignore the values of constant arguments: numba would compile again for each."""
        plain = {name: types.unliteral(kind) for name, kind in dict(kws).items()}
        return super().get_call_template(tuple(map(types.unliteral, args)), plain)


class _Internal(_Entry):
    """A function compiled without the wrapper that Python needs, which saves compile time."""

    def __init__(self, function: Callable[..., Any], **changes: Any) -> None:
        super().__init__(function, no_cpython_wrapper=True, **changes)
        self._changes = changes

    @functools.cached_property
    def _wrapped(self) -> _Entry:
        return _Entry(self.py_func, **self._changes)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # numba would jump to the missing wrapper and crash.
        return self._wrapped(*args, **kwargs)


class _Callback(_Internal):
    _pipeline = KernelPipeline


def entry(function: Function) -> Function:
    """Compile a function that Python calls."""
    return cast(Function, _Entry(function))


def routine(function: Function) -> Function:
    """Compile a function that compiled code calls. A call from Python compiles a second copy."""
    return cast(Function, _Internal(function))


def inlined(function: Function) -> Function:
    """Compile a scalar function into each of its callers, so that their loops can vectorise."""
    return cast(Function, _Internal(function, forceinline=True))


def reduction(function: Function) -> Function:
    """Compile a routine whose sums may be reordered, and so vectorise."""
    return cast(Function, _Internal(function, fastmath={"contract", "reassoc", "nsz"}))


def callback(function: Function) -> Function:
    """Compile a `KERNEL` that another kernel hands to a routine, by `address_of`."""
    return cast(Function, _Callback(function, no_cfunc_wrapper=False))


@intrinsic
def address_of(_: Any, function: Any) -> Any:
    """The address of a `callback`, for `call_kernel`. The linker finds it, so it can be cached."""
    function.dispatcher.compile(KERNEL)
    compiled = function.dispatcher.overloads[KERNEL.args]

    def build(context: Any, builder: Any, _signature: Any, _args: Any) -> Any:
        context.add_linking_libs([compiled.library])
        result, *parameters = map(context.get_value_type, (KERNEL.return_type, *KERNEL.args))
        kind, name = ir.FunctionType(result, parameters), compiled.fndesc.llvm_cfunc_wrapper_name
        kernel = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.ptrtoint(kernel, cgutils.intp_t)

    return types.intp(function), build
