"""Hold an approximate filter to particle filters, whose only error is Monte Carlo."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import InferenceError, UsageError
from driftline.common.limits import check_in
from driftline.common.options import Options
from driftline.common.wording import counted, quoted
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.structure.noise import random_elements
from driftline.inference import registry
from driftline.inference.core.job import Job, Method
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats, Integers
from driftline.inference.diagnostics.reference import REPLICATES, STRETCH, Piece, Reference
from driftline.inference.diagnostics.residuals import typical_parameters
from driftline.inference.states.filtering import run_filter

MOST_ELEMENTS = 30  # random ones; beyond this, so few particles only collapse
ERRORS = 4.0  # standard errors that are put down to the particles, as there are few replicates
# What is material: of a mean, in sds; and of the log-likelihood, more over many rows.
MEAN_AT_A_ROW, MEAN_OVER_A_STRETCH = 0.4, 0.2
LOG_LIKELIHOOD, LOG_LIKELIHOOD_PER_ROW, LOG_LIKELIHOOD_OF_A_STRETCH = 1.0, 0.01, 3.0
SURELY_HIGHER = 7.0  # an unbiased likelihood is e^7 times too high less than once in 1,000
SHARE_TO_MENTION = 0.1  # of the rows, left unchecked


def check(job: Job, run: Run) -> None:
    """Add a warning if the run's filter is materially off, or a notice if that is not known."""
    method = job.filter or job.method
    if (size := int(random_elements(job.program).sum())) > MOST_ELEMENTS:
        run.notices.append(
            f"{method.name} was not checked: {size} states are too many for a small particle filter"
        )
        return
    try:
        comparison = _Comparison(job, method, run)
    except (InferenceError, UsageError) as error:
        run.notices.append(f"{method.name} was not checked: {error.message}")
        return
    if found := [*comparison.wrong_likelihood(), *comparison.wrong_means()]:
        where = " at the fitted params" if job.program.free_params else ""
        message = f"{method.name} is materially off{where}: {'; '.join(found)}."
        remedy = "Use --filter smc to avoid the approximation."
        run.concerns.append(Concern("approximation-off", message, remedy, serious=True))
    elif coverage := comparison.coverage():
        run.notices.append(f"{method.name} was {coverage}")


