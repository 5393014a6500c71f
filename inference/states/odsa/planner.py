"""Choose whatever the flags leave open, from the model and the length of the series."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from driftline.common.errors import UsageError
from driftline.common.options import Options
from driftline.common.wording import quoted
from driftline.compiler.ir.evaluate import evaluate
from driftline.compiler.ir.program import Program
from driftline.compiler.ir.traversal import symbols_in
from driftline.compiler.structure.finite.enumeration import StateSpace, finite_obstacle, state_space
from driftline.compiler.structure.trellis.blocks import (
    BLOCKS,
    levelled_block,
    reached_by,
    unchanging,
)
from driftline.compiler.structure.trellis.sources import Source
from driftline.inference.core.series import Floats, Series
from driftline.inference.states.odsa import levels
from driftline.inference.states.odsa.pilot import total_noise
from driftline.inference.states.odsa.settings import (
    MOST_BRANCHES,
    MOST_LEVELS,
    Settings,
    asked_gates,
    asked_levels,
    require_few_branches,
)


class Effort(NamedTuple):
    work: float  # branches in a run of 100 to 2,000 steps; beyond those, a step's part is fixed
    states: int  # the nodes that the levels must leave work for
    branches: int  # of one node
    levels: int  # of one draw
    reach: float  # of the levels, as a normal score
    least_share: float  # of an element's noise, for a draw to get more than one level


USUAL = Effort(2e8, 400, 1_000, 301, 5.0, 0.15)
UTMOST = Effort(6e8, 100, 16_000, 2_001, 7.0, 0.0)
FEWEST_STATES, MOST_STATES, HISTORY_BYTES = 50, 2_000, 2**29
FIRST_BRANCHES, OBSERVE_BRANCHES, OBSERVE_LEVELS = 200_000, 125, 31
SLOW_LEVELS = 61  # for a draw whose quantiles are found at each node
SLOTS_ALWAYS_LISTED = 33
# What never changes needs nodes for each of its values, which leaves less for the other levels.
STATES_WITH_CONSTANTS, NODES_FOR_A_CONSTANT, CONSTANT_REACH = 10_000, 16, 3.5
LEVELS_BESIDE_CONSTANTS, BRANCHES_BESIDE_CONSTANTS = 25, 125

Windows = Mapping[int, Floats]  # the normal scores of some sources of `init`


def shares_of(effects: Floats) -> Floats:
    """Each source's part in the noise of the element that it matters to most, near its highest."""
    shares = effects / (total_noise(effects) + 1e-300)
    return np.sort(shares.max(axis=2), axis=1)[:, int(0.97 * effects.shape[1])]


def _allot(shares: Sequence[float], limits: Sequence[int], budget: float) -> list[int]:
    """Odd numbers in proportion to the shares, and at least 3, whose product is within budget."""
    scale = float(max(limits, default=0))
    while True:
        pairs = zip(shares, limits, strict=True)
        counts = [min(max(3, int(scale * share) | 1), limit) for share, limit in pairs]
        if math.prod(counts) <= budget or scale < 3:
            return counts if math.prod(counts) <= MOST_BRANCHES else [2] * len(counts)
        scale *= 0.97


