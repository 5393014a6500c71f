"""The time to reach the top of two epidemics' likelihoods, beside pypomp's iterated filtering.

Large filters judge each estimate. pypomp's settings are tried from the cheapest up, until one
reaches the height on nine seeds in ten. Ours are the defaults.
"""

import time
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import peers
from table import Row, Works, race
from timing import FULL, Effort

import driftline

TARGET = 3
# Starts, particles, passes, and the sd of a row's perturbation.
SETTINGS = [(2, 500, 30, 0.05), (4, 1000, 40, 0.02), (4, 1000, 40, 0.05), (4, 2000, 80, 0.03)]


class Case(NamedTuple):
    model: str
    data: str
    columns: tuple[str, str]
    height: float
    particles: int  # of each of the ten filters that judge


CASES = {
    "Iterated filtering, Consett": Case("consett", "consett", ("week", "cases"), -104.5, 5_000),
    "Iterated filtering, flu": Case("flu", "bsflu", ("day", "B"), -74.0, 200_000),
}


def measure(case: Case, effort: Effort, work: str) -> Iterator[Row]:
    model = driftline.load(peers.MODELS / f"{case.model}.ssm")
    table = pd.read_csv(peers.SHARED_DATA / "epidemic" / f"{case.data}.csv")
    seeds = 10 if effort == FULL else 2

    def reached(estimates: list[dict[str, float]]) -> int:
        judge = partial(model.filter, table, particles=case.particles, replicates=10, seed=0)
        return sum(judge(set=values).log_likelihood > case.height for values in estimates)

    def fit(seed: int) -> tuple[float, float, dict[str, float]]:
        """The seconds until the last pass, and of the whole call. An edge takes the whole call."""
        times = [time.process_time()]

        def note(task: str, _done: float, _total: float) -> None:
            if task == "iterated filtering":
                times.append(time.process_time())

        found = model.fit(table, method="mle", seed=seed, threads=1, progress=note)
        values = {name: float(own["estimate"]) for name, own in found.parameters.items()}
        whole = time.process_time() - times[0]
        return whole if found.details["on_edge"] else times[-1] - times[0], whole, values

    model.fit(table, method="mle", seed=0, starts=1, passes=5, particles=8)  # compiles
    searches, wholes, estimates = zip(*map(fit, range(seeds)), strict=True)
    times, data = (table[column].tolist() for column in case.columns)
    question = {"model": case.model, "time": times, "data": data, "seeds": seeds}
    for setting in SETTINGS:
        theirs, found = peers.consult("pypomp_iterated", question | {"setting": setting})
        if (arrived := reached(found)) >= 0.9 * seeds:
            break
    peer = {f"pypomp, arriving {arrived} times in {seeds},": theirs}
    ours = f"{work}: the searches, arriving {reached(list(estimates))} times in {seeds}"
    yield race(ours, float(np.mean(searches)), peer, TARGET)
    yield race("… with standard errors and states", float(np.mean(wholes)), peer)


def works(effort: Effort) -> Works:
    return {name: partial(measure, case, effort) for name, case in CASES.items()}
