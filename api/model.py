"""A model, and the questions that can be put to it."""

from __future__ import annotations

import copy
import os
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from driftline import runs
from driftline.common.errors import Source, UsageError
from driftline.common.messages import Messages
from driftline.compiler.compile import compile_model
from driftline.compiler.program import Program
from driftline.dsl import parser, syntax
from driftline.results.calls import recorded
from driftline.results.outline import Outline
from driftline.scaling.dispatch import answer, online

if TYPE_CHECKING:
    import pymc

    from driftline.commands.stream import OnlineFilter
    from driftline.questions import Question
    from driftline.results.comparison import Comparison
    from driftline.results.estimate import Estimate
    from driftline.results.forecast import Forecast
    from driftline.results.prior_check import PriorCheck
    from driftline.results.simulated import Simulated

Settings = Mapping[str, ArrayLike] | None

_PROGRAMS_KEPT = 16


def load(path: str | os.PathLike[str], *, set: Settings = None) -> Model:
    """The model in a file. `set` fixes params and overrides consts for every later call."""
    return Model(parser.read_source(Path(path)), set, Path(path).absolute())


def parse(text: str, *, set: Settings = None) -> Model:
    """The model in a string. It reads any `load(...)` from the current folder."""
    if not isinstance(text, str):
        raise UsageError("parse takes a model's text", hint="read a file with driftline.load")
    return Model(Source(text, folder=Path.cwd()), set)


