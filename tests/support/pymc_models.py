"""Evaluate generated PyMC models with PyTensor's Python linker, which compiles nothing."""

import numpy as np

from driftline.inference.parameters.nuts import fitting as nuts

from support.models import program_of


class Built:
    """A generated model as functions of one flat vector of its free variables."""

    def __init__(self, text, series, centred=None, **settings):
        import pytensor

        program = program_of(text, **settings) if isinstance(text, str) else text
        build, forms = nuts._builder(program, series)
        with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
            self.model = model = build(
                centred=forms[0] if centred is None else centred, optimise=False
            )
            self._start = model.initial_point(0)
        self.start = np.concatenate([[], *(np.ravel(value) for value in self._start.values())])
        named = model.free_RVs + model.deterministics
        self._names = [variable.name for variable in named]
        self._values = self._compile(model.replace_rvs_by_values(named))
        self._logp = self._compile(model.logp())

    def _compile(self, outputs):
        import pytensor

        with pytensor.config.change_flags(cxx=""):
            function = self.model.compile_fn(
                outputs, inputs=self.model.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
            )

        def at(flat):
            parts = np.split(flat, np.cumsum([value.size for value in self._start.values()]))
            pairs = zip(self._start.items(), parts, strict=False)
            with np.errstate(all="ignore"):
                return function({name: part.reshape(like.shape) for (name, like), part in pairs})

        return at

    def point(self, seed=0, reach=0.3):
        return self.start + reach * np.random.default_rng(seed).normal(size=self.start.size)

    def values(self, flat):
        return dict(zip(self._names, self._values(flat), strict=True))

    def logp(self, flat):
        return float(self._logp(flat))

    def terms(self, flat):
        """Each variable's log density, element by element."""
        return self._compile(self.model.logp(sum=False))(flat)

    def gradient(self, flat):
        return self._compile(self.model.dlogp())(flat)

    def assert_gradient(self, flat):
        steps = 1e-6 * np.eye(flat.size)
        slopes = [(self.logp(flat + h) - self.logp(flat - h)) / 2e-6 for h in steps]
        np.testing.assert_allclose(self.gradient(flat), slopes, rtol=1e-5, atol=1e-6)

    def density(self, flat, unknowns):
        """The log density with respect to `unknowns(values)`, in any of the model's forms."""

        def moved(shift):
            return np.concatenate([np.ravel(v) for v in unknowns(self.values(flat + shift))])

        slopes = [(moved(h) - moved(-h)) / 2e-6 for h in 1e-6 * np.eye(flat.size)]
        return self.logp(flat) - (np.linalg.slogdet(slopes)[1] if slopes else 0)

    @property
    def scans(self):
        from pytensor.graph.traversal import ancestors
        from pytensor.scan.op import Scan

        return any(v.owner and isinstance(v.owner.op, Scan) for v in ancestors([self.model.logp()]))
