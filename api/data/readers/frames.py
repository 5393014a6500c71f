"""Tables that are already in memory: data frames, dicts of arrays and lists of rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from driftline.common.errors import DataError
from driftline.common.wording import counted, quoted
from driftline.data.readers.indexes import aligned, index_of, joined
from driftline.data.table import Column, Table, text_column

_ARRAYS, _TRUTHS = (list, tuple, np.ndarray), (bool, np.bool_)  # a union would be made at each cell


def from_arrays(arrays: Mapping[Any, Any]) -> Table:
    """Arrays that label their rows are matched by those labels, and others by position."""
    indexes = {str(name): own for name, v in arrays.items() if (own := index_of(v)) is not None}
    index = joined(indexes) if indexes else None
    headers, columns = [], []
    for name, values in arrays.items():
        array = _named_array(name, values)
        if array.ndim == 0:
            raise DataError(
                f"{quoted(str(name))} is a single value", hint="give one value for each row"
            )
        for at, column in _elements(array):
            headers.append(_element(name, at))
            columns.append(aligned(column, indexes.get(str(name)), index))
    for header, column in zip(headers, columns, strict=True):
        if len(column) != len(columns[0]):
            raise DataError(
                f"{quoted(header)} has {counted(len(column), 'row')}, "
                f"but {quoted(headers[0])} has {len(columns[0]):,}",
                hint="give arrays of one length, with NaN for a missing value",
            )
    table = Table("the data", headers, columns)
    return table if index is None else _with_index(table, index)


def from_frame(frame: Any, name: str = "the data frame") -> Table:
    headers, columns = [], []
    for header, values in frame.items():
        for at, column in _elements(_as_array(values)):
            headers.append(_element(header, at))
            columns.append(column)
    return _with_index(Table(name, headers, columns), frame.index)


def _with_index(table: Table, index: Any) -> Table:
    """The table with a column for each level of a pandas index that has dates or a name."""
    headers, columns, dates = list(table.headers), list(table.columns), None
    for level, title in enumerate(index.names):
        labels = index.get_level_values(level)
        dated = labels.inferred_type in ("datetime64", "datetime", "date", "period")
        if (dated or title is not None) and str(title) not in headers:
            dates = len(headers) if dated else dates
            headers.append("index" if title is None else str(title))
            columns.append(_column(_as_array(labels)))
        elif title is None and labels.inferred_type in ("floating", "timedelta64"):
            raise DataError(
                f"the index of {table.name} looks like times, but has no name",
                hint='name it with rename_axis("time"), or drop it with reset_index',
            )
    return Table(table.name, headers, columns, index=dates)


def _elements(array: np.ndarray) -> Iterator[tuple[tuple[int, ...], Column]]:
    """The column of each element, whether they lie along more axes or in cells that are lists."""
    if array.ndim > 1:
        parts = list(array.swapaxes(0, 1))
    elif array.dtype == object and set(map(type, cells := array.tolist())) == {str}:
        yield (), text_column(cells)
        return
    elif array.dtype == object and (lengths := Counter(filter(None, map(_length, array)))):
        ((length, _),) = lengths.most_common(1)
        parts = [_from_cells([_item(cell, k, length) for cell in array]) for k in range(length)]
    else:
        yield (), _column(array)
        return
    for k, part in enumerate(parts):
        yield from (((k, *at), column) for at, column in _elements(part))


def _length(cell: Any) -> int | None:
    is_list = isinstance(cell, list | tuple) or (isinstance(cell, np.ndarray) and cell.ndim)
    return len(cell) if is_list else None


def _item(cell: Any, k: int, length: int) -> Any:
    """A cell that does not fit becomes words, so it is an error only if a model reads it."""
    size = _length(cell)
    if size == length:
        return cell[k]
    if size == 0 or (size is None and not cell_text(cell)):
        return None
    return f"{counted(size or 1, 'value')} where other rows have {length}"


def _from_cells(cells: list[Any]) -> np.ndarray:
    if all(cell is None or isinstance(cell, float | np.floating) for cell in cells):
        nan = np.float32("nan")  # which widens no other number
        return np.array([nan if cell is None else cell for cell in cells])
    return np.fromiter(cells, object, len(cells))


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
        if isinstance(value, _ARRAYS):
            array = value if isinstance(value, np.ndarray) else _named_array(name, value, object)
            yield from ((_element(name, at), array[at]) for at in np.ndindex(array.shape))
        else:
            yield str(name), value


def cell_text(value: Any) -> str:
    """A value as a text file would hold it, to the last bit."""
    if isinstance(value, str):
        return value
    if isinstance(value, _TRUTHS):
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


def is_arrow(values: Any) -> bool:
    """Whether it is a table or a column of Polars or PyArrow."""
    library = type(values).__module__
    return library.startswith(("polars", "pyarrow")) and hasattr(values, "to_pandas")


def _as_array(values: Any) -> np.ndarray:
    if is_arrow(values):  # NumPy alone would drop a time zone
        values = values.to_pandas()
    if not isinstance(values, np.ndarray) and str(getattr(values, "dtype", "")).startswith(
        "period"
    ):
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
