"""Refuse a job that cannot fit in memory, from its sizes alone, before anything is compiled.

Each figure is a lower bound. An engine checks its own arrays again when it knows their layout.
"""

from __future__ import annotations

from collections.abc import Iterator

from driftline.compiler.ir.program import Program
from driftline.compiler.structure.noise import random_elements
from driftline.inference.core.job import Job
from driftline.inference.core.memory import FEWEST_TO_SMOOTH, NUMBER, fits, require_memory
from driftline.inference.core.results import Summary

# Bytes, and what to lower to need fewer.
Need = tuple[int, str]


def require_room(job: Job) -> None:
    program = job.method.promoted(job.task, job.program)
    states = sum(state.size for state in program.states)
    if fits(sum(size for size, _ in _needs(job, program, states))):
        return  # even if every state is random, which takes time to find out
    needs = list(_needs(job, program, int(random_elements(program).sum())))
    require_memory(sum(size for size, _ in needs), max(needs)[1])


def _needs(job: Job, program: Program, random: int) -> Iterator[Need]:
    """For a state with this many `random` elements."""
    engine, rows, steps = job.filter or job.method, len(job.series), int(job.series.steps.sum())
    width = sum(variable.size for variable in program.reported)
    observed = job.series.observations.shape[1]
    samples = job.task in ("smooth", "fit") and job.samples_params
    population = job.method.population if samples else None
    if job.method.engine:
        reported = width + observed if job.task == "forecast" else width
        fewer = "--steps, or the number of rows" if job.task == "forecast" else "the number of rows"
        yield NUMBER * len(Summary._fields) * reported * rows, f"{fewer} or of states"
    if population:
        chains, draws = population(job.options)
        # Paths are pooled and sorted in copies.
        yield NUMBER * chains * draws * rows * (3 * width + observed), "--draws or --chains"
    if engine.exact_if_linear and (job.task == "smooth" or population):
        # A Gaussian smoother keeps three matrices for each row and each step.
        remedy = "the number of rows, steps or states; filter needs far less than smoothing"
        yield NUMBER * 3 * random**2 * (rows + steps), remedy
    if engine.resamples:
        particles = job.options.particles
        if job.task == "smooth" and not samples:
            remedy = "--particles, or the number of rows or of states"
            yield NUMBER * random * (particles or FEWEST_TO_SMOOTH) * rows, remedy
        elif particles:
            yield NUMBER * 2 * random * particles, "--particles"
