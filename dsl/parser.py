"""From a model's text to its syntax tree."""

from __future__ import annotations

import contextlib
import hashlib
import io
import re
import sys
from functools import cache, lru_cache
from pathlib import Path

import lark
from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedToken
from lark.exceptions import VisitError

from driftline.common.errors import ModelError, Source
from driftline.common.storage import cache_folder, read_checked, write_checked
from driftline.dsl import syntax
from driftline.dsl.builder import TreeBuilder
from driftline.dsl.encoding import decode
from driftline.dsl.limits import MAX_MODEL_BYTES, MAX_NESTING, MAX_TOKENS
from driftline.dsl.syntax_errors import explain_character, explain_token
from driftline.dsl.tokens import arrange

_USE_LOAD = 'keep large arrays in files of their own: const w = load("w.csv")'
SAVE_AS_UTF8 = "save the file as UTF-8"
_QUOTED_OR_COMMENT = re.compile(r"""\".*?"|(?<![\w\])'])'.*?'|#.*""")


def read_source(path: str | Path) -> Source:
    """The model in a file, whose folder `load` will read from."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            content = file.read(MAX_MODEL_BYTES + 1)
    except OSError as error:
        raise ModelError(f"cannot read the model {path}: {error.strerror}") from None
    check_size(len(content), str(path))
    try:
        text, guess = decode(content)
    except UnicodeError:
        raise ModelError(f"{path} is not UTF-8 or UTF-16 text", hint=SAVE_AS_UTF8) from None
    source = Source(text, str(path), path.absolute().parent)
    # A wrong guess is harmless in a comment, and in quotes it names no column or file.
    for number, line in enumerate(source.lines if guess else (), 1):
        if not _QUOTED_OR_COMMENT.sub("", line).isascii():
            raise ModelError(f"line {number} of {path} is not UTF-8 text", hint=SAVE_AS_UTF8)
    return source


@lru_cache(maxsize=2)  # a command lowers its model again for `set`, and for `interpolate`
def parse(source: Source) -> syntax.Module:
    """The syntax tree of a model, or a ModelError for its first syntax error."""
    check_size(len(source.text.encode(errors="replace")), source.name)
    builder = TreeBuilder(source)
    tokens, comments = scan(source, builder)
    items = _build(_parse_tokens(source, list(arrange(tokens))), builder)
    for item in items:
        _check_nesting(item)
    return syntax.Module(source, items, comments)


@cache
def _grammar() -> Lark:
    """Its tables take a tenth of a second to build, so they are kept on disk."""
    text = Path(__file__).with_name("grammar.lark").read_text(encoding="utf-8")
    options = {"parser": "lalr", "lexer": "basic", "propagate_positions": True}
    key = hashlib.sha256(repr((text, options, lark.__version__, sys.version)).encode()).digest()
    path = cache_folder() / f"grammar-{key.hex()[:32]}.lalr"
    if (tables := read_checked(path, key)) is not None:
        return Lark.load(io.BytesIO(tables))
    grammar, saved = Lark(text, **options), io.BytesIO()
    grammar.save(saved)
    with contextlib.suppress(OSError):
        write_checked(path, key, saved.getvalue())
    return grammar


def check_size(size: int, name: str) -> None:
    if size > MAX_MODEL_BYTES:
        raise ModelError(
            f"{name} is larger than the limit of {MAX_MODEL_BYTES:,} bytes for a model",
            hint=_USE_LOAD,
        )


def scan(source: Source, builder: TreeBuilder) -> tuple[list[Token], tuple[syntax.Comment, ...]]:
    tokens, comments = [], []
    try:
        for token in _grammar().lex("\n".join([*source.lines, ""]), dont_ignore=True):
            if token.type == "COMMENT":
                comments.append(syntax.Comment(builder.span(token), token.rstrip()))
            elif token.type == "NAME" and not token.isidentifier():
                bad = next(i for i, c in enumerate(token) if not (token[:i][:1] + c).isidentifier())
                span = builder.span(token)
                raise explain_character(source, span.line, span.column + bad)
            elif not token.type.startswith("__IGNORE"):
                tokens.append(token)
            if len(tokens) > MAX_TOKENS:
                message = f"the model has more than {MAX_TOKENS:,} words, numbers and signs"
                raise ModelError(message, builder.span(token), _USE_LOAD)
    except UnexpectedCharacters as error:
        raise explain_character(source, error.line, error.column) from None
    return tokens, tuple(comments)


def _parse_tokens(source: Source, tokens: list[Token]) -> Tree[Token]:
    parser = _grammar().parse_interactive("")
    tokens = [*tokens, tokens[-1].update("$END", "")]
    for position, token in enumerate(tokens):
        try:
            tree = parser.feed_token(token)
        except UnexpectedToken:
            raise explain_token(source, tokens, position, parser.accepts()) from None
    return tree


def _build(tree: Tree[Token], builder: TreeBuilder) -> tuple[syntax.Item, ...]:
    try:
        return builder.transform(tree)
    except VisitError as error:
        raise error.orig_exc from None


def _check_nesting(item: syntax.Item) -> None:
    pending: list[tuple[syntax.Syntax, int]] = [(item, 0)]
    while pending:
        node, depth = pending.pop()
        depth += isinstance(node, syntax.Expression)
        if depth > MAX_NESTING:
            raise ModelError(
                f"this expression is nested more than {MAX_NESTING} levels deep",
                node.span,
                "give its inner parts names of their own",
            )
        pending.extend((child, depth) for child in node.children())
