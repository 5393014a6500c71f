"""The loops for operations on whole arrays. The loop over particles is innermost, to vectorise."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from driftline.compiler.codegen.memory import Place, Pool
from driftline.compiler.ir.graph import Node, Shape
from driftline.compiler.ir.operations import OPERATIONS
from driftline.compiler.linalg import PIVOT_TOLERANCE, PIVOTED, RANK_TOLERANCE

Lines = list[str]
TERMS_AT_ONCE = 6  # a product adds this many terms for each load and store of its result
TERM_NAMES = tuple(f"term{k}" for k in range(TERMS_AT_ONCE))
ROWS_AT_ONCE = 4
_ROUTINES = {
    "stein": "settling.stein",
    "inverse": "matrices.invert",
    "expm": "matrices.exponentiate",
}


def indented(lines: Lines) -> Lines:
    return [f"    {line}" if line else line for line in lines]


def loop(index: str, bounds: object, body: Lines) -> Lines:
    return [f"for {index} in range({bounds}):", *indented(body)]


def over(shape: Shape, body: Callable[[list[str]], Lines]) -> Lines:
    """Loops over every axis that is longer than 1. `body` gets the index on each axis."""
    indices = [f"k{axis}" if length > 1 else "0" for axis, length in enumerate(shape)]
    lines = body(indices)
    for index, length in reversed(list(zip(indices, shape, strict=True))):
        lines = loop(index, length, lines) if length > 1 else lines
    return lines


def each_particle(result: Place, *statements: str) -> Lines:
    return loop("i", "n", list(statements)) if result.varying else list(statements)


def call(op: str, arguments: Sequence[str]) -> str:
    form = OPERATIONS[op].numba
    return form.format(*arguments) if "{" in form else f"{form}({', '.join(arguments)})"


def _shared_matrix_product(pool: Pool, node: Node, result: Place, a: Place, b: Place) -> Lines:
    """Several rows at a time, so that each load of a particle's element serves them all."""
    (rows, columns), depth = node.shape, node.args[0].shape[1]
    lead = depth % TERMS_AT_ONCE or TERMS_AT_ONCE
    block = ["r", *(f"r + {k}" for k in range(1, ROWS_AT_ONCE))]

    def accumulate(inner: Sequence[str], onto: bool) -> Lines:
        statements = [f"{TERM_NAMES[k]} = {pool.element(b, [j, 'c'])}" for k, j in enumerate(inner)]
        for r in block:
            entry = pool.element(result, [r, "c"])
            terms = [f"{pool.element(a, [r, j])} * {TERM_NAMES[k]}" for k, j in enumerate(inner)]
            statements.append(f"{entry} = {' + '.join([entry] * onto + terms)}")
        return loop("c", columns, each_particle(result, *statements))

    # The last block overlaps the one before, which needs less code than a shorter block would.
    lines = [f"r = select(k0 < {rows - ROWS_AT_ONCE}, k0, {rows - ROWS_AT_ONCE})"]
    lines += accumulate([str(k) for k in range(lead)], onto=False)
    if depth > lead:
        later = accumulate(["j", *(f"j + {k}" for k in range(1, TERMS_AT_ONCE))], onto=True)
        lines += loop("j", f"{lead}, {depth}, {TERMS_AT_ONCE}", later)
    return loop("k0", f"0, {rows}, {ROWS_AT_ONCE}", lines)


