"""One input of one target, which its seed decides."""

import random
import warnings

from driftline.common.errors import DriftlineError

from fuzz.targets import TARGETS


def attempt(target, seed):
    """An answer or a refusal in the user's terms is right. Anything that escapes is a fault."""
    with warnings.catch_warnings(action="ignore"):
        try:
            TARGETS[target](random.Random(f"{target} {seed}"))
        except DriftlineError as error:
            str(error)  # showing the place can fail too
