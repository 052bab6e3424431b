"""The quorum to announce. A higher one means less noise, but the cohort has to meet it."""

from collections import deque

MIN_COHORT = 20
MAX_COHORT = 50_000
"""Keeps a cohort's sum, which lists who took part, under the 1 MB that brokers carry."""
QUORUM_SHARE = 0.9
_RECENT_ROUNDS = 10


class Quorum:
    """90% of the lowest recent turnout, so that a failed round lowers it at once."""

    def __init__(self, homes: int, min_cohort: int) -> None:
        self._least = min_cohort
        self._turnouts = deque([homes], _RECENT_ROUNDS)

    @property
    def value(self) -> int:
        return max(self._least, int(QUORUM_SHARE * min(self._turnouts)))

    def record(self, turnout: int) -> None:
        # Where nobody answered the broker was away, which says nothing of the next turnout.
        if turnout:
            self._turnouts.append(turnout)
