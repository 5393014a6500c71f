"""A declared variable while a block sets it, element by element."""

from __future__ import annotations

import numpy as np

from driftline.common.errors import ModelError, Span
from driftline.compiler.ir.graph import Node, concat, positions, take
from driftline.compiler.ir.program import Variable

_NONE = -1


class Cells:
    """A statement claims elements and then fills them; a `d/dt` line's are filled later."""

    def __init__(self, variable: Variable, primed: bool) -> None:
        self.variable = variable
        self.written = variable.name + "'" * primed
        self._spans: list[Span] = []
        self._claimed_by = np.full(variable.size, _NONE)
        self._pieces: list[Node] = []
        self._piece = np.full(variable.size, _NONE)
        self._offset = np.zeros(variable.size, np.int64)

    def claim(self, index: np.ndarray, span: Span) -> None:
        flat, counts = np.unique(index, return_counts=True)
        if (counts > 1).any():
            message = f"{self._label(flat[counts > 1][0])} is set twice"
            raise ModelError(message, span, "this index picks it more than once")
        if (taken := flat[self._claimed_by[flat] != _NONE]).size:
            first = self._spans[self._claimed_by[taken[0]]]
            hint = f"line {first.line} sets it too"
            raise ModelError(f"{self._label(taken[0])} is set twice", span, hint)
        self._claimed_by[flat] = len(self._spans)
        self._spans.append(span)

    def fill(self, index: np.ndarray, value: Node) -> None:
        self._piece[index] = len(self._pieces)
        self._offset[index] = positions(value.shape)
        self._pieces.append(value)

    def keep_the_rest(self, span: Span) -> None:
        """Give the elements that no statement has set their old values."""
        if (rest := np.flatnonzero(self._claimed_by == _NONE)).size:
            self.claim(rest, span)
            self.fill(rest, take(self.variable.symbol("state"), rest))

    def read(self, span: Span, index: np.ndarray | None = None) -> Node:
        """The elements at these flat indices, or the whole variable."""
        index = positions(self.variable.shape) if index is None else index
        flat = index.ravel()
        if (empty := flat[self._piece[flat] == _NONE]).size:
            hint = "move the line that sets it before this one"
            if self._claimed_by[empty[0]] != _NONE:
                hint = "it is known only after the last d/dt line"
            raise ModelError(f"{self._label(empty[0])} is read before it is set", span, hint)
        used, rank = np.unique(self._piece[flat], return_inverse=True)
        pieces = [self._pieces[k] for k in used]
        starts = np.cumsum([0] + [piece.size for piece in pieces])
        source = pieces[0] if len(pieces) == 1 else concat(pieces)
        return take(source, (starts[rank] + self._offset[flat]).reshape(index.shape))

    def sites(self, block: str, span: Span) -> tuple[Span, ...]:
        """The statement that sets each element. Every element must have one."""
        if (missing := np.flatnonzero(self._claimed_by == _NONE)).size:
            others = f" and {missing.size - 1:,} more" if missing.size > 1 else ""
            message = f"{block} does not set {self._label(missing[0])}{others}"
            raise ModelError(message, span, f"set each element of {self.written} exactly once")
        return tuple(self._spans[k] for k in self._claimed_by.tolist())

    def _label(self, flat: int) -> str:
        shape = self.variable.shape
        if not shape:
            return self.written
        return f"{self.written}[{', '.join(map(str, np.unravel_index(flat, shape)))}]"
