"""Distributions that PyMC lacks or loses at extreme arguments, called as its own are."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from driftline.compiler.pymc.standalone.terms import log_sum


def wrap(angle: Any) -> Any:
    return (angle + np.pi) % (2 * np.pi) - np.pi


class Family:
    """A subclass names its `arguments`, and gives `logp`, `random` and a `centre` to start from."""

    arguments: tuple[str, ...]
    logp: Any
    random: Any
    centre: Any
    signature, dtype = "(),()->()", "float64"

    def parts(self) -> dict[str, Any]:
        return {
            "logp": self.logp,
            "random": self.random,
            "support_point": lambda draws, size, *given: pt.full_like(draws, self.centre(*given)),
            "signature": self.signature,
            "dtype": self.dtype,
        }

    def __call__(self, name: str, **options: Any) -> Any:
        given = [options.pop(key) for key in self.arguments]
        return pm.CustomDist(name, *given, **self.parts(), **options)

    def dist(self, **given: Any) -> Any:
        return pm.CustomDist.dist(*(given[key] for key in self.arguments), **self.parts())


class Circular(Family):
    def centre(self, mu: Any, spread: Any) -> Any:
        return wrap(mu)

    def __call__(self, name: str, **options: Any) -> Any:
        if "observed" not in options:
            options["default_transform"] = pm.distributions.transforms.circular
        return super().__call__(name, **options)


class WrappedNormal(Circular):
    """A normal wound round the circle."""

    arguments = ("mu", "sigma")

    @staticmethod
    def logp(value: Any, mu: Any, sigma: Any) -> Any:
        """Thirteen turns are exact to rounding up to sigma = 4, and one Fourier term beyond."""
        gap = wrap(value - mu)
        turns = gap[..., None] + 2 * np.pi * np.arange(-6, 7)
        narrow = log_sum(pm.logp(pm.Normal.dist(0, sigma[..., None]), turns))
        wide = pt.log1p(2 * pt.exp(-0.5 * pt.maximum(sigma, 4) ** 2) * pt.cos(gap))
        return pt.switch(pt.lt(sigma, 4), narrow, wide - np.log(2 * np.pi))

    @staticmethod
    def random(mu: Any, sigma: Any, rng: Any = None, size: Any = None) -> Any:
        return wrap(rng.normal(mu, sigma, size))


class VonMises(Circular):
    """PyMC 5's own overflows with the Bessel function I₀, where kappa passes 710."""

    arguments = ("mu", "kappa")

    @staticmethod
    def logp(value: Any, mu: Any, kappa: Any) -> Any:
        """From kappa = 500, the asymptotic series of I₀ (DLMF 10.40.1) is exact to rounding."""
        direct = pt.lt(kappa, 500)
        small, large = pt.switch(direct, kappa, 1.0), pt.switch(direct, 500.0, kappa)
        r = 1 / (8 * large)
        series = pt.log1p(r * (1 + r * (9 / 2 + r * (75 / 2 + r * 3675 / 8))))
        log_scaled_i0 = pt.switch(
            direct, pt.log(pt.i0(small)) - small, series - pt.log(2 * np.pi * large) / 2
        )
        found = -2 * kappa * pt.sin((value - mu) / 2) ** 2 - log_scaled_i0 - np.log(2 * np.pi)
        return pt.switch(pt.ge(kappa, 0), found, -np.inf)

    @staticmethod
    def random(mu: Any, kappa: Any, rng: Any = None, size: Any = None) -> Any:
        return wrap(rng.vonmises(mu, kappa, size))


class NormalMixture(Family):
    """PyMC's own underflows far from every component, unless its graph is optimised."""

    arguments, signature = ("w", "mu", "sigma"), "(k),(k),(k)->()"

    def centre(self, w: Any, mu: Any, sigma: Any) -> Any:
        return (w * mu).sum(axis=-1)

    @staticmethod
    def logp(value: Any, w: Any, mu: Any, sigma: Any) -> Any:
        total, z = w.sum(axis=-1), (value[..., None] - mu) / sigma
        found = log_sum(pt.log(w / sigma) - z**2 / 2) - pt.log(total * np.sqrt(2 * np.pi))
        valid = (pt.ge(w, 0) & pt.gt(sigma, 0)).all(axis=-1) & pt.le(abs(total - 1), 1e-5)
        return pt.switch(valid, found, -np.inf)

    @staticmethod
    def random(w: Any, mu: Any, sigma: Any, rng: Any = None, size: Any = None) -> Any:
        shape = np.broadcast(w, mu, sigma).shape if size is None else (*size, w.shape[-1])
        chosen = rng.multinomial(1, w / w.sum(axis=-1, keepdims=True), shape[:-1])
        return (chosen * rng.normal(mu, sigma, shape)).sum(axis=-1)


