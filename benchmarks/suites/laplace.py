"""`mle` by the Laplace approximation beside TMB, from the same start, with standard errors.

Ours is the whole call of `fit`. TMB's is `MakeADFun`, `nlminb` and `sdreport`, once it is compiled.
"""

import math
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import peers
from table import Disagreement, Row, Works, duration, race
from timing import Effort, timed

import driftline
from driftline.common.options import Options
from driftline.inference.core.series import Series
from driftline.inference.filters.laplace.likelihood import LaplaceLikelihood
from suites.startup import command, in_units

TMB, NEW_MODEL, TEN_TIMES = 5, 15, 11
TOLERANCE = 1e-3  # in log-likelihood, and as a share of each standard error


class Case(NamedTuple):
    """`start` is ours. `theirs` is the same on TMB's scales, with its `random` effects."""

    model: str
    table: pd.DataFrame
    start: dict[str, float]
    theirs: dict[str, Any]
    random: list[str]


def volatility() -> Case:
    y = np.array((peers.SHARED_DATA / "volatility" / "sdv.dat").read_text().split()[1:], float)
    theirs = {"log_sigma": math.log(0.3), "x": 0 * y, "mu": 0, "odds": math.log(1.9 / 0.1)}
    start = {"mu": 0, "rho": 0.9, "sigma": 0.3}
    return Case("volatility", pd.DataFrame({"y": y}), start, theirs, ["x"])


def van_drivers() -> Case:
    found = pd.read_csv(peers.SHARED_DATA / "series" / "seatbelts.csv")
    table = pd.DataFrame({"y": found["VanKilled"], "law": found["law"]}, dtype=float)
    theirs = {"log_sigma": math.log(0.1), "x": [0] * len(table), "effect": 0, "season": [0] * 11}
    return Case("van_drivers", table, {"sigma": 0.1}, theirs, ["x", "effect", "season"])


MODELS = {
    "volatility": "volatility_flat.ssm",
    "van_drivers": "van_drivers.ssm",
    "sites": "sites.ssm",
}


def beside_tmb(case: Case, effort: Effort, work: str, target: float = TMB) -> Iterator[Row]:
    theirs = peers.consult_r(
        "tmb_mle",
        {
            "folder": str((peers.ROOT / "build" / "peers" / "tmb").resolve()),
            "source": str(peers.HERE / "peer_scripts" / "tmb_models.cpp"),
            "data": {"model": case.model, **case.table.to_dict("list")},
            "start": case.theirs,
            "random": case.random,
            "repeats": 2 * effort.repeats,
        },
    )
    model = driftline.load(peers.MODELS / MODELS[case.model])
    fit = partial(model.fit, case.table, method="mle", guess=case.start, starts=1, threads=1)
    checked = timed(lambda seed: fit(seed=seed), effort)
    bare = timed(lambda seed: fit(seed=seed, self_check=False, residuals=False), effort)
    for ours in (checked.answers[-1], bare.answers[-1]):
        gaps = [ours.log_likelihood - theirs["log_likelihood"]]
        for name, se in theirs["se"].items():
            own = ours.parameters[name]
            gaps += [(own["estimate"] - theirs["estimate"][name]) / se, own["se"] / se - 1]
        if not np.abs(gaps).max() < TOLERANCE:
            raise Disagreement(f"TMB's answer differs from ours by {gaps}")
    yield race(work, checked.seconds, {"TMB": theirs["seconds"]}, target)
    yield race("… without checks, as TMB has none", bare.seconds, {"TMB": theirs["seconds"]})


def new_models(effort: Effort, work: str) -> Iterator[Row]:
    """With the loops compiled by another model, but none of the model's own kernels."""
    with tempfile.TemporaryDirectory() as folder:
        cache = str(Path(folder, "cache"))
        other, data = Path(folder, "other.ssm"), Path(folder, "data.csv")

        def seconds(model: Path, case: Case) -> float:
            case.table.to_csv(data, index=False)
            return command("fit", model, data, "--method", "mle", DRIFTLINE_CACHE_DIR=cache)[0]

        text = (peers.MODELS / MODELS["volatility"]).read_text()
        other.write_text(text.replace("exp(x / 2)", "exp(x)").replace("sigma", "scale"))
        seconds(other, volatility())
        for case in (volatility(), van_drivers()):
            name = f"{work}, {case.model.replace('_', ' ')}"
            yield in_units(
                name, seconds(peers.MODELS / MODELS[case.model], case), effort, NEW_MODEL
            )


def ten_times(effort: Effort, work: str) -> Iterator[Row]:
    program = driftline.load(peers.MODELS / MODELS["volatility"]).program
    theta, inside = np.array([[-0.9, 0.97, 0.17, 0], [-0.8, 0.96, 0.2, 0]]), np.ones(2, bool)

    def seconds(copies: int) -> float:
        y = np.tile(volatility().table.to_numpy(), (copies, 1))
        rows = np.arange(len(y))
        series = Series(rows * 1.0, 0.0, np.minimum(rows, 1), y, y[:, :0], rows + 1, rows >= 0)
        gradient = LaplaceLikelihood(program, series, Options(1, threads=1)).gradient
        return timed(lambda k: gradient(theta[:: (-1) ** k], inside), effort).seconds / 2

    short, long = seconds(1), seconds(10)
    yield Row(work, duration(long), f"945 rows {duration(short)}", long / short, at_most=TEN_TIMES)


def works(effort: Effort) -> Works:
    return {
        "`mle` by `laplace`, volatility": lambda work: beside_tmb(volatility(), effort, work),
        "`mle` by `laplace`, van drivers": lambda work: beside_tmb(van_drivers(), effort, work),
        "Gradient by `laplace`, ten times the rows": partial(ten_times, effort),
        "Whole `mle` command by `laplace`, new model": partial(new_models, effort),
    }
