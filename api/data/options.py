"""The keywords that say how to read data. Each is also a flag of the same name."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any
from zoneinfo import ZoneInfo

from driftline.common.errors import UsageError
from driftline.common.wording import did_you_mean, listed, quoted

DATE_FORMS = ("day-first", "month-first", "year-first", "excel", "unix", "number")
_MARKS = {"point": ".", "comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True)
class Reading:
    """What the user has said about a table. Whatever is None is found from the table itself."""

    time: str | Sequence[str] | None = None
    column: Mapping[str, str | Sequence[str]] | None = None
    sort: bool = False
    missing: Sequence[str] = ()
    decimal: str | None = None
    dates: str | None = None
    timezone: str | None = None
    separator: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    encoding: str | None = None


READING_KEYWORDS = tuple(field.name for field in fields(Reading))


def reading_from(keywords: Mapping[str, Any]) -> Reading:
    """The keywords, checked and in their plain forms. One that is None is left out."""
    for name in keywords:
        if name not in READING_KEYWORDS:
            raise UsageError(
                f"there is no option {quoted(name)} for reading data",
                hint=did_you_mean(name, READING_KEYWORDS)
                or f"the options are {listed(READING_KEYWORDS)}",
            )
    given = {name: value for name, value in keywords.items() if value is not None}
    if not isinstance(given.get("column", {}), Mapping):
        raise UsageError("column must be a dict", hint='as in: column={"volume": "Flow"}')
    codes = given.get("missing", ())
    codes = codes if isinstance(codes, list | tuple | set | frozenset) else [codes]
    given["missing"] = tuple(str(code).strip() for code in codes)
    for name, (valid, remedy) in _CHECKS.items():
        if name in given:
            if name in ("decimal", "separator"):
                given[name] = _MARKS.get(str(given[name]), given[name])
            if not valid(given[name]):
                raise UsageError(f"--{name} cannot be {keywords[name]!r}", hint=remedy)
    return Reading(**given)


def _is_zone(name: Any) -> bool:
    try:
        ZoneInfo(str(name))
    except (KeyError, ValueError, OSError):
        return False
    return True


def _is_encoding(name: Any) -> bool:
    try:
        b"text".decode(name, "replace")
    except (LookupError, TypeError, ValueError):
        return False
    return True


_CHECKS = {
    "decimal": (lambda mark: mark in (".", ","), "write point or comma"),
    "separator": (
        lambda mark: isinstance(mark, str) and len(mark) == 1 and mark not in '"\r\n',
        "write comma, semicolon, tab, space or one character",
    ),
    "dates": (
        lambda form: isinstance(form, str) and (form in DATE_FORMS or "%" in form),
        f"write {', '.join(DATE_FORMS)} or a format such as %d%m%Y",
    ),
    "timezone": (_is_zone, "give a name such as Europe/Madrid, America/New_York or UTC"),
    "header": (
        lambda line: isinstance(line, numbers.Integral) and line is not True and int(line) >= 0,
        "give the number of the line with the column names, or 0 if there is none",
    ),
    "encoding": (_is_encoding, "give a name such as utf-8, cp1252, cp1251 or shift_jis"),
}
