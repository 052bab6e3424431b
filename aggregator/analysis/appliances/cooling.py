"""Air conditioners as clusters, so that one purchase covers them too (Alizadeh et al., eq. 14).

A cluster is one leaky store of cooling, counted in kWh of electricity: empty with every room at the
warm edge of its band, and full with every room at the cold edge. That is exact for equal homes. As
the paper suggests for planning, the noise of eq. 21 is replaced by its mean.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aggregator.analysis.appliances.cluster import Offer, Plasticity, lagged
from aggregator.analysis.rooms import Rooms
from aggregator.models.homes import Homes
from aggregator.models.horizon import Horizon
from aggregator.models.series import Floats

_CLUSTERS = 6


@dataclass(frozen=True)
class Cooling:
    """The decisions are the power, and the store at the step's end."""

    kept: float
    """The share of the store that is left after a step."""
    kwh_per_kw: float
    """What a step of cooling adds to it."""
    holding_kw: Floats
    """The power that keeps an empty store empty."""
    rated_kw: float
    full_kwh: float
    start_kwh: float
    width = 2

    @property
    def expected(self) -> Floats:
        return np.zeros((len(self.holding_kw), 0))

    def _after(self, stored_kwh: Floats | float, step: int, power_kw: Floats | float) -> Floats:
        gained_kwh = self.kwh_per_kw * (power_kw - self.holding_kw[step])
        return np.asarray(self.kept * stored_kwh + gained_kwh)

    @cached_property
    def _plasticity(self) -> Plasticity:
        steps = len(self.holding_kw)
        low, high = np.zeros((steps, 2)), np.full((steps, 2), self.rated_kw)
        reach_kwh = np.full(2, self.start_kwh)
        for step in range(steps):
            # Where the weather puts the band out of reach, the nearest store is the bound.
            reach_kwh = self._after(reach_kwh, step, np.array([0, self.rated_kw]))
            low[step, 1], high[step, 1] = min(0, reach_kwh[1]), max(self.full_kwh, reach_kwh[0])
            reach_kwh = reach_kwh.clip(low[step, 1], high[step, 1])
        rows = lagged(steps, 0, np.array([[-self.kwh_per_kw, 1]]))
        rows -= lagged(steps, 1, np.array([[0, self.kept]]))
        driven = -self.kwh_per_kw * self.holding_kw
        driven[0] += self.kept * self.start_kwh
        load_kw = lagged(steps, 0, np.array([[1.0, 0]]))
        return Plasticity(low.ravel(), high.ravel(), rows, driven, driven, load_kw, np.zeros(steps))

    def plasticity(self, arrivals: Floats) -> Plasticity:
        return self._plasticity

    def as_tank(self) -> "Cooling":
        return self

    def offers(self, arrivals: Floats, done: Floats) -> tuple[Floats, list[Offer]]:
        """Cooling that the band does not force has no deadline."""
        now = len(done)
        uncooled_kwh = self._after(done[-1, 1] if now else self.start_kwh, now, 0)
        to_edges_kw = (np.array([0, self.full_kwh]) - uncooled_kwh) / self.kwh_per_kw
        least_kw, most_kw = to_edges_kw.clip(0, self.rated_kw)
        per_kw = np.array([1, self.kwh_per_kw])
        least = least_kw * per_kw + np.array([0, uncooled_kwh])
        return least, [Offer(np.inf, (most_kw - least_kw) * per_kw)]

    def crowd(self, arrivals: Floats, random: np.random.Generator) -> "_Tracked":
        return _Tracked()


class _Tracked:
    """Homes are not simulated here. Their cluster is taken to draw what it is asked to."""

    def obey(self, wanted: Floats, done: Floats) -> Floats:
        return wanted

    def late(self) -> int:
        return 0


def cooling_clusters(homes: Homes, horizon: Horizon) -> list[Cooling]:
    """Homes are grouped by how long their band lets them coast, which sets how they are planned."""
    rooms = Rooms(homes, horizon)
    order = np.argsort(homes.tolerance_c / rooms.rate_per_s, kind="stable")
    groups = np.array_split(order, min(_CLUSTERS, len(homes)))
    return [_store(Rooms(homes.take(group), horizon)) for group in groups]


def _store(rooms: Rooms) -> Cooling:
    homes, horizon = rooms.homes, rooms.horizon
    kwh_per_c, kw_per_c = rooms.kwh_per_c / homes.cop, homes.rated_kw / rooms.drop_c
    full_kwh = 2 * homes.tolerance_c * kwh_per_c
    rate_per_s = np.average(rooms.rate_per_s, weights=full_kwh)
    lost = -float(np.expm1(-rate_per_s * horizon.step_s))
    steps = range(len(horizon.time_s))
    return Cooling(
        kept=1 - lost,
        kwh_per_kw=lost / rate_per_s / 3600,
        holding_kw=np.array([(rooms.rest_c(step) - rooms.high_c) @ kw_per_c for step in steps]),
        rated_kw=homes.rated_kw.sum(),
        full_kwh=full_kwh.sum(),
        start_kwh=float((rooms.high_c - homes.start_c) @ kwh_per_c),
    )
