"""Simulate patients.csv from the equations' closed form: 16 patients take one dose or two."""

from pathlib import Path

import numpy as np

ABSORPTION, CLEARANCE, VOLUME = 1.2, 3.0, 35.0
CLEARANCE_SPREAD, VOLUME_SPREAD, NOISE = 0.3, 0.2, 0.1
PATIENTS, DOSE = 16, 300


def main() -> None:
    rng, lines = np.random.default_rng(1), ["patient,hour,weight,dose,conc"]
    for number in range(PATIENTS):
        weight = round(rng.uniform(50, 100))
        clearance = CLEARANCE * (weight / 70) ** 0.75 * rng.lognormal(0, CLEARANCE_SPREAD)
        volume = VOLUME * weight / 70 * rng.lognormal(0, VOLUME_SPREAD)
        rate, doses = clearance / volume, [0.0, 12.0][: 1 + number % 2]
        planned = [0.5, 1, 2, 4, 8, 11] + ([14, 24, 36] if number % 2 else [24])
        rows = [(hour, f"{DOSE},") for hour in doses]
        for hour in np.round(planned * rng.uniform(0.93, 1.07, len(planned)), 2):
            since = np.maximum(hour - np.array(doses), 0)
            share = (np.exp(-rate * since) - np.exp(-ABSORPTION * since)).sum()
            conc = DOSE / volume * ABSORPTION / (ABSORPTION - rate) * share
            rows.append((hour, f",{conc * rng.lognormal(0, NOISE):.3g}"))
        lines += [f"P{number + 1:02},{hour:g},{weight},{cells}" for hour, cells in sorted(rows)]
    Path(__file__).with_name("patients.csv").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
