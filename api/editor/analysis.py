"""What is known about a model that is being edited: its first mistake, and its names."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pygments.token import Comment, Name, String

from driftline.common.errors import DriftlineError, Source, Span
from driftline.compiler.compile import compile_model
from driftline.compiler.ir.graph import Shape
from driftline.compiler.ir.program import Program
from driftline.dsl import syntax
from driftline.dsl.parser import parse
from driftline.editor.builtins import Entry, builtins
from driftline.editor.lexer import DriftlineLexer


class Analysis:
    """While the text does not parse, names are those of the `earlier` text that last did."""

    def __init__(self, source: Source, earlier: Analysis | None = None) -> None:
        self.source = source
        self.error: DriftlineError | None = None
        self._module: syntax.Module = earlier._module if earlier else syntax.Module(source, (), ())
        self._shapes: dict[str, Shape] = earlier._shapes if earlier else {}
        try:
            self._module, self._shapes = parse(source), {}
            self._shapes = _shapes(compile_model(source))
        except DriftlineError as error:
            self.error = error
        self._comments = {comment.span.line: comment for comment in self._module.comments}

    def names(self, line: int, column: int) -> dict[str, Entry]:
        """What each name means at a place, which counts from 1 as a span does."""
        entries = dict(builtins())
        around = None
        for item in self._module.items:
            for kind, name in _declared(item):
                entries[name.name] = self._entry(kind, name, self._shapes.get(name.name))
            if (item.span.line, item.span.column) <= (line, column):
                around = item
        if isinstance(around, syntax.Block):
            for statement in around.statements:
                name = statement.target.name
                if entries.get(name.name) is builtins().get(name.name):
                    entries[name.name] = self._entry(f"local of {around.kind}", name)
        elif isinstance(around, syntax.Function):
            for name in around.parameters:
                entries[name.name] = Entry(f"argument of {around.name.name}", name.name)
        for node in syntax.walk(around) if around else ():
            if isinstance(node, syntax.Comprehension) and _covers(node.span, line, column):
                for loop in node.loops:
                    entries[loop.variable.name] = Entry("loop variable", loop.variable.name)
        return entries

    def name_at(self, line: int, column: int) -> tuple[Span, Entry] | None:
        kind, text, start = self._token_at(line, column)
        if kind not in Name or kind in Name.Attribute:
            return None
        entry = self.names(line, column).get(text)
        return (Span(self.source, line, start, start + len(text)), entry) if entry else None

    def in_prose(self, line: int, column: int) -> bool:
        """Whether a cursor before this column is typing a comment or a string."""
        kind, _, _ = self._token_at(line, max(1, column - 1))
        return kind in Comment or kind in String

    def _token_at(self, line: int, column: int) -> tuple[Any, str, int]:
        lines = self.source.lines[:line]
        margin = sum(len(earlier) + 1 for earlier in self.source.lines[: line - 1]) - 1
        for at, kind, text in DriftlineLexer().get_tokens_unprocessed("\n".join([*lines, ""])):
            if at <= margin + column < at + len(text):
                return kind, text, at - margin
        return None, "", column

    def _entry(self, kind: str, name: syntax.Name, shape: Shape | None = None) -> Entry:
        if shape is not None:
            kind += f", shape {list(shape)}" if shape else ", scalar"
        number = name.span.line
        code = self._code(number)
        if number in self._comments:
            commented = [number]
        else:
            first = number
            while first - 1 in self._comments and not self._code(first - 1):
                first -= 1
            commented = list(range(first, number))
        comment = " ".join(self._comments[n].text.lstrip("# ") for n in commented)
        return Entry(kind, code, (comment,) if comment else ())

    def _code(self, number: int) -> str:
        line, comment = self._module.source.lines[number - 1], self._comments.get(number)
        return (line[: comment.span.column - 1] if comment else line).strip()


def _covers(span: Span, line: int, column: int) -> bool:
    return span.line == line and span.column <= column < span.end_column


def _declared(item: syntax.Item) -> Iterator[tuple[str, syntax.Name]]:
    match item:
        case syntax.Definition():
            yield "derived param" if item.kind == "param" else item.kind, item.name
        case syntax.Prior():
            yield "each param" if item.each else "param", item.name
        case syntax.Function():
            yield "fn", item.name
        case syntax.Variables():
            yield from ((item.kind, variable.name) for variable in item.items)


def _shapes(program: Program) -> dict[str, Shape]:
    derived = (formula.variable for formula in program.derived)
    variables = (
        *program.params,
        *derived,
        *program.reported,
        *program.observations,
        *program.declared_inputs,
    )
    consts = {program.names[node]: node.shape for node in program.constants}
    return consts | {variable.name: variable.shape for variable in variables}
