"""`params`, `quantiles`, `paths`, `covariance` and the hubs' table."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import driftline
from driftline.common.errors import UsageError

STORED = Path(__file__).parents[1] / "release" / "stored"
DATA, RESULTS = STORED / "inputs" / "level.csv", STORED / "results"
TEXT = (STORED / "inputs" / "level.ssm").read_text()
KNOWN = {"level_sd": 0.7, "noise_sd": 0.8}
Y = np.genfromtxt(DATA, delimiter=",", names=True)["y"]
pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")


@pytest.fixture(scope="module")
def model():
    return driftline.parse(TEXT)


@pytest.fixture(scope="module")
def fit():
    return driftline.open(RESULTS / "fit-smc.nc")


def dense(level_sd, noise_sd, ahead=0):
    """The mean and covariance of the level at every row, given the data."""
    t, seen = np.arange(len(Y) + ahead), np.flatnonzero(~np.isnan(Y))
    prior = 4 + level_sd**2 * np.minimum.outer(t, t)
    gain = prior[:, seen] @ np.linalg.inv(
        prior[np.ix_(seen, seen)] + noise_sd**2 * np.eye(len(seen))
    )
    return gain @ Y[seen], prior - gain @ prior[seen]


@pytest.mark.parametrize("scenario", [{}, {"noise_sd": 2.0}])
def test_a_forecast_at_saved_draws_is_their_mixture(model, fit, scenario):
    found = model.forecast(DATA, 2, params=fit, set=scenario, quantiles=[0.001, 0.975], seed=1)
    parts = []
    for a, b in zip(fit.draws["level_sd"].ravel(), fit.draws["noise_sd"].ravel(), strict=True):
        b = scenario.get("noise_sd", b)
        mean, cov = dense(a, b, 2)
        parts.append((mean[-1], np.sqrt(cov[-1, -1] + b**2)))
    for level, values in found.observations["y"]["quantiles"].items():
        below = stats.norm.cdf(values[-1], *np.transpose(parts)).mean()
        assert below == pytest.approx(float(level), rel=1e-5)


def test_the_estimate_of_mle_is_used_as_if_set(model):
    saved = RESULTS / "fit-mle.json"
    values = {name: s["estimate"] for name, s in driftline.open(saved).parameters.items()}
    found = model.smooth(DATA, params=saved)
    assert found.states["level"]["mean"] == pytest.approx(dense(**values)[0])
    assert found.call["opening"] and found.provenance["settings"]["params"] == str(saved)


@pytest.mark.parametrize(
    ("text", "file", "words"),
    [
        (TEXT, "fit-smc.json", "no draws"),
        (TEXT, "filter.json", "not of fit"),
        (TEXT.replace("noise_sd", "error_sd"), "fit-mle.json", "lacks the param 'error_sd'"),
        (TEXT.replace("(level, level_sd", "(level / 2, level_sd"), "fit-mle.json", "another model"),
    ],
)
def test_an_unsuitable_file_is_refused(text, file, words):
    with pytest.raises(UsageError, match=words):
        driftline.parse(text).filter(DATA, params=RESULTS / file)


@pytest.mark.parametrize(("method", "slack"), [("kalman", 1e-9), ("bootstrap", 0.1)])
def test_quantiles_and_joint_paths(model, method, slack):
    keywords = {"set": KNOWN, "method": method, "seed": 1}
    plain = model.forecast(DATA, 3, **keywords).to_dict()["observations"]["y"]
    found = model.forecast(DATA, 3, quantiles="0.975,.10", paths=2000, **keywords)
    summary = found.to_dict()["observations"]["y"]
    mean, cov = dense(**KNOWN, ahead=3)
    mean, cov = mean[-3:], cov[-3:, -3:] + 0.64 * np.eye(3)
    for level in ("0.975", ".10"):
        exact = stats.norm.ppf(float(level), mean, np.sqrt(cov.diagonal()))
        assert summary["quantiles"][level] == pytest.approx(exact, abs=slack)
    assert {key: summary[key] for key in plain} == plain
    totals = found.paths["y"].sum(axis=1)
    assert stats.kstest(totals, stats.norm(mean.sum(), np.sqrt(cov.sum())).cdf).pvalue > 1e-3


def test_files_keep_everything(model, fit, tmp_path):
    found = model.forecast(DATA, 2, params=fit, paths=60, covariance=True, csv="hub", seed=1)
    for name in ("a.json", "a.nc"):
        found.save(tmp_path / name)
        assert driftline.open(tmp_path / name).to_dict() == found.to_dict()
    table = found.to_pandas().reset_index()
    assert list(table)[:5] == ["origin", "horizon", "target", "quantile", "value"]
    middle = table[table["quantile"] == 0.5]
    assert len(table) == 46 and list(middle["value"]) == list(found.observations["y"]["q50"])
    assert found.to_pandas("paths").shape == (120, 3)


def test_each_simulated_data_set_has_one_of_the_draws(model, fit):
    found = model.simulate(4, params=fit, paths=5, seed=1)
    assert found.paths["y"].shape == (5, 4) and len(found.to_pandas()) == 20
    assert list(found.paths["y"][0]) == list(
        model.simulate(4, params=fit, seed=1).observations["y"]
    )
    assert np.isin(found.path_parameters["level_sd"], fit.draws["level_sd"]).all()


def test_paths_carry_on_from_their_own_readings():
    text = "state m\nobs y\ninit { m = 0 }\nstep { m' = 0.8 * y }\nobserve { y ~ Normal(m, 1) }"
    paths = driftline.parse(text).forecast({"y": [0.5, 2.0]}, 3, paths=200, seed=1).paths
    assert paths["m"][:, 0] == pytest.approx(1.6)
    assert paths["m"][:, 1:] == pytest.approx(0.8 * paths["y"][:, :-1])
    assert stats.kstest((paths["y"] - paths["m"]).ravel(), "norm").pvalue > 1e-3


def test_the_covariance_with_the_row_before():
    text = TEXT.replace("state level", "state level, before")
    text = text.replace("(0, 2) }", "(0, 2); before = 0 }")
    text = text.replace("level_sd) }", "level_sd); before' = level }")
    found = driftline.parse(text).smooth(DATA, set=KNOWN, covariance=True).state_covariance
    assert found["level"]["before"][1:] == pytest.approx(dense(**KNOWN)[1].diagonal(1))


def test_a_forecast_under_a_flat_prior_draws_the_readings_that_its_steps_read():
    text = "param s ~ HalfFlat()\nstate m\nobs y\ninit { m = 0 }\nstep { m' = 0.8 * y }\n"
    model = driftline.parse(text + "observe { y ~ Normal(m, s) }")
    found = model.forecast({"y": Y}, 3, seed=1).observations["y"]["mean"]
    assert found == pytest.approx(Y[-1] * 0.8 ** np.arange(1, 4))
