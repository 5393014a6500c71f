"""Observed variables, less their missing elements."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from driftline.compiler.pymc.standalone.terms import finite_gradient


def select(argument: Any, chosen: Any, rank: int = 0) -> Any:
    """An argument's entries for the chosen draws. Its last `rank` axes belong to one draw."""
    if argument.ndim == rank:
        return argument
    core = tuple(argument.shape)[argument.ndim - rank :]
    spread = pt.broadcast_to(argument, (*chosen.shape, *core))
    return spread.reshape((chosen.size, *core))[np.flatnonzero(chosen)]


def observe(
    name: str, family: Any, values: Any, vectors: tuple[str, ...] = (), **given: Any
) -> None:
    """Independent elements. `vectors` names the arguments that are a vector for each of them."""
    seen = ~np.isnan(values)
    if not seen.all():
        given = {key: select(value, seen, int(key in vectors)) for key, value in given.items()}
        values = values[seen]
    if seen.any():
        family(name, **given, observed=values)


def counts(name: str, values: Any) -> Any:
    if (values % 1 > 0).any():
        raise ValueError(f"{name} must be whole numbers")
    return values


def merged(weights: Any, seen: Any) -> Any:
    """The weights of the elements seen, and then the sum of the others."""
    rest = weights[..., np.flatnonzero(~seen)].sum(axis=-1, keepdims=True)
    return pt.concatenate([weights[..., np.flatnonzero(seen)], rest], axis=-1)


def completed(values: Any, total: Any) -> Any:
    return pt.concatenate([values, (total - values.sum(axis=1))[:, None]], axis=1)


def mvnormal_part(values: Any, seen: Any, mu: Any, cov: Any) -> Any:
    """The values and arguments that give the density of the elements seen."""
    kept = np.flatnonzero(seen)
    return values, {"mu": mu[..., kept], "cov": cov[..., kept, :][..., kept]}


def mvstudentt_part(values: Any, seen: Any, nu: Any, mu: Any, scale: Any) -> Any:
    part = mvnormal_part(values, seen, mu, scale)[1]
    return values, {"nu": nu, "mu": part["mu"], "scale": part["cov"]}


def eulermultinomial_part(values: Any, seen: Any, n: Any, rates: Any, dt: Any) -> Any:
    """The exits seen keep their chances, under the rates that would give those on their own."""
    kept, total = rates[..., np.flatnonzero(seen)], rates.sum(axis=-1)
    own, missed = kept.sum(axis=-1), rates[..., np.flatnonzero(~seen)].sum(axis=-1)
    some = pt.gt(own, 0) & pt.gt(missed, 0)
    own, missed, total = (pt.switch(some, rate, 1.0) for rate in (own, missed, total))
    leave = -pt.expm1(-total * dt) * own / total
    stay = (missed + own * pt.exp(-total * dt)) / total
    hazard = -pt.switch(pt.lt(leave, 0.5), pt.log1p(-pt.minimum(leave, 0.5)), pt.log(stay))
    return values, {"n": n, "rates": kept, "dt": pt.switch(some, hazard / own, dt)}


def dirichlet_part(values: Any, seen: Any, a: Any) -> Any:
    return completed(values, 1), {"a": merged(a, seen)}


def multinomial_part(values: Any, seen: Any, n: Any, p: Any) -> Any:
    return completed(values, n), {"n": n, "p": merged(p, seen)}


def patterns(part: Any, values: Any, data: Any, given: dict[str, Any]) -> Iterator[Any]:
    """For each set of elements that are seen together in `data`: the set, the vectors that show
    it, and their values and arguments."""
    seen = ~np.isnan(data)
    for pattern in np.unique(seen.reshape(-1, seen.shape[-1]), axis=0):
        if pattern.any():
            chosen, ranks = (
                (seen == pattern).all(axis=-1),
                {"n": 0, "dt": 0, "nu": 0, "cov": 2, "scale": 2},
            )
            own = {key: select(value, chosen, ranks.get(key, 1)) for key, value in given.items()}
            found = values.reshape((-1, len(pattern)))[np.flatnonzero(chosen)]
            if not pattern.all():
                found, own = part(found[:, np.flatnonzero(pattern)], pattern, **own)
            yield pattern, chosen, found, own


def observe_vectors(name: str, family: Any, part: Any, values: Any, **given: Any) -> None:
    for pattern, _, found, own in patterns(part, values, values, given):
        kept = " ".join(map(str, np.flatnonzero(pattern)))
        label = name if pattern.all() else f"{name} elements {kept}"
        if isinstance(found, np.ndarray):
            family(label, **own, observed=found)
        else:
            draws = family.dist(**own)
            pm.Potential(label, pm.logp(draws, found.astype(draws.dtype), warn_rvs=False))


def log_marginals(family: Any, part: Any, values: Any, data: Any, **given: Any) -> Any:
    """The log density of each vector, less the elements that are missing from `data`."""
    logs, values = pt.zeros(data[..., 0].size), values + np.zeros(data.shape)
    given = {key: finite_gradient(value) for key, value in given.items()}
    for _, chosen, found, own in patterns(part, values, data, given):
        draws = family.dist(**own)
        term = pm.logp(draws, found.astype(draws.dtype), warn_rvs=False)
        logs = logs[np.flatnonzero(chosen)].set(term)
    return logs.reshape(data.shape[:-1])
