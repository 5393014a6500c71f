"""Every method, and the choice among them. This imports no numba.

The command line, `check`, `auto`, `compile` and `compare` know a method only by its record here.
"""

from driftline.inference.registry.applicability import approximates, automatic, obstacle
from driftline.inference.registry.choice import Choice, choose, choose_likelihood
from driftline.inference.registry.methods import (
    ADAPTED,
    BOOTSTRAP,
    ESTIMATE,
    HMM,
    KALMAN,
    METHODS,
    TASKS,
    methods_for,
    named,
)

__all__ = [
    "ADAPTED",
    "BOOTSTRAP",
    "ESTIMATE",
    "HMM",
    "KALMAN",
    "METHODS",
    "TASKS",
    "Choice",
    "approximates",
    "automatic",
    "choose",
    "choose_likelihood",
    "methods_for",
    "named",
    "obstacle",
]
