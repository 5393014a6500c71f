"""Which options a method reads, so that one it ignores does not pass unnoticed."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from driftline.common.wording import listed
from driftline.inference.core.results import Run
from driftline.inference.registry import FILTERS

_ALWAYS = {"seed", "threads"}
_SELF_CONTAINED = {"odsa": {"max_states", "gate", "levels"}, "nuts": {"draws", "chains"}}


def options_read(task: str, run: Run) -> set[str]:
    if run.method in _SELF_CONTAINED:
        return _ALWAYS | _SELF_CONTAINED[run.method]
    inner = run.details.get("filter", "smc") if task == "fit" else run.method
    read = _ALWAYS | set(FILTERS[inner].options)
    if task == "fit":
        read |= {"filter"}
    if run.draws:
        read |= {"draws", "chains", "replicates"}
    if task == "smooth" and run.paths:
        read |= {"chains"}
    return read - {"replicates"} if run.method == "pmmh" else read


def ignored_notices(given: Collection[str], runs: Sequence[tuple[str, Run]]) -> list[str]:
    """A notice of the `given` options that none of these runs, each with its task, has read."""
    read = {name for task, run in runs for name in options_read(task, run)}
    ignored = [f"--{name.replace('_', '-')}" for name in given if name not in read]
    if not ignored:
        return []
    methods = dict.fromkeys(
        run.method + (f" with {run.details['filter']} inside" if "filter" in run.details else "")
        for _, run in runs
    )
    verb = "has" if len(ignored) == 1 else "have"
    return [f"{listed(ignored)} {verb} no effect on {listed(methods, 'or')} here"]
