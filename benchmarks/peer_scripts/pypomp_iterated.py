"""Iterated filtering by pypomp, on the models of `consett.ssm` and `flu.ssm`, at several settings.

It has the functional interface, a vectorised step and its own approximate binomial sampler. Params
are logs and logits. Starts are drawn from the priors, and judged by their last passes.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from exchange import question
from jax.nn import sigmoid
from jax.scipy.special import gammaln

IS_FLU = question["model"] == "flu"
NAMES = ["a", "b", "c"]  # Beta; mu_I or eta; rho


def rinit(theta_, key, covars, t0):
    susceptible = 762.0 if IS_FLU else jnp.round(38000 * sigmoid(theta_["b"]))
    return {"S": susceptible, "I": 1.0, "R": 0.0}


@pypomp.vectorized
def rproc(X_, theta_, key, covars, t, dt):
    keys = jax.random.split(key, 3)

    def leaving(k, count, rate):
        chance = jnp.broadcast_to(-jnp.expm1(-rate * dt), count.shape)
        return pypomp.random.fast_binomial(keys[k], count, chance).astype(float)

    infected = leaving(0, X_["S"], jnp.exp(theta_["a"]) * X_["I"] / (763 if IS_FLU else 38000))
    moved = leaving(1, X_["I"], jnp.exp(theta_["b"]) if IS_FLU else 2.0)
    left = leaving(2, X_["R"], 512 / 1540) if IS_FLU else 0.0
    return {"S": X_["S"] - infected, "I": X_["I"] + infected - moved, "R": X_["R"] + moved - left}


def dmeas(Y_, X_, theta_, covars, t):
    y, mean = Y_["y"], sigmoid(theta_["c"]) * X_["R"] + (1e-6 if IS_FLU else 1e-10)
    if IS_FLU:
        return y * jnp.log(mean) - mean - gammaln(y + 1)
    ways = gammaln(y + 10) - gammaln(10.0) - gammaln(y + 1)
    return ways + y * jnp.log(mean / (mean + 10)) + 10 * jnp.log(10 / (mean + 10))


pomp = pypomp.Pomp(
    ys=pd.DataFrame({"y": question["data"]}, np.array(question["time"], float)),
    theta=pypomp.PompParameters(dict.fromkeys(NAMES, 0.0)),
    statenames=["S", "I", "R"],
    t0=0.0,
    rinit=rinit,
    rproc=rproc,
    dmeas=dmeas,
    nstep=12 if IS_FLU else 7,
    accumvars=None if IS_FLU else ["R"],
).to_struct()


def search(seed, starts, particles, passes, sd):
    rng = np.random.default_rng(seed)
    first = rng.normal(np.log(3), 0.7, starts) if IS_FLU else rng.normal(np.log(10), 1, starts)
    second = rng.normal(size=starts) if IS_FLU else rng.logistic(size=starts)
    z = jnp.array(np.column_stack([first, second, rng.logistic(size=starts)]))
    sds = {"a": sd, "b": sd if IS_FLU else 4 * sd, "c": sd}
    walk = pypomp.RWSigma(sds, [] if IS_FLU else ["b"]).geometric_cooling(0.2 ** (50 / passes))
    keys = jax.random.split(jax.random.key(seed), starts)
    heights, traces, _ = pypomp.functional.mif(
        pomp, z, particles, passes, walk, keys, 0.0, 0, False
    )
    a, b, c = np.array(traces)[np.nan_to_num(heights[:, -5:].mean(axis=1), nan=-1e9).argmax(), -1]
    other = {"mu_I": np.exp(b)} if IS_FLU else {"eta": sigmoid(b)}
    return {k: float(v) for k, v in {"Beta": np.exp(a), "rho": sigmoid(c), **other}.items()}


search(0, *question["setting"])  # compiles
began = time.process_time()
estimates = [search(seed, *question["setting"]) for seed in range(question["seeds"])]
json.dump([(time.process_time() - began) / len(estimates), estimates], sys.stdout)
