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

    Returns:
        A `Model`.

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
    The keywords are the command line's flags, such as `set`, `method`, `seed` and `time`. In the
    shapes of results, `*shape` is that of the variable in the model, and is empty for a number.

    With `by=COLUMN` the answer is a `BySeries`, which has a result for each label in that column.
    For a model with `series`, an estimate is a `PanelEstimate`.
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
            An `Outline`, with the `variables` and their shapes, the `structure` in sentences, the
            `methods` that apply, and the choice of `auto`.
        """
        from driftline.commands.check import check

        return check(self, request)

    @takes(requests.PriorPredictive)
    def prior_predictive(self, request: requests.PriorPredictive) -> PriorCheck:
        """Could the model, with its params drawn from their priors, have produced the `data`?

        Returns:
            A `PriorCheck`, with `plausible`, the `features` compared, and `draws[obs]` as
            (data set, row, *shape).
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
        """Draw a data set, with any free params drawn from their priors.

        Args:
            steps: the number of rows, one step apart.
            like: a table whose times and inputs are used instead.

        Returns:
            A `Simulated`, with `parameters[name]`, and `states[name]` and `observations[name]` as
            (row, *shape).
        """
        from driftline.commands.simulate import simulate

        return simulate(self, request)

    @takes(requests.Filter)
    def filter(self, request: requests.Filter) -> Estimate:
        """Estimate the state at each row of `data`, given the rows so far.

        Args:
            method: "auto" takes an exact filter, "kalman" (Kalman, 1960) or "hmm" (Rabiner, 1989),
                or else the particle filter "smc". There are also "bootstrap" (Gordon, Salmond and
                Smith, 1993), and the approximations "ekf", "ukf", "enkf" and "wide-sense".

        Returns:
            An `Estimate`, with `log_likelihood`, and `states[name][statistic]` as (row, *shape) for
            the statistics `mean`, `sd`, `q05`, `q50` and `q95`. Free params are integrated out, and
            `parameters` gives them at the last row.
        """
        from driftline.commands.estimate import estimate

        return estimate("filter", self, request)

    @takes(requests.Stream)
    def online(self, request: requests.Stream) -> OnlineFilter:
        """Filter rows as they arrive. The numbers are those of `filter`.

        Every param must be fixed, or be one that the filter integrates out analytically.

        Returns:
            An `OnlineFilter`, whose `update` takes one row.
        """
        from driftline.commands.stream import OnlineFilter

        return OnlineFilter(self, request)

    @takes(requests.Smooth)
    def smooth(self, request: requests.Smooth) -> Estimate:
        """Estimate the state at each row of `data`, given all the rows.

        Args:
            method: as for `filter`, but not "wide-sense". There are also "laplace", "nuts", and
                "odsa" for the one most probable path.

        Returns:
            An `Estimate`, shaped as that of `filter`.
        """
        from driftline.commands.estimate import estimate

        return estimate("smooth", self, request)

    @takes(requests.Estimate)
    def fit(self, request: requests.Estimate) -> Estimate:
        """Estimate the free params from `data`: their posterior, or with "mle" their best values.

        Args:
            method: "mle" maximises the likelihood, with particles by iterated filtering (Ionides
                and others, 2015). The rest sample the posterior. "auto" takes "marginal" where the
                likelihood has a gradient, and otherwise "smc" (SMC²; Chopin, Jacob and
                Papaspiliopoulos, 2013). There are also "pmmh" (Andrieu, Doucet and Holenstein,
                2010) and PyMC's "nuts".

        Returns:
            An `Estimate`, with the smoothed `states`, and `parameters[name][statistic]` in the
            param's shape. "mle" gives the statistics `estimate` and `se`, with `log_likelihood`,
            `aic` and `covariance`. A posterior gives `mean`, `sd`, quantiles and diagnostics,
            `draws[name]` as (chain, draw, *shape), and from "marginal" or "smc" the `log_evidence`.
        """
        from driftline.commands.estimate import estimate

        return estimate("fit", self, request)

    @takes(requests.Profile)
    def profile(self, request: requests.Profile) -> Profile:
        """The highest likelihood of the `data` at each value of a `param`, and its 95% interval.

        With a particle filter, the interval allows for Monte Carlo error (Ionides and others,
        2017).

        Args:
            param: one name or several: of params, derived params, or their elements.
            range: (low, high), or a dict of those by name. By default it finds its own.
            points: how many values. Default: about 20.

        Returns:
            A `Profile`, whose `profile[name]` has `value` and `log_likelihood` as (point,), the
            `estimate`, and the `interval`, in which an open end is NaN.
        """
        from driftline.commands.profile import profile

        return profile(self, request)

    @takes(requests.Forecast)
    def forecast(self, request: requests.Forecast) -> Forecast:
        """Predict the states and obs after the last row of `data`.

        Args:
            steps: the number of new rows, at the data's own spacing.
            future: a table of their times and inputs, to use instead.
            method: as for `filter`.

        Returns:
            A `Forecast`, with `states` and `observations` at the future rows, shaped as `filter`
            gives its states, and the `origin` that they start from. `paths=N` adds `paths[name]`
            as (path, row, *shape), for totals and peaks.
        """
        from driftline.commands.forecast import forecast

        return forecast(self, request)

    @takes(requests.Backtest)
    def backtest(self, request: requests.Backtest) -> Backtest:
        """Forecast the rows of `data` from those before them, and score the forecasts.

        The scores are those of Gneiting and Raftery (2007). No forecast sees a later reading.

        Args:
            steps: the longest horizon, in rows.
            first: the rows behind the first forecast. Default: half of them. Each later row but the
                last gives one more forecast.
            method: as for `filter`.

        Returns:
            A `Backtest`. Its `scores[obs]` has `crps`, `log_score`, `rmse` and `coverage` as
            (horizon, *shape), and `naive[obs]` the scores of a random walk.
        """
        from driftline.commands.backtest import backtest

        return backtest(self, request)

    @takes(requests.Compare)
    def compare(self, request: requests.Compare) -> Comparison:
        """Judge whether `methods` of `fit` or `smooth` agree on `data`: by default, smc and nuts.

        Returns:
            A `Comparison`, with the `verdict` ("agree", "disagree" or "inconclusive"), its
            `reasons`, and each method's `Estimate` in `results[method]`.
        """
        from driftline.commands.compare import compare

        return compare(self, request)

    @takes(requests.Likelihood)
    def likelihood(self, request: requests.Likelihood) -> LogLikelihood:
        """The log-likelihood of the `data` as a function `f` of the free params.

        Returns:
            A `LogLikelihood`: `f(dict)` is a float, `f.gradient(dict)` a dict, and `f(table)` one
            value for each row.
        """
        from driftline.commands.likelihood import LogLikelihood, param_function

        return LogLikelihood(param_function(self, request, differentiable=False))

    @takes(requests.ToPymc)
    def to_pymc(self, request: requests.ToPymc) -> pymc.Model:
        """An ordinary PyMC model of the `data`, to sample or extend.

        Args:
            states: with False it has the params alone, on the function that `likelihood` gives.
            filter: the filter behind that function. It must have a gradient.

        Returns:
            A `pymc.Model`.
        """
        from driftline.commands.to_pymc import to_pymc

        return to_pymc(self, request)


Given = Model | str | os.PathLike[str]


@takes(requests.Select)
def select(models: Iterable[Given] | Mapping[str, Given], request: requests.Select) -> Selection:
    """Rank models by their evidence on the same `data` (Martín-Fernández and others, 2016).

    `set`, `column` and `guess` apply to the models that have the name.

    Args:
        models: two or more, or their paths. A name is a file's stem, or a key in a dict.
        criterion: "aic" ranks their maximum-likelihood fits instead, by `models[name]["aic"]`.
        prior: their probabilities beforehand, in order or by name.
        each: also rank them on each observed column alone.
        dic: add the deviance information criterion.
        method: the filter. "auto" chooses one for each model.

    Returns:
        A `Selection`, with the `best` model's name, and in `models[name]` each one's
        `log_evidence` and `probability`; or for "aic" an `AicSelection`.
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
