"""Models with `series`, at given shared params: reading, filtering, forecasting and results."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import driftline
from driftline import DataError, DriftlineWarning, ModelError, UsageError

TEXT = """
series column="site"
time step=1
input weight
param slope ~ Normal(0, 1)
param spread ~ HalfNormal(0.5)
each param growth ~ Normal(slope * weight, spread)
param doubled = 2 * growth
state n
obs y
init    { n ~ Normal(5, 2) }
step    { n' ~ Normal(n + growth, 0.1) }
observe { y ~ Normal(n, 0.2) }
"""
SHARED = {"slope": 0.1, "spread": 0.3}
NAN = np.nan
TABLE = pd.DataFrame(
    {
        "site": ["a"] * 4 + ["b"] * 3 + ["lone", "unread", "unread"],
        "time": [1, 2, 4, 5, 10, 11, 12, 3, 0, 1],
        "weight": [1.0] * 4 + [-2.0] * 3 + [0.5, 3.0, 3.0],
        "y": [5.2, 5.5, NAN, 6.4, 5.0, 4.7, 4.1, 7.0, NAN, NAN],
    }
)


@pytest.fixture(scope="module")
def model():
    return driftline.parse(TEXT, set=SHARED)


def dense(rows, growth=None, ahead=()):
    """The log-likelihood, and the mean and sd of (growth, n at each time) given all the rows."""
    t = np.append(rows.time, ahead) - rows.time.min()
    centre, sd = (0.1 * rows.weight.iloc[0], 0.3) if growth is None else (growth, 0.0)
    loading = np.append(1.0, t)
    mean, cov = np.append(0, 5 + 0 * t) + centre * loading, sd**2 * np.outer(loading, loading)
    cov[1:, 1:] += 4 + 0.01 * np.minimum.outer(t, t)
    seen, y = 1 + np.flatnonzero(rows.y.notna()), rows.y.dropna().to_numpy()
    if not len(y):
        return 0.0, mean, np.sqrt(np.diag(cov))
    spread = cov[np.ix_(seen, seen)] + 0.04 * np.eye(len(y))
    gain = cov[:, seen] @ np.linalg.inv(spread)
    return (
        stats.multivariate_normal(mean[seen], spread).logpdf(y),
        mean + gain @ (y - mean[seen]),
        np.sqrt(np.abs(np.diag(cov - gain @ cov[seen]))),
    )


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"growth[b]": -0.4},
        {"growth": 0.2, "growth[a]": 0.3},
        {"growth[a]": 0.1, "growth[b]": 0.2, "growth[lone]": 0.3, "growth[unread]": 0.4},
    ],
)
def test_each_series_matches_a_dense_gaussian(model, given):
    filtered, smoothed = model.filter(TABLE, set=given), model.smooth(TABLE, set=given)
    total = 0.0
    for label, rows in TABLE.groupby("site"):
        growth = given.get(f"growth[{label}]", given.get("growth"))
        log_likelihood, mean, sd = dense(rows, growth)
        total += log_likelihood
        own = smoothed.series[label]
        assert own.time.tolist() == rows.time.tolist()
        assert own.log_likelihood == pytest.approx(log_likelihood)
        assert own.states["n"]["mean"] == pytest.approx(mean[1:])
        assert own.states["n"]["sd"] == pytest.approx(sd[1:])
        assert filtered[label].states["n"]["mean"][-1] == pytest.approx(mean[-1])
        assert list(own.states) == ["n"]
        assert own.parameters["doubled"]["mean"] == pytest.approx(2 * mean[0])
        if growth is None:
            assert own.parameters["growth"]["sd"] == pytest.approx(sd[0])
        else:
            assert own.fixed == {"growth": growth} and "growth" not in own.parameters
    assert filtered.log_likelihood == pytest.approx(total)
    assert smoothed.log_likelihood == pytest.approx(total)


def test_the_order_of_rows_and_other_series_change_nothing(model):
    def run(table):
        return model.filter(table, method="bootstrap", particles=4000, seed=3).to_dict()

    first, shuffled = run(TABLE), run(TABLE.sample(frac=1, random_state=1))
    assert first["series"] == shuffled["series"]
    assert first["provenance"]["data_sha256"] == shuffled["provenance"]["data_sha256"]
    assert run(TABLE[TABLE.site == "b"])["series"]["b"] == first["series"]["b"]
    exact = sum(dense(rows)[0] for _, rows in TABLE.groupby("site"))
    assert first["log_likelihood"] == pytest.approx(exact, abs=0.6)


def test_dates_count_from_each_series_own_first_row(model):
    dated = TABLE.assign(time=pd.Timestamp("2020-02-25") + pd.to_timedelta(TABLE.time, "D"))
    daily = driftline.parse(TEXT.replace("step=1", 'step=1, unit="day"'), set=SHARED)
    result = daily.filter(dated.sample(frac=1, random_state=2))
    assert result.log_likelihood == pytest.approx(model.filter(TABLE).log_likelihood)
    assert result["b"].t.tolist() == [0, 1, 2]
    assert result.to_dict()["series"]["b"]["time"][0] == "2020-03-06"


def test_a_step_must_mean_the_same_in_every_series():
    unspaced = driftline.parse(TEXT.replace("time step=1", ""), set=SHARED)
    table = TABLE[:6].assign(site=list("aaabbb"), time=[0, 1, 2, 0, 7, 14], weight=1.0)
    with pytest.warns(DriftlineWarning, match="7 in 'b' and 1 in 'a'"):
        unspaced.check(table)
    assert not unspaced.check(table.assign(time=[0, 7, 14, 3, 10, 17])).warnings
    assert unspaced.check(table.drop(columns="time")).data["series"] == 2


def test_a_forecast_of_old_and_new_series(model):
    future = pd.DataFrame({"site": ["new", "a", "new"], "time": [9, 7, 6], "weight": [2, 1, 2]})
    result = model.forecast(TABLE, future=future)
    assert list(result.series) == ["a", "new"]
    assert result.log_likelihood == pytest.approx(model.filter(TABLE).log_likelihood)
    _, mean, sd = dense(TABLE[TABLE.site == "a"], ahead=[7])
    assert result["a"].observations["y"]["mean"] == pytest.approx(mean[-1:])
    assert result["a"].observations["y"]["sd"] == pytest.approx(np.hypot(sd[-1:], 0.2))
    assert result["new"].states["n"]["mean"] == pytest.approx([5, 5.6])
    assert result["new"].states["n"]["sd"] ** 2 == pytest.approx([4, 4 + 0.03 + 0.81])
    carried = model.forecast(TABLE, steps=2)
    assert carried["lone"].time.tolist() == [4, 5]
    assert carried["a"].states["n"]["mean"][1] == pytest.approx(mean[-1])


def test_tables_of_inputs_give_each_series_its_own(model):
    expected, readings = model.filter(TABLE).log_likelihood, TABLE.drop(columns="weight")
    weights = TABLE.groupby("site", as_index=False).first()
    for columns in (["site", "time", "weight"], ["site", "weight"]):
        found = model.filter(readings, inputs=[weights[columns]])
        assert found.log_likelihood == pytest.approx(expected)
    with pytest.raises(DataError, match=r"site 'a'.*no row"):
        model.filter(readings, inputs=[weights[["site", "weight"]][1:]])


def test_by_gives_separate_panels(model):
    both = pd.concat([TABLE.assign(arm="x"), TABLE[:7].assign(arm="y")])
    result = model.filter(both, by="arm")
    assert list(result["y"].series) == ["a", "b"]
    assert result["x"].log_likelihood == pytest.approx(model.filter(TABLE).log_likelihood)
    assert list(result.to_pandas().index.names) == ["arm", "site", "time"]


def test_simulated_series_draw_their_own_params(model):
    like = pd.DataFrame({"site": np.arange(400).repeat(2), "time": [0, 10] * 400, "weight": 2.0})
    drawn = model.simulate(like=like, seed=1)
    growth = np.array([own.parameters["growth"] for own in drawn.series.values()])
    rise = np.array([np.diff(own.states["n"])[0] for own in drawn.series.values()])
    assert stats.kstest(growth, "norm", (0.2, 0.3)).pvalue > 1e-3
    assert stats.kstest(rise - 10 * growth, "norm", (0, 0.1**0.5)).pvalue > 1e-3
    assert list(drawn.series)[9:11] == ["9", "10"]
    scored = model.smooth(drawn, truth=drawn)
    covered = np.mean([own.truth["n"]["coverage"] for own in scored.record.series.values()])
    assert covered == pytest.approx(0.9, abs=0.05)
    assert len(scored.plot().axes) == 3
    counted = driftline.parse(TEXT.replace("input weight", "const weight = 1"), set=SHARED)
    assert counted.simulate(3, series=2, seed=1).to_pandas().site.tolist() == list("111222")


@pytest.mark.parametrize(
    ("table", "keywords", "error", "words"),
    [
        (TABLE.drop(columns="site"), {}, DataError, "no column 'site'"),
        (TABLE.replace("lone", ""), {}, DataError, "row 8, column 'site'.*no series"),
        (TABLE.assign(weight=TABLE.time), {}, DataError, "within site 'a'.* 2 at row 2"),
        (TABLE.replace(0.5, NAN), {}, DataError, "row 8, column 'weight'"),
        (TABLE, {"set": {"growth[c]": 1}}, UsageError, "no site 'c'"),
        (TABLE, {"guess": {"growth[c]": 1}}, UsageError, "no site 'c'"),
        (TABLE, {"set": {"slope[a]": 1}}, UsageError, "only an each param"),
        (TABLE, {"by": "site"}, UsageError, "already labels"),
    ],
)
def test_mistakes_are_named(model, table, keywords, error, words):
    with pytest.raises(error, match=words):
        model.filter(table, **keywords)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("param a ~ Normal(growth, 1)", "'a' is shared .* 'growth' has a value for each"),
        ("param a ~ Normal(doubled, 1)", "as it reads 'growth'"),
        ("fn f(x) = x * growth\nparam a ~ Normal(f(1), 1)", "as it reads 'growth'"),
        ("param a ~ Normal(weight, 1)", "a param cannot read the input"),
        ("each param a ~ Normal(t, 1)", "an each param cannot read 't'"),
    ],
)
def test_what_params_may_read(line, words):
    with pytest.raises(ModelError, match=words):
        driftline.parse(TEXT + line)


def test_residuals_are_pooled_over_the_series(model):
    like = pd.DataFrame({"site": np.arange(30).repeat(10), "time": [*range(10)] * 30, "weight": 1})
    table = model.simulate(like=like, seed=2).to_pandas()
    sound = model.filter(table, residuals=True)
    assert sound.residuals.statistics["y"]["rows"] == 300 and not sound.warnings
    with pytest.warns(DriftlineWarning, match="residuals"):
        rough = model.filter(table.assign(y=table.y + 0.5 * (-1) ** table.time), residuals=True)
    assert "residuals-wide" in rough.warning_codes


@pytest.mark.study
def test_free_shared_params_are_fitted_first():
    """A free slope is one more term of the Gaussian, which a new series has in common."""
    model = driftline.parse(TEXT, set={"spread": 0.3})
    rows = TABLE[TABLE.site == "a"]
    future = pd.DataFrame({"site": "new", "time": [0, 1], "weight": 2.0})
    t, y = np.array([0, 1, 4]), rows.y.dropna().to_numpy()
    cov = 4 + 0.01 * np.minimum.outer(t, t) + 1.09 * np.outer(t, t) + 0.04 * np.eye(3)
    slope, variance = t @ np.linalg.solve(cov, y - 5), 1 - t @ np.linalg.solve(cov, t)
    result = model.forecast(rows, future=future, seed=1)
    assert result.parameters["slope"]["mean"] == pytest.approx(slope, abs=0.04)
    ahead = result["new"].states["n"]
    assert ahead["mean"][1] == pytest.approx(5 + 2 * slope, abs=0.1)
    assert ahead["sd"][1] ** 2 == pytest.approx(4.1 + 4 * variance, abs=0.1)


def test_a_stream_refuses(model):
    with pytest.raises(UsageError, match="follows one series"):
        model.online()


def test_a_checkpoint_holds_the_series_that_have_ended(model, tmp_path):
    file = tmp_path / "run.ckpt"
    first = model.filter(TABLE, checkpoint=file)
    assert model.filter(TABLE, checkpoint=file).to_dict()["series"] == first.to_dict()["series"]
    with pytest.raises(UsageError, match="have changed"):
        model.filter(TABLE.replace(7.0, 7.5), checkpoint=file)


def test_the_command_line(cli, folder):
    (folder / "sites.ssm").write_text(TEXT)
    TABLE.replace("b", "b=1").to_csv("sites.csv", index=False)
    line = "filter sites.ssm sites.csv --set slope=0.1 --set spread=0.3 --set growth[b=1]=0.5"
    found = cli(f"{line} --json -o out.csv").json
    own = found["series"]["b=1"]
    assert own["log_likelihood"] == pytest.approx(dense(TABLE[TABLE.site == "b"], 0.5)[0])
    assert {"states", "parameters"} <= own.keys() and "states" not in found
    written = pd.read_csv("out.csv")
    assert list(written)[:3] == ["site", "time", "n_mean"] and len(written) == len(TABLE)
    assert "4 series by 'site'" in cli(line).out


@pytest.mark.pymc
@pytest.mark.parametrize("command", ["smooth", "particles", "forecast", "simulate"])
def test_results_are_saved_and_opened(model, command, tmp_path):
    future = pd.DataFrame({"site": ["new", "a", "a"], "time": [9, 7, 8], "weight": [2, 1, 1]})
    result = {
        "smooth": lambda: model.smooth(TABLE),
        "particles": lambda: model.smooth(TABLE, method="bootstrap", particles=10_000, seed=1),
        "forecast": lambda: model.forecast(TABLE, future=future),
        "simulate": lambda: model.simulate(like=TABLE, seed=1),
    }[command]()
    for suffix in ("json", "nc"):
        result.save(tmp_path / f"result.{suffix}")
        again = driftline.open(tmp_path / f"result.{suffix}")
        assert json.dumps(again.to_dict()["series"]) == json.dumps(result.to_dict()["series"])
        assert str(again) == str(result)
    groups = result.groups()
    assert again.groups().keys() == groups.keys()
    assert all(group.equals(groups[name]) for name, group in again.groups().items())
    if command == "smooth":
        own = result.to_arviz()["states"]["n"].sel(series="b", statistic="mean")
        np.testing.assert_array_equal(own, [*result["b"].states["n"]["mean"], NAN])
        np.testing.assert_array_equal(own["time"], [10, 11, 12, NAN])
    if command == "forecast":
        assert "<svg" in again.to_html()


@pytest.mark.parametrize(
    ("one", "other", "alike"),
    [("a", "A", True), ("St", "St.", True), ("\u00e9", "e\u0301", True), ("a", "b", False)],
)
def test_labels_that_look_alike_are_pointed_out(model, one, other, alike):
    result = model.filter(TABLE.replace({"site": {"a": one, "b": other}}))
    assert any("look alike" in notice for notice in result.notices) == alike
