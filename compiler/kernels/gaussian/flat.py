"""Kernels for the rows in which a `Flat()` start is still being learnt.

They give each block's matrices, and leave the algebra to the engine. `x` holds the means of the
states, then which random ones are `undetermined`, then the `sds` that the engine found for the row.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, apply, concat, equal, literal, symbol, where
from driftline.compiler.ir.program import Program
from driftline.compiler.ir.traversal import walk
from driftline.compiler.kernels.gaussian import checks
from driftline.compiler.kernels.gaussian.readings import log_widths, unrepeated
from driftline.compiler.kernels.gaussian.transforms import Image, by_noises, linearised
from driftline.compiler.kernels.module import Fault, Recipe
from driftline.compiler.structure import masks
from driftline.compiler.structure.gaussian.moment_form import MomentForm, placed
from driftline.compiler.structure.masks import Flags
from driftline.compiler.structure.noise import depends, state_symbols
from driftline.compiler.transforms.derivatives import AFFINE, degrees

ANGLE_DUST = 1e-15  # the share of an angle that its own rounding may be


class FlatSizes(NamedTuple):
    flat: int  # elements of the start
    step_noises: int
    reading_noises: int
    watched: int  # the elements of the states, the outputs and the obs
    linear: bool  # the kernels may be taken at any value of the states


def _with_exact_zeros(recipe: Recipe) -> Recipe:
    """`sin(pi * t)` is not quite 0, and must not seem to determine its coefficient."""
    waves = (node for node in walk(recipe.outputs) if node.op in ("sin", "cos"))
    return recipe.substituted(
        {w: where(apply("abs", w) < ANGLE_DUST * apply("abs", w.args[0]), 0.0, w) for w in waves}
    )


class FlatRecipes:
    def __init__(self, method: str, program: Program, random: Flags) -> None:
        self._method, self._program, self._random = method, program, random
        self._states, order = masks.split(state_symbols(program), random), int(random.sum())
        self._data = unrepeated(program, self._states)
        self._unit = literal(np.eye(order))
        self.undetermined = symbol("state", "<undetermined>", (order,))
        self.sds = symbol("state", "<sds>", self._data.shape)

    def recipes(self) -> tuple[dict[str, tuple[str, Recipe]], FlatSizes]:
        start = MomentForm(self._program, self._program.init)
        (loading,) = start.centred([by_noises(start, start.flat)[self._random]])
        step, observe, slopes = self._step(), self._observe(), self._slopes()
        step, observe, seen = map(_with_exact_zeros, (step, observe, Recipe([slopes])))
        found = {
            "flat_start": ("The slopes of the start by its flat elements.", Recipe([loading])),
            "flat_step": ("The next means, and their slopes by the states and the noise.", step),
            "flat_observe": ("The residuals, and the readings' slopes likewise.", observe),
            "flat_slopes": ("The slopes of the states, outputs and obs.", seen),
        }
        noises = step.outputs[2].shape[1], observe.outputs[2].shape[1]
        return found, FlatSizes(loading.shape[1], *noises, slopes.shape[0], self._method != "ekf")

    def _step(self) -> Recipe:
        form = MomentForm(self._program, self._program.step)
        image = linearised(form, self._states, self._unit)
        faults = self._too_soon(form, image, literal(True))
        faults += checks.of_advance(form, self._states, image)
        rows = self._random
        return Recipe([image.mean, image.carried[rows], image.fresh[rows]], faults=faults)

    def _observe(self) -> Recipe:
        program, data = self._program, self._data
        form = MomentForm(program, program.observe)
        image = linearised(form, self._states, self._unit)
        faults = self._too_soon(form, image, equal(data, data))
        faults += checks.of_observe(program, form, self._states, image, data, self.sds)
        outputs = [data - image.mean, image.carried, image.fresh, log_widths(form)]
        return Recipe(outputs, faults=faults)

    def _each_state(self) -> list[dict[Node, Flags]]:
        symbols, places = state_symbols(self._program), np.arange(self._random.size)
        return [masks.split(symbols, places == k) for k in np.flatnonzero(self._random)]

    def _too_soon(self, form: MomentForm, image: Image, counted: Node) -> checks.Faults:
        """A curve cannot be followed about a value that nothing has yet determined."""
        if self._method != "ekf":
            return []
        program, slopes = self._program, arrays.join([image.carried, image.fresh], 1)
        labels = np.array([label for state in program.states for label in state.labels])
        hint = "give it a start such as Normal, in place of Flat()"
        faults = []
        for k, (own, label) in enumerate(
            zip(self._each_state(), labels[self._random], strict=True)
        ):
            bent = degrees([image.mean], own, program.constants)[image.mean] > AFFINE
            bent = bent | depends(program, slopes, own).any(axis=1)
            if bent.any():
                problem = f"this is not linear in '{label}', which the data has not yet determined"
                fault = Fault("fatal", problem, form.sites[int(bent.argmax())], hint)
                faults.append(((self.undetermined[k] > 0) & arrays.some(counted & bent), fault))
        return faults

    def _slopes(self) -> Node:
        """A curve has NaN for each state that it reads, since no sum of them can cancel in it."""
        program = self._program
        seen = MomentForm(program, program.observe, given_data=False)
        values = concat(
            [*(output.value for output in program.outputs), *seen.centred([seen.value])]
        )
        straight = degrees([values], self._states, program.constants)[values] <= AFFINE
        slopes = placed(masks.slopes(values[straight], self._states), straight)
        if not straight.all():
            read = np.array([depends(program, values, own) for own in self._each_state()]).T
            slopes = where(read & ~straight[:, None], math.nan, slopes)
        return arrays.join([placed(self._unit, self._random), slopes])
