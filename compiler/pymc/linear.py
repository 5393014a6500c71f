"""Split off the states that a Kalman recursion integrates out, where NUTS could not move them.

That is so if a reading is exact, as the path then has no density. Flat and stationary starts take
the same way, since NUTS is slow among many that are tied together.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from driftline.compiler import matrices
from driftline.compiler.distributions import Distribution
from driftline.compiler.distributions.base import TRUE
from driftline.compiler.distributions.flat import Flat
from driftline.compiler.distributions.real import Normal
from driftline.compiler.distributions.vector import MvNormal
from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, broadcast, concat, symbol
from driftline.compiler.ir.program import Block, Draw, Program, Variable
from driftline.compiler.ir.traversal import resolve, substitute, walk
from driftline.compiler.pymc.facts import Facts
from driftline.compiler.pymc.noise import standardise
from driftline.compiler.structure.noise import reads
from driftline.compiler.structure.noiseless import noiseless_obstacle
from driftline.compiler.transforms.derivatives import AFFINE, degrees, jacobian


class Moments(NamedTuple):
    """A block gives `offset + matrix @ x + noise`. For `init`, x is the flat unknowns."""

    offset: Node
    matrix: Node
    covariance: Node
    draws: tuple[Draw, ...]


class Linear(NamedTuple):
    states: tuple[Variable, ...]
    init: Moments
    step: Moments
    observe: Moments
    flats: int


@functools.lru_cache(maxsize=4)
def split_linear(program: Program) -> tuple[Program, Linear | None]:
    """The program with only the states that no draw reaches, and the form of the others."""
    awkward = program.flat_starts or any(draw.stationary for draw in program.init.draws)
    if program.series_column or not program.observations:
        return program, None
    if not (awkward or noiseless_obstacle("nuts", program)):
        return program, None
    states = _random_states(program)
    unknowns = [state.symbol("state") for state in states]
    flats = [draw.value for draw in program.flat_starts]
    forms = [
        _moments(program, program.init, states, flats),
        _moments(program, program.step, states, unknowns),
        _moments(program, program.observe, program.observations, unknowns),
    ]
    init, step, observe = forms
    if not (states and init and step and observe):
        return program, None
    rest = replace(
        program,
        states=tuple(state for state in program.states if state not in states),
        init=replace(program.init, draws=()),
        step=replace(program.step, draws=()),
        observe=replace(program.observe, draws=()),
    )
    return rest, Linear(states, init, step, observe, sum(node.size for node in flats))


def has_valid_scale(draw: Draw, facts: Facts) -> Node:
    """A stationary covariance is valid wherever it is a number."""
    law = draw.distribution
    if isinstance(law, Normal):
        return TRUE if facts.is_positive(law.sigma) else law.sigma >= 0
    return TRUE if draw.stationary else standardise(draw.value, law, facts).valid


def _random_states(program: Program) -> tuple[Variable, ...]:
    blocks = (program.init, program.step)
    random = {draw.value for block in blocks for draw in block.draws}
    while more := {
        state.symbol("state")
        for state in program.states
        if state.symbol("state") not in random
        and reads([block.values[state.name] for block in blocks], random)
    }:
        random |= more
    return tuple(state for state in program.states if state.symbol("state") in random)


def _covariance(law: Distribution, value: Node) -> Node:
    if isinstance(law, Normal):
        return arrays.diagonal_matrix(concat([broadcast(law.sigma * law.sigma, value.shape)]))
    each = broadcast(law.arguments["cov"], (*value.shape, value.shape[-1]))
    return matrices.block_diag(*(each[at] for at in np.ndindex(value.shape[:-1])))


def _moments(
    program: Program, block: Block, variables: tuple[Variable, ...], unknowns: list[Node]
) -> Moments | None:
    """None unless the block is linear and Gaussian."""
    draws = tuple(draw for draw in block.draws if type(draw.distribution) is not Flat)
    if not variables or not all(isinstance(d.distribution, Normal | MvNormal) for d in draws):
        return None
    noises = [symbol("draw", f"{d.value.attr.name} noise", d.value.shape) for d in draws]
    pairs = zip(draws, noises, strict=True)
    drawn = {d.value: d.distribution.arguments["mu"] + noise for d, noise in pairs}
    written = [concat(block.values[variable.name] for variable in variables)]
    written += [_covariance(draw.distribution, draw.value) for draw in draws]
    done = resolve(written, drawn)
    value, *covariances = roots = [done[node] for node in written]
    varying = dict.fromkeys([*unknowns, *noises], True)
    degree = degrees(roots, varying, program.constants)
    if (degree[value] > AFFINE).any() or any(degree[node].any() for node in covariances):
        return None
    if any(node.op == "solve" and degree[node].any() for node in walk(roots)):
        return None
    total = arrays.zeros((value.size, value.size))
    for noise, covariance in zip(noises, covariances, strict=True):
        loadings = jacobian(value, [noise])
        total += arrays.matmul(arrays.matmul(loadings, covariance), arrays.transpose(loadings))
    matrix = jacobian(value, unknowns) if unknowns else arrays.zeros((value.size, 1))
    at_zero = {node: arrays.zeros(node.shape) for node in varying}
    offset, matrix, total = substitute([value, matrix, total], at_zero)
    return Moments(offset, matrix, total, draws)
