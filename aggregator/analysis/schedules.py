"""On and off times from relaxed duties: Halder et al., "Optimal power consumption", algorithm 1.

In each period a unit runs once, for just so long that the room ends the period where the relaxed
plan has it. That bounds how often a unit starts, and not how briefly it runs or rests.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from aggregator.analysis.rooms import Rooms
from aggregator.models.homes import Homes
from aggregator.models.horizon import Horizon
from aggregator.models.series import Floats
from aggregator.planning.least_cost import least_cost

_ROUNDING_S = 1e-8
"""A run or a rest shorter than this is rounding error."""
_HALVINGS = 60


@dataclass(frozen=True)
class Schedule:
    """Times are seconds from the start. A row is a period and a column a home."""

    edges_s: Floats
    on_s: Floats
    off_s: Floats
    relaxed_c: Floats
    """Where the relaxed plan has each room at the end of each period."""

    def runs(self, home: int) -> tuple[Floats, Floats]:
        """When a unit starts and stops, with runs that touch joined."""
        running = self.off_s[:, home] > self.on_s[:, home]
        on_s, off_s = self.on_s[running, home], self.off_s[running, home]
        return on_s[on_s > np.r_[-1, off_s[:-1]]], off_s[off_s < np.r_[on_s[1:], np.inf]]


@dataclass(frozen=True)
class Followed:
    """What happens to rooms that keep to a schedule."""

    power_kw: Floats
    """The fleet's mean in each step of the horizon."""
    worst_mismatch_c: float
    """Against the relaxed plan, at the periods' ends."""
    worst_excursion_c: float
    first_home: Floats
    """Rows of seconds and °C."""


def relaxed_duties(homes: Homes, horizon: Horizon, energy_kwh: float | None = None) -> Floats:
    """The least-cost plan, as a duty for each step (row) and home (column)."""
    if energy_kwh is None:
        alone = (homes.take(np.array([home])) for home in range(len(homes)))
        power_kw = np.stack([least_cost(home, horizon) for home in alone], axis=1)
        return np.asarray(np.clip(power_kw / homes.rated_kw, 0, 1))
    least_cost(homes, horizon, energy_kwh)  # Refuses a budget that is out of reach.

    def shifted(by: float) -> Horizon:
        return replace(horizon, price_per_mwh=horizon.price_per_mwh - by)

    # The homes are independent at the budget's multiplier. Blend the plans on either side of it.
    high = 1e7 * (1 + float(np.abs(horizon.price_per_mwh).max()))
    low = -high
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        short = horizon.energy_kwh(least_cost(homes, shifted(middle))) < energy_kwh
        low, high = (middle, high) if short else (low, middle)
    under, over = relaxed_duties(homes, shifted(low)), relaxed_duties(homes, shifted(high))
    under_kwh, over_kwh = (horizon.energy_kwh(duties @ homes.rated_kw) for duties in (under, over))
    share = (energy_kwh - under_kwh) / (over_kwh - under_kwh) if over_kwh > under_kwh else 0
    return np.asarray(under + np.clip(share, 0, 1) * (over - under))


def binary_schedule(rooms: Rooms, duties: Floats, period_s: int) -> Schedule:
    """Eq. 18 and 19, weighted from the period's end so that no exponential overflows.

    The paper runs first at the warm edge and last at the cold one. A room between the edges is
    treated as at the nearer.
    """
    rate, step_s = rooms.rate_per_s, rooms.horizon.step_s
    edges_s = np.r_[np.arange(0, len(duties) * step_s, period_s), len(duties) * step_s]
    on_s, off_s, relaxed_c = np.empty((3, len(edges_s) - 1, len(rate)))
    indoor_c = rooms.homes.start_c
    for period, (start_s, end_s) in enumerate(pairwise(edges_s)):
        length_s = end_s - start_s
        cooling, warmth_c = np.zeros((2, len(rate)))
        for step, from_s, to_s in _pieces(start_s, end_s, step_s):
            cooling -= (duties[step] - cooling) * np.expm1(-rate * (to_s - from_s))
            indoor_c = rooms.after(indoor_c, step, duties[step], to_s - from_s)
            warmth_c += (indoor_c - rooms.homes.setpoint_c) * (to_s - from_s)
        warm = warmth_c >= 0
        with np.errstate(divide="ignore"):
            first_s = length_s + np.log1p(cooling + np.expm1(-rate * length_s)) / rate
            last_s = -np.log1p(-np.minimum(cooling, 1)) / rate
        run_s = np.where(warm, first_s, last_s)
        run_s[run_s < _ROUNDING_S] = 0
        run_s[run_s > length_s - _ROUNDING_S] = length_s
        on_s[period] = np.where(warm, start_s, end_s - run_s)
        off_s[period] = np.where(warm, start_s + run_s, end_s)
        relaxed_c[period] = indoor_c
    return Schedule(edges_s, on_s, off_s, relaxed_c)


def follow(rooms: Rooms, schedule: Schedule) -> Followed:
    """Integrate exactly from switch to switch."""
    indoor_c, rated_kw, step_s = rooms.homes.start_c, rooms.homes.rated_kw, rooms.horizon.step_s
    power_kw = np.zeros(len(rooms.horizon.time_s))
    mismatch_c = excursion_c = 0.0
    first_home = [(0.0, indoor_c[0])]
    for period, relaxed_c in enumerate(schedule.relaxed_c):
        start_s, end_s = schedule.edges_s[period : period + 2]
        for step, from_s, to_s in _pieces(start_s, end_s, step_s):
            on_s, off_s = np.clip([schedule.on_s[period], schedule.off_s[period]], from_s, to_s)
            power_kw[step] += (off_s - on_s) @ rated_kw / step_s
            at_s = from_s
            for duty, seconds in ((0, on_s - from_s), (1, off_s - on_s), (0, to_s - off_s)):
                indoor_c = rooms.after(indoor_c, step, duty, seconds)
                excursion_c = max(excursion_c, rooms.excursion_c(indoor_c))
                first_home.append((at_s := at_s + seconds[0], indoor_c[0]))
        mismatch_c = max(mismatch_c, float(np.abs(indoor_c - relaxed_c).max()))
    return Followed(power_kw, mismatch_c, excursion_c, np.array(first_home))


def _pieces(start_s: float, end_s: float, step_s: float) -> list[tuple[int, float, float]]:
    """The steps that a period touches, and the part of each that lies in it."""
    steps = range(int(start_s // step_s), int(np.ceil(end_s / step_s)))
    return [(k, max(start_s, k * step_s), min(end_s, (k + 1) * step_s)) for k in steps]
