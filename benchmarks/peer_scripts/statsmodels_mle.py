"""Maximum likelihood with standard errors by statsmodels, from a given start.

Each model takes its params in the order of ours, and the time includes building it.
"""

import warnings

import numpy as np
from exchange import question, reply
from scipy.linalg import block_diag
from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.sarimax import SARIMAX

warnings.simplefilter("ignore")
data = {name: np.array(column, float) for name, column in question["data"].items()}
start = np.hstack(list(question["start"].values()))


class Drivers(MLEModel):
    def __init__(self):
        super().__init__(data["log_drivers"], 14, k_posdef=12, initialization="diffuse")
        angles = 2 * np.pi * np.arange(1, 6) / 12
        turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
        self["transition"] = block_diag(1, *turns, -1, 1, 1)
        self["selection"] = np.eye(14, 12)
        steady = np.outer([1, *[1, 0] * 5, 1], np.ones(self.nobs))
        self["design"] = np.vstack([steady, np.log(data["PetrolPrice"]), data["law"]])[None]

    def update(self, params, **keywords):
        noise, level, season = super().update(params, **keywords) ** 2
        self["obs_cov", 0, 0] = noise
        self["state_cov"] = np.diag([level, *[season] * 11])


class Plankton(MLEModel):
    def __init__(self):
        super().__init__(np.column_stack([data[name] for name in list(data)[2:]]), 3)
        self["transition"] = self["selection"] = self["state_cov"] = np.eye(3)

    def update(self, params, **keywords):
        params = super().update(params, **keywords)
        loadings = np.zeros((3, 5), params.dtype)
        loadings[np.triu_indices(3, m=5)] = params[:12]
        self["design"], self["obs_cov"] = loadings.T, np.diag(params[12:17] ** 2)
        self.ssm.initialize_known(params[17:], np.eye(3))


def uk_drivers():
    found = Drivers().fit(start, disp=False)
    return found, found.llf + 7 * np.log(2 * np.pi)  # it keeps a constant for each flat element


def airline():
    found = SARIMAX(data["y"], order=(0, 0, 1), seasonal_order=(0, 0, 1, 12)).fit(start, disp=False)
    return found, found.llf


def hamilton():
    growth = np.append([data[f"lag{lag}"][0] for lag in (4, 3, 2, 1)], data["growth"])
    low, high, stay_low, stay_high, *phi, sigma = start
    model = MarkovAutoregression(growth, k_regimes=2, order=4, switching_ar=False)
    found = model.fit([stay_low, 1 - stay_high, low, high, sigma**2, *phi], em_iter=0)
    return found, found.llf


def plankton():
    found = Plankton().fit(start, disp=False, maxiter=1000)
    return found, found.llf


def work(_):
    found, log_likelihood = globals()[question["model"]]()
    return {"log_likelihood": log_likelihood, "se": found.bse}


reply([("statsmodels", work)])
