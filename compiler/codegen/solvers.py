"""Write the kernels that the solver of differential equations calls, once for each system."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from driftline.compiler.codegen.kernel import Body, KernelWriter, Solver, function_source
from driftline.compiler.codegen.memory import Place, Pool, lay_out
from driftline.compiler.codegen.roll import roll
from driftline.compiler.codegen.unroll import unroll
from driftline.compiler.ir.graph import Node, literal, number
from driftline.compiler.ir.traversal import substitute
from driftline.compiler.ode.stepping import CLOCK, Stepping
from driftline.compiler.ode.system import MOST_STEPS, TIME, System
from driftline.compiler.runtime import GROUP, LANES
from driftline.compiler.runtime.accuracy import LOCAL_SHARE


class Solvers:
    """`functions` is the source of the kernels, which belongs ahead of those that use them."""

    def __init__(self, pool: Pool, rolls: bool) -> None:
        self._pool, self._rolls = pool, rolls
        self._solvers: dict[tuple[System, tuple[bool, ...]], Solver] = {}
        self.functions: list[str] = []

    def __call__(self, node: Node, varying: Sequence[bool]) -> Solver:
        """For a `solve` node, given which of its held arguments differ between lanes."""
        system: System = node.attr
        # Const matrices are read where they lie, and their zeros drop out.
        pairs = zip(system.held, node.args[3:], strict=True)
        known = {name: arg for name, arg in pairs if arg.ndim > 1 and arg in self._pool.constants}
        (rates,) = substitute([system.rates], known)
        key = System(rates, system.held, system.tolerance), tuple(varying)
        if key not in self._solvers:
            self._solvers[key] = self._write(*key, unread=set(known))
        return self._solvers[key]

    def _write(self, system: System, varying: Sequence[bool], unread: set[Node]) -> Solver:
        held = [pair for pair in zip(system.held, varying, strict=True) if pair[0] not in unread]
        own = [*CLOCK, *(name for name, differs in held if differs)]
        shared = [name for name, differs in held if not differs]
        places = lay_out("now", own, True) | lay_out("theta", shared, False)
        if self._rolls:
            (rates,), joined = roll([[system.rates]], places.get)
            system, places = replace(system, rates=rates), places | joined
        stepping, size = Stepping(system), system.state.size
        _, modes, reach = stepping.switches
        track, unfinished = stepping.attempt()
        kernels = [
            ("attempt", "Try an explicit step.", stepping.track, track, unfinished),
            (
                "linearise",
                "Rates and slopes.",
                stepping.point,
                stepping.linearisation(),
                literal(0),
            ),
        ]
        if modes.size:
            kernels.append(("probe", "Look for a switch.", [TIME], [reach, modes], literal(0)))
        addresses, work_size = [], 0
        for job, summary, given, outputs, counted in kernels:
            name = f"ode_{job}_{len(self._solvers)}"
            writer = self._writer(outputs, counted, places | lay_out("x", given, True))
            self.functions.append(f"@callback\n{function_source(name, summary, writer.lines())}")
            addresses.append(f"address_of({name})")
            work_size = max(work_size, writer.work_size)
        if not modes.size:
            addresses.append("0")
        facts = (
            size,
            modes.size,
            int(stepping.reads_time),
            MOST_STEPS,
            system.tolerance * LOCAL_SHARE,
        )
        return Solver(
            arguments=", ".join([*addresses, *map(repr, facts)]),
            given=tuple(places.get(name) for name in (*CLOCK[:2], *system.held)),
            clock_rows=sum(name.size for name in own),
            spare_rows=max(5 * size + 3, 2 * modes.size + 3),
            shared_size=sum(name.size for name in shared),
            work_size=work_size,
        )

    def _writer(
        self, outputs: Sequence[Node], counted: Node, places: Mapping[Node, Place]
    ) -> KernelWriter:
        """A kernel that returns the number of lanes where `counted` holds."""
        roots = [number(node) for node in (*outputs, counted)]
        small = unroll(roots, self._pool.constants)
        *results, count = (small[root] for root in roots)
        return KernelWriter(
            Body(results, None, count, {}, stride=GROUP + LANES), places, self._pool, self
        )
