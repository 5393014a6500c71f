"""PMMH on stochastic volatility, beside the `particles` library, in effective samples per second.

Both have the same priors and simulated returns, and one thread. Times are CPU seconds without
compiling, and the ESS is ArviZ's bulk ESS of the worst param. Ours runs with its defaults, and its
time includes the warm-up, the state paths and the predictive draws. The peer is spared a warm-up:
it starts at our posterior mean, with our posterior covariance, and keeps every draw.
"""

import sys
import time
import warnings

import numpy as np
import peers

import driftline
from driftline.inference.diagnostics.convergence import diagnose

ROWS, TRUTH = 100, {"mu": -1.0, "rho": 0.9, "sigma": 0.4}
PEER_PARTICLES, PEER_ITERATIONS = 200, 2500
TARGET = 20


def ours(model: driftline.Model, returns: np.ndarray) -> tuple[dict, float]:
    with warnings.catch_warnings(action="ignore"):  # this short run only compiles
        model.fit({"y": returns}, method="pmmh", draws=10, threads=1, seed=0)
    began = time.process_time()
    result = model.fit({"y": returns}, method="pmmh", threads=1, seed=1)
    return result.draws, time.process_time() - began


def theirs(returns: np.ndarray, posterior: dict) -> tuple[dict, float]:
    points = np.array([posterior[name].ravel() for name in TRUTH])
    question = {
        "returns": returns.tolist(),
        "particles": PEER_PARTICLES,
        "iterations": PEER_ITERATIONS,
        "start": points.mean(axis=1).tolist(),
        "covariance": np.cov(points).tolist(),
    }
    python = peers.interpreter("particles", ["particles==0.4"])
    answer = peers.ask(python, "particles_pmmh.py", question)
    return {name: np.array(chain) for name, chain in answer["draws"].items()}, answer["seconds"]


def require_agreement(own: dict, peer: dict) -> None:
    print("               ours     peer   difference, in Monte Carlo errors")
    for name in TRUTH:
        both = [diagnose(np.atleast_2d(draws[name]))._asdict() for draws in (own, peer)]
        for statistic, error in (("mean", "mcse"), ("sd", "mcse_sd")):
            first, second = (float(found[statistic]) for found in both)
            gap = (first - second) / float(np.hypot(*(found[error] for found in both)))
            print(f"{name:5} {statistic:4} {first:8.3f} {second:8.3f} {gap:+8.1f}")
            if not abs(gap) < 4:
                sys.exit(f"the posteriors differ in the {statistic} of {name}")


def main() -> None:
    model = driftline.load(peers.HERE / "models" / "volatility_priors.ssm")
    returns = model.simulate(ROWS, set=TRUTH, seed=1).to_pandas()["y"].to_numpy()
    own = ours(model, returns)
    peer = theirs(returns, own[0])
    require_agreement(own[0], peer[0])
    print("\n            seconds      ESS   ESS per second")
    rates = []
    for label, (draws, seconds) in (("driftline", own), ("particles", peer)):
        ess = min(float(diagnose(np.atleast_2d(draws[name])).ess) for name in TRUTH)
        rates.append(ess / seconds)
        print(f"{label:10} {seconds:8.1f} {ess:8.0f} {rates[-1]:16.1f}")
    print(f"ratio {rates[0] / rates[1]:.0f}, against a target of {TARGET}")


if __name__ == "__main__":
    main()
