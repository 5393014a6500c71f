"""Describe a recording of background noise as a `GramCharlier` distribution."""

from __future__ import annotations

import math
import numbers
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from driftline.common.concerns import Concern
from driftline.common.errors import DataError, UsageError
from driftline.common.messages import Messages
from driftline.compiler import hermite
from driftline.compiler.distributions.gram_charlier import FIRST_ORDER, HIGHEST_ORDER, GramCharlier
from driftline.compiler.ir.evaluate import evaluate
from driftline.compiler.ir.graph import literal

VALUES_FOR_AN_ORDER = 10
NEGATIVE_MASS_THAT_MATTERS = 0.01


class GramCharlierFit(NamedTuple):
    """The arguments of `GramCharlier`, in order. As text, it is the call to put in a model."""

    mu: float
    sigma: float
    coefficients: NDArray[np.float64]

    def __str__(self) -> str:
        listed = ", ".join(f"{value:.6g}" for value in self.coefficients)
        return f"GramCharlier({self.mu:.10g}, {self.sigma:.10g}, [{listed}])"


def gram_charlier(recording: ArrayLike, order: int = 4) -> GramCharlierFit:
    """Match a recording's moments up to `order`. NaNs are skipped.

    Give the values in the unit in which the background adds to the source: energy, not decibels.
    It warns if the series is so far negative that the result misrepresents the recording.
    """
    if not isinstance(order, numbers.Integral) or not FIRST_ORDER <= order <= HIGHEST_ORDER:
        hint = f"give a whole number from {FIRST_ORDER} to {HIGHEST_ORDER}; below that, use Normal"
        raise UsageError(f"the order cannot be {order!r}", hint=hint)
    values = _values(recording, order)
    mu, sigma = float(values.mean()), float(values.std())
    polynomials = hermite.polynomials((values - mu) / sigma, order + 1)
    orders = range(FIRST_ORDER, order + 1)
    coefficients = [polynomials[n].mean() / math.sqrt(math.factorial(n)) for n in orders]
    fit = GramCharlierFit(mu, sigma, np.array(coefficients))
    law = GramCharlier(*map(literal, fit))
    negative = float(evaluate(law.negative_mass(), {}))
    excluded = int(np.isneginf(evaluate(law.log_density(literal(values)), {})).sum())
    if negative > NEGATIVE_MASS_THAT_MATTERS or excluded:
        message = (
            f"The series of order {order} goes negative, by an area of {negative:.2g}. The density "
            f"is 0 there, which rules out {excluded:,} of the {len(values):,} recorded values."
        )
        remedy = "Try another order, or Gamma, LogNormal or NormalMixture."
        Messages().warn([Concern("negative-density", message, remedy)])
    return fit


def _values(recording: ArrayLike, order: int) -> NDArray[np.float64]:
    hint = "give one column of numbers, such as a list or an array"
    try:
        values = np.squeeze(np.asarray(recording, float))
    except (TypeError, ValueError):
        raise DataError("the recording must be numbers", hint=hint) from None
    if values.ndim > 1:
        raise DataError(f"the recording has the shape {list(values.shape)}", hint=hint)
    if (infinite := np.flatnonzero(np.isinf(values))).size:
        message = f"value {infinite[0] + 1} of the recording is infinite"
        raise DataError(message, hint="remove it, or make it NaN")
    values = values[~np.isnan(values)]
    if len(values) < (fewest := VALUES_FOR_AN_ORDER * order):
        message = f"the recording has {len(values)} values, and order {order} needs {fewest}"
        raise DataError(message, hint="record for longer, or lower the order")
    if values.min() == values.max():
        raise DataError("the recording never changes", hint="make the background a const")
    return values
