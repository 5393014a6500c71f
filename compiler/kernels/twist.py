"""The kernels of a twisted particle filter, which leans towards the data that is still to come.

Two quadratics in the states are given for each row, as an extra input (Guarniero, Johansen and Lee,
2017). `psi`, the log of their ψ, stands for the log-likelihood of that row and all later ones, and
steers the step's normal noise, or else its counts. `lookahead`, the log of their ψ̃, stands for
that of the later rows alone, and is lent to the weights until the next row. The likelihood is
unbiased whatever they are, if the last lookahead is 0.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from driftline.compiler import linalg
from driftline.compiler.distributions.base import SMALLEST, is_finite
from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import clip, log
from driftline.compiler.ir.graph import Node, apply, concat, symbol, take, where
from driftline.compiler.ir.program import Block, Program, Variable
from driftline.compiler.ir.traversal import substitute
from driftline.compiler.kernels import blocks
from driftline.compiler.kernels.guide import MOST_GUIDED, steerable
from driftline.compiler.kernels.marginal import Marginal
from driftline.compiler.kernels.module import ModuleBuilder, Recipe
from driftline.compiler.kernels.particle import (
    MOST_UNROLLED_IN_MATRICES,
    PREAMBLE,
    ParticleModule,
    tile_layout,
)
from driftline.compiler.kernels.tilt import NamedCounts, linearised, tilt_counts
from driftline.compiler.structure import masks
from driftline.compiler.structure.noise import NamedNoise, noise_form, random_elements
from driftline.compiler.transforms.derivatives import AFFINE, degrees

MOST_FEATURES = 12  # the quadratics' coefficients grow as the square of this
MOST_TILTED = 32

# The last two rows that a particle carries.
LENT, FIT = symbol("state", "<lookahead>"), symbol("state", "<fit>")


class Quadratic(NamedTuple):
    """(slope + cross @ v) · u − |u @ root|² / 2, where u are the states' features and v the
    params'. The fields are arrays or nodes."""

    slope: Any
    cross: Any
    root: Any


class Twist(NamedTuple):
    """One row's input. A feature is (a state or its log − `centre`) × `scale`."""

    centre: Any
    scale: Any
    psi: Quadratic
    lookahead: Quadratic

    @classmethod
    def positions(cls, n: int, d: int) -> Twist:
        """Where each number is in the input, for n features of the states and d of the params."""
        shapes = [(n,), (n,), *[(n,), (n, d), (n, n)] * 2]
        sizes = [int(np.prod(shape)) for shape in shapes]
        parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        centre, scale, *rest = (p.reshape(s) for p, s in zip(parts, shapes, strict=True))
        return cls(centre, scale, Quadratic(*rest[:3]), Quadratic(*rest[3:]))

    @property
    def width(self) -> int:
        return 2 * (self.centre.size + sum(part.size for part in self.psi))


def can_twist(program: Program) -> bool:
    """Whether the step has normal noise to steer, and few enough random states."""
    form = noise_form(program, program.step)
    steered = masks.count(steerable(program, form.value, form.noises))
    return 0 < steered <= MOST_GUIDED and random_elements(program).sum() <= MOST_FEATURES


@functools.lru_cache(maxsize=8)
def can_tilt(program: Program) -> bool:
    """Whether the step has only counts to steer, and few enough of them and of random states."""
    noise = NamedCounts()
    recipe = blocks.advance(program, program.step, noise)
    if not 0 < sum(count.size for count in noise.counts) <= MOST_TILTED or can_twist(program):
        return False
    if random_elements(program).sum() > MOST_FEATURES:
        return False
    return linearised(concat(recipe.outputs), recipe.definitions, noise.counts) is not None


