"""Wildcards in a list of files, which the shells of Windows leave to the program.

Only such lists are expanded. Elsewhere `*` and `?` may be values, as in `--missing ?`.
"""

from __future__ import annotations

import glob
import os
from collections.abc import Iterable


def expanded(names: Iterable[str]) -> list[str]:
    """A name that matches nothing stays, so that its reader can say that it is missing."""
    found = []
    for name in names:
        if os.path.lexists(name):
            found.append(name)
        else:
            pattern = name.replace("[", "[[]")  # on Windows a bracket is only a bracket
            found += sorted(glob.glob(pattern)) or [name]
    return found
