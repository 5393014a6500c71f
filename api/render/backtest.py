"""The answer to `backtest`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from driftline.common.wording import counted
from driftline.render import charts, text
from driftline.render.charts import GREY, Panel
from driftline.render.groups import Groups
from driftline.render.report.contents import Answer, Section
from driftline.render.result import Result
from driftline.render.tables import Columns, by_label, elements
from driftline.results.kinds import BacktestRecord

_BINS = 10
_READING = (
    "Lower is better for crps and rmse, and higher for log_score. Coverage should be near 0.9. "
    "The naive forecast repeats the last reading."
)


class Backtest(Result):
    """`scores[obs]` has `crps`, `log_score`, `rmse`, `coverage` and their `count` for each horizon,
    and `naive[obs]` the same for a random walk. `forecasts[obs]` has each forecast that was made,
    as (origin, horizon, *shape)."""

    record: BacktestRecord

    def _elements(self) -> Iterator[tuple[str, Columns, Columns]]:
        """Each element's label, its scores by horizon, and its forecasts."""
        for name, own in self.scores.items():
            for label, at in elements(name, own["crps"].shape[1:]):
                table = {"horizon": np.arange(1, self.steps + 1)}
                table |= {key: values[:, *at] for key, values in own.items()}
                naive = {k: v for k, v in self.naive[name].items() if k != "count"}
                table |= {f"naive_{key}": values[:, *at] for key, values in naive.items()}
                yield label, table, {k: v[:, :, *at] for k, v in self._made(name).items()}

    def _made(self, name: str) -> Columns:
        shape = (self.origins, *self.scores[name]["crps"].shape)  # an empty list in JSON lost it
        return {key: np.reshape(values, shape) for key, values in self.forecasts[name].items()}

    def columns(self, as_text: bool = False) -> Columns:
        return by_label("obs", {label: table for label, table, _ in self._elements()})

    def first_scores(self) -> Columns:
        """The scores one row ahead, as one line."""
        keys = ("crps", "log_score", "coverage", "naive_crps")
        return {f"{label}_{k}": table[k][:1] for label, table, _ in self._elements() for k in keys}

    def _shown(self) -> Columns:
        return {k: values for k, values in Backtest.columns(self).items() if k != "naive_coverage"}

    def _first(self) -> str:
        return counted(self.first, "row")

    def _origins(self) -> str:
        fits = self.details["fits"]
        fitted = f", with {counted(len(fits), 'fit')} of the params" if fits else ""
        return f"{counted(self.origins, 'origin')}, from {self._first()} on{fitted}"

    def _text(self) -> str:
        heading = f"backtest with {self.method}, seed {self.seed}, {self.seconds['run']:.2f} s"
        return f"{heading}\n{self._origins()}\n\n{text.table(self._shown())}\n\n{_READING}"

    def _lines(self) -> Columns:
        """One for each forecast."""
        made = {}
        for label, _, forecasts in self._elements():
            origin, horizon = np.indices(forecasts["mean"].shape).reshape(2, -1)
            made[label] = {"origin": self.time[self.first - 1 + origin], "horizon": horizon + 1}
            made[label] |= {key: values.ravel() for key, values in forecasts.items()}
        return by_label("obs", made)

    def groups(self) -> Groups:
        import xarray

        tables = {"scores": self.columns(), "forecasts": self._lines()}
        return {
            name: xarray.Dataset({key: ("line", values) for key, values in table.items()})
            for name, table in tables.items()
        } | super().groups()

    def _ahead(self, label: str, made: Columns) -> list[Panel]:
        time = self.time[self.first : self.first + self.origins]
        return [Panel(label, _draw_forecasts, (time, {k: v[:, 0] for k, v in made.items()}))]

    def _panels(self) -> Iterator[tuple[Panel, ...]]:
        for label, table, made in self._elements() if self.origins else ():
            yield (
                *self._ahead(label, made),
                Panel("horizon", _draw_score, (table, "crps"), False, f"CRPS of {label}"),
                Panel("horizon", _draw_score, (table, "rmse"), False, f"RMSE of {label}"),
                Panel("horizon", _draw_score, (table, "coverage"), False, f"coverage of {label}"),
                Panel(
                    "interval's level",
                    _draw_levels,
                    (made["pit"],),
                    False,
                    f"share of {label} in it",
                ),
                Panel(f"PIT of {label}, 1 row ahead", _draw_pit, (made["pit"][:, 0],), False),
                Panel(f"PIT of {label}, all horizons", _draw_pit, (made["pit"],), False),
            )

    def panels(self) -> list[Panel]:
        return [panel for own in self._panels() for panel in own]

    def title(self) -> str:
        return f"Backtest: {self._origins()}"

    def answer(self) -> Answer:
        """The naive forecast's scores are beside the model's."""
        shown, made = self._shown(), f"Forecasts at {self._origins()}."
        order = [k for key in shown for k in (key, f"naive_{key}") if k in shown]
        tables = [{key: shown[key] for key in dict.fromkeys(order)}]
        for label, table, _ in self._elements():
            own, naive, held = (table[key][0] for key in ("crps", "naive_crps", "coverage"))
            if np.isfinite([own, naive, held]).all():
                own, naive = (text.figure(float(f"{score:.3g}")) for score in (own, naive))
                headline = (
                    f"One row ahead, the CRPS of {label} is {own}, against {naive} for the naive "
                    f"forecast. The 90% interval held {held:.0%} of the readings."
                )
                return Answer(headline, [made, _READING], tables)
        return Answer(made, [_READING], tables)

    def sections(self) -> list[Section]:
        panels = list(self._panels())
        calibration = (
            "The share of the readings in each central interval should match its level. "
            "The PIT is the chance that a forecast gave to values below the reading. Sound "
            "forecasts give a flat histogram, a U means that they are too narrow, a hump too wide, "
            "and a slope that they are biased."
        )
        skill = "The scores at each horizon. Coverage is that of the 90% interval."
        ahead = "Each reading, and its forecast from the rows before it."
        return [
            Section("One row ahead", ahead, [panel for own in panels for panel in own[:-6]]),
            Section("Skill", skill, [panel for own in panels for panel in own[-6:-3]]),
            Section("Calibration", calibration, [panel for own in panels for panel in own[-3:]]),
        ]


