"""The panels that show each kind of result."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from driftline.compiler.columns import element_label
from driftline.compiler.evaluate import evaluate
from driftline.compiler.priors import Prior
from driftline.compiler.program import Program, Variable
from driftline.compiler.traversal import symbols_in
from driftline.results import arviz_plots, charts
from driftline.results.charts import Panel

if TYPE_CHECKING:
    from driftline.data.dataset import Dataset
    from driftline.results.base import Context
    from driftline.results.estimate import Estimate
    from driftline.results.forecast import Forecast
    from driftline.results.residuals import Residuals

Index = tuple[int, ...]

_PRIOR_DRAWS = 20_000
_GREY = "#888888"


def states(results: Mapping[str, Estimate], context: Context) -> list[Panel]:
    """Each state's mean and 90% band by each method, over the data that are centred on it."""
    program, dataset = context.program, context.dataset

    def draw(axes: Any, name: str, at: Index) -> None:
        for colour, (method, result) in enumerate(results.items()):
            if name in result.by_row():
                summary = _element(result.by_row()[name], at)
                charts.band(axes, result.time, summary, f"C{colour}", method)
        for column, obs in _measurements(program, name, at):
            values = dataset.series.observations[:, column]
            charts.dots(axes, dataset.timeline.coordinate, values, obs)
        _truth(axes, context, name, at)

    known = {name for result in results.values() for name in result.by_row()}
    variables = (*program.reported, *program.params, *(f.variable for f in program.derived))
    elements = _elements(v for v in variables if v.name in known)
    return [Panel(label, draw, (name, at)) for name, at, label in elements]


def parameters(results: Mapping[str, Estimate], context: Context) -> list[Panel]:
    """Each param's posterior by each method, against its prior."""
    shapes = {
        name: np.shape(next(iter(found.values())))
        for result in results.values()
        for name, found in result.parameters.items()
    }
    if not shapes:
        return []
    prior = Prior(context.program)
    z = prior.sample(_PRIOR_DRAWS, np.random.default_rng(context.seed))
    z = z[np.isfinite(z).all(axis=1)]
    before = prior.with_derived(prior.at(z)[1], len(z))

    def draw(axes: Any, name: str, flat: int) -> None:
        for colour, (method, result) in enumerate(results.items()):
            if name in result.parameters:
                _posterior(axes, result, name, flat, f"C{colour}", method)
        _prior(axes, before[name].reshape(len(z), -1)[:, flat])

    return [
        Panel(element_label(name, shape, flat), draw, (name, flat), over_time=False)
        for name, shape in shapes.items()
        for flat in range(math.prod(shape))
    ]


def _posterior(axes: Any, result: Estimate, name: str, flat: int, colour: str, method: str) -> None:
    found = {key: np.ravel(value)[flat] for key, value in result.parameters[name].items()}
    if name in result.draws:
        draws = result.draws[name]
        values = draws.reshape(draws.shape[0] * draws.shape[1], -1)[:, flat]
        values = values[np.isfinite(values)]
        levels, counts = np.unique(values, return_counts=True)
        if len(levels) < 10 or (len(levels) < 100 and not np.any(levels % 1)):
            axes.plot(levels, counts / len(values), "o", color=colour, gid=method)
        else:
            axes.plot(*arviz_plots.density(values), color=colour, gid=method)
        return
    centre, sd = found.get("mean", found.get("estimate")), found.get("sd", found.get("se", 0.0))
    if sd > 0:
        z = np.linspace(-3.5, 3.5, 100)
        height = np.exp(-0.5 * z**2) / (sd * math.sqrt(2 * math.pi))
        axes.plot(centre + sd * z, height, color=colour, gid=f"{method}, as a normal")
    else:
        axes.axvline(centre, color=colour, gid=method)


def _prior(axes: Any, values: np.ndarray) -> None:
    """Only around the posterior, which a vague prior would otherwise squeeze to a spike."""
    (low, high), values = axes.get_xlim(), values[np.isfinite(values)]
    if len(values):
        room, (first, last) = (high - low) / 2, np.quantile(values, (0.002, 0.998))
        low, high = min(low, max(low - room, first)), max(high, min(high + room, last))
        edges = np.linspace(low, high, 31)
        if high - low < 100 and not np.any(values % 1):
            edges = np.arange(math.floor(low), math.ceil(high) + 2) - 0.5
        height = np.histogram(values, edges)[0] / (len(values) * np.diff(edges))
        axes.stairs(height, edges, fill=True, color=_GREY, alpha=0.35, gid="prior")
    axes.set_ylim(bottom=0)


def forecast(result: Forecast, past: Dataset) -> list[Panel]:
    """Each obs and state, carried on from enough of the data to leave the forecast visible."""
    program, recent = result.context.program, slice(-max(200, 5 * len(result.time)), None)
    before = past.timeline.coordinate[recent]

    def draw(axes: Any, column: int, name: str, at: Index) -> None:
        if name in result.past:
            summary = {key: v[recent] for key, v in _element(result.past[name], at).items()}
            charts.band(axes, before, summary, "C0", "filtered")
        else:
            charts.dots(axes, before, past.series.observations[recent, column], "data")
        charts.band(axes, result.time, _element(result.by_row()[name], at), "C1", "forecast")
        _truth(axes, result.context, name, at)

    elements = enumerate(_elements(program.observations + program.reported))
    return [Panel(label, draw, (column, name, at)) for column, (name, at, label) in elements]


