"""Where Windows differs. These run on any system, and `make test-windows` runs them under Wine."""

import errno
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from driftline.cli import main
from driftline.cli.wildcards import expanded
from driftline.common import files
from driftline.common.errors import UsageError
from driftline.inference.core import memory

from support.shared_data import CHECKOUT


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copy(CHECKOUT / "examples" / "nile" / "nile.csv", tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("m*.ssm", ["m1.ssm", "m2.ssm", "m[1].ssm"]),
        ("m?.ssm", ["m1.ssm", "m2.ssm"]),
        ("m[1].*", ["m[1].ssm"]),
        ("none*.ssm", ["none*.ssm"]),
        ("-", ["-"]),
    ],
)
def test_wildcards(pattern, names):
    for name in ("m2.ssm", "m[1].ssm", "m1.ssm"):
        Path(name).touch()
    assert expanded([pattern]) == names


def test_commands_that_take_many_files_take_wildcards(capsys):
    Path("m1.ssm").write_text("state   x\n")
    assert main(["fmt", "--check", "m?.ssm"]) == 1
    assert "would format m1.ssm" in capsys.readouterr().err
    Path("m2.ssm").touch()
    assert main(["select", "m?.ssm", "--data", "nile.csv"]) == 2
    assert "m1.ssm" in capsys.readouterr().err
    assert main(["fmt", "none*.ssm"]) == 2
    assert "none*.ssm" in capsys.readouterr().err


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "driftline", "fmt", "-"]
    ran = subprocess.run(command, input=b"state x\n", stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (ran.returncode, ran.stderr) == (141, b"")


@pytest.mark.parametrize(("pipe", "status"), [(True, 141), (False, 2)])
def test_an_invalid_argument_means_closed_only_for_a_pipe(pipe, status, monkeypatch):
    def refuse(_content):
        raise OSError(errno.EINVAL, "Invalid argument")

    reader, writer = os.pipe()
    with open(reader), open(writer, "w") as piped, open("out.txt", "w") as file:
        monkeypatch.setattr(sys, "stdout", piped if pipe else file)
        monkeypatch.setattr(sys.stdout.buffer, "write", refuse)
        assert main(["examples"]) == status
        monkeypatch.undo()


def test_the_memory_is_known_without_sysconf(monkeypatch):
    total = psutil.virtual_memory().total
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(memory, "memory_limit", memory.memory_limit.__wrapped__)
    memory.require_memory(2**20, "--particles")
    with pytest.raises(UsageError, match="GiB of memory"):
        memory.require_memory(total, "--particles")


PARENT = """
import os, time
from driftline.inference.execution.pools import Processes
pool = Processes(1)
print(pool.call(os.getpid), flush=True)
pool.call(time.sleep, 600)
"""


def test_a_worker_ends_when_its_parent_is_killed():
    with subprocess.Popen([sys.executable, "-c", PARENT], stdout=subprocess.PIPE) as parent:
        try:
            worker = psutil.Process(int(parent.stdout.readline()))
        finally:
            parent.kill()
    for _ in range(600):
        try:
            if not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE:
                return
        except psutil.NoSuchProcess:
            return
        time.sleep(0.1)
    worker.kill()
    pytest.fail("the worker outlived its parent")


@pytest.fixture
def held(monkeypatch):
    """An open file which, as on Windows, cannot be replaced until it is closed."""
    Path("held.csv").write_text("old")
    replace = Path.replace

    def refuse_while_open(scratch, target):
        if not file.closed:
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(scratch, target)

    if sys.platform != "win32":
        monkeypatch.setattr(Path, "replace", refuse_while_open)
    with open("held.csv") as file:
        yield file


def test_a_file_that_is_open_for_a_moment_is_replaced(held, monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda _seconds: held.close())
    with files.replacing(Path(held.name)) as scratch:
        scratch.write_text("new")
    assert Path(held.name).read_text() == "new"


def test_a_file_that_stays_open_is_left_whole_and_the_cause_is_named(held, monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda _seconds: None)
    with (
        pytest.raises(UsageError, match=r"held\.csv.*open in another program"),
        files.replacing(Path(held.name)) as scratch,
    ):
        scratch.write_text("new")
    assert held.read() == "old"
    assert not scratch.exists()
