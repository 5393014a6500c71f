"""The cells of .xlsx, .xls and .ods files, as their libraries give them."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from driftline.common.errors import DataError

ZIP, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

MAX_ROWS = 1_048_576  # Excel's own limit
MAX_CELLS = 50_000_000  # a few bytes of a file can stand for a billion cells
_FIRST_DATE = 10_000  # in 1927. Shown as a time alone, a smaller serial number is no date
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[(?![hms]+\])[^\]]*\]|am/pm|a/p')
_ODS_ERROR = re.compile(r"#[A-Z][A-Z/0]+[!?]?|Err:\d+")


class Book(NamedTuple):
    """Each sheet's rows by its title, and whether serial dates count from 1904."""

    sheets: dict[str, list[list[Any]]]
    from_1904: bool


def read_book(content: bytes) -> Book:
    if content.startswith(XLS):
        return _xls(content)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return _ods(content) if "content.xml" in archive.namelist() else _xlsx(content)


def require_room(rows: int, cells: int) -> None:
    if rows > MAX_ROWS or cells > MAX_CELLS:
        raise DataError(
            f"a sheet spans more than the limit of {MAX_CELLS:,} cells or {MAX_ROWS:,} rows",
            hint="delete any stray cell far from the table, or save it as CSV",
        )


def _is_elapsed(serial: float, number_format: str) -> bool:
    """Whether a number is a length of time in days, as under [h]:mm, or 1.5 under h:mm."""
    fields = _LITERAL.sub("", number_format.lower())
    if "[" in fields:
        return True
    return ":" in fields and not re.search("[dy]", fields) and serial < _FIRST_DATE


def _elapsed(serial: float) -> timedelta:
    """To the millisecond, which is all that a spreadsheet keeps."""
    return timedelta(milliseconds=round(serial * 86_400_000))


def _xlsx(content: bytes) -> Book:
    import openpyxl  # type: ignore[import-untyped, unused-ignore]

    serials = openpyxl.utils.datetime

    def load(values: bool) -> tuple[dict[str, list[Any]], datetime]:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs declare the wrong size
        return {sheet.title: _limited(sheet.iter_rows()) for sheet in book.worksheets}, book.epoch

    def value(cell: Any, result: Any) -> Any:
        if result.value is None and result.data_type == "n":
            return cell.value  # a formula that was never worked out cannot pass for a hole
        if isinstance(result.value, datetime):
            serial = serials.to_excel(result.value, epoch)
            if _is_elapsed(serial, result.number_format):
                return _elapsed(serial)
        return result.value

    written, epoch = load(values=False)
    formulas = any(c.data_type == "f" for rows in written.values() for row in rows for c in row)
    computed = load(values=True)[0] if formulas else written
    sheets = {
        title: [list(map(value, *pair)) for pair in zip(rows, computed[title], strict=True)]
        for title, rows in written.items()
    }
    return Book(sheets, epoch == serials.MAC_EPOCH)


def _limited(rows: Iterable[Any]) -> list[Any]:
    kept: list[Any] = []
    cells = 0
    for row in rows:
        cells += len(row)
        require_room(len(kept) + 1, cells)
        kept.append(row)
    return kept


def _xls(content: bytes) -> Book:
    import xlrd  # type: ignore[import-untyped, unused-ignore]

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), formatting_info=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype not in (xlrd.XL_CELL_DATE, xlrd.XL_CELL_NUMBER):
            return cell.value
        shown = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        if shown and _is_elapsed(cell.value, shown.format_str or ""):
            return _elapsed(cell.value)
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if 0 <= cell.value < 1 else moment
        return int(cell.value) if cell.value.is_integer() else cell.value

    sheets = {s.name: [list(map(value, row)) for row in s.get_rows()] for s in book.sheets()}
    return Book(sheets, book.datemode == 1)


def _ods(content: bytes) -> Book:
    import odfdo

    body = odfdo.Document(io.BytesIO(content)).body
    sheets = {str(sheet.name): _ods_rows(sheet) for sheet in body.tables}
    return Book(sheets, bool(body.xpath(".//table:null-date[@table:date-value='1904-01-01']")))


def _ods_rows(sheet: Any) -> list[list[Any]]:
    """Like rows and cells are stored once with a count, and empty ones may run to the edge."""
    rows: list[list[Any]] = []
    height = 0
    for row in sheet.get_elements(".//table:table-row"):
        values: list[Any] = []
        width = 0
        for cell in row.get_elements("table:table-cell|table:covered-table-cell"):
            start, width = width, width + (cell.repeated or 1)
            if (value := _ods_value(cell)) != "":
                require_room(1, width)
                values += [""] * (start - len(values)) + [value] * (width - start)
        start, height = height, height + (row.repeated or 1)
        if values:
            require_room(height, height * len(values))
            rows += [[]] * (start - len(rows)) + [values] * (height - start)
    return rows


def _ods_value(cell: Any) -> Any:
    """Numbers and dates stay as the file has them, which is as a text file would."""
    stored = cell.attributes
    shown = "\n".join(line.inner_text for line in cell.get_elements("text:p"))
    if stored.get("calcext:value-type") == "error" or _ODS_ERROR.fullmatch(shown):
        return shown  # its stored value is 0 or empty
    if duration := stored.get("office:time-value"):
        return timedelta(seconds=_seconds(duration))
    for name in ("office:value", "office:date-value", "office:boolean-value"):
        if name in stored:
            return stored[name]
    return shown or stored.get("office:string-value", stored.get("table:formula", ""))


def _seconds(duration: str) -> float:
    """Of a duration such as PT36H00M00.5S."""
    parts = re.fullmatch(r"(-?)P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?", duration)
    if parts is None:
        raise ValueError("not a duration")
    days, hours, minutes, seconds = (float(part or 0) for part in parts.groups()[1:])
    return (-1 if parts[1] else 1) * (((days * 24 + hours) * 60 + minutes) * 60 + seconds)
