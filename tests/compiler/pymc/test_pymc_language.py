"""Past readings and the functions of matrices in the PyMC model."""

import numpy as np
import pytest
from scipy import linalg, special, stats

import driftline
from driftline.compiler.pymc.script import pymc_script
from driftline.compiler.transforms.past import fully_read

from support.models import program_of, series_of
from support.pymc_models import Built

pytestmark = pytest.mark.pymc


def test_functions():
    built = Built(
        """
        param M[2, 2] ~ Normal(0, 1)
        input u
        obs y[12]
        observe {
          tails = [cdf(Normal(0, 1), M[0, 0]), cdf(Gamma(2, 1), exp(M[0, 1])),
                   cdf(StudentT(4, 0, 1), M[1, 0]), cdf(Beta(2, 3), sigmoid(M[1, 1]))]
          y ~ Normal(concat(solve(M + eye(2), [1, u]), expm(u * M)[0], tails, softmax(M[0]),
                            cumsum(M[1]) * prod(M) + lgamma(3 + M[0])), 1)
        }
        """,
        series_of(np.zeros((2, 12)), inputs=[0.5, 2.0]),
    )
    point = built.point()
    M = point.reshape(2, 2)
    laws = stats.norm(), stats.gamma(2), stats.t(4), stats.beta(2, 3)
    at = M[0, 0], np.exp(M[0, 1]), M[1, 0], special.expit(M[1, 1])
    tails = [law.cdf(x) for law, x in zip(laws, at, strict=True)]
    rest = [*tails, *special.softmax(M[0]), *(M[1].cumsum() * M.prod() + special.gammaln(3 + M[0]))]
    means = [
        [*linalg.solve(M + np.eye(2), [1, u]), *linalg.expm(u * M)[0], *rest] for u in (0.5, 2)
    ]
    expected = stats.norm.logpdf(means).sum() + stats.norm.logpdf(M).sum()
    assert built.logp(point) == pytest.approx(expected)
    built.assert_gradient(point)


AUTOREGRESSION = """
param phi ~ Normal(0, 1)
state previous
obs y
init { previous = 0 }
step { previous' = y }
observe { y ~ Normal(phi * previous, 1) }
"""


def test_a_script_reads_past_readings_and_refuses_an_empty_one(tmp_path):
    script, path = {"__name__": "script"}, tmp_path / "data.csv"
    source = pymc_script(fully_read(program_of(AUTOREGRESSION)))
    exec(compile(source, "script", "exec"), script)
    path.write_text("time,y\n0,1\n1,2\n2,0.5\n")
    model = script["build_model"](script["read_data"](path))
    expected = stats.norm.logpdf([0.3, 1, 2 - 0.3, 0.5 - 0.6]).sum()
    assert model.compile_logp(mode="FAST_COMPILE")({"phi": 0.3}) == pytest.approx(expected)
    path.write_text("time,y\n0,1\n1,\n2,0.5\n")
    with pytest.raises(ValueError, match="needs one before every step"):
        script["read_data"](path)


def test_an_empty_past_reading_is_a_free_variable():
    model = driftline.parse(AUTOREGRESSION).to_pymc({"y": [1, np.nan, 0.5]})
    found = model.compile_logp(mode="FAST_COMPILE")({"phi": 0.3, "y noise": np.array([0.0, 0.7])})
    assert found == pytest.approx(stats.norm.logpdf([0.3, 0, 0.7, 1, 0.5 - 0.3 * 1.0]).sum())
