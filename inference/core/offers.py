"""How a hint or a remedy offers another method, so that the offer can be checked or restated.

An offer ends its sentence or clause, and reads "use --method a, b or c", perhaps with a purpose.
A filter writes `--filter`, as it may be inside another method. `smc` stands for whatever `auto`
takes, unless it can fit the model itself. `Choice.advised` keeps only what applies to the model,
under the right flag.
"""

from __future__ import annotations

import re
from collections.abc import Callable

_OFFER = re.compile(
    r"(?P<lead>(?:, or |; )?[Uu]se )(?P<flag>--method|--filter) "
    r"(?P<names>[\w-]+(?:(?:, | or )[\w-]+)*)(?P<purpose> to [^.]*)?(?=\.|$)"
)


def restated(text: str, arguments: Callable[[str, list[str]], str]) -> str:
    """Each offer with the `arguments` for its flag and names. If there are none, it is left out."""

    def restate(offer: re.Match[str]) -> str:
        given = arguments(offer["flag"], re.split(", | or ", offer["names"]))
        return f"{offer['lead']}{given}{offer['purpose'] or ''}" if given else ""

    return re.sub(r"(^|\. )\.", r"\1", _OFFER.sub(restate, text)).strip()
