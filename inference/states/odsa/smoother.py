"""ODSA from start to end: plan the levels, search, judge the path, and search again if need be."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import InferenceError, UsageError
from driftline.common.options import Options
from driftline.compiler.ir.columns import by_name
from driftline.compiler.ir.program import Program
from driftline.compiler.structure.trellis.blocks import with_params_as_states
from driftline.inference.core.job import Job, Services
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats, Series
from driftline.inference.states.odsa import concerns, constants
from driftline.inference.states.odsa.pilot import Pilot
from driftline.inference.states.odsa.planner import (
    USUAL,
    UTMOST,
    Effort,
    Planner,
    Windows,
    shares_of,
)
from driftline.inference.states.odsa.search import Path, Search
from driftline.inference.states.odsa.settings import Settings, state_labels

SHARE_THAT_WAS_MISSED = 0.4  # of a draw that got one level, but matters along the path
CLOSER_LOOKS = 3


class Attempt(NamedTuple):
    """`misfit` is how far the data is from the path; 0 if the path keeps up."""

    settings: Settings
    path: Path
    misfit: float
    effects: Floats
    contenders: Floats
    gates: Floats
    concerns: list[Concern]


class Smoother:
    """Where the levels are its own choice and prove too few or too coarse, it searches again."""

    def __init__(self, program: Program, series: Series, options: Options) -> None:
        self._program, self._series, self._options = with_params_as_states(program), series, options
        self._pilot = Pilot(self._program, series)
        self._first_states = self._pilot.first_states()
        params = sum(param.size for param in program.free_params)
        self._planner = Planner(self._program, params, series, options, self._first_states)
        self._open = np.array(self._planner.is_open("step"), bool)
        self._shares = np.ones(self._open.size)
        if self._open.any():
            self._shares = shares_of(self._pilot.effects(self._first_states))
        self._windows: Windows = {}
        self._compile_seconds = 0.0

    def run(self) -> Run:
        best = self._attempt(USUAL)
        if isinstance(best, Attempt):
            later = shares_of(best.effects)
            missed = (self._shares < USUAL.least_share) & (later > SHARE_THAT_WAS_MISSED)
            self._shares = np.maximum(self._shares, later)
            if (missed & self._open).any():
                best = self._attempt(USUAL)
        if isinstance(best, Attempt):
            best = self._closer(best)
        can_refine = self._open.any() or any(self._planner.is_open("init"))
        if can_refine and (not isinstance(best, Attempt) or best.misfit):
            best = self._harder(best)
        if not isinstance(best, Attempt):
            raise best
        return self._result(best)

    def _closer(self, best: Attempt) -> Attempt:
        planner = self._planner
        kinds = zip(planner.sources["init"], planner.lasting, planner.is_open("init"), strict=True)
        chosen = [k for k, (s, *flags) in enumerate(kinds) if all(flags) and s.kind == "continuous"]
        for _ in range(CLOSER_LOOKS if chosen else 0):
            windows = constants.closer_windows(
                self._program, self._pilot, best.settings, chosen, best.contenders
            )
            if not windows:
                break
            self._windows = windows
            found = self._attempt(USUAL)
            if not isinstance(found, Attempt):
                break
            best = found
        return best

    def _harder(self, first: Attempt | InferenceError) -> Attempt | InferenceError:
        try:
            second = self._attempt(UTMOST)
        except UsageError:  # too many branches, which is no fault of the user's flags
            return first
        if isinstance(first, Attempt) and isinstance(second, Attempt):
            return min(first, second, key=lambda attempt: attempt.misfit)
        return second if isinstance(second, Attempt) else first

    def _attempt(self, effort: Effort) -> Attempt | InferenceError:
        program, series = self._program, self._series
        settings = self._planner.settings(self._shares, effort, self._windows)
        search = Search(program, series, settings)
        self._compile_seconds += search.compile_seconds
        if failure := search.run():
            return failure
        path, contenders = search.best_path(), constants.contenders(search.nodes(len(series) - 1))
        effects = self._pilot.effects(path.values, on_path=True)
        misfit, found = concerns.lag_concerns(self._pilot, series, settings, path)
        if search.pruned:
            found += concerns.crowding_concerns(settings, path, series)
        found += concerns.loss_concerns(search, series)
        gates = settings.gates + search.last_gates
        return Attempt(settings, path, misfit, effects, contenders, gates, found)

    def _result(self, best: Attempt) -> Run:
        program, settings, states = self._program, best.settings, best.path.values
        parts = by_name(program.reported, np.column_stack([states, self._pilot.outputs(states)]))
        paths = {name: part.copy() for name, part in parts.items()}
        found = [
            *best.concerns,
            *concerns.gate_concerns(program, settings, best.effects),
            *constants.scale_concerns(program, self._pilot, settings, states, self._first_states),
            *constants.level_concerns(program, settings, best.contenders),
            *concerns.output_concerns(paths, self._series),
        ]
        details = {
            "max_states": settings.states,
            "gates": dict(zip(state_labels(program), best.gates.tolist(), strict=True)),
            "levels": {
                block: {s.label: n for s, n in zip(group, settings.counts(block), strict=True)}
                for block, group in settings.sources.items()
                if group
            },
            "branches": settings.branches("step"),
            "metric": best.path.metric,
        }
        seconds = self._compile_seconds
        return Run(
            "odsa", best_path=paths, concerns=found, details=details, compile_seconds=seconds
        )


def run_odsa(job: Job, _services: Services) -> Run:
    """The most probable path of the states, by a pruned Viterbi search over levels of each draw.

    This is Demirbaş's optimum decoding-based smoothing algorithm, as in Ulukaya (2006).

    Args:
        job: The program, the series, and the options `levels`, `gate` and `max_states`. Whatever
            those leave open is chosen from the model. Free params are searched for as states that
            never change. The seed plays no part.

    Returns:
        A run whose `best_path` has each state, free param and output as (row, *shape). Its
        `details` give the settings used, and the path's `metric`: the log probability of its
        branches plus the log density of the data. There are no intervals and no likelihood.

    Raises:
        InferenceError: No path reaches some row, or a fatal check fails.
        UsageError: An option is invalid, or the search would pass a limit on branches or time.
    """
    return Smoother(job.program, job.series, job.options).run()
