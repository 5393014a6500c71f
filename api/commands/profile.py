"""`profile`: the highest likelihood at each value of a param, and the interval that gives."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from driftline import requests
from driftline.commands import recording
from driftline.commands.checked_model import CheckedModel
from driftline.commands.checkpoints.checkpoint import Checkpoint, holding
from driftline.commands.each_series import for_each_series
from driftline.commands.finishing import finished
from driftline.commands.runner import Runner, running
from driftline.commands.tables import Tables
from driftline.common.errors import UsageError
from driftline.common.wording import listed, quoted
from driftline.data.dataset import Dataset
from driftline.inference import registry
from driftline.inference.core.job import Lazy
from driftline.inference.parameters.profile.profiling import Wanted
from driftline.inference.parameters.profile.quantities import elements_named
from driftline.render.profile import Profile


def profile(model: CheckedModel, request: requests.Profile) -> Profile:
    with holding(request.checkpoint) as checkpoint:
        result, flags = _profile(model, request, checkpoint)
    if checkpoint:
        result.record.add_warnings(checkpoint.messages.concerns)
    return finished(result, model, request, **flags)


def _profile(
    model: CheckedModel, request: requests.Profile, checkpoint: Checkpoint | None
) -> tuple[Profile, dict[str, Any]]:
    """With the flags that say what was profiled, in the command line's form."""
    program = model.program_with(request.set)
    if not request.param:
        free = listed(param.name for param in program.free_params)
        hint = f"give --param with one of {free}" if free else "this model has no free param"
        raise UsageError("profile needs the name of a param", hint=hint)
    labels = elements_named(program, request.param)
    wanted = Wanted(tuple(labels), _ranges(request.range, labels), request.points)
    ranges = [f"{label}={low!r},{high!r}" for label, low, high in wanted.ranges]
    flags = {"param": labels, "range": ranges}
    tables = Tables(model, program, request, request.data)
    choice = _profiling(
        registry.choose("fit", "mle", tables.suited_program(), request.filter), wanted
    )

    def answer(given: Dataset, runner: Runner) -> Profile:
        context = tables.announce(runner, given, given)
        run = runner.run(choice, given.rows)
        runner.note_ignored_options([choice])
        return recording.profile(context, run)

    with running(request, checkpoint) as runner:
        if checkpoint:
            own = flags | {"points": request.points, "by": request.by} | tables.panel_flags()
            checkpoint.claim("profile", choice.program, runner.options, own)
            for label, read in tables.series.items():
                if request.by is not None and isinstance(read, Dataset):
                    checkpoint.require_same_rows(label, read.series)
            runner.messages.note(*checkpoint.notices())
        return for_each_series(tables.series, request.by, answer, runner), flags


def _profiling(choice: registry.Choice, wanted: Wanted) -> registry.Choice:
    """A profile takes the models, filters and options that `mle` does."""
    solve = Lazy("driftline.inference.parameters.profile.profiling:profile", (wanted,))
    of_panel = Lazy("driftline.inference.panels.particles.profile:profile", (wanted,))
    fallback = choice.fallback and _profiling(choice.fallback, wanted)
    method = dataclasses.replace(choice.method, solve=solve, solve_particle_panel=of_panel)
    return choice._replace(method=method, fallback=fallback)


def _ranges(given: Any, labels: Sequence[str]) -> tuple[tuple[str, float, float], ...]:
    """From a pair, a dict of pairs by name, or texts of the form [NAME=]LOW,HIGH."""
    given = [given] if isinstance(given, str) else () if given is None else given
    if isinstance(given, Mapping):
        named = list(given.items())
    elif isinstance(given, list | tuple) and all(isinstance(text, str) for text in given):
        named = [(text.rpartition("=")[0], text.rpartition("=")[2].split(",")) for text in given]
    else:
        named = [("", given)]
    ranges: dict[str, tuple[float, float]] = {}
    for key, pair in sorted(named, key=lambda item: (bool(item[0]), "[" in str(item[0]))):
        name = re.sub(r"\s", "", str(key))
        try:
            low, high = map(float, pair)
        except (TypeError, ValueError):
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            hint = "write the lower first, as in --range 0.5,2 or --range NAME=0.5,2"
            raise UsageError("--range needs two different finite numbers", hint=hint)
        own = [label for label in labels if name in ("", label, label.partition("[")[0])]
        if not own:
            message = f"--range names {quoted(name)}, which is not being profiled"
            raise UsageError(message, hint="add it with --param")
        ranges |= dict.fromkeys(own, (low, high))
    return tuple((label, *pair) for label, pair in ranges.items())
