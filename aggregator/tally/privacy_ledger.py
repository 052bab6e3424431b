"""The privacy that has been spent: ε adds up over rounds."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import date, datetime, tzinfo
from functools import lru_cache

from shared.wire import MICRO

LEAST_EPSILON, MOST_EPSILON = 0.01, 100.0
"""For one round."""


@lru_cache(maxsize=1)
def _day_of(quarter: int, zone: tzinfo) -> date:
    """Every zone's midnight is on a quarter of an hour."""
    return datetime.fromtimestamp(900 * quarter, zone).date()


@dataclass
class PrivacyLedger:
    """ε for a home that answers every round, by basic composition.

    A round is charged when it is asked for. One that fails has then cost less than is shown.
    """

    zone: tzinfo
    rounds: Counter[date] = field(default_factory=Counter)
    micro_epsilon: Counter[date] = field(default_factory=Counter)
    most_micro_epsilon: int = 0

    def charge(self, time_s: int, micro_epsilon: int) -> None:
        day = _day_of(time_s // 900, self.zone)
        self.rounds[day] += 1
        self.micro_epsilon[day] += micro_epsilon
        self.most_micro_epsilon = max(self.most_micro_epsilon, micro_epsilon)

    @property
    def epsilon_per_round(self) -> float:
        """The most that any one round has cost."""
        return self.most_micro_epsilon / MICRO

    def epsilon_by_day(self) -> dict[date, float]:
        return {day: spent / MICRO for day, spent in sorted(self.micro_epsilon.items())}
