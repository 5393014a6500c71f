import contextlib
import gc
import io
import json
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import driftline
from driftline.cli import main
from driftline.inference.states.streaming import ROWS

from support.scaling import COMMAND, NILE, SDS, SET, flows, nile, rows_of, write_csv

pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")

# Several steps between rows, inputs at both ends of a step, a vector, and an output of the time.
DRIVEN = driftline.parse("""
time step=0.5
param bias ~ Normal(0, 1)
input u
state x[2]
obs y
output ahead = x[0] + t
init { x ~ Normal([0, 1], 1) }
step { x' ~ Normal(0.8 * x + [u, u'] * dt, 0.4) }
observe { y ~ Normal(x[0] - x[1] + bias, 1) }
""")
CHAIN = driftline.parse("""
input u
state k
obs y
init { k ~ Binomial(11, 0.5) }
step { k' ~ Binomial(11, (k + 1 + abs(u)) / 20) }
observe { y ~ Poisson(1 + k) }
""")


def driven_table(rows=2 * ROWS + 30):
    rng = np.random.default_rng(3)
    y = np.where(rng.random(rows) < 0.1, np.nan, rng.poisson(2, rows))
    return {"t": rng.integers(0, 4, rows).cumsum() / 2, "u": rng.uniform(-1, 1, rows), "y": y}


def assert_as_batch(updates, batch, rows=slice(None)):
    for kind, expected in (("states", batch.states), ("parameters", batch.learnt)):
        assert set(getattr(updates[0], kind)) == set(expected)
        for name, summary in expected.items():
            for key, values in summary.items():
                found = [getattr(update, kind)[name][key] for update in updates]
                np.testing.assert_array_equal(found, values[rows], f"{name} {key}")
    assert [u.row_log_likelihood for u in updates] == batch.row_log_likelihood[rows].tolist()
    assert updates[-1].log_likelihood == batch.log_likelihood
    assert all(update.json_line() == json.dumps(update.to_dict()) + "\n" for update in updates)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (DRIVEN, {"method": "kalman"}),
        (CHAIN, {"method": "hmm"}),
        (DRIVEN, {"method": "bootstrap", "set": {"bias": 0}, "particles": 300, "moves": 1}),
        (DRIVEN, {"method": "bootstrap", "set": {"bias": 0}, "particles": 99, "replicates": 3}),
        (
            DRIVEN,
            {"method": "bootstrap", "set": {"bias": 0}, "particles": 50, "resample": "residual"},
        ),
        (DRIVEN, {"method": "wide-sense", "set": {"bias": 0}, "particles": 200}),
        (DRIVEN, {"method": "enkf", "set": {"bias": 0}, "particles": 200}),
        pytest.param(DRIVEN, {"method": "smc", "particles": 64}, marks=pytest.mark.study),
        pytest.param(DRIVEN, {"method": "ukf"}, marks=pytest.mark.study),
    ],
)
def test_a_stream_gives_exactly_the_batch_also_across_a_checkpoint(model, options):
    table, cut = driven_table(), ROWS + 41
    batch, rows = model.filter(table, seed=5, **options), rows_of(table)
    with model.online(seed=5, checkpoint="kept", **options) as first:
        updates = [first.update(row) for row in rows[:cut]]
    with model.online(checkpoint="kept", **options) as second:
        updates += [second.update(row) for row in rows[cut:]]
    assert_as_batch(updates, batch)
    assert second.log_likelihood_se == batch.log_likelihood_se

    online, updates = model.online(seed=5, **options), []
    while online.rows < len(rows):
        if 100 < online.rows < 200:
            online._filter._alarms = b""  # so that rows taken together are taken back
        online._filter._portion = 25
        arrived = rows[online.rows : online.rows + online.room]
        online.take([online.reader.read(row) for row in arrived], updates.extend)
    assert_as_batch(updates, batch)
    assert online.log_likelihood_se == batch.log_likelihood_se


def test_a_dated_stream_resumes_with_new_rows_or_from_its_start():
    days = np.datetime_as_string(np.datetime64("2024-01-31") + np.arange(30))
    table = {"date": days, "volume": flows(30)["volume"]}
    batch, rows = nile().filter(table, set=SDS), rows_of(table)
    with nile().online(set=SDS, checkpoint="kept") as online:
        for row in rows[:20]:
            online.update(row)
    saved = Path("kept").read_bytes()
    for again in (rows[20:], rows):
        Path("kept").write_bytes(saved)
        with nile().online(set=SDS, checkpoint="kept") as online:
            updates = [update for row in again if (update := online.update(row))]
        assert_as_batch(updates, batch, slice(20, None))
        assert (updates[0].row, updates[0].time) == (21, "2024-02-20")
    for wrong in (rows[:10], [*rows[:5], rows[5] | {"volume": 1.0}, *rows[6:]]):
        Path("kept").write_bytes(saved)
        with (
            pytest.raises(driftline.UsageError, match="cannot resume"),
            nile().online(set=SDS, checkpoint="kept") as online,
        ):
            for row in wrong:
                online.update(row)
        assert Path("kept").read_bytes() == saved


