"""`check`: the model's structure, how any data would be read, and whether the priors cover them."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

from driftline import requests
from driftline.commands import recording
from driftline.commands.checked_model import CheckedModel
from driftline.commands.finishing import finished
from driftline.common.errors import DataError
from driftline.common.messages import Messages
from driftline.common.options import Reading
from driftline.common.wording import listed, quoted
from driftline.compiler.transforms.past import fully_read
from driftline.render.outline import Outline

if TYPE_CHECKING:
    from driftline.data.dataset import Dataset


def check(model: CheckedModel, request: requests.Check) -> Outline:
    program, dataset, messages = model.program_with(request.set), None, Messages()
    if request.data is None:
        if program.if_fully_read:
            messages.note(
                "step reads an obs, and empty cells may call for other methods than these"
            )
        program = fully_read(program)
    else:
        from driftline.commands.tables import read_series, suited

        series = read_series(program, request.data, request.part(Reading), request.by)
        dataset, program = _first_of(series, request.by), suited(program, series.values())
        messages.note(*dataset.notices)
        messages.warn(dataset.concerns)
    return finished(recording.outline(program, model.files, dataset, messages), model, request)


def _first_of(series: Mapping[str, Dataset | DataError], by: str | None) -> Dataset:
    """The first series, with the warnings of all. It is an error if any cannot be read."""
    sound = {label: read for label, read in series.items() if not isinstance(read, DataError)}
    for label, error in series.items():
        if isinstance(error, DataError):
            others = [quoted(name) for name in series if name not in sound and name != label]
            more = f"; {listed(others[:8])} cannot be read either" if others else ""
            raise DataError(f"{by} {quoted(label)}: {error.message}{more}", error.span, error.hint)
    label, first = next(iter(sound.items()))
    if by is None:
        return first
    opening = f"{len(sound):,} series by {quoted(by)}, the first {quoted(label)}"
    concerns = [c.about(f"{by} {quoted(name)}") for name, s in sound.items() for c in s.concerns]
    return dataclasses.replace(first, notices=[opening, *first.notices], concerns=concerns)
