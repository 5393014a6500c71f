import json
import os
import pickle
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray

import driftline
from driftline.cli import main
from driftline.commands import each_series as many
from driftline.inference.core import memory
from driftline.inference.execution import pools

from support.scaling import NILE, SDS, SET, flows, nile, numbers, rivers, write_csv
from support.shared_data import CHECKOUT

pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")

LABELS = ["Blue", "=White", "Atbara"]
PARTICLES = {"set": SDS, "method": "bootstrap", "particles": 100}


def part(table, label):
    return {name: values[table["river"] == label] for name, values in table.items()}


@pytest.mark.parametrize(
    "ask",
    [
        lambda data, **k: nile().filter(data, **PARTICLES, **k),
        lambda data, **k: nile().smooth(data, set=SDS, **k),
        lambda data, **k: nile().fit(data, draws=20, **k),
        lambda data, **k: nile().forecast(data, 3, set=SDS, **k),
        lambda data, **k: nile().simulate(like=data, **k),
        lambda data, **k: driftline.select(
            {sd: driftline.load(NILE, set=SDS | {"level_sd": sd}) for sd in (4, 40)}, data, **k
        ),
    ],
)
def test_each_series_gets_what_it_would_alone(ask):
    table = rivers(LABELS, 12)
    together = ask(table, by="river", seed=1)
    assert list(together) == LABELS
    assert len({result.seed for result in together.values()}) == 3
    for label, result in together.items():
        own, alone = numbers(result), numbers(ask(part(table, label), seed=result.seed))
        # A series is reproduced by the command for them all, so only its settings differ.
        assert own["provenance"].pop("settings")["by"] == "river"
        del alone["provenance"]["settings"]
        assert own == alone
    assert numbers(ask(part(table, "Atbara"), by="river", seed=1)["Atbara"]) == numbers(result)
    assert all(label in str(together) for label in LABELS)
    for name in ("all.csv", "all.json", "all.nc"):
        together.save(name)
    assert pandas.read_csv("all.csv")["river"].unique().tolist() == ["Blue", "'=White", "Atbara"]


def test_the_truth_and_the_future_are_split_too():
    table = rivers(LABELS, 12)
    table["level"] = table["volume"] + 5
    future = {"river": LABELS[:2], "time": [30, 40]}
    scored = nile().filter(table, by="river", set=SDS, truth=table)
    alone = nile().filter(part(table, "Atbara"), set=SDS, truth=part(table, "Atbara"))
    assert scored["Atbara"].truth == alone.truth
    ahead = nile().forecast(table, future=future, by="river", set=SDS)
    assert [result.time.tolist() for result in ahead.values()] == [[30], [40]]
    assert list(ahead.failed) == ["Atbara"]


def test_a_bad_series_is_reported_and_the_others_are_saved(capsys):
    table = rivers(["a", "b", "c", "d"], 8)
    table["volume"] = table["volume"].astype(object)
    table["volume"][[5, 6]] = "lost", 1e200
    line = ["filter", str(NILE), write_csv("rivers.csv", table), *SET, "--by", "river"]
    assert main([*line, "--json", "-o", "all.nc"]) == 2
    printed = capsys.readouterr()
    content = json.loads(printed.out)
    assert (list(content["series"]), list(content["failed"])) == (["a", "d"], ["b", "c"])
    assert "row 6" in content["failed"]["b"]
    assert "river 'c' has no result" in printed.err
    with xarray.open_datatree("all.nc") as tree:
        own = tree["states"].to_dataset().sel(series="a", statistic="mean").dropna("row")
        assert own["level"].values.tolist() == content["series"]["a"]["states"]["level"]["mean"]
        assert own["time"].values.tolist() == content["series"]["a"]["time"]
    assert main([*line[:-1], "lake"]) == 2
    assert "lake" in capsys.readouterr().err


def test_other_processes_give_the_same_numbers_and_checkpoint(monkeypatch):
    table, calls, call = rivers([*"abcde"], 12), [], pools.Processes.call
    table["volume"][8] = 1e200
    here = nile().filter(table, by="river", seed=1, **PARTICLES)
    monkeypatch.setattr(many, "_worth_processes", lambda *_: True)
    monkeypatch.setattr(pools.Processes, "call", lambda *job: calls.append(1) or call(*job))
    spread = nile().filter(table, by="river", seed=1, checkpoint="kept", **PARTICLES)
    assert len(calls) == 4
    assert list(spread.failed) == ["d"]
    assert numbers(spread) == numbers(here)


def test_every_example_survives_packing():
    paths = sorted((CHECKOUT / "examples").glob("[lmnt]*/*.ssm"))
    assert len(paths) > 4
    for path in paths:
        program = driftline.load(path).program
        twin = pickle.loads(pickle.dumps(program))
        assert twin is not program
        for block in ("init", "step", "observe"):
            assert getattr(twin, block).values == getattr(program, block).values
        np.testing.assert_equal(dict(twin.constants), dict(program.constants))


@pytest.mark.parametrize(
    ("membership", "files", "limit"),
    [
        ("0::/a/b", {"a/memory.max": "5000", "a/b/memory.max": "max"}, 5000),
        ("0::/not/mounted", {"memory.max": "700\n"}, 700),
        ("3:cpu:/x\n2:memory:/job", {"memory/job/memory.limit_in_bytes": "90"}, 90),
        ("0::/", {"memory.max": "max"}, np.inf),
    ],
)
def test_a_control_groups_limit_is_found(membership, files, limit):
    for name, text in {"cgroup": membership, **files}.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    assert memory.group_limit(Path("cgroup"), Path()) == limit


@pytest.mark.parametrize(
    ("task", "options"),
    [
        ("filter", PARTICLES | {"particles": 10**7}),
        ("smooth", PARTICLES | {"particles": 10**5}),
        ("filter", {"method": "bootstrap", "draws": 10**4}),
        ("fit", {"draws": 10**4}),
        ("fit", {"method": "pmmh", "draws": 10**4}),
    ],
)
def test_a_run_too_large_for_memory_is_refused_before_it_starts(task, options, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**27)
    with pytest.raises(driftline.UsageError, match="GiB of memory"):
        getattr(nile(), task)(flows(200), progress=lambda *_: pytest.fail("it began"), **options)


def test_check_reads_every_series_and_names_the_bad_ones(capsys):
    table = rivers(["a", "b", "c"], 5)
    line = ["check", str(NILE), write_csv("rivers.csv", table), "--by", "river"]
    assert main(line) == 0
    assert "3 series by 'river'" in capsys.readouterr().err
    table["time"][7] = -1
    write_csv("rivers.csv", table)
    assert main(line) == 2
    assert "river 'b': time goes back" in capsys.readouterr().err


def test_a_killed_process_is_replaced():
    def die_once(marker):
        if not os.path.exists(marker):
            os.mkdir(marker)
            os._exit(1)
        return "done"

    with closing(pools.Processes(1)) as pool:
        assert pool.call(die_once, os.path.abspath("died")) == "done"
    assert Path("died").exists()
