"""Draws whose bounds or centre are unknown, as a prior, a step and an obs."""

import numpy as np
import pytest
from scipy import stats

from support.models import run, series_of
from support.pymc_models import Built

pytestmark = pytest.mark.pymc
PARTS = stats.norm([-1, 2], 1)
# Each law's log density, as a function of its value and the param `low`.
LAWS = {
    "Truncated(Normal(0, 1), lower=low)": lambda x, low: stats.truncnorm.logpdf(x, low, np.inf),
    "Truncated(Normal(-40, 1), low, 3)": lambda x, low: stats.truncnorm.logpdf(
        x, low + 40, 43, -40
    ),
    "Truncated(Gamma(2 + low, 1), upper=3 + low)": lambda x, low: (
        stats.gamma.logpdf(x, 2 + low) - stats.gamma.logcdf(3 + low, 2 + low)
    ),
    "Truncated(NormalMixture([0.5, 0.5], [-1, 2], 1), lower=low)": lambda x, low: np.log(
        PARTS.pdf(x).sum() / PARTS.sf(low).sum()
    ),
    "Uniform(low, 3)": lambda x, low: stats.uniform.logpdf(x, low, 3 - low),
    "VonMises(low, 900)": lambda x, low: stats.vonmises.logpdf(x, 900, low),
    "WrappedNormal(low, 0.3)": lambda x, low: stats.norm.logpdf(x, low, 0.3),
}
PLACES = {
    "prior": "param x ~ {}; obs y; observe {{ y ~ Normal(0, 1) }}",
    "step": "state x; obs y; init {{ x = 1 }}; step {{ x' ~ {} }}; observe {{ y ~ Normal(0, 1) }}",
    "obs": "obs y; observe {{ y ~ {} }}",
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("law", LAWS)
def test_the_density_and_its_gradient(law, place):
    built = Built("param low ~ Normal(0, 1); " + PLACES[place].format(law), series_of([np.nan, 1]))
    point = built.point(reach=0.1)

    def unknowns(values):
        return [values["low"]] if place == "obs" else [values["low"], np.ravel(values["x"])[-1]]

    low, *drawn = unknowns(built.values(point))
    expected = LAWS[law](drawn[0], low) + stats.norm.logpdf(1) if drawn else LAWS[law](1, low)
    assert np.isfinite(built.logp(built.start))
    assert built.density(point, unknowns) == pytest.approx(expected + stats.norm.logpdf(low))
    built.assert_gradient(point)


@pytest.mark.parametrize(
    ("law", "cdf"),
    [
        ("Truncated(Normal(0, 1), lower=40)", stats.truncnorm(40, np.inf).cdf),
        ("Truncated(Poisson(2), lower=1)", lambda x: 1 - stats.poisson.sf(x, 2) / (1 - np.exp(-2))),
    ],
)
def test_pymc_can_draw_from_a_truncation(law, cdf):
    import pymc as pm
    import pytensor

    count = 1000
    built = Built(PLACES["obs"].format(law), series_of(np.full(count, 41)))
    with pytensor.config.change_flags(cxx=""):
        draws = pm.draw(built.model["y"], random_seed=1, mode="FAST_COMPILE")
    points = np.unique(draws)
    shares = (draws[:, None] <= points).mean(axis=0)
    assert np.abs(shares - cdf(points)).max() < stats.kstwo.isf(1e-4, count)


def test_nuts_orders_two_params():
    text = """param low ~ Normal(0, 1); param high ~ Truncated(Normal(0, 1), lower=low)
    param top ~ Uniform(high, high + 2); param turn ~ VonMises(low, 900)
    obs y; observe { y ~ Normal(0, 1) }"""
    draws = run("fit", text, [0.0], "nuts", chains=1, draws=2000).draws
    assert (draws["low"] < draws["high"]).all() and (draws["high"] < draws["top"]).all()
    # Φ(high) is 1 less a product of two uniforms. A tenth of the draws are surely effective.
    assert stats.norm.cdf(draws["high"]).mean() == pytest.approx(0.75, abs=4 * 0.22 / 200**0.5)
