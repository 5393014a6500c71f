"""Line up arrays that label their rows, such as pandas Series, as a data frame would."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from driftline.common.errors import DataError
from driftline.data.columns import some
from driftline.data.table import Column


def index_of(values: Any) -> Any:
    """The pandas index of the rows, or None if they have no labels."""
    pandas, xarray = sys.modules.get("pandas"), sys.modules.get("xarray")
    if pandas and isinstance(values, pandas.Series | pandas.DataFrame):
        return values.index
    if xarray and isinstance(values, xarray.DataArray) and values.ndim:
        return values.indexes.get(values.dims[0])
    return None


def joined(indexes: Mapping[str, Any]) -> Any:
    """The index of a frame whose columns had these."""
    import pandas

    try:
        index = pandas.DataFrame(
            {name: pandas.Series(0, own) for name, own in indexes.items()}
        ).index
    except (ValueError, TypeError, AssertionError, NotImplementedError):
        raise _unjoinable(indexes) from None
    # pandas keeps unlike labels, such as dates and row numbers, as objects on rows of their own.
    if (
        index.dtype == object
        and len({own.inferred_type + str(own.dtype) for own in indexes.values()}) > 1
    ):
        raise _unjoinable(indexes)
    if not all(own.is_unique or own.equals(index) for own in indexes.values()):
        raise _unjoinable(indexes)
    return index


def aligned(column: Column, own: Any, index: Any) -> Column:
    """A column on the rows of the joined `index`, with no value where its `own` has no row."""
    if own is None or own.equals(index):
        return column
    blanks = {"T": "", "M": np.datetime64("NaT", "s")}
    blank: Any = blanks.get(column.dtype.kind, np.nan)
    kind = float if column.dtype.kind in "biu" else column.dtype
    padded = np.append(column.astype(kind), np.array([blank], kind))
    return padded[own.get_indexer(index)]  # which gives -1 for an absent row


def _unjoinable(indexes: Mapping[str, Any]) -> DataError:
    return DataError(
        f"the indexes of {some(list(indexes))} differ, and their rows cannot be matched",
        hint="give them labels of one kind with no repeats, all with a time zone or all without; "
        "or match the rows by position, with to_numpy()",
    )