class NegativeBinomial(Family):
    """PyMC's own works from alpha / (mu + alpha), which loses a small mean, and refuses 0."""

    arguments, dtype = ("mu", "alpha"), "int64"
    poisson_limit = 1e10  # past this alpha, the terms cancel to round-off

    def centre(self, mu: Any, alpha: Any) -> Any:
        return pt.floor(mu)

    def logp(self, value: Any, mu: Any, alpha: Any) -> Any:
        limit = pt.gt(alpha, self.poisson_limit)
        a = pt.switch(limit, 1.0, alpha)
        ways = pt.gammaln(value + a) - pt.gammaln(a) - value * pt.log(a)
        found = pt.switch(limit, -mu, ways - (value + a) * pt.log1p(mu / a))
        found += value * pt.log(pt.switch(pt.eq(value, 0), 1.0, mu)) - pt.gammaln(value + 1)
        return pt.switch(pt.ge(value, 0) & pt.ge(mu, 0) & pt.gt(alpha, 0), found, -np.inf)

    @staticmethod
    def random(mu: Any, alpha: Any, rng: Any = None, size: Any = None) -> Any:
        return rng.poisson(rng.gamma(alpha, mu / alpha, size))


def times_log(count: Any, x: Any) -> Any:
    """0 · log 0 is 0, with a finite slope."""
    return count * pt.log(pt.switch(pt.eq(count, 0), 1.0, x))


class LogitBinomial(Family):
    """PyMC's own works from p, which rounds to 1, unless its graph is optimised."""

    arguments: tuple[str, ...] = ("n", "logit_p")
    dtype = "int64"

    def centre(self, n: Any, logit_p: Any) -> Any:
        return pt.round(n * pt.sigmoid(logit_p))

    @staticmethod
    def logp(value: Any, n: Any, logit_p: Any) -> Any:
        ways = pt.gammaln(n + 1) - pt.gammaln(value + 1) - pt.gammaln(n - value + 1)
        for count, odds in ((value, -logit_p), (n - value, logit_p)):
            ways -= count * pt.softplus(pt.switch(pt.eq(count, 0), 0.0, odds))
        return pt.switch(pt.ge(value, 0) & pt.le(value, n), ways, -np.inf)

    @staticmethod
    def random(n: Any, logit_p: Any, rng: Any = None, size: Any = None) -> Any:
        return rng.binomial(np.int64(n), np.exp(-np.logaddexp(0, -logit_p)), size)


class LogitBernoulli(Family):
    arguments, signature, dtype = ("logit_p",), "()->()", "int64"

    def centre(self, logit_p: Any) -> Any:
        return pt.gt(logit_p, 0)

    @staticmethod
    def logp(value: Any, logit_p: Any) -> Any:
        return LogitBinomial.logp(value, 1.0, logit_p)

    @staticmethod
    def random(logit_p: Any, rng: Any = None, size: Any = None) -> Any:
        return LogitBinomial.random(1, logit_p, rng, size)


class Geometric(Family):
    """PyMC's own has no density where p is 1."""

    arguments, signature, dtype = ("p",), "()->()", "int64"

    def centre(self, p: Any) -> Any:
        return pt.round(1 / p)

    @staticmethod
    def logp(value: Any, p: Any) -> Any:
        found = pt.log(p) + (value - 1) * pt.log1p(-pt.switch(pt.eq(value, 1), 0.0, p))
        return pt.switch(pt.ge(value, 1) & pt.gt(p, 0) & pt.le(p, 1), found, -np.inf)

    @staticmethod
    def random(p: Any, rng: Any = None, size: Any = None) -> Any:
        return rng.geometric(p, size)


