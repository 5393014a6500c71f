"""NUTS against dense Gaussians and quadrature."""

import numpy as np
import pytest
from scipy import stats

from driftline.common.errors import DataError
from driftline.common.progress import reporting_to
from driftline.inference.core.job import Services
from driftline.inference.parameters.divergences import trajectory_concerns
from driftline.inference.parameters.nuts.fitting import run_nuts, to_pymc

from support.gaussian import AUTOREGRESSION, autoregression
from support.models import job_of, program_of, series_of
from support.pymc_models import Built

pytestmark = pytest.mark.pymc
DATA = np.array([0.3, 1.1, np.nan, 2.4, 1.7, 0.2, -0.9, 0.4])


def nuts(program, series, seed, **options):
    return run_nuts(job_of("smooth", program, series, "nuts", seed, **options), Services())


def assert_mean(draws, expected):
    import arviz

    assert abs(draws.mean() - expected) < 4.5 * draws.std() / np.sqrt(arviz.ess(draws))


def test_posterior_matches_quadrature_at_a_small_scale(capfd):
    unit = 1e-4
    text = f"""param s ~ HalfNormal({unit}); param twice = 2 * s; state x; obs y
    init {{ x ~ Normal(0, {unit}) }}; step {{ x' ~ Normal(0.8 * x, s) }}
    observe {{ y ~ Normal(x, {unit / 2}) }}"""
    seen = []
    with reporting_to(lambda *report: seen.append(report)):
        run = nuts(program_of(text), series_of(DATA * unit), 1)
    grid = np.arange(0.01, 5, 0.02)
    joints = [autoregression(DATA, step_sd=s, noise_sd=0.5) for s in grid]
    weights = np.exp([joint.log_likelihood for joint in joints]) * stats.halfnorm.pdf(grid)
    assert_mean(run.draws["s"] / unit, np.average(grid, weights=weights))
    means, sds = np.swapaxes([joint.smoothed()[:, :, 0] for joint in joints], 0, 1)
    for row, path in enumerate(np.moveaxis(run.paths["x"] / unit, -1, 0)):
        assert_mean(path, weights @ means[:, row] / weights.sum())
        assert_mean(path**2, weights @ (means**2 + sds**2)[:, row] / weights.sum())
    assert run.draws["twice"] == pytest.approx(2 * run.draws["s"])
    assert run.sample_stats["diverging"].shape == (4, 1000)
    assert not any(concern.serious for concern in run.concerns)
    assert seen[-1][1] == seen[-1][2] and capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("diverging", "too_deep", "expected"),
    [
        (0, 200, []),
        (8, 0, [("divergences", False)]),
        (9, 0, [("divergences", True)]),
        (0, 201, [("tree-depth", False)]),
    ],
)
def test_divergent_and_overlong_trajectories_are_reported(diverging, too_deep, expected):
    order = np.arange(4000).reshape(4, 1000)
    stats = {"diverging": order < diverging, "reached_max_treedepth": order < too_deep}
    assert [(concern.code, concern.serious) for concern in trajectory_concerns(stats)] == expected


def test_a_seed_gives_the_same_numbers_on_any_threads():
    program = program_of("param m ~ Normal(0, 1); obs y; observe { y ~ Normal(m, 1) }")
    one, two = (
        nuts(program, series_of([1.0]), 5, threads=threads, draws=100).draws["m"]
        for threads in (1, 2)
    )
    np.testing.assert_array_equal(one, two)
    assert_mean(one, 0.5)


def test_the_model_starts_at_the_smoothed_path():
    import pytensor

    model = to_pymc(program_of(AUTOREGRESSION), series_of(DATA))
    assert model.named_vars_to_dims["x"] == ("time",)
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        [path] = model.replace_rvs_by_values([model["x"]])
        start = model.compile_fn(path)(model.initial_point())
    assert start == pytest.approx(autoregression(DATA).smoothed()[0, :, 0], abs=0.01)


def test_a_model_with_nothing_unknown():
    text = "state x; obs y; init { x = 1 }; step { x' = 2 * x }; observe { y ~ Normal(x, 1) }"
    run = nuts(program_of(text), series_of([1.0, 2.0, 3.0]), 1, draws=10)
    assert run.states["x"].mean == pytest.approx([1, 2, 4])


@pytest.mark.parametrize(
    ("law", "data"),
    [("Gamma(2, m[0])", [1, 0]), ("Poisson(m[0])", [1, 0.5]), ("Normal(m[k], 1)", [1, 1])],
)
def test_impossible_data_is_refused_with_its_row(law, data):
    text = f"param m[2] ~ HalfNormal(1); input k; obs y; observe {{ y ~ {law} }}"
    with pytest.raises(DataError, match="row 2"):
        nuts(program_of(text), series_of(data, inputs=[0, 2]), 1)


def test_data_that_no_finite_state_allows_is_refused_with_its_row():
    text = """state x; obs y; init { x ~ Binomial(10, 0.5) }; step { x' = x }
    observe { y ~ Binomial(x, 0.5) }"""
    with pytest.raises(DataError, match=r"row 2.*y = 50"):
        nuts(program_of(text), series_of([3, 50, 4]), 1)


@pytest.mark.parametrize(
    ("law", "whole", "lower", "upper"),
    [
        ("Normal(0.05, 0.05)", stats.norm(0.05, 0.05), 0, None),
        ("Normal(0, 1e-3)", stats.norm(0, 1e-3), None, 0),
        ("Normal(1, 0.1)", stats.norm(1, 0.1), 0, 1000),
        ("StudentT(4, 0, 50)", stats.t(4, 0, 50), 0, None),
        ("Cauchy(0, 0.01)", stats.cauchy(0, 0.01), 0, None),
        ("Laplace(0, 2)", stats.laplace(0, 2), 0, 1),
        ("Gamma(2, 1)", stats.gamma(2), 5, 7),
        ("Exponential(100)", stats.expon(0, 0.01), 0.02, None),
        ("LogNormal(0, 1)", stats.lognorm(1), None, 0.01),
    ],
)
def test_a_truncated_prior_starts_in_its_bulk(law, whole, lower, upper):
    bounds = {"lower": lower, "upper": upper}
    given = ", ".join(f"{key}={bound}" for key, bound in bounds.items() if bound is not None)
    text = f"param m[2] ~ Truncated({law}, {given}); obs y; observe {{ y ~ Normal(sum(m), 1) }}"
    built = Built(text, series_of([1.0]))
    low, high = (0 if lower is None else whole.cdf(lower), 1 if upper is None else whole.cdf(upper))
    share = (whole.cdf(built.values(built.start)["m"]) - low) / (high - low)
    assert ((share > 0.01) & (share < 0.99)).all()
