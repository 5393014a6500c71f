import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
from pytest import approx

from driftline.sensors import recording, simulated
from driftline.sensors.bearings import bearings
from driftline.sensors.geometry import Array
from driftline.sensors.hearing import METHODS

from support.shared_data import CHECKOUT, shared_data

WHALES = [simulated.random_whale(np.random.default_rng(seed)) for seed in (1, 2, 3)]
LINE = "sensors bearings in.wav --spacing 0.05 --speed water"
GAP = 6000


def sound(clicks, sensors=2, noise=0.1):
    """`clicks` holds, for each click, the angle of each whale that makes it."""
    rng, array = np.random.default_rng(0), Array.line(sensors, 0.05, 1500)
    samples = rng.normal(0, noise, (GAP * (len(clicks) + 1), sensors))
    for number, angles in enumerate(clicks, 1):
        for whale, angle in angles.items():
            click = simulated.click(WHALES[whale], array, angle, rng)
            samples[number * GAP :][: len(click)] += click
    return samples / 20


def save(samples, subtype="PCM_16", rate=48_000):
    soundfile.write("in.wav", samples, rate, subtype)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "srmv"])
@pytest.mark.parametrize("flags", ["", "--every 1s"])
def test_a_real_recording(run, method, flags):
    d = 0.02285
    Path("mics.csv").write_text(f"x,y\n{d},{d}\n{-d},{d}\n{-d},{-d}\n{d},{-d}\n")
    wav = shared_data("array/a180e19_3_1b6ede00.wav")
    line = f"sensors bearings {wav} --geometry mics.csv --speed air --method {method} {flags}"
    table = run(line).table
    assert len(table) >= 3
    assert table.angle.to_numpy() == approx(180, abs=5)


@pytest.mark.parametrize(("sensors", "noise"), [(2, 0.1), (5, 0.5)])
def test_every_click_is_found_and_its_variance_is_honest(sensors, noise):
    samples = recording.from_samples(sound([{0: 30}] * 100, sensors, noise), 48_000)
    found = bearings(samples, Array.line(sensors, 0.05, 1500))
    assert found.columns["time"] == approx(np.arange(1, 101) * GAP / 48_000, abs=0.003)
    scores = (found.columns["angle"] - 30) / np.sqrt(found.columns["variance"])
    assert np.sqrt(np.mean(scores**2)) == approx(1, abs=3.5 / np.sqrt(200))
    assert np.sum(found.columns["label"] == "source1") >= 98
    assert not found.warnings


def test_pieces_change_nothing_and_bound_the_memory(run, monkeypatch):
    samples = sound([{0: 30}, {1: -20}] * 60)
    save(samples)
    whole = run(LINE).table
    monkeypatch.setattr(recording, "PIECE_VALUES", 2 * 8 * GAP + 1024)  # a join inside a click
    tracemalloc.start()
    pieces = run(LINE).table
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(whole) == 120 and whole.equals(pieces)
    assert peak < samples.nbytes


def test_a_library_names_whales_alone_and_together(run):
    for whale, name in enumerate(["=Ana", "Bo"]):
        save(sound([{whale: 10}] * 8), "PCM_24")
        assert run(f"{LINE} --library pod.json --enrol-as {name}").status == 0
    kept = Path("pod.json").read_text()
    save(sound([{1: -40}, {2: 0}, {0: 55}]))
    assert run(f"{LINE} --library pod.json").table.label.tolist() == ["Bo", "unknown", "'=Ana"]
    only = run(f"{LINE} --library pod.json --only =Ana --radians --json").json
    assert (only["label"], only["angle"]) == (["=Ana"], approx([np.radians(55)], abs=0.03))

    # Two sensors need only put each whale nearer its own angle than the other's, and must warn.
    for sensors, method, error in [(2, "arma", 27), (4, "whittle", 0.5), (4, "ml", 0.5)]:
        save(sound([{0: 30, 1: -25}] * 3, sensors))
        printed = run(f"{LINE} --library pod.json --sources 2 --method {method}")
        table = printed.table
        codes = run(f"{LINE} --library pod.json --sources 2 --method {method} --json").codes
        assert ("sources-overlap" in codes) == (sensors == 2)
        assert ("many times what the variance says" in printed.err) == (sensors == 2)
        assert table.angle[table.label == "Bo"].tolist() == approx([-25] * 3, abs=error)
        assert table.angle[table.label == "'=Ana"].tolist() == approx([30] * 3, abs=error)
    assert Path("pod.json").read_text() == kept

    save(sound([{2: 0}, {1: -40}]))
    assert run(f"{LINE} --library pod.json --enrol").table.label.tolist() == ["source1", "Bo"]
    assert "source1" in Path("pod.json").read_text()
    save(sound([{0: 0}]), rate=44_100)
    assert run(f"{LINE} --library pod.json").refused("recorded at 48000 Hz")


@pytest.mark.parametrize("noise", [0, 0.1])
def test_offsets_hum_and_digital_silence_do_no_harm(run, noise):
    samples = sound([{0: -35}] * 4, noise=noise)
    hum = 0.2 * np.sin(2 * np.pi * 50 * np.arange(len(samples)) / 48_000)[:, None]
    save(samples + (hum + 0.3) * bool(noise), "FLOAT")
    assert run(LINE).table.angle.tolist() == approx([-35] * 4, abs=1.5)


