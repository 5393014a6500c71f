"""Is a filter's likelihood the model's? Methods that share the filter cannot tell by agreeing.

At a few draws of the params, its estimates are set against those of `plain_filter`. The log of an
estimate is too low by an amount that depends on the filter. Two bootstrap filters of one size share
that bias, whatever their tails; between unlike filters, the test allows for it.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from driftline.common.options import Options
from driftline.compiler.ir.program import Program
from driftline.compiler.ir.traversal import walk
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.kernels.particle import particle_module
from driftline.compiler.transforms.each import one_series
from driftline.inference.core.engine import Engine, random_keys
from driftline.inference.core.job import Method
from driftline.inference.core.panel import Panel
from driftline.inference.core.results import Run
from driftline.inference.core.series import Flags, Floats, Series
from driftline.inference.filters.particle.engine import ParticleEngine
from driftline.inference.filters.twist.learning import learn_twist

Outcome = Literal["passed", "too noisy", "not made", "failed"]

DRAWS, REPLICATES, MOST_SERIES = 8, 16, 4
PARTICLES = 32, 1024  # the least and the most
MOST_WORK, MOST_NUMBERS = 1e8, 2**26  # random draws in all, and numbers held in one step
WORK_OF_A_SOLUTION = 100  # for each element of `d/dt` lines, in draws
FALSE_ALARMS = 0.002  # half for the mean over the draws, and half shared among them
NEGLIGIBLE, MUST_SHOW = 0.05, 1.0  # differences in log-likelihood
# A log estimate is low by half its variance if it is normal, and by more under a heavy upper tail.
# Past a variance, that no longer bounds it.
MOST_BIAS, BLIND = 1.5, 4.0
# Nor does it past a smaller one, if an outlier has left the filter with less than this ESS.
COLLAPSED, BLIND_IF_COLLAPSED = 8.0, 1.0
QUIET = 0.3  # a variance whose bias leaves room to show a difference
BELOW_THE_LEAST = 5.0  # where a filter that lost all its particles is counted


class Finding(NamedTuple):
    """One filter's log-likelihood minus the plain filter's: the mean over the draws, or at the
    draw that failed. A true difference of up to `could_hide` might have passed."""

    filter: str
    outcome: Outcome
    difference: float
    error: float
    could_hide: float
    log_likelihood: list[float]
    plain_log_likelihood: list[float]


class Audit(NamedTuple):
    """`reason` says why one was not made, and `labels` which of a panel's series it covered."""

    outcome: Outcome
    reason: str = ""
    draws: int = 0
    replicates: int = 0
    particles: int = 0
    findings: Sequence[Finding] = ()
    labels: Sequence[str] = ()


def audit(
    filters: Sequence[Method],
    program: Program,
    rows: Series | Panel,
    options: Options,
    runs: Sequence[Run],
) -> Audit:
    """Of the filters that these runs used, at params that they found. For a panel, it is of the
    sum over a few series."""
    if reason := _obstacle(filters, program):
        return Audit("not made", reason)
    from driftline.inference.diagnostics.plain_filter import log_likelihoods  # PyMC is slow to load

    rng, run = np.random.default_rng([options.seed, 2]), next((r for r in runs if r.draws), runs[0])
    options = dataclasses.replace(options, resample="systematic", moves=0)
    looks_ahead = any(run.details.get("looks_ahead") for run in runs)
    chosen = {"": rows} if isinstance(rows, Series) else _sample(rows.as_read_by(program), rng)
    program = one_series(program) if program.series_column else program
    particles = min(_particles(program, series, len(chosen)) for series in chosen.values())
    totals: dict[str, Floats] = {}
    alike: dict[str, bool] = {}
    collapsed: dict[str, Flags] = {}
    for label, series in chosen.items():
        found = _params_found(program, run, label)
        theta = rng.choice(found, DRAWS, replace=len(found) < DRAWS).repeat(REPLICATES, axis=0)
        try:
            plain, ess = log_likelihoods(
                program, series, theta, particles, options.ess_threshold, rng
            )
        except (ValueError, ArithmeticError) as error:  # NumPy's samplers refuse extreme arguments
            return Audit("not made", f"PyMC's distributions failed: {str(error).splitlines()[0]}")
        engines = {method.name: method.new_engine(program, series, options) for method in filters}
        ends: dict[str, int] = {}
        if looks_ahead:
            method = next(method for method in filters if method.resamples)
            twist = learn_twist(engines[method.name], found, rng)
            engines[f"{method.name}, looking ahead"] = twist.engine
            # The plain filter's noise is why it looks ahead, so all the rows may show little.
            if not isinstance(rows, Panel) and 0 < (end := _quiet_rows(plain)) < len(series):
                start = method.new_engine(program, series.first_rows(end), options)
                name = f"{method.name}, looking ahead, up to row {end:,} of {len(series):,}"
                engines[name], ends[name] = learn_twist(start, found, rng).engine, end
        for name, engine in engines.items():
            count = 1 if engine.exact else particles
            bank = engine.start(theta, random_keys(rng, len(theta)), count)
            bank.advance(len(engine.series))
            last = ends.get(name, len(series)) - 1
            both = np.reshape([bank.log_likelihood, plain[last]], (2, DRAWS, REPLICATES))
            is_low = np.median(ess[last].reshape(DRAWS, REPLICATES), axis=1) < COLLAPSED
            collapsed[name] = collapsed.get(name, False) | is_low
            totals[name], alike[name] = totals.get(name, 0.0) + both, _is_bootstrap(engine)
    findings = [
        judge(n, both, alike[n], FALSE_ALARMS / len(totals), collapsed[n])
        for n, both in totals.items()
    ]
    outcome = max((f.outcome for f in findings), key=("passed", "too noisy", "failed").index)
    return Audit(outcome, "", DRAWS, REPLICATES, particles, findings, list(filter(None, chosen)))


