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
ISO_WEEKS, MMWR_WEEKS = WEEKS = ("iso-weeks", "mmwr-weeks")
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
    rf"\s*({'|'.join(_ZONES)})?\s*(?:([-+−])(\d\d?):?(\d\d)?(?::?(\d\d))?"
    r"(?: [a-z]{3,5}| [-+]\d+| ?\([\w ]+\))?)?"  # after an offset, a zone's name adds nothing
    r"(?:\[[-+\w/]+\])?",
    re.I,
)
# The commonest forms, which a stream reads sooner for trying first.
_PLAIN_CLOCK = re.compile(r"(\d\d):([0-5]\d):([0-5]\d)")
_EXTENDED = re.compile(r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d.*)")
# ISO 8601 with no colons in the time of day, or with no time of day, before any offset.
_BASIC = re.compile(
    r"(\d{4}-?(?:\d\d-?\d\d|W\d\d-?\d))[Tt ](\d\d)(\d\d)?(\d\d(?:[.,]\d+)?)?([Zz]|[-+−][\d:]+|)"
)
_ZONED_DAY = re.compile(r"(\d{4}-\d\d-\d\d) ?(Z|UTC|[-+−]\d\d:\d\d|\+\d{4})")
_WEEK = re.compile(
    r"(?P<year>\d{4})[-_/ ]*(?:W|Wk|Week|EW|KW|SE)[- ]?(?P<week>\d\d?)(?:-?(?P<day>[1-7]))?", re.I
)
_WEEK_FIRST = re.compile(r"(?:W|Wk|Week|EW|KW) ?(?P<week>\d\d?)[-_/, ]+(?P<year>\d{4})", re.I)
_BARE_WEEK = re.compile(r"(?P<year>\d{4})(?:[-_/ ]|(?=\d\d$))(?P<week>\d\d?)")
_BARE_WEEK_FIRST = re.compile(r"(?P<week>\d\d?)[-_/ ](?P<year>\d{4})")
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
    return EPOCH + timedelta(0, 0, time)


def month_number(name: str) -> int | None:
    return _MONTH_NUMBERS.get(unicodedata.normalize("NFC", name).lower().rstrip("."))


def split_clock(text: str) -> tuple[str, str]:
    """The date and the time of day in a cell. Either may be empty."""
    if usual := _EXTENDED.fullmatch(text):
        return usual[1], usual[2]
    if basic := _BASIC.fullmatch(text):
        return basic[1], "{1}:{2}:{3}{4}".format(*basic.groups("00"))
    if zoned := _ZONED_DAY.fullmatch(text):
        return zoned[1], f"00:00{zoned[2]}"
    colon = text.find(":")
    if colon < 0 or text[colon + 1 : colon + 2] in ("Q", "M"):  # 2020:Q3
        return text, ""
    start = len(text[:colon].rstrip("0123456789"))
    day, clock = text[:start].rstrip(" T_,-\u00a0"), text[start:]
    if day[-1:] == "t" and day[-2:-1].isdigit():
        return day[:-1], clock
    if day[:1].isalpha() and (year := re.search(r" \d{4}$", clock)):  # Mon Jan 5 12:00:00 2024
        return day + year[0], clock[: year.start()]
    return day, clock


@lru_cache(maxsize=4096)
def read_clock(text: str) -> tuple[int, int | None]:
    """The time since midnight, and the offset from UTC if there is one.

    All of a minute's 61st second is given as its end.
    """
    if usual := _PLAIN_CLOCK.fullmatch(text):
        return int(usual[1]) * HOUR + int(usual[2]) * MINUTE + int(usual[3]) * SECOND, None
    if (match := _CLOCK.fullmatch(text)) is None:
        raise ValueError("not a time of day")
    hours, minutes, seconds, fraction, half, zone, sign, *ahead = match.groups("")
    hour, minute, second = int(hours), int(minutes), int(seconds or 0)
    if minute > 59 or second > 60 or (half and hour > 12) or int(ahead[0] or 0) > 18:
        raise ValueError("out of range")
    if half:
        hour = hour % 12 + 12 * (half in "pP")
    time = hour * HOUR + minute * MINUTE + second * SECOND
    if second < 60:
        time += int(fraction[:6].ljust(6, "0"))
    if sign:
        offset = sum(int(n or 0) * s for n, s in zip(ahead, (HOUR, MINUTE, SECOND), strict=True))
        return time, offset if sign == "+" else -offset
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


def is_clock(text: str) -> bool:
    return _CLOCK.fullmatch(text) is not None


