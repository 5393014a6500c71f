"""Figures of the data beside those of its posterior predictive draws (Gelman and others, 1996)."""

from __future__ import annotations

import numpy as np

from driftline.render.tables import Columns, by_key
from driftline.results.record import Arrays, Record

_FEWEST_ROWS = 3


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
