"""Against a real scheduler and two workers, on loopback, each in an empty folder of its own."""

import json
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

import driftline
from driftline.cli import main
from driftline.inference.execution import cluster as clusters
from driftline.inference.execution import spreading

from support import linear_panel
from support.scaling import NILE, SDS, SET, flows, nile, numbers, rivers, write_csv

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")

DASK = [sys.executable, "-m", "dask"]
QUIET = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    started, file = [], tmp_path_factory.mktemp("cluster") / "scheduler.json"

    def start(*arguments):
        folder = tmp_path_factory.mktemp("node")
        command = [*DASK, *arguments, *QUIET, "--scheduler-file", file]
        started.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0")
        for name in "12":
            start(
                "worker", "--nthreads", "1", "--no-nanny", "--name", name, "--local-directory", "."
            )
        deadline = time.monotonic() + 120
        while not (file.exists() and file.read_text().endswith("}")):
            assert time.monotonic() < deadline and started[0].poll() is None
            time.sleep(0.1)
        address = json.loads(file.read_text())["address"]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield SimpleNamespace(address=address, client=client, workers=started[1:])
    finally:
        for process in started:
            process.kill()
            process.wait()


def jobs_done(client):
    counts = client.run(lambda dask_worker: (dask_worker.name, dask_worker.state.executed_count))
    return {str(name): count for name, count in counts.values()}


def assert_same_on(cluster, ask, workers=2):
    here, before = ask(), jobs_done(cluster.client)
    assert numbers(ask(client=cluster.client)) == numbers(here)
    assert sum(n > before[name] for name, n in jobs_done(cluster.client).items()) >= workers


def test_series_run_on_workers_that_lack_the_models_files(cluster):
    Path("sds.csv").write_text("40\n120\n")
    text = (
        NILE.read_text()
        .replace("~ HalfNormal(100)", "= sds[0]")
        .replace("~ HalfNormal(300)", "= sds[1]")
    )
    model, table = driftline.parse('const sds = load("sds.csv")\n' + text), rivers([*"abcdef"], 15)
    Path("sds.csv").unlink()
    table["volume"][8] = 1e200
    assert_same_on(cluster, lambda **k: model.filter(table, by="river", seed=1, **k))


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 20},
        {"draws": 10, "chains": 2, "filter": "bootstrap"},
        pytest.param({"method": "pmmh", "draws": 10, "filter": "smc"}, marks=pytest.mark.study),
        pytest.param({"method": "mle", "filter": "bootstrap"}, marks=pytest.mark.study),
    ],
)
def test_a_fit_spreads_its_filters(cluster, options, monkeypatch):
    monkeypatch.setattr(spreading, "LEAST_WORK", 0)
    assert_same_on(cluster, lambda **k: nile().fit(flows(12), seed=1, **options, **k))


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param(
            {"filter": "bootstrap", "particles": 256, "passes": 5}, marks=pytest.mark.study
        ),
    ],
)
def test_a_profile_spreads_its_points(cluster, options):
    assert_same_on(
        cluster, lambda **k: nile().profile(flows(12), "noise_sd", seed=1, **options, **k)
    )


def test_the_chains_of_marginal_run_on_the_workers(cluster, monkeypatch):
    monkeypatch.setattr("driftline.inference.parameters.marginal.importance.LEAST_SHARES", [2])
    assert nile().fit(flows(12), seed=1, draws=10).details["sampler"] == "nuts"
    assert_same_on(cluster, lambda **k: nile().fit(flows(12), seed=1, draws=10, **k))


def test_the_searches_of_mle_run_on_the_workers(cluster):
    assert_same_on(cluster, lambda **k: nile().fit(flows(12), method="mle", seed=1, starts=11, **k))


def test_the_passes_of_iterated_filtering_run_on_the_workers(cluster, monkeypatch):
    monkeypatch.setattr(spreading, "LEAST_WORK", 0)
    monkeypatch.setattr("driftline.inference.parameters.mle.noisy.polished", lambda *_: "no need")
    options = {"method": "mle", "filter": "bootstrap", "particles": 32, "passes": 12, "starts": 2}
    assert_same_on(cluster, lambda **k: nile().fit(flows(8), seed=1, **options, **k))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "mle", "starts": 1},
        pytest.param(
            {"method": "pmmh", "filter": "bootstrap", "draws": 10}, marks=pytest.mark.study
        ),
    ],
)
def test_a_panels_series_are_spread_and_its_data_sent_once(cluster, options, monkeypatch):
    monkeypatch.setattr(spreading, "LEAST_WORK", 0)
    monkeypatch.setattr("driftline.inference.panels.particles.sampler.WINDOWS", (6,))
    sent, deliver = [], clusters.Cluster._deliver

    def deliver_and_lose(pool, shared):
        """The first time, one worker then forgets it, as one that was started again would."""
        deliver(pool, shared)
        if not sent:
            first = [min(cluster.client.nthreads())]
            cluster.client.run(clusters._forget, {shared.name}, workers=first)
        sent.append(pool.deliveries)

    monkeypatch.setattr(clusters.Cluster, "_deliver", deliver_and_lose)
    model = driftline.parse(linear_panel.MODEL)
    table = linear_panel.table(linear_panel.simulated([3, 5, 4, 6, 2], 1.5))
    assert_same_on(cluster, lambda **k: model.fit(table, seed=1, **options, **k))
    assert sent == [2, 3]
    assert not any(cluster.client.run(lambda: len(clusters._KEPT)).values())


