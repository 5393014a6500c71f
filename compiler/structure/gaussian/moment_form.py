"""A block with each draw replaced by the normal distribution that has its mean and variance."""

from __future__ import annotations

import functools

import numpy as np

from driftline.common.errors import ModelError, Span
from driftline.compiler.distributions import Distribution
from driftline.compiler.distributions.derived import Derived
from driftline.compiler.distributions.vector import MvNormal
from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import sqrt
from driftline.compiler.ir.graph import (
    Node,
    broadcast,
    concat,
    equal,
    positions,
    symbol,
    take,
    where,
)
from driftline.compiler.ir.program import Block, Draw, Program
from driftline.compiler.ir.traversal import resolve, substitute
from driftline.compiler.structure.masks import Flags, Masks


class MomentForm:
    """`value` is the block's states or obs end to end, as a function of standard normal `noises`.

    Each draw is its mean plus a scale times a noise. A scale is a symbol in `value`, because the
    filters take it at the centre, where the states are at their means and every noise is 0. If
    `given_data`, a line that reads an obs gets the measured value where there is one. The draws of
    a `Flat()` start are the symbols in `flat`, which are 0 at the centre too.
    """

    def __init__(self, program: Program, block: Block, given_data: bool = True) -> None:
        self.block = block
        self.variables = program.observations if block is program.observe else program.states
        self.noises: dict[Node, Draw] = {}
        self.flat: list[Node] = []
        self._scales: dict[Node, Node] = {}
        self._read: dict[Node, Node] = {}
        own = {}
        for draw in block.draws:
            drawn = broadcast(self._drawn(draw.distribution, draw), draw.value.shape)
            own[draw.value] = self._read[draw.value] = drawn
            if draw.observed and given_data:
                data = take(draw.observed[0].symbol("data"), draw.observed[1])
                self._read[draw.value] = where(equal(data, data), data, drawn)
        self.written = concat(block.values[variable.name] for variable in self.variables)
        (outermost,) = substitute([self.written], own)
        self.value = resolve([outermost], self._read)[outermost]
        self.quiet = {noise: arrays.zeros(noise.shape) for noise in (*self.noises, *self.flat)}

    def _drawn(self, law: Distribution, draw: Draw) -> Node:
        if not law.proper:
            self.flat.append(symbol("draw", f"<flat {len(self.flat)}>", draw.value.shape))
            return self.flat[-1]
        if isinstance(law, Derived):
            value = law.transform.forward(self._drawn(law.base, draw))
            rounding = law.rounding  # its error is taken as uniform over one step
            return value + self._spread(rounding.width / 12**0.5, draw) if rounding else value
        moments = law.moments()
        if moments is None:
            raise ModelError(
                f"'{draw.label}' is drawn from {law.name}, which has no known mean and variance",
                draw.span,
                "Gaussian filters need both; use --method smc",
            )
        mean, variance = moments
        if not law.event_rank:
            return mean + self._spread(root_of(variance), draw)
        return mean + self._spread(MvNormal(mean, variance).factor(), draw, by_matrix=True)

    def _spread(self, scale: Node, draw: Draw, by_matrix: bool = False) -> Node:
        shape, number = draw.value.shape, len(self.noises)
        noise, frozen = (
            symbol("draw", f"<noise {number}>", shape),
            symbol("draw", f"<scale {number}>", scale.shape),
        )
        self.noises[noise], self._scales[frozen] = draw, scale
        if not by_matrix:
            return frozen * noise
        factors = broadcast(frozen, (*shape, shape[-1]))
        return concat(
            [arrays.matmul(factors[at], noise[at]) for at in np.ndindex(shape[:-1])], shape
        )

    def centred(self, roots: list[Node]) -> list[Node]:
        """Expressions in draws, noises and scales, with all of them taken at the centre."""
        done = resolve(roots, *self._centre)
        return [done[root] for root in roots]

    @functools.cached_property
    def _centre(self) -> tuple[dict[Node, Node], dict[Node, Node]]:
        """What each symbol is at the centre, and all that has been taken there so far."""
        means = dict(zip(self._read, substitute([*self._read.values()], self.quiet), strict=True))
        definitions = {**self.quiet, **means, **self._scales}
        return definitions, resolve([], definitions)

    @functools.cached_property
    def unfrozen(self) -> Node:
        """`value` with scales that still depend on the states, to show what matters to it."""
        return substitute(
            [self.value], dict(zip(self._scales, self.centred([*self._scales]), strict=True))
        )[0]

    @property
    def sites(self) -> list[Span]:
        """The statement that sets each element of `value`."""
        return [site for variable in self.variables for site in self.block.sites[variable.name]]

    @property
    def circular(self) -> Flags:
        """The elements of `value` that are drawn as angles."""
        angles = [draw for draw in self.block.draws if draw.distribution.support().circular]
        return self.drawn_directly(angles)

    def drawn_directly(self, draws: list[Draw]) -> Flags:
        """The elements of `value` that are elements of these draws, with nothing done to them."""
        values = {draw.value for draw in draws}
        return _copies(self.written, values).ravel()


def placed(values: Node, flags: Flags) -> Node:
    """The rows of `values` where the flags are set, and rows of zeros between them."""
    if flags.all():
        return values
    index = np.zeros((flags.size, *values.shape[1:]), int)
    index[flags] = 1 + positions(values.shape)
    return take(concat([0.0, values]), index)


def directions(varying: Masks, matrix: Node) -> dict[Node, Node]:
    """A matrix with a row for each masked element, as (*shape, columns) for each symbol."""
    found, start = {}, 0
    for node, mask in varying.items():
        rows = placed(matrix[start : start + mask.sum()], mask.ravel())
        found[node] = arrays.reshape(rows, (*node.shape, matrix.shape[1]))
        start += int(mask.sum())
    return found


def _copies(node: Node, sources: set[Node]) -> Flags:
    if node.op == "take":
        return np.asarray(_copies(node.args[0], sources).ravel()[node.attr])
    if node.op == "concat":
        return np.concatenate([_copies(part, sources).ravel() for part in node.args])
    return np.full(node.shape, node in sources)


def root_of(variance: Node) -> Node:
    """The sd, which is simply s if the variance is written s * s."""
    is_square = variance.op == "multiply" and variance.args[0] is variance.args[1]
    return variance.args[0] if is_square else sqrt(variance)
