"""Diagnostics and verdicts on simulated draws whose truth is known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from driftline.common.concerns import Concern
from driftline.common.errors import UsageError
from driftline.inference.core.results import PointEstimate, Run
from driftline.inference.diagnostics.convergence import convergence_concerns, diagnose, sharpened
from driftline.inference.diagnostics.verdict import compare

pytestmark = pytest.mark.pymc

DIVERGED = Concern("divergences", "3 draws diverged.", "Use --another-flag.", serious=True)


@pytest.fixture
def normal():
    rng = np.random.default_rng(1)

    def draws(count=1000, *shape, rho=0.0, chains=4):
        """Stationary AR(1) chains of standard normals."""
        noise = rng.normal(size=(chains, count + 100, *shape))
        return lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=1)[:, 100:]

    return draws


def judge(*sides):
    runs = [
        Run(name, **(side if isinstance(side, dict) else {"draws": {"a": side}}))
        for name, side in zip("ABC", sides, strict=False)
    ]
    return compare(runs, dict.fromkeys("ABC", 2.0), lambda row: f"row {row + 1}")


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_errors_match_the_closed_forms_for_an_autoregression(normal, scale):
    rho, n = 0.6, 8000
    found = diagnose(scale * normal(n // 4, 20, rho=rho))
    ess = n * (1 - rho) / (1 + rho)
    assert np.median(found.ess) == pytest.approx(ess, rel=0.1)
    # The error is the larger of two estimates, so it may lean high.
    assert 0.95 < np.median(found.mcse) / (scale / np.sqrt(ess)) < 1.25
    assert (
        0.95
        < np.median(found.mcse_sd) / scale / np.sqrt((1 + rho**2) / (1 - rho**2) / 2 / n)
        < 1.25
    )


def test_an_error_shared_by_a_chain_counts(normal):
    draws = normal()
    draws += np.array([-0.06, -0.02, 0.02, 0.06])[:, None] - draws.mean(axis=1, keepdims=True)
    assert diagnose(draws).mcse >= np.std([-0.06, -0.02, 0.02, 0.06], ddof=1) / 2 - 1e-12


def test_poor_draws_are_serious(normal):
    def serious(draws):
        return [c.code for c in convergence_concerns({"a": diagnose(draws)}, False) if c.serious]

    assert not serious(normal()) and not serious(np.full((4, 100), 0.1))
    assert serious(normal() + np.arange(4)[:, None])[0] == "high-r-hat"
    assert serious(normal(chains=1) + np.linspace(0, 4, 1000))[0] == "high-r-hat"
    assert serious(normal(10))[-1] == "low-ess"
    assert serious(np.where(normal() > 3, np.nan, 1))[0] == "draws-not-finite"


def test_correct_pairs_agree_and_half_an_sd_is_caught(normal):
    for _ in range(20):
        assert judge(normal(500, 3), normal(500, 3, rho=0.5)).outcome == "agree"
        shifted = judge(normal(500, 3), normal(500, 3, rho=0.5) + np.array([0, 0.5, 0]))
        assert (shifted.outcome, shifted.worst[0].name) == ("disagree", "a[1]")


def test_a_certain_but_tiny_difference_is_agreement(normal):
    verdict = judge(normal(20_000), normal(20_000) + 0.05)
    assert abs(verdict.worst[0].size) > verdict.threshold * verdict.worst[0].error
    assert verdict.outcome == "agree"
    assert verdict.effort["A"].ess_per_second == pytest.approx(40_000, rel=0.1)


def test_spread_is_compared(normal):
    verdict = judge(normal(), 1.4 * normal())
    assert (verdict.outcome, verdict.worst[0].statistic) == ("disagree", "sd")


def test_paths_are_compared_when_both_sides_have_them(normal):
    def side(paths):
        return {"draws": {"a": normal()}, "paths": {"x": paths}}

    alike = judge(side(normal(300, 40, 2)), side(normal(300, 40, 2)))
    assert (alike.outcome, alike.tests) == ("agree", 162)
    assert alike.threshold > judge(normal(), normal()).threshold + 1
    bent = normal(300, 5, 2)
    bent[:, :, 3, 1] += 0.6
    assert "mean of x[1] at row 4" in judge(side(normal(300, 5, 2)), side(bent)).reasons[0]
    assert judge(side(bent), normal()).tests == 2


def test_constants_are_compared_up_to_rounding():
    assert judge(np.full((4, 50), 0.3), np.full((4, 50), 0.1 + 0.2)).outcome == "agree"
    assert judge(np.zeros((4, 50)), np.zeros((4, 50))).outcome == "agree"
    assert judge(np.full((4, 50), 0.3), np.full((4, 50), 0.31)).outcome == "disagree"


def test_draws_that_leave_half_an_sd_open_are_inconclusive(normal):
    first, second = normal(50), normal(50)
    second += first.mean() - second.mean() + 0.29
    first += (
        np.array([-0.15, -0.15, 0.15, 0.15])[:, None] - first.mean(1, keepdims=True) + first.mean()
    )
    verdict = judge(first, second)
    assert verdict.outcome == "inconclusive"
    assert "could hide" in verdict.reasons[0] and "--draws" in verdict.reasons[0]


@pytest.mark.parametrize(
    ("shift", "diverging", "outcome"),
    [
        (0, 3, "inconclusive"),
        (0.5, 3, "inconclusive"),
        (3, 3, "disagree"),
        (3, 900, "inconclusive"),
    ],
)
def test_a_failed_diagnostic_excuses_all_but_a_gross_difference(normal, shift, diverging, outcome):
    stats = {"diverging": np.arange(4000).reshape(4, -1) < diverging}
    side = {"draws": {"a": normal() + shift}, "concerns": [DIVERGED], "sample_stats": stats}
    verdict = judge(normal(), side)
    assert verdict.outcome == outcome
    assert "--another-flag" in verdict.reasons[-1]


def test_stuck_chains_explain_any_difference(normal):
    assert judge(normal(), normal() + np.array([5, 6, 7, 8])[:, None]).outcome == "inconclusive"


def test_a_third_method_is_judged_too(normal):
    failed = {"draws": {"a": normal()}, "concerns": [DIVERGED]}
    assert judge(normal(), normal(), failed).outcome == "inconclusive"
    assert judge(normal(), failed, normal() + 0.5).outcome == "disagree"


def test_runs_that_share_nothing_cannot_agree(normal):
    with pytest.raises(UsageError, match="nothing to compare"):
        judge(normal(), {"draws": {"b": normal()}})


@pytest.mark.parametrize(
    ("offset", "outcome"), [(0.2, "agree"), (1.5, "inconclusive"), (6.0, "disagree")]
)
@pytest.mark.parametrize("method", ["mle", "odsa"])
def test_a_most_likely_value_conflicts_only_outside_the_posterior(method, offset, outcome):
    rng = np.random.default_rng(1)
    drawn = Run("smc", draws={"a": rng.normal(size=(4, 500))})
    drawn.paths["x"] = rng.normal(size=(4, 500, 3))
    point = Run(method)
    if method == "mle":
        point.estimates["a"] = PointEstimate(np.array(offset), np.array(0.1))
    else:
        point.best_path = {"a": np.zeros(3), "x": np.array([0.0, offset, 0.0])}
    assert compare([drawn, point], {"smc": 1, method: 1}, str).outcome == outcome


def test_rare_whole_values_raise_no_alarm_but_a_shift_in_their_chance_does():
    rng, chances = np.random.default_rng(2), np.geomspace(1e-6, 0.5, 300)

    def side(chances):
        return {"paths": {"alive": 1.0 * (rng.random((4, 1000, len(chances))) < chances)}}

    assert judge(side(chances), side(chances)).outcome == "agree"
    assert judge(side(chances), side(np.append(0.02, chances[1:]))).outcome == "disagree"


def with_moments(paths):
    """From paths as (path, chain, draw, row)."""
    return {
        "paths": {"x": paths[0]},
        "path_moments": {"x": np.array([paths.mean(0), paths.var(0)])},
    }


def test_many_paths_settle_a_heavy_tailed_count_and_half_an_sd_is_still_caught():
    rng = np.random.default_rng(3)

    def side(scale=1, shift=0):
        """An outbreak that has nearly always died out. The sd is 2.4."""
        shape = 64, 4, 500, 5
        return with_moments(
            1.0 * shift + scale * (rng.random(shape) < 0.007) * rng.geometric(0.05, shape)
        )

    first, second = side(), side()
    assert judge({"paths": first["paths"]}, {"paths": second["paths"]}).outcome == "inconclusive"
    assert judge(first, second).outcome == "agree"
    for wrong, statistic in [(side(scale=1.5), "sd"), (side(shift=1.2), "mean")]:
        verdict = judge(first, wrong)
        assert (verdict.outcome, verdict.worst[0].statistic) == ("disagree", statistic)


@pytest.mark.parametrize("shared", [0.0, 0.3, 1.0])
def test_the_errors_of_related_paths_match_the_closed_forms(normal, shared):
    many, n = 16, 2000
    own = np.moveaxis(normal(n // 4, many, 40), 2, 0)
    paths = np.sqrt(shared) * normal(n // 4, 40) + np.sqrt(1 - shared) * own
    found = sharpened(diagnose(paths[0]), paths.mean(0), paths.var(0))
    assert found.sd == pytest.approx(paths.std(axis=(0, 1, 2)))
    of_mean, of_sd = (np.sqrt((r + (1 - r) / many) / n) for r in (shared, shared**2))
    assert 0.95 < np.median(found.mcse) / of_mean < 1.25
    assert 0.95 < np.median(found.mcse_sd) / (of_sd / np.sqrt(2)) < 1.25