class Planner:
    """`params` is the number of state elements, from the first, that were params.

    `lasting` marks the sources of `init` that set something which never changes.
    """

    def __init__(
        self, program: Program, params: int, series: Series, options: Options, first_states: Floats
    ) -> None:
        self._program, self._series, self._states = program, series, options.max_states
        self.sources = {name: levelled_block(program, name).sources for name in BLOCKS}
        self._asked = asked_levels(self.sources, options.levels)
        self._space: StateSpace | None = None
        kinds = {source.kind for group in self.sources.values() for source in group}
        if "continuous" not in kinds and finite_obstacle(program) is None:
            self._space = state_space(program, program.clock.step is not None)
        held, moving = unchanging(program), [*self.sources["init"], *self.sources["step"]]
        self.lasting = [
            bool(reached_by(program, [source.draw], later=False)[held].any() if held.any() else 0)
            for source in self.sources["init"]
        ]
        # A plain --gate must not move a param, or take an index or a count off the whole numbers.
        named, usual = asked_gates(program, options.gate)
        whole = (first_states == np.rint(first_states)) | np.isnan(first_states)
        counted = reached_by(program, [s.draw for s in moving if s.kind == "count"])
        rest = np.where(whole.all(axis=0), float(math.floor(usual)) * counted, usual)
        rest[:params] = 0.0
        self._gates = np.where(named > 0, named, rest)
        self._free = (self._gates == 0) & ~held & (self._space is None)
        if self._free.any():
            self._free &= reached_by(program, [s.draw for s in moving if s.kind != "listed"])

    def is_open(self, block: str) -> list[bool]:
        """Whether each source's levels are ours to choose."""
        pairs = zip(self.sources[block], self._asked[block], strict=True)
        return [not asked and not self._all_values(block, source) for source, asked in pairs]

    def _all_values(self, block: str, source: Source) -> int:
        """The slots that list every value of a discrete source, or 0 if there are too many."""
        if source.kind != "count":
            return source.size
        if self._space:
            drawn = getattr(self._space, block).branches.values.get(source.draw.value)
            return 0 if drawn is None else int(drawn.max()) + 1
        upper, known = source.draw.distribution.support().upper, self._program.known
        if not all(node in known for node in symbols_in([upper])):
            return 0
        most = evaluate(upper, known).max()
        return int(most) + 1 if 0 <= most < SLOTS_ALWAYS_LISTED else 0

    def _counts(self, block: str, shares: Sequence[float], most: int, budget: float) -> list[int]:
        """A share of 0 gets one level."""
        sources = self.sources[block]
        counts = [
            asked or self._all_values(block, source) or (0 if share else 1)
            for source, asked, share in zip(sources, self._asked[block], shares, strict=True)
        ]
        left = [k for k, count in enumerate(counts) if not count]
        limits = [min(most, SLOW_LEVELS) if sources[k].scored else most for k in left]
        taken = min(math.prod(filter(None, counts)), MOST_BRANCHES)
        chosen = iter(_allot([shares[k] for k in left], limits, budget / taken))
        return [count or next(chosen) for count in counts]

    def settings(self, shares: Floats, effort: Effort, windows: Windows) -> Settings:
        """`shares` says how much each source of `step` matters."""
        sources, constants = self.sources, any(self.lasting)
        ones = [1.0] * len(sources["observe"])
        counts = {"observe": self._counts("observe", ones, OBSERVE_LEVELS, OBSERVE_BRANCHES)}
        require_few_branches("observe", sources["observe"], counts["observe"])
        work = effort.work / min(max(int(self._series.steps.sum()), 100), 2000)
        work /= (1 + math.prod(counts["observe"])) / 2
        matters = [
            max(share, 1e-3) * (share >= effort.least_share or source.kind == "count")
            for source, share in zip(sources["step"], shares, strict=True)
        ]
        most, budget = effort.levels, min(max(work / effort.states, 50), effort.branches)
        if constants:
            more = effort.branches / USUAL.branches
            most = int(LEVELS_BESIDE_CONSTANTS * more**0.5) | 1
            budget = min(budget, BRANCHES_BESIDE_CONSTANTS * more)
        counts["step"] = self._counts("step", matters, most, budget)
        require_few_branches("step", sources["step"], counts["step"])
        states = self._states or self._affordable(work, math.prod(counts["step"]))
        counts["init"] = self._first_counts(states, effort)
        require_few_branches("init", sources["init"], counts["init"])
        tables = {
            block: [self._table(block, k, n, effort, windows) for k, n in enumerate(counts[block])]
            for block in BLOCKS
        }
        side = states ** (1 / max(int(self._free.sum()) + constants, 1))  # of the beam, in gates
        margin, widest = min(max(0.15 * side, 4.0), 30.0), 2.0 if constants else 64.0
        return Settings(sources, tables, states, self._gates, self._free, margin, widest)

    def _affordable(self, work: float, branches: int) -> int:
        if self._space:
            return len(self._space.values)
        fitting = HISTORY_BYTES / (8 * (3 + self._gates.size) * len(self._series))
        most = STATES_WITH_CONSTANTS if any(self.lasting) or branches == 1 else MOST_STATES
        return int(float(f"{max(FEWEST_STATES, min(work / branches, fitting, most)):.2g}"))

    def _first_counts(self, states: int, effort: Effort) -> list[int]:
        """What never changes gets no more levels than the beam can hold."""
        shares = [float(flag) for flag in self.lasting]
        held = self._counts("init", shares, 101, states / NODES_FOR_A_CONSTANT)
        taken = math.prod(n for n, flag in zip(held, self.lasting, strict=True) if flag)
        budget = FIRST_BRANCHES / min(taken, FIRST_BRANCHES)
        rest = self._counts("init", [1 - share for share in shares], 67 * effort.levels, budget)
        return [a if flag else b for a, b, flag in zip(held, rest, self.lasting, strict=True)]

    def _table(
        self, block: str, k: int, count: int, effort: Effort, windows: Windows
    ) -> levels.Levels:
        source = self.sources[block][k]
        law = levels.with_values(source.law, self._program.known)
        if source.kind == "listed":
            return levels.listed_levels(count)
        if self._asked[block][k] > MOST_LEVELS:
            message = f"{quoted(source.label)} cannot have {count:,} levels"
            raise UsageError(message, source.draw.span, f"give --levels at most {MOST_LEVELS:,}")
        if self._asked[block][k]:
            return levels.optimal_levels(levels.cdf_of(law), count)
        if block == "init" and k in windows:
            return levels.at_scores(law, np.linspace(windows[k][0], windows[k][1], count))
        reach = CONSTANT_REACH if block == "init" and self.lasting[k] else effort.reach
        return levels.at_scores(law, levels.even_scores(count, reach))
