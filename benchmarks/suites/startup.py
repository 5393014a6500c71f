"""How long the command takes as a whole process, mostly in units of importing numba."""

import io
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import pandas as pd
import peers
from table import Disagreement, Row, Works, duration, figure
from timing import Effort, timed

from suites.volatility import volatility

NILE, FLOWS = peers.EXAMPLES / "nile" / "nile.ssm", peers.EXAMPLES / "nile" / "nile.csv"
FIXED = ["--set", "level_sd=38", "--set", "noise_sd=123"]
WARM, NEW_MODEL, COLD, CHECK_SECONDS = 3, 6, 25, 0.5
STREAM_ROWS, ROWS_A_SECOND = 100_000, 20_000
SMALL_SWARM = ["--method", "bootstrap", "--particles", "100", "--seed", "1"]
# Edits that give each model a structure that the cache has not seen.
DAMPED = ("Normal(level, level_sd)", "Normal(900 + 0.9 * (level - 900), level_sd)")
HEAVY_TAILED = ("y ~ Normal(0, exp(x / 2))", "y ~ Laplace(0, exp(x / 2))")


def python(*arguments: object, piped: str = "", **environment: str) -> tuple[float, str]:
    """The wall time of one process, and what it printed."""
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        input=piped,
        capture_output=True,
        text=True,
        timeout=peers.PATIENCE,
        env={**os.environ, **environment},
    )
    if done.returncode:
        raise RuntimeError(f"status {done.returncode}: {done.stderr}")
    return time.perf_counter() - began, done.stdout


command = partial(python, "-m", "driftline")


def fastest(effort: Effort, *arguments: object) -> float:
    more = effort._replace(seconds=2 * effort.seconds)
    return timed(lambda _: python(*arguments), more, time.perf_counter).seconds


@cache
def unit(effort: Effort) -> float:
    return fastest(effort, "-c", "import numba")


def in_units(work: str, seconds: float, effort: Effort, limit: float) -> Row:
    peer = f"`import numba` {duration(unit(effort))}"
    return Row(work, duration(seconds), peer, seconds / unit(effort), at_most=limit)


def check(effort: Effort, work: str) -> Iterator[Row]:
    seconds = fastest(effort, "-m", "driftline", "check", NILE)
    yield Row(work, duration(seconds), "", seconds, at_most=CHECK_SECONDS)


def warm(options: list[str], effort: Effort, work: str) -> Iterator[Row]:
    seconds = fastest(effort, "-m", "driftline", "filter", NILE, FLOWS, *options)
    yield in_units(work, seconds, effort, WARM)


def children_time() -> float:
    return os.times().children_user + os.times().children_system


def stream(options: list[str], effort: Effort, work: str) -> Iterator[Row]:
    """In the processor time of the whole command."""
    flows = pd.read_csv(FLOWS)["volume"].tolist() * (STREAM_ROWS // 100)
    text = "t,volume\n" + "".join(f"{t},{flow}\n" for t, flow in enumerate(flows))
    run = partial(command, "filter", NILE, "-", *FIXED, *options, piped=text)
    with tempfile.TemporaryDirectory() as folder:
        seconds, printed = timed(lambda _: run()[1], effort, children_time)
        run("-o", whole := Path(folder, "whole.csv"))
        if not pd.read_csv(io.StringIO(printed[-1])).equals(pd.read_csv(whole)):
            raise Disagreement("the stream's numbers are not those of the whole table")
    pace = len(flows) / seconds
    yield Row(work, f"{figure(pace)} rows a second", "", pace, at_least=ROWS_A_SECOND)


def first_results(
    model: Path, edit: tuple[str, str], rest: list[object], effort: Effort, work: str
) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        run = partial(command, "filter", DRIFTLINE_CACHE_DIR=str(Path(folder, "cache")))
        yield in_units(work, run(model, *rest)[0], effort, COLD)
        text, other = model.read_text(), Path(folder, "other.ssm")
        if edit[0] not in text:
            raise ValueError(f"{model.name} no longer has '{edit[0]}'")
        other.write_text(text.replace(*edit))
        yield in_units("… then a new model", run(other, *rest)[0], effort, NEW_MODEL)


def first_particle_results(effort: Effort, work: str) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        model, returns = peers.MODELS / "volatility.ssm", Path(folder, "returns.csv")
        volatility(100).data.to_csv(returns, index=False)
        yield from first_results(model, HEAVY_TAILED, [returns], effort, work)


def works(effort: Effort) -> Works:
    return {
        "`check`, Nile": partial(check, effort),
        "Warm `filter`, Nile, params fixed": partial(warm, FIXED, effort),
        "Warm `filter`, Nile, params free": partial(warm, [], effort),
        "A stream of 100,000 rows, `kalman`": partial(stream, [], effort),
        "A stream of 100,000 rows, 100 particles": partial(stream, SMALL_SWARM, effort),
        "Cold cache, `filter` by `kalman`": partial(
            first_results, NILE, DAMPED, [FLOWS, *FIXED], effort
        ),
        "Cold cache, `filter` by `smc`": partial(first_particle_results, effort),
    }
