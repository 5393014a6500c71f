"""ODSA's search against brute force, Viterbi, Kalman's smoother and the thesis's worked example."""

import itertools
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from driftline.common.errors import InferenceError, UsageError
from driftline.common.options import Options
from driftline.compiler.structure.trellis.blocks import odsa_obstacle
from driftline.compiler.structure.trellis.sources import STANDARD
from driftline.inference.states.odsa import search
from driftline.inference.states.odsa.beam import METRIC, VALUES
from driftline.inference.states.odsa.levels import cdf_of, optimal_levels
from driftline.inference.states.odsa.planner import USUAL, Planner

from support.enumeration import Paths
from support.gaussian import Joint
from support.models import program_of, run, series_of

LOTKA_VOLTERRA = (
    Path(__file__).parents[2] / "examples/lotka_volterra/lotka_volterra.ssm"
).read_text()
WALK = """
const q = 1.0; const r = 1.0; const first = 2.0; const keep = 0.9; const bend = 0.0
const lift = 1e3
state x
output twice = 2 * x
output root = sqrt(x + lift)
obs y
init { x ~ Normal(0, first) }
step { x' ~ Normal(keep * x + bend * sin(x), q) }
observe { y ~ Normal(x, r) }
"""
TANK = """
time step=1
input u
state mode, level
counter spent
obs y
init { mode ~ Bernoulli(0.4); level ~ Normal(mode, 1) }
step {
  mode' ~ Bernoulli(0.8 if mode else 0.3)
  w ~ Normal(u' * mode', 0.5 + 0.2 * abs(level))
  level' = 0.7 * level + w
  spent' = spent + mode' * dt
}
observe { glitch ~ Bernoulli(0.2); y ~ Normal(level + spent, 0.7 + glitch) }
"""


def odsa(text, series, set=None, **options):
    return run("smooth", text, series, "odsa", set, **options)


def warned(result):
    """The message of each warning, by its code."""
    return {concern.code: concern.message for concern in result.concerns}


def normal_levels(count):
    return list(zip(*optimal_levels(cdf_of(STANDARD), count)[:2], strict=True))


def walk_data(rows, q=1.0, r=1.0, keep=0.9, seed=0):
    rng, x = np.random.default_rng(seed), [0.0]
    for _ in range(rows - 1):
        x.append(keep * x[-1] + q * rng.normal())
    return np.array(x) + r * rng.normal(size=rows)


def smoothed_walk(y, q=1.0, r=1.0, first=2.0, keep=0.9):
    joint = Joint()
    x = joint.normal([0.0], first)
    for row, value in enumerate(y):
        x = joint.normal(keep * x, q) if row else x
        joint.row(x, joint.normal(x, r), value)
    return np.array([joint.condition(x) for x in joint.states])[..., 0].T


def test_the_worked_example_of_the_thesis():
    program = program_of(LOTKA_VOLTERRA, k=1, prey_var=9, predator_var=4)
    series = series_of([[nan, nan], [19.29, 26.41]])
    options = Options(1, max_states=10**6, gate=0.01, levels={"": 5, "w": 3})
    planner = Planner(program, 0, series, options, np.full((1, 2), 0.5))
    found = search.Search(program, series, planner.settings(np.ones(4), USUAL, {}))
    assert found.run() is None
    for row, node, metric in [(0, (15.87, 22.25), -3.5605), (1, (15.59, 20.92), -22.58)]:
        nodes = found.nodes(row)
        (own,) = nodes[np.isclose(nodes[:, VALUES:], node).all(axis=1)]
        assert own[METRIC] == pytest.approx(metric, abs=5e-3 if row else 2e-3)


@pytest.mark.parametrize("gate", [0.01, 0.9, 2.3])
def test_without_pruning_it_equals_brute_force(gate):
    """Coarse gates put several branches in one, so adding and competing are both exercised."""
    series = series_of([0.3, 2.9, 0.4, nan, 1.7], [0, 1, 1, 2, 3], [0, 1.5, 1.1, -1, 0.4])

    def merged(branches):
        total = Counter()
        for (mode, level, spent), p in branches:
            total[mode, round(level / gate) * gate, spent] += p
        return list(total.items())

    def step(state, t, u, next_u):
        mode, level, spent = state
        on, sd = 0.8 if mode else 0.3, 0.5 + 0.2 * abs(level)
        return merged(
            (
                (new, 0.7 * level + next_u[0] * new + sd * z, spent + new),
                p * (on if new else 1 - on),
            )
            for new, (z, p) in itertools.product((0, 1), normal_levels(3))
        )

    def density(state, row):
        y = series.observations[row, 0]
        return 1 if np.isnan(y) else stats.norm.pdf(y, sum(state[1:]), [0.7, 1.7]) @ [0.8, 0.2]

    first = merged(((m, m + z, 0), p * (0.6, 0.4)[m]) for m in (0, 1) for z, p in normal_levels(3))
    paths = Paths(series, first, step, density, lambda state: (*state[:2], 0))
    result = odsa(TANK, series, gate=gate, levels=3, max_states=2**31 - 1)
    assert result.details["metric"] == pytest.approx(np.log(paths.joint().max()), abs=1e-10)
    found = np.column_stack(list(result.best_path.values()))
    assert_allclose(found, paths.states[paths.joint().argmax()], atol=1e-12)


