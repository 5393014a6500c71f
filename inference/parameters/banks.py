"""Run the filters inside a method for params: from a journal, on a cluster, or here.

Until its last rows, such a method may read nothing of these banks but their likelihoods.
"""

from __future__ import annotations

import numpy as np

from driftline.inference.core.engine import Bank, Engine, random_keys
from driftline.inference.core.job import Job, Services
from driftline.inference.core.series import Floats
from driftline.inference.execution.journal import Journal


def start_bank(engine: Engine, theta: Floats, rng: np.random.Generator, particles: int) -> Bank:
    bank = engine.start(theta, random_keys(rng, len(theta)), particles)
    if (saver := engine.plain.services.saver) and saver.journal:
        saver.journal.enrol(bank)
    return bank


def advance_bank(bank: Bank, end: int) -> None:
    options = bank.engine.plain.services
    journal = options.saver.journal if options.saver else None
    if bank.row >= end or (journal and journal.replay(bank, end)):
        return
    if options.cluster:
        from driftline.inference.execution.spreading import spread

        spread(bank, end, options.cluster)
    else:
        bank.advance(end)
    if journal:
        journal.record(bank)


def inner_engine(job: Job, services: Services) -> Engine:
    engine = job.inner_engine()
    engine.services = services
    if saver := services.saver:
        saver.journal = Journal(saver, job.series)
    return engine
