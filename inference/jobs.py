"""The questions that can be put to a model, each answered by the method that is asked for."""

from __future__ import annotations

from importlib import import_module

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import ModelError, UsageError
from driftline.common.options import Options
from driftline.compiler.program import Program
from driftline.inference.core.engine import Engine
from driftline.inference.core.results import Run
from driftline.inference.core.series import Series
from driftline.inference.core.snapshots import require_same_rows, restored_run, run_snapshot
from driftline.inference.diagnostics.support import check_support
from driftline.inference.execution.journal import Journal
from driftline.inference.registry import FILTERS, METHODS, choose, integrate_out, obstacle
from driftline.inference.states.filtering import run_filter


def run(task: str, program: Program, series: Series, method: str, options: Options) -> Run:
    """A forecast is a filter that reports the obs too, on a series that ends in empty rows."""
    method, reason = settle(task, method, program)
    if task == "fit" and not program.free_params:
        raise ModelError("there is no param to fit", hint="declare one, or leave out its --set")
    check_support(program, series)
    if saver := options.saver:
        require_same_rows(saver.latest, series, may_grow=task == "filter")
        if saver.latest and "run" in saver.latest:
            return restored_run(saver.latest["run"])
        saver.journal = Journal(saver, series) if task == "fit" else None
    if method == "nuts":
        from driftline.inference.parameters.nuts.fitting import run_nuts

        result = run_nuts(program, series, options)
    elif method == "odsa":
        from driftline.inference.states.odsa.smoother import run_odsa

        result = run_odsa(program, series, options)
    elif task == "fit":
        result = _fit(method, program, series, options)
    else:
        result = _estimate(task, method, program, series, options)
    if task == "fit" and result.draws:
        from driftline.inference.states.predictive import predict

        result.predicted = predict(result, program, series, options.seed)
    result.concerns += _undefined_outputs(result, program, series)
    if reason:
        result.details["reason"] = reason
    if saver and task == "fit":
        saver.offer(series, len(series), lambda: {"run": run_snapshot(result)}, last=True)
    return result


def settle(task: str, method: str, program: Program) -> tuple[str, str]:
    """The method to run, and the reason if it was chosen here."""
    if method == "auto":
        return choose(task, program)
    if method not in METHODS[task]:
        choices = ", ".join(("auto", *METHODS[task]))
        raise UsageError(f"{task} has no method {method!r}", hint=f"choose one of {choices}")
    if error := obstacle(method, program):
        raise error
    return method, ""


def make_engine(
    method: str, program: Program, series: Series, options: Options, predictive: bool = False
) -> Engine:
    """Each engine is imported only when it is needed, to keep the start quick."""
    module = import_module(f"driftline.inference.filters.{FILTERS[method].family}.engine")
    engine = module.new_engine(method, program, series, options, predictive)
    engine.origin = method, program, predictive
    return engine


def _fit(method: str, program: Program, series: Series, options: Options) -> Run:
    inner, _ = settle("filter", options.filter, program)
    engine = make_engine(inner, program, series, options)
    if method == "mle":
        from driftline.inference.parameters.mle import maximise_likelihood

        result = maximise_likelihood(engine, program)
    elif method == "pmmh":
        from driftline.inference.parameters.pmmh import run_chains

        result = run_chains(engine, program)
    else:
        from driftline.inference.parameters.smc import sample_parameters

        result = sample_parameters(method, engine, program)
    result.details["filter"] = inner
    return result


def _estimate(task: str, method: str, program: Program, series: Series, options: Options) -> Run:
    # A particle smoother needs a value of everything on each path, so it integrates nothing out.
    promoted = program if (task, method) == ("smooth", "smc") else integrate_out(method, program)
    engine = make_engine(method, promoted, series, options, predictive=task == "forecast")
    if promoted.free_params:
        from driftline.inference.parameters import smc

        solve = smc.sample_parameters if task == "smooth" else smc.filter_parameters
        result = solve(method, engine, promoted)
        result.log_likelihood = result.log_evidence
        result.log_likelihood_se = result.log_evidence_se
    elif task == "smooth":
        from driftline.inference.states.smoothing import run_smoother

        result = run_smoother(method, engine, promoted)
    else:
        result = run_filter(method, engine, promoted)
    for variable in (*program.params, *(formula.variable for formula in program.derived)):
        if variable.name in result.paths:
            result.draws[variable.name] = result.paths.pop(variable.name)[:, :, -1]
            del result.states[variable.name]
        elif variable.name in result.states:
            result.learnt[variable.name] = result.states.pop(variable.name)
    return result


def _undefined_outputs(result: Run, program: Program, series: Series) -> list[Concern]:
    checked = {state.name for state in program.states}  # by the kernels
    return [
        undefined_output(name, series.place(row))
        for name, summary in result.states.items()
        if name not in checked
        for row, *_ in np.argwhere(~np.isfinite(summary.mean))[:1]
    ]


def undefined_output(name: str, place: str) -> Concern:
    return Concern(
        "output-undefined",
        f"'{name}' is not always a finite number, first at {place}, so it has no summary there.",
        "Guard its expression with if or max().",
    )
