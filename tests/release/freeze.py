"""Make the files in stored/, from the models in stored/inputs/. All the data are simulated.

This runs under the released commit, ac067c8, and reaches into its internals. Install that commit in
an environment of its own, and run `python tests/release/freeze.py` with it. Never remake the files
with later code: they stand for what users have saved.
"""

import csv
import dataclasses
import datetime
import inspect
import json
import os
import shutil
import signal
import tempfile
from contextlib import redirect_stdout, suppress
from importlib import import_module, metadata
from pathlib import Path
from unittest import mock

import click
import numpy as np
import xarray
from frozen import STORED, ask_everything, by_key, call, error, feed, leaves

import driftline
from driftline.cli import main
from driftline.cli.commands import commands
from driftline.inference.engine import Bank
from driftline.inference.resuming import saver

ROWS, SEEDS = 24, range(100, 112)
SDS = {"level_sd": 0.6, "noise_sd": 1.0}
SET = "--set level_sd=0.6 --set noise_sd=1"
LEVEL = "level.ssm level.csv"

RESULTS = {
    "check": f"check {LEVEL}",
    "check-prior": f"check {LEVEL} --prior",
    "simulate": f"simulate level.ssm --steps 12 {SET}",
    "filter": f"filter {LEVEL} {SET}",
    "filter-warned": f"filter level.ssm wild.csv {SET} --residuals",
    "filter-particles": f"filter {LEVEL} {SET} --method bootstrap --particles 200 --replicates 2",
    "filter-free": f"filter {LEVEL} --draws 50 --chains 2 --no-residuals",
    "filter-learnt": "filter trend.ssm level.csv --no-residuals",
    "filter-by": f"filter level.ssm sites.csv {SET} --by site",
    "smooth-kalman": f"smooth {LEVEL} {SET}",
    "smooth-particles": f"smooth {LEVEL} {SET} --method smc --particles 200 --draws 20",
    "smooth-odsa": "smooth regimes.ssm regimes.csv --method odsa",
    "fit-smc": f"fit {LEVEL} --draws 30 --chains 2",
    "fit-pmmh": f"fit {LEVEL} --method pmmh --draws 30 --chains 2 --no-residuals",
    "fit-mle": f"fit {LEVEL} --method mle --no-residuals",
    "fit-nuts": f"fit {LEVEL} --method nuts --draws 30 --chains 2 --no-residuals",
    "forecast": f"forecast level.ssm dated-half.csv {SET} --steps 4 --truth dated.csv",
    "compare": f"compare {LEVEL} --methods smc,pmmh --draws 30 --chains 2",
    "select": f"select level.ssm trend.ssm --data level.csv {SET} --each --dic --draws 30",
}
STATUSES = {"filter-by": 2, "compare": 4}


def case(command, model="level", data="level", **keywords):
    return {
        "command": command,
        "model": f"{model}.ssm",
        "data": f"{data}.csv",
        "keywords": keywords,
    }


