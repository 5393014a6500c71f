"""Ensemble Kalman filters written in NumPy for Lorenz's ring, with a tuned radius and inflation."""

from functools import partial

import numpy as np
from exchange import question, reply

READINGS, MEMBERS = np.array(question["readings"]), question["members"]
SITES, STEP, REACH, INFLATION = READINGS.shape[1], 0.05, 24, 1.02
TAPER = np.exp(-0.5 * (np.arange(-REACH, REACH + 1) / 10) ** 2)


def rates(x):
    ring = np.concatenate([x[-2:], x, x[:1]])
    return (ring[3:] - ring[:-3]) * ring[1:-2] - x + 8


def stepped(x):
    a = rates(x)
    b = rates(x + STEP / 2 * a)
    c = rates(x + STEP / 2 * b)
    return x + STEP / 6 * (a + 2 * (b + c) + rates(x + STEP * c))


WINDOWS = (np.arange(SITES)[:, None] + np.arange(-REACH, REACH + 1)) % SITES


def serial(mean, spread, y):
    """Whitaker and Hamill (2002)."""
    for site in range(SITES):
        inside = REACH <= site < SITES - REACH
        near = slice(site - REACH, site + REACH + 1) if inside else WINDOWS[site]
        own = spread[site]
        products = spread[near] @ own
        variance = products[REACH] / (MEMBERS - 1) + 1
        gain = TAPER * products / ((MEMBERS - 1) * variance)
        mean[near] += gain * (y[site] - mean[site])
        spread[near] -= (gain / (1 + variance**-0.5))[:, None] * own
    return mean, spread


def batched(mean, spread, y):
    """The same, at once for all the sites whose windows do not overlap."""
    gap = next(k for k in range(2 * REACH + 1, SITES + 1) if SITES % k == 0)
    for first in range(gap):
        sites = slice(first, None, gap)
        near, own = WINDOWS[sites], spread[sites].copy()
        local = spread[near]
        products = (local @ own[:, :, None])[..., 0]
        variance = products[:, REACH, None] / (MEMBERS - 1) + 1
        gain = TAPER * products / ((MEMBERS - 1) * variance)
        mean[near] += gain * (y[sites] - mean[sites])[:, None]
        spread[near] = local - (gain / (1 + variance**-0.5))[..., None] * own[:, None]
    return mean, spread


def means(update, seed):
    x = np.random.default_rng(seed).normal(2, 4, (SITES, MEMBERS))
    found = np.empty(READINGS.shape)
    for row, y in enumerate(READINGS):
        x = stepped(x) if row else x
        mean = x.mean(axis=1)
        found[row], spread = update(mean, x - mean[:, None], y)
        x = found[row][:, None] + INFLATION * spread
    return found


def error(update, seed):
    settled = len(READINGS) // 2
    return float(np.sqrt(((means(update, seed) - question["truth"])[settled:] ** 2).mean()))


question["truth"] = np.array(question["truth"])
reply([("NumPy", partial(error, serial)), ("NumPy, in batches", partial(error, batched))])
