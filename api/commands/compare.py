"""Run several methods on one model, and have their answers judged."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from driftline import runs
from driftline.common.errors import UsageError
from driftline.common.options import Options
from driftline.common.wording import listed, quoted
from driftline.compiler.program import Program
from driftline.inference.core.results import Run
from driftline.inference.diagnostics import verdict
from driftline.inference.registry import FILTERS, METHODS, integrate_out, obstacle
from driftline.questions import Question
from driftline.relevance import ignored_notices
from driftline.results.comparison import Comparison
from driftline.results.estimate import Estimate

DEFAULT_PAIR = ("smc", "nuts")
SMOOTHER_CHAINS = 8  # a particle smoother's error shows only between independent runs
EXACT_PATHS = (4, 1000)  # chains, and draws in each

_COMPARABLE = tuple(dict.fromkeys((*METHODS["fit"], *METHODS["smooth"])))
# Methods that aim at the whole posterior, with no approximation but Monte Carlo error.
# `bootstrap` goes last, as the weakest check on `smc`.
_FAITHFUL = sorted(
    [*(name for name, entry in FILTERS.items() if entry.faithful and entry.smooths), "pmmh"],
    key=lambda name: name == "bootstrap",
)


def compare(question: Question, data: Any, methods: str | Sequence[str] | None) -> Comparison:
    program, request = question.program, question.request
    tasks = _tasks(_default_pair(program) if methods is None else methods, program)
    context = question.prepare(data)
    results = {}
    for name, task in tasks.items():
        smoothing_particles = name in ("smc", "bootstrap") and not program.free_params
        own = request.with_defaults(chains=SMOOTHER_CHAINS) if smoothing_particles else request
        run, seconds = runs.timed_run(task, name, program, context.dataset, own)
        result = results[name] = Estimate(task, context.branch(), run, seconds)
        result.warnings.extend(map(str, result.concerns))
        context.messages.warn(f"{name}: {concern}" for concern in result.concerns)
    done = [(tasks[name], result.run) for name, result in results.items()]
    context.messages.note(*ignored_notices(request.given, done))
    judged = verdict.compare(
        [_with_paths(result, request.options) for result in results.values()],
        {name: result.seconds["run"] for name, result in results.items()},
        context.dataset.series.place,
    )
    return Comparison(context, results, judged)


def _with_paths(result: Estimate, options: Options) -> Run:
    """The verdict is on draws, so a smoother that gave only moments now draws from its answer."""
    run, program = result.run, result.context.program
    if result.command != "smooth" or run.paths or not run.states:
        return run
    from driftline.compiler.kernels.module import flat_parameters
    from driftline.inference.core.engine import random_keys
    from driftline.inference.jobs import make_engine
    from driftline.inference.states.smoothing import attach_paths

    promoted, count = integrate_out(run.method, program), math.prod(EXACT_PATHS)
    engine = make_engine(run.method, promoted, result.context.dataset.series, options)
    keys = random_keys(np.random.default_rng([options.seed, _COMPARABLE.index(run.method)]), count)
    paths = engine.draw_paths(flat_parameters(promoted, {}, count), keys, 1)
    drawn = dataclasses.replace(run, paths={})
    attach_paths(drawn, engine, paths.reshape(*EXACT_PATHS, *paths.shape[1:]))
    drawn.draws = {name: drawn.paths.pop(name)[:, :, -1] for name in run.learnt}
    return drawn


def _task(method: str, program: Program) -> str | None:
    if program.free_params and method in METHODS["fit"]:
        return "fit"
    return "smooth" if method in METHODS["smooth"] else None


def _tasks(methods: str | Sequence[str], program: Program) -> dict[str, str]:
    """What each method is to do: fit if it can and there is something to fit, or else smooth."""
    given = methods.split(",") if isinstance(methods, str) else methods
    names = [str(name).strip() for name in given]
    if len(names) < 2 or len(set(names)) < len(names):
        raise UsageError(
            "compare needs two or more different methods",
            hint=f"as in: --methods {','.join(DEFAULT_PAIR)}",
        )
    tasks = {}
    for name in names:
        if name not in _COMPARABLE:
            raise UsageError(
                f"compare has no method {quoted(name)}",
                hint=runs.choices(name, _COMPARABLE),
            )
        if (task := _task(name, program)) is None:
            raise UsageError(
                f"{name} needs a free param, and this model has none",
                hint=f"leave a param out of --set, or try {_pairs(program)}",
            )
        runs.require_method(task, name, program)
        tasks[name] = task
    return tasks


def _default_pair(program: Program) -> Sequence[str]:
    if (error := obstacle("nuts", program)) is not None:
        raise type(error)(
            f"compare cannot use its default, {','.join(DEFAULT_PAIR)}: {error.message}",
            error.span,
            f"try {_pairs(program)}",
        )
    return DEFAULT_PAIR


def _pairs(program: Program) -> str:
    usable = [m for m in _FAITHFUL if _task(m, program) and obstacle(m, program) is None]
    pairs = itertools.islice(itertools.combinations(usable, 2), 3)
    return listed((f"--methods {a},{b}" for a, b in pairs), "or")
