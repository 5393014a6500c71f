"""Likelihoods of one param `a` that are written by hand, so that nothing is compiled."""

import numpy as np

from driftline.compiler.priors import Prior
from driftline.inference.core.likelihood import SequentialLikelihood
from driftline.inference.parameters.posterior import Posterior

from support.models import program_of


def bell(a):
    """A reading of 0.5, with an sd of 0.5."""
    return -2 * (a - 0.5) ** 2


def posterior_of(likelihood):
    program = program_of("param a ~ Normal(0, 1)\nobs y\nobserve { y ~ Normal(a, 1) }")
    return Posterior(program, Prior(program), likelihood, np.random.default_rng(1))


class Written(SequentialLikelihood):
    """One row. Its estimates are unbiased, and their logs have this `sd`, or function of `a`."""

    rows = 1

    def __init__(self, function, sd=0):
        self.function, self.sd = function, sd

    @property
    def exact(self):
        return self.sd == 0

    @property
    def details(self):
        return {} if self.exact else {"particles": 1}

    def start(self, theta, inside, rng):
        a = theta[:, 0]
        sd = self.sd(a) if callable(self.sd) else self.sd
        values = self.function(a) + sd * rng.standard_normal(len(a)) - sd**2 / 2
        return _Batch(np.where(inside, values, -np.inf))


class _Batch:
    def __init__(self, values):
        self.values, self.row = values, 0

    @property
    def log_likelihood(self):
        return self.values if self.row else np.zeros(len(self.values))

    def advance(self, end):
        self.row = end

    def resample(self, chosen, rng):
        self.values = self.values[chosen]

    def adopt(self, other, chosen):
        self.values[chosen] = other.values[chosen]

    def concerns(self):
        return []
