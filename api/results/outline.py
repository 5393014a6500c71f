"""The answer to `check`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from driftline.common.messages import Messages
from driftline.common.wording import listed
from driftline.compiler.program import Program, Variable
from driftline.inference import registry
from driftline.inference.description import describe
from driftline.results import formats, text
from driftline.results.showing import Shown

if TYPE_CHECKING:
    from driftline.data.dataset import Dataset


class Outline(Shown):
    """A valid model's `variables`, its `structure` in sentences, and the `methods` of each task.

    `methods[task][name]` is None where the method applies, and otherwise says why it does not.
    `auto[task]` is the method that would be chosen, and the reason.
    """

    command, suffixes = "check", (".json", ".html")

    def __init__(
        self, program: Program, files: Sequence[Path], dataset: Dataset | None, messages: Messages
    ) -> None:
        self._program, self._files = (
            program,
            [*files, *([dataset.path] if dataset and dataset.path else [])],
        )
        self.model = program.source.name
        kinds: dict[str, Sequence[Variable]] = {
            "params": program.free_params,
            "fixed": [param for param in program.params if param.name in program.fixed],
            "derived": [formula.variable for formula in program.derived],
            "states": program.states,
            "outputs": [formula.variable for formula in program.outputs],
            "observations": program.observations,
            "inputs": program.inputs,
        }
        self.variables = {k: {v.name: list(v.shape) for v in vs} for k, vs in kinds.items() if vs}
        self.structure = describe(program)
        self.methods = {
            task: {name: _obstacle(task, name, program) for name in registry.methods_for(task)}
            for task in registry.TASKS
        }
        self.auto = {
            task: {
                "method": (choice := registry.choose(task, "auto", program)).method.name,
                "reason": choice.reason,
            }
            for task, obstacles in self.methods.items()
            if None in obstacles.values()
        }
        self.data = dataset.to_dict() if dataset else None
        self.notices, self.warnings = messages.notices, messages.warnings
        self.warning_codes = messages.warning_codes

    def input_files(self) -> Sequence[Path]:
        return self._files

    def programs(self) -> dict[str, Program]:
        return {self.model: self._program}

    def to_dict(self) -> dict[str, Any]:
        known = {
            k: v for k, v in vars(self).items() if v is not None and k[0] != "_" and k != "call"
        }
        return {"format_version": formats.FORMAT_VERSION, "valid": True, **known}

    def __repr__(self) -> str:
        declared = [
            [kind, ", ".join(f"{name}{shape or ''}" for name, shape in shapes.items())]
            for kind, shapes in self.variables.items()
        ]
        lines = [f"{self.model} is valid", "", text.grid(declared, left=2), "", *self.structure]
        rows = [["command", "methods that apply"]]
        ruled_out: dict[str, dict[str, None]] = {}
        for task, obstacles in self.methods.items():
            usable = [name for name, obstacle in obstacles.items() if obstacle is None]
            rows.append([task, ", ".join(usable) or "none"])
            for name, why in obstacles.items():
                if why:
                    ruled_out.setdefault(why, {})[name if usable else task] = None
        chosen_for: dict[str, list[str]] = {}
        for task, choice in self.auto.items():
            chosen_for.setdefault(choice["reason"], []).append(task)
        lines += ["", text.grid(rows, left=2), ""]
        lines += [
            f"auto takes {self.auto[tasks[0]]['method']} for {listed(tasks)}: {reason}"
            for reason, tasks in chosen_for.items()
        ]
        lines += [f"\nnot {listed(names, 'or')}: {why}" for why, names in ruled_out.items()]
        return "\n".join(lines)


def _obstacle(task: str, method: str, program: Program) -> str | None:
    if task == "fit" and not program.free_params:
        return "there is no free param to fit"
    obstacle = registry.methods_for(task)[method].obstacle(program)
    return None if obstacle is None else str(obstacle)
