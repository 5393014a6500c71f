"""Where a kernel's arrays live, and the text that reaches their elements."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.ir.graph import Node, Shape, positions
from driftline.compiler.runtime import STRIDE


class Place(NamedTuple):
    """An array behind one of a kernel's pointers, with the offset of each element.

    If it is `varying`, each element is a row with an entry for each particle.
    """

    pointer: str
    offsets: NDArray[np.int64]
    varying: bool

    def taken(self, index: Any) -> Place:
        return self._replace(offsets=np.asarray(self.offsets.ravel()[index]))

    def spread(self, shape: Shape) -> Place:
        return self._replace(offsets=np.broadcast_to(self.offsets, shape))


def place(pointer: str, start: int, shape: Shape, varying: bool, stride: int = STRIDE) -> Place:
    """Elements in order from the offset `start`."""
    return Place(
        pointer, np.asarray(start + positions(shape) * (stride if varying else 1)), varying
    )


def lay_out(
    pointer: str, symbols: Sequence[Node], varying: bool, first: int = 0
) -> dict[Node, Place]:
    """The symbols end to end, from element `first`."""
    places = {}
    for node in symbols:
        places[node] = place(pointer, first * (STRIDE if varying else 1), node.shape, varying)
        first += node.size
    return places


class Pool:
    """The `constants` argument that a module's kernels share: consts, large literals, and the
    offsets of elements that follow no pattern."""

    def __init__(self, constants: Mapping[Node, NDArray[Any]]) -> None:
        self.constants = constants
        self._parts: list[NDArray[Any]] = []
        self._places: dict[object, Place] = {}
        self._size = 0

    def _add(self, key: object, values: NDArray[Any]) -> Place:
        if key not in self._places:
            self._places[key] = place("constants", self._size, values.shape, varying=False)
            self._parts.append(values.ravel())
            self._size += values.size
        return self._places[key]

    def place_of(self, node: Node) -> Place:
        return self._add(node, node.attr if node.op == "literal" else self.constants[node])

    def values(self) -> NDArray[np.float64]:
        return np.concatenate([*self._parts, [0.0]], dtype=float)

    def address(self, at: Place, indices: Sequence[str] = ()) -> str:
        """The offset of the element whose index on each axis is given as source text."""
        start, strides = _pattern(at.offsets)
        if (
            strides is None
            and at.offsets.ndim > 1
            and (step := last_stride(at.offsets)) is not None
        ):
            # Only the rows need a table, which leaves the loop along each free to vectorise.
            row = self.address(at._replace(offsets=at.offsets[..., 0]), indices[:-1])
            return f"{row} + {step} * ({indices[-1]})" if step else row
        if strides is None:
            table = self._add((at.offsets.shape, at.offsets.tobytes()), at.offsets)
            return f"int({self.element(table, indices)})"
        terms = [
            index if stride == 1 else f"{stride} * {f'({index})' if ' ' in index else index}"
            for stride, index in zip(strides, indices, strict=True)
            if stride
        ]
        return " + ".join([str(start), *terms] if start or not terms else terms)

    def element(self, at: Place, indices: Sequence[str] = ()) -> str:
        address = self.address(at, indices)
        if at.varying:
            address = "i" if address == "0" else f"{address} + i"
        return f"{at.pointer}[{address}]"


def last_stride(offsets: NDArray[np.int64]) -> int | None:
    """The distance between neighbours on the last axis, if it is the same everywhere."""
    steps = np.diff(offsets).ravel()
    if not steps.size:
        return 0
    return int(steps[0]) if (steps == steps[0]).all() else None


def _pattern(offsets: NDArray[np.int64]) -> tuple[int, list[int] | None]:
    """The first offset, and the stride of each axis if the rest follow from strides."""
    start = int(offsets.flat[0])
    if offsets.size == 1:
        return start, [0] * offsets.ndim
    steps = [np.diff(offsets, axis=axis) for axis in range(offsets.ndim)]
    strides = [int(step.flat[0]) if step.size else 0 for step in steps]
    regular = all((step == stride).all() for step, stride in zip(steps, strides, strict=True))
    return start, strides if regular else None
