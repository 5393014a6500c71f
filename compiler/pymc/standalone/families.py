"""Distributions that PyMC lacks or spells differently, with the calls of one that it has."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def wrap(angle: Any) -> Any:
    return (angle + np.pi) % (2 * np.pi) - np.pi


class WrappedNormal:
    """A normal wound round the circle."""

    @staticmethod
    def logp(value: Any, mu: Any, sigma: Any) -> Any:
        """Thirteen turns are exact to rounding up to sigma = 4, and one Fourier term beyond."""
        gap = wrap(value - mu)
        turns = gap[..., None] + 2 * np.pi * np.arange(-6, 7)
        narrow = pt.logsumexp(pm.logp(pm.Normal.dist(0, sigma[..., None]), turns), axis=-1)
        wide = pt.log1p(2 * pt.exp(-0.5 * pt.maximum(sigma, 4) ** 2) * pt.cos(gap))
        return pt.switch(pt.lt(sigma, 4), narrow, wide - np.log(2 * np.pi))

    @staticmethod
    def random(mu: Any, sigma: Any, rng: Any = None, size: Any = None) -> Any:
        return wrap(rng.normal(mu, sigma, size))

    def __call__(self, name: str, mu: Any, sigma: Any, **options: Any) -> Any:
        if "observed" not in options:
            options["default_transform"] = pm.distributions.transforms.circular
            options["initval"] = wrap(mu) * pt.ones(options.get("shape", ()))
        return pm.CustomDist(name, mu, sigma, logp=self.logp, random=self.random, **options)

    def dist(self, mu: Any, sigma: Any) -> Any:
        return pm.CustomDist.dist(mu, sigma, logp=self.logp, random=self.random)


class Truncated:
    """A family that also takes the bounds `at_least` and `at_most`."""

    def __init__(self, family: Any) -> None:
        self.family = family

    def __call__(self, name: str, at_least: Any = None, at_most: Any = None, **given: Any) -> Any:
        keys: tuple[str, ...] = ("shape", "dims", "observed", "default_transform")
        options = {key: given.pop(key) for key in keys if key in given}
        if "observed" not in options:
            ones = pt.ones(options.get("shape", ()))
            options["initval"] = self.start(at_least, at_most, given) * ones
        return pm.Truncated(name, self.family.dist(**given), at_least, at_most, **options)

    def start(self, at_least: Any, at_most: Any, given: dict[str, Any]) -> Any:
        """A point in the bulk. PyMC's own can be on a bound, past one, or far in a tail."""
        centre = pm.distributions.distribution.support_point(self.family.dist(**given))
        scales = {pm.Normal: "sigma", pm.StudentT: "sigma", pm.Laplace: "b", pm.Cauchy: "beta"}
        size = pt.switch(pt.eq(centre, 0), 1.0, abs(centre))
        scale = given[scales[self.family]] if self.family in scales else size
        lower = -np.inf if at_least is None else at_least
        upper = np.inf if at_most is None else at_most
        margin = pt.minimum(scale, upper - lower) / 2
        return pt.clip(centre, lower + margin, upper - margin)

    def dist(self, at_least: Any = None, at_most: Any = None, **given: Any) -> Any:
        return pm.Truncated.dist(self.family.dist(**given), at_least, at_most)


def density(name: str, family: Any, value: Any, **arguments: Any) -> None:
    """Add the log density of a value that is already part of the model."""
    pm.Potential(name, pm.logp(family.dist(**arguments), value, warn_rvs=False))


def require(name: str, condition: Any) -> None:
    pm.Potential(name, pt.switch(pt.all(condition), 0.0, -np.inf).astype("float64"))
