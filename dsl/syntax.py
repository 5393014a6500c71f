"""The syntax tree. Nodes compare by meaning: their places in the file are left out."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, fields

from driftline.common.errors import Source, Span


@dataclass(frozen=True)
class Syntax:
    """Anything with a place. The span of a node that runs over several lines is its first."""

    span: Span = field(compare=False, repr=False)

    def children(self) -> Iterator[Syntax]:
        for item in fields(self):
            value = getattr(self, item.name)
            for part in value if isinstance(value, tuple) else (value,):
                if isinstance(part, Syntax):
                    yield part


class Expression(Syntax):
    """Anything that may stand on the right of `=`."""


@dataclass(frozen=True)
class Number(Expression):
    value: float


@dataclass(frozen=True)
class String(Expression):
    value: str


@dataclass(frozen=True)
class Name(Expression):
    name: str
    primed: bool = False

    @property
    def written(self) -> str:
        return self.name + "'" * self.primed


@dataclass(frozen=True)
class Operator(Syntax):
    """An operator as written, but for `^`, which becomes `**`."""

    symbol: str


@dataclass(frozen=True)
class Unary(Expression):
    operator: Operator
    operand: Expression


@dataclass(frozen=True)
class Chain(Expression):
    """Operands with operators of one precedence between them. Flat, so a long sum is shallow."""

    operands: tuple[Expression, ...]
    operators: tuple[Operator, ...]


class Arithmetic(Chain):
    """`a + b - c`, `a * b @ c` or `a ** b`, worked from the left."""


class Comparison(Chain):
    """`a < b <= c`: true where every neighbouring pair is."""


class Logical(Chain):
    """`a and b and c`, or the same with `or`."""


@dataclass(frozen=True)
class Conditional(Expression):
    then: Expression
    condition: Expression
    otherwise: Expression


@dataclass(frozen=True)
class Keyword(Syntax):
    name: Name
    value: Expression


@dataclass(frozen=True)
class Call(Expression):
    function: Name
    arguments: tuple[Expression, ...]
    keywords: tuple[Keyword, ...]


@dataclass(frozen=True)
class Slice(Syntax):
    start: Expression | None
    stop: Expression | None
    step: Expression | None


Subscript = Expression | Slice


@dataclass(frozen=True)
class Index(Expression):
    array: Expression
    subscripts: tuple[Subscript, ...]


@dataclass(frozen=True)
class Array(Expression):
    items: tuple[Expression, ...]


@dataclass(frozen=True)
class Tuple(Expression):
    """`(a, b)`, as NumPy's users write the argument of `zeros` or `concat`."""

    items: tuple[Expression, ...]


@dataclass(frozen=True)
class Loop(Syntax):
    variable: Name
    over: Expression
    condition: Expression | None


@dataclass(frozen=True)
class Comprehension(Expression):
    element: Expression
    loops: tuple[Loop, ...]


@dataclass(frozen=True)
class Target(Syntax):
    """The left of a statement. Brackets pick from a declared array, or give a local its shape."""

    name: Name
    subscripts: tuple[Subscript, ...]


@dataclass(frozen=True)
class Statement(Syntax):
    target: Target
    value: Expression


class Assignment(Statement):
    """`target = value`"""


class Draw(Statement):
    """`target ~ value`"""


class Derivative(Statement):
    """`d/dt target = value`"""


@dataclass(frozen=True)
class Block(Syntax):
    """`init`, `step`, `observe`, or `on` an `event`.

    The span is that word, and `end` the closing brace.
    """

    kind: str
    statements: tuple[Statement, ...]
    end: Span = field(compare=False, repr=False)
    event: Name | None = None

    @property
    def title(self) -> str:
        return f"{self.kind} {self.event.name}" if self.event else self.kind


@dataclass(frozen=True)
class Definition(Syntax):
    """`const`, `param` or `output`, with `=`."""

    kind: str
    name: Name
    shape: tuple[Expression, ...]
    value: Expression
    options: tuple[Keyword, ...] = ()


@dataclass(frozen=True)
class Prior(Syntax):
    """`param` or `each param`, with `~`."""

    name: Name
    shape: tuple[Expression, ...]
    value: Expression
    options: tuple[Keyword, ...] = ()
    each: bool = False


@dataclass(frozen=True)
class Variable(Syntax):
    name: Name
    shape: tuple[Expression, ...]
    columns: tuple[String, ...]
    options: tuple[Keyword, ...] = ()


@dataclass(frozen=True)
class Variables(Syntax):
    """`state`, `counter`, `obs`, `input` or `event`, with one item or several."""

    kind: str
    items: tuple[Variable, ...]


@dataclass(frozen=True)
class Function(Syntax):
    name: Name
    parameters: tuple[Name, ...]
    body: Expression


@dataclass(frozen=True)
class Time(Syntax):
    options: tuple[Keyword, ...]


@dataclass(frozen=True)
class Series(Syntax):
    column: String


@dataclass(frozen=True)
class Comment(Syntax):
    text: str


Item = Definition | Prior | Variables | Function | Time | Series | Block


@dataclass(frozen=True)
class Module:
    """A whole model file."""

    source: Source = field(compare=False, repr=False)
    items: tuple[Item, ...]
    comments: tuple[Comment, ...] = field(compare=False)


def walk(root: Syntax) -> Iterator[Syntax]:
    """A node and all that it holds, parents first."""
    pending = [root]
    while pending:
        node = pending.pop()
        yield node
        pending.extend(reversed(list(node.children())))
