"""Filter the same data with several models, and rank them."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from driftline import runs
from driftline.commands.comparability import Rival, prior_probabilities, require_comparable
from driftline.common.concerns import Concern
from driftline.common.errors import DriftlineError, InferenceError, UsageError
from driftline.common.messages import Messages
from driftline.common.wording import did_you_mean, quoted
from driftline.data.dataset import Dataset, names_expected
from driftline.data.options import reading_from
from driftline.data.sources import as_table
from driftline.data.table import Table
from driftline.inference import registry as methods
from driftline.inference.core.results import Run
from driftline.inference.diagnostics import deviance
from driftline.inference.diagnostics.selection import Ranking, has_failed, rank, with_smoothed_total
from driftline.model import Model, Settings, checked_settings, load
from driftline.questions import Question, plain_data
from driftline.relevance import ignored_notices
from driftline.results.base import Context
from driftline.results.calls import record
from driftline.results.selection import Selection
from driftline.scaling.dispatch import on_cluster, pop_scheduler

REPLICATES = 8
# For each value of the sampled params. Where more are needed the smoother finds them, or looks
# ahead, at far less cost than a filter that keeps starting again with more.
INNER_PARTICLES = 256

Given = Model | str | os.PathLike[str]
_Job = tuple[str, str, Rival, Dataset]  # a label and a method first


def select(
    models: Iterable[Given] | Mapping[str, Given],
    data: Any,
    *,
    prior: Sequence[float] | Mapping[str, float] | None = None,
    each: bool = False,
    dic: bool = False,
    method: str = "auto",
    set: Settings = None,
    **keywords: Any,
) -> Selection:
    """Which model do the data favour? A model's name is its file's stem, or its key in a dict.

    `each` also ranks them on each observed column alone, and `dic` adds that criterion.
    `set` and `column` apply to the models that have the name.
    """
    named = named_models(models)
    result = _select(named, data, prior, each, dic, method, set, dict(keywords))
    given = {"data": data, "prior": prior, "each": each, "dic": dic, "method": method, "set": set}
    record(result, named, given | keywords)
    return result


def _select(
    named: dict[str, Model],
    data: Any,
    prior: Sequence[float] | Mapping[str, float] | None,
    each: bool,
    dic: bool,
    method: str,
    set: Settings,
    keywords: dict[str, Any],
) -> Selection:
    priors = prior_probabilities(prior, list(named))
    by, scheduler = keywords.pop("by", None), pop_scheduler(keywords)
    questions = _questions(named, checked_settings(set), keywords)
    table = _shared_table(list(questions.values()), data)
    request = next(iter(questions.values())).request
    for name, question in questions.items():
        with _about(name):
            runs.require_method("filter", method, question.program)

    def contest(parts: Mapping[str, Any], request: runs.Request) -> Selection:
        rivals = []
        for name, question in questions.items():
            with _about(name):
                if isinstance(parts[name], DriftlineError):
                    raise parts[name]
                rivals.append(Rival(name, question.program, question.read(parts[name])))
        return _selection(named, rivals, priors, method, request, each, dic)

    with on_cluster(request, scheduler, whole_runs=by is not None) as placed:
        if by is None:
            return contest(dict.fromkeys(questions, table), placed)
        from driftline.commands.each_series import each_contest

        return each_contest(questions, table, str(by), contest, placed)


def _selection(
    named: Mapping[str, Model],
    rivals: list[Rival],
    priors: Mapping[str, float],
    method: str,
    request: runs.Request,
    each: bool,
    dic: bool,
) -> Selection:
    require_comparable(rivals)
    for rival in rivals * bool(dic):
        deviance.row_log_density(rival.program)  # it may refuse, so it goes before any run
    contest = _Contest(rivals, priors, method, request)
    overall = contest.ranking()
    alone = {column: contest.ranking(column) for column in rivals[0].observed * bool(each)}
    criteria = {rival.name: contest.criterion(rival) for rival in rivals * bool(dic)}
    contest.messages.note(*ignored_notices(request.given, contest.done))
    first = rivals[0].dataset
    files = [path for model in named.values() for path in model.files]
    files += [first.path] if first.path else []
    context = Context(
        rivals[0].program, first, request.options.seed, contest.messages, files, first
    )
    programs = {rival.name: rival.program for rival in rivals}
    return Selection(context, programs, overall, alone, criteria, contest.seconds)


def named_models(models: Iterable[Given] | Mapping[str, Given]) -> dict[str, Model]:
    if isinstance(models, Model | str | os.PathLike) or not isinstance(models, Iterable):
        models = [models]
    keyed = models.items() if isinstance(models, Mapping) else [(None, m) for m in models]
    named = {}
    for place, (key, given) in enumerate(keyed, 1):
        if not isinstance(given, Model | str | os.PathLike):
            raise UsageError(
                f"a model cannot be of type {type(given).__name__}",
                hint="give paths, or models from driftline.load or driftline.parse",
            )
        model = given if isinstance(given, Model) else load(given)
        stem = Path(model.path).stem if model.path else f"model{place}"
        if (name := stem if key is None else str(key)) in named:
            raise UsageError(
                f"two models are called {quoted(name)}",
                hint="rename one file; in Python, give a dict of models by name",
            )
        named[name] = model
    if len(named) < 2:
        raise UsageError("select needs two or more models", hint="give each one's file")
    return named


def _questions(
    models: Mapping[str, Model], settings: Mapping[str, Any], keywords: Mapping[str, Any]
) -> dict[str, Question]:
    columns = keywords.get("column") or {}
    if not isinstance(columns, Mapping):
        raise UsageError("column must be a dict", hint='as in: column={"volume": "Flow"}')
    readable = {name: _readable(model) for name, model in models.items()}
    _require_known(settings, [n for m in models.values() for n in m.settable], "const or param")
    _require_known(columns, [n for names in readable.values() for n in names], "obs or input")
    questions = {}
    for name, model in models.items():
        own = {key: value for key, value in settings.items() if key in model.settable}
        column = {key: value for key, value in columns.items() if key in readable[name]}
        questions[name] = model.question(own, {**keywords, "column": column}, runs.OPTIONS)
    return questions


def _shared_table(questions: Sequence[Question], data: Any) -> Table:
    """Read once, since a pipe cannot be read again."""
    readings = [reading_from(question.request.reading) for question in questions]
    pairs = zip(questions, readings, strict=True)
    expected = [name for q, reading in pairs for name in names_expected(q.program, reading)]
    return as_table(plain_data(data), readings[0], expected)


def _readable(model: Model) -> list[str]:
    variables = model.program.observations + model.program.inputs
    return [name for v in variables for name in (v.name, *v.labels)]


def _require_known(given: Iterable[str], known: Sequence[str], kind: str) -> None:
    for name in given:
        if name not in known:
            raise UsageError(
                f"no model has any {kind} called {quoted(str(name))}",
                hint=did_you_mean(str(name), known),
            )


@contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        yield
    except DriftlineError as error:
        raise type(error)(f"{name}: {error.message}", error.span, error.hint) from None


class _Contest:
    """Runs the rivals, and keeps what they said and the time that they took."""

    def __init__(
        self,
        rivals: Sequence[Rival],
        priors: Mapping[str, float],
        method: str,
        request: runs.Request,
    ) -> None:
        self._rivals, self._priors, self._method, self._request = rivals, priors, method, request
        self._run_seconds: list[float] = []
        self.done: list[tuple[str, Run]] = []
        self.messages = self._announce()

    @property
    def seconds(self) -> dict[str, float]:
        compiling = sum(run.compile_seconds for _, run in self.done)
        return {"compile": compiling, "run": sum(self._run_seconds)}

    def _announce(self) -> Messages:
        datasets = [rival.dataset for rival in self._rivals]
        together = dataclasses.replace(
            datasets[0],
            notices=list(dict.fromkeys(notice for d in datasets for notice in d.notices)),
            concerns=list(dict.fromkeys(concern for d in datasets for concern in d.concerns)),
        )
        seed = self._request.options.seed if self._request.drawn_seed else None
        return runs.announce(together, seed)

    def ranking(self, column: str | None = None) -> Ranking:
        """On all the data, or on one column of it."""
        jobs, subject = [], "" if column is None else f"{quoted(column)} alone: "
        for rival in self._rivals:
            method = self._filter(rival, say=column is None)
            dataset = rival.dataset if column is None else _only(rival, column)
            jobs.append((f"{subject}{rival.name}", method, rival, dataset))
        cluster, found = self._request.options.cluster, {}
        done = cluster.side_by_side(self._evidence, jobs) if cluster else map(self._evidence, jobs)
        for (label, _, rival, _), run in zip(jobs, done, strict=True):
            found[rival.name] = run
            self._warn(label, run)
        ranking = rank(found, self._priors)
        if not ranking.separated:
            self.messages.warn([f"{subject}{ranking.conclusion}"])
        return ranking

    def _evidence(self, job: _Job) -> Run:
        """The filter's run, with the smoother's total if the filter failed."""
        label, method, rival, dataset = job
        sampled = methods.integrate_out(method, rival.program).free_params
        request = self._request
        if not sampled:  # otherwise SMC over params has chains of its own, which give the error
            request = request.with_defaults(replicates=REPLICATES)
        elif method == "smc":
            request = request.with_defaults(particles=INNER_PARTICLES)
        filtered = self._run(label, "filter", method, rival, dataset, request)
        if method != "smc" or not has_failed(filtered):
            return filtered
        if sampled:
            request = self._request
        elif rival.program.free_params:
            # The smoother samples the params that the filter integrated out, and counts that
            # were meant for one filter would be far too many for each of thousands.
            options = dataclasses.replace(request.options, particles=None, replicates=None)
            request = dataclasses.replace(request, options=options)
        try:
            smoothed = self._run(label, "smooth", method, rival, dataset, request)
        except (InferenceError, UsageError) as error:
            reason = error.message.removeprefix(f"{label}: ")
            filtered.concerns.append(
                Concern("smoother-failed", f"The smoother could not stand in: {reason}.")
            )
            return filtered
        return with_smoothed_total(filtered, smoothed)

    def criterion(self, rival: Rival) -> deviance.Deviance:
        label, program = f"DIC of {rival.name}", rival.program
        if program.free_params:
            request = self._request.with_defaults(filter=self._method)
            run = self._run(label, "fit", "smc", rival, rival.dataset, request)
        else:
            request = self._request.with_defaults(chains=REPLICATES)
            run = self._run(label, "smooth", "smc", rival, rival.dataset, request)
        self._warn(label, run)
        found = deviance.information_criterion(program, rival.dataset.series, run)
        if not math.isfinite(found.dic):
            self.messages.warn([f"{label}: the data are impossible at the posterior mean."])
        elif found.effective_parameters < -3 * found.dic_se:
            reason = "the effective number of parameters is negative, so DIC misleads here."
            self.messages.warn([f"{label}: {reason}"])
        return found

    def _filter(self, rival: Rival, say: bool) -> str:
        method = self._method
        if method == "auto":
            method, reason = methods.choose("filter", rival.program)
            self.messages.note(*[f"{rival.name}: method {method}: {reason}"] * say)
        approximate = method in methods.FILTERS and not methods.FILTERS[method].faithful
        if say and approximate and methods.obstacle("kalman", rival.program):
            self.messages.warn(
                [
                    f"{rival.name}: {method} approximates the evidence, and the standard error "
                    "leaves that out. Check a close result with --method smc."
                ]
            )
        return method

    def _run(
        self,
        label: str,
        task: str,
        method: str,
        rival: Rival,
        dataset: Dataset,
        request: runs.Request,
    ) -> Run:
        """With a cluster several of these run at once, so none shows its progress."""
        if request.options.cluster:
            request = dataclasses.replace(request, progress=False)
        with _about(label):
            run, seconds = runs.timed_run(task, method, rival.program, dataset, request)
        self._run_seconds.append(seconds)
        self.done.append((task, run))
        return run

    def _warn(self, label: str, run: Run) -> None:
        self.messages.warn(f"{label}: {concern}" for concern in run.concerns)


def _only(rival: Rival, column: str) -> Dataset:
    series = rival.dataset.series
    kept = np.where(np.array(rival.observed) == column, series.observations, np.nan)
    return dataclasses.replace(rival.dataset, series=dataclasses.replace(series, observations=kept))
