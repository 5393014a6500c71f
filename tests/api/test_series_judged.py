"""`compare`, `select` and `profile` on models with `series`, against dense Gaussians."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import driftline
from driftline import UsageError
from driftline.inference.diagnostics import audit, plain_filter

TEXT = """
series column="site"
time step=1
param centre ~ Normal(0, 1)
const spread = 0.3
each param growth ~ Normal(centre, spread)
state n
obs y
init    { n ~ Normal(5, 1) }
step    { n' ~ Normal(n + growth, 0.3) }
observe { y ~ Normal(n, 0.5) }
"""
TABLE = pd.DataFrame(
    {
        "site": ["a"] * 4 + ["b"] * 3 + ["lone", "unread", "unread"],
        "time": [1, 2, 4, 5, 10, 11, 12, 3, 0, 1],
        "y": [5.2, 5.5, np.nan, 6.4, 5.0, 4.7, 4.1, 6.0, np.nan, np.nan],
    }
)


def dense(spread, centre=0.0, centre_sd=0.0):
    rows = TABLE.assign(t=TABLE.time - TABLE.groupby("site").time.transform("min")).dropna()
    t, same = rows.t.to_numpy(), np.equal.outer(*[rows.site.to_numpy()] * 2)
    own = 1 + spread**2 * np.outer(t, t) + 0.09 * np.minimum.outer(t, t)
    cov = same * own + centre_sd**2 * np.outer(t, t) + 0.25 * np.eye(len(t))
    return stats.multivariate_normal(5 + centre * t, cov).logpdf(rows.y)


@pytest.fixture(scope="module")
def models():
    return {"narrow": driftline.parse(TEXT), "wide": driftline.parse(TEXT, set={"spread": 1.0})}


def test_with_no_shared_param_the_evidence_is_the_sum_over_the_series(models, tmp_path):
    found = driftline.select(models, TABLE, set={"centre": 0.1})
    assert found.models["narrow"]["log_evidence"] == pytest.approx(dense(0.3, 0.1))
    assert found.models["wide"]["log_evidence"] == pytest.approx(dense(1.0, 0.1))
    assert "best: narrow" in str(found) and "The evidence" in found.to_html()
    found.save(tmp_path / "ranked.json")
    assert driftline.open(tmp_path / "ranked.json").best == "narrow"
    with pytest.raises(UsageError, match="no DIC"):
        driftline.select(models, TABLE, dic=True)


@pytest.mark.study
def test_the_evidence_integrates_over_shared_params_once(models):
    found = driftline.select(models, TABLE, seed=1).models
    for name, spread in {"narrow": 0.3, "wide": 1.0}.items():
        gap = found[name]["log_evidence"] - dense(spread, centre_sd=1.0)
        assert abs(gap) < 4 * found[name]["log_evidence_se"] + 1e-6


def test_a_shared_param_has_a_profile_with_the_effects_integrated_out(models):
    found = models["narrow"].profile(TABLE, param="centre", seed=1).profile["centre"]
    np.testing.assert_allclose(found["log_likelihood"], [dense(0.3, c) for c in found["value"]])
    drops = [found["maximum"] - dense(0.3, end) for end in found["interval"]]
    np.testing.assert_allclose(drops, stats.chi2.ppf(0.95, 1) / 2, atol=0.01)
    with pytest.raises(UsageError, match="a value for each series"):
        models["narrow"].profile(TABLE, param="growth")


def test_the_verdict_covers_each_series_states_and_params(models, tmp_path):
    found = models["narrow"].compare(TABLE, set={"centre": 0.1}, methods="kalman,ekf", seed=1)
    assert found.verdict == "agree"
    assert found.tests == 2 * (len(TABLE) + TABLE.site.nunique())
    for difference in found.differences:
        if difference["name"] == "n":
            assert difference["time"] in TABLE.time[TABLE.site == difference["series"]].tolist()
    for label, part in found.results["kalman"].series.items():
        (line,) = (
            row for row in found._summaries().splitlines() if row.startswith(f"growth[{label}]")
        )
        assert float(line.split()[2]) == pytest.approx(part.parameters["growth"]["mean"], 1e-3)
    assert "verdict: agree" in str(found) and "The verdict" in found.to_html()
    found.save(tmp_path / "compared.json")
    assert str(driftline.open(tmp_path / "compared.json")) == str(found)


@pytest.mark.pymc
@pytest.mark.study
@pytest.mark.parametrize(("fault", "outcome"), [(0.0, "passed"), (0.2, "failed")])
def test_the_audit_adds_up_over_a_few_series(models, monkeypatch, fault, outcome):
    from driftline.commands.tables import read_one
    from driftline.common.options import Options, Reading
    from driftline.inference import registry
    from driftline.inference.core.results import Run

    sound, program = plain_filter.log_likelihoods, models["narrow"].program
    monkeypatch.setattr(plain_filter, "log_likelihoods", lambda *given: sound(*given) + fault)
    monkeypatch.setattr(audit, "MOST_SERIES", 3)
    run = Run("marginal", draws={"centre": np.linspace(-0.2, 0.4, 20).reshape(2, 10)})
    filters = [registry.methods_for("filter")[name] for name in ("kalman", "bootstrap")]
    panel = read_one(program, TABLE, Reading()).rows
    found = audit.audit(filters, program, panel, Options(seed=1), [run])
    assert (found.outcome, found.labels) == (outcome, ["a", "b", "lone"])


@pytest.mark.study
def test_particles_give_the_same_evidence(models):
    found = driftline.select(models, TABLE, method="bootstrap", seed=1).models
    for name, spread in {"narrow": 0.3, "wide": 1.0}.items():
        gap = found[name]["log_evidence"] - dense(spread, centre_sd=1.0)
        assert abs(gap) < 4 * found[name]["log_evidence_se"] < 0.4


@pytest.mark.study
def test_particles_give_the_same_profile(models):
    found = models["narrow"].profile(TABLE, param="centre", filter="bootstrap", seed=1)
    curve = found.profile["centre"]
    gaps = np.subtract(curve["log_likelihood"], [dense(0.3, c) for c in curve["value"]])
    assert (np.abs(gaps) < 6 * np.array(curve["log_likelihood_se"]) + 0.02).all()
    drops = [curve["maximum"] - dense(0.3, end) for end in curve["interval"]]
    np.testing.assert_allclose(drops, stats.chi2.ppf(0.95, 1) / 2, atol=0.2)
