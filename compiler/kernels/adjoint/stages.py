"""A model as stages, each of which moves a normal belief or reads it, by a linear system.

A belief is a mean and a matrix [P B], which stands for the covariance P + B Bᵀ. B is the factor of
the start, kept apart so that a wide start costs no digits. Its first columns are those of flat
starts, and have no bound. P and B each end in zeros, up to whole vectors.

The mean has the random elements first, then any noises of the readings that are correlated, and
then the other elements. As those noises are states, the readings can be taken one at a time.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from driftline.compiler import linalg
from driftline.compiler.distributions.derived import Derived
from driftline.compiler.distributions.real import Normal
from driftline.compiler.distributions.vector import MvNormal
from driftline.compiler.ir import arrays
from driftline.compiler.ir.functions import wrap_angle
from driftline.compiler.ir.graph import Node, concat, equal, literal, positions, symbol, take, where
from driftline.compiler.ir.program import Block, Draw, Program
from driftline.compiler.ir.traversal import symbols_in
from driftline.compiler.kernels import blocks
from driftline.compiler.kernels.gaussian import checks
from driftline.compiler.kernels.gaussian.readings import log_widths, uncensored, unrepeated
from driftline.compiler.kernels.gaussian.transforms import Image, linearised, unscented
from driftline.compiler.kernels.module import Recipe
from driftline.compiler.runtime import LANES
from driftline.compiler.structure import masks
from driftline.compiler.structure.gaussian.moment_form import MomentForm
from driftline.compiler.structure.noise import depends, random_elements, reads, state_symbols

STAGES = ("init", "reset", "step", "noise", "observe")


class Stage(NamedTuple):
    """A move has the new mean as its `value`, the transition as its `slopes`, and the covariance
    that it adds as its `noise`. That of `init` is the whole of [P B].

    A reading has a term of the log-likelihood and then the residuals, which are NaN where there is
    no data; their loadings; and their variances.
    """

    value: Node
    slopes: Node
    noise: Node
    faults: checks.Faults


class Stages(NamedTuple):
    """`mean` and `covariance` are the symbols for the belief that a stage is given."""

    by_name: dict[str, Stage]
    mean: Node
    covariance: Node
    flat: int = 0  # columns of B


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


def _within(matrix: Node, rows: int, columns: int, corner: int = 0) -> Node:
    """The matrix among zeros, with its first element at this place on the diagonal."""
    index, (height, width) = np.zeros((rows, columns), int), matrix.shape
    index[corner : corner + height, corner : corner + width] = 1 + positions(matrix.shape)
    return take(concat([0.0, matrix]), index)


def _outer(left: Node, right: Node) -> Node:
    return arrays.matmul(left, arrays.transpose(right))


def _is_one_vector(draw: Draw) -> bool:
    return isinstance(draw.distribution, MvNormal) and draw.value.ndim == 1


def deterministic_stages(program: Program) -> Stages:
    """For a model that draws nothing but its readings. The belief is just the states."""
    symbols, nothing = state_symbols(program), arrays.zeros((0, 0))
    mean = symbol("state", "<mean>", program.counters.shape)
    given = masks.scatter(masks.split(symbols, np.ones(mean.size, bool)), mean)

    def stage(recipe: Recipe, value: Node) -> Stage:
        faults = [(recipe.written_out(failed), fault) for failed, fault in recipe.faults]
        done = Recipe([recipe.written_out(value)], faults=faults).substituted(given)
        return Stage(done.outputs[0], nothing, nothing, done.faults)

    init, step = (blocks.advance(program, block) for block in (program.init, program.step))
    observe = blocks.weigh(program)
    by_name = {
        "init": stage(init, concat(init.outputs)),
        "step": stage(step, concat(step.outputs)),
        "observe": stage(observe, concat([observe.log_weight])),
    }
    if program.counters.any():
        by_name["reset"] = stage(Recipe(), where(program.counters, 0.0, mean))
    return Stages(by_name, mean, symbol("state", "<covariance>", (0, 0)))


class GaussianStages:
    def __init__(self, method: str, program: Program) -> None:
        self._method, self._program = method, program
        self._random = random_elements(program)
        self._states = masks.split(state_symbols(program), self._random)
        self._count = count = int(self._random.sum())
        self._spread = symbol("state", "<spread>", (count, count))
        self._reading = form = MomentForm(program, program.observe)
        self._seen, self._curved = self._image(form)
        readings = form.value.size
        self._correlated = readings > 1 and (self._curved or self._shares_noise(form))
        self._order = max(count + self._correlated * readings, 1)

    def _shares_noise(self, form: MomentForm) -> bool:
        return any(
            depends(self._program, form.value, {noise: positions(noise.shape) == k}).sum() > 1
            for noise in form.noises
            for k in range(noise.size)
        )

    def _image(self, form: MomentForm) -> tuple[Image, bool]:
        """With slopes by the states as its `carried`, and whether it took sigma points."""
        first = form.block is not self._program.step and form.block is not self._program.observe
        states, count = ({}, 0) if first else (self._states, self._count)
        if self._method == "ukf":
            factor = linalg.cholesky(self._spread[:count, :count])
            image = unscented(self._program, form, states, factor)
            if image != linearised(form, states, factor):
                return image._replace(carried=_undone(image.carried, factor)), True
        return linearised(form, states, literal(np.eye(count))), False

    def _laid_out(self, states: Node) -> Node:
        noises = np.zeros(self._order - self._count)
        return concat([states[self._random], noises, states[~self._random]])

    def _matrix(self, matrix: Node, corner: int = 0) -> Node:
        return _within(matrix, self._order, padded(self._order), corner)

    def _unscaled(self, block: Block, chosen: Collection[Draw]) -> tuple[Node, Node, masks.Flags]:
        """Two matrices whose product, the second transposed, is the covariance that a block adds,
        and which of their columns are for the chosen draws.

        Those get no factor of their own, as that of a singular covariance has no derivative.
        """
        covariances, draws = {}, []
        for draw in block.draws:
            draws.append(draw)
            if draw in chosen and isinstance(law := draw.distribution, MvNormal):
                unit = MvNormal(law.mu, literal(np.eye(draw.value.size)))
                draws[-1] = dataclasses.replace(draw, distribution=unit)
                covariances[draws[-1]] = law.cov
        program, plain = self._program, dataclasses.replace(block, draws=tuple(draws))
        if block is program.observe:
            program = dataclasses.replace(program, observe=plain)
        form = MomentForm(program, plain)
        fresh, start = linearised(form, {}, arrays.zeros((0, 0))).fresh, 0
        scaled, flags = [arrays.zeros((fresh.shape[0], 0))], np.zeros(fresh.shape[1], bool)
        for noise, draw in form.noises.items():
            part = fresh[:, start : start + noise.size]
            flags[start : start + noise.size] = draw in covariances
            if draw in covariances:
                part = arrays.matmul(part, form.centred([covariances[draw]])[0])
            scaled.append(part)
            start += noise.size
        return arrays.join(scaled, 1), fresh, flags

    def _noise(self, form: MomentForm, image: Image, curved: bool) -> tuple[Node, Node]:
        """The two matrices of `_unscaled`. Sigma points need the factors themselves."""
        chosen = [draw for draw in form.block.draws if _is_one_vector(draw)]
        if curved or not chosen:
            return image.fresh, image.fresh
        return self._unscaled(form.block, chosen)[:2]

    def _init(self, apart: bool) -> tuple[Stage, int]:
        """The start's factor is B if it may be kept `apart`. Also, how many columns are flat."""
        program, random, nothing = self._program, self._random, arrays.zeros((0, 0))
        unit = Normal(literal(0.0), literal(1.0))
        flat = {draw: dataclasses.replace(draw, distribution=unit) for draw in program.flat_starts}
        draws = tuple(flat.get(draw, draw) for draw in program.init.draws)
        form = MomentForm(program, dataclasses.replace(program.init, draws=draws))
        image, curved = self._image(form)
        scaled, fresh, in_p = image.fresh, image.fresh, np.zeros(image.fresh.shape[1], bool)
        if (chosen := [d for d in draws if d.stationary and _is_one_vector(d)]) and not curved:
            scaled, fresh, in_p = self._unscaled(form.block, chosen)
        unbounded = np.zeros(in_p.size, bool)
        if flat:
            unbounded[:] = [
                d in flat.values() for n, d in form.noises.items() for _ in range(n.size)
            ]
        in_p |= ~unbounded & (not apart)
        scaled, fresh = scaled[random], fresh[random]
        wide = arrays.join([fresh[:, unbounded], fresh[:, ~unbounded & ~in_p]], 1)
        near = self._matrix(_outer(scaled[:, in_p], fresh[:, in_p]))
        both = arrays.join([near, _within(wide, self._order, padded(wide.shape[1]))], 1)
        faults = checks.of_advance(form, self._states, _mean_alone(image))
        return Stage(self._laid_out(image.mean), nothing, both, faults), int(unbounded.sum())

    def _step(self) -> Stage:
        form, random = MomentForm(self._program, self._program.step), self._random
        image, curved = self._image(form)
        noise = _outer(*(part[random] for part in self._noise(form, image, curved)))
        faults = checks.of_advance(form, self._states, _mean_alone(image))
        slopes = self._matrix(image.carried[random])
        return Stage(self._laid_out(image.mean), slopes, self._matrix(noise), faults)

    def _keeping(self, kept: masks.Flags, noise: Node) -> Stage:
        """Return the other state elements to 0, and draw the readings' noises afresh."""
        mean = self._laid_out(where(kept, concat(state_symbols(self._program)), 0.0))
        slopes = self._matrix(literal(np.diag(kept[self._random] * 1.0)))
        return Stage(mean, slopes, self._matrix(noise, self._count), [])

    def _observe(self) -> dict[str, Stage]:
        program, form, image = self._program, self._reading, self._seen
        data = unrepeated(program, self._states)
        present, gap = equal(data, data), data - image.mean
        residual, term = where(form.circular, wrap_angle(gap), gap), literal(0.0)
        scaled, fresh = self._noise(form, image, self._curved)
        laws = [draw.distribution for draw in form.block.draws]
        if any(isinstance(law, Derived) and law.censoring for law in laws):
            carried = arrays.matmul(image.carried, linalg.cholesky(self._spread))
            residual, fresh, term = uncensored(form, image._replace(carried=carried), residual)
            scaled = fresh
        unchecked = literal(np.full(data.size, math.inf))
        faults = checks.of_observe(program, form, self._states, _mean_alone(image), data, unchecked)
        value = concat([term + log_widths(form), where(present, residual, math.nan)])
        loadings, scaled, fresh = (_if_present(present, m) for m in (image.carried, scaled, fresh))
        found, variances = {}, arrays.total(scaled * fresh, -1)
        if self._correlated:
            found["noise"] = self._keeping(np.ones(self._random.size, bool), _outer(scaled, fresh))
            loadings = arrays.join([loadings, literal(np.eye(data.size))], 1)
            variances = arrays.zeros((data.size,))
        loadings = _within(loadings, data.size, padded(self._order))
        return found | {"observe": Stage(value, loadings, variances, faults)}

    def stages(self) -> Stages:
        program, count, order = self._program, self._count, self._order
        found = {"step": self._step(), **self._observe()}
        if program.counters.any():
            found["reset"] = self._keeping(~program.counters, arrays.zeros((0, 0)))
        parts = [part for stage in found.values() for part in stage[:3]]
        found["init"], flat = self._init(apart=not reads(parts, {self._spread}))
        mean = symbol("state", "<mean>", (self._random.size + order - count,))
        covariance = symbol("state", "<covariance>", (order, padded(order)))
        states = concat([mean[:count], mean[order:]])[
            np.argsort(np.argsort(~self._random, kind="stable"))
        ]
        states = where(MomentForm(program, program.step).circular, wrap_angle(states), states)
        every = masks.split(state_symbols(program), np.ones(states.size, bool))
        given = masks.scatter(every, states) | {self._spread: covariance[:count, :count]}
        for name, stage in found.items():
            done = Recipe(list(stage[:3]), faults=stage.faults).substituted(given)
            value, slopes, noise = done.outputs
            found[name] = Stage(value, slopes, noise, done.faults)
        return Stages(found, mean, covariance, flat)


def _if_present(present: Node, rows: Node) -> Node:
    """The row of a missing reading may hold anything, unless the params alone decide it."""
    return rows if is_fixed(rows) else where(present[:, None], rows, 0.0)


def is_fixed(value: Node, *others: str) -> bool:
    """Whether it reads only consts, params and symbols with these other roles."""
    return all(node.attr.role in ("const", "param", *others) for node in symbols_in([value]))


def _mean_alone(image: Image) -> Image:
    """For the checks. A variance that is not finite shows in the likelihood."""
    nothing = arrays.zeros((image.mean.size, 0))
    return Image(image.mean, nothing, nothing)


def _undone(product: Node, lower: Node) -> Node:
    """A matrix that gives the product when multiplied by this factor, which may be singular."""
    if not product.size:
        return product
    regular = where(equal(lower, 0) & np.eye(lower.shape[0], dtype=bool), 1.0, lower)
    return arrays.stack(
        [linalg.solve_transposed(regular, product[k]) for k in range(product.shape[0])]
    )