def _matmul(pool: Pool, node: Node, result: Place, a: Place, b: Place) -> Lines:
    (rows, columns), depth = node.shape, node.args[0].shape[1]
    if b.varying and not a.varying and rows >= 3 * ROWS_AT_ONCE:
        return _shared_matrix_product(pool, node, result, a, b)
    lead = depth % TERMS_AT_ONCE or TERMS_AT_ONCE

    def accumulate(r: str, sign: str, inner: Sequence[str]) -> Lines:
        terms = [f"{pool.element(a, [r, k])} * {pool.element(b, [k, 'c'])}" for k in inner]
        statement = f"{pool.element(result, [r, 'c'])} {sign} {' + '.join(terms)}"
        return loop("c", columns, each_particle(result, statement))

    def row(at: list[str]) -> Lines:
        lines = accumulate(at[0], "=", [str(k) for k in range(lead)])
        if depth > lead:
            later = accumulate(at[0], "+=", ["j", *(f"j + {k}" for k in range(1, TERMS_AT_ONCE))])
            lines += loop("j", f"{lead}, {depth}, {TERMS_AT_ONCE}", later)
        return lines

    return over((rows,), row)


def _reduce(pool: Pool, node: Node, result: Place, array: Place) -> Lines:
    def line(at: list[str]) -> Lines:
        target = pool.element(result, at)
        combined = call(node.attr, [target, pool.element(array, [*at, "j"])])
        return [
            *each_particle(result, f"{target} = {pool.element(array, [*at, '0'])}"),
            *loop(
                "j",
                f"1, {array.offsets.shape[-1]}",
                each_particle(result, f"{target} = {combined}"),
            ),
        ]

    return over(node.shape, line)


def _pick(pool: Pool, node: Node, result: Place, table: Place, index: Place) -> Lines:
    wanted = pool.element(index)

    def element(at: list[str]) -> Lines:
        return each_particle(
            result,
            f"j = int(select(({wanted} >= 0) & ({wanted} < {len(table.offsets)}), {wanted}, 0.0))",
            f"{pool.element(result, at)} = "
            f"select(j == {wanted}, {pool.element(table, ['j', *at])}, nan)",
        )

    return over(node.shape, element)


def _random(pool: Pool, node: Node, result: Place, *arguments: Place) -> Lines:
    kind, slot = node.attr
    routine = f"{'noise' if kind in ('normal', 'uniform') else 'samplers'}.fill_{kind}"
    index = "j" if node.size > 1 else "0"
    flat = [at._replace(offsets=at.offsets.ravel()) for at in (result, *arguments)]
    rows = ", ".join(f"offset({at.pointer}, {pool.address(at, [index])})" for at in flat)
    # A node that `roll` made of several lists the slot of each element.
    slots = np.array(slot) if isinstance(slot, tuple) else slot + np.arange(node.size)
    stream = pool.address(result._replace(offsets=slots), [index])
    draw = [f"{routine}({rows}, n, key, first, {stream})"]
    return loop("j", node.size, draw) if node.size > 1 else draw


def _cholesky(pool: Pool, node: Node, result: Place, matrix: Place) -> Lines:
    """The loop form of `linalg.cholesky`. A column is scaled upwards, so its pivot goes last."""
    order = node.shape[0]

    def lower(r: str, c: str) -> str:
        return pool.element(result, [r, c])

    entry, pivot = lower("r", "c"), lower("c", "c")
    limit = f"{PIVOT_TOLERANCE} * {pool.element(matrix, ['c', 'c'])}"
    stray = f"select({entry} * {entry} > {limit} * {pool.element(matrix, ['r', 'r'])}, nan, 0.0)"
    scaled = f"select(fast.fabs({pivot}) <= {limit}, {stray}, {entry} / fast.sqrt({pivot}))"
    remainder = [
        *each_particle(result, f"{entry} = {pool.element(matrix, ['r', 'c'])}"),
        *loop("j", "c", each_particle(result, f"{entry} -= {lower('r', 'j')} * {lower('c', 'j')}")),
    ]
    column = [
        *loop("r", "c", each_particle(result, f"{entry} = 0.0")),
        *loop("r", f"c, {order}", remainder),
        *loop("r", f"{order - 1}, c - 1, -1", each_particle(result, f"{entry} = {scaled}")),
    ]
    return loop("c", order, column)


