"""What `freeze.py` and the tests share: where the files are, and how a run is measured."""

import csv
import json
import warnings
from pathlib import Path

import numpy as np

import driftline

STORED = Path(__file__).parent / "stored"


def stored(name):
    return json.loads((STORED / name).read_text())


def call(case, **changes):
    """Run a case: a model's `command`, on its `data`, with its `keywords`."""
    keywords = {"data": case["data"], **case["keywords"], **changes}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", driftline.DriftlineWarning)
        return getattr(driftline.load(case["model"]), case["command"])(**keywords)


def feed(case, rows, **changes):
    """Give a slice of a case's rows to a stream. Returns it, closed, and its answers as JSON."""
    with open(case["data"], newline="") as file:
        table = list(csv.DictReader(file))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", driftline.DriftlineWarning)
        with driftline.load(case["model"]).online(**case["keywords"] | changes) as stream:
            updates = [stream.update(row) for row in table[rows]]
    return stream, [update.to_dict() for update in updates if update is not None]


def leaves(record, above=""):
    """Nested dicts as one, with keys such as "states.level.mean"."""
    found = {}
    for key, value in record.items():
        nested = isinstance(value, dict) and value
        found |= leaves(value, f"{above}{key}.") if nested else {above + key: value}
    return found


def by_key(updates):
    """A stream's answers, laid out as those of a whole run."""
    rows = [leaves(update) for update in updates]
    found = {key: [row[key] for row in rows] for key in rows[0] if key != "warnings"}
    return found | {"log_likelihood": found["log_likelihood"][-1]}


def error(found, exact):
    """The root mean square error of a number, or of one for each row."""
    assert np.shape(found) == np.shape(exact)
    return float(np.sqrt(np.mean(np.subtract(found, exact) ** 2)))


def assert_right(found, case):
    """Within five of the release's own errors over many seeds, or 1e-10 where it has none."""
    for key, exact in case["exact"].items():
        if key in case["errors"]:
            assert error(found[key], exact) < 5 * case["errors"][key], key
        else:
            np.testing.assert_allclose(found[key], exact, rtol=1e-10, atol=1e-10, err_msg=key)


def ask_everything(questions):
    """An object of each kind that the Python interface gives, asked for with every keyword."""
    model, found = driftline.load("level.ssm"), {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", driftline.DriftlineWarning)
        for kind, (name, keywords) in questions.items():
            found[kind] = getattr(driftline if name == "select" else model, name)(**keywords)
        found["update"] = found["online"].update({"time": 0, "y": 1.0})
        found["online"].close()
        return found | {"model": model, "residuals": found["filter"].residuals}
