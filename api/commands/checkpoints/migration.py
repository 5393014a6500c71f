"""From checkpoints of format 1, which held the engines' own arrays, to format 2.

The constants here describe those files, so they stay as they are whatever the engines do.
"""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from driftline.common.options import Reading
from driftline.compiler.ir.program import Program
from driftline.compiler.priors import Prior
from driftline.compiler.structure.noise import random_elements
from driftline.data.time.steps import decimals_of
from driftline.inference import registry
from driftline.inference.core.snapshots import Snapshot, restoring

_TILE = 256  # particles, followed by padding
_SCORES = 3  # numbers between a Gaussian filter's factor and its steady update
_IN_EVERY_BANK = ("row", "theta", "key", "log_likelihood", "losses", "death")
_SUMMARY = ("mean", "sd", "q05", "q50", "q95")

# A stream knew a warning by the small letters of its opening words.
_OPENINGS = {
    "oftheparticlesweredropped": "out-of-range",
    "oftheprobabilitywasdropped": "out-of-range",
    "descendfromtoofewancestors": "few-ancestors",
    "descendfromonlyabout": "static-state",
    "replicateslosteveryparticle": "replicates-disagree",
    "replicatesloglikelihoods": "replicates-disagree",
    "mayhavelostthetrack": "track-lost",
    "regressionputastatesmean": "regression-out-of-range",
    "polynomialfits": "regression-misfit",
    "loglikelihoodisrough": "rough-likelihood",
}