@pytest.mark.parametrize("states", [1, 7, 60])
def test_pruning_keeps_exactly_the_best_gates(states):
    y, beam, levels = walk_data(10), {None: (0.0, [])}, normal_levels(300)
    for value in y:
        children = {}
        for x, (metric, past) in beam.items():
            total = Counter()
            for z, p in levels:
                total[round((2 * z if x is None else 0.9 * x + np.sin(x) + z) / 0.03) * 0.03] += p
            for new, p in total.items():
                child = (
                    metric + np.log(p / np.sqrt(2 * np.pi)) - (value - new) ** 2 / 2,
                    [*past, new],
                )
                children[new] = max(child, children.get(new, child))
        beam = dict(sorted(children.items(), key=lambda item: item[1], reverse=True)[:states])
    result = odsa(WALK, y, {"bend": 1}, gate=0.03, levels=300, max_states=states)
    metric, path = max(beam.values())
    assert result.details["metric"] == pytest.approx(metric)
    assert_allclose(result.best_path["x"], path, atol=1e-12)


def test_pausing_and_growing_change_nothing(monkeypatch):
    series, reports = series_of(walk_data(12), steps=[0] + [2] * 11, inputs=np.ones(12)), []
    usual = odsa(TANK, series, levels=9, max_states=80)
    least = {"FIRST_ROOM": 2, "FIRST_QUOTA": 1, "NUMBERS_IN_A_CHUNK": 1, "SECONDS_IN_A_CALL": 0}
    for name, value in least.items():
        monkeypatch.setattr(search, name, value)
    slow = odsa(TANK, series, levels=9, max_states=80, progress=lambda *at: reports.append(at))
    assert len(reports) > 1000
    assert slow.details == usual.details
    assert_array_equal(slow.best_path["level"], usual.best_path["level"])


def test_it_is_viterbi_on_a_hidden_markov_model_with_no_flags():
    text = """
    state n
    obs y
    init { n ~ Categorical([0.1, 0.2, 0.3, 0.4]) }
    step { kept ~ Binomial(n, 0.7); born ~ Bernoulli(0.4); n' = min(kept + born, 3) }
    observe { y ~ Poisson(0.3 + 2.1 * n) }
    """
    y, n = np.random.default_rng(1).poisson(3, 300), np.arange(4)
    moves = np.zeros((4, 4))
    for old, kept, born in itertools.product(n, n, (0, 1)):
        moves[old, min(kept + born, 3)] += stats.binom.pmf(kept, old, 0.7) * (0.6, 0.4)[born]
    fits = stats.poisson.logpmf(y[:, None], 0.3 + 2.1 * n)
    with np.errstate(divide="ignore"):
        moves, first = np.log(moves), np.log([0.1, 0.2, 0.3, 0.4])
    best = first + fits[0]
    for fit in fits[1:]:
        best = (best[:, None] + moves).max(axis=0) + fit
    result = odsa(text, y)
    path = result.best_path["n"].astype(int)
    own = first[path[0]] + moves[path[:-1], path[1:]].sum() + fits[np.arange(300), path].sum()
    assert [own, result.details["metric"]] == pytest.approx([best.max()] * 2)
    assert not result.concerns


def test_finer_gates_with_several_levels_each_approach_the_kalman_smoother():
    y = walk_data(40)
    mean, sd = smoothed_walk(y)
    errors = [
        np.sqrt(np.mean((odsa(WALK, y, gate=gate, levels=n).best_path["x"] - mean) ** 2 / sd**2))
        for gate, n in [(1.0, 15), (0.4, 151), (0.15, 2001)]
    ]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.15


@pytest.mark.parametrize(
    "known",
    [{"q": 1, "r": 1}, {"q": 1e-10, "r": 3e-10, "first": 1e-9}, {"q": 0.02, "r": 1, "keep": 1}],
)
def test_with_no_flags_it_is_near_the_kalman_smoother(known):
    y = walk_data(40, known["q"], known["r"])
    y[[0, 7, 8, 9, 39]] = nan
    (mean, sd), result = smoothed_walk(y, **known), odsa(WALK, y, known)
    assert (abs(result.best_path["x"] - mean) < 0.2 * sd).all()
    assert_array_equal(result.best_path["twice"], 2 * result.best_path["x"])
    assert not result.concerns


def test_it_searches_again_with_more_levels_for_a_precise_observation():
    y = walk_data(12, r=0.002)
    result = odsa(WALK, y, {"r": 0.002})
    assert_allclose(result.best_path["x"], y, atol=0.005)
    assert not result.concerns


