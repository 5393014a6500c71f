"""log P(X ≤ x) and log P(X > x) for x inside the support, each exact however small it is.

PyMC's `logcdf` rounds to 0 or underflows in the tails, where a coarse meter's readings often are.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from driftline.compiler.pymc.standalone.families import NegativeBinomial
from driftline.compiler.pymc.standalone.fractions import log_fraction
from driftline.compiler.pymc.standalone.terms import finite_gradient, log_density, log_sum, per_draw


def both_tails(is_lower: Any, tail: Any) -> Any:
    other = pt.log1mexp(tail)
    return pt.switch(is_lower, tail, other), pt.switch(is_lower, other, tail)


def folded(z: Any) -> Any:
    """|z|, with a slope of 1 at 0."""
    return pt.switch(pt.lt(z, 0), -z, z)


def log_mills(z: Any) -> Any:
    """The standard normal's upper tail over its density."""
    return pt.log(pt.erfcx(z / np.sqrt(2)) * np.sqrt(np.pi / 2))


def normal_tails(x: Any, mu: Any, sigma: Any) -> Any:
    z = folded((x - mu) / sigma)
    return both_tails(pt.lt(x, mu), pm.logp(pm.Normal.dist(), z, warn_rvs=False) + log_mills(z))


def lognormal_tails(x: Any, mu: Any, sigma: Any) -> Any:
    return normal_tails(pt.log(x), mu, sigma)


def halfnormal_tails(x: Any, sigma: Any) -> Any:
    return pt.log(pt.erf(x / sigma / np.sqrt(2))), np.log(2) + normal_tails(x, 0.0, sigma)[1]


def cauchy_tails(x: Any, alpha: Any, beta: Any) -> Any:
    return pt.log(pt.arctan2(beta, alpha - x) / np.pi), pt.log(pt.arctan2(beta, x - alpha) / np.pi)


def halfcauchy_tails(x: Any, beta: Any) -> Any:
    return pt.log(pt.arctan2(x, beta) * (2 / np.pi)), pt.log(pt.arctan2(beta, x) * (2 / np.pi))


def laplace_tails(x: Any, mu: Any, b: Any) -> Any:
    return both_tails(pt.lt(x, mu), -folded(x - mu) / b - np.log(2))


def exponential_tails(x: Any, lam: Any) -> Any:
    return pt.log1mexp(-lam * x), -lam * x


def uniform_tails(x: Any, lower: Any, upper: Any) -> Any:
    return pt.log((x - lower) / (upper - lower)), pt.log((upper - x) / (upper - lower))


def gamma_tails(x: Any, alpha: Any, beta: Any) -> Any:
    z = beta * x
    low = pt.lt(z, alpha + 1)
    height = log_density(pm.Gamma, x, alpha=alpha, beta=beta) + pt.log(x)
    first = pt.log(pt.switch(low, alpha, z + 1 - alpha))
    return both_tails(low, height - first - log_fraction(~low, alpha, 1.0, z))


def inversegamma_tails(x: Any, alpha: Any, beta: Any) -> Any:
    return gamma_tails(1 / x, alpha, beta)[::-1]


def beta_tails(x: Any, alpha: Any, beta: Any) -> Any:
    low = pt.lt(x * (alpha + beta + 2), alpha + 1)
    a, b = pt.switch(low, alpha, beta), pt.switch(low, beta, alpha)
    height = log_density(pm.Beta, x, alpha=alpha, beta=beta) + pt.log(x * (1 - x) / a)
    return both_tails(low, height - log_fraction(2.0, a, b, pt.switch(low, x, 1 - x)))


def studentt_tails(x: Any, nu: Any, mu: Any, sigma: Any) -> Any:
    z = folded((x - mu) / sigma)
    root = pt.sqrt(z * z + nu)
    return both_tails(pt.lt(x, mu), beta_tails(nu / (2 * root * (root + z)), nu / 2, nu / 2)[0])


def bernoulli_tails(x: Any, p: Any) -> Any:
    return pt.log1p(-p), pt.log(p)


def categorical_tails(x: Any, p: Any) -> Any:
    below = pt.le(pt.arange(p.shape[-1]), x[..., None])
    return pt.log((p * below).sum(axis=-1)), pt.log((p * ~below).sum(axis=-1))


def binomial_tails(x: Any, n: Any, p: Any) -> Any:
    return beta_tails(p, x + 1, n - x)[::-1]


def poisson_tails(x: Any, mu: Any) -> Any:
    return gamma_tails(mu, x + 1, pt.ones_like(mu))[::-1]


