"""List the ways in which a block's discrete draws can come out, before the params are known."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.common.errors import ModelError
from driftline.compiler.distributions.discrete import Bernoulli, Binomial, ByLogOdds, Categorical
from driftline.compiler.distributions.truncated import Truncated
from driftline.compiler.distributions.vector import EulerMultinomial, Multinomial
from driftline.compiler.ir import arrays
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.functions import minimum
from driftline.compiler.ir.graph import Node, Shape, broadcast, equal, is_literal, number, where
from driftline.compiler.ir.program import LEAVES_ROW, Draw, Program
from driftline.compiler.ir.traversal import rebuild, rewrite, symbols_in, walk

MOST_BRANCHES = 500_000
MOST_CHANCES = 20 * MOST_BRANCHES  # probabilities looked at together, most of which may be 0

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


class Branches(NamedTuple):
    """Joint outcomes, along the first axis of each array.

    `source` is the case that each one grew from, and `values` gives the draws and the cases'
    symbols. `log_shares` splits a probability of 1 among the outcomes of each draw, and stands in
    for its density where the arguments are invalid.
    """

    source: Integers
    values: dict[Node, Floats]
    log_shares: dict[Node, Floats]

    def taken(self, index: Integers) -> Branches:
        return Branches(
            self.source[index],
            {node: array[index] for node, array in self.values.items()},
            {node: array[index] for node, array in self.log_shares.items()},
        )


class PartialEvaluator:
    """What can be said without the free params, the inputs and the time."""

    def __init__(self, program: Program) -> None:
        self._known = program.known
        self.values: dict[Node, Floats] = dict(self._known)

    def unknowns(self, roots: Iterable[Node]) -> list[Node]:
        return [node for node in symbols_in(roots) if self._is_unknown(node)]

    def _is_unknown(self, node: Node) -> bool:
        return node.attr.role not in ("state", "draw") and node not in self._known

    def unsettled(self, roots: Iterable[Node]) -> set[Node]:
        """The nodes that depend on an unknown."""
        found: set[Node] = set()
        for node in walk(roots):
            if self._is_unknown(node) if node.op == "symbol" else not found.isdisjoint(node.args):
                found.add(node)
        return found

    def partial(self, root: Node) -> Node:
        """A real node that, given `values`, is NaN wherever the unknowns could change `root`."""
        unsettled = self.unsettled([root])
        self.values.update({node: np.full(node.shape, np.nan) for node in self.unknowns([root])})

        def rule(node: Node, args: list[Node]) -> Node:
            if node not in unsettled or not args:
                return node
            result, first, last = rebuild(node, args), number(args[0]), number(args[-1])
            if node.op == "where":
                return where(equal(first, first), result, math.nan)
            if node.boolean:
                result = where(equal(first, first) & equal(last, last), result, math.nan)
            if node.op in ("multiply", "and"):
                return where(equal(first, 0) | equal(last, 0), 0.0, result)
            return where(equal(first, 0), 0.0, result) if node.op == "divide" else result

        return number(rewrite([root], rule)[root])


def draws_behind(roots: Iterable[Node], draws: Sequence[Draw]) -> list[Draw]:
    """The draws that these expressions read, through other draws too, in the order written."""
    read = set(symbols_in(roots))
    for draw in reversed(draws):
        if draw.value in read:
            read.update(symbols_in(draw.distribution.nodes))
    return [draw for draw in draws if draw.value in read]


def batch_shape(draw: Draw) -> Shape:
    """The shape of a draw's density."""
    return draw.value.shape[: draw.value.ndim - draw.distribution.event_rank]


def in_words(unknown: Node) -> str:
    if unknown is LEAVES_ROW:
        return "an event"
    role, name = unknown.attr
    words = {"time": "t", "next_time": "t'", "dt": "dt", "param": f"the param '{name}'"}
    return words.get(role, f"the input '{name}'")


