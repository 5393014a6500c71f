"""Fuzz the parsers, each in a process with a cap on time and memory. It needs Linux.

A fault is printed with its seed, and `TARGET --first SEED --count 1` repeats it.
"""

import argparse
import faulthandler
import multiprocessing
import os
import resource
import shutil
import signal
import sys
import tempfile
import time
import traceback
from pathlib import Path

from fuzz.targets import ROOT, TARGETS
from fuzz.trial import attempt

MEMORY = 3 << 30  # bytes, of which the libraries reserve about a third
FAULTS = ROOT / "build/fuzz"


def work(target, seed, faults, options):
    """Try seeds in turn. The shared `seed` tells the parent which one ended the process."""
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
    faulthandler.enable()
    faulthandler.register(signal.SIGPROF, chain=True)
    seen = set()
    while time.process_time() < options.seconds and seed.value < options.first + options.count:
        signal.setitimer(signal.ITIMER_PROF, options.patience)  # ends compiled code too
        try:
            attempt(target, seed.value)
        except Exception as error:
            faults.value += 1
            frame = traceback.extract_tb(error.__traceback__)[-1]
            if (place := f"{frame.filename}:{frame.lineno}") not in seen:
                seen.add(place)
                report(target, seed.value, f"{error!r:.100} at {place}")
        seed.value += 1


def report(target, seed, what):
    FAULTS.mkdir(parents=True, exist_ok=True)
    if Path("input").exists():
        shutil.copy("input", FAULTS / f"{target}-{seed}")
    print(f"{target} {seed}: {what}", flush=True)


def fuzz(target, options):
    """The number of faults."""
    context = multiprocessing.get_context("fork")
    seed, faults = context.RawValue("q", options.first), context.RawValue("q", 0)
    process = context.Process(target=work, args=(target, seed, faults, options))
    process.start()
    process.join()
    if process.exitcode:
        faults.value += 1
        hung = process.exitcode == -signal.SIGPROF
        report(target, seed.value, "hung" if hung else f"crashed with status {process.exitcode}")
    print(f"{target}: {seed.value - options.first:,} inputs, {faults.value} faults", flush=True)
    return faults.value


def main():
    parser = argparse.ArgumentParser(prog="fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", default=list(TARGETS), help=", ".join(TARGETS))
    parser.add_argument("--seconds", type=float, default=60, help="CPU time for each target")
    parser.add_argument("--patience", type=float, default=60, help="CPU time for one input")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=sys.maxsize, help="the most inputs to try")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        faults = sum(fuzz(target, options) for target in options.targets)
    sys.exit(f"The inputs are in {FAULTS}" if faults else 0)


main()
