"""A program packed for another process. Its loaded constants go with it, so no file is needed."""

from __future__ import annotations

import functools
import io
import pickle
from types import MappingProxyType
from typing import Any

import cloudpickle  # type: ignore[import-untyped]

from driftline.compiler.graph import Node
from driftline.compiler.program import Program
from driftline.compiler.traversal import listed, unlisted


class _Packer(cloudpickle.Pickler):
    """Lists the nodes apart, as a deep graph would overflow pickle's stack."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.roots: dict[Node, int] = {}

    def persistent_id(self, value: Any) -> int | None:
        return self.roots.setdefault(value, len(self.roots)) if isinstance(value, Node) else None

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, MappingProxyType):
            return dict, (dict(value),)
        return super().reducer_override(value)


class _Unpacker(pickle.Unpickler):
    roots: list[Node]

    def persistent_load(self, place: int) -> Node:
        return self.roots[place]


@functools.lru_cache(maxsize=16)
def packed(program: Program) -> bytes:
    file = io.BytesIO()
    packer = _Packer(file)
    packer.dump(program)
    return pickle.dumps((listed(list(packer.roots)), file.getvalue()))


@functools.lru_cache(maxsize=16)
def unpacked(parcel: bytes) -> Program:
    """The same object for the same parcel, since kernels are remembered by its identity."""
    nodes, rest = pickle.loads(parcel)
    unpacker = _Unpacker(io.BytesIO(rest))
    unpacker.roots = unlisted(nodes)
    return unpacker.load()
