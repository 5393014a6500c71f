"""One statement for many particles at once, by PyMC's distributions: its draws, or its density."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray

from driftline.compiler.distributions import Distribution, Noise
from driftline.compiler.distributions.derived import Derived
from driftline.compiler.distributions.own import Density
from driftline.compiler.distributions.truncated import Truncated
from driftline.compiler.distributions.vector import MvNormal
from driftline.compiler.ir import arrays
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import Node, Shape, broadcast, symbol, truth
from driftline.compiler.ir.program import Draw, Program
from driftline.compiler.ir.traversal import substitute, symbols_in
from driftline.compiler.pymc.expressions import Code, Scope
from driftline.compiler.pymc.facts import Facts
from driftline.compiler.pymc.likelihoods import log_likelihood
from driftline.compiler.pymc.names import ModelNames, Names
from driftline.compiler.pymc.on_numpy import on_numpy
from driftline.compiler.pymc.script import helpers
from driftline.compiler.pymc.statements import Writer, family, presence

Floats = NDArray[np.float64]
Values = Mapping[Node, Any]  # as `evaluate_batch` takes them

TRIES = 200  # at a truncated draw, before the slow inversion of its CDF
_WHOLE_ARGUMENTS = {"n", "N", "k", "lower", "upper"}  # of counts; NumPy wants them as integers
_BASE = "<before its transform>"


def _blank(shape: Shape, count: int | None = None) -> Any:
    return pt.tensor(dtype="float64", shape=(count, *shape))


def sampler(
    law: Distribution, shape: Shape, rng: np.random.Generator
) -> Callable[[Values, int], Floats]:
    """For a density of the user's own, PyMC has nothing to add to the draw that they wrote."""
    if not isinstance(law, Density):
        return _Sampler(law, shape, rng)
    written = law.sample(Noise(), shape)
    return lambda values, count: evaluate_batch([written], values, count, rng)[0]


class _Sampler:
    """Draws of this `shape` for each particle, or NaN where the arguments are out of range."""

    def __init__(self, law: Distribution, shape: Shape, rng: np.random.Generator) -> None:
        self.shape, self._rng, self._valid = shape, rng, arrays.every(law.valid())
        base = law.base if isinstance(law, Derived) else law
        self._base = symbol("draw", _BASE, shape)
        sample = {base.sample(Noise(), shape): self._base}
        self._result = substitute([law.sample(Noise(), shape)], sample)[0]
        self._truncated = base if isinstance(base, Truncated) else None
        plain = self._truncated.dist if self._truncated else base
        batch = shape[: len(shape) - plain.event_rank]
        self._arguments = {
            key: broadcast(node, batch + node.shape[node.ndim - plain.ranks.get(key, 0) :])
            for key, node in plain.arguments.items()
        }
        blanks = {key: _blank(node.shape) for key, node in self._arguments.items()}
        whole = blanks.keys() & _WHOLE_ARGUMENTS if plain.support().whole else ()
        typed = blanks | {key: blanks[key].astype("int64") for key in whole}
        if isinstance(plain, MvNormal):  # PyMC's own choice, Cholesky, refuses a singular matrix
            drawn = pt.random.multivariate_normal(*blanks.values(), method="svd")
        else:
            drawn = eval(family(plain), helpers()).dist(**typed)
        self._draw = on_numpy(list(blanks.values()), drawn, int(rng.integers(2**63)))

    def __call__(self, values: Values, count: int) -> Floats:
        valid, *given = evaluate_batch([self._valid, *self._arguments.values()], values, count)
        drawn = np.full((count, *self.shape), np.nan)
        if valid.any():
            chosen = slice(None) if valid.all() else valid
            given = [np.asarray(argument[chosen], float) for argument in given]
            drawn[chosen] = self._draw(*given)
            if self._truncated:
                ends = evaluate_batch(self._ends(self._truncated), values, count)
                drawn[chosen] = self._within(drawn[chosen], given, [end[chosen] for end in ends])
        if self._result is self._base:
            return drawn
        return evaluate_batch([self._result], {**values, self._base: drawn}, count, self._rng)[0]

    def _ends(self, law: Truncated) -> list[Node]:
        kept, whole = law.support(), law.dist.support()
        ends = kept.lower, kept.upper, whole.lower, whole.upper
        return [broadcast(end, self.shape) for end in ends]

    def _within(self, drawn: Floats, given: list[Floats], ends: list[Floats]) -> Floats:
        """Draw again the elements that lie outside the bounds."""
        assert self._truncated
        waiting = np.arange(len(drawn))
        for attempt in range(TRIES + 1):
            outside = (drawn[waiting] < ends[0][waiting]) | (drawn[waiting] > ends[1][waiting])
            some = outside.reshape(len(waiting), -1).any(axis=1)
            waiting, outside = waiting[some], outside[some]
            if not waiting.size:
                break
            own = [argument[waiting] for argument in given]
            if attempt < TRIES:
                again = self._draw(*own)
            else:
                limits = [ends[k][waiting] for k in (2, 3, 0, 1)]
                named = dict(zip(self._arguments, own, strict=True))
                again = eval(family(self._truncated), helpers()).random(
                    limits, named, self._rng, outside.shape
                )
            drawn[waiting] = np.where(outside, again, drawn[waiting])
        return drawn


class Weigher:
    """The log density of an observed draw's data, at each of `count` particles."""

    def __init__(self, program: Program, draw: Draw, count: int) -> None:
        self._program, self._draw, self._count = program, draw, count
        law = draw.distribution
        self._of_vectors = bool((law.base if isinstance(law, Derived) else law).event_rank)
        self._compiled = functools.cache(self._compile)

    def __call__(self, values: Values, data: Floats) -> Floats:
        """`data` is NaN where it is missing."""
        seen, draw = ~np.isnan(data), self._draw
        leaves, function = self._compiled(tuple(seen.flat) if self._of_vectors else ())
        values = {**values, draw.value: np.nan_to_num(data), presence(draw): seen}
        logs = np.broadcast_to(function(*evaluate_batch(leaves, values, self._count)), self._count)
        return np.where(logs < np.inf, logs, -np.inf)

    def _compile(self, seen: tuple[bool, ...]) -> tuple[list[Node], Any]:
        """A vector's density is written for the elements that are `seen`."""
        program, draw, count, namespace = self._program, self._draw, self._count, helpers()
        if seen:
            pattern = np.where(seen, 0.0, np.nan).reshape(draw.value.shape)
            namespace["pattern"] = np.broadcast_to(pattern, (count, *pattern.shape))
        scope, leaves, blanks = Scope(Names(namespace), {}), [], []
        for leaf in symbols_in([draw.value, presence(draw), *draw.distribution.nodes]):
            name = scope.names.identifier("given")
            scope.ready[leaf] = Code(name, timed=leaf not in program.known)
            if leaf in program.known:
                namespace[name] = pt.constant(np.asarray(program.known[leaf], float))
            else:
                namespace[name] = _blank(leaf.shape, count)
                leaves.append(leaf)
                blanks.append(namespace[name])
        writer = Writer(scope, Facts(program, None), ModelNames(program), str(count))
        term = log_likelihood(
            writer, draw.distribution, draw.value, truth(presence(draw)), "pattern" * bool(seen)
        )
        result = scope.one(term).argument
        exec("\n".join(scope.lines), namespace)
        logs = eval(result, namespace)
        return leaves, on_numpy(blanks, logs)
