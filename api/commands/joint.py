"""Refuse, before any work, the paths, covariances and long tables that a run cannot give."""

from __future__ import annotations

from driftline.common.errors import UsageError
from driftline.common.option_groups import OptionGroup
from driftline.inference.registry import Choice


def require_joint(choice: Choice, request: OptionGroup) -> None:
    given, method = request.given(), choice.method
    if given.get("csv") == "paths" and not given.get("paths"):
        raise UsageError("--csv paths needs some paths", hint="add --paths N")
    if given.get("csv") == "hub" and choice.task != "forecast":
        raise UsageError("--csv hub is for a forecast", hint="leave it out, or use forecast")
    if not given.get("covariance"):
        return
    if not (method.engine or method.faithful):
        raise UsageError(f"{method.name} gives no covariance", hint="leave out --method")
    if choice.task == "filter" and (
        choice.draws or method.promoted(choice.task, choice.program).free_params
    ):
        raise UsageError(
            "filter gives the covariance only at known params",
            hint="fix them with --set, or with --params and a fit by mle; or use smooth",
        )
