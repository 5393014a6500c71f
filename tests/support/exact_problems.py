"""Hard but ordinary problems on simulated data, with exact answers worked out by hand."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats


class Exact(NamedTuple):
    """The log-likelihood with any params integrated out, and their posterior means."""

    total: float
    means: dict


class Problem(NamedTuple):
    """`sound` says that the method works here, so that a warning is a false alarm."""

    task: str
    model: str
    data: np.ndarray
    exact: Callable[[], Exact]
    options: dict
    sound: bool = True


def level_likelihood(data, step_sd, noise_sd):
    """Kalman's filter for a random walk from Normal(0, 2), for arrays of sds."""
    mean, variance, total = 0.0, 4.0, 0.0
    for y in data:
        spread = variance + noise_sd**2
        total = total - 0.5 * (np.log(2 * np.pi * spread) + (y - mean) ** 2 / spread)
        mean = mean + variance / spread * (y - mean)
        variance = variance * (noise_sd**2 / spread) + step_sd**2
    return total


def arma_likelihood(data, phi, theta, sigma):
    """Given a reading and a shock of 0 before the first row."""
    last, shock, squares = 0.0, 0.0, 0.0
    for y in data:
        last, shock = y, y - phi * last - theta * shock
        squares = squares + shock**2
    return -0.5 * squares / sigma**2 - len(data) * np.log(np.sqrt(2 * np.pi) * sigma)


def outbreak_likelihood(data):
    """The forward recursion over every number of infected."""
    counts = np.arange(250)
    step = stats.poisson.pmf(counts, 0.9 * counts[:, None] + 2)
    chances, total = stats.poisson.pmf(counts, 5), 0.0
    for y in data:
        chances = chances * stats.binom.pmf(y, counts, 0.8)
        total += np.log(chances.sum())
        chances = chances / chances.sum() @ step
    return total


def quadrature(log_likelihood, **axes):
    """Each axis is a param's prior, and the edges of cells that cover its posterior."""
    middles = np.ix_(*((edges[1:] + edges[:-1]) / 2 for _, edges in axes.values()))
    masses = np.ix_(*(np.diff(prior.cdf(edges)) for prior, edges in axes.values()))
    with np.errstate(divide="ignore"):
        joint = log_likelihood(*middles) + sum(map(np.log, masses))
    chances = special.softmax(joint)
    means = {name: (chances * values).sum() for name, values in zip(axes, middles, strict=True)}
    return Exact(special.logsumexp(joint), means)


