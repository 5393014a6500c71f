"""Random effects in differential equations, against their closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import driftline
from driftline.compiler.ir.evaluate import evaluate
from driftline.compiler.ir.graph import symbol
from driftline.compiler.ir.traversal import walk
from driftline.compiler.ode.linear import with_closed_forms

from support.models import program_of

pytestmark = pytest.mark.filterwarnings("ignore:This is the quadrature approximation")

PAIR = """param k ~ HalfNormal(1)
input u
state a, b
init {{ a = 1; b = 0 }}
step {{ d/dt a = {}
       d/dt b = k * a - 0.3 * b }}"""
INFUSION = """series column="patient"
time column="hour"
param typical ~ LogNormal(0, 1)
each param rate ~ LogNormal(log(typical), 0.4)
state amount
obs y
init { amount = 1 }
step { d/dt amount = 2 - rate * amount }
observe { y ~ LogNormal(log(amount), 0.2) }
"""


def is_stepped(program):
    return any(node.op == "solve" for node in walk(program.step.values.values()))


@pytest.mark.parametrize("rate", ["-k * a", "-0.3 * a", "u - k * a + b / 2", "1e25 * u - a", "u"])
def test_linear_equations_have_the_solver_s_solution(rate):
    program = program_of(PAIR.format(rate))
    closed = with_closed_forms(program)
    given = {state.symbol("state"): 2.0 + k for k, state in enumerate(program.states)}
    given |= {program.params[0].symbol("param"): 0.3, program.inputs[0].symbol("input"): 0.7}
    given |= {symbol("time"): 1.0, symbol("dt"): 2.5}
    assert is_stepped(program) and not is_stepped(closed)
    for name, value in program.step.values.items():
        assert evaluate(closed.step.values[name], given) == pytest.approx(evaluate(value, given))


@pytest.mark.parametrize("rate", ["-k * a * b", "-k * t * a", "-k * max(a, 1)", "(a > 1) - a"])
def test_other_equations_are_left_to_the_solver(rate):
    assert is_stepped(with_closed_forms(program_of(PAIR.format(rate))))


def amounts(rate, hours):
    return 2 / rate + (1 - 2 / rate) * np.exp(-rate * hours)


def test_the_likelihood_and_the_posterior_match_a_grid():
    rng, hours = np.random.default_rng(0), np.array([0, 0.5, 2, 6.0])
    y = rng.lognormal(np.log(amounts(rng.lognormal(0, 0.4, (5, 1)), hours)), 0.2)
    table = pd.DataFrame({"patient": np.arange(5).repeat(4), "hour": [*hours] * 5, "y": y.ravel()})
    logs = np.linspace(-4, 4, 801)
    own = stats.lognorm.pdf(y[:, None], 0.2, scale=amounts(np.exp(logs)[:, None], hours)).prod(2)

    def exact(centre):
        return np.log(own @ stats.norm.pdf(logs, centre, 0.4) * 0.01).sum()

    model = driftline.parse(INFUSION)
    likelihood = model.likelihood(table)
    assert likelihood({"typical": 1.0}) == pytest.approx(exact(0.0), abs=1e-6)
    slope = (exact(1e-5) - exact(-1e-5)) / 2e-5
    assert likelihood.gradient({"typical": 1.0})["typical"] == pytest.approx(slope, abs=1e-4)

    found, centres = model.fit(table, draws=200, seed=1), logs[300:501]
    masses = np.exp([exact(centre) for centre in centres]) * stats.norm.pdf(centres) * 0.01
    typical = found.parameters["typical"]
    assert abs(typical["mean"] - masses @ np.exp(centres) / masses.sum()) < 4 * typical["mcse"]
    assert abs(found.log_evidence - np.log(masses.sum())) < 4 * found.log_evidence_se + 1e-3
    gaps = np.log(found["3"].predicted["y"] / found["3"].paths["amount"])
    assert gaps.std() == pytest.approx(0.2, rel=4 / np.sqrt(2 * gaps.size))
