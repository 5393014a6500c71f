import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import driftline
from driftline.cli import main
from driftline.commands.checkpoints import migration
from driftline.commands.checkpoints.checkpoint import Checkpoint
from driftline.commands.checkpoints.file import read_checkpoint
from driftline.inference.core import snapshots as saver
from driftline.inference.core.engine import Bank
from driftline.inference.filters.likelihood import GradientLikelihood

from support.scaling import COMMAND, NILE, SDS, SET, flows, head, nile, numbers, rivers, write_csv

pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")

STORED = Path(__file__).parent / "stored"
WALK = driftline.parse(  # the model of the stored files
    "state x\nobs y\ninit { x ~ Normal(0, 1) }\nstep { x' ~ Normal(x, 1) }\n"
    "observe { y ~ Normal(x, 1) }"
)
FILTERS = [
    {"set": SDS},
    {"set": SDS, "method": "bootstrap", "particles": 100, "replicates": 2},
    {"draws": 30},
    {"draws": 15, "chains": 2, "method": "bootstrap"},
]


@pytest.mark.parametrize("options", FILTERS)
def test_a_filter_carries_on_when_its_data_has_grown(options, monkeypatch):
    table = flows(40)
    unbroken = nile().filter(table, seed=2, **options)
    nile().filter(head(table, 17), seed=2, checkpoint="kept", **options)
    rows_taken = []
    resumed = nile().filter(
        table, checkpoint="kept", progress=lambda _, done, __: rows_taken.append(done), **options
    )
    assert numbers(resumed) == numbers(unbroken)
    assert "resuming from kept, after 17 rows" in resumed.notices
    assert min(rows_taken) > 17
    assert numbers(nile().filter(table, checkpoint="kept", **options)) == numbers(unbroken)


class Fuse:
    """Counts the calls that filter rows, and presses Ctrl-C at one of them."""

    def __init__(self, monkeypatch):
        self.calls, self.blows_at = 0, None
        advance = Bank.advance

        def counted(bank, end, *rest):
            self.calls += bank.row < end
            if self.calls == self.blows_at:
                signal.raise_signal(signal.SIGINT)
            advance(bank, end, *rest)

        def counted_gradient(*arguments, gradient=GradientLikelihood.gradient):
            self.calls += 1
            if self.calls == self.blows_at:
                signal.raise_signal(signal.SIGINT)
            return gradient(*arguments)

        monkeypatch.setattr(Bank, "advance", counted)
        monkeypatch.setattr(GradientLikelihood, "gradient", counted_gradient)
        monkeypatch.setattr(saver, "SECONDS_BETWEEN_SNAPSHOTS", 0)
        monkeypatch.setattr(saver, "SHARE_OF_TIME", np.inf)


@pytest.mark.parametrize(
    ("task", "options"),
    [
        ("filter", {"draws": 30}),
        ("fit", {"method": "smc", "draws": 30}),
        ("fit", {"draws": 20, "chains": 2, "filter": "bootstrap"}),
        ("fit", {"method": "pmmh", "draws": 20}),
        ("fit", {"method": "mle", "starts": 20}),
        pytest.param("fit", {"method": "mle", "filter": "smc"}, marks=pytest.mark.study),
    ],
)
def test_a_run_that_is_interrupted_twice_ends_as_an_unbroken_one(task, options, monkeypatch):
    fuse, run = Fuse(monkeypatch), getattr(nile(), task)
    unbroken = run(flows(25), seed=3, **options)
    whole = fuse.calls
    for seed in (3, None):
        fuse.calls, fuse.blows_at = 0, whole // 3
        with pytest.raises(KeyboardInterrupt):
            run(flows(25), seed=seed, checkpoint="kept", **options)
    fuse.calls, fuse.blows_at = 0, None
    resumed = run(flows(25), checkpoint="kept", **options)
    assert fuse.calls < 0.6 * whole
    for result in (resumed, run(flows(25), checkpoint="kept", **options)):
        assert numbers(result) == numbers(unbroken)
        np.testing.assert_equal(result.predicted, unbroken.predicted)
        np.testing.assert_equal(result.draws, unbroken.draws)


