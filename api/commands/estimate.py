"""`filter`, `smooth` and `fit`: one method on one model."""

from __future__ import annotations

from driftline import requests
from driftline.commands import recording
from driftline.commands.checked_model import CheckedModel
from driftline.commands.checkpoints.checkpoint import Checkpoint, holding
from driftline.commands.each_series import for_each_series
from driftline.commands.finishing import finished
from driftline.commands.joint import require_joint
from driftline.commands.runner import Runner, running
from driftline.commands.saved_fit import with_saved_fit
from driftline.commands.tables import Tables
from driftline.common.errors import UsageError
from driftline.common.options import Resuming
from driftline.compiler.ir.program import Program
from driftline.data.dataset import Dataset
from driftline.data.extension import with_all_steps
from driftline.data.panels import PanelDataset, panel_of
from driftline.inference import registry
from driftline.render.estimate import Estimate
from driftline.results.record import Arrays


def estimate(task: str, model: CheckedModel, request: requests.Estimating) -> Estimate:
    request, fit = with_saved_fit(model, request)
    with holding(request.part(Resuming).checkpoint) as checkpoint:
        result = _estimate(task, model, request, checkpoint, fit.draws if fit else None)
    if checkpoint:
        result.record.add_warnings(checkpoint.messages.concerns)
    return finished(fit.credited(result) if fit else result, model, request)


def _estimate(
    task: str,
    model: CheckedModel,
    request: requests.Estimating,
    checkpoint: Checkpoint | None,
    draws: Arrays | None,
) -> Estimate:
    written = model.program_with(request.set)
    tables = Tables(model, written, request, request.data)
    if task == "fit" or not checkpoint:  # a filter may resume on later rows, with empty cells
        program = tables.suited_program()
    else:
        program = tables.general_program()
    choice = registry.choose(task, request.method, program, request.filter, draws)
    require_joint(choice, request)
    if checkpoint and choice.fallback and checkpoint.method == choice.fallback.method.name:
        choice = choice.fallback._replace(reason="the checkpoint was made by it")

    def answer(given: Dataset, runner: Runner) -> Estimate:
        reported = with_every_step(written, given) if request.all_steps else given
        context = tables.announce(runner, given, reported)
        run = runner.run(choice, reported.rows)
        runner.note_ignored_options([choice])
        return recording.estimate(task, context, run)

    with running(request, checkpoint, choice.needs_seed) as runner:
        if checkpoint:
            _resume(checkpoint, choice, request, tables, runner)
        return for_each_series(tables.series, request.by, answer, runner)


def with_every_step(program: Program, given: Dataset) -> Dataset:
    if isinstance(given, PanelDataset):
        parts = {label: with_all_steps(program, part)[0] for label, part in given.parts.items()}
        return panel_of(program, parts, given)
    return with_all_steps(program, given)[0]


def _resume(
    checkpoint: Checkpoint,
    choice: registry.Choice,
    request: requests.Estimating,
    tables: Tables,
    runner: Runner,
) -> None:
    """Refuse a checkpoint that is another run's, before any series is run and the file changes."""
    name, by = choice.method.name, request.by
    if not choice.method.resumes and by is None:
        raise UsageError(
            f"{name} cannot resume part of a run, so it takes --checkpoint only with --by",
            hint=choice.advised("leave out --checkpoint, or use --method smc"),
        )
    if request.quantiles:
        raise UsageError(
            "a checkpoint keeps no further quantiles", hint="leave out --checkpoint or --quantiles"
        )
    if choice.draws:
        raise UsageError(
            "a run at the draws of --params cannot be resumed", hint="leave out --checkpoint"
        )
    if choice.sampler and by is None:
        raise UsageError(
            "under flat priors every row's answer changes with the later rows, so there is "
            "nothing to resume",
            hint="leave out --checkpoint, or use fit",
        )
    flags = {"method": name, "by": by, "all_steps": request.all_steps}
    checkpoint.claim(choice.task, choice.program, runner.options, flags | tables.panel_flags())
    for label, read in tables.series.items():
        if by is not None and isinstance(read, Dataset):
            series = read.series
            if request.all_steps:
                series = series.with_all_steps(choice.program)[0]
            checkpoint.require_same_rows(label, series)
    runner.messages.note(*checkpoint.notices())
