"""Compare the answers here with those of the Python that a script starts: `compare.py SCRIPT`."""

import json
import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
ANSWERS = HERE.parents[1] / "build" / "answers"
# Maths libraries differ in their last digits. One different random draw would show far above this.
TOLERANCE = 1e-8
# These describe the machine and the moment.
UNCOMPARED = {"seconds", "versions", "created", "platform"}


def answers(python, folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    script = os.path.relpath(HERE / "answers.py", folder)
    subprocess.run([*python, script], cwd=folder, check=True)
    return dict(
        leaves({file.stem: json.loads(file.read_bytes()) for file in folder.glob("*.json")})
    )


def leaves(value, place=""):
    if isinstance(value, list):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        yield place, value
        return
    for key, part in value.items():
        if key not in UNCOMPARED:
            yield from leaves(part, f"{place}/{key}")


def same(ours, theirs):
    if isinstance(ours, float) and isinstance(theirs, float):
        return math.isclose(ours, theirs, rel_tol=TOLERANCE)
    return ours == theirs


def differences(ours, theirs):
    pairs = {
        place: (ours.get(place, "absent"), theirs.get(place, "absent")) for place in ours | theirs
    }
    return {place: pair for place, pair in pairs.items() if not same(*pair)}


if __name__ == "__main__":
    launcher = Path(sys.argv[1]).resolve()
    ours = answers([sys.executable], ANSWERS / launcher.name / "here")
    theirs = answers([launcher], ANSWERS / launcher.name / "there")
    wrong = differences(ours, theirs)
    for place, (here, there) in wrong.items():
        print(f"{place}: {here!r} here, {there!r} there")
    print(f"{len(wrong)} of {len(ours)} values differ")
    sys.exit(bool(wrong))
