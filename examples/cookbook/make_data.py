"""Simulate the cookbook's tables, without Driftline. Each function's defaults are the truth."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

BURN_IN = 200  # steps that are thrown away, so that a series starts as it goes on


def autoregression(rng, phi, sigma, rows):
    return lfilter([1], [1, -phi], rng.normal(0, sigma, BURN_IN + rows))[BURN_IN:]


def trend(rng, growth=0.2, waves=(10, 4, -3, 5), level_sd=0.8, noise_sd=1.5):
    level = 100 + rng.normal(growth, level_sd, 208).cumsum()
    angle = 2 * np.pi * np.arange(208) / 52.18
    basis = np.column_stack([np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)])
    sales = rng.normal(level + basis @ waves, noise_sd)
    return {"date": pd.date_range("2020-01-06", periods=208, freq="7D"), "sales": sales}


def regression(rng, drift_sd=(0.3, 0.1), noise_sd=1):
    b = np.array([20, -2]) + rng.normal(0, drift_sd, (200, 2)).cumsum(axis=0)
    price = rng.normal(0, 2, 200).round(2)
    demand = rng.normal(b[:, 0] + b[:, 1] * price, noise_sd)
    return {"time": range(200), "price": price, "demand": demand}


def arima(rng, phi=0.6, theta=0.3, sigma=1):
    changes = lfilter([1, theta], [1, -phi], rng.normal(0, sigma, BURN_IN + 200))[BURN_IN:]
    return {"time": range(200), "y": 100 + changes.cumsum()}


def garch(rng, mu=0.05, omega=0.1, alpha=0.15, beta=0.75):
    variance, changes = omega / (1 - alpha - beta), []
    for z in rng.normal(size=800):
        changes.append(mu + np.sqrt(variance) * z)
        variance = omega + alpha * (changes[-1] - mu) ** 2 + beta * variance
    return {"day": range(800), "change": changes}


def factors(rng, phi=0.8, first=1, others=(0.6, -0.8), noise_sd=(0.7, 0.5, 1)):
    y = rng.normal(np.outer(autoregression(rng, phi, 1, 150), [first, *others]), noise_sd)
    y[:30, 1] = y[-2:, 0] = np.nan  # one series starts late, and another is published late
    return {"time": range(150), "production": y[:, 0], "orders": y[:, 1], "unemployment": y[:, 2]}


def regimes(rng, high=1, drop=2, stay=(0.95, 0.8), noise_sd=0.7):
    recession = [0]
    for u in rng.random(BURN_IN + 200):
        recession.append(recession[-1] if u < stay[recession[-1]] else 1 - recession[-1])
    growth = rng.normal(high - drop * np.array(recession[-200:]), noise_sd)
    return {"time": range(200), "growth": growth}


def counts(rng, usual=1.5, phi=0.9, sigma=0.25):
    rate = np.exp(usual + autoregression(rng, phi, sigma, 150))
    return {"day": range(150), "calls": rng.poisson(rate)}


def volatility(rng, mu=-0.5, phi=0.95, sigma=0.25):
    sd = np.exp((mu + autoregression(rng, phi, sigma, 800)) / 2)
    return {"day": range(800), "change": rng.normal(0, sd)}


def seir(rng, R0=2.2, reported=0.3, seeds=20):
    def rates(_, x):
        infections = R0 / 5 * x[0] * x[2] / 100_000
        return [-infections, infections - x[1] / 3, x[1] / 3 - x[2] / 5, x[1] / 3]

    days = np.arange(0, 127, 7)
    path = solve_ivp(rates, (0, 126), [100_000 - seeds, 0, seeds, 0], t_eval=days, rtol=1e-9)
    mean = reported * np.diff(path.y[3])
    return {"day": days[1:], "cases": rng.negative_binomial(30, 30 / (30 + mean))}


def doses(rng, clearance=3, volume=35, absorption=1.2, noise=0.1):
    hours, given, rate = np.arange(49), [0, 12, 24], clearance / volume
    since = np.maximum(hours[:, None] - given, 0)
    share = (np.exp(-rate * since) - np.exp(-absorption * since)).sum(axis=1)
    conc = 300 / volume * absorption / (absorption - rate) * share * rng.lognormal(0, noise, 49)
    sampled = np.isin(hours, [1, 2, 3, 4, 6, 8, 12, 13, 14, 18, 24, 25, 26, 28, 32, 36, 42, 48])
    dose = 300 * np.isin(hours, given)
    return {"hour": hours, "dose": dose, "conc": np.where(sampled, conc, np.nan)}


def tracking(rng, push=0.3):
    velocity = np.array([6, -1]) + rng.normal(0, push, (100, 2)).cumsum(axis=0)
    moves = np.vstack([[-300, 800], (velocity[:-1] + velocity[1:]) / 2])
    east, north = moves.cumsum(axis=0).T
    return {
        "time": range(100),
        "distance": rng.normal(np.hypot(east, north), 5),
        "bearing": rng.normal(np.arctan2(east, north), 0.02),
        "position[0]": east,
        "position[1]": north,
        "velocity[0]": velocity[:, 0],
        "velocity[1]": velocity[:, 1],
    }


RECIPES = [trend, regression, arima, garch, factors, regimes, counts, volatility, seir]
RECIPES += [doses, tracking]


def main(folder=Path(__file__).parent):
    for seed, recipe in enumerate(RECIPES):
        table = pd.DataFrame(recipe(np.random.default_rng(seed)))
        table.to_csv(folder / f"{recipe.__name__}.csv", index=False, float_format="%.3f")


if __name__ == "__main__":
    main()
