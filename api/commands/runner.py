"""Run a command's jobs: with its seed, where it says, and with their notices and warnings."""

from __future__ import annotations

import dataclasses
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import TYPE_CHECKING, Any

from driftline.commands.checkpoints.checkpoint import ONLY, Checkpoint
from driftline.commands.checkpoints.stopping import saving_at_the_end
from driftline.common.errors import UsageError
from driftline.common.messages import Messages
from driftline.common.option_groups import OptionGroup, flag
from driftline.common.options import Executing, Options, Seeding, Tuning
from driftline.common.progress import Progress, progress_reporter, reporting_to
from driftline.common.wording import listed
from driftline.inference import jobs
from driftline.inference.core.job import Services
from driftline.inference.core.panel import Panel, seed_for
from driftline.inference.core.results import Run
from driftline.inference.core.series import Series
from driftline.inference.registry import Choice

if TYPE_CHECKING:
    from driftline.inference.execution.cluster import Cluster
    from driftline.inference.execution.pools import Pool


@dataclasses.dataclass(frozen=True)
class Runner:
    """For one answer: the whole command's, or that for the series with this `label`.

    Whole jobs go to any `pool`. With a `cluster`, one that runs many filters stays here, and
    spreads those instead. `given` names the options that the user set.
    """

    options: Options
    given: Sequence[str]
    drew_seed: bool
    progress: bool | Progress = False
    checkpoint: Checkpoint | None = None
    pool: Pool | None = None
    cluster: Cluster | None = None
    label: str = ONLY
    messages: Messages = dataclasses.field(default_factory=Messages)

    @classmethod
    def of(
        cls, request: OptionGroup, checkpoint: Checkpoint | None = None, needs_seed: bool = True
    ) -> Runner:
        """The seed is the request's, or else the checkpoint's, or else a new one if needed."""
        seed = request.part(Seeding).seed
        if seed is None and checkpoint:
            seed = checkpoint.seed
        if seed is None and not needs_seed:
            seed = 0  # so that the check of the residuals repeats too
        options = request.part(Options, seed=secrets.randbelow(2**31) if seed is None else seed)
        given = tuple(request.part(Tuning).given())
        return cls(options, given, seed is None, request.part(Executing).progress, checkpoint)

    def for_series(self, label: str, pool: Pool | None) -> Runner:
        options = dataclasses.replace(self.options, seed=seed_for(self.options.seed, label))
        return Runner(options, self.given, False, False, self.checkpoint, pool, None, label)

    def with_options(self, **changes: Any) -> Runner:
        return dataclasses.replace(self, options=dataclasses.replace(self.options, **changes))

    def with_defaults(self, **defaults: Any) -> Runner:
        return self.with_options(**{k: v for k, v in defaults.items() if k not in self.given})

    def run(self, choice: Choice, series: Series | Panel, subject: str = "") -> Run:
        """Introduce a job, do it, and give its warnings, each about the `subject` if any."""
        self.introduce(choice, subject)
        run = self.execute(choice, series)
        self.messages.warn(concern.about(subject) for concern in run.concerns)
        return run

    def introduce(self, choice: Choice, subject: str = "") -> None:
        opening = f"{subject}: " if subject else ""
        if choice.reason:
            self.messages.note(f"{opening}method {choice.method.name}: {choice.reason}")
        if sampler := choice.sampler:
            self.messages.note(f"{opening}params by {sampler.method.name}: {sampler.reason}")
        self.messages.note(*(opening + advice for advice in choice.advice()))

    def execute(self, choice: Choice, series: Series | Panel) -> Run:
        job = choice.job(series, self.options)
        saver = self.checkpoint.saver(self.label) if self.checkpoint else None
        if self.pool is None or (self.cluster and (saver or job.samples_params)):
            with progress_reporter(self.progress) as listener, reporting_to(listener):
                run = jobs.run(job, Services(saver, self.cluster))
        elif self.cluster:  # there are few such jobs, so each may have a worker's cores
            run = jobs.run_in(self.pool, job, saver)
        else:
            one_thread = dataclasses.replace(self.options, threads=1)
            run = jobs.run_in(self.pool, choice.job(series, one_thread), saver)
        self.messages.note(*run.notices)
        if choice.reason:
            run.details.setdefault("reason", choice.reason)
        return run

    def note_seed(self) -> None:
        """Before the run, so that even one that fails can be repeated."""
        if self.drew_seed:
            self.messages.note(f"drew the seed; repeat this run with --seed {self.options.seed}")

    def note_ignored_options(self, choices: Iterable[Choice]) -> None:
        read: set[str] = set()
        names: dict[str, None] = {}
        for choice in choices:
            read |= choice.options_read()
            inside = f" with {choice.filter.name} inside" if choice.filter else ""
            names[choice.method.name + inside] = None
        if ignored := [flag(name) for name in self.given if name not in read]:
            verb = "has" if len(ignored) == 1 else "have"
            self.messages.note(f"{listed(ignored)} {verb} no effect on {listed(names, 'or')} here")


@contextmanager
def running(
    request: Executing, checkpoint: Checkpoint | None = None, needs_seed: bool = True
) -> Iterator[Runner]:
    """A runner that is connected to any cluster, and saves any checkpoint however it ends."""
    runner = Runner.of(request, checkpoint, needs_seed)
    with ExitStack() as stack:
        if checkpoint:
            stack.enter_context(saving_at_the_end(checkpoint.flush_or_warn))
        if request.scheduler is None and request.client is None:
            yield runner
            return
        cluster = stack.enter_context(closing(_connect(request)))
        yield dataclasses.replace(runner, pool=cluster, cluster=cluster)
        if not cluster.jobs_sent:
            Messages().note("no part of this run was worth sending to the cluster")


def _connect(request: Executing) -> Cluster:
    from driftline.inference.execution.cluster import Cluster

    if request.client is None:
        return Cluster(request.scheduler)
    if request.scheduler is not None or not hasattr(request.client, "submit"):
        raise UsageError("give either a Dask client, or a scheduler's address as scheduler=")
    return Cluster(request.client)
