"""The command line, in process wherever the process itself is not what is tested."""

import io
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import driftline
from driftline.common.concerns import Concern
from driftline.inference.core.results import PointEstimate, Run

FILTER = "filter nile.ssm nile.csv --set level_sd=38.3 --set noise_sd=122.9"


def imported_by(line):
    code = "import sys; from driftline.cli import main; assert not main(); print(*sys.modules)"
    command = [sys.executable, "-c", code, *line.split()]
    return set(subprocess.check_output(command, text=True).splitlines()[-1].split())


def test_check_and_filter_import_only_what_they_need(folder):
    heavy = {"pandas", "arviz", "xarray", "pymc", "pytensor", "matplotlib", "rich"}
    assert not imported_by("check nile.ssm nile.csv") & (heavy | {"numba", "scipy"})
    assert not imported_by(f"{FILTER} -o a.csv -o a.json") & heavy
    code = "import sys, driftline; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_version_and_help(cli):
    assert cli("--version") == (0, f"driftline {driftline.__version__}\n", "")
    assert "--ess-threshold" in cli("filter -h").out
    assert cli("").status == 2


def test_check(cli):
    ran = cli("check nile.ssm nile.csv --json --set noise_sd=100")
    assert ran.json["variables"]["params"] == {"level_sd": []}
    assert ran.json["methods"]["fit"]["nuts"] is None
    assert ran.json["data"]["time"] == ["year"]
    assert "volume from 'volume'" in ran.err
    assert "nile.ssm is valid" in cli("check nile.ssm").out


@pytest.mark.parametrize(("target", "word"), [("numba", "level"), ("pymc", "pymc")])
def test_compile_prints_python(cli, folder, target, word):
    code = cli(f"compile nile.ssm --target {target}").out
    compile(code, target, "exec")
    assert word in code
    cli(f"compile nile.ssm --target {target} -o code.py")
    assert (folder / "code.py").read_text() == code


def test_compile_shows_each_methods_own_code(cli):
    methods = ("kalman", "bootstrap", "smc", "wide-sense", "odsa", "nuts")
    codes = {method: cli(f"compile nile.ssm --method {method}").out for method in methods}
    for method, code in codes.items():
        compile(code, method, "exec")
    assert len(set(codes.values()) - {""}) == len(methods)
    assert cli("compile nile.ssm").out == codes["kalman"]


@pytest.mark.parametrize(
    ("words", "notice"),
    [
        ("--particles 50 --moves 1", "--particles and --moves have no effect on kalman"),
        ("--method bootstrap --particles 500 --order 2", "--order has no effect on bootstrap"),
        ("--method bootstrap --particles 500 --moves 1 --threads 1", None),
    ],
)
def test_an_ignored_flag_gets_a_notice(cli, words, notice):
    said = [text for text in cli(f"{FILTER} {words} --json").json["notices"] if "effect" in text]
    assert said == ([f"{notice} here"] if notice else [])


def test_flags_reach_the_method_and_its_point_estimates_come_back(cli, monkeypatch):
    asked = []

    def planted(job, _services):
        asked.append(job.options)
        method = job.method.name
        if job.task == "fit":
            return Run(method, estimates={"level_sd": PointEstimate(np.array(38.0), np.nan)})
        return Run(method, best_path={"level": np.arange(100.0), "noise_sd": np.full(100, 9.0)})

    monkeypatch.setattr("driftline.inference.jobs.solve", planted)
    line = "smooth nile.ssm nile.csv --method odsa --max-states 1e3 --gate 2 --gate level=0.5"
    found = cli(f"{line} --levels 5 --json -o p.csv").json
    assert (asked[0].max_states, asked[0].gate, asked[0].levels) == (1000, {"": 2, "level": 0.5}, 5)
    assert found["states"]["level"] == {"path": list(range(100))}
    assert found["parameters"] == {"noise_sd": {"estimate": 9}}
    assert pd.read_csv("p.csv")["level_path"].iloc[-1] == 99
    assert "path" in cli(line).out
    found = cli("fit nile.ssm nile.csv --method mle --filter ekf --json -o e.csv").json
    assert asked[-1].filter == "ekf"
    assert found["parameters"] == {"level_sd": {"estimate": 38, "se": None}}
    assert list(pd.read_csv("e.csv")) == ["parameter", "estimate", "se"]


