import numpy as np
import pytest

from driftline.compiler.ir.evaluate import evaluate
from driftline.compiler.ir.graph import symbol
from driftline.compiler.ir.operations import OPERATIONS
from driftline.compiler.transforms.derivatives import AFFINE, CONSTANT, NONLINEAR, degrees, jacobian

from support.models import program_of
from support.operations import applied

X = symbol("state", "x", (3,))
AT = np.array([0.3, 0.55, 0.8])


def expression(text):
    model = f"const W = [[1, 0, 2], [0, 3, 0]]\nstate x[3]\noutput f = {text}\n"
    program = program_of(model + "init { x = 0 }\nstep { x' = x }")
    return program.outputs[0].value, program.constants


def assert_matches_differences(value, constants):
    shifts = 1e-6 * np.eye(3)
    ahead, behind = (
        np.array([evaluate(value, {**constants, X: AT + sign * h}).ravel() for h in shifts])
        for sign in (1, -1)
    )
    found = evaluate(jacobian(value, [X]), {**constants, X: AT})
    np.testing.assert_allclose(found, (ahead - behind).T / 2e-6, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("name", [name for name, op in OPERATIONS.items() if op.partials])
def test_each_operation(name):
    assert_matches_differences(applied(name, X, X[::-1] * 0.9), {})


@pytest.mark.parametrize(
    "text",
    [
        "tanh(W @ x) @ (W * x)",
        "(diag(x) @ transpose(W * x))[::-1]",
        "[max(x * x), min(x), norm(x), mean(W * x)]",
        "sqrt(x - 0.5) if x > 0.5 else x^3",
        "x[floor(2 * x[2])] * concat(x, W[0])",
    ],
)
def test_array_operations(text):
    assert_matches_differences(*expression(text))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[x[0] * x[1], x[0] * x[2], x[1]^2]", [AFFINE, NONLINEAR, CONSTANT]),
        ("W @ x", [AFFINE, CONSTANT]),
        ("[x[0] / x[1], x[1] / x[0]]", [AFFINE, NONLINEAR]),
        ("[x[0] if x[1] > 0 else 1, 1 if x[0] > 0 else 2]", [AFFINE, NONLINEAR]),
        ("[sum(x), max(x), x @ x]", [AFFINE, NONLINEAR, NONLINEAR]),
    ],
)
def test_degrees_in_some_elements(text, expected):
    value, constants = expression(text)
    assert degrees([value], {X: [True, False, True]}, constants)[value].tolist() == expected
