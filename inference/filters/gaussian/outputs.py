"""What is not normal: outputs that are not linear in the states, and mixtures of angles."""

from __future__ import annotations

import functools

import numpy as np

from driftline.compiler import linalg
from driftline.compiler.codegen.unroll import unroll
from driftline.compiler.ir.columns import by_symbol
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import Node, concat, symbol
from driftline.compiler.ir.program import Program
from driftline.compiler.ir.traversal import substitute, symbols_in
from driftline.compiler.structure.angles import element_periods
from driftline.compiler.structure.noise import state_symbols
from driftline.inference.core import circles
from driftline.inference.core.evaluation import batch_size, evaluate_on_paths, reported, values_at
from driftline.inference.core.results import Levels
from driftline.inference.core.series import Flags, Floats, Integers, Series

POINTS, POINTS_IN_A_MIXTURE = 1024, 8192
NEGLIGIBLE = 1e-4  # the probability with which an output may be undefined and still be summarised


def complete_paths(
    program: Program,
    series: Series,
    theta: Floats,
    paths: Floats,
    predictive: bool,
    rng: np.random.Generator,
) -> None:
    """Fill in the outputs, and then any draws of the obs, after the states of each path."""
    wanted = reported(program, predictive)
    if not wanted.size:
        return
    by_row = np.broadcast_to(theta[:, None], (*paths.shape[:2], theta.shape[1]))
    drawn = by_symbol(program.states, "state", paths) | by_symbol(program.params, "param", by_row)
    first = sum(state.size for state in program.states)
    evaluate_on_paths(wanted, program, series, drawn, paths[..., first:], rng)


@functools.cache
def _rule(dimension: int, count: int, widened: bool) -> tuple[Floats, Floats]:
    """Sobol' points for a standard normal, with weights. Wider points reach the tails sooner."""
    from scipy.special import ndtri

    if dimension == 1:
        uniform = (np.arange(count)[:, None] + 0.5) / count
    else:
        from scipy.stats import qmc

        uniform = qmc.Sobol(dimension, scramble=False).random(count) + 0.5 / count
    variance = 1 + widened * 2 / dimension
    points = ndtri(uniform) * np.sqrt(variance)
    if not widened:  # each filter gets only a few points, which must not be neighbours
        points = np.random.default_rng(0).permutation(points)
    return points, np.exp(-0.5 * (1 - 1 / variance) * (points**2).sum(axis=1))


