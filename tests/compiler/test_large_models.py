"""Models with many named states or a long season: their answers, and the size of their code."""

from functools import partial

import numpy as np
import pytest

from driftline.common.errors import DriftlineError
from driftline.compiler.codegen.memory import lay_out
from driftline.compiler.codegen.roll import roll
from driftline.compiler.ir import arrays, graph
from driftline.compiler.ir.evaluate import evaluate
from driftline.compiler.ir.graph import apply, concat, symbol, where
from driftline.compiler.ir.traversal import walk
from driftline.compiler.kernels import module
from driftline.compiler.kernels.adjoint.recipes import adjoint_module
from driftline.compiler.kernels.gaussian.recipes import gaussian_module
from driftline.compiler.kernels.particle import particle_module
from driftline.compiler.structure.gaussian.suitability import gaussian_obstacle

from support.gaussian import Joint
from support.models import program_of, run, series_of


def each(n, line):
    return "\n".join(line.format(k=k, next=(k + 1) % n, last=(k - 1) % n) for k in range(n))


def ring(n, link=""):
    return f"""
    param sd ~ HalfNormal(1)
    {each(n, "state x{k}")}
    {each(n, "obs y{k}")}
    init {{ {each(n, "x{k} ~ Normal({k}, 2)")} }}
    step {{ {each(n, f"x{{k}}' ~ Normal(0.5 * x{{k}} + {{k}} / 50 * {link}(x{{next}}), sd)")} }}
    observe {{ {each(n, "y{k} ~ Normal(x{k} - x{last} / 4, 1)")} }}
    """


def compartments(n):
    total = " + ".join(f"x{k}" for k in range(n))
    return f"""
    input leak[{n}]
    {each(n, "state x{k}")}
    obs y
    init {{ {each(n, "x{k} ~ Poisson(20 + {k})")} }}
    step {{
        total = {total}
        {each(n, "moved{k} ~ Binomial(x{k}, leak[{k}] + x{next} / total)")}
        {each(n, "x{k}' = x{k} - moved{k} + moved{last}")}
    }}
    observe {{ y ~ Poisson(x0 + 1) }}
    """


def season(n, start="s ~ Flat()"):
    return f"""
    param sd ~ HalfNormal(1)
    state s[{n - 1}]
    obs y
    init {{ {start} }}
    step {{ e ~ Normal(0, sd); s' = concat(e - sum(s), s[:-1]) }}
    observe {{ y ~ Normal(s[0], 1) }}
    """


@pytest.mark.parametrize("seed", range(20))
def test_rolling_keeps_the_value_of_every_expression(seed):
    rng, count = np.random.default_rng(seed), 14
    columns = [
        [symbol("state", f"{k} of {j}", shape) for k in range(count)]
        for j, shape in enumerate([(), (), (3,), (2, 3)])
    ]
    symbols = [node for column in columns for node in column]
    forms = [
        lambda a, b: a * b,
        lambda a, b: apply("sin", a) - b * rng.integers(-1, 3),
        lambda a, b: where((a > 0) | (b < 1), a, rng.normal()),
        lambda a, b: arrays.total(concat([a, b])[::-1][:2]),
        lambda a, b: (a < b) if rng.random() < 0.9 else a + b,
    ]
    for _ in range(12):
        left, right = (columns[k] for k in rng.integers(len(columns), size=2))
        form, shift = forms[rng.integers(len(forms))], rng.integers(2)
        right = [sum(right)] * count if rng.random() < 0.2 else right[shift:] + right[:shift]
        columns.append([*map(form, left, right)])
    results = [graph.number(node) for column in columns for node in column]
    results = [results[k] for k in rng.permutation(len(results))] if seed % 2 else results
    places, memory = lay_out("x", symbols, False), rng.normal(size=11 * count)
    (rolled,), joined = roll([results], places.__getitem__)
    values = {node: memory[at.offsets] for node, at in (places | joined).items()}
    expected = evaluate(concat(results), values)
    np.testing.assert_allclose(evaluate(rolled, values), expected, rtol=1e-9, atol=1e-9)
    assert len(walk([rolled])) < len(walk(results))


