"""Do independent methods agree? Their draws are judged against their Monte Carlo error."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from driftline.common.concerns import Concern
from driftline.common.errors import UsageError
from driftline.common.limits import is_unfinished
from driftline.common.wording import listed
from driftline.compiler.ir.columns import element_label
from driftline.compiler.structure.angles import Periods
from driftline.inference.core import circles
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats
from driftline.inference.diagnostics.convergence import (
    Diagnosis,
    convergence_concerns,
    diagnose,
    extreme,
    sharpened,
)

Outcome = Literal["agree", "inconclusive", "disagree"]
Place = Callable[[int], str]  # a row in the user's terms

FALSE_ALARMS = 0.01  # the chance of any false difference, shared among all tests (Bonferroni)
# Sizes of a difference, in posterior sds.
NEGLIGIBLE, MUST_SHOW, GROSS = 0.1, 0.5, 1.0

_STATISTICS = [("mean", "mcse"), ("sd", "mcse_sd")]
_SHOWN = 5
_ROUNDING = 1e-8  # the least sd, as a share of the mean, so that constants compare sensibly
_LEAST_WHOLE_SD = 0.25  # a whole number that is all but certain has next to no sd to measure by
# Past any of these, a failed diagnostic could explain a difference of any size.
_HOPELESS_R_HAT, _HOPELESS_ESS, _HOPELESS_DIVERGENCES = 1.2, 20, 0.05


class Difference(NamedTuple):
    """The first method's statistic minus the second's. `size` and `error` are in posterior sds.

    `row` is the index of the row for a state, and None for a parameter.
    """

    methods: tuple[str, str]
    name: str
    row: int | None
    statistic: str
    values: tuple[float, float]
    size: float
    error: float


class Effort(NamedTuple):
    """A method's running time, and the smallest effective sample size that it bought."""

    seconds: float
    ess: float
    ess_per_second: float


@dataclass(frozen=True)
class Verdict:
    """`threshold` is how many Monte Carlo errors a difference must pass, given all `tests`."""

    outcome: Outcome
    reasons: list[str]
    worst: list[Difference]
    tests: int
    threshold: float
    effort: dict[str, Effort]


@dataclass(frozen=True)
class _Side:
    run: Run
    draws: dict[str, Diagnosis]
    paths: dict[str, Diagnosis]

    @property
    def is_point(self) -> bool:
        """Whether it gives only the most likely value, as `mle` and `odsa` do."""
        return bool(self.run.estimates or self.run.best_path)

    @cached_property
    def diagnoses(self) -> dict[str, Diagnosis]:
        return self.draws | self.paths

    def _drawn(self, name: str) -> Floats:
        return (self.run.paths if name in self.paths else self.run.draws)[name]

    def whole(self, name: str) -> NDArray[np.bool_]:
        """Which elements are whole numbers in every draw."""
        draws = self._drawn(name)
        return np.asarray((draws == np.rint(draws)).all(axis=(0, 1)))

    def allowing_for_rare_values(self, name: str, whole: NDArray[np.bool_]) -> Diagnosis:
        """A value may be too rare to be drawn. The root of a count has an sd of a half at any rate,
        and that is the least error of a `whole` element's sd."""
        found = self.diagnoses[name]
        count = np.fmin(found.ess, np.prod(self._drawn(name).shape[:2]))
        return found._replace(mcse_sd=np.maximum(found.mcse_sd, whole * 0.5 / np.sqrt(count)))

    def failures(self) -> list[Concern]:
        mixing = (
            []
            if self.is_point
            else convergence_concerns(self.diagnoses, "particles" in self.run.details)
        )
        again = {concern.code for concern in mixing}  # these cover the paths too
        concerns = [*(c for c in self.run.concerns if c.code not in again), *mixing]
        return [concern for concern in concerns if concern.serious]

    def hopeless(self) -> bool:
        return bool(
            extreme(self.diagnoses, "r_hat")[0] > _HOPELESS_R_HAT
            or extreme(self.diagnoses, "ess")[0] < _HOPELESS_ESS
            or np.mean(self.run.sample_stats.get("diverging", 0)) > _HOPELESS_DIVERGENCES
        )


