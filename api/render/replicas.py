"""Figures of the data beside those of its posterior predictive draws (Gelman and others, 1996)."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice

import numpy as np

from driftline.render import plots
from driftline.render.charts import Panel
from driftline.render.report.contents import Section
from driftline.render.tables import Columns, by_key
from driftline.results.kinds import EstimateRecord, PanelRecord

_FEWEST_ROWS = 3
_MOST_DRAWS = 500  # enough for a band, and quick to sort
_HEADING = "Posterior predictive check"
_WORDS = (
    "New readings drawn from the fitted model. About 9 in 10 of the data should lie in the "
    "band, or more where the states follow the data closely. The table sets figures of the "
    "data among those of the draws: a share above that is near 0 or 1 marks something that "
    "the model cannot reproduce."
)


def section(record: EstimateRecord) -> Section:
    return Section(_HEADING, _WORDS, _bands(record), _tables([record]))


def panel_section(record: PanelRecord, drawn: int) -> Section:
    """With the bands of the first few series, and one table for them all."""
    parts = {label: part for label, part in record.series.items() if part.predicted}
    bands = [
        panel._replace(caption=f"{record.series_column} {label}")
        for label, part in islice(parts.items(), drawn)
        for panel in _bands(part)
    ]
    words = f"{_WORDS} The table pools all the series, and the bands are of the first."
    return Section(_HEADING, words, bands, _tables(list(parts.values())))


def _thinned(draws: np.ndarray) -> np.ndarray:
    pooled = draws.reshape(-1, *draws.shape[2:])
    return pooled[:: 1 + len(pooled) // _MOST_DRAWS]


def _bands(record: EstimateRecord) -> list[Panel]:
    thinned = {name: _thinned(draws) for name, draws in record.predicted.items()}
    return plots.replications(thinned, record, "C4", "posterior predictive")


def _tables(parts: Sequence[EstimateRecord]) -> list[Columns]:
    """Angles have no least or greatest, and are left out."""
    lines = []
    for name in parts[0].predicted if parts else ():
        if name in parts[0].periods or name not in parts[0].observed_data.values:
            continue
        data = np.concatenate([part.observed_data.values[name] for part in parts])
        values = np.concatenate([_thinned(part.predicted[name]) for part in parts], axis=1)
        if data.shape != values.shape[1:]:
            continue
        whose = np.repeat(np.arange(len(parts)), [len(part.time) for part in parts])
        for at in np.ndindex(data.shape[1:]):
            label = f"{name}[{','.join(map(str, at))}]" if at else name
            seen = ~np.isnan(data[:, *at])
            both = np.vstack([data[:, *at], values[:, :, *at]])[:, seen]
            if seen.sum() >= _FEWEST_ROWS and np.isfinite(both).all():
                figures = _figures(both, whose[seen])
                lines += [{"column": label} | _judged(*pair) for pair in figures.items()]
    return [by_key(lines)] if lines else []


def _figures(sets: np.ndarray, whose: np.ndarray) -> dict[str, np.ndarray]:
    """`whose` numbers the series of each column of the sets."""
    found = {"least": sets.min(axis=1), "greatest": sets.max(axis=1), "sd": sets.std(axis=1)}
    if (within := np.diff(whose) == 0).any():
        found["mean change between rows"] = np.abs(np.diff(sets, axis=1))[:, within].mean(axis=1)
    _, firsts, counts = np.unique(whose, return_index=True, return_counts=True)
    if len(firsts) > 1:
        means = np.add.reduceat(sets, firsts, axis=1) / counts
        found["sd of the series' means"] = means.std(axis=1)
    return found | ({"share of zeros": (sets == 0).mean(axis=1)} if not sets[1:].all() else {})


def _judged(figure: str, values: np.ndarray) -> dict[str, object]:
    """The first value is the data's. A tie counts as half, so that counts are judged fairly."""
    data, drawn = values[0], values[1:]
    low, high = np.quantile(drawn, (0.05, 0.95))
    above = ((drawn > data).mean() + (drawn >= data).mean()) / 2
    return {"figure": figure, "data": data, "q05": low, "q95": high, "share above": round(above, 3)}
