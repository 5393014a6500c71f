"""Reasons to doubt an answer. docs/warnings.md explains each code."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

from driftline.common.wording import quoted

# Programs test these, so a code that has been released keeps its name and its meaning.
Code = Literal[
    # The data
    "suspect-missing-code",
    "uneven-gaps",
    "counter-spans",
    "held-dose",
    "clock-change",
    "ambiguous-time",
    "unused-dates",
    "ambiguous-commas",
    "stream-repeats",
    # The model
    "out-of-range",
    "coarse-step",
    "output-undefined",
    "data-outside-prior",
    "prior-breaks-down",
    "residuals-biased",
    "residuals-wide",
    "residuals-narrow",
    "residuals-autocorrelated",
    "outlier",
    "negative-density",
    # Filters and smoothers
    "weights-collapsed",
    "few-ancestors",
    "static-state",
    "replicates-disagree",
    "paths-merged",
    "twist-unsettled",
    "several-path-modes",
    "no-path-mode",
    "track-lost",
    "ensemble-too-narrow",
    "readings-not-normal",
    "undetermined-start",
    "approximation-off",
    "approximate-likelihood",
    "forecast-sampled",
    "regression-out-of-range",
    "regression-misfit",
    "rough-likelihood",
    "path-nearly-pruned",
    "coarse-gate",
    "coarse-constant",
    "noise-from-path",
    # Samplers and searches
    "draws-not-finite",
    "high-r-hat",
    "low-ess",
    "divergences",
    "tree-depth",
    "noisy-likelihood",
    "noisy-tail",
    "poor-mixing",
    "chain-lost",
    "rough-evidence",
    "chain-stuck",
    "no-clear-peak",
    "several-peaks",
    "search-unfinished",
    "searches-disagree",
    "improper-posterior",
    "poor-correction",
    "open-interval",
    "rough-profile",
    "rough-log-score",
    "forecasts-left-out",
    # Choosing between models
    "models-not-separated",
    "approximate-evidence",
    "prior-decides",
    "evidence-from-smoother",
    "smoother-failed",
    "dic-misleads",
    # Sensors, which docs/sensors.md explains
    "empty-readings",
    "implausible-levels",
    "uneven-readings",
    "thin-intervals",
    "impossible-rssi",
    "too-few-anchors",
    "anchors-collinear",
    "exponent-vanished",
    "range-ambiguous",
    "position-far-outside",
    "channel-clipped",
    "rows-clipped",
    "channels-identical",
    "recording-cut-short",
    "channel-silent",
    "no-direction",
    "sources-unresolved",
    "directions-misfit",
    "bearings-end-on",
    "spatial-aliasing",
    "labels-fragmented",
    "library-full",
    "sources-overlap",
    "srmv-biased",
    # Running
    "time-limit",
    "interrupted",
    "series-failed",
    "checkpoint-not-saved",
    "uncoded",
]


class Concern(NamedTuple):
    """A warning: its code, one or two sentences, and the flag or change that would help.

    It is `serious` if the method has failed its own diagnostics, so its answer may be wrong.
    """

    code: Code
    message: str
    remedy: str = ""
    serious: bool = False

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}".strip()

    def about(self, subject: str) -> Concern:
        """The same warning, saying which of several series, methods or models it concerns."""
        return self._replace(message=f"{subject}: {self.message}") if subject else self


def about_series(column: str, found: Mapping[str, Iterable[Concern]]) -> list[Concern]:
    """The concerns of many series, by label. Each kind is given once, with a count of the rest."""
    kinds: dict[Code, dict[str, Concern]] = {}
    for label, concerns in found.items():
        for concern in concerns:
            kinds.setdefault(concern.code, {}).setdefault(label, concern)
    brief = []
    for own in kinds.values():
        label = max(own, key=lambda label: own[label].serious)
        more = f" (and {len(own) - 1:,} other series)" if len(own) > 1 else ""
        brief.append(own[label].about(f"{column} {quoted(label)}{more}"))
    return brief


def undefined_output(name: str, place: str) -> Concern:
    return Concern(
        "output-undefined",
        f"'{name}' is not always a finite number, first at {place}, so it has no summary there.",
        "Guard its expression with if or max().",
    )
