"""Recipes that run a model's blocks as written: draw from each distribution, weigh by the data."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from driftline.common.errors import Span
from driftline.compiler.distributions import Noise
from driftline.compiler.distributions.base import is_finite
from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, broadcast, equal, literal, symbol, take, where
from driftline.compiler.ir.program import Block, Check, Draw, Program, Variable
from driftline.compiler.ir.traversal import symbols_in, walk
from driftline.compiler.kernels.module import Fault, Recipe
from driftline.compiler.ode.system import MOST_STEPS
from driftline.compiler.structure import masks
from driftline.compiler.structure.noise import state_symbols


def invalid_arguments(draw: Draw) -> Fault:
    if draw.stationary:
        whole = draw.distribution.support().whole
        problem = f"the step has no {'single ' * whole}stationary distribution for '{draw.label}'"
        other = "give it another start" if whole else "use Flat()"
        hint = f"keep the params to values at which the step forgets its start, or {other}"
        return Fault("invalid", problem, draw.span, hint)
    problem = f"the arguments of {draw.distribution.name} for '{draw.label}' are out of range"
    hint = draw.distribution.rule + _of_matrices(draw.distribution.nodes)
    return Fault("invalid", problem, draw.span, hint)


def _of_matrices(roots: list[Node]) -> str:
    """The end of a hint, if a matrix with no inverse may be the cause."""
    inverts = any(node.op == "inverse" for node in walk(roots))
    return "; or the matrix in solve or inv is singular" * inverts


def failed_checks(checks: Iterable[Check]) -> list[tuple[Node, Fault]]:
    return [(~check.holds, Fault("fatal", check.message, check.span)) for check in checks]


def is_solved(value: Node) -> bool:
    """Whether these are elements of the solution of `d/dt` lines."""
    return (value.args[0] if value.op == "take" else value).op == "solve"


def unsolved(name: str, site: Span) -> Fault:
    problem = f"the differential equations have no solution for '{name}' that can be followed"
    hint = (
        f"it blows up, a rate is not a number, or it needs over {MOST_STEPS:,} steps of the "
        "solver; `time step=` shares a long gap out, and a rate that flips back and forth at a "
        "threshold needs a smooth switch"
    )
    return Fault("invalid", problem, site, hint)


def not_finite(state: Variable, value: Node, block: Block) -> list[tuple[Node, Fault]]:
    """One fault for each statement that sets a part of the state."""
    sites, flat = block.sites[state.name], arrays.reshape(value, (state.size,))
    parts = {site: [k for k, at in enumerate(sites) if at == site] for site in dict.fromkeys(sites)}
    hint = "look for an overflow, a division by 0, or a root or logarithm of a negative number"
    hint += _of_matrices([value])
    return [
        (
            ~arrays.every(is_finite(take(flat, index if len(index) > 1 else index[0]))),
            unsolved(state.name, site)
            if is_solved(take(flat, index))
            else Fault("invalid", f"'{state.name}' is not a finite number", site, hint),
        )
        for site, index in parts.items()
    ]


def add_draws(recipe: Recipe, draws: Iterable[Draw], noise: Noise) -> None:
    for draw in draws:
        sample = draw.distribution.sample(noise, draw.value.shape)
        recipe.definitions[draw.value] = broadcast(sample, draw.value.shape)
        recipe.names[draw.value] = draw.label
        recipe.faults.append((~arrays.every(draw.distribution.valid()), invalid_arguments(draw)))


def in_order(faults: Sequence[tuple[Node, Fault]]) -> list[tuple[Node, Fault]]:
    """By line, so that a cause is blamed before its effects. An index is checked before its use."""
    return sorted(faults, key=lambda pair: (pair[1].span.line, pair[1].kind != "fatal"))


def advance(program: Program, block: Block, noise: Noise | None = None) -> Recipe:
    """Draw the states that `init` or `step` gives."""
    recipe = Recipe(faults=failed_checks(block.checks))
    add_draws(recipe, block.draws, noise or Noise())
    for state in program.states:
        recipe.outputs.append(block.values[state.name])
        recipe.names[block.values[state.name]] = state.name + "'" * (block is program.step)
        recipe.faults += not_finite(state, block.values[state.name], block)
    recipe.faults = in_order(recipe.faults)
    return recipe


def on_arrival(program: Program, states: Node) -> dict[Node, Node]:
    """What the symbols of `observe` stand for, at the end of a step to these states."""
    every = np.ones(states.size, bool)
    return {
        **masks.scatter(masks.split(state_symbols(program), every), states),
        **{given.symbol("input"): given.symbol("next_input") for given in program.inputs},
        symbol("time"): symbol("next_time"),
    }


def measured(draw: Draw) -> tuple[Node, Node]:
    """The data for an observed draw, and which of its elements are present."""
    assert draw.observed is not None
    obs, index = draw.observed
    data = take(obs.symbol("data"), index)
    return data, equal(data, data)


def _upstream(draw: Draw, block: Block) -> set[Node]:
    """Every node that a draw's arguments depend on, through earlier draws too."""
    nodes = set(walk(draw.distribution.nodes))
    for earlier in reversed(block.draws):
        if earlier.value in nodes:
            nodes.update(walk(earlier.distribution.nodes))
    return nodes


