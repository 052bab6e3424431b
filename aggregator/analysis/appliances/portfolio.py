"""A set of clusters on one clock, the paper's vehicles, and the comparison of its section VI."""

import time
from dataclasses import dataclass, replace

import numpy as np

from aggregator.analysis.appliances.cluster import Cluster
from aggregator.analysis.appliances.cooling import cooling_clusters
from aggregator.analysis.appliances.scheduling import (
    Served,
    earliest_deadline,
    model_predictive,
    serve_day,
)
from aggregator.analysis.appliances.settlement import Market, day_ahead_purchase, sample_arrivals
from aggregator.analysis.appliances.tasks import Tasks
from aggregator.models.homes import Homes
from aggregator.models.horizon import Horizon
from aggregator.models.series import Conditions, Floats

MAX_APPLIANCES = 2_000_000
VEHICLE_KW = 1.1

_DAY_S = 86_400


@dataclass(frozen=True)
class Portfolio:
    """Step 0 begins at the local midnight."""

    clusters: tuple[Cluster, ...]
    steps_per_hour: int

    def horizon(self, day: Conditions) -> Horizon:
        """Each step's mean price and weather. The next day's are not known, so this day repeats."""
        steps, step_s = len(self.clusters[0].expected), 3600 / self.steps_per_hour
        minute_s = day.start_s + np.arange(0, steps * step_s, 60).reshape(steps, -1)
        days_late = np.maximum((minute_s - day.end_s) // _DAY_S + 1, 0)
        within_s = minute_s - days_late * _DAY_S
        series = day.price_per_mwh, day.weather.outdoor_c, day.weather.solar_w_m2
        return Horizon(minute_s[:, 0], step_s, *(s.at(within_s).mean(axis=1) for s in series))

    def market(self, day: Conditions) -> Market:
        return Market(self.horizon(day).price_per_mwh, self.steps_per_hour)

    def with_homes(self, homes: Homes, day: Conditions) -> "Portfolio":
        return replace(self, clusters=(*self.clusters, *cooling_clusters(homes, self.horizon(day))))


def vehicles(count: float) -> Portfolio:
    """Section VI-A: 1 to 5 hours of charge to go and 1 to 3 of slack, in 15 clusters, for 32 hours.

    A step is an hour, as the paper's 32 deadlines and hourly loads imply. Its arrivals come from a
    survey that it does not print. These are synthetic: the clusters are equal, and four in five
    plug in around 18:00, with a deviation of 2.5 hours.
    """
    hour = np.arange(0.5, 24)
    evening = np.exp(-0.5 * ((hour - 18) / 2.5) ** 2)
    share = np.r_[0.8 * evening / evening.sum() + 0.2 / len(hour), np.zeros(8)]
    clusters = (
        Tasks(count / 15 * share[:, None], (np.full(charge_h, VEHICLE_KW),), slack_h)
        for charge_h in range(1, 6)
        for slack_h in range(1, 4)
    )
    return Portfolio(tuple(clusters), 1)


@dataclass(frozen=True)
class Comparison:
    appliances: int
    """How many came on the simulated day."""
    planning_seconds: float
    runs: dict[str, Served]
    """By the model that made the purchase, and the scheduler."""


def compare(portfolio: Portfolio, market: Market, samples: int, seed: int) -> Comparison:
    """Buy by each model, then serve one day whose arrivals are none of those sampled."""
    clusters, random = portfolio.clusters, np.random.default_rng([seed, 4])
    today, *sampled = (sample_arrivals(clusters, random) for _ in range(1 + samples))
    started = time.perf_counter()
    by_clusters_kw = day_ahead_purchase(clusters, market, sampled)
    planning_seconds = time.perf_counter() - started
    by_tank_kw = day_ahead_purchase([cluster.as_tank() for cluster in clusters], market, sampled)

    def serve(purchase_kw: Floats, myopic: bool) -> Served:
        scheduler = earliest_deadline if myopic else model_predictive
        return serve_day(clusters, today, market, purchase_kw, scheduler, random)

    runs = {
        "cluster_mpc": serve(by_clusters_kw, myopic=False),
        "tank_mpc": serve(by_tank_kw, myopic=False),
        "cluster_edf": serve(by_clusters_kw, myopic=True),
    }
    return Comparison(int(sum(counts.sum() for counts in today)), planning_seconds, runs)
