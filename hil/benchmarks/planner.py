"""The planner against HiGHS, and its growth with the fleet."""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from aggregator.models.homes import Homes
from aggregator.models.horizon import Horizon
from aggregator.models.populations import draw_homes
from aggregator.planning.least_cost import energy_range_kwh, least_cost
from hil.benchmarks.highs import highs_cost
from hil.synthetic_day import synthetic_day


def measure(quick: bool) -> dict[str, float]:
    peer_homes, sizes = (3, (30, 300)) if quick else (100, (1000, 10_000, 100_000))
    homes, horizon, budget_kwh = _case(peer_homes)
    # The median of five: one solve is short enough for a busy moment to double it.
    seconds, cost = sorted(_solve(homes, horizon, budget_kwh) for _ in range(5))[2]
    started = time.perf_counter()
    peer_cost = highs_cost(homes, horizon, budget_kwh)
    peer_seconds = time.perf_counter() - started
    assert peer_cost is not None
    found = {
        "homes": peer_homes,
        "seconds": seconds,
        "highs_seconds": peer_seconds,
        "times_faster_than_highs": peer_seconds / seconds,
        "relative_cost_difference": abs(cost / peer_cost - 1),
    }
    for size in sizes:
        # A fresh process each, so that its peak memory is the planner's own.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            seconds, peak_mb = pool.submit(_grow, size).result()
        found[f"seconds_for_{size}_homes"], found[f"peak_mb_for_{size}_homes"] = seconds, peak_mb
    return found


def _case(size: int) -> tuple[Homes, Horizon, float]:
    """A day of one-minute steps, with a budget in the middle of the feasible range."""
    day, homes = synthetic_day(), draw_homes("first-order", size)
    horizon = Horizon.of(day.price_per_mwh, day.weather, day.start_s, day.end_s, 60)
    return homes, horizon, sum(energy_range_kwh(homes, horizon)) / 2


def _solve(homes: Homes, horizon: Horizon, budget_kwh: float) -> tuple[float, float]:
    started = time.perf_counter()
    power_kw = least_cost(homes, horizon, budget_kwh)
    return time.perf_counter() - started, horizon.cost(power_kw)


def _grow(size: int) -> tuple[float, float]:
    return _solve(*_case(size))[0], peak_mb()


def peak_mb() -> float:
    if sys.platform == "linux":
        # Linux's getrusage would report the parent's peak, which survives exec.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1000
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