@pytest.mark.pymc
def test_smoothers_are_compared_when_no_param_is_free(cli):
    line = FILTER.replace("filter", "compare") + " --seed 1"
    ran = cli(f"{line} --methods kalman,bootstrap --json -o both.csv")
    assert (ran.status, ran.json["verdict"]) == (0, "agree")
    assert ran.json["results"]["bootstrap"]["details"]["replicates"] >= 8
    assert pd.read_csv("both.csv").groupby("method")["level_mean"].count().tolist() == [100, 100]


def test_a_pair_that_cannot_run_names_pairs_that_can(cli, monkeypatch):
    def obstacle(method, _program):
        return (
            driftline.ModelError("no gradients")
            if method.name in ("nuts", "hmm", "kalman")
            else None
        )

    monkeypatch.setattr("driftline.inference.core.job.Method.obstacle", obstacle)
    ran = cli("compare nile.ssm nile.csv --methods smc,nuts")
    assert ran.status == 2
    assert "no gradients" in ran.err and "try --methods marginal,smc" in ran.err
    fixed = FILTER.replace("filter", "compare") + " --methods smc,nuts"
    assert "try --methods smc,bootstrap, --methods smc,laplace" in cli(fixed).err


def test_filter_matches_a_dense_gaussian(cli):
    from scipy.stats import multivariate_normal

    volume, rows = pd.read_csv("nile.csv")["volume"], np.arange(100)
    cov = 500**2 + 38.3**2 * np.minimum.outer(rows, rows) + 122.9**2 * np.eye(100)
    exact = multivariate_normal(np.full(100, 1000), cov).logpdf(volume)
    found = cli(f"{FILTER} --method bootstrap --particles 2e3 --replicates 30 --seed 1 --json").json
    assert abs(found["log_likelihood"] - exact) < 4 * found["log_likelihood_se"] < 0.5
    assert (found["method"], found["seed"], found["warnings"]) == ("bootstrap", 1, [])
    assert found["time"] == list(range(1871, 1971))
    assert list(found["states"]["level"]) == ["mean", "sd", "q05", "q50", "q95"]
    assert set(found["seconds"]) == {"compile", "run"}
    assert not {"parameters", "log_evidence"} & set(found)


def test_a_drawn_seed_repeats_the_run_and_files_hold_the_same_numbers(cli, folder):
    first = cli(f"{FILTER} --method bootstrap --json")
    assert f"--seed {first.json['seed']}" in first.err
    again = cli(f"{FILTER} --method bootstrap --seed {first.json['seed']} -o a.csv -o a.JSON")
    assert f"log-likelihood {first.json['log_likelihood']:.4f}" in again.out
    assert json.loads((folder / "a.JSON").read_text())["states"] == first.json["states"]
    table = np.genfromtxt("a.csv", delimiter=",", names=True)
    assert table["level_q95"].tolist() == first.json["states"]["level"]["q95"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("check absent.ssm", "cannot read the model"),
        ("check nile.csv", "nile.csv:1:"),
        ("filter nile.ssm absent.csv", "cannot read the data"),
        ("filter nile.ssm", "Missing argument"),
        (f"{FILTER} --particle 5", "--particles"),
        (f"{FILTER} --particles 0", "--particles cannot be 0"),
        (f"{FILTER} --particles 1.5", "not a whole number"),
        (f"{FILTER} --method nuts", "filter has no method 'nuts'"),
        (f"{FILTER} --set level_sd=1", "two values"),
        ("check nile.ssm --set level_sd", "NAME=VALUE"),
        ("check nile.ssm --set level_sd=[1,", "not a number"),
        ("check nile.ssm --set level_sd=[1,.5]", "is set to"),
        ("simulate nile.ssm", "--steps or --like"),
        ("simulate nile.ssm --steps 0", "--steps cannot be 0"),
        ("compare nile.ssm nile.csv --methods smc,smc", "different methods"),
        (FILTER.replace("filter", "compare") + " --methods smc,pmmh", "pmmh needs a free param"),
        ("compare nile.ssm nile.csv --methods smc,nut", "did you mean 'nuts'"),
        ("smoth nile.ssm nile.csv", "did you mean 'smooth'"),
        ("smooth nile.ssm nile.csv --gate 1 --gate 2", "--gate has two values"),
        ("smooth nile.ssm nile.csv --levels w=1.5", "not a whole number"),
        ("compile nile.ssm --method nuts --target numba", "nuts runs on pymc"),
        ("compile nile.ssm --method hmm", "nile.ssm:"),
    ],
)
def test_mistakes(cli, line, message):
    ran = cli(f"{line} --json")
    assert (ran.status, ran.out) == (2, "")
    assert "error: " in ran.err and message in ran.err


