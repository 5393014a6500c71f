"""How a model's path is built: which variables are free, and how the rest follow from them.

In the centred form the path itself is free wherever the step has a density. In the non-centred
form the noise is free (Papaspiliopoulos, Roberts and Sköld, 2007).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from driftline.common.errors import ModelError
from driftline.compiler.distributions import Distribution, Support
from driftline.compiler.distributions.base import ONE, TRUE, ZERO
from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import log
from driftline.compiler.ir.graph import Node, broadcast, symbol
from driftline.compiler.ir.program import Block, Program
from driftline.compiler.ir.traversal import symbols_in
from driftline.compiler.pymc.centring import centre
from driftline.compiler.pymc.facts import Facts, is_hidden
from driftline.compiler.pymc.guides import Guide, Line, as_line, find_guide
from driftline.compiler.pymc.noise import Standard, standardise
from driftline.compiler.pymc.solutions import Trajectory, take_trajectory
from driftline.compiler.pymc.step import Density, Piece, Step, split_step
from driftline.compiler.pymc.summing import Chain, cannot_sum
from driftline.compiler.structure.angles import is_circular


class Noise(NamedTuple):
    """A free variable at each step. If its distribution depends on the path, it is flat over a
    support, and its density is among the step's."""

    label: str
    value: Node
    law: Distribution | Support


class Sum(NamedTuple):
    """A piece with x' = rate * x + change."""

    piece: Piece
    rate: Node
    change: Node


@dataclass(frozen=True)
class Plan:
    """`sums` come in the order in which they can be computed. What is left in `step.values` needs
    a scan."""

    step: Step
    noises: list[Noise]
    sums: list[Sum | Trajectory]


class Plans(NamedTuple):
    """`forms` is keyed by whether the form is centred, with the likelier to mix first."""

    pieces: list[Piece]
    forms: dict[bool, Plan]
    guides: dict[Piece, Guide]


def plan_paths(
    program: Program, chain: Chain | None, facts: Facts, labels: dict[Node, str]
) -> Plans:
    """Raises `ModelError` if in every form the path would change with what is summed out."""
    step = split_step(program, chain, labels)
    for piece in step.values:
        if facts.is_summed(piece.first):
            raise _driven(piece, program.init)
    facts.first = {piece.old: piece.first for piece in step.values}
    _find_positive(step, facts)
    loose, centred = _finish(step, facts), centre(step, facts)
    forms = {False: loose}
    guides: dict[Piece, Guide] = {}
    for piece, rate, change in (part for part in loose.sums if isinstance(part, Sum)):
        if piece in centred.free and centred.free[piece].support == Support():
            guide = find_guide(program, facts, piece, Line(rate, change))
            guides |= {piece: guide} if guide and not facts.is_summed(change) else {}
    if centred.free:
        forms[True] = _finish(centred, facts)
        # A centred path pins its own scale, so a param in that scale moves slowly.
        scaled = any(
            leaf.attr.role == "param" and leaf not in facts.known
            for leaf in symbols_in([*step.values.values(), *step.arguments])
        )
        # Where the noise is free, a change in its scale swings a whole path of angles round.
        turning = any(is_circular(draw) for draw in program.observe.draws)
        pinned = guides or turning or not scaled
        if pinned or loose.step.values or facts.is_summed(*step.arguments):
            forms = {True: forms[True], False: loose}
    driven = {form: _driven_pieces(plan, facts) for form, plan in forms.items()}
    if all(driven.values()):
        raise _driven(driven[max(driven)][0], program.step)
    return Plans(list(step.values), {f: forms[f] for f in forms if not driven[f]}, guides)


def _driven_pieces(plan: Plan, facts: Facts) -> list[Piece]:
    """Those whose values, and not just their densities, depend on what is summed out."""
    values = list(plan.step.values.items())
    for part in plan.sums:
        values += [(part.piece, part.change)] if isinstance(part, Sum) else part.values.items()
    return [piece for piece, value in values if facts.is_summed(value)]


def _driven(piece: Piece, block: Block) -> ModelError:
    reason = f"they set '{piece.state.name}', which has no density of its own given them"
    return cannot_sum(reason, block.sites[piece.state.name][0])


def _find_positive(step: Step, facts: Facts) -> None:
    """Pieces that start above 0 and stay there."""
    pieces = [piece for piece in step.values if facts.is_positive(piece.first)]
    facts.positive.update(node for piece in pieces for node in (piece.old, piece.new))
    while lost := [piece for piece in pieces if not facts.is_positive(step.values[piece])]:
        facts.positive.difference_update(node for piece in lost for node in (piece.old, piece.new))
        pieces = [piece for piece in pieces if piece not in lost]


def _finish(step: Step, facts: Facts) -> Plan:
    step, noises = step.copy(), []
    while step.draws:
        draw = step.draws.pop(0)
        form = standardise(draw.value, draw.distribution, facts)
        if facts.is_summed(*draw.distribution.nodes):
            facts.require_density(draw)
            form = Standard(draw.value, draw.distribution, draw.value, TRUE)
        step.conditions.append((draw.label, form.valid))
        step = step.substituted({draw.value: form.value})
        if not is_hidden(*form.distribution.nodes):
            noises.append(Noise(draw.label, form.noise, form.distribution))
            continue
        step.densities.append(Density(draw.label, form.distribution, form.noise))
        free, support = form.noise, form.distribution.support()
        if is_hidden(support.lower, support.upper):
            free = symbol("draw", f"{free.attr.name} offset", free.shape)
            value, width, support = _within_moving_bounds(free, support, facts)
            if width is not ONE:
                step.jacobians.append((draw.label, arrays.total(broadcast(log(width), free.shape))))
            step = step.substituted({form.noise: value})
        noises.append(Noise(draw.label, free, support))
    return Plan(step, noises, _take_sums(step, facts))


def _within_moving_bounds(free: Node, support: Support, facts: Facts) -> tuple[Node, Node, Support]:
    """A value in the support, how much it stretches `free`, and the fixed support of `free`."""
    if facts.bound(support.upper) is None:
        return support.lower + free, ONE, Support(ZERO)
    if facts.bound(support.lower) is None:
        return support.upper - free, ONE, Support(ZERO)
    width = support.upper - support.lower
    return support.lower + width * free, width, Support(ZERO, ONE)


def _take_sums(step: Step, facts: Facts) -> list[Sum | Trajectory]:
    sums: list[Sum | Trajectory] = []
    count = -1
    while count < len(sums):
        count = len(sums)
        if trajectory := take_trajectory(step, facts):
            sums.append(trajectory)
        for piece, value in list(step.values.items()):
            unknown = {other.old for other in step.values if other is not piece}
            line = None if unknown.intersection(symbols_in([value])) else as_line(value, piece.old)
            if line is not None and not is_hidden(line.slope):
                sums.append(Sum(piece, *line))
                del step.values[piece]
    return sums
