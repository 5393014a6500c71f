"""Weigh models against each other by their evidence (Martín-Fernández and others, 2016)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import UsageError
from driftline.common.wording import listed
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats
from driftline.inference.core.weights import shares

SEPARATION = 3.0  # standard errors; they come from few replicates, so two would be too trusting

_TIE = 1e-9  # relative: scores closer than this differ only by rounding


class Standing(NamedTuple):
    """One model's place. A standard error is 0 where there is no sampling, and NaN if unknown.

    `score` is J, the log evidence plus the log prior, and `row_score` is J(t) after each row.
    The Bayes factor is that of the best model against this one. `evidence_from` is "filter", or
    "smooth" if the filter failed, and then J(t) is rough before the last row.
    """

    method: str
    prior: float
    log_evidence: float
    log_evidence_se: float
    evidence_from: str
    score: float
    probability: float
    probability_se: float
    log_bayes_factor: float
    log_bayes_factor_se: float
    bayes_factor: float
    row_score: Floats


@dataclass(frozen=True)
class Ranking:
    """`separated` says whether Monte Carlo error leaves no doubt of which is `best`."""

    best: str
    separated: bool
    conclusion: str
    models: dict[str, Standing]


def rank(runs: Mapping[str, Run], priors: Mapping[str, float]) -> Ranking:
    """Each run is a filter's, so its log-likelihood has any free params integrated out."""
    names, prior = list(runs), np.array([priors[name] for name in runs])
    terms = [_row_terms(run) for run in runs.values()]
    if any(run.log_likelihood is None for run in runs.values()):
        return _rank_so_far(runs, priors, terms)
    evidence = np.array([run.log_likelihood for run in runs.values()], float)
    errors = np.array([standard_error(run) for run in runs.values()])
    scores = evidence + np.log(prior)
    chances, best = shares(scores), int(scores.argmax())
    # By the delta method: the slope of log chance i in score j is [i = j] - chance j.
    slopes = chances[:, None] * (np.eye(len(names)) - chances)
    with np.errstate(invalid="ignore", over="ignore"):
        chance_errors = np.sqrt(((slopes * errors) ** 2).sum(axis=1))
        factors = np.exp(evidence[best] - evidence)
    gap_errors = np.where(np.arange(len(names)) == best, 0.0, np.hypot(errors, errors[best]))
    models = {
        name: Standing(
            method=runs[name].method,
            prior=prior[k],
            log_evidence=evidence[k],
            log_evidence_se=errors[k],
            evidence_from=runs[name].details.get("evidence_from", "filter"),
            score=scores[k],
            probability=chances[k],
            probability_se=chance_errors[k],
            log_bayes_factor=evidence[best] - evidence[k],
            log_bayes_factor_se=gap_errors[k],
            bayes_factor=factors[k],
            row_score=np.cumsum(terms[k]) + math.log(prior[k]),
        )
        for k, name in enumerate(names)
    }
    failed = [name for name, run in runs.items() if has_failed(run)]
    doubt = _doubt(names[best], models, failed)
    plain = f"{names[best]} is the most probable, with posterior probability {chances[best]:.3f}."
    return Ranking(names[best], not doubt, doubt or plain, models)


def _rank_so_far(
    runs: Mapping[str, Run], priors: Mapping[str, float], terms: list[Floats]
) -> Ranking:
    """On the rows that every model took before it was stopped. None is given an evidence."""
    rows = min(int(np.isfinite(own).cumprod().sum()) for own in terms)
    cut = {
        name: Run(run.method, log_likelihood=own[:rows].sum(), row_log_likelihood=own)
        for (name, run), own in zip(runs.items(), terms, strict=True)
    }
    ranking = rank(cut, priors)
    unknown = ("log_evidence", "log_evidence_se", "score", "probability_se", "log_bayes_factor")
    blanks: dict[str, Any] = dict.fromkeys(
        [*unknown, "log_bayes_factor_se", "bayes_factor"], np.nan
    )
    models = {name: standing._replace(**blanks) for name, standing in ranking.models.items()}
    conclusion = (
        f"The runs are unfinished, so these probabilities are given only the first {rows:,} of "
        f"{len(terms[0]):,} rows."
    )
    if not rows:
        conclusion = "The runs are unfinished, so these are only the prior probabilities."
    return Ranking(ranking.best, False, conclusion, models)


def has_failed(run: Run) -> bool:
    return any(concern.serious for concern in run.concerns)


def with_smoothed_total(filtered: Run, smoothed: Run) -> Run:
    """A failed filter's run with the smoother's evidence, unless that is no more to be trusted.

    A smoother that looks ahead has no evidence for the rows so far, so it mends only the last J.
    """
    if has_failed(smoothed) and not smoothed.details.get("looks_ahead"):
        return filtered
    assert smoothed.log_likelihood is not None
    terms = _row_terms(filtered).copy()
    terms[-1] = smoothed.log_likelihood - terms[:-1].sum()
    rough = Concern(
        "evidence-from-smoother",
        "The filter failed its diagnostics, so the evidence comes from the smoother. "
        "J(t) before the last row is still the filter's: it is rough, and likely too low.",
    )
    return replace(
        filtered,
        log_likelihood=smoothed.log_likelihood,
        log_likelihood_se=smoothed.log_likelihood_se,
        row_log_likelihood=terms,
        concerns=[rough, *smoothed.concerns],
        details={**smoothed.details, "evidence_from": "smooth"},
    )


def _row_terms(run: Run) -> Floats:
    if run.row_log_likelihood is None:
        raise UsageError(
            f"{run.method} gives no likelihood, so it cannot weigh models",
            hint="choose another --method",
        )
    return run.row_log_likelihood


def standard_error(run: Run) -> float:
    if run.log_likelihood_se is not None:
        return run.log_likelihood_se
    return math.nan if "particles" in run.details else 0.0


def _doubt(best: str, models: Mapping[str, Standing], failed: list[str]) -> str:
    """Why the best model may not be so, or nothing."""
    rivals = sorted(models.keys() - {best}, key=lambda name: (-models[name].score, name))
    top = models[best].score
    for rival in rivals:
        gap, error = top - models[rival].score, models[rival].log_bayes_factor_se
        if math.isnan(error):
            return (
                f"{best} leads {rival} by {gap:.2f} in log posterior odds, but one replicate "
                "gives no Monte Carlo error, so they cannot be told apart. Raise --replicates."
            )
        if error > 0 and gap <= SEPARATION * error:
            return (
                f"Monte Carlo error cannot separate {best} from {rival}: the lead in log posterior "
                f"odds is {gap:.2g}, with a standard error of {error:.2g}. "
                "Raise --particles, --replicates or, for free params, --draws."
            )
        if gap <= _TIE * max(abs(top), 1):
            return f"{best} and {rival} are tied, so these data cannot separate them."
    if failed:
        return (
            f"{best} leads, but the filter failed its diagnostics on {listed(failed)}, so that "
            "evidence may be too low by more than its standard error. See the warnings."
        )
    return ""
