"""`load(...)`: constant arrays from files, which are data and never code."""

from __future__ import annotations

import csv
import math
import re
import zipfile
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import ModelError
from driftline.common.wording import counted, did_you_mean, listed, quoted
from driftline.dsl import syntax
from driftline.dsl.encoding import decode
from driftline.dsl.limits import MAX_ELEMENTS, MAX_LOADED_BYTES

_TEXT = (".csv", ".tsv", ".txt")
_SUFFIXES = (*_TEXT, ".npy", ".npz")
_DECIMAL_COMMA = r"[-+−]?\d+,\d+(?:[eE][-+]?\d+)?"
# What NumPy and zipfile raise for damaged, encrypted or unusually compressed files.
_DAMAGED = (ValueError, EOFError, RuntimeError, TokenError, zipfile.BadZipFile, zlib.error)


class _BadFile(Exception):
    """What is wrong with a file, as the end of a sentence, and the remedy."""


def load(call: syntax.Call) -> np.ndarray:
    """The array that a call to `load` names."""
    texts = [item.value for item in call.arguments if isinstance(item, syntax.String)]
    if call.keywords or len(texts) != len(call.arguments) or len(texts) not in (1, 2):
        hint = 'as in: load("w.csv") or load("net.npz", "W1")'
        raise ModelError("load takes a file's name in quotes", call.span, hint)
    name, key = texts[0], texts[1] if len(texts) == 2 else None
    try:
        return _finite(_read(call.span.source.folder / name, key))
    except _BadFile as error:
        problem, hint = error.args
    except UnicodeDecodeError:
        problem, hint = "it is not UTF-8 or UTF-16 text", "save it as UTF-8"
    except OSError as error:
        problem, hint = error.strerror or "it is damaged", "check the file and its permissions"
    except (csv.Error, *_DAMAGED):
        problem, hint = f"it is not a valid {Path(name).suffix} file", "save it again"
    raise ModelError(f'cannot load "{name}": {problem}', call.arguments[0].span, hint)


def _read(path: Path, key: str | None) -> np.ndarray:
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES:
        raise _BadFile("its type is not known", f"load reads {listed(_SUFFIXES)} files")
    if not path.exists():
        raise _BadFile("there is no such file", "the path is relative to the model's folder")
    if not path.is_file():
        raise _BadFile("it is not a regular file", "name a file, not a folder, pipe or device")
    if path.stat().st_size > MAX_LOADED_BYTES:
        raise _BadFile("it is too large", f"the limit is {MAX_LOADED_BYTES:,} bytes")
    if suffix == ".npz":
        return _read_npz(path, key)
    if key is not None:
        raise _BadFile("only a .npz file has named arrays", "remove the second argument")
    if suffix == ".npy":
        with path.open("rb") as file:
            return _read_npy(file)
    return _read_table(path)


def _read_npz(path: Path, key: str | None) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        keys = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        holds = f"it holds {listed([quoted(name) for name in keys[:10]] or ['nothing'])}"
        if key is None:
            raise _BadFile("a second argument must name one of its arrays", holds)
        if key not in keys:
            raise _BadFile(f"it has no array {quoted(key)}", did_you_mean(key, keys) or holds)
        with archive.open(f"{key}.npy") as file:
            return _read_npy(file)


def _read_npy(file: IO[bytes]) -> np.ndarray:
    # The header is vetted first, since NumPy allocates whatever it claims.
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
        file
    )
    if dtype.kind not in "biuf":
        raise _BadFile("it does not hold real numbers", "save it with a float or integer dtype")
    _check_count(math.prod(shape))
    file.seek(0)
    return formats.read_array(file, allow_pickle=False).astype(float)


def doubtful_commas(files: Iterable[Path]) -> list[Concern]:
    """A warning for each loaded table whose commas part numbers, but could be decimal marks."""
    concerns = []
    for path in files:
        if path.suffix.lower() in _TEXT:
            with suppress(OSError, UnicodeError, _BadFile):  # it has changed since it was loaded
                text = "\n".join(line for _, line in _numbered_lines(path))
                pairs = _comma_pairs(text)
                if pairs and _marks(text) == (",", False) and re.search(r"[2-9]|\d\d", text):
                    message = (
                        f"{quoted(pairs[0])} in {path.name} is read as two numbers, "
                        "but could be one with a decimal comma."
                    )
                    remedy = "Write decimals with a point, or put a space after each comma."
                    concerns.append(Concern("ambiguous-commas", message, remedy))
    return concerns


