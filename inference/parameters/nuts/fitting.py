"""The No-U-Turn Sampler (Hoffman and Gelman, 2014) on the generated PyMC model."""

from __future__ import annotations

import logging
import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from driftline.common.errors import DriftlineError, InferenceError, UsageError
from driftline.common.limits import Stopped, stoppable, unfinished
from driftline.common.options import Options
from driftline.common.progress import expect, progress
from driftline.common.wording import counted
from driftline.compiler.ir.program import Program, Variable
from driftline.compiler.pymc.names import ModelNames
from driftline.compiler.pymc.script import write_script
from driftline.compiler.pymc.solutions import solves_in
from driftline.compiler.structure.angles import Periods, element_periods, find_periods
from driftline.compiler.transforms.each import own_names
from driftline.inference.core import circles
from driftline.inference.core.job import Job, Services
from driftline.inference.core.panel import Panel
from driftline.inference.core.results import QUANTILES, Run, Summary, empty_run
from driftline.inference.core.series import Series
from driftline.inference.parameters.divergences import STRAY_SHARE, trajectory_concerns
from driftline.inference.parameters.nuts import panels
from driftline.inference.parameters.nuts.checks import as_data, check_data
from driftline.inference.parameters.unfinished import FEWEST_DRAWS

if TYPE_CHECKING:
    from driftline.inference.parameters.nuts.sampler import Sampler, Settings, Trace

CHAINS, DRAWS, TUNE, TARGET_ACCEPT = 4, 1000, 700, 0.9
CAUTIOUS_ACCEPT = 0.99
LONG_TRAJECTORY = 500  # mean leapfrog steps, past which the other form deserves a trial
SLOW_TRAJECTORY = 30  # and past which a mass matrix with correlations does
MOST_CORRELATED = 500  # unknowns, past which tuning is too short to learn their correlations
MIXED_SHARE = 0.03  # of draws that must be effective, or the other form gets a trial
ENOUGH_ESS, MOST_LENGTHENING = 500, 4  # unless --draws is given, chains are lengthened to reach it
USUAL_SECONDS = 45  # for a small model, of which compiling takes much
SHARE = 0.93  # of any time limit; the summaries need the rest
MOST_STORED = 500_000_000


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence PyMC and PyTensor, and turn their failures into ours."""
    was_disabled = logging.root.manager.disable
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            logging.disable(logging.ERROR)
            import pytensor

            # With no C compiler, the small graphs that are run once skip a slow compilation.
            with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
                yield
    except (DriftlineError, MemoryError):
        raise
    except Exception as error:
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise InferenceError(
            f"PyMC could not run this model: {reason}", hint="use --method smc"
        ) from None
    finally:
        logging.disable(was_disabled)


def _builder(program: Program, rows: Series | Panel) -> tuple[Callable[..., Any], tuple[bool, ...]]:
    """The generated `build_model` with its data given, and the forms that it can build."""
    script = write_script(program)
    with _quietly():
        build = script.load()
    if isinstance(rows, Panel):
        return partial(build, panels.checked_data(program, rows)), script.forms
    data = as_data(program, rows)
    check_data(program, rows, data)
    return partial(build, data), script.forms[: None if data.n_steps else 1]


def to_pymc(program: Program, series: Series | Panel, centred: bool | None = None) -> Any:
    """An ordinary `pymc.Model`. `centred` overrides the choice of the path's form."""
    build, forms = _builder(program, series)
    with _quietly():
        return build(centred=forms[0] if centred is None else centred)


def _divergences(trace: Trace) -> float:
    return float(trace.stats["diverging"].mean())


class _SoFar(NamedTuple):
    trace: Trace
    centred: bool
    settings: Settings
    lack: str
    is_whole: bool = False


def _salvaged(chains: list[Trace], centred: bool, settings: Settings) -> _SoFar | None:
    """The most draws that chains of equal length give; or else the later half of their tuning."""
    from driftline.inference.parameters.nuts.sampler import stacked

    chains = sorted(chains, key=lambda chain: -len(chain.stats["lp"]))
    lengths = np.array([len(chain.stats["lp"]) for chain in chains], int)
    if not chains or lengths[0] < 2 * FEWEST_DRAWS:
        return None
    is_tuned = lengths[0] >= settings.tune + FEWEST_DRAWS
    first = settings.tune if is_tuned else int(lengths[0]) // 2
    totals = (lengths - first) * np.arange(1, len(chains) + 1) * (lengths - first >= FEWEST_DRAWS)
    count = int(totals.argmax()) + 1
    draws = int(lengths[count - 1]) - first
    lack = f"it has {counted(count, 'chain')} of {draws:,} draws"
    if not (is_tuned and settings.tune == TUNE):
        lack += " from the warm-up, which may be far from the posterior"
    kept = settings._replace(chains=count, draws=draws)
    return _SoFar(stacked(chains[:count], first, draws), centred, kept, lack)


