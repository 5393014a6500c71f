"""The runs behind `select`: each candidate's evidence, and its DIC."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager

import numpy as np

from driftline.commands.comparability import Candidate
from driftline.commands.runner import Runner
from driftline.common.concerns import Concern
from driftline.common.errors import DriftlineError, InferenceError, UsageError, about
from driftline.common.limits import is_unfinished, sharing, unfinished
from driftline.common.wording import quoted
from driftline.compiler.transforms.each import shared_params
from driftline.inference import registry
from driftline.inference.core import offers
from driftline.inference.core.job import Lazy
from driftline.inference.core.panel import Panel
from driftline.inference.core.results import Run
from driftline.inference.core.series import Series
from driftline.inference.diagnostics import deviance, vagueness
from driftline.inference.diagnostics.selection import Ranking, has_failed, rank, with_smoothed_total

REPLICATES = 8
# For each value of the sampled params. Where more are needed the smoother finds them, or looks
# ahead, at far less cost than a filter that keeps starting again with more.
INNER_PARTICLES = 256


class Evidence:
    """Runs the candidates, and keeps the `choices` that it made and the `seconds` they took."""

    def __init__(
        self,
        candidates: Sequence[Candidate],
        priors: Mapping[str, float],
        runner: Runner,
        parts: int,
    ) -> None:
        """Any time limit is shared among so many `parts`: rankings and criteria, by model."""
        self._candidates, self._priors, self._messages = candidates, priors, runner.messages
        # On a cluster they run at once, so none shows its progress.
        self._runner = dataclasses.replace(runner, progress=False) if runner.cluster else runner
        self.choices: list[registry.Choice] = []
        self._runs: list[Run] = []
        self._parts_left = parts
        for candidate in candidates:
            runner.introduce(candidate.filter, candidate.name)
            self._messages.warn(_approximation(candidate))

    @property
    def seconds(self) -> dict[str, float]:
        compiling = sum(run.compile_seconds for run in self._runs)
        return {"compile": compiling, "run": sum(run.seconds for run in self._runs)}

    def ranking(self, column: str | None = None) -> Ranking:
        """On all the data, or on one column of it."""
        cluster, found = self._runner.cluster, {}
        each = cluster.side_by_side if cluster else map
        subject = "" if column is None else f"{quoted(column)} alone"

        def in_its_time(candidate: Candidate) -> Run:
            with self._next_part(min(cluster.slots, len(self._candidates)) if cluster else 1):
                return self._evidence(candidate, column, subject)

        runs = each(in_its_time, self._candidates)
        for candidate, run in zip(self._candidates, runs, strict=True):
            found[candidate.name] = run
            self._messages.warn(c.about(candidate.name).about(subject) for c in run.concerns)
        if any(candidate.program.series_column for candidate in self._candidates):
            for run in found.values():
                run.row_log_likelihood = np.array([run.log_likelihood], float)
        ranking = rank(found, self._priors)
        if not ranking.separated:
            self._messages.warn(
                [Concern("models-not-separated", ranking.conclusion).about(subject)]
            )
        if any(run.log_likelihood is None for run in found.values()):
            return ranking
        parts = {
            c.name: vagueness.parts_of(c.program, c.dataset.series, found[c.name])
            for c in self._candidates
        }
        self._messages.warn(c.about(subject) for c in vagueness.concerns(ranking, parts))
        return ranking

    def _next_part(self, at_once: int = 1) -> AbstractContextManager[None]:
        self._parts_left -= 1
        return sharing(at_once / (self._parts_left + 1))

    def _evidence(self, candidate: Candidate, column: str | None, subject: str) -> Run:
        """The filter's run, with the smoother's total if the filter failed."""
        series, choice, runner = _only(candidate, column), candidate.filter, self._runner
        if isinstance(series, Panel):
            with about(subject), about(candidate.name):
                return self._of_panel(choice, series)
        looks_ahead = choice.method is registry.ADAPTED  # its smoother does, where that helps
        sampled = choice.method.promoted("filter", choice.program).free_params
        if not sampled:  # otherwise SMC over params has chains of its own, which give the error
            runner = runner.with_defaults(replicates=REPLICATES)
        elif looks_ahead:
            runner = runner.with_defaults(particles=INNER_PARTICLES)
        with about(subject), about(candidate.name):
            filtered = self._execute(runner, choice, series)
        if is_unfinished(filtered.concerns):
            if filtered.row_log_likelihood is None:
                filtered.row_log_likelihood = np.full(len(series), np.nan)
            return filtered
        if not (looks_ahead and has_failed(filtered)):
            return filtered
        if sampled:
            runner = self._runner
        elif choice.program.free_params:
            # The smoother samples the params that the filter integrated out, and counts that
            # were meant for one filter would be far too many for each of thousands.
            runner = runner.with_options(particles=None, replicates=None)
        try:
            smoothed = self._execute(runner, choice._replace(task="smooth"), series)
        except (InferenceError, UsageError) as error:
            message = f"The smoother could not stand in: {error.message}."
            filtered.concerns.append(Concern("smoother-failed", message))
            return filtered
        if smoothed.log_likelihood is None:
            filtered.concerns.append(unfinished("the smoother could not stand in for the filter"))
            return filtered
        return with_smoothed_total(filtered, smoothed)

    def _of_panel(self, choice: registry.Choice, panel: Panel) -> Run:
        """With shared params it is their fit's evidence, and no series need be filtered again."""
        if not shared_params(choice.program):
            return self._execute(self._runner.with_defaults(replicates=REPLICATES), choice, panel)
        run = self._execute(self._runner, _with_evidence(choice.sampler or choice), panel)
        if run.log_evidence is None and not is_unfinished(run.concerns):
            raise UsageError(
                f"there is no evidence, as {run.method} gives none for these series",
                hint="fix the shared params with --set, or use --criterion aic",
            )
        run.log_likelihood, run.log_likelihood_se = run.log_evidence, run.log_evidence_se
        return run

    def criterion(self, candidate: Candidate, inner: str) -> deviance.Deviance | None:
        """The DIC, from a fit with this `inner` filter, or with no free param from a smoother."""
        subject, program = f"DIC of {candidate.name}", candidate.program
        series, runner = candidate.dataset.series, self._runner
        with about(subject), self._next_part():
            if program.free_params:
                inner = runner.with_defaults(filter=inner).options.filter
                choice = registry.choose("fit", "smc", program, inner)
            else:
                runner = runner.with_defaults(chains=REPLICATES)
                choice = registry.choose("smooth", "smc", program)
            run = self._execute(runner, choice, series)
        if is_unfinished(run.concerns):
            self._messages.warn([unfinished("it was not worked out").about(subject)])
            return None
        found, concerns = deviance.information_criterion(program, series, run), run.concerns
        if not math.isfinite(found.dic):
            reason = "the data are impossible at the posterior mean."
            concerns = [*concerns, Concern("dic-misleads", reason)]
        elif found.effective_parameters < -3 * found.dic_se - 1e-9 * abs(found.dic):  # or rounding
            reason = "the effective number of parameters is negative, so DIC misleads here."
            concerns = [*concerns, Concern("dic-misleads", reason)]
        self._messages.warn(concern.about(subject) for concern in concerns)
        return found

    def _execute(self, runner: Runner, choice: registry.Choice, series: Series | Panel) -> Run:
        with offering_auto():
            run = runner.execute(choice, series)
        run.concerns = [c._replace(remedy=for_every_model(c.remedy)) for c in run.concerns]
        self.choices.append(choice)
        self._runs.append(run)
        return run


