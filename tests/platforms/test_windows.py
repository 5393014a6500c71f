"""Where Windows differs. These run on any system, and `make test-windows` runs them under Wine."""

import shutil
from pathlib import Path

import pytest

from driftline.cli import main
from driftline.cli.wildcards import expanded

from support.shared_data import CHECKOUT


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(CHECKOUT / "examples" / "nile", tmp_path, dirs_exist_ok=True)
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