@pytest.mark.parametrize("level", [0, 0.25])
def test_a_silent_channel_is_named_and_can_be_left_out(run, level):
    samples = sound([{0: 20}] * 3, 4)
    samples[:, 1] = level
    save(samples)
    assert run(LINE).refused(
        "channel 2 of in.wav is silent\n  use the others with --channels 1,3,4"
    )
    Path("line.csv").write_text("channel,x\n4,0.15\n3,0.1\n2,0.05\n1,0\n")
    for line in (LINE, LINE.replace("--spacing 0.05", "--geometry line.csv")):
        assert run(f"{line} --channels 1,3,4").table.angle.tolist() == approx([20] * 3, abs=1)


def test_a_channel_that_dies_loses_its_rows(run):
    samples = sound([{0: 20}] * 4)
    samples[GAP * 5 // 2 :, 0] = 0
    save(samples)
    printed = run(LINE)
    assert len(printed.table) == 2 and "2 stretches in which a channel is silent" in printed.err
    assert run(f"{LINE} --json").codes == ["channel-silent"]


@pytest.mark.parametrize("scale", [1, 0.3])
def test_a_clipped_channel_is_named(run, scale):
    save(scale * np.clip(sound([{0: 20}] * 3) * [1, 15], -1, 1))
    printed = run(LINE)
    assert "channel 2 of in.wav is clipped" in printed.err and "3 of 3 rows" in printed.err
    assert run(f"{LINE} --json").codes == ["channel-clipped", "rows-clipped"]


def test_unequal_gains_do_not_move_the_bearing(run):
    save(sound([{0: 20}] * 3, 3) * [1, 0.1, 2])
    printed = run(LINE)
    assert printed.table.angle.tolist() == approx([20] * 3, abs=0.6)
    assert "evened out in 3" in printed.err and "warning" not in printed.err


def test_doubtful_recordings_get_warnings(run):
    def warnings(line=LINE):
        result = run(f"{line} --json").json
        return dict(zip(result["warning_codes"], result["warnings"], strict=True))

    samples = sound([{0: 40}] * 3, 4)
    save(samples[:, [0, 2, 1, 3]] * [1, 1, -1, 1])
    assert "the order of the channels" in warnings()["directions-misfit"]
    save(samples[:, [0, 0]])
    assert "channels 1 and 2 of in.wav are identical" in warnings()["channels-identical"]
    save(samples)
    assert not warnings()
    assert "straight along the line" in warnings(LINE.replace("0.05", "0.025"))["bearings-end-on"]
    assert "srmv is biased" in warnings(f"{LINE} --method srmv")["srmv-biased"]
    assert "15000 Hz" in warnings(f"{LINE} --band 1000,20000")["spatial-aliasing"]
    assert "no direction stands out" in warnings(f"{LINE} --every 0.05s")["no-direction"]
    assert "fewer than 3" in warnings(f"{LINE} --sources 3 --method capon")["sources-unresolved"]
    Path("in.wav").write_bytes(Path("in.wav").read_bytes()[:-9000])
    assert "shorter than its header says" in warnings()["recording-cut-short"]


def test_doubtful_labels_get_warnings(run, monkeypatch):
    save(sound([{0: 30}, {1: -20}] * 3))
    assert run(f"{LINE} --json").codes == []
    assert run(f"{LINE} --tolerance 0.001 --json").codes == ["labels-fragmented"]
    monkeypatch.setattr("driftline.sensors.bearings.MAX_SOURCES", 2)
    assert run(f"{LINE} --json").codes == ["library-full"]


@pytest.mark.parametrize("kept", [0, 4, 11, 20, 30, 40, 44, 100])
def test_a_file_cut_anywhere_in_its_start_is_refused(run, kept):
    save(sound([{0: 0}]))
    Path("in.wav").write_bytes(Path("in.wav").read_bytes()[:kept])
    assert run(LINE).refused("in.wav")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("in.wav --geometry three.csv", "three.csv places 3 sensors, but in.wav has 2 channels"),
        ("three.csv --spacing 0.05", "cannot read three.csv as a WAV file"),
        ("none.wav --spacing 0.05", "no such file"),
        ("in.wav", "say where the sensors are"),
        ("in.wav --spacing 50000", "in metres"),
        ("in.wav --spacing 0.05 --band 100-30000", "half the sampling rate"),
        ("in.wav --spacing 0.05 --channels 1,3", "from 1 to 2"),
        ("in.wav --spacing 0.05", "no click was found"),
        ("in.wav --spacing 0.05 --every 0.1s", "no direction stands out"),
        ("in.wav --spacing 0.05 --every 0.1s --sources 2", "more sensors than sources"),
        ("in.wav --spacing 0.05 --sources 2 --method arma", "the library holds 0"),
        ("in.wav --spacing 0.05 --library three.csv", "not a library"),
        ("in.wav --spacing 0.05 --library new.json", "add --enrol"),
        ("in.wav --spacing 0.05 --library new.json --enrol -o new.json", "both the library and"),
    ],
)
def test_mistakes(run, flags, words):
    save(sound([{}] * 3))
    Path("three.csv").write_text("x,y\n0,0\n1,0\n0,1\n")
    assert run(f"sensors bearings {flags} --speed water").refused(words)


def test_the_table_feeds_a_filter_for_each_label(run):
    save(sound([{0: 30}, {1: -20}] * 4))
    assert run(f"{LINE} -o bearings.csv")[:2] == (0, "")
    model = CHECKOUT / "examples" / "whale_tracking" / "bearing.ssm"
    assert run(f"filter {model} bearings.csv --by label -o tracks.csv").status == 0
    last = pd.read_csv("tracks.csv").groupby("label").bearing_mean.last()
    assert last.to_dict() == approx({"source1": 30, "source2": -20}, abs=1)
