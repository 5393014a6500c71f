"""Which models NUTS can take."""

from __future__ import annotations

from driftline.common.errors import ModelError
from driftline.compiler.distributions.own import Density
from driftline.compiler.ir.program import Program
from driftline.compiler.pymc.facts import is_hidden
from driftline.compiler.pymc.linear import split_linear
from driftline.compiler.pymc.summing import split_whole
from driftline.compiler.structure.noiseless import noiseless_obstacle


def pymc_obstacle(program: Program) -> ModelError | None:
    """Why NUTS cannot take the model, or None if it can. Only whole numbers, and readings with
    no noise in a model that is not linear, can stop it for one series."""
    if program.series_column and (error := _panel_obstacle(program)):
        return error
    if split_linear(program)[1] is None and (error := noiseless_obstacle("nuts", program)):
        return error
    for draw in program.step.draws:
        if isinstance(draw.distribution, Density):
            message = f"nuts cannot fill in an empty '{draw.label}' from its own density"
            return ModelError(message, draw.span, "use --method smc")
    try:
        if split_whole(program)[1] is not None:
            from driftline.compiler.pymc.script import write_script

            write_script(program)
    except ModelError as error:
        return error
    return None


def _panel_obstacle(program: Program) -> ModelError | None:
    """The script's Kalman recursion, and its way of following turns, take one series."""
    for draw in program.observe.draws:
        law = draw.distribution
        if draw.exact or (draw.observed and law.support().circular and is_hidden(*law.nodes)):
            what = "has no noise" if draw.exact else "is the reading of a hidden angle"
            message = f"nuts cannot take a model with series in which '{draw.label}' {what}"
            return ModelError(message, draw.span, "use --method marginal")
    return None
