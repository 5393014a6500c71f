"""Expressions of the intermediate form: immutable, array-valued, and shared when equal.

A node has a static shape and is real or boolean. Its `op` is one of

- `literal` (`attr` is the array) and `symbol` (`attr` is a `Symbol`);
- a name in `OPERATIONS`, applied elementwise with NumPy's broadcasting;
- `take`: elements of the flattened argument, at the indices in `attr`;
- `concat`: the flattened arguments end to end, in the node's shape;
- `matmul` of two matrices, and `reduce` of the last axis by the operation named in `attr`;
- `pick`: a slice of the first argument's first axis, chosen at run time by the second;
- `solve`: the solution of differential equations, as `ode.system` defines it;
- `stein`: the solution of the matrix equation that `linalg.stein` states;
- `inverse`, `expm` and `cholesky` of a square matrix;
- `triangularise`, `solve_lower` and `random`, which only our own engines use.

Equal expressions are the same object, so `is` compares them and subexpressions are shared.
Only elementwise operations take booleans.
"""

from __future__ import annotations

import math
import threading
import weakref
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from driftline.compiler.ir.operations import OPERATIONS

Shape = tuple[int, ...]
Role = Literal[
    "const", "param", "state", "draw", "data", "input", "next_input", "time", "next_time", "dt",
    "bound",  # only inside the system of a `solve` node
]  # fmt: skip


class ShapeError(ValueError):
    """Shapes that do not fit. The message is in the user's terms, but has no place yet."""


class Symbol(NamedTuple):
    """A value that comes from outside the expression."""

    role: Role
    name: str


class Node:
    """One expression. Build nodes with operators and the functions here and in `arrays`."""

    __slots__ = ("__weakref__", "args", "attr", "boolean", "op", "shape", "size")
    __array_ufunc__ = None  # makes NumPy's operators defer to ours

    op: str
    args: tuple[Node, ...]
    shape: Shape
    attr: Any
    boolean: bool
    size: int

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __repr__(self) -> str:
        return f"<{self.attr if self.op in ('symbol', 'literal') else self.op} {self.shape}>"

    def __bool__(self) -> bool:
        raise TypeError("an expression has no truth value until it is evaluated")

    def __getitem__(self, key: Any) -> Node:
        """Static indexing, as in NumPy."""
        return take(self, positions(self.shape)[key])

    def __neg__(self) -> Node:
        return apply("negative", self)

    def __invert__(self) -> Node:
        return apply("not", self)

    def __add__(self, other: Value) -> Node:
        return apply("add", self, other)

    def __radd__(self, other: Value) -> Node:
        return apply("add", other, self)

    def __sub__(self, other: Value) -> Node:
        return apply("subtract", self, other)

    def __rsub__(self, other: Value) -> Node:
        return apply("subtract", other, self)

    def __mul__(self, other: Value) -> Node:
        return apply("multiply", self, other)

    def __rmul__(self, other: Value) -> Node:
        return apply("multiply", other, self)

    def __truediv__(self, other: Value) -> Node:
        return apply("divide", self, other)

    def __rtruediv__(self, other: Value) -> Node:
        return apply("divide", other, self)

    def __pow__(self, other: Value) -> Node:
        return apply("power", self, other)

    def __lt__(self, other: Node | float) -> Node:
        return apply("less", self, other)

    def __le__(self, other: Node | float) -> Node:
        return apply("less_equal", self, other)

    def __gt__(self, other: Node | float) -> Node:
        return apply("less", other, self)

    def __ge__(self, other: Node | float) -> Node:
        return apply("less_equal", other, self)

    def __and__(self, other: Value) -> Node:
        return apply("and", self, other)

    def __or__(self, other: Value) -> Node:
        return apply("or", self, other)


Value = Node | float | NDArray[Any]

_interned: weakref.WeakValueDictionary[tuple[Any, ...], Node] = weakref.WeakValueDictionary()
_interning = threading.Lock()


def make(
    op: str, args: Sequence[Node], shape: Shape, attr: Any = None, boolean: bool = False
) -> Node:
    """The one node with these parts, with no simplification."""
    if isinstance(attr, np.ndarray):
        identity = attr.tobytes()
        attr = np.frombuffer(identity, attr.dtype).reshape(attr.shape)
    else:
        identity = attr
    key = (op, tuple(map(id, args)), shape, identity, boolean)
    with _interning:
        node = _interned.get(key)
        if node is None:
            node = _interned[key] = Node()
            node.op, node.args, node.shape = op, tuple(args), shape
            node.attr, node.boolean, node.size = attr, boolean, math.prod(shape)
    return node


def literal(value: ArrayLike) -> Node:
    array = np.asarray(value)
    boolean = array.dtype == bool
    return make("literal", (), array.shape, array if boolean else array.astype(float), boolean)


def symbol(role: Role, name: str = "", shape: Shape = ()) -> Node:
    return make("symbol", (), shape, Symbol(role, name))


def as_node(value: Value) -> Node:
    return value if isinstance(value, Node) else literal(value)


def is_literal(node: Node, value: float) -> bool:
    """Whether every element is known to be `value`."""
    if node.op != "literal" or (node.size and node.attr.item(0) != value):
        return False
    return node.size == 1 or bool((node.attr == value).all())


def number(value: Value) -> Node:
    """A real node: true is 1 and false is 0."""
    node = as_node(value)
    return where(node, 1.0, 0.0) if node.boolean else node