def negativebinomial_tails(x: Any, mu: Any, alpha: Any) -> Any:
    limit = pt.gt(alpha, NegativeBinomial.poisson_limit)
    a = pt.switch(limit, 1.0, alpha)
    pairs = zip(poisson_tails(x, mu), beta_tails(mu / (mu + a), x + 1, a)[::-1], strict=True)
    return [pt.switch(limit, *pair) for pair in pairs]


def weibull_tails(x: Any, alpha: Any, beta: Any) -> Any:
    power = alpha * pt.log(x / beta)
    below = pt.log1mexp(-pt.exp(pt.maximum(power, -40.0)))
    return pt.switch(pt.lt(power, -40), power, below), -pt.exp(power)


def logitbernoulli_tails(x: Any, logit_p: Any) -> Any:
    return -pt.softplus(logit_p), -pt.softplus(-logit_p)


def logitbinomial_tails(x: Any, n: Any, logit_p: Any) -> Any:
    """By the count of whichever outcome is the rarer."""
    usual = pt.gt(logit_p, 0)
    below, beyond = binomial_tails(pt.switch(usual, n - x - 1, x), n, pt.sigmoid(-folded(logit_p)))
    return pt.switch(usual, beyond, below), pt.switch(usual, below, beyond)


def geometric_tails(x: Any, p: Any) -> Any:
    return exponential_tails(x, -pt.log1p(-p))


def discreteuniform_tails(x: Any, lower: Any, upper: Any) -> Any:
    return uniform_tails(x, lower - 1, upper)


def summed_tails(family: Any, x: Any, least: Any, greatest: Any, **given: Any) -> Any:
    """By adding up the probability of every count."""
    x, least, greatest = (pt.as_tensor(value)[..., None] for value in (x, least, greatest))
    counts = least + pt.arange((greatest - least).max() + 1)
    given = {key: value[..., None] for key, value in given.items()}
    logs = log_density(family, pt.minimum(counts, greatest), **given)
    sides = pt.le(counts, x), pt.gt(counts, x) & pt.le(counts, greatest)
    return [log_sum(pt.switch(side, logs, -np.inf)) for side in sides]


def betabinomial_tails(x: Any, alpha: Any, beta: Any, n: Any) -> Any:
    return summed_tails(pm.BetaBinomial, x, 0.0, n, alpha=alpha, beta=beta, n=n)


def hypergeometric_tails(x: Any, N: Any, k: Any, n: Any) -> Any:
    ends = pt.maximum(n + k - N, 0), pt.minimum(k, n)
    return summed_tails(pm.HyperGeometric, x, *ends, N=N, k=k, n=n)


def log_between(start: Any, end: Any) -> Any:
    """The mass between two points, from their tails on the side where those do not cancel."""
    low = pt.lt(end[0], start[1])
    outer, inner = pt.switch(low, end[0], start[1]), pt.switch(low, start[0], end[1])
    some = pt.gt(outer, inner)
    return pt.switch(some, outer + pt.log1mexp(pt.switch(some, inner - outer, -1.0)), -np.inf)


def log_mass(
    tails: Any, ends: Any, support: Any, like: Any, vectors: tuple[str, ...] = (), **given: Any
) -> Any:
    """log P(ends[0] < X ≤ ends[1]), in the shape of `like`. `support` is X's least value, one
    inside its range, and its greatest. With weights `w`, X is a mixture of such components;
    with `psi`, a count with extra zeros."""
    if "psi" in given:
        psi = finite_gradient(given.pop("psi"))
        own = log_mass(tails, ends, support, like, **given)
        extra = pt.lt(ends[0], 0) & pt.ge(ends[1], 0) & pt.lt(psi, 1)
        mixed = pt.log(pt.switch(extra, 1 - psi + psi * pt.exp(own), psi))
        return mixed + pt.switch(extra, 0.0, own)
    if "w" in given:  # between two components, neither tail of the whole would keep its digits
        weights = finite_gradient(given.pop("w"))
        ends, support = ([pt.as_tensor(x)[..., None] for x in group] for group in (ends, support))
        masses = log_mass(tails, ends, support, like[..., None] + pt.zeros_like(weights), **given)
        return log_sum(pt.log(weights) + masses)
    lower, inside, upper = support

    def anywhere(x: Any) -> Any:
        under, over = pt.le(x, lower), pt.ge(x, upper)
        point = pt.switch(under | over, inside, x)
        below, beyond = tails(**per_draw(like, vectors, {"x": point, **given}))
        return (
            pt.switch(under, -np.inf, pt.switch(over, 0.0, below)),
            pt.switch(under, 0.0, pt.switch(over, -np.inf, beyond)),
        )

    return log_between(anywhere(ends[0]), anywhere(ends[1]))
