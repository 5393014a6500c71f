"""What the name of a column says of the time that it holds."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache

from driftline.data.time.date_text import ISO_WEEKS, MMWR_WEEKS, month_number

WITHIN_A_YEAR = (
    ("month", "day"),
    ("day of the year",),
    ("week", "day"),
    ("week",),
    ("day",),
    ("month",),
    ("quarter",),
)
"""The parts that can place a day within its year, the most exact first."""

_OTHER_NAMES = {
    "year": "yr yyyy año ano anno année annee jahr jaar epiyear isoyear mmwryear",
    "quarter": "qtr trimestre quartal kwartaal",
    "month": "mo mon mth mes mês mese mois monat maand",
    "week": "wk ww kw semana semaine settimana woche kalenderwoche epiweek isoweek mmwrweek "
    "weeknum weekofyear",
    "day": "dy dd día dia giorno jour tag dag",
    "day of the year": "doy yday dayofyear",
    "hour": "hr hh hora ora heure stunde",
    "minute": "min",
    "second": "sec",
}
_PARTS = {name: part for part, names in _OTHER_NAMES.items() for name in (part, *names.split())}
# Words that leave a part what it is, as in `ISO_WEEK` and `Month name`.
_QUALIFIERS = {"iso", "mmwr", "epi", "epidemiological", "cdc", "calendar", "current", "the"}
_QUALIFIERS |= {"no", "nr", "num", "number", "name", "abbr", "code", "obs", "ref", "report"}
_PERIODS = {
    "week": "yearweek yearwk yrwk yw yyyyww",
    "quarter": "yearquarter yearqtr yq yyyyq",
    "month": "yearmonth yearmon yrmo ym yyyymm",
}
_DATE = re.compile(r"(^|.*_)(date(time)?|datum|fecha|ymd|yyyymmdd|datekey)(_.*|$)")
_STAMPS = {"timestamp", "stamp", "ts", "epoch", "unix", "unixtime", "posix", "utc", "at"}
_TIMES = {"time", "period", "periodo", "période", "periode", "zeit", "dt", "day"}


@lru_cache(maxsize=4096)
def _words(header: str) -> tuple[str, ...]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", header))
    return tuple(re.findall(r"[^\W_]+", spaced.casefold()))


def part_named(header: str, cell: str = "") -> str | None:
    """The part of a date that a column holds. Under `period`, a `cell` such as M01 tells."""
    words = [word for word in _words(header) if word not in _QUALIFIERS]
    if words in (["period"], ["periodo"]):
        if re.fullmatch(r"[MQW]\d\d?", cell):
            return {"M": "month", "Q": "quarter", "W": "week"}[cell[0]]
        return "month" if month_number(cell) else None
    if words == ["day", "of", "year"]:
        return "day of the year"
    if words[1:] in (["of", "year"], ["of", "month"], ["of", "day"]):
        return _PARTS.get(words[0])
    return _PARTS.get(words[0]) if len(words) == 1 else None


def period_named(header: str) -> str | None:
    """Whether a name such as `year_week` speaks of weeks, quarters or months."""
    words = _words(header)
    for period, names in _PERIODS.items():
        if any(_PARTS.get(word) == period or word in names.split() for word in words):
            return period
    return None


def weeks_named(header: str) -> str | None:
    """The numbering of weeks that a name speaks of."""
    words = _words(header)
    if any(word.startswith("iso") for word in words):
        return ISO_WEEKS
    return MMWR_WEEKS if any(word.startswith(("mmwr", "epi", "cdc")) for word in words) else None


def says_date(header: str) -> bool:
    return bool(_DATE.fullmatch("_".join(_words(header))) or period_named(header))


def says_stamp(header: str) -> bool:
    return says_date(header) or not _STAMPS.isdisjoint(_words(header))


def says_time(header: str) -> bool:
    return says_stamp(header) or not _TIMES.isdisjoint(_words(header))
