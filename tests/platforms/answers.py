"""Run the main commands on the Nile model, in one process, and leave each answer in a file."""

import json
import shutil
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path

import driftline
from driftline.cli import main

NILE = Path(__file__).resolve().parents[2] / "examples" / "nile"
FIXED = "--set level_sd=38.3 --set noise_sd=122.9"
FILTER = f"filter nile.ssm nile.csv {FIXED} --no-residuals"
COMMANDS = {
    "check": "check nile.ssm nile.csv",
    "kalman": f"{FILTER} --method kalman",
    "simulate": f"simulate nile.ssm --steps 50 {FIXED} --seed 1",
    "fit": "fit nile.ssm nile.csv --no-residuals --draws 250 --seed 1 --threads 1 -o fit.nc",
    "bootstrap": f"{FILTER} --method bootstrap --particles 2000 --seed 1 --threads 2",
}

if __name__ == "__main__":
    for name in ("nile.ssm", "nile.csv"):
        shutil.copy(NILE / name, name)
    for name, line in COMMANDS.items():
        with open(f"{name}.json", "w", encoding="utf-8") as file, redirect_stdout(file):
            status = main([*line.split(), "--json"])
        if status:
            sys.exit(f"driftline {line} exited with {status}")
        print(f"ran {name}, {time.process_time():.0f} CPU seconds in all", flush=True)
    Path("reopened.json").write_text(json.dumps(driftline.open("fit.nc").to_dict()))
