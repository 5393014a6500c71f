"""Model files in any encoding, and any text at all, give a model or one of our errors."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from driftline.common.errors import ModelError, Source
from driftline.compiler.compile import compile_model
from driftline.dsl.parser import parse, read_source

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)

MODEL = """# Café
time start=0, step=0.5
const w = [1, 2]
param s ~ HalfNormal(1)
fn f(a) = a ** 2 if a > 0 else -a
state x[2]
obs y from "Año"
init { x ~ Normal(0, 1) }
step { e[2] ~ Normal(0, s); x' = [f(x[i]) for i in range(2)] + e * dt }
observe { y ~ Normal(w @ x, sigma=1) }
"""
TOKENS = re.findall(r'"\w+"|[\w.]+|\*\*|\S|\n', MODEL.partition("\n")[2])
OTHERS = [
    "1e999",
    "0",
    "-1",
    "d/dt",
    "load",
    "σ",
    "'",
    '"',
    "\\",
    "\0",
    ":",
    "%",
    "not",
    "10000000",
]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_of_a_model(tmp_path, encoding):
    (tmp_path / "m.ssm").write_bytes(MODEL.encode(encoding))
    assert compile_model(read_source(tmp_path / "m.ssm")).observations[0].columns == ("Año",)


def test_a_name_is_never_read_by_a_guess(tmp_path):
    (tmp_path / "m.ssm").write_bytes("# σ\nstep { x' = σ * x' }".encode("cp1253"))
    with pytest.raises(ModelError, match=r"line 2 .* not UTF-8"):
        read_source(tmp_path / "m.ssm")


def loaded(folder, content):
    (folder / "w.csv").write_bytes(content)
    program = compile_model(Source('const w = load("w.csv")', folder=folder))
    return next(iter(program.constants.values())).tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("text", ["1.5,2\n3,4", "1,5;2\r\n3;4", "1,5\t2\r3\t4", "1.5,\t2\n3,\t4"])
def test_forms_of_a_loaded_array(tmp_path, text, encoding):
    assert loaded(tmp_path, f"# pesos; año\n{text}".encode(encoding)) == [[1.5, 2], [3, 4]]


@pytest.mark.parametrize("content", [b"1,234;2", b"1.234;2", b"1.234;2,5", b"1_0"])
def test_a_doubtful_number_is_not_loaded(tmp_path, content):
    with pytest.raises(ModelError, match=r"'1[.,_]"):
        loaded(tmp_path, content)


@seeded
@given(content=st.binary() | st.text().map(str.encode))
def test_any_bytes(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.ssm"
    path.write_bytes(content)
    try:
        source = read_source(path)
        assert parse(source).source == source
    except ModelError as error:
        assert "any.ssm" in str(error)


@seeded
@given(
    st.lists(
        st.tuples(st.integers(0, len(TOKENS) - 1), st.sampled_from(["", *TOKENS, *OTHERS])),
        min_size=1,
        max_size=2,
    )
)
def test_any_slip_in_a_model(slips):
    tokens = list(TOKENS)
    for at, token in slips:
        tokens[at] = token
    try:
        assert compile_model(Source(" ".join(tokens).replace(" '", "'"))).source
    except ModelError as error:
        assert error.span is None or "^" in str(error)
