"""A model, and the questions that can be put to it.

Each command is imported at its first use, to keep the start quick.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from driftline import requests
from driftline.commands.checked_model import CheckedModel
from driftline.common.errors import Source, UsageError
from driftline.common.options import Settings
from driftline.common.wording import quoted
from driftline.dsl import parser
from driftline.requests import takes

if TYPE_CHECKING:
    import pymc

    from driftline.commands.likelihood import LogLikelihood
    from driftline.commands.stream import OnlineFilter
    from driftline.render.backtest import Backtest
    from driftline.render.comparison import Comparison
    from driftline.render.estimate import Estimate
    from driftline.render.forecast import Forecast
    from driftline.render.outline import Outline
    from driftline.render.prior_check import PriorCheck
    from driftline.render.profile import Profile
    from driftline.render.selection import Selection
    from driftline.render.simulated import Simulated


def load(path: str | os.PathLike[str], *, set: Settings | None = None) -> Model:
    """Read and check the model in a file.

    Args:
        path: a `.ssm` file. Any `load(...)` in it reads from the same folder.
        set: values that fix params and override consts, for every later call.

    Raises:
        ModelError: at the first mistake, with its line.
    """
    return Model(parser.read_source(Path(path)), set, Path(path).absolute())


def parse(text: str, *, set: Settings | None = None) -> Model:
    """As `load`, for a model's text. It reads any `load(...)` from the current folder."""
    if not isinstance(text, str):
        raise UsageError("parse takes a model's text", hint="read a file with driftline.load")
    return Model(Source(text, folder=Path.cwd()), set)


class Model(CheckedModel):
    """A checked model. Get one from `load` or `parse`.

    In every method, `data` is a path, a data frame, a dict of arrays or a result of `simulate`.
    The keywords are the command line's flags, such as `set`, `method`, `seed`, `particles`, `time`
    and `column`. With `by=COLUMN` the answer is a `BySeries`, which has a result for each label in
    that column. `progress=True` shows bars, and `scheduler` or `client` names a Dask cluster.
    """

    def __repr__(self) -> str:
        return f"<driftline.Model {self.source.name}>"

    def _repr_html_(self) -> str:
        from driftline.render.highlighting import model_html

        return model_html(self.source)

    @takes(requests.Check)
    def check(self, request: requests.Check) -> Outline:
        """Describe the model, and how any `data` would be read, without running anything.

        Returns:
            Its `variables` with their shapes, its `structure` in sentences, the `methods` of each
            task with the reason against any that does not apply, and the choice of `auto`.
        """
        from driftline.commands.check import check

        return check(self, request)

    @takes(requests.PriorPredictive)
    def prior_predictive(self, request: requests.PriorPredictive) -> PriorCheck:
        """Could the model, with its params drawn from their priors, have produced the `data`?

        Returns:
            `plausible`, the `features` compared, and `draws[obs]` as (data set, row, *shape).
        """
        from driftline.commands.prior_predictive import prior_predictive

        return prior_predictive(self, request)

    @takes(requests.Compile)
    def compile(self, request: requests.Compile) -> str:
        """The Python that a `method` runs: numba kernels, or for the `target` "pymc" a script."""
        from driftline.commands.compile import compile

        return compile(self, request)

    @takes(requests.Simulate)
    def simulate(self, request: requests.Simulate) -> Simulated:
        """Draw one data set, with any free params drawn from their priors.

        Args:
            steps: this many rows, one step apart; or
            like: a table whose times and inputs are used.

        Returns:
            `parameters[name]`, and `states[name]` and `observations[name]` as (row, *shape).
        """
        from driftline.commands.simulate import simulate

        return simulate(self, request)

    @takes(requests.Filter)
    def filter(self, request: requests.Filter) -> Estimate:
        """Estimate the state at each row of `data`, given the rows so far.

        Returns:
            `log_likelihood`, and `states[name][statistic]` as (row, *shape), for the statistics
            `mean`, `sd`, `q05`, `q50` and `q95`. Free params are integrated out, and
            `parameters` gives them at the last row.
        """
        from driftline.commands.estimate import estimate

        return estimate("filter", self, request)

    @takes(requests.Stream)
    def online(self, request: requests.Stream) -> OnlineFilter:
        """A filter that takes one row at a time, with `update`, to the numbers of `filter`."""
        from driftline.commands.stream import OnlineFilter

        return OnlineFilter(self, request)

    @takes(requests.Smooth)
    def smooth(self, request: requests.Smooth) -> Estimate:
        """Estimate the state at each row of `data`, given all the rows. It returns as `filter`."""
        from driftline.commands.estimate import estimate

        return estimate("smooth", self, request)

    @takes(requests.Estimate)
    def fit(self, request: requests.Estimate) -> Estimate:
        """Estimate the free params from `data`: their posterior, or with "mle" their best values.

        Returns:
            `parameters[name][statistic]` in the param's shape. A posterior also has `draws[name]`
            as (chain, draw, *shape), the smoothed `states`, and from "smc" the `log_evidence`.
        """
        from driftline.commands.estimate import estimate

        return estimate("fit", self, request)

    @takes(requests.Profile)
    def profile(self, request: requests.Profile) -> Profile:
        """The highest likelihood of the `data` at each value of a `param`, and its 95% interval.

        Args:
            param: one name or several: of params, derived params, or their elements.
            range: (low, high), or a dict of those by name. By default it finds its own.
            points: how many values.

        Returns:
            `profile[name]`, with `value`, `log_likelihood`, `estimate` and `interval`, in which an
            open end is NaN.
        """
        from driftline.commands.profile import profile

        return profile(self, request)

    @takes(requests.Forecast)
    def forecast(self, request: requests.Forecast) -> Forecast:
        """Predict the states and obs after the last row of `data`.

        Args:
            steps: this many more rows, at the data's own spacing; or
            future: a table of their times and inputs.

        Returns:
            `states` and `observations` at the future rows, shaped as `filter` gives its states,
            and the `origin` that they start from.
        """
        from driftline.commands.forecast import forecast

        return forecast(self, request)

    @takes(requests.Backtest)
    def backtest(self, request: requests.Backtest) -> Backtest:
        """Forecast the rows of `data` from those before them, and score the forecasts.

        Args:
            steps: the longest horizon, in rows.
            first: the rows behind the first forecast. Each later row but the last gives one more.

        Returns:
            `scores[obs]`, with `crps`, `log_score`, `rmse` and `coverage` for each horizon; the
            scores of a `naive` forecast; the number of `origins`; and all the `forecasts`.
        """
        from driftline.commands.backtest import backtest

        return backtest(self, request)

    @takes(requests.Compare)
    def compare(self, request: requests.Compare) -> Comparison:
        """Judge whether `methods` of `fit` or `smooth` agree on `data`: by default, smc and nuts.

        Returns:
            The `verdict` ("agree", "disagree" or "inconclusive"), its `reasons`, and
            `results[method]`.
        """
        from driftline.commands.compare import compare

        return compare(self, request)

    @takes(requests.Likelihood)
    def likelihood(self, request: requests.Likelihood) -> LogLikelihood:
        """The log-likelihood of the `data` as a function `f` of the free params.

        Returns:
            `f(dict)` is a float, `f.gradient(dict)` a dict, and `f(table)` one value for each row.
        """
        from driftline.commands.likelihood import LogLikelihood, param_function

        return LogLikelihood(param_function(self, request, differentiable=False))

    @takes(requests.ToPymc)
    def to_pymc(self, request: requests.ToPymc) -> pymc.Model:
        """An ordinary PyMC model of the `data`, to sample or extend.

        With `states=False` it has the params alone, on the function that `likelihood` gives.
        """
        from driftline.commands.to_pymc import to_pymc

        return to_pymc(self, request)