def truth(value: Value) -> Node:
    """A boolean node: anything but 0 is true."""
    node = as_node(value)
    if node.op == "where" and is_literal(node.args[1], 1) and is_literal(node.args[2], 0):
        return broadcast(node.args[0], node.shape)
    return node if node.boolean else apply("not_equal", node, 0.0)


def where(condition: Value, if_true: Value, if_false: Value) -> Node:
    return apply("where", condition, if_true, if_false)


def equal(left: Value, right: Value) -> Node:
    return apply("equal", left, right)


def common_shape(*shapes: Shape) -> Shape:
    if len(distinct := set(shapes) - {()}) <= 1:
        return distinct.pop() if distinct else ()
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        listed = " and ".join(str(list(shape)) for shape in shapes if shape)
        raise ShapeError(f"shapes {listed} do not match") from None


def apply(op: str, *values: Value) -> Node:
    """An elementwise operation, simplified where literals allow."""
    operation = OPERATIONS[op]
    if op == "where":
        args = [truth(values[0]), number(values[1]), number(values[2])]
    else:
        args = [truth(value) if operation.logical else number(value) for value in values]
    shape = common_shape(*[arg.shape for arg in args])
    if all(arg.op == "literal" for arg in args):
        with np.errstate(all="ignore"):
            return literal(operation.numpy(*(arg.attr for arg in args)))
    simpler = _simplify(op, args)
    if simpler is not None:
        return broadcast(simpler, shape)
    return make(op, args, shape, boolean=operation.boolean)


def _simplify(op: str, args: Sequence[Node]) -> Node | None:
    a, b = args[0], args[-1]
    if op in ("add", "multiply", "and", "or"):
        neutral = 1 if op in ("multiply", "and") else 0
        for known, other in ((a, b), (b, a)):
            if is_literal(known, neutral):
                return other
            if op != "add" and is_literal(known, 1 - neutral):
                return known
            if op == "multiply" and is_literal(known, -1):
                return -other
        return a if a is b and op in ("and", "or") else None
    if op == "subtract":
        return a if is_literal(b, 0) else -b if is_literal(a, 0) else None
    if op == "divide":
        return a if is_literal(b, 1) or is_literal(a, 0) else None
    if op in ("negative", "not"):
        return a.args[0] if a.op == op else None
    if op == "where":
        if is_literal(a, 1) or args[1] is b:
            return args[1]
        if args[1].op == "where" and args[1].args[0] is a:
            return where(a, args[1].args[1], b)
        return b if is_literal(a, 0) else None
    if op == "power" and b.op == "literal" and not b.shape:
        return _simple_power(a, float(b.attr))
    return None


def _simple_power(base: Node, exponent: float) -> Node | None:
    if abs(exponent) == 0.5:
        root = apply("sqrt", base)
        return root if exponent > 0 else 1 / root
    if not exponent.is_integer() or abs(exponent) > 16:
        return None
    if exponent < 0:
        return 1 / base**-exponent
    if exponent < 2:
        return base if exponent else literal(1.0)
    half = base ** (exponent // 2)
    return half * half * base if exponent % 2 else half * half


def positions(shape: Shape) -> NDArray[np.int64]:
    """Each element's index in the flattened array."""
    return np.arange(math.prod(shape), dtype=np.int64).reshape(shape)


def broadcast(value: Value, shape: Shape) -> Node:
    node = as_node(value)
    if node.shape == shape:
        return node
    if common_shape(node.shape, shape) != shape:
        raise ShapeError(f"shape {list(node.shape)} does not fit into {list(shape)}")
    spread = take(node, np.broadcast_to(positions(node.shape), shape))
    return truth(spread) if node.boolean else spread


def take(value: Node, index: ArrayLike) -> Node:
    """The elements at these flat indices, in the indices' shape."""
    node, index = number(value), np.asarray(index, dtype=np.int64)
    if index.shape == node.shape and index.tobytes() == positions(node.shape).tobytes():
        return node
    if index.size == 0:
        return literal(np.zeros(index.shape))
    if node.op == "literal":
        return literal(node.attr.ravel()[index])
    if node.op == "take":
        return take(node.args[0], node.attr.ravel()[index])
    if node.op == "concat":
        if len(node.args) == node.size and (index.size <= node.size or index.size <= 64):
            return concat([node.args[k] for k in index.ravel().tolist()], index.shape)
        starts = np.cumsum([0] + [part.size for part in node.args])
        first, last = np.searchsorted(starts, [index.min(), index.max()], side="right") - 1
        if last - first + 1 < len(node.args):
            return take(concat(node.args[first : last + 1]), index - starts[first])
    return make("take", (node,), index.shape, index)


def concat(values: Iterable[Value], shape: Shape | None = None) -> Node:
    """The flattened values end to end: a vector, unless `shape` says otherwise."""
    parts: list[Node] = []
    for node in map(number, values):
        parts += node.args if node.op == "concat" else [node] if node.size else []
    shape = (sum(part.size for part in parts),) if shape is None else shape
    if len(parts) == 1 and parts[0].shape == shape:
        return parts[0]
    if all(part.op == "literal" for part in parts):
        return literal(np.concatenate([[], *(p.attr.ravel() for p in parts)]).reshape(shape))
    bases = [part.args[0] if part.op == "take" else part for part in parts]
    if all(base is bases[0] for base in bases):
        index = [part.attr if part.op == "take" else positions(part.shape) for part in parts]
        return take(bases[0], np.concatenate([k.ravel() for k in index]).reshape(shape))
    return make("concat", parts, shape)
