"""Clear a demand curve against a supply cost and a cap (Li et al., eq. 11 to 14)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from aggregator.models.series import Floats

Outcome = Literal["no bids", "uncongested", "congested", "must-run over cap"]


@dataclass(frozen=True)
class Clearing:
    price: float
    cleared_kw: float
    tie_share: float
    """How much of each bid at exactly the price is served. Those above it are served whole."""
    outcome: Outcome


def clear(
    prices: Floats,
    kw: Floats,
    base_price: float,
    cap_kw: float,
    supply_slope: float = 0.0,
    must_run_kw: float = 0.0,
) -> Clearing:
    """The lowest price at which demand fits under the cap and covers the marginal cost.

    The marginal cost is `base_price + supply_slope × kW`. Must-run load is served at any price.
    """
    levels, at = np.unique(prices[kw > 0], return_inverse=True)
    level_kw = np.bincount(at, kw[kw > 0], len(levels))[::-1]
    served_kw, price = must_run_kw, base_price + supply_slope * must_run_kw
    if not len(levels) and not must_run_kw:
        return Clearing(base_price, 0.0, 1.0, "no bids")
    if must_run_kw >= cap_kw:
        return Clearing(float(prices.max(initial=price)), must_run_kw, 0.0, "must-run over cap")

    # Sums of decimal kW that should meet the cap exactly may miss it by a rounding error.
    slack_kw = 1e-12 * float(level_kw.sum())
    last_level = None
    for level, bid_kw in zip(levels[::-1].tolist(), level_kw.tolist(), strict=True):
        if level < price:
            break
        room_kw = cap_kw - served_kw
        if room_kw <= slack_kw and last_level is not None:
            # The cap is met exactly, and the last bid served sets the price.
            return Clearing(last_level, served_kw, 1.0, "congested")
        worth_kw = (level - price) / supply_slope if supply_slope else np.inf
        if min(room_kw, worth_kw) < bid_kw - slack_kw:
            taken_kw = min(room_kw, worth_kw)
            outcome: Outcome = "congested" if room_kw <= worth_kw else "uncongested"
            return Clearing(level, served_kw + taken_kw, taken_kw / bid_kw, outcome)
        served_kw, last_level = served_kw + bid_kw, level
        price = base_price + supply_slope * served_kw
    return Clearing(price, served_kw, 1.0, "uncongested")
