"""The disk cache of machine code, and the loading of generated kernels through it.

numba's own cache can be corrupted by racing processes, trusts damaged files and overlooks changes
in the functions that a function calls. Here each function and signature has one file, named for
the `fingerprint` of all that it calls and reads, written atomically and checked before it is read.
"""

import ast
import contextlib
import functools
import hashlib
import itertools
import linecache
import os
import pickle
import re
import sys
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import config, serialize, sigutils
from numba.core.bytecode import FunctionIdentity
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from driftline.common.storage import cache_folder, read_checked, write_checked
from driftline.compiler.fingerprint import Untraceable, fingerprint
from driftline.compiler.linking import Pipeline
from driftline.compiler.runtime.intrinsics import KERNEL
from driftline.compiler.translation import is_plain, translated

# No fast-math flag but `contract`: NaN and the infinities carry meaning in our code.
OPTIONS: Mapping[str, Any] = {"nopython": True, "error_model": "numpy", "fastmath": {"contract"}}
MAX_BYTES = 512 * 2**20
_SLACK = 0.01  # the share of that which is written, on average, from one pruning to the next

# These decide how a function is compiled and stored, though it calls none of them.
_OUR_TOOLS = ("cache.py", "linking.py", "runtime/jit.py", "translation.py")
# Pruning must spare other files, in case the folder is not ours alone.
_OUR_FILE = re.compile(r"\w*-[0-9a-f]{32}\.jit(\.\w+)?")

_kernels: dict[tuple[str, str], Any] = {}
# Every digest that each function has had in this process.
_versions: weakref.WeakKeyDictionary[Any, set[bytes]] = weakref.WeakKeyDictionary()


class DiskCache(NullCache):
    """The cache of one function, with the interface that numba's dispatchers expect."""

    def __init__(self, function: Any, options: Mapping[str, Any]) -> None:
        self._function = function
        self._options = dict(options)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled function, or None if it has no sound file."""
        key = self._key(signature, context)
        if key is None or (payload := read_checked(self._path(key), key)) is None:
            return None
        # Finished code needs numba's allocator, but not its slow-loading tables of overloads.
        rtsys.initialize(context)
        try:
            parts = pickle.loads(payload)
        except (ImportError, AttributeError):  # it names something that this process lacks
            return None
        return CompileResult._rebuild(context, *parts)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store a compiled function, if that is possible and safe."""
        if compiled.library.has_dynamic_globals:  # it holds addresses of this process
            return
        if (key := self._key(signature, compiled.target_context)) is None:
            return
        with contextlib.suppress(OSError):
            path = self._path(key)
            payload = serialize.dumps(compiled._reduce())
            write_checked(path, key, payload)
            # Listing a full folder takes longer than compiling, so the key draws lots for it.
            if int.from_bytes(key) % int(_SLACK * MAX_BYTES) < len(payload):
                _prune(path.parent)

    def _key(self, signature: Any, context: Any) -> bytes | None:
        """None if we cannot tell what the machine code is made from."""
        arguments, result = sigutils.normalize_signature(signature)
        try:
            found = fingerprint([self._function, self._options, tuple(arguments), result])
        except Untraceable:
            return None
        for function, digest in found.parts.items():
            _versions.setdefault(function, set()).add(digest)
        # numba freezes a global when it compiles, so after a change a callee may hold either value.
        if any(len(_versions[function]) > 1 for function in found.parts):
            return None
        processor = context.codegen().magic_tuple()
        return hashlib.sha256(repr((found.digest, processor, _tools())).encode()).digest()

    def _path(self, key: bytes) -> Path:
        label = re.sub(r"\W", "", self._function.__name__, flags=re.ASCII)[:40]
        return cache_folder() / f"{label}-{key.hex()[:32]}.jit"


def load_kernels(source: str, names: Sequence[str]) -> dict[str, int]:
    """Compile the named functions of a generated module as `KERNEL`s, and give their addresses.

    The addresses stay valid for the life of the process.
    """
    module_name = f"driftline_kernels_{hashlib.sha256(source.encode()).hexdigest()[:32]}"
    with global_compiler_lock:
        module = sys.modules.get(module_name) or _execute(source, module_name)
        for name in names:
            if (module_name, name) not in _kernels:
                _kernels[module_name, name] = _compile_kernel(getattr(module, name))
        return {name: _kernels[module_name, name].address for name in names}


def _execute(source: str, name: str) -> ModuleType:
    module, filename = ModuleType(name), f"<{name}>"
    linecache.cache[filename] = (len(source), None, source.splitlines(keepends=True), filename)
    exec(compile(source, filename, "exec"), module.__dict__)
    sys.modules[name] = module  # numba finds a cached function's globals by importing them
    for kernel in vars(module).values():
        if isinstance(kernel, FunctionType) and kernel.__module__ == name:
            kernel.__module__ = __name__  # so that modules share the kernels that they have alike
    return module


class KernelPipeline(Pipeline):
    """Compiles a generated function through `translation`, and any other as usual."""

    def compile_extra(self, function: Any) -> Any:
        tree = _generated(function.__code__.co_filename).get(function.__name__)
        if tree and is_plain(tree):
            function = translated(tree, function.__globals__)
            self.state.typingctx.refresh()  # which tells numba of the new intrinsic
        return super().compile_extra(function)


@functools.lru_cache(maxsize=1)
def _generated(filename: str) -> dict[str, ast.FunctionDef]:
    """The functions of a generated module. A real file has none."""
    lines = linecache.getlines(filename) if filename.startswith("<") else []
    return {f.name: f for f in ast.parse("".join(lines)).body if isinstance(f, ast.FunctionDef)}


def _compile_kernel(function: Any) -> Any:
    kernel = CFunc(function, (KERNEL.args, KERNEL.return_type), {}, dict(OPTIONS), KernelPipeline)
    kernel._cache = DiskCache(function, OPTIONS)
    kernel.compile()
    return kernel


@functools.cache
def _tools() -> tuple[Any, ...]:
    """The versions and settings of everything that turns source into machine code."""
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    settings = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")
    ours = b"".join((Path(__file__).parent / name).read_bytes() for name in _OUR_TOOLS)
    return (*versions, *(getattr(config, name) for name in settings), hashlib.sha256(ours).digest())


def _prune(folder: Path) -> None:
    """Delete the files unused for longest, until the rest fit in MAX_BYTES."""
    files = []
    for item in os.scandir(folder):
        if _OUR_FILE.fullmatch(item.name):
            with contextlib.suppress(FileNotFoundError):  # another process got there first
                files.append((item.stat().st_mtime, item.stat().st_size, item.path))
    kept = 0
    for _, size, path in sorted(files, reverse=True):
        kept += size
        if kept > MAX_BYTES:
            Path(path).unlink(missing_ok=True)


def _number_symbols_afresh() -> None:
    """Keep the symbol names made by this process apart from those of all others.

    numba tells functions of the same name apart by a counter that starts at 1 in every process.
    Cached code from two processes could then share a name, and one would run in place of the other.
    """
    FunctionIdentity._unique_ids = itertools.count(int.from_bytes(os.urandom(7)))


_number_symbols_afresh()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_number_symbols_afresh)
