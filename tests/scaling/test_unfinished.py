"""Runs that are cut short, on a clock that ticks whenever it is read."""

import json
import signal
from pathlib import Path

import numpy as np
import pytest

import driftline
from driftline.cli import main
from driftline.common import limits
from driftline.inference.core import snapshots
from driftline.inference.parameters import sampler

from support.scaling import NILE, SDS, flows, head, nile, numbers, rivers, write_csv

pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")

TABLE = flows(25)
FLAT = driftline.parse(NILE.read_text().replace("HalfNormal(100)", "HalfFlat()"))
ITERATED = {"method": "mle", "filter": "bootstrap", "particles": 32, "passes": 12, "starts": 2}
RUNS = {
    "smc": lambda **k: nile().fit(TABLE, method="smc", draws=20, **k),
    "pmmh": lambda **k: nile().fit(head(TABLE, 8), method="pmmh", draws=30, chains=32, **k),
    "marginal": lambda **k: nile().fit(TABLE, draws=50, **k),
    "mle": lambda **k: nile().fit(TABLE, method="mle", **k),
    "iterated": lambda **k: nile().fit(head(TABLE, 8), **ITERATED, **k),
    "filter": lambda **k: nile().filter(TABLE, draws=20, **k),
    "smooth": lambda **k: nile().smooth(TABLE, draws=20, **k),
    "forecast": lambda **k: nile().forecast(TABLE, 3, draws=20, **k),
    "flat": lambda **k: FLAT.forecast(TABLE, 3, draws=20, **k),
    "compare": lambda **k: nile().compare(TABLE, methods="smc,marginal", draws=20, **k),
    "select": lambda **k: driftline.select({"a": nile(), "b": nile()}, TABLE, draws=20, **k),
    "by": lambda **k: nile().fit(rivers([*"abc"], 15), by="river", method="mle", threads=1, **k),
}


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    class Clock:
        ticks, ctrl_c_at = 0, ()

        def __call__(self):
            self.ticks += 1
            if self.ticks in self.ctrl_c_at:
                signal.raise_signal(signal.SIGINT)
            return self.ticks

        def timed(self, run, **keywords):
            self.ticks = 0
            return run(**{"seed": 1, "time_limit": 1e9} | keywords), self.ticks

    monkeypatch.setattr(limits, "clock", own := Clock())
    return own


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.study) if n == "flat" else n for n in RUNS]
)
def test_a_limit_is_kept_and_one_that_is_not_reached_changes_nothing(name, clock):
    whole, ticks = clock.timed(RUNS[name])
    assert numbers(whole) | {"effort": 0} == numbers(RUNS[name](seed=1)) | {"effort": 0}
    assert not whole.unfinished and "unfinished" not in whole.to_dict()
    for share in (0.001, 0.1, 0.5, 0.9):
        cut, spent = clock.timed(RUNS[name], time_limit=share * ticks)
        assert spent < share * ticks + 40  # the finishing work reads the clock too
        assert "time-limit" in cut.warning_codes and str(cut).startswith("UNFINISHED")
        cut.save("cut.json")
        assert driftline.open("cut.json").unfinished and cut.to_dict()["unfinished"] is True
        assert len(cut.to_pandas()) or share < 0.5
        if name == "compare":
            assert cut.verdict == "inconclusive"
        elif name == "select":
            assert not cut.separated
            assert np.isnan([model["log_evidence"] for model in cut.models.values()]).all()
        elif share <= 0.5 and name != "by":
            assert cut.log_evidence is None and (cut.parameters or name == "flat")


@pytest.mark.study
@pytest.mark.parametrize("name", RUNS)
def test_an_unfinished_result_can_be_saved_in_every_form(name, clock):
    ticks = clock.timed(RUNS[name])[1]
    for share in (0.001, 0.5):
        cut = clock.timed(RUNS[name], time_limit=share * ticks)[0]
        for suffix in (".csv", ".nc", ".html"):
            cut.save(f"cut{suffix}")
        assert driftline.open("cut.nc").unfinished
        assert "Unfinished" in Path("cut.html").read_text("utf-8")


