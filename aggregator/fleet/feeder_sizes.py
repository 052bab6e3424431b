"""Which feeders are large enough to be steered on their own, and to which the others are joined."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from math import ceil, sqrt
from typing import NamedTuple, Protocol

from aggregator.models.feeders import UNASSIGNED, WHOLE_FLEET, natural_order
from aggregator.programs.track import Track
from aggregator.tally.epsilon import needed
from aggregator.tally.quorum import QUORUM_SHARE
from aggregator.tally.rounds import Privacy
from shared.programs import PERIOD_S

MOST_NOISE_KW = 0.25
"""For each home, in a feeder's mean power over a period. It is about a tenth of a home's load on a
hot afternoon. docs/feeders.md shows how the figures fall as the noise nears it."""


def fewest_homes(min_cohort: int) -> int:
    """With fewer, a cohort misses its quorum as soon as the usual share is offline."""
    return ceil(min_cohort / QUORUM_SHARE)


class FleetSettings(Protocol):
    """Those of `[fleet]` that the noise depends on."""

    @property
    def epsilon(self) -> float | str: ...
    @property
    def largest_unit_kw(self) -> float: ...
    @property
    def round_s(self) -> int | None: ...


class Noise(NamedTuple):
    """What sets the noise of a tally."""

    privacy: Privacy
    largest_unit_kw: float
    round_s: int = Track.round_s

    @classmethod
    def of(cls, fleet: FleetSettings, min_cohort: int) -> "Noise":
        privacy = Privacy.of(fleet.epsilon, min_cohort)
        return cls(privacy, fleet.largest_unit_kw, fleet.round_s or Track.round_s)

    def epsilon(self, cohorts: Collection[int]) -> float:
        """Of a round of `track`, in a fleet with cohorts of these sizes."""
        if not self.privacy.frugal:
            return self.privacy.epsilon
        return needed(Track.home_epsilon, cohorts, sum(cohorts), self.round_s, self.largest_unit_kw)

    def why_too_small(self, cohorts: Collection[int], epsilon: float) -> str | None:
        """For a feeder with cohorts of these sizes, as a clause."""
        if max(cohorts, default=0) < (fewest := fewest_homes(self.privacy.min_cohort)):
            return (
                f"it has {max(cohorts, default=0)} homes in a cohort, and the quorum of "
                f"{self.privacy.min_cohort} needs {fewest}"
            )
        round_kw = self.largest_unit_kw / epsilon * sqrt(2 * len(cohorts) / QUORUM_SHARE)
        period_kw = round_kw * sqrt(self.round_s / PERIOD_S)
        if (fewest := ceil(period_kw / MOST_NOISE_KW)) > sum(cohorts):
            return (
                f"at ε = {epsilon:.2g} its power is known only to ± {period_kw:,.0f} kW, which "
                f"needs {fewest:,} homes, and it has {sum(cohorts):,}"
            )
        return None


class Joined(NamedTuple):
    neighbour: str
    reason: str

    def in_words(self, name: str) -> str:
        if self.neighbour == WHOLE_FLEET:
            return f"Feeder {name} is steered with the whole fleet, because {self.reason}."
        return f"Feeder {name} is joined to feeder {self.neighbour}, because {self.reason}."


@dataclass(frozen=True)
class Layout:
    cohorts: Mapping[str, Mapping[int, int]] = field(default_factory=lambda: {WHOLE_FLEET: {}})
    """By the feeders that are steered: each cohort, with its number of homes."""
    joined: Mapping[str, Joined] = field(default_factory=dict)
    """The feeders that are not steered on their own."""

    @cached_property
    def names(self) -> list[str]:
        """Of both kinds. Empty if the fleet has no feeders."""
        return sorted(filter(None, [*self.cohorts, *self.joined]), key=natural_order)


def lay_out(
    sizes: Mapping[int, int], feeder_of: Mapping[int, str], chosen: Mapping[str, str], noise: Noise
) -> Layout:
    """`sizes` and `feeder_of` are by cohort. `chosen` has the neighbours that an operator named."""
    named: dict[str, dict[int, int]] = {}
    for cohort, homes in sizes.items():
        named.setdefault(feeder_of.get(cohort, UNASSIGNED), {})[cohort] = homes
    if named.keys() <= {UNASSIGNED}:
        return Layout({WHOLE_FLEET: dict(sizes)}, {})
    epsilon, names = noise.epsilon(list(sizes.values())), sorted(named, key=natural_order)
    reasons = {name: noise.why_too_small(named[name].values(), epsilon) for name in names}
    large = [name for name in names if not reasons[name]]
    joined = {
        name: Joined(neighbour_of(name, large, chosen) or WHOLE_FLEET, reason)
        for name, reason in reasons.items()
        if reason
    }
    cohorts = {name: named[name] for name in large}
    for name, (neighbour, _) in joined.items():
        cohorts.setdefault(neighbour, {}).update(named[name])
    return Layout(cohorts, joined)


def neighbour_of(name: str, large: Collection[str], chosen: Mapping[str, str]) -> str | None:
    """The one that was chosen, or else the one before it by name, or else the first."""
    if chosen.get(name) in large:
        return chosen[name]
    ordered = sorted(large, key=natural_order)
    before = [each for each in ordered if natural_order(each) < natural_order(name)]
    return next(iter(before[-1:] or ordered), None)