def curves(time: np.ndarray, label: str, named: Mapping[str, np.ndarray]) -> Panel:
    def draw(axes: Any) -> None:
        for colour, (name, values) in enumerate(named.items()):
            charts.line(axes, time, values, f"C{colour}", name)

    return Panel(label, draw)


def residuals(found: Residuals) -> list[Panel]:
    """For each column: the data over their predictions, the residuals, and the PIT histogram."""
    step, pit = found.one_step, found.pit

    def predicted(axes: Any, column: int) -> None:
        summary = {"q05": step.low, "q50": step.middle, "q95": step.high}
        charts.band(axes, found.time, _element(summary, (column,)), "C2", "one step ahead")
        charts.dots(axes, found.time, found.data[:, column], "data")

    def standardised(axes: Any, label: str) -> None:
        axes.axhspan(-1.96, 1.96, color="C2", alpha=0.15, lw=0, gid="95% should lie here")
        axes.axhline(0, color=_GREY, lw=0.8)
        charts.dots(axes, found.time, found.standardised[label], "residuals")

    def histogram(axes: Any, label: str) -> None:
        counts, edges = np.histogram(pit[label][np.isfinite(pit[label])], 10, (0, 1))
        axes.stairs(counts, edges, fill=True, color="C2", alpha=0.5)
        axes.axhline(counts.mean(), color=_GREY, ls="--", gid="level for a right model")

    return [
        panel
        for column, label in enumerate(found.standardised)
        for panel in (
            Panel(label, predicted, (column,)),
            Panel(f"residual of {label}", standardised, (label,)),
            Panel(f"PIT of {label}", histogram, (label,), over_time=False),
        )
    ]


def replications(result: Estimate) -> list[Panel]:
    """The data over their posterior predictive draws."""

    def draw(axes: Any, column: int, name: str, at: Index) -> None:
        predicted: Any = result.run.predicted[name]
        draws = predicted[:, :, :, *at].reshape(-1, len(result.time))
        points = np.quantile(draws[:: 1 + len(draws) // 500], (0.05, 0.5, 0.95), axis=0)
        summary = dict(zip(("q05", "q50", "q95"), points, strict=True))
        charts.band(axes, result.time, summary, "C4", "posterior predictive")
        charts.dots(
            axes, result.time, result.context.dataset.series.observations[:, column], "data"
        )

    elements = _elements(result.context.program.observations) if result.run.predicted else []
    return [Panel(label, draw, (k, name, at)) for k, (name, at, label) in enumerate(elements)]


def by_row(results: Mapping[str, Estimate]) -> list[Panel]:
    """The ESS and the log-likelihood of each row, for the methods that have them."""
    time, panels = next(iter(results.values())).time, []
    for label, key in (("log-likelihood of the row", "row_log_likelihood"), ("ESS", "row_ess")):
        named = {m: values for m, r in results.items() if (values := getattr(r, key)) is not None}
        panels += [curves(time, label, named)] if named else []
    return panels


def _elements(variables: Iterable[Variable]) -> list[tuple[str, Index, str]]:
    return [
        (v.name, at, label)
        for v in variables
        for at, label in zip(np.ndindex(v.shape), v.labels, strict=True)
    ]


def _element(summary: Mapping[str, Any], at: Index) -> dict[str, np.ndarray]:
    return {key: values[:, *at] for key, values in summary.items()}


def _truth(axes: Any, context: Context, name: str, at: Index) -> None:
    if context.truth and name in context.truth.values:
        values = np.moveaxis(context.truth.values[name], 0, -1)[at]
        known, time = ~np.isnan(values), context.dataset.timeline.coordinate
        charts.line(axes, time[known], values[known], "k", "truth", lw=0.8)


def _measurements(program: Program, state: str, at: Index) -> list[tuple[int, str]]:
    """The columns of the obs that are centred on this element of a state, with their labels.

    A mean may be written in many ways, so it is tried at random values of all that it reads.
    """
    labels = [label for obs in program.observations for label in obs.labels]
    wanted = [v.symbol("state") for v in program.states if v.name == state]
    rng, found = np.random.default_rng(0), []
    for draw in program.observe.draws:
        law = draw.distribution
        centre = law.arguments["mu"] if "mu" in law.arguments else (law.moments() or [None])[0]
        if centre is None or draw.observed is None or law.name == "LogNormal":
            continue
        values = {node: rng.uniform(0.1, 0.9, node.shape) for node in symbols_in([centre])}
        for own in (values[node] for node in wanted if node in values):
            means = np.broadcast_to(evaluate(centre, values | program.known), draw.value.shape)
            obs, index = draw.observed
            same = index[np.isclose(means, own[at], rtol=1e-12, atol=0)]
            found += [(labels.index(obs.labels[k]), obs.labels[k]) for k in same]
    return found