@pytest.mark.parametrize("entry", [0, -1])
def test_a_fit_whose_journal_took_another_course_starts_again(entry, monkeypatch):
    fuse = Fuse(monkeypatch)
    unbroken = nile().fit(flows(25), seed=3, method="smc", draws=30)
    fuse.calls, fuse.blows_at = 0, fuse.calls // 2
    with pytest.raises(KeyboardInterrupt):
        nile().fit(flows(25), seed=3, method="smc", draws=30, checkpoint="kept")
    shutil.copy("kept", "sound")
    saved = Checkpoint("kept")
    saved.snapshots[""]["journal"]["checksums"][entry] += 1
    saved.keep("", saved.snapshots[""])
    saved.release()
    for name, starts_again in (("kept", True), ("sound", False), ("kept", False)):
        resumed = nile().fit(flows(25), method="smc", draws=30, checkpoint=name)
        assert numbers(resumed) == numbers(unbroken)
        assert any("started again" in notice for notice in resumed.notices) == starts_again


def test_each_series_resumes_and_new_ones_join():
    table, options = rivers(["Blue", "White", "Atbara"], 20), FILTERS[1] | {"by": "river"}
    early = {k: v[(table["time"] < 9) & (table["river"] != "White")] for k, v in table.items()}
    nile().filter(early, seed=1, checkpoint="kept", **options)
    resumed = nile().filter(table, checkpoint="kept", **options)
    assert numbers(resumed) == numbers(nile().filter(table, seed=1, **options))
    saved, longer = Path("kept").read_bytes(), rivers(["Blue", "White", "Atbara"], 20)
    longer["volume"][2] += 1
    with pytest.raises(driftline.UsageError, match="changed, in 'Atbara'"):
        nile().filter(longer, checkpoint="kept", **options)
    assert Path("kept").read_bytes() == saved


def test_another_run_is_refused_and_the_file_left_alone():
    table, usual = flows(20), {"set": SDS, "method": "bootstrap", "particles": 50, "seed": 1}
    nile().filter(table, checkpoint="kept", **usual)
    saved, other = Path("kept").read_bytes(), NILE.read_text().replace("1000, 500", "900, 500")
    altered = table | {"volume": np.where(table["time"] == 4, np.nan, table["volume"])}
    for run, data, changes, reason in [
        (driftline.parse(other).filter, table, {}, "another model"),
        (nile().filter, table, {"set": SDS | {"level_sd": 41}}, "other values"),
        (
            nile().filter,
            table,
            {"particles": 51},
            "--particles 50, and this run has --particles 51",
        ),
        (nile().filter, table, {"seed": 2}, "--seed 1"),
        (nile().filter, table, {"method": "kalman"}, "--method bootstrap"),
        (nile().filter, table, {"moves": 1}, "no --moves"),
        (nile().filter, altered, {}, "have changed"),
        (nile().filter, table | {"time": table["time"] + 1}, {}, "have changed"),
        (nile().filter, head(table, 19), {}, "now has 19"),
        (nile().fit, table, {"set": None, "method": "smc"}, "made by filter"),
        (nile().smooth, table, {}, "takes no --checkpoint"),
    ]:
        with pytest.raises(driftline.UsageError, match=reason):
            run(data, checkpoint="kept", **(usual | changes))
        assert Path("kept").read_bytes() == saved
    nile().filter(table, checkpoint="kept", threads=1, **usual)


def test_a_fit_takes_no_more_rows_and_a_loaded_file_counts():
    Path("sd.csv").write_text("40\n50\n")
    text = 'const sds = load("sd.csv")\n' + NILE.read_text()
    driftline.parse(text).fit(flows(10), method="mle", checkpoint="kept")
    with pytest.raises(driftline.UsageError, match="now has 11"):
        driftline.parse(text).fit(flows(11), method="mle", checkpoint="kept")
    Path("sd.csv").write_text("40\n51\n")
    with pytest.raises(driftline.UsageError, match="loaded file"):
        driftline.parse(text).fit(flows(10), method="mle", checkpoint="kept")


def test_any_damage_is_refused(capsys):
    command = ["filter", str(NILE), write_csv("flows.csv", flows(5)), *SET, "--checkpoint"]
    assert main([*command, "kept"]) == 0
    sound, rng = Path("kept").read_bytes(), np.random.default_rng(0)
    damaged = [b"", sound + b"\0", sound.replace(b"checkpoint 2", b"checkpoint 3")]
    for at in rng.integers(len(sound), size=15):
        damaged += [sound[:at], sound[:at] + bytes([sound[at] ^ 4]) + sound[at + 1 :]]
    for content in damaged:
        Path("kept").write_bytes(content)
        assert main([*command, "kept"]) == 2
        assert "cannot resume" in capsys.readouterr().err
        assert Path("kept").read_bytes() == content
    assert main([*command, "flows.csv"]) == main([*command, "a.json", "-o", "a.json"]) == 2
    assert main([*command, "nowhere/kept"]) == 2


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_file_resumes(version):
    table, options = {"y": [0.5, 1.5, 1.0, 2.5, 2.0]}, {"method": "bootstrap", "particles": 16}
    shutil.copy(STORED / f"filter-v{version}.checkpoint", "kept")
    resumed = WALK.filter(table, checkpoint="kept", **options)
    assert "resuming from kept, after 3 rows" in resumed.notices
    expected = WALK.filter(table, seed=7, **options).states["x"]["mean"]
    np.testing.assert_allclose(resumed.states["x"]["mean"], expected, rtol=1e-9)  # any processor