class Model:
    """A checked model. Get one from `load` or `parse`.

    `data` is a path, a data frame or a dict of arrays. Keywords are the names of the command
    line's flags, such as `seed`, `particles`, `ess_threshold`, `time`, `column` and `sort`.
    `progress=True` shows progress bars. With `by=COLUMN` the answer is a `BySeries`, which has
    a result for each label in that column. `scheduler` or `client` names a Dask cluster.
    """

    def __init__(self, source: Source, set: Settings = None, path: Path | None = None) -> None:
        self.source, self.path = source, path
        self.settings = checked_settings(set)
        self._programs: dict[Hashable, Program] = {}
        self.program = compile_model(source, self.settings)

    def __repr__(self) -> str:
        return f"<driftline.Model {self.source.name}>"

    def _repr_html_(self) -> str:
        from driftline.editor.notebook import model_html

        return model_html(self.source)

    @cached_property
    def _module(self) -> syntax.Module:
        return parser.parse(self.source)

    @cached_property
    def files(self) -> list[Path]:
        """The model's own file, and those that it loads."""
        nodes = (node for item in self._module.items for node in syntax.walk(item))
        calls = (n for n in nodes if isinstance(n, syntax.Call) and n.function.name == "load")
        names = (
            a.value for call in calls for a in call.arguments[:1] if isinstance(a, syntax.String)
        )
        return [self.source.folder / name for name in names] + ([self.path] if self.path else [])

    @cached_property
    def settable(self) -> list[str]:
        """The names that `set` takes: the consts, and the params that have a prior."""
        items = self._module.items
        consts = [
            i.name.name for i in items if isinstance(i, syntax.Definition) and i.kind == "const"
        ]
        return [*consts, *(param.name for param in self.program.params)]

    @recorded
    def check(self, data: Any = None, *, set: Settings = None, **keywords: Any) -> Outline:
        """The model's structure, the methods that apply, and how any data would be read."""
        by = keywords.pop("by", None)
        if data is None:  # which spares importing the readers
            runs.sort_keywords(keywords, allowed=())
            return Outline(self._program(set), self.files, None, Messages())
        question = self.question(set, keywords, allowed=())
        if by is None:
            dataset = question.read(data)
        else:
            from driftline.scaling.checking import first_of_sound_series

            dataset = first_of_sound_series(question, data, str(by))
        return Outline(question.program, self.files, dataset, runs.announce(dataset))

    @recorded
    def prior_predictive(self, data: Any, *, set: Settings = None, **keywords: Any) -> PriorCheck:
        """Could the model, with its params drawn from their priors, have produced these data?"""
        from driftline.results.prior_check import check_priors

        question = self.question(set, keywords, allowed=["seed"])
        return check_priors(question.prepare(data))

    def compile(
        self, target: str | None = None, *, method: str = "auto", set: Settings = None
    ) -> str:
        """The Python that a method runs: its numba kernels, or for NUTS a PyMC script."""
        from driftline.commands.compile import listing

        return listing(self._program(set), target, method)

    @recorded
    def simulate(
        self, steps: int | None = None, *, like: Any = None, set: Settings = None, **keywords: Any
    ) -> Simulated:
        """Simulated data: `steps` rows one step apart, or at the times and inputs of `like`."""
        tables = {"like": like}
        return answer(
            self, set, keywords, lambda q, like: q.simulate(steps, like), tables, ["seed"]
        )

    @recorded
    def filter(
        self, data: Any, *, method: str = "auto", set: Settings = None, **keywords: Any
    ) -> Estimate:
        """The state at each row, given the rows so far."""
        return self._estimate("filter", data, method, set, keywords)

    def online(
        self, *, method: str = "auto", set: Settings = None, **keywords: Any
    ) -> OnlineFilter:
        """A filter that takes one row at a time, with `update`, to the numbers of `filter`."""
        return online(self, method, set, keywords, "the stream")

    @recorded
    def smooth(
        self, data: Any, *, method: str = "auto", set: Settings = None, **keywords: Any
    ) -> Estimate:
        """The state at each row, given all the rows."""
        return self._estimate("smooth", data, method, set, keywords)

    @recorded
    def fit(
        self, data: Any, *, method: str = "auto", set: Settings = None, **keywords: Any
    ) -> Estimate:
        """The free params: their posterior, or with `mle` their most likely values."""
        return self._estimate("fit", data, method, set, keywords)

    @recorded
    def forecast(
        self,
        data: Any,
        steps: int | None = None,
        *,
        future: Any = None,
        method: str = "auto",
        set: Settings = None,
        **keywords: Any,
    ) -> Forecast:
        """The states and obs at `steps` more rows, or at the times and inputs of `future`."""

        def ask(question: Question, data: Any, future: Any) -> Forecast:
            return question.forecast(data, method, steps, future)

        return answer(self, set, keywords, ask, {"data": data, "future": future})

    @recorded
    def compare(
        self,
        data: Any,
        *,
        methods: str | Sequence[str] | None = None,
        set: Settings = None,
        **keywords: Any,
    ) -> Comparison:
        """Judge whether methods of `fit` or `smooth` agree: by default, `smc` and `nuts`."""
        from driftline.commands.compare import compare

        return answer(
            self, set, keywords, lambda q, data: compare(q, data, methods), {"data": data}
        )

    def to_pymc(self, data: Any, *, set: Settings = None, **keywords: Any) -> pymc.Model:
        """An ordinary PyMC model of these data, to sample or extend."""
        question = self.question(set, keywords, allowed=())
        dataset = question.read(data)
        runs.announce(dataset)
        from driftline.inference.parameters.nuts.fitting import to_pymc

        return to_pymc(question.program, dataset.series)

    def question(
        self, set: Settings, keywords: Mapping[str, Any], allowed: Sequence[str] = runs.RUNNING
    ) -> Question:
        """What every command starts from: the model after `set`, and the checked keywords."""
        from driftline.questions import Question

        return Question(self._program(set), self.files, runs.sort_keywords(keywords, allowed))

    def _estimate(
        self, task: str, data: Any, method: str, set: Settings, keywords: Mapping[str, Any]
    ) -> Estimate:
        def ask(question: Question, data: Any) -> Estimate:
            return question.estimate(task, data, method)

        return answer(self, set, keywords, ask, {"data": data}, job=(task, method))

    def _program(self, set: Settings) -> Program:
        """The same object for the same settings, since kernels are remembered by its identity."""
        if not (given := checked_settings(set)):
            return self.program
        settings = self.settings | given
        if (key := _key(settings)) is None:
            return compile_model(self.source, settings)
        program = self._programs.pop(key, None) or compile_model(self.source, settings)
        self._programs[key] = program
        if len(self._programs) > _PROGRAMS_KEPT:
            del self._programs[next(iter(self._programs))]
        return program


def checked_settings(settings: Settings) -> dict[str, ArrayLike]:
    if not isinstance(settings, Mapping | None):
        raise UsageError("set must be a dict", hint='as in: set={"level_sd": 38.3}')
    return copy.deepcopy(dict(settings or {}))


def _key(settings: Mapping[str, ArrayLike]) -> Hashable | None:
    """None unless every value is numeric. The compiler then says what is wrong."""
    try:
        arrays = {name: np.asarray(value) for name, value in settings.items()}
    except ValueError:
        return None
    if any(array.dtype.kind not in "biuf" for array in arrays.values()):
        return None
    return frozenset((name, a.dtype.str, a.shape, a.tobytes()) for name, a in arrays.items())
