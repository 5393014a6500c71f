"""The arrays that the ensemble's loop works on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.inference.core.series import Floats, Integers

# The rows of `Ensembles.events`: those with a reading, and those where the track seemed lost.
OBSERVED, LOST = range(2)
SQUARES, PAIRS = range(2)  # the third axis of `Ensembles.correlations`


class Plan(NamedTuple):
    """A model's kernels by address (0 for none), and the settings."""

    init: int
    step: int
    observe: int
    report: int
    constants: Floats
    key: int  # a uint64
    counters: Integers
    members: int
    inflation_unit: float
    mixes: bool


class Ensembles(NamedTuple):
    """Independent filters, along the first axis of every field."""

    theta: Floats
    key: NDArray[np.uint64]
    log_likelihood: Floats
    members: Floats  # (filter, reported element, member)
    correlations: Floats  # (filter, lag, 2, ring): fading sums of their squares, and of their count
    inflation: Floats  # (filter, state): the share of a row's loss of variance that is given back
    widening: Floats  # (filter, state): the factor on its spread that is due before the next step
    misfit: Floats  # (filter, column): the recent mean of its squared standardised innovations
    powers: Floats  # (filter, 5): the sums of the powers of all those innovations, from the 0th
    excess: Floats  # (filter, 2): the score for a wider spread, and its information, both doubled
    events: Integers
    losses: Integers
    death: Integers


class Lines(NamedTuple):
    """Ensembles of numbers, as means and anomalies. These end in zeros, to fill whole vectors."""

    means: Floats  # (slot, line)
    anomalies: Floats  # (slot, line, member)


class Scratch(NamedTuple):
    """One worker's own memory."""

    tiles: Floats
    work: Floats
    now: Floats
    log_weight: Floats  # of each member: -inf once it has failed a check
    counts: Integers  # of each fault at this row
    readings: Floats  # (2 × column, member): what `observe` gives
    prior: Floats  # each state's sum of squares before the row's readings
    evidence: Floats  # for more inflation of each state
    chosen: Integers  # the lines that a reading moves
    rings: Integers
    marks: Integers  # for each line, the last reading that chose it
    slopes: Floats  # of the chosen lines on the reading's
    squares: Floats  # their squared correlations
    tapers: Floats
    ring_tapers: Floats
