"""Check a filter's gradient against differences of its log-likelihood."""

import numpy as np

from driftline.common.options import Options
from driftline.compiler.kernels.module import flat_parameters
from driftline.inference import registry

from support.models import program_of

FILTERS = registry.methods_for("filter")


def likelihood_of(method, text, series):
    program = program_of(text)
    assert FILTERS[method].has_gradient(program)
    return program, FILTERS[method].likelihood(program, series, Options(1))


def differences(function, theta, step=2e-3):
    """Richardson's extrapolation of central differences, to the sixth order."""
    slopes = []
    for unit in np.eye(theta.size)[:-1]:
        values = function(theta + step * np.array([1, -1, 2, -2, 3, -3])[:, None] * unit)
        slopes.append(values @ [45, -45, -9, 9, 1, -1] / (60 * step))
    return slopes


def check(method, text, series, tolerance=1e-7, step=2e-3, **values):
    program, likelihood = likelihood_of(method, text, series)
    theta = flat_parameters(program, values, 1)

    def filtered(batch):
        inside = np.ones(len(batch), bool)
        return likelihood.evaluate(batch, inside, np.random.default_rng(0)).log_likelihood

    value, slopes = likelihood.gradient(theta, np.ones(1, bool))
    assert np.isfinite(value).all()
    np.testing.assert_allclose(value, filtered(theta), rtol=tolerance / 100)
    expected = differences(filtered, theta[0], step)
    np.testing.assert_allclose(slopes[0, :-1], expected, atol=tolerance * np.abs(expected).max())


def readings(rows, columns, missing=0.0, seed=0):
    rng = np.random.default_rng(seed)
    return np.where(rng.random((rows, columns)) < missing, np.nan, rng.normal(size=(rows, columns)))
