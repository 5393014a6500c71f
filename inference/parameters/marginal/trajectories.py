"""The No-U-Turn Sampler (Hoffman and Gelman, 2014), in its multinomial form (Betancourt, 2017).

A chain is a generator that yields each point at which it needs the log density and its gradient, so
that all the chains' points go to the likelihood as one batch. Nothing here adapts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from driftline.inference.core.series import Floats

MOST_DEPTH, DIVERGENT_ENERGY = 8, 1000.0

Answer = TypeVar("Answer")
Asking = Generator[Floats, tuple[float, Floats], Answer]


class Point(NamedTuple):
    """In coordinates where the metric is the identity."""

    x: Floats
    log_density: float
    gradient: Floats


class Statistics(NamedTuple):
    """Of one transition, under ArviZ's names."""

    lp: float
    energy: float
    acceptance_rate: float
    step_size: float
    n_steps: int
    tree_depth: int
    diverging: bool
    reached_max_treedepth: bool


class _Tree(NamedTuple):
    """A stretch of a trajectory, in the order in which it was built, and its `chosen` point."""

    first_momentum: Floats
    last_momentum: Floats
    last: Point
    total_momentum: Floats
    log_weight: float
    chosen: Point
    energy: float


class Transition:
    """One draw from the next, by `run`."""

    def __init__(self, step_size: float, rng: np.random.Generator) -> None:
        self._size, self._rng = step_size, rng
        self._steps, self._accepted, self._diverged, self._energy = 0, 0.0, False, 0.0

    def run(self, point: Point) -> Asking[tuple[Point, Statistics]]:
        rng = self._rng
        momentum = rng.standard_normal(len(point.x))
        self._energy = 0.5 * momentum.dot(momentum) - point.log_density
        tree = _Tree(momentum, momentum, point, momentum, 0.0, point, self._energy)
        first, size, depth, ended = point, self._size, 0, False
        while not ended and depth < MOST_DEPTH:
            if rng.random() < 0.5:  # go on from the other end
                first, last, size = tree.last, first, -size
                tree = _Tree(tree.last_momentum, tree.first_momentum, last, *tree[3:])
            new = yield from self._grow(tree.last, tree.last_momentum, size, depth)
            depth, ended = depth + 1, True
            if new is not None:
                takes_new = -rng.exponential() < new.log_weight - tree.log_weight
                tree, ended = _joined(tree, new, takes_new)
        rate, point = self._accepted / self._steps, tree.chosen
        counts = self._steps, depth, self._diverged, not ended
        return point, Statistics(point.log_density, tree.energy, rate, self._size, *counts)

    def _grow(
        self, point: Point, momentum: Floats, size: float, depth: int
    ) -> Asking[_Tree | None]:
        """The next 2^depth leapfrog steps, unless they diverge or turn back."""
        if depth:
            if (old := (yield from self._grow(point, momentum, size, depth - 1))) is None:
                return None
            new = yield from self._grow(old.last, old.last_momentum, size, depth - 1)
            if new is None:
                return None
            takes_new = self._rng.logistic() < new.log_weight - old.log_weight
            tree, turned = _joined(old, new, takes_new)
            return None if turned else tree
        momentum = momentum + size / 2 * point.gradient
        x = point.x + size * momentum
        point = Point(x, *(yield x))
        momentum += size / 2 * point.gradient
        energy = 0.5 * momentum.dot(momentum) - point.log_density
        log_weight = self._energy - energy
        self._steps += 1
        if not log_weight > -DIVERGENT_ENERGY:
            self._diverged = True
            return None
        self._accepted += math.exp(min(log_weight, 0.0))
        return _Tree(momentum, momentum, point, momentum, log_weight, point, energy)


def _joined(old: _Tree, new: _Tree, takes_new: bool) -> tuple[_Tree, bool]:
    """The two as one, and whether that turns back: as a whole, or across the join."""
    total, first, last = old.total_momentum + new.total_momentum, old[0], new[1]
    turned = _turns(total, first, last) or (
        new.first_momentum is not last
        and (
            _turns(old.total_momentum + new.first_momentum, first, new.first_momentum)
            or _turns(new.total_momentum + old.last_momentum, old.last_momentum, last)
        )
    )
    low, high = sorted((old.log_weight, new.log_weight))
    log_weight, taken = high + math.log1p(math.exp(low - high)), new if takes_new else old
    return _Tree(first, last, new.last, total, log_weight, taken.chosen, taken.energy), turned


def _turns(total: Floats, first: Floats, last: Floats) -> bool:
    return bool(total.dot(first) <= 0 or total.dot(last) <= 0)


def side_by_side(
    chains: Sequence[Asking[Answer]], gradient: Callable[[Floats], tuple[Floats, Floats]]
) -> list[Answer]:
    """Run the chains to their ends."""
    asked = {k: next(chain) for k, chain in enumerate(chains)}
    answers = {}
    while asked:
        values, slopes = gradient(np.array(list(asked.values())))
        for k, value, slope in zip(list(asked), values.tolist(), slopes, strict=True):
            try:
                asked[k] = chains[k].send((value, slope))
            except StopIteration as end:
                answers[k] = end.value
                del asked[k]
    return [answers[k] for k in range(len(chains))]
