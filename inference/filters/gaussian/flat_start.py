"""The arrays that `diffuse` works in, and the smoother over its rows."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping

import numpy as np

from driftline.common.concerns import Concern
from driftline.common.errors import InferenceError
from driftline.common.wording import listed, quoted
from driftline.compiler import linalg
from driftline.compiler.kernels.gaussian.flat import FlatSizes
from driftline.compiler.program import Program
from driftline.compiler.runtime.timeline import Rows
from driftline.inference.core.memory import require_memory
from driftline.inference.core.series import Flags, Floats, Integers
from driftline.inference.filters.gaussian.diffuse import FlatPlan, Room, Trail
from driftline.inference.filters.gaussian.loop import Plan, Tape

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
        self.size = sum(map(math.prod, self._shapes.values()))
        self.room = functools.cache(self._new_room)

    def parts(self, packed: Floats) -> dict[str, Floats]:
        """Views by name, over any leading axes."""
        ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()])
        pairs = zip(self._shapes.items(), np.split(packed, ends[:-1], axis=-1), strict=True)
        return {name: part.reshape(*packed.shape[:-1], *shape) for (name, shape), part in pairs}

    def _new_room(self, _worker: int) -> Room:
        sizes, (n, q), (means,) = self._sizes, self._shapes["loading"], self._shapes["mean"]
        m, packed = sum(obs.size for obs in self._program.observations), np.zeros(self.size)
        noises = max(sizes.step_noises, sizes.reading_noises)
        rows, width = n + max(n + q, m), n + max(noises, q + 1)
        shapes = {
            "estimate": (q,),
            "spread": (q, q),
            "free": (q, q),
            "given": (means + n + m,),
            "out": (means + 1 + max(n, m, sizes.watched) * (n + noises + 1),),
            "wide": (rows, width),
            "lower": (rows, rows),
            "product": (rows, max(rows, width)),
            "sizes": (rows, max(rows, width)),
            "readings": (m, q + 1),
            "reading_sizes": (m, q),
            "equation": (q + 1,),
            "equation_terms": (q + 1,),
        }
        spare = {name: np.zeros(shape) for name, shape in shapes.items()}
        return Room(packed, **self.parts(packed), **spare)

    def new_trail(self, rows: Rows) -> Trail:
        """Room for all the rows, though most series touch only the first few."""
        (n, q), count = self._shapes["loading"], len(rows.time)
        links, width, belief = count + int(rows.steps.sum()), 2 * n + q + 1, self._ordinary.size
        require_memory(8 * (links * n * width + count * (belief + n * q)), "the number of rows")
        shapes = (links, n, width), (count, belief + n * q), (n + q, width)
        return Trail(*map(np.empty, shapes))

    def undetermined(self, packed: Floats) -> Flags:
        """The flat elements that the rows so far leave free in all of these filters."""
        return np.asarray((self.parts(packed)["unknown"] > 0).all(axis=0) & (len(packed) > 0))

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

    def require_determined(self, packed: Floats) -> None:
        if (flags := self.undetermined(packed)).any():
            spans = [d.span for d in self._program.flat_starts for _ in range(d.value.size)]
            message = f"the data does not determine {self._named(flags)}, which Flat() leaves free"
            raise InferenceError(message, spans[int(flags.argmax())], _REMEDY)

    def smooth(self, steps: Integers, trail: Trail, z: Floats, factor: Floats) -> Floats:
        """The beliefs at the trail's rows, given the mean and factor of the z that follows them."""
        (n, q), size, count = self._shapes["loading"], self._ordinary.size, len(trail.beliefs)
        onward, fresh, shift = np.split(trail.last, [n, 2 * n + q], axis=1)
        centre, spread = onward @ z + shift[:, 0], np.hstack([onward @ factor, fresh])
        means, factors, loadings = np.split(trail.beliefs, [size - n * n, size], axis=1)
        slopes = np.concatenate([factors.reshape(count, n, n), loadings.reshape(count, n, q)], 2)
        means, roots, links = means.copy(), np.empty((count, n, n + q)), iter(trail.links[::-1])
        for row in range(count - 1, -1, -1):
            spread = np.linalg.qr(spread.T, mode="r").T
            means[row, self._ordinary.random] += slopes[row] @ centre
            roots[row] = slopes[row] @ spread
            for _ in range(steps[row] + 1):
                link = next(links)
                onward = np.hstack([link[:, :n], link[:, 2 * n : -1]])
                centre[:n], spread[:n] = onward @ centre + link[:, -1], onward @ spread
                fresh = np.vstack([link[:, n : 2 * n], np.zeros((q, n))])
                spread = np.hstack([spread, fresh])
                if spread.shape[1] > 4 * (n + q):
                    spread = np.linalg.qr(spread.T, mode="r").T
        return np.hstack([means, linalg.triangularise_values(roots).reshape(count, n * n)])


def split_at(row: int, steps: Integers, tape: Tape, trail: Trail) -> tuple[Tape, Trail]:
    """The parts that were filled, by a filter that joined the ordinary loop at this row."""
    early = int(steps[:row].sum())
    later = Tape(tape.rows[row:], tape.steps[: len(tape.steps) - early], tape.totals)
    return later, Trail(trail.links[: row + early], trail.beliefs[:row], trail.last)