def test_a_file_has_the_names_and_shapes_of_the_stored_one():
    """To change one, raise the checkpoint's version and write a migration."""

    def outline(value):
        if isinstance(value, dict):
            return {name: outline(part) for name, part in value.items()}
        return np.shape(value)

    WALK.filter({"y": [0.5, 1.5, 1.0]}, method="bootstrap", particles=16, checkpoint="kept")
    ours, stored = map(read_checkpoint, (Path("kept"), STORED / "filter-v2.checkpoint"))
    assert ours["format"] == stored["format"]
    assert outline(dict(ours["series"])) == outline(dict(stored["series"]))


def test_format_1_has_reading_options_as_they_were_typed():
    run = {"command": "a stream", "seed": 1}
    typed = {"decimal": "comma", "missing": "-999", "time": ["day", "hour"]}
    plain = {"decimal": ",", "missing": ["-999"], "time": ["day", "hour"]}
    assert migration.identity(run | typed) == run | plain


@pytest.mark.parametrize("problem", ["the sd of Normal for 'y' is not positive", "it is NaN"])
def test_format_1_knows_a_warning_by_its_words(problem):
    cause = f"on line 8 {problem}"
    told = migration._told(f"oftheparticlesweredroppedat {[cause]} False")
    assert told == {"code": "out-of-range", "cause": cause, "serious": False}


# Saves without pause, so that a kill nearly always lands in a write.
SAVING = """
import os, sys, driftline
from driftline.commands.checkpoints import checkpoint as checkpoints
checkpoints.SECONDS_BETWEEN_WRITES, checkpoints.SHARE_OF_TIME = 0, 1e9
model, sds = driftline.load(sys.argv[1]), {"level_sd": 40, "noise_sd": 120}
result = model.filter("flows.csv", set=sds, checkpoint="kept", seed=1)
result.save("result.json")
for _ in sys.stdin:
    if not (child := os.fork()):
        book = checkpoints.Checkpoint("kept")
        while True:
            book.keep("", book.snapshots[""])
            result.save("result.json")
    print(child, flush=True)
    os.wait()
    print("gone", flush=True)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_kill_at_any_moment_leaves_whole_files():
    import os

    expected = nile().filter(write_csv("flows.csv", flows(2000)), set=SDS, seed=1)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen([sys.executable, "-c", SAVING, NILE], **pipes) as parent:
        for delay in np.random.default_rng(0).uniform(0.0, 0.08, 20):
            parent.stdin.write("go\n")
            child = int(parent.stdout.readline())
            time.sleep(delay)
            os.kill(child, signal.SIGKILL)
            assert parent.stdout.readline() == "gone\n"
            assert read_checkpoint(Path("kept"))["series"][0][1]["rows"] == 2000
            assert numbers(json.loads(Path("result.json").read_text())) == numbers(expected)
    assert list(Path().glob(".driftline-*.tmp")), "no kill landed in a write"


@pytest.mark.parametrize(
    ("task", "flags"),
    [
        ("filter", [*SET, "--method", "bootstrap", "--particles", "100000"]),
        pytest.param("filter", ["--draws", "4000"], marks=pytest.mark.study),
        pytest.param("fit", ["--filter", "bootstrap", "--draws", "50"], marks=pytest.mark.study),
    ],
)
def test_a_killed_command_resumes_to_the_same_numbers(task, flags, capsys):
    line = [task, str(NILE), write_csv("flows.csv", flows(400)), *flags, "--json", "--threads", "1"]
    assert main([*line, "--seed", "4"]) == 0
    unbroken = json.loads(capsys.readouterr().out)
    command = [*COMMAND, *line, "--seed", "4", "--checkpoint", "kept"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not Path("kept").exists():
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert main([*line, "--checkpoint", "kept"]) == 0
    printed = capsys.readouterr()
    assert "resuming from kept" in printed.err
    assert numbers(json.loads(printed.out)) == numbers(unbroken)
