"""Each recipe runs as the page gives it, warns of nothing, and finds the truth."""

import inspect
import runpy

import numpy as np
import pandas as pd
import pytest

from support.cookbook import RECIPES, cook
from support.manual import EXAMPLES

FOLDER = EXAMPLES / "cookbook"
MAKE_DATA = runpy.run_path(str(FOLDER / "make_data.py"))


def element(values, label):
    name, _, index = label.rstrip("]").partition("[")
    return values[name][int(index)] if index else values[name]


def check_params(result, table):
    summaries = result["parameters"].items()
    centres = {name: s.get("estimate", s.get("mean")) for name, s in summaries}
    errors = {name: s.get("se", s.get("sd")) for name, s in summaries}
    for label, truth in table["True"].items():
        centre, error = element(centres, label), element(errors, label)
        assert abs(centre - float(truth)) < 3 * error, label
        shown, shown_error = map(float, table["Found"][label].split("±"))
        assert centre == pytest.approx(shown, abs=0.3 * error), label
        assert error == pytest.approx(shown_error, rel=0.25), label


def check_states(result, table, truth):
    means, sds = (
        {name: np.transpose(summary[key]) for name, summary in result["states"].items()}
        for key in ("mean", "sd")
    )
    for label, shown in table["RMSE"].items():
        miss, sd = element(means, label) - truth[label], element(sds, label)
        assert np.abs(miss / sd).max() < 4 and 0.5 < np.sqrt(np.mean((miss / sd) ** 2)) < 1.5
        assert np.sqrt(np.mean(miss**2)) == pytest.approx(float(shown), rel=0.1), label


@pytest.mark.parametrize("recipe", RECIPES, ids=lambda recipe: recipe.picture.stem)
def test_a_recipe_finds_the_truth(recipe, tmp_path):
    result, place = cook(recipe, tmp_path)
    _, _, model, data, *_ = recipe.commands[-1]
    assert recipe.model == (place / model).read_text(encoding="utf-8")
    assert not result.get("warnings")
    assert (place / recipe.picture.name).read_bytes().startswith(b"\x89PNG")
    if "True" in recipe.table:
        check_params(result, recipe.table)
    else:
        check_states(result, recipe.table, pd.read_csv(place / data))


def test_the_page_has_every_model_and_small_pictures():
    assert len(RECIPES) == 12
    assert {path.stem for path in FOLDER.glob("*.ssm")} <= {r.picture.stem for r in RECIPES}
    assert max(recipe.picture.stat().st_size for recipe in RECIPES) < 60_000


def test_the_tables_are_simulated_from_the_stated_values(tmp_path):
    MAKE_DATA["main"](tmp_path)
    stated = {recipe.picture.stem: recipe.table.get("True", {}) for recipe in RECIPES}
    for path in FOLDER.glob("*.csv"):
        again = pd.read_csv(tmp_path / path.name)
        pd.testing.assert_frame_equal(pd.read_csv(path), again, atol=1.1e-3)
        arguments = inspect.signature(MAKE_DATA[path.stem]).parameters
        used = {name: argument.default for name, argument in arguments.items()}
        assert all(element(used, k) == float(v) for k, v in stated[path.stem].items())
