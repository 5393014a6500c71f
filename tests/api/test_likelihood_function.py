"""`Model.likelihood` and `to_pymc(states=False)`, against a mixture written out with SciPy."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import driftline

MIXTURE = """
param share ~ Beta(2, 2)
param mean[2] ~ Normal([-1, 1], 0.5)
param sd ~ Uniform(0, 2 + share)
param gap = mean[1] - mean[0]
state kind
obs y
init { kind ~ Bernoulli(share) }
step { kind' ~ Bernoulli(share) }
observe { y ~ Normal(mean[kind], sd) }
"""
Y = np.array([-1.2, 0.8, np.nan, 1.5, -0.4, 1.1, 0.9, -1.6])
AT = {"share": 0.6, "mean": [-1.0, 1.2], "sd": 0.7}


def exact(share, mean, sd):
    y = Y[~np.isnan(Y)].reshape(-1, *[1] * np.ndim(share))
    low, high = (stats.norm.pdf(y, centre, sd) for centre in mean)
    return np.log((1 - share) * low + share * high).sum(axis=0)


@pytest.fixture(scope="module")
def model():
    return driftline.parse(MIXTURE)


@pytest.fixture(scope="module")
def f(model):
    return model.likelihood({"y": Y})


def test_a_dict_gives_a_float_and_a_gradient_of_its_own_shape(f):
    assert type(f(AT)) is float and f(AT) == pytest.approx(exact(**AT), rel=1e-12)
    assert f(pd.Series(AT)) == f(AT)
    slopes, h = f.gradient(AT), 1e-6
    assert list(slopes) == list(AT) and type(slopes["sd"]) is float
    for name, value in AT.items():
        moves = h * np.eye(np.size(value)).reshape(-1, *np.shape(value))
        rises = [exact(**AT | {name: value + m}) - exact(**AT | {name: value - m}) for m in moves]
        assert_allclose(slopes[name], np.reshape(rises, np.shape(value)) / (2 * h), rtol=1e-6)


def test_every_form_of_table_gives_a_value_for_each_row(f):
    share, mean = np.array([0.2, 0.9]), np.array([[-1.0, 1.0], [0.5, 2.0]])
    by_element = {"share": share, "mean[0]": mean[:, 0], "mean[1]": mean[:, 1], "sd": 0.7}
    whole = {"share": share, "mean": mean, "sd": 0.7, "gap": [2.0, 1.5]}
    cells = pd.DataFrame(whole | {"mean": list(mean)})
    for table in (by_element, pd.DataFrame(by_element), whole, cells):
        assert_allclose(f(table), exact(share, mean.T, 0.7), rtol=1e-12)
    assert f(cells[:1]).shape == (1,) and f(pd.DataFrame(by_element)[:0]).shape == (0,)
    assert f({"share": share[None], "mean": mean[None], "sd": 0.7}).shape == (1, 2)
    second = f.gradient({"share": 0.9, "mean": mean[1], "sd": 0.7})
    assert_allclose(f.gradient(whole)["mean"][1], second["mean"])


@pytest.mark.parametrize("change", [{"share": 1.1}, {"sd": 2.7}, {"sd": np.nan}, {"sd": 0}])
def test_there_is_no_likelihood_outside_the_support(f, change):
    assert f(AT | change) == -np.inf
    assert np.isnan(f.gradient(AT | change)["mean"]).all()
    assert f(pd.DataFrame([AT | change, AT])).tolist() == [-np.inf, f(AT)]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"share": 0.5, "mean": [0, 1]}, "'sd' has no value"),
        ({"share": 0.5, "sd": 1, "mean[0]": 0}, r"'mean\[1\]' has no value"),
        (AT | {"shar": 1}, "no param 'shar'"),
        (AT | {"mean": 1.0}, "'mean' is a vector"),
        (AT | {"mean": [1, 2, 3]}, "'mean' is a vector"),
        (AT | {"mean[0]": 1}, "both"),
        (AT | {"sd": "0.7"}, "not numeric"),
        (AT | {"sd": None}, "not numeric"),
        (AT | {"sd": [1, 2], "share": [0.1, 0.2, 0.3]}, "2 and 3 rows"),
        ([0.6, -1, 1, 0.7], "type list"),
    ],
)
def test_bad_params_are_named(f, given, message):
    with pytest.raises(driftline.UsageError, match=message):
        f(given)


def test_set_fixes_a_param(model):
    f = model.likelihood({"y": Y}, set={"mean": AT["mean"]})
    assert f({"share": 0.6, "sd": 0.7}) == pytest.approx(exact(**AT))
    with pytest.raises(driftline.UsageError, match="fixed by set"):
        f(AT)


def test_copies_and_threads_give_the_same_numbers(f):
    assert pickle.loads(pickle.dumps(f)).gradient(AT)["sd"] == f.gradient(AT)["sd"]
    tables = [AT | {"sd": np.linspace(0.3, top, 2000)} for top in (1, 2)] * 2
    with ThreadPoolExecutor(2) as pool:
        for table, found in zip(tables, pool.map(f.gradient, tables), strict=True):
            assert (found["sd"] == f.gradient(table)["sd"]).all()


def test_a_particle_filter_gives_a_seeded_estimate_and_no_gradient(model):
    f, same, other = (
        model.likelihood({"y": Y}, filter="bootstrap", particles=200, seed=seed)
        for seed in (1, 1, 2)
    )
    assert f(AT) == f(AT) == same(AT) != other(AT)
    ratios = np.exp(f(pd.DataFrame([AT] * 400)) - exact(**AT))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 20
    with pytest.raises(driftline.UsageError, match="random estimate, so it has no gradient"):
        f.gradient(AT)
    with pytest.raises(driftline.UsageError, match="no gradient"):
        model.to_pymc({"y": Y}, states=False, filter="bootstrap")


@pytest.mark.parametrize(("asked", "taken"), [("ekf", "ekf"), ("auto", "laplace")])
def test_an_approximate_likelihood_says_so(asked, taken):
    text = "param a ~ Normal(0, 1); state x; obs y\ninit { x ~ Normal(0, 1) }\n"
    text += "step { x' ~ Normal(a * sin(x), 1) }\nobserve { y ~ Normal(x, 1) }"
    with pytest.warns(driftline.DriftlineWarning) as caught:
        assert driftline.parse(text).likelihood({"y": Y}, filter=asked).filter == taken
    assert [warning.message.code for warning in caught] == ["approximate-likelihood"]


@pytest.mark.pymc
def test_the_pymc_model_has_the_priors_and_this_likelihood(model):
    built = model.to_pymc({"y": Y}, states=False)
    assert [variable.name for variable in built.free_RVs] == list(AT)
    from pymc.model.transform.conditioning import remove_value_transforms

    plain, point = remove_value_transforms(built), {k: np.array(v) for k, v in AT.items()}

    def posterior(share, mean, sd):
        priors = stats.beta.logpdf(share, 2, 2) + stats.norm.logpdf(mean, [-1, 1], 0.5).sum()
        return exact(share, mean, sd) + priors - np.log(2 + share)

    outputs = [plain.logp(), plain.dlogp([plain["share"]])]
    value, slopes = plain.compile_fn(outputs, mode="FAST_COMPILE")(point)
    assert value == pytest.approx(posterior(**AT))
    rise = posterior(**AT | {"share": 0.6 + 1e-6}) - posterior(**AT | {"share": 0.6 - 1e-6})
    assert slopes[0] == pytest.approx(rise / 2e-6)
