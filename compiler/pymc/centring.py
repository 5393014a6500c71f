"""Find the pieces of a step that have a density, so that their paths can be free variables."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from driftline.compiler.distributions import Support
from driftline.compiler.distributions.base import ONE, ZERO
from driftline.compiler.distributions.real import Normal
from driftline.compiler.distributions.vector import MvNormal
from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import absolute, log, log1p, logit, sqrt
from driftline.compiler.ir.graph import Node, broadcast, concat, is_literal, take
from driftline.compiler.ir.traversal import substitute, symbols_in
from driftline.compiler.pymc.facts import Facts, is_hidden, scale_of
from driftline.compiler.pymc.noise import standardise
from driftline.compiler.pymc.step import Density, Free, Piece, Step
from driftline.compiler.transforms.derivatives import AFFINE, degrees, jacobian

LARGEST_CONDITIONED = 3  # up to here, a chain of scalar normals beats a factorisation at each step


def centre(step: Step, facts: Facts) -> Step:
    """Free every piece that can be freed."""
    count = -1
    while count < len(step.free):
        count = len(step.free)
        for piece in list(step.values):
            step = _by_inversion(step, piece, facts) or step
    for draws in _normal_groups(step):
        step = _jointly_normal(step, draws, facts) or step
    return step


def _reads(node: Node, symbols: Collection[Node]) -> bool:
    return any(leaf in symbols for leaf in symbols_in([node]))


def _vanishes_with(piece: Piece, node: Node) -> bool:
    return is_literal(substitute([node], {piece.old: arrays.zeros(piece.old.shape)})[0], 0)


def _undo(node: Node, side: int, result: Node) -> tuple[Node, Node, Node] | None:
    """One argument given the result, the factor that it was scaled by, and any other part of the
    inverse's log Jacobian."""
    other = node.args[-1 - side]
    match node.op:
        case "add":
            return result - other, ONE, ZERO
        case "subtract":
            return other - result if side else result + other, ONE, ZERO
        case "negative":
            return -result, ONE, ZERO
        case "multiply":
            return result / other, other, ZERO
        case "divide" if side == 0:
            return result * other, 1 / other, ZERO
        case "exp":
            return log(result), ONE, -log(result)
        case "sigmoid":
            return logit(result), ONE, -log(result) - log1p(-result)
        case "take" if node.size == other.size == len(np.unique(node.attr)):
            return take(result, np.argsort(node.attr.ravel()).reshape(other.shape)), ONE, ZERO
    return None


def _image(support: Support, chain: list[tuple[Node, Node]], facts: Facts) -> Support | None:
    """Where a draw can land after these operations and their factors, if that never changes."""
    if is_hidden(support.lower, support.upper):
        return None
    for node, factor in reversed(chain):
        lower, upper = facts.bound(support.lower), facts.bound(support.upper)
        if support.circular or support.total is not None:
            return None
        if lower is None and upper is None:
            support = {"exp": Support(ZERO), "sigmoid": Support(ZERO, ONE)}.get(node.op, support)
        elif not (
            upper is None
            and is_literal(support.lower, 0)
            and node.op in ("multiply", "divide", "take")
            and facts.is_positive(factor)
        ):
            return None
    return support


