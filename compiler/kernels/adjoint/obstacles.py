"""What leaves a likelihood with no gradient, or with one that would mislead."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from driftline.common.errors import ModelError, Span
from driftline.compiler.ir.graph import Node, concat, literal
from driftline.compiler.ir.program import Block, Program
from driftline.compiler.ir.traversal import substitute, walk
from driftline.compiler.kernels import blocks
from driftline.compiler.kernels.adjoint.recipes import DETERMINISTIC, adjoint_module
from driftline.compiler.kernels.hmm_slopes import slopes_module
from driftline.compiler.ode.sensitivity import moving_switches
from driftline.compiler.ode.switches import JUMPS
from driftline.compiler.structure.masks import Flags, split
from driftline.compiler.structure.noise import (
    depends,
    noise_form,
    random_elements,
    spread,
    state_symbols,
)
from driftline.compiler.transforms.curves import is_table
from driftline.compiler.transforms.derivatives import NoDerivative, degrees, jvp

_HINT = "write it with a smooth function, such as sigmoid, or use --method smc"


def gradient_obstacle(method: str, program: Program) -> ModelError | None:
    """Why the likelihood of "kalman", "ekf" or "ukf" has no exact gradient, if it has none."""
    return jump_obstacle(program) or _missing_derivative(program, partial(adjoint_module, method))


def chain_obstacle(program: Program) -> ModelError | None:
    """The same for "hmm", whose states and draws take values that no param moves."""
    params = {p.symbol("param"): np.ones(p.shape, bool) for p in program.free_params}
    build = partial(slopes_module, program.clock.step is not None)
    return jump_obstacle(program, params) or _missing_derivative(program, build)


def _missing_derivative(program: Program, build: Callable[[Program], object]) -> ModelError | None:
    try:
        build(program)
    except NoDerivative as missing:
        span = program.origins.get(missing.node, _first_site(program.observe))
        message = f"the likelihood has no gradient, as {missing.node.op} has no known derivative"
        return ModelError(message, span, "use --method smc")
    return None


def deterministic_obstacle(program: Program) -> ModelError | None:
    """The same for a particle filter, whose likelihood is exact only if it draws nothing."""
    read = blocks.weigh(program).definitions
    drawn = [draw for draw in program.observe.draws if draw.value in read]
    for draw in (*program.init.draws, *program.step.draws, *drawn):
        message = f"a particle filter's likelihood has no gradient, as '{draw.label}' is random"
        return ModelError(message, draw.span, "use --method smc")
    return gradient_obstacle(DETERMINISTIC, program)


def _first_site(block: Block) -> Span:
    return next(site for sites in block.sites.values() for site in sites)


def _moving(program: Program) -> dict[Node, Flags]:
    """The params, draws and state elements that change with the free params."""
    found = {p.symbol("param"): np.ones(p.shape, bool) for p in program.free_params}
    init, step = (noise_form(program, block).value for block in (_proper(program), program.step))
    seeds = depends(program, concat([init, step]), found).reshape(2, -1).any(axis=0)
    found |= split(state_symbols(program), spread(program, step, seeds | random_elements(program)))
    draws = (*program.init.draws, *program.step.draws, *program.observe.draws)
    return found | {d.value: np.ones(d.value.shape, bool) for d in draws if not d.observed}


def _proper(program: Program) -> Block:
    return Block((), program.init.values, program.init.sites)


def jump_obstacle(program: Program, moving: dict[Node, Flags] | None = None) -> ModelError | None:
    """A comparison, rounding or index that moves with the params. A derivative takes it as fixed.

    Those inside the language's own functions are passed over: they join smooth pieces.
    """
    moving = _moving(program) if moving is None else moving
    for block in (program.init, program.step, program.observe):
        written = [(node, draw.span) for draw in block.draws for node in draw.distribution.nodes]
        written += [(v, block.sites[name][0]) for name, v in block.values.items() if v.size]
        degree = degrees([root for root, _ in written], moving, program.constants)
        for root, site in written:
            for node in walk([root]):
                moved = [bool(degree[arg].any()) for arg in node.args]
                if node.op == "solve":
                    jumps = _rates_jump(node, moved)
                elif node.op == "pick":
                    jumps = moved[1] and node in program.origins
                else:
                    jumps = node.op in JUMPS and any(moved) and node in program.origins
                if jumps and not _sides_meet(root, node):
                    message = (
                        "the likelihood has no useful gradient: this jumps as the params change"
                    )
                    return ModelError(message, program.origins.get(node, site), _HINT)
    return None


def _sides_meet(root: Node, test: Node) -> bool:
    """Whether a comparison makes no difference where its sides are equal, as in `(e < 0) * e^2`."""
    if test.op not in ("less", "less_equal") or test.shape:
        return False
    a, b = test.args
    level = dict.fromkeys([a - b, b - a], literal(0.0))
    level |= {own: other for own, other in ((a, b), (b, a)) if other.op == "literal"}
    yes, no = (substitute([root], level | {test: literal(side)})[0] for side in (True, False))
    return yes is no


def _rates_jump(node: Node, moved: list[bool]) -> bool:
    """Whether the rates have a moving jump that the solution's derivative does not allow for."""
    system = node.attr
    held = {name for name, moves in zip(system.held, moved[3:], strict=True) if moves}
    varying = dict.fromkeys([*held, *[system.state] * any(moved)], True)
    degree, allowed = degrees([system.rates], varying), moving_switches(system, held, jvp)
    tables = {name for name, arg in zip(system.held, node.args[3:], strict=True) if is_table(arg)}

    def finds_row(part: Node) -> bool:  # of a curve, whose straight pieces join
        return any(p.op == "pick" and p.args[0] in tables for p in (part, *part.args[:1]))

    return any(
        part not in allowed
        and not finds_row(part)
        and part.op in (*JUMPS, "modulo", "pick")
        and any(degree[arg].any() for arg in part.args[part.op == "pick" :])
        for part in walk([system.rates])
    )
