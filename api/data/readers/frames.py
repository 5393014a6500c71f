"""Tables that are already in memory: data frames, dicts of arrays and lists of rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from driftline.common.errors import DataError
from driftline.common.wording import counted, quoted
from driftline.data.table import Column, Table, text_column


def from_arrays(arrays: Mapping[Any, Any]) -> Table:
    headers, columns = [], []
    for name, values in arrays.items():
        array = _named_array(name, values)
        if array.ndim == 0:
            raise DataError(
                f"{quoted(str(name))} is a single value", hint="give one value for each row"
            )
        for at in np.ndindex(array.shape[1:]):
            headers.append(_element(name, at))
            columns.append(_column(array[:, *at]))
    for header, column in zip(headers, columns, strict=True):
        if len(column) != len(columns[0]):
            raise DataError(
                f"{quoted(header)} has {counted(len(column), 'row')}, "
                f"but {quoted(headers[0])} has {len(columns[0]):,}",
                hint="give arrays of one length, with NaN for a missing value",
            )
    return Table("the data", headers, columns)


def from_frame(frame: Any, name: str = "the data frame") -> Table:
    headers = [str(header) for header in frame.columns]
    columns = [_column(_as_array(values)) for _, values in frame.items()]
    index = None
    for level, title in enumerate(frame.index.names):
        labels = frame.index.get_level_values(level)
        dated = labels.inferred_type in ("datetime64", "datetime", "date", "period")
        if (dated or title is not None) and str(title) not in headers:
            index = len(headers) if dated else index
            headers.append("index" if title is None else str(title))
            columns.append(_column(_as_array(labels)))
        elif title is None and labels.inferred_type in ("floating", "timedelta64"):
            raise DataError(
                "the frame's index looks like times, but has no name",
                hint='name it with frame.rename_axis("time"), or drop it with reset_index',
            )
    return Table(name, headers, columns, index=index)


def from_rows(rows: Sequence[Any], name: str = "the data") -> Table:
    """A column for each key. A row without that key has no value there."""
    columns: dict[str, list[str]] = {}
    for number, row in enumerate(rows):
        if not isinstance(row, Mapping):
            raise DataError(
                f"row {number + 1} of {name} does not name its values",
                hint='give each row as a dict, such as {"t": 1, "y": 2.5}',
            )
        for header, value in flattened(row):
            if header not in columns:
                columns[header] = [""] * len(rows)
            columns[header][number] = cell_text(value)
    return Table(name, list(columns), [text_column(cells) for cells in columns.values()])


def flattened(row: Mapping[Any, Any]) -> Iterator[tuple[str, Any]]:
    """A row's names and values, with an array `y` as `y[0]`, `y[1]` and so on."""
    for name, value in row.items():
        if isinstance(value, list | tuple | np.ndarray):
            array = value if isinstance(value, np.ndarray) else _named_array(name, value, object)
            yield from ((_element(name, at), array[at]) for at in np.ndindex(array.shape))
        else:
            yield str(name), value


def cell_text(value: Any) -> str:
    """A value as a text file would hold it, to the last bit."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    text = "" if value is None or value is np.ma.masked else str(value)
    return "" if text in ("nan", "NaT", "<NA>") else text


def _element(name: Any, at: tuple[int, ...]) -> str:
    return f"{name}[{','.join(map(str, at))}]" if at else str(name)


def _named_array(name: Any, values: Any, dtype: Any = None) -> np.ndarray:
    try:
        return np.array(values, dtype) if dtype else _as_array(values)
    except ValueError:
        raise DataError(
            f"the rows of {quoted(str(name))} differ in length",
            hint="write NaN for a missing element",
        ) from None


def _as_array(values: Any) -> np.ndarray:
    if str(getattr(values, "dtype", "")).startswith("period"):
        return np.asarray(getattr(values, "array", values).to_timestamp())
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    return np.asarray(values)


def _column(array: np.ndarray) -> Column:
    if array.dtype.kind in "biufM":
        return array
    if array.dtype.kind == "m":  # a duration reads as a time of day, which has a unit
        return text_column([duration_text(s) for s in (array / np.timedelta64(1, "s")).tolist()])
    return text_column([cell_text(cell) for cell in array.tolist()])


def duration_text(seconds: float) -> str:
    if not seconds >= 0:
        return "" if seconds != seconds else f"{seconds} seconds"
    minutes, micros = divmod(round(seconds * 1e6), 60_000_000)
    return f"{minutes // 60}:{minutes % 60:02}:{micros / 1e6:09.6f}"
