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


def density(name: str, family: Any, value: Any, **arguments: Any) -> None:
    """Add the log density of a value that is already part of the model."""
    pm.Potential(name, pm.logp(family.dist(**arguments), value, warn_rvs=False))


def require(name: str, condition: Any) -> None:
    pm.Potential(name, pt.switch(pt.all(condition), 0.0, -np.inf).astype("float64"))