def walk(seed, rows=40, step_sd=0.5, noise_sd=1.0, jumps=(), outlier=0.0):
    rng = np.random.default_rng(seed)
    steps = rng.normal(0, step_sd, rows)
    for row, size in jumps:
        steps[row] += size
    data = steps.cumsum() + rng.normal(0, noise_sd, rows)
    data[rows // 2] += outlier
    return data


def arma(seed, rows, phi, theta, sigma):
    shocks, data = np.random.default_rng(seed).normal(0, sigma, rows + 1), [0.0]
    for before, shock in itertools.pairwise(shocks):
        data.append(phi * data[-1] + theta * before + shock)
    return np.array(data[1:])


def outbreak(seed, rows=30):
    rng, infected, data = np.random.default_rng(seed), 5, []
    for _ in range(rows):
        data.append(rng.binomial(infected, 0.8))
        infected = rng.poisson(0.9 * infected + 2)
    return np.array(data)


WALK = """
state x
obs y
init { x ~ Normal(0, 2) }
step { x' ~ Normal(x, step_sd) }
observe { y ~ Normal(x, noise_sd) }
"""
LEVEL = (
    f"const width = 2\nparam step_sd ~ HalfNormal(width)\nparam noise_sd ~ HalfNormal(width){WALK}"
)
VAGUE = f"""
const power = -0.5   # for precisions, or 0.5 for variances
param of_step ~ Gamma(0.001, 0.001)
param of_noise ~ Gamma(0.001, 0.001)
param step_sd = of_step^power
param noise_sd = of_noise^power{WALK}"""
ARMA = """
param phi ~ Normal(0, 2)
param theta ~ Normal(0, 2)
param sigma ~ HalfCauchy(2.5)
state reading, shock
obs y
init { shock ~ Normal(0, sigma); reading = shock }
step {
  fresh ~ Normal(0, sigma)
  reading' = phi * reading + theta * shock + fresh
  shock' = fresh
}
observe { y ~ Normal(reading, 1e-6) }
"""
CURVE = """
const width = 2; const product = 0; const square = 0; const sum = 0
param a ~ Normal(0.5, width)
param b ~ Normal(0, width)
obs y
observe { y ~ Normal(product * a * b + square * (a^2 + b) + sum * (a + b), 1) }
"""
SIGNED = "param a ~ Normal(0.5, 2)\nobs y\nobserve { y ~ Normal(a^2, 1) }"
COUNTS = "param rate ~ Gamma(0.001, 0.001)\nobs y\nobserve { y ~ Poisson(rate) }"
OUTBREAK = """
state infected
obs y
init { infected ~ Poisson(5) }
step { infected' ~ Poisson(0.9 * infected + 2) }
observe { y ~ Binomial(infected, 0.8) }
"""
PARTICLES = {"method": "bootstrap", "particles": 2000, "replicates": 4}


def known_level(data, task="filter", step_sd=0.5, noise_sd=1.0, sound=True, **options):
    def exact():
        return Exact(level_likelihood(data, step_sd, noise_sd), {})

    options = PARTICLES | {"set": {"step_sd": step_sd, "noise_sd": noise_sd}} | options
    return Problem(task, LEVEL, data, exact, options, sound)


def known_outbreak(data):
    return Problem(
        "filter", OUTBREAK, data, lambda: Exact(outbreak_likelihood(data), {}), PARTICLES
    )


def level(data, task="fit", width=2, **options):
    axis = stats.halfnorm(scale=width), np.linspace(0, 8, 801)
    likelihood = functools.partial(level_likelihood, data)
    exact = functools.partial(quadrature, likelihood, step_sd=axis, noise_sd=axis)
    return Problem(task, LEVEL, data, exact, {"set": {"width": width}} | options)


def vague_level(data, task="fit", power=-0.5, sound=True, **options):
    axis = stats.gamma(0.001, scale=1000), np.append(0, np.geomspace(1e-9, 3e4, 1000))

    def exact():
        def likelihood(of_step, of_noise):
            return level_likelihood(data, of_step**power, of_noise**power)

        return quadrature(likelihood, of_step=axis, of_noise=axis)

    return Problem(task, VAGUE, data, exact, {"set": {"power": power}} | options, sound)


def free_arma(data, sound=True):
    exact = functools.partial(
        quadrature,
        functools.partial(arma_likelihood, data),
        phi=(stats.norm(0, 2), np.linspace(-1.3, 1.3, 261)),
        theta=(stats.norm(0, 2), np.linspace(-1.3, 1.3, 131)),
        sigma=(stats.halfcauchy(0, 2.5), np.linspace(0.1, 0.3, 81)),
    )
    return Problem("fit", ARMA, data, exact, {"draws": 200}, sound)


def curve(mean, task="fit", width=2, product=0, square=0, sum=0):
    data = np.random.default_rng(5).normal(mean, 1, 20)

    def likelihood(a, b):
        fitted = product * a * b + square * (a**2 + b) + sum * (a + b)
        peak = stats.norm.logpdf(data, data.mean()).sum()
        return peak - len(data) * (fitted - data.mean()) ** 2 / 2

    edges = np.linspace(-5 * width, 5 * width, 2001)
    axes = {"a": (stats.norm(0.5, width), edges), "b": (stats.norm(0, width), edges)}
    settings = {"width": width, "product": product, "square": square, "sum": sum}
    exact = functools.partial(quadrature, likelihood, **axes)
    return Problem(task, CURVE, data, exact, {"set": settings})


def signed(**options):
    data = np.random.default_rng(6).normal(9, 1, 20)

    def likelihood(a):
        return stats.norm.logpdf(data[:, None], a**2).sum(axis=0)

    axis = stats.norm(0.5, 2), np.linspace(-5, 5, 10001)
    return Problem("fit", SIGNED, data, lambda: quadrature(likelihood, a=axis), options)


def vague_counts(data):
    """The prior is conjugate."""
    shape, rate = 0.001 + data.sum(), 0.001 + len(data)
    total = special.gammaln(shape) - shape * np.log(rate) - special.gammaln(data + 1).sum()
    total -= special.gammaln(0.001) - 0.001 * np.log(0.001)
    means = {"rate": shape / rate} if data.any() else {}  # else a few draws in 1,000 carry the mean
    return Problem("fit", COUNTS, data, lambda: Exact(total, means), {})


THREE_JUMPS = walk(3, 60, jumps=[(15, 6), (30, -6), (45, 6)])
PERSISTENT = arma(1, 60, 0.95, 0.0, 0.17)
PROBLEMS = {
    "particles, plain": known_level(walk(1)),
    "particles, two replicates": known_level(walk(1), replicates=2),
    "particles, precise readings": known_level(walk(2, noise_sd=0.1), noise_sd=0.1),
    "particles, small outlier": known_level(walk(1, outlier=3)),
    "particles, outbreak": known_outbreak(outbreak(1)),
    "particles, large outlier": known_level(walk(1, outlier=7), sound=False),
    "particles, small jump": known_level(walk(2, jumps=[(20, 4)]), sound=False),
    "particles, jump": known_level(walk(2, jumps=[(20, 5.5)]), sound=False),
    "particles, three jumps": known_level(THREE_JUMPS, sound=False, particles=10_000),
    "particles, steps too small": known_level(walk(1), step_sd=0.1, sound=False),
    "smoother, plain": known_level(walk(1), "smooth"),
    "smoother, jump": known_level(walk(2, jumps=[(20, 5.5)]), "smooth", sound=False),
    "fit, level": level(walk(1)),
    "fit, outlier": level(walk(1, outlier=12)),
    "fit, jumps": level(THREE_JUMPS),
    "fit, wide normals": level(walk(2), width=1000),
    "fit, particles inside": level(walk(4, 15), filter="bootstrap", draws=200),
    "fit, pmmh": level(walk(1), method="pmmh", draws=400),
    "fit, vague precisions": vague_level(walk(7, step_sd=1)),
    "fit, vague variances": vague_level(walk(8, 15, 0.2), power=0.5, sound=False, draws=200),
    "fit, vague rate": vague_counts(np.array([3, 0, 2, 5, 1])),
    "fit, vague rate of nothing": vague_counts(np.zeros(5)),
    "fit, ARMA": free_arma(PERSISTENT),
    "fit, ARMA with roots that cancel": free_arma(arma(2, 80, 0.5, -0.4, 0.17), sound=False),
    "fit, straight ridge": curve(3, width=10, sum=1),
    "fit, bent ridge": curve(3, square=1),
    "fit, two ridges": curve(3, product=1),
    "fit, two modes": signed(),
    "filter, jumps": level(THREE_JUMPS, "filter"),
    "filter, vague precisions": vague_level(walk(7, step_sd=1), "filter"),
    "filter, two ridges": curve(3, "filter", product=1),
    "select, outlier": level(walk(1, outlier=12), "select"),
}
