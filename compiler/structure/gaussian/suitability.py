"""Whether the Kalman filter, or its extended or unscented form, suits a model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from driftline.common.errors import DriftlineError, ModelError, Span
from driftline.compiler.distributions.derived import Derived
from driftline.compiler.distributions.discrete import Bernoulli, Categorical
from driftline.compiler.distributions.flat import Flat, HalfFlat
from driftline.compiler.distributions.real import Normal
from driftline.compiler.distributions.vector import MvNormal
from driftline.compiler.ir.graph import Node
from driftline.compiler.ir.program import Block, Draw, Program
from driftline.compiler.ir.traversal import walk
from driftline.compiler.structure.gaussian.blind_spots import check_information, check_noise
from driftline.compiler.structure.gaussian.moment_form import MomentForm
from driftline.compiler.structure.masks import Flags, split
from driftline.compiler.structure.noise import random_elements, state_symbols
from driftline.compiler.transforms.derivatives import AFFINE, Degrees, degrees

MOST_ELEMENTS = 1000  # of the states, and of the obs: the work at each row grows as the cube
_TRY_OTHERS = "use --method smc, ekf or ukf"
_STEPWISE = {
    **dict.fromkeys(("floor", "ceil", "rint"), "rounds"),
    **dict.fromkeys(("equal", "not_equal"), "tests the exact value of"),
}


def gaussian_obstacle(method: str, program: Program) -> DriftlineError | None:
    """Why `kalman`, `ekf` or `ukf` cannot take the model, if it cannot."""
    blocks = (program.init, program.step, program.observe)
    try:
        _check_size(method, program)
        if method == "kalman":
            for draw in (draw for block in blocks for draw in block.draws):
                _check_normal(draw)
        random = random_elements(program)
        if program.flat_starts:
            _check_flat(method, program, random)
        if method == "kalman":
            for block in blocks:
                _check_linear(program, block, random)
            return None
        forms = [MomentForm(program, block, given_data=False) for block in blocks]
        for form in forms:
            _check_continuous(method, program, form, random)
            check_noise(method, program, form)
        check_information(method, program, forms, random)
    except ModelError as error:
        return error
    return None


def _check_size(method: str, program: Program) -> None:
    for kind, variables in (("states", program.states), ("obs", program.observations)):
        if (size := sum(variable.size for variable in variables)) > MOST_ELEMENTS:
            raise ModelError(
                f"the {kind} have {size:,} elements, and {method} takes at most {MOST_ELEMENTS:,}",
                max(variables, key=lambda variable: variable.size).span,
                "use --method smc",
            )


def _check_normal(draw: Draw) -> None:
    if not isinstance(draw.distribution, Normal | MvNormal | Flat):
        raise ModelError(
            f"kalman needs every draw to be normal, and '{draw.label}' is not",
            draw.span,
            _TRY_OTHERS,
        )


def _check_flat(method: str, program: Program, random: Flags) -> None:
    first, proper = program.flat_starts[0], "give it a start such as Normal"
    for draw in program.flat_starts:
        if isinstance(draw.distribution, HalfFlat):
            message = f"{method} cannot keep '{draw.label}' above 0, as HalfFlat() asks"
            raise ModelError(message, draw.span, "write Flat(), or use --method nuts")
    if not random.any():
        raise ModelError(f"no state depends on '{first.label}'", first.span, "remove it")
    if method == "kalman" or gaussian_obstacle("kalman", program) is None:
        return
    if method == "ukf":
        message = f"ukf cannot spread its points over '{first.label}', which is Flat()"
        raise ModelError(message, first.span, f"{proper}, or use --method ekf")
    for draw in (*program.step.draws, *program.observe.draws):
        law = draw.distribution
        if law.support().circular or (isinstance(law, Derived) and law.censoring):
            message = f"ekf takes no Flat() start beside '{draw.label}', an angle or censored"
            raise ModelError(message, first.span, proper)
    start = MomentForm(program, program.init)
    flat, value = dict.fromkeys(start.flat, True), start.unfrozen
    reached = degrees([value], flat, program.constants)[value] > 0
    degree = degrees([value], flat | dict.fromkeys(start.noises, True), program.constants)[value]
    for k in np.flatnonzero(reached & (degree > AFFINE)):
        message = "ekf needs a start that is linear in what is Flat(), and this is not"
        raise ModelError(message, start.sites[k], proper)


def _expressions(block: Block) -> list[tuple[Node, Span]]:
    """Every expression that the user wrote in a block, with its statement."""
    found = []
    for draw in block.draws:
        law = draw.distribution
        guard = law.transform.monotone if isinstance(law, Derived) else None
        found += [(node, draw.span) for node in law.nodes if node is not guard]
    return found + [
        (value, block.sites[name][0]) for name, value in block.values.items() if value.size
    ]


def _degrees(program: Program, block: Block, random: Flags) -> dict[Node, Degrees]:
    """How each part of a block depends on the random states and on the block's own draws."""
    varying = split(state_symbols(program), random)
    varying |= {draw.value: np.ones(draw.value.shape, bool) for draw in block.draws}
    return degrees([node for node, _ in _expressions(block)], varying, program.constants)


def _first_bend(program: Program, root: Node, degree: dict[Node, Degrees], site: Span) -> Span:
    bends = (node for node in walk([root]) if degree[node].max(initial=0) > AFFINE)
    return next((program.origins[node] for node in bends if node in program.origins), site)


def _check_linear(program: Program, block: Block, random: Flags) -> None:
    degree = _degrees(program, block, random)
    for draw in block.draws:
        if draw.distribution.proper and degree[draw.distribution.nodes[1]].any():
            raise ModelError(
                f"kalman needs noise of known size, and that of '{draw.label}' depends on a "
                "random state or draw",
                draw.span,
                _TRY_OTHERS,
            )
    for node, site in _expressions(block):
        if degree[node].max(initial=0) > AFFINE:
            raise ModelError(
                "kalman needs a model that is linear in its states and draws, and this is not",
                _first_bend(program, node, degree, site),
                _TRY_OTHERS,
            )


def _check_continuous(method: str, program: Program, form: MomentForm, random: Flags) -> None:
    """Counts pass by their moments. A value that stands for a choice does not."""
    block, hint = form.block, "use --method smc"
    degree = _degrees(program, block, random)
    for draw in block.draws:
        if isinstance(draw.distribution, Bernoulli | Categorical) and not draw.observed:
            is_state = form.drawn_directly([draw]).any()
            if is_state or _bends(program, [node for node, _ in _expressions(block)], draw, degree):
                problem = (
                    f"{method} needs continuous states and noise, and '{draw.label}' is discrete"
                )
                raise ModelError(problem, draw.span, hint)
    for root, site in _expressions(block):
        for node in walk([root]):
            if node.op == "pick" and degree[node.args[1]].any():
                action = "takes as an index"
            elif node.op in _STEPWISE and degree[node].any():
                action = _STEPWISE[node.op]
            else:
                continue
            raise ModelError(
                f"{method} treats random values as continuous, and this {action} one",
                program.origins.get(node, site),
                hint,
            )


def _bends(
    program: Program, roots: Sequence[Node], draw: Draw, degree: dict[Node, Degrees]
) -> bool:
    """Whether a draw enters anything other than a sum."""
    own = degrees(roots, {draw.value: True}, program.constants)
    return any(((own[root] > 0) & (degree[root] > AFFINE)).any() for root in roots)
