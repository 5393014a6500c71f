"""A Kalman filter that takes readings with no noise, and starts that are flat.

It takes one number at a time, with the exact diffuse start (Koopman and Durbin, 2000). The noise
of a row's readings joins the state for as long as that row lasts, so every reading is exact.
A belief is a mean, and then two covariances: the finite one, and the one that multiplies infinity.
"""

from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt

from driftline.compiler.pymc.standalone.loops import Loop
from driftline.compiler.pymc.standalone.stepping import inner


@inner
def add_product(total: Any, a: Any, b: Any) -> None:
    """total += a @ b, within the corner that their shapes cover. Most of `a` is often 0."""
    for i in range(a.shape[0]):
        for k in range(a.shape[1]):
            if a[i, k] != 0:
                for j in range(b.shape[1]):
                    total[i, j] += a[i, k] * b[k, j]


@inner
def copy_corner(target: Any, source: Any, first: int) -> None:
    for i in range(len(source)):
        for j in range(len(source)):
            target[first + i, first + j] = source[i, j]


@inner
def turned(matrix: Any, n: int) -> Any:
    """The transpose of the first n rows and columns."""
    result = np.empty((n, n))
    for i in range(n):
        for j in range(n):
            result[i, j] = matrix[j, i]
    return result


@inner
def list_events(steps: Any, gaps: Any) -> Any:
    """In order: (0, step, 0) for a step, (1, row, 0) for a row, and (2, row, obs) for a cell."""
    events, count, step = np.zeros((steps.sum() + len(gaps) + gaps.size, 3), np.int64), 0, 0
    for row in range(len(gaps)):
        for _ in range(steps[row]):
            events[count, 1], count, step = step, count + 1, step + 1
        events[count, 0], events[count, 1], count = 1, row, count + 1
        for j in range(gaps.shape[1]):
            if not np.isnan(gaps[row, j]):
                events[count, 0], events[count, 1], events[count, 2] = 2, row, j
                count += 1
    return events[:count]


@inner
def filter_forward(parts: Any, events: Any, flats: int) -> Any:
    """The log-likelihood, the belief before each event, and what each reading found.

    `layers` says how many of the covariances are in use. `found` has each one's product with a
    reading's loadings, and `scores` its two variances, its innovation, and the layer of its gain.
    """
    start, spread, flat, shifts, rates, noises, gaps, loadings, errors = parts
    n, count = len(start), len(events)
    size, total = n + gaps.shape[1], 0.0
    means, covs = np.zeros((count + 1, size)), np.zeros((count + 1, 2, size, size))
    found, scores = np.zeros((count, 2, size)), np.zeros((count, 4))
    layers, largest = np.ones(count, np.int64), np.zeros(n)
    for i in range(n):
        means[0, i] = start[i]
    copy_corner(covs[0, 0], spread, 0)
    copy_corner(covs[0, 1], flat, 0)
    for e in range(count):
        kind, k, cell = events[e, 0], events[e, 1], events[e, 2]
        layers[e] = 1 + (flats > 0)
        if kind == 0:
            rate = rates[k % len(rates)]
            for i in range(n):
                means[e + 1, i] = shifts[k % len(shifts), i]
                for j in range(n):
                    means[e + 1, i] += rate[i, j] * means[e, j]
            copy_corner(covs[e + 1, 0], noises[k % len(noises)], 0)
            for layer in range(layers[e]):
                half = np.zeros((n, size))
                add_product(half, rate, covs[e, layer])
                add_product(covs[e + 1, layer], rate, turned(half, n))
        elif kind == 1:
            for i in range(n):
                means[e + 1, i] = means[e, i]
                largest[i] = max(largest[i], covs[e, 1, i, i])
            for layer in range(layers[e]):
                copy_corner(covs[e + 1, layer], turned(covs[e, layer], n), 0)
            copy_corner(covs[e + 1, 0], errors[k % len(errors)], n)
        else:
            h, gap, scale = loadings[k % len(loadings), cell], gaps[k, cell], 0.0
            for i in range(size):
                gap -= h[i] * means[e, i]
                scale += h[i] * h[i] * largest[i] if i < n else 0.0
                for layer in range(layers[e]):
                    for j in range(size):
                        found[e, layer, i] += covs[e, layer, i, j] * h[j]
                    scores[e, layer] += h[i] * found[e, layer, i]
            used = int(scores[e, 1] > 1e-11 * scale)
            variance, flats, scores[e, 2], scores[e, 3] = scores[e, used], flats - used, gap, used
            total -= 0.5 * np.log(variance)
            total -= 0.0 if used else 0.5 * (np.log(2 * np.pi) + gap * gap / variance)
            for i in range(size):
                gain = found[e, used, i] / variance
                means[e + 1, i] = means[e, i] + gain * gap
                for layer in range(layers[e]):
                    seen, live = found[e, layer], layer <= used
                    rest = live * (seen[i] - scores[e, layer] * gain) / variance
                    for j in range(size):
                        change = live * gain * seen[j] + rest * found[e, used, j]
                        covs[e + 1, layer, i, j] = covs[e, layer, i, j] - change
    total = total if np.isfinite(total) and not flats else -np.inf
    return total, means, covs, found, scores, layers


