"""Choosing between models, against closed forms and quadrature."""

import io
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import driftline
from driftline.commands.comparability import Candidate, require_comparable
from driftline.data.dataset import read_dataset
from driftline.inference.registry import choose

WALK = """
const q = {q}
{noise}
state x
obs a, b
init {{ x ~ Normal(0, 1) }}
step {{ x' ~ Normal(x, q) }}
observe {{ a ~ Normal(x, r); b ~ Normal(x, 1) }}
"""
DATA = {"a": [0.3, 1.1, np.nan, 2.4, 1.6, 3.0], "b": [-0.5, 1.9, 1.2, 3.1, 0.7, 2.2]}
CELLS = np.column_stack([DATA["a"], DATA["b"]]).ravel()
GIVEN = ~np.isnan(CELLS)


def walk(q, noise="const r = 0.5"):
    return driftline.parse(WALK.format(q=q, noise=noise))


def covariances(q, r):
    """Of the state behind each cell, and of each cell's noise."""
    rows = np.repeat(np.arange(6), 2)
    return 1 + q**2 * np.minimum.outer(rows, rows), np.diag(np.tile([r**2, 1], 6))


def log_evidence(q, r=0.5, rows=6, columns=(True, True)):
    kept = GIVEN & np.tile(columns, 6) & (np.arange(12) < 2 * rows)
    return stats.multivariate_normal(cov=sum(covariances(q, r))[kept][:, kept]).logpdf(CELLS[kept])


@pytest.fixture
def files(folder):
    (folder / "calm.ssm").write_text(WALK.format(q=0.2, noise="const r = 0.5"))
    (folder / "wild.ssm").write_text(WALK.format(q=1, noise="const r = 0.5; const spare = 1"))
    pd.DataFrame(DATA).to_csv("d.csv", index=False)


def test_exact_scores_match_the_dense_gaussian(cli, files):
    line = "select calm.ssm wild.ssm --data d.csv --prior calm=0.9 --each --seed 1"
    found = cli(f"{line} --json -o m.csv").json
    exact, prior = np.array([log_evidence(0.2), log_evidence(1)]), np.array([0.9, 0.1])
    table = pd.DataFrame(found["models"]).T
    assert_allclose(list(table["log_evidence"]), exact)
    assert_allclose(list(table["probability"]), special.softmax(exact + np.log(prior)))
    assert list(table["log_evidence_se"]) == [0, 0]
    best = (exact + np.log(prior)).argmax()
    assert (found["best"], found["separated"]) == (table.index[best], True)
    assert_allclose(list(table["bayes_factor"]), np.exp(exact[best] - exact))
    so_far = [log_evidence(1, rows=rows) + np.log(0.1) for rows in range(1, 7)]
    assert_allclose(found["models"]["wild"]["row_score"], so_far)
    for column, kept in (("a", (True, False)), ("b", (False, True))):
        alone = found["each"][column]["models"]["calm"]
        assert alone["log_evidence"] == pytest.approx(log_evidence(0.2, columns=kept))
    assert pd.read_csv("m.csv")["model"].tolist() == ["calm", "wild"]
    assert cli(line).out.splitlines()[-1] == f"best: {found['best']}"


def test_a_strong_prior_overturns_the_evidence_and_data_may_be_piped(cli, files, monkeypatch):
    with open("d.csv", "rb") as file:
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(file.read())))
    found = cli("select calm.ssm wild.ssm --data - --prior 999,1 --json").json
    assert found["best"] == "calm"
    assert found["models"]["wild"]["bayes_factor"] < 1


def test_settings_and_columns_go_to_the_models_that_have_them(cli, files, folder):
    (folder / "wild.ssm").write_text(
        (folder / "wild.ssm").read_text().replace("a, b", "b, c").replace("a ~", "c ~")
    )
    found = cli("select calm.ssm wild.ssm --data d.csv --set spare=2 --set r=2 --column c=a --json")
    assert found.json["models"]["wild"]["log_evidence"] == pytest.approx(log_evidence(1, 2))
    assert found.json["models"]["calm"]["log_evidence"] == pytest.approx(log_evidence(0.2, 2))


