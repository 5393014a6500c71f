"""Chains of nutpie's NUTS on a PyMC model. All that depends on nutpie's version is here.

Each chain is a sampler of its own, with its own seed, on a native thread. So the numbers do not
depend on how many run at once, and no process is forked.
"""

from __future__ import annotations

import contextlib
import ctypes
import dataclasses
import inspect
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numba
import numpy as np
import nutpie
from numba.core.registry import cpu_target
from numpy.typing import NDArray

from driftline.common.limits import Stopped, check_in
from driftline.compiler.pymc.standalone import starting
from driftline.inference.core.series import Floats

MAX_DEPTH = 10
SCOUTS = 12  # if a third of all starts find the main peak, they all miss it once in 130 runs
SCOUT_DEPTH = 5  # far from the data, long trajectories are slow and gain nothing
STATISTICS = {  # ArviZ's names, and nutpie's
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "tree_depth": "depth",
    "reached_max_treedepth": "maxdepth_reached",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "acceptance_rate": "mean_tree_accept",
}


class Settings(NamedTuple):
    chains: int
    tune: int
    draws: int
    target_accept: float
    low_rank: bool = False  # whether the mass matrix learns correlations


class Trace(NamedTuple):
    """Arrays whose first axes are the chain and the draw. A variable's other axes are flattened."""

    values: dict[str, Floats]
    stats: dict[str, NDArray[Any]]


@contextlib.contextmanager
def _light_optimisation() -> Iterator[None]:
    """LLVM's full effort on PyTensor's many small functions costs more than it ever saves."""
    cpu_target.target_context.codegen()  # made once, and it must get the usual settings
    settings: Any = numba.config
    usual = settings.OPT, settings.LOOP_VECTORIZE
    settings.OPT, settings.LOOP_VECTORIZE = type(settings.OPT)(1), 0
    try:
        yield
    finally:
        settings.OPT, settings.LOOP_VECTORIZE = usual


