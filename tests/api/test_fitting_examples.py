"""The examples that fit params or choose between models."""

import runpy
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import driftline

from support.shared_data import CHECKOUT

EXAMPLES = CHECKOUT / "examples"


def test_the_networks_normal_equations_match_finite_differences():
    training = runpy.run_path(str(EXAMPLES / "noise_models" / "training.py"))
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(7, 3)), rng.normal(size=(7, 2))
    weights = rng.normal(0, 0.5, training["HIDDEN"] * (3 + 2) + 2)

    def errors(at):
        return training["errors"](at, x, y).ravel()

    nudges = 1e-5 * np.eye(len(weights))
    slopes = (
        np.array([errors(weights + nudge) - errors(weights - nudge) for nudge in nudges]) / 2e-5
    )
    curvature, slope = training["normal_equations"](weights, x, y)
    assert_allclose(curvature, slopes @ slopes.T, atol=1e-6)
    assert_allclose(slope, slopes @ errors(weights), atol=1e-6)


@pytest.mark.parametrize(
    ("model", "data", "rows"),
    [
        ("mites/ivlev.ssm", "mites/field.csv", 12),
        ("mites/beddington.ssm", "mites/field.csv", 12),
        ("outbreak/outbreak.ssm", "outbreak/cases.csv", 12),
        ("predator_prey_ode/predator_prey_ode.ssm", "predator_prey_ode/counts.csv", 21),
    ],
)
def test_each_model_reads_its_table(model, data, rows):
    assert driftline.load(EXAMPLES / model).check(EXAMPLES / data).to_dict()["data"]["rows"] == rows


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")
@pytest.mark.parametrize(
    ("script", "plot", "words"),
    [
        ("noise_models/run.py", "noise_models.png", "best: regularised\n"),
        ("volatility/run.py", "volatility.png", "phi"),
        pytest.param("mites/fit.py", "fit.png", "verdict: agree", marks=pytest.mark.pymc),
        pytest.param(
            "predator_prey_ode/run.py",
            "predator_prey_ode.png",
            "verdict: agree",
            marks=pytest.mark.pymc,
        ),
    ],
)
def test_the_fitting_examples_run(script, plot, words, tmp_path, capsys):
    script, folder = EXAMPLES / script, tmp_path / "example"
    shutil.copytree(script.parent, folder, ignore=shutil.ignore_patterns("*.png"))
    runpy.run_path(str(folder / script.name), run_name="__main__")
    assert words in capsys.readouterr().out
    assert (folder / plot).stat().st_size < 100_000
