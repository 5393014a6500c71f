"""Small random models that mix the language's features: both back ends give one log density, and
NUTS has a point to start from."""

import numpy as np
import pytest

from driftline.compiler.ir.evaluate import evaluate
from driftline.compiler.ir.graph import symbol
from driftline.compiler.ir.program import LEAVES_ROW, START

from support.models import program_of, series_of
from support.pymc_models import Built

pytestmark = pytest.mark.pymc
TIME = np.array([0, 0.5, 2, 3, 4])  # every step ends at a row, so the rows show the whole path
COLUMNS = {"u": [0.3, -0.2, 0, 0.5, 0.1], "dose": [0, 0.4, 0, 0.2, 0]}
PRIORS = [
    "Normal(a, s)",
    "Uniform(a, a + 2)",
    "Truncated(Normal(0, 1), lower=a)",
    "Truncated(StudentT(4, a, s), upper=a + s)",
    "Truncated(Gamma(2, s), lower=s, upper=3 * s)",
    "VonMises(a, 800 * s)",
    "WrappedNormal(a, s)",
    "Uniform(0, 2) period=2",
    "NormalMixture([0.4, 0.6], [a, 1], s)",
]
MEANS = ["0.5 * x + b", "sin(x) + u * dt", "x if u > 0 else b", "tanh(z) + c / 9", "cos(t + b) * u"]
DRAWS = [
    "Normal({m}, s * sqrt(dt))",
    "StudentT(5, {m}, s)",
    "Laplace({m}, s)",
    "LogNormal(tanh({m}), s)",
    "Gamma(3, exp(-tanh({m})))",
    "Beta(2, 1 + exp({m}))",
    "Uniform(({m}) - 1, ({m}) + s)",
    "VonMises({m}, 1000)",
    "WrappedNormal({m}, s)",
    "NormalMixture([0.3, 0.7], [{m}, 0], s)",
    "Truncated(Normal({m}, s), lower=b)",
    "Truncated(Cauchy({m}, s), x - 1, x + 2)",
    "Truncated(LogNormal({m}, s), upper=2)",
]
FLOWS = ["z' = 0.8 * z + x * dt", "z' = max(z, x) - s", "d/dt z = x - s * z"]
COUNTERS = ["counter c", "counter c every=2", "state c"]
EVENTS = [
    "",
    "event dose; on dose { z' = z + dose * s }",
    "event dose; on dose { c' = 0; z' = z * dose }",
]
READINGS = [
    "y ~ Normal({m}, s)",
    "y ~ Poisson(exp({m}))",
    "y ~ NegativeBinomial(exp({m}), s)",
    "y ~ Binomial(5, sigmoid({m}))",
    "y ~ VonMises({m}, 750)",
    "y ~ Truncated(Normal({m}, 0.05), lower=1)",
    "y ~ Truncated(Poisson(exp({m})), lower=1)",
    "y ~ Truncated(NegativeBinomial(exp({m}), s), 1, 4)",
    "y ~ Truncated(NormalMixture([0.5, 0.5], [{m}, 0], s), lower=0)",
    "v ~ Normal({m}, s); y = max(round(v), 1)",
    "v ~ NormalMixture([0.5, 0.5], [{m}, 0], s); y = floor(v)",
    "v ~ Laplace({m}, s); y = exp(v)",
]


def random_model(rng):
    def pick(options):
        return str(rng.choice(options)).replace("{m}", rng.choice(MEANS))

    counter = pick(COUNTERS)
    return f"""param a ~ Normal(0, 1); param s ~ LogNormal(-0.5, 0.3); param b ~ {pick(PRIORS)}
    state x; state z {pick(["", "period=3"])}; {counter}; input u; obs y
    init {{ x ~ Normal(0.5, s); z = b; {"c = 0" if counter == "state c" else ""} }}
    {pick(EVENTS)}
    step {{ x' ~ {pick(DRAWS)}; {pick(FLOWS)}; c' = c + abs(x) * dt }}
    observe {{ {pick(READINGS).replace(" * dt", "")} }}"""


def log_density(program, found, readings):
    """By Driftline's own expressions, given the params and the path of `x` that PyMC `found`."""
    values = program.known | {p.symbol("param"): found[p.name] for p in program.params}

    def score(draw, value):
        values[draw.value] = value
        return float(evaluate(draw.distribution.log_density(draw.value), values))

    total = sum(score(prior, values[prior.value]) for prior in program.priors)
    for row, time in enumerate(TIME):
        block = program.step if row else program.init
        if row:
            values |= {symbol("next_time"): time, symbol("dt"): time - TIME[row - 1]}
            values |= {u.symbol("next_input"): COLUMNS[u.name][row] for u in program.inputs}
            values |= {START: TIME[0], LEAVES_ROW: 1}
            values |= {state.symbol("state"): 0 for state in program.states if state.counter}
        total += score(block.draws[0], found["x"][row])
        values |= {
            v.symbol("state"): evaluate(block.values[v.name], values) for v in program.states
        }
        values |= {u.symbol("input"): COLUMNS[u.name][row] for u in program.inputs}
        values[symbol("time")] = time
        for state in program.states:
            assert found[state.name][row] == pytest.approx(values[state.symbol("state")], abs=1e-5)
        if not np.isnan(readings[row]):
            total += score(program.observe.draws[0], readings[row])
    return total


def unknowns(values):
    return [values[name] for name in "asbx"]


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.study) for seed in range(4, 200))]
)
def test_the_back_ends_agree_and_nuts_can_start(seed):
    rng = np.random.default_rng(seed)
    text = random_model(rng)
    print(text)
    program, readings = program_of(text), [1, 2, np.nan, 1, 3]
    inputs = np.transpose([COLUMNS[u.name] for u in program.inputs])
    built = Built(text, series_of(readings, TIME, inputs), centred=bool(rng.integers(2)))
    assert np.isfinite(built.logp(built.start)) and np.isfinite(built.gradient(built.start)).all()
    point = built.point(seed, reach=0.1)
    expected = log_density(program, built.values(point), readings)
    assert built.density(point, unknowns) == pytest.approx(expected, rel=1e-5, abs=1e-4)
