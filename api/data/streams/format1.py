"""The reader's part of a checkpoint in format 1, which held objects as [class, attributes]."""

from __future__ import annotations

from typing import Any

from driftline.data.time.steps import decimals_of
from driftline.inference.core.snapshots import Snapshot


def reader_from_format_1(saved: Snapshot) -> Snapshot:
    """What `ResumableReader.snapshot` gives in the same state."""
    past = _plain(saved["past"])
    dates, stepper, evenness = past["dates"], past["stepper"], past["evenness"]
    stopwatches = dates["watches"] if dates else []
    units = [watch["unit"] for watch in stopwatches] or [None]
    watching = evenness and evenness["usual"] != {}
    timer = {
        "dates": dates and _date_reader(dates),
        "instant": dates["last"] if dates else None,
        "instant_gap": dates["gap"] if dates else 0,
        "stopwatches": [_without(watch, "origin") for watch in stopwatches],
        "stepper": _without(stepper, "clock", "start") | {"reached": past["time"]},
        "evenness": [_evenness(evenness, k, unit) for k, unit in enumerate(units) if watching],
        "times": evenness["last"] if watching else [stepper["last"]],
    }
    # Format 1 numbered the elements from 0, and the time -1.
    marks = {"time" if key < 0 else str(key): kept for key, kept in past["marks"].items()}
    ranges = {str(key): kept for key, kept in past["ranges"].items()}
    columns = {"marks": marks, "ranges": ranges, "time_headers": past["time_headers"]}
    return _without(saved, "past") | columns | {"told": past["told"], "timer": timer}


def _date_reader(dates: Snapshot) -> Snapshot:
    return _without(dates["reader"], "order") | {"orders": dates["orders"], "zoned": dates["zoned"]}


def _evenness(watch: Snapshot, k: int, unit: str | None) -> Snapshot:
    """Format 1 kept the first gap in each unit that was still even, and not the decimals."""
    gaps, t = watch["usual"], watch["last"][k]
    even = gaps is None or k in gaps
    usual = watch["first"] if k == 0 else (gaps or {}).get(k, 0.0)
    return {
        "unit": unit,
        "usual": usual,
        "shortest": usual,
        "longest": usual,
        "largest": abs(t) if even else 0.0,
        "decimals": decimals_of(t, decimals_of(round(usual, 9))) if even else 0,
        "even": even,
    }


def _without(fields: Snapshot, *names: str) -> Snapshot:
    return {name: value for name, value in fields.items() if name not in names}


def _plain(value: Any) -> Any:
    """Lists and dicts, with no class names and no underscores before the attributes."""
    if not isinstance(value, list):
        return value
    kind, parts = value
    if kind in ("Clock", "datetime"):
        return parts
    if kind in ("list", "tuple", "frozenset"):
        return [_plain(item) for item in parts]
    return {key if kind == "dict" else key.lstrip("_"): _plain(item) for key, item in parts}
