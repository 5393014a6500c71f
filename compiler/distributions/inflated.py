"""Counts with extra zeros. As in PyMC, `psi` is the chance that the count is drawn at all."""

from __future__ import annotations

from dataclasses import dataclass

from driftline.compiler.distributions.base import (
    Distribution,
    Noise,
    Support,
    log_add,
    log_difference,
)
from driftline.compiler.distributions.discrete import Binomial, NegativeBinomial, Poisson
from driftline.compiler.distributions.real import Forms
from driftline.compiler.ir.functions import exp, log, log1p, maximum, minimum
from driftline.compiler.ir.graph import Node, Shape, equal, where

_PSI = "psi must be between 0 and 1; "


@dataclass(frozen=True, eq=False)
class ZeroInflated(Distribution, abstract=True):
    psi: Node

    @property
    def count(self) -> Distribution:
        raise NotImplementedError

    def valid(self) -> Node:
        return (self.psi >= 0) & (self.psi <= 1) & self.count.valid()

    def support(self) -> Support:
        return self.count.support()

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return where(noise("uniform", shape) < self.psi, self.count.sample(noise, shape), 0.0)

    def _mixed(self, has_zero: Node, log_count: Node) -> Node:
        """The log chance of a set of values, from the count's own."""
        plain = log(self.psi) + log_count
        with_zero = where(self.psi < 1, log(1 - self.psi + self.psi * exp(log_count)), plain)
        return where(has_zero, with_zero, plain)

    def log_density_inside(self, x: Node) -> Node:
        return self._mixed(equal(x, 0), self.count.log_density_inside(x))

    def moments(self) -> tuple[Node, Node]:
        moments = self.count.moments()
        assert moments is not None
        mean, variance = moments
        return self.psi * mean, self.psi * (variance + (1 - self.psi) * mean**2)

    def log_tails(self, x: Node) -> tuple[Node, Node]:
        below, beyond = self.count.log_tails_anywhere(x)
        return log_add(log1p(-self.psi), log(self.psi) + below), log(self.psi) + beyond

    def log_mass(self, above: Node, up_to: Node) -> Node:
        """Between 0 and the bulk, neither tail of the whole would keep its digits."""
        return self._mixed((above < 0) & (up_to >= 0), self.count.log_mass(above, up_to))

    def quantile(self, log_p: Node, upper: Node) -> Node:
        own = where(upper, log_p, log_difference(log_p, log1p(-self.psi))) - log(self.psi)
        return where(self.psi > 0, maximum(self.count.quantile(minimum(own, 0.0), upper), 0.0), 0.0)

    def sample_between(self, noise: Noise, shape: Shape, above: Node, up_to: Node) -> Node:
        share = log(self.psi) + self.count.log_mass(above, up_to) - self.log_mass(above, up_to)
        drawn = log(noise("uniform", shape)) < share
        return where(drawn, self.count.sample_between(noise, shape, above, up_to), 0.0)


@dataclass(frozen=True, eq=False)
class ZeroInflatedPoisson(ZeroInflated):
    mu: Node
    rule = _PSI + Poisson.rule

    @property
    def count(self) -> Distribution:
        return Poisson(self.mu)


@dataclass(frozen=True, eq=False)
class ZeroInflatedBinomial(ZeroInflated):
    n: Node
    p: Node
    rule = _PSI + Binomial.rule

    @property
    def count(self) -> Distribution:
        return Binomial(self.n, self.p)


@dataclass(frozen=True, eq=False)
class ZeroInflatedNegativeBinomial(ZeroInflated):
    mu: Node
    alpha: Node
    rule = _PSI + NegativeBinomial.rule

    @classmethod
    def forms(cls) -> Forms:
        def by_trials(psi: Node, *, p: Node, n: Node) -> Distribution:
            return cls(psi, *NegativeBinomial.forms()[1](p=p, n=n).nodes)

        return cls, by_trials

    @property
    def count(self) -> Distribution:
        return NegativeBinomial(self.mu, self.alpha)
