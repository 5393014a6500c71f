"""The `each param`s that no filter carries, as functions of coordinates that have no bounds.

A series' *point* is the shared model's `theta`, then the coordinates that are maximised over, and
then those that are integrated out. A normal effect's coordinates are its standard normal noise, so
that nothing is lost to rounding as its spread nears 0.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

from driftline.compiler.codegen.memory import lay_out
from driftline.compiler.distributions import Noise
from driftline.compiler.distributions.base import is_finite
from driftline.compiler.distributions.positive import LogNormal
from driftline.compiler.distributions.real import Normal
from driftline.compiler.distributions.vector import MvNormal
from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import (
    Node,
    Shape,
    Value,
    broadcast,
    concat,
    literal,
    symbol,
    where,
)
from driftline.compiler.ir.program import Draw, Program, Variable
from driftline.compiler.ir.traversal import resolve, substitute
from driftline.compiler.kernels.module import Module, ModuleBuilder, Recipe
from driftline.compiler.priors import chart_of
from driftline.compiler.transforms.derivatives import NoDerivative
from driftline.compiler.transforms.reverse import vjp


class EffectsModule(NamedTuple):
    """Three kernels, whose `x` is a point. `params` gives the series' `theta` and then the log
    density of the coordinates. `slopes` gives the gradient of that density plus a function whose
    slopes by `theta` are in `log_weight`. `start` gives the coordinates of typical values.

    `owners` has the param of each coordinate, of which the first few are `maximised`.
    """

    module: Module
    owners: tuple[Variable, ...]
    maximised: int
    point: list[Node]
    theta: Node  # in those symbols


class _Effect(NamedTuple):
    coordinates: Node
    value: Node
    log_density: Node
    start: Node


class _GivenNoise(Noise):
    def __init__(self, given: Node) -> None:
        self._given = given

    def __call__(self, kind: str, shape: Shape, *arguments: Value) -> Node:
        return self._given


def _standard(z: Node) -> Node:
    return arrays.total(Normal().log_density(z))


def _effect(program: Program, param: Variable, prior: Draw, maximised: bool) -> _Effect:
    law, x = prior.distribution, param.symbol("param")
    valid = arrays.every(law.valid())
    if isinstance(law, Normal | LogNormal | MvNormal):
        z = symbol("draw", f"<{param.name}>", x.shape)
        value = broadcast(law.sample(_GivenNoise(z), x.shape), x.shape)
        return _Effect(z, value, where(valid, _standard(z), -math.inf), arrays.zeros(z.shape))
    z, value, log_jacobian, inverse = chart_of(x, law.support(), Noise())
    start, density = arrays.zeros(z.shape), literal(0.0)
    if law.proper and (moments := law.moments()):
        (middle,) = substitute([inverse], {x: broadcast(moments[0], x.shape)})
        start = where(is_finite(middle), middle, 0.0)
    if not maximised:
        own = arrays.total(law.log_density(x)) + arrays.total(log_jacobian)
        density = where(valid, own, -math.inf)
    flags = [given.symbol("input") for given in program.inputs if given.value_of == param.name]
    if flags and not law.proper:  # where it is set it goes unread, and must still have a peak
        density = where(flags[-1] > 0, _standard(z) - maximised * _standard(start), density)
    return _Effect(z, value, density, start)


def has_smooth_effects(program: Program) -> bool:
    """Whether `effects_module` can be built."""
    own = (p for p in program.priors if p.label not in program.fixed)
    names = {param.name for param in program.params if param.each}
    if any(prior.label in names and prior.distribution.support().whole for prior in own):
        return False
    try:
        effects_module(program, False)
    except NoDerivative:
        return False
    return True


@functools.lru_cache(maxsize=16)
def effects_module(program: Program, maximise_flat: bool) -> EffectsModule:
    """For the model of one series, whose free `each param`s are the effects.

    Raises:
        NoDerivative: if a distribution needs one that is not known.
    """
    own = [
        (param, prior, maximise_flat and not prior.distribution.proper)
        for param, prior in zip(program.params, program.priors, strict=True)
        if param.each and param in program.free_params
    ]
    own.sort(key=lambda parts: not parts[2])
    effects = {parts[0]: _effect(program, *parts) for parts in own}
    shared = [param.symbol("param") for param in program.params if param not in effects]
    point = [*shared, symbol("draw", "<end>"), *(e.coordinates for e in effects.values())]
    theta = concat([*(param.symbol("param") for param in program.params), 0.0])
    whole = concat([theta, sum((e.log_density for e in effects.values()), literal(0.0))])
    start = concat(e.start for e in effects.values())
    values = {param.symbol("param"): e.value for param, e in effects.items()}
    written = resolve([whole], values)[whole]
    start = resolve([start], values | {e.coordinates: e.start for e in effects.values()})[start]
    weights = symbol("draw", "<weights>", theta.shape)
    builder = ModuleBuilder(program, point, tiled=False)
    builder.places |= lay_out("log_weight", [weights], False)
    builder.add("params", "A series' params, and its effects' density.", Recipe([written]))
    slopes = vjp({written: concat([weights, 1.0])}, point)
    builder.add("slopes", "Carry a gradient back to the point.", Recipe(slopes))
    builder.add("start", "Where a search begins.", Recipe([start]))
    return EffectsModule(
        builder.finish("The params of each series, generated by Driftline."),
        tuple(param for param, e in effects.items() for _ in range(e.coordinates.size)),
        sum(effects[param].coordinates.size for param, _, maximised in own if maximised),
        point,
        written[:-1],
    )
