"""Figures of the data beside those of its posterior predictive draws (Gelman and others, 1996)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from driftline.render import plots
from driftline.render.charts import Panel
from driftline.render.report.contents import Section
from driftline.render.tables import Columns, by_key
from driftline.results.kinds import EstimateRecord
from driftline.results.record import Arrays

_FEWEST_ROWS, _MOST_DRAWS = 3, 500


def thinned(predicted: Arrays) -> Arrays:
    """The chains as one, with enough draws for a band, which are quick to sort."""
    pooled = {name: d.reshape(-1, *d.shape[2:]) for name, d in predicted.items()}
    return {name: d[:: 1 + len(d) // _MOST_DRAWS] for name, d in pooled.items()}


def bands(record: EstimateRecord) -> list[Panel]:
    return plots.replications(thinned(record.predicted), record, "C4", "posterior predictive")


def section(panels: Sequence[Panel], records: Sequence[EstimateRecord]) -> Section:
    """Several `records` are the series of one fit, whose rows the table takes end to end."""
    words = (
        "New readings drawn from the fitted model. About 9 in 10 of the data should lie in "
        "the band, or more where the states follow the data closely. The table sets "
        "figures of the data among those of the draws: a share above that is near 0 or 1 "
        "marks something that the model cannot reproduce."
    )
    if len(records) > 1:
        words += " It takes all the series end to end."
    return Section("Posterior predictive check", words, panels, tables(records))


def tables(records: Sequence[EstimateRecord]) -> list[Columns]:
    """Angles have no least or greatest, and are left out."""
    lines, each = [], [(thinned(r.predicted), r.observed_data.values) for r in records]
    for name in dict.fromkeys(name for drawn, _ in each for name in drawn):
        pairs = [
            (drawn[name], read[name]) for drawn, read in each if name in drawn and name in read
        ]
        aligned = all(d.shape == (len(pairs[0][0]), *read.shape) for d, read in pairs)
        if len(pairs) < len(each) or not aligned or name in records[0].periods:
            continue
        values = np.concatenate([drawn for drawn, _ in pairs], axis=1)
        data = np.concatenate([read for _, read in pairs])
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