@pytest.mark.parametrize(
    "output", ["a.xyz", "absent/a.csv", "nile.csv", "link.csv", "w.csv", "folder.csv"]
)
def test_outputs_are_checked_before_the_run(cli, folder, output):
    (folder / "link.csv").symlink_to("nile.csv")
    (folder / "folder.csv").mkdir()
    (folder / "w.csv").write_text("1,2\n")
    (folder / "nile.ssm").write_text(
        'const w = load("w.csv")\n' + (folder / "nile.ssm").read_text()
    )
    ran = cli(f"{FILTER} -o {output}")
    assert ran.status == 2
    assert ran.err.startswith(f"error: cannot write {output}")


AWKWARD = """
time step=0.5, unit="day"
param rate ~ Gamma(20, 1)
state year, y
obs count from "=A1", seen[2] from "Y", "time"
init { year ~ Normal(0, 1); y = 0 }
step { year' ~ Normal(year, 1); y' = t' }
observe { count ~ Poisson(rate); seen ~ Normal([year, y], 1) }
"""


@pytest.mark.parametrize("rows", ["--steps 3", "--like when.csv"])
def test_simulated_data_feeds_back(cli, folder, monkeypatch, rows):
    (folder / "m.ssm").write_text(AWKWARD)
    (folder / "when.csv").write_text("date\n2024-02-28\n2024-02-29\n2024-03-02\n")
    ran = cli(f"simulate m.ssm {rows} --seed 1")
    truth = cli(f"simulate m.ssm {rows} --seed 1 --json").json
    assert f"rate={truth['parameters']['rate']}" in ran.err
    table = pd.read_csv(io.StringIO(ran.out))
    assert table["'=A1"].dtype.kind == "i"
    assert table["true_y"].tolist() == ([0, 0.5, 1] if "steps" in rows else [0, 1, 3])
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(ran.out.encode())))
    used = cli("check m.ssm - --json").json["data"]
    assert used["columns"] == {"count": "'=A1", "seen[0]": "Y", "seen[1]": "time"}
    assert (used["rows"], used["time"]) == (3, [table.columns[0]])


@pytest.mark.pymc
@pytest.mark.parametrize(
    ("shift", "concerns", "status", "verdict"),
    [
        (0, [], 0, "agree"),
        (1, [], 3, "disagree"),
        (0, [Concern("track-lost", "Lost.", "", True)], 4, "inconclusive"),
    ],
)
def test_compare_reports_its_verdict(cli, monkeypatch, shift, concerns, status, verdict):
    rng = np.random.default_rng(1)

    def planted(job, _services):
        method = job.method.name
        print("chatter from a library")
        draws = {"level_sd": rng.normal(shift * (method == "nuts"), size=(4, 500))}
        return Run(method, draws=draws, concerns=list(concerns))

    monkeypatch.setattr("driftline.inference.jobs.solve", planted)
    ran = cli("compare nile.ssm nile.csv --json -o both.csv -o both.nc")
    assert (ran.status, ran.json["verdict"]) == (status, verdict)
    assert ran.json["results"]["nuts"]["warnings"] == [str(concern) for concern in concerns]
    assert ran.err.count("warning: nuts: Lost.") == len(concerns)
    assert pd.read_csv("both.csv")["method"].tolist() == ["smc", "nuts"]
    lines = cli("compare nile.ssm nile.csv").out.splitlines()
    assert (lines[0].split(), lines[-1]) == (["|", "smc", "|", "nuts"], f"verdict: {verdict}")


@pytest.mark.parametrize(
    ("stop", "status"),
    [(KeyboardInterrupt(), 130), (driftline.InferenceError("lost"), 1), (MemoryError(), 1)],
)
def test_a_run_that_stops_leaves_no_file(cli, folder, monkeypatch, stop, status):
    def stopped(*_):
        raise stop

    monkeypatch.setattr("driftline.inference.jobs.solve", stopped)
    ran = cli(f"{FILTER} --method bootstrap -o a.csv")
    assert (ran.status, ran.out, (folder / "a.csv").exists()) == (status, "", False)
    assert "--seed" in ran.err


def test_a_closed_pipe_is_quiet(folder):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "driftline", "check", "nile.ssm"]
    ran = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (ran.returncode, ran.stderr) == (141, b"")