def _quiet_rows(plain: Floats) -> int:
    """How many rows the plain filter takes before its estimates grow noisy; or 0, if those rows
    tell the particles nothing."""
    with np.errstate(invalid="ignore"):
        variances = plain.reshape(-1, DRAWS, REPLICATES).var(axis=2, ddof=1).mean(axis=1)
    end = int(np.append(variances <= QUIET, False).argmin())
    return end if (variances[:end] > 1e-12).any() else 0


def _sample(panel: Panel, rng: np.random.Generator) -> dict[str, Series]:
    """A few of a panel's series, each with a chance in proportion to its readings."""
    readings = np.array([np.isfinite(series.observations).sum() for series in panel.series])
    order = np.argsort(rng.exponential(size=len(panel)) / (readings + 1e-9))
    return {panel.labels[at]: panel.series[at] for at in sorted(order[:MOST_SERIES])}


def _obstacle(filters: Sequence[Method], program: Program) -> str:
    if program.flat_starts:
        return "a plain particle filter cannot draw from a flat start"
    if any(draw.exact for draw in program.observe.draws):
        return "a plain particle filter cannot weigh a reading that has no noise"
    for method in filters:
        if not (method.faithful and method.engine):
            return f"{method.name} only approximates the likelihood"
    return ""


def _particles(program: Program, series: Series, shares: int = 1) -> int:
    draws = program.step.draws
    laws = (node for draw in draws + program.observe.draws for node in draw.distribution.nodes)
    nodes = walk([*program.step.values.values(), *laws])
    solved = sum(node.size for node in nodes if node.op == "solve")
    each = 1 + sum(draw.value.size for draw in draws) + WORK_OF_A_SOLUTION * solved
    work = each * int(series.steps.sum()) + 4 * series.observations.size + 1
    numbers = 1 + sum(node.size for node in nodes if node.op not in ("symbol", "literal"))
    affordable = min(MOST_WORK / shares / work, MOST_NUMBERS / numbers) / (DRAWS * REPLICATES)
    return int(np.clip(32 * (affordable // 32), *PARTICLES))


def _params_found(program: Program, run: Run, label: str) -> Floats:
    """The run's draws as rows of `theta`, or else its estimate or the fixed values.

    A flat `each param` takes the mean for the series with this label. If there is none, it was set.
    """
    own, count, values = run.series.get(label, run), 1, {}
    for param in program.free_params:
        name, source = param.name, own if param.each else run
        if name in source.draws:
            values[name] = source.draws[name].reshape(-1, *param.shape)
            if param.each:
                values[name] = values[name].mean(axis=0)
            else:
                count = len(values[name])
        elif param.each and name not in source.estimates:
            values[name] = np.ones(param.shape)
        else:
            values[name] = source.estimates[name][0]
    return flat_parameters(program, values, count)


def _is_bootstrap(engine: Engine) -> bool:
    if not isinstance(engine, ParticleEngine):
        return False
    return engine.kernels.source == particle_module(engine.kernels.program).source


def judge(
    name: str, estimates: Floats, alike: bool, false_alarms: float, collapsed: Flags | bool = False
) -> Finding:
    """Welch's tests on `estimates`, as (ours then the plain filter's, draw, replicate).

    Sound filters that are `alike` give estimates with the same distribution. Otherwise
    it matters at which draws the plain filter `collapsed`.
    """
    from scipy.special import stdtrit

    lost = ~np.isfinite(estimates)
    least = np.where(lost, np.inf, estimates).min(axis=(0, 2), keepdims=True)
    counted = np.where(lost, np.where(least < np.inf, least, 0.0) - BELOW_THE_LEAST, estimates)
    means, variances = counted.mean(axis=2), counted.var(axis=2, ddof=1)
    blind = lost.any(axis=2) | (variances > BLIND)
    blind[1] |= collapsed & (variances[1] > BLIND_IF_COLLAPSED)
    bias = np.zeros(means.shape) if alike else np.where(blind, np.inf, MOST_BIAS * variances)
    draws, replicates = estimates.shape[1:]
    tests = []
    for chosen, share in _subsets(draws):
        parts = variances[:, chosen] / replicates / len(chosen) ** 2
        error = math.sqrt(parts.sum())
        freedom = (replicates - 1) * parts.sum() ** 2 / (parts**2).sum() if error > 1e-9 else np.inf
        margin = max(-stdtrit(freedom, share * false_alarms / 2) * error, NEGLIGIBLE)
        difference = float((means[0] - means[1])[chosen].mean())
        ours, plain = bias[:, chosen].mean(axis=1)
        excess = max(difference - plain, -difference - ours) / margin
        tests.append((excess, difference, error, float(margin + max(ours, plain))))
    failed = [test for test in tests if test[0] > 1]
    _, difference, error, could_hide = (failed or tests)[0]
    if lost.all():
        could_hide = math.inf
    outcome: Outcome = "failed" if failed else "passed" if could_hide <= MUST_SHOW else "too noisy"
    shown = np.where(lost.all(axis=2), -np.inf, means).tolist()
    return Finding(name, outcome, difference, error, could_hide, *shown)


def _subsets(draws: int) -> Iterator[tuple[list[int], float]]:
    """All the draws and then each alone, with their shares of the false alarms."""
    yield list(range(draws)), 0.5
    for draw in range(draws):
        yield [draw], 0.5 / draws
