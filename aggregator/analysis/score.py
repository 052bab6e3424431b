"""PJM's legacy performance score for regulation: accuracy, delay and precision."""

from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from aggregator.models.series import Floats

SAMPLE_S = 10
QUALIFYING_SCORE = 0.75

_WINDOW = 300 // SAMPLE_S
_HOUR = 3600 // SAMPLE_S
_SHIFTS_S = np.arange(0, 301, SAMPLE_S)
_DELAYS = np.minimum(1, (310 - _SHIFTS_S) / 300)
_FEWEST_PAIRS = 3  # Any two points correlate perfectly.
_FLAT = 1e-6  # Of the hour's largest signal: a smaller spread is rounding.


@dataclass(frozen=True)
class Score:
    """Each part runs from 0 to 1."""

    accuracy: float
    delay: float
    precision: float
    hours: list["Score"] = field(default_factory=list)
    """Counted from the first sample, so the last may be short. An hour has none of its own."""

    @property
    def total(self) -> float:
        return (self.accuracy + self.delay + self.precision) / 3


def score(signal: Floats, response: Floats) -> Score:
    """Score deviations from the basepoint, in one unit and sign, sampled every 10 s.

    The whole run's parts are the means of its hours', weighted by their length.
    """
    if len(signal) != len(response) or len(signal) == 0:
        raise ValueError("a score needs a response for each sample of the signal, and a sample")
    if not (np.isfinite(signal).all() and np.isfinite(response).all()):
        raise ValueError("a score needs finite samples")
    starts = np.arange(0, len(signal), _HOUR)
    hours = [_score_hour(signal[at : at + _HOUR], response[at:]) for at in starts]
    parts = [(hour.accuracy, hour.delay, hour.precision) for hour in hours]
    means = np.average(parts, axis=0, weights=np.diff(starts, append=len(signal)))
    return Score(float(means[0]), float(means[1]), float(means[2]), hours)


def _score_hour(signal: Floats, response: Floats) -> Score:
    """The response runs on past the hour, for the shifts of its last window."""
    asked = float(np.abs(signal).mean())
    error = float(np.abs(response[: len(signal)] - signal).mean())
    precision = max(0.0, 1 - error / asked) if asked else float(error == 0)

    flat = _FLAT * float(np.abs(signal).max())
    matches, lengths = [], []
    for at in range(0, len(signal), _WINDOW):
        window = signal[at : at + _WINDOW]
        # Nothing correlates with a signal that stands still, as it does at its end stops.
        if len(window) >= _FEWEST_PAIRS and window.std() > flat:
            matches.append(_best_match(window, response[at:], flat))
            lengths.append(len(window))
    if not matches:
        return Score(precision, precision, precision)
    accuracy, delay = np.average(matches, axis=0, weights=lengths)
    return Score(float(accuracy), float(delay), precision)


def _best_match(window: Floats, response: Floats, flat: float) -> tuple[float, float]:
    """Accuracy and delay at the shift with the largest sum. A flat response earns neither."""
    padded = np.full(len(window) + len(_SHIFTS_S) - 1, np.nan)
    padded[: len(response)] = response[: len(padded)]
    shifted = sliding_window_view(padded, len(window))
    # Where the data ends, a shift counts while half of the window still has a response.
    usable = np.isfinite(shifted).sum(axis=1) >= max(_FEWEST_PAIRS, len(window) / 2)
    answers = shifted[usable]
    asks = np.where(np.isnan(answers), np.nan, window)
    asks, answers = (x - np.nanmean(x, axis=1, keepdims=True) for x in (asks, answers))
    ask_spread, answer_spread = (np.sqrt(np.nanmean(x * x, axis=1)) for x in (asks, answers))
    moving = (ask_spread > flat) & (answer_spread > flat)
    if not moving.any():
        return 0.0, 0.0
    accuracy = np.nanmean(asks * answers, axis=1)[moving] / (ask_spread * answer_spread)[moving]
    delay = _DELAYS[usable][moving]
    best = np.argmax(accuracy + delay)
    return float(np.clip(accuracy[best], 0, 1)), float(delay[best])
