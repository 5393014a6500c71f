"""The rows of the table of results, and how each is judged."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

HEAD = "| Work | Ours | Peer | Ratio | Target | Result |\n|---|--:|---|--:|--:|---|"
FAILED = "**failed**"
# Each module in suites/, and its title, in the order of the manual's table.
SUITES = {
    "mle": "Maximum likelihood",
    "laplace": "Laplace's method",
    "iterated": "Iterated filtering",
    "fit": "Posteriors",
    "panels": "Many series",
    "gradients": "Gradients",
    "volatility": "A particle filter of one state",
    "bootstrap": "Larger particle filters",
    "few": "Few particles",
    "gaussian": "Gaussian filters",
    "ensemble": "The ensemble filter",
    "ode": "Differential equations",
    "odsa": "ODSA",
    "growth": "Ten times the work",
    "startup": "Whole commands",
    "compiling": "Compiling large models",
}


class Row(NamedTuple):
    """With no `peer`, the `ratio` is our own figure."""

    work: str
    ours: str
    peer: str
    ratio: float
    at_least: float | None = None
    at_most: float | None = None

    def line(self) -> str:
        target = result = ""
        if self.at_least is not None:
            target, result = f"≥ {self.at_least:g}", _verdict(self.ratio >= self.at_least)
        elif self.at_most is not None:
            target, result = f"≤ {self.at_most:g}", _verdict(self.ratio <= self.at_most)
        return line(self.work, self.ours, self.peer, figure(self.ratio), target, result)


# What a suite offers: for each work's name, a function that takes that name and measures it.
Works = dict[str, Callable[[str], Iterable[Row]]]


class Disagreement(Exception):
    """Two answers differ, so their times are not worth comparing."""


def _verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def line(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def heading(suite: str) -> str:
    return line(f"**{SUITES[suite]}**", *[""] * 5)


def failure(work: str, reason: str) -> str:
    return line(work, "", " ".join(reason.replace("|", "/").split())[:160], "", "", FAILED)


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{figure(seconds / size)} {unit}"
    return f"{figure(seconds * 1e9)} ns"


def race(work: str, ours: float, peers: Mapping[str, float], target: float | None = None) -> Row:
    """Our time against the fastest of the peers' times. The others follow it in brackets."""
    first, *rest = (f"{name} {duration(peers[name])}" for name in sorted(peers, key=peers.get))
    others = f" ({'; '.join(rest)})" if rest else ""
    return Row(work, duration(ours), first + others, min(peers.values()) / ours, at_least=target)