def _solve_lower(pool: Pool, node: Node, result: Place, lower: Place, vector: Place) -> Lines:
    entry, earlier = pool.element(result, ["r"]), pool.element(result, ["c"])
    row = [
        *each_particle(result, f"{entry} = {pool.element(vector, ['r'])}"),
        *loop(
            "c",
            "r",
            each_particle(result, f"{entry} -= {pool.element(lower, ['r', 'c'])} * {earlier}"),
        ),
        *each_particle(result, f"{entry} *= 1.0 / {pool.element(lower, ['r', 'r'])}"),
    ]
    return loop("r", node.size, row)


def _triangularise(pool: Pool, node: Node, result: Place, wide: Place, spare: Place) -> Lines:
    """The loop form of `linalg.triangularise`. Each row of `spare` is a copy of one to reduce,
    followed by its first squared length and by the inverse of its last."""
    order, width = node.args[0].shape
    size, inverse = (pool.element(spare, ["c", str(width + k)]) for k in range(2))
    entry, pivot = pool.element(result, ["r", "c"]), pool.element(result, ["c", "c"])
    mine, pivots = pool.element(spare, ["r", "j"]), pool.element(spare, ["c", "j"])

    def do(*statements: str) -> Lines:
        return each_particle(result, *statements)

    copy = [f"{pivots} = {pool.element(wide, ['c', 'j'])}", f"{size} += {pivots} * {pivots}"]
    flat = f"{pivot} <= {RANK_TOLERANCE**2} * {size}"
    below = [
        *loop("j", width, do(f"{entry} += {mine} * {pivots}")),
        *do(f"{entry} *= {inverse}"),
        *loop("j", width, do(f"{mine} -= {entry} * {pivots}")),
        *do(f"{entry} *= {pivot}"),
    ]
    column = [
        *loop("r", order, do(f"{entry} = 0.0")),
        *loop("j", width, do(f"{pivot} += {pivots} * {pivots}")),
        *do(
            f"{inverse} = select({flat}, 0.0, 1.0 / {pivot})",
            f"{pivot} = select({flat}, 0.0, fast.sqrt({pivot}))",
        ),
        *loop("r", f"c + 1, {order}", below),
    ]
    return [
        *loop("c", order, [*do(f"{size} = 0.0"), *loop("j", width, do(*copy))]),
        *loop("c", order, column),
    ]


def settled(pool: Pool, node: Node, result: Place, *places: Place) -> Lines:
    """A routine of the runtime, on copies of one particle's arguments, the last first."""
    *arguments, spare = places
    order, start = node.shape[0], int(spare.offsets.flat[0])

    def entry(matrix: int, at: list[str]) -> str:
        return f"work[{start + matrix * node.size} + {order} * {at[0]} + {at[1]}]"

    def copies(at: list[str]) -> Lines:
        given = enumerate([arguments[-1], *arguments[:-1]])
        return [f"{entry(k, at)} = {pool.element(argument, at)}" for k, argument in given]

    return each_particle(
        result,
        *over(node.shape, copies),
        f"{_ROUTINES.get(node.op, 'settling.cholesky')}(offset(work, {start}), {order})",
        *over(node.shape, lambda at: [f"{pool.element(result, at)} = {entry(0, at)}"]),
    )


def is_settled(node: Node) -> bool:
    return node.op in _ROUTINES or (node.op == "cholesky" and node.attr == PIVOTED)


def spare_shape(node: Node) -> Shape | None:
    """The room that an operation needs besides its result."""
    return (node.shape[0], node.args[0].shape[1] + 2) if node.op == "triangularise" else None


# Called with the pool, the node, and the places of its result, its arguments and any spare room.
ARRAY_LOOPS: dict[str, Callable[..., Lines]] = {
    "matmul": _matmul,
    "reduce": _reduce,
    "pick": _pick,
    "random": _random,
    "cholesky": _cholesky,
    "triangularise": _triangularise,
    "solve_lower": _solve_lower,
}
