"""Where searches for the highest peak of a `Surface` begin, and when there have been enough."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import InferenceError
from driftline.common.limits import unstoppable
from driftline.common.progress import progress
from driftline.inference.core import circles
from driftline.inference.core.series import Flags, Floats
from driftline.inference.parameters.mle.climbing import SAME_HEIGHT, Peak, climb
from driftline.inference.parameters.mle.guesses import Guess, guessed
from driftline.inference.parameters.mle.surface import Surface
from driftline.inference.parameters.posterior import Posterior
from driftline.inference.parameters.starts import CLEAR_GAP, LOG_MOVES, Candidates, draw_candidates

CANDIDATES, MOST_CANDIDATES = 32, 2048  # the second, if few of the first have any likelihood
STARTS, FURTHER_STARTS = 5, 12  # the second, once searches have ended at several heights
WAVE = 16  # of the later searches that were asked for: they go on at once, unknown to each other
FINE_GRID = 4000  # points on the lines through the best peak, where there seem to be many
RUNAWAY = 15.0  # in the log of a scale

Keep = Callable[[list[Peak]], None]


def find_peaks(
    surface: Surface,
    guess: Guess | None = None,
    starts: int | None = None,
    done: Sequence[Peak] = (),
    keep: Keep | None = None,
) -> list[Peak]:
    """Where each search ended, in their order. The first starts from any guess.

    Args:
        starts: how many to make. By default there are more if they end at several heights.
        done: the first searches of the same call, which need not be made again.
        keep: is told of all the searches so far, after each.
    """
    peaks: list[Peak] = []
    places = islice(_starts(surface, guess or {}, peaks, starts is not None), starts)
    while wave := list(islice(places, 1 if starts is None or len(peaks) < STARTS else WAVE)):
        known, saved = list(peaks), done[len(peaks) : len(peaks) + len(wave)]
        peaks += saved
        climbs = [(z, scales, known) for z, scales in wave[len(saved) :]]
        errands = surface.errands
        for peak in (
            errands.each(climb, climbs) if errands else (climb(surface, *c) for c in climbs)
        ):
            peaks.append(peak)
            if keep:
                keep(peaks)
            progress("mle", len(peaks), starts or STARTS + FURTHER_STARTS * (len(peaks) > STARTS))
    return peaks


def _starts(
    surface: Surface, guess: Guess, peaks: list[Peak], endless: bool
) -> Iterator[tuple[Floats, Floats]]:
    """Points and their rough scales, given the `peaks` that the earlier ones have led to."""
    posterior, prior = surface.posterior, surface.prior
    with unstoppable():
        ranked, spread = _candidates(surface, guess)
    yield (first := ranked[0]), spread
    if guess:
        ranked, spread = _candidates(surface, {})
    further = _further(surface, first, ranked[0 if guess else 1 :], spread, peaks)
    yield from islice(further, STARTS - 1)
    if endless or len(_heights(peaks)) != 1 or any(len(peak.level) for peak in peaks):
        yield from islice(further, FURTHER_STARTS // 2)
        best = max(peaks, key=lambda peak: peak.log_likelihood)
        # A param that acts in jumps, as the time of a change does, leaves every peak level.
        if _seldom_highest(peaks) or (len(best.level) and len(_heights(peaks)) > 1):
            values = draw_candidates(posterior, FINE_GRID // prior.dimension + 3).ranked
            tops = _tops(surface, best.z, values)[: FURTHER_STARTS // 2]
            yield from ((top, _scales_of(best, spread)) for top in tops)
    if endless:
        yield from further


def _candidates(surface: Surface, guess: Guess) -> Candidates:
    """Those that have any likelihood, all in the units that suit the data."""
    posterior, prior = surface.posterior, surface.prior
    is_whole = guess and all(
        p.name in guess and not np.isnan(guess[p.name]).any() for p in posterior.program.free_params
    )
    if is_whole:
        z = guessed(posterior, np.zeros((1, prior.dimension)), guess)
        if (height := surface.heights(z)[0]) == -np.inf:
            raise _failure(posterior, z, guess)
        surface.note(z[0], height)
        return Candidates(z, np.where(prior.bounded | (z[0] == 0), 1.0, np.abs(z[0])))
    for count in (CANDIDATES, MOST_CANDIDATES):
        z, spread = draw_candidates(posterior, count)
        if posterior.program.flat_priors and len(surface.readings) > 1:
            z[: count // 2] = _like_the_data(surface, z[: count // 2])
        z[-1] = 0.0
        z = guessed(posterior, z, guess)
        heights = surface.heights(z)
        # Other units multiply every scale alike.
        for origin in [z[heights.argmax()], z[-1]] if prior.logs.any() and not guess else []:
            moved = _in_other_units(surface, origin)
            if moved.height > heights.max() + CLEAR_GAP and abs(moved.logs) > 3:
                scatter = posterior.rng.logistic(size=z.shape) * np.where(prior.bounded, 0.5, 0)
                near = origin + moved.logs * prior.logs + scatter * (np.arange(len(z)) > 0)[:, None]
                z, heights = np.vstack([near, z]), np.append(surface.heights(near), heights)
        if (alive := int(np.isfinite(heights).sum())) >= STARTS:
            break
    if not alive:
        raise _failure(posterior, z, guess)
    surface.note(z[heights.argmax()], heights.max())
    return Candidates(z[np.argsort(-heights, kind="stable")[:alive]], spread)


def _like_the_data(surface: Surface, z: Floats) -> Floats:
    """With most of the params that have flat priors at a reading, or at the readings' sd."""
    prior, readings, rng = surface.prior, surface.readings, surface.posterior.rng
    program, sizes = surface.posterior.program, [part.size for part in prior.formulas()[0]]
    flat = {draw.label for draw in program.flat_priors}
    is_flat = np.repeat([param.name in flat for param in program.free_params], sizes)
    log_sd = np.log(np.ptp(readings) / 4 or 1.0)
    powers = rng.choice([1, 1, 2], (len(z), 1))  # a scale may be a variance
    like = np.where(prior.bounded, z + powers * (log_sd - 1), rng.choice(readings, z.shape))
    return np.where(is_flat & (prior.bounded | (rng.random(z.shape) < 0.7)), like, z)


