"""What can be profiled: an element of a param, of a derived param, or of an output of params."""

from __future__ import annotations

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import special

from driftline.common.errors import ModelError, UsageError
from driftline.common.wording import did_you_mean, listed, quoted
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import Node, concat, take
from driftline.compiler.ir.program import Program, Variable
from driftline.compiler.ir.traversal import substitute, symbols_in
from driftline.compiler.priors import prior_of
from driftline.compiler.transforms.derivatives import NoDerivative
from driftline.compiler.transforms.each import own_names, shared_params
from driftline.compiler.transforms.reverse import gradient
from driftline.inference.core.series import Floats

PROBES, NEWTON_STEPS = 256, 60
LONGEST_MOVE = 3.0  # of a log or logit, in one of Newton's steps


def elements_named(program: Program, names: Sequence[str]) -> list[str]:
    """The labels that `--param` stands for. The name of an array stands for all its elements."""
    known, labels = _expressions(program), []
    for given in names:
        name = re.sub(r"\s", "", given)
        variable, _ = known.get(name.partition("[")[0], (None, None))
        if variable is None or name not in (variable.name, *variable.labels):
            raise _refusal(program, name, variable, list(known))
        labels += variable.labels if name == variable.name else [name]
    return list(dict.fromkeys(labels))


def _expressions(program: Program) -> dict[str, tuple[Variable, Node]]:
    found = {param.name: (param, param.symbol("param")) for param in shared_params(program)}
    free = {node for _, node in found.values()}
    for formula in (*program.derived, *program.outputs):
        if (read := set(symbols_in([formula.value])) - set(program.known)) and read <= free:
            found[formula.variable.name] = formula.variable, formula.value
    return found


def _refusal(program: Program, name: str, variable: Variable | None, able: list[str]) -> UsageError:
    opening, base = f"cannot profile {quoted(name)}", name.partition("[")[0]
    offer = f"you can profile {listed(able)}" if able else "this model has no free param"
    if variable:
        first, last = variable.labels[0], variable.labels[-1]
        hint = f"write {first}" + (f" to {last}" if last != first else "")
        return UsageError(f"{opening}: there is no such element", variable.span, hint)
    if base in own_names(program):
        offer = offer if able else "this model has no shared param"
        return UsageError(f"{opening}: it has a value for each series", hint=offer)
    if base in program.fixed:
        return UsageError(f"{opening}: it is fixed by --set", hint="leave out one of the two")
    for other in (*program.reported, *(formula.variable for formula in program.derived)):
        if other.name == base:
            message = f"{opening}: it is not a function of the free params alone"
            return UsageError(message, other.span, offer)
    return UsageError(f"{opening}: no param has that name", hint=did_you_mean(base, able) or offer)


class Quantity(ABC):
    """A profile runs along its *position*: an increasing function of its value, with no bounds.

    Points `z` are (point, the prior's coordinate).

    Attributes:
        bounds: of its value, as far as they are known.
        coordinate: of the prior, if it reads only one.
        period: of the position, for an angle, and otherwise 0.
    """

    bounds: tuple[float, float]
    coordinate: int | None = None
    period = 0.0

    @abstractmethod
    def locate(self, z: Floats) -> tuple[Floats, Floats]:
        """The positions, and their gradients."""

    @abstractmethod
    def onto(self, z: Floats, position: float, weights: Floats) -> Floats:
        """Points near these that have the position, or NaN where none is found. Each coordinate
        moves in proportion to its weight."""

    def value(self, position: Floats) -> Floats:
        low, high = self.bounds
        if math.isfinite(low) and math.isfinite(high):
            return low + (high - low) * special.expit(position)
        if math.isfinite(low):
            return low + np.exp(position)
        return high - np.exp(-position) if math.isfinite(high) else position

    def position(self, value: Floats) -> Floats:
        low, high = self.bounds
        if not self.is_bounded:
            return value
        with np.errstate(all="ignore"):
            rise = np.log(value - low) if math.isfinite(low) else np.zeros(value.shape)
            return rise - np.log(high - value) if math.isfinite(high) else rise

    @property
    def is_bounded(self) -> bool:
        """Whether its position is a log or a logit."""
        return bool(np.isfinite(self.bounds).any())


