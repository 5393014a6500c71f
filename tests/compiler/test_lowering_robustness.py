"""Whatever the text, the result is a Program or one of our errors, on the right line."""

import random
import re

import pytest

from driftline.common.errors import ModelError, Source
from driftline.compiler.compile import compile_model
from driftline.dsl.limits import MAX_EXPANDED_NESTING, MAX_NESTING
from driftline.dsl.parser import parse

MODEL = """time column="day", start=0, step=1/2
const n = 3; const A = [[1, 0], [0.5, 1]]
fn hill(a, b) = a^2 / (b + a^2)
param s ~ Truncated(Normal(0, 1), lower=0)
param P[2, 2] ~ Dirichlet(ones(2))
param rate = exp(-s)
state k, v[n], m[2]
counter c
input u from "U"
obs y[2] from "A", "B", z
output o = sum(v[1:]) + u
init { k ~ Categorical([0.5, 0.5]); v = zeros(n); m ~ MvNormal([0, 0], eye(2)) }
step {
  w[2] ~ Normal(0, var=dt)
  k' ~ Categorical(P[k])
  m'[0] = u' + w[0]
  m'[1] = (A @ m)[k'] if 0 <= k < 2 and not t > 9 else o
  d/dt v = [hill(v[i + 1], rate) if i < n - 1 else m'[0] for i in range(n)]
  d/dt c = max(concat(v, diag(A)), axis=0)
}
observe {
  y ~ StudentT(4, m, s)
  z ~ Binomial(round(c, to=1), p=0.5)
}
"""
TOKEN = re.compile(r'"[^"]*"|[\w.]+|<=|\S')
TOKENS = list(TOKEN.finditer(MODEL))
STRANGERS = [
    *[
        "0",
        "-1",
        "0.5",
        "1e308",
        "1e9",
        "inf",
        "None",
        "[]",
        "[0]",
        "[[1]]",
        "v[:0]",
        "(1,2)",
        "()",
        "t",
        "dt",
        "'",
        '"',
        ":",
        ",",
        "\\",
        "\x00",
        "é",
        "²",
        "\n",
    ],
    *[
        "load",
        "range",
        "mean",
        "transpose",
        "norm",
        "min",
        "Gamma",
        "Multinomial",
        "NormalMixture",
        "Truncated",
    ],
]


def error_of(text):
    try:
        compile_model(Source(text))
    except ModelError as error:
        return error
    return None


def parses(text):
    try:
        parse(Source(text))
    except ModelError:
        return False
    return True


def test_the_model_is_valid():
    assert error_of(MODEL) is None


def test_deleting_each_token_in_turn():
    refused = 0
    for token in TOKENS:
        text = MODEL[: token.start()] + " " + MODEL[token.end() :]
        error = error_of(text)
        if error is None:
            continue
        refused += 1
        assert error.hint
        assert not re.search(r"Token|[A-Z]{4}|\$", error.message + error.hint), str(error)
        line = MODEL.count("\n", 0, token.start()) + 1
        # A lost `}` is reported at its `{`, and a change that still parses may show further on.
        lost_brace = token[0] == "}" and "'{' is never closed" in error.message
        assert error.span.line == line or lost_brace or parses(text), str(error)
    assert refused > 0.9 * len(TOKENS)


def mutated(rng):
    """One to three edits, half of which swap a word for a word and so tend to parse."""
    text = MODEL
    for token in sorted(rng.sample(TOKENS, rng.choice([1, 1, 2, 3])), key=lambda t: -t.start()):
        alike = [t[0] for t in TOKENS if t[0][0].isalnum() == token[0][0].isalnum()]
        new = rng.choice(rng.choice([alike, alike, STRANGERS, [f"{token[0]} {token[0]}", ""]]))
        text = text[: token.start()] + new + text[token.end() :]
    return text[: rng.randrange(len(text))] if rng.random() < 0.05 else text


def test_mutated_text_gives_a_program_or_a_placed_error():
    rng = random.Random(7)
    errors = [error_of(mutated(rng)) for _ in range(400)]
    assert None in errors
    for error in filter(None, errors):
        assert error.span.place in str(error)


NESTINGS = ["-{}", "[{}][0]", "exp({})", "1 if u else {}", "u ^ {}", "[1, 2][{}]", "not {}"]


@pytest.mark.parametrize("form", NESTINGS)
def test_deep_nesting_is_refused(form):
    opening, closing = form.split("{}")
    text = f"input u\noutput a = {opening * 1200}u{closing * 1200}"
    assert f"more than {MAX_NESTING} levels" in error_of(text).message


@pytest.mark.parametrize("body", ["f{}(a)", "[f{}(a) for i in range(1)]", "[1, 2][f{}(a)]"])
def test_a_deep_chain_of_functions_is_refused(body):
    lines = [f"fn f{n + 1}(a) = {body.format(n)}" for n in range(150)]
    text = "\n".join(["fn f0(a) = a", *lines, "const b = f150(0)"])
    assert f"more than {MAX_EXPANDED_NESTING} levels" in error_of(text).message


def test_a_function_that_doubles_is_refused():
    lines = [f"fn f{n + 1}(a) = f{n}(f{n}(a))" for n in range(40)]
    text = "\n".join(["fn f0(a) = a", *lines, "const b = f40(0)"])
    assert "terms once it is written out" in error_of(text).message


@pytest.mark.parametrize(
    "expression",
    [
        "eye(1e6)",
        "diag(v)",
        "v[:, None] * v",
        "v[:, None] @ v[None, :]",
        "max(v[:, None], v)",
        "1 if v[:, None] > 0 else v",
        "[v for i in range(100)]",
        "concat([v for i in range(100)])",
        "ones(100, 100)[v]",
        "zeros(0, 1e15, 1e15)",
    ],
)
def test_a_huge_array_is_refused_before_it_is_made(expression):
    assert "too large" in error_of(f"const v = ones(1e5)\nconst a = {expression}").message


def test_too_many_large_arrays_are_refused():
    text = "input v[1e6]\noutput a = " + " + ".join(["v"] * 60)
    assert "array elements in all" in error_of(text).message