def test_params_join_the_state_and_reach_the_joint_mode():
    text = """
    time step=0.5
    param rate ~ Normal(0.5, 1)
    param half_life = log(2) / rate
    state x
    obs y
    init { x ~ Normal(10, 3) }
    step { d/dt x = -rate * x }
    observe { y ~ Normal(x, 0.05) }
    """
    t = np.arange(12.0)
    y = 12 * np.exp(-0.23 * t) + np.random.default_rng(0).normal(0, 0.05, 12)
    series = series_of(y, steps=[0] + [2] * 11)
    mode = optimize.least_squares(
        lambda v: [v[0] - 0.5, (v[1] - 10) / 3, *(y - v[1] * np.exp(-v[0] * t)) / 0.05], [0.2, 12]
    )
    sd, result = np.sqrt(np.diag(np.linalg.inv(mode.jac.T @ mode.jac))), odsa(text, series)
    assert (abs([result.best_path[name][0] for name in ("rate", "x")] - mode.x) < 0.5 * sd).all()
    assert_allclose(result.best_path["half_life"], np.log(2) / result.best_path["rate"][0])
    assert not result.concerns
    coarse = odsa(text, series, levels={"rate": 9, "x": 101}, gate=0.01)
    assert coarse.best_path["rate"][0] == pytest.approx(0.5 - 0.3310, abs=1e-4)
    assert "'rate' is only the best level" in warned(coarse)["coarse-constant"]


def test_a_param_gets_a_warning_only_if_it_sets_a_noise():
    text = WALK.replace("const q = 1.0", "param q ~ HalfNormal(1); const noisy = 1.0").replace(
        "bend * sin(x), q)", "(1 - noisy) * q, 1 + noisy * (q - 1))"
    )
    as_noise, as_drift = (odsa(text, walk_data(10), {"noisy": n}, max_states=200) for n in (1, 0))
    assert "The size of a noise depends on 'q'." in warned(as_noise)["noise-from-path"]
    assert "noise-from-path" not in warned(as_drift)


OUTLIER, JUMP = 20 * (np.arange(60) == 36), 15 * (np.arange(60) >= 36)


@pytest.mark.parametrize(
    ("code", "words", "sound", "change"),
    [
        ("track-lost", "most of all at row 37 ", {"max_states": 50}, {"added": OUTLIER}),
        ("track-lost", "cannot keep up", {"levels": 3}, {"added": JUMP}),
        ("coarse-gate", "The gate of 'x' is 5", {"gate": 0.5, "levels": 9}, {"gate": 5}),
        ("path-nearly-pruned", "probably pruned", {"gate": 0.01, "levels": 101}, {"max_states": 8}),
        ("output-undefined", "'root' is not a finite", {"levels": 9}, {"set": {"lift": 0}}),
    ],
)
def test_one_change_to_a_sound_run_brings_its_warning(code, words, sound, change):
    def warnings(added=0, **options):
        return warned(odsa(WALK, walk_data(60) + added, **options))

    assert not warnings(**sound)
    assert words in warnings(**sound | change)[code]


def test_faults_name_their_row():
    text = """
    const cut = -9.0; const stretch = 0.0
    state x
    obs y
    init { x ~ Normal(0, 1) }
    step { x' ~ Normal(x * [1, 1][floor(stretch * t)], x - cut) }
    observe { y ~ Uniform(x - 1, x + 1) }
    """
    with pytest.raises(InferenceError, match=r"no path survives row 2 .*'y' is impossible"):
        odsa(text, [0, 500, 0], levels=5)
    with pytest.raises(InferenceError, match=r"at row 4 .*index"):
        odsa(text, [nan] * 5, {"stretch": 1}, levels=5)
    assert not warned(odsa(text, [nan] * 2, levels=4))
    dropped = warned(odsa(text, [nan] * 2, {"cut": 0}, levels=4))["out-of-range"]
    assert "50% of the branches' probability was dropped at row 2" in dropped


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"levels": {"brith": 3}}, "did you mean 'birth'"),
        ({"gate": {"pray": 1}}, "did you mean 'prey'"),
        ({"gate": {"zzz": 1}}, "choose from 'prey' or 'predator'"),
        *(({"gate": bad}, "--gate cannot be") for bad in (0, -1, nan, np.inf, "1", [1], True)),
        *(({"levels": bad}, "--levels cannot be") for bad in (0, 2.5, nan, {"w": None})),
        ({"levels": {"": 5, "w": 1000}}, "coarsen 'w', as in --levels w="),
        ({"levels": 10**400}, "coarsen"),
        ({"levels": {"": 1, "birth": 6000}}, "at most 5,000"),
        ({"levels": {"": 20, "prey": 200}, "max_states": 10**6}, "lower --max-states, or coarsen"),
    ],
)
def test_bad_flags_are_refused_at_once(flags, words):
    with pytest.raises(UsageError, match=words):
        odsa(LOTKA_VOLTERRA, np.full((5000, 2), 22.0), **flags)


def test_too_many_draws_are_an_obstacle():
    text = "state x\nobs y\ninit { x = 0 }\nstep {\nw[50] ~ Normal(0, 1); x' = sum(w) }\n"
    assert odsa_obstacle(program_of(text + "observe { y ~ Normal(x, 1) }")).span.line == 5
