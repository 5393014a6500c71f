"""All that a method for params knows of a model's data: their likelihood.

Nothing here names a series, a state or an engine. So a likelihood need not come from a filter, and
a sum over many series is one too. A method asks for the narrowest protocol that serves it, and the
wider ones extend `Likelihood`.

`theta` is (batch, column), laid out by `flat_parameters`. `inside` is (batch,), and false where
the prior has no density: those rows may hold anything, and their log-likelihood is -inf.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import InferenceError
from driftline.compiler.ir.program import Variable
from driftline.inference.core.series import Flags, Floats, Integers, Series
from driftline.inference.core.snapshots import Snapshot
from driftline.inference.core.weights import jackknife_error, log_mean_exp, variance_of_pairs


class Evaluation(Protocol):
    """What a likelihood found for a batch of params."""

    @property
    def log_likelihood(self) -> Floats:
        """As (batch,). Unless it is exact, each is the log of an unbiased estimate."""

    def adopt(self, other: Any, chosen: Flags) -> None:
        """Take the chosen members from another batch of the same likelihood and size."""

    def concerns(self) -> list[Concern]:
        """Reasons to doubt these values."""

    def failure(self) -> InferenceError:
        """Why members have a log-likelihood of -inf."""


class Likelihood(Protocol):
    @property
    def exact(self) -> bool:
        """Whether it has no Monte Carlo error."""

    @property
    def details(self) -> dict[str, Any]:
        """How it is set up, for the result. One that is not exact gives its `particles`."""

    def evaluate(self, theta: Floats, inside: Flags, rng: np.random.Generator) -> Evaluation:
        """For all the data. The members' estimates are independent."""

    def log_likelihood_variance(
        self, theta: Floats, inside: Flags, rng: np.random.Generator
    ) -> float:
        """The typical Monte Carlo variance of one log-likelihood of this batch."""
        if self.exact:
            return 0.0
        twice = self.evaluate(np.tile(theta, (2, 1)), np.tile(inside, 2), rng)
        return variance_of_pairs(*np.split(twice.log_likelihood, 2))


class NoisyLikelihood(Likelihood, Protocol):
    """One that particles estimate."""

    def with_particles(self, particles: int) -> NoisyLikelihood: ...

    def replicated(self, theta: Floats, rng: np.random.Generator) -> tuple[float, float]:
        """The log-likelihood and its standard error, from members that have the same params."""
        found = self.evaluate(theta, np.ones(len(theta), bool), rng).log_likelihood
        return float(log_mean_exp(found)), jackknife_error(found)


# What a `GradientKernel` may do to save time. It may leave out the derivatives; and it may keep in
# its constants where the next search on this series is to start, so no other thread may be on it.
# With `TOGETHER`, the caller adds up every series that has a reading, at one `theta`. So the kernel
# may give the total of several for one of them, and 0 for the others. A `ROUGH` value, which
# has no gradient, may rest on a quicker search.
VALUE_ONLY, REMEMBER, TOGETHER, ROUGH = 1, 2, 4, 8


class GradientKernel(NamedTuple):
    """A log-likelihood and its gradient, for compiled code. With pointers to float64, call

        call_kernel(address, work, out, work, work, theta, constants, work, 1, wishes, series)

    `theta` is one row. `out[0]` gets the log-likelihood, which may be -inf, and `out[1:]` its
    derivatives by that row. `work` has `work_size` numbers, best from `memory.aligned`, and keeps
    nothing between calls. Threads may share all but `work` and `out`. The data is in `constants`,
    and `series` is 0 unless they hold several. `wishes` is 0, or a sum of the numbers above.
    """

    address: int
    constants: Floats
    work_size: int


class DifferentiableLikelihood(Likelihood, Protocol):
    """A smooth function of the params with no Monte Carlo error, and the states behind it."""

    @property
    def approximate(self) -> bool:
        """Whether it differs from the model's likelihood by what `draw_paths` can measure."""

    @property
    def reported(self) -> Sequence[Variable]:
        """The states and outputs, whose elements lie end to end in a path."""

    @property
    def kernel(self) -> GradientKernel | None:
        """`gradient` with no Python in it, if there is such a form."""
        return None

    def gradient(self, theta: Floats, inside: Flags) -> tuple[Floats, Floats]:
        """The log-likelihoods as (batch,), and their exact derivatives in the shape of `theta`.

        Only the free params' columns mean anything, and only where the log-likelihood is finite.
        """

    def doubts(self, theta: Floats, rng: np.random.Generator) -> list[Concern]:
        """Why an approximation may not serve, that the weights of `draw_paths` would not show.

        The first member is the estimate, and any others lie around it.
        """
        return []

    def smooth(self, theta: Floats) -> Floats:
        """The states given all the rows, as (batch, row, element, field of `Summary`)."""

    def draw_paths(self, theta: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """A path for each member as (batch, row, element), and its log importance weight.

        A weight's mean is the model's likelihood over this one, and weighted paths are exact draws.
        Unless it is `approximate`, the log weights are 0.
        """

    def log_weights(self, theta: Floats, paths: int, rng: np.random.Generator) -> Floats:
        """Those of paths, as (member, path, part). The parts are independent factors, and the
        members share their random numbers."""
        seed = rng.integers(2**63)
        found = [
            self.draw_paths(np.tile(one, (paths, 1)), np.random.default_rng(seed))[1]
            for one in theta
        ]
        return np.array(found)[..., None]


class Smoothing(Protocol):
    """What a `DifferentiableLikelihood` offers apart from its gradient."""

    def evaluate(self, theta: Floats, inside: Flags, rng: np.random.Generator) -> Evaluation: ...

    def doubts(self, theta: Floats, rng: np.random.Generator) -> list[Concern]: ...

    def smooth(self, theta: Floats) -> Floats: ...

    def draw_paths(self, theta: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]: ...

    def log_weights(self, theta: Floats, paths: int, rng: np.random.Generator) -> Floats: ...


class SeriesLikelihood(DifferentiableLikelihood, Protocol):
    """That of one series, whose compiled model can serve others."""

    def kernel_for(self, many: Sequence[Series]) -> GradientKernel: ...

    def on(self, series: Series) -> Smoothing: ...


class Batch(Evaluation, Protocol):
    """An evaluation of the rows so far, which can be carried on."""

    def advance(self, end: int) -> None:
        """Take the rows before `end`."""

    def resample(self, chosen: Integers, rng: np.random.Generator) -> None:
        """Replace the members by the chosen ones. Copies go on independently."""

    def summarise(self, log_weights: Floats, summaries: Floats) -> float:
        """Pool the weighted members' states at the last row taken, and return their mean ESS."""

    def snapshot(self) -> Snapshot: ...

    def restore(self, snapshot: Snapshot) -> None: ...


class SequentialLikelihood(Likelihood, Protocol):
    """One that can be taken a few rows at a time, for SMC²."""

    @property
    def rows(self) -> int: ...

    def start(self, theta: Floats, inside: Flags, rng: np.random.Generator) -> Batch:
        """Before the first row."""

    def evaluate(self, theta: Floats, inside: Flags, rng: np.random.Generator) -> Evaluation:
        batch = self.start(theta, inside, rng)
        batch.advance(self.rows)
        return batch
