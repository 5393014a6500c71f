"""The text of a model: layout, keywords, encodings and places."""

import pytest

from driftline.common.errors import ModelError, Source, Span
from driftline.dsl import syntax
from driftline.dsl.limits import MAX_MODEL_BYTES, MAX_TOKENS
from driftline.dsl.parser import parse, read_source
from driftline.dsl.tokens import KEYWORDS

PLAIN = "state x\ninit { x ~ Normal(0, 1) }\nstep { d/dt x = x ** 2 }\n"


def tree(text):
    return parse(Source(text))


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", ";;"),
        PLAIN.replace(" ", "\t\u00a0"),
        PLAIN.replace("{", "# why\n\n{\n").replace("}", "\n}"),
        PLAIN.replace("(0, 1)", "(\n0, # mean\n1,\n)"),
        PLAIN.replace("}\n", "}"),
        PLAIN.replace("x ** 2", "((x)^2.0)").replace("d/dt", "d / dt"),
    ],
)
def test_layout_does_not_change_the_tree(text):
    assert tree(text) == tree(PLAIN)


def test_different_models_have_different_trees():
    assert tree(PLAIN) != tree(PLAIN.replace("~", "="))


@pytest.mark.parametrize("word", [*KEYWORDS, "d", "lambda", "np", "σ", "x̂", "水位", "iffy", "in_"])
def test_any_other_word_is_a_name(word):
    module = tree(f"state {word}\nstep {{ {word}' = {word}/dt; d/dt {word} = 1 }}")
    first, second = module.items[1].statements
    assert isinstance(first, syntax.Assignment)
    assert isinstance(second, syntax.Derivative)
    assert first.target.name.written == f"{word}'"
    assert [operand.name for operand in first.value.operands] == [word, "dt"]


def test_two_spellings_of_an_accent_are_one_name():
    assert tree("state \u00e9") == tree("state e\u0301")


def test_each_item_has_its_own_shape_and_columns():
    (declaration,) = tree('obs a[2] from "A # 1", "B", b, c from \'C "2"\'').items
    columns = [[column.value for column in item.columns] for item in declaration.items]
    assert columns == [["A # 1", "B"], [], ['C "2"']]
    assert [len(item.shape) for item in declaration.items] == [1, 0, 0]


def test_comments_are_kept_with_their_lines():
    comments = tree("# one\nstate x # two").comments
    assert [(c.span.line, c.text) for c in comments] == [(1, "# one"), (2, "# two")]


def test_a_span_covers_its_brackets():
    span = tree("const a = (1 + 2) * (3)").items[0].value.span
    assert (span.column, span.end_column) == (11, 24)


@pytest.mark.parametrize(
    ("content", "words"),
    [(b"state x\nobs caf\xe9", "line 2 .* not UTF-8"), (b"#" * (MAX_MODEL_BYTES + 1), "larger")],
    ids=["latin-1", "large"],
)
def test_unreadable_files(tmp_path, content, words):
    (tmp_path / "m.ssm").write_bytes(content)
    with pytest.raises(ModelError, match=words):
        read_source(tmp_path / "m.ssm")


def test_too_many_tokens_are_refused_before_parsing():
    with pytest.raises(ModelError, match="words, numbers and signs"):
        tree("(" * (MAX_TOKENS + 1))


def test_a_missing_file(tmp_path):
    with pytest.raises(ModelError, match="No such file"):
        read_source(tmp_path / "m.ssm")


@pytest.mark.parametrize(
    ("before", "marked", "after"),
    [("a" * 5000, "BAD", "b" * 5000), ("", "BAD", "b" * 5000), ("\x1b[2J\t\u202e", "BAD", "\x00")],
    ids=["middle", "start", "controls"],
)
def test_an_excerpt_is_short_printable_and_lined_up(before, marked, after):
    column = len(before) + 1
    excerpt = Span(Source(before + marked + after), 1, column, column + len(marked)).excerpt()
    _, text, carets = excerpt.split("\n")
    assert len(text) < 120
    assert text.isprintable()
    assert text[carets.index("^") : len(carets)] == marked


def test_carets_allow_for_wide_letters():
    assert Span(Source("水 x"), 1, 3, 4).excerpt().endswith("|    ^")
