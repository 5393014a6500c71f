"""From lark's parse tree to the syntax tree: one method for each rule of the grammar."""

from __future__ import annotations

import math
import unicodedata
from dataclasses import replace
from typing import Any

from lark import Token, Transformer_NonRecursive, v_args
from lark.tree import Meta

from driftline.common.errors import ModelError, Source, Span
from driftline.dsl import syntax

Parts = list[Any]


@v_args(meta=True)
class TreeBuilder(Transformer_NonRecursive[Token, tuple[syntax.Item, ...]]):
    def __init__(self, source: Source) -> None:
        super().__init__(visit_tokens=False)
        self._source = source

    def span(self, place: Any) -> Span:
        """The span of a token, or of the first line of a rule."""
        end = place.end_column
        if place.end_line != place.line:
            end = len(self._source.lines[place.line - 1].rstrip()) + 1
        return Span(self._source, place.line, place.column, end)

    def start(self, meta: Meta, parts: Parts) -> tuple[syntax.Item, ...]:
        return tuple(parts)

    def definition(self, meta: Meta, parts: Parts) -> syntax.Definition:
        kind, name, *rest = parts
        return syntax.Definition(self.span(meta), str(kind), self._name(name), *rest)

    def prior(self, meta: Meta, parts: Parts) -> syntax.Prior:
        first, *_, name, shape, value, options = parts
        return syntax.Prior(
            self.span(meta), self._name(name), shape, value, options, each=first.type == "EACH"
        )

    def variables(self, meta: Meta, parts: Parts) -> syntax.Variables:
        kind, *entries = parts
        groups: list[tuple[syntax.Variable, list[syntax.String]]] = []
        for entry in entries:
            if isinstance(entry, syntax.Variable):
                groups.append((entry, list(entry.columns)))
            elif groups[-1][1]:
                groups[-1][1].append(entry)
            else:
                raise ModelError(
                    "a column's name needs 'from' before it", entry.span, 'as in: obs y from "Flow"'
                )
        items = tuple(replace(item, columns=tuple(columns)) for item, columns in groups)
        return syntax.Variables(self.span(meta), str(kind), items)

    def variable(self, meta: Meta, parts: Parts) -> syntax.Variable:
        name, shape, *columns, options = parts
        return syntax.Variable(self.span(meta), self._name(name), shape, tuple(columns), options)

    def options(self, meta: Meta, parts: Parts) -> tuple[syntax.Keyword, ...]:
        return self._keywords(parts)

    def shape(self, meta: Meta, parts: Parts) -> tuple[syntax.Syntax, ...]:
        return tuple(parts)

    parameters = shape

    def function(self, meta: Meta, parts: Parts) -> syntax.Function:
        name, parameters, body = parts
        return syntax.Function(self.span(meta), self._name(name), parameters, body)

    def time(self, meta: Meta, parts: Parts) -> syntax.Time:
        return syntax.Time(self.span(meta), self._keywords(parts))

    def series(self, meta: Meta, parts: Parts) -> syntax.Series:
        (given,) = parts
        column = given.value
        if given.name.name != "column" or not (
            isinstance(column, syntax.String) and column.value.strip()
        ):
            message = "series needs the name of the column that labels them"
            raise ModelError(message, given.span, 'as in: series column="site"')
        return syntax.Series(self.span(meta), column)

    def block(self, meta: Meta, parts: Parts) -> syntax.Block:
        kind, *statements = parts
        end = Span(self._source, meta.end_line, meta.end_column - 1, meta.end_column)
        return syntax.Block(self.span(kind), str(kind), tuple(statements), end)

    def on_event(self, meta: Meta, parts: Parts) -> syntax.Block:
        kind, event, *statements = parts
        return replace(self.block(meta, [kind, *statements]), event=self._name(event))

    def assignment(self, meta: Meta, parts: Parts) -> syntax.Statement:
        return syntax.Assignment(self.span(meta), *parts)

    def draw(self, meta: Meta, parts: Parts) -> syntax.Statement:
        return syntax.Draw(self.span(meta), *parts)

    def derivative(self, meta: Meta, parts: Parts) -> syntax.Statement:
        return syntax.Derivative(self.span(meta), *parts)

    def target(self, meta: Meta, parts: Parts) -> syntax.Target:
        return syntax.Target(self.span(meta), parts[0], tuple(parts[1:]))

    def conditional(self, meta: Meta, parts: Parts) -> syntax.Expression:
        return syntax.Conditional(self.span(meta), *parts)

    def disjunction(self, meta: Meta, parts: Parts) -> syntax.Expression:
        return self._chain(syntax.Logical, meta, parts)

    conjunction = disjunction

    def comparison(self, meta: Meta, parts: Parts) -> syntax.Expression:
        return self._chain(syntax.Comparison, meta, parts)

    def sum(self, meta: Meta, parts: Parts) -> syntax.Expression:
        return self._chain(syntax.Arithmetic, meta, parts)

    product = power = sum

    def unary(self, meta: Meta, parts: Parts) -> syntax.Expression:
        return syntax.Unary(self.span(meta), self._operator(parts[0]), parts[1])

    def index(self, meta: Meta, parts: Parts) -> syntax.Expression:
        return syntax.Index(self.span(meta), parts[0], tuple(parts[1:]))

    def slice(self, meta: Meta, parts: Parts) -> syntax.Slice:
        start, stop, step = [*parts, None][:3]
        return syntax.Slice(self.span(meta), start, stop, step)

    def bound(self, meta: Meta, parts: Parts) -> syntax.Expression | None:
        return parts[0] if parts else None

    def number(self, meta: Meta, parts: Parts) -> syntax.Expression:
        value = float(parts[0])
        if math.isinf(value):
            raise ModelError(
                "this number is too large", self.span(meta), "the largest is 1.8e308; or write inf"
            )
        return syntax.Number(self.span(meta), value)

    def string(self, meta: Meta, parts: Parts) -> syntax.Expression:
        return syntax.String(self.span(meta), parts[0][1:-1])

    def name(self, meta: Meta, parts: Parts) -> syntax.Expression:
        return syntax.Name(self.span(meta), self._name(parts[0]).name, primed=len(parts) > 1)

    def call(self, meta: Meta, parts: Parts) -> syntax.Expression:
        function, *given = parts
        count = next((i for i, x in enumerate(given) if isinstance(x, syntax.Keyword)), len(given))
        keywords = self._keywords(given[count:])
        return syntax.Call(self.span(meta), function, tuple(given[:count]), keywords)

    def keyword(self, meta: Meta, parts: Parts) -> syntax.Keyword:
        return syntax.Keyword(self.span(meta), self._name(parts[0]), parts[1])

    option = keyword

    def array(self, meta: Meta, parts: Parts) -> syntax.Expression:
        return syntax.Array(self.span(meta), tuple(parts))

    def comprehension(self, meta: Meta, parts: Parts) -> syntax.Expression:
        return syntax.Comprehension(self.span(meta), parts[0], tuple(parts[1:]))

    generator = comprehension

    def loop(self, meta: Meta, parts: Parts) -> syntax.Loop:
        variable, over, *condition = parts
        return syntax.Loop(self.span(meta), variable, over, condition[0] if condition else None)

    def group(self, meta: Meta, parts: Parts) -> syntax.Expression:
        return syntax.Tuple(self.span(meta), tuple(parts))

    def _name(self, token: Token) -> syntax.Name:
        # An accented letter is one name, whether it was typed as one code point or two.
        return syntax.Name(self.span(token), unicodedata.normalize("NFC", str(token)))

    def _operator(self, token: Token) -> syntax.Operator:
        return syntax.Operator(self.span(token), "**" if token == "^" else str(token))

    def _chain(self, kind: type[syntax.Chain], meta: Meta, parts: Parts) -> syntax.Chain:
        return kind(self.span(meta), tuple(parts[::2]), tuple(map(self._operator, parts[1::2])))

    def _keywords(self, parts: Parts) -> tuple[syntax.Keyword, ...]:
        seen = set()
        for part in parts:
            if not isinstance(part, syntax.Keyword):
                raise ModelError(
                    "an argument without a name cannot follow one with a name",
                    part.span,
                    "name this one too, or move it forward",
                )
            if part.name.name in seen:
                raise ModelError(
                    f"'{part.name.name}' is given twice", part.name.span, "remove one of them"
                )
            seen.add(part.name.name)
        return tuple(parts)