class _Coordinate(Quantity):
    """A param whose position is a multiple of one coordinate, plus a constant."""

    def __init__(self, at: int, bounds: tuple[float, float], line: Floats, period: float) -> None:
        self.coordinate, self.bounds, self._at = at, bounds, at
        self._offset, self._slope = self.position(line[:1])[0], np.diff(self.position(line))[0]
        self.period = period * abs(self._slope)

    def locate(self, z: Floats) -> tuple[Floats, Floats]:
        slopes = np.zeros(z.shape)
        slopes[:, self._at] = self._slope
        return self._offset + self._slope * z[:, self._at], slopes

    def onto(self, z: Floats, position: float, weights: Floats) -> Floats:
        z = z.copy()
        z[:, self._at] = (position - self._offset) / self._slope
        return z


class _Formula(Quantity):
    def __init__(self, program: Program, value: Node) -> None:
        prior = prior_of(program)
        self._known, self._parts = program.known, prior.formulas()[0]
        self._nodes = [value, concat(gradient(value, self._parts))]
        self._longest = np.where(prior.bounded, LONGEST_MOVE, np.inf)
        rng = np.random.default_rng(0)
        sizes = np.where(prior.bounded, 8.0, 10 ** rng.uniform(-2, 9, (PROBES, prior.dimension)))
        self.probes = self.evaluate(sizes * rng.standard_normal(sizes.shape))
        values = self.probes[0][~np.isnan(self.probes[0])]
        is_positive, is_share = (values >= 0).all(), ((values >= 0) & (values <= 1)).all()
        self.bounds = 0.0 if is_positive else -math.inf, 1.0 if is_share else math.inf

    def evaluate(self, z: Floats) -> list[Floats]:
        """The values, and their gradients."""
        given, start = dict(self._known), 0
        for part in self._parts:
            given[part] = z[:, start : start + part.size].reshape(len(z), *part.shape)
            start += part.size
        return evaluate_batch(self._nodes, given, len(z))

    def locate(self, z: Floats) -> tuple[Floats, Floats]:
        (values, slopes), (low, high) = self.evaluate(z), self.bounds
        with np.errstate(all="ignore"):
            if self.is_bounded:
                slopes = slopes * (1 / (values - low) + 1 / (high - values))[:, None]
        return self.position(values), slopes

    def onto(self, z: Floats, position: float, weights: Floats) -> Floats:
        best, step = z.copy(), np.zeros(z.shape)
        least = np.full(len(z), np.inf)
        with np.errstate(all="ignore"):
            for _ in range(NEWTON_STEPS):
                found, slopes = self.locate(trial := best + step)
                gap, way = position - found, weights * slopes
                newton = way * (gap / (way * slopes).sum(axis=1))[:, None]
                newton /= np.maximum(np.abs(newton / self._longest).max(axis=1), 1)[:, None]
                nearer = np.abs(gap) < least
                best[nearer], least[nearer] = trial[nearer], np.abs(gap[nearer])
                step = np.where(
                    nearer[:, None], np.nan_to_num(newton, posinf=0, neginf=0), step / 2
                )
                if (np.abs(step) <= 1e-13 * np.abs(best)).all() or least.max() < self._close(
                    position
                ):
                    break
        return np.where(least[:, None] <= 1e5 * self._close(position), best, np.nan)

    def _close(self, position: float) -> float:
        return 1e-13 * (abs(position) + (1.0 if self.is_bounded else self._unit))

    @property
    def _unit(self) -> float:
        sizes = np.abs(self.probes[0])
        return float(np.min(sizes, where=sizes > 0, initial=1.0))


def quantity_of(program: Program, label: str) -> Quantity:
    """For one of `elements_named`."""
    prior, (variable, whole) = prior_of(program), _expressions(program)[label.partition("[")[0]]
    element = take(whole, np.array(variable.labels.index(label)))
    try:
        formula = _Formula(program, substitute([element], prior.formulas()[2])[0])
    except NoDerivative:
        message = f"cannot profile '{label}': it has no exact derivative"
        raise ModelError(message, variable.span, "profile the params that it reads") from None
    read = np.flatnonzero((np.abs(formula.probes[1]) > 0).any(axis=0))
    if not len(read):
        message = f"cannot profile '{label}': it does not change smoothly with any free param"
        raise ModelError(message, variable.span, "profile the params that it reads")
    formula.coordinate = at = int(read[0]) if len(read) == 1 else None
    if at is None or variable not in program.free_params:
        return formula
    values = formula.evaluate(np.outer([-1e4, 1e4, 0, 1], np.eye(prior.dimension)[at]))[0]
    bounds = -math.inf, math.inf
    if prior.bounded[at] and not prior.periods[at]:
        bounds = float(values[:2].min()), float(values[:2].max())
    return _Coordinate(at, bounds, values[2:], prior.likelihood_periods[at])