def compare(
    runs: Sequence[Run], seconds: Mapping[str, float], place: Place, periods: Periods | None = None
) -> Verdict:
    """Judge every pair of runs on the mean and sd of each parameter and state that both drew."""
    if cut := [run.method for run in runs if is_unfinished(run.concerns)]:
        efforts = {run.method: Effort(seconds[run.method], np.nan, np.nan) for run in runs}
        reason = f"Nothing was compared, since {listed(cut)} did not finish."
        return Verdict("inconclusive", [reason], [], 0, np.nan, efforts)
    periods = periods or {}
    sides = [_diagnosed(run, runs, periods) for run in runs]
    pairs = [(a, b, list(_differences(a, b, periods))) for a, b in itertools.combinations(sides, 2)]
    if not pairs or not all(differences for _, _, differences in pairs):
        raise UsageError(
            "there is nothing to compare", hint="give methods that estimate the same things"
        )
    everything = [difference for _, _, differences in pairs for difference in differences]
    threshold = -NormalDist().inv_cdf(FALSE_ALARMS / (2 * len(everything)))
    judged = [_judge(a, b, differences, threshold, place) for a, b, differences in pairs]
    outcome = max((found for found, _ in judged), key=("agree", "inconclusive", "disagree").index)
    reasons = [reason for found, given in judged if found == outcome for reason in given]
    everything.sort(
        key=lambda d: (_is_real(d, threshold), np.nan_to_num(abs(d.size))), reverse=True
    )
    effort = {side.run.method: _effort(side, seconds[side.run.method]) for side in sides}
    return Verdict(
        outcome,
        list(dict.fromkeys(reasons)),
        everything[:_SHOWN],
        len(everything),
        threshold,
        effort,
    )


def _diagnosed(run: Run, runs: Sequence[Run], periods: Periods) -> _Side:
    others = [other for other in runs if other is not run]
    if run.estimates or run.best_path:
        params = {name for other in others for name in (*other.draws, *other.estimates)}
        return _Side(
            run,
            {name: _point(*found) for name, found in run.estimates.items()}
            | {name: _point(path[-1]) for name, path in run.best_path.items() if name in params},
            {name: _point(path) for name, path in run.best_path.items() if name not in params},
        )
    shared = {name for other in others for name in (*other.paths, *other.best_path)}
    return _Side(
        run,
        {name: diagnose(draws, periods.get(name, 0.0)) for name, draws in run.draws.items()},
        {name: _of_paths(run, name, periods) for name in run.paths if name in shared},
    )


def _of_paths(run: Run, name: str, periods: Periods) -> Diagnosis:
    """A count that is nearly always 0 owes its sd to rare paths, so it needs many of them."""
    found = diagnose(run.paths[name], periods.get(name, 0.0))
    if name in periods or name not in run.path_moments:
        return found
    return sharpened(found, *run.path_moments[name])


def _point(value: Floats, se: Floats | float = np.nan) -> Diagnosis:
    nothing, unknown = np.zeros(np.shape(value)), np.full(np.shape(value), np.nan)
    fields = dict.fromkeys(Diagnosis._fields, unknown)
    return Diagnosis(**fields | {"mean": value, "sd": nothing + se, "mcse": nothing})


def _differences(a: _Side, b: _Side, periods: Periods) -> Iterator[Difference]:
    methods, others = (a.run.method, b.run.method), b.diagnoses
    for name, first in a.diagnoses.items():
        if name not in others:
            continue
        second, is_path = others[name], name in a.paths
        whole = np.zeros(np.shape(first.mean), bool)
        if not (a.is_point or b.is_point):
            whole = a.whole(name) & b.whole(name) & (first.sd + second.sd > 0)
            first, second = (side.allowing_for_rare_values(name, whole) for side in (a, b))
        if name in periods:
            second = second._replace(
                mean=circles.nearest_turn(second.mean, first.mean, periods[name])
            )
        shape = np.shape(first.mean)[is_path:]
        least = _ROUNDING * np.maximum(np.abs(first.mean), np.abs(second.mean))
        spread, statistics = np.hypot(first.sd, second.sd) / np.sqrt(2), _STATISTICS
        if a.is_point or b.is_point:
            drawn, point = (second, first) if a.is_point else (first, second)
            spread, statistics = np.where(np.isnan(drawn.sd), point.sd, drawn.sd), _STATISTICS[:1]
        scale = np.ravel(np.maximum(spread, np.maximum(least, _LEAST_WHOLE_SD * whole)))
        for statistic, mcse in statistics:
            x, y = np.ravel(getattr(first, statistic)), np.ravel(getattr(second, statistic))
            errors = np.ravel(np.hypot(getattr(first, mcse), getattr(second, mcse)))
            for at, sd in enumerate(np.where(scale == 0, 1.0, scale).tolist()):
                row, element = divmod(at, int(np.prod(shape)))
                values = (float(x[at]), float(y[at]))
                yield Difference(
                    methods,
                    element_label(name, shape, element),
                    row if is_path else None,
                    statistic,
                    values,
                    (values[0] - values[1]) / sd,
                    float(errors[at]) / sd,
                )


