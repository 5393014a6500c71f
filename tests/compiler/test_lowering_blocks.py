"""Whole models, lowered and then evaluated against NumPy written by hand."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from driftline.common.errors import Source, UsageError
from driftline.compiler.compile import compile_model
from driftline.compiler.ir.evaluate import evaluate
from driftline.compiler.ir.traversal import symbols_in

MITES = """
time column="day", start=0, step=1
const r = 0.11; const c = 0.35; const u = 0.09
const sigma = 0.321; const eps = 0.079; const eta = 0.106
param q0 ~ Normal(0, 1)
state prey, predator
obs prey_seen, predator_seen
init { prey = 0.1362; predator = 0.0004 }
step {
  dw[3] ~ Normal(0, sqrt(dt))
  eaten = prey * predator * (q0 * dt + sigma * dw[0])
  prey' = prey + r * prey * (1 - prey) * dt - eaten + eps * prey * dw[1]
  predator' = predator + c * eaten - u * predator * dt + eta * predator * dw[2]
}
observe {
  prey_seen ~ Gamma(mu=prey, var=1e-4)
  predator_seen ~ Gamma(mu=predator, var=1e-4)
}
"""


def lower(text, **settings):
    return compile_model(Source(text), settings)


def value(program, node, **given):
    """Symbols are given by name: `dw` for a draw, `u_next` for u', and `time` for t."""
    values = dict(program.known)
    for symbol in symbols_in([node]):
        role, name = symbol.attr
        if symbol not in values:
            name = program.names[symbol] + "_drawn" if role == "draw" else name or role
            values[symbol] = given[name + "_next" * (role == "next_input")]
    return evaluate(node, values)


def stepped(program, **given):
    return {name: value(program, node, **given) for name, node in program.step.values.items()}


def passes(program, block, **given):
    return all(value(program, check.holds, **given) for check in block.checks)


def rk4(f, t, x, h):
    k1 = f(t, x)
    k2 = f(t + h / 2, x + h / 2 * k1)
    k3 = f(t + h / 2, x + h / 2 * k2)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(t + h, x + h * k3))


def test_the_mite_model():
    program = lower(MITES)
    x, y, q, h, dw = 0.3, 0.05, 1.9, 0.5, [0.1, -0.2, 0.4]
    eaten = x * y * (q * h + 0.321 * dw[0])
    after = stepped(program, prey=x, predator=y, q0=q, dt=h, dw_drawn=dw)
    assert_allclose(after["prey"], x + 0.11 * x * (1 - x) * h - eaten + 0.079 * x * dw[1])
    assert_allclose(after["predator"], y + 0.35 * eaten - 0.09 * y * h + 0.106 * y * dw[2])
    clock = program.clock
    assert (clock.column, clock.start, clock.step) == ("day", 0, 1)
    assert (clock.reads_dt, clock.reads_time) == (True, False)
    seen = program.observe.draws[0]
    assert seen.observed[0].name == "prey_seen"
    assert_allclose(value(program, seen.distribution.alpha, prey=x), x * x / 1e-4)


def test_a_changed_const_leaves_the_graph_as_it_was():
    first, second = lower(MITES), lower(MITES, r=0.5)
    assert first.step.values["prey"] is second.step.values["prey"]


def test_a_plain_name_is_the_old_value_in_any_order():
    program = lower("state a, b, c\ninit {a=0;b=0;c=0}\nstep { a' = b; b' = a; c' = a' + a }")
    assert stepped(program, a=1, b=10) == {"a": 10, "b": 1, "c": 11}


def test_times_and_inputs_at_departure_and_arrival():
    program = lower("input u\nstate x[5]\ninit { x = u + t }\nstep { x' = [t, t', dt, u, u'] }")
    after = stepped(program, time=1, next_time=3, dt=2, u=5, u_next=7)
    assert after["x"].tolist() == [1, 3, 2, 5, 7]
    assert value(program, program.init.values["x"], u=5, time=1).tolist() == [6] * 5


