"""`filter MODEL -`: answer each row of standard input as it arrives."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from driftline import requests
from driftline.cli.console import printable, write
from driftline.commands.checkpoints.stopping import saving_at_the_end
from driftline.commands.stream import OnlineFilter
from driftline.common.errors import DriftlineError, UsageError
from driftline.common.messages import Messages
from driftline.data.readers.sources import source_name
from driftline.data.streams.pipe import RowStream
from driftline.data.streams.rows import Row
from driftline.model import load
from driftline.render.updates import Update

# What needs the whole table, by keyword and by flag.
_WHOLE = {
    "outputs": "-o",
    "by": "--by",
    "truth": "--truth",
    "all_steps": "--all-steps",
    "sort": "--sort",
    "covariance": "--covariance",
    "quantiles": "--quantiles",
    "params": "--params",
    "scheduler": "--scheduler",
}


def can_stream(keywords: Mapping[str, Any]) -> bool:
    for name, flag in _WHOLE.items():
        if keywords.get(name):
            Messages().note(f"{flag} needs every row, so the answer waits for the input to end")
            return False
    return True


def stream(as_json: bool, model: str, data: str, residuals: bool | None, **keywords: Any) -> None:
    if residuals:
        raise UsageError("--residuals needs a whole table", hint="give a file, or add -o")
    if keywords.pop("time_limit") is not None:
        hint = "leave it out; a stream answers each row as it comes, and stops with its input"
        raise UsageError("a stream takes no --time-limit", hint=hint)
    loaded = load(model, set=keywords.pop("set"))
    request = requests.Stream.of(**{k: v for k, v in keywords.items() if k not in _WHOLE})
    online = OnlineFilter(loaded, request, source_name(data))
    try:
        _answer_rows(online, data, as_json)
    finally:
        online.release()


def _answer_rows(online: OnlineFilter, source: str, as_json: bool) -> None:
    """Rows that have already arrived are taken together. None waits for one that has not."""
    header, arrived = online.layout.header, list[Row]()

    def answer(updates: list[Update]) -> None:
        nonlocal header
        if as_json or rows.format == "jsonl":
            write("".join([update.json_line() for update in updates]))
        elif updates:
            write(printable(header + "".join([update.csv_line() for update in updates])))
            header = ""

    def catch_up() -> None:
        nonlocal arrived
        if arrived:
            batch, arrived, stop.held = arrived, [], True
            online.take(batch, answer)
            stop.release()

    rows = RowStream(online.reader, source, before_waiting=catch_up)
    with saving_at_the_end(online.save) as stop:
        try:
            for row in rows:
                arrived.append(row)
                if len(arrived) >= online.room:
                    catch_up()
        except DriftlineError:
            catch_up()  # the rows before a bad one
            raise
        catch_up()
        online.close()
    Messages().note(*rows.notices, f"log-likelihood {online.log_likelihood:.4f}")
