"""JSON and CSV text."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np


def json_text(content: Mapping[str, Any]) -> str:
    return json.dumps(content, allow_nan=False) + "\n"


def csv_text(columns: Mapping[str, np.ndarray]) -> str:
    """Numbers read back exactly, and whole ones have no decimal point."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    headers = [_inert(header) for header in columns]
    # Unquoted, a leading # would turn the header into a comment.
    quoting = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    (quoting if headers[0].lstrip().startswith("#") else writer).writerow(headers)
    writer.writerows(zip(*map(_cells, columns.values()), strict=True))
    return text.getvalue()


def _cells(values: np.ndarray) -> list[str]:
    if values.dtype.kind == "U":
        return [_inert(text) for text in values.tolist()]
    return ["" if math.isnan(x) else repr(x).removesuffix(".0") for x in values.tolist()]


def _inert(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return f"'{text.lstrip()}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
