"""What the whole of one lowering shares: the consts' values, the labels, and the size budget."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from driftline.common.errors import ModelError, Span
from driftline.compiler.ir.evaluate import evaluate
from driftline.compiler.ir.graph import Node, ShapeError
from driftline.compiler.ir.program import Shortcut, Variable
from driftline.compiler.ir.traversal import rebuild, rewrite, walk
from driftline.compiler.transforms.curves import NO_CURVES
from driftline.dsl.limits import MAX_OPERATIONS, MAX_TOTAL_ELEMENTS

_ELEMENTS_PER_VISIT = 20


@dataclass
class Context:
    """`masks` are the consts defined by a comparison, which their real values no longer show."""

    constants: dict[Node, np.ndarray] = field(default_factory=dict)
    masks: set[Node] = field(default_factory=set)
    names: dict[Node, str] = field(default_factory=dict)
    origins: dict[Node, Span] = field(default_factory=dict)
    shortcut: Shortcut | None = None
    inputs: dict[Node, Variable] = field(default_factory=dict)
    curves: np.ndarray = field(default_factory=NO_CURVES.copy)
    interpolated: dict[str, Variable] = field(default_factory=dict)
    _is_static: dict[Node, bool] = field(default_factory=dict)
    _operations: int = 0
    _elements: int = 0

    def spend(self, span: Span, operations: int = 0, elements: int = 0) -> None:
        self._operations += operations
        self._elements += elements
        if self._operations > MAX_OPERATIONS:
            raise ModelError(
                f"the model has more than {MAX_OPERATIONS:,} terms once it is written out",
                span,
                "use whole arrays in place of long comprehensions or nested fn calls",
            )
        if self._elements > MAX_TOTAL_ELEMENTS:
            raise ModelError(
                f"the model works with more than {MAX_TOTAL_ELEMENTS:,} array elements in all",
                span,
                "use fewer or smaller arrays",
            )

    def visit(self, span: Span, nodes: int) -> None:
        """Count work that builds nothing, so that no model can stall lowering with it."""
        self.spend(span, elements=_ELEMENTS_PER_VISIT * nodes)

    def static(self, node: Node, span: Span) -> np.ndarray | None:
        """The value of an expression that depends on nothing but consts."""
        if node.op == "literal":
            return node.attr
        if not self._depends_only_on_consts(node):
            return None
        nodes = walk([node])
        self.visit(span, len(nodes))
        self.spend(span, elements=sum(part.size for part in nodes if part.args))
        return evaluate(node, self.constants)

    def substitute(
        self, roots: Sequence[Node], replacements: Mapping[Node, Node], span: Span
    ) -> list[Node]:
        """As `traversal.substitute`, but the new expressions keep the names and places."""
        if not replacements:
            return list(roots)
        done = rewrite(
            roots, lambda n, args: replacements[n] if n in replacements else rebuild(n, args)
        )
        self.visit(span, len(done))
        for old, new in done.items():
            if old in self.origins:
                self.origins.setdefault(new, self.origins[old])
            if old in self.names:
                self.name(new, self.names[old])
        return [done[root] for root in roots]

    def name(self, node: Node, name: str) -> None:
        if node.op != "literal":
            self.names.setdefault(node, name)

    def _depends_only_on_consts(self, root: Node) -> bool:
        known, pending = self._is_static, [root]
        while pending:
            node = pending.pop()
            if node in known:
                continue
            if unseen := [arg for arg in node.args if arg not in known]:
                pending += [node, *unseen]
            elif node.op == "symbol":
                known[node] = node.attr.role == "const"
            else:
                known[node] = all(known[arg] for arg in node.args)
        return known[root]


@contextmanager
def placed(span: Span, hint: str = "") -> Iterator[None]:
    """Give a place to the shape errors of the graph's builders."""
    try:
        yield
    except ShapeError as error:
        raise ModelError(str(error), span, hint) from None
