"""The panels that show estimates. Each draws what the record has, and leaves out the rest."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np

from driftline.compiler.ir.program import Program
from driftline.inference.core import circles
from driftline.render import arviz_plots, charts, model_facts
from driftline.render.charts import GREY, Panel
from driftline.render.tables import Index, by_column, elements, flattened, picked, shape_of
from driftline.render.tracks import Track, once_settled, period_of
from driftline.results.kinds import EstimateRecord, ForecastRecord
from driftline.results.record import Arrays, Record, Rows, Summaries

Methods = Mapping[str, EstimateRecord]


def states(records: Methods, program: Program | None) -> list[Panel]:
    """Each state's mean and 90% band by each method, over the data that are centred on it."""
    first = next(iter(records.values()))
    readings = by_column(first.observed_data.values)

    def draw(axes: Any, name: str, at: Index) -> None:
        track = Track(period_of(first, name, at))
        for colour, (method, record) in enumerate(records.items()):
            if name in record.by_row():
                summary = track.follow(_element(record.by_row()[name], at))
                charts.band(axes, record.time, summary, f"C{colour}", method)
        if program and readings:
            for label in model_facts.measurements(program, name, at):
                charts.dots(axes, first.time, track.beside(readings[label]), label)
        _truth(axes, first.true_values, name, at, track)

    def together(axes: Any, name: str) -> None:
        for colour, (method, record) in enumerate(records.items()):
            if name in record.by_row():
                _centres(axes, record, record.time, name, record.by_row(), f"C{colour}", method)

    def is_read(name: str) -> bool:
        start = (0,) * (len(shape_of(known[name])) - 1)
        return bool(start and program and model_facts.measurements(program, name, start))

    known = {name: s for record in records.values() for name, s in record.by_row().items()}
    apart = {*first.true_values.values, *filter(is_read, known)}
    return _panels(known, apart, draw, together)


def parameters(records: Methods, program: Program | None) -> list[Panel]:
    """Each param's posterior by each method, against its prior."""
    shapes = {name: shape_of(s) for r in records.values() for name, s in r.parameters.items()}
    seed = next(iter(records.values())).seed
    prior = model_facts.prior_draws(program, seed) if program and shapes else {}

    def draw(axes: Any, name: str, at: Index) -> None:
        having = [record for record in records.values() if name in record.parameters]
        period, found = period_of(having[0], name, at), having[0].parameters[name]
        middle = np.asarray(found["mean" if "mean" in found else "estimate"])[at]
        near = partial(circles.nearest_turn, centre=middle, period=period)
        for colour, (method, record) in enumerate(records.items()):
            if name in record.parameters:
                _posterior(axes, record, name, at, near, f"C{colour}", method)
        if name in prior:
            _prior(axes, near(prior[name][:, *at]))
        axes.set_ylim(bottom=0)

    return [
        Panel(label, draw, (name, at), over_time=False)
        for name, shape in shapes.items()
        for label, at in elements(name, shape)
    ]


def _posterior(
    axes: Any,
    record: EstimateRecord,
    name: str,
    at: Index,
    near: Callable[[Any], Any],
    colour: str,
    method: str,
) -> None:
    """`near` takes an angle to the turn that is shown."""
    found = {key: np.asarray(value)[at] for key, value in record.parameters[name].items()}
    if name in record.draws:
        values = near(record.draws[name][:, :, *at].ravel())
        values = values[np.isfinite(values)]
        levels, counts = np.unique(values, return_counts=True)
        if len(levels) < 10 or (len(levels) < 100 and not np.any(levels % 1)):
            axes.plot(levels, counts / len(values), "o", color=colour, gid=method)
        else:
            axes.plot(*arviz_plots.density(values), color=colour, gid=method)
        return
    centre = near(found["mean" if "mean" in found else "estimate"])
    sd = found.get("sd", found.get("se", 0.0))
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
        inside = max(low, values.min()), min(high, values.max())  # no bar past the prior's edge
        edges = np.linspace(*(inside if inside[0] < inside[1] else (low, high)), 31)
        if high - low < 100 and not np.any(values % 1):
            edges = np.arange(math.floor(low), math.ceil(high) + 2) - 0.5
        height = np.histogram(values, edges)[0] / (len(values) * np.diff(edges))
        axes.stairs(height, edges, fill=True, color=GREY, alpha=0.35, gid="prior")


