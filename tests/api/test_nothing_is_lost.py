"""An answer survives a failed output, a lost checkpoint, and a journey to another process."""

import copy
import errno
import json
import os
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import driftline
from driftline.cli import main
from driftline.commands.checkpoints import checkpoint
from driftline.inference import jobs

from support.scaling import COMMAND, SDS, SET, flows, nile, numbers, rivers, rows_of, write_csv

FILTER = f"filter nile.ssm nile.csv {' '.join(SET)} --no-residuals"
ESCAPES = "\x1b]0;title\x07\x9b2J\r"


def rescued(said):
    return [Path(name) for name in re.findall("it is saved as (.*) instead", said)]


@pytest.mark.parametrize("suffix", [".csv", ".json", ".nc"])
def test_a_folder_that_goes_during_the_run(cli, monkeypatch, suffix):
    os.mkdir("out")
    run = jobs.run
    monkeypatch.setattr(jobs, "run", lambda *job: shutil.rmtree("out") or run(*job))
    ran = cli(f"{FILTER} --json -o out/a{suffix} -o other.json")
    assert ran.status == 2
    assert f"cannot write {Path('out', 'a')}" in ran.err
    assert json.loads(Path("other.json").read_text()) == ran.json
    [spare] = rescued(ran.err)
    if suffix == ".csv":
        assert len(spare.read_text().splitlines()) == 101
    else:
        assert driftline.open(spare).log_likelihood == ran.json["log_likelihood"]


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("simulate nile.ssm --steps 5 --seed 1", "a.csv"),
        ("compile nile.ssm", "a.py"),
        ("sensors levels meter.csv --every 2", "a.csv"),
    ],
)
def test_a_file_that_another_program_holds(cli, monkeypatch, line, name):
    def replace(scratch, target):
        if target.name == name:
            raise PermissionError(errno.EACCES, "Permission denied")
        os.replace(scratch, target)

    write_csv("meter.csv", {"time": range(4), "level": [50, 60, 55, 52]})
    expected = cli(line).out
    monkeypatch.setattr(Path, "replace", replace)
    ran = cli(f"{line} -o {name}")
    assert (ran.status, ran.out) == (2, expected)
    assert [spare.read_text(encoding="utf-8") for spare in rescued(ran.err)] == [expected]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("line", [f"{FILTER} --json", "--help"])