def looks_like_date(text: str, named: bool = False) -> bool:
    """Whether a cell that is not a number is a date. Its column may be `named` for one."""
    day, _ = split_clock(text)
    if (day.isdigit() and day == text) or re.fullmatch(r"[\d.]{,7}", day) or len(day) > 60:
        return False
    if not named and re.fullmatch(r"\d\d?\.\d\d?\.\d\d", day):
        return False  # as likely a version, or a label
    if named and re.fullmatch(r"[^\W\d]{3,9}[- ]\d\d|\d\d?[-/]\d\d?|\d{4}[-/ ]?[HS]?\d+", day):
        return True  # though it needs --dates
    with suppress(ValueError, OverflowError):
        return bool(numbered_week(day) or read_day(day))
    return False


@lru_cache(maxsize=1024)
def numbered_week(text: str, bare: bool = False) -> tuple[int, int, int] | None:
    """The year, week and day of the week in 2020-W09, or if it may be `bare`, in 2020-09."""
    marked = (_WEEK, _WEEK_FIRST)
    for pattern in (*marked, _BARE_WEEK, _BARE_WEEK_FIRST) if bare else marked:
        if match := pattern.fullmatch(text):
            return int(match["year"]), int(match["week"]), int(match.groupdict().get("day") or 1)
    return None


def week_start(year: int, week: int, numbering: str) -> date:
    """Week 1 holds 4 January. ISO weeks start on Monday, and epidemiological ones on Sunday."""

    def first_week(year: int) -> date:
        fourth = date(year, 1, 4)
        return fourth - timedelta((fourth.weekday() + (numbering == MMWR_WEEKS)) % 7)

    start = first_week(year) + timedelta(weeks=week - 1)
    if week < 1 or start >= first_week(year + 1):
        raise NoSuchWeek(f"{year} has no week {week}")
    return start


class NoSuchWeek(ValueError):
    """The other numbering may have it."""


def _start_of(day: date) -> int:
    return (day.toordinal() - EPOCH.toordinal()) * DAY


def _month(match: re.Match[str]) -> date:
    return date(int(match["year"]), int(match["month"]), int(match.groupdict().get("day") or 1))


def _ordinal(match: re.Match[str]) -> date:
    day = date(int(match["year"]), 1, 1) + timedelta(int(match["day"]) - 1)
    if day.year != int(match["year"]):
        raise ValueError("not a day of that year")
    return day


def _quarter(match: re.Match[str]) -> date:
    return date(int(match["year"]), 3 * int(match["quarter"]) - 2, 1)


# Dates that have only one meaning. A month, quarter or span stands for its first day.
_SPELLINGS: dict[str, Callable[[re.Match[str]], date]] = {
    r"(?P<year>\d{4})(?:[-/_]|[-: ]?[Mm]{1,2}|(?=\d\d$))(?P<month>\d\d?)": _month,
    r"(?P<year>\d{4})M(?P<month>\d\d)D(?P<day>\d\d)": _month,
    r"M(?P<month>\d\d?)[- /](?P<year>\d{4})": _month,
    r"(?P<month>\d\d?)[-/.](?P<year>\d{4})": _month,
    r"(?P<year>\d{4}) ?[年년] ?(?P<month>\d\d?) ?[月월] ?(?:(?P<day>\d\d?) ?[日일])?": _month,
    r"(?P<year>\d{4})[-_/.: ]*(?i:[QTK]|Qtr|Quarter) ?0?(?P<quarter>\d)": _quarter,
    r"(?i:[QTK]|Qtr|Quarter) ?(?P<quarter>\d)[-_/., ]*(?P<year>\d{4})": _quarter,
    r"(?P<quarter>\d)[QT][- ]?(?P<year>\d{4})": _quarter,
    r"(?P<year>\d{4})-(?P<day>\d{3})": _ordinal,
    r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d": lambda match: date.fromisoformat(match[1]),
    r"\d{8}": lambda match: date.fromisoformat(match[0]),
}


def _plain_day(text: str) -> date:
    for pattern, meaning in _SPELLINGS.items():
        if match := re.fullmatch(pattern, text):
            return meaning(match)
    return _day_in_words(text)


def _day_in_words(text: str) -> date:
    def in_english(word: re.Match[str]) -> str:
        number = month_number(word[0])
        return _MONTHS[number - 1][:3] if number else "" if word[0] == "de" else word[0]

    if not any(map(month_number, re.findall(r"[^\W\d]+", text))) or len(text) > 60:
        raise ValueError("no month")
    from dateutil import parser  # type: ignore[import-untyped, unused-ignore]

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