def _is_real(difference: Difference, threshold: float) -> bool:
    return abs(difference.size) > max(threshold * difference.error, NEGLIGIBLE)


def _could_hide(difference: Difference, threshold: float) -> float:
    """The largest true difference that the test would miss, or that these draws leave open."""
    return max(threshold * difference.error, abs(difference.size) + 2 * difference.error)


def _judge(
    a: _Side, b: _Side, differences: list[Difference], threshold: float, place: Place
) -> tuple[Outcome, list[str]]:
    pair = f"{a.run.method} and {b.run.method}"
    failures = [f"{s.run.method} failed its diagnostics. {c}" for s in (a, b) for c in s.failures()]
    if a.is_point or b.is_point:
        if failures:
            return "inconclusive", failures
        return _judge_point(a, b, differences, threshold, place)
    real = [d for d in differences if _is_real(d, threshold)]
    if failures:
        real = [d for d in real if abs(d.size) > GROSS + threshold * d.error]
        if not real or a.hopeless() or b.hopeless():
            return "inconclusive", failures
    if real:
        worst = max(real, key=lambda d: abs(d.size))
        reason = (
            f"{pair} differ by {abs(worst.size):.2f} posterior sd in {_subject(worst, place)}, "
            f"where the Monte Carlo error is {worst.error:.2f} sd."
        )
        return "disagree", [reason, *failures]
    vaguest = max(differences, key=lambda d: _could_hide(d, threshold))
    hidden = _could_hide(vaguest, threshold)
    if hidden > MUST_SHOW:
        noisier = min((a, b), key=lambda side: extreme(side.diagnoses, "ess")[0]).run.method
        return "inconclusive", [
            f"Monte Carlo error could hide a difference of {hidden:.2f} posterior sd between "
            f"{pair} in {_subject(vaguest, place)}. Raise --draws or --chains: {noisier} has the "
            "fewest effective draws."
        ]
    return "agree", [
        f"No difference between {pair} is both beyond Monte Carlo error and over a tenth of a "
        "posterior sd, and one of half an sd would have shown."
    ]


def _judge_point(
    a: _Side, b: _Side, differences: list[Difference], threshold: float, place: Place
) -> tuple[Outcome, list[str]]:
    """A most likely value need not be near a mean, so only one out in the tails is a conflict."""
    worst = max(differences, key=lambda d: np.nan_to_num(abs(d.size), nan=MUST_SHOW))
    point = (a if a.is_point else b).run.method
    found = (
        f"{a.run.method} and {b.run.method} differ by up to {abs(worst.size):.2f} posterior sd, "
        f"in {_subject(worst, place)}. {point} gives only the most likely values"
    )
    if abs(worst.size) + 2 * worst.error < MUST_SHOW:
        return "agree", [f"{found}, so spreads were not compared."]
    if abs(worst.size) > max(threshold, 3.0) * (1 + worst.error):
        cause = " A prior may be at odds with the data." if point == "mle" else ""
        return "disagree", [f"{found}, but these lie outside the posterior.{cause}"]
    return "inconclusive", [
        f"{found}, which can lie that far from the mean. Give --methods that both return draws."
    ]


def _subject(difference: Difference, place: Place) -> str:
    row = "" if difference.row is None else f" at {place(difference.row)}"
    return f"the {difference.statistic} of {difference.name}{row}"


def _effort(side: _Side, seconds: float) -> Effort:
    ess = extreme(side.draws or side.paths, "ess")[0]
    return Effort(seconds, ess, ess / seconds if seconds > 0 else np.nan)
