"""Could the model, with its params drawn from their priors, have produced data like these?"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import InferenceError
from driftline.common.options import Options
from driftline.common.wording import quoted
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.priors import Prior
from driftline.compiler.structure.angles import element_periods
from driftline.compiler.structure.flat import require_proper
from driftline.inference.core import circles
from driftline.inference.core.engine import random_keys
from driftline.inference.core.series import Floats, Series
from driftline.inference.diagnostics import prediction
from driftline.inference.diagnostics.residuals import some_of
from driftline.inference.filters.particle.bank import ParticleBank
from driftline.inference.registry import BOOTSTRAP

DATA_SETS, MOST_ROWS, MOST_NUMBERS = 1000, 1000, 20_000_000
FEWEST_DATA_SETS, LOSS_THAT_MATTERS = 100, 0.1


class Feature(NamedTuple):
    """One figure of one column: in the data, and over the simulated data sets."""

    column: str
    feature: str
    data: float
    lowest: float
    q05: float
    q50: float
    q95: float
    highest: float
    outside: bool


class PriorPredictive(NamedTuple):
    """`draws` are (data set, row, column), over the first rows. `lost` ones broke down."""

    draws: Floats
    features: list[Feature]
    lost: int
    concerns: list[Concern]


def prior_predictive(program: Program, series: Series, seed: int) -> PriorPredictive:
    require_proper("a check of the priors", program)
    program.require_draws("a check of the priors")
    labels = [label for obs in program.observations for label in obs.labels]
    most = min(MOST_ROWS, MOST_NUMBERS // (DATA_SETS * max(len(labels), 1)))
    series = prediction.first_rows(series, most)
    draws = _simulate(program, series, seed)
    features = []
    for column, period in enumerate(element_periods(program, program.observations)):
        data, own = series.observations[:, column], draws[:, :, column]
        seen = ~np.isnan(data)
        if period:
            centre = circles.mean_direction(data, period)
            data, own[:] = (circles.nearest_turn(x, centre, period) for x in (data, own))
        simulated = _features(own[:, seen], period)
        for name, value in _features(data[None, seen], period).items():
            judged = _judged(float(value[0]), simulated[name], len(labels))
            features.append(Feature(labels[column], name, *judged))
    lost = DATA_SETS - len(draws)
    return PriorPredictive(draws, features, lost, _concerns(features, lost))


def _simulate(program: Program, series: Series, seed: int) -> Floats:
    """A filter with one particle and no data is one draw from the model."""
    rng, prior = np.random.default_rng(seed), Prior(program)
    z = prior.sample(DATA_SETS, rng)
    z = z[np.isfinite(z).all(axis=1)]
    theta = flat_parameters(program, prior.at(z)[1], len(z))
    blank = dataclasses.replace(series, observations=np.full_like(series.observations, np.nan))
    blank = blank.with_past_readings(program)
    engine = BOOTSTRAP.new_engine(program, blank, Options(seed, threads=1))
    bank = engine.start(theta, random_keys(rng, len(z)), 1)
    assert isinstance(bank, ParticleBank)
    observer = prediction.Observer(program, series)
    draws = np.empty((len(z), *series.observations.shape))
    for row in range(len(series)):
        bank.advance(row + 1)
        draws[:, row] = observer.draw(row, bank.states()[:, 0], theta, rng)
    broken = (~np.isfinite(draws) & ~np.isnan(series.observations)).any(axis=(1, 2))
    kept = ~broken & (bank.log_likelihood > -np.inf)
    if kept.sum() < FEWEST_DATA_SETS:
        raise InferenceError(
            f"only {kept.sum()} of {DATA_SETS:,} simulations from the priors reached the last row",
            hint="narrow the priors, or keep the values in range with max() or a log scale",
        )
    return draws[kept]


def _features(values: Floats, period: float) -> dict[str, Floats]:
    """Of each data set. Neighbouring rows go together, so single rows would say too little."""
    found = {}
    with np.errstate(all="ignore"):
        if values.shape[1]:
            found["mean"] = values.mean(axis=1)
        if values.shape[1] > 2:
            changes = circles.wrapped(np.diff(values, axis=1), period)
            found["sd"] = values.std(axis=1)
            found["mean change between rows"] = np.abs(changes).mean(axis=1)
    return found


def _judged(
    value: float, simulated: Floats, columns: int
) -> tuple[float, float, float, float, float, float, bool]:
    shares = [0, 0.01, 0.05, 0.5, 0.95, 0.99, 1]
    lowest, low, q05, q50, q95, high, highest = np.quantile(simulated, shares, method="nearest")
    # Ten times the columns give ten times the chances, so the limits move out by that much tail.
    reach, slack = math.log10(columns), 1e-9 * abs(value)
    under, over = lowest - reach * (low - lowest), highest + reach * (highest - high)
    outside = bool(value < under - slack or value > over + slack)
    return value, lowest, q05, q50, q95, highest, outside


def _concerns(features: list[Feature], lost: int) -> list[Concern]:
    concerns = []
    outside = [
        f"the {f.feature} of {quoted(f.column)} is {f.data:.4g} "
        f"(simulated: {f.lowest:.4g} to {f.highest:.4g})"
        for f in features
        if f.outside
    ]
    if outside:
        message = f"The data lie outside what the priors can produce: {some_of(outside)}."
        concerns.append(
            Concern("data-outside-prior", message, "Check the units, or widen the priors and init.")
        )
    if lost > LOSS_THAT_MATTERS * DATA_SETS:
        message = (
            f"{lost / DATA_SETS:.0%} of the simulations from the priors broke down, with a value "
            "out of range or not finite, and were left out."
        )
        concerns.append(
            Concern("prior-breaks-down", message, "Narrow the priors, or keep the values in range.")
        )
    return concerns
