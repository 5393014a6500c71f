"""The seasons of the cookbook, against NumPy and statsmodels."""

import numpy as np
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

import driftline
from driftline.common.errors import ModelError
from driftline.compiler.ir.evaluate import evaluate
from driftline.compiler.ir.functions import FUNCTIONS
from driftline.compiler.ir.graph import literal
from driftline.compiler.ir.traversal import walk
from driftline.render import model_facts

MODEL = """const n = 4; const p = 5
state level, s[n]
output fitted = level + {effect}
obs y
init {{ level ~ Flat(); s ~ Flat() }}
step {{ level' ~ Normal(level, 0.5); {step} }}
observe {{ y ~ Normal(fitted, 1) }}"""
WAVES = MODEL.format(step="s' ~ Normal(s, 0.3)", effect="s @ fourier_basis(t, n, period=p)")
DUMMY = MODEL.format(step="e ~ Normal(0, 0.3); s' = concat(e - sum(s), s[:-1])", effect="s[0]")


def basis(x, n, period):
    return evaluate(FUNCTIONS["fourier_basis"](literal(x), n, literal(period)), {})


@pytest.mark.parametrize("n", [1, 2, 5, 6])
def test_the_basis_is_each_harmonics_cosine_and_sine(n):
    x = np.array([[-3.2, 0], [7, 1000.5]])
    waves = [f(2 * np.pi * k * x / 52.18) for k in (1, 2, 3) for f in (np.cos, np.sin)]
    np.testing.assert_allclose(basis(x, n, 52.18), np.stack(waves[:n], -1), atol=1e-12)
    assert np.isnan(basis(x, n, 0.0)).all()


@pytest.mark.parametrize("period", [2, 7, 12, 365])
def test_a_full_basis_spans_every_season_that_adds_up_to_zero(period):
    full = basis(np.arange(period, dtype=float), period - 1, float(period))
    assert np.linalg.matrix_rank(full) == period - 1
    np.testing.assert_allclose(full.sum(axis=0), 0, atol=1e-9)


@pytest.mark.parametrize(
    ("text", "period", "season"),
    [
        (DUMMY, 5, {"seasonal": 5}),
        (WAVES, 5, {"freq_seasonal": [{"period": 5, "harmonics": 2}]}),
        (WAVES, 7.3, {"freq_seasonal": [{"period": 7.3, "harmonics": 2}]}),
    ],
    ids=["dummy", "trigonometric", "fractional"],
)
def test_a_drifting_season_has_the_usual_likelihood(text, period, season):
    y = np.random.default_rng(1).normal(size=40).cumsum()
    y[[9, 20]] = np.nan
    theirs = UnobservedComponents(y, "llevel", use_exact_diffuse=True, **season)
    expected = theirs.loglike(np.array([1, 0.5, 0.3]) ** 2) + 5 * np.log(2 * np.pi) / 2
    ours = driftline.parse(text).filter({"y": y}, set={"p": period})
    assert ours.log_likelihood == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("text", [WAVES, DUMMY], ids=["trigonometric", "dummy"])
def test_a_longer_season_needs_no_more_expressions(text):
    def size(period):
        program = driftline.parse(text.replace("n = 4", f"n = {period - 1}")).program
        return len(list(walk([*program.step.values.values(), program.outputs[0].value])))

    assert size(365) == size(13)


def test_the_size_of_a_basis_is_limited():
    for n in (0, 1001):
        with pytest.raises(ModelError, match="nbasis must be from 1 to 1,000"):
            driftline.parse(f"const b = fourier_basis(0, {n})")


def test_readings_are_plotted_over_the_output_that_they_are_centred_on():
    program = driftline.parse(
        """state x
        output twice = 2 * x; output rate = exp(x); output off = max(-5 - x^2, 0)
        obs a, b, c, d
        init { x ~ Normal(0, 1) }; step { x' = x }
        observe { a ~ Normal(twice, 1); b ~ Poisson(rate); c ~ LogNormal(x, 1); d ~ Normal() }"""
    ).program
    found = [model_facts.measurements(program, n, ()) for n in ("x", "twice", "rate", "off")]
    assert found == [[], ["a"], ["b", "c"], []]