EXACT = {
    "kalman": {"method": "kalman", "set": SDS},
    "kalman-trend": {"method": "kalman", "model": "trend"},
    "ekf": {"method": "ekf", "model": "swing", "data": "swing"},
    "ukf": {"method": "ukf", "model": "swing", "data": "swing"},
    "hmm": {"method": "hmm", "model": "regimes", "data": "regimes"},
}
PARTICLES = {"set": SDS, "particles": 500}
FILTERS = {
    **{f"filter-{name}": case("filter", **own) for name, own in EXACT.items()},
    "filter-bootstrap": case("filter", method="bootstrap", replicates=2, **PARTICLES),
    "filter-smc": case("filter", method="smc", **PARTICLES),
    # On level.ssm, smc integrates the state out. Here it has to sample it.
    "filter-smc-sampled": case("filter", "regimes", "regimes", method="smc", particles=500),
    "filter-wide-sense": case("filter", method="wide-sense", set=SDS, particles=2000),
    "filter-free-kalman": case("filter", draws=100, chains=2),
    "filter-free-bootstrap": case("filter", method="bootstrap", draws=24, chains=2, particles=32),
    "filter-by": case("filter", data="sound-sites", by="site", set=SDS),
}
STREAMS = {
    "stream-particles": case("online", data="long", method="bootstrap", **PARTICLES),
    "stream-dated": case("online", data="dated", set=SDS),
}
FITS = {
    "fit-smc-kalman": case("fit", method="smc", draws=100, chains=2),
    "fit-smc-bootstrap": case("fit", filter="bootstrap", draws=24, chains=2, particles=32),
    "fit-pmmh": case("fit", method="pmmh", draws=200, chains=2),
    "fit-mle": case("fit", method="mle"),
}
OTHERS = {
    **{f"smooth-{name}": case("smooth", **own) for name, own in EXACT.items()},
    **{f"forecast-{name}": case("forecast", steps=3, **own) for name, own in EXACT.items()},
    **{f"smooth-{m}": case("smooth", method=m, **PARTICLES) for m in ("bootstrap", "smc")},
    "forecast-bootstrap": case("forecast", steps=3, method="bootstrap", **PARTICLES),
}
WARNED = case("online", data="wild", method="bootstrap", replicates=4, **PARTICLES)
FINISHED = case("fit", draws=20, chains=2)  # so few draws that it warns


