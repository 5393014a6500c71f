"""Approximate filters warn where they are off, as a grid shows, and are otherwise silent."""

import functools

import numpy as np
import pytest
from scipy import stats

import driftline

from support.shared_data import CHECKOUT

pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")

OFF = "approximation-off"
MODELS = {
    "counts": """
        param centre ~ Normal(0, 3); const spread = 0.6
        state x; obs y; input u
        init { x ~ Normal(centre, spread / 0.6) }
        step { x' ~ Normal(centre + 0.8 * (x - centre), spread) }
        observe { y ~ Poisson(exp(x + u)) }""",
    "tracker": """
        state p[2], v[2]; obs distance, bearing
        init { p ~ Normal([300, 200], 5); v ~ Normal([1, 0.5], 0.3) }
        step { p' = p + v; v' ~ Normal(v, 0.05) }
        observe { distance ~ Normal(norm(p), 3); bearing ~ Normal(atan2(p[1], p[0]), 0.01) }""",
    "level": """
        state x; obs y
        init { x ~ Normal(0, 2) }; step { x' ~ Normal(0.9 * x, 1) }
        observe { y ~ Normal(x, 1) }""",
    "many": """
        state x[40]; obs y[40]
        init { x ~ Normal(0, 1) }; step { x' ~ Normal(sin(x), 1) }; observe { y ~ Normal(x, 1) }""",
}
SMALL = {"y": [0, 0, 1, 0, 0, 0, 0, 2, 0, 0, 0, 0, 0, 1, 0, 0, 3, 0, 0, 0], "u": np.zeros(20)}
RARE, COMMON = {"centre": -1.5}, {"centre": 5, "spread": 0.03}


@functools.cache
def model(name):
    return driftline.parse(MODELS[name])


def simulated(name, rows, seed, inputs=(), **settings):
    like = {"time": np.arange(rows), **dict(inputs)}
    drawn = model(name).simulate(like=like, seed=seed, set=settings)
    return like | {obs: values.copy() for obs, values in drawn.observations.items()}


def warning(result):
    return result.warnings[result.warning_codes.index(OFF)]


def test_the_gap_that_is_stated_is_the_one_to_a_grid():
    x, total = np.linspace(-9, 5, 700), 0.0
    belief = stats.norm.pdf(x, -1.5, 1) * (x[1] - x[0])
    step = stats.norm.pdf(x[:, None], -1.5 + 0.8 * (x + 1.5), 0.6) * (x[1] - x[0])
    for count in SMALL["y"]:
        belief = belief * stats.poisson.pmf(count, np.exp(x))
        total, belief = total + np.log(belief.sum()), step @ belief / belief.sum()
    result = model("counts").filter(SMALL, method="ukf", set=RARE)
    stated = float(warning(result).split("log-likelihood is ")[1].split()[0])
    assert stated == pytest.approx(total - result.log_likelihood, abs=0.2)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
@pytest.mark.parametrize(
    ("task", "more"), [("filter", {}), ("smooth", {}), ("forecast", {"future": {"u": [0]}})]
)
def test_small_counts_warn_and_the_check_changes_nothing(method, task, more):
    run = functools.partial(getattr(model("counts"), task), SMALL, method=method, set=RARE, **more)
    checked, unchecked = run(), run(self_check=False)
    assert warning(checked).startswith(method) and "--method smc" in warning(checked)
    assert OFF not in unchecked.warning_codes
    np.testing.assert_array_equal(checked.states["x"]["mean"], unchecked.states["x"]["mean"])
    assert warning(run(seed=5)) == warning(checked)


@pytest.mark.parametrize("method", ["mle", "smc"])
def test_the_filter_inside_a_fit_is_checked(method):
    result = model("counts").fit(SMALL, method=method, filter="ukf", draws=100, seed=1)
    assert "ukf is materially off at the fitted params" in warning(result)
    assert "--filter smc" in warning(result)


def test_select_does_not_call_such_evidence_separated():
    wider = driftline.parse(MODELS["counts"].replace("spread = 0.6", "spread = 0.9"))
    result = driftline.select({"a": model("counts"), "b": wider}, SMALL, method="ukf", set=RARE)
    assert warning(result).startswith("a: ukf") and not result.separated


@pytest.mark.parametrize("seed", range(3))
def test_wide_sense_warns_on_the_mites(seed):
    folder = CHECKOUT / "examples" / "mites"
    mites = driftline.load(folder / "mites.ssm")
    result = mites.filter(folder / "field.csv", method="wide-sense", set={"q0": 1.94}, seed=seed)
    assert warning(result).startswith("wide-sense")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("name", "method"),
    [("tracker", "ekf"), ("tracker", "ukf"), ("level", "ukf"), ("level", "wide-sense")],
)
def test_a_good_approximation_is_silent(name, method, seed):
    result = model(name).filter(simulated(name, 100, seed), method=method, seed=seed)
    assert result.warning_codes == []
    assert not any("checked" in notice for notice in result.notices)


def test_one_bad_stretch_is_found_in_a_series_too_long_to_check_whole():
    u = np.zeros(30_000)
    sound = model("counts").filter(
        simulated("counts", len(u), 1, {"u": u}, **COMMON), method="ukf", set=COMMON
    )
    assert sound.warning_codes == []
    assert any("of 30,000 rows: the check's work is bounded" in notice for notice in sound.notices)
    u[17_210:17_290] = -7
    data = simulated("counts", len(u), 1, {"u": u}, **COMMON)
    # A normal's errors at 0 and at 1 can cancel by chance. With these counts they sum to 6.
    data["y"][17_210:17_290] = np.arange(80) % 10 == 0
    assert OFF in model("counts").filter(data, method="ukf", set=COMMON).warning_codes


def test_a_notice_says_when_the_check_cannot_be_made():
    many = model("many").filter({f"y[{k}]": [0.5, 1] for k in range(40)}, method="ekf")
    assert any("ekf was not checked: 40 states" in notice for notice in many.notices)
    data = simulated("tracker", 20, 0)
    data["distance"] += 60 * (-1) ** np.arange(20)
    wild = model("tracker").filter(data, method="ekf")
    assert any("the particles beside it collapsed" in notice for notice in wild.notices)