class _Search:
    """Samples one form of the model after another, until one mixes.

    A path is `rigid` if differential equations alone set it. Its params are then strongly
    correlated, and have false peaks, as where a cycle is fitted at twice its speed.
    """

    def __init__(
        self, build: Callable[..., Any], recorded: list[str], options: Options, rigid: bool
    ) -> None:
        self.build, self.recorded, self.options, self.rigid = build, recorded, options, rigid
        self.rng = np.random.default_rng(options.seed)
        self.samplers: dict[bool, Sampler] = {}
        self.lengths: dict[bool, float] = {}
        self.low_rank: dict[bool, bool] = {}
        self.compile_seconds = 0.0
        self.so_far: _SoFar | None = None

    def sampler(self, centred: bool) -> Sampler:
        from driftline.inference.parameters.nuts.sampler import Sampler

        if centred not in self.samplers:
            expect(USUAL_SECONDS)
            progress("Compiling for NUTS", 0, 1)
            began = time.perf_counter()
            model = self.build(centred=centred, optimise=False)
            self.samplers[centred] = Sampler(model, self.recorded)
            self.compile_seconds += time.perf_counter() - began
            progress("Compiling for NUTS", 1, 1)
            if self.rigid:
                self.samplers[centred].scout(self.rng, partial(progress, "Finding starts for NUTS"))
        return self.samplers[centred]

    def sample(self, centred: bool, settings: Settings, task: str) -> Trace | None:
        sampler, report = self.sampler(centred), partial(progress, task)
        if settings.tune == TUNE:  # a trial's pace says little of the whole
            expect(None)
        try:
            return sampler.sample(settings, self.rng, self.options.workers, report)
        except Stopped:
            if not (self.so_far and self.so_far.is_whole):
                self.so_far = _salvaged(sampler.cut_short, centred, settings) or self.so_far
            raise

    def _trial(self, centred: bool, low_rank: bool) -> float:
        from driftline.inference.parameters.nuts.sampler import Settings

        settings = Settings(1, 300 if low_rank else 150, 20, TARGET_ACCEPT, low_rank)
        trial = self.sample(centred, settings, "Trying NUTS")
        return np.inf if trial is None else float(trial.stats["n_steps"].mean())

    def trajectory_length(self, centred: bool) -> float:
        """In a short trial, with the better kind of mass matrix, which `low_rank` then records."""
        if centred not in self.lengths:
            plain, learnt = self._trial(centred, False), np.inf
            may_gain = self.rigid or plain > SLOW_TRAJECTORY
            if may_gain and self.samplers[centred].initial.size <= MOST_CORRELATED:
                learnt = self._trial(centred, True)
            self.low_rank[centred] = learnt < (plain if self.rigid else plain / 2)
            self.lengths[centred] = learnt if self.low_rank[centred] else plain
        return self.lengths[centred]

    def best(
        self, forms: tuple[bool, ...], settings: Settings, params: Periods, most_draws: int
    ) -> tuple[Trace, bool, Settings] | None:
        if self.trajectory_length(forms[0]) > LONG_TRAJECTORY:
            forms = (min(forms, key=self.trajectory_length),)
        centred = forms[0]
        settings = settings._replace(low_rank=self.low_rank[centred])
        trace = self.sample(centred, settings, "NUTS")
        if trace is None:
            return None
        lack = "the chains mixed poorly, and there was no time to try other settings"
        self.so_far = _SoFar(trace, centred, settings, lack, is_whole=True)
        if settings.draws < DRAWS / 2:  # too short to judge
            return trace, centred, settings
        if settings.low_rank and _mixing(trace, params) < MIXED_SHARE:
            settings = settings._replace(low_rank=False)
            trace = self.sample(centred, settings, "NUTS with no correlations") or trace
        for other in forms[1:]:
            if (
                _mixing(trace, params) < MIXED_SHARE
                and self.trajectory_length(other) < LONG_TRAJECTORY
            ):
                suited = settings._replace(low_rank=self.low_rank[other])
                rival = self.sample(other, suited, "NUTS in the other form")
                if rival is not None and _mixing(rival, params) > _mixing(trace, params):
                    trace, centred, settings = rival, other, suited
        better = settings
        if _divergences(trace) > STRAY_SHARE / 4:
            better = better._replace(target_accept=CAUTIOUS_ACCEPT)
        if (ess := _mixing(trace, params) * settings.chains * settings.draws) < ENOUGH_ESS:
            times = math.ceil(1.5 * ENOUGH_ESS / max(ess, 1))
            better = better._replace(draws=min(times * settings.draws, most_draws))
        if better != settings:
            rival = self.sample(centred, better, "NUTS again, with more care")
            if rival is not None and _divergences(rival) <= max(_divergences(trace), STRAY_SHARE):
                trace, settings = rival, better
        return trace, centred, settings


def _mixing(trace: Trace, params: Periods) -> float:
    """The least effective share of the params' draws, marked down for divergences."""
    import arviz

    draws = [circles.gathered(trace.values[name], params[name], (0, 1)) for name in params]
    columns = [column for values in draws for column in np.moveaxis(values, -1, 0)]
    shares = [float(arviz.ess(column)) / column.size for column in columns if np.ptp(column)]
    return min(shares, default=1.0) / (1 + (_divergences(trace) / (5 * STRAY_SHARE)) ** 2)


