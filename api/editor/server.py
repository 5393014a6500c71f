"""The language server: between the protocol's messages and positions, and an `Analysis`."""

from __future__ import annotations

import asyncio
import re
from pathlib import Path

from lsprotocol import types
from pygls.lsp.server import LanguageServer

from driftline.common.errors import DriftlineError, Source, Span
from driftline.common.version import __version__
from driftline.dsl.formatting import format_source
from driftline.dsl.tokens import KEYWORDS
from driftline.editor.analysis import Analysis
from driftline.editor.builtins import Entry

_PAUSE_SECONDS = 0.15
_COMPLETION_KINDS = {
    "distribution": types.CompletionItemKind.Class,
    "function": types.CompletionItemKind.Function,
    "fn": types.CompletionItemKind.Function,
}

# Whole texts, since pygls applies partial edits as if a form feed or U+2028 ended a line.
server = LanguageServer("driftline", __version__, types.TextDocumentSyncKind.Full)
_analyses: dict[str, Analysis] = {}


@server.feature(types.TEXT_DOCUMENT_DID_OPEN)
def opened(params: types.DidOpenTextDocumentParams) -> None:
    _publish(params.text_document.uri)


@server.feature(types.TEXT_DOCUMENT_DID_SAVE)
def saved(params: types.DidSaveTextDocumentParams) -> None:
    _publish(params.text_document.uri)


@server.feature(types.TEXT_DOCUMENT_DID_CHANGE)
async def changed(params: types.DidChangeTextDocumentParams) -> None:
    """Wait for a pause in the typing, so that checks of a large model do not pile up."""
    await asyncio.sleep(_PAUSE_SECONDS)
    document = server.workspace.get_text_document(params.text_document.uri)
    if document.version == params.text_document.version:  # None once it is closed
        _publish(params.text_document.uri)


@server.feature(types.TEXT_DOCUMENT_DID_CLOSE)
def closed(params: types.DidCloseTextDocumentParams) -> None:
    uri = params.text_document.uri
    _analyses.pop(uri, None)
    server.text_document_publish_diagnostics(types.PublishDiagnosticsParams(uri, []))


@server.feature(types.TEXT_DOCUMENT_HOVER)
def hover(params: types.HoverParams) -> types.Hover | None:
    analysis = _analysis(params.text_document.uri)
    found = analysis.name_at(*_place(analysis.source, params.position))
    return types.Hover(_markdown(found[1]), _range(found[0])) if found else None


@server.feature(types.TEXT_DOCUMENT_COMPLETION)
def complete(params: types.CompletionParams) -> list[types.CompletionItem]:
    analysis = _analysis(params.text_document.uri)
    place = _place(analysis.source, params.position)
    if analysis.in_prose(*place):
        return []
    names = analysis.names(*place)
    items = [
        types.CompletionItem(
            name,
            kind=_COMPLETION_KINDS.get(entry.kind, types.CompletionItemKind.Variable),
            detail=entry.kind,
            documentation=_markdown(entry),
        )
        for name, entry in names.items()
    ]
    keyword = types.CompletionItemKind.Keyword
    return items + [types.CompletionItem(w, kind=keyword) for w in KEYWORDS if w not in names]


@server.feature(types.TEXT_DOCUMENT_FORMATTING)
def format_document(params: types.DocumentFormattingParams) -> list[types.TextEdit]:
    source = _source(params.text_document.uri)
    try:
        text = format_source(source)
    except DriftlineError as error:
        message = f"Not formatted: {error.message}"
        server.window_show_message(types.ShowMessageParams(types.MessageType.Warning, message))
        return []
    end = _position(source, len(source.lines), len(source.lines[-1]) + 1)
    whole = types.Range(types.Position(0, 0), end)
    return [] if text == source.text else [types.TextEdit(whole, text)]


def _source(uri: str) -> Source:
    document = server.workspace.get_text_document(uri)
    path = Path(document.path)
    return Source(document.source, path.name, path.absolute().parent)


def _analysis(uri: str, afresh: bool = False) -> Analysis:
    source, earlier = _source(uri), _analyses.get(uri)
    if afresh or earlier is None or earlier.source != source:
        _analyses[uri] = Analysis(source, earlier)
    return _analyses[uri]


def _publish(uri: str) -> None:
    analysis = _analysis(uri, afresh=True)  # a file that it loads may have changed
    diagnostics = []
    if error := analysis.error:
        diagnostics.append(
            types.Diagnostic(
                _range(error.span or Span(analysis.source, 1, 1, 1)),
                f"{error.message}\n{error.hint}".rstrip(),
                types.DiagnosticSeverity.Error,
                source="driftline",
            )
        )
    version = server.workspace.get_text_document(uri).version
    server.text_document_publish_diagnostics(
        types.PublishDiagnosticsParams(uri, diagnostics, version)
    )


def _markdown(entry: Entry) -> types.MarkupContent:
    """The user's text stays text: a comment cannot bring in a link, an image or HTML."""
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", entry.code))])
    prose = (re.sub(r"([\\`*_<>&]|\](?=[(:\[]))", r"\\\1", p) for p in (entry.kind, *entry.notes))
    parts = [f"{fence}ssm\n{entry.code}\n{fence}", *prose]
    return types.MarkupContent(types.MarkupKind.Markdown, "\n\n".join(parts))


def _mark(source: Source, line: int) -> str:
    """A byte-order mark has no column in a span, but an editor that sends one counts it."""
    return "\ufeff" * (line == 1 and source.text.startswith("\ufeff"))


def _position(source: Source, line: int, column: int) -> types.Position:
    """A span's place in the units that the editor chose, which are UTF-16's by default."""
    line = min(line, len(source.lines))
    before = _mark(source, line) + source.lines[line - 1][: column - 1]
    return types.Position(line - 1, server.workspace.position_codec.client_num_units(before))


def _range(span: Span) -> types.Range:
    start, end = (_position(span.source, span.line, at) for at in (span.column, span.end_column))
    return types.Range(start, end)


def _place(source: Source, position: types.Position) -> tuple[int, int]:
    line = min(position.line + 1, len(source.lines))
    mark = _mark(source, line)
    place = server.workspace.position_codec.position_from_client_units(
        [f"{mark}{source.lines[line - 1]}\n"], types.Position(0, position.character)
    )
    return line, max(1, place.character - len(mark) + 1)
