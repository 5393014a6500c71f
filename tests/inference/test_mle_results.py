"""What `mle` reports beside its estimates, against least squares and other closed forms."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from statsmodels.datasets import nile

import driftline
from driftline.common.errors import InferenceError, UsageError
from driftline.inference.parameters.mle import correction, fitting
from driftline.inference.parameters.mle.surface import Surface

from support.likelihoods import Written, bell, posterior_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FLOW, YEAR = nile.load_pandas().data["volume"].to_numpy(), np.arange(1871.0, 1971)
CURVE = driftline.parse("""
param b[3] ~ Flat(); param gain ~ Flat(); param s ~ HalfFlat()
state line
input u
obs y
fn curve(x) = gain * b[0] + b[1] * x + b[2] * x^2
init { line = curve(u) }
step { line' = curve(u') }
observe { y ~ Normal(line, s) }
""")


def fit_curve(y=FLOW, u=YEAR, set=None, **options):
    settings = {"gain": 1} if set is None else set
    return CURVE.fit({"y": y, "u": u}, method="mle", set=settings, seed=1, **options)


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e8, 0), (1e-8, 0), (1, 1e8)])
def test_a_badly_scaled_regression_has_the_covariance_and_bands_of_least_squares(unit, offset):
    found = fit_curve(unit * FLOW + offset)
    design = np.vander(YEAR, 3, increasing=True)
    q, r = np.linalg.qr(design)
    fitted = q @ q.T @ FLOW
    sd = unit * (FLOW - fitted).std()
    covariance = sd**2 * np.linalg.inv(r) @ np.linalg.inv(r).T
    labels = ["b[0]", "b[1]", "b[2]"]
    assert list(found.covariance) == [*labels, "s"] and not found.warnings
    matrix = [[found.covariance[a][b] for b in labels] for a in labels]
    np.testing.assert_allclose(matrix, covariance, rtol=1e-2 if offset else 1e-4)
    assert found.parameters["s"] == approx({"estimate": sd, "se": sd / 200**0.5}, rel=1e-4)
    assert found.aic == approx(8 - 2 * stats.norm.logpdf(unit * (FLOW - fitted), 0, sd).sum())
    line, band = found.states["line"], sd * np.linalg.norm(q, axis=1)
    np.testing.assert_allclose(line["mean"] - offset, unit * fitted, rtol=1e-5)
    np.testing.assert_allclose(line["sd"], band, rtol=1e-2 if offset else 1e-4)
    np.testing.assert_allclose(line["q95"] - line["mean"], 1.644854 * line["sd"], rtol=1e-5)


@pytest.mark.parametrize(
    ("u", "settings", "vague"),
    [
        (YEAR - 1900, {}, ["b[0]", "gain"]),  # only their product counts
        (YEAR % 2, {"gain": 1}, ["b[1]", "b[2]"]),  # u is its own square
        (YEAR - 1900, {"gain": 0}, ["b[0]"]),
    ],
)
def test_what_the_data_cannot_separate_is_named_and_the_rest_keep_their_errors(u, settings, vague):
    found = fit_curve(u=u, set=settings)
    assert found.details["not_identified"] == vague and found.warning_codes == ["no-clear-peak"]
    assert all(label in found.warnings[0] for label in vague)
    assert [label for label, row in found.covariance.items() if np.isnan(row[label])] == vague
    assert found.parameters["s"]["se"] == approx(found.parameters["s"]["estimate"] / 200**0.5, 1e-4)


def test_a_guess_is_the_first_start_and_starts_are_counted():
    guess = {"b": 0, "b[ 0 ]": -400, "gain": -2, "s": 100}  # on the negative branch of the ridge
    found = fit_curve(u=YEAR - 1900, set={}, guess=guess, starts=3)
    assert len(found.details["starts"]) == 3 and found.parameters["gain"]["estimate"] < 0
    assert all(start["converged"] for start in found.details["starts"])


@pytest.mark.parametrize("s", [1e-3, 1e-2, 1, 100])
def test_a_search_leaves_the_saddle_where_two_factors_are_both_0(s):
    guess = {"b": 1, "b[2]": 0, "gain": -2, "s": s}
    found = fit_curve(u=YEAR - 1900, set={}, guess=guess, starts=1)
    left = FLOW - np.polyval(np.polyfit(YEAR - 1900, FLOW, 2), YEAR - 1900)
    assert found.log_likelihood == approx(stats.norm(0, left.std()).logpdf(left).sum())


@pytest.mark.parametrize(
    ("guess", "words"),
    [
        ({"gain": 1}, "fixed by --set"),
        ({"b[3]": 1}, "no such element"),
        ({"line": 1}, "no param"),
        ({"b": [1, 2]}, "is set to"),
        ({"s": -1}, "outside its prior"),
        ({"s": np.inf}, "outside its prior"),
        ({"s": "wide"}, "not a number"),
        ([1, 2], "cannot be"),
        ({"b": 1e300, "s": 1}, "no likelihood"),
    ],
)
def test_a_bad_guess_is_explained(guess, words):
    with pytest.raises((UsageError, InferenceError), match=words):
        fit_curve(guess=guess)


def test_data_that_are_fitted_exactly_have_no_maximum():
    found = fit_curve(np.ones(100), set={"gain": 1, "b": [1, 0, 0]}, starts=2)
    assert "search-unfinished" in found.warning_codes


def test_a_likelihood_that_only_tends_to_its_highest_value_has_no_error():
    found, _ = fitting.maximise(Surface(posterior_of(Written(lambda a: -np.logaddexp(0, -a)))))
    assert np.isnan(found.estimates["a"].se) and found.concerns[0].serious


def test_a_saved_result_keeps_it_all(tmp_path):
    found = fit_curve(set={}, guess={"b[0]": 3})
    found.save(tmp_path / "fit.json")
    again = driftline.open(tmp_path / "fit.json")
    assert again.to_dict() == found.to_dict() and f"AIC {found.aic:.4f}" in str(again)
    assert np.isnan(again.covariance["gain"]["s"])


class Tilted(Written):
    """The approximation `bell` to a likelihood whose log is higher by `tilt` * a."""

    def __init__(self, tilt, noise):
        super().__init__(bell)
        self.tilt, self.noise = tilt, noise

    def log_weights(self, theta, paths, rng):
        noise = self.noise * rng.standard_normal((paths, 1)) - self.noise**2 / 2
        return self.tilt * theta[:, :1, None] + noise


@pytest.mark.parametrize(
    ("tilt", "noise", "words"),
    [(0.2, 0.5, None), (3, 0.5, "1.5 standard errors"), (0, 9, "could not be measured")],
)
def test_weights_measure_how_far_an_approximation_moves_the_maximum(tilt, noise, words):
    likelihood = Tilted(tilt, noise)
    surface = Surface(posterior_of(likelihood))
    found = correction.find_correction(surface, likelihood, fitting.maximise(surface)[1], 1)
    said = [concern.message for concern in correction.correction_concerns(found)]
    assert [words in message for message in said] == ([True] if words else [])
    if noise < 1:  # the standard error is 0.5, and the maximum moves by tilt / 4
        assert found.shift_in_se == approx(tilt / 2)
        assert found.log_likelihood == approx(tilt / 2, abs=4 * found.log_likelihood_se)


@pytest.mark.parametrize("rows", [400, 401])
def test_errors_at_a_kink_are_steady_and_called_rough(rows):
    text = "param m ~ Flat(); param b ~ HalfFlat(); obs y; observe { y ~ Laplace(m, b) }"
    y = stats.laplace.ppf((np.arange(rows) + 0.5) / rows)
    for seed in range(3):
        found = driftline.parse(text).fit({"y": y}, method="mle", seed=seed)
        assert found.parameters["m"]["se"] == approx(rows**-0.5, rel=0.05)
        assert "kink" in str(found.warnings)
