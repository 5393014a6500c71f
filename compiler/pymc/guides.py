"""Find paths that are linear and seen directly, whose posterior is then known almost exactly."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from driftline.compiler.distributions.base import ONE, ZERO
from driftline.compiler.distributions.real import Normal, StudentT
from driftline.compiler.ir import arrays
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import Node, apply
from driftline.compiler.ir.program import Program, Variable
from driftline.compiler.ir.traversal import substitute, symbols_in, walk
from driftline.compiler.pymc.facts import Facts, is_hidden, is_steady
from driftline.compiler.pymc.step import Piece


class Line(NamedTuple):
    slope: Node
    offset: Node


class Guide(NamedTuple):
    """x' = rate * x + drift + scale * noise, and obs = gain * x + offset + error * noise."""

    obs: Variable
    arguments: dict[str, Node]


def as_line(value: Node, x: Node) -> Line | None:
    """The slope and offset of a value that is affine in `x`, element by element."""
    slopes = {x: ONE}
    for node in walk([value]):
        varying = [arg in slopes for arg in node.args]
        if not any(varying):
            continue
        if node.op in ("add", "subtract", "negative"):
            slopes[node] = apply(node.op, *(slopes.get(arg, ZERO) for arg in node.args))
        elif node.op in ("multiply", "divide") and not varying[node.op == "divide" or varying[0]]:
            slopes[node] = apply(node.op, *(slopes.get(arg, arg) for arg in node.args))
        else:
            return None
    return Line(slopes.get(value, ZERO), substitute([value], {x: arrays.zeros(x.shape)})[0])


def find_guide(program: Program, facts: Facts, piece: Piece, step: Line) -> Guide | None:
    """`step` gives the piece's new value from its old one, in terms of standard noise."""
    state, noises = piece.state, [leaf for leaf in symbols_in([step.offset]) if is_hidden(leaf)]
    if state.counter or piece.old.shape != state.shape or len(noises) != 1:
        return None
    change = as_line(step.offset, noises[0]) if noises[0].attr.role == "draw" else None
    for draw in program.observe.draws:
        law = draw.distribution
        if change is None or draw.observed is None or not isinstance(law, Normal | StudentT):
            continue
        obs, seen = draw.observed[0], as_line(law.mu, state.symbol("state"))
        if seen is None or not obs.shape == draw.value.shape == state.shape:
            continue
        gain = facts.value(seen.slope)
        if gain is not None and gain.all() and is_steady(seen.offset, law.sigma):
            hidden = {"rate": step.slope, "drift": change.offset, "scale": change.slope}
            return Guide(
                obs, hidden | {"gain": seen.slope, "offset": seen.offset, "error": law.sigma}
            )
    return None


def find_direct_obs(program: Program, piece: Piece) -> Variable | None:
    """An obs whose mean, tried at random points, is this piece: its data are a good first path."""
    rng, own = np.random.default_rng(0), piece.state.symbol("state")
    for draw in program.observe.draws:
        if draw.observed is None or not draw.observed[0].shape == own.shape == piece.old.shape:
            continue
        for mean in (draw.distribution.moments() or ())[:1]:
            values = {n: rng.uniform(0.1, 0.9, (8, *n.shape)) for n in symbols_in([mean, own])}
            found, state = evaluate_batch([mean, own], values, 8)
            if found.shape == state.shape and np.allclose(found, state):
                return draw.observed[0]
    return None
