"""The time limit's mechanism, on a clock that the tests move."""

import pytest

from driftline.common import limits
from driftline.common.progress import (
    Countdown,
    FirstOfMany,
    PlainLine,
    expect,
    progress,
    reporting_to,
)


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


def test_the_first_of_many_series_speaks_for_them_all(now):
    whole = Countdown()
    with reporting_to(FirstOfMany(whole, 9)):
        expect(60)
    assert whole.time_left() == "about 10 minutes left"


def test_a_log_is_told_once_how_long_a_run_will_take(now, monkeypatch):
    monkeypatch.setattr("driftline.common.progress.SECONDS_BEFORE_SAYING", 2)
    lines = []
    with reporting_to(PlainLine(lines.append)):
        for done in range(1, 601):
            now[0] += 1
            progress("counting", done, 600)
        assert lines == ["note: counting: about 10 minutes left"]
        with limits.limited(60):
            expect(7200)  # far more than was said
    assert lines[1:] == ["note: counting: about 2 hours left, unless the time limit comes first"]
