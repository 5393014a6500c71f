"""The benchmark command runs and reports. No time is judged here, and no peer is installed."""

import importlib
import subprocess
import sys

import pytest

from support.shared_data import CHECKOUT


def benchmark(*arguments):
    command = [sys.executable, CHECKOUT / "benchmarks" / "run.py", *arguments]
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=False)


def test_odsa_finds_the_path_of_its_numpy_baseline_and_the_row_is_saved(tmp_path):
    done = benchmark("odsa", "--quick", "--only", "Lotka", "-o", tmp_path / "table.md")
    assert done.returncode == 0, done.stdout + done.stderr
    row = (tmp_path / "table.md").read_text(encoding="utf-8").splitlines()[-1]
    assert row.startswith("| ODSA") and "NumPy" in row
    assert "| **ODSA**" not in (tmp_path / "table.md").read_text(encoding="utf-8")


def test_an_unknown_suite_is_refused_with_the_choices():
    done = benchmark("everything")
    assert done.returncode == 2 and "gaussian" in done.stderr


def test_publishing_replaces_one_suites_rows_and_shows_no_target(monkeypatch):
    monkeypatch.syspath_prepend(CHECKOUT / "benchmarks")
    publish, table = map(importlib.import_module, ("publish", "table"))

    def measured(suite, *rows):
        return "\n".join([table.HEAD, table.heading(suite), *rows])

    page = f"Before.\n\n{publish.HEAD}\n\nAfter.\n"
    cost = table.Row("long", "2 s", "short 1 s", 2.0, at_most=77).line()
    page = publish.published(page, measured("growth", cost) + "\n" + measured("mle"))
    assert "Peer" not in page
    for seconds in (1.0, 8.0):
        speed = table.race("fit", seconds, {"rival": 4.0}, 77).line()
        page = publish.published(page, measured("mle", speed))
    assert [line for line in page.splitlines() if line.startswith(("| fit", "| long"))] == [
        "| fit | 8.00 s | rival 4.00 s | 0.500 |  |",
        "| long | 2 s | short 1 s |  | 2.00 |",
    ]
    whole, part = measured("mle", speed), f"{table.HEAD}\n{cost}"
    assert publish.published(page, f"{whole}\n{part}") == page
    assert page.endswith("|\n\nAfter.\n") and "77" not in page
    with pytest.raises(SystemExit, match="nothing was published"):
        publish.published(page, measured("mle", table.failure("fit", "they disagree")))
