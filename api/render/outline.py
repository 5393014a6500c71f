"""The answer to `check`."""

from __future__ import annotations

from driftline.common.wording import listed
from driftline.render import text
from driftline.render.report.contents import Answer, Section
from driftline.render.result import Result
from driftline.render.tables import Columns, by_key


class Outline(Result):
    """A valid model's `variables`, its `structure` in sentences, and the `methods` of each task.

    `methods[task][name]` is None where the method applies, and otherwise says why it does not.
    `auto[task]` is the method that would be chosen, and the reason.
    """

    suffixes = (".json", ".html")

    def _declared(self) -> list[list[str]]:
        return [
            [kind, ", ".join(f"{name}{shape or ''}" for name, shape in shapes.items())]
            for kind, shapes in self.variables.items()
        ]

    def _text(self) -> str:
        declared = text.grid(self._declared(), left=2)
        lines = [f"{self.model} is valid", "", declared, "", *self.structure]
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

    def columns(self, as_text: bool = False) -> Columns:
        return by_key([{"kind": kind, "names": names} for kind, names in self._declared()])

    def answer(self) -> Answer:
        return Answer("The model is valid.", self.structure, [self.columns()])

    def sections(self) -> list[Section]:
        lines = [
            {"command": task, "method": name, "applies": f"no: {why}" if why else "yes"}
            for task, obstacles in self.methods.items()
            for name, why in obstacles.items()
        ]
        chosen = [{"command": task, **auto} for task, auto in self.auto.items()]
        words = "What auto takes for each command, and then every method."
        return [Section("Methods", words, tables=[by_key(chosen), by_key(lines)])]