@pytest.mark.parametrize("bad", [-1, 2.5, "many"])
def test_a_refused_row_leaves_the_filter_as_it_was(bad):
    table = driven_table(12)
    online, updates = CHAIN.online(), []
    for row in rows_of(table):
        with pytest.raises(driftline.DataError, match="row"):
            online.update(row | {"y": bad, "t": 1000})
        updates.append(online.update(row))
    assert_as_batch(updates, CHAIN.filter(table))


def test_the_screen_lets_through_only_what_the_full_check_would():
    from driftline.inference.diagnostics.support import check_support
    from driftline.inference.diagnostics.support_screen import SupportScreen

    from support.models import program_of, series_of

    program = program_of("""
        input n
        state x
        obs a, b, c, d
        init { x ~ Normal(0, 1) }
        step { x' ~ Normal(x, 1) }
        observe {
          a ~ LogNormal(x, 1)
          b ~ Binomial(n, 0.5)
          g ~ Normal(x, 1)
          c = round(g, to=0.5)
          d ~ Uniform(0, t + 1)
        }""")

    def passes(check, *arguments):
        try:
            check(*arguments)
        except driftline.DataError:
            return False
        return True

    screen, rng, outcomes = SupportScreen(program), np.random.default_rng(0), []
    for _ in range(300):
        y = np.where(rng.random(4) < 0.6, np.nan, rng.choice([0, 0.25, 1, 2], 4))
        row = series_of([y], time=[rng.integers(2)], inputs=[rng.integers(1, 3)])
        outcomes.append(passes(check_support, program, row))
        assert passes(screen.check, row.time[0], y, row.inputs[0], lambda r=row: r) == outcomes[-1]
    assert 50 < sum(outcomes) < 250


def test_a_warning_comes_with_its_row_and_reads_as_in_a_batch():
    table = flows(2 * ROWS)
    table["volume"][ROWS + 9] += 2000
    options = {"set": SDS, "method": "bootstrap", "particles": 2000, "seed": 1}
    online = nile().online(**options)
    with pytest.warns(driftline.DriftlineWarning, match="collapsed"):
        warned = {u.row: u.warnings for u in map(online.update, rows_of(table)) if u.warnings}
    ((row, (warning,)),) = warned.items()
    assert row == ROWS + 10
    assert online.warning_codes == ["weights-collapsed"]
    assert nile().filter(table, **options).warnings[0].startswith(warning.split(" particles.")[0])


def test_a_late_warning_names_a_row_that_has_left_the_window():
    table = driven_table()
    table["y"][5] = 500
    options = {"method": "wide-sense", "set": {"bias": 0}, "particles": 200, "seed": 1}
    online = DRIVEN.online(**options)
    for row in rows_of(table):
        online.update(row)
    batch = DRIVEN.filter(table, self_check=False, **options).warnings  # a stream has none
    assert "row 6 " in batch[0]
    assert [str(concern) for concern in online._filter.bank.concerns()] == batch
    assert any("row 6 " in warning for warning in online.warnings)


# Each line drops particles only while its input is on.
LEAKY_TEXT = """
input u, v
state x
obs y, z
init { x ~ Normal(0, 1) }
step { x' ~ Normal(0, 1) }
observe {
  y ~ Normal(0, 10 - u * (9 + x))
  z ~ Normal(0, 10 - v * (9 + x))
}
"""
LEAKY = driftline.parse(LEAKY_TEXT)


def leak(online, t, u=0, v=0):
    return online.update({"t": t, "u": u, "v": v, "y": 0.0, "z": 0.0}).warnings


def dropped_on(warnings):
    return [text.split("because on line ")[1][0] for text in warnings if "dropped" in text]


def test_each_faulty_line_is_told_once_also_across_a_checkpoint():
    options = {"method": "bootstrap", "particles": 500, "checkpoint": "kept"}
    with LEAKY.online(seed=1, **options) as online:
        assert [dropped_on(leak(online, t, u=t)) for t in (0, 1)] == [[], ["8"]]
    with LEAKY.online(**options) as online:
        assert dropped_on(leak(online, 2, u=1)) == []
        assert dropped_on(leak(online, 3, v=1)) == ["9"]


def test_a_failure_names_its_own_row_though_a_replicate_died_in_an_earlier_window():
    online = LEAKY.online(method="bootstrap", particles=1, replicates=40, seed=1)
    for t in range(ROWS + 5):
        leak(online, t, u=int(t == 100))
    with pytest.raises(driftline.InferenceError, match=f"row {ROWS + 6} "):
        leak(online, ROWS + 5, u=50)


def test_a_checkpoint_that_cannot_be_written_is_reported(monkeypatch):
    monkeypatch.setattr("driftline.commands.stream.SECONDS_BETWEEN_SAVES", 0.01)

    def wait_for(condition):
        deadline = time.monotonic() + 60
        while not condition() and time.monotonic() < deadline:
            time.sleep(0.01)

    kept, rows = Path("folder", "kept"), rows_of(flows(2))
    kept.parent.mkdir()
    online = nile().online(set=SDS, checkpoint=kept)
    online.update(rows[0])
    wait_for(kept.exists)
    online.save()
    assert online.warning_codes == []
    kept.parent.rename("elsewhere")
    online.update(rows[1])
    wait_for(lambda: online.warning_codes)
    assert online.warning_codes == ["checkpoint-not-saved"]