@numba.njit(error_model="numpy")
def run_filter(
    start: Any, spread: Any, flat: Any, shifts: Any, rates: Any, noises: Any,
    gaps: Any, loadings: Any, errors: Any, steps: Any, flats: Any,
) -> Any:  # fmt: skip
    """The log-likelihood, and its gradient in each of the nine parts, by a pass backwards."""
    parts = (start, spread, flat, shifts, rates, noises, gaps, loadings, errors)
    events = list_events(steps, gaps)
    total, means, covs, found, scores, layers = filter_forward(parts, events, flats.item())
    n, size = len(start), means.shape[1]
    by_shifts, by_rates = np.zeros(shifts.shape), np.zeros(rates.shape)
    by_noises, by_gaps = np.zeros(noises.shape), np.zeros(gaps.shape)
    by_loadings, by_errors = np.zeros(loadings.shape), np.zeros(errors.shape)
    by_mean, by_cov = np.zeros(size), np.zeros((2, size, size))
    for e in range(len(events) - 1, -1, -1):
        kind, k, cell = events[e, 0], events[e, 1], events[e, 2]
        if kind == 0:
            back, by_rate = turned(rates[k % len(rates)], n), by_rates[k % len(rates)]
            earlier, earlier_cov = np.zeros(size), np.zeros((2, size, size))
            for i in range(n):
                by_shifts[k % len(shifts), i] += by_mean[i]
                for j in range(n):
                    by_noises[k % len(noises), i, j] += by_cov[0, i, j]
                    by_rate[i, j] += by_mean[i] * means[e, j]
                    earlier[j] += back[j, i] * by_mean[i]
            for layer in range(layers[e]):
                half, both = np.zeros((n, size)), np.zeros((n, size))
                add_product(half, back, by_cov[layer])
                other_half = turned(half, n)
                add_product(earlier_cov[layer], back, other_half)
                add_product(both, other_half, covs[e, layer])
                for i in range(n):
                    for j in range(n):
                        by_rate[i, j] += 2 * both[i, j]
            by_mean, by_cov = earlier, earlier_cov
        elif kind == 1:
            for i in range(n, size):
                by_mean[i] = 0.0
                for j in range(n, size):
                    by_errors[k % len(errors), i - n, j - n] += by_cov[0, i, j]
            for i in range(n, size):
                for j in range(size):
                    for layer in range(2):
                        by_cov[layer, i, j] = by_cov[layer, j, i] = 0.0
        else:
            h, by_h = loadings[k % len(loadings), cell], by_loadings[k % len(loadings), cell]
            gap, used = scores[e, 2], int(scores[e, 3])
            variance = scores[e, used]
            by_found, by_variance = np.zeros((2, size)), np.zeros(2)
            by_gap = 0.0 if used else -gap / variance
            by_variance[used] = 0.5 * (by_gap * by_gap - 1 / variance)
            for i in range(size):
                gain, by_gain = found[e, used, i] / variance, by_mean[i] * gap
                by_gap += by_mean[i] * gain
                for layer in range(used + 1):
                    pull = 0.0
                    for j in range(size):
                        pull += by_cov[layer, i, j] * found[e, used, j] / variance
                        by_gain -= 2 * by_cov[layer, i, j] * found[e, layer, j]
                    by_gain += 2 * scores[e, layer] * pull
                    by_found[layer, i] -= 2 * pull
                    by_variance[layer] += gain * pull
                by_found[used, i] += by_gain / variance
                by_variance[used] -= by_gain * gain / variance
            by_gaps[k, cell] = by_gap
            for i in range(size):
                by_mean[i] -= by_gap * h[i]
                by_h[i] -= by_gap * means[e, i]
                for layer in range(used + 1):
                    pull = by_found[layer, i] + by_variance[layer] * h[i]
                    by_h[i] += by_variance[layer] * found[e, layer, i]
                    for j in range(size):
                        by_h[j] += covs[e, layer, i, j] * pull
                        by_cov[layer, i, j] += 0.5 * pull * h[j]
                        by_cov[layer, j, i] += 0.5 * pull * h[j]
    return (
        np.full(1, total), by_mean[:n].copy(), turned(by_cov[0], n), turned(by_cov[1], n),
        by_shifts, by_rates, by_noises, by_gaps, by_loadings, by_errors,
    )  # fmt: skip


def filter_adjoint(inputs: Any, outputs: Any, gradient: Any) -> list[Any]:
    return [gradient[0] * slope for slope in outputs[1:]]


