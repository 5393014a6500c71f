"""`select`: filter the same data with several models, and rank them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from driftline import requests
from driftline.commands import maxima, recording
from driftline.commands.checked_model import CheckedModel
from driftline.commands.comparability import Candidate, prior_probabilities, require_comparable
from driftline.commands.each_series import for_each_series
from driftline.commands.evidence import Evidence, offering_auto
from driftline.commands.finishing import finished
from driftline.commands.recording import Context
from driftline.commands.runner import Runner, running
from driftline.commands.tables import plain_data, read_series, suited, with_curves
from driftline.common.concerns import Concern
from driftline.common.errors import DataError, ModelError, UsageError, about
from driftline.common.options import Reading
from driftline.common.wording import did_you_mean, quoted
from driftline.compiler.ir.program import Program
from driftline.compiler.lowering.settings import split_label
from driftline.data.dataset import Dataset, names_expected
from driftline.data.readers.sources import as_table
from driftline.inference import registry
from driftline.inference.diagnostics import akaike, deviance
from driftline.render.selection import Selection


def select(models: Mapping[str, CheckedModel], request: requests.Select) -> Selection:
    priors = prior_probabilities(request.prior, list(models))
    if request.criterion == "aic":
        maxima.require_suitable(request)
    filters, series = _read(_programs(models, request), request)

    def context_of(candidates: Sequence[Candidate], runner: Runner) -> Context:
        first = _leading(candidates)
        files = [path for model in models.values() for path in model.files]
        files += first.dataset.files
        seed, rows = runner.options.seed, first.dataset
        return Context(first.program, rows, seed, runner.messages, files, rows)

    def by_aic(candidates: Sequence[Candidate], runner: Runner) -> Selection:
        require_comparable(candidates)
        free = [param.name for c in candidates for param in c.program.free_params]
        _require_known((split_label(key)[0] for key in request.guess or {}), free, "free param")
        _announce([candidate.dataset for candidate in candidates], runner)
        runs = maxima.maxima(candidates, runner)
        ranking = akaike.rank(runs)
        if not ranking.separated:
            runner.messages.warn([Concern("models-not-separated", ranking.conclusion)])
        runner.note_ignored_options(candidate.filter for candidate in candidates)
        seconds = {
            "compile": sum(run.compile_seconds for run in runs.values()),
            "run": sum(run.seconds for run in runs.values()),
        }
        programs = {candidate.name: candidate.program for candidate in candidates}
        return recording.aic_selection(context_of(candidates, runner), programs, ranking, seconds)

    def by_evidence(candidates: Sequence[Candidate], runner: Runner) -> Selection:
        require_comparable(candidates)
        judged_by_dic = candidates if request.dic else []
        for candidate in judged_by_dic:
            if candidate.program.series_column:
                message = f"{candidate.name} has series, and there is no DIC for such a model"
                raise UsageError(message, hint="leave out --dic")
            deviance.row_log_density(candidate.program)  # it may refuse, so it goes before any run
        _announce([candidate.dataset for candidate in candidates], runner)
        columns = _leading(candidates).observed if request.each else []
        parts = len(candidates) * (1 + len(columns)) + len(judged_by_dic)
        evidence = Evidence(candidates, priors, runner, parts)
        overall = evidence.ranking()
        alone = {column: evidence.ranking(column) for column in columns}
        judged = {c.name: evidence.criterion(c, request.method) for c in judged_by_dic}
        criteria = {name: found for name, found in judged.items() if found}
        criteria = criteria if len(criteria) == len(judged) else {}  # one alone means nothing
        runner.note_ignored_options(evidence.choices)
        context = context_of(candidates, runner)
        programs = {candidate.name: candidate.program for candidate in candidates}
        return recording.selection(context, programs, overall, alone, criteria, evidence.seconds)

    answer = by_aic if request.criterion == "aic" else by_evidence
    needs_seed = request.dic or any(choice.needs_seed for choice in filters.values())
    with running(request, needs_seed=needs_seed) as runner:
        result = for_each_series(series, request.by, answer, runner)
    return finished(result, models, request)


def _leading(candidates: Sequence[Candidate]) -> Candidate:
    """The one whose rows the result describes."""
    return max(candidates, key=lambda c: bool(c.program.series_column))


def _programs(models: Mapping[str, CheckedModel], request: requests.Select) -> dict[str, Program]:
    """Each model takes the settings that it has a name for."""
    settings = request.set or {}
    names = [split_label(key)[0] for key in settings]
    _require_known(names, [n for m in models.values() for n in m.settable], "const or param")
    return {
        name: model.program_with(
            {k: v for k, v in settings.items() if split_label(k)[0] in model.settable}
        )
        for name, model in models.items()
    }


def _require_evidence(program: Program) -> None:
    for prior in program.flat_priors:
        message = f"there is no evidence, as the prior of '{prior.label}' is flat"
        hint = "give it a proper prior, fix it with --set, or use --criterion aic"
        raise ModelError(message, prior.span, hint)


def _read(
    programs: Mapping[str, Program], request: requests.Select
) -> tuple[dict[str, registry.Choice], Mapping[str, list[Candidate] | DataError]]:
    """Each model's filter, and each series as it reads it. A pipe can be read only once."""
    columns, readings, known, expected = request.column or {}, {}, [], []
    for name, program in programs.items():
        variables = program.observations + program.declared_inputs
        own = [label for v in variables for label in (v.name, *v.labels)]
        readings[name] = request.part(Reading, column={k: columns[k] for k in columns if k in own})
        known += own
        expected += names_expected(program, readings[name])
    _require_known(columns, known, "obs or input")
    table = as_table(plain_data(request.data), request.part(Reading), expected)
    series: dict[str, list[Candidate] | DataError] = {}
    filters = {}
    for name, program in programs.items():
        with about(name):
            found = read_series(program, table, readings[name], request.by)
        # `each` empties columns, whose past readings must then be drawn.
        simplest = (with_curves if request.each else suited)(program, found.values())
        with about(name), offering_auto():
            if request.criterion == "aic":
                choice = maxima.choose(simplest, request)
            else:
                _require_evidence(program)
                choice = registry.choose("filter", request.method, simplest)
        filters[name] = choice
        for label, read in found.items():
            if isinstance(candidates := series.setdefault(label, []), list):
                if isinstance(read, DataError):
                    series[label] = read.about(name)
                else:
                    candidates.append(Candidate(name, choice, read))
    return filters, series


def _require_known(given: Iterable[str], known: Sequence[str], kind: str) -> None:
    for name in given:
        if name not in known:
            raise UsageError(
                f"no model has any {kind} called {quoted(str(name))}",
                hint=did_you_mean(str(name), known),
            )


def _announce(datasets: Sequence[Dataset], runner: Runner) -> None:
    runner.messages.note(*dict.fromkeys(notice for d in datasets for notice in d.notices))
    runner.note_seed()
    runner.messages.warn(dict.fromkeys(concern for d in datasets for concern in d.concerns))
