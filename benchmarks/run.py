"""Measure Driftline beside its peers and against its targets, and print one Markdown table.

The first run installs the peers under build/peers. The exit status is 1 if a measurement failed or
two answers disagreed; a missed target is only reported.
"""

import argparse
import importlib
import os
import subprocess
import sys
import time
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path

import peers
import table
from table import SUITES
from timing import FULL, QUICK


def measure(suite: str, quick: bool, only: str) -> None:
    warnings.simplefilter("ignore")  # few particles collapse, and ODSA's levels lag, as they say
    works = importlib.import_module(f"suites.{suite}").works(QUICK if quick else FULL)
    for name, work in works.items():
        try:
            for row in work(name) if only in name else ():
                print(row.line(), flush=True)
        except Exception as error:
            traceback.print_exc()
            print(table.failure(name, f"{type(error).__name__}: {error}"), flush=True)


def lines_of(suite: str, options: argparse.Namespace) -> Iterator[str]:
    """Each suite has a process of its own, so that even a crash loses no other."""
    command = [sys.executable, __file__, suite, "--inside", f"--only={options.only}"]
    with subprocess.Popen(
        command + ["--quick"] * options.quick,
        stdout=subprocess.PIPE,
        encoding="utf-8",
        env={**os.environ, **peers.ONE_THREAD, "PYTHONIOENCODING": "utf-8"},
    ) as child:
        yield from (line.rstrip() for line in child.stdout if line.startswith("|"))
    if child.returncode:
        yield table.failure(suite, f"the suite ended with status {child.returncode}")


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(SUITES)}")
    parser.add_argument("--quick", action="store_true", help="less data and fewer repeats")
    parser.add_argument("--only", default="", metavar="TEXT", help="works with this in their name")
    parser.add_argument(
        "-o", "--output", type=Path, default=peers.ROOT / "build" / "benchmarks.md", metavar="FILE"
    )
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := [suite for suite in options.suites if suite not in SUITES]:
        parser.error(f"there is no suite '{unknown[0]}': choose from {', '.join(SUITES)}")
    return options


def main() -> int:
    options = parse()
    if options.inside:
        measure(options.suites[0], options.quick, options.only)
        return 0
    options.output.parent.mkdir(parents=True, exist_ok=True)
    lines, spent = [table.HEAD], []
    print(table.HEAD, flush=True)
    for suite in options.suites or SUITES:
        began = time.perf_counter()
        if not options.only:  # a part of a suite must not be published as the whole
            lines.append(table.heading(suite))
        for line in lines_of(suite, options):
            print(line, flush=True)
            lines.append(line)
            options.output.write_text("\n".join(lines) + "\n", encoding="utf-8")
        spent.append(f"{suite} {time.perf_counter() - began:.0f} s")
    if len(lines) == 1:
        sys.exit(f"no work has '{options.only}' in its name")
    print(f"\nSaved in {options.output}. Time taken: {', '.join(spent)}.", file=sys.stderr)
    return any(line.endswith(f"{table.FAILED} |") for line in lines)


if __name__ == "__main__":
    sys.exit(main())