def test_free_params_are_refused_by_name():
    with pytest.raises(driftline.UsageError, match=r"(?s)'noise_sd'.*--set noise_sd="):
        nile().online(set={"level_sd": 40})


def test_memory_is_flat():
    online, used = nile().online(set=SDS), []
    tracemalloc.start()
    for part in range(3):
        for t in range(700 * part, 700 * part + 700):
            online.update({"time": t, "volume": 900.0 + t % 7})
        gc.collect()
        sys._clear_type_cache()  # of bounded size, but slow to fill
        used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert used[2] - used[1] < 2000  # bytes: under three a row


def test_the_command_prints_the_batchs_csv_or_json_lines(monkeypatch, capsys):
    text = Path(write_csv("flows.csv", flows(20))).read_bytes()
    assert main(["filter", str(NILE), "flows.csv", *SET, "-o", "all.csv", "-o", "all.json"]) == 0
    printed = []
    for flags in ([], ["--json"], ["-o", "piped.csv"]):
        capsys.readouterr()
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text)))
        assert main(["filter", str(NILE), "-", *SET, *flags]) == 0
        printed.append(capsys.readouterr().out)
    assert printed[0] == Path("all.csv").read_text() == Path("piped.csv").read_text()
    lines, whole = (
        map(json.loads, printed[1].splitlines()),
        json.loads(Path("all.json").read_text()),
    )
    assert [line["states"]["level"]["sd"] for line in lines] == whole["states"]["level"]["sd"]


class Trickle(io.RawIOBase):
    """Gives its pieces one at a time, and notes how many lines were out before each."""

    def __init__(self, pieces, printed):
        self.pieces, self.printed, self.answered = iter(pieces), printed, []

    def readable(self):
        return True

    def readinto(self, room):
        self.answered.append(self.printed.getvalue().count("\n"))
        piece = next(self.pieces, b"")
        room[: len(piece)] = piece
        return len(piece)


def piped(monkeypatch, pieces, *arguments):
    """The status, all that was printed, in order, and the pipe."""
    printed = io.StringIO()  # which has no bytes beneath it, as in a notebook
    pipe = Trickle(pieces, printed)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(pipe)))
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        return main(["filter", *arguments]), printed.getvalue(), pipe


@pytest.mark.parametrize(
    ("last", "status", "words"),
    [
        ("0,0,0,0", 0, "log-likelihood"),
        ("0,0,x,0", 2, "row 201, column 'y'"),
        ("50,0,0,0", 1, "no particle survives row 201"),
    ],
)
def test_rows_taken_together_get_the_answers_and_messages_of_single_ones(
    monkeypatch, last, status, words
):
    monkeypatch.setattr("driftline.inference.states.streaming.SECONDS_AT_ONCE", 100)
    Path("leaky.ssm").write_text(LEAKY_TEXT)
    cells = [f"{int(t == 90)},{int(t == 170)},{t % 5},0" for t in range(200)]
    cells += [last, *["0,0,0,0"] * 9]
    lines = [b"t,u,v,y,z\n", *(f"{t},{row}\n".encode() for t, row in enumerate(cells))]
    flags = ["leaky.ssm", "-", "--json", "--method", "bootstrap", "--particles", "500", "--seed=1"]
    alone = piped(monkeypatch, lines, *flags)[:2]
    assert piped(monkeypatch, [b"".join(lines)], *flags)[:2] == alone
    assert alone[0] == status
    assert words in alone[1].split('"row": 200')[1]
    assert dropped_on(line for line in alone[1].splitlines() if "warning:" in line) == ["8", "9"]


def test_no_row_waits_for_what_follows_it(monkeypatch):
    rows = "".join(f"{t},900\r\n" for t in range(20)).encode()
    pieces = [b"t,volume\r\n" + rows + b"# a\r\n\r\n20,9", b'00\r\n21,900\r\n22,"9', b'00"']
    status, printed, pipe = piped(monkeypatch, pieces, str(NILE), "-", *SET)
    before = [line[:2] for line in printed.splitlines()]
    assert status == 0
    assert [before[count - 1] for count in pipe.answered[1:3]] == ["19", "21"]
    assert before[-2] == "22"


def test_a_pipe_gets_each_answer_before_the_next_row_and_is_saved_when_stopped():
    table = flows(6)
    means, rows = nile().filter(table, set=SDS).states["level"]["mean"], rows_of(table)
    command = [*COMMAND, "filter", NILE, "-", *SET, "--checkpoint", "kept"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        for row, mean in zip(rows[:5], means, strict=False):
            process.stdin.write(json.dumps(row).encode() + b"\n")
            process.stdin.flush()
            assert json.loads(process.stdout.readline())["states"]["level"]["mean"] == mean
        process.terminate()
        process.wait(timeout=60)
    assert (
        nile().online(set=SDS, checkpoint="kept").update(rows[5]).states["level"]["mean"]
        == means[5]
    )
