"""Look for other modes of the path's density, which the Laplace approximation would leave out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.compiler.kernels import laplace
from driftline.inference.core.series import Floats
from driftline.inference.filters.laplace.newton import FOUND, NO_START
from driftline.inference.filters.laplace.search import ModeSearch

FEWEST_STARTS, MOST_STARTS = 5, 20  # of a survey; it takes more once the density is not log-concave
REVISITED = 6  # of the values of the params at which a search was unsure
NEAR_THE_TOP = 2.0  # in log-likelihood
SAME_MODE = 0.01  # sds
NEGLIGIBLE_MODE = 10.0  # how far the log of its mass lies below that of the best


class Survey(NamedTuple):
    """It is `concave` if the log density curved downwards wherever the searches went."""

    concerns: list[Concern]
    concave: bool


def survey(search: ModeSearch, theta: Floats, rng: np.random.Generator) -> Survey:
    """Look for other modes at one `theta`, since weights drawn about a mode see no other.

    Later searches start from the highest.
    """
    found, concave, (path, gains) = [], True, search.start
    for attempt in range(MOST_STARTS):
        if attempt >= FEWEST_STARTS and concave:
            break
        if attempt:
            _scatter_start(search, rng, 0 if attempt == 1 else 1 + attempt % 2)
        members = search.run(theta)
        ending, *_, damped = members.outcome[0]
        concave &= ending == NO_START or (ending == FOUND and not damped)
        if ending == FOUND:
            found.append((members.log_likelihood[0], path.copy(), gains.copy()))
    if not found:
        _scatter_start(search, rng, 0)
        return Survey([], concave)
    top, path[:], gains[:] = max(found, key=lambda mode: mode[0])
    # Where searches seldom meet, the best of them is only one of very many.
    if sum(height > top - SAME_MODE for height, _, _ in found) >= FEWEST_STARTS:
        found = [mode for mode in found if mode[0] > top - NEGLIGIBLE_MODE]
    gaps = _in_sds(search, np.abs(np.array([other for _, other, _ in found]) - path).max(axis=0))
    if gaps.max() < SAME_MODE:
        return Survey([], concave)
    place = search.rows.place(min(int(gaps.argmax()), len(search.rows) - 1))
    message = (
        f"The path has several modes, which differ most at {place}. The approximation and its "
        "weights cover only one."
    )
    return Survey([Concern("several-path-modes", message, "Use --filter smc.", True)], concave)


def missed_modes(
    search: ModeSearch, unsure: list[tuple[Floats, float]], top: float, rng: np.random.Generator
) -> list[Concern]:
    """Survey some params at which a search failed, or may have ended at a lesser mode. If any
    rivals the `top`, those searches kept the method away from it."""
    if not unsure:
        return []
    kept, gains = [part.copy() for part in search.start], []
    for k in rng.permutation(len(unsure))[:REVISITED]:
        theta, given = unsure[k]
        survey(search, theta[None], rng)
        height = search.run(theta[None]).log_likelihood[0]
        if height > max(top, given + 2 * NEAR_THE_TOP) - NEAR_THE_TOP:
            gains.append(height - top)
    search.start.path[:], search.start.gains[:] = kept
    if not gains:
        return []
    message = (
        "At other values of the params the search missed the most probable path. Their "
        f"log-likelihood is {max(gains):+.1f} from that here, so the answer may be wrong."
    )
    return [Concern("no-path-mode", message, "Use --filter smc.", serious=True)]


def _in_sds(search: ModeSearch, gap: Floats) -> Floats:
    """Each stage's largest change of an unknown, over its sd given those drawn before it."""
    first, m, stages = search.plan.first, search.plan.later, len(search.plan.now)
    sizes, (early, later) = [], search.gains()
    for gains, change in ((early, gap[:1, :first]), (later, gap[1:stages, :m])):
        own = np.abs(change) / np.sqrt(gains.diagonal(axis1=1, axis2=2))
        sizes.append(own.max(axis=1, initial=0.0))
    return np.concatenate(sizes)


def _scatter_start(search: ModeSearch, rng: np.random.Generator, spread: float) -> None:
    """Begin the next search from the model's own path, with this many times its noise."""
    path, gains = search.start
    path[:], gains[:] = 0.0, 0.0
    first, later = laplace.stages(search.program)
    for stage, part in ((first, path[:1]), (later, path[1 : len(search.plan.now)])):
        # At every step, noise of an unknown scale could take the path anywhere.
        scales = np.where(stage.plain, 1.0, 1.0 if stage is first else 0.02) * spread
        part[:, : len(scales)] = rng.standard_normal((len(part), len(scales))) * scales