def _failure(posterior: Posterior, z: Floats, guess: Guess) -> InferenceError:
    error = posterior.populate(z).batch.failure()
    if not guess:
        return error
    message = f"the guess has no likelihood: {error.message}"
    return InferenceError(message, error.span, "try another, or leave out --guess")


class _Move(NamedTuple):
    logs: float
    height: float


def _in_other_units(surface: Surface, z: Floats) -> _Move:
    """The best move of all the logs together, going on for as long as the height rises."""
    logs = surface.prior.logs
    here, up, down = surface.heights(z + np.array([[0], [2], [-2]]) * logs)
    best = _Move(0.0, here)
    for sign in [1, -1] if here == -np.inf else [1] if up > here else [-1] if down > here else []:
        for moves in np.array_split(sign * LOG_MOVES[1:], 3):
            heights = surface.heights(z + moves[:, None] * logs)
            if heights.max() > best.height:
                best = _Move(moves[heights.argmax()], heights.max())
            if heights[-1] < best.height:
                break
    return best


def _further(
    surface: Surface, first: Floats, ranked: Floats, spread: Floats, peaks: list[Peak]
) -> Iterator[tuple[Floats, Floats]]:
    """By turns, one of the likelier candidates, and a point at some distance from the best peak."""
    rng, bounded = surface.posterior.rng, surface.prior.bounded
    pending = list(ranked[: len(ranked) // 2 + 1])
    while True:
        best = max(peaks, key=lambda peak: (peak.at_rest, peak.log_likelihood))
        scales = _scales_of(best, spread)
        if pending:
            yield pending.pop(0), scales
        # A log that has gone to an edge would stay there, as would a param that has lost its use.
        lost = (bounded & (np.abs(best.z - first) > 5)) | (len(best.level) > 0)
        centre = np.where(lost, first, best.z)
        reach = np.where(bounded, 1.5, 10 * scales)
        near = centre + reach * rng.standard_normal((4, len(centre)))
        heights = surface.heights(near)
        yield near[heights.argmax()] if heights.max() > -np.inf else first, scales


def _scales_of(peak: Peak, spread: Floats) -> Floats:
    errors = np.sqrt((peak.axes**2).sum(axis=0))
    return np.where(errors > 0, errors, spread)


def _tops(surface: Surface, z: Floats, values: Floats) -> Floats:
    """The other peaks on the lines through `z` along each coordinate, the highest first."""
    tops, heights = [], []
    for at, own in enumerate(np.sort(values, axis=0).T):
        points = np.tile(z, (len(own), 1))
        points[:, at] = own
        line = surface.heights(points)
        is_top = (line[1:-1] > line[:-2] + 1e-6) & (line[1:-1] >= line[2:])
        is_top &= (own[:-2] > z[at]) | (own[2:] < z[at])
        tops.append(points[1:-1][is_top])
        heights.append(line[1:-1][is_top])
    return np.vstack(tops)[np.argsort(-np.concatenate(heights))]


def highest(surface: Surface, peaks: Sequence[Peak], first_wins: bool = False) -> Peak:
    """Of peaks that are equally high, as with swapped labels, the one that the priors favour.

    A search that took a scale towards 0 without end is passed over if another came to rest.
    """
    rested = [peak for peak in peaks if peak.at_rest]
    best = max(rested or peaks, key=lambda peak: peak.log_likelihood)
    others = [peak for peak in peaks if not _ran_away(surface, peak, best)]
    top = max(peak.log_likelihood for peak in others)
    tied = [peak for peak in others if peak.log_likelihood >= top - SAME_HEIGHT]
    tied = [peak for peak in tied if peak.at_rest] or tied
    chosen = tied[0]
    if len({peak.z.tobytes() for peak in tied}) > 1 and not (first_wins and chosen is peaks[0]):
        chosen = tied[surface.prior.at(np.array([peak.z for peak in tied]))[0].argmax()]
    if len(chosen.axes) or len(chosen.level) or chosen.edges:
        return chosen
    return climb(surface, chosen.z, _scales_of(peaks[0], np.ones(len(chosen.z))))


def _ran_away(surface: Surface, peak: Peak, best: Peak) -> bool:
    settled = surface.prior.edges[0][list(peak.edges)].any(axis=0)
    far = surface.prior.logs & ~settled & (peak.z < best.z - RUNAWAY)
    return best.at_rest and not peak.at_rest and bool(far.any())


def mirror_images(surface: Surface, peaks: Sequence[Peak], best: Peak) -> bool:
    """Whether a peak as high as the best lies more than a standard error from it."""
    tied = [p for p in peaks if abs(p.log_likelihood - best.log_likelihood) < SAME_HEIGHT]
    return len(tied) > 1 and not len(best.level) and bool(_apart(surface, tied, best).any())


def _apart(surface: Surface, peaks: Sequence[Peak], best: Peak) -> Flags:
    """Which lie more than a standard error from the best, or at other edges."""
    gaps = circles.wrapped(
        np.array([p.z for p in peaks]) - best.z, surface.prior.likelihood_periods
    )
    steps = np.linalg.pinv(np.vstack([best.axes, best.level]), rcond=0)
    elsewhere = [len(peak.axes) > 0 and peak.edges != best.edges for peak in peaks]
    return (np.linalg.norm(gaps @ steps, axis=1) > 1) | elsewhere


def peak_concerns(surface: Surface, peaks: Sequence[Peak], best: Peak) -> list[Concern]:
    """Whether another peak rivals the best, or so many were met that a higher may be unseen."""
    gaps = np.array([best.log_likelihood - peak.log_likelihood for peak in peaks])
    rested = np.array([peak.at_rest and len(peak.level) <= len(best.level) for peak in peaks])
    rivals = gaps[rested & (gaps > SAME_HEIGHT) & _apart(surface, peaks, best)]
    if gaps.min() < -SAME_HEIGHT:
        message = (
            "The likelihood rises without limit towards an edge of the support, as where an sd of "
            "0 fits one row exactly. This is the highest peak that was found away from there."
        )
        return [Concern("several-peaks", message, "Bound that param, or use --method smc.")]
    if len(rivals) and rivals.min() < CLEAR_GAP:
        message = (
            f"The likelihood has another peak, whose log is within {rivals.min():.2g} of this "
            "one's. The standard errors ignore it."
        )
        return [Concern("several-peaks", message, "Use --method smc to see both.")]
    # Peaks that were reached only once estimate the chance of an unseen one (Good, 1953).
    if (counts := _heights(peaks)).count(1) > 1 and _seldom_highest(peaks):
        message = (
            f"The likelihood has many peaks: {len(peaks)} searches ended on {len(counts)}. "
            "This is the highest of those, but there may be a higher one."
        )
        return [Concern("several-peaks", message, "Raise --starts, or use --method smc.")]
    return []


def _seldom_highest(peaks: Sequence[Peak]) -> bool:
    """Whether most searches ended below the best, so that a higher peak is easily missed."""
    counts = _heights(peaks)
    return len(counts) > 1 and 2 * counts[-1] < sum(counts)


def _heights(peaks: Sequence[Peak]) -> list[int]:
    """How many searches ended at each height. Mirror images count as one."""
    heights = np.sort([peak.log_likelihood for peak in peaks if peak.at_rest])
    if not len(heights):
        return []
    return np.bincount(np.cumsum(np.diff(heights, prepend=heights[0]) > SAME_HEIGHT)).tolist()
