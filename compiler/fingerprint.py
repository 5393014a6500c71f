"""A digest of all that numba turns into a function's machine code, the same in every process.

It is taken from the live objects, not from files: the function's bytecode, and then each value that
it names or captures. Functions among those are followed in turn, wherever they live. Comments, line
numbers and whatever is not reached play no part. A value of an unknown kind is never guessed at.
"""

from __future__ import annotations

import functools
import hashlib
import opcode
import struct
import sys
import weakref
from collections.abc import Collection
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic
from numba.core.typing.templates import Signature, builtin_registry

# What these hold is known by its name, since the cache's key has their versions.
LIBRARIES = sys.stdlib_module_names | {"numba", "llvmlite", "numpy"}
_PLAIN = {type(None), type(...), bool, int, complex, str, bytes}  # whose repr says it all


class Untraceable(Exception):
    """A function reads something whose changes a fingerprint would miss."""


class Fingerprint(NamedTuple):
    """`parts` has a digest of each function that was reached, apart from those that it calls."""

    digest: bytes
    parts: dict[FunctionType, bytes]


def fingerprint(value: Any) -> Fingerprint:
    """Of a function, or of any value that may hold functions. Raises `Untraceable`."""
    root = _Description(names=())
    whole: list[Any] = [root.of(value)]
    queue = list(dict.fromkeys(root.functions))
    numbers = {function: k for k, function in enumerate(queue)}
    whole.append([numbers[function] for function in root.functions])
    overloads, parts = _overloads(), {}
    for function in queue:  # which grows, as more are reached
        description = _Description(_names(function.__code__))
        body = description.of_body(function), description.of(overloads.get(function))
        parts[function] = _digest(body)
        for callee in description.functions:
            if callee not in numbers:
                numbers[callee] = len(queue)
                queue.append(callee)
        # Closures can share a name, so a call is told by the callee's number.
        whole.append((parts[function], [numbers[callee] for callee in description.functions]))
    return Fingerprint(_digest(whole), parts)


class _Description:
    """Turns what one function reads into plain data, and lists the `functions` that it meets.

    `names` are the globals and attributes in that function's code. Of a module or a class, only
    the attributes among them count.
    """

    def __init__(self, names: Collection[str]) -> None:
        self._names = sorted(names)
        self._open: list[Any] = []
        self.functions: list[FunctionType] = []

    def of_body(self, function: FunctionType) -> Any:
        captured = tuple(cell.cell_contents for cell in function.__closure__ or ())
        if _is_library(function.__globals__.get("__name__")):
            return self.of(captured)  # a decorator's wrapper holds a function of ours
        own = function.__code__, function.__defaults__, function.__kwdefaults__, captured
        return self.of(own), self._named_in(function.__globals__)

    def of(self, value: Any) -> Any:
        if type(value) in _PLAIN:
            return value
        match value:
            case tuple() | list():
                items = [item if type(item) in _PLAIN else self.of(item) for item in value]
                return items if type(value) is tuple else (self.of(type(value)), items)
            case np.ndarray() | np.generic() if not value.dtype.hasobject:
                content = hashlib.sha256(value.tobytes()).digest()
                return type(value).__name__, value.dtype.descr, value.shape, value.strides, content
            case float():
                return "float", struct.pack("d", value)
            case set() | frozenset():
                return "set", sorted(repr(self.of(item)) for item in value)
            case dict():
                return "dict", self.of((*value, *value.values()))
            case slice() | range():
                return repr(value)
            case CodeType():
                return _code_digest(value)
            case FunctionType():
                self.functions.append(value)
                return "function", value.__module__, value.__qualname__
            case functools.partial():
                return "partial", self.of([value.func, value.args, value.keywords])
            case Dispatcher():
                return "compiled", self.of((value.py_func, value.targetoptions, value.locals))
            case _Intrinsic():
                return "intrinsic", self.of((value._defn, value._prefer_literal))
            case ModuleType() | type():
                return self._of_namespace(value)
            case Signature():
                return "signature", self.of([value.return_type, value.args])
            case types.Omitted():
                return "omitted", self.of(value.value)
            case types.Function() if not isinstance(value, types.ExternalFunction):
                return self.of(value.typing_key)
            case types.Type():  # its name would leave out the names of a tuple's fields
                return type(value).__name__, self.of(value.key)
            case property():
                return self.of(value.fget)
            case weakref.ref():
                return self.of(value())
            case ir.Type() | ir.Constant() | np.dtype():
                return type(value).__name__, str(value)
            case _ if hasattr(value, "__wrapped__"):
                return self.of([type(value), value.__wrapped__])
            case _ if name := _name_in_library(value):
                return "library", name
        raise Untraceable(f"a value of type {type(value).__qualname__}")

    def _of_namespace(self, space: ModuleType | type) -> Any:
        if isinstance(space, ModuleType):
            module, identity = space.__name__, [space.__name__]
        else:
            module, identity = space.__module__, [space.__module__, space.__qualname__]
        if _is_library(module) or space in self._open:
            return identity
        members = dict(vars(space))
        if isinstance(space, type):
            if not (issubclass(space, tuple) and "_fields" in members):
                raise Untraceable(f"the class {space.__qualname__}")
            identity.append(self.of([members["_fields"], members["_field_defaults"]]))
            members = {name: m for name, m in members.items() if name not in members["_fields"]}
        self._open.append(space)  # modules may import each other
        named = self._named_in(members)
        self._open.pop()
        return identity, named

    def _named_in(self, space: dict[str, Any]) -> Any:
        return [(name, self.of(space[name])) for name in self._names if name in space]


@functools.lru_cache(maxsize=1024)
def _code_digest(code: CodeType) -> bytes:
    """Without its file and its line numbers."""
    if opcode.opmap["IMPORT_NAME"] in code.co_code[::2]:
        raise Untraceable(f"an import inside {code.co_qualname}")
    arguments = code.co_argcount, code.co_kwonlyargcount, code.co_flags, code.co_varnames
    steps = hashlib.sha256(code.co_code).digest(), code.co_exceptiontable
    constants = _Description(names=()).of(code.co_consts)
    return _digest((arguments, steps, code.co_names, code.co_freevars, constants))


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _overloads() -> dict[FunctionType, list[Any]]:
    """What `numba.extending.overload` has put in the place of each Python function."""
    found: dict[FunctionType, list[Any]] = {}
    for function, kind in builtin_registry.globals:
        if isinstance(function, FunctionType) and not _is_library(function.__module__):
            for template in getattr(kind, "templates", ()):
                if hasattr(template, "_overload_func"):
                    overload = template._overload_func, template._jit_options
                    found.setdefault(function, []).append(overload)
    return found


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in LIBRARIES


def _name_in_library(value: Any) -> tuple[str, str] | None:
    """The module that exports it, and its name there. A ufunc may not know its module."""
    module, name = getattr(value, "__module__", None) or "numpy", getattr(value, "__name__", "")
    exported = _is_library(module) and getattr(sys.modules.get(module), name, None) is value
    return (module, name) if exported else None


def _digest(description: Any) -> bytes:
    return hashlib.sha256(repr(description).encode()).digest()
