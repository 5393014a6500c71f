"""Whether the wide-sense filter can take a model, and the polynomial terms that it fits."""

from __future__ import annotations

import itertools
import math

import numpy as np

from driftline.common.errors import DriftlineError, ModelError
from driftline.compiler.ir.program import Program
from driftline.compiler.structure.noise import random_elements
from driftline.compiler.structure.state_ranges import state_ranges

MOST_TERMS = 200  # the work at each row grows as their cube, since the samples grow with them
MOST_TERMS_WITH_PRODUCTS = 70


def wide_sense_obstacle(program: Program) -> DriftlineError | None:
    width = sum(obs.size for obs in program.observations)
    if width >= MOST_TERMS:
        message = f"wide-sense takes at most {MOST_TERMS - 1} obs elements, and there are {width:,}"
        return ModelError(message, program.observations[-1].span, "use --method smc")
    if not program.states:
        return None
    owners = [(state, label) for state in program.states for label in state.labels]
    for k in np.flatnonzero(state_ranges(program).whole & random_elements(program))[:1]:
        state, label = owners[k]
        message = f"wide-sense moves its samples by fractions, but '{label}' is a whole number"
        return ModelError(message, state.span, "use --method smc")
    return None


def polynomial_terms(width: int, order: int) -> list[tuple[int, int]]:
    """The monomials in `width` obs elements, by degree, each as (an earlier term, an element).

    The first is the constant. Products of different elements are left out if there are too many.
    """
    products = math.comb(width + order, order) <= MOST_TERMS_WITH_PRODUCTS
    place: dict[tuple[int, ...], int] = {(): 0}
    for degree in range(1, order + 1):
        powers = ((k,) * degree for k in range(width))
        mixed = itertools.combinations_with_replacement(range(width), degree)
        for factors in mixed if products else powers:
            place[factors] = len(place)
    return [(place[factors[:-1]], factors[-1] if factors else -1) for factors in place]
