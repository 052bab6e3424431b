"""The dynamic program of Zhang, Caramanis and Baillieul: which price to broadcast.

A state is the number of connected units, the signal's level and its direction, and arrays over
states have those three axes. As in the paper a positive signal asks for more load. Temperatures
and prices run from 0 at T_min to 1 at T_max, so that the utility of eq. 10 has b = 1.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from aggregator.models.series import Floats
from shared.programs import PERIOD_S

FALLING, RISING = 0, 1
_HIGHEST_ELBOW = 1 - 1e-9


@register_jitable(inline="always")
def warmer_share(threshold: Floats, elbow: Floats) -> Floats:
    """The share of idle units at or above a threshold, under the trapezoid of Fig. 1 (eq. 1)."""
    sloping = 1 - np.maximum(threshold, elbow)
    flat = np.maximum(elbow - threshold, 0.0)
    share: Floats = (2 * flat + sloping * sloping / (1 - elbow)) / (1 + elbow)
    return share


@register_jitable(inline="always")
def warmer_utility(threshold: Floats, elbow: Floats) -> Floats:
    """The integral of U(T) p(T) over those units (eq. 12)."""
    sloping = 1 - np.maximum(threshold, elbow)
    flat = np.maximum(elbow * elbow - threshold * threshold, 0.0)
    utility: Floats = (flat + sloping**2 * (1 - 2 / 3 * sloping) / (1 - elbow)) / (1 + elbow)
    return utility


@register_jitable(inline="always")
def best_threshold(discounted_difference: Floats) -> Floats:
    """Proposition 2 (eq. 17), from what one more connected unit adds to the cost to go."""
    return np.minimum(np.maximum(discounted_difference, 0.0), 1.0)


class Appliances(NamedTuple):
    """How units answer a price. The rates' defaults are those of the paper's Fig. 2."""

    looks_per_s: float = 1 / 60
    """λ: how often an idle unit looks at the price."""
    stops_per_s: float = 1 / 600
    """μ: one over the mean length of a packet."""
    elbow: float = 0.5
    elbow_slope: float = -0.1
    """α0 and α1 of eq. 3."""

    def elbow_at(self, signal: Floats) -> Floats:
        return np.clip(self.elbow + self.elbow_slope * signal, 0, _HIGHEST_ELBOW)


@dataclass(frozen=True)
class SignalChain:
    """The signal as jumps between evenly spaced levels from -1 to 1 (section II-A.1)."""

    levels: int
    jumps_per_s: Floats
    """The four γ, by the present direction and then that of the jump."""

    @classmethod
    def of_paper(cls, levels: int) -> "SignalChain":
        """It takes 150 s to move by 1, and four steps in five keep the direction."""
        return cls(levels, (levels - 1) / 2 / 150 * np.array([[0.8, 0.2], [0.2, 0.8]]))

    @property
    def values(self) -> Floats:
        return np.linspace(-1, 1, self.levels)


class Steps(NamedTuple):
    """The problem uniformised (section II-A): chances and costs for one step."""

    looks: Floats
    stops: Floats
    """These two by the number connected."""
    falls: Floats
    rises: Floats
    """These two by level and direction."""
    elbows: Floats
    penalties: Floats
    """Eq. 4, by the number connected and the level."""
    discount: float


@dataclass(frozen=True)
class PriceProblem:
    units: int
    """N. Each may stand for a group of homes: the drift is the same, and the scatter larger."""
    basepoint: float
    capacity: float
    """The paper's n̄ and R, as shares of N."""
    penalty_per_s: float
    """K of eq. 4 over N: what missing by the whole capacity costs, for each unit."""
    appliances: Appliances
    signal: SignalChain
    horizon_s: float = PERIOD_S
    """Costs this far ahead are discounted by 1/e."""

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.units + 1, self.signal.levels, 2

    def grouped(self, units: int) -> "PriceProblem":
        return replace(self, units=units)

    def steps(self) -> Steps:
        """With the longest step in which the chances of all events add up to at most 1."""
        connected = np.arange(self.units + 1.0)
        looks = (self.units - connected) * self.appliances.looks_per_s
        stops = connected * self.appliances.stops_per_s
        falls, rises = (np.tile(to, (self.signal.levels, 1)) for to in self.signal.jumps_per_s.T)
        falls[0] = rises[-1] = 0
        step_s = 1 / ((looks + stops).max() + (falls + rises).max())
        misses = (connected[:, None] / self.units - self.basepoint) / self.capacity
        penalties = self.penalty_per_s * self.units * (misses - self.signal.values) ** 2
        return Steps(
            looks * step_s,
            stops * step_s,
            falls * step_s,
            rises * step_s,
            self.appliances.elbow_at(self.signal.values),
            penalties * step_s,
            float(np.exp(-step_s / self.horizon_s)),
        )


@dataclass(frozen=True)
class Policy:
    thresholds: Floats
    """u, by state. With every unit connected nobody looks at it, and it is 1."""
    costs: Floats
    """J, by state."""
    iterations: int

    def threshold(self, connected_share: float, signal: float, direction: int) -> float:
        """Between states the policy is interpolated, and beyond them it is the nearest one's."""
        table = self.thresholds[:, :, direction]
        row, down = _between(connected_share, table.shape[0])
        column, across = _between((signal + 1) / 2, table.shape[1])
        corners = table[row : row + 2, column : column + 2]
        return float((1 - down, down) @ corners @ (1 - across, across))


def _between(share: float, points: int) -> tuple[int, float]:
    place = min(max(share, 0.0), 1.0) * (points - 1)
    below = min(int(place), points - 2)
    return below, place - below
