"""Vector distributions, correlation matrices and own densities, in PyMC against our own forms."""

import numpy as np
import pytest

from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import equal, symbol
from driftline.compiler.priors import Prior

from support.models import program_of, series_of
from support.pymc_models import Built

pytestmark = [pytest.mark.pymc, pytest.mark.study]
NAN = np.nan
COUNTS = [[2, 1], [NAN, 3], [NAN, NAN], [0, NAN]]


@pytest.mark.parametrize(
    "law",
    [
        "EulerMultinomial(6, [a, 2 * a], 0.3)",
        "MvStudentT(3 + a, [a, t], [[2, a / 9], [a / 9, 1]])",
        "Density(-y / a - log(a) if y >= 0 else -inf)",
        "ZeroInflatedPoisson(1 / (1 + a), a)",
    ],
)
def test_readings_with_empty_cells(law):
    text = f"param a ~ LogNormal(0, 1); obs y[2]; observe {{ y ~ {law} }}"
    program, built = program_of(text), Built(text, series_of(COUNTS))
    (draw,), point, prior = program.observe.draws, built.point(), Prior(program)
    density = draw.distribution.log_density(draw.value, equal(draw.value, draw.value))
    given = {
        draw.value: np.array(COUNTS),
        program.priors[0].value: built.values(point)["a"],
        symbol("time"): np.arange(4),
    }
    ours = evaluate_batch([density], given, 4)[0].sum() + prior.at(point[None])[0][0]
    assert built.logp(point) == pytest.approx(ours, abs=1e-10)
    built.assert_gradient(point)


def test_the_prior_of_a_correlation_matrix():
    text = "param R ~ LKJCorr(4, 1.5)"
    built = Built(text, series_of([[]]))
    point = built.point(reach=1)
    density, values = Prior(program_of(text)).at(point[None])
    assert built.logp(point) == pytest.approx(density[0], abs=1e-10)
    np.testing.assert_allclose(built.values(point)["R"], values["R"][0], atol=1e-12)
    built.assert_gradient(point)
