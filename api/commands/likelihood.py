"""`likelihood`: the log-likelihood of some data, as a function of the params by name."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from driftline import requests
from driftline.commands.checked_model import CheckedModel
from driftline.commands.runner import Runner
from driftline.commands.tables import announce, read_one, suited
from driftline.common.concerns import Concern
from driftline.common.errors import UsageError
from driftline.common.options import Reading
from driftline.common.wording import choices, listed, quoted
from driftline.compiler.ir.program import Variable
from driftline.compiler.transforms.each import with_effects_as_states
from driftline.dsl.shapes import describe
from driftline.inference import registry
from driftline.inference.core.panel import Panel
from driftline.inference.core.series import Floats
from driftline.inference.diagnostics.support import check_support
from driftline.inference.parameters.function import ParamFunction


def param_function(
    model: CheckedModel, request: requests.Likelihood | requests.ToPymc, differentiable: bool
) -> ParamFunction:
    program = model.program_with(request.set)
    if differentiable and program.series_column:
        raise UsageError("states=False cannot take a model with series", hint="leave it out")
    given = read_one(program, request.data, request.part(Reading))
    program = suited(program, [given])
    choice = registry.choose_likelihood(program, request.filter)
    assert choice.filter
    random = not (choice.filter.deterministic or choice.filter.has_gradient(program))
    filters = None
    if program.series_column and not choice.filter.has_gradient(program):
        from driftline.inference.panels.particles.likelihood import of_shared_params

        filters = of_shared_params
        if not choice.filter.resamples:
            message = f"with series, {choice.filter.name} needs a gradient, and here it has none"
            raise UsageError(message, hint="use filter='smc'")
        for param in (p for p in with_effects_as_states(program).free_params if p.each):
            message = f"particles cannot integrate out {quoted(param.name)}, whose prior is flat"
            raise UsageError(message, hint="give it a distribution, or fix it with set")
    runner = Runner.of(request, needs_seed=random and not differentiable)
    announce(runner, model, program, given, given)
    rows = given.rows
    check_support(program, rows.as_read_by(program).joined if isinstance(rows, Panel) else rows)
    function = ParamFunction(choice.job(given.rows, runner.options), filters)
    if differentiable and (error := function.gradient_obstacle()):
        raise error.with_hint("choose a filter that has a gradient, or leave out states=False")
    approximate = getattr(function.likelihood, "approximate", False)
    if approximate or registry.approximates(choice.filter, program):
        by_nodes = "quadrature_nodes" in function.likelihood.details
        name = "quadrature" if by_nodes else choice.filter.name
        message = (
            f"This is the {name} approximation to the likelihood, and nothing here "
            "measures or corrects its error."
        )
        remedy = "Check what you find against fit, or against the estimate with filter='smc'."
        runner.messages.warn([Concern("approximate-likelihood", message, remedy)])
    return function


class LogLikelihood:
    """The log-likelihood with the states integrated out. Get one from `Model.likelihood`.

    Attributes:
        shapes: the shape of each free param, by name.
        filter: the name of the filter that computes it.
        has_gradient: whether `gradient` can be called.
    """

    def __init__(self, function: ParamFunction) -> None:
        self._function, params = function, function.job.shared_program.free_params
        self.shapes = {param.name: param.shape for param in params}
        self.filter, self.has_gradient = function.filter.name, function.has_gradient
        ends = np.cumsum([0, *(param.size for param in params)]).tolist()
        self._places = [
            (p.name, p.shape, slice(start, start + p.size) if p.shape else start)
            for p, start in zip(params, ends, strict=False)
        ]

    def __repr__(self) -> str:
        return f"<driftline log-likelihood of ({', '.join(self.shapes)}), by {self.filter}>"

    def __call__(self, params: Any) -> Any:
        """A float for a dict of the params' values, or an array for a table with a row for each
        point. It is -inf outside the priors' support."""
        points, rows = self._points(params)
        values = self._function.values(points)
        return values.reshape(rows) if rows else float(values[0])

    def gradient(self, params: Any) -> dict[str, Any]:
        """The exact derivative by each param, in its shape. NaN where the value is -inf."""
        return self.value_and_gradient(params)[1]

    def value_and_gradient(self, params: Any) -> tuple[Any, dict[str, Any]]:
        """Both, for the cost of the gradient."""
        points, rows = self._points(params)
        values, slopes = self._function.gradients(points)
        by_name = {
            name: slopes[:, at].reshape(rows + shape) if rows or shape else float(slopes[0, at])
            for name, shape, at in self._places
        }
        return values.reshape(rows) if rows else float(values[0]), by_name

    def _points(self, params: Any) -> tuple[Floats, tuple[int, ...]]:
        """The points as (point, element), and the shape in which they were given."""
        if type(params) is dict and params.keys() == self.shapes.keys():
            point = np.empty(self._function.size)
            for name, shape, at in self._places:
                value = params[name]
                if not shape and isinstance(value, float | int):
                    point[at] = value
                elif shape and (array := _numbers(name, value)).shape == shape:
                    point[at] = array.ravel()
                else:
                    break
            else:
                return point[None], ()
        return self._table(params)

    def _table(self, params: Any) -> tuple[Floats, tuple[int, ...]]:
        if not callable(getattr(params, "keys", None)):
            raise UsageError(
                f"the params cannot be given as type {type(params).__name__}",
                hint=f"give a dict or a data frame with {self._names()}",
            )
        given, program = dict(params), self._function.job.shared_program
        self._check_names(given)
        arrays = {param: _gathered(param, given) for param in program.free_params}
        leading = {array.shape[: array.ndim - len(p.shape)] for p, array in arrays.items()} - {()}
        if len(leading) > 1:
            counts = listed([" by ".join(map(str, shape)) for shape in sorted(leading)], "and")
            raise UsageError(f"the params have {counts} rows", hint="give each the same number")
        rows = leading.pop() if leading else ()
        points = np.empty((math.prod(rows), self._function.size))
        for (_, shape, at), array in zip(self._places, arrays.values(), strict=True):
            points[:, at] = np.broadcast_to(array, rows + shape).reshape(points[:, at].shape)
        return points, rows

    def _names(self) -> str:
        return listed([quoted(name) for name in self.shapes], "and") if self.shapes else "nothing"

    def _check_names(self, given: Mapping[Any, Any]) -> None:
        """Derived params are let by, so that a fit's draws can be given as they are."""
        program = self._function.job.shared_program
        variables = [*program.free_params, *(formula.variable for formula in program.derived)]
        known = {name for v in variables for name in (v.name, *v.labels)}
        for name in (str(name) for name in given if name not in known):
            if name in program.fixed:
                hint = "leave it out here, or leave it out of set"
                raise UsageError(f"the param {quoted(name)} is fixed by set", hint=hint)
            raise UsageError(f"there is no param {quoted(name)}", hint=choices(name, self.shapes))