class Brancher:
    """Enumerates some draws of one block. Raises `ModelError` if their outcomes are not few.

    An outcome is left out if its probability is 0 whatever the unknowns are. Every case keeps at
    least one, so that invalid arguments are still met when the model runs.
    """

    def __init__(self, draws: Sequence[Draw], evaluator: PartialEvaluator) -> None:
        self.draws, self._evaluator = tuple(draws), evaluator
        self._guides = [self._guide(draw) for draw in draws]

    def _guide(self, draw: Draw) -> list[Node]:
        """Each element's least and greatest value, and what is known of its probabilities."""
        law, shape = draw.distribution, draw.value.shape
        support = law.support()
        if not support.whole:
            message = f"'{draw.label}' is continuous, so its values cannot be listed"
            raise ModelError(message, draw.span, "use --method smc")
        hint = "bound it by a const, as in Truncated(..., upper=50), or use --method smc"
        if is_literal(support.upper, math.inf):
            raise ModelError(f"'{draw.label}' has no upper bound", draw.span, hint)
        for unknown in self._evaluator.unknowns([support.lower, support.upper]):
            message = f"the range of '{draw.label}' depends on {in_words(unknown)}"
            raise ModelError(message, draw.span, hint)
        inner = law.dist if isinstance(law, Truncated) else law
        nodes = [broadcast(support.lower, shape), broadcast(support.upper, shape)]
        if isinstance(inner, EulerMultinomial):
            nodes.append(broadcast(self._evaluator.partial(inner.rates), shape))
        elif isinstance(inner, ByLogOdds):  # a p that has rounded to 1 rules nothing out
            chance = where(inner.q > 0, minimum(inner.p, 0.5), inner.p)
            nodes.append(broadcast(self._evaluator.partial(chance), shape))
        elif isinstance(inner, Bernoulli | Binomial | Categorical | Multinomial):
            full = shape + inner.p.shape[-1:] * isinstance(inner, Categorical)
            nodes.append(broadcast(self._evaluator.partial(inner.p), full))
        return [
            arrays.reshape(node, (draw.value.size, *node.shape[len(shape) :])) for node in nodes
        ]

    def branch(
        self, cases: Mapping[Node, Floats], count: int, room: int = MOST_BRANCHES
    ) -> Branches:
        """Every outcome for each of `count` cases, in the cases' order; at most `room` in all."""
        found = Branches(np.arange(count), dict(cases), {})
        for draw, guide in zip(self.draws, self._guides, strict=True):
            count = len(found.source)
            if count * guide[-1].size > MOST_CHANCES:
                raise too_many_branches(draw)
            given = evaluate_batch(guide, {**self._evaluator.values, **found.values}, count)
            origin, values, log_shares = _outcomes(draw, given, room)
            found = found.taken(origin)
            found.values[draw.value] = values.reshape(-1, *draw.value.shape)
            by_draw = log_shares.reshape(len(origin), *batch_shape(draw), -1)
            found.log_shares[draw.value] = by_draw.sum(axis=-1)
        return found


def too_many_branches(draw: Draw) -> ModelError:
    message = (
        f"with '{draw.label}', the states and draws have over {MOST_BRANCHES:,} joint outcomes"
    )
    return ModelError(message, draw.span, "use --method smc")


def _outcomes(draw: Draw, guide: list[Floats], room: int) -> tuple[Integers, Floats, Floats]:
    """The case, the values and the log shares of each outcome, found an element at a time."""
    lower, upper, *rest = guide
    p = rest[0] if rest else np.full(lower.shape, np.nan)
    shared = isinstance(draw.distribution, Multinomial | EulerMultinomial)
    spent = draw.distribution.support().total is not None  # the last kind takes all that is left
    empty = ~(lower <= upper)
    lower, upper = np.where(empty, 0.0, lower), np.where(empty, 0.0, np.floor(upper))
    allowed = None
    if p.ndim == 3:
        kinds = np.arange(p.shape[2])
        allowed = (p != 0) & (kinds >= lower[..., None]) & (kinds <= upper[..., None])
        allowed[..., 0] |= ~allowed.any(axis=2)
    elif not shared:
        lower, upper = np.where(p >= 1, upper, lower), np.where(p <= 0, lower, upper)
    if not shared:
        widths = upper - lower + 1 if allowed is None else allowed.sum(axis=2)
        if not np.exp(np.log(widths).sum(axis=1).clip(max=99)).sum() < room + 0.5:
            raise too_many_branches(draw)
    origin = np.arange(len(lower))
    values, log_shares = np.empty((len(lower), 0)), np.empty((len(lower), 0))
    for k in range(draw.value.size):
        if allowed is not None:
            parent, value = np.nonzero(allowed[origin, k])
        else:
            low, high = lower[origin, k], upper[origin, k]
            if shared:
                first = k - k % draw.value.shape[-1]
                left = high - values[:, first:].sum(axis=1)
                last = spent & (p[origin, k + 1 : first + draw.value.shape[-1]] == 0).all(axis=1)
                low, high = np.where(last, left, 0), np.where(last | (p[origin, k] != 0), left, 0)
                if not (high - low + 1).sum() <= room:
                    raise too_many_branches(draw)
            counts = (high - low + 1).astype(np.int64)
            parent = np.repeat(np.arange(len(origin)), counts)
            value = (low - (np.cumsum(counts) - counts))[parent] + np.arange(len(parent))
        origin, values = origin[parent], np.column_stack([values[parent], value])
        log_shares = np.column_stack([log_shares[parent], -np.log(np.bincount(parent))[parent]])
    return origin, values, log_shares
