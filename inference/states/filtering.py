"""Filter a series with every param known."""

from __future__ import annotations

import math

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.limits import stoppable, unfinished
from driftline.common.progress import progress
from driftline.common.wording import counted, listed
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.structure.noise import random_elements
from driftline.inference.core.engine import Bank, Engine, random_keys
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats, Series
from driftline.inference.core.snapshots import Saver, Snapshot, refusal, restore_arrays, restoring
from driftline.inference.core.weights import replicate_error
from driftline.inference.states.in_haste import for_some_draws

PARTICLES = 10_000
PARTICLES_WITH_MEMORY = 40_000  # when something never changes, so the whole past counts
MERGING_THAT_MATTERS, MERGING_THAT_FAILS = 0.02, 0.1
# Sds of the replicates' log-likelihoods. Past the first, a low ESS has left its mark; past the
# second, one replicate outweighs the rest.
SPREAD_THAT_MATTERS, SPREAD_THAT_MISLEADS = 0.7, 2.0
INHERITED_THAT_MATTERS = 0.05  # in sds; a filter that gets over a low ESS shows none
# The ESS of all replicates, for a row's means to a fifth of an sd, and of each, to measure it.
LEAST_POOLED_ESS, LEAST_ESS = 20, 5
READINGS_THAT_COLLAPSE = 5  # in a row: from here, their number may be the cause


def start_filter(engine: Engine, program: Program) -> tuple[Bank, list[str]]:
    """A filter for each replicate, and the states that they must remember from the start."""
    options = engine.options
    replicates = 1 if engine.exact else options.replicates or 1
    static = [] if engine.exact else _static_states(program)
    usual = PARTICLES_WITH_MEMORY if static else PARTICLES
    particles = 1 if engine.exact else options.particles or usual
    keys = random_keys(np.random.default_rng(options.seed), replicates)
    return engine.start(flat_parameters(program, {}, replicates), keys, particles), static


def _take_all_rows(bank: Bank, saver: Saver | None) -> tuple[Floats, Floats]:
    """The trace and the table, carried on from any checkpoint."""
    series = bank.engine.series
    trace, table = np.zeros((len(series), 2)), bank.engine.new_table()
    if saver and (saved := saver.latest):
        with restoring():
            bank.restore(saved["bank"])
            if bank.row != saved["rows"]:
                raise refusal("it is damaged")
            restore_arrays({"trace": trace[: bank.row], "table": table[: bank.row]}, saved)

    def snapshot() -> Snapshot:
        return {"bank": bank.snapshot(), "trace": trace[: bank.row], "table": table[: bank.row]}

    def pause() -> None:
        if trace[bank.row - 1, 0] == -np.inf:
            raise bank.failure()
        if saver:
            saver.offer(series, bank.row, snapshot, last=bank.row == len(series))

    with stoppable() as work:
        bank.advance(len(series), (trace, table), "filtering", pause)
    if work.stopped and saver and bank.row:
        saver.offer(series, bank.row, snapshot, last=True)
    trace[bank.row :], table[bank.row :] = np.nan, np.nan
    return trace, table


def run_filter(method: str, engine: Engine, program: Program, saver: Saver | None = None) -> Run:
    """The states at each row given the rows so far, the log-likelihood, and any warnings."""
    options, series = engine.options, engine.series
    bank, static = start_filter(engine, program)
    replicates, particles = len(bank), bank.particles
    trace, table = _take_all_rows(bank, saver)
    run = Run(
        method,
        states=engine.summaries(table),
        log_likelihood=float(trace[-1, 0]),
        row_log_likelihood=np.ediff1d(trace[:, 0], to_begin=trace[0, 0]),
        concerns=bank.concerns(),
        details=engine.details,
        compile_seconds=engine.compile_seconds,
    )
    if bank.row < len(series):
        run.log_likelihood, run.details = None, {"rows_taken": bank.row}
        lack = f"only the first {bank.row:,} of {len(series):,} rows have estimates"
        run.concerns.append(unfinished(f"{lack}, and there is no log-likelihood"))
        if not engine.exact and bank.row:
            least = collapsed_below(particles)
            run.concerns += collapse_concerns(series, trace[: bank.row, 1], particles, least)
        return run
    if not engine.exact:
        run.row_ess = trace[:, 1]
        run.details = {"particles": particles, "replicates": replicates}
        least = ess_needed(particles, bank.log_likelihood, bank.inherited_error)
        run.concerns += collapse_concerns(series, trace[:, 1], particles, least)
        resampled = trace[trace[:, 1] < options.ess_threshold * particles, 1]
        run.concerns += memory_concerns(static, (1 / resampled).sum() / replicates)
    if replicates > 1:
        run.log_likelihood_se = likelihood_error(bank.log_likelihood, trace[:, 1], particles)
        run.concerns += replicate_concerns(bank.log_likelihood)
    return run


def filter_each(engine: Engine, theta: Floats, particles: int) -> tuple[Bank, Floats, Floats]:
    """A filter for each row of `theta`, with their pooled table and their mean ESS at each row."""
    keys = random_keys(np.random.default_rng([engine.options.seed, 1]), len(theta))
    rows = len(engine.series)
    bank, table, ess = engine.start(theta, keys, particles), engine.new_table(), np.empty(rows)
    for row in range(rows):
        bank.advance(row + 1)
        if not (alive := bank.log_likelihood > -np.inf).any():
            raise bank.failure()
        ess[row] = bank.summarise(np.where(alive, 0.0, -np.inf), table[row])
        progress("filtering", row + 1, rows)
    return bank, table, ess


