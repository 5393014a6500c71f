"""SMC²'s estimate of the time left, on a clock that counts the filters' work."""

import numpy as np

import driftline
from driftline.common import limits
from driftline.inference.filters.particle.bank import ParticleBank
from driftline.inference.parameters import adaptation
from driftline.inference.parameters.tuning import Tuner

MODEL = """
param a ~ Uniform(0, 1)
state x
obs y
init { x ~ Normal(0, 1) }
step { x' ~ Normal(a * x, 1) }
observe { y ~ Normal(x, 0.3) }
"""


def test_the_time_left_allows_for_the_particles_that_later_rows_will_need(monkeypatch):
    work, said, starts, advance, start = [0.0], [], [], ParticleBank.advance, Tuner.start

    def counted(bank, end, *rest):
        work[0] += len(bank) * bank.particles * (end - bank.row) * 1e-9
        advance(bank, end, *rest)

    monkeypatch.setattr(ParticleBank, "advance", counted)
    monkeypatch.setattr(limits, "clock", lambda: work[0])
    monkeypatch.setattr(adaptation, "expect", lambda left: said.append((work[0], left)))
    monkeypatch.setattr(Tuner, "start", lambda *a: starts.append(len(said)) or start(*a))
    y = np.random.default_rng(1).normal(size=70)
    driftline.parse(MODEL).fit({"y": y}, method="smc", filter="bootstrap", draws=100, seed=1)
    when, left = said[starts[-1] - 1]  # the last word before it started again
    assert len(starts) > 1 and 0.5 < left / (work[0] - when) < 2
