"""Learn a twist, and judge whether it can be trusted.

The estimates of a poor twist can be steady and still far too low. So a twist is judged by their
level, which no twist can raise above the truth, and against the plain filter.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.progress import progress
from driftline.compiler.kernels.twist import can_tilt, can_twist
from driftline.compiler.runtime import TILE
from driftline.compiler.structure.noise import random_elements
from driftline.inference.core.engine import Engine, random_keys
from driftline.inference.core.series import Floats
from driftline.inference.core.weights import jackknife_error, log_mean_exp, variance_of_pairs
from driftline.inference.filters.particle.engine import ParticleEngine, Smoother
from driftline.inference.filters.twist.backward import improve
from driftline.inference.filters.twist.engine import TwistedEngine

MOST_PASSES = 20  # a twist that still rises after these is reported as unsettled
MOST_BYTES = 2**30  # for the particles of every step, which a backward pass reads
PROBES, PROBE_PARTICLES = 64, 32  # as many particles as the smallest twisted filter has
COST = 3  # of a twisted particle, in plain ones
TRUST, LEAST_TRUST = 2.5, 0.1  # sds that a pass may move the particles; further, fits extrapolate
BLIND = 30.0  # a variance of the plain filter's estimates at which they can confirm nothing
GENTLE_POWERS = (1e-4, 1e-3, 1e-2, 0.1, 0.3)  # each within reach of the particles of the last


class LearntTwist(NamedTuple):
    """`estimates` are two log-likelihoods at each of the `probes`. It has `settled` if a further
    pass did not raise them."""

    engine: TwistedEngine
    probes: Floats
    estimates: Floats
    settled: bool

    @property
    def variance_of_one(self) -> float:
        """The variance of the log-likelihood, times the number of particles."""
        return variance_of_pairs(*self.estimates) * PROBE_PARTICLES


def may_twist(engine: Engine, tilts: bool = False) -> bool:
    """Only the adapted particle filter is ever replaced. One that draws counts needs `tilts`."""
    if not isinstance(engine, ParticleEngine) or engine.exact or not engine.kernels.guided:
        return False
    program, steps = engine.kernels.program, len(engine.series) + int(engine.series.steps.sum())
    filters = _filters(sum(param.size for param in program.free_params))
    fits = filters * steps * engine.bytes_for(TILE) < MOST_BYTES
    return fits and (can_twist(program) or (tilts and can_tilt(program)))


def learn_twist(plain: Engine, theta: Floats, rng: np.random.Generator) -> LearntTwist:
    """A twisted filter for params like `theta`, as (point, column) (Heng and others, 2020)."""
    assert isinstance(plain, ParticleEngine)
    probes = theta[rng.permutation(max(len(theta), PROBES))[:PROBES] % len(theta)]
    engine = TwistedEngine(plain, _positive_states(plain, probes[:4], rng), theta)
    direct = _settle(engine, probes, rng, MOST_PASSES)
    if direct.settled:
        return direct
    gentle = _settle(_led_gently(plain, direct, theta, rng), probes, rng, MOST_PASSES)
    return gentle if _rise(gentle.estimates, direct.estimates)[0] > -1 else direct


def assess_twist(
    plain: Engine, twisted: LearntTwist, rng: np.random.Generator
) -> tuple[bool, list[Concern]]:
    """Whether the twisted filter is the better one, and any reasons to doubt it even so."""
    assert isinstance(plain, ParticleEngine)
    rivals = _estimate_twice(plain, twisted.probes, COST * PROBE_PARTICLES, rng)
    variance, plain_variance = variance_of_pairs(*twisted.estimates), variance_of_pairs(*rivals)
    if variance == np.inf or _misses_mass(twisted.estimates, rivals, variance):
        return False, []
    if plain_variance < BLIND:
        return twisted.settled and variance < plain_variance, []
    remedy = "Allow the observations more noise, and cross-check with compare."
    if not twisted.settled:
        message = (
            "The plain filter's weights collapsed, and the filter that looks ahead had not settled "
            "on the likely paths, so the answer is unreliable."
        )
        return True, [Concern("twist-unsettled", message, remedy, serious=True)]
    if (lead := _rival_lead(plain, twisted, rng)) is not None:
        message = (
            "The data allows two separate families of paths, and these draws cover only one: "
            f"the log-likelihood of the other differs by {lead:+.1f}."
        )
        return True, [Concern("several-path-modes", message, remedy, serious=True)]
    return True, []


def _settle(
    engine: TwistedEngine, probes: Floats, rng: np.random.Generator, passes: int
) -> LearntTwist:
    """Make passes until the estimates stop rising. One that lowers them is taken back."""
    trust, filters = TRUST, _filters(engine.places(probes).shape[1])
    best, estimates, settled = engine.twists.copy(), np.full((2, len(probes)), -np.inf), False
    for number in range(passes):
        progress("learning to look ahead", number, passes)
        improve(engine, rng.choice(probes, filters), 1.0, trust, rng)
        trial = _estimate_twice(engine, probes, PROBE_PARTICLES, rng)
        rise, error = _rise(trial, estimates)
        settled = bool(abs(rise) < min(0.1 + 2.5 * error, 1.0) and trust >= TRUST / 2)
        if rise > 0:
            best, estimates = engine.twists.copy(), trial
        engine.twists[:] = best
        trust = 1.5 * trust if rise > 0 else trust / 2
        if settled or trust < LEAST_TRUST:
            break
    progress("learning to look ahead", passes, passes)
    return LearntTwist(engine, probes, estimates, settled)


def _led_gently(
    plain: ParticleEngine, like: LearntTwist, theta: Floats, rng: np.random.Generator
) -> TwistedEngine:
    """A new twist, learnt from rising powers of the likelihood, so that no filter collapses."""
    engine = TwistedEngine(plain, like.engine.logged, theta)
    engine.powers[:], filters = GENTLE_POWERS[0], _filters(engine.places(theta).shape[1])
    for power in GENTLE_POWERS:
        improve(engine, rng.choice(like.probes, filters), power, TRUST, rng)
    return engine


def _rival_lead(
    plain: ParticleEngine, twisted: LearntTwist, rng: np.random.Generator
) -> float | None:
    """Learn again, coming to the data from the prior. If that ends at other paths that matter,
    by how much their log-likelihood leads."""
    engine = _led_gently(plain, twisted, twisted.probes, rng)
    rival = _settle(engine, twisted.probes, rng, MOST_PASSES // 3)
    lead, error = _rise(rival.estimates, twisted.estimates)
    bias = (twisted.variance_of_one + rival.variance_of_one * (lead < 0)) / PROBE_PARTICLES
    differs = abs(lead) > 0.5 + 4 * error + bias
    return lead if differs and (lead > 0 or (rival.settled and lead > -3)) else None


def _rise(new: Floats, old: Floats) -> tuple[float, float]:
    """How much higher the new estimates typically are, and the standard error of that."""
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(new - old, nan=-1e9, posinf=1e9, neginf=-1e9).ravel()
    low, middle, high = np.quantile(gaps, [0.25, 0.5, 0.75])
    return float(middle), float((high - low) / np.sqrt(gaps.size))


def _filters(features: int) -> int:
    return 8 + 4 * features


def _estimate_twice(
    engine: Engine, theta: Floats, particles: int, rng: np.random.Generator
) -> Floats:
    bank = engine.start(np.tile(theta, (2, 1)), random_keys(rng, 2 * len(theta)), particles)
    bank.advance(len(engine.series))
    return bank.log_likelihood.reshape(2, -1)


def _misses_mass(twisted: Floats, plain: Floats, variance: float) -> bool:
    """Whether the plain filter finds likelihood that the twisted one does not.

    Both are unbiased, but a twist that has settled on one mode almost never visits the others.
    """
    found = (plain > -np.inf).any(axis=0)
    with np.errstate(invalid="ignore"):
        excess = np.minimum(log_mean_exp(plain.T) - log_mean_exp(twisted.T), 700.0)[found]
    if excess.size < 3:
        return False
    widely = log_mean_exp(excess) > variance + 0.2 + 3 * jackknife_error(excess)
    return bool(widely or np.sort(excess)[-3] > 6 + 2 * np.sqrt(variance))


def _positive_states(
    plain: ParticleEngine, theta: Floats, rng: np.random.Generator
) -> tuple[bool, ...]:
    """Which random state elements are positive in all the particles of a few plain filters."""
    engine = Smoother.of(plain.kernels, plain.series, plain.options).engine
    plain.compile_seconds += engine.compile_seconds
    bank = engine.start(theta, random_keys(rng, len(theta)), TILE, remember=True)
    bank.state.log_weight[:] = -np.inf
    bank.advance(len(engine.series))
    elements = np.flatnonzero(random_elements(plain.kernels.program))
    alive = bank.state.log_weight > -np.inf
    x = bank.state.x[:, : alive.shape[1], 0, :, :TILE]
    above = np.greater_equal if can_tilt(plain.kernels.program) else np.greater
    return tuple(bool(above(x[:, :, k][alive], 0).all()) for k in elements)
