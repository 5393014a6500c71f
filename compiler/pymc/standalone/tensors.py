"""Array operations for values that may have time as an extra first axis."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from driftline.compiler.pymc.standalone.loops import decayed_sums


def real(value: Any) -> Any:
    """A constant in double precision, where PyTensor might choose single."""
    return pt.constant(np.asarray(value, dtype="float64"))


def join(*parts: Any) -> Any:
    """Vectors end to end. Those with no time axis repeat along the others'."""
    timed = [part for part in parts if part.ndim == 2]
    if timed:
        parts = tuple(pt.broadcast_to(p, (timed[0].shape[0], p.shape[-1])) for p in parts)
    return pt.concatenate(parts, axis=-1)


def product(a: Any, b: Any) -> Any:
    """The matrix product, with no loop over time."""
    if b.ndim == 2:
        return pt.tensordot(a, b, axes=1)
    if a.ndim == 2:
        return pt.tensordot(b, a, axes=[[1], [1]]).transpose(0, 2, 1)
    return (a[:, :, :, None] * b[:, None, :, :]).sum(axis=2)


def stein(left: Any, right: Any, constant: Any) -> Any:
    """The X with X = left @ X @ right + constant, or NaN unless the powers of `left` die away."""
    if max(left.ndim, right.ndim, constant.ndim) > 2:  # one for each series
        return pt.vectorize(stein, "(m,m),(n,n),(m,n)->(m,n)")(left, right, constant)
    size = constant.size
    both = (left[:, None, :, None] * right.T[None, :, None, :]).reshape((size, size))
    power = left
    for _ in range(40):
        power = power @ power
    stable = abs(power).sum() < 1e-40
    solution = pt.linalg.solve(pt.eye(size) - pt.switch(stable, both, 0.0), constant.ravel())
    return pt.switch(stable, solution.reshape(constant.shape), np.nan)


def pick(table: Any, index: Any, timed_table: bool = False) -> Any:
    """`table[index]`, or NaN where the index is out of range."""
    size = table.shape[int(timed_table)]
    valid = pt.ge(index, 0) & pt.lt(index, size) & pt.eq(index, pt.floor(index))
    at = pt.switch(valid, index, 0).astype("int64")
    if timed_table:
        chosen = table[pt.arange(table.shape[0]), at] if at.ndim else table[:, at]
    else:
        chosen = table[at]
    return pt.switch(pt.shape_padright(valid, chosen.ndim - valid.ndim), chosen, np.nan)


def prepend(first: Any, rest: Any) -> Any:
    return pt.concatenate([first[None], rest])


def accumulate(first: Any, change: Any, n_steps: int, rate: Any = None) -> Any:
    """The path of x' = rate * x + change, with no scan."""
    terms = prepend(first, pt.broadcast_to(change, (n_steps, *first.type.shape)))
    if rate is None:
        return pt.cumsum(terms, axis=0)
    return decayed_sums(rate, terms, (n_steps + 1, *first.type.shape))


def iterate(step: Any, first: list[Any], timed: list[Any], fixed: list[Any], n_steps: int) -> Any:
    """The paths of x' = step(*timed, *x, *fixed), by a scan."""

    def typed_step(*arguments: Any) -> list[Any]:
        pairs = zip(step(*arguments), first, strict=True)
        return [pt.specify_shape(new, old.type.shape) for new, old in pairs]

    rest = pytensor.scan(
        typed_step,
        sequences=timed,
        outputs_info=first,
        non_sequences=fixed,
        n_steps=n_steps,
        return_updates=False,
    )
    return list(map(prepend, first, rest if isinstance(rest, list) else [rest]))


def at_rows(path: Any, point: Any) -> Any:
    """The points of a path at which there is a row of data."""
    return path[int(point[0]) :] if (np.diff(point) == 1).all() else path[point]
