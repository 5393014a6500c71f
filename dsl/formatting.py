"""The formatter. It changes white space alone, and never joins or splits a line."""

from __future__ import annotations

import codecs
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace

from lark import Token

from driftline.common.errors import ModelError, Source
from driftline.dsl import syntax
from driftline.dsl.builder import TreeBuilder
from driftline.dsl.encoding import marked_encoding
from driftline.dsl.parser import SAVE_AS_UTF8, check_size, parse, scan
from driftline.dsl.tokens import CLOSERS, arrange

_INDENT = 2
_COMMENT_GAP = 2
_MOST_BLANK_LINES = 2
_MARK = "\ufeff"
_BLOCKS = ("INIT", "STEP", "OBSERVE")


@dataclass
class _Line:
    code: str = ""
    indent: int = 0
    comment: str = ""
    comment_column: int = 0
    whole_block: bool = False

    @property
    def blank(self) -> bool:
        return not self.code and not self.comment

    @property
    def text(self) -> str:
        return " " * self.indent + self.code if self.code else ""


def format_source(source: Source) -> str:
    """A model's text, tidied. Only a syntax error stops it, so a draft can be formatted too."""
    module = parse(source)
    lines = _lay_out(source)
    _align_blocks(lines)
    _place_comments(lines, module)
    ends = Counter(re.findall("\r\n?|\n", source.text))
    end = max(ends, key=ends.__getitem__, default="\n")
    text = _MARK * source.text.startswith(_MARK) + "".join(row + end for row in _rows(lines))
    if text != source.text:
        _prove_same(module, replace(source, text=text))
    return text


def format_bytes(content: bytes, name: str) -> bytes:
    """A file's content, tidied, with its encoding and any byte-order mark as they were."""
    check_size(len(content), name)
    encoding = marked_encoding(content) or "utf-8"
    if encoding in ("utf-16", "utf-32"):
        encoding += "-le" if content.startswith(codecs.BOM_UTF16_LE) else "-be"
    # A code page's letters pass through as bytes, so a wrong guess at it cannot spoil them.
    errors = "surrogateescape" if encoding == "utf-8" else "strict"
    try:
        text = content.decode(encoding, errors)
    except UnicodeError:
        raise ModelError(f"{name} is not UTF-8 or UTF-16 text", hint=SAVE_AS_UTF8) from None
    return format_source(Source(text, name)).encode(encoding, errors)


def _lay_out(source: Source) -> list[_Line]:
    lines = [_Line() for _ in source.lines]
    # For each open bracket: the indent of the lines inside it, and of one that closes it.
    indents = [(0, 0)]
    tokens = list(arrange(scan(source, TreeBuilder(source))[0]))
    previous, hugs, in_time, brackets, reached = Token("_END", "\n"), False, False, 0, 0
    for position, token in enumerate(tokens):
        in_time = token.type in ("_TIME", "_SERIES") or (in_time and token.type != "_END")
        if token.type == "_END" and token != ";":
            continue
        number = (token.line or 1) - 1
        for skipped in lines[reached:number]:
            skipped.indent = indents[-1][0]
        line, reached = lines[number], number + 1
        closes = token in CLOSERS.values()
        keyword = in_time or brackets > 0 or previous.type == "OPTION"
        tight = token.type == "POWER" or token == ":" or (token == "=" and keyword)
        if not line.code:
            line.indent = indents[-1][closes]
            line.whole_block = token.type in _BLOCKS
        elif _spaced(previous, token, hugs, tight):
            line.code += " "
        line.code += token
        if closes:
            indents.pop()
        elif token in CLOSERS:
            column = line.indent + len(line.code)
            hangs = token == "{" or tokens[position + 1].line != token.line
            indents.append((line.indent + _INDENT, line.indent) if hangs else (column, column - 1))
        brackets += (token in ("(", "[")) - (token in (")", "]"))
        hugs = tight or token in ("(", "[") or (token.type == "SIGN" and not _ends_value(previous))
        previous = token
    return lines


def _ends_value(token: Token) -> bool:
    return token.type in ("NAME", "NUMBER", "STRING", "PRIME") or token in (")", "]")


def _spaced(previous: Token, token: Token, hugs: bool, tight: bool) -> bool:
    """`hugs` says that the previous token takes no space after it, and `tight` this one before."""
    if token.type == "STRING" and token[0] == "'" and previous[-1] not in "(,=":
        return True  # or its quote would be read as a prime
    if hugs or token in (",", ";", ")", "]", "'"):
        return False
    if tight:
        return previous == ","
    if token in ("(", "["):
        return not _ends_value(previous)
    return (previous, token) != ("{", "}")


def _align_blocks(lines: list[_Line]) -> None:
    """Line up the braces of one-line blocks that follow one another."""
    run: list[_Line] = []
    for line in [*lines, _Line()]:
        if line.whole_block and line.code.endswith("}"):
            run.append(line)
            continue
        width = max((member.code.index("{") for member in run), default=0)
        for member in run:
            word, brace, rest = member.code.partition("{")
            member.code = word.ljust(width) + brace + rest
        run = []


def _place_comments(lines: list[_Line], module: syntax.Module) -> None:
    """A comment after code keeps its column if it can. Those that shared one move together."""
    for comment in module.comments:
        line, column = lines[comment.span.line - 1], comment.span.column - 1
        line.comment = module.source.lines[comment.span.line - 1][column:].rstrip(" \t")
        line.comment_column = column
    groups: dict[tuple[int, int], list[_Line]] = defaultdict(list)
    paragraph, above = 0, None
    for line in lines:
        paragraph += line.blank
        if line.comment and (line.code or line.comment_column == above):
            above = line.comment_column
            groups[paragraph, above].append(line)
        else:
            line.comment_column, above = line.indent, None
    for (_, column), group in groups.items():
        column = max(column, *(len(line.text) + _COMMENT_GAP for line in group))
        for line in group:
            line.comment_column = column


def _rows(lines: list[_Line]) -> list[str]:
    rows: list[str] = []
    blanks = 0
    for line in lines:
        if line.blank:
            blanks += 1
            continue
        rows += [""] * min(blanks, _MOST_BLANK_LINES) if rows else []
        rows.append(
            line.text.ljust(line.comment_column) + line.comment if line.comment else line.text
        )
        blanks = 0
    return rows


def _prove_same(before: syntax.Module, formatted: Source) -> None:
    check_size(len(formatted.text.encode(errors="replace")), f"{formatted.name}, once formatted,")
    try:
        after = parse(formatted)
        same = after == before and after.comments == before.comments
    except ModelError:
        same = False
    if not same:
        raise ModelError(
            f"formatting would change the meaning of {formatted.name}, so it is left as it is",
            hint="this is a fault in Driftline: please report it, with the model",
        )