class Sampler:
    """A compiled model that records the named variables."""

    def __init__(self, model: Any, recorded: list[str]) -> None:
        self.recorded = recorded
        self.scouted: list[Floats] = []
        self.cut_short: list[Trace] = []  # each chain of a run that was stopped, tuning and all
        self.initial, blocks, self.hidden = starting.layout(model)
        self.blocks = list(blocks.values())
        self.transformed_params = [
            block
            for value, block in blocks.items()
            if block not in self.hidden and value.name != model.values_to_rvs[value].name
        ]
        with _light_optimisation():
            compiled = nutpie.compile_pymc_model(model, var_names=recorded)
            self._on_course = starting.course_target(model, blocks)
        self._compiled = dataclasses.replace(compiled, dims={}, _coords={})

    def target(self, point: Floats) -> tuple[float, Floats]:
        """By the sampler's own function, since one for Python would be compiled afresh."""
        # An error, such as a matrix with no factor, leaves these as they are.
        gradient, value = np.zeros(len(point)), np.full(1, -np.inf)
        arrays = (np.array(point, float), gradient, value)
        pointers = [array.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for array in arrays]
        shared = self._compiled.user_data.ctypes.data
        self._compiled.compiled_logp_func.ctypes(len(point), *pointers, shared)
        return float(value[0]), gradient

    def start(self, rng: np.random.Generator) -> Floats | None:
        """Scattered params and a path near the likeliest for them, or None if none is found."""
        point = starting.usable_point(self.target, self.initial, self.blocks, rng, tries=2000)
        if point is None:
            return None
        reach = np.zeros_like(point)
        for block in self.transformed_params:
            reach[block] = 1
        point = self._scattered(point, reach, rng)
        if self.hidden and self._on_course:
            turned = starting.climb(self._on_course, point, self.hidden, rng, evaluations=300)
            point = turned if starting.is_usable(self.target, turned) else point
        if self.hidden:
            point = starting.climb(self.target, point, self.hidden, rng, evaluations=1500)
        return self._scattered(
            point, starting.local_scales(self.target, point, self.blocks, rng), rng
        )

    def _scattered(self, point: Floats, reach: Floats, rng: np.random.Generator) -> Floats:
        for shrink in 0.5 ** np.arange(20):
            trial = point + shrink * reach * rng.uniform(-1, 1, len(point))
            if starting.is_usable(self.target, trial):
                return trial
        return point

    def scout(self, rng: np.random.Generator, report: Callable[[float, float], None]) -> None:
        """Run short chains, so that later ones can start where the best of them ended."""
        settings, heights, ends = Settings(1, 100, 10, 0.8), [], []
        for count in range(SCOUTS):
            if (start := self.start(rng)) is None:
                return
            job = self._launch(start, int(rng.integers(2**63)), settings, scouting=True)
            try:
                _, (stats,) = _awaited(job).get_arrow_trace()
            except BaseException:
                job.cancel()
                raise
            heights.append(_column(stats, "logp")[-settings.draws :].mean())
            ends.append(_column(stats, "unconstrained_draw")[-1].copy())
            report(count + 1, SCOUTS)
        # Peaks of like height all keep their chains, so that R-hat can tell of them.
        lowest = max(heights) - 5 - np.sqrt(2 * self.initial.size)
        self.scouted = [end for end, height in zip(ends, heights, strict=True) if height >= lowest]

    def _launch(self, start: Floats, seed: int, settings: Settings, scouting: bool = False) -> Any:
        return nutpie.sample(
            dataclasses.replace(self._compiled, initial_point_func=lambda _seed: start.copy()),
            draws=settings.draws,
            tune=settings.tune,
            chains=1,
            cores=1,
            seed=seed,
            target_accept=settings.target_accept,
            maxdepth=SCOUT_DEPTH if scouting else MAX_DEPTH,
            store_unconstrained=scouting,
            progress_bar=False,
            return_raw_trace=True,
            blocking=False,
            **(_low_rank() if settings.low_rank else {}),
        )

    def sample(
        self,
        settings: Settings,
        rng: np.random.Generator,
        workers: int,
        report: Callable[[float, float], None],
    ) -> Trace | None:
        """The draws after tuning, or None if there is no point to start from."""
        waiting = []
        for chain in range(settings.chains):
            check_in()
            start = self.scouted[chain % len(self.scouted)] if self.scouted else self.start(rng)
            if start is None:
                return None
            waiting.append((chain, start, int(rng.integers(2**63))))
        length = settings.tune + settings.draws
        running: dict[int, Any] = {}
        finished: dict[int, Trace] = {}
        next_report = 0.0
        try:
            while waiting or running:
                while waiting and len(running) < workers:
                    chain, start, seed = waiting.pop(0)
                    running[chain] = self._launch(start, seed, settings)
                for chain, job in list(running.items()):
                    with contextlib.suppress(TimeoutError):
                        finished[chain] = self._read(job.wait(timeout=0.02))
                        del running[chain]
                check_in()
                if (now := time.monotonic()) > next_report or not (waiting or running):
                    done = sum(_rows(job.inspect()) for job in running.values())
                    report(done + length * len(finished), length * settings.chains)
                    # Looking copies the trace, so look less often as that gets slower.
                    next_report = now + 0.5 + 20 * (time.monotonic() - now)
        except Stopped:
            if waiting or running:
                begun = [job.inspect() for job in running.values() if _rows(job.inspect())]
                self.cut_short = [*finished.values(), *map(self._read, begun)]
                raise
        finally:
            for job in running.values():
                job.cancel()
        return stacked([finished[k] for k in range(settings.chains)], settings.tune, settings.draws)

    def _read(self, raw: Any) -> Trace:
        """One chain, with no axis for the chain."""
        (values,), (stats,) = raw.get_arrow_trace()
        return Trace(
            {name: _column(values, name) for name in self.recorded},
            {name: _column(stats, theirs)[:, 0] for name, theirs in STATISTICS.items()},
        )


def stacked(chains: list[Trace], first: int, count: int) -> Trace:
    """So many of each chain's draws."""
    return Trace._make(
        {name: np.stack([own[name][first : first + count] for own in part]) for name in part[0]}
        for part in zip(*chains, strict=True)
    )


def _awaited(job: Any) -> Any:
    while True:
        check_in()
        with contextlib.suppress(TimeoutError):
            return job.wait(timeout=0.1)


def _low_rank() -> dict[str, Any]:
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}


def _rows(raw: Any) -> int:
    return sum(batch.num_rows for batch in raw.get_arrow_trace()[1])


def _column(batch: Any, name: str) -> NDArray[Any]:
    import pyarrow

    column = pyarrow.array(batch.column(name))
    flat = column.flatten() if hasattr(column, "flatten") else column
    return flat.to_numpy(zero_copy_only=False).reshape(batch.num_rows, -1)
