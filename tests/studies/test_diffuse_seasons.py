"""Flat starts of many seasonal states, against least squares and statsmodels."""

import numpy as np
import pytest

import driftline
from driftline.common.errors import InferenceError

from support.shared_data import shared_data

SEASONS = """
const turn = 2 * pi * range(1, 9) / 365.25
param share ~ Normal(0, 1)
state level, a[8], b[8], twin
obs y
init { level ~ Flat(); a ~ Flat(); b ~ Flat(); twin ~ Flat() }
step {
  level' ~ Normal(level, 0.1); twin' = share * twin
  a' = cos(turn) * a + sin(turn) * b; b' = cos(turn) * b - sin(turn) * a
}
observe { y ~ Normal(level + sum(a) + 0.7 * twin, 1) }
"""


@pytest.mark.study
def test_first_rows_that_barely_separate_the_states_cost_no_digits():
    time = np.arange(800)
    y, angles = np.random.default_rng(0).normal(size=800), np.outer(time, range(1, 9)) / 365.25
    waves = np.exp(2j * np.pi * angles)
    design = np.column_stack([time**0, 0.7 * 0.99**time, waves.real, waves.imag])
    root = np.linalg.cholesky(np.eye(800) + 0.01 * np.minimum.outer(time, time))
    upper = np.linalg.qr(np.linalg.solve(root, np.column_stack([design, y])), mode="r")
    sizes = np.log([*np.diag(root), *abs(np.diag(upper)[:-1])]).sum()
    expected = -0.5 * (782 * np.log(2 * np.pi) + upper[-1, -1] ** 2) - sizes
    found = driftline.parse(SEASONS, set={"share": 0.99}).smooth({"y": y})
    assert found.log_likelihood == pytest.approx(expected, abs=1e-8)
    with pytest.raises(InferenceError, match="does not determine 'level' and 'twin',"):
        driftline.parse(SEASONS, set={"share": 1}).smooth({"y": y})


@pytest.mark.study
def test_the_uk_drivers_match_statsmodels():
    import pandas as pd
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    data = pd.read_csv(shared_data("series/seatbelts.csv"))
    data = pd.DataFrame({"y": data.log_drivers, "price": np.log(data.PetrolPrice), "law": data.law})
    expected = UnobservedComponents(
        data.y, "llevel", seasonal=12, exog=data[["price", "law"]], mle_regression=False,
        use_exact_diffuse=True,
    ).smooth([0.06**2, 0.016**2, 0.001**2])  # fmt: skip
    found = driftline.parse("""
        state level, season[11], b[2]
        input price, law
        obs y
        init { level ~ Flat(); season ~ Flat(); b ~ Flat() }
        step {
          level' ~ Normal(level, 0.016); b' = b
          season'[0] ~ Normal(-sum(season), 0.001); season'[1:] = season[:10]
        }
        observe { y ~ Normal(level + season[0] + b @ [price, law], 0.06) }
    """).smooth(data)
    assert found.log_likelihood == pytest.approx(expected.llf + 7 * np.log(2 * np.pi), abs=1e-6)
    sds = np.sqrt(np.diag(expected.smoothed_state_cov[..., -1])[-2:])
    np.testing.assert_allclose(found.states["b"]["sd"], np.tile(sds, (len(data), 1)), rtol=1e-6)
    np.testing.assert_allclose(found.states["b"]["mean"][0], expected.smoothed_state[-2:, -1], 1e-6)
