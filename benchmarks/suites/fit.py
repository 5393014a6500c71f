"""The default `fit`, by the least effective sample size of any param.

Beside other libraries, the whole warm call is timed on one thread, and theirs without compiling.
Beside our own NUTS, the whole process is, on all cores, after a short run has filled the caches.
"""

import json
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas
import peers
from table import Disagreement, Row, Works, duration, figure
from timing import QUICK, Effort

import driftline
from suites.startup import command

STUDIES = {"Nile": ("nile", "nile.csv"), "mites": ("mites", "field.csv")}
MOST_ERRORS = 5

Fit = dict[str, Any]  # its `seconds`, and the mean, ESS and mcse of its `parameters`


def whole_command(study: str, data: str, method: str) -> Fit:
    files = (peers.EXAMPLES / study / name for name in (f"{study}.ssm", data))
    run = partial(command, "fit", *files, "--method", method, "--seed", 1, "--json")
    run("--draws", 100, "--chains", 2)
    seconds, printed = run()
    return {"seconds": seconds, "parameters": json.loads(printed)["parameters"]}


def warm_call(name: str, data: Any) -> Fit:
    fit = partial(driftline.load(peers.MODELS / f"{name}.ssm").fit, data, seed=1, threads=1)
    fit(draws=10, chains=1)
    began = time.process_time()
    result = fit()
    return {"seconds": time.process_time() - began, "parameters": result.parameters}


def rate(fit: Fit) -> tuple[float, str]:
    each = min(np.min(found["ess"]) for found in fit["parameters"].values()) / fit["seconds"]
    return each, f"{figure(each)} ESS/s in {duration(fit['seconds'])}"


def judged(work: str, ours: Fit, peer: str, theirs: Fit, target: float) -> Row:
    for name, other in theirs["parameters"].items():
        own = ours["parameters"][name]
        gap = np.abs(np.subtract(own["mean"], other["mean"]))
        if not (gap < MOST_ERRORS * np.hypot(own["mcse"], other["mcse"])).all():
            raise Disagreement(f"{name} has mean {own['mean']}, and {other['mean']} by {peer}")
    (own_rate, own_text), (peer_rate, peer_text) = rate(ours), rate(theirs)
    return Row(work, own_text, f"{peer} {peer_text}", own_rate / peer_rate, at_least=target)


def beside_nuts(study: str, data: str, work: str) -> Iterator[Row]:
    ours, nuts = (whole_command(study, data, method) for method in ("auto", "nuts"))
    yield judged(work, ours, "`nuts`", nuts, 5)
    own, peer = ours["seconds"], nuts["seconds"]
    yield Row("… in time alone", duration(own), f"`nuts` {duration(peer)}", peer / own, at_least=5)


def volatility(effort: Effort, work: str) -> Iterator[Row]:
    rates = pandas.read_csv(peers.EXAMPLES / "volatility" / "rates.csv", comment="#")["pounds"]
    y = 100 * np.diff(np.log(rates))
    data = {"y": y - y.mean()}
    theirs = peers.consult_r(
        "stochvol_fit", data | {"draws": 10_000 if effort == QUICK else 50_000}
    )
    yield judged(work, warm_call("volatility_stochvol", data), "stochvol", theirs, 5)


def beside_extras(name: str, data: str, effort: Effort, work: str) -> Iterator[Row]:
    path = peers.SHARED_DATA / "series" / data
    table = pandas.read_csv(path)
    if name == "drivers_priors":
        columns = {"y": "log_drivers", "price": "PetrolPrice", "law": "law"}
        question = {"model": "drivers", **{k: table[v].to_numpy() for k, v in columns.items()}}
    else:
        question = {"model": "plankton", "y": table.drop(columns=["year", "month"]).to_numpy()}
    size = {"chains": 1} | dict.fromkeys(("tune", "draws"), 100 if effort == QUICK else 250)
    theirs = peers.consult("extras_fit", question | {"size": size})
    yield judged(work, warm_call(name, path), "pymc-extras", theirs, 10)


def works(effort: Effort) -> Works:
    return {
        "`fit`, volatility": partial(volatility, effort),
        "`fit`, UK drivers": partial(beside_extras, "drivers_priors", "seatbelts.csv", effort),
        "`fit`, plankton": partial(
            beside_extras, "plankton_signed", "plankton_centred.csv", effort
        ),
        **{f"`fit`, {name}": partial(beside_nuts, *files) for name, files in STUDIES.items()},
    }
