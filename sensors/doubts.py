"""The warnings that come with a front end's answer. docs/sensors.md explains each code."""

from __future__ import annotations

from collections.abc import Iterable

from driftline.common.concerns import Concern


class Warnings(list[str]):
    """A list of the warnings as text, which also has their `concerns` and `codes`."""

    def __init__(self, concerns: Iterable[Concern] = ()) -> None:
        self.concerns = list(concerns)
        super().__init__(map(str, self.concerns))

    @property
    def codes(self) -> list[str]:
        return [concern.code for concern in self.concerns]