def test_a_worker_stops_with_what_it_has(cluster, monkeypatch):
    """The whole run would take half a minute."""
    options = {"set": SDS, "method": "bootstrap", "particles": 500_000, "client": cluster.client}
    cut = nile().filter(flows(5000), time_limit=0.001, **options)
    assert cut.warning_codes == ["time-limit"] and cut.details["rows_taken"] == 0

    def after_ctrl_c(*arguments, awaited=clusters.awaited):
        signal.raise_signal(signal.SIGINT)
        return awaited(*arguments)

    monkeypatch.setattr(clusters, "awaited", after_ctrl_c)
    with pytest.raises(driftline.Interrupted) as stop:
        nile().filter(flows(5000), **options)
    assert stop.value.result.details["rows_taken"] < 5000


@pytest.mark.study
def test_a_filter_that_looks_ahead_is_spread_too(cluster):
    model = driftline.parse(
        NILE.read_text().replace(
            "volume ~ Normal(level, noise_sd)", "volume ~ StudentT(5, level, noise_sd)"
        )
    )
    results = []

    def ask(**keywords):
        results.append(model.fit(flows(300), method="smc", seed=1, draws=20, **keywords))
        return results[-1]

    assert_same_on(cluster, ask)
    assert results[-1].details["looks_ahead"]


def test_candidates_and_replicates_run_there(cluster):
    models = {sd: driftline.load(NILE, set=SDS | {"level_sd": sd}) for sd in (4, 20, 40, 80)}
    options = {"method": "bootstrap", "particles": 200, "replicates": 3, "seed": 1}
    assert_same_on(cluster, lambda **k: driftline.select(models, flows(20), **options, **k))
    assert_same_on(cluster, lambda **k: models[40].filter(flows(20), **options, **k), workers=1)


def test_an_unreachable_scheduler_is_named(monkeypatch, capsys):
    monkeypatch.setattr(clusters, "SECONDS_TO_CONNECT", 0.3)
    line = ["filter", str(NILE), write_csv("flows.csv", flows(5)), *SET, "--scheduler"]
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # ours, and not listening
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert main([*line, address]) == 2
    assert f"no Dask scheduler answers at {address}" in capsys.readouterr().err
    assert main([*line, ""]) == 2


@pytest.mark.study
def test_a_panel_loses_nothing_with_a_killed_worker(cluster, monkeypatch, tmp_path):
    monkeypatch.setattr(spreading, "LEAST_WORK", 0)
    model = driftline.parse(linear_panel.MODEL)
    table = linear_panel.table(linear_panel.simulated([3, 5, 4, 6, 2], 1.5))
    options = {"method": "mle", "filter": "bootstrap", "starts": 2, "passes": 5, "seed": 1}
    here, awaited, deliver = (
        model.fit(table, **options),
        clusters.awaited,
        clusters.Cluster._deliver,
    )
    command = [*DASK, "worker", cluster.address, "--nthreads", "1", "--no-nanny", "--name", "3"]
    third, sent = subprocess.Popen([*command, *QUIET], cwd=tmp_path, stderr=subprocess.DEVNULL), []

    def deliver_and_count(pool, shared):
        deliver(pool, shared)
        sent.append((shared.name, pool.deliveries))

    def kill_and_await(*arguments):
        if len(sent) >= 2:  # it has the data, and parts are on their way to it
            third.kill()
        return awaited(*arguments)

    monkeypatch.setattr(clusters.Cluster, "_deliver", deliver_and_count)
    monkeypatch.setattr(clusters, "awaited", kill_and_await)
    try:
        cluster.client.wait_for_workers(3, timeout=120)
        assert numbers(model.fit(table, client=cluster.client, **options)) == numbers(here)
        assert third.wait(10) != 0
    finally:
        third.kill()
        third.wait()
    assert sent[-1][1] == 3 * len(dict(sent))  # the searches' job and the filters', once each


def test_a_worker_killed_part_way_changes_nothing(cluster, capsys):
    """This leaves one worker, so it comes last."""
    table = write_csv("rivers.csv", rivers([f"r{k}" for k in range(24)], 60))
    line = ["filter", str(NILE), table, *SET, "--by", "river", "--method", "bootstrap", "--json"]
    line += ["--seed", "1", "--particles", "20000"]
    assert main([*line, "--threads", "1"]) == 0
    here, before = json.loads(capsys.readouterr().out), jobs_done(cluster.client)
    over, done_at_the_kill = threading.Event(), []

    def kill():
        while not over.wait(0.01):
            if (done := jobs_done(cluster.client))["1"] > before["1"]:
                cluster.workers[0].kill()
                done_at_the_kill.append(sum(done.values()) - sum(before.values()))
                return

    killer = threading.Thread(target=kill)
    killer.start()
    try:
        assert main([*line, "--scheduler", cluster.address]) == 0
    finally:
        over.set()
        killer.join()
    assert 0 < done_at_the_kill[0] < 24
    assert numbers(json.loads(capsys.readouterr().out)) == numbers(here)
