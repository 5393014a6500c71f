"""What can be told about expressions before there is data: their signs, and whether a scale can
vanish. A wrong "cannot tell" costs only speed."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.distributions import Distribution
from driftline.compiler.distributions.base import ONE
from driftline.compiler.distributions.positive import HalfCauchy
from driftline.compiler.distributions.real import Cauchy, Laplace
from driftline.compiler.distributions.truncated import Truncated
from driftline.compiler.distributions.vector import MvNormal, MvStudentT
from driftline.compiler.ir.evaluate import evaluate, evaluate_batch
from driftline.compiler.ir.graph import Node, make, symbol, where
from driftline.compiler.ir.program import Draw, Program
from driftline.compiler.ir.traversal import rebuild, rewrite, symbols_in
from driftline.compiler.pymc.summing import Chain, cannot_sum
from driftline.compiler.structure.angles import whole_turns
from driftline.compiler.structure.intervals import between, range_of

PROBES = 64
RANK_TOLERANCE = 1e-12  # the least eigenvalue of a correlation matrix of full rank


def is_steady(*nodes: Node) -> bool:
    """Whether these are the same at every step."""
    return all(leaf.attr.role in ("const", "param") for leaf in symbols_in(nodes))


def is_hidden(*nodes: Node) -> bool:
    """Whether any of these depends on a state or a draw."""
    return any(leaf.attr.role in ("state", "draw") for leaf in symbols_in(nodes))


def scale_of(law: Distribution) -> Node:
    """The argument in proportion to which a draw spreads, or 1 if there is none."""
    if isinstance(law, Truncated):
        return scale_of(law.dist)
    if isinstance(law, Cauchy | HalfCauchy):
        return law.beta
    return law.b if isinstance(law, Laplace) else law.arguments.get("sigma", ONE)


class Facts:
    """`positive` holds symbols known to be above 0, and `first` the old states' first values.
    `summed` gives the values that each summed-out symbol can take."""

    def __init__(self, program: Program, chain: Chain | None) -> None:
        self.summed: dict[Node, NDArray[Any]] = {}
        for stage in (chain.init, chain.step, chain.observe) if chain else ():
            self.summed |= {node: np.unique(table, axis=0) for node, table in stage.values.items()}
        self.known, self.turns = program.known, whole_turns(program)
        self.first: dict[Node, Node] = {}
        self.positive = {node for node, value in self.known.items() if (value > 0).all()}
        self.positive.add(symbol("dt"))
        for draw in program.priors + program.init.draws + program.step.draws:
            lower = self.value(draw.distribution.support().lower)
            continuous = draw.value not in self.known and not draw.distribution.support().whole
            if continuous and lower is not None and (lower >= 0).all():
                self.positive.add(draw.value)

    def is_summed(self, *nodes: Node) -> bool:
        """Whether any of these reads a whole number that is summed out."""
        return any(leaf in self.summed for leaf in symbols_in(nodes))

    def has_density(self, law: Distribution) -> bool:
        if isinstance(law, MvStudentT):
            return self.has_density(law.normal)
        if isinstance(law, MvNormal):
            return self.full_rank(law.cov)
        return self.never_zero(scale_of(law))

    def require_density(self, draw: Draw) -> None:
        """Refuse a draw that depends on whole numbers, unless it can be a free variable."""
        support = draw.distribution.support()
        if self.is_summed(support.lower, support.upper):
            raise cannot_sum(f"the range of '{draw.label}' depends on them", draw.span)
        if not self.has_density(draw.distribution):
            raise cannot_sum(f"'{draw.label}' has no density for some of their values", draw.span)

    def value(self, node: Node) -> NDArray[Any] | None:
        known = all(leaf in self.known for leaf in symbols_in([node]))
        return evaluate(node, self.known) if known else None

    def bound(self, node: Node) -> Node | None:
        """A bound of a support, or None if it is infinite."""
        value = self.value(node)
        return None if value is not None and np.isinf(value).all() else node

    def is_positive(self, root: Node) -> bool:
        known = {node: between(node.shape, 0.0, np.inf, positive=True) for node in self.positive}
        return bool(range_of(root, known, in_domain=False).positive.all())

    def never_zero(self, node: Node) -> bool:
        return bool((self._probe(node) != 0).all())

    def full_rank(self, covariance: Node) -> bool:
        matrices = self._probe(covariance).reshape(-1, *covariance.shape[-2:])
        matrices = matrices[np.isfinite(matrices).all(axis=(1, 2))]
        variances = np.diagonal(matrices, axis1=1, axis2=2)
        if not len(matrices) or (variances == 0).any():
            return False
        scales = np.sqrt(np.abs(variances))
        spectra = np.linalg.eigvalsh(matrices / scales[:, :, None] / scales[:, None, :])
        return bool((np.abs(spectra) > RANK_TOLERANCE).all())

    def _probe(self, root: Node) -> NDArray[Any]:
        """Values at random points, at the first state, with inputs of 0, and with each choice
        between two sides made both ways."""
        rng = np.random.default_rng(0)
        count = PROBES if root.size < 10_000 else 8
        values: dict[Node, Any] = dict(self.known)
        tables = {leaf: self.summed[leaf] for leaf in symbols_in([root]) if leaf in self.summed}
        if tables:
            count += 30 * min(math.prod(map(len, tables.values())), 3000)
        values |= {leaf: rng.choice(table, count) for leaf, table in tables.items()}
        choices: dict[Node, Node] = {}

        def choice(key: Node, options: int) -> Node:
            if key not in choices:
                choices[key] = symbol("data", str(len(choices)))
                values[choices[key]] = rng.integers(options, size=count)
            return choices[key]

        def either_way(node: Node, args: list[Node]) -> Node:
            if node.op in ("where", "minimum", "maximum") and self.value(node) is None:
                flip = choice(node.args[0] if node.op == "where" else node, 2)
                return where(flip, args[-2], args[-1]) + np.zeros(node.shape)
            if node.op == "pick":
                return make("pick", (args[0], choice(node, args[0].shape[0])), node.shape)
            return rebuild(node, args)

        probed = rewrite([root], either_way)[root]
        for leaf in symbols_in([probed, *self.first.values()]):
            if leaf not in values:
                values[leaf] = rng.uniform(0.1, 0.9, (count, *leaf.shape))
                if leaf.attr.role in ("input", "next_input", "time"):
                    values[leaf][rng.random(count) < 0.25] = 0
        for old in self.first.keys() & values.keys():
            early = math.ceil(count / 4)
            values[old][:early] = evaluate_batch([self.first[old]], values, count)[0][:early]
        return evaluate_batch([probed], values, count)[0]
