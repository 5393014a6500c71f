"""Rank maximum-likelihood fits by the information criterion of Akaike (1974)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from driftline.common.limits import is_unfinished
from driftline.common.wording import listed
from driftline.inference.core.results import Run
from driftline.inference.core.weights import shares
from driftline.inference.diagnostics.selection import SEPARATION, has_failed, standard_error

_TIE = 1e-4  # a search finds its peak no more closely
_LITTLE = 2.0  # a smaller lead is weak support (Burnham and Anderson, 2002)


class Ranking(NamedTuple):
    """`separated` says whether Monte Carlo error and the searches leave no doubt of the `best`."""

    best: str
    separated: bool
    conclusion: str
    models: dict[str, dict[str, Any]]


def rank(runs: Mapping[str, Run]) -> Ranking:
    names = list(runs)
    aic = np.array([run.aic for run in runs.values()], float)
    heights = np.array([run.log_likelihood for run in runs.values()], float)
    errors = 2 * np.array([standard_error(run) for run in runs.values()])
    known = np.where(np.isnan(aic), np.inf, aic)
    best = int(known.argmin())
    gaps = aic - aic[best]
    gap_errors = np.where(np.arange(len(names)) == best, 0.0, np.hypot(errors, errors[best]))
    weights = shares(-gaps / 2) if np.isfinite(gaps).all() else np.full(len(names), np.nan)
    models = {
        name: {
            "method": run.details.get("filter", run.method),
            "log_likelihood": heights[k],
            "log_likelihood_se": errors[k] / 2,
            "counted": np.rint(aic[k] / 2 + heights[k]),
            "aic": aic[k],
            "aic_se": errors[k],
            "delta_aic": gaps[k],
            "delta_aic_se": gap_errors[k],
            "weight": weights[k],
        }
        for k, (name, run) in enumerate(runs.items())
    }
    rivals = [names[k] for k in known.argsort(kind="stable") if k != best]
    doubt = _doubt(names[best], {name: models[name] for name in rivals}, runs)
    lead = models[rivals[0]]["delta_aic"]
    plain = f"{names[best]} has the lowest AIC, by {lead:.2f}."
    if lead < _LITTLE:
        plain += f" That is little: the data support {rivals[0]} almost as well."
    return Ranking(names[best], not doubt, doubt or plain, models)


def _doubt(best: str, rivals: Mapping[str, Mapping[str, Any]], runs: Mapping[str, Run]) -> str:
    if stopped := [name for name, run in runs.items() if is_unfinished(run.concerns)]:
        return f"The work on {listed(stopped)} is unfinished, so the ranking may change."
    for rival, figures in rivals.items():
        gap, error = figures["delta_aic"], figures["delta_aic_se"]
        if math.isnan(error) or (error > 0 and gap <= SEPARATION * error):
            size = "an unknown standard error" if math.isnan(error) else f"an se of {error:.2g}"
            return (
                f"Monte Carlo error cannot separate {best} from {rival}: the lead in AIC is "
                f"{gap:.2g}, with {size}. Raise --particles or --replicates."
            )
        if gap <= _TIE:
            return f"{best} and {rival} are tied, so these data cannot separate them."
    if failed := [name for name, run in runs.items() if has_failed(run)]:
        return f"{best} leads, but the AIC of {listed(failed)} is in doubt. See the warnings."
    return ""