def test_a_full_standard_output(folder, line):
    with open("/dev/full", "w") as full:
        ran = subprocess.run(
            [*COMMAND, *line.split()], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert ran.returncode == 2
    assert "Traceback" not in ran.stderr
    assert "Exception" not in ran.stderr
    if line != "--help":
        assert driftline.open(*rescued(ran.stderr)).method == "kalman"


@pytest.mark.parametrize("by", [None, "river"])
def test_a_fit_outlives_its_checkpoint(folder, monkeypatch, by):
    def full_disk(path, content):
        raise driftline.UsageError(f"cannot write {path}: No space left on device")

    table, keywords = rivers(["a"], 60), {"method": "mle", "seed": 1, "by": by, "time": "time"}
    expected = nile().fit(table, **keywords).to_pandas()
    monkeypatch.setattr(checkpoint, "write_checkpoint", full_disk)
    with pytest.warns(driftline.DriftlineWarning, match="checkpoint could not be saved"):
        result = nile().fit(table, checkpoint="kept", **keywords)
    assert result.warning_codes.count("checkpoint-not-saved") == 1
    assert result.to_pandas().equals(expected)


def test_a_checkpoint_has_one_run_at_a_time(folder):
    with nile().online(set=SDS, checkpoint="kept") as first:
        first.update(rows_of(flows(1))[0])
        with pytest.raises(driftline.UsageError, match="another run is using"):
            nile().online(set=SDS, checkpoint=folder / "kept")
        with pytest.raises(driftline.UsageError, match="another run is using"):
            nile().fit(flows(9), checkpoint="kept")
    with pytest.raises(driftline.UsageError, match="other values") as _held_with_its_frames:
        nile().online(set=SDS | {"level_sd": 1}, checkpoint="kept")
    assert nile().online(set=SDS, checkpoint="kept").rows == 1
    assert nile().online(set=SDS, checkpoint="kept").rows == 1  # the last was dropped unclosed


def test_the_lock_of_a_killed_run_blocks_nobody(cli):
    line = [*COMMAND, "filter", "nile.ssm", "-", *SET, "--checkpoint", "kept"]
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        try:
            first.stdin.write(b'{"time": 0, "volume": 1000}\n')
            first.stdin.flush()
            assert first.stdout.readline()
            second = cli(f"{FILTER} --checkpoint kept")
        finally:
            first.kill()
    assert second.status == 2
    assert "another run is using" in second.err
    nile().online(set=SDS, checkpoint="kept").close()


def test_models_and_results_are_copied_and_sent(folder):
    text = Path("nile.ssm").read_text().replace("Normal(1000,", "Normal(first[0],")
    Path("loading.ssm").write_text(f'const first = load("first.npy")\n{text}')
    np.save("first.npy", [900.0, 0.0])
    model, table = driftline.load("loading.ssm", set={"level_sd": 40}), flows(20)
    result = model.filter(table, set={"noise_sd": 120})
    assert numbers(copy.deepcopy(result)) == numbers(result)
    assert numbers(copy.deepcopy(model).filter(table, set={"noise_sd": 120})) == numbers(result)
    program = (
        "import pickle, sys; model, table, result = pickle.load(sys.stdin.buffer);"
        "again = model.filter(table, set={'noise_sd': 120});"
        "other = model.filter(table, set={'noise_sd': 90});"
        "pickle.dump((again, other, result), sys.stdout.buffer)"
    )
    os.mkdir("elsewhere")
    sent = pickle.dumps((model, table, result))
    back = subprocess.check_output([sys.executable, "-c", program], input=sent, cwd="elsewhere")
    again, other, returned = pickle.loads(back)
    assert numbers(again) == numbers(returned) == numbers(result)
    assert other.log_likelihood == model.filter(table, set={"noise_sd": 90}).log_likelihood


def test_labels_stay_text(folder, caplog):
    table = rivers([f"a{ESCAPES}z", f"b{ESCAPES}z"], 9)
    table[f"r{ESCAPES}z"] = table.pop("river")
    with caplog.at_level("INFO", "driftline"):
        result = nile().filter(table, by=f"r{ESCAPES}z", set=SDS)
    for shown in (str(result), repr(result), "".join(caplog.messages)):
        assert "title" in shown
        assert shown.replace("\n", "").isprintable()


@pytest.mark.parametrize("terminal", [True, False])
def test_csv_is_exact_in_a_pipe_and_inert_on_a_terminal(folder, capsys, monkeypatch, terminal):
    write_csv("rivers.csv", rivers(["a\x1b[2Jz"], 3))
    monkeypatch.setattr(sys.stdout, "isatty", lambda: terminal)
    assert main(["simulate", "nile.ssm", "--like", "rivers.csv", "--by", "river"]) == 0
    assert ("\x1b" in capsys.readouterr().out) != terminal


@pytest.mark.pymc
@pytest.mark.filterwarnings("ignore")
def test_arviz_takes_the_file_of_a_comparison(folder):
    import arviz
    import xarray

    result = nile().compare(flows(20), methods=["mle", "smc"], draws=100, seed=1)
    result.save("a.nc")
    summary = arviz.summary(arviz.from_netcdf("a.nc"), var_names=["noise_sd"], round_to="none")
    assert summary["mean"].item() == pytest.approx(result.results["smc"].draws["noise_sd"].mean())
    with xarray.open_datatree("a.nc", engine="h5netcdf") as tree:
        assert tree["posterior"].to_dataset().equals(tree["posterior_smc"].to_dataset())
        for group in tree.subtree:
            assert {"created_at", "inference_library", "inference_library_version"} <= {
                *group.attrs
            }
    assert not driftline.open("a.nc").results["mle"].draws


@pytest.mark.parametrize(
    "reading",
    [
        "e ~ Normal(x, 1)\n y = exp(e)",
        "e ~ Normal(x, 1)\n y = tanh(2 * e + 1)",
        "y ~ Truncated(Normal(x, 1), lower=0)",
    ],
)
def test_derived_distributions_are_pickled(reading):
    blocks = "init { x ~ Normal(0, 1) }\nstep { x' ~ Normal(x, 1) }"
    model = driftline.parse(f"state x\nobs y\n{blocks}\nobserve {{ {reading} }}")
    assert pickle.loads(pickle.dumps(model)).compile() == model.compile()
