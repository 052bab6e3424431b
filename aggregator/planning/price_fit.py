"""Fit the price model to data: the signal's jump rates, and how units answer a price."""

import numpy as np
from scipy.optimize import least_squares

from aggregator.models.series import Floats
from aggregator.planning.price_model import FALLING, RISING, Appliances, SignalChain, warmer_share

_PRIOR_S = 120.0
"""The paper's rates count for as much as this much signal, so that a short record is enough."""
_SPAN_S = 32.0
"""Changes of load are taken over this long. Over one round, the tally's noise would pass for an
answer to the price that it caused."""
_PRIOR_SPREAD = np.array([1.0, 0.5, 0.5, 0.3])
"""Of the logarithms of the two rates, of the elbow and of its slope."""


def fit_signal_chain(signal: Floats, step_s: float, levels: int) -> SignalChain:
    """Jumps between levels, over the time in which each could have happened."""
    counts = SignalChain.of_paper(levels).jumps_per_s * _PRIOR_S
    exposure_s = np.full((2, 2), _PRIOR_S)
    places = ((np.clip(signal, -1, 1) + 1) / 2 * (levels - 1)).tolist()
    level, direction = round(places[0]), RISING
    for place in places[1:]:
        exposure_s[direction] += step_s * (level > 0), step_s * (level < levels - 1)
        # A jump is the arrival at another level, so jitter half way between two is none.
        while abs(place - level) >= 1 - 1e-9:
            way = RISING if place > level else FALLING
            counts[direction, way] += 1
            level, direction = level + (1 if way == RISING else -1), way
    return SignalChain(levels, counts / exposure_s)


def fit_appliances(
    connected: Floats, thresholds: Floats, signal: Floats, step_s: float, prior: Appliances
) -> Appliances:
    """λ, μ and the regression of eq. 3, by least squares on eq. 1 and 2 of Zhang et al.

    The paper regresses the elbow of the idle rooms' temperatures on the signal. Those never
    leave the homes, so here the elbow is the one that explains how many units started.
    `connected` is the share that ran as each threshold went out; NaN where it is not known.
    """
    span = max(1, round(_SPAN_S / step_s))
    spans = (len(connected) - 1) // span
    changes = np.diff(connected[: spans * span + 1 : span])
    running, asked, level = (
        column[: spans * span].reshape(spans, span) for column in (connected, thresholds, signal)
    )
    known = np.isfinite(changes + (running + asked + level).sum(axis=1))
    if known.sum() < 2 * len(_PRIOR_SPREAD):
        return prior
    changes, running, asked, level = (part[known] for part in (changes, running, asked, level))

    def misses(guess: Floats) -> Floats:
        units = _appliances(guess)
        starts = (1 - running) * units.looks_per_s * warmer_share(asked, units.elbow_at(level))
        return np.asarray((starts - running * units.stops_per_s).sum(axis=1) * step_s - changes)

    start = np.array([*np.log(prior[:2]), *prior[2:]])
    scatter = max(float(changes.std()), 1e-6)
    # The first pass finds how far the data scatters about the model, which weighs the prior.
    for _ in range(2):
        found = least_squares(
            lambda guess, by: np.append(misses(guess) / by, (guess - start) / _PRIOR_SPREAD),
            start,
            bounds=(start - 4 * _PRIOR_SPREAD, start + 4 * _PRIOR_SPREAD),
            args=(scatter,),
        ).x
        scatter = max(float(np.sqrt(np.mean(misses(found) ** 2))), 1e-6)
    return _appliances(found)


def _appliances(guess: Floats) -> Appliances:
    return Appliances(*np.exp(guess[:2]).tolist(), *guess[2:].tolist())
