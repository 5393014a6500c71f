"""Find an inner filter that is precise enough, while sampling the params with it.

When the filter turns out too noisy, the run starts again with a better one: that costs a little
time, and keeps the evidence free of the noise of a swap.
"""

from __future__ import annotations

import math

import numpy as np

from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.priors import Prior
from driftline.compiler.program import Program
from driftline.inference.core.engine import Engine
from driftline.inference.core.memory import require_memory
from driftline.inference.core.series import Floats
from driftline.inference.parameters.edges import EDGE_AIM, EDGE_LIMIT, noisiest_edge
from driftline.inference.parameters.population import Target
from driftline.inference.parameters.sampler import MEMORY, Sampler, Watcher
from driftline.inference.parameters.shape import Shape

FIRST_PARTICLES, FEWEST_TWISTED = 128, 32
TWIST_ABOVE = 320  # plain particles; with fewer, learning a twist costs more than it saves
LONG = 250  # steps; with more, pilot runs cost little beside a full run that has to start again
NOISE_AIM, NOISE_LIMIT = 0.7, 1.6  # variances of the estimated log-likelihood
MOST_STEPS_IN_A_MOVE, MOST_BYTES = 1e9, 2**30  # bounds on the automatic particle count
FULL_POPULATION = 2000  # which a smaller run is taken to lead to
PILOT_DRAWS, PILOT_ROUNDS = 200, 5
FAMILIAR = 2.5  # how far params may typically lie from those that taught a twist, in their sds
NOISE_THAT_BLINDS = 8.0  # past this a pilot's draws would only merge


class TooNoisy(Exception):
    """`particles` is the count to try next."""

    def __init__(self, particles: int) -> None:
        self.particles = particles


def first_particles(engine: Engine) -> int:
    return 1 if engine.exact else engine.options.particles or FIRST_PARTICLES


def grow(sampler: Sampler, noise: float) -> None:
    """Stop a run whose filter needs more particles, if they can be afforded."""
    if noise > NOISE_LIMIT and (more := _more(sampler.target, noise / NOISE_AIM, sampler.shape)):
        raise TooNoisy(more)


def _more(target: Target, factor: float, population: tuple[int, int]) -> int | None:
    """A count nearer to this many times the particles, if one is allowed and worth a new run."""
    engine = target.engine
    if engine.options.particles or engine.doubts:
        return None
    steps = target.end + int(engine.series.steps[: target.end].sum())
    by_time = MOST_STEPS_IN_A_MOVE / steps
    by_memory = MOST_BYTES / engine.bytes_for(1024) * 1024
    most = min(by_time, by_memory) / max(math.prod(population), FULL_POPULATION)
    wanted = min(target.particles * min(factor, 4), most)
    return 32 * round(wanted / 32) if wanted >= 1.5 * target.particles else None


class _WorthTwisting(Exception):
    pass


class _Blinded(Exception):
    """A pilot has got as far as its filter can take it."""

    def __init__(self, z: Floats) -> None:
        self.z = z


def _stop_if_blind(sampler: Sampler, noise: float) -> None:
    if noise > NOISE_THAT_BLINDS:
        raise _Blinded(sampler.steady)


