"""The record of each kind of result. Its class in `driftline.render` describes the fields."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from driftline.common import errors
from driftline.inference.core.series import Series
from driftline.results.record import (
    JSON_KEYS,
    Arrays,
    Record,
    Rows,
    Summaries,
    no_rows,
    unlisted,
    verbatim,
)


@dataclass(kw_only=True, eq=False)
class OutlineRecord(Record):
    """Of `check`."""

    command: str = "check"
    valid: bool = True
    model: str
    variables: dict[str, dict[str, list[int]]] = verbatim()
    structure: list[str]
    methods: dict[str, dict[str, str | None]] = verbatim()
    auto: dict[str, dict[str, str]]


@dataclass(kw_only=True, eq=False)
class PriorCheckRecord(Record):
    """Of `check --prior`."""

    valid: bool = True
    plausible: bool
    conclusion: str
    data_sets: int
    lost: int
    rows: int
    features: list[dict[str, Any]]

    draws: Arrays = unlisted(dict)


@dataclass(kw_only=True, eq=False)
class SimulatedRecord(Record):
    """Of `simulate`. `headers` gives the column of each element, in the table's order."""

    parameters: Arrays = field(default_factory=dict)
    states: Arrays
    observations: Arrays
    inputs: Arrays = field(default_factory=dict)
    path_parameters: Arrays = field(default_factory=dict)
    time_header: str = "time"
    headers: dict[str, str] = field(default_factory=dict)


@dataclass(kw_only=True, eq=False)
class EstimateRecord(Record):
    """Of one method of `filter`, `smooth` or `fit`.

    The residuals are found from `given`, the rows as they were read, at `given_time`. `one_step`
    then has the `data` and their predictions' `q05`, `q50` and `q95`, as (row, column).
    """

    method: str
    log_likelihood: float | None = None
    log_likelihood_se: float | None = None
    aic: float | None = None
    log_evidence: float | None = None
    log_evidence_se: float | None = None
    states: Summaries = field(default_factory=dict)
    parameters: Summaries = field(default_factory=dict)
    covariance: dict[str, dict[str, float]] = field(default_factory=dict)
    state_covariance: Summaries = field(default_factory=dict)
    learnt: Summaries = field(default_factory=dict)
    truth: Summaries = field(default_factory=dict)
    row_log_likelihood: np.ndarray | None = None
    row_ess: np.ndarray | None = None
    residuals: Summaries = field(default_factory=dict)
    disturbances: Summaries = field(default_factory=dict)
    details: dict[str, Any] = verbatim()

    draws: Arrays = unlisted(dict)
    paths: Arrays = unlisted(dict)
    predicted: Arrays = unlisted(dict)
    sample_stats: Arrays = unlisted(dict)
    true_values: Rows = unlisted(no_rows)
    one_step: Rows = unlisted(no_rows)
    given: Series | None = unlisted()
    given_time: Any = unlisted()

    def by_row(self) -> Summaries:
        """Everything that has a summary at each row."""
        return self.states | self.learnt


@dataclass(kw_only=True, eq=False)
class ForecastRecord(EstimateRecord):
    """Of `forecast`. `past` is at the times of `observed_data`."""

    observations: Summaries
    origin: dict[str, Any]

    past: Summaries = unlisted(dict)
    predictions_constant_data: Rows = unlisted(no_rows)

    def by_row(self) -> Summaries:
        return self.states | self.observations


_OF_THE_WHOLE = (
    *("format_version", "driftline_version", "command", "method", "seed"),
    *("periods", "time_header", "headers"),
)
_IN_EVERY_SERIES = ("states", "parameters", "observations", "origin")


@dataclass(kw_only=True, eq=False)
class OfSeries(Record):
    """Of a model with `series`. Its own keys are about what they share, so it has no rows.

    In its dict, a series has no key that is the same for all, and few that are empty.
    """

    series_column: str
    series: dict[str, Any]

    def parts(self) -> Mapping[str, Record]:
        return self.series

    def own_keys(self) -> dict[str, Any]:
        content = super().own_keys()
        content |= {"series": {label: _brief(part) for label, part in self.series.items()}}
        return {k: v for k, v in content.items() if k not in ("states", "observations")}

    @classmethod
    def from_dict(cls, content: Mapping[str, Any], **ready: Any) -> Self:
        shared = {key: content[key] for key in _OF_THE_WHOLE if key in content}
        shared["warning_codes"] = []
        series = {label: from_dict(shared | part) for label, part in content["series"].items()}
        return super().from_dict({"states": {}, "observations": {}, **content}, series=series)


@functools.cache
def _keys_of_a_series(kind: Any) -> list[str]:
    listed = (key.name for key in fields(kind) if not key.metadata.get("unlisted"))
    return [name for name in listed if name not in _OF_THE_WHOLE]


def _brief(part: Record) -> dict[str, Any]:
    kind: Any = type(part)
    content = {key: getattr(part, key) for key in _keys_of_a_series(kind)}
    return {
        JSON_KEYS.get(key, key): value
        for key, value in (content | {"time": part.labels}).items()
        if key in _IN_EVERY_SERIES
        or (value if isinstance(value, list | dict) else value is not None)
    }