def filter_in_haste(
    run: Run, engine: Engine, program: Program, particles: int, table: Floats, known: int = 0
) -> None:
    """A stopped run's states: the `table` for the `known` rows, and then what time allows."""
    if known == len(table):
        run.states = engine.summaries(table)
        return
    rest, used = for_some_draws(program, run.draws, lambda t: filter_each(engine, t, particles)[1])
    table[known:] = np.nan if rest is None else rest[known:]
    run.states = engine.summaries(table)
    which = f"the states after the first {counted(known, 'row')}" if known else "the states"
    lack = f"rest on only {used} of those draws of the params" if used else "are missing"
    run.concerns.append(unfinished(f"{which} {lack}"))


def weight_variance(ess: Floats | float, particles: int) -> Floats:
    """The least that a row with this ESS adds to the variance of a filter's log-likelihood."""
    # Weights that are carried over several rows are counted at each, so only half is certain.
    return np.maximum(1 / ess - 1 / particles, 0) / 2


def likelihood_error(log_likelihoods: Floats, ess: Floats, particles: int) -> float:
    """The standard error of the pooled replicates, given their ESS at each row."""
    variance = weight_variance(ess, particles).cumsum()[-1]  # in order, as a stream adds them
    return replicate_error(log_likelihoods, variance / len(log_likelihoods))


def collapsed_below(particles: int) -> float:
    """The ESS that is too low when nothing is known of what follows from it."""
    return min(particles / 10, max(LEAST_POOLED_ESS, math.sqrt(particles) / 2))


def ess_needed(particles: int, log_likelihoods: Floats, inherited_error: float = math.inf) -> float:
    """The ESS that is too low, given what followed from it.

    After one odd reading a filter soon recovers. After a jump at the same ESS, the later rows
    favour the few particles that lay furthest out, and its log-likelihood ends far too low.
    """
    replicates = len(log_likelihoods)
    if replicates > 1 and _spread(log_likelihoods) > SPREAD_THAT_MATTERS:
        return min(particles / 10, 2 * collapsed_below(particles))
    if inherited_error > INHERITED_THAT_MATTERS:
        return collapsed_below(particles)
    return min(particles / 10, max(LEAST_POOLED_ESS / replicates, LEAST_ESS))


def collapse_concerns(series: Series, ess: Floats, particles: int, least: float) -> list[Concern]:
    """Name the first row at which the ESS was under `least`."""
    collapsed = np.flatnonzero(ess < least)
    if not collapsed.size:
        return []
    first, worst = int(collapsed[0]), int(ess.argmin())
    message = (
        f"The weights collapsed at {series.place(first)}: "
        f"the ESS fell to {ess[first]:.1f} of {particles:,} particles."
    )
    if collapsed.size > 1:
        others = "1 later row" if collapsed.size == 2 else f"{collapsed.size - 1:,} later rows"
        lowest = "" if worst == first else f", most of all at {series.place(worst)}"
        message += f" They did so at {others} too{lowest}."
    remedy = (
        "The estimates there and the log-likelihood are unreliable. Check that row for an outlier, "
        "allow the observation more noise or heavier tails, or raise --particles."
    )
    if series.observations.shape[1] >= READINGS_THAT_COLLAPSE:
        remedy += " Use --filter enkf to take so many readings at once."
    return [Concern("weights-collapsed", message, remedy, serious=True)]


def _static_states(program: Program) -> list[str]:
    """The states that are drawn once and never change."""
    held = [program.step.values[state.name] is state.symbol("state") for state in program.states]
    if not any(held):
        return []
    drawn = np.split(random_elements(program), np.cumsum([state.size for state in program.states]))
    return [
        s.name
        for s, fixed, own in zip(program.states, held, drawn, strict=False)
        if fixed and own.any()
    ]


def memory_concerns(static: list[str], merging: float) -> list[Concern]:
    """Resampling leaves about 1 / `merging` different ancestors, and only they know the past."""
    if merging < MERGING_THAT_MATTERS or not static:
        return []
    message = (
        f"The particles descend from only about {max(1 / merging, 1):.0f} ancestors, so the sd of "
        f"{listed(static)}, which never changes, may be too small and its mean may be off."
    )
    serious = bool(merging > MERGING_THAT_FAILS)
    return [Concern("static-state", message, "Raise --particles, or use fit.", serious)]


def replicate_concerns(log_likelihoods: Floats) -> list[Concern]:
    lost = int(np.isinf(log_likelihoods).sum())
    if lost:
        message = f"{lost} of {len(log_likelihoods)} replicates lost every particle."
    elif (spread := _spread(log_likelihoods)) > SPREAD_THAT_MISLEADS:
        message = (
            f"The replicates' log-likelihoods have an sd of {spread:.1f}, so the pooled value is "
            "likely too low, by more than its standard error."
        )
    else:
        return []
    return [Concern("replicates-disagree", message, "Raise --particles.", serious=True)]


def _spread(log_likelihoods: Floats) -> float:
    return float(log_likelihoods.std(ddof=1)) if np.isfinite(log_likelihoods).all() else math.inf
