"""Find whether a model's states take finitely many joint values, and list them if so."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from driftline.common.errors import ModelError
from driftline.compiler.distributions.discrete import Bernoulli
from driftline.compiler.ir.columns import by_symbol
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import Node, concat, number, symbol, truth
from driftline.compiler.ir.program import Block, Draw, Program
from driftline.compiler.ir.traversal import substitute, symbols_in, walk
from driftline.compiler.structure.finite.branches import (
    MOST_BRANCHES,
    Brancher,
    Branches,
    Floats,
    Integers,
    PartialEvaluator,
    draws_behind,
    in_words,
)

MOST_STATES = 10_000
MOST_DEPTH = 500  # steps from the start to the farthest state


class Moves(NamedTuple):
    """A block's branches over `draws`, and the state that each leads to; -1 if it must fail.

    A test of a param, an input or the time that decides the next state is listed as a last draw:
    a Bernoulli one whose probability is 0 or 1.
    """

    draws: tuple[Draw, ...]
    branches: Branches
    target: Integers


class StateSpace(NamedTuple):
    """`values` has a row for each joint state, in sorted order, and a column for each element.

    `reset` is the state that each becomes when the counters return to 0. Some of the states may
    have no probability, for some params or all.
    """

    values: Floats
    reset: Integers
    init: Moves
    step: Moves
    observe: Moves


def finite_obstacle(program: Program) -> ModelError | None:
    """Why `hmm` does not apply, at the line that rules it out."""
    try:
        state_space(program, program.clock.step is not None)
    except ModelError as error:
        return error
    return None


class _Transition:
    """Takes joint states through `init` or `step`."""

    def __init__(self, program: Program, block: Block, evaluator: PartialEvaluator) -> None:
        self._evaluator = evaluator
        values = [block.values[state.name] for state in program.states]
        read = [node for draw in block.draws for node in draw.distribution.nodes]
        holds = [check.holds for check in block.checks]
        draws = draws_behind([*values, *read, *holds], block.draws)
        unsettled = evaluator.unsettled(values)
        tests = [node for node in walk(values) if node.boolean and node in unsettled]
        stand_ins = {test: symbol("draw", f"test {k}", test.shape) for k, test in enumerate(tests)}
        values = substitute(values, {test: truth(value) for test, value in stand_ins.items()})
        for state, value in zip(program.states, values, strict=True):
            site, used = block.sites[state.name][0], symbols_in([value])
            for test in [test for test, stand_in in stand_ins.items() if stand_in in used]:
                draws.append(Draw(state.name, stand_ins.pop(test), Bernoulli(number(test)), site))
        self.brancher = Brancher(draws, evaluator)
        for state, value in zip(program.states, values, strict=True):
            for unknown in evaluator.unknowns([value]):
                raise ModelError(
                    f"the values that '{state.name}' can take depend on {in_words(unknown)}",
                    block.sites[state.name][0],
                    "keep an index as the state and make this an output, or use --method smc",
                )
        self._results = [concat(values), concat(map(evaluator.partial, holds))]

    def move(self, cases: dict[Node, Floats], count: int, room: int) -> tuple[Branches, Floats]:
        """The branches, and the joint state after each. It is NaN where a check fails."""
        found = self.brancher.branch(cases, count, room)
        given = {**self._evaluator.values, **found.values}
        after, holds = evaluate_batch(self._results, given, len(found.source))
        return found, np.where((holds == 0).any(axis=1, keepdims=True), np.nan, after)


class _Register:
    """Numbers the joint states as they are met."""

    def __init__(self, program: Program) -> None:
        self._program, self._width = program, sum(state.size for state in program.states)
        self._numbers: dict[bytes, int] = {}
        self._keys: list[bytes] = []

    def __len__(self) -> int:
        return len(self._keys)

    def table(self, start: int = 0) -> Floats:
        flat = np.frombuffer(b"".join(self._keys[start:]))
        return flat.reshape(-1, self._width + 1)[:, :-1]

    def enter(self, table: Floats, block: Block) -> Integers:
        finite = np.isfinite(table).all(axis=1)
        padded = np.zeros((finite.sum(), self._width + 1))  # a model may have no states
        padded[:, :-1] += table[finite]  # adding makes -0.0 the same as 0.0
        keys = padded.view(f"V{8 * self._width + 8}").ravel().tolist()
        for key in dict.fromkeys(keys):
            if self._numbers.setdefault(key, len(self._keys)) == len(self._keys):
                self._keys.append(key)
            if len(self._keys) > MOST_STATES:
                raise self.refusal(f"takes the joint states past {MOST_STATES:,}", block)
        numbers = np.full(len(table), -1)
        numbers[finite] = list(map(self._numbers.__getitem__, keys))
        return numbers

    def refusal(self, problem: str, block: Block) -> ModelError:
        """Blame the element that has taken the most values."""
        column = int(np.argmax([len(set(values)) for values in self.table().T.tolist()]))
        name, k = [(s.name, k) for s in self._program.states for k in range(s.size)][column]
        hint = "bound it with clip() or %, or use --method smc"
        return ModelError(f"'{name}' {problem}", block.sites[name][k], hint)


def _observer(program: Program, evaluator: PartialEvaluator) -> Brancher:
    draws = program.observe.draws
    read = [node for draw in draws for node in draw.distribution.nodes]
    hidden = draws_behind([*read, *(check.holds for check in program.observe.checks)], draws)
    for draw in hidden:
        if draw.observed:
            message = f"a later line reads '{draw.label}', which cannot be summed out if missing"
            hint = "read its column as an input there, or use --method smc"
            raise ModelError(message, draw.span, hint)
    return Brancher(hidden, evaluator)


@functools.lru_cache(maxsize=4)
def state_space(program: Program, accumulating: bool) -> StateSpace:
    """Search outwards from the first states. Raises the `ModelError` of `finite_obstacle`.

    Counters are `accumulating` if more than one step can come between their returns to 0.
    """
    evaluator, register = PartialEvaluator(program), _Register(program)
    starter, stepper = (
        _Transition(program, part, evaluator) for part in (program.init, program.step)
    )
    observer = _observer(program, evaluator)
    counters = program.counters
    first, after = starter.move({}, 1, MOST_BRANCHES)
    first_targets = register.enter(after, program.init)
    if not len(register):
        register.enter(np.zeros((1, counters.size)), program.init)  # the run says what failed
    parts, targets = [], []
    resets: list[Integers] = []
    done, room = 0, MOST_BRANCHES
    while done < len(register):
        if len(resets) > MOST_DEPTH * (1 + counters.any()):
            problem = f"still takes new values after {MOST_DEPTH} steps"
            raise register.refusal(problem, program.step)
        new = register.table(done)
        resets.append(register.enter(np.where(counters, 0.0, new), program.step))
        leaving = np.flatnonzero(accumulating | ~new[:, counters].any(axis=1))
        if leaving.size:
            found, after = stepper.move(
                by_symbol(program.states, "state", new[leaving]), leaving.size, room
            )
            parts.append(found._replace(source=done + leaving[found.source]))
            targets.append(register.enter(after, program.step))
            room -= len(after)
        done += len(new)
    order = np.lexsort([np.arange(done), *register.table().T[::-1]])
    rank = np.append(np.argsort(order), -1)
    values, steps = register.table()[order], _joined(parts)
    steps = steps._replace(source=rank[steps.source])
    seen = observer.branch(by_symbol(program.states, "state", values), done)
    return StateSpace(
        values,
        rank[np.concatenate(resets)][order],
        Moves(starter.brancher.draws, first, rank[first_targets]),
        Moves(stepper.brancher.draws, steps, rank[np.concatenate(targets)]),
        Moves(observer.draws, seen, seen.source),
    )


def _joined(parts: Sequence[Branches]) -> Branches:
    return Branches(
        np.concatenate([part.source for part in parts]),
        {node: np.concatenate([p.values[node] for p in parts]) for node in parts[0].values},
        {node: np.concatenate([p.log_shares[node] for p in parts]) for node in parts[0].log_shares},
    )