@dataclass(kw_only=True, eq=False)
class PanelRecord(OfSeries, EstimateRecord):
    """Of `filter`, `smooth`, `fit` or `forecast`."""


@dataclass(kw_only=True, eq=False)
class PanelSimulatedRecord(OfSeries, SimulatedRecord):
    """Of `simulate`."""


@dataclass(kw_only=True, eq=False)
class ComparisonRecord(Record):
    """Of `compare`."""

    verdict: str
    reasons: list[str]
    differences: list[dict[str, Any]]
    tests: int
    threshold: float
    effort: dict[str, dict[str, float]]
    results: dict[str, EstimateRecord]
    check: str | None = None
    scope: list[str] | None = None
    audit: dict[str, Any] | None = None

    def parts(self) -> Mapping[str, Record]:
        return self.results

    def own_keys(self) -> dict[str, Any]:
        parts = {method: part.own_keys() for method, part in self.results.items()}
        return super().own_keys() | {"results": parts}

    @classmethod
    def from_dict(cls, content: Mapping[str, Any], **ready: Any) -> Self:
        parts = {name: from_dict(part) for name, part in content["results"].items()}
        return super().from_dict(content, results=parts)


@dataclass(kw_only=True, eq=False)
class SelectionRecord(Record):
    """Of `select`. Its `fixed` is by model."""

    best: str
    separated: bool
    conclusion: str
    models: dict[str, dict[str, Any]]
    each: dict[str, dict[str, Any]] = field(default_factory=dict)

    def fixed_in(self, model: str) -> dict[str, Any]:
        return self.fixed.get(model, {})


@dataclass(kw_only=True, eq=False)
class AicRecord(SelectionRecord):
    """Of `select --criterion aic`."""

    criterion: str = "aic"


@dataclass(kw_only=True, eq=False)
class ProfileRecord(Record):
    """Of `profile`."""

    log_likelihood: float
    log_likelihood_se: float | None = None
    profile: Summaries
    details: dict[str, Any] = verbatim()


@dataclass(kw_only=True, eq=False)
class BacktestRecord(Record):
    """Of `backtest`."""

    method: str
    first: int
    steps: int
    origins: int
    scores: Summaries
    naive: Summaries
    forecasts: Summaries
    details: dict[str, Any] = verbatim()


@dataclass(kw_only=True, eq=False)
class PanelBacktestRecord(OfSeries, BacktestRecord):
    """Its scores are pooled over the series, and each of those has its own forecasts."""

    forecasts: Summaries = field(default_factory=dict)


@dataclass(kw_only=True, eq=False)
class BySeriesRecord(Record):
    """Of any command with `--by`."""

    method: str | None = None
    by: str
    series: dict[str, Record]
    failed: dict[str, errors.DriftlineError]

    def parts(self) -> Mapping[str, Record]:
        return self.series

    def fixed_in(self, model: str) -> dict[str, Any]:
        return next(iter(self.series.values())).fixed_in(model)

    def own_keys(self) -> dict[str, Any]:
        return super().own_keys() | {
            "series": {
                label: part.own_keys() | {"data_sha256": part.provenance.data_hash()}
                for label, part in self.series.items()
            },
            "failed": {label: str(error) for label, error in self.failed.items()},
            "failed_with": {label: type(error).__name__ for label, error in self.failed.items()},
        }

    @classmethod
    def from_dict(cls, content: Mapping[str, Any], **ready: Any) -> Self:
        series = {label: from_dict(part) for label, part in content["series"].items()}
        kinds = {kind.__name__: kind for kind in errors.DriftlineError.__subclasses__()}
        failed = {
            label: kinds.get(content.get("failed_with", {}).get(label), errors.DriftlineError)(why)
            for label, why in content["failed"].items()
        }
        record = super().from_dict(content, series=series, failed=failed)
        for label, part in series.items():
            part.share(data_sha256=content["series"][label].get("data_sha256", ""))
        return record


# A dict is of the first kind whose own key it has.
_BY_KEY: dict[str, type[Record]] = {
    "series": BySeriesRecord,
    "structure": OutlineRecord,
    "features": PriorCheckRecord,
    "verdict": ComparisonRecord,
    "criterion": AicRecord,
    "best": SelectionRecord,
    "profile": ProfileRecord,
    "origins": BacktestRecord,
    "origin": ForecastRecord,
    "method": EstimateRecord,
    "observations": SimulatedRecord,
}


def from_dict(content: Mapping[str, Any]) -> Record:
    """The record whose `to_dict` gave this."""
    if "series_column" in content and "origins" in content:
        return PanelBacktestRecord.from_dict(content)
    if "series_column" in content:
        return (PanelRecord if "method" in content else PanelSimulatedRecord).from_dict(content)
    kinds = [kind for key, kind in _BY_KEY.items() if key in content]
    return kinds[0].from_dict(content)