def _no_start(program: Program, model: Any) -> InferenceError:
    """Name the first term of the log density that is not finite at the usual start."""
    names = ModelNames(program)
    terms = [name for name, value in model.point_logps().items() if not np.isfinite(value)]
    blocks = (program.init, program.step, program.observe)
    for draw in [*program.priors, *(draw for block in blocks for draw in block.draws)]:
        label = names.of.get(draw.label, draw.label)
        if any(term == label or term.startswith(f"{label} ") for term in terms):
            return InferenceError(
                f"NUTS found no starting point at which {draw.label} has a density",
                draw.span,
                hint=f"{draw.distribution.rule}, and the data must be possible",
            )
    return InferenceError(
        "NUTS found no starting point with a finite density and gradient",
        hint="check the priors against the data, or use --method smc",
    )


def _certain(model: Any, recorded: list[str], settings: Settings) -> Trace | None:
    """The draws of a model in which nothing is unknown."""
    from driftline.inference.parameters.nuts.sampler import Trace

    if not all(np.isfinite(value) for value in model.point_logps().values()):
        return None
    size = (settings.chains, settings.draws)
    values = {name: np.tile(model[name].eval().ravel(), (*size, 1)) for name in recorded}
    return Trace(
        values, {name: np.zeros(size, bool) for name in ("diverging", "reached_max_treedepth")}
    )


def run_nuts(job: Job, _services: Services) -> Run:
    """Sample the params and the whole path together (Hoffman and Gelman, 2014).

    Returns:
        `draws` of the free and derived params as (chain, draw, *shape), `paths` of the states and
        outputs as (chain, draw, row, *shape), and each draw's `sample_stats`.
    """
    program, panel, options = job.program, job.panel, job.options
    series = panel.joined if panel else job.series
    chains, draws = options.chains or CHAINS, options.draws or DRAWS
    width = (int(series.steps.sum()) + 2 * len(series)) * sum(v.size for v in program.reported)
    if width * (TUNE + draws) * chains > MOST_STORED:
        raise UsageError(
            f"NUTS would store more than {MOST_STORED:,} numbers",
            hint="lower --draws or --chains, or use --method smc",
        )
    room = MOST_STORED // max(width * chains, 1) - TUNE
    most_draws = options.draws or min(MOST_LENGTHENING * draws, room)
    began, concerns = time.perf_counter(), []
    build, forms = _builder(program, panel or series)
    names, periods = ModelNames(program).of, find_periods(program)
    params = program.free_params + tuple(formula.variable for formula in program.derived)
    own = own_names(program)
    each = {name: (len(panel),) for name in own} if panel else {}
    recorded = [names[variable.name] for variable in params + program.reported]
    with _quietly():
        from driftline.inference.parameters.nuts.sampler import Settings

        settings = Settings(chains, TUNE, draws, TARGET_ACCEPT)
        rigid = not program.step.draws and bool(solves_in(program.step.values.values()))
        search = _Search(build, recorded, options, rigid)
        model = build(centred=forms[0], optimise=False)
        search.compile_seconds = time.perf_counter() - began
        if model.free_RVs:
            free = {
                names[p.name]: np.tile(element_periods(program, [p]), each.get(p.name, 1))
                for p in program.free_params
            }
            with stoppable(SHARE) as work:
                found = search.best(forms, settings, free, most_draws)
            if work.stopped:
                if search.so_far is None:
                    return empty_run("nuts")
                found, concerns = search.so_far[:3], [unfinished(search.so_far.lack)]
        else:
            certain = _certain(model, recorded, settings)
            found = None if certain is None else (certain, False, settings)
        if found is None:
            raise _no_start(program, model)
    trace, centred, settings = found

    def shaped(variable: Variable, *rows: int) -> Any:
        flat = trace.values[names[variable.name]]
        return flat.reshape(settings.chains, settings.draws, *rows, *variable.shape)

    paths = {v.name: shaped(v, len(series)) for v in program.reported if v.name not in own}
    params += tuple(variable for variable in program.reported if variable.name in own)
    run = Run(
        "nuts",
        states={name: _summary(path, periods.get(name, 0.0)) for name, path in paths.items()},
        draws={v.name: shaped(v, *each.get(v.name, ())) for v in params},
        paths=paths,
        sample_stats=trace.stats,
        concerns=concerns + trajectory_concerns(trace.stats),
        details={"form": "centred" if centred else "non-centred", **settings._asdict()},
        compile_seconds=search.compile_seconds,
    )
    return panels.by_series(run, panel, own) if panel else run


def _summary(path: Any, period: Any) -> Summary:
    with np.errstate(invalid="ignore"):
        mean, near = circles.mean(path, period, (0, 1)), circles.gathered(path, period, (0, 1))
        spread = near.std(axis=(0, 1), ddof=1)
        return Summary(mean, spread, *np.quantile(near, QUANTILES, axis=(0, 1)))
