"""Whether the width of a vague start or prior decides a ranking (Lindley, 1957).

A prior that is flat across the posterior scales the evidence by its height, so the effect of
another width is known without another run.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.wording import listed
from driftline.compiler.ir.columns import by_name
from driftline.compiler.ir.evaluate import evaluate, evaluate_batch
from driftline.compiler.ir.graph import concat
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels import blocks
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.priors import Prior
from driftline.compiler.transforms.each import one_series
from driftline.inference.core.evaluation import values_at
from driftline.inference.core.results import Run
from driftline.inference.core.series import Floats, Series
from driftline.inference.diagnostics.residuals import some_of, typical_parameters
from driftline.inference.diagnostics.selection import Ranking

DRAWS = 4000
VAGUE = 20.0  # times as wide as it need be
AMPLE = 2.0  # the same, for the narrower one that is tried in its place
WIDER = 10.0  # a width that is so arbitrary might as well have been this many times larger
SAME_WIDTH = 0.2  # relative. Two models share such a prior, and would change it together
CLOSE, LEAST_EFFECT = 0.5, 1.0  # in log odds: a lead that is as good as lost, and a real change


class Part(NamedTuple):
    """A start or prior whose sd is about `width`, where one of `needed` covers the estimate."""

    what: str
    width: float
    needed: float

    @property
    def is_vague(self) -> bool:
        return 0 < VAGUE * self.needed < self.width < math.inf

    @property
    def cost(self) -> float:
        """What the log evidence would gain, were it only ample."""
        return math.log(self.width / (AMPLE * self.needed)) - 0.5 / AMPLE**2


def parts_of(program: Program, series: Series, run: Run) -> list[Part]:
    """Each element of the priors and of the start, judged from a filter's run."""
    rng = np.random.default_rng(0)
    if program.series_column:  # only the shared params are judged
        program = one_series(program)
        return list(_priors(program, run, typical_parameters(run, program), rng))
    typical = typical_parameters(run, program)
    return [*_priors(program, run, typical, rng), *_starts(program, series, run, typical, rng)]


def _centre_and_width(draws: Floats) -> tuple[Floats, Floats]:
    low, middle, high = np.nanquantile(draws, [0.16, 0.5, 0.84], axis=0)
    return middle, (high - low) / 2


def _needed(mean: Floats, sd: Floats, centre: Floats | float) -> Floats:
    """The sd that covers an estimate, about the prior's centre or about 0. A prior for a scale
    would be narrowed towards 0, and draws tell a very wide one's centre only roughly."""
    return np.hypot(np.minimum(np.abs(mean - centre), np.abs(mean)), sd)


def _priors(
    program: Program, run: Run, typical: Mapping[str, Floats], rng: np.random.Generator
) -> Iterator[Part]:
    if not program.free_params:
        return
    prior = Prior(program)
    drawn = prior.at(prior.sample(DRAWS, rng))[1]
    at = program.known | {p.symbol("param"): typical[p.name] for p in program.free_params}
    for param, draw in zip(program.params, program.priors, strict=True):
        law, name = draw.distribution, param.name
        if name not in typical or law.support().whole:
            continue
        centre, width = _centre_and_width(drawn[name])
        if not law.event_rank:
            # Only the height at the estimate counts. It is low in a narrow prior's tail as well.
            reach = np.nanmax(np.abs(drawn[name] - centre), axis=0)
            log_height = np.maximum(evaluate(law.log_density(draw.value), at), -700)
            width = np.minimum(np.exp(-log_height) / math.sqrt(math.tau), reach)
        sd = run.learnt[name].sd[-1] if name in run.learnt else run.draws[name].std(axis=(0, 1))
        needed = _needed(typical[name], sd, centre)
        for label, *sizes in zip(param.labels, np.ravel(width), np.ravel(needed), strict=True):
            yield Part(f"the prior of {label}", *sizes)


def _starts(
    program: Program,
    series: Series,
    run: Run,
    typical: Mapping[str, Floats],
    rng: np.random.Generator,
) -> Iterator[Part]:
    """A start need only cover the values that its state goes on to take."""
    if not program.init.draws or not program.states:
        return
    recipe = blocks.advance(program, program.init)
    values = values_at(program, series, slice(1), flat_parameters(program, typical, 1))
    (drawn,) = evaluate_batch([recipe.written_out(concat(recipe.outputs))], values, DRAWS, rng)
    for state in program.states:
        centres, widths = _centre_and_width(by_name(program.states, drawn)[state.name])
        means, sds = (part.reshape(len(series), -1).T for part in run.states[state.name][:2])
        for label, centre, width, mean, sd in zip(
            state.labels, np.ravel(centres), np.ravel(widths), means, sds, strict=True
        ):
            if (learnt := AMPLE * sd < width).any():
                needed = np.median(_needed(mean, sd, centre)[learnt])
                yield Part(f"the start of {label}", width, needed)


def concerns(ranking: Ranking, models_parts: Mapping[str, Sequence[Part]]) -> Iterator[Concern]:
    """One, for the first rival that would draw level if the vague parts had other widths."""
    best, models = ranking.best, ranking.models
    for rival in sorted(models.keys() - {best}, key=lambda name: -models[name].score):
        lead = models[best].score - models[rival].score
        ours, theirs = _unshared(models_parts[best], models_parts[rival])
        narrower = sum(part.cost for part in theirs) - sum(part.cost for part in ours)
        wider = (len(ours) - len(theirs)) * math.log(WIDER)
        effect, name, parts, change = narrower, rival, theirs, "narrower"
        if wider > narrower:
            effect, name, parts, change = wider, best, ours, "wider"
        if effect > LEAST_EFFECT and lead - effect < CLOSE:
            named = some_of([part.what for part in parts])
            ample = listed(f"{AMPLE * part.needed:.2g}" for part in parts[:3])
            message = (
                f"The width of a vague start or prior decides the ranking: {best} leads {rival} by "
                f"{lead:.1f} in log posterior odds, and would lose {effect:.1f} of that with "
                f"{named} {change} in {name}."
            )
            remedy = f"Give each a width that you believe; the data need an sd of only {ample}."
            yield Concern("prior-decides", message, remedy)
            return


def _unshared(ours: Sequence[Part], theirs: Sequence[Part]) -> tuple[list[Part], list[Part]]:
    """Each model's vague parts, but for those that the other has too."""
    own, others = [], list(theirs)
    for part in ours:
        twins = [
            other
            for other in others
            if math.isclose(other.width, part.width, rel_tol=SAME_WIDTH)
            and (other.what == part.what or (other.is_vague and part.is_vague))
        ]
        if twins:
            others.remove(min(twins, key=lambda twin: twin.what != part.what))
        else:
            own.append(part)
    return [part for part in own if part.is_vague], [part for part in others if part.is_vague]
