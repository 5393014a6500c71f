"""A finite Markov chain, summed out by the forward algorithm and drawn by backward sampling.

A branch is one way in which a block's whole-number draws can come out, from one joint state.
"""

from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt

from driftline.compiler.pymc.standalone.loops import Loop
from driftline.compiler.pymc.standalone.terms import finite_or_impossible


class Branches:
    """The log weight of each branch at each stage (a step or a row), along one flat axis."""

    def __init__(self, stages: int, source: Any, target: Any) -> None:
        self.shape, self.size = (stages, len(source)), stages * len(source)
        if self.size > 1_000_000:
            raise ValueError(f"summing out needs {self.size:,} terms, and the limit is 1,000,000")
        self.ends, self.logs = np.array([source, target]), pt.zeros(self.size)

    def by_stage(self, values: Any) -> Any:
        return values[np.arange(self.size) // self.shape[1]]

    def by_branch(self, values: Any) -> Any:
        return pt.constant(np.array(values, float)[np.arange(self.size) % self.shape[1]])

    def add(self, logs: Any) -> None:
        self.logs = self.logs + logs


@numba.njit
def log_totals(logs: Any, groups: Any, totals: Any) -> None:
    """Fill `totals` with the log of the sum of each group."""
    sums = np.zeros(len(totals))
    for group in range(len(totals)):
        totals[group] = -np.inf
    for k in range(len(logs)):
        totals[groups[k]] = max(totals[groups[k]], logs[k])
    for k in range(len(logs)):
        if logs[k] > -np.inf:
            sums[groups[k]] += np.exp(logs[k] - totals[groups[k]])
    for group in range(len(totals)):
        totals[group] += np.log(sums[group])


@numba.njit
def forward_pass(
    first: Any, moves: Any, rows: Any, starts: Any, ends: Any, owners: Any, point: Any
) -> Any:
    """Log weights: of each state at each point before and after its rows, of each state's row,
    of each move at each step, and of everything."""
    count, length = owners[1, -1] + 1, point[-1] + 1
    before, after = np.empty((length, count)), np.zeros((length, count))
    seen, taken = np.empty((len(rows), count)), np.empty((length - 1, moves.shape[1]))
    for row in range(len(rows)):
        log_totals(rows[row], owners[1], seen[row])
        for state in range(count):
            after[point[row], state] += seen[row, state]
    log_totals(first[0], starts[1], before[0])
    for k in range(length):
        if k:
            for move in range(moves.shape[1]):
                taken[k - 1, move] = after[k - 1, ends[0, move]] + moves[(k - 1) % len(moves), move]
            log_totals(taken[k - 1], ends[1], before[k])
        for state in range(count):
            after[k, state] += before[k, state]
    total = np.empty(1)
    log_totals(after[-1], np.zeros(count, np.int64), total)
    return before, after, seen, taken, total


@numba.njit
def share_of(chance: float, log_share: float) -> float:
    return chance * np.exp(log_share) if chance > 0 else 0.0


@numba.njit
def run_chain(
    first: Any, moves: Any, rows: Any, starts: Any, ends: Any, owners: Any, point: Any
) -> Any:
    """The log of the sum over paths, and its gradient: the probability of each branch."""
    before, after, seen, taken, total = forward_pass(
        first, moves, rows, starts, ends, owners, point
    )
    in_first, in_moves, in_rows = np.zeros(first.shape), np.zeros(moves.shape), np.zeros(rows.shape)
    chances = np.zeros(after.shape)
    if total[0] > -np.inf:
        for state in range(after.shape[1]):
            chances[-1, state] = np.exp(after[-1, state] - total[0])
    for k in range(len(taken) - 1, -1, -1):
        for move in range(moves.shape[1]):
            to = ends[1, move]
            chance = share_of(chances[k + 1, to], taken[k, move] - before[k + 1, to])
            chances[k, ends[0, move]] += chance
            in_moves[k % len(moves), move] += chance
    for k in range(first.shape[1]):
        to = starts[1, k]
        in_first[0, k] = share_of(chances[0, to], first[0, k] - before[0, to])
    for row in range(len(rows)):
        for k in range(rows.shape[1]):
            to = owners[1, k]
            in_rows[row, k] = share_of(chances[point[row], to], rows[row, k] - seen[row, to])
    return total, in_first, in_moves, in_rows


@numba.njit
def run_backward_sampling(
    seed: Any, first: Any, moves: Any, rows: Any, starts: Any, ends: Any, owners: Any, point: Any
) -> Any:
    """Each choice is the largest log weight plus Gumbel noise."""
    np.random.seed(int(abs(seed.item()) % 2.0**-10 * 2.0**42))
    _, after, _, taken, _ = forward_pass(first, moves, rows, starts, ends, owners, point)
    path = np.zeros(len(after))
    for k in range(len(after) - 1, -1, -1):
        last, best = k == len(taken), -np.inf
        for option in range(after.shape[1] if last else taken.shape[1]):
            if last or ends[1, option] == path[k + 1]:
                score = after[k, option] if last else taken[k, option]
                score -= np.log(-np.log(np.random.random()))
                if score > best:
                    best, path[k] = score, option if last else ends[0, option]
    return path


def chain_adjoint(inputs: Any, outputs: Any, gradient: Any) -> list[Any]:
    return [gradient[0] * chances for chances in outputs[1:]]


def weights_and_ends(*parts: Branches) -> list[Any]:
    weights = [finite_or_impossible(part.logs).reshape(part.shape) for part in parts]
    return [*weights, *(part.ends for part in parts)]


def sum_out(name: str, first: Branches, moves: Branches, rows: Branches, point: Any) -> Any:
    """Add the sum over all paths to the model, and return one path's state at each row.

    That path is drawn given everything else. Its random numbers are seeded by the low digits of a
    free variable that nothing else reads, so any sampler gives a fresh path with each draw.
    """
    given = [*weights_and_ends(first, moves, rows), point]
    total: Any = Loop(run_chain, (1,), first.shape, moves.shape, rows.shape, adjoint=chain_adjoint)
    pm.Potential(f"{name} summed out", total(*given)[0][0])
    path: Any = Loop(run_backward_sampling, (int(point[-1]) + 1,))
    return path(pm.Normal(f"{name} seed"), *given)[point].astype("int64")
