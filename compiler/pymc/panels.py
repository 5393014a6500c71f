"""The body of `build_model` for a model with `series`; see `standalone.panels` for the layout."""

from __future__ import annotations

from driftline.compiler.distributions.base import TRUE
from driftline.compiler.ir import arrays
from driftline.compiler.ir.graph import Node, where
from driftline.compiler.ir.program import Draw, Variable
from driftline.compiler.pymc.building import Builder, indented
from driftline.compiler.pymc.expressions import Code
from driftline.compiler.pymc.noise import Standard, standardise
from driftline.compiler.pymc.statements import Writer, call, shape_code
from driftline.compiler.pymc.step import Piece
from driftline.compiler.structure.noise import reads

SERIES = "data.n_series"
_WHOSE = {SERIES: "", "data.n_steps": "[data.step_series]", "data.n_rows": "[data.row_series]"}


class PanelBuilder(Builder):
    """The start has an axis of series, just as the steps and rows have an axis of time."""

    START = SERIES, "[data.first]"
    STEP_START = "data.start[data.step_series]"
    FIRST_ROW = "[data.first_row]"

    def _writer(self, lines: list[str], length: str, given: dict[Node, tuple[str, str]]) -> Writer:
        writer = super()._writer(lines, length, given)
        for node, name in self._own.items():
            writer.scope.pending[node] = (f"{name} here", Code(name + _WHOSE[length], True))
        return writer

    def _by_series(self, lines: list[str]) -> Writer:
        return self._writer(lines, SERIES, self._inputs(self.START[1]))

    def _params(self) -> None:
        self._own: dict[Node, str] = {}
        program, shared = self.program, Writer(self.scope, self.facts, self.model)
        for param, prior in zip(program.params, program.priors, strict=True):
            if param.name in program.fixed:
                continue
            if param.each:
                self._each_param(param, prior)
            else:
                name, dims = repr(self.model.of[param.name]), self._dims(param, False)
                shared.variable(param.name, name, prior.value, prior.distribution, dims)
        for formula in program.derived:
            if not reads([formula.value], set(self._own)):
                shared.line(self._report(shared, formula.variable, formula.value).text)
                continue
            writer = self._by_series(self.lines)
            writer.line(self._own_value(writer, formula.variable, formula.value))

    def _each_param(self, param: Variable, prior: Draw) -> None:
        """Non-centred if its distribution is unknown, which suits series that say little about it.
        Where the path has only one form, the centred one is on offer too."""
        law, name = prior.distribution, self.names.identifier(param.name)
        plain = form = Standard(prior.value, law, prior.value, TRUE)
        unknown = [node for node in law.nodes if self.facts.value(node) is None]
        if unknown and prior.value not in self.facts.turns:
            form = standardise(prior.value, law, self.facts)
        path_forms = {centred for centred, plan in self.forms.items() if plan.step.free}
        if form.noise is prior.value or path_forms or not self.facts.has_density(law):
            self.lines += self._drawn(name, param, form)
        else:
            self.choices = (False, True)
            self.lines += ["if centred:", *indented(self._drawn(name, param, plain))]
            self.lines += ["else:", *indented(self._drawn(name, param, form))]
        self._own[prior.value] = name

    def _drawn(self, name: str, param: Variable, form: Standard) -> list[str]:
        writer, value = self._by_series([]), form.value
        inputs = [u.symbol("input") for u in self.program.inputs if u.value_of == param.name]
        if value is form.noise and not inputs:
            label, dims = repr(self.model.of[param.name]), self._own_dims(param)
            writer.variable(f"{param.name} drawn", label, value, form.distribution, dims)
            return [*writer.scope.lines, f"{name} = {writer.scope.one(value).text}"]
        label = writer.internal(param.name, "noise")
        writer.variable(f"{param.name} noise", label, form.noise, form.distribution)
        writer.require(param.name, form.valid)
        if inputs:
            given, is_set = inputs
            value = where(is_set > 0, given, value)
            if not form.distribution.proper:  # else what goes unread would drift for ever
                unread = where(is_set > 0, -0.5 * form.noise * form.noise, 0.0)
                writer.potential(param.name, "unread", arrays.total(unread))
        text = self._own_value(writer, param, value)
        return [*writer.scope.lines, f"{name} = {text}"]

    def _own_dims(self, variable: Variable) -> str:
        return f"dims={(self.model.series, *self.model.axes[variable.name])!r}"

    def _own_value(self, writer: Writer, variable: Variable, value: Node) -> str:
        text = _for_each(writer.scope.one(value), variable.shape)
        name = repr(self.model.of[variable.name])
        return call("pm.Deterministic", name, text, self._own_dims(variable))

    def _untimed_dims(self, variable: Variable) -> str:
        return self._own_dims(variable)

    def _sized(self, code: Code, piece: Piece) -> Code:
        shape = piece.old.shape
        sized = call("pt.specify_shape", _for_each(code, shape), shape_code(SERIES, shape))
        return Code(sized, True)

    def _only_first(self, piece: Piece) -> str:
        return self.first[piece]

    def _before_steps(self, path: str) -> str:
        return f"{path}[data.previous]"

    def _at_rows(self, path: str) -> str:
        return f"{path}[data.point]"

    def _first_by_step(self, piece: Piece) -> str:
        return f"{self.first[piece]}[data.step_series]"

    def _prepended(self, piece: Piece, rest: str) -> str:
        return f"pt.concatenate([{self.first[piece]}, {rest}])"

    def _accumulated(self, piece: Piece, change: str, rate: str) -> str:
        return call("accumulate_each", "data", self.first[piece], change, rate)

    def _iterated(self, lists: list[str]) -> str:
        return call("iterate_each", "data", "take_step", *lists)

    def _solved(self, solver: str, given: str, first: str, carried: str) -> str:
        return call("solve_each", "data", solver, given, first, carried)

    def _guided(self, name: str, piece: Piece, obs: Variable, guide: list[str]) -> str:
        return call("guided_each", name, "data", self.first[piece], repr(obs.name), *guide)

    def _through_data(self, piece: Piece, obs: Variable) -> str:
        return call("through_each", "data", self.first[piece], repr(obs.name))

    def _summed_out(self, name: str) -> str:
        return call("sum_out_each", name, *self.weights.values(), "data")


def _for_each(code: Code, shape: tuple[int, ...]) -> str:
    if code.timed:
        return code.argument
    return call("pt.broadcast_to", code.argument, shape_code(SERIES, shape))
