"""A row of Lorenz's ring of 1,000 sites, by 40 members, beside filters written for it in NumPy.

Ours is the whole of `Model.filter`, with its sds and quantiles. The peers give only means, and take
one Runge–Kutta step for each row.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import peers
from table import Disagreement, Row, Works, race
from timing import Effort, timed

import driftline

SITES, MEMBERS, MOST_ERROR, TARGET = 1000, 40, 0.25, 3
TEXT = (peers.EXAMPLES / "lorenz" / "lorenz.ssm").read_text()


def measure(effort: Effort, work: str) -> Iterator[Row]:
    rows, spin_up = 500, 200
    model = driftline.parse(TEXT, set={"n": SITES, "forcing": 8})
    simulated = model.simulate(spin_up + rows, seed=1)
    truth, readings = (v[spin_up:] for v in (simulated.states["x"], simulated.observations["y"]))
    data = {"t": 0.05 * np.arange(rows)} | {f"y[{k}]": y for k, y in enumerate(readings.T)}

    def error(model: driftline.Model, seed: int) -> float:
        options = {"particles": MEMBERS, "seed": seed, "threads": 1, "residuals": False}
        means = model.filter(data, method="enkf", **options).states["x"]["mean"]
        return float(np.sqrt(((means - truth)[rows // 2 :] ** 2).mean()))

    def checked(label: str, seconds: float, errors: list[float]) -> float:
        if not max(errors) <= MOST_ERROR:
            raise Disagreement(f"{label} has an RMSE of {max(errors):.3f}")
        return seconds / rows

    question = {"readings": readings, "truth": truth, "members": MEMBERS, "effort": effort}
    times = {found[0]: checked(*found) for found in peers.consult("numpy_ensemble", question)}
    yield race(work, checked("ours", *timed(partial(error, model), effort)), times, TARGET)
    solved = driftline.parse(TEXT.replace(', solver="rk4"', ""), set={"n": SITES, "forcing": 8})
    own = checked("ours", *timed(partial(error, solved), effort))
    yield race("… with our equations solved to 10⁻⁶", own, times)


def works(effort: Effort) -> Works:
    return {"Ensemble filter, 1,000 states, a row": partial(measure, effort)}
