"""The fleet's figures, as sums over its feeders. No tally is taken for them."""

from collections.abc import Collection
from dataclasses import replace
from math import hypot, isnan, nan
from typing import NamedTuple

from aggregator.planning.auction import Clearing
from aggregator.planning.estimate import Estimate, FleetEstimate
from aggregator.programs.terms import Terms
from aggregator.service.recorder import Measures
from aggregator.service.steered_feeder import SteeredFeeder


class Totals(NamedTuple):
    """NaN is not known. A resting feeder's last tally stands until its next."""

    measures: Measures
    filtered: Estimate
    noise_kw: float
    """The standard deviation of the tallied power."""
    basepoint_kw: float
    steered: bool


def totals_of(feeders: Collection[SteeredFeeder]) -> Totals:
    """A feeder with no tally counts as its estimate has it, so long as another has one."""
    if len(feeders) == 1:
        (only,) = feeders
        basepoint_kw = only.steering.program.basepoint_kw
        return Totals(only.measures, only.filtered, only.noise_kw, basepoint_kw, only.is_steered)
    homes = [each.rounds.present for each in feeders]

    def total(values_kw: list[float]) -> float:
        """Homes of which nothing is known are taken to be like the rest."""
        known = [(kw, size) for kw, size in zip(values_kw, homes, strict=True) if not isnan(kw)]
        measured = sum(size for _, size in known)
        return sum(kw for kw, _ in known) * sum(homes) / measured if measured else nan

    def aim(aims_kw: list[float]) -> float:
        """A feeder that has none counts with its estimate, which is less noisy than its tally."""
        filled_kw = list(map(_or_estimated, aims_kw, feeders))
        return nan if all(map(isnan, aims_kw)) else total(filled_kw)

    tallied = [each for each in feeders if not isnan(each.measures.power_kw)]
    powers_kw = [_or_estimated(each.measures.power_kw, each) for each in feeders]
    filtered_kw = [_or_estimated(each.filtered.power_kw, each) for each in feeders]
    return Totals(
        Measures(
            total(powers_kw) if tallied else nan,
            aim([each.measures.reference_kw for each in feeders]),
            baseline_kw=total([each.measures.baseline_kw for each in feeders]),
        ),
        Estimate(total(filtered_kw), hypot(*(each.filtered.spread_kw for each in tallied)))
        if tallied
        else Estimate(),
        hypot(*(each.noise_kw for each in tallied)) if tallied else nan,
        aim([each.steering.program.basepoint_kw for each in feeders]),
        any(each.is_steered for each in feeders),
    )


def _or_estimated(power_kw: float, feeder: SteeredFeeder) -> float:
    """One that has been without tallies for long is not steered, and so draws its baseline."""
    if not isnan(power_kw):
        return power_kw
    estimate = feeder.estimate
    return estimate.fleet_size * (
        estimate.filtered_kw if feeder.is_steered else estimate.baseline_kw
    )


def total_cap_kw(feeders: Collection[SteeredFeeder], terms: Terms) -> float:
    """What the cap in the fleet's terms leaves for the homes. NaN if they have none."""
    metered_kw = [each.estimate.feeder.live_other_kw(each.now.time_s) for each in feeders]
    given_kw = [each.terms.given().get("other_kw", 0.0) for each in feeders]
    other_kw = sum(own if kw is None else kw for kw, own in zip(metered_kw, given_kw, strict=True))
    cap_kw = terms.settings.fleet_cap_kw(other_kw)
    return nan if cap_kw is None else cap_kw


def mean_bias(feeders: Collection[SteeredFeeder]) -> float:
    """Of the nameplates, by the feeders' homes."""
    weights = [max(each.rounds.present, 1) for each in feeders]
    biases = (each.estimate.feeder.nameplate_bias for each in feeders)
    return sum(bias * weight / sum(weights) for bias, weight in zip(biases, weights, strict=True))


def total_clearing(feeders: Collection[SteeredFeeder]) -> tuple[Clearing, float] | None:
    """With the highest of their prices, and the sum of their margins."""
    programs = [each.steering.program for each in feeders]
    if not (clearings := [each.clearing for each in programs if each.clearing]):
        return None
    dearest = max(clearings, key=lambda each: each.price)
    cleared_kw = sum(each.cleared_kw for each in clearings)
    return replace(dearest, cleared_kw=cleared_kw), sum(each.margin_kw for each in programs)


def whole_estimate(feeders: Collection[SteeredFeeder]) -> FleetEstimate:
    """The largest feeder's, for all the homes. It serves to warn of an order, and not to steer."""
    estimates = [each.estimate for each in feeders]
    largest = max(estimates, key=lambda each: each.homes)
    if len(estimates) == 1:
        return largest
    meter = largest.feeder._replace(other_kw=sum(each.feeder.other_kw for each in estimates))
    power = largest.power._replace(
        homes=sum(each.homes for each in estimates),
        reporting=sum(each.power.reporting for each in estimates),
        variance=largest.power.variance / len(estimates),
    )
    return largest._replace(feeder=meter, power=power)
