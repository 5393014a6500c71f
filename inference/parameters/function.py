"""The log-likelihood as a plain function of the free params, end to end in a vector."""

from __future__ import annotations

import hashlib
import sys
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np

from driftline.common.errors import DriftlineError, UsageError
from driftline.compiler.distributions.base import SUM_TOLERANCE
from driftline.compiler.distributions.correlation import is_correlation
from driftline.compiler.ir import arrays
from driftline.compiler.ir.columns import by_name, by_symbol
from driftline.compiler.ir.evaluate import evaluate, evaluate_batch
from driftline.compiler.ir.functions import absolute
from driftline.compiler.ir.graph import literal
from driftline.compiler.ir.program import Program
from driftline.compiler.ir.traversal import symbols_in
from driftline.compiler.kernels.module import flat_parameters
from driftline.inference.core.job import Job
from driftline.inference.core.likelihood import DifferentiableLikelihood, Likelihood
from driftline.inference.core.series import Flags, Floats
from driftline.inference.filters.likelihood import FilterLikelihood
from driftline.inference.states.filtering import PARTICLES

BYTES_AT_ONCE, MOST_AT_ONCE = 2**27, 1024


class _Support:
    """Where the free params' priors lie. A bound counts as inside, as an estimate may be on it."""

    def __init__(self, program: Program) -> None:
        self._program, self._known = program, program.known
        self._rest, bounds = literal(True), [np.empty((2, 0))]
        for prior in program.priors:
            if prior.label in program.fixed:
                continue
            x, support = prior.value, prior.distribution.support()._replace(open=False)
            ends = np.full((2, *x.shape), np.inf)
            ends[0] = -np.inf
            if support.whole or not self._known.keys() >= set(symbols_in(support[:2])):
                self._rest &= arrays.every(support.contains(x))
            else:
                ends[0], ends[1] = (evaluate(end, self._known) for end in support[:2])
            if support.total is not None:
                gap = absolute(arrays.total(x, -1) - support.total)
                self._rest &= arrays.every(gap <= SUM_TOLERANCE)
            if support.correlation:
                self._rest &= arrays.every(is_correlation(x))
            bounds.append(ends.reshape(2, -1))
        self._lower, self._upper = np.hstack(bounds).clip(-sys.float_info.max, sys.float_info.max)

    def contains(self, points: Floats) -> Flags:
        inside = ((points >= self._lower) & (points <= self._upper)).all(axis=1)
        if self._rest.op != "literal":
            given = self._known | by_symbol(self._program.free_params, "param", points)
            inside &= evaluate_batch([self._rest], given, len(points))[0] != 0
        return np.asarray(inside)


class ParamFunction:
    """For a job with a filter inside. `points` is (point, element of the free params).

    It can be pickled, and called from several threads. A panel with no gradient needs `filters`.
    """

    def __init__(self, job: Job, filters: Callable[[Job], Likelihood] | None = None) -> None:
        assert job.filter
        self._build_filters = filters
        self.job, self.filter, program = job, job.filter, job.shared_program
        self._support, self._own = _Support(program), threading.local()
        self._theta = flat_parameters(program, {p.name: 0.0 for p in program.free_params}, 1)
        places = by_name(program.params, np.arange(self._theta.size)[None])
        self._columns = np.array([k for p in program.free_params for k in places[p.name].flat], int)
        self.size = len(self._columns)

    def __reduce__(self) -> tuple[Any, ...]:
        return ParamFunction, (self.job, self._build_filters)

    @cached_property
    def has_gradient(self) -> bool:
        return self.filter.has_gradient(self.job.program)

    def gradient_obstacle(self) -> DriftlineError | None:
        if self.has_gradient:
            return None
        find = self.filter.find_gradient_obstacle
        if find and self.likelihood.exact and (error := find(self.job.program)):
            return error.with_hint("fix the param with set, or use the values alone")
        kind = "" if self.likelihood.exact else "is a random estimate, so it "
        message = f"the likelihood from the filter {self.filter.name} {kind}has no gradient"
        return UsageError(message, hint="choose a filter that has one, or use the values alone")

    def _kept(self, name: str, build: Callable[[], Any]) -> Any:
        """Compiled code has room of its own to work in, so each thread needs a copy."""
        if name not in vars(self._own):
            setattr(self._own, name, build())
        return getattr(self._own, name)

    @property
    def likelihood(self) -> Likelihood:
        build = self.job.differentiable_likelihood if self.has_gradient else self._filters
        found: Likelihood = self._kept("likelihood", build)
        return found

    def _filters(self) -> Likelihood:
        if self._build_filters:
            return self._build_filters(self.job)
        engine = self.job.inner_engine()
        return FilterLikelihood(
            engine, 1 if engine.exact else engine.options.particles or PARTICLES
        )

    def _full(self, points: Floats) -> Floats:
        theta = self._theta.repeat(len(points), axis=0)
        theta[:, self._columns] = points
        return theta

    def values(self, points: Floats) -> Floats:
        likelihood, theta, inside = (
            self.likelihood,
            self._full(points),
            self._support.contains(points),
        )
        # One gradient is done sooner than a bank is set up, and a panel needs no bank.
        if self.has_gradient and len(points) == 1 and not self.job.panel:
            return self.gradients(points)[0]
        # The same points get the same estimates, and others get independent ones.
        digest = int.from_bytes(hashlib.sha256(theta.tobytes()).digest()[:16])
        rng, size = np.random.default_rng([self.job.options.seed, digest]), MOST_AT_ONCE
        if isinstance(likelihood, FilterLikelihood):
            size = min(size, 1 + BYTES_AT_ONCE // likelihood.engine.bytes_for(likelihood.particles))
        values = np.empty(len(points))
        for part in (slice(k, k + size) for k in range(0, len(points), size)):
            values[part] = likelihood.evaluate(theta[part], inside[part], rng).log_likelihood
        return values

    def gradients(self, points: Floats) -> tuple[Floats, Floats]:
        """The values, and the derivatives, which are NaN where there is no likelihood."""
        if error := self.gradient_obstacle():
            raise error
        likelihood = cast(DifferentiableLikelihood, self.likelihood)
        theta, inside = self._full(points), self._support.contains(points)
        values, slopes = likelihood.gradient(theta, inside)
        slopes = slopes.take(self._columns, axis=1)
        if not (found := values > -np.inf).all():
            slopes[~found] = np.nan
            if (lost := inside & ~found).any():  # the filter itself raises any error in the model
                likelihood.evaluate(theta[lost], inside[lost], np.random.default_rng(0))
        return values, slopes
