"""Rows that are split in bulk are those that the careful reader finds one by one."""

import random

from driftline.common.errors import DataError
from driftline.common.options import Reading
from driftline.data.readers.body import Body
from driftline.data.readers.text import read_text

USUAL = ["north", '"south"', "1", "-2.5", "é 3"]
ODD = ["", " ", '""', "site", "t", "y", '"Total"', "mean: ", "#1", '"#a"', "```", "two words"]
ODD += ['"a,b"', '"a""b"', 'a"b', ' "a"', '"a" ', "NA", " 4"]


def outcome(text):
    try:
        table = read_text(text.encode(), "d.csv", Reading(), ["y"])
    except DataError as error:
        return str(error)
    columns = [table.labels(at) for at in range(len(table.headers))]
    return table.headers, columns, table.lines.tolist(), table.notices


def test_bulk_and_careful_reading_agree(monkeypatch):
    rng, texts = random.Random(0), []
    for _ in range(300):
        header, mark = rng.choice([["y"], ["site", "y"], ["site", "t", "y"]]), rng.choice(",;\t")
        rows = [header, *([rng.choice(USUAL), *"12"][-len(header) :] for _ in range(4))]
        for _ in range(2):
            odd = [rng.choice(rng.choice([USUAL, ODD, [""]])) for _ in header]
            rows.append(header if rng.random() < 0.1 else odd)
        texts.append("".join(mark.join(row) + rng.choice(["\n", "\r\n"]) for row in rows))
    in_bulk = list(map(outcome, texts))
    monkeypatch.setattr(Body, "plain_start", lambda self, text, at: (None, at))
    assert list(map(outcome, texts)) == in_bulk


def test_labelled_rows_are_split_in_bulk(monkeypatch):
    monkeypatch.setattr(Body, "rows", lambda self, records: iter(()))
    _, columns, lines, _ = outcome('site,t,y\nnorth,1,2\n"south",1,\n')
    assert (columns, lines) == ([["north", "south"], ["1", "1"], ["2", ""]], [2, 3])
