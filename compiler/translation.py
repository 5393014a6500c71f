"""Translate a generated kernel straight into LLVM's instructions.

Such a kernel has only assignments, counted loops and calls, and each variable has one type. numba's
analysis of bytecode and its inference of types would take most of the compiling, to find just that.
Here numba still types and builds each call and operator, once for each kind.
"""

from __future__ import annotations

import ast
import builtins
import operator
from collections import ChainMap, Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.extending import _Intrinsic
from numba.extending import intrinsic

from driftline.compiler.runtime.intrinsics import KERNEL

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.USub: operator.neg,
    ast.Not: operator.not_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_PLAIN = (
    *_OPERATORS,
    *(ast.Assign, ast.AugAssign, ast.Expr, ast.For, ast.If, ast.BinOp, ast.UnaryOp, ast.Compare),
    *(ast.Call, ast.Attribute, ast.Subscript, ast.Name, ast.Constant, ast.Load, ast.Store),
)


class Value(NamedTuple):
    kind: Any  # numba's type
    llvm: Any


def is_plain(kernel: ast.FunctionDef) -> bool:
    """Whether it is written as the code generator writes."""
    *body, last = kernel.body
    if not (isinstance(last, ast.Return) and last.value):
        return False
    return all(
        isinstance(node, _PLAIN) and not getattr(node, "orelse", None)
        for part in (*body, last.value)
        for node in ast.walk(part)
    )


def translated(kernel: ast.FunctionDef, scope: Mapping[str, Any]) -> Callable[..., Any]:
    """A function of one call for numba to compile, which does all that the kernel does."""

    @intrinsic
    def whole(_: Any, given: Any) -> Any:
        def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            values = map(Value, given, cgutils.unpack_tuple(builder, args[0]))
            return _Translator(context, builder, kernel, scope).run(list(values))

        return KERNEL.return_type(given), build

    def run(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any, h: Any, i: Any, j: Any) -> Any:
        return whole((a, b, c, d, e, f, g, h, i, j))

    run.__name__ = run.__qualname__ = kernel.name
    return run


def _over_particles(code: Sequence[ast.AST]) -> bool:
    """Whether it reads their number."""
    names = (node for part in code for node in ast.walk(part) if isinstance(node, ast.Name))
    return any(name.id == "n" for name in names)


def _advise(back: Any, option: str) -> None:
    """Set an option of the loop that this branch closes. LLVM wants a node that lists itself."""
    module = back.module
    setting = module.add_metadata([option])
    loop = ir.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, setting)
    back.set_metadata("llvm.loop", loop)


