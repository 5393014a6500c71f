"""The posterior of the params and the evidence, by SMC."""

from __future__ import annotations

import math

import numpy as np

from driftline.common.options import Options
from driftline.compiler.priors import Prior
from driftline.compiler.program import Program
from driftline.inference.core.engine import Engine
from driftline.inference.core.job import Job, Services
from driftline.inference.core.memory import require_memory
from driftline.inference.core.results import Run
from driftline.inference.core.snapshots import Snapshot
from driftline.inference.core.weights import log_mean_exp
from driftline.inference.parameters.banks import inner_engine
from driftline.inference.parameters.population import Target, require_room_for_paths
from driftline.inference.parameters.sampler import Sampler
from driftline.inference.parameters.tuning import TooNoisy, Tuner, first_particles, grow
from driftline.inference.states.smoothing import add_paths

ISLANDS, DRAWS = 4, 500


def fit(job: Job, services: Services) -> Run:
    return sample_parameters(job.method.name, inner_engine(job, services), job.program, services)


def sample_parameters(method: str, engine: Engine, program: Program, services: Services) -> Run:
    """Draws of the params and of the paths, given all the rows."""
    engine.services = services
    rng = np.random.default_rng(engine.options.seed)
    require_room_for_paths(engine, math.prod(_population(engine.options)))
    sampler = Tuner(engine, program, rng).sample(*_population(engine.options))
    run = _result(method, sampler)
    add_paths(run, sampler.target.engine, program, sampler.noise)
    return run


def filter_parameters(method: str, engine: Engine, program: Program, services: Services) -> Run:
    """Each row's states are summarised from the rows up to it, and no later ones."""
    engine.services = services
    rows, prior, particles = len(engine.series), Prior(program), first_particles(engine)
    islands, draws = _population(engine.options)
    require_memory(2 * islands * draws * engine.bytes_for(particles), "--particles or --draws")
    rng = np.random.default_rng(engine.options.seed)
    trace, table, done = np.zeros((rows, 2)), engine.new_table(), 0
    saver = services.saver
    if saved := saver.latest if saver else None:
        done, particles = saved["rows"], saved["sampler"]["particles"]
        trace[:done], table[:done] = saved["trace"], saved["table"]

    def snapshot() -> Snapshot:
        end = sampler.target.end
        return {"sampler": sampler.snapshot(), "trace": trace[:end], "table": table[:end]}

    while True:
        sampler = Sampler(Target(program, prior, engine, particles, rng), islands, draws, grow)
        if saved:
            sampler.restore(saved["sampler"])
            saved = None
        try:
            sampler.take_rows_until(done)
            for done in range(done, rows):  # noqa: B020 (a restart carries on from this row)
                sampler.take_rows(done + 1)
                trace[done] = sampler.summarise(table[done])
                if saver:
                    saver.offer(engine.series, done + 1, snapshot, last=done + 1 == rows)
            done = rows
            sampler.finish()
            break
        except TooNoisy as noisy:
            particles = noisy.particles
    run = _result(method, sampler)
    run.states, run.row_log_likelihood = engine.summaries(table), np.diff(trace[:, 0], prepend=0)
    if not engine.exact:
        run.row_ess = trace[:, 1]
    return run


def _population(options: Options) -> tuple[int, int]:
    return options.chains or max(options.replicates or 0, ISLANDS), options.draws or DRAWS


def _result(method: str, sampler: Sampler) -> Run:
    target, (islands, draws) = sampler.target, sampler.shape
    return Run(
        method,
        log_evidence=float(log_mean_exp(sampler.log_evidences)),
        log_evidence_se=sampler.evidence_error,
        draws=target.named(sampler.population.z.reshape(islands, draws, -1)),
        concerns=sampler.concerns(),
        details={"chains": islands, "draws": draws, "moves": sampler.moves, **target.details},
        compile_seconds=target.engine.plain.compile_seconds,
    )
