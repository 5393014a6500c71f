"""Every released name, keyword, flag, JSON key and entry point still works."""

import inspect
import json
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest
import xarray
from release.frozen import ask_everything, leaves, stored

import driftline
from driftline.cli import main
from driftline.data.named import read_table

INTERFACE = stored("interface.json")
SET = "--set level_sd=0.6 --set noise_sd=1"


def test_the_package_exports_its_names():
    assert set(INTERFACE["all"]) <= set(driftline.__all__)
    for kind in ("Model", "Data", "Usage", "Inference"):
        assert issubclass(getattr(driftline, f"{kind}Error"), driftline.DriftlineError)
    assert issubclass(driftline.DriftlineWarning, Warning)


@pytest.mark.parametrize("path", INTERFACE["names"])
def test_a_name_imports_and_takes_its_arguments(path):
    found = metadata.EntryPoint("", path, "").load()
    positional, keywords = INTERFACE["names"][path].values()
    if positional or keywords:
        signature = inspect.signature(found)
        assert list(signature.bind_partial(*positional).arguments) == positional
        signature.bind(**dict.fromkeys([*positional, *keywords]))


@pytest.mark.pymc
def test_each_question_takes_its_keywords_and_each_answer_has_its_attributes():
    found = ask_everything(INTERFACE["questions"])
    compile(found["compile"], "kernels", "exec")
    for kind, names in INTERFACE["attributes"].items():
        assert [name for name in names if not hasattr(found[kind], name)] == [], kind
    for kind, table in [("fit", "states"), ("fit", "parameters"), ("select", "scores")]:
        assert len(found[kind].to_pandas(table))


def test_a_table_is_read_as_the_manual_shows():
    table = read_table("sound-sites.csv", time="time").split("site")["south"]
    assert len(table.numbers("y")) == 12
    timing = read_table("dated.csv", time="date").timing("day")
    assert timing.timeline.t.tolist() == list(range(24))
    assert len(read_table("dated.csv").numbers("y")[timing.order]) == 24


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_each_flag_is_parsed(command):
    """The whole line is parsed before --help is answered, so nothing is run."""
    for flag in INTERFACE["flags"][command]:
        assert main([*command.split(), *flag.split(), "--help"]) == 0, flag
    assert main([*command.split(), "--no-such-flag", "--help"]) == 2


READING = """--time time --column y=y --sort --missing -999 --decimal point --dates number
    --separator comma --header 1 --encoding utf-8 --seed 1 --json -o out.json"""
RUNNING = """--particles 1e2 --replicates 2 --threads 1 --resample stratified --ess-threshold 0.8
    --moves 0 --order 2 --draws 20 --chains 2"""
REPORTING = "--all-steps --no-residuals"
TRELLIS = "--max-states 20 --gate 0.1 --levels 3"
LEVEL = "level.ssm level.csv"
LINES = [
    f"check {LEVEL} {SET}",
    f"simulate level.ssm --like level.csv {SET}",
    f"filter {LEVEL} {SET} {RUNNING} {REPORTING} --checkpoint kept",
    f"smooth {LEVEL} {SET} {RUNNING} {REPORTING} {TRELLIS}",
    f"fit {LEVEL} {RUNNING} {REPORTING} --method mle --filter kalman --checkpoint kept",
    f"forecast level.ssm level-half.csv {SET} {RUNNING} {REPORTING} --future future.csv",
    f"select level.ssm trend.ssm --data level.csv {SET} {RUNNING} --prior level=0.3 --each",
]


@pytest.mark.parametrize("line", LINES, ids=lambda line: line.split()[0])
def test_a_command_runs_with_its_flags_together(line, capsys):
    Path("future.csv").write_text("time,y\n12,\n13,\n")
    assert main(f"{line} {READING}".split()) == 0
    assert json.loads(capsys.readouterr().out) == json.loads(Path("out.json").read_text())


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.pymc] if "--draws" in made["line"] else [])
        for name, made in INTERFACE["results"].items()
    ],
)
def test_a_command_writes_its_keys_groups_and_attributes(name, capsys):
    made = INTERFACE["results"][name]
    outputs = ["-o", "out.nc"] if "groups" in made else []
    status = main([*made["line"].split(), "--json", *outputs])
    assert status in {"filter-by": [2], "compare": [0, 4]}.get(name, [0])
    assert set(made["keys"]) - set(leaves(json.loads(capsys.readouterr().out))) == set()
    if outputs:
        with xarray.open_datatree("out.nc", engine="h5netcdf") as tree:
            assert set(made["attributes"]) <= set(tree.attrs)
            for group, variables in made["groups"].items():
                assert {key: " ".join(tree[group][key].dims) for key in variables} == variables


def test_the_entry_points_load():
    loaded = {
        group: metadata.entry_points(group=group)[name].load()
        for group, name in INTERFACE["entry_points"].items()
    }
    assert list(loaded["pygments.lexers"]().get_tokens("state level"))
    assert callable(loaded["console_scripts"])
    line = [sys.executable, "-m", "driftline", "--version"]
    printed = subprocess.run(line, capture_output=True, text=True, check=True).stdout
    assert printed.split() == ["driftline", driftline.__version__]
