"""A small simulated panel whose likelihood is a dense Gaussian, to hold particle methods to."""

import numpy as np

MODEL = """
series column="site"
time column="t"
param mean ~ Normal(0, 2)
param spread ~ HalfNormal(1)
param noise ~ LogNormal(0, 0.5)
each param level ~ Normal(mean, spread)
state x
obs y
init { x ~ Normal(0, 0.5) }
step { x' ~ Normal(0.6 * x, 0.4) }
observe { y ~ Normal(level + x, noise) }
"""
FLAT = (
    MODEL.replace("Normal(mean, spread)", "Flat()")
    .replace("param mean ~ Normal(0, 2)\n", "")
    .replace("param spread ~ HalfNormal(1)\n", "")
)


def state_covariance(rows):
    return 0.25 * 0.6 ** np.abs(np.subtract.outer(np.arange(rows), np.arange(rows)))


def simulated(lengths, spread, seed=0):
    """The readings by label."""
    rng = np.random.default_rng(seed)
    return {
        f"s{k}": rng.multivariate_normal(np.ones(n), state_covariance(n) + spread**2 + np.eye(n))
        for k, n in enumerate(lengths)
    }


def table(readings):
    return {
        "site": [label for label, y in readings.items() for _ in y],
        "t": [t for y in readings.values() for t in range(len(y))],
        "y": [value for y in readings.values() for value in y],
    }


def exact(y, mean, spread, noise):
    """One series' log-likelihood, and its level's mean and variance. The params broadcast."""
    seen = ~np.isnan(y)
    values, axes = np.linalg.eigh(state_covariance(len(y))[np.ix_(seen, seen)])
    mean, spread, noise = (np.asarray(p, float) for p in (mean, spread, noise))
    variances, ones = values + noise[..., None] ** 2, axes.sum(axis=0)
    gaps = y[seen] @ axes - mean[..., None] * ones
    precision, pull = (ones**2 / variances).sum(-1), (ones * gaps / variances).sum(-1)
    left = spread**2 / (1 + spread**2 * precision)
    squares = (gaps**2 / variances + np.log(2 * np.pi * variances)).sum(-1) - left * pull**2
    return -(squares + np.log1p(spread**2 * precision)) / 2, mean + left * pull, left


def posterior_moments(readings):
    """The mean and sd of each shared param, and of each series' level, on a grid."""
    grid = np.linspace(-2, 4, 121), np.linspace(0.01, 3.99, 200), np.linspace(0.3, 2.2, 39)
    mean, spread, noise = np.meshgrid(*grid, indexing="ij", sparse=True)
    found = {label: exact(y, mean, spread, noise) for label, y in readings.items()}
    log = sum(own[0] for own in found.values()) - mean**2 / 8 - spread**2 / 2
    weights = np.exp(log - log.max() - 2 * np.log(noise) ** 2) / noise
    weights /= weights.sum()
    parts = {"mean": (mean, 0), "spread": (spread, 0), "noise": (noise, 0)}
    moments = {}
    for name, (value, within) in (parts | {k: own[1:] for k, own in found.items()}).items():
        middle = (weights * value).sum()
        moments[name] = middle, np.sqrt((weights * ((value - middle) ** 2 + within)).sum())
    return moments
