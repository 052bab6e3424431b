"""The time to plan the paper's vehicles, against the size of their fleet."""

import time
from statistics import median

import numpy as np

from aggregator.analysis.appliances.portfolio import vehicles
from aggregator.analysis.appliances.settlement import day_ahead_purchase, sample_arrivals
from hil.synthetic_day import synthetic_day

_FLEETS = (4000, 40_000, 400_000)


def measure(quick: bool) -> dict[str, float]:
    samples, seeds = (2, 1) if quick else (10, 7)
    # The sizes take turns, so that a busy moment does not fall on one of them.
    rounds = [[_plan_seconds(count, samples, seed) for count in _FLEETS] for seed in range(seeds)]
    seconds = [median(times) for times in zip(*rounds, strict=True)]
    found = {f"seconds_for_{n}_vehicles": s for n, s in zip(_FLEETS, seconds, strict=True)}
    return found | {"largest_over_smallest": seconds[-1] / seconds[0]}


def _plan_seconds(count: int, samples: int, seed: int) -> float:
    """Processor time to build the clusters, sample their arrivals and solve for the purchase."""
    day, random = synthetic_day(), np.random.default_rng(seed)
    started = time.process_time()
    portfolio = vehicles(count)
    sampled = [sample_arrivals(portfolio.clusters, random) for _ in range(samples)]
    day_ahead_purchase(portfolio.clusters, portfolio.market(day), sampled)
    return time.process_time() - started