def test_particle_evidence_has_an_honest_error():
    models = {"calm": walk(0.5), "wild": walk(1)}
    scores = []
    for seed in range(30):
        found = driftline.select(models, DATA, method="bootstrap", particles=2000, seed=seed).models
        errors = {
            n: found[n]["log_evidence"] - log_evidence(q) for n, q in (("calm", 0.5), ("wild", 1))
        }
        scores += [error / found[name]["log_evidence_se"] for name, error in errors.items()]
    # With 8 replicates these follow Student's t, whose sd is 1.18.
    assert abs(np.mean(scores)) < 0.6
    assert 0.7 < np.std(scores) < 1.7


def test_evidence_with_a_free_param_matches_quadrature():
    free = walk(1, "param r ~ Uniform(0.2, 3)")
    found = driftline.select([free, walk(1)], DATA, seed=1).models["model1"]
    exact = np.log(integrate.quad(lambda r: np.exp(log_evidence(1, r)) / 2.8, 0.2, 3, epsabs=0)[0])
    assert abs(found["log_evidence"] - exact) < 4 * found["log_evidence_se"] < 0.2
    assert found["row_score"][-1] == pytest.approx(found["score"])


@pytest.mark.parametrize(
    ("keywords", "q", "words"),
    [
        ({"method": "bootstrap", "particles": 500}, 1.001, "Monte Carlo error cannot separate"),
        ({"method": "bootstrap", "replicates": 1}, 0.2, "Raise --replicates"),
        ({}, 1, "tied"),
    ],
)
def test_leaders_that_cannot_be_separated(keywords, q, words):
    with pytest.warns(driftline.DriftlineWarning, match=words):
        result = driftline.select([walk(1), walk(q)], DATA, seed=1, **keywords)
    assert not result.separated
    assert words in result.conclusion


def test_dic_matches_its_closed_form():
    found = driftline.select([walk(1), walk(0.5)], DATA, dic=True, seed=1).models["model1"]
    state, noise = (cov[GIVEN][:, GIVEN] for cov in covariances(1, 0.5))
    hat = state @ np.linalg.inv(state + noise)
    at_mean = -2 * stats.multivariate_normal(hat @ CELLS[GIVEN], noise).logpdf(CELLS[GIVEN])
    assert abs(found["dic"] - at_mean - 2 * np.trace(hat)) < 4 * found["dic_se"] < 1
    assert found["effective_parameters"] == pytest.approx(np.trace(hat), abs=0.2)


def test_dic_with_a_free_param_matches_quadrature():
    free = walk(1, "param r ~ Uniform(0.2, 3)")
    found = driftline.select([free, walk(1)], DATA, dic=True, seed=1).models["model1"]
    grid, y, means, deviances = np.linspace(0.2, 3, 141), CELLS[GIVEN], [], []
    for r in grid:
        state, noise = (cov[GIVEN][:, GIVEN] for cov in covariances(1, r))
        hat = state @ np.linalg.inv(state + noise)
        means.append(hat @ y)
        deviances.append(np.trace(hat) - 2 * stats.multivariate_normal(hat @ y, noise).logpdf(y))
    weights = special.softmax([log_evidence(1, r) for r in grid])
    noise = covariances(1, weights @ grid)[1][GIVEN][:, GIVEN]
    at_mean = -2 * stats.multivariate_normal(weights @ means, noise).logpdf(y)
    assert found["dic"] == pytest.approx(2 * weights @ deviances - at_mean, abs=0.8)


def observing(statement, declared="obs y"):
    return driftline.parse(
        f"state x; {declared}\ninit {{ x = 2 }}; step {{ x' = x }}\nobserve {{ {statement} }}"
    )


