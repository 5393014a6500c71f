"""One-step residuals, which are independent and standard normal if the model is right.

The Kalman filter gives its innovations over their sds. Otherwise a residual is the normal score of
the reading's rank among draws from its prediction, with ties broken at random (Dunn and Smyth,
1996), so counts, angles and heavy tails are all judged on one scale.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from driftline.common.concerns import Code, Concern
from driftline.common.options import Options
from driftline.common.wording import listed, quoted
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.structure.angles import element_periods, find_periods
from driftline.inference import registry
from driftline.inference.core import circles
from driftline.inference.core.engine import random_keys
from driftline.inference.core.job import Method
from driftline.inference.core.panel import Panel, seed_for
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats, Integers, Series
from driftline.inference.diagnostics import prediction, seasons

PARTICLES, DRAWS = 2000, 1000
MOST_ROWS, MOST_SAMPLED_ROWS, FEWEST_ROWS = 5000, 500, 8
MOST_SAMPLED_CELLS = 20_000
MOST_SERIES = 100
MOST_NUMBERS = 5_000_000
FALSE_ALARMS = 0.005  # the chance that a right model fails any test, in any column
TESTS = 4  # of the mean, the spread, the first lag and the later lags
# A long series shows up departures that are too small to matter.
LEAST_BIAS, LEAST_SD_RATIO, LEAST_CORRELATION = 0.15, 1.2, 0.15
CLIP, OUTLIER = 3.5, 6.0  # in sds. The tests clip, so that one wild reading cannot fail them
COLLAPSED_ESS, COLLAPSED_SHARE = 10, 0.1

_NORMAL = NormalDist()
_CODES: dict[str, Code] = {
    "biased": "residuals-biased",
    "too wide": "residuals-wide",
    "too narrow": "residuals-narrow",
    "autocorrelated": "residuals-autocorrelated",
    "autocorrelated over a season": "residuals-autocorrelated",
}
_REMEDIES = {
    "biased": "Look for a missing trend, offset or input.",
    "too wide": "The model is surer than it should be: allow more noise, or heavier tails.",
    "too narrow": "The model is less sure than it could be: lower a noise level, or fit it.",
    "autocorrelated": "The model misses some dynamics, or its step and observation noise are out "
    "of balance.",
    "autocorrelated over a season": "The model may miss a season or cycle of that period: "
    "add one, as states or as sine and cosine terms in t.",
}


class Statistics(NamedTuple):
    """Of one column's residuals. `lag1` is the correlation of each with the next."""

    rows: int
    mean: float
    sd: float
    lag1: float


class OneStep(NamedTuple):
    """Arrays are (row, column), over the first rows of the series.

    `low`, `middle` and `high` are the 5%, 50% and 95% points of each prediction. `collapsed` is
    the share of rows at which the particles of this pass were too few.
    """

    z: Floats
    low: Floats
    middle: Floats
    high: Floats
    exact: bool
    collapsed: float = 0.0


def filter_of(task: str, run: Run, program: Program) -> Method:
    """The filter that a run was or had inside it, or else the one that `auto` would take."""
    name = run.details.get("filter", "") if task == "fit" else run.method
    return (
        registry.methods_for("filter").get(name)
        or registry.choose("filter", "auto", program).method
    )


def typical_parameters(run: Run, program: Program) -> dict[str, Floats]:
    """The posterior mean; or the draw nearest to it, where the mean is itself an unlikely value."""
    names = [param.name for param in program.free_params]
    values = {name: path[-1] for name, path in run.best_path.items()}
    values |= {name: summary.mean[-1] for name, summary in run.learnt.items()}
    values |= {name: found.estimate for name, found in run.estimates.items()}
    draws = {n: d.reshape(-1, *d.shape[2:]) for n, d in run.draws.items() if n in names}
    if draws:
        periods = {name: find_periods(program).get(name, 0.0) for name in draws}
        near = [circles.gathered(d, periods[name]) for name, d in draws.items()]
        flat = np.column_stack([d.reshape(len(d), -1) for d in near])
        gaps = np.abs(flat - flat.mean(axis=0)) / np.maximum(flat.std(axis=0), 1e-300)
        between_modes = ((gaps < 0.5).mean(axis=0) < 0.1).any()
        if between_modes or (flat % 1 == 0).all(axis=0).any():
            values |= {name: d[(gaps**2).sum(axis=1).argmin()] for name, d in draws.items()}
        else:
            values |= {name: circles.mean(d, periods[name]) for name, d in draws.items()}
    return {name: values[name] for name in names}


