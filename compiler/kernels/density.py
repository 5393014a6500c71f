"""The density of a step's new states given its old ones, which backward sampling needs."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from driftline.compiler import linalg
from driftline.compiler.distributions.real import Normal
from driftline.compiler.distributions.vector import MvNormal
from driftline.compiler.ir import arrays
from driftline.compiler.ir.evaluate import evaluate
from driftline.compiler.ir.functions import log
from driftline.compiler.ir.graph import Node, broadcast, concat, literal, symbol, take, where
from driftline.compiler.ir.operations import LOG_ROOT_2PI
from driftline.compiler.ir.program import Block, Draw, Program
from driftline.compiler.ir.traversal import resolve, substitute, symbols_in, walk
from driftline.compiler.kernels.module import Module, ModuleBuilder, Recipe
from driftline.compiler.structure import masks
from driftline.compiler.structure.noise import (
    NamedNoise,
    depends,
    random_elements,
    reads,
    state_symbols,
)
from driftline.compiler.transforms.derivatives import AFFINE, degrees
from driftline.compiler.transforms.elementwise import elementwise_parts
from driftline.compiler.transforms.inversion import distribution_of, source
from driftline.compiler.transforms.unwinding import NotInvertible


def new_states(program: Program) -> Node:
    return symbol("state", "<new>", (sum(state.size for state in program.states),))


def step_density(program: Program) -> Node | None:
    """The log density of `new_states`, or None if some of them follow from the old ones alone, or
    depend on their noise in a way that cannot be undone."""
    density = _density(program, program.step)
    return _density(program, _as_draws(program)) if density is None else density


def _as_draws(program: Program) -> Block:
    """The step, with each state that is monotone in a draw of its own drawn directly."""
    step = program.step
    # A state that reads another's new value has the longer expression, and must come after it.
    for name in sorted(step.values, key=lambda name: len(walk([program.step.values[name]]))):
        step = _drawn_directly(program, step, name) or step
    return step


def _drawn_directly(program: Program, step: Block, name: str) -> Block | None:
    value = step.values[name]
    read = set(symbols_in([value])) - set(step.values.values())
    own = [draw for draw in step.draws if draw.value in read]
    if len(own) != 1:
        return None
    draw, support = own[0], own[0].distribution.support()
    if support.whole or support.circular or support.total is not None:
        return None

    def static(node: Node) -> np.ndarray | None:
        known = program.constants
        return evaluate(node, known) if set(symbols_in([node])) <= known.keys() else None

    try:
        (_, expression), *others = elementwise_parts(value, {draw.value})
        if others or value.shape != draw.value.shape:
            return None
        if source(expression, draw.value)[0] is not draw.value:
            return None
        law = distribution_of(expression, draw.value, draw.distribution, static)
    except NotInvertible:
        return None
    direct = replace(draw, value=symbol("draw", f"<{name}'>", value.shape), distribution=law)

    def rewritten(node: Node) -> Node:
        return substitute([node], {value: direct.value})[0]

    values = {key: rewritten(node) for key, node in step.values.items()}
    draws = tuple(
        direct
        if other is draw
        else replace(other, distribution=other.distribution.mapped(rewritten))
        for other in step.draws
    )
    roots = [*values.values(), *(node for other in draws for node in other.distribution.nodes)]
    if law.measure != "density" or reads(roots, {draw.value}):
        return None
    return replace(step, draws=draws, values=values)


def _density(program: Program, step: Block) -> Node | None:
    new = new_states(program)
    value = concat(step.values[state.name] for state in program.states)
    rows = {take(value, k): k for k in range(value.size)}
    recovered: dict[Node, Node] = {}
    hidden: list[Draw] = []
    settled = np.zeros(value.size, bool)
    for draw in step.draws:
        index = [rows.get(take(draw.value, k), -1) for k in range(draw.value.size)]
        if min(index) >= 0:
            recovered[draw.value] = take(new, np.reshape(index, draw.value.shape))
            settled[index] = True
        else:
            hidden.append(draw)
    density = literal(0.0)
    for draw in (draw for draw in step.draws if draw.value in recovered):
        law = draw.distribution
        if reads(law.nodes, {other.value for other in hidden}):
            return None
        terms = arrays.total(law.log_density(draw.value))
        density += where(arrays.every(law.valid()), terms, -np.inf)
    if not all(isinstance(draw.distribution, Normal | MvNormal) for draw in hidden):
        return None
    noise = NamedNoise()
    samples = {
        d.value: broadcast(d.distribution.sample(noise, d.value.shape), d.value.shape)
        for d in hidden
    }
    value = resolve([value], samples)[value]
    sources = {name: np.ones(name.shape, bool) for name in noise.sources}
    degree = degrees([value], sources, program.constants)[value]
    uncertain = masks.split(state_symbols(program), random_elements(program))
    noisy = np.flatnonzero(degree)
    copied = depends(program, value, uncertain) & ~settled & (degree == 0)
    if copied.any() or (degree > AFFINE).any() or noisy.size > masks.count(sources):
        return None
    if noisy.size:
        quiet = {name: arrays.zeros(name.shape) for name in sources}
        mean, slopes = substitute([value[noisy], masks.slopes(value[noisy], sources)], quiet)
        lower = linalg.triangularise(slopes)
        z = linalg.solve_lower(lower, new[noisy] - mean)
        density -= arrays.total(0.5 * z * z + log(arrays.diagonal(lower)) + LOG_ROOT_2PI)
    return substitute([density], recovered)[0]


@functools.lru_cache(maxsize=16)
def density_module(program: Program) -> Module | None:
    """One kernel, `density`, whose tile holds the old states and then the new."""
    density = step_density(program)
    if density is None:
        return None
    builder = ModuleBuilder(program, [*state_symbols(program), new_states(program)])
    builder.add("density", "Weigh by the density of the step.", Recipe(log_weight=density))
    return builder.finish("The density of a step, generated by Driftline.")
