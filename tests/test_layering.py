"""The rules of docs/architecture.md, checked on every import, wherever in a file it stands."""

import ast
import functools
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = ("common", "dsl", "compiler", "inference", "sensors", "api")
LAZY = re.compile(r"(driftline[\w.]*):\w+")

# A layer may import those after it. Those on one line may not import each other.
LAYERS = [
    ["api.__main__"],
    ["api.cli"],
    ["api.__init__"],
    ["api.editor"],
    ["api.model"],
    ["api.commands"],
    ["api.requests", "api.render"],
    ["api.results"],
    ["api.data"],
    ["inference.backtest"],
    ["inference.jobs", "inference.description"],
    ["inference.joint"],
    ["inference.diagnostics"],
    ["inference.registry"],
    ["inference.estimation"],
    ["inference.panels"],
    ["inference.parameters"],
    ["inference.states"],
    ["inference.filters"],
    ["inference.execution"],
    ["inference.core"],
    ["inference.__init__", "compiler"],
    ["dsl"],
    ["sensors"],
    ["common"],
]

# What else a part may not import.
FORBIDDEN = {
    "dsl": ["sensors", "numba", "pymc", "pytensor"],
    "compiler": ["sensors"],
    "compiler.pymc": ["compiler.kernels", "compiler.codegen", "compiler.runtime", "compiler.cache"],
    "compiler.pymc.standalone": ["dsl", "common"],
    "inference": ["sensors", "click", "rich", "matplotlib"],
}


def within(module, part):
    return f"{module}.".startswith(f"{part}.")


@functools.cache
def sources():
    paths = (path for folder in FOLDERS for path in sorted((ROOT / folder).rglob("*.py")))
    return {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}


def module_of(name):
    """The file that holds a dotted name, spelt as our folders are; or another library's name."""
    package, *rest = name.split(".")
    if package != "driftline":
        return package
    parts = rest if rest[:1] and rest[0] in FOLDERS else ["api", *rest]
    for end in range(len(parts), 0, -1):
        for module in (".".join(parts[:end]), ".".join([*parts[:end], "__init__"])):
            if module in sources():
                return module
    raise AssertionError(name)


def imports(text):
    """Those in functions and under TYPE_CHECKING count, and so does a `Lazy("module:name")`."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (module_of(prefix + alias.name) for alias in node.names)
        elif isinstance(node, ast.Constant) and (lazy := LAZY.fullmatch(str(node.value))):
            yield module_of(lazy[1])


@functools.cache
def graph():
    return {
        name: set(imports(path.read_text("utf-8"))) - {name} for name, path in sources().items()
    }


def layer(module):
    return next((k, part) for k, row in enumerate(LAYERS) for part in row if within(module, part))


def test_hidden_imports_are_counted():
    text = """
if TYPE_CHECKING:
    from driftline.model import Model
def later():
    from driftline.inference import jobs
ENGINE = Lazy("driftline.dsl.parser:parse")
"""
    assert set(imports(text)) == {"api.model", "inference.jobs", "dsl.parser"}


def test_imports_point_down_the_layers():
    breaches = [
        (module, other)
        for module, others in graph().items()
        for other in others & graph().keys()
        if layer(other) != layer(module) and layer(other)[0] <= layer(module)[0]
    ]
    assert not breaches


def test_no_import_leads_in_a_circle():
    order = list(graphlib.TopologicalSorter(graph()).static_order())  # a circle raises CycleError
    assert graph().keys() <= set(order)


@pytest.mark.parametrize("part", FORBIDDEN)
def test_a_part_does_without_what_it_must_not_know(part):
    modules = [module for module in graph() if within(module, part)]
    breaches = [
        (module, other)
        for module in modules
        for other in graph()[module]
        if any(within(other, banned) for banned in FORBIDDEN[part])
    ]
    assert modules and not breaches


def test_inference_neither_prints_nor_opens_files():
    calls = [
        (module, node.func.id)
        for module, path in sources().items()
        if within(module, "inference")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("print", "open")
    ]
    assert not calls