class _Writer:
    def __init__(self, program: Program, logged: tuple[bool, ...]) -> None:
        self.program, self.logged = program, np.array(logged)
        self.tilts = can_tilt(program)
        self.elements = np.flatnonzero(random_elements(program))
        d = sum(param.size for param in program.free_params)
        self.at, span = Twist.positions(len(logged), d), program.states[0].span
        self.given = Variable("<twist>", (self.at.width + 2,), span)
        self.place = Variable("<place>", (max(d, 1),), span)

    def features(self, states: Node, given: Node) -> Node:
        own = [take(states, k) for k in self.elements]
        raw = concat(
            log(apply("maximum", x + float(self.tilts), SMALLEST)) if logged else x
            for x, logged in zip(own, self.logged, strict=True)
        )
        return (raw - take(given, self.at.centre)) * take(given, self.at.scale)

    def quadratic(self, at: Quadratic, given: Node) -> tuple[Node, Node]:
        """Its slope at these params, and its root, which is lower-triangular."""
        slope, root = take(given, at.slope), np.tril(at.root + 1)
        if at.cross.size:
            slope += arrays.matmul(take(given, at.cross), self.place.symbol("param"))
        return slope, take(concat([0.0, given]), root)

    def transition(self, block: Block) -> Recipe:
        if self.tilts and block is self.program.step:
            return self._tilted_step()
        first, noise = block is self.program.init, NamedNoise()
        recipe = blocks.advance(self.program, block, noise)
        value = concat(recipe.outputs)
        given = self.given.symbol("input" if first else "next_input")
        u = self.features(recipe.written_out(value), given)
        steered, noises = steerable(self.program, u, list(noise.sources)), noise.sources
        if 0 < masks.count(steered) <= MOST_GUIDED:
            chosen, recipe.log_weight = self._steer(u, given, steered, noises)
            noises = noises | masks.scatter(steered, chosen, noises)
        recipe.definitions = noises | recipe.definitions
        recipe.outputs += [arrays.zeros((2,))] if first else [LENT, FIT]
        return recipe

    def _tilted_step(self) -> Recipe:
        """Each count is tilted by the slope of psi, damped by its curvature."""
        noise, given = NamedCounts(), self.given.symbol("next_input")
        recipe = blocks.advance(self.program, self.program.step, noise)
        recipe.definitions = noise.sources | recipe.definitions
        u = self.features(concat(recipe.outputs), given)
        found = linearised(u, recipe.definitions, noise.counts)
        assert found
        here, J, variances = found
        slope, root = self.quadratic(self.at.psi, given)
        G = arrays.matmul(arrays.transpose(J), root)
        pull = arrays.matmul(slope, J) - arrays.matmul(G, arrays.matmul(here, root))
        damping = 1 + arrays.total(variances * arrays.total(G * G, -1))
        tilt_counts(recipe, noise.counts, pull * (1 / damping))
        recipe.outputs += [LENT, FIT]
        return recipe

    def _steer(
        self, u: Node, given: Node, steered: masks.Masks, sources: dict[Node, Node]
    ) -> tuple[Node, Node]:
        """Noise from its prior times psi, by Gauss–Newton, and the log weight that it earns."""
        slope, root = self.quadratic(self.at.psi, given)
        size, slopes = masks.count(steered), masks.slopes(u, steered)
        linear = (degrees([u], dict(steered), self.program.constants)[u] <= AFFINE).all()
        point = arrays.zeros((size,))
        for _ in range(1 if linear else 2):
            here, J = substitute([u, slopes], sources | masks.scatter(steered, point, sources))
            G = arrays.matmul(arrays.transpose(J), root)
            lower = linalg.cholesky(np.eye(size) + arrays.matmul(G, arrays.transpose(G)))
            offset = arrays.matmul(here - arrays.matmul(J, point), root)
            pull = linalg.solve_lower(lower, arrays.matmul(slope, J) - arrays.matmul(G, offset))
            point = linalg.solve_transposed(lower, pull)
        (plain,) = substitute([masks.gather(steered)], sources)
        guided = linalg.solve_transposed(lower, pull + plain)
        pivots = functools.reduce(Node.__mul__, [lower[k, k] for k in range(size)])
        log_weight = 0.5 * arrays.total(plain**2 - guided**2) - log(pivots)
        works = is_finite(log_weight)
        return where(works, guided, plain), where(works, log_weight, 0.0)

    def observe(self, states: Node) -> Recipe:
        recipe, given = blocks.weigh(self.program), self.given.symbol("input")
        slope, root = self.quadratic(self.at.lookahead, given)
        power, reach = given[-2], given[-1]
        u = clip(self.features(states, given), -reach, reach)
        lookahead = arrays.total(slope * u - 0.5 * arrays.matmul(u, root) ** 2)
        recipe.outputs = [states, lookahead, recipe.log_weight]
        recipe.log_weight = power * recipe.log_weight + lookahead - LENT
        return recipe


@functools.lru_cache(maxsize=8)
def twisted_module(program: Program, logged: tuple[bool, ...]) -> ParticleModule:
    """`logged` says which of the random state elements are seen on a log scale. Where counts are
    tilted, that is the log of 1 more, since a count may be 0.

    Rows must be at most a step apart, with none before the first. The params' features follow the
    params in `theta`. Each row's twist is followed by the power that its likelihood is raised to,
    and by the size of feature beyond which the lookahead is flat.
    """
    writer = _Writer(program, logged)
    plain = Marginal(program, np.zeros(sum(state.size for state in program.states), bool))
    extended = dataclasses.replace(
        program, inputs=(*program.inputs, writer.given), params=(*program.params, writer.place)
    )
    carried = [*(state.symbol("state") for state in program.states), LENT, FIT]
    builder = ModuleBuilder(extended, carried, most_unrolled=MOST_UNROLLED_IN_MATRICES)
    builder.add("init", "Draw the first states, by psi.", writer.transition(program.init))
    builder.add("step", "Draw the next states, by psi.", writer.transition(program.step))
    observe = writer.observe(plain.belief.states)
    builder.add("observe", "Weigh the particles by the row's data and the lookahead.", observe)
    if (report := plain.report(predictive=False)).outputs:
        builder.add("report", "Compute what is reported besides the states.", report)
    layout = tile_layout(plain, predictive=False, extra_rows=2)
    return ParticleModule(builder.finish(PREAMBLE), layout, program, guided=True)
