"""Maximum likelihood with standard errors on four textbook data sets, beside statsmodels.

Ours is the whole call of `fit`, which also reads the data and smooths the states.
"""

import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import peers
from table import Disagreement, Row, Works, race
from timing import Effort, timed

import driftline
from suites.startup import command, in_units

ONE_START, DEFAULT_STARTS, NEW_MODEL = 3, 1, 15
TOLERANCE, PEERS_TOLERANCE = 1e-4, 0.01  # in log-likelihood


class Case(NamedTuple):
    model: str
    data: str
    log_likelihood: float  # as published, or by statsmodels from many starts
    start: dict[str, Any]


CASES = {
    "`mle`, UK drivers": Case(
        "uk_drivers",
        "seatbelts",
        175.77919 + 7 * np.log(2 * np.pi),
        {"noise_sd": 0.1, "level_sd": 0.05, "season_sd": 0.01},
    ),
    "`mle`, airline": Case(
        "airline", "airline", 244.69649, {"theta": -0.1, "seasonal": -0.1, "variance": 0.002}
    ),
    "`mle`, Hamilton": Case(
        "hamilton",
        "gnp_lags",
        -181.26339,
        {"low": -0.5, "high": 1, "stay_low": 0.8, "stay_high": 0.8, "phi": [0] * 4, "sigma": 1},
    ),
    "`mle`, plankton": Case(
        "plankton",
        "plankton_centred",
        -692.97554,
        {
            "first": [0.5, 0.1, 0.1, 0.1, 0.1],
            "second": [0.5, 0.1, 0.1, 0.1],
            "third": [0.5, 0.1, 0.1],
            "noise_sd": [1] * 5,
            "origin": [0] * 3,
        },
    ),
}


def table_of(case: Case) -> pd.DataFrame:
    table = pd.read_csv(peers.SHARED_DATA / "series" / f"{case.data}.csv")
    if case.model == "airline":
        return pd.DataFrame({"y": table["log_passengers"].diff().diff(12).to_numpy()[13:]})
    return table


def require(case: Case, who: str, found: list[float], tolerance: float) -> None:
    worst = max(found, key=lambda value: abs(value - case.log_likelihood))
    if not abs(worst - case.log_likelihood) < tolerance:
        raise Disagreement(f"{who} reached {worst}, and the maximum is {case.log_likelihood}")


def measure(case: Case, effort: Effort, work: str) -> Iterator[Row]:
    model, table = driftline.load(peers.MODELS / f"{case.model}.ssm"), table_of(case)
    question = {"model": case.model, "data": table.to_dict("list"), "start": case.start}
    [(_, theirs, answers)] = peers.consult("statsmodels_mle", {**question, "effort": effort})
    require(case, "statsmodels", [answers[-1]["log_likelihood"]], PEERS_TOLERANCE)
    fit = partial(model.fit, table, method="mle", threads=1)
    one = timed(lambda _: fit(guess=case.start, starts=1).log_likelihood, effort)
    several = timed(lambda seed: fit(seed=seed).log_likelihood, effort)
    require(case, "Driftline", one.answers + several.answers, TOLERANCE)
    yield race(work, one.seconds, {"statsmodels": theirs}, ONE_START)
    # The work depends on the seed, so this is a mean, where the others are the fastest run.
    began = time.process_time()
    for seed in range(len(several.answers)):
        fit(seed=seed)
    mean = (time.process_time() - began) / len(several.answers)
    yield race("… with our default starts", mean, {"statsmodels": theirs}, DEFAULT_STARTS)


def new_model(effort: Effort, work: str) -> Iterator[Row]:
    """With the engines compiled, but none of the model's own kernels."""
    model, data = peers.MODELS / "uk_drivers.ssm", peers.SHARED_DATA / "series" / "seatbelts.csv"
    with tempfile.TemporaryDirectory() as folder:
        run = partial(command, "fit", DRIFTLINE_CACHE_DIR=str(Path(folder, "cache")))
        other = Path(folder, "other.ssm")
        # Of another size, since models share the kernels that they have alike.
        edited = model.read_text().replace("level_sd", "drift_sd").replace("[5]", "[4]")
        edited = edited.replace("range(1, 6)", "range(1, 5)")
        other.write_text(edited)
        run(other, data, "--method", "mle")
        yield in_units(work, run(model, data, "--method", "mle")[0], effort, NEW_MODEL)


def works(effort: Effort) -> Works:
    return {name: partial(measure, case, effort) for name, case in CASES.items()} | {
        "Whole `mle` command, new model": partial(new_model, effort)
    }