def _draw_forecasts(axes: Any, time: np.ndarray, made: Columns) -> None:
    charts.band(axes, time, made, "C0", "1 row ahead")
    charts.dots(axes, time, made["observed"], "data")


def _draw_score(axes: Any, table: Columns, key: str) -> None:
    from matplotlib.ticker import MaxNLocator

    charts.line(axes, table["horizon"], table[key], "C0", "model")
    charts.line(axes, table["horizon"], table[f"naive_{key}"], GREY, "naive", ls="--")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    if key == "coverage":
        axes.axhline(0.9, color="k", ls=":", lw=1)
    axes.update_datalim([(1, 0)])
    axes.autoscale_view()
    axes.set_ylim(bottom=0)


def _draw_levels(axes: Any, pit: np.ndarray) -> None:
    """At the first horizon and the last."""
    levels = np.linspace(0, 1, 21)
    axes.plot([0, 1], [0, 1], color=GREY, ls="--", lw=1)
    for colour, horizon in enumerate(sorted({1, pit.shape[1]})):
        own = pit[np.isfinite(pit[:, horizon - 1]), horizon - 1].clip(0, 1)
        if len(own):
            inside = (np.abs(2 * own - 1) <= levels[:, None]).mean(axis=1)
            charts.line(axes, levels, inside, f"C{colour}", f"{counted(horizon, 'row')} ahead")


def _draw_pit(axes: Any, pit: np.ndarray) -> None:
    pit = pit[np.isfinite(pit)].clip(0, 1)
    axes.hist(pit, _BINS, range=(0, 1), color="C0", alpha=0.5)
    axes.axhline(len(pit) / _BINS, color=GREY, ls="--", lw=1)
