"""Put a question to one series or many, here or on a cluster, with or without a checkpoint.

Each of those is imported only when it is asked for, to keep the start quick.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any

from driftline import runs
from driftline.common.errors import UsageError
from driftline.common.messages import Messages

if TYPE_CHECKING:
    from driftline.commands.checkpoints.checkpoint import Checkpoint
    from driftline.commands.stream import OnlineFilter
    from driftline.model import Model, Settings
    from driftline.questions import Question


def answer(
    model: Model,
    set: Settings,
    keywords: Mapping[str, Any],
    ask: Callable[..., Any],
    tables: Mapping[str, Any],
    allowed: Sequence[str] = runs.RUNNING,
    job: tuple[str, str] | None = None,
) -> Any:
    """`ask(question, **tables)`, once for each series of the first table if `by` is given.

    `job` is the task and the method, where there is one of each.
    """
    keywords = dict(keywords)
    by, scheduler = keywords.pop("by", None), pop_scheduler(keywords)
    if keywords.get("checkpoint") is not None and not (job and job[0] in ("filter", "fit")):
        raise UsageError("only filter and fit can use a checkpoint", hint="leave it out")
    checkpoint, keywords = _opened(keywords)
    question = model.question(set, keywords, allowed)

    def put() -> Any:
        with on_cluster(question.request, scheduler, whole_runs=by is not None) as request:
            placed = dataclasses.replace(question, request=request)
            if by is None:
                return _one_series(placed, ask, tables, checkpoint)
            from driftline.commands.each_series import each_series

            return each_series(placed, str(by), ask, tables, checkpoint)

    if not (checkpoint and job):
        return put()
    from driftline.commands.checkpoints.stopping import saving_at_the_end
    from driftline.inference.jobs import settle

    runs.require_method(*job, question.program)
    method, _ = settle(*job, question.program)
    if method == "nuts" and by is None:
        raise UsageError(
            "nuts cannot resume part of a run, so it takes --checkpoint only with --by",
            hint="leave out --checkpoint, or use --method smc or pmmh",
        )
    checkpoint.claim(question, job[0], method=method, by=by, all_steps=question.request.all_steps)
    resumed = Messages()
    resumed.note(*checkpoint.notices())
    with saving_at_the_end(checkpoint.flush):
        result = put()
    result.notices += resumed.notices
    return result


def online(
    model: Model, method: str, set: Settings, keywords: Mapping[str, Any], name: str
) -> OnlineFilter:
    from driftline.commands.stream import OnlineFilter

    checkpoint, keywords = _opened(keywords)
    return OnlineFilter(model.question(set, keywords, runs.OPTIONS), method, checkpoint, name)


def pop_scheduler(keywords: dict[str, Any]) -> Any:
    """An address, a Dask client or None."""
    address, client = keywords.pop("scheduler", None), keywords.pop("client", None)
    if client is not None and (address is not None or not hasattr(client, "submit")):
        raise UsageError("give either a Dask client, or a scheduler's address as scheduler=")
    return address if client is None else client


@contextmanager
def on_cluster(request: runs.Request, scheduler: Any, whole_runs: bool) -> Iterator[runs.Request]:
    """Unless there are many `whole_runs` to send, a run may spread its own filters."""
    if scheduler is None:
        yield request
        return
    from driftline.inference.execution.cluster import Cluster

    with closing(Cluster(scheduler)) as cluster:
        options = dataclasses.replace(request.options, cluster=None if whole_runs else cluster)
        yield dataclasses.replace(request, options=options, pool=cluster)
        if not cluster.jobs_sent:
            Messages().note("no part of this run was worth sending to the cluster")


def _opened(keywords: Mapping[str, Any]) -> tuple[Checkpoint | None, dict[str, Any]]:
    rest = dict(keywords)
    if (path := rest.pop("checkpoint", None)) is None:
        return None, rest
    from driftline.commands.checkpoints.checkpoint import Checkpoint

    checkpoint = Checkpoint(path)
    return checkpoint, checkpoint.with_seed(rest)


def _one_series(
    question: Question,
    ask: Callable[..., Any],
    tables: Mapping[str, Any],
    checkpoint: Checkpoint | None,
) -> Any:
    if checkpoint:
        options = dataclasses.replace(question.request.options, saver=checkpoint.saver())
        request = dataclasses.replace(question.request, options=options)
        question = dataclasses.replace(question, request=request)
    return ask(question, **tables)
