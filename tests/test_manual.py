"""All the code in the README and the docs runs, and every link leads somewhere."""

import io
import re
import shlex
import sys
from pathlib import Path

import pytest

import driftline
from driftline.cli import main
from driftline.cli.commands import commands

from support.manual import EXAMPLES, PAGES, blocks, furnish
from support.shared_data import CHECKOUT

# What is not `driftline` itself, or needs a server, and where it is run instead.
RUN_ELSEWHERE = {
    "make ": "`make test` is this run, and `make demo` is the README's `compare`",
    "pip install ": "tests/test_packaging.py",
    "dask ": "tests/scaling/test_cluster.py",
    "--scheduler ": "tests/scaling/test_cluster.py",
    "python benchmarks/": "they need the peers; tests/test_benchmarks.py runs one that does not",
}
LONG = {"epidemics.md"}  # run as studies
TESTED_APART = {"cookbook.md"}  # by tests/test_cookbook.py
NOT_OURS = {"text", "json", "js", "lua", "r", "bi"}


def run_command(line, monkeypatch):
    words = shlex.split(line, comments=True)
    if not words or any(sign in line for sign in RUN_ELSEWHERE):
        return
    if words[0] == "cd":
        monkeypatch.chdir(words[1])
        return
    if words[0] == "tail":  # its file is followed for ever, but here it ends
        file, _, *words = words[words.index("|") - 1 :]
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path(file).read_bytes())))
    assert words[0] == "driftline" and main(words[1:]) == 0, line


@pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.study] * (page.name in LONG))
        for page in PAGES
        if {kind for kind, _ in blocks(page)} - NOT_OURS and page.name not in TESTED_APART
    ],
    ids=lambda page: page.name,
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    furnish()
    names = {"driftline": driftline, "model": driftline.load("nile.ssm")}
    for kind, text in blocks(page):
        if kind == "sh":
            for line in text.replace("\\\n", " ").splitlines():
                run_command(line, monkeypatch)
        elif kind == "python":
            exec(text, names)
        elif kind in ("ssm", "ipython"):
            model = driftline.parse(re.sub(r"^%%ssm.*", "", text))
            like = {"day": [1, 2], "harvest": [0, 0.1], "AMT": [1, 0], "site": [1, 1]}
            weather = {"day": [-9, 9], "rain": [1, 2], "outflow": [1, 1]}
            inputs = weather if "interpolate" in text else None
            drawn = model.simulate(like=like, time="day", inputs=inputs, seed=1)
            assert (drawn["1"] if "series column" in text else drawn).states
        else:
            assert kind in NOT_OURS, f"say what language this is:\n{text}"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page",
    [*PAGES, *EXAMPLES.glob("*/README.md")],
    ids=lambda page: str(page.relative_to(CHECKOUT)),
)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), link


def test_nothing_is_left_out_of_the_indexes():
    readme, gallery, reference = (
        (CHECKOUT / name).read_text(encoding="utf-8")
        for name in ("README.md", "docs/examples.md", "docs/cli.md")
    )
    assert not [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme]
    assert not [
        e.parent.name for e in EXAMPLES.glob("*/*.ssm") if f"/{e.parent.name}/" not in gallery
    ]
    assert not [name for name in commands.list_commands(None) if f"| `{name}" not in reference]
