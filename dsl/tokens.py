"""The pass between lexer and parser, which settles all that depends on a token's position."""

from __future__ import annotations

from collections.abc import Iterator

from lark import Token

KEYWORDS = {
    "const": "CONST",
    "param": "PARAM",
    "state": "STATE",
    "counter": "COUNTER",
    "output": "OUTPUT",
    "obs": "OBS",
    "input": "INPUT",
    "event": "EVENT",
    "fn": "_FN",
    "time": "_TIME",
    "series": "_SERIES",
    "each": "EACH",
    "init": "INIT",
    "step": "STEP",
    "observe": "OBSERVE",
    "on": "ON",
}
OPTIONS: dict[str, tuple[str, ...]] = {
    "every": ("counter",),
    "period": ("state", "param", "output"),
}
"""The words that may follow a declaration, as `word=value`, and the kinds that take each."""
RESERVED = frozenset({"if", "else", "and", "or", "not", "for", "in", "from", "t", "dt"})
CLOSERS = {"(": ")", "[": "]", "{": "}"}


def arrange(tokens: list[Token]) -> Iterator[Token]:
    """Mark the keywords, drop the line ends that do not count, and end every statement."""
    brackets = 0
    in_block = False
    opens_statement = True
    position = opened_at = 0
    while position < len(tokens):
        token = tokens[position]
        position += 1
        if token == "\n":
            while tokens[position : position + 1] == ["\n"]:
                position += 1
            if brackets > 0 or tokens[position : position + 1] == ["{"]:
                continue
        elif token in ("(", "[", ")", "]"):
            brackets += 1 if token in CLOSERS else -1
        elif token in ("{", "}"):
            in_block = token == "{"
            if token == "}":
                yield token.update("_END")
        elif opens_statement and in_block:
            if tokens[position - 1 : position + 2] == ["d", "/", "dt"]:
                token = token.update("_DDT", "d/dt")
                position += 2
                token.end_column = tokens[position - 1].end_column
        elif opens_statement and token in KEYWORDS:
            token = token.update(KEYWORDS[token])
        elif token in OPTIONS and not (in_block or brackets or opens_statement):
            before = tokens[position - 2]
            names_it = before == "," or (before in KEYWORDS and position - 2 == opened_at)
            if tokens[position : position + 1] == ["="] and not names_it:
                token = token.update("OPTION")
        if opens_statement:
            opened_at = position - 1
        opens_statement = token.type in ("_END", "EACH") or token in ("{", "}")
        yield token