def forecast(record: ForecastRecord) -> list[Panel]:
    """Each obs and state, carried on from enough of the data to leave the forecast visible."""
    recent = slice(-max(200, 5 * len(record.time)), None)
    time, readings = record.observed_data

    def draw(axes: Any, name: str, at: Index) -> None:
        track = Track(period_of(record, name, at))
        if name in record.past:
            summary = picked(_element(record.past[name], at), (recent,))
            charts.band(axes, time[recent], track.follow(summary), "C0", "filtered")
        elif name in readings and len(time):
            data = track.follow({"mean": readings[name][recent, *at]})["mean"]
            charts.dots(axes, time[recent], data, "data")
        ahead = track.carry_on(_element(record.by_row()[name], at))
        charts.band(axes, record.time, ahead, "C1", "forecast")
        _truth(axes, record.true_values, name, at, track)

    def together(axes: Any, name: str) -> None:
        if name in record.past:
            _centres(axes, record, time, name, record.past, "C0", "filtered", recent)
        _centres(axes, record, record.time, name, record.by_row(), "C1", "forecast")

    apart = {*record.observations, *record.true_values.values}
    return _panels(record.observations | record.states, apart, draw, together, record.observations)


def replications(draws: Arrays, record: Record, colour: str, title: str) -> list[Panel]:
    """The data over the 90% band of draws of each obs, which are (draw, row, *shape)."""
    data = record.observed_data

    def draw(axes: Any, name: str, at: Index) -> None:
        track = Track(period_of(record, name, at))
        values = circles.gathered(draws[name][:, :, *at], track.period)
        points = np.quantile(values, (0.05, 0.5, 0.95), axis=0)
        summary = track.follow(dict(zip(("q05", "q50", "q95"), points, strict=True)))
        charts.band(axes, data.time, summary, colour, title)
        charts.dots(axes, data.time, track.beside(data.values[name][:, *at]), "data")

    return [
        Panel(label, draw, (name, at))
        for name, values in draws.items()
        for label, at in elements(name, values.shape[2:])
    ]


def by_row(records: Methods) -> list[Panel]:
    """The ESS and the log-likelihood of each row, for the methods that have them."""
    time, panels = next(iter(records.values())).time, []
    for label, key in (("log-likelihood of the row", "row_log_likelihood"), ("ESS", "row_ess")):
        named = {m: values for m, r in records.items() if (values := getattr(r, key)) is not None}
        if named:
            panels.append(charts.curves(time, label, named))
    return panels


def _panels(
    summaries: Summaries,
    apart: Collection[str],
    draw: Callable[[Any, str, Index], None],
    together: Callable[[Any, str], None],
    leading: Collection[str] = (),
) -> list[Panel]:
    """One for each element, the `leading` variables first and then the smaller ones.

    Where a figure cannot hold them all, the largest arrays get one each, unless they are to be
    kept `apart`. The smallest is never treated so, as there is nothing for it to crowd out.
    """
    parts = {name: list(elements(name, shape_of(own)[1:])) for name, own in summaries.items()}
    names = sorted(parts, key=lambda name: (name not in leading, len(parts[name])))
    smallest = min(map(len, parts.values()), default=0)
    panels = {name: [Panel(label, draw, (name, at)) for label, at in parts[name]] for name in names}
    for name in reversed(names):
        crowded = sum(map(len, panels.values())) > charts.MOST_PANELS
        if crowded and name not in apart and len(parts[name]) > smallest:
            panels[name] = [Panel(f"{name}, all {len(parts[name]):,} elements", together, (name,))]
    return [panel for own in panels.values() for panel in own]


def _centres(
    axes: Any,
    record: Record,
    time: np.ndarray,
    name: str,
    summaries: Summaries,
    colour: str,
    title: str,
    rows: slice = slice(None),
) -> None:
    """A thin line for each element of an array, with no bands."""
    for k, (_, at) in enumerate(elements(name, shape_of(summaries[name])[1:])):
        own = Track(period_of(record, name, at)).follow(_element(summaries[name], at))
        key, word = ("mean", "means") if "mean" in own else ("path", "best paths")
        label = "" if k else f"{title}: {word}"
        charts.line(axes, time[rows], own[key][rows], colour, label, lw=0.7)


def _element(summary: Mapping[str, Any], at: Index) -> Arrays:
    return once_settled({key: values[:, *at] for key, values in flattened(summary).items()})


def _truth(axes: Any, truth: Rows, name: str, at: Index, track: Track) -> None:
    if name in truth.values:
        values = track.beside(truth.values[name][:, *at])
        known = ~np.isnan(values)
        charts.line(axes, truth.time[known], values[known], "k", "truth", lw=0.8)
