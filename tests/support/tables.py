"""A small model to read tables for, and ways to compare what is read."""

from functools import cache

import numpy as np
from numpy.testing import assert_array_equal

import driftline
from driftline.common.options import Reading
from driftline.data.streams.pipe import RowStream
from driftline.data.streams.rows import RowReader


@cache
def walk(declarations="obs y", sd="1"):
    """A random walk that is observed as `y`, whatever else is declared."""
    blocks = f"init {{ x = 0 }}\nstep {{ x' ~ Normal(x, {sd}) }}\nobserve {{ y ~ Normal(x, 1) }}"
    return driftline.parse(f"state x\n{declarations}\n{blocks}").program


def saved(folder, content, name="d.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def row_reader(program, **keywords):
    return RowReader(program, Reading.of(**keywords), "the data")


def row_stream(program, source, **keywords):
    return RowStream(row_reader(program, **keywords), source)


def assert_same_rows(rows, series, timed=True):
    """Rows that came one by one are those of the series, to the last bit."""
    assert [row.steps for row in rows] == series.steps.tolist()
    assert [row.number for row in rows] == series.row_numbers.tolist()
    assert_array_equal(np.array([row.observations for row in rows]), series.observations)
    assert_array_equal(np.array([row.inputs for row in rows]), series.inputs)
    if timed:
        assert [row.time for row in rows] == series.time.tolist()
        assert [row.start for row in rows] == [series.start, *series.time[:-1]]