def _gathered(param: Variable, given: Mapping[str, Any]) -> Floats:
    """From the entry with its name, or from one for each element, such as `phi[0]`."""
    name, shape = param.name, param.shape
    parts = [label for label in param.labels if shape and label in given]
    if name in given and parts:
        message = f"both {quoted(name)} and {quoted(parts[0])} are given"
        raise UsageError(message, hint="give the whole array, or each of its elements")
    if name in given:
        array = _numbers(name, given[name])
        if array.shape[array.ndim - len(shape) :] != shape:
            message = (
                f"{quoted(name)} is {describe(shape)}, but its value is {describe(array.shape)}"
            )
            raise UsageError(message, hint="in a table, the rows come first")
        return array
    if len(parts) < param.size:
        missing = next(label for label in param.labels if label not in given) if parts else name
        hint = "give it one, or fix it with set"
        raise UsageError(f"the param {quoted(missing)} has no value", hint=hint)
    columns = [_numbers(label, given[label]) for label in parts]
    if len({column.shape for column in columns}) > 1:
        message = f"the elements of {quoted(name)} have different numbers of rows"
        raise UsageError(message, hint="give each the same number")
    return np.stack(columns, axis=-1).reshape(columns[0].shape + shape)


def _numbers(name: str, value: Any) -> Floats:
    try:
        array = np.asarray(value)
        if array.dtype == object and array.ndim:  # a column with an array in each cell
            array = np.array(array.tolist())
        if array.dtype.kind in "biuf":
            return array.astype(float, copy=False)
    except ValueError:
        pass
    raise UsageError(f"the value of {quoted(name)} is not numeric", hint="give numbers")
