"""The estimates at a `Peak`, with their covariance from its curvature by the delta method."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.wording import listed
from driftline.compiler.ir.columns import by_name
from driftline.compiler.structure.angles import element_periods
from driftline.inference.core import circles
from driftline.inference.core.results import PointEstimate
from driftline.inference.core.series import Flags, Floats
from driftline.inference.parameters.mle.climbing import Peak
from driftline.inference.parameters.posterior import Posterior

NUDGE = 1e-3  # standard errors
SHARE = 1e-5
FAR = 1e4  # in a log or logit: the param is then its bound, to the last bit
_MOST_NAMED = 8


class Errors(NamedTuple):
    """Elements are named by their labels, such as `phi[2]`.

    Attributes:
        estimates: of the free and the derived params.
        covariance: of the free params' elements. It is NaN for those that have no standard error.
        on_edge: those at a bound of their support, with that bound, which may be infinite.
        inseparable: groups of those that can change together at no cost in likelihood.
    """

    estimates: dict[str, PointEstimate]
    covariance: dict[str, dict[str, float]]
    on_edge: dict[str, float]
    inseparable: list[list[str]]


def find_errors(posterior: Posterior, peak: Peak, share: float = SHARE) -> Errors:
    """An element is not identified if the level steps move it by this `share` of its variance."""
    program, prior = posterior.program, posterior.prior
    variables = [*program.free_params, *(formula.variable for formula in program.derived)]
    labels = [label for param in program.free_params for label in param.labels]
    outwards, owners = prior.edges[0][list(peak.edges)], [prior.edges[1][k] for k in peak.edges]

    def elements(z: Floats) -> Floats:
        values = prior.with_derived(prior.values(z), len(z))
        return np.hstack([values[variable.name].reshape(len(z), -1) for variable in variables])

    bounds = [
        elements((peak.z + FAR * way)[None])[0, labels.index(owner)]
        for way, owner in zip(outwards, owners, strict=True)
    ]
    z = peak.z + FAR * outwards[np.isfinite(bounds)].sum(axis=0)
    steps = NUDGE * np.vstack([peak.axes, peak.level])
    found = elements(np.vstack([z + steps, z - steps, z, peak.z - 12 * outwards.sum(axis=0)]))
    (ahead, behind), (value, inside) = np.split(found[:-2], 2), found[-2:]
    with np.errstate(all="ignore"):
        moves = circles.wrapped(ahead - behind, element_periods(program, variables)) / (2 * NUDGE)
        sure, level = moves[: len(peak.axes)], moves[len(peak.axes) :]
        variance = (sure**2).sum(axis=0)
        # A long axis would hide the level steps, so each is cut to their length.
        lengths = 1 if peak.scales is None else np.linalg.norm(peak.axes / peak.scales, axis=1)
        vague = (level**2).sum(axis=0) > share * ((sure.T / lengths) ** 2).sum(axis=1)
    held = (variance == 0) & (inside != value) & bool(peak.edges)
    held[: len(labels)] |= (variance[: len(labels)] == 0) & ~prior.constant
    held[[labels.index(o) for o, b in zip(owners, bounds, strict=True) if np.isinf(b)]] = True
    known = np.where(vague | held, np.nan, 1.0)
    values, errors = by_name(variables, value), by_name(variables, known * np.sqrt(variance))
    own = sure[:, : len(labels)]
    matrix = own.T @ own * np.outer(known, known)[: len(labels), : len(labels)]
    rows = [dict(zip(labels, row, strict=True)) for row in matrix.tolist()]
    return Errors(
        {name: PointEstimate(values[name], errors[name]) for name in values},
        dict(zip(labels, rows, strict=True)),
        dict(zip(owners, map(float, bounds), strict=True)),
        _groups(labels, level[:, : len(labels)], vague[: len(labels)]) if peak.at_rest else [],
    )


def _groups(labels: list[str], level: Floats, vague: Flags) -> list[list[str]]:
    """The vague elements, joined where the level steps move them together."""
    moves = level[:, vague] / np.linalg.norm(level[:, vague], axis=0)
    joined, names = np.abs(moves.T @ moves) > 0.01, np.array(labels)[vague]
    reached = np.linalg.matrix_power(joined, len(joined))
    return [list(group) for group in dict.fromkeys(tuple(names[row].tolist()) for row in reached)]


def error_concerns(errors: Errors) -> list[Concern]:
    concerns = []
    if ends := [f"{name} = {at:g}" for name, at in errors.on_edge.items() if np.isfinite(at)]:
        message = (
            f"The likelihood is highest on the edge of the support, at {_some(ends)}, where there "
            "is no standard error. The others' errors take that as known."
        )
        remedy = "The model may be simpler than you wrote it; --set fixes a param there."
        concerns.append(Concern("no-clear-peak", message, remedy))
    if endless := [name for name, at in errors.on_edge.items() if not np.isfinite(at)]:
        message = (
            f"The likelihood has no peak in {_some(endless)}: it goes on rising towards infinity, "
            "so the estimate shows only where the search stopped."
        )
        concerns.append(Concern("no-clear-peak", message, "Fix it with --set.", serious=True))
    for group in errors.inseparable:
        if len(group) > 1:
            message = (
                f"The data cannot separate {_some(group)}: other values of them fit just as well, "
                "so they have no standard errors, and their estimates are one choice of many."
            )
            remedy = "Fix one of them with --set, or write the model with fewer params."
        else:
            message = (
                f"The data cannot determine {group[0]}: the likelihood is level around its "
                "estimate, so it has no standard error."
            )
            remedy = "Fix it with --set, or use --method smc."
        concerns.append(Concern("no-clear-peak", message, remedy, serious=True))
    return concerns


def _some(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return listed(names if more <= 1 else [*names[:_MOST_NAMED], f"{more} more"])
