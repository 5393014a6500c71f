"""Distributions of angles in radians. Draws lie in [-π, π]; data may use any turn."""

from __future__ import annotations

import math
from dataclasses import dataclass

from driftline.compiler.distributions.base import ONE, ZERO, Distribution, Noise, Support
from driftline.compiler.ir.functions import absolute, exp, log, log1p, wrap_angle
from driftline.compiler.ir.graph import Node, Shape, apply, where
from driftline.compiler.ir.operations import LOG_ROOT_2PI

TURN = 2 * math.pi


@dataclass(frozen=True, eq=False)
class VonMises(Distribution):
    mu: Node = ZERO
    kappa: Node = ONE
    rule = "kappa must not be negative"

    def valid(self) -> Node:
        return self.kappa >= 0

    def support(self) -> Support:
        return Support(circular=True)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return wrap_angle(self.mu + noise("von_mises", shape, self.kappa))

    def log_density_inside(self, x: Node) -> Node:
        half_chord = apply("sin", 0.5 * (x - self.mu))
        return -2 * self.kappa * half_chord**2 - log(TURN * apply("i0e", self.kappa))

    def moments(self) -> tuple[Node, Node]:
        """Those of the normal that wraps to the same resultant length."""
        return self.mu, -2 * log(apply("i1e", self.kappa) / apply("i0e", self.kappa))


@dataclass(frozen=True, eq=False)
class WrappedNormal(Distribution):
    mu: Node = ZERO
    sigma: Node = ONE
    rule = "sigma must be positive"

    def valid(self) -> Node:
        return self.sigma >= 0

    def support(self) -> Support:
        return Support(circular=True)

    def sample(self, noise: Noise, shape: Shape) -> Node:
        return wrap_angle(self.mu + self.sigma * noise("normal", shape))

    def log_density_inside(self, x: Node) -> Node:
        """Five turns below sigma = 2, three Fourier terms above; good to 1e-12."""
        gap, precision = absolute(wrap_angle(x - self.mu)), 1 / self.sigma**2
        nearer = exp(-TURN * precision * (math.pi - gap))
        farther = exp(-TURN * precision * (math.pi + gap))
        decay = nearer * farther
        others = nearer + farther + (nearer**2 + farther**2) * decay
        turns = log1p(others) - 0.5 * precision * gap**2 - log(self.sigma) - LOG_ROOT_2PI
        rho, c = exp(-0.5 * self.sigma**2), apply("cos", gap)
        waves = rho * c + rho**4 * (2 * c * c - 1) + rho**9 * (4 * c * c - 3) * c
        return where(self.sigma < 2, turns, log1p(2 * waves) - math.log(TURN))

    def moments(self) -> tuple[Node, Node]:
        """Those of the normal before it is wrapped."""
        return self.mu, self.sigma**2
