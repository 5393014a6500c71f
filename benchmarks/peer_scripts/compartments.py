"""The model of `models/compartments.ssm`, and the choice of a peer's tolerance."""

import numpy as np
from exchange import question

START = np.array([100.0, 0.0, 0.0, 0.0])
TIMES, LEVELS, PARAMS, EXACT = (np.array(question[k]) for k in ("time", "level", "k", "exact"))


def rates(y, k):
    gut, blood, near, far = y
    to_near, to_far = k[1] * blood - k[2] * near, k[3] * blood - k[4] * far
    lost = k[5] * blood / (k[6] + blood)
    return [-k[0] * gut, k[0] * gut - to_near - to_far - lost, to_near, to_far]


def log_likelihood(blood, log=np.log):
    z = (np.log(LEVELS) - log(blood)) / 0.1
    return (-0.5 * z * z - np.log(0.1 * LEVELS * np.sqrt(2 * np.pi))).sum()


def loosest_tolerance(likelihoods):
    """The first at which `likelihoods(tolerance)` is as near to the exact ones as ours is."""
    for tolerance in 10 ** -np.arange(5, 13, 0.5):
        if np.abs(likelihoods(tolerance) - EXACT).max() <= question["error"]:
            return tolerance
    raise SystemExit("no tolerance is tight enough")