class CurvedOutput:
    """One element of an output, integrated over just the random state elements that it reads."""

    def __init__(
        self, program: Program, series: Series, value: Node, random: Flags, period: float
    ) -> None:
        self._period = period
        self._program, self._series, self._random = program, series, random
        self._elements = [symbol("state", f"<{k}>") for k in range(random.size)]
        ends = np.cumsum([0] + [state.size for state in program.states])
        spelt = {
            state: concat(self._elements[start:end], state.shape)
            for state, start, end in zip(state_symbols(program), ends, ends[1:], strict=False)
        }
        (self._value,) = substitute([value], spelt)
        self._symbols = set(symbols_in([self._value]))
        self._read = np.array([element in self._symbols for element in self._elements])

    def _sample(self, beliefs: Floats, theta: Floats, rows: Integers, z: Floats) -> Floats:
        """The output as (belief, point), for standard normal points as (belief, point, axis)."""
        random, count, order = self._random, z.shape[1], int(self._random.sum())
        factors = beliefs[:, random.size : random.size + order**2].reshape(-1, order, order)
        lower = linalg.triangularise_values(factors[:, self._read[random]])
        states = np.repeat(beliefs[:, np.flatnonzero(self._read), None], count, axis=2)
        states[:, random[self._read]] += lower @ np.swapaxes(z, 1, 2)
        values = {
            node: np.repeat(value, count, axis=0) if value.ndim > node.ndim else value
            for node, value in values_at(self._program, self._series, rows, theta).items()
            if node in self._symbols
        }
        for column, k in enumerate(np.flatnonzero(self._read)):
            values[self._elements[k]] = states[:, column].ravel()
        return evaluate_batch([self._value], values, len(beliefs) * count)[0].reshape(-1, count)

    @property
    def _dimension(self) -> int:
        return max(1, int((self._read & self._random).sum()))

    def each(
        self, beliefs: Floats, theta: Floats, first: int, summaries: Floats, levels: Levels
    ) -> None:
        """Summarise one filter's beliefs at the rows from `first`."""
        points, weights = _rule(self._dimension, POINTS * min(self._dimension, 2) ** 2, True)
        batch = max(1, batch_size(self._value) // len(points) // 8)
        for start in range(0, len(beliefs), batch):
            part = beliefs[start : start + batch]
            rows, same = first + start + np.arange(len(part)), theta.repeat(len(part), axis=0)
            values = self._sample(part, same, rows, points[None])
            summaries[start : start + batch] = _summarise(values, weights, self._period, levels)

    def pooled(
        self, beliefs: Floats, theta: Floats, row: int, weights: Floats, levels: Levels
    ) -> Floats:
        """Summarise a mixture of filters at one row."""
        count = max(1, POINTS_IN_A_MIXTURE // len(beliefs))
        points, _ = _rule(self._dimension, POINTS_IN_A_MIXTURE, False)
        z = np.resize(points, (len(beliefs), count, self._dimension))
        values = self._sample(beliefs, theta, np.full(len(beliefs), row), z)
        return _summarise(values.reshape(1, -1), weights.repeat(count), self._period, levels)[0]


def curved_outputs(
    program: Program, series: Series, curved: Flags, random: Flags
) -> dict[int, CurvedOutput]:
    """By their places among the reported elements."""
    if not curved.any():
        return {}
    outputs = concat(output.value for output in program.outputs)
    scalars = unroll([outputs], program.constants, 2**12)[outputs]
    periods = element_periods(program, [output.variable for output in program.outputs])
    return {
        random.size + k: CurvedOutput(program, series, scalars[k], random, periods[k])
        for k in np.flatnonzero(curved).tolist()
    }


def pooled_angle(normals: Floats, weights: Floats, period: float, levels: Levels) -> Floats:
    """Summarise a mixture of normals on a circle, from each one's summary on the line."""
    count = max(1, POINTS_IN_A_MIXTURE // len(normals))
    z = np.resize(_rule(1, POINTS_IN_A_MIXTURE, False)[0], (len(normals), count))
    means = normals[:, :1]
    # Opposite points leave each mean exact.
    values = means + normals[:, 1:2] * np.hstack([z, -z])
    summary = _summarise(values.reshape(1, -1), weights.repeat(2 * count), period, levels)[0]
    # The points spill over the ends of the turn that the means keep to.
    home = circles.middle_of_turn(means.min(), means.max(), period)
    summary[np.arange(len(summary)) != 1] += (
        circles.nearest_turn(summary[0], home, period) - summary[0]
    )
    return summary


def _summarise(values: Floats, weights: Floats, period: float, levels: Levels) -> Floats:
    """The mean, sd and quantiles of each row of weighted values."""
    return circles.summarised(
        lambda near: _on_a_line(near, weights, levels), values, period, weights
    )


def _on_a_line(values: Floats, weights: Floats, levels: Levels) -> Floats:
    defined = np.isfinite(values)
    masses = defined * (weights / weights.sum())
    kept = masses.sum(axis=1, keepdims=True)
    values = np.where(defined, values, 0.0)
    with np.errstate(all="ignore"):
        masses /= kept
        mean = (masses * values).sum(axis=1, keepdims=True)
        sd = np.sqrt((masses * (values - mean) ** 2).sum(axis=1, keepdims=True))
    order = values.argsort(axis=1)
    below = np.take_along_axis(masses, order, 1).cumsum(axis=1)
    places = np.column_stack([(below[:, :-1] < level).sum(axis=1) for level in levels])
    quantiles = np.take_along_axis(values, np.take_along_axis(order, places, 1), 1)
    return np.where(kept > 1 - NEGLIGIBLE, np.hstack([mean, sd, quantiles]), np.nan)
