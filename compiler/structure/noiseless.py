"""Readings whose noise is known to be 0. They have no density, so nothing can be weighed by it."""

from __future__ import annotations

from collections.abc import Collection

from driftline.common.errors import ModelError
from driftline.compiler.distributions.derived import Derived
from driftline.compiler.distributions.real import Symmetric
from driftline.compiler.ir.program import Draw, Program
from driftline.compiler.kernels.particle import adapters
from driftline.compiler.structure.intervals import exactly, range_of


def noiseless_obstacle(
    method: str, program: Program, spared: Collection[Draw] = ()
) -> ModelError | None:
    for draw in program.observe.draws:
        if draw not in spared and _is_noiseless(program, draw):
            fault, remedy = "has an sd of 0", "give it an sd above 0"
            if draw.exact:
                fault, remedy = "is exact", f"give it some, as in {draw.label} ~ Normal(…, sd)"
            message = f"{method} needs noise on every reading, and '{draw.label}' {fault}"
            return ModelError(message, draw.span, f"{remedy}, or use --method smc")
    return None


def adapted_obstacle(program: Program) -> ModelError | None:
    """The states that `smc` integrates out lend their variance to the readings that see them."""
    if noiseless_obstacle("smc", program) is None:
        return None
    return noiseless_obstacle("smc", program, adapters(program, True)[0].linear_observations())


def _is_noiseless(program: Program, draw: Draw) -> bool:
    law = draw.distribution
    if not draw.observed or law.measure == "probability":
        return False
    base = law.base if isinstance(law, Derived) else law
    scale = (
        base.location_and_scale()[1] if isinstance(base, Symmetric) else base.arguments.get("sigma")
    )
    if scale is None:
        return False
    bounds = range_of(scale, {node: exactly(value) for node, value in program.known.items()})
    return bool(((bounds.lower == 0) & (bounds.upper == 0)).any())
