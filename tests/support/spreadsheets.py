"""The bytes of small workbooks."""

import io
import zipfile


def xlsx(times, shown="General", from_1904=False):
    """A column `time` in this number format, and a column `y`."""
    import openpyxl

    book, file = openpyxl.Workbook(), io.BytesIO()
    if from_1904:
        book.epoch = openpyxl.utils.datetime.MAC_EPOCH
    book.active.append(["time", "y"])
    for row, time in enumerate(times, 2):
        book.active.append([time, row])
        book.active.cell(row, 1).number_format = shown
    book.save(file)
    return file.getvalue()


def xls(times, shown="General", from_1904=False):
    import xlwt

    book, file = xlwt.Workbook(), io.BytesIO()
    book.dates_1904 = from_1904
    sheet, style = book.add_sheet("data"), xlwt.easyxf(num_format_str=shown)
    for row, (time, y) in enumerate([("time", "y"), *((time, 1) for time in times)]):
        sheet.write(row, 0, time, style)
        sheet.write(row, 1, y)
    book.save(file)
    return file.getvalue()


def ods(rows, settings=""):
    """Written from the OpenDocument standard, and not by the library that reads it."""
    kind, standard = (
        "application/vnd.oasis.opendocument.spreadsheet",
        "urn:oasis:names:tc:opendocument",
    )
    spaces = " ".join(f'xmlns:{s}="{standard}:xmlns:{s}:1.0"' for s in ("office", "table", "text"))
    content = (
        f"<office:document-content {spaces}><office:body><office:spreadsheet>"
        f"<table:calculation-settings>{settings}</table:calculation-settings>"
        f'<table:table table:name="data">{"".join(rows)}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    return zipped({"mimetype": kind, "content.xml": content})


def zipped(parts):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in parts.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return file.getvalue()


def ods_row(*cells, repeats=1):
    opening = f'<table:table-row table:number-rows-repeated="{repeats}">'
    return f"{opening}{''.join(cells)}</table:table-row>"


def ods_text(text):
    return (
        f'<table:table-cell office:value-type="string"><text:p>{text}</text:p></table:table-cell>'
    )


def ods_number(value, repeats=1):
    return (
        f'<table:table-cell table:number-columns-repeated="{repeats}" office:value-type="float" '
        f'office:value="{value}"><text:p>{value:.0f}</text:p></table:table-cell>'
    )
