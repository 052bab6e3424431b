"""Share the whole fleet's terms and events out among its feeders. No I/O."""

from collections.abc import Mapping
from math import inf
from typing import NamedTuple

from aggregator.programs.terms import Terms

_LEAST_KW = 1.0
"""A share is never nothing, which as a limit or an order would be no setting at all."""
_UNDER_ITS_CAP = Terms.model_validate({"objective": "total"})
"""For a feeder that is too near its cap to regulate."""


class Capability(NamedTuple):
    """What a feeder can give. Powers are those of its enrolled homes."""

    homes: int
    peak_kw: float
    """The baseline's, of today and yesterday. It is 0 until the feeder has been measured."""
    peak_margin: float
    """The share by which a forecast of that may be wrong."""
    cap_kw: float
    """What its own cap, or an order of its own, leaves. Infinite if it has neither."""
    other_kw: float | None
    """Where a meter shows it."""
    steerable: bool
    has_own_order: bool = False

    def is_like(self, other: "Capability", within: float) -> bool:
        """Whether each figure differs by at most that share of the peak."""
        pairs = (
            (self.peak_kw, other.peak_kw),
            (self.cap_kw, other.cap_kw),
            (self.other_kw or 0, other.other_kw or 0),
        )
        flags = (self.steerable, self.has_own_order) == (other.steerable, other.has_own_order)
        return flags and all(
            ours == theirs or abs(ours - theirs) <= within * self.peak_kw for ours, theirs in pairs
        )


def in_proportion(
    total: float, weights: Mapping[str, float], limits: Mapping[str, float] | None = None
) -> dict[str, float]:
    """What a limit keeps one from taking goes to the others, until all are full."""
    limits, shares, left = limits or {}, dict.fromkeys(weights, 0.0), sum(weights.values())
    takers = [name for name, weight in weights.items() if weight > 0]
    for name in sorted(takers, key=lambda name: limits.get(name, inf) / weights[name]):
        shares[name] = min(total * min(weights[name] / left, 1), limits.get(name, inf))
        total, left = total - shares[name], max(left - weights[name], 1e-12)
    return shares


def sizes_of(feeders: Mapping[str, Capability]) -> dict[str, float]:
    """Each one's ordinary peak. One that is not measured yet has homes like the others'."""
    measured = [each for each in feeders.values() if each.peak_kw > 0]
    homes = sum(each.homes for each in measured)
    home_kw = sum(each.peak_kw for each in measured) / homes if homes else 1.0
    return {name: each.peak_kw or home_kw * max(each.homes, 1) for name, each in feeders.items()}


def share_terms(terms: Terms, feeders: Mapping[str, Capability]) -> dict[str, Terms]:
    """Each feeder's terms. Those with no setting in kW are the same for all."""
    given, sizes_kw, several = terms.given(), sizes_of(feeders), len(feeders) > 1
    changes: dict[str, dict[str, float]] = {}
    if "capacity_kw" in given and (several or any(e.cap_kw < inf for e in feeders.values())):
        return _share_capacity(terms, feeders, sizes_kw)
    if several and "cap_kw" in given:
        changes = _share_cap(terms, feeders, sizes_kw)
    elif several and (limit_kw := limit_of(terms)) < inf:
        shares_kw = _share_limit(limit_kw, feeders, sizes_kw)
        changes = {name: {"peak_kw": kw} for name, kw in shares_kw.items()}
    return {name: terms.model_copy(update=changes[name]) if changes else terms for name in feeders}


def limit_of(terms: Terms, other_kw: float | None = None) -> float:
    """What their cap or their peak limit leaves for the homes. Infinite if they have neither."""
    if (cap_kw := terms.settings.fleet_cap_kw(other_kw)) is not None:
        return cap_kw
    peak_kw = terms.given().get("peak_kw")
    return peak_kw if isinstance(peak_kw, float | int) else inf


def within_share(own: Terms, share: Terms, other_kw: float | None) -> Terms:
    """A feeder's own order, held to its share of a limit on the whole fleet."""
    share_kw, own_kw = limit_of(share, other_kw), limit_of(own, other_kw)
    if share_kw >= own_kw or not own.steers:
        return own
    if "cap_kw" in (given := own.given()):
        return own.model_copy(update={"cap_kw": given["cap_kw"] - own_kw + share_kw})
    return own.model_copy(update={"peak_kw": max(share_kw, _LEAST_KW)})


