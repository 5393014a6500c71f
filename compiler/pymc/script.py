"""A model as a PyMC script that runs without Driftline."""

from __future__ import annotations

import ast
import importlib
from collections.abc import Callable
from functools import cache, lru_cache
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from driftline.compiler.ir.program import Program, Variable
from driftline.compiler.pymc.building import Builder, indented
from driftline.compiler.pymc.names import Names
from driftline.compiler.pymc.panels import PanelBuilder
from driftline.compiler.pymc.statements import call

HELPERS = "driftline.compiler.pymc.standalone"
PARTS = (
    *("data", "loops", "tensors", "terms", "families", "fractions", "tails", "hermite"),
    *("truncation", "angles", "unknowns", "observing", "chains", "stepping", "solving"),
    *("kalman", "panels", "starting", "command"),
)
OWN_NAMES = (
    "build_model",
    "read_data",
    "take_step",
    "data",
    "centred",
    "optimise",
    "model",
    "coords",
)
HEADER = '''\
"""A state-space model for PyMC, written by Driftline.

Run it as `python SCRIPT DATA.csv`, or import it and call `build_model(read_data(path))`.
The model is at the end, after the helpers that it uses.
"""'''


class Script(NamedTuple):
    """`code` is the model's own part. `forms` are the values of `centred` that give different
    models, the default first."""

    code: str
    forms: tuple[bool, ...]

    def load(self) -> Callable[..., Any]:
        """Its `build_model`, with the helpers imported, so that they are compiled only once."""
        namespace = helpers()
        exec(compile(self.code, "<generated PyMC model>", "exec"), namespace)
        build: Callable[..., Any] = namespace["build_model"]
        return build


def helpers() -> dict[str, Any]:
    """A fresh namespace with all that generated code may use."""
    namespace: dict[str, Any] = {}
    for part in PARTS:
        namespace |= vars(importlib.import_module(f"{HELPERS}.{part}"))
    return namespace


@cache
def _library() -> tuple[dict[str, str], dict[str, str]]:
    """The import statements and the definitions in `standalone`, by the names that they bind."""
    imports: dict[str, str] = {}
    definitions: dict[str, str] = {}
    for part in PARTS:
        path = resources.files(HELPERS) / f"{part}.py"
        text = path.read_text(encoding="utf-8")
        for node in ast.parse(text).body:
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                top = min(part.lineno for part in [node, *node.decorator_list])
                definitions[node.name] = "\n".join(text.split("\n")[top - 1 : node.end_lineno])
            elif isinstance(node, ast.Import | ast.ImportFrom):
                statement = ast.unparse(node)
                if not statement.startswith("from driftline"):
                    imports |= {(n.asname or n.name).split(".")[0]: statement for n in node.names}
    return imports, definitions


def _with_helpers(code: str) -> str:
    imports, definitions = _library()
    used: set[str] = set()
    unread = [code]
    while unread:
        found = {
            node.id for node in ast.walk(ast.parse(unread.pop())) if isinstance(node, ast.Name)
        }
        unread += [definitions[name] for name in found - used if name in definitions]
        used |= found
    statements = sorted(
        {imports[name] for name in used & imports.keys()},
        key=lambda text: (text.startswith("from"), text),
    )
    copied = [text for name, text in definitions.items() if name in used]
    return "\n\n\n".join([HEADER + "\n\n" + "\n".join(statements), *copied, code]) + "\n"


def _columns(variables: tuple[Variable, ...]) -> str:
    return repr({v.name: np.array(v.columns, object).reshape(v.shape).tolist() for v in variables})


def _read_data(program: Program) -> list[str]:
    if program.interpolates or any(given.value_of for given in program.inputs):
        cause = "interpolates" if program.interpolates else "has values set for single series"
        message = f"this model {cause}, so its data must come from Model.to_pymc"
        return ["def read_data(path):", *indented([f"raise ValueError({message!r})"])]
    clock = program.clock
    given = {key: getattr(clock, key) for key in ("column", "start", "step", "reads_dt")}
    events = tuple(column.name for column in program.inputs if column.event)
    extras = {"periods": clock.periods, "ticks": clock.ticks, "events": events}
    given |= {key: value for key, value in extras.items() if value}
    arguments = [
        "table" if program.series_column else "read_table(path)",
        f"observations={_columns(program.observations)}",
        f"inputs={_columns(program.declared_inputs)}",
        *(f"{key}={value!r}" for key, value in given.items() if value is not None),
    ]
    body = ["return read_rows(", *indented([f"{argument}," for argument in arguments]), ")"]
    if past := {given.name: tuple(given.past) for given in program.inputs if given.past}:
        body[0] = "data = read_rows("
        body.append(f"return with_past(data, {past!r}, complete={not program.if_fully_read})")
    if column := program.series_column:
        tables = call("split_table", "read_table(path)", repr(column))
        whole = f"return Panel({{label: read_one(table) for label, table in {tables}.items()}})"
        body = ["def read_one(table):", *indented(body), "", whole]
    return ["def read_data(path):", *indented(body)]


def _build_model(program: Program, builder: Builder) -> list[str]:
    model, derived = builder.model, tuple(formula.variable for formula in program.derived)
    coords = [f"{model.time!r}: data.time"]
    if program.series_column:
        coords = [f"{model.series!r}: data.labels", f"{model.time!r}: data.row_labels"]
    coords += [
        f"{axis!r}: np.arange({size})"
        for variable in program.free_params + derived + program.reported
        for axis, size in zip(model.axes[variable.name], variable.shape, strict=True)
    ]
    body = [
        '"""The model for this `Data`. If `centred`, its free variables are the path and not the',
        'noise, where that is possible; `optimise` then starts the path near the data."""',
        *builder.constants,
        f"coords = {{{', '.join(coords)}}}",
        "with pm.Model(coords=coords) as model:",
        *indented([*builder.lines[builder.lines[:1] == [""] :]]),
    ]
    if not (program.reported or program.observations or program.free_params or derived):
        body.append("    pass")
    if True in builder.forms and builder.pieces:
        body += ["if centred and optimise and data.n_steps:", "    start_near_data(model)"]
    header = f"def build_model(data, centred={builder.choices[0]}, optimise=True):"
    return [header, *indented([*body, "return model"])]


@lru_cache(maxsize=4)
def write_script(program: Program) -> Script:
    imports, definitions = _library()
    kind = PanelBuilder if program.series_column else Builder
    builder = kind(program, Names([*imports, *definitions, *OWN_NAMES]))
    derived = tuple(formula.variable for formula in program.derived)
    shown = program.free_params + derived if program.free_params else program.reported
    reported = repr([builder.model.of[variable.name] for variable in shown])
    main = [
        'if __name__ == "__main__":',
        "    " + call("run", "read_data", "build_model", reported),
    ]
    solvers = builder.solvers.definitions
    blocks = (_read_data(program), *solvers, _build_model(program, builder), main)
    code = "\n\n\n".join("\n".join(block) for block in blocks)
    return Script(code, builder.choices)


def pymc_script(program: Program) -> str:
    """Python source that defines `build_model`. Raises `ModelError` if NUTS cannot take it."""
    return _with_helpers(write_script(program).code)
