"""Forecasts from a copy of some filters, on a series whose later readings have been removed."""

from __future__ import annotations

import dataclasses

import numpy as np

from driftline.compiler.distributions.real import Normal
from driftline.compiler.distributions.vector import MvNormal
from driftline.compiler.ir.program import Program
from driftline.compiler.structure.angles import element_periods
from driftline.inference.backtest import scores
from driftline.inference.core.engine import Bank
from driftline.inference.core.series import Floats, Series
from driftline.inference.core.weights import log_mean_exp, shares, systematic
from driftline.inference.diagnostics.prediction import Observer
from driftline.inference.filters.gaussian.engine import GaussianBank

DRAWS = 10_000  # of the obs, where their forecast is no mixture of normals
FIELDS = (*scores.FIELDS, "log_score", "support")


def reads_normals(program: Program) -> bool:
    """Whether a Gaussian filter's mean and sd of each obs are its whole forecast."""
    laws = (draw.distribution for draw in program.observe.draws)
    is_normal = all(type(law) in (Normal, MvNormal) for law in laws)
    return is_normal and not element_periods(program, program.observations).any()


def _blinded(program: Program, series: Series, known: int, end: int) -> Series:
    start = series.first_rows(end)
    observations = start.observations.copy()
    observations[known:] = np.nan
    return dataclasses.replace(start, observations=observations).with_past_readings(program)


class Forecaster:
    """For a `bank` with these params. `as_normals` needs a predictive Gaussian engine."""

    def __init__(self, bank: Bank, theta: Floats, as_normals: bool) -> None:
        self._bank, self._theta, self._as_normals = bank, theta, as_normals
        engine = bank.engine
        self._ahead, self._probe = (
            engine.start(theta.copy(), bank.state.key, bank.particles) for _ in range(2)
        )
        self._observer = None if as_normals else Observer(engine.program, engine.series)
        self._periods = element_periods(engine.program, engine.program.observations)

    def forecast(self, log_weights: Floats, steps: int, rng: np.random.Generator) -> Floats:
        """The rows after the bank's last, as (horizon, element, one of `FIELDS`).

        A reading's log score is what it alone would add to the filters' likelihood, and its
        `support` is the effective number of particles and draws behind that.
        """
        bank, ahead, probe = self._bank, self._ahead, self._probe
        series, known = bank.engine.series, bank.row
        end = min(known + steps, len(series))
        blind = bank.engine.on(_blinded(bank.engine.program, series, known, end))
        ahead.engine = probe.engine = blind
        ahead.copy_from(bank)
        ahead.log_likelihood[:] = log_weights
        table = np.full((steps, len(self._periods), len(FIELDS)), np.nan)
        for row, found in zip(range(known, end), table, strict=False):
            readings, cells = series.observations[row], blind.rows.observations[row]
            for element in np.flatnonzero(~np.isnan(readings)):
                probe.copy_from(ahead)
                cells[element] = readings[element]
                probe.advance(row + 1)
                cells[element] = np.nan
                found[element, -2:] = log_mean_exp(probe.log_likelihood), _support(probe)
            ahead.advance(row + 1)
            if ahead.log_likelihood.max() == -np.inf:
                raise ahead.failure()
            found[:, -2] -= log_mean_exp(ahead.log_likelihood)
            found[:, :-2] = self._described(row, readings, rng)
            found[np.isnan(found[:, 0])] = np.nan
        return table

    def _described(self, row: int, readings: Floats, rng: np.random.Generator) -> Floats:
        ahead = self._ahead
        if self._observer is None:
            assert isinstance(ahead, GaussianBank)
            live = np.flatnonzero(ahead.log_likelihood > -np.inf)
            tables = np.ascontiguousarray(ahead.normals(live)[:, -len(readings) :])
            return scores.of_normals(tables, shares(ahead.log_likelihood[live]), readings, rng)
        owners = systematic(ahead.log_likelihood, DRAWS, rng)
        draws = self._observer.draw(row, ahead.states_of(owners, rng), self._theta[owners], rng)
        columns = zip(draws.T, self._periods, readings, strict=True)
        return np.array([scores.of_draws(*column, rng) for column in columns])


def _support(bank: Bank) -> float:
    if bank.log_likelihood.max() == -np.inf:
        return 0.0
    if bank.engine.exact and len(bank) == 1:
        return np.inf
    each = 1.0 if bank.engine.exact else np.maximum(bank.ess, 1.0)
    return float(1 / (shares(bank.log_likelihood) ** 2 / each).sum())
