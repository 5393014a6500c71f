"""What the engines return."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.common.concerns import Concern
from driftline.common.limits import unfinished
from driftline.common.options import Options
from driftline.inference.core.series import Floats

Levels = tuple[float, ...]

QUANTILES: Levels = (0.05, 0.5, 0.95)


class Summary(NamedTuple):
    """A variable at each row. Each field has the shape (rows, *the variable's shape)."""

    mean: Floats
    sd: Floats
    q05: Floats
    q50: Floats
    q95: Floats

    def at(self, rows: slice) -> Summary:
        return Summary(*(values[rows] for values in self))


class Detailed(Summary):
    """With the `further` quantiles that the options ask for, as (level, rows, *shape)."""

    further: Floats

    def at(self, rows: slice) -> Summary:
        return summary_of(np.concatenate([super().at(rows), self.further[:, rows]]))


def summary_of(fields: Floats) -> Summary:
    """From the mean, the sd and the quantile at each of the `levels_for` a run, along axis 0."""
    if len(fields) == (usual := len(Summary._fields)):
        return Summary(*fields)
    summary = Detailed(*fields[:usual])
    summary.further = fields[usual:]
    return summary


def levels_for(options: Options) -> Levels:
    """Those of the quantiles in a table: the usual three, and then any that were asked for."""
    return (*QUANTILES, *options.shares.values())


class Diagnosis(NamedTuple):
    """One variable's draws. Each field has the variable's shape.

    An element that never varies has no Monte Carlo error, and NaN for its ESS and R-hat.
    """

    mean: Floats
    sd: Floats
    q05: Floats
    q50: Floats
    q95: Floats
    mcse: Floats
    mcse_sd: Floats
    ess: Floats
    ess_tail: Floats
    r_hat: Floats


class PointEstimate(NamedTuple):
    """A param's value and its standard error, which is NaN where none can be given."""

    estimate: Floats
    se: Floats


@dataclass
class Run:
    """One method's answer. What does not apply is None or empty.

    `draws` holds the free and derived params as (chain, draw, *shape), and `paths` the states and
    outputs as (chain, draw, row, *shape). `sample_stats` are (chain, draw), under ArviZ's names.
    If the options ask for them, `path_moments` holds the mean and then the variance of the many
    paths that each draw's particle filter gave, as (2, chain, draw, row, *shape).
    `learnt` holds the params that were integrated out analytically, and so have no draws, as known
    at each row. `predicted` holds posterior predictive draws of the obs, shaped like `paths`.
    `best_path` is the one most probable path, as (row, *shape), and `estimates` are the params at
    the likelihood's maximum, with their `covariance` by the labels of two elements. `details` are
    plain values that say how the method set itself up.
    Whoever runs the job adds the `diagnoses` of the draws, and the `seconds` apart from compiling.
    In a panel, `series` holds by label each one's states, log-likelihood and own params.
    """

    method: str
    states: dict[str, Summary] = field(default_factory=dict)
    log_likelihood: float | None = None
    log_likelihood_se: float | None = None
    aic: float | None = None
    log_evidence: float | None = None
    log_evidence_se: float | None = None
    row_log_likelihood: Floats | None = None
    row_ess: Floats | None = None
    learnt: dict[str, Summary] = field(default_factory=dict)
    draws: dict[str, Floats] = field(default_factory=dict)
    paths: dict[str, Floats] = field(default_factory=dict)
    path_moments: dict[str, Floats] = field(default_factory=dict)
    predicted: dict[str, Floats] = field(default_factory=dict)
    best_path: dict[str, Floats] = field(default_factory=dict)
    estimates: dict[str, PointEstimate] = field(default_factory=dict)
    covariance: dict[str, dict[str, float]] = field(default_factory=dict)
    sample_stats: dict[str, NDArray[Any]] = field(default_factory=dict)
    concerns: list[Concern] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    diagnoses: dict[str, Diagnosis] = field(default_factory=dict)
    sample_paths: dict[str, Floats] = field(default_factory=dict)  # as (path, row, *shape)
    state_covariance: dict[str, dict[str, Floats]] = field(default_factory=dict)
    compile_seconds: float = 0.0
    seconds: float = 0.0
    series: dict[str, Run] = field(default_factory=dict)


def as_params(run: Run, names: Iterable[str]) -> Run:
    """Those of these params that joined the state are reported as params again."""
    for name in names:
        if name in run.paths:
            run.draws[name] = run.paths.pop(name)[:, :, -1]
            run.states.pop(name, None)
        elif name in run.states:
            run.learnt[name] = run.states.pop(name)
    return run


def empty_run(method: str) -> Run:
    """That of a method that was stopped at its start."""
    return Run(method, concerns=[unfinished("nothing had been found yet")])


class Simulation(NamedTuple):
    """One simulated data set: the params used, and each state, output and obs at each row."""

    parameters: dict[str, Floats]
    values: dict[str, Floats]
    concerns: list[Concern]
