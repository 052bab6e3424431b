"""A feeder: a named group of cohorts, which is steered as a small fleet."""

import re
from collections.abc import Collection
from typing import NamedTuple

WHOLE_FLEET = ""
"""The name of the one feeder of a fleet that has no feeders."""
UNASSIGNED = "unassigned"
"""The name under which cohorts with no feeder are steered, in a fleet that has feeders."""
MOST_FEEDERS, LONGEST_FEEDER_NAME = 1000, 60


class FeederCap(NamedTuple):
    """A standing limit on a feeder's power, as a mean over five minutes."""

    cap_kw: float
    other_kw: float | None = 0.0
    """The feeder's load beside the enrolled homes, where no meter shows it. With None the cap is
    on those homes alone."""

    def homes_kw(self, metered_other_kw: float | None) -> float:
        """What it leaves for the enrolled homes."""
        if self.other_kw is None:
            return self.cap_kw
        other_kw = self.other_kw if metered_other_kw is None else metered_other_kw
        return max(self.cap_kw - other_kw, 0.0)


def natural_order(name: str) -> list[str | int]:
    """A key by which "F2" comes before "F10"."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if at % 2 else part for at, part in enumerate(parts)]


def in_words(names: Collection[str], most: int = 3) -> str:
    """As in "feeders 1, 2, 3 and 7 more"."""
    named, more = list(names)[:most], len(names) - most
    *first, last = [*named, f"{more:,} more"] if more > 0 else named
    return f"feeders {', '.join(first)} and {last}" if first else f"feeder {last}"
