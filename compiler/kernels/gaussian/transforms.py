"""The adapters of the Gaussian loop: two ways to push a normal distribution through a block."""

from __future__ import annotations

import bisect
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import wrap_angle
from driftline.compiler.ir.graph import Node, apply, broadcast, concat, number, take, where
from driftline.compiler.ir.operations import OPERATIONS
from driftline.compiler.ir.program import Program
from driftline.compiler.ir.traversal import rebuild, substitute, walk
from driftline.compiler.structure import masks
from driftline.compiler.structure.angles import element_periods
from driftline.compiler.structure.gaussian.moment_form import MomentForm, directions
from driftline.compiler.structure.masks import Flags, Masks
from driftline.compiler.structure.noise import depends
from driftline.compiler.transforms.derivatives import AFFINE, degrees, jacobian, jvp

REACH = math.sqrt(3)  # of the sigma points, in sds: it matches a normal's fourth moment


class Image(NamedTuple):
    """A block's value as `mean + carried @ z + fresh @ e`, with z and e standard normal.

    The random states that went in are their mean plus their factor times z.
    """

    mean: Node
    carried: Node
    fresh: Node


def linearised(form: MomentForm, states: Masks, factor: Node) -> Image:
    """Exact for a linear block, and the extended filter's approximation for any other."""
    (mean,) = substitute([form.value], form.quiet)
    carried = jvp(mean, directions(states, factor), factor.shape[1])
    return Image(*form.centred([mean, carried, by_noises(form, list(form.noises))]))


def by_noises(form: MomentForm, noises: list[Node]) -> Node:
    if not noises:
        return arrays.zeros((form.value.size, 0))
    others = {noise: zero for noise, zero in form.quiet.items() if noise not in noises}
    return jacobian(substitute([form.value], others)[0], noises)


def unscented(program: Program, form: MomentForm, states: Masks, factor: Node) -> Image:
    """The unscented transform of Julier, Uhlmann and Durrant-Whyte (2000), with n + κ = 3.

    Above three dimensions its central weight is negative, so there the covariance is taken about
    the central point, as they propose. In central differences either form is a sum of squares.
    Noise that enters linearly needs no sigma points.
    """

    def bends(varying: Mapping[Node, Flags | bool], value: Node = form.value) -> Flags:
        return degrees([value], varying, program.constants)[value] > AFFINE

    curved = [noise for noise in form.noises if bends({noise: True}).any()]
    straight = [noise for noise in form.noises if noise not in curved]
    (centre,) = substitute([form.value], form.quiet)
    order, count = factor.shape[1], sum(noise.size for noise in curved)
    rows = bends(states, centre) | bends(dict.fromkeys(curved, True))
    if not rows.any():
        return linearised(form, states, factor)

    used = _columns_used(program, centre, states)
    noises = {noise: np.ones(noise.shape, bool) for noise in curved}
    axes = used + count
    offsets = directions(states, arrays.join([factor[:, :used], arrays.zeros((order, count))], 1))
    offsets |= directions(noises, concat([np.eye(axes)[used:]], (count, axes)))
    (value,) = substitute([form.value], {noise: form.quiet[noise] for noise in straight})
    points = {
        node: node[..., None] + REACH * arrays.join([offset, -offset], -1)
        for node, offset in offsets.items()
    }
    changes = _at_points(value, points, 2 * axes) - centre[:, None]
    # A curved angle may jump by a turn between two points. A straight one may truly be that wide.
    radii = element_periods(program, form.variables)[:, None] / math.tau
    if (jumps := rows[:, None] & (radii > 0)).any():
        radii = np.where(jumps, radii, 1.0)
        changes = where(jumps, wrap_angle(changes / radii) * radii, changes)
    ahead, behind = changes[:, :axes], changes[:, axes:]
    slopes = (ahead - behind) * (0.5 / REACH)
    curvatures = where(rows[:, None], (ahead + behind) * (0.5 / REACH**2), 0.0)
    shift = arrays.total(curvatures, -1)
    if order + count <= 3:
        curvatures = curvatures - (1 - math.sqrt(1 - axes / 3)) / axes * shift[:, None]
    carried = arrays.join([slopes[:, :used], arrays.zeros((centre.size, order - used))], 1)
    fresh = arrays.join([slopes[:, used:], REACH * curvatures, by_noises(form, straight)], 1)
    return Image(*form.centred([centre + shift, carried, fresh]))


def _columns_used(program: Program, value: Node, states: Masks) -> int:
    """The factor is lower triangular, so columns past the last state that is read move nothing."""
    flags = np.concatenate([np.zeros(0, bool), *(mask.ravel() for mask in states.values())])

    def none_read_from(first: int) -> bool:
        later = masks.split(states, flags & (np.cumsum(flags) > first))
        return not depends(program, value, later).any()

    return bisect.bisect_left(range(masks.count(states)), True, key=none_read_from)


def _at_points(value: Node, points: Mapping[Node, Node], count: int) -> Node:
    """`value` at `count` points at once, which lie along a new last axis."""
    done = dict(points)
    for node in walk([value]):
        if node not in done and any(arg in done for arg in node.args):
            args = [done[arg] if arg in done else number(arg)[..., None] for arg in node.args]
            done[node] = _batched(node, args, count)
    return broadcast(
        number(done[value]) if value in done else value[..., None], (value.size, count)
    )


def _batched(node: Node, args: list[Node], count: int) -> Node:
    if node.op in OPERATIONS:
        return apply(node.op, *args)
    if node.op == "solve":
        points = [[arg[..., k % arg.shape[-1]] for arg in args] for k in range(count)]
        return arrays.transpose(concat((rebuild(node, at) for at in points), (count, node.size)))
    full = [broadcast(arg, (*arg.shape[:-1], count)) for arg in args]
    match node.op:
        case "take":
            return take(full[0], node.attr[..., None] * count + np.arange(count))
        case "concat":
            return concat(full, (*node.shape, count))
        case "reduce":
            return arrays.reduce(node.attr, full[0], -2)
        case "pick":
            return arrays.pick(full[0], node.args[1])
    assert node.op == "matmul", node.op
    left, right = node.args
    if args[0].shape[-1] == 1:
        product = arrays.matmul(left, arrays.reshape(full[1], (right.shape[0], -1)))
        return arrays.reshape(product, (*node.shape, count))
    return arrays.total(args[0][:, :, None] * args[1][None], 1)
