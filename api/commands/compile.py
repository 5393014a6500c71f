"""The code that a method runs, for the user to read."""

from __future__ import annotations

from driftline import runs
from driftline.common.errors import UsageError
from driftline.common.wording import quoted
from driftline.compiler.program import Program
from driftline.inference.registry import FILTERS, METHODS, choose, integrate_out, kernel_source

TARGETS = ("numba", "pymc")
LISTED = tuple(dict.fromkeys(name for names in METHODS.values() for name in names))


def default_target(method: str) -> str:
    return "pymc" if method == "nuts" else "numba"


def listing(program: Program, target: str | None, method: str) -> str:
    target = default_target(method) if target is None else target
    if target not in TARGETS:
        raise UsageError(f"there is no target {quoted(str(target))}", hint="use numba or pymc")
    if method not in ("auto", *LISTED):
        raise UsageError(
            f"there is no method {quoted(str(method))}", hint=runs.choices(method, LISTED)
        )
    if method != "auto" and target != default_target(method):
        raise UsageError(f"{method} runs on {default_target(method)}", hint="leave out --target")
    if target == "pymc":
        from driftline.compiler.pymc.script import pymc_script

        return pymc_script(program)
    if method in FILTERS or method in METHODS["smooth"]:
        runs.require_method("filter" if method in FILTERS else "smooth", method, program)
        return kernel_source(integrate_out(method, program), method)
    inner = choose("filter", program)[0]
    # The methods of fit run that filter at one value of every param.
    return kernel_source(integrate_out(inner, program) if method == "auto" else program, inner)
