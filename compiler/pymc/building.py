"""The body of a script's `build_model`."""

from __future__ import annotations

from dataclasses import replace

from driftline.compiler.distributions import Distribution, Support
from driftline.compiler.ir.columns import split_columns
from driftline.compiler.ir.graph import Node, concat, is_literal, positions, symbol, take
from driftline.compiler.ir.program import LEAVES_ROW, START, Program, Variable
from driftline.compiler.ir.traversal import substitute, symbols_in
from driftline.compiler.pymc.branching import Terms, branches
from driftline.compiler.pymc.expressions import Code, Scope, constant
from driftline.compiler.pymc.facts import Facts, is_hidden
from driftline.compiler.pymc.guides import find_direct_obs
from driftline.compiler.pymc.linear import has_valid_scale, split_linear
from driftline.compiler.pymc.names import ModelNames, Names
from driftline.compiler.pymc.plan import Plan, plan_paths
from driftline.compiler.pymc.solutions import Solvers, Trajectory, solves_in
from driftline.compiler.pymc.statements import Writer, call, shape_code, unmet_readings
from driftline.compiler.pymc.step import KEEPS_COUNT, Free, Piece, assembled, whole_densities
from driftline.compiler.pymc.summing import continuous_draws, split_whole
from driftline.compiler.structure.angles import find_periods


def indented(lines: list[str]) -> list[str]:
    return [f"    {line}" if line else "" for line in lines]