def test_many_named_states_have_the_exact_filter():
    n, rng = 20, np.random.default_rng(0)
    data = np.where(rng.random((4, n)) < 0.2, np.nan, rng.normal(size=(4, n)))
    eye, joint = np.eye(n), Joint()
    moves = 0.5 * eye + np.arange(n)[:, None] / 50 * np.roll(eye, 1, axis=1)
    x = joint.normal(np.arange(n), 2 * eye)
    for row in data:
        joint.row(x, joint.normal(x - np.roll(x, 1, axis=0) / 4, eye), row)
        x = joint.normal(moves @ x, 0.7 * eye)
    found = run("filter", ring(n), data, "kalman", {"sd": 0.7})
    assert found.log_likelihood == pytest.approx(joint.log_likelihood, rel=1e-10)
    summaries = [[state.mean, state.sd] for state in found.states.values()]
    np.testing.assert_allclose(np.moveaxis(summaries, 0, -1), joint.filtered(), rtol=1e-8)


def test_a_long_season_with_a_singular_start_has_the_exact_filter():
    n, data, joint = 110, np.random.default_rng(1).normal(size=5), Joint()
    s = joint.normal(np.zeros(n - 1), np.ones((n - 1, 1)))
    for value in data:
        joint.row(s, joint.normal(s[:1], 1.0), value)
        s = np.vstack([joint.normal(-s.sum(0, keepdims=True), 0.7), s[:-1]])
    found = run("filter", season(n, "z ~ Normal(0, 1); s = z"), data, "kalman", {"sd": 0.7})
    assert found.log_likelihood == pytest.approx(joint.log_likelihood, rel=1e-8)
    np.testing.assert_allclose(found.states["s"].sd, joint.filtered()[1], rtol=1e-7)


def test_rolled_kernels_draw_the_same_numbers_and_blame_the_same_line(monkeypatch):
    n, leaks = 5, np.full((3, 5), 0.1)
    spoilt = np.where(np.arange(n) >= 3, 2.0, leaks)

    def answers(most_named):
        monkeypatch.setattr(module, "MOST_NAMED_IN_TILES", most_named)
        rows = partial(series_of, [20, 25, 18])
        states = run("filter", compartments(n), rows(inputs=leaks), "bootstrap").states
        with pytest.raises(DriftlineError, match="moved3") as caught:
            run("filter", compartments(n), rows(inputs=spoilt), "bootstrap")
        return [[state.mean, state.sd] for state in states.values()], str(caught.value)

    monkeypatch.setattr(module, "LEAST_TERMS", n)
    (rolled, message), (plain, plain_message) = answers(most_named=0), answers(most_named=100)
    np.testing.assert_allclose(rolled, plain, rtol=1e-12)
    assert message == plain_message


def test_rolled_rates_keep_their_pulses(monkeypatch):
    monkeypatch.setattr(module, "MOST_NAMED_IN_TILES", 0)
    model = f"""
    {each(5, "const opens{k} = {k} / 10")}
    {each(5, "state x{k}")}
    init {{ {each(5, "x{k} = 0")} }}
    step {{ {each(5, "d/dt x{k} = 1000 * (t > opens{k} and t < opens{k} + 0.001) - x{k}")} }}
    """
    states = run("filter", model, [[], []], "bootstrap", particles=1).states
    exact = 1000 * np.expm1(0.001) * np.exp(np.arange(5) / 10 - 1)
    np.testing.assert_allclose([state.mean[1] for state in states.values()], exact, rtol=1e-6)


WRITERS = {
    "smoother": (ring, lambda program: gaussian_module("kalman", program, linked=True)),
    "ukf": (partial(ring, link="sin"), lambda program: gaussian_module("ukf", program)),
    "gradient": (partial(ring, link="sin"), lambda program: adjoint_module("ekf", program)),
    "smc": (compartments, lambda program: particle_module(program, False, True, True)),
    "season": (season, lambda program: gaussian_module("kalman", program)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_code_stays_as_long_and_the_work_of_writing_it_grows_linearly(name, monkeypatch):
    monkeypatch.setattr(module, "MOST_NAMED_IN_TILES", module.MOST_NAMED)
    (model, write), made, make = WRITERS[name], [], graph.make
    monkeypatch.setattr(graph, "make", lambda *a, **k: made.append(1) or make(*a, **k))

    def sizes(n):
        made.clear()
        program = program_of(model(n))
        gaussian_obstacle("ukf", program)
        return write(program).module.source.count("\n"), len(made)

    (lines, nodes), (more_lines, more_nodes) = sizes(17), sizes(34)
    assert more_lines < 1.2 * lines
    assert more_nodes < 2.2 * nodes
