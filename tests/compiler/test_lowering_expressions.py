"""Expressions mean what the same text means to Python and NumPy."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from driftline.common.errors import Source
from driftline.compiler.compile import compile_model
from driftline.compiler.ir.evaluate import evaluate
from driftline.dsl.limits import MAX_AXES

RNG = np.random.default_rng(1)
VALUES = {
    "a": np.float64(1.7),
    "b": np.float64(-0.6),
    "i": np.int64(1),
    "k": np.array([1, 0, 1]),
    "v": RNG.normal(size=4),
    "M": RNG.normal(size=(3, 4)),
    "T": RNG.normal(size=(2, 3, 4)),
}
NUMPY = {name: getattr(np, name) for name in dir(np) if not name.startswith("_")} | {
    "norm": np.linalg.norm,
    "sum": lambda x, axis=None: np.sum(list(x), axis),
}


def lowered(expression, kind="input", **changes):
    """An expression's value, and whether its checks hold, with VALUES as inputs or consts."""
    values, lines = VALUES | changes, []
    for name, value in values.items():
        shape = list(np.shape(value)) or ""
        lines.append(f"{kind} {name}{shape}" + (" = 0" if kind == "const" else ""))
    text = "\n".join([*lines, f"output result = {expression}"])
    program = compile_model(Source(text), values if kind == "const" else {})
    given = program.known | {u.symbol("input"): values[u.name] for u in program.inputs}
    output = program.outputs[0]
    return evaluate(output.value, given), all(evaluate(c.holds, given) for c in output.checks)


def assert_as_numpy(expression, kind):
    expected = np.asarray(eval(expression.replace("^", "**"), NUMPY | VALUES), float)
    result, holds = lowered(expression, kind)
    assert holds
    assert result.shape == expected.shape
    assert_allclose(result, expected, rtol=1e-12, atol=1e-14, err_msg=expression)


@pytest.mark.parametrize("kind", ["input", "const"])
@pytest.mark.parametrize(
    "expression",
    [
        "-a^2 + 2^-a - 2**a**b * 3",
        "a - b - 1 + a / b / 2 * 3 - +b",
        "a % b + b % a + a // b + 1 // 0.1",
        "1_000 * .5 + 2. * 1e-2 + 1E+1",
        "[b < 0 < a, b < a < 1, a == a != b, a >= a > b, not a < b, not a]",
        "[a and b, 0 and b, a or b, 0 or b, a < 0 or b < 0 and i == 1, not i or a > 9]",
        "1 if a < 0 else 2 if b < 0 else 3",
        "(a > 0 if b > 0 else a < 0) + 1",
        "(v > 0) * v + M",
        "M @ v + k",
        "k @ M @ transpose(M) * 2",
        "v @ v",
        "v[:, None] * v[None, :]",
        "[[a, 1], [0, b],] @ v[:2]",
        "[v[j] * j for j in range(3, -1, -1)]",
        "[[j * m + a for j in range(2)] for m in range(1, 4)]",
        "[j * m for j in range(4) if j != 2 for m in range(j)]",
        "[exp(v[j % 4]) * j + a for j in range(20)]",
        "[sum(row) for row in M]",
        "[a for a in v]",
        "sum(v[j]^2 for j in range(4)) + sum(v[:0])",
        "[v[j + 1] if j < 3 else 0 for j in range(4)]",
        "[1 if j < 3 and v[j + 1] > 0 else 0 for j in range(4)]",
        "[v[j + 1] if a > 0 and j < 3 else 0 for j in range(4)]",
        "[0 if a < 0 or j == 3 else v[j + 1] for j in range(4)]",
        "sum(M, axis=0) + mean(M, 0) + norm(v) + max(v) - min(M)",
        "concat([v, k]) + concat((k, v))",
        "concat([v[:j] for j in range(3)])",
        "zeros((2, 3)) + ones([2, 3]) + eye(3)[:2] + diag(k)[1:]",
        "clip(v, -0.5, 0.5) + hypot(a, b) + atan2(a, b) + round(3 * v) + pi",
    ],
)
def test_as_in_numpy(expression, kind):
    assert_as_numpy(expression, kind)


@pytest.mark.parametrize("kind", ["input", "const"])
def test_every_mix_of_subscripts(kind):
    subscripts = ["-1", "i", "k", "::-2", "k[:2, None]", "None"]
    for count in (1, 2, 3):
        for key in itertools.product(subscripts, repeat=count):
            expression = f"T[{', '.join(key)}]"
            if eval(expression, dict(VALUES)).ndim <= MAX_AXES:
                assert_as_numpy(expression, kind)


@pytest.mark.parametrize(
    ("expression", "changes", "holds"),
    [
        ("v[i]", {"i": 3}, True),
        ("v[i]", {"i": 4}, False),
        ("v[i]", {"i": -1}, False),
        ("v[i]", {"i": 0.5}, False),
        ("M[i, 0]", {"i": 3}, False),
        ("M[0, i]", {"i": 3}, True),
        ("v[k]", {"k": [0, 9, 1]}, False),
        ("v[i] if i < 4 else 0", {"i": 9}, True),
        ("0 if i > 3 else v[i]", {"i": 9}, True),
        ("v[i] if i < 10 else 0", {"i": 9}, False),
        ("(v[i] if a > 0 else 0) if i < 4 else 0", {"i": 9}, True),
        ("i < 4 and v[i] > 0", {"i": 9}, True),
        ("i > 3 or v[i] > 0", {"i": 9}, True),
        ("4 > i > v[i]", {"i": 9}, True),
        ("v[k] if k < 4 else 0", {"k": [0, 9, 1]}, True),
        ("v[k] if k > 0 else 0", {"k": [0, 9, 1]}, False),
        ("M[:, k] if k < 4 else 0", {"k": [0, 9, 1]}, True),
        ("M[k] if k[:, None] < 3 else 0", {"k": [0, 9, 1]}, True),
        ("sum(v[k]) if k < 4 else 0", {"k": [0, 9, 1]}, False),
        ("v[k][::-1] if k < 4 else 0", {"k": [9, 0, 1]}, False),
        ("log(b) if b > 0 else 0", {}, True),
    ],
)
def test_a_run_time_index_is_checked_only_where_it_is_used(expression, changes, holds):
    result, held = lowered(expression, **changes)
    assert held == holds
    assert np.isfinite(result).all() == holds


def test_a_long_sum():
    result, _ = lowered(" + ".join(f"{n} * a" for n in range(2000)))
    assert_allclose(result, 1.7 * 1999 * 1000)


def test_rounding_to_a_multiple():
    assert lowered("round(a, to=0.5)")[0] == 1.5