class _Comparison:
    """The approximate filter beside the particles, at one typical value of the params."""

    def __init__(self, job: Job, method: Method, run: Run) -> None:
        program, series, predictive = job.program, job.series, job.task == "forecast"
        if program.free_params:
            fixed = {**program.fixed, **typical_parameters(run, program)}
            program = dataclasses.replace(program, fixed=fixed)
        if obstacle := registry.ADAPTED.obstacle(program):
            raise InferenceError(obstacle.message)
        own = method.new_engine(program, series, job.options, predictive)
        if job.program.free_params or job.task == "smooth":
            run = run_filter(method.name, own, program)
            check_in()  # as that may have stopped short
        assert run.row_log_likelihood is not None
        self._series, self._terms = series, run.row_log_likelihood
        self._labels = [label for variable in own.reported for label in variable.labels]
        self._periods = own.periods
        summaries = [run.states[variable.name] for variable in own.reported]
        self._mean = _side_by_side([summary.mean for summary in summaries], len(series))
        sd = _side_by_side([summary.sd for summary in summaries], len(series))

        peer = registry.ADAPTED.new_engine(program, series, Options(0, threads=1), predictive)
        reference = Reference(peer, own, flat_parameters(program, {}, 1))
        with np.errstate(divide="ignore"):
            features = np.column_stack([self._terms, self._mean, np.log(sd)])
        stretches = reference.stretches(features)
        pieces = list(reference.pieces(stretches))
        self._tried = sum(end - start for start, end in stretches)
        self._sound = [piece for piece in pieces if not piece.collapsed]
        self._collapsed = [piece for piece in pieces if piece.collapsed]

    def wrong_likelihood(self) -> Iterator[str]:
        """Over all the rows compared, or else over one stretch, or else at one row."""
        if self._sound:
            rows = np.concatenate([piece.rows for piece in self._sound])
            gaps = self._terms[rows] - np.hstack([piece.terms for piece in self._sound])
            overall = max(LOG_LIKELIHOOD, LOG_LIKELIHOOD_PER_ROW * len(rows))
            parts = [(slice(None), overall)]
            parts += [
                (slice(k, k + STRETCH), LOG_LIKELIHOOD_OF_A_STRETCH)
                for k in range(0, len(rows), STRETCH)
            ]
            for part, least in parts:
                if gap := _material_gap(gaps[:, part], least):
                    yield self._likelihood_words(gap, rows[part])
                    return
        for piece in self._collapsed:  # such particles can fall short by any amount, but not exceed
            gap = self._terms[piece.rows[0]] - np.median(np.nan_to_num(piece.terms, nan=-np.inf))
            if gap < -SURELY_HIGHER:
                yield self._likelihood_words(gap, piece.rows)
                return

    def _likelihood_words(self, gap: float, rows: Integers) -> str:
        words = f"its log-likelihood is {abs(gap):.1f} {'above' if gap > 0 else 'below'} "
        words += "a particle filter's"
        if len(rows) == len(self._series):
            return words
        return f"{words} over {counted(len(rows), 'row')} from {self._series.place(rows[0])}"

    def wrong_means(self) -> Iterator[str]:
        """The worst row, of the pieces in which a mean is off at one row or throughout."""
        found = []
        for piece in self._sound:
            gap, sure = self._mean_gaps(piece)
            throughout = np.sqrt((sure**2).sum(axis=0) / max(len(sure), STRETCH / 5))
            sure *= (sure > MEAN_AT_A_ROW) | (throughout > MEAN_OVER_A_STRETCH)
            if sure.any():
                row, element = np.unravel_index(sure.argmax(), sure.shape)
                found.append((gap[row, element], piece.rows[row], self._labels[element]))
        if found:
            size, row, label = max(found)
            yield (
                f"its filtered mean of {quoted(label)} is {size:.1f} sds from a particle filter's "
                f"at {self._series.place(row)}"
            )

    def _mean_gaps(self, piece: Piece) -> tuple[Floats, Floats]:
        """As (row, element), in sds: the gap, and what Monte Carlo error cannot explain of it."""
        own, periods = self._mean[piece.rows], self._periods
        with np.errstate(all="ignore"):
            gaps = piece.mean - own
            gaps -= periods * np.where(periods > 0, np.rint(gaps / periods), 0)
            between = gaps.var(axis=0, ddof=1)
            sd = np.sqrt((piece.sd**2).mean(axis=0) + between)
            known = np.isfinite(sd) & np.isfinite(own) & (sd > 1e-7 * np.abs(own))  # not rounding
            gap = np.where(known, np.abs(gaps.mean(axis=0)) / sd, 0.0)
            error = np.where(known, np.sqrt(between / REPLICATES) / sd, 0.0)
        # Among many rows, some have replicates that agree by chance.
        error = np.maximum(error, np.sqrt((error**2).mean(axis=0)))
        return gap, np.maximum(gap - ERRORS * error, 0.0)

    def coverage(self) -> str:
        """How much of the series was checked, unless that is nearly all."""
        checked, rows = sum(len(piece.rows) for piece in self._sound), len(self._series)
        if checked >= (1 - SHARE_TO_MENTION) * rows:
            return ""
        collapsed = checked < (1 - SHARE_TO_MENTION) * self._tried
        cause = "the particles beside it collapsed" if collapsed else "the check's work is bounded"
        extent = f"checked on {checked:,} of {rows:,} rows" if checked else "not checked"
        return f"{extent}: {cause}"


def _side_by_side(arrays: list[Floats], rows: int) -> Floats:
    return np.hstack([np.empty((rows, 0)), *(array.reshape(rows, -1) for array in arrays)])


def _material_gap(gaps: Floats, least: float) -> float:
    """The total of gaps in the log-likelihood, as (replicate, row); or 0 if it is slight."""
    totals = gaps.sum(axis=1)
    variance = totals.var(ddof=1)
    # The log of an unbiased estimate is too low by about half its variance, or more.
    allowance = ERRORS * math.sqrt(variance / REPLICATES) + (variance if totals.mean() > 0 else 0)
    return float(totals.mean()) if abs(totals.mean()) > least + allowance else 0.0