class Tuner:
    """Samples the params given all the rows."""

    def __init__(self, engine: Engine, program: Program, rng: np.random.Generator) -> None:
        self._engine, self._program, self.prior, self._rng = engine, program, Prior(program), rng
        self._twist_tried = False

    def sample(self, islands: int, draws: int) -> Sampler:
        """The sampler after its last move."""
        engine, particles, near = self._engine, first_particles(self._engine), None
        if not engine.exact and engine.series.steps.sum() > LONG and self._first_twist():
            engine, particles, near = self._twist() or (engine, particles, near)
        second_chance = True
        while True:
            require_memory(
                2 * islands * draws * engine.bytes_for(particles), "--particles or --draws"
            )
            try:
                sampler = self._run(engine, particles, near, islands, draws, self._watch)
                sampler.finish()
                better = second_chance and self._for_the_edges(sampler)
                if not better:
                    return sampler
                (engine, particles), second_chance = better, False
                near = None if near is None else sampler.population.z
            except TooNoisy as noisy:
                particles = noisy.particles
            except _WorthTwisting:
                engine, particles, near = self._twist() or (engine, particles, near)

    def _for_the_edges(self, sampler: Sampler) -> tuple[Engine, int] | None:
        """Another filter, if this one is too noisy at the edge of the posterior."""
        target, z = sampler.target, sampler.population.z
        if sampler.edge.noise <= EDGE_LIMIT:
            return None
        if target.engine.looks_ahead and (plain := self._plain_serves(z)):
            return self._engine, plain
        more = _more(target, sampler.edge.noise / EDGE_AIM, sampler.shape)
        return (target.engine, more) if more else None

    def _plain_serves(self, z: Floats) -> int | None:
        """A modest count of plain particles that is precise at the edges of these draws."""
        plain, first = self._engine, first_particles(self._engine)
        target = Target(self._program, self.prior, plain, first, self._rng, end=len(plain.series))
        needed = first * noisiest_edge(target, z).noise / EDGE_AIM
        if needed <= first:
            return first
        return (
            32 * round(needed / 32)
            if needed <= TWIST_ABOVE and not plain.options.particles
            else None
        )

    def _watch(self, sampler: Sampler, noise: float) -> None:
        target, engine = sampler.target, self._engine
        needed = target.particles * noise / NOISE_AIM * len(engine.series) / max(target.end, 1)
        if noise > NOISE_LIMIT and needed > TWIST_ABOVE and self._first_twist():
            raise _WorthTwisting
        grow(sampler, noise)

    def _first_twist(self) -> bool:
        """Whether a twist can be tried, and has not been."""
        from driftline.inference.filters.twist.learning import may_twist

        tried, self._twist_tried = self._twist_tried, True
        return not tried and may_twist(self._engine)

    def _run(
        self,
        engine: Engine,
        particles: int,
        near: Floats | None,
        islands: int,
        draws: int,
        watch: Watcher | None = None,
    ) -> Sampler:
        """From the prior row by row, or from a fit to the points `near` with all rows at once."""
        target = Target(self._program, self.prior, engine, particles, self._rng)
        if near is not None:
            target.reference, target.end = Shape(near), len(engine.series)
        sampler = Sampler(target, islands, draws, watch)
        if near is None:
            sampler.take_rows_until(len(engine.series))
        else:
            sampler.temper()
        return sampler

    def _twist(self) -> tuple[Engine, int, Floats] | None:
        """A twisted filter, its particle count, and values of the params from near the posterior.

        A twist suits only the params that it was learnt for, so small pilot runs find those.
        """
        from driftline.inference.filters.twist.learning import learn_twist, vouch

        plain = self._engine
        near, _ = self._pilot(plain, first_particles(plain), None)
        for _ in range(PILOT_ROUNDS):
            theta = flat_parameters(self._program, self.prior.at(near)[1], len(near))
            twisted, taught = learn_twist(plain, theta, self._rng), Shape(near)
            particles = plain.options.particles or twisted_particles(twisted.noise)
            near, noise = self._pilot(twisted.engine, particles, near)
            drift = np.sqrt((taught.whitened(near) ** 2).mean())
            if not twisted.settled and noise < math.inf:
                break
            if drift < FAMILIAR and noise < NOISE_LIMIT and particles <= FIRST_PARTICLES:
                break
        if not vouch(plain, twisted, self._rng):
            return None
        # Far from the params that taught it, a twist can be worse than none.
        target = Target(self._program, self.prior, twisted.engine, particles, self._rng)
        target.end = len(twisted.engine.series)
        if noisiest_edge(target, near).noise > EDGE_LIMIT and (count := self._plain_serves(near)):
            return plain, count, near
        return twisted.engine, particles, near

    def _pilot(self, engine: Engine, particles: int, near: Floats | None) -> tuple[Floats, float]:
        """Where a small run gets to, and its filter's noise: infinite if that stopped it."""
        draws = PILOT_DRAWS + 10 * self.prior.dimension
        try:
            pilot = self._run(engine, particles, near, 1, draws, _stop_if_blind)
            pilot.rejuvenate(MEMORY)
        except _Blinded as blinded:
            return blinded.z[np.isfinite(self.prior.at(blinded.z)[0])], math.inf
        return pilot.population.z, pilot.noise


def twisted_particles(noise_of_one: float) -> int:
    return 16 * math.ceil(
        np.clip(noise_of_one / NOISE_AIM, FEWEST_TWISTED, 2 * FIRST_PARTICLES) / 16
    )
