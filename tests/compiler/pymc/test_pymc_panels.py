"""The PyMC model of many series, against SciPy and against each series on its own."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import driftline
from driftline.commands.tables import read_one, suited
from driftline.common.options import Reading
from driftline.compiler.pymc.script import pymc_script
from driftline.inference.parameters.nuts import fitting as nuts

from support.models import program_of
from support.pymc_models import Built

pytestmark = pytest.mark.pymc

NAN = np.nan
# Series of different lengths and starts; b has one row, and c no readings.
TABLE = pd.DataFrame(
    {
        "site": list("aaaabccddd"),
        "time": [0, 1, 3, 4, 2, 5, 6, 1, 2.5, 3],
        "y": [1, 0, NAN, 1, 1, NAN, NAN, 0, 1, 1],
        "w": [0.5, 0.5, 0.5, 0.5, 1, 2, 2, -1, -1, -1],
        "u": [0.3, 1, 0, 2, 1, 0.5, 0, 1.5, 0, 1],
    }
)
ROWS = TABLE.groupby("site").indices
LINEAR = """
series column="site"
input w, u
param spread ~ HalfNormal(1)
each param growth ~ Normal(0.2 * w, spread)
each param keep ~ Beta(4, 2)
param doubled = 2 * growth
state x
obs y
init { x ~ Normal(u + t, 2) }
step { x' ~ Normal(keep * x + growth * dt + u, spread * sqrt(dt)) }
observe { y ~ Normal(x, 0.5) }
"""


def built(text, centred=None, table=TABLE, **settings):
    program = program_of(text, **settings)
    given = read_one(program, table, Reading())
    program = suited(program, [given])
    return Built(program, given.rows.as_read_by(program), centred)


def by_scipy(values, move):
    spread, total = values["spread"], 0.0
    for at, rows in enumerate(ROWS.values()):
        (t, y, w, u), x = TABLE.iloc[rows, 1:].to_numpy().T, values["x"][rows]
        growth, keep, dt = values["growth"][at], values["keep"][at], np.diff(t)
        mean = keep * move(x[:-1]) + growth * dt + u[:-1]
        total += stats.norm.logpdf(growth, 0.2 * w[0], spread) + stats.beta.logpdf(keep, 4, 2)
        total += stats.norm.logpdf(x[0], u[0] + t[0], 2) + np.nansum(stats.norm.logpdf(y, x, 0.5))
        total += stats.norm.logpdf(x[1:], mean, spread * np.sqrt(dt)).sum()
    return total + stats.halfnorm.logpdf(spread)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("move", ["x", "sin(x)"])
def test_the_density_is_the_sum_over_the_series(centred, move):
    model = built(LINEAR.replace("keep * x", f"keep * {move}"), centred)
    point = model.point()
    values = model.values(point)
    found = model.density(point, lambda v: [v[name] for name in ("spread", "growth", "keep", "x")])
    assert found == pytest.approx(by_scipy(values, np.sin if "sin" in move else np.array), abs=1e-6)
    assert model.scans == (move != "x" and not centred)
    np.testing.assert_allclose(values["doubled"], 2 * values["growth"])
    assert model.model.coords["series"] == tuple("abcd")
    assert model.model.named_vars_to_dims["growth"] == ("series",)
    if move == "x":
        model.assert_gradient(point)


def test_the_graph_does_not_grow_with_the_series():
    from pytensor.graph.traversal import ancestors

    more = pd.concat([TABLE.assign(site=TABLE.site + str(k)) for k in range(3)])
    sizes = [len(list(ancestors([built(LINEAR, table=t).model.logp()]))) for t in (TABLE, more)]
    assert sizes[0] == sizes[1]


def test_a_value_set_for_one_series_is_its_value_and_leaves_nothing_to_drift():
    model = built(LINEAR.replace("Normal(0.2 * w, spread)", "Flat()"), **{"growth[c]": 7.0})
    values = model.values(model.point())
    assert values["growth"][2] == 7 and values["doubled"][2] == 14
    np.testing.assert_array_equal(values["growth"][[0, 1, 3]], values["growth noise"][[0, 1, 3]])
    assert model.model["growth unread"] in model.model.potentials


CHAIN = """
series column="site"
time step=0.5
input w, u
param p ~ Beta(2, 2)
each param kind ~ Bernoulli(sigmoid(w))
state alive
obs y
init { alive ~ Bernoulli(sigmoid(u)) }
step { alive' ~ Bernoulli(0.2 + alive * (0.3 + 0.2 * kind) + 0.1 * u) }
observe { y ~ Bernoulli(p * alive) }
"""


@pytest.mark.study
def test_chains_are_summed_out_series_by_series():
    model = built(CHAIN)
    point = model.point()
    values = model.values(point)
    panel = driftline.parse(CHAIN).filter(TABLE, method="hmm", set={"p": values["p"]})
    summed = model._compile(model.model.replace_rvs_by_values([model.model.potentials[-1]]))
    assert summed(point)[0] == pytest.approx(panel.log_likelihood)
    model.assert_gradient(point)
    draws = [model.values(model.point(seed) * [0, 1] + point * [1, 0]) for seed in range(300)]
    smoothed = driftline.parse(CHAIN).smooth(TABLE, method="hmm", set={"p": values["p"]})
    exact = np.concatenate(
        [part.states["alive"]["mean"] for part in smoothed.record.series.values()]
    )
    found = np.mean([draw["alive"] for draw in draws], axis=0)
    assert (np.abs(found - exact) <= 4 * np.sqrt(exact * (1 - exact) / 300) + 1e-7).all()
    assert draws[0]["kind"].shape == (4,)


DOSED = """
series column="site"
param typical ~ LogNormal(0, 0.5)
each param rate ~ LogNormal(log(typical), 0.3)
input w
event u
state x
obs y
init { x = 2 + w }
on u { x' = x + u }
step { d/dt x = -rate * x }
observe { y ~ Normal(x, 0.5) }
"""


@pytest.mark.study
@pytest.mark.parametrize("centred", [True, False])
def test_equations_start_again_for_each_series(centred):
    model = built(DOSED, centred)
    point = model.point()
    values = model.values(point)
    total = stats.lognorm.logpdf(values["typical"], 0.5)
    for rate, rows in zip(values["rate"], ROWS.values(), strict=True):
        t, y, w, u = TABLE.iloc[rows, 1:].to_numpy().T
        x = [2 + w[0]]
        for dose, dt in zip(u, np.diff(t), strict=False):
            x.append((x[-1] + dose) * np.exp(-rate * dt))
        np.testing.assert_allclose(values["x"][rows], x, rtol=1e-5)
        total += np.nansum(stats.norm.logpdf(y, x, 0.5))
        total += stats.lognorm.logpdf(rate, 0.3, scale=values["typical"])
    assert model.density(point, lambda v: [v["typical"], v["rate"]]) == pytest.approx(total, 1e-5)
    assert not model.scans
    model.assert_gradient(point)


def test_the_script_reads_a_long_table(tmp_path):
    TABLE.iloc[[4, 7, 0, 1, 8, 5, 2, 6, 9, 3]].to_csv(tmp_path / "long.csv", index=False)
    program, script = program_of(LINEAR), {"__name__": "script"}
    exec(pymc_script(program), script)
    theirs = script["read_data"](tmp_path / "long.csv")
    ours = nuts.panels.checked_data(program, read_one(program, TABLE, Reading()).rows)
    for name in vars(ours).keys() - {"parts"}:
        np.testing.assert_equal(getattr(theirs, name), getattr(ours, name), name)


@pytest.mark.parametrize(
    ("old", "new", "words", "line"),
    [
        ("y ~ Normal(x, 0.5)", "y = x", "'y' has no noise", 12),
        ("y ~ Normal(x, 0.5)", "y ~ VonMises(x, 2)", "hidden angle", 12),
        ("input w, u", "input w, u; param k ~ Bernoulli(0.5)", "all the series share 'k'", 3),
    ],
)
def test_what_the_model_cannot_take_is_refused_at_its_line(old, new, words, line):
    model = driftline.parse(LINEAR.replace(old, new))
    for call in (model.to_pymc, lambda table: model.fit(table, method="nuts")):
        with pytest.raises(driftline.ModelError, match=words) as refusal:
            call(TABLE)
        assert refusal.value.span.line == line


def test_impossible_data_name_their_series_and_row():
    with pytest.raises(driftline.DataError, match=r"'d'.*row 9"):
        driftline.parse(CHAIN).to_pymc(TABLE.assign(y=[*TABLE.y[:8], 2, 1]))
