"""Which states and draws each element of a block reads, as sparse matrices.

This is a guide to what lies near what, and no proof: a long sum counts only as being `wide`, and of
a long row of weights only the largest count.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from driftline.compiler.distributions.vector import MvNormal
from driftline.compiler.ir.evaluate import evaluate
from driftline.compiler.ir.graph import Node, positions
from driftline.compiler.ir.operations import OPERATIONS
from driftline.compiler.ir.program import Block, Program
from driftline.compiler.ir.traversal import symbols_in, walk
from driftline.compiler.structure.masks import Flags
from driftline.compiler.structure.noise import state_symbols

Pattern = Any  # a boolean `sparse.csr_array`
LOCAL = (16, 256)  # bounds on how many elements one may read, or be read by, and still have a place
STAND_IN = 0.7  # for an unknown in a matrix, of which only the pattern matters


class Reads(NamedTuple):
    """A row for each element, and a column for each element of the states or of the draws."""

    states: Pattern
    draws: Pattern
    wide: Flags


def most_local(program: Program) -> int:
    return int(np.clip(sum(state.size for state in program.states) // 2, *LOCAL))


def reads_of(program: Program, block: Block, value: Node) -> Reads:
    tracer = _Tracer(program, block)
    found, states = tracer.pattern(value), tracer.states
    return Reads(found[:, 1 : 1 + states], found[:, 1 + states :], found[:, [0]].toarray()[:, 0])


class _Tracer:
    """A pattern's first column marks what is wide. The states follow, and then the draws."""

    def __init__(self, program: Program, block: Block) -> None:
        self._known, self._most = program.known, most_local(program)
        self.states = sum(state.size for state in program.states)
        sources = [*state_symbols(program), *(draw.value for draw in block.draws)]
        self._width = 1 + sum(source.size for source in sources)
        units, start = sparse.eye_array(self._width, dtype=bool, format="csr"), 1
        self._found: dict[Node, Pattern] = {}
        for source in sources:
            self._found[source], start = units[start : start + source.size], start + source.size
        for draw in block.draws:
            law, own = draw.distribution, self._found[draw.value]
            shape, nodes = draw.value.shape, law.nodes
            if isinstance(law, MvNormal) and len(shape) == 1:
                own, nodes = self._weights(law.cov) @ own, [law.mu]
            for node in nodes:
                own = own + self._onto(node, shape)
            self._found[draw.value] = self._pruned(own)

    def pattern(self, root: Node) -> Pattern:
        for node in walk([root]) if root not in self._found else ():
            if node not in self._found:
                varies = any(self._found[arg].nnz for arg in node.args)
                self._found[node] = self._pruned(self._rule(node)) if varies else self._none(node)
        return self._found[root]

    def _none(self, node: Node) -> Pattern:
        return sparse.csr_array((node.size, self._width), dtype=bool)

    def _rule(self, node: Node) -> Pattern:
        args = [self._found[arg] for arg in node.args]
        if node.op == "take":
            return args[0][node.attr.ravel()]
        if node.op == "concat":
            return sparse.vstack(args, format="csr")
        if node.op == "reduce":
            return self._groups(args[0], node.size)
        if node.op == "solve":
            start, begin, _, *held = node.args
            return args[0] + self.pattern(node.attr.rates_at(begin, start, held))
        if node.op == "matmul":
            (a, b), (rows, columns), found = node.args, node.shape, self._none(node)
            if args[1].nnz:
                found += _kron(self._weights(a), sparse.eye_array(columns)) @ args[1]
            if args[0].nnz:
                found += _kron(sparse.eye_array(rows), self._weights(b, turned=True)) @ args[0]
            return found
        if node.op not in OPERATIONS:
            return self._groups(sparse.vstack(args, format="csr"), 1)[np.zeros(node.size, int)]
        found = sum((self._onto(arg, node.shape) for arg in node.args), self._none(node))
        for arg, own in zip(node.args, args, strict=True):
            if node.op == "multiply" and arg.ndim > 1 and not own.nnz:
                live = np.broadcast_to(self._sizes(arg) != 0, node.shape).ravel()
                found = sparse.diags_array(live, dtype=bool, format="csr") @ found
        return found

    def _onto(self, node: Node, shape: tuple[int, ...]) -> Pattern:
        """Element by element where the shapes allow, and otherwise all of it for each."""
        found = self.pattern(node)
        try:
            index = np.broadcast_to(positions(node.shape), shape)
        except ValueError:
            found, index = self._groups(found, 1), np.zeros(shape, int)
        return found if node.shape == shape else found[index.ravel()]

    def _groups(self, found: Pattern, count: int) -> Pattern:
        """The union of each of `count` equal runs of rows."""
        rows, columns = found.nonzero()
        places = rows // (found.shape[0] // count), columns
        return self._pruned(sparse.csr_array((rows >= 0, places), (count, self._width)))

    def _pruned(self, found: Pattern) -> Pattern:
        found.eliminate_zeros()
        wide = np.diff(found.indptr) > self._most
        if not wide.any():
            return found
        rows, columns = found.nonzero()
        return sparse.csr_array((rows >= 0, (rows, columns * ~wide[rows])), found.shape)

    def _sizes(self, node: Node) -> Any:
        values = {s: self._known.get(s, np.full(s.shape, STAND_IN)) for s in symbols_in([node])}
        return np.nan_to_num(np.abs(evaluate(node, values).astype(float)), nan=1.0)

    def _weights(self, matrix: Node, turned: bool = False) -> Pattern:
        """Where a matrix has weight. A long row keeps its largest entries, if any stand out."""
        sizes = self._sizes(matrix).T if turned else self._sizes(matrix)
        kept = sizes > 0
        for row in np.flatnonzero(kept.sum(axis=1) > self._most):
            largest = sizes[row] > np.partition(sizes[row], -LOCAL[0])[-LOCAL[0]]
            kept[row] = largest if largest.any() else kept[row]
        return sparse.csr_array(kept)


def _kron(left: Pattern, right: Pattern) -> Pattern:
    return sparse.kron(left, right, format="csr").astype(bool)
