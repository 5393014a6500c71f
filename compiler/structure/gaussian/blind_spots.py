"""What a Gaussian filter would overlook, since it sees only how means move."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from driftline.common.errors import ModelError
from driftline.compiler.codegen.unroll import unroll
from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, symbol
from driftline.compiler.ir.program import Draw, Program
from driftline.compiler.ir.traversal import substitute
from driftline.compiler.structure import masks
from driftline.compiler.structure.gaussian.moment_form import MomentForm, directions
from driftline.compiler.structure.masks import Flags, Masks
from driftline.compiler.structure.noise import depends, state_symbols
from driftline.compiler.transforms.derivatives import AFFINE, NoDerivative, degrees, jvp

MOST_TRIED = 64  # elements of one noise, which are tried in turn


def _whole(symbols: Sequence[Node]) -> dict[Node, Flags]:
    return {node: np.ones(node.shape, bool) for node in symbols}


def _slopes(program: Program, value: Node, by: Masks, at: Mapping[Node, Node]) -> Flags:
    """Which derivatives of `value` can differ from 0, as (element, masked element)."""
    count = masks.count(by)
    if not count:
        return np.zeros((value.size, 0), bool)
    probe = symbol("draw", "<probe>", (count,))
    (slopes,) = substitute([jvp(value, directions(by, arrays.diagonal_matrix(probe)), count)], at)
    return depends(program, slopes, _whole([probe]))


def _effects(program: Program, value: Node, by: Masks) -> Flags:
    """Which elements of `value` read which masked elements, where no derivative can tell."""
    flags = np.concatenate([mask.ravel() for mask in by.values()])
    singles = (masks.split(by, np.arange(flags.size) == k) for k in np.flatnonzero(flags))
    return np.column_stack([depends(program, value, single) for single in singles])


def _moves(method: str, program: Program, form: MomentForm, by: Masks) -> Flags:
    """Which elements the filter sees move, when each masked element leaves the centre alone."""
    others = {noise: zero for noise, zero in form.quiet.items() if noise not in by}
    (value,) = substitute([form.value], others)
    try:
        return _slopes(program, value, by, form.quiet if method == "ekf" else {})
    except NoDerivative:
        if method == "ukf":
            return _effects(program, value, by)
    draw = next(draw for draw in form.block.draws if _lacks_slope(draw))
    raise ModelError(
        f"ekf needs a derivative of the mean of '{draw.label}', and there is none",
        draw.span,
        "use --method smc or ukf",
    )


def _lacks_slope(draw: Draw) -> bool:
    moments, law = draw.distribution.moments(), draw.distribution
    seeds = {node: arrays.zeros((*node.shape, 1)) for node in law.nodes if node.op != "literal"}
    try:
        jvp(moments[0] if moments else draw.value, seeds, 1)
    except NoDerivative:
        return True
    return False


def _seen(method: str, program: Program, form: MomentForm, noise: Node) -> Flags:
    """The elements of a noise that move something. A sigma point moves one at a time."""
    seen = _moves(method, program, form, _whole([noise])).sum(axis=0) > 0
    if method == "ukf" and 1 < noise.size <= MOST_TRIED:
        value = unroll([form.value], program.constants, MOST_TRIED)[form.value]
        for k, own in enumerate(np.eye(noise.size, dtype=bool)):
            rest = masks.split([noise], ~own)
            alone = form.quiet | masks.scatter(rest, arrays.zeros((noise.size - 1,)))
            seen[k] &= depends(program, substitute([value], alone)[0], _whole([noise])).any()
    return seen


def _is_affine(program: Program, form: MomentForm) -> bool:
    """Whether the block is, in all its noises at once."""
    degree = degrees([form.value], _whole(list(form.noises)), program.constants)[form.value]
    return bool(degree.max(initial=0) <= AFFINE)


def check_noise(method: str, program: Program, form: MomentForm) -> None:
    """Refuse noise that matters, but has no effect that the filter can see, as in `w1 * w2`."""
    if _is_affine(program, form):
        return
    seen = {noise: _seen(method, program, form, noise) for noise in form.noises}
    flags = np.concatenate(list(seen.values()))
    visible = masks.split(form.noises, flags)
    (rest,) = substitute([form.value], masks.scatter(visible, arrays.zeros((int(flags.sum()),))))
    for noise, draw in form.noises.items():
        if depends(program, rest, masks.split([noise], ~seen[noise])).any():
            raise ModelError(
                f"{method} would ignore the noise '{draw.label}', because a small change in it "
                "alone changes nothing",
                draw.span,
                "use --method smc",
            )


def check_information(
    method: str, program: Program, forms: Sequence[MomentForm], random: Flags
) -> None:
    """Refuse a state that shapes the data, but about which the filter could never learn."""
    if not random.any():
        return
    init, step, observe = forms
    states = masks.split(state_symbols(program), random)
    moved = _moves(method, program, step, states)[random]
    linked = moved | moved.T
    for form in (init, step):
        # Noises that cannot change each other's effects are tried in one pass.
        together = method == "ekf" or _is_affine(program, form)
        for noises in [list(form.noises)] if together else [[noise] for noise in form.noises]:
            shared = _moves(method, program, form, _whole(noises))[random].astype(float)
            linked |= shared @ shared.T > 0
    learnt = _moves(method, program, observe, states).any(axis=0)
    while (grown := learnt | linked[learnt].any(axis=0)).sum() > learnt.sum():
        learnt = grown
    informed = np.zeros_like(random)
    informed[random] = learnt
    labels = [label for state in program.states for label in state.labels]
    for k in np.flatnonzero(random & ~informed):
        single = masks.split(state_symbols(program), np.arange(random.size) == k)
        for form, counted in ((observe, True), (step, informed)):
            for element in np.flatnonzero(depends(program, form.unfrozen, single) & counted)[:1]:
                raise ModelError(
                    f"{method} could learn nothing about '{labels[k]}': it matters here, but the "
                    "mean of no observation has a slope in it",
                    form.sites[element],
                    "use --method smc",
                )
