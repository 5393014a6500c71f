"""What cannot fit is refused before it compiles, and no worker outlives its parent."""

import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import driftline
from driftline.inference.core import job, memory

MANY_STATES = """
param sd ~ HalfNormal(1)
state x[1000]
obs y
init { x ~ Normal(0, 1) }
step { x' ~ Normal(x, sd) }
observe { y ~ Normal(x[0], 1) }
"""
FIXED = {"set": {"sd": 1}}


@pytest.fixture(scope="module")
def model():
    return driftline.parse(MANY_STATES)


@pytest.mark.parametrize(
    ("task", "rows", "options", "remedy"),
    [
        ("smooth", 2000, FIXED, "filter needs far less"),
        ("smooth", 2000, FIXED | {"method": "ekf"}, "filter needs far less"),
        ("smooth", 2000, FIXED | {"method": "bootstrap"}, "--particles"),
        ("smooth", 200, {"method": "bootstrap"}, "--draws"),
        ("filter", 50_000, FIXED, "the number of rows"),
        ("filter", 10, FIXED | {"method": "bootstrap", "particles": 10**6}, "--particles"),
        ("forecast", 10, FIXED | {"steps": 50_000}, "--steps"),
        ("fit", 200, {}, "--draws"),
        ("fit", 200, {"method": "pmmh"}, "--draws"),
    ],
)
def test_refused_before_compiling(model, monkeypatch, task, rows, options, remedy):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**30)
    monkeypatch.setattr(job.Method, "new_engine", lambda *_: pytest.fail("it began to compile"))
    with pytest.raises(driftline.UsageError, match=f"(?s)needs .* GiB of memory.*{remedy}"):
        getattr(model, task)({"y": np.zeros(rows)}, **options)


def test_a_simulation_is_refused_too(model, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**30)
    with pytest.raises(driftline.UsageError, match="GiB of memory"):
        model.simulate(steps=200_000)


def test_a_busy_worker_ends_when_its_parent_is_killed():
    program = (
        "import os, time; from driftline.inference.execution.pools import Processes;"
        "pool = Processes(1); print(pool.call(os.getpid), flush=True); pool.call(time.sleep, 60)"
    )
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    for _ in range(300):
        try:
            if worker.status() == psutil.STATUS_ZOMBIE:
                return
        except psutil.NoSuchProcess:
            return
        time.sleep(0.1)
    worker.kill()
    pytest.fail("the worker lived on")
