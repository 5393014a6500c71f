"""Give each compiled function its own copy of all that it calls.

numba links a caller's callees into it as weak symbols and optimises them again, which can fuse
other multiplications and additions. The first copy to be loaded would then serve every caller: the
callee's own in the process that compiled it, and a caller's in one that read the cache. Their last
digits would differ.
"""

from __future__ import annotations

from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _SelfContained(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        # What later callers link stays weak, so that they get one copy of each function.
        self._shared_module = self._final_module.clone()
        _relink(self._shared_module, Linkage.external, Linkage.linkonce_odr)
        _relink(self._final_module, Linkage.linkonce_odr, Linkage.internal)


def _relink(module: Any, old: Any, new: Any) -> None:
    for function in module.functions:
        if not function.is_declaration and function.linkage == old:
            function.linkage = new


class Pipeline(Compiler):
    def __init__(self, typing: Any, target: Any, _library: Any, *rest: Any) -> None:
        library = _SelfContained(target.codegen(), "driftline")
        library.enable_object_caching()
        super().__init__(typing, target, library, *rest)
