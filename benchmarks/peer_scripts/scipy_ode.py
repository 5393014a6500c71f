"""The four-compartment likelihood by SciPy's `solve_ivp`, with three of its methods."""

from functools import partial

import numpy as np
from compartments import PARAMS, START, TIMES, log_likelihood, loosest_tolerance, rates
from exchange import reply
from scipy.integrate import solve_ivp


def likelihoods(method, tolerance, _seed=None):
    def one(k):
        solve = partial(solve_ivp, rtol=tolerance, atol=tolerance)
        return solve(lambda _, y: rates(y.tolist(), k), (0, TIMES[-1]), START, method, TIMES).y[1]

    return np.array([log_likelihood(one(k)) for k in PARAMS.tolist()])


def way(method):
    return partial(likelihoods, method, loosest_tolerance(partial(likelihoods, method)))


reply([("SciPy", way(method)) for method in ("RK45", "DOP853", "LSODA")])
