"""pyproject.toml declares each library that we import, and no other."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions

import pytest

from support.shared_data import CHECKOUT

FOLDERS = ("api", "common", "compiler", "dsl", "examples", "inference", "sensors")
PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text("utf-8"))["project"]
# Imported only when what brings them is in use.
BROUGHT_BY_ANOTHER = {
    "IPython",  # the notebook that loads our extension
    "arviz_stats",  # a part of ArviZ 1
    "distributed",  # dask[distributed], in the `cluster` extra
}
# Needed by a library that does not require them itself.
NEVER_IMPORTED = {
    "h5netcdf",  # xarray writes .nc files with it
    "h5py",  # and h5netcdf with this
    "tzdata",  # zoneinfo has no other source on Windows
}


def canonical(requirement):
    return re.sub(r"[-_.]+", "-", re.match(r"[\w.-]+", requirement)[0]).lower()


def imports(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.partition(".")[0]


def libraries(path):
    names = set(imports(path)) - sys.stdlib_module_names - BROUGHT_BY_ANOTHER - {"driftline"}
    if path.is_relative_to(CHECKOUT / "examples"):  # a script may import the one beside it
        return {name for name in names if not path.with_name(f"{name}.py").exists()}
    return names


def test_the_declared_libraries_are_those_imported():
    paths = [path for folder in FOLDERS for path in (CHECKOUT / folder).rglob("*.py")]
    homes = packages_distributions()
    names = set().union(*map(libraries, paths))
    imported = {canonical(homes.get(name, [name])[0]) for name in names}
    assert imported | NEVER_IMPORTED == set(map(canonical, PROJECT["dependencies"]))


def test_each_has_a_lowest_version_to_try():
    everywhere = [line for line in PROJECT["dependencies"] if ";" not in line]
    assert [line for line in everywhere if ">=" not in line] == []


@pytest.mark.parametrize("name", ["numba", "nutpie"])
def test_those_whose_internals_we_use_are_capped(name):
    (line,) = (line for line in PROJECT["dependencies"] if line.startswith(f"{name}>="))
    assert ",<" in line
