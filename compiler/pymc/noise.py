"""Hidden draws as functions of standard noise, whose scale does not depend on anything."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from driftline.compiler.distributions import Distribution
from driftline.compiler.distributions.base import ONE, TRUE, ZERO
from driftline.compiler.distributions.circular import WrappedNormal
from driftline.compiler.distributions.gram_charlier import GramCharlier
from driftline.compiler.distributions.positive import Exponential, HalfCauchy, HalfNormal, LogNormal
from driftline.compiler.distributions.real import Cauchy, Laplace, Normal, StudentT, Uniform
from driftline.compiler.distributions.vector import MvNormal, MvStudentT
from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import absolute, exp, sqrt, wrap_angle
from driftline.compiler.ir.graph import Node, concat, literal, make, symbol, where
from driftline.compiler.pymc.facts import Facts

LARGEST_UNROLLED = 6
ZERO_PIVOT = 1e-13  # as a share of the variance, what round-off leaves of a pivot of 0


class Standard(NamedTuple):
    """A draw is `value`, a function of `noise`, which has this distribution. The draw's own
    arguments are in range where `valid` holds."""

    noise: Node
    distribution: Distribution
    value: Node
    valid: Node


def lower_factor(cov: Node) -> tuple[Node, Node]:
    """A Cholesky factor, and whether there is one. A small matrix may be singular."""
    size = cov.shape[0]
    sd = sqrt(arrays.diagonal(cov))
    valid = arrays.every(absolute(cov - arrays.transpose(cov)) <= 1e-8 * sd[:, None] * sd)
    if size > LARGEST_UNROLLED:
        return make("cholesky", (cov,), cov.shape), valid
    rows = [[ZERO] * size for _ in range(size)]
    for j in range(size):
        left = [
            cov[i, j] - sum((rows[i][k] * rows[j][k] for k in range(j)), ZERO) for i in range(size)
        ]
        alive = left[j] > ZERO_PIVOT * cov[j, j]
        valid &= left[j] >= -ZERO_PIVOT * cov[j, j]
        rows[j][j] = where(alive, sqrt(left[j]), 0.0)
        for i in range(j + 1, size):
            rows[i][j] = where(alive, left[i] / sqrt(left[j]), 0.0)
            valid &= alive | (absolute(left[i]) <= 1e-6 * sd[i] * sd[j])
    return concat([entry for row in rows for entry in row], cov.shape), valid


def _correlated(cov: Node, noise: Node, facts: Facts) -> tuple[Node, Node]:
    if cov.ndim > 2:
        batch = noise.shape[:-1]
        covs = cov + np.zeros((*batch, 1, 1))
        parts = [_correlated(covs[at], noise[at], facts) for at in np.ndindex(batch)]
        valid = arrays.every(concat([part[1] for part in parts]))
        return concat([part[0] for part in parts], noise.shape), valid
    known = facts.value(cov)
    if known is None:
        factor, valid = lower_factor(cov)
    else:
        sd = np.sqrt(np.abs(np.diag(known)))
        unit = np.where(sd > 0, sd, 1.0)
        correlation = known / np.outer(unit, unit)
        spectrum, axes = np.linalg.eigh(correlation)
        factor = literal(sd[:, None] * axes * np.sqrt(np.where(spectrum > 1e-13, spectrum, 0)))
        valid = literal(spectrum[0] > -1e-10 and np.allclose(correlation, correlation.T, 0, 1e-8))
    rows = arrays.reshape(noise, (-1, cov.shape[0]))
    return arrays.reshape(arrays.matmul(rows, arrays.transpose(factor)), noise.shape), valid


def standardise(value: Node, law: Distribution, facts: Facts) -> Standard:
    """Take the location and scale out of a draw. One that has none stays as it is."""
    noise = symbol("draw", f"{value.attr.name} noise", value.shape)
    base: Distribution
    match law:
        case MvNormal(mu, cov):
            offset, valid = _correlated(cov, noise, facts)
            return Standard(noise, Normal(), mu + offset, valid)
        case MvStudentT(nu, mu, scale):
            offset, valid = _correlated(scale, noise, facts)
            size = value.shape[-1]
            base = MvStudentT(nu, arrays.zeros((size,)), literal(np.eye(size)))
            return Standard(noise, base, mu + offset, valid)
        case Normal(location, scale) | LogNormal(location, scale) | WrappedNormal(location, scale):
            base = Normal()
        case StudentT(nu, location, scale):
            base = StudentT(nu)
        case GramCharlier(location, scale, coefficients):
            base = GramCharlier(ZERO, ONE, coefficients)
        case Cauchy(location, scale) | Laplace(location, scale):
            base = type(law)(ZERO, ONE)
        case HalfNormal(scale) | HalfCauchy(scale):
            base, location = type(law)(ONE), ZERO
        case Exponential(lam):
            base, location, scale = Exponential(), ZERO, 1 / lam
        case Uniform(location, upper):
            base, scale = Uniform(), upper - location
        case _:
            return Standard(value, law, value, TRUE)
    result = location + scale * noise
    if isinstance(law, LogNormal | WrappedNormal):
        result = exp(result) if isinstance(law, LogNormal) else wrap_angle(result)
    return Standard(noise, base, result, TRUE if facts.is_positive(scale) else scale >= 0)
