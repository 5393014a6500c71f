"""Tables of inputs and `interpolate` give each method what a table merged by hand does."""

import numpy as np
import pytest

import driftline

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore")]

NAN = np.nan
HEAD = "time start=0, step=0.75\nparam a ~ Uniform(0, 1)\nstate x\ninput u, v\nobs y\n"
WALK = f"""{HEAD}event dose
init {{ x ~ Normal(u, 1) }}
on dose {{ x' = x + a * dose }}
step {{ x' ~ Normal(x + (a * u + 0.3 * u' + interpolate(v, t - a)) * dt, sqrt(dt)) }}
observe {{ y ~ Normal(x + interpolate(v), 1) }}
"""
CHAIN = f"""{HEAD}event dose
init {{ x ~ Bernoulli(sigmoid(u)) }}
on dose {{ x' = 1 - x }}
step {{ x' ~ Bernoulli(sigmoid(x + (a * u + interpolate(v, t - a)) * dt)) }}
observe {{ y ~ Normal(3 * x + interpolate(v), 1) }}
"""
FEEDBACK = WALK.replace("0.3 * u'", "0.3 * y")
DATA = {"t": [1, 2.5, 4, 7], "y": [3.0, 4, 5, 12]}
TABLES = [
    {"t": [-3, 0.3, 1.7, 2.5, 5.05], "u": [2, 1, -1, 3, 0.5]},
    {"t": [0, 3.3], "dose": [1, 2]},
]
CURVE = {"t": [-1, 0.8, 2, 4.4, 9], "v": [0, 1, -1, 0.5, 0]}
MERGED = {
    "t": [0, 0.3, 1, 1.7, 2.5, 3.3, 4, 5.05, 7],
    "y": [NAN, NAN, 3, NAN, 4, NAN, 5, NAN, 12],
    "u": [2, 1, 1, -1, 3, 3, 3, 0.5, 0.5],
    "dose": [1, 0, 0, 0, 0, 2, 0, 0, 0],
}
OWN, AT = [*TABLES, CURVE], {"a": 0.6}


@pytest.mark.parametrize(
    ("text", "method"), [(WALK, "kalman"), (WALK, "ukf"), (WALK, "laplace"), (CHAIN, "hmm")]
)
def test_likelihoods_and_gradients(text, method):
    model = driftline.parse(text)
    own = model.likelihood(DATA, inputs=OWN, filter=method)
    merged = model.likelihood(MERGED, inputs=CURVE, filter="hmm" if text is CHAIN else "kalman")
    assert own(AT) == pytest.approx(merged(AT), rel=1e-6)
    slope = (merged({"a": 0.60001}) - merged({"a": 0.59999})) / 2e-5
    assert own.gradient(AT)["a"] == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("text", [WALK, FEEDBACK], ids=["walk", "feedback"])
def test_particles(text):
    model = driftline.parse(text, set=AT)
    exact = model.smooth(DATA, inputs=OWN, method="kalman")
    drawn = model.smooth(DATA, inputs=OWN, method="smc", particles=20_000, seed=1)
    assert drawn.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.15)
    assert drawn.states["x"]["mean"] == pytest.approx(exact.states["x"]["mean"], abs=0.15)


def test_a_reopened_result_has_the_same_residuals(tmp_path):
    fresh = driftline.parse(WALK).filter(DATA, inputs=OWN, set=AT)
    fresh.save(tmp_path / "run.nc")
    reopened = driftline.open(tmp_path / "run.nc").residuals
    assert reopened.standardised["y"] == pytest.approx(fresh.residuals.standardised["y"])


@pytest.mark.pymc
@pytest.mark.parametrize("text", [WALK, CHAIN], ids=["walk", "chain"])
def test_pymc(text):
    def density(data, inputs):
        built = driftline.parse(text).to_pymc(data, inputs=inputs)
        point = {name: value + 0.3 for name, value in built.initial_point().items()}
        return built.compile_logp(mode="FAST_COMPILE")(point)

    assert density(DATA, OWN) == pytest.approx(density(MERGED, CURVE), rel=1e-10)
