"""The joint prior of the free params, on coordinates that have no bounds."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.common.errors import ModelError
from driftline.compiler.distributions import Distribution, Noise, Support, correlation
from driftline.compiler.distributions.base import is_finite, log_sum
from driftline.compiler.ir import arrays
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.functions import clip, exp, floor, log, wrap_angle
from driftline.compiler.ir.graph import (
    Node,
    Shape,
    apply,
    broadcast,
    concat,
    is_literal,
    literal,
    symbol,
    where,
)
from driftline.compiler.ir.program import Program
from driftline.compiler.ir.traversal import resolve
from driftline.compiler.structure.angles import whole_turns

Floats = NDArray[np.float64]

# Coordinates much beyond these would round to a bound of the support, or to the floor of a draw.
LARGEST_LOG, LARGEST_LOGIT = 670.0, 36.0


class _Chart(NamedTuple):
    """A param from its coordinates, the log Jacobian of that, and the coordinates of a param."""

    coordinates: Node
    value: Node
    log_jacobian: Node
    inverse: Node


def _circle(x: Node, start: float, length: float) -> _Chart:
    """The coordinate is in radians, and goes on round the circle: the density repeats."""
    z, radius = symbol("draw", f"<{x.attr.name}>", x.shape), length / math.tau
    middle, log_jacobian = start + length / 2, broadcast(literal(math.log(radius)), x.shape)
    return _Chart(z, middle + radius * wrap_angle(z), log_jacobian, (x - middle) / radius)


def _correlations(x: Node) -> _Chart:
    order = x.shape[-1]
    z = symbol("draw", f"<{x.attr.name}>", (*x.shape[:-2], order * (order - 1) // 2))
    value, log_jacobian = correlation.from_coordinates(z, order), correlation.log_jacobian(z, order)
    inverse = clip(correlation.to_coordinates(x), -LARGEST_LOGIT, LARGEST_LOGIT)
    return _Chart(z, value, log_jacobian, inverse)


def chart_of(x: Node, support: Support, noise: Noise) -> _Chart:
    if support.correlation:
        return _correlations(x)
    shape = x.shape if support.total is None else (*x.shape[:-1], x.shape[-1] - 1)
    z, flat = symbol("draw", f"<{x.attr.name}>", shape), literal(0.0)
    if support.whole:  # a count owns the unit interval above it
        value, kept = floor(z), x if support.total is None else x[..., :-1]
        if support.total is not None:
            value = arrays.join([value, (support.total - arrays.total(value, -1))[..., None]], -1)
        return _Chart(z, value, flat, kept + noise("uniform", shape))
    if support.total is not None:
        logs = arrays.join([z, arrays.zeros((*shape[:-1], 1))], -1)
        logs = logs - log_sum(logs)[..., None]
        floored = clip(log(x), -LARGEST_LOG / 2, 0.0)
        return _Chart(z, exp(logs), logs, floored[..., :-1] - floored[..., -1:])
    lower, upper = support.lower, support.upper

    def by_bounds(both: Node, below: Node, above: Node, neither: Node) -> Node:
        return where(
            is_finite(lower),
            where(is_finite(upper), both, below),
            where(is_finite(upper), above, neither),
        )

    width, rise, room = upper - lower, log(x - lower), log(upper - x)
    return _Chart(
        z,
        by_bounds(lower + width * apply("sigmoid", z), lower + exp(z), upper - exp(z), z),
        by_bounds(log(width) - apply("softplus", z) - apply("softplus", -z), z, z, flat),
        by_bounds(
            clip(rise - room, -LARGEST_LOGIT, LARGEST_LOGIT),
            clip(rise, -LARGEST_LOG, LARGEST_LOG),
            clip(room, -LARGEST_LOG, LARGEST_LOG),
            x,
        ),
    )


def _sample(law: Distribution, noise: Noise, shape: Shape) -> Node:
    if law.proper:
        return broadcast(law.sample(noise, shape), shape)
    coordinate = noise("normal", shape)
    return exp(coordinate) if is_literal(law.support().lower, 0) else coordinate


class Prior:
    """Every method takes and gives batches, along the first axis."""

    def __init__(self, program: Program) -> None:
        self._program, self._known = program, program.known
        self._draws = [draw for draw in program.priors if draw.value.attr.name not in program.fixed]
        noise, density = Noise(), literal(0.0)
        found = whole_turns(program)
        turns = [found.get(draw.value) for draw in self._draws]
        self._charts = [
            _circle(d.value, *turn) if turn else chart_of(d.value, d.distribution.support(), noise)
            for d, turn in zip(self._draws, turns, strict=True)
        ]
        samples, self._valid, terms = {}, [], []
        for draw, chart in zip(self._draws, self._charts, strict=True):
            law = draw.distribution
            samples[draw.value] = _sample(law, noise, draw.value.shape)
            self._valid.append(arrays.every(law.valid()))
            term = arrays.total(law.log_density(draw.value)) + arrays.total(chart.log_jacobian)
            terms.append(where(self._valid[-1], term, -math.inf))
            density += terms[-1]
        self.dimension = sum(chart.coordinates.size for chart in self._charts)
        self.discrete = any(draw.distribution.support().whole for draw in self._draws)
        sizes = [chart.coordinates.size for chart in self._charts]
        # A coordinate's period, if the density goes round a circle with it, and otherwise 0.
        self.periods = np.repeat([math.tau if turn else 0.0 for turn in turns], sizes)
        self.bounded = (self.periods > 0) | np.repeat(  # which are logs, logits or radians
            np.array([not is_literal(chart.log_jacobian, 0) for chart in self._charts], bool), sizes
        )
        # The likelihood also repeats along an angle whose prior lies on the whole line.
        declared = np.repeat([param.period for param in program.free_params], sizes)
        self.likelihood_periods = np.where(self.bounded, self.periods, declared)
        self._turning = {d.label for d, turn in zip(self._draws, turns, strict=True) if turn}
        inverse = self._inverse = concat([chart.inverse for chart in self._charts])
        sampled = resolve([inverse, *self._valid], samples)
        self._sampled = [sampled[node] for node in (inverse, *self._valid)]
        values = {d.value: c.value for d, c in zip(self._draws, self._charts, strict=True)}
        charted = resolve([density, *values, *terms], values)
        self._charted = [charted[node] for node in (density, *values)]
        self.terms = [charted[term] for term in terms]  # each free param's part of the log density

    def formulas(self) -> tuple[list[Node], Node, dict[Node, Node]]:
        """Each free param's coordinates; and in those, the log density and each free param."""
        density, *values = self._charted
        params = dict(zip((draw.value for draw in self._draws), values, strict=True))
        return [chart.coordinates for chart in self._charts], density, params

    def sample(
        self, count: int, rng: np.random.Generator, known: Mapping[Node, Floats] | None = None
    ) -> Floats:
        """Coordinates. A draw whose arguments were out of range is NaN, and has no density.

        Those of `Program.flat_priors` are standard normal, which serves only to start a search.
        An `each param` may read inputs, which must then be `known` with the consts.
        """
        z, *valid = evaluate_batch(self._sampled, known or self._known, count, rng)
        for draw, fine in zip(self._draws, valid, strict=True):
            if not fine.any():
                message = f"the arguments of the prior for '{draw.label}' are out of range"
                raise ModelError(message, draw.span, draw.distribution.rule)
            z = np.where(fine[:, None], z, np.nan)
        z = np.array(z)
        decay = self._decay(z)
        clipped = decay < np.inf
        z[clipped] += np.sign(z[clipped]) * rng.exponential(1 / decay[clipped])
        return z

    def at(self, z: Floats) -> tuple[Floats, dict[str, Floats]]:
        """The log density of the coordinates, and the params there.

        Half of Gamma(0.001, 0.001) lies below the smallest float. So past the largest log, a param
        stays as it is while its density goes on falling as a power of it.
        """
        beyond = self.bounded & (np.abs(z) > LARGEST_LOG)
        if not beyond.any():
            return self._at(z)
        edge = np.where(beyond, np.copysign(LARGEST_LOG, z), z)
        density, values = self._at(edge)
        fall = np.zeros(z.shape)
        fall[beyond] = self._decay(edge)[beyond] * (np.abs(z[beyond]) - LARGEST_LOG)
        return density - fall.sum(axis=1), values

    def _decay(self, z: Floats) -> Floats:
        """How fast the log density falls outwards, at the largest logs. Elsewhere it is inf."""
        decay, at_edge = np.full(z.shape, np.inf), self.bounded & (np.abs(z) == LARGEST_LOG)
        for column in np.flatnonzero(at_edge.any(axis=0)):
            rows = at_edge[:, column]
            inner = z[rows]
            inner[:, column] -= np.sign(inner[:, column])
            with np.errstate(invalid="ignore"):
                fall = self._at(inner)[0] - self._at(z[rows])[0]
            decay[rows, column] = np.where(fall > 0, fall, np.inf)
        return decay

    def _at(self, z: Floats) -> tuple[Floats, dict[str, Floats]]:
        density, *values = self._evaluated(self._charted, z)
        return np.where(density < np.inf, density, -np.inf), self._named(values)

    def values(self, z: Floats) -> dict[str, Floats]:
        """The params alone. Far enough out, they are exactly their bounds."""
        return self._named(self._evaluated(self._charted[1:], z))

    def _named(self, values: list[Floats]) -> dict[str, Floats]:
        return dict(zip((draw.value.attr.name for draw in self._draws), values, strict=True))

    def coordinates(self, values: Mapping[str, Floats], count: int) -> Floats:
        """The inverse of `values`, for continuous params."""
        given = {draw.value: values[draw.label] for draw in self._draws}
        return np.array(evaluate_batch([self._inverse], {**self._known, **given}, count)[0])

    def goes_round(self, name: str) -> bool:
        return name in self._turning

    @functools.cached_property
    def edges(self) -> tuple[Floats, list[str]]:
        """As rows, the directions in which an element goes to an end of its range; and labels."""
        unit, start, ways, labels = np.eye(self.dimension), 0, [], []
        for param, chart in zip(self._program.free_params, self._charts, strict=True):
            own = unit[start : start + chart.coordinates.size]
            if chart.coordinates.ndim < len(param.shape):  # a partial correlation goes to -1 or 1
                i, j = np.tril_indices(param.shape[-1], -1)
                below = np.reshape(param.labels, param.shape)[..., i, j]
                ways += [*-own, *own]
                labels += 2 * below.ravel().tolist()
            elif chart.coordinates.shape != param.shape:  # the last share falls as all others rise
                rows = own.reshape(-1, param.shape[-1] - 1, self.dimension)
                ways += list(np.hstack([-rows, rows.sum(axis=1)[:, None]]).reshape(param.size, -1))
                labels += param.labels
            elif self.bounded[start] and not self.periods[start]:
                ways += [*-own, *own]
                labels += 2 * param.labels
            start += len(own)
        return np.array(ways).reshape(-1, self.dimension), labels

    @functools.cached_property
    def constant(self) -> NDArray[np.bool_]:
        """Which elements of the free params their priors fix, such as a correlation's diagonal."""
        values = [c.value[at] for c in self._charts for at in np.ndindex(c.value.shape)]
        return np.array([value.op == "literal" for value in values], bool)

    @functools.cached_property
    def logs(self) -> NDArray[np.bool_]:
        """Which coordinates are logs of a param that has one bound, as scales are."""
        values = self.values(np.array([[0.0], [50.0], [51.0]]) * self.bounded)
        rises = [
            (np.abs(v[2] - v[0]) > 2 * np.abs(v[1] - v[0])).ravel()[: chart.coordinates.size]
            for v, chart in zip(values.values(), self._charts, strict=True)
        ]
        return np.concatenate(rises) & self.bounded & (self.periods == 0)

    def _evaluated(self, nodes: list[Node], z: Floats) -> list[Floats]:
        given, start = dict(self._known), 0
        for chart in self._charts:
            node = chart.coordinates
            given[node] = z[:, start : start + node.size].reshape(len(z), *node.shape)
            start += node.size
        return evaluate_batch(nodes, given, len(z))

    def with_derived(self, values: Mapping[str, Floats], count: int) -> dict[str, Floats]:
        """The free params, followed by the derived ones."""
        given = {p.symbol("param"): values[p.name] for p in self._program.free_params}
        formulas = self._program.derived
        derived = evaluate_batch([f.value for f in formulas], {**self._known, **given}, count)
        names = [formula.variable.name for formula in formulas]
        both = {**values, **dict(zip(names, derived, strict=True))}
        return {name: np.array(value, float) for name, value in both.items()}


@functools.lru_cache(maxsize=16)
def prior_of(program: Program) -> Prior:
    return Prior(program)
