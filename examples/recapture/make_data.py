"""Simulate birds.csv: 30 birds are marked in each of six years, and sought until the seventh."""

from pathlib import Path

import numpy as np

SURVIVAL, FLOOD_SURVIVAL, DETECTION = 0.7, 0.4, 0.8
YEARS, FLOODS, MARKED = range(2011, 2018), (2012, 2013), 30


def main() -> None:
    rng, lines = np.random.default_rng(1), ["bird,year,flood,seen"]
    for number, marked in enumerate(np.repeat(YEARS[:-1], MARKED)):
        alive = True
        for year in range(marked, YEARS.stop):
            seen = "" if year == marked else int(alive and rng.random() < DETECTION)
            lines.append(f"B{number + 1:03},{year},{int(year in FLOODS)},{seen}")
            alive = alive and rng.random() < (FLOOD_SURVIVAL if year in FLOODS else SURVIVAL)
    Path(__file__).with_name("birds.csv").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
