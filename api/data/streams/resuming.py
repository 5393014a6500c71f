"""A row reader that a checkpoint can hold, and that sees where a resumed stream starts."""

from __future__ import annotations

import hashlib
import struct
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import asdict, fields, replace

from driftline.common.concerns import Concern
from driftline.common.options import Reading
from driftline.compiler.ir.program import Program
from driftline.data.streams.rows import Past, Row, RowReader
from driftline.data.time.row_timer import RowTimer
from driftline.inference.core.snapshots import Snapshot, refusal, require_like, restoring


class ResumableReader(RowReader):
    """A resumed stream may carry on with new rows, or begin again at its first time.

    In that case `owed` rows must come again as they were, and are not to be filtered.
    """

    def __init__(self, program: Program, reading: Reading, name: str, saved: Snapshot | None):
        super().__init__(program, reading, name)
        self._saved, self._unsettled, self.owed = saved, saved is not None, 0
        self._first: list[str] = []
        self._accepted, self._count, self._digest = self._past, 0, b""
        if saved is not None:
            require_like(saved, self.snapshot())

    def _row(self, cells: Sequence[str], line: int | None) -> Row:
        if self._past.rows:
            return super()._row(cells, line)
        with restoring() if self._saved else nullcontext():
            return self._first_row(cells, line)

    def _first_row(self, cells: Sequence[str], line: int | None) -> Row:
        if self._saved and self._choice.guessed and not self._saved["time_headers"]:
            self._times = []  # the saved rows were numbered, so these are too
        opening = [cells[at].strip() for at in self._times or range(len(cells))]
        if not (self._unsettled and (saved := self._saved)):
            self._first = opening
            return super()._row(cells, line)
        kept = {field.name: saved[field.name] for field in fields(Past)}
        kept["timer"] = RowTimer.restored(saved["timer"])
        past = Past(**kept)
        digest, count = bytes.fromhex(saved["digest"]), saved["count"]
        if bool(self._times) != bool(past.time_headers) or len(self._times) > len(saved["first"]):
            raise refusal("its stream had other time columns")
        self._unsettled, self._first = False, saved["first"]
        if opening == self._first and self._times:
            self.owed = past.rows
            return super()._row(cells, line)
        self._past = self._accepted = past
        self._count, self._digest = count, digest
        self._given += self._count
        row = super()._row(cells, line)
        if opening != self._first:
            return row
        doubt = Concern(
            "stream-repeats",
            "The stream begins as the saved one did, but with no time column its rows are taken "
            f"to follow the {past.rows:,} in the checkpoint.",
            "If they are the same rows again, give the file's name or add a time column.",
        )
        return replace(row, concerns=[*row.concerns, doubt])

    def reject(self) -> None:
        """Forget the rows that have been read but not accepted."""
        self._past = self._accepted

    def accept(self, row: Row) -> bool:
        """Count the next of the rows that have been read, and say whether it is new."""
        self._accepted, self._count = row.past, row.number
        numbers = struct.pack("<dq", row.time, row.steps) + row.observations.tobytes()
        self._digest = hashlib.sha256(self._digest + numbers + row.inputs.tobytes()).digest()
        if not (self.owed and self._saved):
            return True
        if self.owed == 1 and self._digest.hex() != self._saved["digest"]:
            raise refusal(f"the {self._saved['rows']:,} rows that it has taken have changed")
        self.owed -= 1
        return False

    def snapshot(self) -> Snapshot:
        """The fields of `Past`, the `count` of rows given, their `digest`, and the `first` time."""
        identity = {"count": self._count, "digest": self._digest.hex(), "first": self._first}
        return asdict(self._accepted) | identity
