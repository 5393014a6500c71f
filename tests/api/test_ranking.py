"""AIC, leave-one-out densities and the classical checks, against dense normals and statsmodels."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import driftline
from driftline.inference.diagnostics import classical

from support.manual import EXAMPLES

pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")

NILE = pd.read_csv(EXAMPLES / "nile" / "nile.csv")
LEVEL = """
    param q ~ HalfFlat(); param r ~ HalfFlat()
    state level; obs volume
    init { level ~ Flat() }
    step { level' ~ Normal(level, q) }
    observe { volume ~ Normal(level, r) }"""
AR = "param a ~ Uniform(0, 1); state x; init { x ~ Normal(0, 1) }\n"
STEP = "step { x' ~ Normal(a * x, 1) }\n"
Y = np.array([0.3, 1.1, np.nan, 1.9, 0.4, -0.8, -1.5, 0.2, 0.9, 1.4, 0.1, -0.6])
FEW = {"draws": 40, "chains": 2, "seed": 1}


def structural(data, result, kind):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    sds = [float(result.parameters[name]["estimate"]) for name in "rq"]
    return UnobservedComponents(data, kind, use_exact_diffuse=True).smooth(np.square(sds))


@pytest.fixture(scope="module")
def nile():
    return driftline.parse(LEVEL).fit(NILE, method="mle", residuals=True)


def test_aic_ranks_under_flat_priors_and_reopens(nile, tmp_path):
    models = {
        "still": driftline.parse(LEVEL, set={"q": 1e-6, "r": 170}),
        "drifts": driftline.parse(LEVEL),
    }
    result = driftline.select(models, NILE, criterion="aic", guess={"q": 30})
    y = NILE.volume
    still = stats.norm.logpdf(y, y.mean(), 170).sum() + np.log(2 * np.pi * 170**2 / len(y)) / 2
    assert result.models["still"]["aic"] == pytest.approx(2 - 2 * still)
    assert result.models["drifts"]["aic"] == pytest.approx(nile.aic)
    assert (result.best, result.separated, result.warnings) == ("drifts", True, [])
    assert result.models["drifts"]["counted"] == 3 and "above the best" in str(result)
    result.save(tmp_path / "aic.json")
    assert str(driftline.open(tmp_path / "aic.json")) == str(result)
    with pytest.raises(driftline.UsageError, match="--dic does not go"):
        driftline.select(models, NILE, criterion="aic", dic=True)


@pytest.mark.parametrize("criterion", ["evidence", "aic"])
def test_unlike_flat_starts_are_not_ranked(criterion):
    proper = LEVEL.replace("level ~ Flat()", "level ~ Normal(1000, 500)")
    models = {"a": driftline.parse(LEVEL), "b": driftline.parse(proper)}
    with pytest.raises(driftline.ModelError, match="'level' but b for nothing"):
        driftline.select(models, NILE, criterion=criterion, set={"q": 40, "r": 120})


def test_the_classical_checks_are_those_of_statsmodels(nile):
    theirs, ours = structural(NILE.volume.to_numpy(float), nile, "llevel"), nile.to_dict()
    found = ours["residuals"]["volume"]
    normality = [found[key] for key in ("normality", "normality_p", "skew", "kurtosis")]
    assert normality == pytest.approx(theirs.test_normality("jarquebera")[0])
    spread = [found["variance_ratio"], found["variance_ratio_p"]]
    assert spread == pytest.approx(theirs.test_heteroskedasticity("breakvar")[0])
    reading, level = nile.disturbances["volume"], nile.disturbances["level"]
    noise, steps = theirs.smoothed_measurement_disturbance[0], theirs.smoothed_state_disturbance[0]
    assert reading["smoothed"] == pytest.approx(noise)
    left = theirs.params[0] - theirs.smoothed_measurement_disturbance_cov[0, 0]
    assert reading["auxiliary"] == pytest.approx(noise / np.sqrt(left))
    left = theirs.params[1] - theirs.smoothed_state_disturbance_cov[0, 0]
    assert level["smoothed"][2:] == pytest.approx(steps[1:-1])
    assert level["auxiliary"][2:] == pytest.approx(steps[1:-1] / np.sqrt(left[1:-1]))
    lines = str(nile).splitlines()
    assert "1913" in lines[-2] and "1899" in lines[-1] and nile.warnings == []
    assert lines[-2].endswith("an outlier") and lines[-1].endswith("a break")
    calm = driftline.parse(LEVEL).fit(NILE[50:], method="mle", residuals=True)
    assert str(calm).endswith("nothing: within 3")


@pytest.mark.parametrize("rows", [9, 12, 100, 3000])
def test_the_variance_ratio_has_both_tails_of_f(rows):
    found, third = classical.tests(np.random.default_rng(1).normal(size=rows)), round(rows / 3)
    below = stats.f.cdf(found.variance_ratio, third, third)
    assert found.variance_ratio_p == pytest.approx(2 * min(below, 1 - below))


def dense(a, readings, loadings, noise):
    """The log density of all the readings, and of each row's given the others."""
    lags = np.subtract.outer(*[np.arange(len(readings))] * 2)
    factor = np.tril(a ** np.abs(lags))
    cov = np.kron(factor @ factor.T, np.outer(loadings, loadings))
    cov += np.kron(np.eye(len(readings)), noise)
    y, row = readings.ravel(), np.arange(readings.size) // len(loadings)

    def density(kept):
        return stats.multivariate_normal.logpdf(y[kept], cov=cov[np.ix_(kept, kept)])

    whole = density(seen := ~np.isnan(y))
    return whole, np.array([whole - density(seen & (row != t)) for t in np.unique(row[seen])])


@pytest.mark.parametrize(
    "rest",
    [
        STEP + "obs y; observe { y = x }",
        "obs y; step { x' ~ Normal(a * y, 1) }\n observe { y = x }",
    ],
    ids=["exact", "past"],
)
def test_exact_and_past_readings_are_given_the_other_rows(rest):
    y = np.nan_to_num(Y)
    result = driftline.parse(AR + rest).fit(pd.DataFrame({"y": y}), **FEW)
    exact = dense(result.draws["a"][1, 7], y, [1.0], 0.0)[1]
    assert result.groups()["log_likelihood"]["y"].values[1, 7] == pytest.approx(exact)


@pytest.mark.pymc
@pytest.mark.filterwarnings("ignore")
def test_loo_is_exact_leave_one_out(tmp_path):
    from driftline.inference.diagnostics.convergence import import_arviz

    noise, data = [[0.01, 0.02], [0.02, 1.0]], np.column_stack([Y, 2 * Y + np.cos(np.arange(12))])
    data[5, 0] = data[8, 1] = np.nan
    text = f"{AR}{STEP}obs y[2]; observe {{ y ~ MvNormal([x, 2 * x], {noise}) }}"
    table = pd.DataFrame(data, columns=["y[0]", "y[1]"])
    result = driftline.parse(text).fit(table, seed=1, draws=250, chains=4)
    result.save(tmp_path / "fit.nc")
    values = driftline.open(tmp_path / "fit.nc").groups()["log_likelihood"]["readings"].values
    assert values[1, 7] == pytest.approx(dense(result.draws["a"][1, 7], data, [1, 2], noise)[1])
    grid = [dense(a, data, [1, 2], noise) for a in np.arange(0.0125, 1, 0.025)]
    whole, each = (np.exp(part) for part in zip(*grid, strict=True))
    exact = np.log(whole.sum() / (whole @ (1 / each))).sum()
    weights = np.exp(-values.reshape(-1, 11))
    error = (weights / weights.mean(axis=0)).sum(axis=1).std() / np.sqrt(
        result.parameters["a"]["ess"]
    )
    arviz = import_arviz()
    loo = arviz.loo(result.to_arviz(), pointwise=True)
    assert abs((loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) - exact) < 4 * error
    both = {"saved": arviz.from_netcdf(tmp_path / "fit.nc"), "fresh": result.to_arviz()}
    assert len(arviz.compare(both)) == 2 and loo.pareto_k.max() < 0.7


def test_other_models_are_given_their_states():
    model = driftline.parse(AR + STEP + "obs y; observe { y ~ Poisson(exp(x)) }")
    counts = np.round(np.exp(Y))
    result = model.fit(pd.DataFrame({"y": counts}), method="smc", **FEW)
    exact = np.delete(stats.poisson.logpmf(counts, np.exp(result.paths["x"])), 2, axis=2)
    assert result.groups()["log_likelihood"]["y"].values == pytest.approx(exact)
    zeros = result.predicted["y"][..., ~np.isnan(counts)] == 0
    (check,) = (s for s in result.sections() if s.heading == "Posterior predictive check")
    line = {key: column[-1] for key, column in check.tables[0].items()}
    assert (line["figure"], line["data"]) == ("share of zeros", pytest.approx(2 / 11))
    above = (np.sign(zeros.sum(axis=2) - 2).mean() + 1) / 2
    assert line["share above"] == pytest.approx(above, abs=1e-3)
