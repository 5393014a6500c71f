"""Summaries over several filters, for the engines that make them outside their compiled loop."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from driftline.inference.core import circles
from driftline.inference.core.engine import Bank
from driftline.inference.core.results import QUANTILES, Levels
from driftline.inference.core.series import Floats, Integers
from driftline.inference.core.weights import log_mean_exp, shares

TIE = 1e-12  # taken off a level, so that round-off cannot break an exact tie
NUMBERS_AT_ONCE = 2**17  # summaries are made in pieces that stay in the cache
MOST_POOLED = 2**16  # samples, from all filters together, behind one summary
_NO_HISTORY, _NO_TOTALS = np.empty((0, 0, 0)), np.empty(0)


class UnweightedBank(Bank):
    """Filters with no weighted particles inside them, whose ESS is recorded as 1.

    A lone filter summarises many rows at once. Several are pooled as a mixture, row by row.
    """

    @abstractmethod
    def _take(self, begin: int, end: int) -> None:
        """Take these rows, and keep nothing of them."""

    @abstractmethod
    def _take_alone(self, begin: int, end: int, totals: Floats, table: Floats) -> None:
        """Take these rows with the one filter, and fill in each one's log-likelihood so far and
        summaries, for as long as it lives. The arrays start at `begin`."""

    @abstractmethod
    def _rows_at_once(self) -> int:
        """The most rows for `_take_alone`."""

    @abstractmethod
    def _pool(self, row: int, live: Integers, weights: Floats, summaries: Floats) -> None:
        """Summarise the row just taken, over these filters, whose weights add up to 1."""

    def run(self, begin: int, end: int, record: tuple[Floats, Floats] | None) -> None:
        if record is None:
            self._take(begin, end)
            return
        trace, table = record
        trace[begin:end, 0], trace[begin:end, 1] = -np.inf, 1.0
        if len(self) == 1:
            portion = self._rows_at_once()
            for first in range(begin, end, portion):
                last = min(end, first + portion)
                self._take_alone(first, last, trace[first:last, 0], table[first:last])
            return
        for row in range(begin, end):
            self._take(row, row + 1)
            trace[row, 0] = log_mean_exp(self.log_likelihood)
            self._pool_the_living(row, self.log_likelihood, table[row])

    def summarise(self, log_weights: Floats, summaries: Floats) -> float:
        self._pool_the_living(self.row - 1, log_weights, summaries)
        return 1.0

    def _pool_the_living(self, row: int, log_weights: Floats, summaries: Floats) -> None:
        live = np.flatnonzero((log_weights > -np.inf) & (self.log_likelihood > -np.inf))
        if live.size:
            self._pool(row, live, shares(log_weights[live]), summaries)


class SampledBank(UnweightedBank):
    """Filters that each hold samples of equal weight, and share their random numbers."""

    @property
    @abstractmethod
    def _samples(self) -> Floats:
        """As (filter, reported element, sample)."""

    @abstractmethod
    def _take_rows(self, begin: int, end: int, history: Floats, totals: Floats) -> None:
        """Unless they are empty, the arrays get each row's samples and log-likelihood so far."""

    @abstractmethod
    def _described(self, history: Floats) -> Floats:
        """The table of such a history, which it may spoil."""

    @property
    def _states(self) -> int:
        return sum(state.size for state in self.engine.program.states)

    def _take(self, begin: int, end: int) -> None:
        self._take_rows(begin, end, _NO_HISTORY, _NO_TOTALS)

    def _rows_at_once(self) -> int:
        return 1 + NUMBERS_AT_ONCE // max(self._samples.size, 1)

    def _take_alone(self, begin: int, end: int, totals: Floats, table: Floats) -> None:
        history, found = (
            np.empty((end - begin, *self._samples.shape[1:])),
            np.empty(end - begin),
        )
        self._take_rows(begin, end, history, found)
        totals[:], table[:] = found, self._described(history)

    def state_draws(self, count: int, rng: np.random.Generator) -> Floats:
        samples = self._samples[0, : self._states].T
        return samples[rng.integers(len(samples), size=count)]

    def states_of(self, owners: Integers, rng: np.random.Generator) -> Floats:
        chosen = rng.integers(self.particles, size=len(owners))
        return self._samples[owners, : self._states, chosen]

    def _pool(self, row: int, live: Integers, weights: Floats, summaries: Floats) -> None:
        each = min(self.particles, 1 + MOST_POOLED // len(live))
        # The filters share their random numbers, so each gives a different stretch of its samples.
        chosen = np.arange(len(live) * each).reshape(-1, each) % self.particles
        values = self._samples[live[:, None], :, chosen].reshape(chosen.size, -1)
        mass = np.repeat(weights, each) / each
        for element, summary in enumerate(summaries):
            summary[:] = describe(
                values[None, :, element],
                mass[None],
                self.engine.periods[element],
                self.engine.levels,
            )[0]


def describe(values: Floats, mass: Floats, period: float, levels: Levels = QUANTILES) -> Floats:
    """The summary at each row of `mass`. `values` has as many rows, or one for them all.

    A quantile is the least value that has at least that much probability at or below it.
    """
    return circles.summarised(lambda near: _describe(near, mass, levels), values, period, mass)


def _describe(values: Floats, mass: Floats, levels: Levels) -> Floats:
    summary, finite = np.empty((len(mass), 2 + len(levels))), np.isfinite(values)
    undefined = False if finite.all() else (~finite & (mass > 0)).any(axis=1)
    values = np.where(finite, values, 0.0)
    order = np.argsort(values, axis=1)
    if len(values) == 1:
        values, mass = values[:, order[0]], mass.T[order[0]].T
    else:
        values, mass = np.take_along_axis(values, order, 1), np.take_along_axis(mass, order, 1)
    below, values = np.cumsum(mass, axis=1), np.broadcast_to(values, mass.shape)
    for k, level in enumerate(levels):
        summary[:, 2 + k] = values[np.arange(len(mass)), (below[:, :-1] < level - TIE).sum(axis=1)]
    spread = values - summary[:, 3:4]  # about the median, so that a certain value comes out exact
    shift = (mass * spread).sum(axis=1)
    spread -= shift[:, None]
    summary[:, 0], summary[:, 1] = summary[:, 3] + shift, np.sqrt((mass * spread * spread).sum(1))
    summary[undefined] = np.nan
    return summary
