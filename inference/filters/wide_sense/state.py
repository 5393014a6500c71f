"""The arrays that the wide-sense loop works on."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.inference.core.series import Floats, Integers

# What can happen at a row, each with a record like those in `runtime.losses`.
OBSERVED, BEYOND, LOST, FELL_BACK, THIN, CHECKED = range(6)
EVENTS = 6


class Plan(NamedTuple):
    """A model's kernels by address (0 for none), and the settings."""

    init: int
    step: int
    simulate: int
    weigh: int
    report: int
    constants: Floats
    key: Any  # a uint64 that all filters share, so the likelihood is a function of the params
    counters: Integers
    lower: Floats  # of each state element
    upper: Floats
    terms: Integers  # see `polynomial_terms`


class Filters(NamedTuple):
    """Independent filters, along the first axis of every field."""

    theta: Floats
    key: NDArray[np.uint64]
    log_likelihood: Floats
    samples: Floats  # (filter, reported element, sample), all of equal weight
    losses: Integers
    death: Integers
    events: Integers
    streak: Integers  # observed rows in a row whose data lay beyond all that was simulated
    misfit: Floats  # for each state element, a sum over the `CHECKED` rows


class Scratch(NamedTuple):
    """One worker's own memory."""

    tiles: Floats
    work: Floats
    now: Floats
    counts: Integers  # of each fault at this row
    log_weight: Floats
    pairs: Floats  # the states and then the simulated obs, as (element, sample)
    basis: Floats  # (term, sample), with two more columns for the data
    spare: Floats
    weighted: Floats  # each state element's mean under the likelihood's weights
    coefficients: Floats
