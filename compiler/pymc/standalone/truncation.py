"""A distribution cut down to an interval. PyMC's own loses the mass of one that is far out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from driftline.compiler.pymc.standalone.tails import log_mass


class Truncated:
    """A family that also takes the bounds `at_least` and `at_most`, and as `least` and `greatest`
    the ends of its own range. `vectors` names the arguments that are a vector for each draw."""

    def __init__(
        self, family: Any, tails: Any, vectors: tuple[str, ...] = (), whole: bool = False
    ) -> None:
        self.family, self.tails, self.vectors, self.whole = family, tails, vectors, whole

    def log_kept(self, least: Any, greatest: Any, at_least: Any, at_most: Any, **given: Any) -> Any:
        """The family's log probability between the bounds."""
        # With an axis, an argument's gradient can be kept finite at a bound that is not used.
        given = {key: value[None] for key, value in given.items()}
        entries = [value[..., 0] if key in self.vectors else value for key, value in given.items()]
        like = pt.zeros_like(sum(entries) + at_least + at_most, dtype="float64")
        if None not in like.type.shape:  # PyTensor is slow to infer shapes through the tails
            like = np.zeros(like.type.shape)
        if self.whole:
            ends, support = (at_least - 1, at_most), (least - 1, least, greatest)
        else:
            inside = pt.switch(pt.isinf(greatest), 1.0, (least + greatest) / 2)
            ends, support = (at_least, at_most), (least, inside, greatest)
        return log_mass(self.tails, ends, support, like, self.vectors, **given)[0]

    def logp(self, value: Any, limits: Any, given: dict[str, Any]) -> Any:
        at_least, at_most = limits[2:]
        kept = self.log_kept(*limits, **given)
        plain = pm.logp(self.family.dist(**given), value, warn_rvs=False)
        possible = pt.ge(value, at_least) & pt.le(value, at_most) & pt.gt(kept, -np.inf)
        return pt.switch(possible, plain - kept, -np.inf)

    def start(self, limits: Any, given: dict[str, Any]) -> Any:
        """A point in the bulk, and off the bounds."""
        at_least, at_most = limits[2:]
        centre = pm.distributions.distribution.support_point(self.family.dist(**given))
        scales = {pm.Normal: "sigma", pm.StudentT: "sigma", pm.Laplace: "b", pm.Cauchy: "beta"}
        size = pt.switch(pt.eq(centre, 0), 1.0, abs(centre))
        scale = given[scales[self.family]] if self.family in scales else size
        margin = pt.minimum(scale, at_most - at_least) / 2
        return pt.clip(centre, at_least + margin, at_most - margin)

    def random(self, limits: Any, given: dict[str, Any], rng: Any, size: Any) -> Any:
        """Invert the CDF by bisection, on a scale that spans every float."""
        limits = [pt.constant(limit, dtype="float64") for limit in limits]
        given = {key: pt.constant(value, dtype="float64") for key, value in given.items()}
        kept = self.log_kept(*limits, **given).eval(mode="FAST_COMPILE")
        wanted = kept + np.log(rng.uniform(size=kept.shape if size is None else size))
        point = pt.tensor(dtype="float64", shape=np.shape(wanted))
        shortened = [*limits[:3], pt.floor(point) if self.whole else point]
        below = self.log_kept(*shortened, **given)
        log_below = pytensor.function([point], below, mode="FAST_COMPILE")
        low, high = (np.arcsinh(np.clip(end.data, -1e150, 1e150)) for end in limits[2:])
        for _ in range(100):
            middle = (low + high) / 2 + np.zeros_like(wanted)
            short = log_below(np.asarray(np.sinh(middle))) < wanted
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.round(np.sinh(high)) if self.whole else np.sinh(high)

    def definition(
        self,
        least: Any = -np.inf,
        greatest: Any = np.inf,
        at_least: Any = -np.inf,
        at_most: Any = np.inf,
        **given: Any,
    ) -> tuple[list[Any], dict[str, Any]]:
        """The arguments and the keywords of a `CustomDist`."""

        def split(arguments: Any) -> tuple[Any, dict[str, Any]]:
            return arguments[-4:], dict(zip(given, arguments[:-4], strict=True))

        def support_point(draws: Any, size: Any, *arguments: Any) -> Any:
            return pt.full_like(draws, self.start(*split(arguments)))

        limits = [
            pt.as_tensor(end).astype("float64") for end in (least, greatest, at_least, at_most)
        ]
        axes = ["(k)" if key in self.vectors else "()" for key in given] + ["()"] * len(limits)
        return [*given.values(), *limits], {
            "logp": lambda value, *arguments: self.logp(value, *split(arguments)),
            "random": lambda *arguments, rng, size: self.random(*split(arguments), rng, size),
            "support_point": support_point,
            "signature": f"{','.join(axes)}->()",
            "dtype": "int64" if self.whole else "float64",
        }

    def __call__(self, name: str, **given: Any) -> Any:
        keys: tuple[str, ...] = ("shape", "dims", "observed", "default_transform")
        options = {key: given.pop(key) for key in keys if key in given}

        def bounds(*inputs: Any) -> tuple[Any, Any]:
            lower = inputs[-2] if "at_least" in given else None
            return lower, inputs[-1] if "at_most" in given else None

        if "observed" not in options and given.keys() & {"at_least", "at_most"}:
            interval = pm.distributions.transforms.Interval(bounds_fn=bounds)
            options.setdefault("default_transform", interval)
        arguments, parts = self.definition(**given)
        return pm.CustomDist(name, *arguments, **parts, **options)

    def dist(self, **given: Any) -> Any:
        arguments, parts = self.definition(**given)
        return pm.CustomDist.dist(*arguments, **parts)