class ZeroInflatedFamily(Family):
    """PyMC's own are mixtures, which underflow far from the bulk unless the graph is optimised."""

    count: Any
    dtype = "int64"

    def centre(self, psi: Any, *given: Any) -> Any:
        return 0

    def logp(self, value: Any, psi: Any, *given: Any) -> Any:
        count = self.count.dist(**dict(zip(self.arguments[1:], given, strict=True)))
        own = pm.logp(count, value, warn_rvs=False)
        extra = pt.eq(value, 0) & pt.lt(psi, 1)
        mixed = pt.log(pt.switch(extra, 1 - psi + psi * pt.exp(own), psi))
        found = mixed + pt.switch(extra, 0.0, own)
        return pt.switch(pt.ge(psi, 0) & pt.le(psi, 1), found, -np.inf)

    def random(self, psi: Any, *given: Any, rng: Any = None, size: Any = None) -> Any:
        size = np.broadcast(psi, *given).shape if size is None else size
        return (rng.random(size) < psi) * self.draw(*given, rng, size)

    def draw(self, *given: Any) -> Any:
        raise NotImplementedError


class ZeroInflatedPoisson(ZeroInflatedFamily):
    arguments, count = ("psi", "mu"), pm.Poisson

    def draw(self, *given: Any) -> Any:
        mu, rng, size = given
        return rng.poisson(mu, size)


class ZeroInflatedBinomial(ZeroInflatedFamily):
    arguments, signature, count = ("psi", "n", "p"), "(),(),()->()", pm.Binomial

    def draw(self, *given: Any) -> Any:
        n, p, rng, size = given
        return rng.binomial(np.int64(n), p, size)


class ZeroInflatedNegativeBinomial(ZeroInflatedFamily):
    arguments, signature, count = ("psi", "mu", "alpha"), "(),(),()->()", NegativeBinomial()

    def draw(self, *given: Any) -> Any:
        return NegativeBinomial.random(*given)


class EulerMultinomial(Family):
    """How many of n leave within dt by each of several competing rates."""

    arguments, signature, dtype = ("n", "rates", "dt"), "(),(k),()->(k)", "int64"

    def centre(self, n: Any, rates: Any, dt: Any) -> Any:
        return 0

    @staticmethod
    def logp(value: Any, n: Any, rates: Any, dt: Any) -> Any:
        total, gone = rates.sum(axis=-1), value.sum(axis=-1)
        exits = times_log(value, rates) - pt.gammaln(value + 1)
        found = exits.sum(axis=-1) + pt.gammaln(n + 1) - pt.gammaln(n - gone + 1)
        found += times_log(gone, -pt.expm1(-total * dt) / pt.switch(pt.gt(total, 0), total, 1.0))
        found -= pt.switch(pt.eq(n, gone), 0.0, (n - gone) * total * dt)
        valid = (pt.ge(rates, 0) & pt.ge(value, 0)).all(axis=-1) & pt.ge(dt, 0)
        return pt.switch(valid & pt.le(gone, n), found, -np.inf)

    @staticmethod
    def random(n: Any, rates: Any, dt: Any, rng: Any = None, size: Any = None) -> Any:
        total = rates.sum(axis=-1)
        shares = rates / np.where(total > 0, total, 1.0)[..., None]
        return rng.multinomial(rng.binomial(np.int64(n), -np.expm1(-total * dt), size), shares)


class LKJCorr:
    """A correlation matrix from its partial correlations, which are independent Betas. PyMC's own
    gives a vector in version 5, and a Cholesky factor in 6."""

    def __init__(self, n: int) -> None:
        self.n = n

    def __call__(self, name: str, eta: Any, shape: tuple[int, ...], dims: Any = None) -> Any:
        rows, columns = np.tril_indices(self.n, -1)
        size = eta[..., None] + (self.n - 2 - columns) / 2
        share = pm.Beta(f"{name} partial", size, size, shape=(*shape[:-2], len(rows)))
        place = np.zeros((self.n, self.n), int)
        place[rows, columns] = np.arange(len(rows))
        below, eye = np.tri(self.n, k=-1), np.eye(self.n)
        share = share[..., place]
        logs = pt.log(4 * share * (1 - share)) / 2 * below
        lower = ((2 * share - 1) * below + eye) * pt.exp(logs.cumsum(axis=-1) - logs)
        product = (lower[..., :, None, :] * lower[..., None, :, :]).sum(axis=-1)
        return pm.Deterministic(name, product * (1 - eye) + eye, dims=dims)


def density(name: str, family: Any, value: Any, **arguments: Any) -> None:
    """Add the log density of a value that is already part of the model."""
    pm.Potential(name, pm.logp(family.dist(**arguments), value, warn_rvs=False))


def require(name: str, condition: Any) -> None:
    pm.Potential(name, pt.switch(pt.all(condition), 0.0, -np.inf).astype("float64"))