def one_step(
    method: Method,
    program: Program,
    series: Series,
    parameters: dict[str, Floats],
    options: Options,
) -> OneStep:
    program.require_draws("a residual")
    theta = flat_parameters(program, parameters, 1)
    if method is registry.KALMAN and not element_periods(program, program.observations).any():
        numbers = 1 + sum(state.size for state in program.states) ** 2  # in a belief
        start = prediction.first_rows(series, min(MOST_ROWS, MOST_NUMBERS // numbers))
        mean, sd = prediction.normal_predictions(program, start, theta, options)
        z, half = (
            (start.observations - mean) / np.where(sd > 0, sd, np.nan),
            _NORMAL.inv_cdf(0.95) * sd,
        )
        return OneStep(z, mean - half, mean, mean + half, exact=True)
    affordable = max(MOST_SAMPLED_CELLS // max(series.observations.shape[1], 1), FEWEST_ROWS)
    start = prediction.first_rows(series, min(MOST_SAMPLED_ROWS, affordable))
    return _ranks(method, program, start, theta, options)


def pooled(
    method: Method, program: Program, panel: Panel, run: Run, options: Options
) -> tuple[OneStep, Series, int]:
    """The residuals of some of a panel's series end to end, their rows, and how many they are.

    A row with no residual parts each series from the next, so that they are not set side by side.
    """
    most = MOST_ROWS if method is registry.KALMAN else MOST_SAMPLED_ROWS
    count = min(MOST_SERIES, max(most * len(panel) // int(panel.bounds[-1]), 1))
    found, rows = [], []
    for at in range(0, len(panel), -(-len(panel) // count)):
        label, series = panel.labels[at], panel.series[at]
        own = run.series.get(label, run)
        both = replace(run, estimates=run.estimates | own.estimates, draws=run.draws | own.draws)
        seeded = replace(options, seed=seed_for(options.seed, label))
        found.append(one_step(method, program, series, typical_parameters(both, program), seeded))
        rows.append(prediction.first_rows(series, len(found[-1].z)).with_start(program))
    gap = np.full((1, found[0].z.shape[1]), np.nan)
    z, low, middle, high = (np.vstack([x for f in found for x in (gap, f[k])]) for k in range(4))
    collapsed = sum(f.collapsed * len(f.z) for f in found) / len(z)
    whole = OneStep(z, low, middle, high, found[0].exact, collapsed)
    joined = Panel(("",) * len(rows), tuple(rows)).joined
    stamps = [s.stamps[k] if s.stamps else f"{s.time[k]:.10g}" for s in rows for k in range(len(s))]
    return whole, replace(joined, time=np.arange(len(z), dtype=float), stamps=stamps), len(rows)


def _ranks(
    method: Method, program: Program, series: Series, theta: Floats, options: Options
) -> OneStep:
    """A copy of the filter takes each row with its readings hidden. The filter itself then takes
    the row as usual, so it keeps any proposal that is guided by the data."""
    rng, data = np.random.default_rng([options.seed, 3]), series.observations.copy()
    engine = method.new_engine(program, series, options)
    particles, keys = 1 if engine.exact else PARTICLES, random_keys(rng, 1)
    bank, blind = (engine.start(theta, keys.copy(), particles) for _ in range(2))
    observer = prediction.Observer(program, series)
    periods = element_periods(program, program.observations)
    found, collapsed = np.full((4, *data.shape), np.nan), 0
    for row in range(len(series)):
        blind.copy_from(bank)
        engine.rows.observations[row] = np.nan
        blind.advance(row + 1)
        engine.rows.observations[row] = data[row]
        bank.advance(row + 1)
        for either in (bank, blind):
            if either.log_likelihood[0] == -np.inf:
                raise either.failure()
        collapsed += particles > 1 and bank.ess[0] < COLLAPSED_ESS
        draws = observer.draw(row, blind.state_draws(DRAWS, rng), theta, rng)
        for column in range(data.shape[1]):
            found[:, row, column] = _scored(
                draws[:, column], data[row, column], periods[column], rng
            )
    z, low, middle, high = found
    return OneStep(z, low, middle, high, False, collapsed / len(series))


def _scored(draws: Floats, reading: float, period: float, rng: np.random.Generator) -> list[float]:
    """The residual, and the prediction's three quantiles."""
    draws = draws[~np.isnan(draws)]
    if not (count := len(draws)):
        return [math.nan] * 4
    if period:
        centre = circles.nearest_turn(circles.mean_direction(draws, period), reading, period)
        draws = circles.nearest_turn(draws, centre, period)
    draws = np.sort(draws)
    points = [draws[int(share * count)] for share in (0.05, 0.5, 0.95)]
    if math.isnan(reading):
        return [math.nan, *points]
    slack = 1e-12 * abs(reading)  # a rounded draw and a typed reading differ in their last bits
    below = np.searchsorted(draws, reading - slack, "left")
    ties = np.searchsorted(draws, reading + slack, "right") - below
    place = (below + rng.uniform(1e-6, 1 - 1e-6) * (ties + 1)) / (count + 1)
    return [_NORMAL.inv_cdf(place), *points]


def statistics(z: Floats) -> Statistics:
    z = z[np.isfinite(z)]
    if len(z) < 2:
        return Statistics(len(z), float(z[0]) if len(z) else math.nan, math.nan, math.nan)
    centred = z - z.mean()
    lag1 = centred[1:] @ centred[:-1] / (centred @ centred) if centred.any() else math.nan
    return Statistics(len(z), float(z.mean()), float(z.std(ddof=1)), float(lag1))


def faults(z: Floats, place: Integers, columns: int = 1) -> Iterator[tuple[str, str]]:
    """The tests that one column's residuals fail, each with the figure to show for it.

    `place` is from `seasons.places`. The level allows for the number of columns tested.
    """
    shown, z = statistics(z), np.clip(z, -CLIP, CLIP)
    n, mean, sd, lag1 = statistics(z)
    if n < FEWEST_ROWS:
        return
    level = FALSE_ALARMS / (TESTS * columns)
    limit = -_NORMAL.inv_cdf(level / 2)
    if abs(mean) > max(LEAST_BIAS, limit * max(sd, 1.0) / math.sqrt(n)):
        side = "above" if shown.mean > 0 else "below"
        yield "biased", f"mean {shown.mean:+.2f}: the data run {side} the predictions"
    spread = f"sd {shown.sd:.2f}, where 1 is expected"
    if sd > LEAST_SD_RATIO and _chi_square_score(sd**2, n - 1) > limit:
        yield "too wide", spread
    square = mean**2 + sd**2 * (n - 1) / n  # about 0, since ranks crowd together when all are off
    if square < LEAST_SD_RATIO**-2 and _chi_square_score(square, n) < -limit:
        yield "too narrow", spread
    echo = seasons.echo(z, place, level, LEAST_CORRELATION)
    if echo and echo.seasonal:
        yield (
            "autocorrelated over a season",
            f"a period of {echo.lag} rows: correlation {echo.correlation:+.2f}",
        )
    elif abs(lag1 + 1 / n) > max(LEAST_CORRELATION, limit / math.sqrt(n)):
        yield "autocorrelated", f"{shown.lag1:+.2f} from one row to the next"
    elif echo:
        yield "autocorrelated", f"{echo.correlation:+.2f} at a lag of {echo.lag} rows"


def _chi_square_score(mean_square: float, freedom: int) -> float:
    """As a standard normal deviate, by the cube root of Wilson and Hilferty (1931)."""
    variance = 2 / (9 * freedom)
    return (mean_square ** (1 / 3) - 1 + variance) / math.sqrt(variance)


def concerns(found: OneStep, labels: list[str], series: Series) -> list[Concern]:
    """One warning for each kind of fault, which names the columns that have it."""
    failing: dict[str, list[str]] = {kind: [] for kind in _REMEDIES}
    place = seasons.places(series.time[: len(found.z)])
    for label, z in zip(labels, found.z.T, strict=True):
        for kind, figure in faults(z, place, len(labels)):
            failing[kind].append(f"{quoted(label)} ({figure})")
    raised = [
        Concern(
            _CODES[kind],
            f"The one-step residuals are {kind} for {some_of(named)}.",
            _REMEDIES[kind],
        )
        for kind, named in failing.items()
        if named
    ]
    size = np.nan_to_num(np.abs(found.z))
    if found.exact and not failing["too wide"] and size.max(initial=0) > OUTLIER:
        row, column = divmod(int(size.argmax()), size.shape[1])
        message = (
            f"At {series.place(row)}, {quoted(labels[column])} is {size.max():.1f} sds from its "
            "one-step prediction."
        )
        raised.append(
            Concern("outlier", message, "Check that value, or allow heavier tails with StudentT.")
        )
    return raised


def some_of(named: list[str], most: int = 3) -> str:
    return listed(named if len(named) <= most + 1 else [*named[:most], f"{len(named) - most} more"])
