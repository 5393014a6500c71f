from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from driftline.sensors import propagation

from support.shared_data import shared_data

ANCHORS = pd.DataFrame({"anchor": list("abcd"), "x": [0, 20, 0, 20], "y": [0, 0, 20, 20], "z": 2})
RANGES = np.hypot(ANCHORS.x - 5, ANCHORS.y - 8).to_numpy()
LOCATE = "sensors locate packets.csv --anchors anchors.csv"


@pytest.fixture(autouse=True)
def files(run):
    ANCHORS.to_csv("anchors.csv", index=False)
    packets = {"t": [0.4, 0.1, 0.3, 0.2], "anchor": ANCHORS.anchor}
    pd.DataFrame(packets | {"rssi": -40 - 20 * np.log10(RANGES)}).to_csv("packets.csv", index=False)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", [5.2910, 7.3979]),
        ("--weight-power 1", [7.5480, 8.7801]),
        ("--method ratiometric", [5, 8]),
        ("--method multilateration --reference -40", [5, 8]),
        ("--method spring --start multilateration --reference -40", [5, 8]),
        ("--method spring --estimate-exponents --reference -40", [5, 8]),
    ],
)
def test_each_method(run, flags, expected):
    table = run(f"{LOCATE} {flags}").table
    assert table[["time", "x", "y", "anchors"]].to_numpy()[0] == approx(
        [0.5, *expected, 4], abs=1e-3
    )


def test_a_column_for_each_anchor_under_the_two_ray_law(run):
    ANCHORS.assign(x=ANCHORS.x * 20, y=ANCHORS.y * 20).to_csv("anchors.csv", index=False)
    loss = propagation.two_ray_loss(20 * RANGES, 1.2, 2, -1) - propagation.loss_at_one_metre()
    pd.DataFrame([-40 - loss], columns=ANCHORS.anchor).to_csv("packets.csv", index=False)
    law = "--propagation two-ray --reflection -1 --reference -40 --height 1.2"
    result = run(f"{LOCATE} {law} --method multilateration --ranges --json").json
    assert result["x"] + result["y"] == approx([100, 160], abs=0.5)
    assert result["warning_codes"] == ["range-ambiguous"]  # deep nulls close to each anchor
    assert "fit several ranges" in result["warnings"][0]
    assert result["range[3]"] == approx([20 * RANGES[3]], abs=0.5)


@pytest.mark.parametrize(("track", "rmse"), [("straight_04", 3.05), ("straight_05", 3.63)])
def test_real_files_are_read_as_they_are(run, track, rmse):
    """One steps back in time, and the other has readings above 0 dBm."""
    file, site = shared_data(f"rssi/track_{track}.csv"), shared_data("rssi")
    flags = f"--anchors {site}/anchors.csv --calibration {site}/calibration_set1.csv --json"
    result = run(f"sensors locate {file} {flags}").json
    law = result["details"]
    assert (round(law["reference"], 2), round(law["exponent"], 3)) == (-61.44, 1.479)
    truth = pd.read_csv(file).pipe(lambda rows: rows.groupby(rows.t // 1).mean())
    errors = np.hypot(result["x"] - truth.x, result["y"] - truth.y)
    assert np.sqrt(np.mean(errors**2)) == approx(rmse, abs=0.05)
    assert any("2 impossible" in text for text in result["warnings"]) == (track == "straight_05")
    assert ("impossible-rssi" in result["warning_codes"]) == (track == "straight_05")


@pytest.mark.parametrize(
    ("row", "flags", "codes"),
    [
        ("-60,-64,-62,-66", "", []),
        ("-60,-64,-62,127", "", ["impossible-rssi"]),
        ("-60,-64,,", "", ["too-few-anchors"]),
        ("-40,-80,-80,", "--method multilateration", ["position-far-outside"]),
        ("-20,-30,-30,-35", "--estimate-exponents closed", ["exponent-vanished"]),
    ],
)
def test_each_warning_has_its_code(run, row, flags, codes):
    Path("packets.csv").write_text(f"a,b,c,d\n-60,-64,-62,-66\n{row}\n")
    assert run(f"{LOCATE} --reference -40 {flags} --json").codes == codes


@pytest.mark.parametrize(
    ("anchors", "flags", "words"),
    [
        ("a,0,0 b,1,1 c,2,2 d,5,5", "", "anchors.csv: the anchors are collinear"),
        ("a,0,0 b,1,1", "", "three anchors or more"),
        ("a,0,0 b,1,0 c,0,1", "", "anchor 'd', which is not in anchors.csv"),
        ("a,0,0 a,1,0 c,0,1", "", "lists anchor 'a' 2 times"),
        ("a,0,0 b,1, c,0,1", "", "row 2 of anchors.csv has no y"),
        ("a,0,0 b,1,0 c,0,1 d,1,1", "--method spring", "give --reference"),
        ("a,0,0 b,1,0 c,0,1 d,1,1", "--reference -40 --height 1", "column z"),
        ("a,0,0 b,1,0 c,0,1 d,1,1", "--every 10ms", "fewer than three anchors were heard"),
        ("a,0,0 b,1,0 c,0,1 d,1,1", "--exponent nan", "not a number above 0"),
    ],
)
def test_mistakes(run, anchors, flags, words):
    Path("anchors.csv").write_text("\n".join(["anchor,x,y", *anchors.split()]))
    assert run(f"{LOCATE} {flags}").refused(words)