NORMAL, CENSORED = "y ~ Normal(x, 1)", "v ~ Normal(x, 1); y = max(v, 0)"


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ([NORMAL], ["y ~ Poisson(x)"], "a density but model2 gives it a probability"),
        (["v ~ Normal(x, 1); y = round(v, to=1)"], [NORMAL], "a probability but"),
        ([CENSORED], [NORMAL], "at row 2"),
        ([NORMAL], [NORMAL, 'obs y from "z"'], "different data"),
        ([NORMAL], [f"{NORMAL}; z ~ Normal(x, 1)", "obs y, z"], "different data"),
        (
            ["w ~ Dirichlet([x, x])", 'obs w[2] from "y", "z"'],
            ["w ~ Normal(x, 1)", 'obs w[2] from "z", "y"'],
            "simplex",
        ),
    ],
)
def test_likelihoods_that_cannot_be_compared(first, second, message):
    with pytest.raises(driftline.ModelError, match=message):
        driftline.select([observing(*first), observing(*second)], {"y": [1, 0], "z": [0, 1]})


def test_a_censored_model_compares_with_a_plain_one_if_no_value_is_at_the_limit():
    programs = [observing(statement).program for statement in (CENSORED, NORMAL)]
    require_comparable(
        [
            Candidate("m", choose("filter", "auto", p), read_dataset(p, {"y": [1, 2]}))
            for p in programs
        ]
    )
    with pytest.raises(driftline.ModelError, match="a probability"):
        require_comparable(
            [
                Candidate("m", choose("filter", "auto", p), read_dataset(p, {"y": [1, 0]}))
                for p in programs
            ]
        )


@pytest.mark.study
def test_a_rounded_value_compares_with_a_count():
    models = [observing("v ~ Normal(x, 1); y = round(v, to=1)"), observing("y ~ Poisson(x)")]
    y = np.array([1, 0, 3])
    found = driftline.select(models, {"y": y}, seed=1).to_pandas()["log_evidence"]
    rounded = np.log(stats.norm.cdf(y + 0.5, 2) - stats.norm.cdf(y - 0.5, 2)).sum()
    assert_allclose(found, [rounded, stats.poisson.logpmf(y, 2).sum()])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "two or more"),
        ("calm.ssm", "two models are called 'calm'"),
        ("wild.ssm --set qq=1", "no model has any const or param"),
        ("wild.ssm --column z=a", "no model has any obs or input"),
        ("wild.ssm --prior 1", "each of the 2 models"),
        ("wild.ssm --prior clam=0.5", "did you mean 'calm'"),
        ("wild.ssm --prior calm=1", "no probability for wild"),
        ("wild.ssm --prior 0,1", "above 0"),
        ("wild.ssm --prior calm=0.5,0.5", "name all"),
        ("wild.ssm --method hmm", "calm: "),
        ("nile.ssm", "nile: "),
        ("wild.ssm -o d.csv", "input of this run"),
    ],
)
def test_mistakes_in_selecting(cli, files, words, message):
    ran = cli(f"select calm.ssm {words} --data d.csv")
    assert (ran.status, ran.out) == (2, "")
    assert message in ran.err


@pytest.mark.pymc
def test_a_selection_in_each_form(tmp_path):
    import arviz

    result = driftline.select({"calm": walk(0.2), "wild": walk(1)}, DATA, each=True, seed=1)
    result.save(tmp_path / "s.nc")
    saved = arviz.from_netcdf(tmp_path / "s.nc")
    scores = result.to_pandas("scores")["calm"]
    assert_allclose(saved.models["row_score"].sel(model="calm"), scores)
    each = result.to_pandas("each").loc[("b", "wild"), "probability"]
    assert saved.each["probability"].sel(column="b", model="wild") == each
    assert [axes.get_ylabel() for axes in result.plot().axes] == ["all columns", "a", "b"]
