"""Draw a data set from a model."""

from __future__ import annotations

import dataclasses

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import DriftlineError
from driftline.common.options import Options
from driftline.common.progress import progress
from driftline.common.wording import quoted
from driftline.compiler.ir import arrays
from driftline.compiler.ir.columns import by_name
from driftline.compiler.ir.program import Block, Program
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.kernels.particle import particle_module
from driftline.compiler.priors import prior_of
from driftline.compiler.structure.flat import require_proper
from driftline.compiler.transforms.each import one_series, own_names
from driftline.compiler.transforms.past import with_past_columns
from driftline.inference.core.engine import Bank, random_keys
from driftline.inference.core.panel import Panel, seed_for
from driftline.inference.core.results import Simulation
from driftline.inference.core.series import Floats, Series
from driftline.inference.filters.particle.engine import ParticleEngine

PRIOR_TRIES = 100

Draws = dict[str, Floats] | None  # as (chain, draw, *shape)


def simulate(program: Program, series: Series, seed: int, draws: Draws = None) -> Simulation:
    """The free params are one of any `draws`, or else come from their priors."""
    rng = np.random.default_rng(seed)
    values, used = _params(program, rng, draws)
    return _given(program, series, values, seed, rng)._replace(parameters=used)


def simulate_panel(
    program: Program, panel: Panel, seed: int, draws: Draws = None
) -> tuple[dict[str, Floats], dict[str, Simulation]]:
    """The shared params, drawn once, and each series with its own."""
    alone, own = one_series(program), own_names(program)
    values, used = _params(alone, np.random.default_rng(seed), draws)
    found = {}
    for label, series in zip(panel.labels, panel.as_read_by(program).series, strict=True):
        rng = np.random.default_rng(seed_for(seed, label))
        try:
            _, drawn, concerns = _given(alone, series, values, seed, rng)
        except DriftlineError as error:
            raise error.about(f"{program.series_column} {quoted(label)}") from None
        found[label] = Simulation({name: drawn.pop(name)[0] for name in own}, drawn, concerns)
        progress("series", len(found), len(panel))
    return used, found


def carried_on(
    program: Program,
    series: Series,
    paths: dict[str, Floats],
    params: dict[str, Floats],
    rng: np.random.Generator,
) -> dict[str, Floats]:
    """Paths that are drawn afresh, with their obs, from their states at the last reading."""
    last, count = len(series.up_to_last_reading()) - 1, len(next(iter(paths.values())))
    blank = np.full_like(series.observations, np.nan)
    rows = dataclasses.replace(series, observations=blank, inputs=series.inputs.copy())
    start = {state.name: arrays.zeros(state.shape) for state in program.states}  # it may be flat
    program = dataclasses.replace(program, init=Block((), start, program.init.sites))
    engine = ParticleEngine(particle_module(program, predictive=True), rows, Options(0))
    before = [paths[v.name].reshape(count, len(series), -1) for v in program.reported]
    drawn = np.concatenate([*before, np.tile(series.observations, (count, 1, 1))], axis=2)
    size = sum(state.size for state in program.states)
    theta = flat_parameters(program, {p.name: params[p.name] for p in program.free_params}, count)
    trace, table = np.zeros((len(series), 2)), engine.new_table()
    for k in range(count):
        bank = engine.start(theta[k : k + 1], random_keys(rng, 1), 1)
        bank.advance(1)  # only to have a snapshot to fill
        saved = bank.snapshot()
        saved["particles"][0, 0, :size] = drawn[k, last, :size]
        bank.restore(saved | {"row": last + 1})
        _take_rows(bank, trace, table)
        drawn[k, last + 1 :] = table[last + 1 :, :, 0]
        progress("drawing paths", k + 1, count)
    return by_name(engine.reported, drawn)


def _take_rows(bank: Bank, trace: Floats, table: Floats) -> None:
    """Take one particle through the rows that are left."""
    program, rows = bank.engine.program, len(table)
    if program.if_fully_read:  # each step reads what the row before it drew
        first = sum(variable.size for variable in program.reported)
        for row in range(bank.row, rows):
            bank.advance(row + 1, (trace, table))
            given = bank.engine.rows.inputs[row : row + 1]
            given[:] = with_past_columns(program, table[None, row, first:, 0], given)
    bank.advance(rows, (trace, table))
    if trace[-1, 0] == -np.inf:
        raise bank.failure()


def _params(
    program: Program, rng: np.random.Generator, draws: Draws
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """The free params as a batch of one, and then those and the derived params, each alone."""
    if not draws or program.flat_starts:
        require_proper("simulate", program)
    program.require_draws("simulate")
    prior = prior_of(program)
    if draws:
        chain, draw = rng.integers(next(iter(draws.values())).shape[:2])
        values = {name: own[chain, draw][None] for name, own in draws.items()}
    else:
        z = prior.sample(PRIOR_TRIES, rng)
        values = prior.at(z[[np.isfinite(z).all(axis=1).argmax()]])[1]
    return values, {name: value[0] for name, value in prior.with_derived(values, 1).items()}


def _given(
    program: Program, series: Series, values: dict[str, Floats], seed: int, rng: np.random.Generator
) -> Simulation:
    """One particle, with no data to weigh it, is a draw from the model."""
    blank = dataclasses.replace(series, observations=np.full_like(series.observations, np.nan))
    blank = blank.with_past_readings(program)
    engine = ParticleEngine(particle_module(program, predictive=True), blank, Options(seed))
    bank = engine.start(flat_parameters(program, values, 1), random_keys(rng, 1), 1)
    trace, table = np.zeros((len(series), 2)), engine.new_table()
    _take_rows(bank, trace, table)
    drawn = {name: summary.mean for name, summary in engine.summaries(table).items()}
    concerns = [
        Concern(
            "output-undefined",
            f"The simulated '{name}' is not always a number, first at {series.place(row)}.",
            "Such cells are left empty. Guard its expression with if or max().",
        )
        for name, value in drawn.items()
        for row, *_ in np.argwhere(~np.isfinite(value))[:1]
    ]
    return Simulation({}, drawn, concerns)
