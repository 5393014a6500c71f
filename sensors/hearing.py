"""Where one click came from, and whose it was (Hernández Pérez, 2010, §3.5.5)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from driftline.common.errors import DataError, UsageError
from driftline.sensors import arma, known_sources, precision
from driftline.sensors.directions import ESTIMATORS, quadratic_form, residual_power
from driftline.sensors.events import Event
from driftline.sensors.geometry import Array
from driftline.sensors.library import UNKNOWN, VOICE_ORDER, Library, Voice
from driftline.sensors.spectra import Spectra, cross_spectra, mean_diagonal, smoothed

SOURCE_SPECIFIC = ("ar", "arma", "whittle")
METHODS = (*ESTIMATORS, *SOURCE_SPECIFIC)
MAX_SOURCES_AT_ONCE = 4
MAX_COMBINATIONS = 50
_DYNAMIC_RANGE = 1e-5  # noise is taken to be at least this share of a click's power
_CLEARLY = 4.5  # standard deviations
_STRANGE = 1.7  # times what chance gives: about one simulated click in 200 of a known whale is over
_DRIFT = 0.15  # how far one source's spectrum may change, in log-likelihood for each sample


class Bearing(NamedTuple):
    """`fit` is the share of the power above the noise that plane waves from there explain."""

    time: float
    direction: np.ndarray
    variance: np.ndarray
    label: str
    snr: float
    fit: float


@dataclass(frozen=True)
class Analysis:
    """How to treat each click. `orders` and `fit` are for the methods `ar` and `arma`.

    `tolerance` scales how far a click may differ from a known source and still be counted as its.
    With `enrol`, strangers join the library; with `enrol_as`, every click joins that label.
    """

    method: str = "ml"
    sources: int = 1
    orders: tuple[int, int] = (10, 9)
    fit: str = "tsls"
    tolerance: float = 1.0
    enrol: bool = True
    enrol_as: str | None = None

    def __post_init__(self) -> None:
        for name, known in (("method", METHODS), ("fit", tuple(arma.FITS))):
            if getattr(self, name) not in known:
                raise UsageError(
                    f"there is no {name} {getattr(self, name)!r}",
                    hint=f"use one of {', '.join(known)}",
                )
        arma.check_orders(*self.orders)
        if not 1 <= self.sources <= MAX_SOURCES_AT_ONCE:
            raise UsageError(
                f"cannot separate {self.sources} sources",
                hint=f"give --sources from 1 to {MAX_SOURCES_AT_ONCE}",
            )
        if self.enrol_as is not None and self.enrol_as.strip() in ("", UNKNOWN):
            raise UsageError(f"{self.enrol_as!r} cannot be a label", hint="choose another")


class Listener:
    """Hears one event after another, and keeps the library up to date."""

    def __init__(
        self,
        array: Array,
        library: Library,
        analysis: Analysis,
        band: tuple[float, float],
        frame: int,
    ) -> None:
        self.array, self.library, self.analysis = array, library, analysis
        self.band, self.frame = band, frame
        held, sources = len(library.voices), analysis.sources
        if sources == 1 or analysis.method not in SOURCE_SPECIFIC:
            return
        if held < sources:
            raise DataError(
                f"{analysis.method} needs {sources} known sources, and the library holds {held}",
                hint="enrol each from a recording of it alone, with --library FILE --enrol-as NAME",
            )
        if math.comb(held, sources) > MAX_COMBINATIONS:
            raise UsageError(
                f"there are over {MAX_COMBINATIONS} sets of {sources} sources in the library",
                hint="use a smaller library, or --method ml",
            )

    def hear(self, event: Event) -> list[Bearing]:
        """A bearing for each source, or none if no direction stands out from the noise."""
        method, sources, array = self.analysis.method, self.analysis.sources, self.array
        whole = cross_spectra(event.samples, self.library.rate, self.frame)
        spectra, background = whole.within(*self.band), _background(event, whole)
        noise = background.at(spectra.frequencies)
        level = mean_diagonal(noise)
        if sources > 1 and method in SOURCE_SPECIFIC:
            labels, directions = self._known_together(spectra, noise)
        else:
            estimator = ESTIMATORS.get(method, ESTIMATORS["ml"])
            directions = estimator(spectra.weighted(1 / level), array, sources)

        # Echoes and errors in the geometry act as noise too, and show in what is left over.
        excess, fit = 1.0, 1.0
        if sources < len(array):
            left = float(np.mean(residual_power(spectra, array, directions) / level))
            total = float(np.mean(spectra.power / level))
            if not self._stands_out(spectra, total, left):
                return []
            excess, fit = max(left, 1), (total - left) / max(total - 1, 1e-9)
        noise, level = noise * excess, level * excess

        if sources == 1:
            scaled = replace(background, covariances=background.covariances * excess)
            label, voice = self._recognised(event.samples, directions, scaled)
            labels = [label]
            if method in SOURCE_SPECIFIC:
                directions = self._with_models(spectra, noise, [voice])
        elif method not in SOURCE_SPECIFIC:
            labels = self._likeliest(spectra, directions, noise)

        powers = precision.source_powers(spectra, array, directions, level)
        snr = powers / level[:, None]
        variances = precision.direction_variances(spectra, array, directions, snr)
        decibels = 10 * np.log10(np.maximum(powers.sum(0) / level.sum(), 1e-10))
        return [
            Bearing(event.time, direction, variance, label, ratio, min(fit, 1))
            for direction, variance, label, ratio in zip(
                directions, variances, labels, decibels.tolist(), strict=True
            )
        ]

    def _stands_out(self, spectra: Spectra, total: float, left: float) -> bool:
        """Whether the beams hold more power than the rest of the array, by more than chance."""
        sources, spare = self.analysis.sources, len(self.array) - self.analysis.sources
        beams = (total * len(self.array) - left * spare) / sources
        chance = math.sqrt((1 / sources + 1 / spare) / spectra.independent_samples)
        return beams > left * math.exp(_CLEARLY * chance)

    def _recognised(
        self, samples: np.ndarray, direction: np.ndarray, background: Spectra
    ) -> tuple[str, Voice]:
        """Whose a lone click is, and the best that is known of its voice. It may be enrolled."""
        rate, voices = self.library.rate, self.library.voices
        even = _levelled(samples, background.power.mean(), self.frame)
        whole = cross_spectra(even, rate, self.frame)
        steering = self.array.steering(direction, whole.frequencies)
        beam = quadratic_form(steering, whole.covariances)[0]
        leak = quadratic_form(steering, background.at(whole.frequencies))[0]
        voice = Voice.from_spectrum(whole.frequencies / rate, np.maximum(beam - leak, 0.1 * leak))

        label = self.analysis.enrol_as
        if label is None and voices:
            spectra = whole.within(*self.band)
            shapes = self._shapes(spectra, [known.model for known in (*voices.values(), voice)])
            noise = background.at(spectra.frequencies)
            _, costs = known_sources.identity_costs(spectra, self.array, direction, shapes, noise)
            # By chance, a click's own fit gains half a unit for each parameter: more if it fills
            # only part of its frame, and more again over a source known from few clicks.
            chance = max(VOICE_ORDER / 2 / _filled(even), _DRIFT * spectra.independent_samples)
            chances = chance * (1 + 1 / np.array([known.clicks for known in voices.values()]))
            close = costs[:-1] - costs[-1] <= _STRANGE * self.analysis.tolerance * chances
            if close.any():
                label = list(voices)[int(np.where(close, costs[:-1], np.inf).argmin())]
        if self.analysis.enrol or self.analysis.enrol_as:
            label = self.library.enrol(voice, label)
        label = UNKNOWN if label is None else label
        return label, voices.get(label, voice)

    def _likeliest(self, spectra: Spectra, directions: np.ndarray, noise: np.ndarray) -> list[str]:
        voices = self.library.voices
        if len(voices) < len(directions):
            return [UNKNOWN] * len(directions)
        shapes = self._shapes(spectra, [voice.model for voice in voices.values()])
        tuples, costs = known_sources.identity_costs(spectra, self.array, directions, shapes, noise)
        return [list(voices)[index] for index in tuples[costs.argmin()]]

    def _known_together(self, spectra: Spectra, noise: np.ndarray) -> tuple[list[str], np.ndarray]:
        """The likeliest set of sources from the library, each with its own direction."""
        trials = []
        for labels in combinations(self.library.voices, self.analysis.sources):
            voices = [self.library.voices[label] for label in labels]
            directions = self._with_models(spectra, noise, voices)
            shapes = self._shapes(spectra, [voice.model for voice in voices])
            _, costs = known_sources.identity_costs(spectra, self.array, directions, shapes, noise)
            trials.append((costs[0], list(labels), directions))
        return min(trials, key=lambda trial: trial[0])[1:]

    def _with_models(self, spectra: Spectra, noise: np.ndarray, voices: list[Voice]) -> np.ndarray:
        method, (poles, zeros) = self.analysis.method, self.analysis.orders
        if method == "whittle":
            shapes = self._shapes(spectra, [voice.model for voice in voices])
            # Given the full covariance, a source's own earlier sound would steer the beam away.
            white = mean_diagonal(noise)[:, None, None] * np.eye(len(self.array))
            return known_sources.whittle_directions(spectra, self.array, shapes, white)
        zeros = zeros if method == "arma" else 0
        shapes = self._shapes(spectra, [v.fitted(self.analysis.fit, poles, zeros) for v in voices])
        weights = 1 / mean_diagonal(noise)
        return known_sources.matched_covariance(
            spectra.weighted(weights), self.array, shapes * weights
        )

    def _shapes(self, spectra: Spectra, models: list[arma.Arma]) -> np.ndarray:
        return np.array([m.spectrum(spectra.frequencies / self.library.rate) for m in models])


def _background(event: Event, whole: Spectra) -> Spectra:
    """The noise from the quiet nearby, or else from the event's own weakest eigenvalues."""
    identity = np.eye(event.samples.shape[1])
    noise = event.noise
    if noise is None:
        weakest = np.linalg.eigvalsh(smoothed(whole.covariances))[:, 0]
        noise = replace(whole, covariances=np.abs(smoothed(weakest))[:, None, None] * identity)
    floor = _DYNAMIC_RANGE * whole.power.mean()
    return replace(noise, covariances=noise.covariances + floor * identity)


def _levelled(samples: np.ndarray, noise: float, frame: int) -> np.ndarray:
    """Even out a click's decay, so that its tail says as much about its spectrum as its start.

    The gain has unit mean square, which leaves the power of the noise as it was.
    """
    centred = samples - samples.mean(0)
    envelope = gaussian_filter1d(np.square(centred).mean(1), frame / 32)
    above = np.maximum(envelope - noise, 1e-6 * envelope.max())
    gain = np.sqrt(above) / (envelope + noise + 0.005 * envelope.max())
    return centred * (gain / np.sqrt(np.mean(gain**2)))[:, None]


def _filled(samples: np.ndarray) -> float:
    """How much of its frame a sound fills: 1 for steady Gaussian noise, and less for a click."""
    squares = np.square(samples)
    return float(min(3 * squares.mean() ** 2 / np.mean(squares**2), 1))
