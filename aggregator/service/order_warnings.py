"""What an operator should know of an order before giving it. None of it refuses the order."""

from datetime import datetime, timedelta
from math import inf, isnan

from aggregator.inputs.tables.zones import show_time
from aggregator.planning.estimate import FleetEstimate
from aggregator.planning.outlook import Now
from aggregator.programs.ability import ability_of
from aggregator.programs.terms import Terms
from aggregator.service.config import Window
from aggregator.service.known_inputs import Known, KnownInputs
from aggregator.service.orders import Order, Orders, name_of, terms_of

_LATE_S = 900
"""An order that started less long ago than this was simply meant for now."""
_FAR_S = 366 * 86_400
_MOST_NAMED = 5


def order_warnings(
    order: Order, orders: Orders, inputs: KnownInputs, estimate: FleetEstimate, now_s: int
) -> list[str]:
    warnings, start = [], show_time(order.start_s, orders.config.zone)
    if order.start_s < now_s - _LATE_S:
        lasting = ", and with no end it lasts until it is cancelled" * (order.end_s is None)
        warnings.append(f"Its start, {start}, is in the past. So it applies at once{lasting}.")
    elif order.start_s > now_s + _FAR_S:
        warnings.append(f"Its start, {start}, is more than a year away.")
    start_s = max(order.start_s, now_s)
    span = start_s, order.end_s or start_s + _FAR_S
    if order.terms.steers and not estimate.homes:
        warnings.append("No home has been measured yet, so what the fleet can do is not known.")
    warnings += beyond_the_fleet(order.terms, inputs.known, estimate, now_s, span)
    warnings += _lifted_caps(order, orders, *span)
    own, given = orders.config.cap_of(order.feeder), order.terms.given_settings()
    if own and (given.get("cap_kw") or 0) > own.cap_kw:
        warnings.append(f"The feeder's own cap of {own.cap_kw:,.0f} kW is lower, and comes first.")
    if start_s - now_s < _LATE_S and order.terms.kind.regulates and isnan(inputs.regulation(now_s)):
        warnings.append("No regulation signal is arriving, so the fleet will hold its basepoint.")
    if orders.released and order.terms.steers:
        warnings.append("The fleet is released, so it has no effect until control is resumed.")
    return warnings


def beyond_the_fleet(
    terms: Terms, known: Known, estimate: FleetEstimate, now_s: int, span: tuple[int, int]
) -> list[str]:
    if not (estimate.homes and terms.given_settings()):
        return []
    now = Now(now_s, 1, *known.weather_at(now_s))
    return terms.settings.warnings(ability_of(estimate, known.outlook, now, *span))


def _lifted_caps(order: Order, orders: Orders, start_s: int, end_s: int) -> list[str]:
    """A warning for each cap that would have been in force, and is lower than this order's."""
    own_kw = order.terms.settings.fleet_cap_kw()
    lifted: dict[str, int] = {}
    for time_s in _changes_s(orders, start_s, end_s):
        claim: Order | Window | None = next(orders.claims_at(time_s, order.feeder), None)
        cap_kw = terms_of(claim).settings.fleet_cap_kw() if claim else None
        if claim and cap_kw is not None and cap_kw < (inf if own_kw is None else own_kw):
            lifted.setdefault(name_of(claim), time_s)
    return [
        f"It overrides {name}, so that cap will not be held from "
        f"{show_time(time_s, orders.config.zone)}."
        for name, time_s in list(lifted.items())[:_MOST_NAMED]
    ]


def _changes_s(orders: Orders, start_s: int, end_s: int) -> list[int]:
    """The times at which what is in force may change. The schedule repeats after a week."""
    config = orders.config
    first = datetime.fromtimestamp(start_s, config.zone).date()
    times_s = {at_s for order in orders.pending() for at_s in (order.start_s, order.end_s or 0)}
    times_s |= {
        int(config.instant_s(first + timedelta(days), clock))
        for window in config.schedule
        for clock in (window.start, window.end)
        for days in range(8)
    }
    return [start_s, *sorted(at_s for at_s in times_s if start_s < at_s < end_s)]