def _comma_pairs(text: str) -> list[str]:
    """The cells, if each is like 1,5 and so could be one number or two."""
    cells = re.split(r",?\s+", text.strip().rstrip(","))
    return cells if all(re.fullmatch(_DECIMAL_COMMA, cell) for cell in cells) else []


def _numbered_lines(path: Path) -> list[tuple[int, str]]:
    lines = re.split("\r\n?|\n", decode(path.read_bytes()).text)
    return [(n, line) for n, line in enumerate(lines, 1) if not line.lstrip().startswith("#")]


def _read_table(path: Path) -> np.ndarray:
    numbered = _numbered_lines(path)
    filled = [position for position, (_, line) in enumerate(numbered) if line.strip()]
    rows: list[list[float]] = []
    separator, comma = _marks("\n".join(line for _, line in numbered))
    for number, line in numbered[filled[0] : filled[-1] + 1] if filled else []:
        cells = next(csv.reader([line], delimiter=separator)) if separator else line.split()
        cells = [_with_point(cell, number) for cell in cells] if comma else cells
        if not cells:
            raise _BadFile(f"line {number} is blank", "fill it in or remove it")
        if rows and len(cells) != len(rows[0]):
            problem = f"line {number} has {counted(len(cells), 'value')}"
            raise _BadFile(problem, f"the rows before it have {len(rows[0])}")
        _check_count((len(rows) + 1) * len(cells))
        rows.append([_number(cell, number, column) for column, cell in enumerate(cells, 1)])
    table = np.array(rows)
    return table.ravel() if 1 in table.shape else table


def _marks(text: str) -> tuple[str | None, bool]:
    """The separator, None for any spaces, and whether the decimal mark is a comma."""
    if ";" in text:
        separator = ";"
    elif "," in text and re.search(r"\d\t+[-+]?\d", text):
        separator = "\t"
    elif re.search(f'"{_DECIMAL_COMMA}"', text):
        separator = ","
    elif _shows_decimal_commas(text):
        separator = None
    else:
        return "," if "," in text or '"' in text else None, False
    # Either mark could stand between thousands, unless some number shows otherwise.
    marked = re.findall(r"\d*[.,]\d+(?:[eE.,])?", text)
    if marked and all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", number) for number in marked):
        raise _BadFile(
            f"the mark in {quoted(marked[0])} could stand before decimals or between thousands",
            "separate the values with commas, and write decimals with a point",
        )
    return separator, "," in text


def _shows_decimal_commas(text: str) -> bool:
    """Whether spaces part numbers such as 1,5, or a column has one such as 0,05 or -0,5."""
    if re.search(r",[ \t]|,\d+,", text) or "," not in text:
        return False
    if re.search(r"\d +[-+−]?\d", text):
        return not re.search(r"\d \d{3},", text)  # a space may also part thousands
    padded = re.search(r"(?m)^0\d", text)
    return bool(_comma_pairs(text) and not padded and re.search(r",0\d|[-−]0,\d*[1-9]", text))


def _with_point(cell: str, line: int) -> str:
    if "." in cell:
        problem = f"line {line} holds {quoted(cell.strip()[:40])}, but the file has decimal commas"
        raise _BadFile(problem, "use one decimal mark, and none between thousands")
    return cell.replace(",", ".")


def _number(cell: str, line: int, column: int) -> float:
    try:
        return float(cell.replace("−", "-").replace("_", "?"))  # Python reads 1_0 as 10
    except ValueError:
        found = f"holds {quoted(cell.strip()[:40])}" if cell.strip() else "is empty"
        problem = f"line {line}, column {column} {found}"
        raise _BadFile(problem, "the file must hold only numbers, with no header") from None


def _check_count(count: int) -> None:
    if count > MAX_ELEMENTS:
        raise _BadFile("it holds too many numbers", f"the limit is {MAX_ELEMENTS:,}")


def _finite(array: np.ndarray) -> np.ndarray:
    if array.size == 0:
        raise _BadFile("it holds no numbers", "an array needs at least one element")
    if not np.isfinite(array).all():
        first = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise _BadFile(f"element {first} is not finite", "replace NaN and infinite values")
    return array
