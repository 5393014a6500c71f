"""`compare`: run several methods on one model, and have their answers judged."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from driftline import requests
from driftline.commands import recording
from driftline.commands.checked_model import CheckedModel
from driftline.commands.each_series import for_each_series
from driftline.commands.estimate import with_every_step
from driftline.commands.finishing import finished
from driftline.commands.runner import Runner, running
from driftline.commands.tables import Tables
from driftline.common.errors import UsageError
from driftline.common.limits import (
    SAMPLING_SHARE,
    check_in,
    is_unfinished,
    sharing,
    stoppable,
    unfinished,
)
from driftline.common.progress import progress_reporter, reporting_to
from driftline.common.wording import choices, listed, quoted
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.structure.angles import find_periods
from driftline.compiler.transforms.each import one_series, shared_params
from driftline.data.dataset import Dataset
from driftline.inference import registry
from driftline.inference.core.engine import random_keys
from driftline.inference.core.job import Job
from driftline.inference.core.panel import Panel, seed_for
from driftline.inference.core.results import Run, as_params
from driftline.inference.core.series import Series
from driftline.inference.diagnostics import scope, verdict
from driftline.inference.diagnostics.audit import audit
from driftline.inference.panels import joining
from driftline.inference.states.smoothing import attach_paths
from driftline.render.comparison import Comparison

DEFAULT_PAIR = ("smc", "nuts")
RESERVES = {"fit": ("pmmh", "mle"), "smooth": ("bootstrap", "ukf", "ekf")}
SMOOTHER_CHAINS = 8  # a particle smoother's error shows only between independent runs
TIME_TO_JUDGE = 0.25  # kept for the audit and the verdict, as a share of one method's time
EXACT_PATHS = (4, 1000)  # chains, and draws in each

_COMPARABLE = list(registry.methods_for("fit") | registry.methods_for("smooth"))


def compare(model: CheckedModel, request: requests.Compare) -> Comparison:
    tables = Tables(model, model.program_with(request.set), request, request.data)
    program = tables.suited_program()
    names = _default_pair(program) if request.methods is None else _names(request.methods)
    chosen = {name: _choose(name, program, request.filter) for name in names}

    def answer(given: Dataset, runner: Runner) -> Comparison:
        reported = with_every_step(program, given) if request.all_steps else given
        context, series = tables.announce(runner, given, reported), reported.rows
        runs: dict[str, Run] = {}
        results = {}
        for name, choice in chosen.items():
            smooths_particles = choice.method.resamples and not shared_params(program)
            own = runner.with_defaults(chains=SMOOTHER_CHAINS) if smooths_particles else runner
            own = own.with_defaults(self_check=False)  # the other method is the check
            # The verdict takes the methods' errors as independent, so they share no random numbers.
            seed = seed_for(runner.options.seed, f"method {name}") if runs else runner.options.seed
            own = own.with_options(seed=seed, path_moments=True)
            with sharing(1 / (len(chosen) - len(runs) + TIME_TO_JUDGE)):
                run = own.run(choice, series, subject=name)
            runs[name] = _with_paths(run, choice.job(series, own.options))
            results[name] = recording.compared(choice.task, context, run)
        runner.note_ignored_options(chosen.values())
        judged = _verdict(runs, context.program, series)
        with stoppable(SAMPLING_SHARE) as work:
            checked = _scope(chosen, runs, given.rows, runner, request.methods is None)
        if work.stopped:
            runner.messages.warn([unfinished("the methods' filter was not audited")])
            checked, judged = scope.of_kernels(list(chosen), None), scope.unaudited(judged)
        return recording.comparison(context, results, scope.audited(judged, checked.audit), checked)

    with running(request) as runner:
        result = for_each_series(tables.series, request.by, answer, runner)
    return finished(result, model, request)


def _verdict(runs: Mapping[str, Run], program: Program, rows: Series | Panel) -> verdict.Verdict:
    """One verdict covers a panel, so its chance of a false alarm is shared among all the series."""
    seconds, periods = {name: run.seconds for name, run in runs.items()}, find_periods(program)
    if isinstance(rows, Series):
        return verdict.compare(list(runs.values()), seconds, rows.place, periods)
    joined = [joining.as_one(run) for run in runs.values()]
    place = partial(joining.place, rows, str(program.series_column))
    return verdict.compare(joined, seconds, place, joining.own_periods(periods, rows))


def _scope(
    chosen: Mapping[str, registry.Choice],
    runs: Mapping[str, Run],
    series: Series | Panel,
    runner: Runner,
    by_default: bool,
) -> scope.Scope:
    """With no PyMC model among the methods, their filters are audited: those of the default pair,
    and any particle filter that all the methods share."""
    if any(choice.method.target == "pymc" for choice in chosen.values()):
        return scope.of_pymc()
    filters = list(dict.fromkeys(choice.filter or choice.method for choice in chosen.values()))
    is_due = by_default or (len(filters) == 1 and filters[0].resamples)
    if not is_due or any(is_unfinished(run.concerns) for run in runs.values()):
        return scope.of_kernels(list(chosen), None)
    check_in()
    program = next(iter(chosen.values())).program
    with progress_reporter(runner.progress) as listener, reporting_to(listener):
        found = audit(filters, program, series, runner.options, list(runs.values()))
    return scope.of_kernels(list(chosen), found)


def _with_paths(run: Run, job: Job) -> Run:
    """The verdict is on draws, so a smoother that gave only moments now draws from its answer."""
    if job.panel and job.task == "smooth" and run.series:
        program, parts = one_series(job.program), dict(run.series)
        for label, series in zip(job.panel.labels, job.panel.series, strict=True):
            options = dataclasses.replace(job.options, seed=seed_for(job.options.seed, label))
            if label in parts:
                own = Job(job.task, job.method, None, program, series, options)
                parts[label] = _with_paths(parts[label], own)
        return dataclasses.replace(run, series=parts)
    if job.task != "smooth" or run.paths or not run.states or is_unfinished(run.concerns):
        return run
    promoted, count = job.method.promoted(job.task, job.program), math.prod(EXACT_PATHS)
    engine = job.method.new_engine(promoted, job.series, job.options)
    rng = np.random.default_rng([job.options.seed, 1])
    paths = engine.draw_paths(flat_parameters(promoted, {}, count), random_keys(rng, count), 1)
    drawn = dataclasses.replace(run, paths={}, draws={})
    attach_paths(drawn, engine, paths.reshape(*EXACT_PATHS, *paths.shape[1:]))
    return as_params(drawn, run.learnt)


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
    if shared_params(program) and name in registry.methods_for("fit"):
        return "fit"
    return "smooth" if name in registry.methods_for("smooth") else None


def _choose(name: str, program: Program, inner: str) -> registry.Choice:
    if name not in _COMPARABLE:
        raise UsageError(f"compare has no method {quoted(name)}", hint=choices(name, _COMPARABLE))
    if (task := _task(name, program)) is None:
        kind = "shared" if program.free_params else "free"
        raise UsageError(
            f"{name} needs a {kind} param, and this model has none",
            hint=f"leave a param out of --set, or {_try_pairs(program)}",
        )
    if error := registry.methods_for(task)[name].obstacle(program):
        raise error.with_hint(_try_pairs(program))
    return registry.choose(task, name, program, inner)


def _default_pair(program: Program) -> Sequence[str]:
    """The first method that takes the model, against NUTS or else against the second."""
    task = "fit" if shared_params(program) else "smooth"
    methods = registry.methods_for(task)
    first, peer = DEFAULT_PAIR
    # SMC cannot start from flat priors, nor take a flat start that only Laplace's method can.
    usual = registry.automatic(task, program) or methods[first]
    if program.series_column and task == "fit":  # SMC over params is slow on many series
        first = usual.name
    usable = (
        name
        for name in dict.fromkeys([first, usual.name, *RESERVES[task]])
        if not registry.obstacle(task, methods[name], program)
    )
    refused = methods[peer].obstacle(program)
    pair = list(itertools.islice(usable, 2)) if refused else [*itertools.islice(usable, 1), peer]
    if len(pair) == 2:
        return pair
    error = refused or registry.obstacle(task, methods[first], program)
    assert error
    raise type(error)(
        f"compare finds no two methods that take this model: {error.message}",
        error.span,
        _try_pairs(program),
    )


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
