"""The project installs with pip, and runs away from the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest

import driftline

from support.shared_data import CHECKOUT

FOLDERS = {"api": "driftline"} | {
    name: f"driftline/{name}"
    for name in ("common", "dsl", "compiler", "inference", "sensors", "examples")
}
OFFLINE = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]


def run(*command, **keywords):
    ran = subprocess.run(list(map(str, command)), capture_output=True, text=True, **keywords)
    assert ran.returncode == 0, ran.stdout + ran.stderr
    return ran.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the project, so that no earlier build can supply a file."""
    copy = tmp_path_factory.mktemp("source")
    for name in FOLDERS:
        ignore = shutil.ignore_patterns("__pycache__", ".*")
        shutil.copytree(CHECKOUT / name, copy / name, ignore=ignore)
    cache = copy / "examples" / "nile" / "__pycache__"
    cache.mkdir()
    (cache / "run.cpython-311.pyc").touch()
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(CHECKOUT / name, copy)
    return copy


def install_and_check(requirement, folder):
    target = folder / "site"
    run(sys.executable, "-m", "pip", "install", *OFFLINE, "--no-compile", "-t", target, requirement)
    where = {"cwd": folder / "nile", "env": os.environ | {"PYTHONPATH": str(target)}}
    # As pip leaves one when it compiles an example's scripts.
    (target / "driftline" / "examples" / "nile" / "__pycache__").mkdir()
    (target / "driftline" / "examples" / "nile" / "__pycache__" / "run.pyc").touch()
    run(target / "bin" / "driftline", "examples", "nile", cwd=folder, env=where["env"])
    assert not (folder / "nile" / "__pycache__").exists()
    home = run(sys.executable, "-c", "import driftline.dsl as d; print(d.__file__)", **where)
    assert home.startswith(str(target))
    assert "is valid" in run(target / "bin" / "driftline", "check", "nile.ssm", "nile.csv", **where)
    return target, where


def test_the_wheel_is_complete_and_runs(source, tmp_path):
    run(sys.executable, "-m", "pip", "wheel", *OFFLINE, "-w", tmp_path, source)
    (wheel,) = tmp_path.glob(f"driftline-{driftline.__version__}-*.whl")
    expected = {
        f"{package}/{file.relative_to(source / folder).as_posix()}"
        for folder, package in FOLDERS.items()
        for file in (source / folder).rglob("*")
        if file.is_file() and file.suffix != ".pyc"
    }
    assert "driftline/dsl/grammar.lark" in expected
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected
    target, where = install_and_check(wheel, tmp_path)
    page = run(sys.executable, "-m", "pygments", "-f", "html", "nile.ssm", **where)
    assert '<span class="k">param</span>' in page
    line = "filter nile.ssm nile.csv --set level_sd=38.3 --set noise_sd=122.9"
    assert "log-likelihood -6" in run(target / "bin" / "driftline", *line.split(), **where)


def test_it_installs_from_a_git_url(source, tmp_path):
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    run(*git, "init")
    run(*git, "add", ".")
    run(*git, "commit", "--no-gpg-sign", "--no-verify", "-m", "Add the project")
    install_and_check(f"git+{source.as_uri()}", tmp_path)