class _Translator:
    def __init__(
        self, context: Any, builder: Any, kernel: ast.FunctionDef, scope: Mapping[str, Any]
    ) -> None:
        self._context, self._builder, self._kernel = context, builder, kernel
        self._globals = ChainMap(dict(scope), vars(builtins))
        names = (node for node in ast.walk(kernel) if isinstance(node, ast.Name))
        self._stores = Counter(node.id for node in names if isinstance(node.ctx, ast.Store))
        self._stores.update(arg.arg for arg in kernel.args.args)
        self._locals: dict[str, Value] = {}  # one that is set more than once holds its address
        self._builders: dict[Any, tuple[Any, Any]] = {}

    def run(self, given: Sequence[Value]) -> Any:
        for arg, value in zip(self._kernel.args.args, given, strict=True):
            self._bind(arg.arg, value)
        *body, last = self._kernel.body
        assert isinstance(last, ast.Return) and last.value
        self._statements(body)
        return self._as(KERNEL.return_type, self._value(last.value))

    def _statements(self, body: Sequence[ast.stmt]) -> None:
        for statement in body:
            match statement:
                case ast.Expr(ast.Constant()):
                    pass
                case ast.Expr(value):
                    self._value(value)
                case ast.Assign([target], value):
                    self._assign(target, self._value(value))
                case ast.AugAssign(target, op, value):
                    self._assign(target, self._operate(op, target, value))
                case ast.If(test, inside):
                    with self._builder.if_then(self._as(types.boolean, self._value(test))):
                        self._statements(inside)
                case ast.For(ast.Name(index), ast.Call(ast.Name("range"), bounds), inside):
                    self._loop(index, bounds, inside)
                case _:
                    raise NotImplementedError(ast.unparse(statement))

    def _loop(self, index: str, bounds: Sequence[ast.expr], body: Sequence[ast.stmt]) -> None:
        builder, step = self._builder, ast.literal_eval(bounds[2]) if bounds[2:] else 1
        ends = [cgutils.intp_t(0), *(self._as(types.intp, self._value(b)) for b in bounds[:2])]
        before, head, inside, after = builder.block, *(builder.append_basic_block() for _ in "123")
        builder.branch(head)
        builder.position_at_end(head)
        at = builder.phi(cgutils.intp_t)
        at.add_incoming(ends[-2], before)
        builder.cbranch(builder.icmp_signed("<" if step > 0 else ">", at, ends[-1]), inside, after)
        builder.position_at_end(inside)
        self._bind(index, Value(types.intp, at))
        self._statements(body)
        at.add_incoming(builder.add(at, cgutils.intp_t(step), flags=["nsw"]), builder.block)
        back = builder.branch(head)
        # Each copy of a loop over the particles would be vectorised anew, and run no faster.
        if _over_particles(body):
            _advise(back, "llvm.loop.unroll.disable")
        elif _over_particles(bounds):
            _advise(back, "llvm.loop.unroll.runtime.disable")
        builder.position_at_end(after)

    def _assign(self, target: ast.expr, value: Value) -> None:
        if isinstance(target, ast.Name):
            self._bind(target.id, value)
        else:
            assert isinstance(target, ast.Subscript)
            kind, address = self._element(target)
            self._builder.store(self._as(kind, value), address)

    def _bind(self, name: str, value: Value) -> None:
        if self._stores[name] == 1:
            self._locals[name] = value
            return
        kind = types.unliteral(value.kind)
        if name not in self._locals:
            with self._builder.goto_entry_block():
                self._builder.position_at_start(self._builder.block)
                room = self._builder.alloca(value.llvm.type)
            self._builder.position_at_end(self._builder.block)
            self._locals[name] = Value(kind, room)
        if self._locals[name].kind != kind:
            raise TypeError(f"'{name}' has two types in the kernel {self._kernel.name}")
        self._builder.store(value.llvm, self._locals[name].llvm)

    def _element(self, node: ast.Subscript) -> Value:
        start, index = self._value(node.value), self._as(types.intp, self._value(node.slice))
        return Value(start.kind.dtype, self._builder.gep(start.llvm, [index]))

    def _value(self, node: ast.expr) -> Value:
        match node:
            case ast.Name(name) if name in self._stores:
                kind, held = self._locals[name]
                return Value(kind, held if self._stores[name] == 1 else self._builder.load(held))
            case ast.Subscript():
                kind, address = self._element(node)
                return Value(kind, self._builder.load(address))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return self._operate(op, left, right)
            case ast.UnaryOp(op, operand):
                return self._operate(op, operand)
            case ast.Call(callee, args):
                return self._call(self._known(callee), [*map(self._value, args)])
        known = self._known(node)
        kind = self._context.typing_context.resolve_value_type(known)
        constant = self._context.get_constant_generic(self._builder, kind, known)
        return Value(types.literal(known) if type(known) is int else kind, constant)

    def _known(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self._globals[name]
            case ast.Attribute(owner, name):
                return getattr(self._known(owner), name)
        raise NotImplementedError(ast.unparse(node))

    def _operate(self, op: ast.AST, *operands: ast.expr) -> Value:
        return self._call(_OPERATORS[type(op)], [*map(self._value, operands)])

    def _call(self, callee: Any, args: Sequence[Value]) -> Value:
        if not (isinstance(callee, _Intrinsic) and callee._prefer_literal):
            args = [Value(types.unliteral(kind), llvm) for kind, llvm in args]
        kinds = tuple(arg.kind for arg in args)
        if (callee, kinds) not in self._builders:
            typing = self._context.typing_context
            function = typing.resolve_value_type(callee)
            signature = typing.resolve_function_type(function, kinds, {})
            self._builders[callee, kinds] = (
                signature,
                self._context.get_function(function, signature),
            )
        signature, build = self._builders[callee, kinds]
        return Value(signature.return_type, build(self._builder, self._passed(signature, args)))

    def _passed(self, signature: Any, args: Sequence[Value]) -> list[Any]:
        """A function that takes `*rest` gets them as one tuple."""
        kinds, rest = list(signature.args), []
        if kinds and isinstance(kinds[-1], types.StarArgTuple | types.StarArgUniTuple):
            last = kinds.pop()
            items = [
                self._as(kind, arg) for kind, arg in zip(last, args[len(kinds) :], strict=True)
            ]
            args, rest = args[: len(kinds)], [self._context.make_tuple(self._builder, last, items)]
        return [*(self._as(kind, arg) for kind, arg in zip(kinds, args, strict=True)), *rest]

    def _as(self, kind: Any, value: Value) -> Any:
        if kind in (value.kind, types.unliteral(value.kind)):
            return value.llvm
        return self._context.cast(self._builder, value.llvm, value.kind, kind)
