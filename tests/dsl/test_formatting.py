"""The formatter changes white space alone, and its result does not depend on the spacing given."""

import codecs
import random
import re

import pytest

from driftline.common.errors import ModelError, Source
from driftline.dsl import formatting
from driftline.dsl.formatting import format_bytes, format_source
from driftline.dsl.parser import parse, read_source

from support.shared_data import CHECKOUT

TIDY = """\
# Every form, as it should look.
time column="day", start=-1, step=1

const r = 0.11; const c = -1e-3   # two  at once
const in_two = [                  # hanging
  [1, -2],

  # between rows
  [+3, 4 - -r],
]
param q[2] ~ Normal(mu=0, sigma=2)   # the first line
                                     # and the second


state x, step[2, 3]
obs y[2] from "A # 1", 'B'
fn f(a, b) = a**-b if not a >= b and (b != 1) else -(a + b)^2

init    { x = 0; step = 0 }
observe { y ~ Normal(x, 1) }

step {
  # inside
  d = sum([step[i, 1:-1:2] @ step[:, ::2][0] for i in [0, 1] if i == 1])
  d/dt x = d / dt - x' * f(d % 2,
                           -d // 3) - 1
  step'[0, :] ~ Normal(t' - 1, 1)
}
"""
PIECES = re.compile(
    r"""#.*|"[^"]*"|(?<![^\s(,=])'[^']*'|[\d.][\d._]*(?:[eE][+-]?\d+)?|\w+|[<>=!]=|\*\*|//|\S"""
)


def formatted(text):
    return format_source(Source(text))


def models_in_the_tree():
    for folder in ("examples", "benchmarks", "tests", "docs"):
        for path in sorted((CHECKOUT / folder).rglob("*.ssm")):
            try:
                source = read_source(path)
                parse(source)
            except ModelError:
                continue
            yield source.text


def respaced(text, rng):
    """The same lines, with other gaps between their words and signs."""
    lines = []
    for line in Source(text).lines:
        new = ""
        for piece in PIECES.findall(line):
            apart = re.fullmatch(r"[\w.]{2}", new[-1:] + piece[0]) or re.match("'.", piece)
            gaps = [""] if piece == "'" else [" ", "   ", "\t"] + [""] * 3 * (not apart)
            new += rng.choice(gaps) + piece
        lines.append(new + rng.choice(["", " ", "\t"]))
    return "\n".join(lines)


def paragraphs(text):
    lines = "\n".join("".join(line.split()) for line in Source(text).lines)
    return re.split("\n\n+", lines.strip())


def without_comment_columns(text):
    return re.sub(" *#", "#", text)


def test_the_style():
    assert formatted(TIDY) == TIDY
    messy = "\n\n  state  x ,y [ 2 ]\n\n\n\n\nstep{x'=-x+ 1 ;y '=y}\nobserve{}\ninit\n {\nx=1}  "
    assert formatted(messy) == (
        "state x, y[2]\n\n\nstep    { x' = -x + 1; y' = y }\nobserve {}\ninit\n{\n  x = 1 }\n"
    )
    assert formatted("") == formatted(" \n\n") == ""


def test_comments_that_shared_a_column_move_together():
    text = "const a=1+2+3 # one\nconst b=2     # two\n\nconst c=2     # three\n"
    assert formatted(text) == (
        "const a = 1 + 2 + 3  # one\nconst b = 2          # two\n\nconst c = 2   # three\n"
    )


def test_every_model_in_the_tree_and_its_respacings():
    rng = random.Random(1)
    texts = [*models_in_the_tree(), *[TIDY] * 10]
    assert len(texts) > 100
    for text in texts:
        messy = respaced(text, rng)
        tidy, retidied = formatted(text), formatted(messy)
        assert paragraphs(retidied) == paragraphs(text)
        assert parse(Source(retidied)) == parse(Source(text))
        assert formatted(retidied) == retidied
        assert without_comment_columns(retidied).splitlines() == (
            without_comment_columns(tidy).splitlines()
        )


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding", "word"),
    [
        (b"", "utf-8", "σ𝛔"),
        (codecs.BOM_UTF8, "utf-8", "σ"),
        (codecs.BOM_UTF16_LE, "utf-16-le", "σ"),
        (codecs.BOM_UTF16_BE, "utf-16-be", "σ"),
        (codecs.BOM_UTF32_LE, "utf-32-le", "σ"),
        (codecs.BOM_UTF32_BE, "utf-32-be", "σ"),
        (b"", "utf-16-le", "σ"),
        (b"", "cp1252", "año à"),
        (b"", "cp932", "表示"),
    ],
)
def test_encoding_and_line_ends_are_kept(mark, encoding, word, end):
    def content(*lines):
        return mark + "".join(line + end for line in lines).encode(encoding)

    messy = content(f"# {word}", "", f'obs  y from"{word}"')
    assert format_bytes(messy, "m.ssm") == content(f"# {word}", "", f'obs y from "{word}"')


@pytest.mark.parametrize(("old", "new"), [("1", "2"), ("# kept", ""), ("=", "= =")])
def test_a_fault_in_the_formatter_is_caught(monkeypatch, old, new):
    rows = formatting._rows
    monkeypatch.setattr(formatting, "_rows", lambda ls: [r.replace(old, new) for r in rows(ls)])
    with pytest.raises(ModelError, match="would change the meaning"):
        formatted("const a=1 # kept")