@inner
def add_noise(target: Any, first: int, cov: Any) -> None:
    """A draw with this covariance, which may be singular."""
    factor = np.zeros(cov.shape)
    for j in range(len(cov)):
        noise, pivot = np.random.standard_normal(), 0.0
        for i in range(j, len(cov)):
            rest = cov[i, j]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            pivot = rest if i == j else pivot
            if pivot > 1e-12 * cov[j, j]:
                factor[i, j] = rest / np.sqrt(pivot)
                target[first + i] += factor[i, j] * noise


@numba.njit(error_model="numpy")
def run_smoother(
    start: Any, spread: Any, flat: Any, shifts: Any, rates: Any, noises: Any,
    gaps: Any, loadings: Any, errors: Any, steps: Any, flats: Any, seed: Any,
) -> Any:  # fmt: skip
    """A draw of the state at each row, given all the data: pure noise is added to the mean of the
    path given what that noise leaves of the data (Durbin and Koopman, 2002)."""
    np.random.seed(int(abs(seed.item()) % 1 * 2**52) % 2**32)
    n, size = len(start), len(start) + gaps.shape[1]
    events, path, left = list_events(steps, gaps), np.zeros((len(gaps), n)), gaps.copy()
    point = np.zeros(size)
    add_noise(point, 0, spread)
    for e in range(len(events)):
        kind, k, cell = events[e, 0], events[e, 1], events[e, 2]
        if kind == 0:
            old, point = point, np.zeros(size)
            add_noise(point, 0, noises[k % len(noises)])
            for i in range(n):
                for j in range(n):
                    point[i] += rates[k % len(rates), i, j] * old[j]
        elif kind == 1:
            for i in range(size):
                if i < n:
                    path[k, i] = point[i]
                else:
                    point[i] = 0.0
            add_noise(point, n, errors[k % len(errors)])
        else:
            for i in range(size):
                left[k, cell] -= loadings[k % len(loadings), cell, i] * point[i]
    parts = (start, spread, flat, shifts, rates, noises, left, loadings, errors)
    _, means, covs, found, scores, layers = filter_forward(parts, events, flats.item())
    pulls = np.zeros((2, size))
    for e in range(len(events) - 1, -1, -1):
        kind, k, cell = events[e, 0], events[e, 1], events[e, 2]
        if kind == 0:
            later, pulls = pulls, np.zeros((2, size))
            add_product(pulls, np.ascontiguousarray(later[:, :n]), rates[k % len(rates)])
        elif kind == 1:
            for i in range(n, size):
                pulls[0, i] = pulls[1, i] = 0.0
            for i in range(n):
                path[k, i] += means[e, i]
                for layer in range(layers[e]):
                    for j in range(n):
                        path[k, i] += covs[e, layer, i, j] * pulls[layer, j]
        else:
            used, weights = int(scores[e, 3]), np.zeros(2)
            weights[used] = scores[e, 2]
            for i in range(size):
                weights[0] -= found[e, used, i] * pulls[0, i]
                if used:
                    finite = found[e, 0, i] - found[e, 1, i] * scores[e, 0] / scores[e, 1]
                    weights[1] -= found[e, 1, i] * pulls[1, i] + finite * pulls[0, i]
            for i in range(size):
                for layer in range(2):
                    share = loadings[k % len(loadings), cell, i] / scores[e, used]
                    pulls[layer, i] += weights[layer] * share
    return path


def integrate_out(
    name: str, data: Any, obs: list[str], start: Any, step: Any, row: Any, n: int, flats: int
) -> Any:
    """Add the log-likelihood of a linear-Gaussian model, and return a draw of its path.

    `start` is the offset, the matrix for the `flats` unknowns, and the covariance that give the
    n states. `step` and `row` are the same with a matrix for the states, over time or not. The path
    is drawn by a generator that one free variable seeds, so NUTS need not move it.
    """
    cells = np.hstack([data.values[key].reshape(data.n_rows, -1) for key in obs])
    (mean, flat, spread), (count, width) = start, cells.shape
    step = step or (pt.zeros(n), pt.zeros((n, n)), pt.zeros((n, n)))
    shifts, rates, noises, offsets, loadings, errors = (
        part if part.ndim > rank else part[None]
        for part, rank in zip((*step, *row), (1, 2, 2) * 2, strict=True)
    )
    own_noise = pt.broadcast_to(np.eye(width), (loadings.shape[0], width, width))
    loadings = pt.concatenate([loadings, own_noise], axis=2)
    gaps = cells - offsets
    parts = (mean, spread, flat @ flat.T, shifts, rates, noises, gaps, loadings, errors)
    steps = np.diff(data.point, prepend=0)
    shapes = [part.type.shape for part in parts]
    likelihood: Any = Loop(run_filter, (1,), *shapes, adjoint=filter_adjoint)
    pm.Potential(f"{name} likelihood", likelihood(*parts, steps, flats)[0][0])
    smoother: Any = Loop(run_smoother, (count, n))
    return smoother(*parts, steps, flats, pm.Normal(f"{name} seed"))
