"""What never changes is drawn once, so its levels must be fine where the data puts it."""

from __future__ import annotations

import math

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.wording import listed, quoted
from driftline.compiler.ir.program import Program
from driftline.compiler.structure.trellis.blocks import reached_by, unchanging
from driftline.inference.core.series import Flags, Floats
from driftline.inference.states.odsa.beam import METRIC, VALUES
from driftline.inference.states.odsa.levels import FARTHEST
from driftline.inference.states.odsa.pilot import Pilot
from driftline.inference.states.odsa.settings import Settings, columns_of, state_labels

IN_CONTENTION = 12.0  # how far below the best metric a value may be
SCALING_THAT_MATTERS = 1.6  # of a noise, from one end of a constant's likely values to the other


def contenders(last_nodes: Floats) -> Floats:
    """The values of the nodes that are near the best, which comes first."""
    return last_nodes[last_nodes[:, METRIC] > last_nodes[0, METRIC] - IN_CONTENTION, VALUES:]


def _drawn_once(program: Program, settings: Settings) -> Flags:
    sources = zip(settings.sources["init"], settings.counts("init"), strict=True)
    draws = [source.draw for source, count in sources if source.kind == "continuous" and count > 1]
    held = unchanging(program)
    return held & reached_by(program, draws, later=False) if held.any() else held


def closer_windows(
    program: Program, pilot: Pilot, settings: Settings, chosen: list[int], values: Floats
) -> dict[int, Floats]:
    """Scores around the contenders' `values` for the chosen sources, if that would gain much."""
    sources, tables = settings.sources["init"], settings.tables["init"]
    counts = [len(table.values) if k in chosen else 1 for k, table in enumerate(tables)]
    slots, given = np.indices(counts).reshape(len(counts), -1), {}
    for k, (source, table) in enumerate(settings.levels("init")):
        at = slots[k] if k in chosen else table.probabilities.argmax()
        given.update({row: column[at] for row, column in columns_of(source, table).items()})
    held = unchanging(program) & reached_by(program, [sources[k].draw for k in chosen], later=False)
    tried = pilot.first_values(settings, given, math.prod(counts))[:, held]
    slack = 1e-9 * np.ptp(tried, axis=0) + settings.gates[held] / 2
    low, high = values[:, held].min(axis=0) - slack, values[:, held].max(axis=0) + slack
    inside = slots[:, ((low <= tried) & (tried <= high)).all(axis=1)]
    windows, gains = {}, False
    for k in chosen if inside.size else []:
        z, first, last = tables[k].scores, inside[k].min(), inside[k].max()
        spacing, width = z[1] - z[0], z[-1] - z[0]
        # The best value may lie beyond a contender at the edge, so the window moves that way.
        below = width / 3 if first == 0 else 1.5 * spacing
        above = width / 3 if last == len(z) - 1 else 1.5 * spacing
        windows[k] = np.clip([z[first] - below, z[last] + above], -FARTHEST, FARTHEST)
        gains |= np.ptp(windows[k]) < width / 2
    return windows if gains else {}


def level_concerns(program: Program, settings: Settings, values: Floats) -> list[Concern]:
    """A constant is settled only if values on both sides of it are among the contenders."""
    flanked = (values < values[0]).any(axis=0) & (values > values[0]).any(axis=0)
    loose = np.flatnonzero(_drawn_once(program, settings) & ~flanked)
    if not loose.size:
        return []
    message = (
        f"The value of {listed(quoted(state_labels(program)[k]) for k in loose)} is only the best "
        "level that survived: its neighbours were too far off for the data, or were pruned early."
    )
    return [
        Concern(
            "coarse-constant",
            message,
            "Raise --levels and --max-states, narrow the prior, or use fit.",
        )
    ]


def scale_concerns(
    program: Program, pilot: Pilot, settings: Settings, path: Floats, first_states: Floats
) -> list[Concern]:
    """A path that is free to fit the data can make any one noise look as small as it likes."""
    names = []
    if any(source.kind == "continuous" for source in settings.sources["step"]):
        for k in np.flatnonzero(_drawn_once(program, settings)):
            ends = np.nanmin(first_states[:, k]), np.nanmax(first_states[:, k])
            varied = (np.where(np.arange(path.shape[1]) == k, end, path) for end in ends)
            least, most = np.sort([pilot.noise_scales(states) for states in varied], axis=0)
            if (most > SCALING_THAT_MATTERS * least).any():
                names.append(quoted(state_labels(program)[k]))
    if not names:
        return []
    message = (
        f"The size of a noise depends on {listed(names)}. One best path judges that badly: "
        "it tends to credit all the variation to the steps or to the observations."
    )
    return [
        Concern(
            "noise-from-path", message, "Estimate it with fit, and fix it with --set.", serious=True
        )
    ]
