"""The two-settlement market of Alizadeh et al., eq. 47 and 48, and the least that it can cost."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from aggregator.analysis.appliances.cluster import Cluster, Plasticity
from aggregator.errors import RunError
from aggregator.models.series import Floats

PREMIUM = 0.2
"""A shortfall is bought this much above the day-ahead price, and a surplus sold this much below."""

_LEAST_PRICE_PER_MWH = 1.0
"""For the premium, so that a deviation is not free when energy is."""
_MOST_SECONDS = 300


@dataclass(frozen=True)
class Market:
    """Power is bought a day ahead by the hour, and deviations are settled at each step."""

    price_per_mwh: Floats
    steps_per_hour: int

    @property
    def premium_per_mwh(self) -> Floats:
        return PREMIUM * np.maximum(np.abs(self.price_per_mwh), _LEAST_PRICE_PER_MWH)

    def energy_kwh(self, power_kw: Floats) -> float:
        return float(power_kw.sum()) / self.steps_per_hour

    def cost(self, purchase_kw: Floats, load_kw: Floats) -> float:
        """In both markets together."""
        missed_kw = np.abs(load_kw - purchase_kw)
        paid = self.price_per_mwh * load_kw + self.premium_per_mwh * missed_kw
        return self.energy_kwh(paid) / 1000


def sample_arrivals(clusters: Sequence[Cluster], random: np.random.Generator) -> list[Floats]:
    """One day of a Poisson process whose rate changes with the time."""
    return [random.poisson(cluster.expected).astype(np.float64) for cluster in clusters]


def day_ahead_purchase(
    clusters: Sequence[Cluster], market: Market, samples: Sequence[Sequence[Floats]]
) -> Floats:
    """The kW at each step that cost least on average over the sampled days (eq. 47)."""
    days = [
        [cluster.plasticity(arrivals) for cluster, arrivals in zip(clusters, day, strict=True)]
        for day in samples
    ]
    steps = len(market.price_per_mwh)
    hourly = np.eye(steps // market.steps_per_hour).repeat(market.steps_per_hour, axis=0)
    solution = _settle(days, market, sparse.csr_array(hourly), np.zeros(steps))
    return np.asarray(hourly @ solution[-hourly.shape[1] :])


def cheapest_decisions(
    parts: Sequence[Plasticity], market: Market, purchase_kw: Floats
) -> list[Floats]:
    """Each part's decisions, once the purchase is made (eq. 48)."""
    solution = _settle([parts], market, sparse.csr_array((len(purchase_kw), 0)), purchase_kw)
    return np.split(solution, np.cumsum([len(part.low) for part in parts]))[:-1]


def _settle(
    days: Sequence[Sequence[Plasticity]],
    market: Market,
    to_buy: sparse.csr_array,
    bought_kw: Floats,
) -> Floats:
    """The variables: all the parts' decisions, the shortfalls, the surpluses, what is to buy."""
    parts = [part for day in days for part in day]
    load_kw = sparse.block_diag([sparse.hstack([part.load_kw for part in day]) for day in days])
    open_kw = np.concatenate([bought_kw - sum(part.fixed_kw for part in day) for day in days])
    each = sparse.eye_array(len(open_kw))
    rows = sparse.block_array(
        [
            [sparse.block_diag([part.rows for part in parts]), None, None, None],
            [load_kw, -each, each, -sparse.vstack([to_buy] * len(days))],
        ]
    )
    premium = np.tile(market.premium_per_mwh, 2 * len(days))
    free = np.full(to_buy.shape[1], np.inf)
    low = np.concatenate([*(part.low for part in parts), 0 * premium, -free])
    high = np.concatenate([*(part.high for part in parts), np.inf * premium, free])
    found = milp(
        np.r_[np.tile(market.price_per_mwh, len(days)) @ load_kw, premium, np.zeros(len(free))],
        bounds=Bounds(low, high),
        constraints=LinearConstraint(
            rows,
            np.concatenate([*(part.row_low for part in parts), open_kw]),
            np.concatenate([*(part.row_high for part in parts), open_kw]),
        ),
        options={"time_limit": _MOST_SECONDS},
    )
    if not found.success:
        raise RunError(f"the solver found no plan: {found.message} Try fewer clusters or samples.")
    return np.asarray(found.x.clip(low, high))