def write_table(name, columns, taken=ROWS // 2):
    """The table, and beside it the first rows, which a checkpoint has taken."""
    rows = [["" if v != v else v for v in row] for row in zip(*columns.values(), strict=True)]
    for stem, kept in ((name, rows), (f"{name}-half", rows[:taken])):
        with open(STORED / "inputs" / f"{stem}.csv", "w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([list(columns), *kept])


def make_data():
    rng, time = np.random.default_rng(7), np.arange(ROWS)
    level = np.cumsum(rng.normal(0, 0.6, 170)).round(2)
    long = (level + rng.normal(0, 1, 170)).round(2)
    long[[4, 17]] = np.nan
    y = long[:ROWS]
    write_table("long", {"time": np.arange(170), "y": long}, 150)
    write_table("level", {"time": time, "y": y})
    write_table("wild", {"time": time, "y": y + 40 * np.isin(time, [6, 19])})
    days = [datetime.date(2020, 2, 20) + datetime.timedelta(day) for day in range(ROWS)]
    write_table("dated", {"date": days, "level": level[:ROWS], "y": y})
    sites = {"site": ["north", "south"] * 12, "time": time // 2, "y": y}
    write_table("sound-sites", sites)
    bad = {"site": "east", "time": 0, "y": "broken"}
    write_table("sites", {name: [*column, bad[name]] for name, column in sites.items()})
    for name in ("swing", "regimes"):
        model = driftline.load(STORED / "inputs" / f"{name}.ssm")
        readings = model.simulate(ROWS, seed=1).observations
        columns = {key: values.astype(float).round(3) for key, values in readings.items()}
        for place, values in enumerate(columns.values()):
            values[[3 + place, 15, 19 + place]] = np.nan
        write_table(name, {"time": time, **columns})
    (STORED / "inputs" / "sites-half.csv").unlink()


def make_results():
    made = {}
    for name, text in RESULTS.items():
        line = [*text.split(), "--seed", "1"]
        kinds = ["json"] if name == "check" else ["json", "nc", "csv"]
        with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):
            status = main([*line, *(f"--output={name}.{kind}" for kind in kinds)])
        assert status == STATUSES.get(name, 0), (name, status)
        for kind in kinds:
            shutil.move(f"{name}.{kind}", STORED / "results")
        record = json.loads((STORED / "results" / f"{name}.json").read_text())
        # Which libraries are listed depends on what is installed.
        keys = [key for key in leaves(record) if not key.startswith("provenance.versions.")]
        made[name] = {"line": " ".join(line), "keys": keys}
        if "nc" in kinds:
            with xarray.open_datatree(STORED / "results" / f"{name}.nc", engine="h5netcdf") as tree:
                made[name]["attributes"] = list(tree.attrs)
                made[name]["groups"] = {
                    group: {key: " ".join(v.dims) for key, v in node.data_vars.items()}
                    for group, node in tree.children.items()
                }
    return made


def figures(found):
    parts = {"states", "learnt", "observations", "parameters"}
    totals = {"log_likelihood", "log_evidence", "row_log_likelihood"}
    statistics = {"mean", "sd", "q05", "q50", "q95"}
    return {
        key: value
        for key, value in found.items()
        for words in [key.split(".")]
        if words[-1] in totals or (parts & set(words) and words[-1] in statistics)
    }


def on_a_grid(command):
    """level.ssm with its params integrated out by quadrature, over textbook Kalman filters."""
    z = np.stack(np.meshgrid(*[np.linspace(-6, 6, 121)] * 2)).reshape(2, -1)
    level_sd, noise_sd = np.exp(-0.5 + 0.4 * z[0]), np.exp(0.4 * z[1])
    weights = np.exp(-0.5 * (z**2).sum(0))
    weights /= weights.sum()
    mean, variance, means = np.zeros_like(weights), np.full_like(weights, 4.0), []
    for row, y in enumerate(np.genfromtxt("level.csv", delimiter=",", skip_header=1)[:, 1]):
        if row:
            variance = variance + level_sd**2
        if not np.isnan(y):
            total = variance + noise_sd**2
            weights *= np.exp(-0.5 * (y - mean) ** 2 / total) / np.sqrt(2 * np.pi * total)
            mean, variance = mean + variance / total * (y - mean), variance * noise_sd**2 / total
        means.append(np.average(mean, weights=weights))
    exact = {"log_evidence": np.log(weights.sum())}
    for name, values in (("level_sd", level_sd), ("noise_sd", noise_sd)):
        centre = np.average(values, weights=weights)
        exact[f"parameters.{name}.mean"] = centre
        exact[f"parameters.{name}.sd"] = np.average((values - centre) ** 2, weights=weights) ** 0.5
    return exact | ({"states.level.mean": means} if command == "filter" else {})


def taken(own):
    return len(Path(own["data"].replace(".csv", "-half.csv")).read_text().splitlines()) - 1


def answer(own, **changes):
    if own["command"] == "online":
        return by_key(feed(own, slice(None), **changes)[1][taken(own) :])
    return leaves(call(own, **changes).to_dict())


def with_answer(own):
    """The case with its `exact` answer, and the release's `errors` about that over many seeds."""
    keywords, first = own["keywords"], answer(own, seed=1)
    if keywords.get("method") == "mle":
        exact = {key: v for key, v in first.items() if key.endswith(".estimate")}
        # Another optimiser may stop elsewhere on the peak: allow a hundredth of a standard error.
        errors = {key: first[key.replace("estimate", "se")] / 500 for key in exact}
        return own | {"exact": exact, "errors": errors}
    if "draws" in keywords:
        exact = {key: v for key, v in on_a_grid(own["command"]).items() if key in first}
    elif "particles" in keywords:
        exact = figures(answer(own, method="auto", particles=None, replicates=None, seed=1))
        # A finite state's quantiles jump, so a dozen seeds do not show their error.
        exact = {key: v for key, v in exact.items() if key in first and "regime.q" not in key}
    else:
        return own | {"exact": figures(first), "errors": {}}
    runs = [answer(own, seed=seed) for seed in SEEDS]
    errors = {key: error([run[key] for run in runs], [v] * len(runs)) for key, v in exact.items()}
    # A row with no reading, for one, has no Monte Carlo error.
    return own | {"exact": exact, "errors": {key: e for key, e in errors.items() if e > 1e-10}}


def interrupt(own, path):
    """Press Ctrl-C half-way through the calls that filter rows."""
    calls, fatal, advance = 0, None, Bank.advance

    def counted(bank, end, *rest):
        nonlocal calls
        calls += bank.row < end
        if calls == fatal:
            signal.raise_signal(signal.SIGINT)
        advance(bank, end, *rest)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    eager = mock.patch.multiple(saver, SECONDS_BETWEEN_SNAPSHOTS=0, SHARE_OF_TIME=np.inf)
    with mock.patch.object(Bank, "advance", counted), eager:
        call(own, seed=1)
        calls, fatal = 0, calls // 2
        with suppress(KeyboardInterrupt):
            call(own, seed=1, checkpoint=path)
            raise AssertionError(f"{path} was not interrupted")


def make_checkpoints():
    def path(name):
        return STORED / "checkpoints" / f"{name}.checkpoint"

    cases = {name: with_answer(own) for name, own in (FILTERS | STREAMS | FITS | OTHERS).items()}
    for name, own in FILTERS.items():
        call(own, data=own["data"].replace(".csv", "-half.csv"), seed=1, checkpoint=path(name))
    for name, own in STREAMS.items():
        feed(own, slice(taken(own)), seed=1, checkpoint=path(name))
        later = feed(own, slice(None), seed=1)[1][taken(own) :]
        cases[name] |= {
            "taken": taken(own),
            "later": [{"row": u["row"], "time": u["time"], "keys": list(leaves(u))} for u in later],
        }
    stream, _ = feed(WARNED, slice(taken(WARNED)), seed=1, checkpoint=path("warned-stream"))
    cases["warned-stream"] = WARNED | {"taken": taken(WARNED), "told": stream.warnings}
    for name, own in FITS.items():
        interrupt(own, path(name))
    finished = call(FINISHED, seed=1, checkpoint=path("fit-finished"))
    assert finished.warnings
    exact = figures(leaves(finished.to_dict()))
    cases["fit-finished"] = FINISHED | {"exact": exact, "errors": {}, "told": finished.warnings}
    lines = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in cases.items())
    (STORED / "cases.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


# A keyword that cannot apply to these runs is given as None, which an unknown one may not be.
READING = {
    **{"time": "time", "column": {"y": "y"}, "sort": True, "missing": ["-999"], "header": 1},
    **{"decimal": "point", "dates": "number", "separator": "comma", "encoding": "utf-8"},
    **{"timezone": None, "sheet": None},
}
RUNNING = {
    **{"seed": 1, "particles": 100, "replicates": 2, "threads": 1, "resample": "stratified"},
    **{"ess_threshold": 0.8, "moves": 0, "order": 2, "draws": 20, "chains": 2, "progress": False},
    **{"by": None, "scheduler": None, "client": None},
}
DATA = {"data": "level.csv", **READING}
ASKING = DATA | RUNNING | {"truth": None, "all_steps": True, "residuals": False}
FIXED = {"set": SDS, "method": "kalman"}
TRELLIS = {"max_states": 20, "gate": 0.1, "levels": 3}
QUESTIONS = {
    "check": ("check", DATA | {"set": SDS, "by": None}),
    "prior": ("prior_predictive", DATA | {"set": None, "seed": 1}),
    "compile": ("compile", FIXED | {"target": "numba"}),
    "simulate": ("simulate", READING | {"like": "level.csv", "steps": None, "set": SDS, "seed": 1}),
    "filter": ("filter", ASKING | FIXED | {"checkpoint": "filter.checkpoint"}),
    "smooth": ("smooth", ASKING | FIXED | TRELLIS),
    "fit": ("fit", ASKING | {"method": "smc", "filter": "kalman", "checkpoint": "fit.checkpoint"}),
    "forecast": ("forecast", ASKING | FIXED | {"steps": 2, "future": None}),
    "compare": ("compare", ASKING | TRELLIS | {"methods": ["smc", "mle"], "filter": "kalman"}),
    "select": (
        "select",
        {"models": ["level.ssm", "trend.ssm"], "prior": [0.3, 0.7], "each": True, "dic": False}
        | (DATA | RUNNING | FIXED),
    ),
    "by": ("filter", FIXED | {"data": "sites.csv", "by": "site", "seed": 1}),
    "online": (
        "online",
        FIXED
        | {"checkpoint": "stream.checkpoint", "seed": 1, "time": "time", "column": {"y": "y"}}
        | {key: RUNNING[key] for key in ("particles", "replicates", "threads", "resample")}
        | {key: RUNNING[key] for key in ("ess_threshold", "moves", "order")},
    ),
}
# Each kind of object is held to those of these that it has, and to its JSON keys.
DOCUMENTED = """
    check prior_predictive compile simulate filter smooth forecast fit compare to_pymc online
    to_dict to_pandas to_arviz to_html plot save residuals draws past provenance variables structure
    methods auto log_likelihood log_likelihood_se log_evidence log_evidence_se row_log_likelihood
    row_ess states parameters learnt observations inputs origin truth details fixed t time data
    notices warnings failed series update close statistics standardised pit reliable
    __enter__ __exit__ __getitem__ _repr_html_
"""
SENSORS = """
    levels fixes localisers exponents propagation calibration clicks arma directions known_sources
    precision simulated bearings geometry recording
"""
NAMED = """
    driftline:load_ipython_extension driftline:__version__ driftline.cli:main
    driftline.data.named:read_table driftline.sensors.simulated:RATE
    driftline.sensors.geometry:Array.line
"""


def public_names():
    """Each as module:name, with the names of its arguments in order."""
    paths = [*NAMED.split(), *(f"driftline:{name}" for name in driftline.__all__)]
    paths += [f"driftline:Model.{n}" for n in DOCUMENTED.split() if n in vars(driftline.Model)]
    for module in (import_module(f"driftline.sensors.{name}") for name in SENSORS.split()):
        own = (n for n, v in vars(module).items() if getattr(v, "__module__", 0) == module.__name__)
        paths += [f"{module.__name__}:{name}" for name in own if not name.startswith("_")]
    names = {}
    for path in paths:
        found = metadata.EntryPoint("", path, "").load()
        record = dataclasses.is_dataclass(found) or hasattr(found, "_fields")
        called = inspect.isfunction(found) or inspect.ismethod(found) or record
        arguments = inspect.signature(found).parameters.values() if called else ()
        names[path] = {
            "positional": [a.name for a in arguments if a.kind == a.POSITIONAL_OR_KEYWORD],
            "keywords": [a.name for a in arguments if a.kind == a.KEYWORD_ONLY],
        }
    return names


def flags_of(command, words=()):
    """By command, each flag with a value that it can be parsed with."""
    own = []
    for option in (p for p in command.params if isinstance(p, click.Option)):
        value = option.type.choices[0] if isinstance(option.type, click.Choice) else "1"
        for flag in (*option.opts, *option.secondary_opts):
            own.append(flag if option.is_flag else f"{flag} {value}")
    found = {" ".join(words): own}
    if isinstance(command, click.Group):
        for name in command.list_commands(None):
            found |= flags_of(command.get_command(None, name), (*words, name))
    return found


def make_interface(results):
    attributes = {}
    for kind, found in ask_everything(QUESTIONS).items():
        keys = found.to_dict() if hasattr(found, "to_dict") else ()
        attributes[kind] = [n for n in sorted({*DOCUMENTED.split(), *keys}) if hasattr(found, n)]
    del attributes["compile"]  # plain text
    interface = {
        "all": driftline.__all__,
        "names": public_names(),
        "questions": QUESTIONS,
        "attributes": attributes,
        "flags": flags_of(commands),
        "results": results,
        "entry_points": {"console_scripts": "driftline", "pygments.lexers": "driftline"},
    }
    (STORED / "interface.json").write_text(json.dumps(interface, indent=1) + "\n")


if __name__ == "__main__":
    for folder in (STORED / "results", STORED / "checkpoints"):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
    make_data()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(shutil.copytree(STORED / "inputs", scratch, dirs_exist_ok=True))
        make_interface(make_results())
        make_checkpoints()
