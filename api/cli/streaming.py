"""`filter MODEL -`: answer each row of standard input as it arrives."""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping
from typing import Any

from driftline.cli.answers import write
from driftline.commands.checkpoints.stopping import saving_at_the_end
from driftline.common.messages import Messages
from driftline.data.stream import RowStream
from driftline.model import load
from driftline.render.updates import Update
from driftline.scaling import dispatch

# What needs the whole table, by keyword and by flag.
_WHOLE = {
    "outputs": "-o",
    "by": "--by",
    "truth": "--truth",
    "all_steps": "--all-steps",
    "sort": "--sort",
    "scheduler": "--scheduler",
}


def can_stream(keywords: Mapping[str, Any]) -> bool:
    for name, flag in _WHOLE.items():
        if keywords.get(name):
            Messages().note(f"{flag} needs every row, so the answer waits for the input to end")
            return False
    return True


def stream(
    as_json: bool, model: str, data: str, set: Mapping[str, Any], method: str, **keywords: Any
) -> None:
    loaded = load(model, set=set)
    rows = RowStream(loaded.program, data)
    keywords = {name: value for name, value in keywords.items() if name not in _WHOLE}
    online = dispatch.online(loaded, method, None, keywords, rows.reader.name)
    rows.reader, header = online.reader, online.layout.header

    def answer(update: Update) -> None:
        nonlocal header
        if as_json or rows.format == "jsonl":
            write(json.dumps(update.to_dict()) + "\n")
        else:
            write(header + update.csv_line())
            header = ""
        sys.stdout.flush()

    with saving_at_the_end(online.save) as stop:
        for row in rows:
            stop.held = True
            online.take(row, answer)
            stop.release()
        online.close()
    Messages().note(*rows.notices, f"log-likelihood {online.log_likelihood:.4f}")
