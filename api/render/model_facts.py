"""What plots and reports need to know of a record's model, worked out only when they ask."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np

from driftline.common.errors import DriftlineError, Source
from driftline.compiler.ir.evaluate import evaluate
from driftline.compiler.ir.functions import exp
from driftline.compiler.ir.program import Program
from driftline.compiler.ir.traversal import symbols_in
from driftline.compiler.lowering.module import BUILTINS, lower_module
from driftline.compiler.lowering.settings import check_settings
from driftline.compiler.priors import Prior
from driftline.compiler.transforms import curves
from driftline.compiler.transforms.each import with_effects_as_states
from driftline.dsl import parser, syntax
from driftline.dsl.names import check_names
from driftline.results.provenance import Provenance
from driftline.results.record import Arrays

_PRIOR_DRAWS = 20_000  # enough for a smooth histogram


def compiled_again(provenance: Provenance) -> Program | None:
    """The model as it was run, or None if the record lacks something that it needs.

    It loads no file, since that may have changed, and a saved result may come from anyone.
    """
    ((name, text),) = provenance.model.items()
    settings = dict(provenance.call.flags.get("set", {}))
    try:
        module = parser.parse(Source(text, name))
        check_names(module, BUILTINS)
        check_settings(module, settings)
        items = list(module.items)
        for at, item in enumerate(items):
            if not _loads(item):
                continue
            if not (isinstance(item, syntax.Definition) and item.name.name in provenance.constants):
                return None
            # The saved value is set over a blank of its shape.
            value = settings[item.name.name] = provenance.constants[item.name.name]
            shape = tuple(syntax.Number(span=item.span, value=size) for size in value.shape)
            items[at] = replace(item, shape=shape, value=syntax.Number(span=item.span, value=0))
        return lower_module(
            replace(module, items=tuple(items)), settings, provenance.constants.get(curves.SAVED)
        )
    except DriftlineError:
        return None


def _loads(item: syntax.Syntax) -> bool:
    nodes = syntax.walk(item)
    return any(isinstance(node, syntax.Call) and node.function.name == "load" for node in nodes)


def prior_draws(program: Program, seed: int | None) -> Arrays:
    """Each free and derived param, as (draw, *shape). A flat prior leaves none to draw."""
    program = with_effects_as_states(program)
    if program.flat_priors:
        return {}
    prior = Prior(program)
    z = prior.sample(_PRIOR_DRAWS, np.random.default_rng(seed))
    z = z[np.isfinite(z).all(axis=1)]
    return prior.with_derived(prior.at(z)[1], len(z))


def measurements(program: Program, name: str, at: tuple[int, ...]) -> list[str]:
    """The labels of the obs that are centred on this element of a state or an output.

    A mean may be written in many ways, so it is tried at random values of all that it reads.
    """
    wanted = [v.symbol("state") for v in program.states if v.name == name]
    wanted += [output.value for output in program.outputs if output.variable.name == name]
    rng, found = np.random.default_rng(0), []
    for draw, own in product(program.observe.draws, wanted):
        law = draw.distribution
        centre = law.arguments["mu"] if "mu" in law.arguments else (law.moments() or [None])[0]
        if centre is None or draw.observed is None:
            continue
        if law.name == "LogNormal":
            centre = exp(centre)
        values = {node: rng.uniform(0.1, 0.9, node.shape) for node in symbols_in([centre, own])}
        means, target = (evaluate(node, values | program.known) for node in (centre, own))
        close = np.isclose(np.broadcast_to(means, draw.value.shape), target[at], rtol=1e-12, atol=0)
        obs, index = draw.observed
        # Two that are clipped or switched off may be equal by chance.
        if set(symbols_in([own])) <= set(symbols_in([centre])):
            found += [obs.labels[k] for k in index[close]]
    return found
