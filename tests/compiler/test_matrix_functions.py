"""Functions of arrays and matrices: NumPy, the kernels and both derivatives, against SciPy."""

import numpy as np
import pytest
from scipy import linalg, special, stats

from driftline.common.errors import DriftlineError, ModelError
from driftline.compiler.ir.evaluate import evaluate
from driftline.compiler.ir.graph import concat
from driftline.compiler.runtime.special import polygamma
from driftline.compiler.transforms.derivatives import jacobian
from driftline.compiler.transforms.reverse import vjp

from support.models import program_of, run, series_of

CASES = {
    "cumsum(M, axis=0)": lambda M: np.cumsum(M, 0),
    "cumsum(M[0])": lambda M: np.cumsum(M[0]),
    "prod(M, axis=1)": lambda M: np.prod(M, 1),
    "softmax(M + 1000)": lambda M: special.softmax(M, -1),
    "outer(M[0], M[1, :2])": lambda M: np.outer(M[0], M[1, :2]),
    "kron(M[:2, :3], M[:3, :2])": lambda M: np.kron(M[:2, :3], M[:3, :2]),
    "block_diag(M[0, 0], M[:2], M[1])": lambda M: linalg.block_diag(M[0, 0], M[:2], M[1]),
    "lgamma(M[0] ** 2 + 0.1)": lambda M: special.gammaln(M[0] ** 2 + 0.1),
    "inv(M)": np.linalg.inv,
    "solve(M, M[0])": lambda M: np.linalg.solve(M, M[0]),
    "cholesky(M @ transpose(M))": lambda M: np.linalg.cholesky(M @ M.T),
    "expm(M)": linalg.expm,
    "cdf(Normal(M[0, 0], 2), M[1])": lambda M: stats.norm(M[0, 0], 2).cdf(M[1]),
    "cdf(Gamma(2.5, 2), M[1])": lambda M: stats.gamma(2.5, scale=0.5).cdf(M[1]),
    "cdf(Beta(2, 3), M[1] / 2)": lambda M: stats.beta(2, 3).cdf(M[1] / 2),
    "cdf(StudentT(4, 0, 1), M[1])": lambda M: stats.t(4).cdf(M[1]),
    "cdf(Poisson(exp(M[1])), 2)": lambda M: stats.poisson(np.exp(M[1])).cdf(2),
}


def model_of(expressions, order):
    outputs = "\n".join(f"output f{k} = {text}" for k, text in enumerate(expressions))
    n = f"[{order}, {order}]"
    return f"input u{n}\nstate M{n}\n{outputs}\ninit {{ M = u }}\nstep {{ M' = u' }}"


@pytest.mark.parametrize("order", [3, 8])
@pytest.mark.parametrize("text", CASES)
def test_values_and_derivatives(text, order):
    program, reference = program_of(model_of([text], order)), CASES[text]
    value, leaf = program.outputs[0].value, program.states[0].symbol("state")
    rng = np.random.default_rng(order)
    M, direction = rng.normal(size=(2, order, order))
    weights = rng.normal(size=value.shape)
    np.testing.assert_allclose(evaluate(value, {leaf: M}), reference(M), rtol=1e-9, atol=1e-14)
    slope = (reference(M + 1e-6 * direction) - reference(M - 1e-6 * direction)) / 2e-6
    forward = evaluate(jacobian(concat([value]), [leaf]), {leaf: M}) @ direction.ravel()
    np.testing.assert_allclose(forward, slope.ravel(), rtol=1e-5, atol=1e-6)
    backward = evaluate(vjp({value: weights}, [leaf])[0], {leaf: M})
    assert (backward * direction).sum() == pytest.approx((weights * slope).sum(), 1e-5, 1e-6)


@pytest.mark.parametrize("method", ["bootstrap", "kalman"])
def test_kernels(method):
    texts = ["inv(M)", "solve(M, M[0])", "expm(M)"]
    rng = np.random.default_rng(0)
    plain = rng.normal(size=(15, 15))
    stiff = np.diag(-np.logspace(-6, 5, 15)) + np.diag(np.logspace(-6, 5, 15)[:-1], 1)
    inputs = [plain, stiff, 1e-12 * plain, plain - 60 * np.eye(15)]
    series = series_of([[]] * 4, inputs=np.array(inputs))
    states = run("filter", model_of(texts, 15), series, method, particles=3).states
    for k, text in enumerate(texts):
        for found, M in zip(states[f"f{k}"].mean, inputs, strict=True):
            expected = CASES[text](M)
            np.testing.assert_allclose(found, expected, atol=1e-10 * np.abs(expected).max())


@pytest.mark.parametrize("order", [2, 3])
def test_an_exponential_keeps_the_digits_of_a_decay_beside_a_constant(order):
    matrix = np.diag([-80.0, 0.0, -1e-9][:order])
    matrix[1, 0] = 80.0
    series = series_of([[]], inputs=matrix[None])
    (found,) = run("filter", model_of(["expm(M)"], order), series, "kalman").states["f0"].mean
    expected = np.diag(np.exp(matrix.diagonal()))
    expected[1, 0] = 1.0
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_singular_matrix_is_named():
    text = "input u[3, 3]\nstate x[3]\ninit { x = solve(u, ones(3)) }\nstep { x' = x }"
    with pytest.raises(DriftlineError) as caught:
        run("filter", text, series_of([[]], inputs=[np.arange(1, 10) / 10]), "bootstrap")
    assert "singular" in caught.value.hint


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("inv([[0.1, 0.2, 0.3], [0.4, 0.5, 0.6], [0.7, 0.8, 0.9]])", "is singular"),
        ("cholesky([[1, 2], [2, 1]])", "positive semi-definite"),
        ("cholesky([[1, 0.5], [0, 1]])", "not symmetric"),
        ("expm([1, 2])", "needs a square matrix"),
        ("kron(ones(2000, 2), ones(2000, 2))", "elements"),
        ("cdf(Dirichlet([1, 1]), 0.5)", "has no cdf"),
        ("cdf(3, 0.5)", "expected one distribution"),
    ],
)
def test_refusals(text, words):
    with pytest.raises(ModelError, match=words):
        program_of(f"const c = {text}")


@pytest.mark.parametrize("order", [1, 2, 3])
def test_polygamma(order):
    x = [1e-3, 0.7, 19.9, 20.0, 1e4, -2.3]
    found = [polygamma.py_func(float(order), value) for value in x]
    np.testing.assert_allclose(found, special.polygamma(order, x), rtol=1e-12)
