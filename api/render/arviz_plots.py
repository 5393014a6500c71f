"""ArviZ's plots. Everything in which its versions 0.23 and 1 draw differently is here."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from driftline.inference.diagnostics.convergence import import_arviz

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each kind's function in ArviZ 0.23, and in ArviZ 1.
KINDS = {
    "posterior": ("plot_posterior", "plot_dist"),
    "trace": ("plot_trace", "plot_trace_dist"),
    "rank": ("plot_rank", "plot_rank"),
    "pair": ("plot_pair", "plot_pair"),
    "forest": ("plot_forest", "plot_forest"),
    "autocorr": ("plot_autocorr", "plot_autocorr"),
    "ppc": ("plot_ppc", "plot_ppc_dist"),
}


def _is_old() -> bool:
    return import_arviz().__version__.startswith("0.")


def plot(kind: str, data: Any, names: list[str], **keywords: Any) -> Figure:
    old, new = KINDS[kind]
    keywords = {"var_names": names, "backend": "matplotlib"} | keywords
    if not _is_old():
        return getattr(import_arviz(), new)(data, **keywords).viz["figure"].item()
    figure = np.ravel(getattr(import_arviz(), old)(data, **keywords))[0].figure
    figure.set_layout_engine("constrained")
    return figure


def density(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A grid, and ArviZ's kernel density estimate on it."""
    if _is_old():
        estimate = import_arviz().kde
    else:
        from arviz_stats.base import array_stats

        estimate = array_stats.kde
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of falling back on a simpler bandwidth
        grid, height, *_ = estimate(values)
    return grid, height
