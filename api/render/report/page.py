"""Fill the templates. Everything is escaped but the markup that is made here."""

from __future__ import annotations

import functools
import io
import re
import warnings
from collections.abc import Sequence

import jinja2
from markupsafe import Markup

from driftline.common.errors import Source
from driftline.dsl import parser
from driftline.render import charts, terminal, text
from driftline.render.charts import Panel
from driftline.render.report import mathml
from driftline.render.report.contents import MOST_ROWS, Answer, Section
from driftline.render.tables import Columns
from driftline.results.record import Record, plain

MOST_PANELS, MOST_WARNINGS, MOST_EQUATIONS = 30, 30, 60
MOST_WIDE = 12  # in a section. Each is drawn twice, so more would swell the file
MOST_UNFOLDED = 12  # lines of a table that stands before pictures
_INCHES = {"wide": (10, 2.7), "narrow": (3.9, 2.5)}  # so that text is about 13 pixels in either
_PHONE_LETTERS = 40  # across a table


@functools.cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("driftline.render.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"svg": _svg, "cells": _cells, "is_broad": _is_broad}
    environment.globals |= {
        "most_panels": MOST_PANELS,
        "most_wide": MOST_WIDE,
        "most_unfolded": MOST_UNFOLDED,
        "most_rows": MOST_ROWS,
        "most_warnings": MOST_WARNINGS,
        "most_equations": MOST_EQUATIONS,
    }
    return environment


def report(record: Record, answer: Answer, sections: Sequence[Section]) -> str:
    """A whole page, which fetches nothing and runs nothing."""
    call = record.provenance.call
    models = [
        {
            "name": name,
            "text": written,
            "equations": mathml.equations(parser.parse(Source(written, name)), call.settings),
            "fixed": [f"{k} = {plain(v)}"[:200] for k, v in record.fixed_in(name).items()],
        }
        for name, written in record.provenance.model.items()
    ]
    shown = [section for section in sections if section.panels or section.tables]
    page = _templates().get_template("report.html")
    return page.render(result=record, answer=answer, models=models, sections=shown, call=call)


def notebook(record: Record, answer: Answer, traces: Columns) -> str:
    """The answer alone. It runs no check and draws no figure, so it shows at once."""
    page = _templates().get_template("notebook.html")
    return page.render(result=record, answer=answer, sparklines=terminal.sparklines(traces, 90))


def _cells(columns: Columns) -> Sequence[Sequence[tuple[str, bool]]]:
    """The first rows of a table: each cell's text, and whether it is a word."""
    shown = [
        [
            ("-" if x is None else text.figure(x, name), isinstance(x, str))
            for x in values[:MOST_ROWS].tolist()
        ]
        for name, values in columns.items()
    ]
    return list(zip(*shown, strict=True))


def _is_broad(rows: Sequence[Sequence[tuple[str, bool]]], names: Sequence[str]) -> bool:
    """Whether a table is too broad for a phone, where each line then becomes a block."""
    columns = zip(names, *([cell for cell, _ in row] for row in rows), strict=True)
    return sum(2 + max(map(len, column)) for column in columns) > _PHONE_LETTERS


def _svg(panel: Panel, shape: str) -> Markup:
    """Each panel is a picture of its own, so that they can reflow on a narrow screen."""
    import matplotlib
    from matplotlib.figure import Figure

    written = io.StringIO()
    style = {"svg.fonttype": "none", "svg.hashsalt": "driftline", "text.usetex": False}
    with matplotlib.rc_context(style | {"font.size": 10}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser supplies the fonts
        figure = Figure(figsize=_INCHES[shape], layout="constrained")
        panel.fill(figure.add_subplot())
        blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(written, format="svg", metadata=blank)
    picture = written.getvalue()
    size, body = re.split(r'<svg[^>]*(viewBox="[^"]*")[^>]*>', picture, maxsplit=1)[1:]
    body = re.sub(r'(?<=<path d=")[^"]*', _rounded, body)
    body = re.sub(r'(?<=<g) id="[^"]*"', "", re.sub(r">\s+<", "><", body))
    label = charts.printable(f"{panel.caption}: {panel.label}" if panel.caption else panel.label)
    opening = Markup('<svg class="{}" role="img" aria-label="{}" ').format(shape, label)
    return opening + Markup(f"{size}>{body}")


def _rounded(path: re.Match[str]) -> str:
    """Tenths of a point are enough, and a path of straight lines need not name each one."""
    short = re.sub(r"\s+", " ", path[0])
    if "C" in short:  # a marker, which is drawn small
        return short
    return re.sub(r"(\.\d)\d+", r"\1", short.replace(" L ", " "))
