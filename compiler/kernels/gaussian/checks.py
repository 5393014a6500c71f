"""What the kernels of the Gaussian filters check, and the line that each check blames."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import absolute, floor
from driftline.compiler.ir.graph import Node, concat, equal, literal, take, where
from driftline.compiler.ir.program import Draw, Program
from driftline.compiler.kernels import blocks
from driftline.compiler.kernels.gaussian.transforms import Image
from driftline.compiler.kernels.module import Fault
from driftline.compiler.structure.gaussian.moment_form import MomentForm
from driftline.compiler.structure.masks import Masks
from driftline.compiler.structure.noise import depends, reads

Faults = list[tuple[Node, Fault]]
ROUND_OFF = 1e-13  # an sd below this share of a measurement is none at all


def _random_counts(form: MomentForm, states: Masks) -> set[Node]:
    """Each random count among the arguments of a draw. Its mean need not be whole."""
    laws = [draw.distribution for draw in form.block.draws]
    counts = {n for law in laws for n in law.count_arguments.values()}
    return {n for n in counts if reads([n], {*states, *(draw.value for draw in form.block.draws)})}


def failed_checks(form: MomentForm, states: Masks) -> Faults:
    excused = _random_counts(form, states)
    pairs = blocks.failed_checks(c for c in form.block.checks if c.subject not in excused)
    return [(form.centred([failed])[0], fault) for failed, fault in pairs]


def of_advance(form: MomentForm, states: Masks, image: Image) -> Faults:
    invalid = [
        (~arrays.every(_in_range(form, states, draw)), blocks.invalid_arguments(draw))
        for draw in form.block.draws
    ]
    return blocks.in_order(
        failed_checks(form, states) + invalid + _unusable(form, image, literal(True))
    )


def of_observe(
    program: Program, form: MomentForm, states: Masks, image: Image, data: Node, sds: Node
) -> Faults:
    """A missing observation checks nothing, and nor does whatever feeds only missing ones.

    `sds` are those of each element given the ones before it.
    """
    present, faults = equal(data, data), []
    for draw in form.block.draws:
        if draw.observed:
            counted = blocks.measured(draw)[1]
            counted = arrays.some(counted, -1) if draw.distribution.event_rank else counted
        else:
            own = {n: np.ones(n.shape, bool) for n, d in form.noises.items() if d is draw}
            counted = arrays.some(present & depends(program, form.unfrozen, own))
        failed = arrays.some(counted & ~_in_range(form, states, draw))
        faults.append((failed, blocks.invalid_arguments(draw)))
    faults += _unusable(form, image, present)
    # An index out of range gives NaN, which shows whether anything present has read it.
    spoilt = arrays.some(concat(failed for failed, _ in faults))
    faults += [(failed & spoilt, fault) for failed, fault in failed_checks(form, states)]
    noiseless = equal(_squares(image.fresh), 0)
    certain = present & (sds <= where(noiseless, ROUND_OFF * absolute(data), 0.0))
    problem = "'{}' has no variance left, so it has no density"
    hint = "give it some noise, or give noise to the states that it measures"
    return blocks.in_order(faults) + _by_site(form, certain, problem, hint)


def _in_range(form: MomentForm, states: Masks, draw: Draw) -> Node:
    """Whether the arguments are valid at the centre."""
    law = draw.distribution
    random = _random_counts(form, states) if law.count_arguments else set()
    if whole := {key: floor(n) for key, n in law.count_arguments.items() if n in random}:
        law = dataclasses.replace(law, **whole)
    return form.centred([law.valid()])[0]


def _squares(rows: Node) -> Node:
    return arrays.total(rows * rows, -1)


def _unusable(form: MomentForm, image: Image, counted: Node) -> Faults:
    size = absolute(image.mean) + (_squares(image.carried) + _squares(image.fresh))
    problem = "the mean or the variance of '{}' is not a finite number"
    hint = (
        "look for an overflow, a draw with no variance, or a division, root or logarithm "
        "at or near the edge of its range"
    )
    values = [form.block.values[variable.name] for variable in form.variables]
    solved = [blocks.is_solved(take(value, k)) for value in values for k in range(value.size)]
    names = [variable.name for variable in form.variables for _ in range(variable.size)]
    faults = [
        (~(absolute(image.mean[k]) < math.inf), blocks.unsolved(names[k], form.sites[k]))
        for k in np.flatnonzero(solved)[:1]  # they all fail together
    ]
    return faults + _by_site(form, counted & ~(size < math.inf), problem, hint)


def _by_site(form: MomentForm, failed: Node, problem: str, hint: str) -> Faults:
    """A fault for each statement, given whether each element of the block's value has it."""
    names = [variable.name for variable in form.variables for _ in range(variable.size)]
    parts: dict[Fault, list[int]] = {}
    for k, (name, site) in enumerate(zip(names, form.sites, strict=True)):
        parts.setdefault(Fault("invalid", problem.format(name), site, hint), []).append(k)
    return [(arrays.some(take(failed, index)), fault) for fault, index in parts.items()]
