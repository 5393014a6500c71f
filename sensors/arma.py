"""Pole-zero models of a click (Hernández Pérez, 2010, §3.5.1)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, linalg
from scipy.signal import lfilter

from driftline.common.errors import DataError, UsageError

LONG_ORDER = 40
"""Of the AR model that stands in for the unknown excitation, and so the highest order allowed."""


class Arma(NamedTuple):
    """A(z) s = B(z) u. Both `a` and `b` start with 1, as `scipy.signal.lfilter` takes them.

    The fits reflect any unstable pole into the unit circle, which keeps the spectrum's shape.
    """

    a: np.ndarray
    b: np.ndarray

    def spectrum(self, cycles: ArrayLike) -> np.ndarray:
        """|B / A|² at frequencies in cycles a sample."""
        delay = np.exp(-2j * np.pi * np.asarray(cycles))
        return np.abs(np.polyval(self.b[::-1], delay) / np.polyval(self.a[::-1], delay)) ** 2


def autocorrelation(signal: ArrayLike, lags: int) -> np.ndarray:
    """At lags 0 to `lags`, each divided by the whole length so that AR fits are stable."""
    samples = np.asarray(signal, float)
    size = fft.next_fast_len(len(samples) + lags)
    return fft.irfft(np.abs(fft.rfft(samples, size)) ** 2, size)[: lags + 1] / len(samples)


def yule_walker(correlations: np.ndarray, poles: int) -> Arma:
    """The AR model that has those first autocorrelations."""
    tail = linalg.solve_toeplitz(correlations[:poles], -correlations[1 : poles + 1])
    return Arma(np.r_[1, tail], np.ones(1))


def mywe(signal: ArrayLike, poles: int, zeros: int = 0) -> Arma:
    """The modified Yule–Walker equations for the poles, then Durbin's method for the zeros."""
    samples = _checked(signal, poles, zeros)
    correlations = autocorrelation(samples, poles + zeros)
    lags = zeros + np.arange(poles)[:, None] - np.arange(poles)
    tail = np.linalg.lstsq(correlations[np.abs(lags)], -correlations[zeros + 1 :])[0]
    a = _minimum_phase(np.r_[1, tail])
    if not zeros:
        return Arma(a, np.ones(1))
    long = yule_walker(autocorrelation(lfilter(a, 1, samples), LONG_ORDER), LONG_ORDER)
    return Arma(a, yule_walker(autocorrelation(long.a, zeros), zeros).a)


def tsls(signal: ArrayLike, poles: int, zeros: int = 0) -> Arma:
    """Mayne and Firoozan's least squares: on a long AR model's residuals, then again filtered."""
    samples = _checked(signal, poles, zeros)
    noise = excitation(samples)
    first = _minimum_phase(_regression(samples, noise, poles, zeros).b)
    a, b = _regression(lfilter([1], first, samples), lfilter([1], first, noise), poles, zeros)
    return Arma(_minimum_phase(a), b)


FITS = {"tsls": tsls, "mywe": mywe}


def excitation(signal: ArrayLike) -> np.ndarray:
    """The input that a long AR model needs to give the signal."""
    return lfilter(yule_walker(autocorrelation(signal, LONG_ORDER), LONG_ORDER).a, 1, signal)


def reconstruction_error(signal: ArrayLike, model: Arma) -> float:
    """In dB: the mean squared difference between the signal and the model's response."""
    rebuilt = lfilter(model.b, model.a, excitation(signal))
    return float(10 * np.log10(np.mean(np.square(signal - rebuilt))))


def check_orders(poles: int, zeros: int) -> None:
    if not (1 <= poles <= LONG_ORDER and 0 <= zeros <= LONG_ORDER - poles):
        raise UsageError(
            f"cannot fit {poles} poles and {zeros} zeros",
            hint=f"ask for at least one pole, and at most {LONG_ORDER} poles and zeros in all",
        )


def _checked(signal: ArrayLike, poles: int, zeros: int) -> np.ndarray:
    check_orders(poles, zeros)
    samples = np.asarray(signal, float)
    if samples.ndim != 1 or len(samples) <= 2 * LONG_ORDER or not 0 < samples.var() < np.inf:
        raise DataError(
            "cannot fit a model to this signal",
            hint=f"give one channel of over {2 * LONG_ORDER} finite samples that are not all alike",
        )
    return samples


def _regression(output: np.ndarray, noise: np.ndarray, poles: int, zeros: int) -> Arma:
    def lagged(values: np.ndarray, count: int) -> np.ndarray:
        return linalg.toeplitz(values, np.zeros(count + 1))[:, 1:]

    design = np.hstack([-lagged(output, poles), lagged(noise, zeros)])
    found = np.linalg.lstsq(design, output - noise)[0]
    return Arma(np.r_[1, found[:poles]], np.r_[1, found[poles:]])


def _minimum_phase(polynomial: np.ndarray) -> np.ndarray:
    roots = np.roots(polynomial)
    outside = np.abs(roots) > 1
    roots[outside] = 1 / roots[outside].conj()
    return np.atleast_1d(np.poly(roots)).real
