"""Read every series of a table, without running any."""

from __future__ import annotations

import dataclasses
from typing import Any

from driftline.common.errors import DataError
from driftline.common.wording import listed, quoted
from driftline.data.dataset import Dataset
from driftline.data.groups import read_groups
from driftline.questions import Question, plain_data


def first_of_sound_series(question: Question, data: Any, by: str) -> Dataset:
    """The first series, with the warnings of all. It is an error if any cannot be read."""
    groups = read_groups(question.program, plain_data(data), by, **question.request.reading)
    sound = {label: read for label, read in groups.items() if isinstance(read, Dataset)}
    for label, error in groups.items():
        if isinstance(error, DataError):
            others = [quoted(name) for name in groups if name not in sound and name != label]
            more = f"; {listed(others[:8])} cannot be read either" if others else ""
            raise DataError(f"{by} {quoted(label)}: {error.message}{more}", error.span, error.hint)
    label, first = next(iter(sound.items()))
    return dataclasses.replace(
        first,
        notices=[
            f"{len(sound):,} series by {quoted(by)}, the first {quoted(label)}",
            *first.notices,
        ],
        concerns=[
            concern._replace(message=f"{by} {quoted(name)}: {concern.message}")
            for name, dataset in sound.items()
            for concern in dataset.concerns
        ],
    )
