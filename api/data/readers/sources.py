"""Turn whatever was passed as data into a table."""

from __future__ import annotations

import gzip
import io
import os
import sys
import zlib
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from driftline.common.errors import DataError, UsageError
from driftline.common.options import Reading
from driftline.data.readers.frames import from_arrays, from_frame, from_rows, is_arrow
from driftline.data.readers.spreadsheets import XLS, ZIP
from driftline.data.readers.text import read_text
from driftline.data.readers.workbook import read_workbook
from driftline.data.table import Table

MAX_DATA_BYTES = 1_000_000_000


def as_table(data: Any, reading: Reading | None = None, expected: Collection[str] = ()) -> Table:
    """The table in a path, "-", an open file, a frame, a dict of arrays or a list of dicts.

    Column names that are `expected` help to find the header, the sheet and the code page.
    """
    reading = reading or Reading()
    pandas = sys.modules.get("pandas")  # nobody holds a frame without having imported it
    if isinstance(data, Table):
        table = data
    elif isinstance(data, str | os.PathLike | io.IOBase):
        table = _from_file(data, reading, expected)
    elif isinstance(data, Mapping):
        table = from_arrays(data)
    elif pandas and isinstance(data, pandas.DataFrame | pandas.Series):
        table = from_frame(pandas.DataFrame(data))
    elif isinstance(data, np.ndarray) and data.dtype.names:
        table = from_arrays({name: data[name] for name in data.dtype.names})
    elif isinstance(data, list) and data and isinstance(data[0], Mapping):
        table = from_rows(data)
    elif is_arrow(data):
        table = from_frame(pandas.DataFrame(data.to_pandas()) if pandas else data.to_pandas())
    else:
        raise DataError(
            f"data cannot be of type {type(data).__name__}",
            hint='give a path, a data frame, or a dict of arrays such as {"y": values}',
        )
    if not len(table):
        raise no_rows(table.name)
    notation = replace(
        table.notation,
        decimal=reading.decimal or table.notation.decimal,
        missing=reading.missing or table.notation.missing,
    )
    return table if notation == table.notation else replace(table, notation=notation)


def no_rows(name: str) -> DataError:
    return DataError(f"{name} has no rows", hint="give at least one row of values")


def source_name(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if source == "-" else os.fspath(source)
    return "the data"


def unreadable(name: str, error: Exception) -> DataError:
    return DataError(f"cannot read the data {name}: {getattr(error, 'strerror', None) or error}")


def _from_file(source: Any, reading: Reading, expected: Collection[str]) -> Table:
    name, path = source_name(source), None
    try:
        if isinstance(source, io.IOBase) or source == "-":
            content = _content(getattr(sys.stdin, "buffer", sys.stdin) if source == "-" else source)
        else:
            path = Path(source).absolute()
            with path.open("rb") as file:
                content = None if path.stat().st_size > MAX_DATA_BYTES else _content(file)
        if content and content.startswith(b"\x1f\x8b"):
            content = _content(gzip.open(io.BytesIO(content)))  # noqa: SIM115
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise unreadable(name, error) from None
    if content is None:
        raise DataError(
            f"{name} is larger than the limit of {MAX_DATA_BYTES:,} bytes for a table",
            hint="split it, or pipe it to `driftline filter MODEL -`, which reads row by row",
        )
    if content.startswith((ZIP, XLS)):
        table = read_workbook(content, name, reading, expected)
    elif reading.sheet is not None:
        raise UsageError(f"--sheet is for Excel workbooks, and {name} is not one")
    elif content.startswith(b"PAR1\x15") or (content[:4] == content[-4:] == b"PAR1"):
        table = _from_parquet(content, name)
    else:
        table = read_text(content, name, reading, expected)
    return replace(table, path=path)


def _content(file: IO[Any] | Any) -> bytes | None:
    """All of a file, or None past the limit."""
    pieces, size = [], 0
    while size <= MAX_DATA_BYTES and (piece := file.read(1 << 24)):
        pieces.append(piece.encode(errors="replace") if isinstance(piece, str) else piece)
        size += len(piece)
    return b"".join(pieces) if size <= MAX_DATA_BYTES else None


def _from_parquet(content: bytes, name: str) -> Table:
    try:
        import pyarrow.parquet

        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
    except ImportError:
        raise DataError(f"cannot read {name}", hint="run: pip install pyarrow") from None
    except Exception:  # pyarrow raises many kinds for a damaged file
        raise DataError(f"{name} is not a valid Parquet file", hint="save it again") from None
    return from_frame(frame, name)
