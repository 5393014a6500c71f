"""Steer a step's binomial and Poisson draws, by an exponential tilt (Siegmund, 1976).

Multiplying a count's probabilities by exp(tilt × count) gives another binomial or Poisson, so the
draw stays exact, its range stays the same, and the weight that undoes the tilt has a closed form.
"""

from __future__ import annotations

from collections.abc import Mapping
from graphlib import TopologicalSorter

import numpy as np

from driftline.compiler.distributions.base import is_finite
from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import clip, expm1, log1p, minimum
from driftline.compiler.ir.graph import (
    Node,
    Shape,
    Value,
    broadcast,
    concat,
    is_literal,
    literal,
    symbol,
    where,
)
from driftline.compiler.ir.traversal import resolve, substitute, symbols_in
from driftline.compiler.kernels.module import Recipe
from driftline.compiler.structure import masks
from driftline.compiler.structure.noise import NamedNoise
from driftline.compiler.transforms.derivatives import NoDerivative, jacobian

STEEPEST = 1.5  # a tilt beyond it would give the rare draws against it too much weight


class NamedCounts(NamedNoise):
    """Also gives a symbol in place of each count. `counts` maps those to their sources."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: dict[Node, Node] = {}

    def __call__(self, kind: str, shape: Shape, *arguments: Value) -> Node:
        source = super().__call__(kind, shape, *arguments)
        if kind not in ("binomial", "poisson"):
            return source
        name = symbol("draw", f"<count {len(self.counts)}>", shape)
        self.counts[name] = source
        return name


def _in_order(definitions: Mapping[Node, Node]) -> dict[Node, Node]:
    """Each after those that it uses, as `resolve` needs: counts and draws read each other."""
    uses = {name: symbols_in([value]) for name, value in definitions.items()}
    order = TopologicalSorter(uses).static_order()
    return {name: definitions[name] for name in order if name in definitions}


def _moments(source: Node) -> tuple[Node, Node]:
    if source.attr[0] == "poisson":
        mean = variance = source.args[0]
    else:
        mean = source.args[0] * source.args[1]
        variance = mean * (1 - source.args[1])
    return broadcast(mean, source.shape), broadcast(variance, source.shape)


def linearised(
    value: Node, definitions: Mapping[Node, Node], counts: Mapping[Node, Node]
) -> tuple[Node, Node, Node] | None:
    """With each count at its mean: the value, its Jacobian by the counts, and their variances.
    None if it has no such slope."""
    gaps = {name: symbol("draw", f"<gap {k}>", name.shape) for k, name in enumerate(counts)}
    moments = {name: _moments(source) for name, source in counts.items()}
    variances = concat(variance for _, variance in moments.values())
    about = {name: moments[name][0] + gap for name, gap in gaps.items()}
    done = resolve([value, variances], _in_order({**definitions, **about}))
    try:
        slopes = jacobian(done[value], list(gaps.values()))
    except NoDerivative:
        return None
    zeros = {gap: arrays.zeros(gap.shape) for gap in gaps.values()}
    here, slopes, variances = substitute([done[value], slopes, done[variances]], zeros)
    return None if is_literal(slopes, 0) else (here, slopes, variances)


def tilt_counts(recipe: Recipe, counts: Mapping[Node, Node], tilts: Node) -> None:
    """Define the counts as drawn under these tilts, end to end, and weigh them for it."""
    tilts = clip(where(is_finite(tilts), tilts, 0.0), -STEEPEST, STEEPEST)
    everywhere = {name: np.ones(name.shape, bool) for name in counts}
    log_weight = literal(0.0)
    for name, tilt in masks.scatter(everywhere, tilts).items():
        source, gain = counts[name], expm1(tilt)
        if source.attr[0] == "poisson":
            (mu,) = source.args
            arguments, log_total = [mu * (1 + gain)], mu * gain
        else:
            n, p = source.args
            arguments = [n, minimum(p * (1 + gain) / (1 + p * gain), 1.0)]
            log_total = n * log1p(p * gain)
        kind, slot = source.attr
        recipe.definitions[name] = arrays.random(kind, slot, name.shape, *arguments)
        log_weight += arrays.total(log_total - tilt * name)
    recipe.definitions, recipe.log_weight = _in_order(recipe.definitions), log_weight
