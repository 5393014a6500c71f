"""Fresh runs give the release's numbers, and so do runs that carry on from its checkpoints.

A sampler may change its random course, so it is held to an exact answer, never to the same bits.
"""

import shutil

import pytest
from release.frozen import STORED, assert_right, by_key, call, feed, leaves, stored

CASES = stored("cases.json")


def named(*prefixes):
    """Those with draws get their diagnostics from ArviZ."""
    return [
        pytest.param(name, marks=[pytest.mark.pymc] if "draws" in case["keywords"] else [])
        for name, case in CASES.items()
        if name.startswith(prefixes) and name != "fit-finished"
    ]


def copy_of(name):
    return shutil.copy(STORED / "checkpoints" / f"{name}.checkpoint", "kept")


def assert_resumed(run):
    assert any("resuming from kept" in notice for notice in run.notices)
    assert run.seed == 1


@pytest.mark.parametrize("name", named("filter", "smooth", "forecast", "fit"))
def test_a_fresh_run_is_right(name):
    assert_right(leaves(call(CASES[name], seed=2).to_dict()), CASES[name])


@pytest.mark.parametrize("name", named("filter", "fit"))
def test_an_unfinished_run_carries_on_to_the_right_answer(name):
    result = call(CASES[name], checkpoint=copy_of(name))
    assert_resumed(result)
    assert_right(leaves(result.to_dict()), CASES[name])
    # The file has been written again, in today's format.
    assert_right(leaves(call(CASES[name], checkpoint="kept").to_dict()), CASES[name])


@pytest.mark.pymc
def test_a_finished_fit_gives_its_own_draws_and_warnings():
    case = CASES["fit-finished"]
    result = call(case, checkpoint=copy_of("fit-finished"))
    assert_resumed(result)
    assert_right(leaves(result.to_dict()), case)
    # What was found must stay. The remedy that follows it is today's advice.
    found, told = (
        {text.partition(" Raise ")[0] for text in w} for w in (result.warnings, case["told"])
    )
    assert told and told <= found


@pytest.mark.parametrize("name", named("stream"))
def test_a_stream_carries_on_from_new_rows_alone(name):
    case = CASES[name]
    stream, updates = feed(case, slice(case["taken"], None), checkpoint=copy_of(name))
    assert_resumed(stream)
    assert_right(by_key(updates), case)
    for update, expected in zip(updates, case["later"], strict=True):
        assert (update["row"], update["time"]) == (expected["row"], expected["time"])
        assert set(expected["keys"]) <= set(leaves(update))


@pytest.mark.parametrize("name", named("stream"))
def test_a_stream_that_starts_again_skips_the_rows_it_has_taken(name):
    case = CASES[name]
    _, updates = feed(case, slice(None), checkpoint=copy_of(name))
    assert_right(by_key(updates), case)


def test_a_stream_does_not_repeat_a_warning_that_it_has_told():
    case = CASES["warned-stream"]
    later = slice(case["taken"], None)
    assert case["told"]
    assert feed(case, later, seed=1)[0].warnings  # the later rows would raise it by themselves
    assert not feed(case, later, checkpoint=copy_of("warned-stream"))[0].warnings