def test_an_unfinished_smc_has_the_posterior_of_the_rows_that_it_names(monkeypatch):
    def stop_past_ten(_task, done, _total):
        if done > 10:
            raise limits.Stopped

    monkeypatch.setattr(sampler, "progress", stop_past_ten)
    cut = nile().fit(flows(100), method="smc", seed=1)
    rows = cut.details["rows_taken"]
    assert f"given only the first {rows} of 100 rows" in cut.warnings[0]
    for name, exact in nile().fit(head(flows(100), rows), seed=2).parameters.items():
        own = cut.parameters[name]
        assert abs(own["mean"] - exact["mean"]) < 4 * np.hypot(own["mcse"], exact["mcse"])


@pytest.mark.study
@pytest.mark.pymc
def test_nuts_keeps_the_draws_that_its_chains_have():
    def stop_soon(task, done, _total):
        if task == "NUTS" and done > 1500:
            raise limits.Stopped

    cut = nile().fit(head(TABLE, 8), method="nuts", draws=200_000, seed=1, progress=stop_soon)
    chains, draws = cut.draws["noise_sd"].shape
    assert f"of {draws:,} draws" in cut.warnings[0] and draws < 200_000
    assert cut.paths["level"].shape == (chains, draws, 8) and cut.unfinished


def test_a_filter_gives_the_rows_that_it_reached(clock, monkeypatch):
    monkeypatch.setattr("driftline.inference.core.engine.SECONDS_IN_A_CALL", 0)

    def run(**keywords):
        return nile().filter(TABLE, set=SDS, method="bootstrap", particles=2**16, **keywords)

    whole, cut = run(seed=1), clock.timed(run, time_limit=20)[0]
    rows = cut.details["rows_taken"]
    means = cut.states["level"]["mean"]
    assert 0 < rows < 25 and cut.log_likelihood is None and np.isnan(means[rows:]).all()
    np.testing.assert_array_equal(means[:rows], whole.states["level"]["mean"][:rows])


@pytest.mark.parametrize("name", ["smc", "marginal", "mle", "iterated", "filter", "by"])
def test_a_checkpoint_carries_an_unfinished_run_on(name, clock, monkeypatch):
    monkeypatch.setattr(snapshots, "SECONDS_BETWEEN_SNAPSHOTS", 0)
    monkeypatch.setattr(snapshots, "SHARE_OF_TIME", np.inf)
    whole, ticks = clock.timed(RUNS[name])
    share = 1.17 if name == "marginal" else 0.9  # its first batch has most of its ticks
    assert clock.timed(RUNS[name], time_limit=share * ticks, checkpoint="kept")[0].unfinished
    resumed, spent = clock.timed(RUNS[name], checkpoint="kept")
    assert numbers(resumed) == numbers(whole) and spent < ticks


def test_ctrl_c_keeps_the_answer_and_a_second_one_does_not_wait(clock):
    half = clock.timed(RUNS["smc"])[1] // 2
    clock.ctrl_c_at = [half]
    with pytest.raises(driftline.Interrupted) as stop:
        clock.timed(RUNS["smc"])
    assert "interrupted" in stop.value.result.warning_codes and stop.value.result.draws
    clock.ctrl_c_at = [half, half + 1]
    with pytest.raises(KeyboardInterrupt) as stop:
        clock.timed(RUNS["smc"])
    assert not hasattr(stop.value, "result")
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(("limit", "ctrl_c_at", "status"), [("100", [], 0), ("1e9", [100], 130)])
def test_the_command_line_prints_and_saves_what_it_has(limit, ctrl_c_at, status, clock, capsys):
    write_csv("flows.csv", TABLE)
    clock.ctrl_c_at = ctrl_c_at
    flags = ["--method", "smc", "--draws", "20", "--time-limit", limit, "-o", "so-far.json"]
    assert main(["fit", str(NILE), "flows.csv", *flags]) == status
    out, err = capsys.readouterr()
    assert out.startswith("UNFINISHED") and "noise_sd" in out and "warning: Unfinished" in err
    assert json.loads(Path("so-far.json").read_text())["unfinished"] is True


@pytest.mark.parametrize("limit", [0, -1, float("nan"), "soon", True])
def test_a_limit_must_be_some_seconds(limit):
    with pytest.raises(driftline.UsageError, match="time-limit"):
        RUNS["mle"](time_limit=limit)
