"""A twisted filter for a step of counts, and proposals that follow a bend."""

import numpy as np
from scipy import stats

import driftline
from driftline import requests
from driftline.commands.tables import read_one
from driftline.common.options import Options
from driftline.inference.core.engine import random_keys
from driftline.inference.filters.twist.learning import learn_twist, may_twist
from driftline.inference.parameters.proposal import CrossedProposal, StudentTProposal
from driftline.inference.registry import ADAPTED

MODEL = """
time start=0, step=0.25
state n
obs y
init { n = 40 }
step { born ~ Poisson(1); lost ~ Binomial(n + born, 0.05); n' = n + born - lost }
observe { y ~ Poisson(n) }
"""
Y = [38, 40, 25, 12, 4, 2]  # a far faster fall than the model expects


def exact_log_likelihood():
    n = np.arange(120)
    step = stats.poisson.pmf(n - n[:, None], 1) @ stats.binom.pmf(n, n[:, None], 0.95)
    mass = (n == 40).astype(float)
    for y in Y:
        mass = mass @ np.linalg.matrix_power(step, 4) * stats.poisson.pmf(y, n)
    return np.log(mass.sum())


def test_tilted_counts_give_the_exact_likelihood_with_far_less_noise():
    program, rng = driftline.parse(MODEL).program, np.random.default_rng(1)
    data = {"time": np.arange(1, 7), "y": Y}
    series = read_one(program, data, requests.Compare(data)).series
    plain, theta = ADAPTED.new_engine(program, series, Options(seed=1)), np.zeros((1000, 1))
    assert may_twist(plain, tilts=True) and not may_twist(plain)
    found = []
    for engine in (plain, learn_twist(plain, theta[:1], rng).engine):
        bank = engine.start(theta, random_keys(rng, len(theta)), 32)
        bank.advance(len(engine.series))
        found.append(bank.log_likelihood - exact_log_likelihood())
    ratios = np.exp(found[1])
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.05
    assert found[1].std() < found[0].std() / 10


def test_a_mixture_draws_from_its_density_and_follows_a_bend():
    rng = np.random.default_rng(1)
    x = rng.normal(size=4000)
    z = np.column_stack([x, rng.normal(x**2, 0.2)])
    ess = []
    for proposal in (StudentTProposal(z, np.zeros(2)), CrossedProposal(z, np.zeros(2), rng)):
        a, b = (drawn := proposal.sample(20_000, rng)).T
        weights = stats.norm.pdf(a) * stats.norm.pdf(b, a**2, 0.2)
        weights /= np.exp(proposal.log_density(drawn))
        ess.append(weights.sum() ** 2 / (weights**2).sum())
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights)
    assert ess[1] > 3 * ess[0]
