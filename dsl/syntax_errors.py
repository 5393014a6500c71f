"""Syntax errors in plain words, from the token at which the parser stopped."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection
from dataclasses import dataclass

from lark import Token

from driftline.common.errors import ModelError, Source, Span
from driftline.common.wording import did_you_mean, listed, quoted
from driftline.dsl.tokens import CLOSERS, KEYWORDS, RESERVED

_CHARACTER_HINTS = {
    "&": "write 'and'",
    "|": "write 'or'",
    "!": "write 'not'",
    "?": "write a choice as: a if condition else b",
    ".": "names have no dots: write exp(x), transpose(A) or my_name",
    "\\": "to continue on the next line, put the expression in ( )",
    "’′‘`´": "a prime is the plain apostrophe: x'",
    "“”„": 'write plain quotes: "',
    "−–—": "write a plain minus: -",
    "×·⋅∗": "write *",
    "÷": "write /",
    "≤": "write <=",
    "≥": "write >=",
    "≠": "write !=",
    "∼˜": "write a plain tilde: ~",
    "²³": "write a power as x^2",
    "₀₁₂₃₄₅₆₇₈₉": "write a plain digit, as in x0",
    "∞": "write inf",
    "√": "write sqrt(x)",
}
_EXPECTED = {
    "EQUAL": "'='",
    "TILDE": "'~'",
    "LBRACE": "'{'",
    "ELSE": "'else'",
    "IN": "'in'",
    "COMMA": "','",
    "RPAR": "')'",
    "RSQB": "']'",
    "_END": "the end of the statement",
}
_FORMS = {
    "CONST": "const a = 1",
    "PARAM": "param a ~ Normal(0, 1)",
    "OUTPUT": "output a = 2 * x",
    "STATE": "state x, v[2]",
    "COUNTER": "counter cases",
    "OBS": 'obs y, z from "Column"',
    "INPUT": 'input u, w from "Column"',
    "EVENT": "event dose",
    "ON": "on dose { x' = x + dose }",
    "_FN": "fn f(a, b) = a + b",
    "_TIME": 'time column="day", start=0, step=1',
    "_SERIES": 'series column="site"',
    "EACH": "each param a ~ Normal(0, 1)",
    "INIT": "init { x ~ Normal(0, 1) }",
    "STEP": "step { x' ~ Normal(x, 1) }",
    "OBSERVE": "observe { y ~ Normal(x, 1) }",
    "_DDT": "d/dt x = -x",
}


def explain_character(source: Source, line: int, column: int) -> ModelError:
    """The error for a character that starts no token."""
    character = source.lines[line - 1][column - 1]
    span = Span(source, line, column, column + 1)
    if character == '"':
        return ModelError("this quote is never closed", span, 'text needs a " at each end')
    shown = quoted(character) if character.isprintable() else f"U+{ord(character):04X}"
    if not character.isascii() and (name := unicodedata.name(character, "")):
        shown += f" ({name.lower()})"
    hint = next((hint for key, hint in _CHARACTER_HINTS.items() if character in key), "remove it")
    return ModelError(f"the character {shown} has no meaning here", span, hint)


def explain_token(
    source: Source, tokens: list[Token], position: int, expected: Collection[str]
) -> ModelError:
    """The error for the token at `position`, where the parser could take only `expected`."""
    stop = _Stop(source, tokens, position, expected)
    return (
        stop.unbalanced_bracket()
        or stop.bad_opening()
        or stop.borrowed_habit()
        or stop.missing_piece()
    )


@dataclass
class _Stop:
    source: Source
    tokens: list[Token]
    position: int
    expected: Collection[str]

    def __post_init__(self) -> None:
        self.found = self.tokens[self.position]
        self.open: list[int] = []
        self.start = 0
        for position, token in enumerate(self.tokens[: self.position]):
            if token.type == "_END" or token in ("{", "}"):
                self.start = position + 1
            if token in CLOSERS:
                self.open.append(position)
            elif token in CLOSERS.values() and token.type != "_END":
                self.open.pop()
        self.statement = self.tokens[self.start : self.position]
        self.in_block = bool(self.open) and self.tokens[self.open[0]] == "{"

    def unbalanced_bracket(self) -> ModelError | None:
        found = self.found
        opener = self.tokens[self.open[-1]] if self.open else None
        if opener is None or opener == "{":
            if found in (")", "]") and "NUMBER" not in self.expected:
                return self._error(f"this '{found}' closes nothing", found, "remove it, or open it")
            if found == "}" and opener is None:
                return self._error("this '}' closes nothing", found, "remove it, or open a block")
        if opener is None:
            return None
        closer = CLOSERS[opener]
        if opener == "{":
            # In a block, `obs y` or `observe {` stops the parser at its second token.
            declares = len(self.statement) == 1 and self.statement[0] in KEYWORDS
            unclosed = (declares or found.type == "$END") and not self._is_closed()
        else:
            moved_on = found.line != self.tokens[self.position - 1].line or found in ("}", ";", "")
            if not moved_on and found in (")", "]") and found != closer:
                message = f"expected '{closer}' to close the '{opener}', but found '{found}'"
                return self._error(message, found, "the brackets do not pair up")
            unclosed = (moved_on or found.line != opener.line) and not self._is_closed()
        if unclosed:
            return self._error(f"this '{opener}' is never closed", opener, f"add its '{closer}'")
        return None

    def bad_opening(self) -> ModelError | None:
        """A statement that cannot start as it does, or not where it stands."""
        found = self.found
        if self.statement:
            first = self.statement[0]
            declares = first in KEYWORDS and (found.type == "NAME" or found == "{")
            if self.in_block and len(self.statement) == 1 and declares:
                message = f"'{first}' cannot open a statement inside a block"
                return self._error(message, first, "move it outside the braces")
            return None
        if found == "{":
            return self._error("this block has no name", found, "write init, step or observe first")
        if found in ("//", "/", "%"):
            return self._error(f"a statement cannot start with '{found}'", found, "comments use #")
        if found.type in ("SIGN", "TIMES", "POWER"):
            hint = "to continue the line above, put the whole expression in ( )"
            return self._error(f"a statement cannot start with '{found}'", found, hint)
        if found in ("if", "else", "for"):
            form = "[f(i) for i in range(n)]" if found == "for" else "a if condition else b"
            return self._error(f"there is no '{found}' statement", found, f"write x = {form}")
        if self.in_block:
            message = f"expected the name to set, but found {_described(found)}"
            return self._error(message, found, "a statement is: name = value, or name ~ Dist(...)")
        message = f"expected a declaration or a block, but found {_described(found)}"
        if found.type == "NAME" and self.tokens[self.position + 1] in ("=", "~", "'"):
            hint = "put const or param before it, or move it into a block"
        else:
            hint = did_you_mean(found, KEYWORDS) or f"start with {listed(KEYWORDS, 'or')}"
        return self._error(message, found, hint)

    def borrowed_habit(self) -> ModelError | None:
        """A form that another language would take, or that is right elsewhere in this one."""
        found, first, last = self.found, self.statement[0], self.statement[-1]
        if found in RESERVED and "NAME" in self.expected and "NUMBER" not in self.expected:
            return self._error(f"'{found}' is a reserved word", found, "a name is needed here")
        if found == "'" and last.type != "STRING":
            hint = "it goes once, straight after the name: x' or x'[0]"
            return self._error("a prime cannot stand here", found, hint)
        if self.in_block and len(self.statement) == 1:
            following = self.tokens[self.position + 1 : self.position + 2]
            if found == "/" and following == ["dt"]:
                hint = f"write d/dt {first.removeprefix('d') or 'x'} = ..."
                return self._error("a derivative starts with d/dt", first, hint)
        if found == "=" and "COMPARE" in self.expected:
            hint = "compare with ==, or end the statement before this one"
            return self._error("'=' cannot stand inside an expression", found, hint)
        if found in ("=", "~") and first.type in ("STATE", "COUNTER", "OBS", "INPUT", "EVENT"):
            places = {"obs": "in observe", "counter": "in step"}
            places |= dict.fromkeys(("input", "event"), "in the data")
            hint = f"it gets its value {places.get(first, 'in init and step')}"
            return self._error(f"'{first}' only declares a name", found, hint)
        if found == "~" and first.type in ("CONST", "OUTPUT", "_DDT") and "EQUAL" in self.expected:
            hint = "write '=', or draw it as a param or in a block"
            return self._error(f"'{first}' takes a value, not a distribution", found, hint)
        if found.type in ("NAME", "NUMBER", "LPAR") and "TIMES" in self.expected:
            hint = "put an operator such as * between them"
            if "COMMA" in self.expected:
                hint = "put a comma or an operator between them"
            elif self.tokens[self.position + 1] in ("=", "~", "'") or found in KEYWORDS:
                hint = "to start another statement, put ';' or a new line first"
            message = f"something is missing between {self._before()} and {quoted(found)}"
            return self._error(message, found, hint)
        return None

    def missing_piece(self) -> ModelError:
        first, last = self.statement[0], self.statement[-1]
        form = _FORMS.get(first.type)
        hint = f"as in: {form}" if form else "a statement is: name = value, or name ~ Dist(...)"
        if "NUMBER" in self.expected:
            wanted = "a distribution" if last == "~" else "a value"
            hint = "as in: Normal(0, 1)" if last == "~" else "write a number, a name or a call"
            if self.found == "\n" and last.type in ("SIGN", "TIMES", "POWER", "EQUAL"):
                hint = "to continue on the next line, put the expression in ( )"
        elif "NAME" in self.expected:
            wanted = "a name"
        elif "STRING" in self.expected:
            wanted = "a column's name in quotes"
        else:
            names = [text for kind, text in _EXPECTED.items() if kind in self.expected]
            wanted = listed(names or ["'('"], "or")
            if "ELSE" in self.expected:
                hint = "a choice is: a if condition else b"
            elif "RPAR" in self.expected or "RSQB" in self.expected:
                hint = "check the commas and brackets"
        message = f"expected {wanted} after {self._before()}, but found {_described(self.found)}"
        return self._error(message, self.found, hint)

    def _before(self) -> str:
        """The last token that was taken, with its name if it is a prime."""
        return quoted("".join(self.statement[-2 if self.statement[-1] == "'" else -1 :]))

    def _is_closed(self) -> bool:
        """Whether the innermost open bracket finds its partner further on."""
        opener = self.tokens[self.open[-1]]
        depth = 1
        for token in self.tokens[self.position :]:
            if token.type == "_END":
                continue
            depth += (token == opener) - (token == CLOSERS[opener])
            if depth == 0:
                return True
        return False

    def _error(self, message: str, token: Token, hint: str) -> ModelError:
        line, column = token.line or 1, token.column or 1
        return ModelError(message, Span(self.source, line, column, column + len(token)), hint)


def _described(token: Token) -> str:
    return {"\n": "the end of the line", "": "the end of the file"}.get(token) or quoted(token)
