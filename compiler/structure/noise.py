"""A block as a function of standard normal noise, with every other random source left in place.

Written this way, a Student's t or a mixture is normal once its scale or component is drawn.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from driftline.compiler.distributions import Noise
from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, Shape, Value, broadcast, concat, symbol
from driftline.compiler.ir.program import Block, Program
from driftline.compiler.ir.traversal import resolve, walk
from driftline.compiler.structure.masks import Flags, split
from driftline.compiler.transforms.derivatives import degrees


class NamedNoise(Noise):
    """Gives a symbol in place of each normal source. `sources` maps the symbols to the sources."""

    def __init__(self) -> None:
        super().__init__()
        self.sources: dict[Node, Node] = {}

    def __call__(self, kind: str, shape: Shape, *arguments: Value) -> Node:
        source = super().__call__(kind, shape, *arguments)
        if kind != "normal":
            return source
        name = symbol("draw", f"<noise {len(self.sources)}>", shape)
        self.sources[name] = source
        return name


class NoiseForm(NamedTuple):
    """`value` is the new states end to end, and `guards` the conditions that the block checks."""

    value: Node
    guards: list[Node]
    noises: list[Node]


def state_symbols(program: Program) -> list[Node]:
    return [state.symbol("state") for state in program.states]


def noise_form(program: Program, block: Block) -> NoiseForm:
    noise = NamedNoise()
    samples = {
        draw.value: broadcast(draw.distribution.sample(noise, draw.value.shape), draw.value.shape)
        for draw in block.draws
    }
    value = concat(block.values[state.name] for state in program.states)
    guards = [arrays.every(draw.distribution.valid()) for draw in block.draws]
    guards += [check.holds for check in block.checks]
    done = resolve([value, *guards], samples)
    return NoiseForm(done[value], [done[guard] for guard in guards], list(noise.sources))


def depends(program: Program, value: Node, masks: dict[Node, Flags]) -> Flags:
    return degrees([value], masks, program.constants)[value] > 0


def spread(program: Program, step: Node, seeds: Flags, within: Flags | bool = True) -> Flags:
    """The seeded state elements, and all those that they reach in later steps."""
    while True:
        reached = seeds | within & depends(program, step, split(state_symbols(program), seeds))
        if (reached == seeds).all():
            return seeds
        seeds = reached


def drawn_on(program: Program, block: Block) -> Flags:
    """The state elements that take something from the block's own draws."""
    value = concat(block.values[state.name] for state in program.states)
    return depends(program, value, {d.value: np.ones(d.value.shape, bool) for d in block.draws})


def random_elements(program: Program) -> Flags:
    """The state elements that are not determined by the params and the inputs."""
    step = noise_form(program, program.step).value
    return spread(program, step, drawn_on(program, program.init) | drawn_on(program, program.step))


def reads(roots: list[Node], symbols: set[Node]) -> bool:
    return not symbols.isdisjoint(walk(roots))