def _share_limit(
    limit_kw: float, feeders: Mapping[str, Capability], sizes_kw: Mapping[str, float]
) -> dict[str, float]:
    """One that cannot be steered may draw its ordinary peak, so the others get less.

    It keeps its usual share, by which it is steered again as soon as it can be.
    """
    caps_kw = {name: each.cap_kw for name, each in feeders.items()}
    usual_kw = in_proportion(max(limit_kw, 0), sizes_kw, caps_kw)
    steered_kw = {name: kw for name, kw in sizes_kw.items() if feeders[name].steerable}
    unsteered_kw = sum(kw for name, kw in sizes_kw.items() if name not in steered_kw)
    shares_kw = usual_kw | in_proportion(max(limit_kw - unsteered_kw, 0), steered_kw, caps_kw)
    # A feeder holds its own cap in every round, which a share that stands for minutes would blunt.
    return {
        name: max(limit_kw if kw >= caps_kw[name] else kw, _LEAST_KW)
        for name, kw in shares_kw.items()
    }


def _share_cap(
    terms: Terms, feeders: Mapping[str, Capability], sizes_kw: Mapping[str, float]
) -> dict[str, dict[str, float]]:
    """Of the other load that was given, what no meter shows is on the feeders that have none."""
    given, whole_kw = terms.given(), sum(sizes_kw.values())
    parts = {name: kw / whole_kw for name, kw in sizes_kw.items()}
    others_kw = {name: each.other_kw for name, each in feeders.items() if each.other_kw is not None}
    unmetered = {name: kw for name, kw in sizes_kw.items() if name not in others_kw}
    given_kw = given.get("other_kw", 0.0)
    unseen_kw = max(given_kw - sum(others_kw.values()), min(given_kw, 0))
    others_kw |= in_proportion(unseen_kw, unmetered)
    shares_kw = _share_limit(given["cap_kw"] - sum(others_kw.values()), feeders, sizes_kw)
    return {
        name: {
            "cap_kw": kw + others_kw[name],
            "other_kw": others_kw[name],
            "supply_slope": given.get("supply_slope", 0.0) / parts[name],
        }
        for name, kw in shares_kw.items()
    }


def _share_capacity(
    terms: Terms, feeders: Mapping[str, Capability], sizes_kw: Mapping[str, float]
) -> dict[str, Terms]:
    """A feeder regulates only within the room between its ordinary peak and its cap."""
    rooms_kw = {
        name: max(each.cap_kw - sizes_kw[name] * (1 + each.peak_margin), 0)
        for name, each in feeders.items()
    }
    able = [name for name, each in feeders.items() if each.steerable and not each.has_own_order]
    steered_kw = {name: sizes_kw[name] for name in able}
    capacity_kw = terms.given()["capacity_kw"]
    shares_kw = in_proportion(capacity_kw, sizes_kw, rooms_kw)
    shares_kw |= in_proportion(capacity_kw, steered_kw, rooms_kw)
    return {
        name: terms.model_copy(update={"capacity_kw": kw}) if rooms_kw[name] else _UNDER_ITS_CAP
        for name, kw in shares_kw.items()
    }


def share_shed(
    shed_kw: float, feeders: Mapping[str, Capability], offers_kw: Mapping[str, float | None]
) -> dict[str, float]:
    """By their offers, or until all are known by their sizes. The others make up for one that
    cannot be steered, which keeps its usual share."""
    weights = {name: offers_kw.get(name) or 0.0 for name in feeders}
    able = [name for name, each in feeders.items() if each.steerable]
    if any(offers_kw.get(name) is None for name in able) or not any(map(weights.get, able)):
        weights = sizes_of(feeders)
    shares_kw = in_proportion(shed_kw, weights)
    shares_kw |= in_proportion(shed_kw, {name: weights[name] for name in able})
    return {name: max(kw, _LEAST_KW) for name, kw in shares_kw.items()}
