"""Posteriors by the state-space models of pymc-extras, under nutpie. Compiling is not timed."""

import contextlib
import json
import sys
import time

import arviz
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from exchange import question
from pymc_extras.statespace.core import PyMCStateSpace
from pymc_extras.statespace.core.properties import Parameter
from scipy.linalg import block_diag


class Linear(PyMCStateSpace):
    """With `fixed` matrices, and others of these `shapes` that the PyMC model gives."""

    def __init__(self, observed, states, fixed, shapes):
        self.fixed, self.shapes = fixed, shapes
        super().__init__(observed, states, states, verbose=False, cov_jitter=0.0)

    def set_parameters(self):
        return tuple(
            Parameter(name=f"own_{name}", shape=shape) for name, shape in self.shapes.items()
        )

    def make_symbolic_graph(self):
        for name, matrix in self.fixed.items():
            self.ssm[name] = matrix
        for name, shape in self.shapes.items():
            self.ssm[name] = self.make_and_register_variable(f"own_{name}", shape)
        if "obs_intercept" in self.shapes:
            self.ssm.declare_time_varying("obs_intercept")


def build(y, fixed, **matrices):
    size = len(fixed["transition"])
    shapes = {
        name: pm.draw(pm.Deterministic(f"own_{name}", m), mode="FAST_COMPILE").shape
        for name, m in matrices.items()
    }
    Linear(y.shape[1], size, fixed | {"selection": np.eye(size)}, shapes).build_statespace_graph(y)


def drivers():
    angles = 2 * np.pi * np.arange(1, 6) / 12
    turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
    noise, level = pm.HalfNormal("noise_sd", 0.2), pm.HalfNormal("level_sd", 0.1)
    season = pm.HalfNormal("season_sd", 0.01)
    petrol, effect = pm.Normal("petrol", 0, 100), pm.Normal("effect", 0, 100)
    shift = petrol * np.log(question["price"]) + effect * np.array(question["law"])
    fixed = {
        "transition": block_diag(1.0, *turns, -1.0),
        "design": np.array([[1.0, *[1, 0] * 5, 1]]),
        "initial_state_cov": 1e4 * np.eye(12),
    }
    build(
        np.array(question["y"])[:, None],
        fixed,
        state_cov=pt.diag(pt.stack([level, *[season] * 11]) ** 2),
        obs_cov=noise**2 * np.eye(1),
        obs_intercept=shift[:, None],
    )


def plankton():
    signs = np.array([[1, 0, 0], [1, 1, 0], [1, -1, 1], [1, -1, -1], [1, -1, 1]])
    columns = [
        pt.concatenate([np.zeros(k), pm.HalfNormal(name, 1, shape=5 - k)])
        for k, name in enumerate(("first", "second", "third"))
    ]
    build(
        np.array(question["y"], float),
        dict.fromkeys(("transition", "state_cov", "initial_state_cov"), np.eye(3)),
        design=signs * pt.stack(columns, axis=1),
        obs_cov=pt.diag(pm.HalfNormal("noise_sd", 1, shape=5) ** 2),
        initial_state=pm.Normal("origin", 0, 10, shape=3),
    )


with contextlib.redirect_stdout(sys.stderr), pm.Model() as model:
    {"drivers": drivers, "plankton": plankton}[question["model"]]()
    names = [variable.name for variable in model.free_RVs]
    compiled = nutpie.compile_pymc_model(model, var_names=names)
    began = time.process_time()
    trace = nutpie.sample(compiled, **question["size"], cores=1, seed=1, progress_bar=False)
    seconds = time.process_time() - began
draws = trace.posterior.to_dataset()[names]
found = {"mean": draws.mean(["chain", "draw"]), "ess": arviz.ess(draws), "mcse": arviz.mcse(draws)}
parameters = {n: {key: found[key][n].values.tolist() for key in found} for n in names}
json.dump({"seconds": seconds, "parameters": parameters}, sys.stdout)
