"""What the aggregator measures of its fleet."""

from dataclasses import dataclass

from aggregator.models.series import Floats
from shared.wire import MAX_VALID_S


def signal_life_s(round_s: int) -> int:
    """Long enough to ride out two lost signals."""
    return min(max(3 * round_s, 30), MAX_VALID_S)


@dataclass(frozen=True, slots=True)
class Tally:
    """All that a program learns from a round: noisy sums, and how many homes are in them."""

    sums: dict[int, Floats]
    noise: dict[int, float]
    """The standard deviation of each slot's noise."""
    count: int
    homes: int
    """How many are really there, whether or not they reported in this round."""

    def mean(self, kind: int) -> Floats:
        return self.sums[kind] / self.count

    def total(self, kind: int) -> Floats:
        """For the whole fleet, taking the homes that did not report to be like those that did."""
        return self.sums[kind] * (self.homes / self.count)
