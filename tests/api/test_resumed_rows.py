"""A stream's reader carries on from its snapshot, and from one in format 1, as if never stopped."""

import io
import json
from pathlib import Path

import pytest

from driftline.commands.checkpoints.migration import reader_from_format_1
from driftline.common.options import Reading
from driftline.data.streams.pipe import RowStream
from driftline.data.streams.resuming import ResumableReader

from support.tables import walk

# The first release wrote each `saved` after some of its `lines`.
CASES = json.loads((Path(__file__).parent / "stored" / "stream-readers-v1.json").read_text())


def feed(case, lines, saved=None):
    """What is new in some lines, and the snapshot after them."""
    reading = Reading(timezone=case["timezone"])
    reader = ResumableReader(walk(case["declarations"]), reading, "the data", saved)
    stream = RowStream(reader, io.StringIO("\n".join([case["lines"][0], *lines])))
    rows = [row for row in stream if reader.accept(row)]
    return rows, json.loads(json.dumps(reader.snapshot()))


def described(rows):
    return [
        (
            *(row.number, row.time, row.start, row.steps, row.stamp),
            *(row.observations.tolist(), row.inputs.tolist()),
            [(concern.code, concern.remedy) for concern in row.concerns],
        )
        for row in rows
    ]


def names(value, above=""):
    if isinstance(value, list):
        return {name for item in value for name in names(item, above)}
    if isinstance(value, dict) and above not in (".marks", ".ranges"):
        return {name for key, item in value.items() for name in names(item, f"{above}.{key}")}
    return {above}


@pytest.mark.parametrize("migrated", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_a_resumed_reader_gives_the_rows_of_an_unbroken_one(name, migrated):
    case = CASES[name]
    lines, taken = case["lines"][1:], case["saved"]["rows"]
    whole, end = feed(case, lines)
    _, own = feed(case, lines[:taken])
    saved = reader_from_format_1(case["saved"]) if migrated else own
    assert names(saved) == names(own)
    for again in [lines[taken:]] if name == "no time" else [lines[taken:], lines]:
        rest, last = feed(case, again, json.loads(json.dumps(saved)))
        assert described(rest) == described(whole[taken:])
        assert last["digest"] == end["digest"]


def test_the_names_in_a_snapshot_are_those_of_format_2():
    """To change one, raise the checkpoint's version and write a migration."""
    case = CASES["months with no unit"]
    expected = {
        "": "rows count digest first marks ranges time_headers",
        ".timer": "instant instant_gap times leapt in_leap working_day",
        ".timer.dates": "parts form orders zoned period weeks guessed_weeks",
        ".timer.stopwatches": "unit local instant aligned earliest_day latest_day lost",
        ".timer.stepper": "first last reached decimals off_grid start",
        ".timer.evenness": "unit usual shortest longest largest decimals even",
    }
    _, saved = feed(case, case["lines"][1:3])
    assert saved.pop("told") == saved["timer"].pop("withheld") == []
    assert names(saved) == {f"{at}.{key}" for at, keys in expected.items() for key in keys.split()}


@pytest.mark.parametrize(("lines", "codes"), [(["5", "6"], ["stream-repeats"]), (["7", "5"], [])])
def test_rows_with_no_time_that_begin_as_before_get_a_warning(lines, codes):
    _, saved = feed(CASES["no time"], ["5", "6"])
    rows, _ = feed(CASES["no time"], lines, saved)
    assert [row.number for row in rows] == [3, 4]
    assert [concern.code for row in rows for concern in row.concerns] == codes
