"""One whole run, as a job for a pool."""

from __future__ import annotations

import dataclasses
import time

from driftline.common.options import Options
from driftline.compiler.program import Program
from driftline.inference import registry as methods
from driftline.inference.core.results import Run
from driftline.inference.core.series import Series
from driftline.inference.core.snapshots import Saver, Snapshot
from driftline.inference.execution.parcels import packed, unpacked
from driftline.inference.execution.pools import Pool


def for_a_worker(options: Options) -> Options:
    """One thread, as the other cores have jobs of their own, and nothing of this process."""
    return dataclasses.replace(
        options, threads=1, progress=Options.progress, saver=None, cluster=None
    )


def stays_here(task: str, method: str, program: Program, options: Options) -> bool:
    """Whether a run is better led from here, to spread its filters or to save as it goes."""
    if options.cluster is None or method in ("nuts", "odsa"):
        return False
    if task in ("filter", "forecast"):
        method = methods.choose(task, program)[0] if method == "auto" else method
        program = methods.integrate_out(method, program)
    return bool(options.saver or program.free_params)


def run_in(
    pool: Pool, task: str, program: Program, series: Series, method: str, options: Options
) -> tuple[Run, float]:
    """The run, and the seconds it took apart from compiling."""
    sent, saver = for_a_worker(options), options.saver
    if options.cluster:  # there are few such runs, so each may have a worker's cores
        sent = dataclasses.replace(sent, threads=options.threads)
    if saver:
        sent = dataclasses.replace(sent, saver=Saver(saver.latest))
    run, seconds, snapshot = pool.call(_run, task, packed(program), series, method, sent)
    if saver:
        saver.accept(snapshot)
    return run, seconds


def _run(
    task: str, parcel: bytes, series: Series, method: str, options: Options
) -> tuple[Run, float, Snapshot | None]:
    from driftline.inference import jobs as tasks

    started, saver = time.perf_counter(), options.saver
    before = saver and saver.latest
    run = tasks.run(task, unpacked(parcel), series, method, options)
    seconds = max(time.perf_counter() - started - run.compile_seconds, 0.0)
    return run, seconds, saver.latest if saver and saver.latest is not before else None
