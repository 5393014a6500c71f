"""What the text of a date or a time of day may mean. Times count microseconds from 1970."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import lru_cache

SECOND = 1_000_000
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86_400 * SECOND
EPOCH = datetime(1970, 1, 1)
EARLIEST, LATEST = -719_160 * DAY, 2_932_830 * DAY  # just inside the years 1 to 9999
DAY_FIRST, MONTH_FIRST, YEAR_FIRST = ORDERS = ("day-first", "month-first", "year-first")
ORDERED = re.compile(r"\d{1,3}[-/.] ?\d")
"""The start of a date whose meaning may depend on that order."""

Days = dict[str, int]
"""The start of a day, for each order of day, month and year in which the text is a date."""

# Only the abbreviations that mean one thing. CST, IST and BST do not.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1}
_ZONES |= {"MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7}
_ZONES |= {"MDT": -6, "PST": -8, "PDT": -7, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_CLOCK = re.compile(
    r"(\d+):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?\s*(?:([ap])\.?m\.?)?"
    rf"\s*({'|'.join(_ZONES)})?\s*(?:([-+])(\d\d?):?(\d\d)?)?",
    re.I,
)
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_MONTHS = (
    "january ene janv jän gen janeiro enero januar janvier gennaio januari",
    "february févr fev febrero februar février febbraio fevereiro februari",
    "march mär mrz mrt marzo märz mars março maart",
    "april abr avr abril avril aprile",
    "may mai mag mei mayo maggio maio",
    "june giu junio juni juin giugno junho",
    "july juil lug julio juli juillet luglio julho",
    "august ago agosto août augustus",
    "september sept set septiembre septembre settembre setembro",
    "october okt ott out octubre oktober octobre ottobre outubro",
    "november noviembre novembre novembro",
    "december dic dez déc diciembre dezember décembre dicembre dezembro",
)
_MONTH_NUMBERS = {
    name: number for number, names in enumerate(_MONTHS, 1) for name in (names[:3], *names.split())
}


def micros(moment: datetime) -> int:
    """The time that the clock showed, whatever its zone."""
    return (moment.replace(tzinfo=None) - EPOCH) // timedelta(microseconds=1)


def as_datetime(time: int) -> datetime:
    return EPOCH + timedelta(microseconds=time)


def month_number(name: str) -> int | None:
    return _MONTH_NUMBERS.get(unicodedata.normalize("NFC", name).lower().rstrip("."))


def split_clock(text: str) -> tuple[str, str]:
    """The date and the time of day in a cell. Either may be empty."""
    colon = text.find(":")
    if colon < 0:
        dated = re.fullmatch(r"(\d{4}-?\d\d-?\d\d)T(\d\d)(\d\d)?(\d\d)?(Z?)", text)
        return (dated[1], "{1}:{2}:{3}{4}".format(*dated.groups("00"))) if dated else (text, "")
    start = len(text[:colon].rstrip("0123456789"))
    day, clock = text[:start].rstrip(" T_,-\u00a0"), text[start:]
    if day[:1].isalpha() and (year := re.search(r" \d{4}$", clock)):  # Mon Jan 5 12:00:00 2024
        return day + year[0], clock[: year.start()]
    return day, clock


@lru_cache(maxsize=4096)
def read_clock(text: str) -> tuple[int, int | None]:
    """The time since midnight, and the offset from UTC if there is one."""
    if (match := _CLOCK.fullmatch(text)) is None:
        raise ValueError("not a time of day")
    hours, minutes, seconds, fraction, half, zone, sign, ahead, and_minutes = match.groups("")
    hour, minute, second = int(hours), int(minutes), int(seconds or 0)
    if minute > 59 or second > 59 or (half and hour > 12) or int(ahead or 0) > 18:
        raise ValueError("out of range")
    if half:
        hour = hour % 12 + 12 * (half in "pP")
    time = hour * HOUR + minute * MINUTE + second * SECOND + int(fraction[:6].ljust(6, "0"))
    if sign:
        return time, int(f"{sign}1") * (int(ahead) * HOUR + int(and_minutes or 0) * MINUTE)
    return time, _ZONES[zone.upper()] * HOUR if zone else None


@lru_cache(maxsize=1024)
def read_day(text: str, order: str | None = None) -> Days:
    """The meanings of a date, given the `order` if the user has said it."""
    match = _NUMERIC.fullmatch(text)
    if match is None or len(match[1]) == 4:
        day = date(int(match[1]), int(match[3]), int(match[4])) if match else _plain_day(text)
        return dict.fromkeys(ORDERS, _start_of(day))
    first, mark, second, third = match.groups()
    fields = {DAY_FIRST: (third, second, first)}
    if order or mark != ".":  # dates with points put the day first
        fields[MONTH_FIRST] = (third, first, second)
    if order or (mark == "-" and len(text) == 8):
        fields[YEAR_FIRST] = (first, second, third)
    days = {}
    for name, (year, month, number) in fields.items():
        if order in (None, name) and len(year) in (2, 4):
            with suppress(ValueError):
                full = datetime.strptime(year, "%y").year if len(year) == 2 else int(year)
                days[name] = _start_of(date(full, int(month), int(number)))
    if not days:
        raise ValueError("no such date")
    return days


def _start_of(day: date) -> int:
    return (day.toordinal() - EPOCH.toordinal()) * DAY


def _month(match: re.Match[str]) -> date:
    return date(int(match["year"]), int(match["month"]), int(match.groupdict().get("day") or 1))


def _quarter(match: re.Match[str]) -> date:
    return date(int(match["year"]), 3 * int(match["quarter"]) - 2, 1)


# Dates that have only one meaning. A month, quarter or week stands for its first day.
_SPELLINGS: dict[str, Callable[[re.Match[str]], date]] = {
    r"(?P<year>\d{4})(?:[-/M]|(?=\d\d$))(?P<month>\d\d?)": _month,
    r"(?P<month>\d\d?)[-/.](?P<year>\d{4})": _month,
    r"(?P<year>\d{4}) ?[年년] ?(?P<month>\d\d?) ?[月월] ?(?:(?P<day>\d\d?) ?[日일])?": _month,
    r"(?P<year>\d{4})[- ]?[Qq](?P<quarter>\d)": _quarter,
    r"[Qq](?P<quarter>\d)[- /](?P<year>\d{4})": _quarter,
    r"\d{8}|\d{4}-?W\d\d(-?\d)?": lambda match: date.fromisoformat(match[0]),
}


def _plain_day(text: str) -> date:
    for pattern, meaning in _SPELLINGS.items():
        if match := re.fullmatch(pattern, text):
            return meaning(match)
    return _day_in_words(text)


def _day_in_words(text: str) -> date:
    from dateutil import parser  # type: ignore[import-untyped, unused-ignore]

    def in_english(word: re.Match[str]) -> str:
        number = month_number(word[0])
        return _MONTHS[number - 1][:3] if number else "" if word[0] == "de" else word[0]

    if not any(map(month_number, re.findall(r"[^\W\d]+", text))) or len(text) > 60:
        raise ValueError("no month")
    text = re.sub(r"[^\W\d]+", in_english, text)
    # dateutil fills in what is lacking, which two different defaults bring to light.
    one, other = (
        parser.parse(text, default=datetime(year, 1, 1), ignoretz=True) for year in (2000, 2004)
    )
    if one != other or one.time() != EPOCH.time():
        raise ValueError("no year")
    if not re.search(r"\d{4}", text):  # dateutil's century would change with today's date
        one = one.replace(year=datetime.strptime(f"{one.year % 100:02}", "%y").year)
    return one.date()