Given = Model | str | os.PathLike[str]


@takes(requests.Select)
def select(models: Iterable[Given] | Mapping[str, Given], request: requests.Select) -> Selection:
    """Rank models by their evidence on the same `data` (Martín-Fernández and others, 2016).

    Args:
        models: two or more, or their paths. A name is a file's stem, or a key in a dict.
        criterion: "aic" ranks their maximum-likelihood fits instead, by `models[name]["aic"]`.
        prior: their probabilities beforehand, in order or by name.
        each: also rank them on each observed column alone.
        dic: add the deviance information criterion.
        set, column: these apply to the models that have the name.

    Returns:
        The `best` model's name, and `models[name]` with its `log_evidence` and `probability`.
    """
    from driftline.commands.select import select

    return select(named_models(models), request)


def named_models(models: Iterable[Given] | Mapping[str, Given]) -> dict[str, Model]:
    if isinstance(models, Model | str | os.PathLike) or not isinstance(models, Iterable):
        models = [models]
    keyed = models.items() if isinstance(models, Mapping) else [(None, m) for m in models]
    named = {}
    for place, (key, given) in enumerate(keyed, 1):
        if not isinstance(given, Model | str | os.PathLike):
            raise UsageError(
                f"a model cannot be of type {type(given).__name__}",
                hint="give paths, or models from driftline.load or driftline.parse",
            )
        model = given if isinstance(given, Model) else load(given)
        stem = Path(model.path).stem if model.path else f"model{place}"
        if (name := stem if key is None else str(key)) in named:
            raise UsageError(
                f"two models are called {quoted(name)}",
                hint="rename one file; in Python, give a dict of models by name",
            )
        named[name] = model
    if len(named) < 2:
        raise UsageError("select needs two or more models", hint="give each one's file")
    return named
