"""Walking and rewriting expressions. Nothing here recurses, so depth is no limit."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any

from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, apply, concat, make, take
from driftline.compiler.ir.operations import OPERATIONS


def walk(roots: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """Every node under the roots, once, each after its arguments. It stops at those `known`."""
    order: list[Node] = []
    seen: set[Node] = set()
    path: list[Node] = []
    pending = [iter(list(roots))]
    while pending:
        for node in pending[-1]:
            if node in seen or node in known:
                continue
            seen.add(node)
            if node.args:
                path.append(node)
                pending.append(iter(node.args))
                break
            order.append(node)
        else:
            pending.pop()
            if path:
                order.append(path.pop())
    return order


def symbols_in(roots: Iterable[Node]) -> list[Node]:
    return [node for node in walk(roots) if node.op == "symbol"]


def listed(roots: Sequence[Node]) -> tuple[list[Any], list[int]]:
    """The expressions as plain lists, for pickle, whose stack a deep graph would overflow."""
    places = {node: place for place, node in enumerate(walk(roots))}
    nodes = [(n.op, [places[arg] for arg in n.args], n.shape, n.attr, n.boolean) for n in places]
    return nodes, [places[root] for root in roots]


def unlisted(lists: tuple[list[Any], list[int]]) -> list[Node]:
    parts, roots = lists
    nodes: list[Node] = []
    for op, args, shape, attr, boolean in parts:
        nodes.append(make(op, [nodes[arg] for arg in args], shape, attr, boolean))
    return [nodes[root] for root in roots]


def rebuild(node: Node, args: Sequence[Node]) -> Node:
    """The same operation on other arguments of the same shapes."""
    if tuple(args) == node.args:
        return node
    if node.op in OPERATIONS:
        return apply(node.op, *args)
    if node.op == "take":
        return take(args[0], node.attr)
    if node.op == "concat":
        return concat(args, node.shape)
    if node.op == "matmul":
        return arrays.matmul(*args)
    if node.op == "reduce":
        return arrays.reduce(node.attr, args[0], -1)
    return make(node.op, args, node.shape, node.attr)


def rewrite(roots: Iterable[Node], rule: Callable[[Node, list[Node]], Node]) -> dict[Node, Node]:
    """Map each node to `rule(node, its rewritten arguments)`, from the leaves up."""
    done: dict[Node, Node] = {}
    for node in walk(roots):
        done[node] = rule(node, [done[arg] for arg in node.args])
    return done


def substitute(roots: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """The roots with some nodes replaced, all at once, by others of the same shapes."""
    done = rewrite(
        roots,
        lambda node, args: replacements[node] if node in replacements else rebuild(node, args),
    )
    return [done[root] for root in roots]


def resolve(
    roots: Iterable[Node], definitions: Mapping[Node, Node], done: dict[Node, Node] | None = None
) -> dict[Node, Node]:
    """Map each node to itself with the defined symbols written out.

    A definition may use those that come before it. `done` is an earlier result, to be added to.
    """
    if done is None:
        done, roots = {}, [*definitions.values(), *roots]
    for node in walk(roots, done):
        if node in definitions and definitions[node] in done:
            done[node] = done[definitions[node]]
        else:
            done[node] = rebuild(node, [done[arg] for arg in node.args])
    return done
