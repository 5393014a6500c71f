"""Which models NUTS can take."""

from __future__ import annotations

from driftline.common.errors import ModelError
from driftline.compiler.program import Program
from driftline.compiler.pymc.summing import split_whole


def pymc_obstacle(program: Program) -> ModelError | None:
    """Why NUTS cannot take the model, or None if it can. Only whole numbers can stop it."""
    try:
        if split_whole(program)[1] is not None:
            from driftline.compiler.pymc.script import write_script

            write_script(program)
    except ModelError as error:
        return error
    return None
