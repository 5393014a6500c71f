"""Models with `series`, on simulated data: `mle` beside its peers, and the cost of many series."""

import math
import tracemalloc
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from table import Disagreement, Row, Works, duration, race
from timing import Effort, timed

import driftline
from suites.laplace import Case, beside_tmb

MIXED_LM, TMB, ONE_SERIES, TEN_TIMES = 5, 3, 1.5, 11

MIXED = """series column="site"
param mu ~ Normal(0, 5)
param slope ~ Normal(0, 5)
param spread ~ HalfNormal(2)
param noise ~ HalfNormal(2)
each param level ~ Normal(mu, spread)
input x
state m
obs y
init { m = level }
step { m' = m }
observe { y ~ Normal(m + slope * x, noise) }
"""
LEVEL = """param walk ~ HalfNormal(1)
param noise ~ HalfNormal(1)
state x
obs y
init { x ~ Normal(0, 2) }
step { x' ~ Normal(x, walk) }
observe { y ~ Normal(x, noise) }
"""


def long_form(**columns: np.ndarray) -> pd.DataFrame:
    count, rows = columns["y"].shape
    cells = {name: values.ravel() for name, values in columns.items()}
    return pd.DataFrame({"site": np.repeat(np.arange(count), rows), **cells})


def mixed_model(effort: Effort, work: str) -> Iterator[Row]:
    from statsmodels.regression.mixed_linear_model import MixedLM

    rng = np.random.default_rng(1)
    x = rng.normal(size=(500, 10))
    table = long_form(x=x, y=1 + 2 * x + rng.normal(0, 0.7, (500, 1)) + rng.normal(size=x.shape))
    design, model = np.column_stack([np.ones(x.size), x.ravel()]), driftline.parse(MIXED)
    theirs = timed(lambda _: MixedLM(table["y"], design, table["site"]).fit(reml=False), effort)
    ours = timed(lambda seed: model.fit(table, method="mle", seed=seed, threads=1), effort)
    found, other = ours.answers[-1], theirs.answers[-1]
    gaps = [found.log_likelihood - other.llf]
    gaps += (
        [found.parameters[n]["estimate"] for n in ("mu", "slope")] - np.array(other.fe_params),
    )
    if not max(np.abs(gap).max() for gap in gaps) < 1e-5:
        raise Disagreement(f"MixedLM's answer differs from ours by {gaps}")
    yield race(work, ours.seconds, {"statsmodels": theirs.seconds}, MIXED_LM)


def sites() -> Case:
    rng, x = np.random.default_rng(2), np.zeros((200, 50))
    x[:, 0] = rng.normal(0, 0.3 / math.sqrt(1 - 0.7**2), len(x))
    for t in range(1, x.shape[1]):
        x[:, t] = rng.normal(0.7 * x[:, t - 1], 0.3)
    table = long_form(y=rng.poisson(np.exp(x + rng.normal(1, 0.5, (len(x), 1)))) * 1.0)
    theirs = {"log_sigma": math.log(0.5), "x": [0] * x.size, "mu": 0, "odds": math.log(3)}
    theirs |= {"log_spread": 0, "level": [0] * len(x)}
    return Case(
        "sites", table, {"mu": 0, "spread": 1, "rho": 0.5, "sigma": 0.5}, theirs, ["x", "level"]
    )


def many_series(effort: Effort, work: str) -> Iterator[Row]:
    rng, point = np.random.default_rng(3), {"walk": 0.5, "noise": 1.0}
    y = rng.normal(0, 0.5, (10_000, 50)).cumsum(axis=1) + rng.normal(size=(10_000, 50))
    panel = driftline.parse(f'series column="site"\n{LEVEL}')

    def measured(model: driftline.Model, table: pd.DataFrame) -> tuple[float, int]:
        tracemalloc.start()
        likelihood = model.likelihood(table, threads=1)
        likelihood(point)
        memory = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return timed(lambda _: likelihood.gradient(point), effort).seconds, memory

    panel.likelihood(long_form(y=y[:2]))(point)  # so that compiling is not counted as memory
    few, many = (measured(panel, long_form(y=y[:count])) for count in (1_000, 10_000))
    one = driftline.parse(LEVEL).likelihood(pd.DataFrame({"y": y.ravel()}), threads=1)
    alone = timed(lambda _: one.gradient(point), effort).seconds
    ours, peer = duration(many[0]), f"1,000 series {duration(few[0])}"
    yield Row(
        work, ours, f"one of 500,000 rows {duration(alone)}", many[0] / alone, at_most=ONE_SERIES
    )
    yield Row("… against a tenth of the series", ours, peer, many[0] / few[0], at_most=TEN_TIMES)
    ours, peer = f"{many[1] >> 20} MiB", f"1,000 series {few[1] >> 20} MiB"
    yield Row("… and its peak memory", ours, peer, many[1] / few[1], at_most=TEN_TIMES)


def works(effort: Effort) -> Works:
    return {
        "`mle`, linear mixed model, 500 series of 10": partial(mixed_model, effort),
        "Kalman gradient, 10,000 series of 50": partial(many_series, effort),
        "`mle` by `laplace`, 200 sites of 50": lambda work: beside_tmb(sites(), effort, work, TMB),
    }
