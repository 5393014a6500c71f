"""The manual's blocks of code, and simulated stand-ins for the reader's own files."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile

from driftline.sensors import simulated
from driftline.sensors.geometry import Array

from support.scaling import rivers, write_csv
from support.shared_data import CHECKOUT

PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]
EXAMPLES = CHECKOUT / "examples"


def blocks(page):
    """Each fenced block's language and text."""
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.M | re.S)


def furnish():
    """Fill the current folder."""
    shutil.copytree(EXAMPLES, "examples")
    for folder in ("nile", "lotka_volterra", "rssi_tracking/simulated"):
        shutil.copytree(EXAMPLES / folder, ".", dirs_exist_ok=True)
    Path("track_walk.csv").rename("packets.csv")
    Path("sites.ssm").write_text(blocks(CHECKOUT / "docs" / "series.md")[0][1])
    Path("future.csv").write_text("year\n1971\n1972\n")
    write_csv("rivers.csv", rivers(["Blue Nile", "White Nile"], 20))
    rng = np.random.default_rng(1)
    seconds = pd.date_range("2025-03-22", periods=600, freq="s")
    pd.DataFrame({"time": seconds, "LAeq": rng.normal(60, 3, 600)}).to_csv("meter.csv", index=False)
    Path("monthly.csv").write_text(
        "Estación,Año,Mes,LAeq\nRF-01,2020,1,61\nRF-01,2020,2,62\n", "utf-8"
    )
    _record("dive.wav", Array.line(2, 0.05, 1500), rng)
    _record("room.wav", Array.line(3, 0.02, 343), rng)
    Path("mics.csv").write_text("x,y\n0,0\n0.02,0\n0.04,0\n")


def _record(name, array, rng):
    voice = simulated.random_whale(rng)
    clicks = [simulated.click(voice, array, 20.0, rng) for _ in range(4)]
    sound = np.concatenate([np.pad(click, ((6000, 6000), (0, 0))) for click in clicks])
    sound += rng.normal(0, 0.05, sound.shape)
    soundfile.write(name, 0.9 * sound / np.abs(sound).max(), simulated.RATE)
