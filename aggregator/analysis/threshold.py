"""The threshold-price policy of Halder et al., "Optimal power consumption", theorems 1 and 2.

Every unit is on while the price is under one threshold, and a room that meets the edge of its band
slides along it. The theorem counts sliding along the warm edge as off and along the cold edge as
on. Both take the duty that holds the room still, so the true cost is not the theorem's.
"""

from dataclasses import dataclass

import numpy as np

from aggregator.analysis.rooms import Rooms
from aggregator.models.homes import Homes
from aggregator.models.horizon import Horizon
from aggregator.models.series import Floats


@dataclass(frozen=True)
class ThresholdPolicy:
    price_per_mwh: float
    claimed_kw: Floats
    """The fleet's power as theorem 2 counts it."""
    true_kw: Floats
    shown: int
    """The home with the widest band."""
    true_c: Floats
    """That home at the start and after each step."""
    free_c: Floats
    """The same if it had no band (theorem 1)."""


def threshold_duty(price_per_mwh: Floats, share: float) -> tuple[float, Floats]:
    """The threshold and the common duty that is on for the cheapest `share` of the steps.

    This is the monotone rearrangement of remark 4. Steps at the threshold price are not unique;
    they are taken beside cheaper ones first, which switches least (remark 5).
    """
    steps_on = share * len(price_per_mwh)
    threshold = np.sort(price_per_mwh)[max(int(np.ceil(steps_on - 1e-9)) - 1, 0)]
    cheaper = price_per_mwh < threshold
    edges = np.flatnonzero(np.diff(price_per_mwh == threshold, prepend=False, append=False))
    beside = np.r_[False, cheaper, False]
    runs = sorted(edges.reshape(-1, 2), key=lambda run: -beside[run + np.array([0, 1])].sum())
    tied = np.concatenate(
        [np.arange(a, b)[:: -1 if beside[b + 1] and not beside[a] else 1] for a, b in runs]
    )
    duty = cheaper.astype(np.float64)
    duty[tied] = np.clip(steps_on - cheaper.sum() - np.arange(len(tied)), 0, 1)
    return float(threshold), duty


def skorokhod_map(path: Floats, low: float, high: float) -> Floats:
    """The path with the least pushing that keeps it from `low` to `high` (definition 1)."""
    kept, at = np.empty(len(path)), 0.0
    for index, move in enumerate(np.diff(path, prepend=0)):
        kept[index] = at = min(max(at + move, low), high)
    return kept


def threshold_policy(homes: Homes, horizon: Horizon, energy_kwh: float) -> ThresholdPolicy:
    """The policy for a budget, and what it takes to follow it.

    Theorem 2 maps the path that a room would take without a band. A real room drifts from where it
    is, not from where that path is, so the true path is the Skorokhod map of its own drift.
    """
    rooms, rated_kw, step_s = Rooms(homes, horizon), homes.rated_kw, horizon.step_s
    always_on_kwh = horizon.energy_kwh(np.full(len(horizon.time_s), rated_kw.sum()))
    threshold, asked = threshold_duty(horizon.price_per_mwh, min(energy_kwh / always_on_kwh, 1))
    shown = int(homes.tolerance_c.argmax())
    alone = Rooms(homes.take(np.array([shown])), horizon)
    full_c = -rooms.drop_c * np.expm1(-rooms.rate_per_s * step_s)
    indoor_c, true_kw = homes.start_c, np.empty(len(asked))
    true_c, free_c = [indoor_c[shown]], [alone.homes.start_c]
    for step, duty in enumerate(asked):
        uncooled_c = rooms.after(indoor_c, step, 0, step_s)
        kept_c = np.clip(uncooled_c - full_c * duty, rooms.low_c, rooms.high_c)
        true_duty = np.clip((uncooled_c - kept_c) / full_c, 0, 1)
        indoor_c = uncooled_c - full_c * true_duty
        true_kw[step] = true_duty @ rated_kw
        true_c.append(indoor_c[shown])
        free_c.append(alone.after(free_c[-1], step, duty, step_s))
    return ThresholdPolicy(
        threshold, asked * rated_kw.sum(), true_kw, shown, np.array(true_c), np.concatenate(free_c)
    )