def test_elements_set_in_pieces_and_read_as_they_are_set():
    program = lower("""state M[2, 3]
        init { M = 0 }
        step {
          M'[1, ::-1] = M[0]
          M'[0, [2, 0]] ~ Normal(M'[1, 0], 1)
          M'[0, 1] = M'[0, 0] + M'[1][2]
        }""")
    old = np.arange(6.0).reshape(2, 3) + 1
    assert stepped(program, M=old, M_drawn=[70, 80])["M"].tolist() == [[80, 81, 70], [3, 2, 1]]
    assert [span.line for span in program.step.sites["M"]] == [5, 6, 5, 4, 4, 4]
    assert value(program, program.step.draws[0].distribution.mu, M=old) == 3


@pytest.mark.parametrize("order", [1, 3])
def test_an_empty_slice_sets_nothing(order):
    text = "const p = 2\nstate x[p]\ninit { x = 0 }\nstep { x'[0] = 9; x'[1:] = x[:-1] }"
    assert stepped(lower(text, p=order), x=np.arange(order))["x"].tolist() == [9, 0, 1][:order]


def test_rk4_of_decay_is_the_quartic_taylor_polynomial():
    program = lower('time solver="rk4"\nstate x\ninit { x = 1 }\nstep { d/dt x = -2 * x }')
    z = -2 * 0.3
    assert_allclose(
        stepped(program, x=5, dt=0.3)["x"], 5 * (1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24)
    )
    assert program.clock.reads_dt


def test_rk4_is_exact_for_a_cubic_in_time():
    program = lower('time solver="rk4"\nstate x\ninit { x = 0 }\nstep { d/dt x = 4 * t^3 }')
    assert_allclose(stepped(program, x=1, time=1, dt=2)["x"], 3**4)


def test_stages_move_locals_and_outputs_and_hold_all_else():
    program = lower("""time solver="rk4"
        input u
        state v[3], z, after
        counter total
        output square = v[0]^2
        init { v = 1; z = 0; after = 0 }
        step {
          w ~ Normal(v[0], 1)
          z' = v[0] + t
          v'[1] = v[0]
          force = sin(t) * v[2] + w + z'
          d/dt v[0] = force - square + v[1] + z
          d/dt total = v[0] * u + v'[1]
          d/dt v[2] = -v[0] * t'
          after' = v'[0] + force
        }""")
    v, z, u, w, t, h = np.array([0.5, 2.0, -1.0]), 0.7, 3.0, 0.2, 1.0, 0.25

    def force(s, v2):
        return np.sin(s) * v2 + w + v[0] + t

    def rates(s, y):
        return np.array([force(s, y[1]) - y[0] ** 2 + v[1] + z, -y[0] * (t + h), y[0] * u + v[0]])

    v0, v2, total = rk4(rates, t, np.array([v[0], v[2], 4.0]), h)
    after = stepped(program, v=v, z=z, total=4, u=u, w_drawn=w, time=t, next_time=t + h, dt=h)
    assert_allclose(after["v"], [v0, v[0], v2])
    assert_allclose([after["total"], after["z"]], [total, v[0] + t])
    assert_allclose(after["after"], v0 + force(t, v[2]))
    assert value(program, program.init.values["total"]) == 0


def test_index_checks_follow_the_stages():
    program = lower("""time solver="rk4"
        const rate = [1, 2]
        state x
        init { x = 0 }
        step { r = rate[floor(t)]; d/dt x = r }""")
    assert passes(program, program.step, time=0, dt=1.5)
    assert not passes(program, program.step, time=1, dt=1.5)
    assert_allclose(stepped(program, x=0, time=0, dt=1.5)["x"], 1.5 / 6 * (1 + 4 + 2))


def test_a_fractional_count_is_fatal_but_a_negative_one_is_only_out_of_range():
    program = lower("state n\ninit { n = 8 }\nstep { n' ~ Binomial(n / 2, 0.5) }")
    assert [passes(program, program.step, n=n) for n in (4, 3, -2)] == [True, False, True]


