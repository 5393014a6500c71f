"""`compare`: run several methods on one model, and have their answers judged."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from driftline import requests
from driftline.commands import recording
from driftline.commands.checked_model import CheckedModel
from driftline.commands.each_series import for_each_series
from driftline.commands.finishing import finished
from driftline.commands.runner import Runner, running
from driftline.commands.tables import Tables
from driftline.common.errors import UsageError
from driftline.common.wording import choices, listed, quoted
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.program import Program
from driftline.compiler.structure.angles import find_periods
from driftline.data.dataset import Dataset
from driftline.data.extension import with_all_steps
from driftline.inference import registry
from driftline.inference.core.engine import random_keys
from driftline.inference.core.job import Job
from driftline.inference.core.results import Run
from driftline.inference.diagnostics import verdict
from driftline.inference.states.smoothing import attach_paths
from driftline.render.comparison import Comparison

DEFAULT_PAIR = ("smc", "nuts")
SMOOTHER_CHAINS = 8  # a particle smoother's error shows only between independent runs
EXACT_PATHS = (4, 1000)  # chains, and draws in each

_COMPARABLE = list(registry.methods_for("fit") | registry.methods_for("smooth"))


def compare(model: CheckedModel, request: requests.Compare) -> Comparison:
    tables = Tables(model, model.program_with(request.set), request, request.data)
    program = tables.suited_program()
    names = _default_pair(program) if request.methods is None else _names(request.methods)
    chosen = {name: _choose(name, program, request.filter) for name in names}

    def answer(given: Dataset, runner: Runner) -> Comparison:
        reported = with_all_steps(program, given)[0] if request.all_steps else given
        context, series = tables.announce(runner, given, reported), reported.series
        runs, results = {}, {}
        for name, choice in chosen.items():
            smooths_particles = choice.method.resamples and not program.free_params
            own = runner.with_defaults(chains=SMOOTHER_CHAINS) if smooths_particles else runner
            own = own.with_defaults(self_check=False)  # the other method is the check
            run = own.run(choice, series, subject=name)
            runs[name] = _with_paths(run, choice.job(series, runner.options))
            results[name] = recording.compared(choice.task, context, run)
        runner.note_ignored_options(chosen.values())
        seconds = {name: run.seconds for name, run in runs.items()}
        return recording.comparison(
            context,
            results,
            verdict.compare(
                list(runs.values()), seconds, series.place, find_periods(context.program)
            ),
        )

    with running(request) as runner:
        result = for_each_series(tables.series, request.by, answer, runner)
    return finished(result, model, request)


def _with_paths(run: Run, job: Job) -> Run:
    """The verdict is on draws, so a smoother that gave only moments now draws from its answer."""
    if job.task != "smooth" or run.paths or not run.states:
        return run
    promoted, count = job.method.promoted(job.task, job.program), math.prod(EXACT_PATHS)
    engine = job.method.new_engine(promoted, job.series, job.options)
    rng = np.random.default_rng([job.options.seed, _COMPARABLE.index(job.method.name)])
    paths = engine.draw_paths(flat_parameters(promoted, {}, count), random_keys(rng, count), 1)
    drawn = dataclasses.replace(run, paths={})
    attach_paths(drawn, engine, paths.reshape(*EXACT_PATHS, *paths.shape[1:]))
    drawn.draws = {name: drawn.paths.pop(name)[:, :, -1] for name in run.learnt}
    return drawn


def _names(methods: str | Sequence[str]) -> list[str]:
    given = methods.split(",") if isinstance(methods, str) else methods
    names = [str(name).strip() for name in given]
    if len(names) < 2 or len(set(names)) < len(names):
        raise UsageError(
            "compare needs two or more different methods",
            hint=f"as in: --methods {','.join(DEFAULT_PAIR)}",
        )
    return names


def _task(name: str, program: Program) -> str | None:
    """A method fits if it can and there is something to fit, and otherwise smooths."""
    if program.free_params and name in registry.methods_for("fit"):
        return "fit"
    return "smooth" if name in registry.methods_for("smooth") else None


def _choose(name: str, program: Program, inner: str) -> registry.Choice:
    if name not in _COMPARABLE:
        raise UsageError(f"compare has no method {quoted(name)}", hint=choices(name, _COMPARABLE))
    if (task := _task(name, program)) is None:
        raise UsageError(
            f"{name} needs a free param, and this model has none",
            hint=f"leave a param out of --set, or {_try_pairs(program)}",
        )
    if error := registry.methods_for(task)[name].obstacle(program):
        raise error.with_hint(_try_pairs(program))
    return registry.choose(task, name, program, inner)


def _default_pair(program: Program) -> Sequence[str]:
    pair, methods = DEFAULT_PAIR, registry.methods_for("fit")
    # SMC cannot start from flat priors, nor take a flat start that only Laplace's method can.
    if registry.obstacle("fit", methods[pair[0]], program) and program.free_params:
        pair = (registry.automatic("fit", program) or methods[pair[0]]).name, pair[1]
    for name in pair:
        if error := methods[name].obstacle(program):
            raise type(error)(
                f"compare cannot use its default, {','.join(pair)}: {error.message}",
                error.span,
                _try_pairs(program),
            )
    return pair


def _try_pairs(program: Program) -> str:
    """Of methods that apply, and that make no approximation."""
    tasks = {name: task for name in _COMPARABLE if (task := _task(name, program))}
    methods = (registry.methods_for(task)[name] for name, task in tasks.items())
    usable = [
        method.name
        for method in methods
        if method.faithful and not registry.obstacle(tasks[method.name], method, program)
    ]
    if not (pairs := list(itertools.islice(itertools.combinations(usable, 2), 3))):
        return "run check to see which methods apply"
    return "try " + listed((f"--methods {a},{b}" for a, b in pairs), "or")
