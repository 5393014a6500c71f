"""Warnings carry their codes, through every command that runs a method."""

import re
import typing
from pathlib import Path

import numpy as np
import pytest

import driftline
from driftline.common.concerns import Code
from driftline.inference import jobs
from driftline.inference.core.results import Run, Summary

pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")

ROOT = Path(__file__).resolve().parents[2]
CODES = set(typing.get_args(Code))

MODEL = driftline.parse("""
    param scale ~ Normal(2, 0.1); const shift = 1000
    state x; obs y; output gap = log(x + shift)
    init { x ~ Normal(0, 1) }
    step { x' ~ Normal(0.5 * sin(x), 1) }
    observe { y ~ Normal(x, scale) }""")
DATA = {"y": [0.3, -1.1, 0.8, 1.9]}


def candidates(*scales):
    return [driftline.parse(MODEL.source.text, set={"scale": scale}) for scale in scales]


def test_the_manual_explains_each_code_and_a_test_expects_it():
    pages = "".join(
        (ROOT / "docs" / name).read_text("utf-8") for name in ("warnings.md", "sensors.md")
    )
    tests = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    assert set(re.findall(r"\| `([a-z-]+)` (?=\|)", pages, re.M)) >= CODES
    assert {code for code in CODES if f'"{code}"' not in tests} == set()


@pytest.mark.parametrize("command", ["filter", "smooth", "simulate"])
@pytest.mark.parametrize(("shift", "codes"), [(1000, []), (-1000, ["output-undefined"])])
def test_an_output_that_is_not_a_number(command, shift, codes):
    given = 4 if command == "simulate" else DATA
    result = getattr(MODEL, command)(given, set={"scale": 2, "shift": shift}, seed=1)
    assert result.warning_codes == result.to_dict()["warning_codes"] == codes


def test_a_python_warning_has_its_code():
    with pytest.warns(driftline.DriftlineWarning) as caught:
        MODEL.filter(DATA, set={"scale": 2, "shift": -1000}, seed=1)
    assert [warning.message.code for warning in caught] == ["output-undefined"]


@pytest.mark.parametrize(("prior", "codes"), [("2, 0.1", []), ("2, 3", ["prior-breaks-down"])])
def test_priors_that_often_give_no_data(prior, codes):
    model = driftline.parse(MODEL.source.text.replace("2, 0.1", prior))
    assert model.prior_predictive(DATA, seed=1).warning_codes == codes


@pytest.mark.parametrize(("cell", "codes"), [(0.2, []), ("junk", ["series-failed"])])
def test_a_series_that_fails(cell, codes):
    table = {"site": ["a", "a", "b"], "y": [0.1, 0.5, cell]}
    assert MODEL.filter(table, by="site", set={"scale": 2}, seed=1).warning_codes == codes


@pytest.mark.parametrize(
    ("method", "scales", "codes"),
    [
        ("smc", (1, 9), []),
        ("ekf", (1, 9), ["approximate-evidence"] * 2),
        ("smc", (1, 1), ["models-not-separated"]),
    ],
)
def test_doubts_about_a_ranking(method, scales, codes):
    result = driftline.select(candidates(*scales), DATA, method=method, seed=1)
    assert result.warning_codes == codes


@pytest.mark.parametrize(("modes", "codes"), [([1, 1], []), ([-1, 1], ["dic-misleads"])])
def test_dic_at_a_mean_that_lies_between_two_modes(monkeypatch, modes, codes):
    """Readings of x² fit both modes, and not their mean."""
    squares = driftline.parse(MODEL.source.text.replace("(x, scale)", "(x^2, scale)"))
    paths = np.resize(modes, (8, 100))[..., None] * np.full(2, 1.5)

    def planted(job, _services):
        total = -1.0 - 9 * job.program.fixed["scale"]
        found = {"log_likelihood_se": 0.0, "row_log_likelihood": np.full(2, total / 2)}
        states = {"x": Summary(*np.ones((5, 2)))}
        return Run("smc", states, log_likelihood=total, paths={"x": paths}, **found)

    monkeypatch.setattr(jobs, "solve", planted)
    models = [driftline.parse(squares.source.text, set={"scale": scale}) for scale in (1, 2)]
    result = driftline.select(models, {"y": [2.25, 2.25]}, dic=True, seed=1)
    assert result.warning_codes == codes * 2


SLOW = """param rate ~ Uniform(0.5, 1); state x; obs y
init { x ~ LogNormal(1, 0.2) }; step { x' = rate * x }; observe { y ~ StudentT(4, x, 1) }"""


@pytest.mark.pymc
@pytest.mark.parametrize("command", ["fit", "compare", "select"])
def test_notices_and_warnings_reach_every_command(monkeypatch, command):
    apart = np.random.default_rng(1).normal(np.arange(4)[:, None], size=(4, 500))

    def planted(job, _services):
        found = {
            "log_likelihood": -1.0,
            "log_likelihood_se": 0.1,
            "row_log_likelihood": -np.ones(1),
        }
        states = {"x": Summary(*np.ones((5, 1)))}
        return Run(job.method.name, states, draws={"rate": apart}, **found)

    monkeypatch.setattr(jobs, "solve", planted)
    model, data = driftline.parse(SLOW), {"y": [2.9]}
    if command == "select":
        result = driftline.select([model, model], data, seed=1, order=2)
    else:
        result = getattr(model, command)(data, filter="smc", seed=1, order=2)
    assert "high-r-hat" in result.warning_codes
    assert any("starting value as a param" in notice for notice in result.notices)
    assert any("--order has no effect" in notice for notice in result.notices)