def test_an_outputs_checks_count_where_it_is_read():
    program = lower("""state k
        output o = [5, 6][k]
        init { k = 0 }
        step { k' = o if k < 9 else 0 }""")
    assert [passes(program, program.step, k=k) for k in (1, 2, 9)] == [True, False, True]
    assert not passes(program, program.outputs[0], k=9)


def test_an_obs_may_be_drawn_in_parts_and_read_after():
    program = lower("""obs y[2] from "A", "B", z, w[2]
        observe { y[1] ~ Normal(); y[0] ~ Normal(2 * y[1]); z ~ Poisson(1); w ~ Normal(z) }""")
    assert [o.columns for o in program.observations] == [("A", "B"), ("z",), ("w[0]", "w[1]")]
    first, second = program.observe.draws[:2]
    assert [(d.label, int(d.observed[1])) for d in (first, second)] == [("y[1]", 1), ("y[0]", 0)]
    assert evaluate(second.distribution.mu, {first.value: 4}) == 8
    assert program.states == ()


def test_locals_of_different_blocks_are_different_draws():
    program = lower("state x\ninit { e ~ Normal(); x = e }\nstep { e ~ Normal(); x' = e }")
    assert program.init.draws[0].value is not program.step.draws[0].value


def test_a_fn_keeps_the_meaning_that_its_names_had():
    program = lower("""fn area(lambda) = pi * abs(lambda)^2
        const pi = 3; const abs = 1; const lambda = 7
        const a = area(lambda=2) + pi""")
    assert_allclose(list(program.constants.values())[-1], 4 * np.pi + 3)


def test_vector_priors_fill_the_last_axis():
    program = lower("param P[2, 3] ~ Dirichlet([1, 1, 1])\nparam q ~ Dirichlet([1, 1])")
    assert [param.shape for param in program.params] == [(2, 3), (2,)]


SETTABLE = """const n = 2; const w = ones(n) / n
    param s ~ HalfNormal(1); param top ~ Uniform(0, 5); param below ~ Uniform(0, top)
    param p[n] ~ Dirichlet(ones(n)); param k ~ Poisson(3); param twice = 2 * s
    state x[n]
    init { x = w }
    step { x' = x }"""


def test_later_consts_and_shapes_follow_a_setting():
    program = lower(SETTABLE, n=4, p=0.25, s=0, below=99)
    assert value(program, program.init.values["x"]).tolist() == [0.25] * 4
    assert program.fixed["p"].tolist() == [0.25] * 4
    assert [param.name for param in program.free_params] == ["top", "k"]
    assert value(program, program.derived[0].value) == 0


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"tpo": 1}, "did you mean 'top'"),
        ({"twice": 1}, "it is a derived param"),
        ({"x": 1}, "it is a state"),
        ({"w": [1, 2, 3]}, "'w' is a vector of 2, but is set to a vector of 3"),
        ({"s": [1]}, "'s' is a scalar"),
        ({"s": "1"}, "not a number"),
        ({"s": np.nan}, "not a number"),
        ({"w": [1, [2]]}, "not a number"),
        ({"s": np.inf}, "must be finite"),
        ({"s": -1}, "at least 0"),
        ({"top": 2, "below": 3}, "at most 2"),
        ({"k": 1.5}, "whole number"),
        ({"p": [0.5, 0.6]}, "add up to 1"),
    ],
)
def test_bad_settings(settings, words):
    with pytest.raises(UsageError, match=words):
        lower(SETTABLE, **settings)


def test_the_models_in_the_reference_compile():
    page = (Path(__file__).parents[2] / "docs" / "language.md").read_text(encoding="utf-8")
    models = re.findall(r"```ssm\n(.*?)```", page, re.DOTALL)
    assert models
    assert all(lower(model).states for model in models)
