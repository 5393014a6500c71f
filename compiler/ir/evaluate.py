"""Evaluate expressions with NumPy: for consts, priors and anything else outside a hot loop."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from driftline.compiler import linalg, matrices
from driftline.compiler.ir.graph import Node
from driftline.compiler.ir.operations import OPERATIONS
from driftline.compiler.ir.traversal import walk

Array = NDArray[Any]


def evaluate(node: Node, values: Mapping[Node, ArrayLike]) -> Array:
    """One value of `node`. `values` gives its symbols; a missing one raises KeyError."""
    return np.asarray(evaluate_batch([node], values, 1)[0][0])


def evaluate_batch(
    nodes: Sequence[Node],
    values: Mapping[Node, ArrayLike],
    count: int,
    rng: np.random.Generator | None = None,
) -> list[Array]:
    """`count` values of each node, along a new first axis. A symbol's value may have that axis."""
    done: dict[Node, Array] = {}
    with np.errstate(all="ignore"):
        for node in walk(nodes):
            args = [done[arg] for arg in node.args]
            if node.op in ("symbol", "literal"):
                given = node.attr if node.op == "literal" else np.asarray(values[node], float)
                done[node] = given if given.ndim > node.ndim else given[None]
            elif node.op == "random":
                assert rng is not None
                done[node] = _draw(rng, node.attr[0], args, (count, *node.shape))
            else:
                done[node] = _compute(node, args)
    return [np.broadcast_to(done[node], (count, *node.shape)) for node in nodes]


def _compute(node: Node, args: list[Array]) -> Array:
    if node.op in OPERATIONS:
        aligned = [a.reshape(len(a), *[1] * (node.ndim + 1 - a.ndim), *a.shape[1:]) for a in args]
        return OPERATIONS[node.op].numpy(*aligned)
    count = max(map(len, args))
    match node.op:
        case "take":
            return args[0].reshape(count, -1)[:, node.attr]
        case "concat":
            flat = [np.broadcast_to(a.reshape(len(a), -1), (count, a[0].size)) for a in args]
            return np.concatenate(flat, axis=1).reshape(count, *node.shape)
        case "matmul":
            return args[0] @ args[1]
        case "reduce":
            return getattr(np, node.attr).reduce(args[0], axis=-1)
        case "solve":
            from driftline.compiler.ode.reference import solve_values  # SciPy is slow to load

            return solve_values(node.attr, args, evaluate_batch)
        case "stein":
            return linalg.stein_values(*args)
        case "cholesky" if node.attr == linalg.PIVOTED:
            return linalg.pivoted_cholesky_values(args[0])
        case "cholesky":
            return linalg.cholesky_values(args[0])
        case "inverse":
            return matrices.inverse_values(args[0])
        case "expm":
            return matrices.exponential_values(args[0])
        case "triangularise":
            return linalg.triangularise_values(args[0])
        case "solve_lower":
            return linalg.solve_lower_values(*args)
    table, index = args[0], np.broadcast_to(args[1], count)
    valid = (index >= 0) & (index < table.shape[1]) & (index == np.floor(index))
    chosen = table[np.arange(count) % len(table), np.where(valid, index, 0).astype(int)]
    return np.where(valid.reshape(count, *[1] * node.ndim), chosen, np.nan)


def _draw(rng: np.random.Generator, kind: str, args: list[Array], shape: tuple[int, ...]) -> Array:
    if kind == "normal":
        return rng.standard_normal(shape)
    if kind == "uniform":
        return (rng.integers(2**52, size=shape) + 0.5) / 2**52
    # NumPy raises on an argument out of range, where the kernels give NaN.
    valid = (args[0] >= 0) & (args[0] < (np.inf if kind in ("gamma", "von_mises") else 2.0**62))
    if kind == "binomial":
        valid = valid & (args[1] >= 0) & (args[1] <= 1)
    safe = [np.broadcast_to(np.where(valid, arg, 1.0), shape) for arg in args]
    draws: Array
    match kind:
        case "gamma":
            draws = rng.gamma(safe[0])
        case "poisson":
            draws = rng.poisson(safe[0])
        case "binomial":
            draws = rng.binomial(safe[0].astype(np.int64), safe[1])
        case _:
            draws = rng.vonmises(0.0, safe[0])
    return np.where(valid, draws, np.nan)
