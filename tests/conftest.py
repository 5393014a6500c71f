import os
import shutil
import tempfile

import pytest


def pytest_configure(config):
    """Give the session a kernel cache of its own, which workers and subprocesses inherit."""
    if hasattr(config, "workerinput"):
        return
    folder = tempfile.mkdtemp(prefix="driftline-tests-")
    kept = os.environ.get("DRIFTLINE_TEST_CACHE")  # to compile less from one session to the next
    environment = pytest.MonkeyPatch()
    environment.setenv("DRIFTLINE_CACHE_DIR", kept or os.path.join(folder, "cache"))
    environment.setenv("MPLBACKEND", "Agg")
    config.add_cleanup(environment.undo)
    config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(autouse=True)
def no_word_of_the_time_left(monkeypatch):
    """Whether a run says how long it will take must not depend on the machine's load."""
    monkeypatch.setattr("driftline.common.progress.SECONDS_BEFORE_SAYING", float("inf"))


def pytest_make_parametrize_id(val, argname):
    """A file's bytes may hold the time it was made, and every worker must find the same names."""
    return argname if isinstance(val, bytes) and not val.isascii() else None