def weigh(program: Program, apart: Sequence[Draw] = ()) -> Recipe:
    """The log density of a row's data, but for the draws that are weighed `apart`.

    Local draws are sampled, which keeps the estimate unbiased. A missing observation checks
    nothing, so whatever feeds only missing ones cannot fail.
    """
    block, recipe, noise = program.observe, Recipe(), Noise()
    draws = block.draws
    read = set(symbols_in(node for draw in draws for node in draw.distribution.nodes))
    feeds = {draw: _upstream(draw, block) for draw in draws if draw.observed}
    rejected: dict[Draw, Node] = {}

    def fed_by(node: Node) -> tuple[Node, Node, Node]:
        """Whether any, and all, of what it feeds is present; and whether that has no density."""
        some, every, broken = literal(False), literal(True), literal(False)
        for draw in (draw for draw, nodes in feeds.items() if node in nodes):
            present = measured(draw)[1]
            some, every = some | arrays.some(present), every & arrays.every(present)
            broken |= rejected[draw]
        return some, some & every, broken

    for draw in feeds:
        law, (data, present) = draw.distribution, measured(draw)
        counted = arrays.some(present, -1) if law.event_rank else present
        terms = 0.0 if draw in apart else law.log_density(data, present)
        density = arrays.total(where(counted, terms, 0.0))
        rejected[draw] = ~arrays.every(law.valid() | ~counted) | ~(density < math.inf)
        impossible = Fault("impossible", f"the observed '{draw.label}' is impossible", draw.span)
        recipe.log_weight += density
        recipe.faults += [
            (rejected[draw], invalid_arguments(draw)),
            (equal(density, -math.inf), impossible),
        ]
    for draw in (draw for draw in draws if draw.value in read):
        law = draw.distribution
        valid = law.valid()[..., None] if law.event_rank else law.valid()
        value = where(valid, law.sample(noise, draw.value.shape), math.nan)
        some, every, broken = fed_by(draw.value)
        if draw.observed:
            data, present = measured(draw)
            value = where(present, data, value)
            if law.event_rank:
                problem = f"'{draw.label}' is partly missing, but a later line reads it"
                partial = arrays.some(arrays.some(present, -1) & ~arrays.every(present, -1))
                recipe.faults.append((some & partial, Fault("fatal", problem, draw.span)))
        recipe.definitions[draw.value] = broadcast(value, draw.value.shape)
        recipe.names[draw.value] = draw.label
        recipe.faults.append((~arrays.every(valid) & (every | broken), invalid_arguments(draw)))
    for check, (failed, fault) in zip(block.checks, failed_checks(block.checks), strict=True):
        _, every, broken = fed_by(check.subject)
        recipe.faults.append((failed & (every | broken), fault))
    recipe.faults = in_order(recipe.faults)
    return recipe


def report(program: Program, predictive: bool, noise: Noise) -> Recipe:
    """The outputs, and then, if `predictive`, a draw of each obs."""
    recipe = Recipe()
    for output in program.outputs:
        recipe.outputs.append(output.value)
        recipe.faults += failed_checks(output.checks)
    if predictive:
        recipe.faults += failed_checks(program.observe.checks)
        add_draws(recipe, program.observe.draws, noise)
        recipe.outputs += [program.observe.values[obs.name] for obs in program.observations]
    recipe.faults = in_order(recipe.faults)
    return recipe
