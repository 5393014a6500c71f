"""Find a round of points here, on threads or on a cluster, with the same numbers."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from contextvars import copy_context
from itertools import count

from driftline.compiler.ir.program import Program
from driftline.inference.core.job import Job, Workers
from driftline.inference.core.series import Integers
from driftline.inference.execution.errands import Errands
from driftline.inference.filters.threads import run_workers
from driftline.inference.parameters.profile.curves import Point, Task
from driftline.inference.parameters.profile.quantities import Quantity, quantity_of

Seeker = Callable[[Quantity, Task], Point]


class Rounds:
    """`build` makes a seeker for a job, and can be sent to another process. Points that are not
    `slow` stay on one thread, where they need not wait for Python's lock."""

    def __init__(
        self, job: Job, build: Callable[[Job], Seeker], slow: bool, cluster: Workers | None
    ) -> None:
        self._workers = job.options.workers if slow else 1
        self._errands = Errands(cluster, build, job) if cluster else None
        self._job = dataclasses.replace(job, options=dataclasses.replace(job.options, threads=1))
        self._build = build
        self._seekers: list[Seeker] = []

    def find(
        self, tasks: Sequence[Task], program: Program, quantities: Mapping[str, Quantity]
    ) -> list[Point]:
        """The `quantities` are functions of this program's params."""
        if self._errands:
            return self._errands.each(_seek, [(program, task) for task in tasks])
        threads = min(self._workers, len(tasks))
        self._seekers += [self._build(self._job) for _ in range(len(self._seekers), threads)]
        found: dict[int, Point] = {}
        numbers, context = count(), copy_context()  # so that the time limit holds on each thread

        def work(_sync: Integers, worker: int) -> None:
            while (k := next(numbers)) < len(tasks):
                quantity = quantities[tasks[k].label]
                found[k] = context.copy().run(self._seekers[worker], quantity, tasks[k])

        run_workers(work, threads)
        return [found[k] for k in range(len(tasks))]


def _seek(seeker: Seeker, program: Program, task: Task) -> Point:
    return seeker(quantity_of(program, task.label), task)
