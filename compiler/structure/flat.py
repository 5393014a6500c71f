"""What `Flat()` and `HalfFlat()` rule out."""

from __future__ import annotations

from driftline.common.errors import ModelError
from driftline.compiler.ir.program import Program


def flat_prior_obstacle(what: str, remedy: str, program: Program) -> ModelError | None:
    """For `what` must draw from the priors. In the remedy, {name} is the param's."""
    for prior in program.flat_priors:
        message = (
            f"{what} must draw '{prior.label}' from its prior, and "
            f"{prior.distribution.name}() cannot be drawn from"
        )
        return ModelError(message, prior.span, remedy.format(name=prior.label))
    return None


def flat_start_obstacle(what: str, program: Program, offer: str = "") -> ModelError | None:
    """For `what` needs a start that has a distribution."""
    for draw in program.flat_starts:
        message = f"{what} needs a proper start, and '{draw.label}' is {draw.distribution.name}()"
        hint = "give it a distribution such as Normal, or a value"
        return ModelError(message, draw.span, f"{hint}, or {offer}" if offer else hint)
    return None


def require_proper(what: str, program: Program) -> None:
    """For whatever draws whole data sets from the model."""
    remedy = "give it a value with --set {name}=VALUE, or give it a proper prior"
    if error := flat_prior_obstacle(what, remedy, program) or flat_start_obstacle(what, program):
        raise error
