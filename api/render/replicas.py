"""Figures of the data beside those of its posterior predictive draws (Gelman and others, 1996)."""

from __future__ import annotations

import numpy as np

from driftline.render import plots
from driftline.render.report.contents import Section
from driftline.render.tables import Columns, by_key
from driftline.results.kinds import EstimateRecord
from driftline.results.record import Arrays, Record

_FEWEST_ROWS = 3
_MOST_DRAWS = 500  # enough for a band, and quick to sort


def section(record: EstimateRecord) -> Section:
    words = (
        "New readings drawn from the fitted model. About 9 in 10 of the data should lie in the "
        "band, or more where the states follow the data closely. The table sets figures of the "
        "data among those of the draws: a share above that is near 0 or 1 marks something that "
        "the model cannot reproduce."
    )
    pooled = {name: d.reshape(-1, *d.shape[2:]) for name, d in record.predicted.items()}
    thinned = {name: d[:: 1 + len(d) // _MOST_DRAWS] for name, d in pooled.items()}
    bands = plots.replications(thinned, record, "C4", "posterior predictive")
    return Section("Posterior predictive check", words, bands, tables(thinned, record))


def tables(draws: Arrays, record: Record) -> list[Columns]:
    """`draws` are (draw, row, *shape). Angles have no least or greatest, and are left out."""
    lines = []
    for name, values in draws.items():
        data = record.observed_data.values.get(name)
        if data is None or data.shape != values.shape[1:] or name in record.periods:
            continue
        for at in np.ndindex(data.shape[1:]):
            label = f"{name}[{','.join(map(str, at))}]" if at else name
            seen = ~np.isnan(data[:, *at])
            both = np.vstack([data[:, *at], values[:, :, *at]])[:, seen]
            if seen.sum() >= _FEWEST_ROWS and np.isfinite(both).all():
                lines += [{"column": label} | _judged(*pair) for pair in _figures(both).items()]
    return [by_key(lines)] if lines else []


def _figures(sets: np.ndarray) -> dict[str, np.ndarray]:
    found = {
        "least": sets.min(axis=1),
        "greatest": sets.max(axis=1),
        "sd": sets.std(axis=1),
        "mean change between rows": np.abs(np.diff(sets, axis=1)).mean(axis=1),
    }
    return found | ({"share of zeros": (sets == 0).mean(axis=1)} if not sets[1:].all() else {})


def _judged(figure: str, values: np.ndarray) -> dict[str, object]:
    """The first value is the data's. A tie counts as half, so that counts are judged fairly."""
    data, drawn = values[0], values[1:]
    low, high = np.quantile(drawn, (0.05, 0.95))
    above = ((drawn > data).mean() + (drawn >= data).mean()) / 2
    return {"figure": figure, "data": data, "q05": low, "q95": high, "share above": round(above, 3)}
