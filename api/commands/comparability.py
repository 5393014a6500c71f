"""Check that models can be set against each other, and how probable each is beforehand."""

from __future__ import annotations

import math
import numbers
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from driftline.common.errors import ModelError, UsageError
from driftline.common.wording import choices, listed, quoted
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import broadcast
from driftline.compiler.ir.program import Draw, Program
from driftline.compiler.ir.traversal import symbols_in
from driftline.compiler.kernels.blocks import measured
from driftline.data.dataset import Dataset
from driftline.inference.core.evaluation import values_at
from driftline.inference.core.panel import Panel
from driftline.inference.core.series import Series
from driftline.inference.registry import Choice

_MEASURES = ("a density", "a probability", "a density on a simplex", "a censored density")
_DENSITY, _PROBABILITY, _SIMPLEX, _MIXED = range(4)


class Candidate(NamedTuple):
    name: str
    filter: Choice
    dataset: Dataset

    @property
    def program(self) -> Program:
        return self.filter.program

    @property
    def all_rows(self) -> Series:
        rows = self.dataset.rows
        return rows.joined if isinstance(rows, Panel) else rows

    @property
    def flat_elements(self) -> Counter[str]:
        """How many elements each flat statement of `init` has, in all the series together."""
        rows = self.dataset.rows
        copies = len(rows) if isinstance(rows, Panel) else 1
        return Counter({draw.label: copies * draw.value.size for draw in self.program.flat_starts})

    @property
    def observed(self) -> list[str]:
        """The data column of each element of the obs."""
        return [
            self.dataset.columns[label] for v in self.program.observations for label in v.labels
        ]


def require_comparable(candidates: Sequence[Candidate]) -> None:
    """Evidence compares only if each model gives the same kind of number to the same data."""
    first, *others = candidates
    if not first.observed:
        raise ModelError(f"{first.name} observes nothing", hint="declare an obs")
    for other in others:
        if sorted(first.observed) != sorted(other.observed):
            raise ModelError(
                f"{first.name} observes {_columns(first)} but {other.name} observes "
                f"{_columns(other)}, so their evidence is about different data",
                hint="have every model observe the same columns",
            )
        in_panel = first.program.series_column or other.program.series_column
        in_order = np.array_equal(first.dataset.timeline.rows, other.dataset.timeline.rows)
        if not (in_panel or in_order):
            raise ModelError(
                f"{first.name} and {other.name} take the rows in different orders",
                hint="choose one time column for all with --time",
            )
        _require_same_measures(first, other)
        _require_same_flat_starts(first, other)


def _require_same_flat_starts(a: Candidate, b: Candidate) -> None:
    """Each flat element leaves its unit in the likelihood, and only a shared one cancels."""
    if a.flat_elements == b.flat_elements:
        return

    def described(candidate: Candidate) -> str:
        counts = candidate.flat_elements.items()
        named = [quoted(label) + (f" ({n:,} elements)" if n > 1 else "") for label, n in counts]
        return listed(named) if named else "nothing"

    raise ModelError(
        f"{a.name} has a flat start for {described(a)} but {b.name} for {described(b)}. Such a "
        "likelihood depends on the units of the flat elements, so the two cannot be ranked",
        hint="give the states that differ a proper start, or start them at a param and use "
        "--criterion aic; or compare the models' forecasts with backtest. States that are the "
        "same in both need the same name",
    )


def _columns(candidate: Candidate) -> str:
    return listed(map(quoted, candidate.observed)) if candidate.observed else "nothing"


def _require_same_measures(a: Candidate, b: Candidate) -> None:
    (ours, _), (theirs, draws) = _measures(a), _measures(b)
    rows, order = a.all_rows, np.argsort(b.all_rows.row_numbers)
    theirs = theirs[order[np.searchsorted(b.all_rows.row_numbers, rows.row_numbers, sorter=order)]]
    for at, column in enumerate(a.observed):
        other = b.observed.index(column)
        given = ~np.isnan(rows.observations[:, at])
        for row in np.flatnonzero(given & (ours[:, at] != theirs[:, other]))[:1]:
            raise ModelError(
                f"at {rows.place(row)}, {a.name} gives {quoted(column)} "
                f"{_MEASURES[ours[row, at]]} but {b.name} gives it "
                f"{_MEASURES[theirs[row, other]]}, and the two cannot be compared",
                draws[other].span,
                "treat the column alike in both; y = round(v, to=1) turns a density into a "
                "probability",
            )


def _measures(candidate: Candidate) -> tuple[np.ndarray, dict[int, Draw]]:
    """What each cell's likelihood is, as an index of `_MEASURES`, and each column's statement."""
    program, series = candidate.program, candidate.all_rows
    sizes = [obs.size for obs in program.observations]
    starts = dict(zip(program.observations, np.cumsum([0, *sizes]), strict=False))
    codes = np.zeros(series.observations.shape, int)
    draws: dict[int, Draw] = {}
    for draw in program.observe.draws:
        if draw.observed:
            columns = starts[draw.observed[0]] + draw.observed[1].ravel()
            codes[:, columns] = _measure(draw, program, series)
            draws |= dict.fromkeys(columns.tolist(), draw)
    return codes, draws


def _measure(draw: Draw, program: Program, series: Series) -> Any:
    law: Any = draw.distribution
    if law.measure == "probability":
        return _PROBABILITY
    if law.measure == "density":
        return _DENSITY if getattr(law, "base", law).support().total is None else _SIMPLEX
    if any(given.value_of for given in program.inputs):
        return _MIXED  # the rows do not hold the values set for single series
    values = values_at(program, series)
    censored = broadcast(law.censoring.is_censored(measured(draw)[0]), draw.value.shape)
    if any(node not in values for node in symbols_in([censored])):
        return _MIXED
    (at_limit,) = evaluate_batch([censored], values, len(series))
    return np.where(at_limit.reshape(len(series), -1), _PROBABILITY, _DENSITY)


def prior_probabilities(prior: Any, names: Sequence[str]) -> dict[str, float]:
    """From weights in order or by name. Models left unnamed share what is left of 1."""
    if prior is None:
        prior = [1.0] * len(names)
    if not isinstance(prior, Mapping):
        if np.ndim(prior) != 1 or len(prior) != len(names):
            raise UsageError(
                f"--prior needs a number for each of the {len(names)} models",
                hint=f"list them in order, or name them as in --prior {names[0]}=0.8",
            )
        prior = dict(zip(names, prior, strict=True))
    for name, weight in prior.items():
        if name not in names:
            raise UsageError(f"there is no model {quoted(str(name))}", hint=choices(name, names))
        if not (isinstance(weight, numbers.Real) and 0 < float(weight) < math.inf):
            raise UsageError(
                f"the prior of {name} cannot be {weight!r}", hint="give a number above 0"
            )
    total, unnamed = sum(prior.values()), [name for name in names if name not in prior]
    if not unnamed:
        return {name: prior[name] / total for name in names}
    if total >= 1 - 1e-12:
        raise UsageError(
            f"--prior leaves no probability for {listed(unnamed)}",
            hint="name every model, or give probabilities that add up to less than 1",
        )
    return {name: prior.get(name, (1 - total) / len(unnamed)) for name in names}
