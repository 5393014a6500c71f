"""A method is one record, and an option is one row."""

import inspect
import pickle
import re
from importlib import import_module
from pathlib import Path

import click
import numpy as np
import pytest

import driftline
from driftline import requests
from driftline.cli import flags, main
from driftline.common.option_groups import option, whole
from driftline.inference import registry
from driftline.inference.core.job import Lazy, Method
from driftline.inference.core.results import PointEstimate, Run

ROOT = Path(__file__).resolve().parents[1]
NILE = [str(ROOT / "examples" / "nile" / name) for name in ("nile.ssm", "nile.csv")]


def spread_of_the_data(job, _services):
    sd = np.array(np.std(job.series.observations))
    return Run("spread", estimates={p.name: PointEstimate(sd, sd) for p in job.program.params})


def test_a_new_record_reaches_fit_check_and_the_notices(monkeypatch, capsys):
    added = Method("spread", ("fit",), spread_of_the_data, options=("draws",))
    monkeypatch.setattr(registry.methods, "METHODS", (*registry.METHODS, added))
    model = driftline.load(NILE[0])
    assert model.check().methods["fit"]["spread"] is None
    result = model.fit({"volume": [1, 3]}, method="spread", draws=10, chains=2, seed=1)
    assert result.parameters["noise_sd"]["estimate"] == 1
    assert "--chains has no effect on spread here" in result.notices
    assert main(["fit", *NILE, "--method", "spread", "--no-residuals"]) == 0
    assert "fit by spread" in capsys.readouterr().out


@pytest.mark.parametrize("method", registry.METHODS, ids=lambda method: method.name)
def test_a_record_names_functions_and_options_that_exist(method):
    for lazy in (value for value in vars(method).values() if isinstance(value, Lazy)):
        module, name = lazy.path.split(":")
        assert callable(getattr(import_module(module), name))
    assert pickle.loads(pickle.dumps(method)) == method
    assert {*method.options, *method.ignores} <= requests.Estimate.table().keys()


def test_the_manual_gives_each_method_its_commands():
    text, _, _ = (ROOT / "docs" / "methods.md").read_text("utf-8").partition("\n## ")
    listed = {}
    for names, commands in re.findall(r"^\| (\[?`[^|]*)\| ([^|]*)\|", text, re.M):
        for name in re.findall(r"`([\w-]+)`", names):
            listed.setdefault(name, set(re.findall(r"`(\w+)`", commands)))
    answered = {}
    for method in registry.METHODS:
        answered.setdefault(method.name, set()).update(method.tasks)
    assert listed == answered


class Thinning(requests.Estimate):
    thin: int | None = option("Keep one draw in N.", "whole", default=None, rule=whole(1, 9))


def test_a_new_row_gives_a_typed_keyword_a_check_and_a_flag():
    asked = requests.takes(Thinning)(lambda model, request: request)
    keyword = inspect.signature(asked).parameters["thin"]
    assert (keyword.annotation, keyword.default) == (int | None, None)
    assert asked(None, "data.csv", thin=3.0).thin == 3
    with pytest.raises(driftline.UsageError, match="--thin cannot be 10"):
        asked(None, "data.csv", thin=10)
    command = click.command("fit")(flags.of(Thinning, ["fit"])(lambda **given: given))
    assert command.main(["--thin", "4"], standalone_mode=False)["thin"] == 4


def test_an_option_of_another_command_is_refused_by_name():
    model = driftline.load(NILE[0])
    assert "checkpoint" in inspect.signature(model.fit).parameters
    with pytest.raises(driftline.UsageError, match="smooth takes no --checkpoint"):
        model.smooth(NILE[1], checkpoint="kept")
