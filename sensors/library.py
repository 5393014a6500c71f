"""A library of sources, each known by the mean spectrum of its clicks."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count, takewhile

import numpy as np
from scipy.signal import lfilter, unit_impulse

from driftline.common.errors import DataError
from driftline.sensors import arma

MAX_SOURCES = 200
UNKNOWN = "unknown"
VOICE_ORDER = 24
"""Of the AR model by which a source is recognised."""

_ALIKE = 0.55  # of what chance costs a single click
_FORMAT = "driftline-sources-1"


@dataclass(frozen=True)
class Voice:
    """The mean autocorrelation of some clicks, at lags 0 to `arma.LONG_ORDER`."""

    correlations: np.ndarray
    clicks: int = 1

    @classmethod
    def from_spectrum(cls, cycles: np.ndarray, power: np.ndarray) -> Voice:
        """From positive powers at evenly spread frequencies, in cycles a sample."""
        waves = np.cos(2 * np.pi * np.arange(arma.LONG_ORDER + 1)[:, None] * cycles)
        return cls(waves @ power / power.sum())

    def joined(self, other: Voice) -> Voice:
        clicks = self.clicks + other.clicks
        total = self.clicks * self.correlations + other.clicks * other.correlations
        return Voice(total / clicks, clicks)

    @cached_property
    def model(self) -> arma.Arma:
        return arma.yule_walker(self.correlations, VOICE_ORDER)

    def fitted(self, fit: str, poles: int, zeros: int) -> arma.Arma:
        """A pole-zero model, fitted to a pulse that has this autocorrelation."""
        long = arma.yule_walker(self.correlations, arma.LONG_ORDER)
        return arma.FITS[fit](lfilter([1], long.a, unit_impulse(1024)), poles, zeros)


@dataclass
class Library:
    """Voices by label. They hold only at the sampling `rate` that they were recorded at."""

    rate: float
    voices: dict[str, Voice] = field(default_factory=dict)

    def enrol(self, voice: Voice, label: str | None = None) -> str:
        """Add a click to a source, or to a new one. A full library takes no new source."""
        if label is None:
            label = next(name for n in count(1) if (name := f"source{n}") not in self.voices)
        if label in self.voices:
            voice = self.voices[label].joined(voice)
        elif len(self.voices) >= MAX_SOURCES:
            return UNKNOWN
        self.voices[label] = voice
        return label

    def merge_alike(self, new: Iterable[str], cycles: np.ndarray, slack: float) -> dict[str, str]:
        """Join each `new` source to an earlier one that it has turned out to sound like.

        Early clicks are judged on little evidence, and may split one source in two. `cycles` are
        one click's frequencies, and `slack` scales the difference allowed. Returns the moves.
        """
        moves: dict[str, str] = {}
        logs = {label: np.log(voice.model.spectrum(cycles)) for label, voice in self.voices.items()}
        for label in reversed(list(new)):
            voice, earlier = self.voices[label], list(takewhile(label.__ne__, self.voices))
            if not earlier:
                continue
            # For small differences, this is what one click would lose in log-likelihood.
            losses = len(cycles) / 2 * np.var([logs[o] - logs[label] for o in earlier], axis=1)
            shares = 1 / voice.clicks + 1 / np.array([self.voices[o].clicks for o in earlier])
            ratios = losses / (VOICE_ORDER * (_ALIKE + 1.5 * shares))
            if ratios.min() <= slack:
                kept = earlier[int(ratios.argmin())]
                self.voices[kept] = self.voices[kept].joined(self.voices.pop(label))
                logs[kept] = np.log(self.voices[kept].model.spectrum(cycles))
                moves = {old: kept if to == label else to for old, to in moves.items()}
                moves[label] = kept
        return moves

    def to_json(self) -> str:
        sources = {
            label: {"clicks": voice.clicks, "autocorrelation": voice.correlations.tolist()}
            for label, voice in self.voices.items()
        }
        content = {"format": _FORMAT, "rate": self.rate, "sources": sources}
        return json.dumps(content, indent=1, allow_nan=False) + "\n"

    @classmethod
    def from_json(cls, text: str | bytes, name: str = "the text") -> Library:
        try:
            content = json.loads(text)
            voices = {
                label: Voice(np.array(entry["autocorrelation"], float), int(entry["clicks"]))
                for label, entry in content["sources"].items()
            }
            sound = len(voices) <= MAX_SOURCES and all(map(_is_sound, voices.values()))
            if content["format"] == _FORMAT and sound:
                return cls(float(content["rate"]), voices)
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
            pass
        raise DataError(
            f"{name} is not a library of sources, or is damaged",
            hint="make one with: driftline sensors bearings ... --library NEW.json --enrol",
        )


def _is_sound(voice: Voice) -> bool:
    values, lags = voice.correlations, np.arange(arma.LONG_ORDER + 1)
    if values.shape != lags.shape or not np.isfinite(values).all() or not 0 < voice.clicks < 2**53:
        return False
    return bool(np.linalg.eigvalsh(values[np.abs(lags[:, None] - lags)])[0] > 0)
