"""`--guess`: values at which a search starts."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from driftline.common.errors import UsageError
from driftline.common.options import Settings
from driftline.common.wording import did_you_mean, listed, quoted
from driftline.compiler.ir.program import Program
from driftline.compiler.lowering.settings import setting_value
from driftline.inference.core.series import Floats
from driftline.inference.parameters.posterior import Posterior

Guess = Mapping[str, Floats]  # whole params, with NaN for the elements that have no guess


def read_guess(program: Program, given: Settings | None) -> Guess:
    """From values by the name of a free param, or by the label of one of its elements."""
    free = {param.name: param for param in program.free_params}
    elements = {label: (p, k) for p in free.values() for k, label in enumerate(p.labels)}
    guess: dict[str, Floats] = {}
    for key in sorted(given or {}, key=lambda key: "[" in str(key)):  # an element has the last word
        name, value = re.sub(r"\s", "", str(key)), (given or {})[key]
        if name in free:
            guess[name] = setting_value(name, value, free[name].shape, free[name].span)
        elif name in elements:
            param, at = elements[name]
            whole = guess.setdefault(param.name, np.full(param.shape, np.nan))
            whole.flat[at] = setting_value(name, value, (), param.span)
        else:
            raise _unknown(program, name)
    return guess


def _unknown(program: Program, name: str) -> UsageError:
    opening, base = f"cannot guess {quoted(name)}", name.partition("[")[0]
    free = {param.name: param for param in program.free_params}
    if base in program.fixed:
        return UsageError(f"{opening}: it is fixed by --set", hint="leave out one of the two")
    if base in free:
        first, last = free[base].labels[0], free[base].labels[-1]
        hint = f"write {first}" + (f" to {last}" if last != first else "")
        return UsageError(f"{opening}: there is no such element", free[base].span, hint)
    hint = did_you_mean(base, list(free)) or f"you can guess {listed(free)}"
    return UsageError(f"{opening}: no param with a prior has that name", hint=hint)


def guessed(posterior: Posterior, z: Floats, guess: Guess) -> Floats:
    """Those of the points that can take the guessed values, with them."""
    if not guess:
        return z
    prior, values = posterior.prior, posterior.prior.values(z)
    draws = {draw.label: draw for draw in posterior.program.priors}
    for name, given in guess.items():
        if draws[name].distribution.support().correlation:  # one of a pair will do
            given = np.where(np.isnan(given), np.swapaxes(given, -1, -2), given)
        rest = np.where(np.isnan(given), values[name], 0.0)
        if draws[name].distribution.support().total is not None:  # the others share what is left
            left = 1 - np.nansum(given, axis=-1, keepdims=True)
            rest *= left / np.maximum(rest.sum(axis=-1, keepdims=True), 1e-300)
        values[name] = np.where(np.isnan(given), rest, given)
    z = prior.coordinates(values, len(z))
    reached, fine = prior.values(z), np.ones(len(z), bool)
    for name, value in values.items():
        close = np.isclose(reached[name], value, rtol=1e-6, atol=1e-12) | prior.goes_round(name)
        fine &= close.reshape(len(z), -1).all(axis=1)
        if not fine.any():
            message = f"the guess puts '{name}' outside its prior's range"
            raise UsageError(message, draws[name].span, "guess a value that the prior allows")
    return z[fine]
