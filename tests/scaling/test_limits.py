"""The time limit's mechanism, on a clock that the tests move."""

import pytest

from driftline.common import limits
from driftline.common.progress import progress


@pytest.fixture
def now(monkeypatch):
    seconds = [0.0]
    monkeypatch.setattr(limits, "clock", lambda: seconds[0])
    return seconds


def count(now, **how):
    with limits.stoppable(**how) as work:
        for done in range(1, 21):
            now[0] += 1
            progress("counting", done, 20)
    return done, work.stopped


@pytest.mark.parametrize(
    ("limit", "how", "outcome"),
    [
        (None, {"share": 0.5}, (20, False)),
        (21, {}, (20, False)),
        (10, {}, (10, True)),
        (10, {"share": 0.5}, (5, True)),
        (10, {"reserve": lambda: 3}, (7, True)),
    ],
)
def test_a_block_stops_when_its_time_is_up(now, limit, how, outcome):
    with limits.limited(limit):
        assert count(now, **how) == outcome
        now[0] += 100
        progress("finishing, which nothing stops", 1, 1)
        assert limits.unfinished("it lacks an end").code == "time-limit"


def test_an_interruption_stops_a_block_with_no_limit(now):
    with limits.limited(None, limits.Interruption(asked=True)):
        assert count(now) == (1, True)
        assert limits.unfinished("it lacks an end").code == "interrupted"
