"""Expressions as PyTensor code. A value that changes over time has time as its first axis."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.compiler.ir.graph import Node, positions
from driftline.compiler.ir.operations import OPERATIONS
from driftline.compiler.ir.traversal import walk
from driftline.compiler.pymc.guards import ALWAYS, guarded
from driftline.compiler.pymc.names import Names

SUM, PRODUCT, SIGN, POWER, ATOM = range(5)
PRECEDENCE = {
    **dict.fromkeys(("add", "subtract"), SUM),
    **dict.fromkeys(("multiply", "divide", "modulo"), PRODUCT),
    "negative": SIGN,
    "power": POWER,
}
REDUCTIONS = {"add": "sum", "minimum": "min", "maximum": "max"}
OF_MATRICES = {"cholesky": "cholesky", "inverse": "inv", "expm": "expm"}
LONGEST_INLINE = 64


class Code(NamedTuple):
    text: str
    timed: bool = False
    precedence: int = ATOM
    tensor: bool = True  # not a bare Python number

    def at_least(self, precedence: int) -> str:
        return self.text if self.precedence >= precedence else f"({self.text})"

    @property
    def atom(self) -> str:
        """A tensor that can be indexed or have a method called."""
        return self.at_least(ATOM) if self.tensor else f"real({self.text})"

    @property
    def argument(self) -> str:
        return self.text if self.tensor else self.atom

    def aligned(self, missing_axes: int) -> Code:
        """Keep time in front when the value is broadcast to more axes."""
        if not (self.timed and missing_axes > 0):
            return self
        return Code(f"{self.atom}[:{', None' * missing_axes}]", True)


def numbers(values: NDArray[Any]) -> str:
    return re.sub(r"\b(inf|nan)\b", r"np.\1", repr(np.asarray(values).tolist()))


def constant(values: NDArray[Any]) -> str:
    """Code for a known array. One that is mostly a single value is kept short."""
    if values.size > 4 and (values == values.flat[0]).all():
        return f"real(np.full({values.shape}, {numbers(values.flat[0])}))"
    if values.ndim == 2 and values.size > 4 and np.array_equal(values, np.diag(np.diag(values))):
        return f"real(np.diag({numbers(np.diag(values))}))"
    return f"real({numbers(values)})"


@dataclass
class Scope:
    """Lines of code being written, and the expressions that they have computed so far.

    `pending` gives the wished name and the code of symbols to define when they are first used.
    `labels` are the user's names for expressions.
    """

    names: Names
    labels: dict[Node, str]
    lines: list[str] = field(default_factory=list)
    ready: dict[Node, Code] = field(default_factory=dict)
    pending: dict[Node, tuple[str, Code]] = field(default_factory=dict)

    def branch(self, lines: list[str]) -> Scope:
        return replace(self, lines=lines, ready=dict(self.ready), pending=dict(self.pending))

    def assign(self, wish: str, code: Code) -> Code:
        if code.tensor and code.text.isidentifier():
            return code
        name = self.names.identifier(wish)
        self.lines.append(f"{name} = {code.argument}")
        return Code(name, code.timed)

    def one(self, root: Node) -> Code:
        return self.write([root])[0]

    def write(self, roots: Sequence[Node], used: Sequence[Node] | None = None) -> list[Code]:
        """Code for each root. `used` says where each is needed, if not everywhere."""
        safe = guarded(roots, used or [ALWAYS] * len(roots), self.ready)
        self.labels.update(
            {new: self.labels[old] for old, new in safe.items() if old in self.labels}
        )
        roots = [safe[root] for root in roots]
        order, uses = walk(roots), Counter(roots)
        for node in reversed(order):
            if node in uses and node not in self.ready:
                uses.update(node.args)
        done = dict(self.ready)
        for node in order:
            if node in done or node not in uses:
                continue
            if node.op == "symbol":
                done[node] = self.ready[node] = self.assign(*self.pending[node])
                continue
            code = _code(node, [done[arg] for arg in node.args])
            shared = uses[node] > 1 or node in self.labels or len(code.text) > LONGEST_INLINE
            if shared and code.tensor:
                code = self.ready[node] = self.assign(self.labels.get(node, "term"), code)
            done[node] = code
        return [done[root] for root in roots]


def _code(node: Node, args: list[Code]) -> Code:
    timed = any(arg.timed for arg in args)
    if node.op in OPERATIONS:
        return _elementwise(node, args, timed)
    match node.op:
        case "literal" if node.boolean:
            return Code(f"pt.constant(np.array({numbers(node.attr)}))")
        case "literal" if node.shape:
            return Code(constant(node.attr))
        case "literal":
            text = numbers(node.attr)
            return Code(text, precedence=SIGN if text[0] == "-" else ATOM, tensor=False)
        case "take":
            text = _take(args[0], node.args[0], node.attr)
        case "concat":
            text = _concat(node, args, timed)
        case "matmul":
            text = f"product({args[0].text}, {args[1].text})"
        case "stein":
            text = f"stein({', '.join(arg.text for arg in args)})"
        case "reduce":
            text = f"{args[0].atom}.{REDUCTIONS[node.attr]}(axis=-1)"
        case "pick":
            text = f"pick({args[0].text}, {args[1].argument}{', timed_table=True' * args[0].timed})"
        case _:
            text = f"pt.linalg.{OF_MATRICES[node.op]}({args[0].text})"
    return Code(text, timed)


def _elementwise(node: Node, args: list[Code], timed: bool) -> Code:
    args = [code.aligned(node.ndim - arg.ndim) for code, arg in zip(args, node.args, strict=True)]
    template = OPERATIONS[node.op].pytensor
    if node.op in PRECEDENCE:
        own = PRECEDENCE[node.op]
        left, right = args[0].at_least(own + (own >= SIGN)), args[-1].at_least(own + 1)
        return Code(template.format(left, right), timed, own)
    if "{" in template:
        return Code(template.format(*(arg.atom for arg in args)), timed)
    texts = [arg.text for arg in args]
    if node.op == "where" and not args[2].tensor:
        texts[1] = args[1].argument  # two bare numbers would give single precision
    return Code(f"{template}({', '.join(texts)})", timed)


def _reshaped(text: str, shape: Iterable[int], timed: bool) -> str:
    return f"{text}.reshape({(-1,) * timed + tuple(shape)})"


def _take(code: Code, source: Node, index: NDArray[np.int64]) -> str:
    own, lead = positions(source.shape), [":"] * code.timed
    if index.size == own.size and np.array_equal(index.ravel(), own.ravel()):
        return _reshaped(code.atom, index.shape, code.timed)
    if own.ndim == 2 and np.array_equal(index, own.T):
        return f"{code.atom}.mT"
    if own.ndim:
        first, last = (np.unravel_index(index.flat[k], own.shape) for k in (0, -1))
        key = tuple(a if a == b else slice(a, b + 1) for a, b in zip(first, last, strict=True))
        if np.array_equal(own[key], index):
            parts = [f"{k.start}:{k.stop}" if isinstance(k, slice) else str(k) for k in key]
            return f"{code.atom}[{', '.join(lead + parts)}]"
    padded = (1,) * (index.ndim - own.ndim) + own.shape
    fits = own.ndim <= index.ndim and all(
        a in (1, b) for a, b in zip(padded, index.shape, strict=True)
    )
    if fits and (index == own).all():
        return f"({code.aligned(index.ndim - own.ndim).atom} * np.ones({index.shape}))"
    flat = code.atom if own.ndim == 1 else _reshaped(code.atom, [own.size], code.timed)
    taken = f"{flat}[{', '.join([*lead, f'np.array({numbers(index.ravel())})'])}]"
    return taken if index.ndim == 1 else _reshaped(taken, index.shape, code.timed)


def _concat(node: Node, args: list[Code], timed: bool) -> str:
    parts = []
    for code, arg in zip(args, node.args, strict=True):
        if arg.ndim > 1:
            parts.append(_reshaped(code.atom, [math.prod(arg.shape)], code.timed))
        else:
            parts.append(code.text if arg.ndim else f"{code.atom}[..., None]")
    text = f"join({', '.join(parts)})"
    return text if node.ndim == 1 else _reshaped(text, node.shape, timed)
