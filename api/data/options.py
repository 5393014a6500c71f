"""The keywords that say how to read data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from driftline.common.options import DATE_FORMS, Reading

__all__ = ["DATE_FORMS", "READING_KEYWORDS", "Reading", "reading_from"]

READING_KEYWORDS = tuple(Reading.table())


def reading_from(keywords: Mapping[str, Any]) -> Reading:
    return Reading.of(**keywords)