def _with_evidence(choice: registry.Choice) -> registry.Choice:
    """A fit under particle filters goes on to its evidence, which `fit` itself does without."""
    method = choice.method
    if method.solve_particle_panel:
        solve = Lazy("driftline.inference.panels.particles.evidence:fit")
        method = dataclasses.replace(method, solve_particle_panel=solve)
    fallback = choice.fallback and _with_evidence(choice.fallback)
    return choice._replace(method=method, fallback=fallback, params_only=True)


def for_every_model(advice: str) -> str:
    """One --method serves all the models, and what suits one may not suit the next."""
    return offers.restated(advice, lambda _flag, _names: "--method auto")


@contextmanager
def offering_auto() -> Iterator[None]:
    try:
        yield
    except DriftlineError as error:
        raise error.with_hint(for_every_model(error.hint)) from None


def _approximation(candidate: Candidate) -> list[Concern]:
    method = candidate.filter.method
    if not registry.approximates(method, candidate.program):
        return []
    message = f"{method.name} approximates the evidence, and the standard error leaves that out."
    remedy = candidate.filter.advised("Use --method smc to check a close result.")
    concern = Concern("approximate-evidence", message, for_every_model(remedy))
    return [concern.about(candidate.name)]


def _only(candidate: Candidate, column: str | None) -> Series | Panel:
    def emptied(series: Series) -> Series:
        kept = np.where(np.array(candidate.observed) == column, series.observations, np.nan)
        return dataclasses.replace(series, observations=kept).with_past_readings(program)

    rows, program = candidate.dataset.rows, candidate.program
    if column is None:
        return rows
    if isinstance(rows, Series):
        return emptied(rows)
    program = dataclasses.replace(
        program, inputs=tuple(u for u in program.inputs if not u.value_of)
    )
    return dataclasses.replace(rows, series=tuple(map(emptied, rows.series)))
