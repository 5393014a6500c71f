"""Decide where in a kernel each node is computed.

What is the same for every particle is computed once, ahead of the loops. The rest alternates
between phases: array operations and samplers, which work on whole rows of the tile, and then one
fused loop over the particles with all the scalar arithmetic that has become possible.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

from driftline.compiler.codegen.memory import Place
from driftline.compiler.codegen.unroll import PER_PARTICLE
from driftline.compiler.ir.graph import Node
from driftline.compiler.ir.operations import OPERATIONS
from driftline.compiler.ir.traversal import walk

MOST_FUSED = 6  # operations in an expression that is written inside another


class Schedule:
    def __init__(self, roots: Sequence[Node], places: Mapping[Node, Place]) -> None:
        self.order = walk(roots)
        self.users: dict[Node, list[Node]] = defaultdict(list)
        self.varying: set[Node] = set()
        self.phase: dict[Node, int] = {}
        for node in self.order:
            for arg in node.args:
                self.users[arg].append(node)
            own = node.op == "random" or node.attr is PER_PARTICLE
            if (
                own
                or (node in places and places[node].varying)
                or self.varying.intersection(node.args)
            ):
                self.varying.add(node)
            waits = not self.is_scalar(node)
            self.phase[node] = max(
                (self.phase[arg] + (waits and self.in_loop(arg)) for arg in node.args), default=0
            )
        self._roots = set(roots)
        self.fused: set[Node] = set()
        self._weight: dict[Node, int] = {}

    def is_scalar(self, node: Node) -> bool:
        """Whether it is plain arithmetic on local variables."""
        if node.op not in OPERATIONS or node.shape:
            return False
        return OPERATIONS[node.op].vectorises or node not in self.varying

    def in_loop(self, node: Node) -> bool:
        return node in self.varying and self.is_scalar(node)

    def fuse(self, node: Node) -> bool:
        """Write `node` inside the statement of its one user, if it can be. Call it in order."""
        self._weight[node] = 1 + sum(self._weight[arg] for arg in node.args if arg in self.fused)
        users = self.users[node]
        if len(users) != 1 or node in self._roots or node.op not in OPERATIONS:
            return False
        (user,) = users
        if self._weight[node] > MOST_FUSED or (node in self.varying) != (user in self.varying):
            return False
        if self.is_scalar(node):
            fits = self.is_scalar(user) and self.phase[user] == self.phase[node]
        elif user.op in OPERATIONS:
            fits = user.shape == node.shape and all(
                OPERATIONS[n.op].vectorises for n in (node, user)
            )
        else:
            fits = user.op == "concat" and bool(node.shape)
        if fits:
            self.fused.add(node)
        return fits