class Builder:
    """Writes `constants`, and the `lines` that go inside `with pm.Model(...)`.

    `choices` are the values of `centred` that give different models, the default first.
    """

    START = "", "[0]"  # the length of the start's first axis, if any, and where its inputs are
    STEP_START = "np.full(data.n_steps, data.start)"
    FIRST_ROW = "[0]"

    def __init__(self, program: Program, names: Names) -> None:
        self.names, self.model = names, ModelNames(program)
        self.untimed = {*program.params, *(formula.variable for formula in program.derived)}
        self.untimed |= {output.variable for output in program.outputs if output.variable.each}
        program, chain = split_whole(program)
        program, self.linear = (program, None) if chain else split_linear(program)
        self.program, self.chain = program, chain
        self.facts, self.scope = Facts(program, chain), Scope(names, dict(program.names))
        self.pieces, self.forms, self.guides = plan_paths(
            program, chain, self.facts, self.scope.labels
        )
        self.choices = tuple(self.forms)
        self.solvers = Solvers(names, self.facts)
        self.weights = {
            block: names.identifier(f"{block} branches") for block in ("init", "step", "observe")
        }
        self.moments = {block: names.identifier(f"{block} moments") for block in self.weights}
        for node, value in program.known.items():
            self.scope.ready[node] = self.scope.assign(node.attr.name, Code(constant(value)))
        self.constants, self.scope.lines = self.scope.lines, []
        self.lines = self.scope.lines
        self.paths = {piece: names.identifier(f"{piece.label} path") for piece in self.pieces}
        self._params()
        self.first = self._first_state()
        self._paths()
        self._rows()

    def _writer(self, lines: list[str], length: str, given: dict[Node, tuple[str, str]]) -> Writer:
        """A writer whose symbols for time and inputs stand for the given data."""
        scope = self.scope.branch(lines)
        for node, (wish, text) in given.items():
            scope.pending[node] = (wish, Code(f"real({text})", bool(length)))
        return Writer(scope, self.facts, self.model, length)

    def _terms(self, writer: Writer, block: str) -> Terms:
        stage = getattr(self.chain, block) if self.chain else None
        terms = Terms(writer, stage, self.weights[block])
        if block != "step":  # where they are among the plan's
            terms.densities += whole_densities(stage)
        return terms

    def _inputs(self, rows: str, arriving: bool = False) -> dict[Node, tuple[str, str]]:
        return {
            u.symbol("next_input" if arriving else "input"): (
                u.name + "'" * arriving,
                f"data.{'along' if rows else 'values'}[{u.name!r}]{rows}",
            )
            for u in self.program.inputs
        }

    def _dims(self, variable: Variable, timed: bool) -> str:
        dims = self.model.dims(variable, timed)
        return f"dims={dims!r}" if dims else ""

    # From here to `_report` is the code that depends on how the path is laid out.

    def _untimed_dims(self, variable: Variable) -> str:
        return self._dims(variable, False)

    def _sized(self, code: Code, piece: Piece) -> Code:
        """Tell PyTensor the first state's shape, which it cannot always infer."""
        shape = piece.old.shape
        return Code(call("pt.specify_shape", code.argument, repr(shape))) if shape else code

    def _only_first(self, piece: Piece) -> str:
        return f"{self.first[piece]}[None]"

    def _before_steps(self, path: str) -> str:
        return f"{path}[:-1]"

    def _at_rows(self, path: str) -> str:
        return call("at_rows", path, "data.point")

    def _first_by_step(self, piece: Piece) -> str:
        return self.first[piece]

    def _prepended(self, piece: Piece, rest: str) -> str:
        return call("prepend", self.first[piece], rest)

    def _accumulated(self, piece: Piece, change: str, rate: str) -> str:
        return call("accumulate", self.first[piece], change, "data.n_steps", rate)

    def _iterated(self, lists: list[str]) -> str:
        return call("iterate", "take_step", *lists, "data.n_steps")

    def _solved(self, solver: str, given: str, first: str, carried: str) -> str:
        return call(f"{solver}.steps", given, "data.n_steps", first, carried)

    def _guided(self, name: str, piece: Piece, obs: Variable, guide: list[str]) -> str:
        seen = f"data.values[{obs.name!r}]"
        return call("free_guided", name, self.first[piece], seen, "data.point", *guide)

    def _through_data(self, piece: Piece, obs: Variable) -> str:
        through = "through_angles" if obs.name in find_periods(self.program) else "through_data"
        return call(through, self.first[piece], f"data.values[{obs.name!r}]", "data.point")

    def _summed_out(self, name: str) -> str:
        return call("sum_out", name, *self.weights.values(), "data.point")

    def _report(self, writer: Writer, variable: Variable, value: Node) -> Code:
        code, timed = writer.scope.one(value), bool(writer.length)
        text = code.argument
        if timed and not code.timed:
            text = call("pt.broadcast_to", text, shape_code(writer.length, variable.shape))
        name = repr(self.model.of[variable.name])
        if timed and variable in self.untimed:  # a param that was made a state to sum it out
            rows = writer.scope.assign(f"{variable.name} rows", Code(text, True))
            dims = self._untimed_dims(variable)
            writer.line(call("pm.Deterministic", name, rows.text + self.FIRST_ROW, dims))
            return rows
        return Code(call("pm.Deterministic", name, text, self._dims(variable, timed)), timed)

    def _params(self) -> None:
        writer = Writer(self.scope, self.facts, self.model)
        for param, prior in zip(self.program.params, self.program.priors, strict=True):
            if param.name not in self.program.fixed:
                name, dims = repr(self.model.of[param.name]), self._dims(param, False)
                writer.variable(param.name, name, prior.value, prior.distribution, dims)
        for formula in self.program.derived:
            writer.line(self._report(writer, formula.variable, formula.value).text)

    def _first_state(self) -> dict[Piece, str]:
        length, rows = self.START
        given = {symbol("time"): ("start", "data.start"), **self._inputs(rows)}
        writer = self._writer(self.lines, length, given)
        if self.pieces or self.chain or self.linear:
            self.lines += ["", "# The state at the start time."]
        terms = self._terms(writer, "init")
        terms.hidden(continuous_draws(self.program.init), "init")
        terms.finish(self.scope)
        self._moments(writer, "init")
        codes = writer.scope.write([piece.first for piece in self.pieces])
        return {
            piece: writer.scope.assign(f"{piece.label} first", self._sized(code, piece)).text
            for piece, code in zip(self.pieces, codes, strict=True)
        }

    def _moments(self, writer: Writer, block: str) -> None:
        if self.linear is None:
            return
        *parts, draws = getattr(self.linear, block)
        if block != "init":
            kept = [
                KEEPS_COUNT if s.counter else 1.0 for s in self.linear.states for _ in range(s.size)
            ]
            parts[1] *= concat(kept)
        known = {s.symbol("state"): assembled(s, self.pieces) for s in self.program.states}
        parts = substitute(parts, known)
        if block == "step":
            self.solvers.every_step(writer, parts)
        codes = ", ".join(code.argument for code in writer.scope.write(parts))
        writer.line(f"{self.moments[block]} = [{codes}]")
        for draw in draws:
            valid = substitute([has_valid_scale(draw, self.facts)], known)[0]
            if not is_hidden(*(set(symbols_in([valid])) - {piece.old for piece in self.pieces})):
                writer.require(draw.label, valid)

    def _linear_states(self, writer: Writer) -> None:
        if self.linear is None:
            return
        self._moments(writer, "observe")
        scope, states = writer.scope, self.linear.states
        obs = repr([variable.name for variable in self.program.observations])
        joint = symbol("state", "linear states", (sum(state.size for state in states),))
        sizes = f"n={joint.size}", f"flats={self.linear.flats}"
        name = writer.internal("linear", "states")
        path = call("integrate_out", name, "data", obs, *self.moments.values(), *sizes)
        scope.ready[joint] = scope.assign("linear states", Code(path, True))
        for state, index in split_columns(states, positions((1, joint.size))).items():
            held = take(joint, index[0])
            code = self._report(writer, state, held * KEEPS_COUNT if state.counter else held)
            scope.ready[state.symbol("state")] = scope.assign(state.name, code)

    def _paths(self) -> None:
        if not (self.pieces or self.chain or self.linear):
            return
        self.lines += ["", "# The state at the start and after each step.", "if data.n_steps == 0:"]
        self.lines += indented([f"{self.paths[p]} = {self._only_first(p)}" for p in self.pieces])
        if self.chain:
            self.lines += indented([f"{self.weights['step']} = {branches(self.chain.step, '1')}"])
        if self.linear:
            self.lines += indented([f"{self.moments['step']} = None"])
        if len(self.forms) > 1:
            self.lines += ["elif centred:", *indented(self._path(self.forms[True]))]
        self.lines += ["else:", *indented(self._path(self.forms[min(self.forms)]))]

    def _path(self, plan: Plan) -> list[str]:
        given = {
            symbol("time"): ("t", "data.departure"),
            symbol("next_time"): ("t'", "data.arrival"),
            symbol("dt"): ("dt", "data.dt"),
            START: ("start", self.STEP_START),
            LEAVES_ROW: ("leaves_row", "data.leaves_row"),
            KEEPS_COUNT: ("keeps_count", "data.step_keeps_count"),
            **self._inputs("[data.departure_row]"),
            **self._inputs("[data.arrival_row]", arriving=True),
        }
        writer = self._writer([], "data.n_steps", given)
        scope = writer.scope
        for piece, path in self.paths.items():
            scope.pending[piece.old] = (f"{piece.label} old", Code(self._before_steps(path), True))
        for piece, free in plan.step.free.items():
            code = self._free_path(writer, piece, free)
            new = scope.ready[piece.new] = scope.assign(f"{piece.label} new", code)
            writer.line(f"{self.paths[piece]} = {self._prepended(piece, new.text)}")
        for label, value, law in plan.noises:
            name, wish = writer.internal(label, "noise"), f"{label} noise"
            if isinstance(law, Distribution):
                writer.variable(wish, name, value, law)
            else:
                scope.ready[value] = scope.assign(wish, writer.flat(name, value.shape, law))
        for part in plan.sums:
            if isinstance(part, Trajectory):
                self._trajectory(writer, part)
                continue
            piece, rate, change = part
            self.solvers.every_step(writer, [change])
            added = scope.one(change).argument
            if is_literal(rate, 0):
                shape = shape_code(writer.length, piece.new.shape)
                text = self._prepended(piece, call("pt.broadcast_to", added, shape))
            else:
                slope = scope.one(rate).aligned(piece.new.ndim - rate.ndim)
                decay = "" if is_literal(rate, 1) else f"rate={slope.argument}"
                text = self._accumulated(piece, added, decay)
            writer.line(f"{self.paths[piece]} = {text}")
        if plan.step.values:
            self._scan(writer, plan.step.values)
        self.solvers.every_step(writer, plan.step.arguments)
        terms = self._terms(writer, "step")
        for term in plan.step.densities:
            terms.density(term)
        for label, node in plan.step.jacobians:
            terms.jacobian(label, node)
        for label, node in plan.step.conditions:
            terms.require(label, node)
        terms.finish(self.scope)
        self._moments(writer, "step")
        return scope.lines

    def _free_path(self, writer: Writer, piece: Piece, free: Free) -> Code:
        name, first = writer.internal(piece.label, "path"), self._first_by_step(piece)
        near = f"near={first}"
        if guide := self.guides.get(piece):
            given = [
                f"{key}={writer.scope.one(node).aligned(piece.new.ndim - node.ndim).argument}"
                for key, node in guide.arguments.items()
            ]
            return Code(self._guided(name, piece, guide.obs, given), True)
        unbounded = free.support in (Support(), Support(circular=True))
        if unbounded and (obs := find_direct_obs(self.program, piece)):
            near = f"near={self._through_data(piece, obs)}"
        shape = shape_code(writer.length, piece.new.shape)
        if free.proportional and free.support == Support():
            return Code(call("free_proportional", name, shape, first, near), True)
        if free.support == Support() and self.facts.turns.keys() & symbols_in([piece.first]):
            return Code(call("free_from", name, shape, first, near), True)
        return writer.flat(name, piece.new.shape, free.support, near)

    def _trajectory(self, writer: Writer, trajectory: Trajectory) -> None:
        first = {piece: Code(name, bool(self.START[0])) for piece, name in self.first.items()}
        self.solvers.whole_path(writer, trajectory, first, self._solved)
        for piece, value in trajectory.values.items():
            new = writer.scope.one(value).text
            writer.line(f"{self.paths[piece]} = {self._prepended(piece, new)}")

    def _scan(self, writer: Writer, values: dict[Piece, Node]) -> None:
        own = {piece.old: self.names.identifier(f"{piece.label} now") for piece in values}
        known = self.facts.known
        passed = [n for n in symbols_in(values.values()) if n not in own and n not in known]
        outer = dict(zip(passed, writer.scope.write(passed), strict=True))
        timed = [code.text for code in outer.values() if code.timed]
        fixed = [code.text for code in outer.values() if not code.timed]
        inner = replace(writer.scope, lines=[], pending={})
        inner.ready = {node: Code(code.text) for node, code in outer.items()}
        inner.ready |= {node: self.scope.ready[node] for node in known}
        inner.ready |= {node: Code(name) for node, name in own.items()}
        inner.labels.update({value: f"{piece.label}'" for piece, value in values.items()})
        self.solvers.one_step(inner, values.values())
        results = [code.argument for code in inner.write(list(values.values()))]
        body = [*inner.lines, f"return [{', '.join(results)}]"]
        header = f"def {call('take_step', *timed, *own.values(), *fixed)}:"
        writer.scope.lines += ["", header, *indented(body), ""]
        lists = [
            f"[{', '.join(items)}]" for items in ([self.first[p] for p in values], timed, fixed)
        ]
        targets = ", ".join(self.paths[piece] for piece in values)
        writer.line(f"[{targets}] = {self._iterated(lists)}")
        for piece, value in values.items():
            if solves_in([value]):
                path, name = self.paths[piece], writer.internal(piece.label, "solved")
                writer.line(f"{path} = {call('solved', name, path)}")

    def _rows(self) -> None:
        given = {
            symbol("time"): ("t", "data.time"),
            KEEPS_COUNT: ("keeps_count", "data.row_keeps_count"),
            **self._inputs(""),
        }
        writer = self._writer(self.lines, "data.n_rows", given)
        scope = writer.scope
        self.lines += ["", "# The rows of data."]
        for piece, path in self.paths.items():
            scope.ready[piece.old] = Code(self._at_rows(path), True)
        for state in self.program.states:
            code = self._report(writer, state, assembled(state, self.pieces))
            scope.ready[state.symbol("state")] = scope.assign(state.name, code)
        terms, draws = self._terms(writer, "observe"), self.program.observe.draws
        hidden = continuous_draws(self.program.observe)
        for draw in draws:
            if draw.observed:
                terms.observation(draw)
            elif draw in hidden:
                terms.hidden([draw], "local")
        for draw, _, unmet in unmet_readings(draws):
            writer.require(draw.label, ~unmet)
        terms.finish(self.scope)
        self._finite_states(writer)
        self._linear_states(writer)
        for output in self.program.outputs:
            writer.line(self._report(writer, output.variable, output.value).text)

    def _finite_states(self, writer: Writer) -> None:
        if self.chain is None:
            return
        scope, name = writer.scope, writer.internal("whole", "numbers")
        joint = scope.assign("joint state", Code(self._summed_out(name), True)).text
        for state, values in self.chain.states.items():
            held = symbol("state", f"{state.name} held", state.shape)
            scope.ready[held] = Code(f"{constant(values)}[{joint}]", True)
            code = self._report(writer, state, held * KEEPS_COUNT if state.counter else held)
            scope.ready[state.symbol("state")] = scope.assign(state.name, code)
