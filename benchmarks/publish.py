"""Put the figures that `run.py` saved into the manual's table: python benchmarks/publish.py FILE...

A suite that the files do not hold whole keeps its rows. The manual shows no targets.
"""

import sys
from collections.abc import Iterable
from pathlib import Path

import peers
import table

from driftline.common.files import replacing

PAGE = peers.ROOT / "docs" / "performance.md"
HEAD = "| Work | Ours | Beside | Times as fast | Times the cost |\n|---|--:|---|--:|--:|\n"


def by_suite(lines: Iterable[str]) -> dict[str, list[list[str]]]:
    """The cells of each row, under the title of its suite."""
    suites: dict[str, list[list[str]]] = {}
    rows: list[list[str]] = []
    for line in lines:
        cells = [cell.strip() for cell in line.strip()[1:-1].split("|")]
        if cells[0].startswith("**"):
            rows = suites[cells[0]] = []
        elif line in table.HEAD.splitlines():  # another file begins
            rows = []
        elif line.startswith("|"):
            rows.append(cells)
    return suites


def for_users(cells: list[str]) -> list[str]:
    work, ours, peer, ratio, target, result = cells
    if result == table.FAILED:
        sys.exit(f"'{work}' failed, so nothing was published: {peer}")
    ratio = ratio if peer else ""
    return [work, ours, peer, *(("", ratio) if target.startswith("≤") else (ratio, ""))]


def published(page: str, measured: str) -> str:
    before, rest = page.split(HEAD)
    old, after = rest.split("\n\n", 1)
    suites = by_suite(old.splitlines())
    for title, rows in by_suite(measured.splitlines()).items():
        suites[title] = [for_users(cells) for cells in rows]
    lines = []
    for title in (f"**{title}**" for title in table.SUITES.values()):
        if title in suites:
            lines += [table.line(*cells) for cells in ([title, "", "", "", ""], *suites[title])]
    return before + HEAD + "\n".join(lines) + "\n\n" + after


if __name__ == "__main__":
    figures = "\n".join(Path(name).read_text(encoding="utf-8") for name in sys.argv[1:])
    page = published(PAGE.read_text(encoding="utf-8"), figures)
    with replacing(PAGE) as scratch:
        scratch.write_text(page, encoding="utf-8")
