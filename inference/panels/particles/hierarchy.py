"""A panel's params on coordinates that have no bounds: those shared, and each series' own."""

from __future__ import annotations

import numpy as np

from driftline.compiler.ir.columns import by_symbol, split_columns
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import Node
from driftline.compiler.ir.program import Program
from driftline.compiler.kernels.module import flat_parameters
from driftline.compiler.priors import prior_of
from driftline.compiler.transforms.each import own_names
from driftline.inference.core.panel import Panel
from driftline.inference.core.series import Flags, Floats


class Hierarchy:
    """Throughout, `z` is (point, shared coordinate) and `w` is (point, series, own coordinate).

    Attributes:
        own: which of the prior's coordinates are a series' own.
        unread: as (series, own coordinate), those whose value was set, and so mean nothing.
    """

    def __init__(self, program: Program, panel: Panel) -> None:
        self.program, self.prior, self.panel = program, prior_of(program), panel
        self._parts, _, self._values = self.prior.formulas()
        params, sizes = program.free_params, [part.size for part in self._parts]
        self.own = np.repeat([param.each for param in params], sizes)
        is_set = [[label in panel.fixed.get(p.name, ()) for p in params] for label in panel.labels]
        self._is_set = np.array(is_set)
        self.unread = np.repeat(self._is_set, sizes, axis=1)[:, self.own]
        self._inputs = np.array([series.inputs[0] for series in panel.series])
        self.own_names = own_names(program)

    def joined(self, z: Floats, w: Floats) -> Floats:
        """The prior's coordinates, as (point, series, coordinate)."""
        both = np.empty((*w.shape[:2], len(self.own)))
        both[..., ~self.own], both[..., self.own] = z[:, None], w
        return both

    def _known(self, points: int) -> dict[Node, Floats]:
        inputs = by_symbol(self.program.inputs, "input", np.tile(self._inputs, (points, 1)))
        return self.program.known | inputs

    def _evaluated(self, nodes: list[Node], z: Floats, w: Floats) -> list[Floats]:
        both = self.joined(z, w).reshape(-1, len(self.own))
        given = self._known(len(z)) | split_columns(self._parts, both)
        found = evaluate_batch(nodes, given, len(both))
        return [value.reshape(*w.shape[:2], *value.shape[1:]) for value in found]

    def log_priors(self, z: Floats, w: Floats) -> tuple[Floats, Floats]:
        """Of the shared coordinates, and of each series' own given those.

        A flat one that is unread is standard normal, or it would wander off.
        """
        shared, own, params = np.zeros(len(z)), np.zeros(w.shape[:2]), self.program.free_params
        flat = {prior.label for prior in self.program.flat_priors}
        parts = split_columns(self._parts, self.joined(z, w)).values()
        terms = self._evaluated(self.prior.terms, z, w)
        for param, term, part, is_set in zip(params, terms, parts, self._is_set.T, strict=True):
            term = np.where(term < np.inf, term, -np.inf)
            if not param.each:
                shared += term[:, 0]
            elif param.name in flat:
                own += np.where(is_set, -(part.reshape(*own.shape, -1) ** 2).sum(axis=2) / 2, term)
            else:
                own += term
        return shared, own

    def values(self, z: Floats, w: Floats) -> dict[str, Floats]:
        """The free params, as (point, series, *shape)."""
        found = self._evaluated(list(self._values.values()), z, w)
        return {p.name: v for p, v in zip(self.program.free_params, found, strict=True)}

    def theta(self, z: Floats, w: Floats) -> Floats:
        """As `SeriesFilters` takes it."""
        values = {k: v.reshape(-1, *v.shape[2:]) for k, v in self.values(z, w).items()}
        count = w.shape[0] * w.shape[1]
        return flat_parameters(self.program, values, count).reshape(*w.shape[:2], -1)

    def named(self, z: Floats, w: Floats) -> dict[str, Floats]:
        """The free and derived params, as (point, series, *shape)."""
        values = {k: v.reshape(-1, *v.shape[2:]) for k, v in self.values(z, w).items()}
        found = self.prior.with_derived(values, w.shape[0] * w.shape[1])
        return {name: v.reshape(*w.shape[:2], *v.shape[1:]) for name, v in found.items()}

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """From the prior of each series alone, as `joined`."""
        found = self.prior.sample(count * len(self.panel), rng, self._known(count))
        return found.reshape(count, len(self.panel), -1)

    def reports(self, label: str, name: str) -> bool:
        return name in self.own_names and label not in self.panel.fixed.get(name, ())

    @property
    def bounded(self) -> Flags:
        return self.prior.bounded | (self.prior.likelihood_periods > 0)
