"""What a search is run with, and the flags that set it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from driftline.common.errors import UsageError
from driftline.common.wording import did_you_mean, listed, quoted
from driftline.compiler.ir.graph import Node
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.odsa import CHANCE
from driftline.compiler.structure.trellis.sources import Scores, Source
from driftline.inference.core.series import Flags, Floats
from driftline.inference.states.odsa.levels import Levels

MOST_LEVELS = 5_000
MOST_BRANCHES = 2_000_000  # of one node
MOST_WORK = 10**12  # branches in a run: a few hours

Sources = Mapping[str, Sequence[Source]]  # by block


@dataclass(frozen=True)
class Settings:
    """`tables` has the levels of each of `sources`, and `states` is the most nodes kept.

    A state element with one of `gates` is rounded to it. One that is `free` keeps its value, and
    competes in a gate of at most `widest_gate` times its noise. That gate is sized so that the last
    node kept is about `margin` below the best. Any other element counts exactly.
    """

    sources: Sources
    tables: Mapping[str, Sequence[Levels]]
    states: int
    gates: Floats
    free: Flags
    margin: float
    widest_gate: float

    def levels(self, block: str) -> list[tuple[Source, Levels]]:
        return list(zip(self.sources[block], self.tables[block], strict=True))

    def counts(self, block: str) -> list[int]:
        return [len(table.values) for table in self.tables[block]]

    def branches(self, block: str) -> int:
        return math.prod(self.counts(block))

    def scores(self, block: str) -> Scores:
        return tuple(tuple(t.values.tolist()) if s.scored else () for s, t in self.levels(block))

    def combinations(self, block: str, rows: Sequence[Node]) -> Iterator[Floats]:
        """Each row's value in every combination of levels. The last source changes fastest."""
        counts, chance = self.counts(block), np.ones(1)
        found: dict[Node, tuple[int, Floats]] = {}
        for k, (source, table) in enumerate(self.levels(block)):
            chance = np.outer(chance, table.probabilities).ravel()
            found |= {row: (k, column) for row, column in columns_of(source, table).items()}
        for row in rows:
            if row is CHANCE:
                yield chance
            else:
                k, column = found[row]
                yield np.tile(np.repeat(column, math.prod(counts[k + 1 :])), math.prod(counts[:k]))


def state_labels(program: Program) -> list[str]:
    return [label for state in program.states for label in state.labels]


def columns_of(source: Source, table: Levels) -> dict[Node, Floats]:
    return {
        source.slot: np.arange(len(table.values), dtype=float),
        source.level: table.values,
        source.log_p: np.log(table.probabilities),
    }


def _coarsen(sources: Sequence[Source], counts: Sequence[int]) -> tuple[Source, str]:
    """The draw that multiplies the branches most, and what to do about it."""
    pairs = list(zip(sources, counts, strict=True))
    worst, count = max(
        pairs,
        key=lambda pair: (
            pair[0].kind != "listed" and pair[1] > 1,
            math.prod(n for source, n in pairs if source.draw is pair[0].draw),
        ),
    )
    if worst.kind == "listed" or count == 1:
        return worst, f"draw fewer values like {quoted(worst.draw.label)}, or use --method smc"
    setting = f"{worst.draw.label}={min(count // 2, 15)}"
    flag = f'--levels "{setting}"' if "'" in setting or "[" in setting else f"--levels {setting}"
    return worst, f"coarsen {quoted(worst.draw.label)}, as in {flag}"


def _roughly(count: int) -> str:
    return f"{count:,}" if count < 10**9 else f"about 1e{math.log10(count):.0f}"


def require_few_branches(block: str, sources: Sequence[Source], counts: Sequence[int]) -> None:
    if math.prod(counts) > MOST_BRANCHES:
        worst, remedy = _coarsen(sources, counts)
        raise UsageError(
            f"the levels of {block} give each node {_roughly(math.prod(counts))} branches, "
            f"and the limit is {MOST_BRANCHES:,}",
            worst.draw.span,
            remedy,
        )


def require_time(settings: Settings, nodes: int, steps: int) -> None:
    block = max("step", "observe", key=settings.branches)
    work = nodes * steps * settings.branches("step") * settings.branches("observe")
    if work > MOST_WORK:
        message = (
            f"{nodes:,} nodes over {steps:,} steps have {_roughly(work)} branches, "
            "which would take hours or more"
        )
        if not settings.sources[block]:
            raise UsageError(message, hint="lower --max-states")
        worst, remedy = _coarsen(settings.sources[block], settings.counts(block))
        raise UsageError(message, worst.draw.span, f"lower --max-states, or {remedy}")


def _by_name(flag: str, given: Any, names: Sequence[str], noun: str) -> dict[str, float]:
    """A flag's checked values. The name "" stands for all the rest."""
    values = dict(given) if isinstance(given, Mapping) else {} if given is None else {"": given}
    for name, value in values.items():
        if name != "" and name not in names:
            whole = [known for known in dict.fromkeys(names) if "[" not in known]
            choices = (
                f"choose from {listed(map(quoted, whole), 'or')}" if whole else "there is none"
            )
            message = f"--{flag} names {quoted(str(name))}, which is not {noun}"
            raise UsageError(message, hint=did_you_mean(str(name), names) or choices)
        fine = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (fine and 0 < value < math.inf and (flag == "gate" or value == int(value))):
            wanted = "a width above 0" if flag == "gate" else "a whole number from 1 up"
            raise UsageError(f"--{flag} cannot be {value!r}", hint=f"give {wanted}")
    return values


def asked_gates(program: Program, given: Any) -> tuple[Floats, float]:
    """The gate that was named for each state element, and that for the rest; 0 for none."""
    pairs = [(label, state.name) for state in program.states for label in state.labels]
    values = _by_name("gate", given, [name for pair in pairs for name in pair], "a state")
    named = [values.get(label, values.get(name, 0)) for label, name in pairs]
    return np.array(named, float), float(values.get("", 0))


def asked_levels(sources: Sources, given: Any) -> dict[str, list[int]]:
    """The number of levels that was asked for each source, or 0.

    `x` also stands for `x'`, unless that is named too. A plain number leaves counts alone.
    """

    def names(source: Source) -> list[str]:
        if source.kind == "listed":
            return []
        own = [source.label, source.draw.label, source.label.partition("[")[0]]
        return [*own, *(name.replace("'", "") for name in own)]

    known = [name for group in sources.values() for source in group for name in names(source)]
    values = _by_name("levels", given, known, "a draw that takes levels")

    def asked(source: Source) -> int:
        choices = [*names(source), ""] if source.kind == "continuous" else names(source)
        return int(next((values[name] for name in choices if name in values), 0))

    return {block: [asked(source) for source in group] for block, group in sources.items()}
