"""The rules of docs/architecture.md, checked on every import statement."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = ("common", "dsl", "compiler", "inference", "sensors", "api")
MOST_LINES = 400

# A folder, and the modules that it may not import.
FORBIDDEN = {
    "dsl": ["api", "compiler", "inference", "sensors", "numba", "pymc", "pytensor"],
    "compiler": ["api", "inference", "sensors"],
    "compiler/pymc": ["compiler.kernels", "compiler.codegen", "compiler.runtime", "compiler.cache"],
    "compiler/pymc/standalone": ["dsl"],
    "inference": ["api", "sensors", "click", "rich", "matplotlib"],
    "sensors": ["api", "compiler", "inference"],
}


def sources(folder):
    found = sorted((ROOT / folder).rglob("*.py"))
    assert found
    return found


def imports(path):
    """Dotted names, with ours spelt as their folders are."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, *rest = f"{prefix}{alias.name}".split(".")
                if package != "driftline":
                    yield ".".join([package, *rest])
                else:
                    yield ".".join(rest if rest[:1] and rest[0] in FOLDERS else ["api", *rest])


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_a_layer_imports_only_what_lies_below_it(folder):
    breaches = [
        (str(path.relative_to(ROOT)), name)
        for path in sources(folder)
        for name in imports(path)
        if any(f"{name}.".startswith(f"{banned}.") for banned in FORBIDDEN[folder])
    ]
    assert not breaches


def test_the_sensors_take_only_the_error_types():
    ours = {name for path in sources("sensors") for name in imports(path) if name[:4] == "dsl."}
    assert all(name.startswith("dsl.errors") for name in ours)


def test_inference_neither_prints_nor_opens_files():
    calls = [
        (path.name, node.func.id)
        for path in sources("inference")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("print", "open")
    ]
    assert not calls


def test_no_file_is_too_long_to_have_one_job():
    lengths = {
        str(path.relative_to(ROOT)): path.read_bytes().count(b"\n")
        for folder in (*FOLDERS, "tests")
        for path in sources(folder)
    }
    assert not {name: lines for name, lines in lengths.items() if lines > MOST_LINES}
