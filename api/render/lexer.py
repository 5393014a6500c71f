"""Highlighting, as a lexer for Pygments."""

from __future__ import annotations

from collections.abc import Iterator
from re import Match
from typing import Any, ClassVar

from pygments.lexer import RegexLexer, default, include, words
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, String, Whitespace

from driftline.dsl.tokens import KEYWORDS

NAME = r"(?:[^\W\d]|[^\x00-\x7f\s])(?:\w|[^\x00-\x7f\s])*"
_WORD_END = r"(?!\w|[^\x00-\x7f\s])"
_DIGITS = r"[0-9](?:_?[0-9])*"


def _called(_lexer: RegexLexer, match: Match[str]) -> Iterator[tuple[int, Any, str]]:
    # Pygments imports every plug-in to look for any lexer, so the compiler is imported late.
    from driftline.compiler.lowering.module import BUILTINS

    if match[0] in BUILTINS.distributions:
        yield match.start(), Name.Class, match[0]
    else:
        yield (
            match.start(),
            Name.Builtin if match[0] in BUILTINS.functions else Name.Function,
            match[0],
        )


class DriftlineLexer(RegexLexer):
    """A word such as `step` is a keyword only where it opens a statement outside the blocks."""

    name = "Driftline"
    aliases = ("driftline", "ssm")
    filenames = ("*.ssm",)
    mimetypes = ("text/x-driftline",)

    tokens: ClassVar[dict[str, list[Any]]] = {
        "root": [
            include("between"),
            (r"\{", Punctuation, "block"),
            (r"\}", Punctuation),
            ("time" + _WORD_END, Keyword, "time"),
            (words(tuple(KEYWORDS), suffix=_WORD_END), Keyword, "statement"),
            default("statement"),
        ],
        "block": [
            include("between"),
            (r"\}", Punctuation, "#pop"),
            (r"\{", Punctuation),
            (r"d[ \t]*/[ \t]*dt" + _WORD_END, Keyword, "statement"),
            default("statement"),
        ],
        "between": [
            (r"[\s\ufeff]+", Whitespace),
            (r"#[^\r\n]*", Comment.Single),
            (";", Punctuation),
        ],
        "statement": [(r"(?=[\r\n;{}])", Whitespace, "#pop"), include("expression")],
        "time": [include("keyword"), include("statement")],
        "brackets": [
            (r"[)\]]", Punctuation, "#pop"),
            (r"(?=[{}])", Whitespace, "#pop"),  # so that an unclosed bracket spoils one block
            (r"[\r\n]+", Whitespace),
            include("keyword"),
            include("expression"),
        ],
        "keyword": [(NAME + r"(?=[ \t]*=(?!=))", Name.Attribute)],
        "expression": [
            (r"[^\S\r\n]+", Whitespace),
            (r"#[^\r\n]*", Comment.Single),
            (r""""[^"\r\n]*"?|(?<![^\s(,=])'[^'\r\n]*'""", String),
            (rf"(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][+-]?[0-9]+)?", Number),
            (words(("and", "or", "not", "in"), suffix=_WORD_END), Operator.Word),
            (words(("if", "else", "for", "from"), suffix=_WORD_END), Keyword),
            (words(("t", "dt", "pi", "inf"), suffix=_WORD_END), Name.Builtin.Pseudo),
            (NAME + r"(?=[ \t]*\()", _called),
            (NAME, Name),
            (r"[=!<>]=|\*\*|//|[-+*/%@^<>=~']", Operator),
            (r"[(\[]", Punctuation, "brackets"),
            (r"[,:;)\]]", Punctuation),
        ],
    }
