"""Pickle a dataclass that holds expressions, however deep they are."""

from __future__ import annotations

import dataclasses
import functools
import io
import pickle
from typing import Any

from driftline.compiler.ir.graph import Node
from driftline.compiler.ir.traversal import listed, unlisted


class _Packer(pickle.Pickler):
    """Lists the nodes apart, as a deep graph would overflow pickle's stack."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.roots: dict[Node, int] = {}

    def persistent_id(self, value: Any) -> int | None:
        return self.roots.setdefault(value, len(self.roots)) if isinstance(value, Node) else None


class _Unpacker(pickle.Unpickler):
    roots: list[Node]

    def persistent_load(self, place: int) -> Node:
        return self.roots[place]


@functools.lru_cache(maxsize=16)
def packed(whole: Any) -> bytes:
    file = io.BytesIO()
    packer = _Packer(file)
    fields = {field.name: getattr(whole, field.name) for field in dataclasses.fields(whole)}
    packer.dump((type(whole), fields))
    return pickle.dumps((listed(list(packer.roots)), file.getvalue()))


@functools.lru_cache(maxsize=16)
def unpacked(parcel: bytes) -> Any:
    """The same object for the same parcel, since kernels are remembered by its identity."""
    nodes, rest = pickle.loads(parcel)
    unpacker = _Unpacker(io.BytesIO(rest))
    unpacker.roots = unlisted(nodes)
    kind, fields = unpacker.load()
    return kind(**fields)