@restoring()
def identity(run: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has a stream's reading options as they were typed, such as "comma" for ","."""
    typed = {name: value for name, value in run.items() if name in Reading.fields()}
    others = {name: value for name, value in run.items() if name not in typed}
    return others | json.loads(json.dumps(Reading(**typed).given()))


@restoring()
def snapshots(
    saved: Mapping[str, Snapshot], run: Mapping[str, Any], program: Program
) -> dict[str, Snapshot]:
    """Each series' snapshot, for the `run` that made them from this program."""
    if run["command"] != "fit":
        program = registry.methods_for("filter")[run["method"]].promoted("filter", program)
    return {label: _snapshot(old, program) for label, old in saved.items()}


def _snapshot(old: Snapshot, program: Program) -> Snapshot:
    """`program` is the one that the filters ran."""
    new = dict(old)
    if "bank" in old:
        new["bank"] = _bank(old["bank"], program)
    if "banks" in old:  # an unfinished fit, which starts again when it finds no journal
        return {"rows": old["rows"], "digest": old["digest"]}
    if "sampler" in old:
        new["particles"] = old["sampler"]["particles"]
        new["sampler"] = _sampler(old["sampler"], program)
    if "reader" in old:
        new["reader"] = reader_from_format_1(old["reader"])
        new["filter"] = _running_filter(old["filter"], program)
    if "run" in old:
        new["run"] = _finished_fit(old["run"])
    return new


def _bank(old: Snapshot, program: Program) -> Snapshot:
    shared = {name: old[name] for name in _IN_EVERY_BANK}
    if "x" in old:
        return shared | _particles(old)
    if "belief" in old:
        return shared | _gaussians(old, program)
    if "log_p" in old:
        return shared | {"log_probabilities": old["log_p"], "probabilities": old["p"]}
    return old  # a wide-sense bank is the same in both


def _particles(old: Snapshot) -> Snapshot:
    """`x` was (filter, generation, tile, element, particle), and rows took generations in turn."""
    tiles = old["x"][:, (old["row"] - 1) % 2].swapaxes(2, 3)
    tile, lane = np.divmod(np.arange(old["weight"].shape[1]), _TILE)
    return {
        "particles": tiles[:, tile, lane],
        "log_weights": old["log_weight"][:, 0],
        "log_mean_weight": old["log_mean_weight"],
        "ess": old["ess"],
        "resampled": old["resampled"][:, 0],
        "ancestors": old["ancestors"][:, 0],
        "family_ends": old["families"][:, 0],
        "family_level": old["census"][:, 0],
        "mean_error": old["mean_error"],
    }


def _gaussians(old: Snapshot, program: Program) -> Snapshot:
    """`belief` was all of a filter's numbers end to end, and `theta` went on past the params."""
    random = random_elements(program)
    order, given = int(random.sum()), sum(param.size for param in program.params) + 1
    ends = np.cumsum([random.size, order**2, _SCORES])
    means, factors, _, steady_update = np.split(old["belief"], ends, axis=1)
    return {
        "theta": old["theta"][:, :given],
        "means": means,
        "factors": factors.reshape(len(factors), order, order),
        "steady_gap": old["steady_gap"],
        "steady_update": steady_update,
        "cusum": old["strain"],
        "lost_at": old["lost_at"],
    }


def _sampler(old: Snapshot, program: Program) -> Snapshot:
    *_, moves, kernel = old["moves"]
    z, log_prior, settled = old["values"][:3]
    if (prior := Prior(program)).periods.any():  # an angle's coordinate was a logit
        z = np.where(prior.periods > 0, np.pi * np.tanh(z / 2), z)
        log_prior = prior.at(z)[0]
    return {
        "rng": old["rng"],
        "bank": _bank(old["bank"], program),
        "moves": moves,
        **_named(("begin", "end"), old["span"]),
        **_named(("z", "log_prior", "settled"), [z, log_prior, settled]),
        **_named(("log_weights", "log_evidence", "evidence_variance"), old["weights"]),
        **_named(("step_size", "independent_share"), kernel),
    }


def _running_filter(old: Snapshot, program: Program) -> Snapshot:
    *totals, told = old["run"]
    return {
        "bank": _bank(old["bank"], program),
        "window": old["window"],
        **_named(("dates", "remembered", "start", "earlier_rows"), old["places"]),
        **_named(("log_likelihood", "merging", "collapses"), totals),
        "told": [_told(text) for text in told],
    }


def _told(text: str) -> Snapshot:
    """The text is the opening letters, a printed list of any cause, and True if it was serious."""
    opening = text.split(" ")[0]
    cause = re.search(r"(on line .*)['\"]\]", text)
    return {
        "code": next((code for words, code in _OPENINGS.items() if words in opening), "uncoded"),
        "cause": cause[1].replace("\\'", "'") if cause else "",
        "serious": text.endswith("True"),
    }


def _finished_fit(old: Snapshot) -> Snapshot:
    new = {name: value for name, value in old.items() if name != "compile_seconds"}
    records = {"states": _SUMMARY, "learnt": _SUMMARY, "estimates": ("estimate", "se")}
    for part, fields in records.items():
        new[part] = {name: _named(fields, values) for name, values in old[part].items()}
    new["concerns"] = [
        {"code": "uncoded", **_named(("message", "remedy", "serious"), values)}
        for values in old["concerns"]
    ]
    return new


def _named(names: tuple[str, ...], values: list[Any]) -> Snapshot:
    return dict(zip(names, values, strict=True))


def reader_from_format_1(saved: Snapshot) -> Snapshot:
    """A stream's reader, whose objects format 1 held as [class, attributes]."""
    past = _plain(saved["past"])
    dates, stepper, evenness = past["dates"], past["stepper"], past["evenness"]
    stopwatches = dates["watches"] if dates else []
    units = [watch["unit"] for watch in stopwatches] or [None]
    watching = evenness and evenness["usual"] != {}
    timer = {
        "dates": dates and _date_reader(dates),
        "instant": dates["last"] if dates else None,
        "instant_gap": dates["gap"] if dates else 0,
        "stopwatches": [_without(watch, "origin") for watch in stopwatches],
        "stepper": _without(stepper, "clock") | {"reached": past["time"]},
        "evenness": [_evenness(evenness, k, unit) for k, unit in enumerate(units) if watching],
        "times": evenness["last"] if watching else [stepper["last"]],
        "leapt": 0,
        "in_leap": False,
        "working_day": None,
        "withheld": [],
    }
    # Format 1 numbered the elements from 0, and the time -1.
    marks = {"time" if key < 0 else str(key): kept for key, kept in past["marks"].items()}
    ranges = {str(key): kept for key, kept in past["ranges"].items()}
    columns = {"marks": marks, "ranges": ranges, "time_headers": past["time_headers"]}
    return _without(saved, "past") | columns | {"told": past["told"], "timer": timer}


def _date_reader(dates: Snapshot) -> Snapshot:
    seen = {"orders": dates["orders"], "zoned": dates["zoned"]}
    weeks = {"period": None, "weeks": None, "guessed_weeks": False}
    return _without(dates["reader"], "order") | seen | weeks


def _evenness(watch: Snapshot, k: int, unit: str | None) -> Snapshot:
    """Format 1 kept the first gap in each unit that was still even, and not the decimals."""
    gaps, t = watch["usual"], watch["last"][k]
    even = gaps is None or k in gaps
    usual = watch["first"] if k == 0 else (gaps or {}).get(k, 0.0)
    return {
        "unit": unit,
        "usual": usual,
        "shortest": usual,
        "longest": usual,
        "largest": abs(t) if even else 0.0,
        "decimals": decimals_of(t, decimals_of(round(usual, 9))) if even else 0,
        "even": even,
    }


def _without(fields: Snapshot, *names: str) -> Snapshot:
    return {name: value for name, value in fields.items() if name not in names}


def _plain(value: Any) -> Any:
    """Lists and dicts, with no class names and no underscores before the attributes."""
    if not isinstance(value, list):
        return value
    kind, parts = value
    if kind in ("Clock", "datetime"):
        return parts
    if kind in ("list", "tuple", "frozenset"):
        return [_plain(item) for item in parts]
    return {key if kind == "dict" else key.lstrip("_"): _plain(item) for key, item in parts}
