"""The runs behind `select --criterion aic`: each candidate at its likelihood's maximum."""

from __future__ import annotations

from collections.abc import Sequence

from driftline import requests
from driftline.commands.comparability import Candidate
from driftline.commands.evidence import REPLICATES, for_every_model, offering_auto
from driftline.commands.runner import Runner
from driftline.common.concerns import Concern
from driftline.common.errors import UsageError, about
from driftline.common.limits import sharing
from driftline.compiler.ir.program import Program
from driftline.compiler.lowering.settings import split_label
from driftline.inference import registry
from driftline.inference.core.results import Run


def require_suitable(request: requests.Select) -> None:
    for name in ("prior", "each", "dic"):
        if (given := getattr(request, name)) is not None and given is not False:
            raise UsageError(f"--{name} does not go with --criterion aic", hint="leave one out")


def choose(program: Program, request: requests.Select) -> registry.Choice:
    """`--method` names the filter. With no free param, one pass of it gives the maximum."""
    inner = request.filter if request.method in ("auto", "mle") else request.method
    if program.free_params:
        return registry.choose("fit", "mle", program, inner)
    return registry.choose("filter", inner, program)


def maxima(candidates: Sequence[Candidate], runner: Runner) -> dict[str, Run]:
    runs = {}
    for done, candidate in enumerate(candidates):
        with about(candidate.name), offering_auto(), sharing(1 / (len(candidates) - done)):
            run = runs[candidate.name] = _maximum(candidate, runner)
        concerns = [*run.concerns, *_approximation(run, candidate.program)]
        runner.messages.warn(
            c._replace(remedy=for_every_model(c.remedy)).about(candidate.name) for c in concerns
        )
    return runs


def _maximum(candidate: Candidate, runner: Runner) -> Run:
    choice, rows = candidate.filter, candidate.dataset.rows
    runner.introduce(choice, candidate.name)
    if choice.task == "fit":
        own = {param.name for param in candidate.program.free_params}
        guess = {k: v for k, v in (runner.options.guess or {}).items() if split_label(k)[0] in own}
        return runner.with_options(guess=guess or None).execute(choice, rows)
    run = runner.with_defaults(replicates=REPLICATES).execute(choice, rows)
    if run.log_likelihood is not None:
        run.aic = 2 * candidate.flat_elements.total() - 2 * run.log_likelihood
    return run


def _approximation(run: Run, program: Program) -> list[Concern]:
    method = registry.methods_for("filter").get(run.details.get("filter", run.method))
    if not (method and registry.approximates(method, program)):
        return []
    message = f"{method.name} approximates the likelihood, and the AIC's error leaves that out."
    return [Concern("approximate-evidence", message, "Check a close result with particles.")]
