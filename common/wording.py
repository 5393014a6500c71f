"""Small pieces of wording that many messages share."""

from __future__ import annotations

from collections.abc import Iterable
from difflib import get_close_matches

_LONGEST_COMPARED = 100


def did_you_mean(word: str, candidates: Iterable[str]) -> str:
    """A question that offers the nearest candidate, or "" if none is near."""
    by_folded = {name.casefold(): name for name in candidates if name != word}
    if len(word) > _LONGEST_COMPARED:
        return ""
    nearest = get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.65)
    return f"did you mean {quoted(by_folded[nearest[0]])}?" if nearest else ""


def quoted(text: str) -> str:
    """Text in quotes that a prime cannot be mistaken for."""
    return f'"{text}"' if "'" in text else f"'{text}'"


def listed(words: Iterable[str], conjunction: str = "and") -> str:
    *most, last = words
    return f"{', '.join(most)} {conjunction} {last}" if most else last


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def with_article(noun: str) -> str:
    return f"{'an' if noun[0] in 'aeiou' else 'a'} {noun}"


def choices(wrong: object, names: Iterable[str]) -> str:
    """The hint for a name that is none of these."""
    names = list(names)
    return f"{did_you_mean(str(wrong), names)} choose from {listed(names)}".lstrip()
