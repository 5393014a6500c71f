"""Small pieces of wording that many messages share."""

from __future__ import annotations

import re
from collections.abc import Iterable
from difflib import SequenceMatcher, get_close_matches

_LONGEST_COMPARED = 100
# Control codes but for tab and newline, marks that reorder a line, and halves of characters.
_ACTIVE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def inert(text: str) -> str:
    """Text with nothing in it that a terminal would act on."""
    return _ACTIVE.sub("\ufffd", text)


def did_you_mean(word: str, candidates: Iterable[str]) -> str:
    """A question that offers the nearest candidate, or "" if none is near."""
    by_folded = {name.casefold(): name for name in candidates if name != word}
    if len(word) > _LONGEST_COMPARED:
        return ""
    near = get_close_matches(word.casefold(), by_folded, cutoff=0.65)
    nearest = next((name for name in near if _could_be_a_slip(word.casefold(), name)), None)
    return "" if nearest is None else f"did you mean {quoted(by_folded[nearest])}?"


def _could_be_a_slip(word: str, name: str) -> bool:
    """Short words often share two letters in three by chance, as 'inv' and 'sin' do."""
    if sorted(word) == sorted(name) or word.startswith(name) or name.startswith(word):
        return True
    return SequenceMatcher(None, word, name).ratio() >= 0.75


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
