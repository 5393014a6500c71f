import numpy as np
import pytest
from scipy import signal

from driftline.inference.diagnostics.convergence import diagnose, import_arviz


@pytest.mark.pymc
@pytest.mark.parametrize("memory", [-0.5, 0.0, 0.9, 0.999])
@pytest.mark.parametrize("length", [200, 501])
def test_the_diagnostics_are_those_of_arviz(memory, length):
    arviz, noise = import_arviz(), np.random.default_rng(1).standard_t(4, (4, length))
    draws = signal.lfilter([1], [1, -memory], noise).round(1)  # with ties
    found = diagnose(draws)
    assert found.ess == pytest.approx(float(arviz.ess(draws)), rel=0.02)
    tails = arviz.ess(draws, method="tail", prob=(0.05, 0.95))
    assert found.ess_tail == pytest.approx(float(tails), rel=0.05)
    assert found.r_hat == pytest.approx(float(arviz.rhat(draws)), rel=1e-3)
    between = draws.mean(axis=1).std(ddof=1) / 2
    assert found.mcse == pytest.approx(max(np.ravel(arviz.mcse(draws))[0], between), rel=1e-3)
