"""Decide which columns hold the obs and the inputs."""

from __future__ import annotations

import functools
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

from driftline.common.errors import DataError, UsageError
from driftline.common.wording import counted, did_you_mean, listed, quoted
from driftline.compiler.ir.program import Variable
from driftline.data.cells import is_value
from driftline.data.table import Table
from driftline.data.time.date_text import looks_like_date

NO_TIME = "none"  # as in `--time none`

_LEAST_WIDE = 3  # two dates may be the ends of a span
_TIME_NAMES = ("time", "date", "datetime", "timestamp", "year", "day")
_MOST_LISTED = 12


@functools.lru_cache(maxsize=4096)
def folded(name: str) -> str:
    """The form in which names match. It drops the mark that keeps text from being a formula."""
    name = unicodedata.normalize("NFKC", name).strip().lstrip("\ufeff")
    return re.sub(r"^'(?=[=+\-@])", "", name).casefold().replace(" ", "_")


def names_time(header: str) -> bool:
    return header.strip() == "t" or folded(header) in _TIME_NAMES


@functools.lru_cache(maxsize=8)
def _places(headers: tuple[str, ...]) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for at, header in enumerate(headers):
        places.setdefault(folded(header), []).append(at)
    return places


def find_column(table: Table, name: str) -> int | None:
    """The column of this name. Its exact spelling wins where several would match."""
    matches = _places(tuple(table.headers)).get(folded(name), [])
    matches = [at for at in matches if table.headers[at].strip() == name.strip()] or matches
    if len(matches) > 1:
        raise DataError(
            f"{table.name} has {len(matches)} columns called {quoted(name)}: "
            f"numbers {listed(str(at + 1) for at in matches)}",
            hint="give each column a name of its own",
        )
    return matches[0] if matches else None


def wanted_columns(
    variables: Sequence[Variable], overrides: Mapping[str, str | Sequence[str]]
) -> dict[str, str]:
    """The column name for each element's label, after `--column`."""
    wanted = {
        label: column for v in variables for label, column in zip(v.labels, v.columns, strict=True)
    }
    labels_of = {label: [label] for label in wanted} | {v.name: v.labels for v in variables}
    for name, given in overrides.items():
        if name not in labels_of:
            raise UsageError(
                f"--column names {quoted(str(name))}, which is not an obs or an input",
                hint=did_you_mean(str(name), labels_of) or f"choose from {some(list(labels_of))}",
            )
        labels = labels_of[name]
        if isinstance(given, list | tuple):
            columns = [str(column) for column in given]
        else:
            columns = str(given).split(",") if len(labels) > 1 else [str(given)]
        if len(columns) != len(labels):
            raise UsageError(
                f"{quoted(name)} needs {counted(len(labels), 'column')}, not {len(columns)}",
                hint="give one column for each element, separated by commas",
            )
        wanted.update(zip(labels, columns, strict=True))
    return wanted


def find_element(table: Table, variable: Variable, label: str, name: str) -> int | None:
    found = find_column(table, name)
    alone = variable.size == 1 and name == label
    if found is None and alone and find_column(table, f"{variable.name}[1]") is None:
        found = find_column(table, f"{name}[0]" if not variable.shape else variable.name)
    return found


def require_column(table: Table, name: str, purpose: str, flag: str) -> int:
    if (found := find_column(table, name)) is None:
        raise no_column(table, name, purpose, flag)
    return found


def locate(table: Table, variable: Variable, label: str, name: str) -> int:
    """The column that one element of an obs or input is read from."""
    found = find_element(table, variable, label, name)
    if found is None:
        raise no_column(table, name, f"for {quoted(label)}", f"--column {label}=COLUMN")
    return found


def expected_names(wanted: Iterable[str], time: str | Sequence[str] | None) -> list[str]:
    """The names to look for in a file."""
    times = time if isinstance(time, list | tuple) else str(time).split(",") if time else []
    return [*wanted, *(str(name) for name in times if name != NO_TIME)]


def wide_dates(headers: Sequence[str]) -> list[str]:
    """The names that are dates or evenly spaced years, if a table has one for each column."""
    # R puts an X before a name that starts with a digit, and the World Bank a code after it.
    cells = {name: re.sub(r"^X(?=\d)| \[YR\d+\]$", "", name.strip()) for name in headers}
    dates = [name for name, cell in cells.items() if looks_like_date(cell)]
    if len(dates) < _LEAST_WIDE:
        dates = [name for name, cell in cells.items() if re.fullmatch(r"(1[6-9]|20)\d\d", cell)]
        if len({int(cells[b]) - int(cells[a]) for a, b in pairwise(dates)}) > 1:
            return []
    others = [cell for name, cell in cells.items() if name not in dates]
    return dates if len(dates) >= _LEAST_WIDE and not any(map(is_value, others)) else []


def _wide_table(table: Table, dates: Sequence[str], name: str) -> DataError:
    others = [header or f"Unnamed: {at}" for at, header in enumerate(table.headers)]
    others = [header for header in others if header not in dates]
    by = f"; if the rows were separate series, add --by {quoted(others[0])}" if others else ""
    return DataError(
        f"{table.name} is a wide table, with a column for each date from {quoted(dates[0])} to "
        f"{quoted(dates[-1])}, and has no column {quoted(name)}",
        hint="give it one row for each date: transpose it in a spreadsheet, or in pandas use "
        f"frame.melt(id_vars={others!r}, var_name='date', value_name={name!r}){by}",
    )


def no_column(table: Table, name: str, purpose: str, flag: str) -> DataError:
    if dates := wide_dates(table.headers):
        return _wide_table(table, dates, name)
    hint = f"{did_you_mean(name, table.headers)} ".lstrip()
    hint += f"its columns are {some(table.headers)}; choose one with {flag}"
    if not table.named:
        hint += ", or name the line that holds their names with --header LINE"
    elif len(table.headers) == 1 and not table.headers[0].isidentifier():
        hint += ", or say what separates them with --separator"
    elif not (name + "".join(table.headers)).isascii():
        hint += ", or if they look wrong, use --encoding"
    return DataError(f"{table.name} has no column {quoted(name)} {purpose}", hint=hint)


def some(names: Sequence[str]) -> str:
    more = [f"{len(names) - _MOST_LISTED:,} more"] if len(names) > _MOST_LISTED else []
    return listed([*map(quoted, names[:_MOST_LISTED]), *more]) if names else "none"
