"""What one cell may mean: a number in one of several notations, or no value."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from driftline.common.concerns import Concern
from driftline.common.errors import DataError
from driftline.common.wording import quoted

MISSING = frozenset(
    {"", "na", "nan", "n/a", "#n/a", "#na", "n.a.", "<na>", "n/d", "nat", "null", "none", "\\n"}
    | {"missing", ".", "?", "-", "--", "---", "----", "-.-", "--.-", "-,-", "–", "—"}
)
POINT, COMMA, LOGICAL = NOTATIONS = (".", ",", "logical")
USUAL_CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -9999.0, -99999.0, 999.9, 9999.0, 99999.0)

_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0}
_PLAIN = str.maketrans("−－＋．０１２３４５６７８９", "--+.0123456789")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GAPS = " '’\u00a0\u202f\u2009"
_WRITTEN = {
    mark: re.compile(
        rf"([-+]?(?:[1-9]\d{{0,2}}(?:[{other}{_GAPS}]\d{{3}})+|\d*))(?:[{mark}](\d*))?([eE][-+]?\d+)?"
    )
    for mark, other in ((POINT, COMMA), (COMMA, POINT))
}
_VALUE = re.compile(
    r"[-+−(]?[.,]?\d(?:[-+\d\s.,:/'’Z)]|[eET][-+]?\d)*(?i:[ap]m|utc|gmt)?"
    r"|\d{4}-\d\d-\d\d.*|\d{4}[-: ]?[QWMqwm]\d\d?(?:-\d)?|[QW]\d\d?[- /]\d{4}|\d{4} [A-Za-z]{3}"
    r"|(?i:(?:[a-z]{3,9},? )?(?:\d\d?[-. /]*)?"
    r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-., /]+\d[-+\d\s.,:/apmutc]*)"
)


def is_missing(text: str) -> bool:
    return text.strip().lower() in MISSING


def is_value(text: str) -> bool:
    """Whether a cell looks like a number or a time, rather than a name."""
    return _VALUE.fullmatch(text.strip()) is not None


def to_number(text: str) -> float | None:
    """The plainly written number in a cell, or None."""
    try:
        return None if "_" in text else float(text)  # Python would read 1_0 as 10
    except ValueError:
        return None


@dataclass(frozen=True)
class Notation:
    """What is known of a table's numbers before any is read.

    `separator` is "," also where there is none, as in a frame: there, 1.234 is never a thousand.
    """

    separator: str = ","
    decimal: str | None = None
    missing: Collection[str] = ()

    @cached_property
    def codes(self) -> list[float]:
        """The numbers that stand for no value."""
        numbers = (to_number(code.replace(",", ".")) for code in self.missing)
        return [number for number in numbers if number is not None]

    @cached_property
    def trusts_points(self) -> bool:
        return self.decimal == POINT or (self.decimal is None and self.separator == ",")

    def meanings(self, text: str) -> dict[str, float]:
        """A cell's value in each notation that can read it. NaN is no value."""
        text = text.strip() if text.isascii() else text.strip().translate(_PLAIN)
        if text.lower() in MISSING or text in self.missing:
            return dict.fromkeys(NOTATIONS, math.nan)
        if (number := to_number(text)) is None:
            if text.lower() in _TRUTH:
                return {LOGICAL: _TRUTH[text.lower()]}
            found = _in_each_notation(text)
        elif "." not in text:
            return {POINT: number, COMMA: number}
        elif not self.trusts_points and _EITHER.fullmatch(text):
            found = _in_each_notation(text)
        else:
            found = {POINT: number}
        return {mark: v for mark, v in found.items() if self.decimal in (None, mark)}

    def value(self, text: str, mark: str | None, place: Callable[[], str]) -> float:
        """A cell's finite value or NaN, in its column's notation. None is one not yet settled."""
        if mark is None and self.is_ambiguous(text):
            raise _ambiguous_number(place(), text)
        value = None
        if mark == POINT and self.trusts_points and not self.missing:  # the usual case, sooner
            value = to_number(text)
        if value is None and (value := self.meanings(text).get(mark or POINT)) is None:
            raise self.not_a_number(place(), text)
        if value in self.codes:
            return math.nan
        if math.isinf(value):
            raise infinite(place())
        return value

    def narrowed(self, marks: Sequence[str], text: str) -> list[str]:
        """Those of the notations that can read a cell."""
        meanings = self.meanings(text)
        return [mark for mark in marks if mark in meanings]

    def favoured(self, texts: Iterable[str]) -> list[str]:
        """The notations that read the most of these cells."""
        votes = Counter(mark for text in texts for mark in self.meanings(text))
        return [mark for mark in NOTATIONS if votes[mark] == max(votes.values(), default=0)]

    def is_ambiguous(self, text: str) -> bool:
        return bool(_EITHER.fullmatch(text.strip().translate(_PLAIN))) and (
            len(self.meanings(text)) == 2
        )

    def settled(
        self, doubtful: Iterable[str], others: Iterable[Sequence[str]], presume: bool = True
    ) -> str | None:
        """The mark of cells such as 1,234, from the notations left open to the `others` columns.

        If they do not tell, 1.234 is taken at face value where that is safe to `presume`.
        """
        shown = {marks[0] for marks in others if len(marks) == 1} - {LOGICAL}
        if len(shown) == 1:
            return shown.pop()
        plain = self.separator != ";" and not any("," in text for text in doubtful)
        return POINT if plain and presume else None

    def not_a_number(self, place: str, text: str) -> DataError:
        hint = f"correct it, or if it stands for no value, add --missing {quoted(text.strip())}"
        if set(Notation(";").meanings(text)) & {POINT, COMMA} and re.search("[.,]", text):
            hint = "write the column's numbers with one decimal mark, and name it with --decimal"
        return DataError(f"{place} holds {quoted(text.strip())}, which is not a number", hint=hint)


def _ambiguous_number(place: str, text: str) -> DataError:
    mark, other = ("comma", "point") if "," in text else ("point", "comma")
    return DataError(
        f"{place} holds {quoted(text.strip())}, which is ambiguous: "
        f"the {mark} could be a decimal mark or a thousands separator",
        hint=f"add --decimal {mark} if it is a decimal mark, and otherwise --decimal {other}",
    )


def infinite(place: str) -> DataError:
    hint = "write a finite number, or leave the cell empty if it is missing"
    return DataError(f"{place} is infinite", hint=hint)


def empty_input(place: str) -> DataError:
    return DataError(
        f"{place} is empty, but the model reads it as an input",
        hint="an input must be known wherever it is read: fill it in, or model it as an obs",
    )


def suspect_code(code: float, least: float, most: float, place: Callable[[], str]) -> list[Concern]:
    """A warning if one of the `USUAL_CODES` lies far outside the range of its column's values."""
    if max(least - code, code - most) <= abs(code) / 2:
        return []
    message = (
        f"The value {code:g} at {place()} is far from the others, and is a usual code for no value."
    )
    return [Concern("suspect-missing-code", message, f"If it is one, add --missing {code:g}.")]


def _in_each_notation(text: str) -> dict[str, float]:
    found = {}
    for mark, pattern in _WRITTEN.items():
        if (match := pattern.fullmatch(text)) is None:
            continue
        whole, decimals, exponent = match.groups("")
        if len(set(re.findall(r"[^-+\d]", whole))) <= 1:
            digits = re.sub(r"[^-+\d]", "", whole)
            if (number := to_number(f"{digits}.{decimals}{exponent}")) is not None:
                found[mark] = number
    return found
