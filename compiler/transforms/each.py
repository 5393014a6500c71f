"""What becomes of an `each param`: a state that never changes, or an input if it is set."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from driftline.compiler.ir.graph import Node, where
from driftline.compiler.ir.program import Formula, Program, Variable
from driftline.compiler.lowering.settings import check_support, setting_value, split_label
from driftline.compiler.structure.noise import reads
from driftline.compiler.transforms.promotion import Renaming, promote


def shared_params(program: Program) -> tuple[Variable, ...]:
    """The free params that all the series have in common."""
    return tuple(param for param in program.free_params if not param.each)


def own_names(program: Program) -> list[str]:
    """The free and derived params that have a value for each series."""
    own = [param for param in program.free_params if param.each]
    symbols = {param.symbol("param") for param in own}
    derived = [f.variable for f in program.derived if reads([f.value], symbols)]
    derived += [output.variable for output in program.outputs if output.variable.each]
    return [variable.name for variable in (*own, *derived)]


def covariates(program: Program) -> list[Variable]:
    """The inputs that the distribution of a free `each param` reads."""
    nodes = [
        n for p in program.priors if p.label not in program.fixed for n in p.distribution.nodes
    ]
    return [given for given in program.declared_inputs if reads(nodes, {given.symbol("input")})]


@functools.lru_cache(maxsize=32)
def with_effects_as_states(program: Program) -> Program:
    """Each free `each param` that has a proper distribution, a random effect, becomes a state.

    The series are then independent given the params. An `each param` that is left is flat or fixed.
    """
    effects = [
        param
        for param, prior in zip(program.params, program.priors, strict=True)
        if param.each and param.name not in program.fixed and prior.distribution.proper
    ]
    return promote(program, effects) if effects and program.series_column else program


@functools.lru_cache(maxsize=32)
def one_series(program: Program) -> Program:
    """An ordinary model, of any one of the series."""
    return dataclasses.replace(with_effects_as_states(program), series_column=None)


def own_values(program: Program, given: Mapping[str, Any]) -> dict[str, dict[str, np.ndarray]]:
    """Those of the values that are named `NAME[LABEL]`, checked, by name and then by label."""
    priors = {p.name: (p, prior) for p, prior in zip(program.params, program.priors, strict=True)}
    found: dict[str, dict[str, np.ndarray]] = {}
    for key, value in given.items():
        name, label = split_label(key)
        if label is not None and name in priors and priors[name][0].each:
            param, prior = priors[name]
            value = setting_value(key, value, param.shape, param.span)
            check_support(key, value, prior.distribution, program.known, prior.span)
            found.setdefault(name, {})[label] = value
    return found


def with_set_values(program: Program, labels: Collection[str]) -> Program:
    """The program for these series, which reads what `--set NAME[LABEL]` gave as inputs.

    So no engine knows of such values. A param that is set for only some of the series stays free,
    and a second input says where it goes unread.
    """
    if any(given.value_of for given in program.inputs):
        return program
    values = own_values(program, program.settings)
    whole = {n for n, own in values.items() if n in program.fixed or own.keys() >= set(labels)}
    return _with_inputs(program, frozenset(values), frozenset(whole)) if values else program


@functools.lru_cache(maxsize=16)
def _with_inputs(program: Program, names: frozenset[str], whole: frozenset[str]) -> Program:
    added: list[Variable] = []
    replacements: dict[Node, Node] = {}
    for param in (param for param in program.params if param.name in names):
        added.append(Variable(f"{param.name} as set", param.shape, param.span, value_of=param.name))
        value = added[-1].symbol("input")
        if param.name not in whole:
            added.append(Variable(f"{param.name} is set", (), param.span, value_of=param.name))
            value = where(added[-1].symbol("input") > 0, value, param.symbol("param"))
        replacements[param.symbol("param")] = value
    rename, simple = Renaming(replacements), program.if_fully_read
    kept = [at for at, param in enumerate(program.params) if param.name not in whole]
    changing = [formula for formula in program.derived if reads([formula.value], set(replacements))]
    outputs = (
        dataclasses.replace(f, variable=dataclasses.replace(f.variable, each=True))
        for f in changing
    )
    priors = (
        dataclasses.replace(prior, distribution=prior.distribution.mapped(rename))
        for prior in (program.priors[at] for at in kept)
    )
    present = sum(not given.past for given in program.inputs)
    result = dataclasses.replace(
        program,
        params=tuple(program.params[at] for at in kept),
        priors=tuple(priors),
        fixed={name: value for name, value in program.fixed.items() if name not in whole},
        derived=tuple(formula for formula in program.derived if formula not in changing),
        outputs=tuple(map(rename.formula, (*program.outputs, *outputs))),
        inputs=(*program.inputs[:present], *added, *program.inputs[present:]),
        init=rename.block(program.init),
        step=rename.block(program.step),
        observe=rename.block(program.observe),
        shortcut=rename.shortcut(program.shortcut),
        if_fully_read=simple and _with_inputs(simple, names, whole),
    )
    pairs = rename.done.items()
    return dataclasses.replace(
        result,
        names={new: program.names[old] for old, new in pairs if old in program.names},
        origins={new: program.origins[old] for old, new in pairs if old in program.origins},
    )


def set_columns(program: Program, own: Mapping[str, np.ndarray]) -> np.ndarray:
    """The inputs that `with_set_values` adds, for a series with these values of its `own`."""
    cells = []
    for given in (given for given in program.inputs if given.value_of):
        name = given.value_of
        if given.name == f"{name} is set":
            cells.append(np.array([name in own], float))
        else:  # a value that goes unread must still be a number
            value = own.get(name, program.settings.get(name, 1.0))
            cells.append(np.broadcast_to(value, given.shape).ravel())
    return np.concatenate(cells, dtype=float)


@functools.lru_cache(maxsize=32)
def shared_model(program: Program) -> Program:
    """The model whose only free params are the shared ones, for their prior and their `theta`."""
    own = [param for param in program.free_params if param.each]
    return dataclasses.replace(promote(program, own) if own else program, series_column=None)


@functools.lru_cache(maxsize=64)
def given_effects(program: Program, carried: tuple[Variable, ...]) -> Program | None:
    """The model of one series with these `each param`s as states, and the other free ones given as
    params. It reports them all. None if a given one's distribution reads one that is carried."""
    result = promote(program, carried) if carried else program
    priors = [node for prior in result.priors for node in prior.distribution.nodes]
    if reads(priors, {param.symbol("param") for param in carried}):
        return None
    own = own_names(result)
    given = [Formula(param, param.symbol("param")) for param in result.params if param.name in own]
    given += [formula for formula in result.derived if formula.variable.name in own]
    return dataclasses.replace(result, outputs=(*result.outputs, *given), series_column=None)
