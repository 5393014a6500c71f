import numpy as np
import pytest

from driftline.compiler import linalg
from driftline.compiler.ir import arrays
from driftline.compiler.ir.evaluate import evaluate
from driftline.compiler.ir.graph import apply, concat, literal, symbol, where
from driftline.compiler.ir.operations import OPERATIONS
from driftline.compiler.ode.system import TIME, solution, state_symbol
from driftline.compiler.transforms.derivatives import jacobian
from driftline.compiler.transforms.reverse import gradient, vjp

from support.models import program_of
from support.operations import applied

X = symbol("state", "x", (3,))
AT = np.array([0.3, 0.55, 0.8])


def weights_for(value):
    return np.random.default_rng(1).normal(size=value.shape)


def assert_matches_jacobian(value, constants=None):
    values, weights = {**(constants or {}), X: AT}, weights_for(value)
    found = evaluate(vjp({value: weights}, [X])[0], values)
    assert np.isfinite(found).all()
    expected = weights.ravel() @ evaluate(jacobian(value, [X]), values)
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("name", [name for name, op in OPERATIONS.items() if op.partials])
def test_each_operation(name):
    assert_matches_jacobian(applied(name, X, X[::-1, None] * 0.9))


@pytest.mark.parametrize(
    "text",
    [
        "tanh(W @ x) @ (W * x)",
        "(diag(x) @ transpose(W * x))[::-1]",
        "[max(x * x), min(x), norm(x), mean(W * x)]",
        "sqrt(x - 0.5) if x > 0.5 else x^3",
        "sum(sqrt(x - 0.5)) if x[0] > 0.5 else x[1]",
        "(W * log(x - 1)) @ log(x - 1) if x[0] > 0.5 else x[1:]",
        "sqrt(x - 0.5)[1:] * x[0]",
        "sqrt(x - 0.5)[floor(2 * x[2])] * concat(x, W[0])",
        "(W * x)[floor(2 * x[2])]",
    ],
)
def test_array_operations_and_untaken_sides(text):
    model = f"const W = [[1, 0, 2], [0, 3, 0]]\nstate x[3]\noutput f = {text}\n"
    program = program_of(model + "init { x = 0 }\nstep { x' = x }")
    assert_matches_jacobian(program.outputs[0].value, program.constants)


def test_an_unknown_product_of_zero_and_infinity_is_not_called_zero():
    root = apply("sqrt", X)
    assert np.isnan(evaluate(gradient(root * root, [X])[0], {X: np.zeros(3)})).all()
    clipped = apply("sqrt", apply("maximum", X, 0.0))
    assert not evaluate(gradient(clipped, [X])[0], {X: -AT}).any()


@pytest.mark.parametrize("order", [3, 8])
def test_factors_and_solves(order):
    rng = np.random.default_rng(2)
    wide = apply("sin", arrays.matmul(rng.normal(size=(order * (order + 2), 3)), X))
    wide = arrays.reshape(wide, (order, order + 2))
    lower = linalg.cholesky(arrays.matmul(wide, arrays.transpose(wide)))
    value = concat([lower, linalg.solve_lower(lower, wide[:, 0]), linalg.triangularise(wide)])
    weights = weights_for(value)
    slopes = [
        weights @ (evaluate(value, {X: AT + h}) - evaluate(value, {X: AT - h})) / 2e-6
        for h in 1e-6 * np.eye(3)
    ]
    found = evaluate(vjp({value: weights}, [X])[0], {X: AT})
    np.testing.assert_allclose(found, slopes, rtol=1e-6)


def test_a_solution_with_a_moving_switch():
    y = state_symbol(2)
    rates = concat([-X[0] * y[0] * y[1], where(X[1] > TIME, X[0] * X[2], 0.0) - y[1]])
    assert_matches_jacobian(solution(rates, X[1:], literal(0.0), 2 * X[2], 1e-10))
