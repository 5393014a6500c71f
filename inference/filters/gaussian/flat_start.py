"""The arrays that `diffuse` works in, and the smoother over its rows."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import InferenceError
from driftline.common.wording import listed, quoted
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.gaussian.flat import FlatSizes
from driftline.compiler.runtime import LANES
from driftline.compiler.runtime.timeline import Rows
from driftline.inference.core.memory import require_memory
from driftline.inference.core.series import Flags, Floats, Integers
from driftline.inference.filters.gaussian import diffuse
from driftline.inference.filters.gaussian.diffuse import FlatPlan, Room, Trail
from driftline.inference.filters.gaussian.loop import Plan, Tape
from driftline.inference.filters.gaussian.vectors import factoring_room, roomy

NO_TRAIL = Trail(np.empty((1, 0, 0)), np.empty((0, 0)), np.empty((0, 0)))
MOST_NAMED = 6
_REMEDY = (
    "look for an input that is always 0, two terms that the data cannot tell apart, or a start "
    "that no reading depends on; give one of them a value or a proper distribution"
)


class FlatStart:
    """`size` is the length of a filter's row of `Filters.diffuse`."""

    def __init__(
        self,
        program: Program,
        plan: Plan,
        sizes: FlatSizes,
        addresses: Mapping[str, int],
    ) -> None:
        self._program, self._ordinary, self._sizes = program, plan, sizes
        kernels = [addresses[f"flat_{job}"] for job in ("start", "step", "observe", "slopes")]
        start, step, observe, slopes = kernels
        self.plan = FlatPlan(
            start, step, observe, slopes, sizes.step_noises, sizes.reading_noises, sizes.linear
        )
        n, q = plan.random.size, sizes.flat
        self._shapes = {
            "mean": (plan.size - n * n,),
            "factor": (n, n),
            "loading": (n, q),
            "equations": (q, q + 1),
            "sds": (q,),
            "terms": (q, q + 1),
            "unknown": (q,),
            "finished": (1,),
        }
        ends = [0, *itertools.accumulate(map(math.prod, self._shapes.values()))]
        self._places = dict(zip(self._shapes, map(slice, ends, ends[1:]), strict=True))
        self.size = ends[-1]
        self.room = functools.cache(self._new_room)

    def _new_room(self, _worker: int) -> Room:
        sizes, (n, q), (means,) = self._sizes, self._shapes["loading"], self._shapes["mean"]
        m, packed = sum(obs.size for obs in self._program.observations), roomy(self.size)
        noises = max(sizes.step_noises, sizes.reading_noises)
        rows, width = n + max(n + q, m), n + max(noises, q + 1) + LANES
        shapes = {
            "estimate": (q,),
            "spread": (q, q),
            "free": (q, q),
            "free_states": (n, q),
            "given": (means + n + m,),
            "out": (means + 1 + max(n, m, sizes.watched) * (n + noises + 1),),
            "wide": (rows, width),
            "lower": (rows, rows),
            "product": (rows, max(rows, width)),
            "sizes": (rows, max(rows, width)),
            "readings": (m, q + LANES),
            "reading_sizes": (m, q + LANES),
            "solving": (2, q),
            "equation": (q + 1,),
            "equation_terms": (q + 1,),
        }
        spare = {name: roomy(*shape) for name, shape in shapes.items()}
        views = {name: packed[at].reshape(self._shapes[name]) for name, at in self._places.items()}
        return Room(packed, **views, **spare, factoring=factoring_room(n, rows, width))

    def new_trail(self, rows: Rows) -> Trail:
        """Room for all the rows, though most series touch only the first few."""
        (n, q), count = self._shapes["loading"], len(rows.time)
        links, width, belief = count + int(rows.steps.sum()), 2 * n + q + 1, self._ordinary.size
        require_memory(8 * (links * n * width + count * (belief + n * q)), "the number of rows")
        shapes = (links, n, width), (count, belief + n * q), (n + q, width)
        return Trail(*map(np.empty, shapes))

    def undetermined(self, packed: Floats) -> Flags:
        """The flat elements that the rows so far leave free in all of these filters."""
        return np.asarray((packed[:, self._places["unknown"]] > 0).all(axis=0) & (len(packed) > 0))

    def leaves_free(self, packed: Floats) -> Flags:
        """The filters in which any flat element is still free."""
        return np.asarray((packed[:, self._places["unknown"]] > 0).any(axis=1))

    def _named(self, flags: Flags) -> str:
        labels = [
            f"{draw.label}[{','.join(map(str, at))}]" if at else draw.label
            for draw in self._program.flat_starts
            for at in np.ndindex(draw.value.shape)
        ]
        names = [quoted(label) for label, free in zip(labels, flags, strict=True) if free]
        if len(names) > MOST_NAMED + 1:
            names = [*names[:MOST_NAMED], f"{len(names) - MOST_NAMED} more"]
        return listed(names)

    def concerns(self, packed: Floats) -> list[Concern]:
        if not (flags := self.undetermined(packed)).any():
            return []
        message = (
            f"The rows so far do not determine {self._named(flags)}, which Flat() leaves free. "
            "Whatever depends on that is left empty, and the log-likelihood is integrated over "
            "only the rest of the start, so it cannot be compared with another model's."
        )
        return [Concern("undetermined-start", message, f"{_REMEDY.capitalize()}.", serious=True)]

    def undetermined_error(self, packed: Floats) -> InferenceError | None:
        if not (flags := self.undetermined(packed)).any():
            return None
        spans = [d.span for d in self._program.flat_starts for _ in range(d.value.size)]
        message = f"the data does not determine {self._named(flags)}, which Flat() leaves free"
        return InferenceError(message, spans[int(flags.argmax())], _REMEDY)

    def smooth(self, rows: Rows, trail: Trail, z: Floats, factor: Floats, beliefs: Floats) -> None:
        """Fill in the trail's rows, given the mean and factor of the z that follows them."""
        n, q = self._shapes["loading"]
        onward, fresh, shift = np.split(trail.last, [n, 2 * n + q], axis=1)
        flat_first = np.roll(np.hstack([onward @ factor, fresh]), q, axis=0)
        latent = np.zeros((3, n + q + 2, 1 + q + 2 * n + LANES))
        latent[0, : n + q + 1, 0] = [*(onward @ z + shift[:, 0]), 1.0]
        root = np.transpose(np.linalg.qr(flat_first.T, mode="r"))
        latent[0, : n + q, 1 : 1 + q + n] = np.roll(root, n, axis=0)
        diffuse.smooth(
            self._ordinary, rows, trail, latent, factoring_room(n, n, 2 * n + q), beliefs
        )


def split_at(row: int, steps: Integers, tape: Tape, trail: Trail) -> tuple[Tape, Trail]:
    """The parts that were filled, by a filter that joined the ordinary loop at this row."""
    early = int(steps[:row].sum())
    later = Tape(tape.rows[row:], tape.steps[: len(tape.steps) - early], tape.totals)
    return later, Trail(trail.links[: row + early], trail.beliefs[:row], trail.last)
