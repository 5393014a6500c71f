"""The parts of a report, which each kind of result fills in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from driftline.render.charts import Panel
from driftline.render.tables import Columns

MOST_ROWS = 60  # of a table


class Answer(NamedTuple):
    """The opening of a report, and all that a notebook shows."""

    headline: str
    sentences: Sequence[str] = ()
    tables: Sequence[Columns] = ()


class Section(NamedTuple):
    """One with neither panels nor tables is left out."""

    heading: str
    words: str
    panels: Sequence[Panel] = ()
    tables: Sequence[Columns] = ()
