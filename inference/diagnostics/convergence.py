"""Convergence diagnostics. Only this module knows ArviZ 0.23 from ArviZ 1."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from driftline.common.concerns import Concern
from driftline.compiler.ir.columns import element_label
from driftline.inference.core import circles
from driftline.inference.core.results import QUANTILES, Diagnosis, Summary
from driftline.inference.core.series import Floats
from driftline.inference.diagnostics import mixing

# Past the first of each pair a run has failed; past the second it is only rough.
FAILED_R_HAT, ROUGH_R_HAT = 1.05, 1.01
FAILED_ESS, ROUGH_ESS = 100, 200

_CONSTANT = 1e-13  # a spread below this share of the mean is rounding


def summarise(draws: Floats, period: Floats | float = 0.0) -> Summary:
    """The moments and quantiles of draws shaped (chain, draw, ...)."""
    pooled = np.asarray(draws, float).reshape(-1, *draws.shape[2:])
    with np.errstate(all="ignore"):
        near = circles.gathered(pooled, period)
        quantiles = np.quantile(near, QUANTILES, axis=0)
        return Summary(circles.mean(pooled, period)[()], near.std(axis=0, ddof=1), *quantiles)


def diagnose(draws: Floats, period: Floats | float = 0.0) -> Diagnosis:
    """An angle is judged by its wrapped deviations from its circular mean."""
    summary = summarise(draws, period)
    periods = np.broadcast_to(period, draws.shape[2:]).ravel()
    mean, sd = np.ravel(summary.mean), np.ravel(summary.sd)
    varies = np.isfinite(sd) & (sd > _CONSTANT * np.abs(mean))
    fields = np.full((5, mean.size), np.nan)
    fields[:2, np.isfinite(sd)] = 0.0
    if varies.any():
        flat = circles.gathered(draws.reshape(*draws.shape[:2], -1), periods, (0, 1))
        fields[:, varies] = _standard_diagnostics((flat[..., varies] - mean[varies]) / sd[varies])
        fields[:2, varies] *= sd[varies]
        if (angles := varies & (periods > 0)).any():
            pulls = circles.influence(flat[..., angles] - mean[angles], periods[angles], (0, 1))
            fields[0, angles] = _error_of_mean(pulls / sd[angles]) * sd[angles]
    return Diagnosis(*summary, *fields.reshape(5, *draws.shape[2:]))


@np.errstate(all="ignore")
def sharpened(found: Diagnosis, means: Floats, variances: Floats) -> Diagnosis:
    """With the mean and sd of many values for each draw, from their moments as (chain, draw, ...).

    One draw's values are not independent, so the errors come only from how the draws differ.
    """
    mean = means.mean(axis=(0, 1))
    squares = variances + (means - mean) ** 2
    sd = np.sqrt(squares.mean(axis=(0, 1)))
    varies = np.isfinite(sd) & (sd > _CONSTANT * np.abs(mean))
    if not varies.any():
        return found
    fields = np.array([found.mean, found.sd, found.mcse, found.mcse_sd])
    mean, sd = mean[varies], sd[varies]
    of_mean = _error_of_mean((means[:, :, varies] - mean) / sd)
    of_sd = _error_of_mean(squares[:, :, varies] / sd**2) / 2
    fields[:, varies] = mean, sd, of_mean * sd, of_sd * sd
    return found._replace(mean=fields[0], sd=fields[1], mcse=fields[2], mcse_sd=fields[3])


@np.errstate(all="ignore")
def _standard_diagnostics(draws: Floats) -> list[Floats]:
    own, half = np.moveaxis(draws, 2, 0), draws.shape[1] // 2
    chains = own if len(draws) > 1 else own[..., : 2 * half].reshape(len(own), 2, half)
    return [
        _error_of_mean(draws),
        _error_of_mean(draws**2) / 2,  # by the delta method
        mixing.bulk_size(own),
        mixing.tail_size(own),
        mixing.r_hat(chains),
    ]


@np.errstate(all="ignore")
def _error_of_mean(draws: Floats) -> Floats:
    """The error by the ESS, or the scatter of the chains' means if that is larger.

    The draws of one SMC run share an error that no autocorrelation reveals.
    """
    sizes = mixing.effective_size(np.moveaxis(draws, 2, 0))
    within = draws.std(axis=(0, 1), ddof=1) / np.sqrt(sizes)
    if len(draws) == 1:
        return within
    return np.fmax(within, draws.mean(axis=1).std(axis=0, ddof=1) / np.sqrt(len(draws)))


def extreme(diagnoses: Mapping[str, Diagnosis], field: str) -> tuple[float, str]:
    """The largest R-hat or the smallest ESS, and its element. NaN if nothing varies."""
    sign, found = -1 if field == "r_hat" else 1, []
    for name, diagnosis in diagnoses.items():
        values = np.asarray(getattr(diagnosis, field))
        if not np.isnan(values).all():
            at = int(np.nanargmin(sign * values))
            found.append((float(values.flat[at]), element_label(name, values.shape, at)))
    return min(found, key=lambda pair: sign * pair[0], default=(np.nan, ""))


def convergence_concerns(diagnoses: Mapping[str, Diagnosis], particles: bool) -> list[Concern]:
    remedy = "Raise --draws, or --particles." if particles else "Raise --draws."
    concerns = [
        Concern(
            "draws-not-finite",
            f"Some draws of {name} are not finite.",
            "Check its prior or formula.",
            True,
        )
        for name, diagnosis in diagnoses.items()
        if not np.isfinite(diagnosis.sd).all()
    ]
    r_hat, label = extreme(diagnoses, "r_hat")
    if r_hat > ROUGH_R_HAT:
        failed = r_hat > FAILED_R_HAT
        message = (
            f"The chains {'disagree' if failed else 'differ a little'}: R-hat is {r_hat:.3f} "
            f"for {label}, and should be under {ROUGH_R_HAT}."
        )
        concerns.append(Concern("high-r-hat", message, remedy, failed))
    bulk, tail = extreme(diagnoses, "ess"), extreme(diagnoses, "ess_tail")
    ess, label = (tail[0], f"the tails of {tail[1]}") if tail[0] < bulk[0] else bulk
    if ess < ROUGH_ESS:
        message = f"The effective sample size (ESS) is only {ess:.0f} for {label}."
        concerns.append(Concern("low-ess", message, remedy, ess < FAILED_ESS))
    return concerns


def inference_data(groups: Mapping[str, Any], attributes: Mapping[str, Any]) -> Any:
    """ArviZ's container of xarray datasets: InferenceData in 0.23, and a DataTree in 1."""
    arviz = import_arviz()
    if not arviz.__version__.startswith("0."):
        import xarray

        return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=attributes), **groups})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not defined in the InferenceData scheme")
        return arviz.InferenceData(attrs=dict(attributes), **groups)


def import_arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces version 1 once a day
        import arviz
    return arviz
