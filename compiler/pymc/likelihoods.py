"""Log densities as expressions, for terms that are not a PyMC variable's own.

The script's distributions give every density and mass. The expressions only choose and add them.
"""

from __future__ import annotations

import functools
import math

from driftline.compiler.distributions import Distribution
from driftline.compiler.distributions.base import TRUE, is_finite, log_add
from driftline.compiler.distributions.derived import Derived
from driftline.compiler.distributions.links import Interval, clamped_ends, is_infinite
from driftline.compiler.distributions.own import Density
from driftline.compiler.distributions.truncated import Truncated
from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, Shape, broadcast, literal, symbol, truth, where
from driftline.compiler.ir.traversal import rebuild, rewrite
from driftline.compiler.pymc.expressions import Code
from driftline.compiler.pymc.statements import Writer, call, family, shape_code, tails, vectors


def only_if(condition: Node, term: Node | float = 0.0) -> Node:
    return where(condition, term, -math.inf)


def _valid(law: Distribution) -> Node:
    """PyMC itself judges the arguments of a vector distribution."""
    if isinstance(law, Truncated):
        return law.dist.valid()
    return TRUE if law.event_rank else law.valid()


def _named(writer: Writer, wish: str, text: str, shape: Shape) -> Node:
    code = writer.scope.assign(wish, Code(text, True))
    term = symbol("draw", f"<{code.text}>", shape)
    writer.scope.ready[term] = code
    return term


def _like(writer: Writer, shape: Shape) -> str:
    return call("np.zeros", shape_code(writer.length, shape))


def log_density(
    writer: Writer, law: Distribution, value: Node, seen: Node = TRUE, data: str = ""
) -> Node:
    """One term for each draw. `data` is the code of an array that is NaN where not `seen`."""
    shape, at = value.shape, writer.scope.write([value], [seen])[0].argument
    given = writer.keywords(law, shape, seen)
    if law.event_rank:
        part = f"{law.name.lower()}_part"
        text = call("log_marginals", family(law), part, at, data or _like(writer, shape), *given)
        return _named(writer, "log_density", text, shape[:-1])
    at = call("wrap", at) if law.support().circular else at
    text = call("log_densities", family(law), at, _like(writer, shape), vectors(law), *given)
    return where(seen, only_if(_valid(law), _named(writer, "log_density", text, shape)), 0.0)


def _with_steady_infinities(ends: Interval) -> Interval:
    """An infinite end stays out of products, where it would give the factor a gradient of NaN."""
    unbounded: set[Node] = set()

    def rule(node: Node, args: list[Node]) -> Node:
        sides = [arg in unbounded for arg in node.args]
        if is_infinite(node) or (any(sides) and not node.boolean):
            unbounded.add(node)
        if node.op != "multiply" or not any(sides):
            return rebuild(node, args)
        end, factor = args if sides[0] else args[::-1]
        finite = is_finite(end)
        return where(finite, where(finite, end, 0.0) * factor, where(factor < 0, -end, end))

    done = rewrite(ends, rule)
    return done[ends[0]], done[ends[1]]


def _log_mass(writer: Writer, law: Distribution, ends: Interval, seen: Node) -> Node:
    if isinstance(law, Truncated):
        bounds = law.lower, law.upper
        kept = _log_mass(writer, law.dist, bounds, seen)
        return _log_mass(writer, law.dist, clamped_ends(ends, bounds), seen) - kept
    lower, upper = law.support().lower, law.support().upper
    inside = literal(1.0) if is_infinite(upper) else (lower + upper) / 2
    points = [*_with_steady_infinities(ends), lower, inside, upper]
    codes = writer.scope.write(points, [seen] * len(points))
    texts = [c.aligned(seen.ndim - n.ndim).argument for c, n in zip(codes, points, strict=True)]
    groups = (f"({', '.join(group)})" for group in (texts[:2], texts[2:]))
    given = writer.keywords(law, seen.shape, seen)
    like = _like(writer, seen.shape)
    text = call("log_mass", tails(law), *groups, like, vectors(law), *given)
    return _named(writer, "log_mass", text, seen.shape)


def _smooth(writer: Writer, law: Derived, y: Node, seen: Node, data: str) -> Node:
    """By the change of variables."""
    transform = law.transform
    reached = transform.reaches(y)
    value = broadcast(transform.inverse(y), y.shape)
    used = seen if law.base.event_rank else seen & reached
    slope = where(seen, only_if(reached, transform.log_slope(y)), 0.0)
    return arrays.total(log_density(writer, law.base, value, used, data)) + arrays.total(slope)


def log_likelihood(writer: Writer, law: Distribution, y: Node, seen: Node, data: str) -> Node:
    """Of all the elements of one observation."""
    if isinstance(law, Density):  # PyMC has nothing to add to the model's own expression
        term = law.log_density_inside(y)
        return arrays.total(where(seen, only_if(term < math.inf, term), 0.0))
    if not isinstance(law, Derived):
        return arrays.total(log_density(writer, law, y, seen, data))
    censoring, rounding = law.censoring, law.rounding
    censored = censoring.is_censored(y) if censoring else ~TRUE
    possible = truth(law.transform.monotone)
    if censoring:
        possible &= censoring.within(y) & (censoring.lower <= censoring.upper)
    if rounding:
        possible &= (censored | rounding.on_grid(y)) & (rounding.width > 0)
    total = only_if(arrays.every(~seen | possible))
    if not rounding:
        total += _smooth(writer, law, y, seen & ~censored, data)
    if rounding or censoring:
        coarse = seen if rounding else seen & censored
        pieces = law.transform.preimage(law.cell(y))
        mass = functools.reduce(log_add, (_log_mass(writer, law.base, p, coarse) for p in pieces))
        total += arrays.total(where(coarse, only_if(_valid(law.base), mass), 0.0))
    return total
