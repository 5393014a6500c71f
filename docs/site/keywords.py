"""The reference's keywords, from the tables of options that also give the flags and their help."""

import inspect
import re
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from driftline import requests
from driftline.common import options
from driftline.common.option_groups import OptionGroup

# The groups that several commands share. Any other keyword is described at its own command.
SHARED = {
    "The model": (options.Fixing, options.Reusing),
    "Reading the data": (options.Reading, options.Splitting),
    "The methods": (options.Seeding, options.Tuning),
    "What is reported": (options.Reporting, options.Detailing, options.Sampling, options.Relating),
    "Long runs": (options.Executing, options.Resuming),
}
ROWS = {name: row for part in SHARED.values() for g in part for name, row in g.fields().items()}


def request_of(command: Any) -> type[OptionGroup] | None:
    kind = getattr(command, "__annotations__", {}).get("request")
    return getattr(requests, kind.removeprefix("requests.")) if kind else None


def meaning(row: Any) -> str:
    """Its help, less what holds only for a flag."""
    text = re.sub(r" Repeatable[^.]*\.", "", row.metadata["option"].help)
    text = re.sub(r"--([\w-]+)", lambda flag: f"`{flag[1].replace('-', '_')}`", text)
    stated = row.default in (None, ()) or "default" in text.lower()
    return text if stated else f"{text} Default: `{row.default!r}`."


def shorten(app: Sphinx, kind: str, name: str, command: Any, *_: Any) -> tuple[str, None] | None:
    if not (request := request_of(command)):
        return None
    shown = [
        str(parameter.replace(annotation=parameter.empty))
        for parameter in inspect.signature(command).parameters.values()
        if parameter.name != "self" and parameter.kind is not parameter.KEYWORD_ONLY
    ]
    return f"({', '.join([*shown, '**keywords'] if request.table() else shown)})", None


def tidy(app: Sphinx, kind: str, name: str, _: Any, __: Any, lines: list[str]) -> None:
    """Make the names of classes into links, and keep `*shape` from opening an emphasis."""
    for at, line in enumerate(lines):
        line = re.sub(r"(?<![`\w])`([A-Z][a-z]\w+)`", r":class:`~.\1`", line)
        lines[at] = line.replace(" *shape", r" \*shape")


def describe(app: Sphinx, kind: str, name: str, command: Any, _: Any, lines: list[str]) -> None:
    if not (request := request_of(command)):
        return
    rows = {key: row for key, row in request.fields().items() if row.metadata}
    shared = [key for key in ROWS if rows.get(key) is ROWS[key]]
    own = [
        f":param {key}: {meaning(row)[0].lower()}{meaning(row)[1:]}"
        for key, row in rows.items()
        if key not in shared and not any(line.startswith(f":param {key}:") for line in lines)
    ]
    links = ", ".join(f":ref:`{key} <keyword-{key}>`" for key in shared)
    at = next((at for at, line in enumerate(lines) if line.startswith(":returns:")), len(lines))
    lines[at:at] = ["", *own, f":Keywords: {links}", ""]


class Keywords(SphinxDirective):
    def run(self) -> list[nodes.Node]:
        lines = []
        for title, groups in SHARED.items():
            lines += [f".. rubric:: {title}", "", ".. list-table::", "   :widths: 1 4", ""]
            for name, row in (item for group in groups for item in group.fields().items()):
                lines += [f"   * - .. _keyword-{name}:", "", f"       `{name}`"]
                lines += [f"     - {meaning(row)}", ""]
        return self.parse_text_to_nodes("\n".join(lines))


def setup(app: Sphinx) -> None:
    app.add_directive("keywords", Keywords)
    app.connect("autodoc-process-signature", shorten)
    app.connect("autodoc-process-docstring", tidy, priority=100)
    app.connect("autodoc-process-docstring", describe, priority=900)  # after napoleon