def _by_inversion(step: Step, piece: Piece, facts: Facts) -> Step | None:
    """A piece that is a draw, or an invertible function of one that nothing else reads."""
    draws = {draw.value: draw for draw in step.draws}
    node, result, log_slope, stretch = step.values[piece], piece.new, ZERO, ONE
    chain: list[tuple[Node, Node]] = []
    while node not in draws:
        sides = [k for k, arg in enumerate(node.args) if _reads(arg, draws)]
        undone = _undo(node, sides[0], result) if len(sides) == 1 else None
        if undone is None or node.args[sides[0]].size != piece.new.size:
            return None
        result, factor, bend = undone
        if node.op != "take" and node.args[sides[0]].shape != node.shape:
            return None
        log_slope += arrays.total(broadcast(bend - log(absolute(factor)), node.shape))
        stretch = concat([stretch, factor]) if stretch is not ONE else factor
        chain.append((node, factor))
        node = node.args[sides[0]]
    draw = draws[node]
    support = _image(draw.distribution.support(), chain, facts)
    if support is None or not facts.has_density(draw.distribution):
        return None
    rest = step.substituted({step.values[piece]: piece.new})
    del rest.values[piece]
    rest.draws = [other for other in rest.draws if other.value is not node]
    if node in symbols_in([*rest.values.values(), *rest.arguments]) or not facts.never_zero(
        stretch
    ):
        return None
    factors = [scale_of(draw.distribution), *(factor for _, factor in chain)]
    rest.free[piece] = Free(support, any(_vanishes_with(piece, factor) for factor in factors))
    rest.densities.append(Density(piece.label, draw.distribution, result))
    if not is_literal(log_slope, 0):
        rest.jacobians.append((piece.label, log_slope))
    return rest


def _normal_groups(step: Step) -> list[set[Node]]:
    """Normal draws that only the pieces read, grouped by the pieces that they share."""
    normal = {d.value for d in step.draws if isinstance(d.distribution, Normal | MvNormal)}
    normal -= set(symbols_in(step.arguments))
    groups: list[set[Node]] = []
    for value in step.values.values():
        if read := normal.intersection(symbols_in([value])):
            joined = read.union(*(group for group in groups if group & read))
            groups = [group for group in groups if not group & read] + [joined]
    return groups


def _jointly_normal(step: Step, group: set[Node], facts: Facts) -> Step | None:
    """Pieces that are affine in normal draws, with a covariance of full rank."""
    pieces = [piece for piece, value in step.values.items() if _reads(value, group)]
    draws = [draw for draw in step.draws if draw.value in group]
    standard = {draw.value: standardise(draw.value, draw.distribution, facts) for draw in draws}
    noises = [form.noise for form in standard.values()]
    values = substitute(
        [step.values[piece] for piece in pieces], {w: form.value for w, form in standard.items()}
    )
    joint = concat(values)
    if degrees([joint], dict.fromkeys(noises, True))[joint].max() > AFFINE:
        return None
    quiet = {noise: arrays.zeros(noise.shape) for noise in noises}
    loadings = substitute([jacobian(value, noises) for value in values], quiet)
    loading = arrays.join(loadings)
    cov = arrays.matmul(loading, arrays.transpose(loading))
    if not facts.full_rank(cov):
        return None
    rest = step.copy()
    rest.draws = [draw for draw in rest.draws if draw.value not in group]
    rest.conditions += [(draw.label, standard[draw.value].valid) for draw in draws]
    for piece, row in zip(pieces, loadings, strict=True):
        del rest.values[piece]
        rest.free[piece] = Free(Support(), _vanishes_with(piece, row))
    mean, new = concat(substitute(values, quiet)), concat([piece.new for piece in pieces])
    label = " and ".join(piece.label for piece in pieces)
    if joint.size > LARGEST_CONDITIONED:
        rest.densities.append(Density(label, MvNormal(mean, cov), new))
    else:
        rows = [part[k] for part in loadings for k in range(part.shape[0])]
        rest.densities += _one_by_one(label, mean, rows, new)
    return rest


def _one_by_one(label: str, mean: Node, loadings: list[Node], value: Node) -> list[Density]:
    """A joint normal as each element given those before it, by Gram–Schmidt on the loadings."""
    means, densities = [mean[k] for k in range(mean.size)], []
    for k, own in enumerate(loadings):
        variance = arrays.total(own * own)
        densities.append(Density(label, Normal(means[k], sqrt(variance)), value[k]))
        for later in range(k + 1, len(loadings)):
            slope = arrays.total(loadings[later] * own) / variance
            means[later] += slope * (value[k] - means[k])
            loadings[later] -= slope * own
    return densities
