"""Events, offers and reports as plain data, for the dashboard and the API alike."""

import threading
from collections.abc import Sequence
from datetime import datetime
from itertools import chain
from typing import Any

from pydantic import Field

from aggregator.analysis.event_reports import Measured, measure_event
from aggregator.errors import InputError
from aggregator.inputs.documents import Section, checked
from aggregator.inputs.tables.zones import show_time
from aggregator.models.events import LONGEST_EVENT_S, RECOVER_S, Event
from aggregator.models.feeders import MOST_FEEDERS, WHOLE_FLEET, natural_order
from aggregator.planning.control_group import Sample
from aggregator.planning.offers import OFFERED_HOURS
from aggregator.programs.settings import MOST_KW
from aggregator.service.event_records import DayMatching, samples_by_feeder
from aggregator.service.events import Called
from aggregator.service.orders import name_of, terms_of
from aggregator.service.settlements import (
    Settlement,
    pooled_bias,
    save_settlement,
    settled_events,
    was_corrected,
)
from aggregator.web.views import Views, as_csv
from shared.programs import PERIOD_S

QUARTER_KEYS = "start", "power_kw", "baseline_kw", "shed_kw", "low_kw", "high_kw", "day_matching_kw"
_COLUMNS = *QUARTER_KEYS, "phase", "rests_on", "end", "shed_kwh"
_SHED = "shed_kw", "low_kw", "high_kw", "shed_kwh"
_TOTALS = *_SHED, "tallied_hours"
_PHASES = {"before": "before", "event": "measured", "after": "after"}
_FEWEST_IN_CONTROL = 50
_LEAST_KW = 1
_LARGEST_FLEET = 100_000
"""Stands in while no home is known. It is the largest that has been tested."""
_LATE_S = 120
"""A form has whole minutes, so a start less long ago than this was meant for now."""


class _Fields(Section):
    start: str | None = None
    end: str
    shed_kw: float | None = Field(default=None, ge=_LEAST_KW, le=MOST_KW)
    feeders: list[str | int] = Field(default=[], min_length=1, max_length=MOST_FEEDERS)
    """An empty list is refused, since a filter that matches none would shed them all."""


class EventViews:
    def __init__(self, views: Views) -> None:
        self.views, self.events = views, views.service.events
        self._service = views.service
        self._offers: dict[str, tuple[object, list[dict[str, Any]]]] = {}
        self._lock = threading.Lock()

    def shown(self, called: Called) -> dict[str, Any]:
        event, state = called.event, called.state(self._service.clock.now_s())
        why_not = self._service.why_not(event) if state == "on" else None
        return {
            "id": event.id,
            "start": self.views.time(event.start_s),
            "end": self.views.time(event.end_s),
            "shed_kw": event.shed_kw,
            "offered_kw": called.offered_kw,
            "state": state,
            "running": state == "on" and not why_not,
            "why_not": why_not,
            "basis": called.basis,
            "source": "openadr" if called.by_utility else "peaks" if called.source else "operator",
            **({"feeders": list(called.feeders)} if called.feeders else {}),
        }

    def draft(self, fields: dict[str, Any], old: Called | None = None) -> tuple[Called, list[str]]:
        """With its warnings, and not yet stored. What a change leaves out stays as it was."""
        if old and old.by_utility:
            raise InputError("the utility called this event, and only it can change it.")
        kept = (
            {k: v for k, v in self.shown(old).items() if k in _Fields.model_fields} if old else {}
        )
        given = checked(_Fields, kept | fields)
        named = {
            self.views.feeder(each or " ", "feeders", not old) for each in map(str, given.feeders)
        }
        feeders = tuple(sorted(named, key=natural_order))
        if old and feeders != old.feeders:
            raise InputError("feeders: they cannot be changed. Cancel it, and call another.")
        start_s, end_s = (self.views.instant(key, getattr(given, key)) for key in ("start", "end"))
        asked = Event(old.event.id if old else 0, start_s or 0, end_s or 0, given.shed_kw)
        event = self.events.feasible(asked)
        if event.end_s - event.start_s > LONGEST_EVENT_S:
            raise InputError(f"end: an event lasts at most {LONGEST_EVENT_S // 3600} hours.")
        if event.end_s - event.start_s < PERIOD_S:
            raise InputError(f"end: an event lasts at least {PERIOD_S // 60} minutes.")
        if (event.shed_kw or 0) > (most_kw := self._most_kw(feeders)):
            raise InputError(f"shed_kw: all the homes together cannot draw over {most_kw:,.0f} kW.")
        called = Called(event, self._service.offers(*feeders).kw(*event[1:3]), feeders=feeders)
        warnings = self._warnings(called)
        if 0 < asked.start_s < event.start_s - _LATE_S:
            start = show_time(asked.start_s, self.views.zone)
            warnings.insert(0, f"Its start, {start}, is in the past. So it begins at once.")
        return called, warnings

    def _most_kw(self, feeders: Sequence[str] = ()) -> float:
        service, cohorts = self._service, self._service.layout.cohorts
        homes = max(sum(service.supervisor.exchange.sizes.values()), service.estimate.fleet_size)
        homes = sum(sum(cohorts.get(name, {}).values()) for name in feeders) or homes
        return (homes or _LARGEST_FLEET) * service.config.fleet.largest_unit_kw

    def offers(self, feeder: str = WHOLE_FLEET) -> list[dict[str, Any]]:
        """For each coming hour. They take about a second, so they are kept for a period."""
        service = self._service
        with self._lock:
            offers = service.offers(feeder) if feeder else service.offers()
            now_s, known = offers.now.time_s, service.feeds.known
            basis = now_s // PERIOD_S, offers.estimate.homes, known.outdoor.known_until(now_s)
            if basis != self._offers.get(feeder, [None])[0]:
                this_hour = datetime.fromtimestamp(now_s, self.views.zone).replace(
                    minute=0, second=0
                )
                starts_s = [int(this_hour.timestamp()) + 3600 * hour for hour in range(1, 24)]
                rows = zip(starts_s, offers.by_hour(starts_s), strict=True)
                self._offers[feeder] = (
                    basis,
                    [
                        {"start": self.views.time(at_s)}
                        | {f"shed_{h}h_kw": each for h, each in zip(OFFERED_HOURS, kw, strict=True)}
                        for at_s, kw in rows
                        if kw[0] is not None
                    ],
                )
            return self._offers[feeder][1]

    def report(self, called: Called, feeder: str = WHOLE_FLEET) -> dict[str, Any]:
        """With a `feeder`, of its part."""
        event, store, zone = called.event, self._service.fleet.store, self.views.zone
        if feeder and not called.is_on([feeder]):
            raise InputError(f"feeder: event {event.id} is not on feeder {feeder}.")
        feeders = [feeder] if feeder else called.feeders
        span_s = event.start_s - 86_400, event.end_s + RECOVER_S
        by_feeder = samples_by_feeder(store, *span_s, feeders).values()
        found, samples = measure_event(event, *by_feeder or [[]]), [*chain(*by_feeder)]
        earlier = self.events.listed(event.start_s - 50 * 86_400)
        others = (each.event for each in earlier if each.is_on(feeders))
        days = {
            datetime.fromtimestamp(e.start_s, zone).date() for e in others if e.start_s < e.end_s
        }
        like_days = DayMatching(store, event, zone, days, feeders)
        settled = settled_events(store, event.start_s, event.start_s + 1, zone, feeder)
        metered = _is_metered(event, samples)

        def shown(span: Measured | None) -> dict[str, Any] | None:
            return span and {
                "start": self.views.time(span.start_s),
                "end": self.views.time(span.end_s),
                "phase": _phase(span, event),
                **{key: round(getattr(span, key), 1) for key in QUARTER_KEYS[1:-1]},
                "day_matching_kw": (kw := like_days.kw(span.periods_s)) and round(kw, 1),
                "shed_kwh": round(span.shed_kw * len(span.periods_s) * PERIOD_S / 3600, 1),
                "tallied_hours": len(span.periods_s) * PERIOD_S / 3600,
                "partial": (len(span.periods_s) + 1) * PERIOD_S <= span.end_s - span.start_s,
            }

        return self.shown(called) | {
            "measured": shown(found.event),
            "before": shown(found.before),
            "after": shown(found.after),
            "quarters": list(map(shown, found.quarters)),
            "control_homes": round(found.control_homes),
            "matched": found.matched,
            "like_days": like_days.days,
            "rests_on": "meter" if metered else "nameplates",
            "corrected_by_settlements": not metered and was_corrected(store, event),
            "settled": next((each for each in settled if each["id"] == event.id), None),
        }

    def settle(self, called: Called, fields: dict[str, Any] | None, who: str) -> None:
        """With None the settlement is withdrawn."""
        service, event = self._service, called.event
        if not event.start_s < event.end_s <= service.clock.now_s():
            raise InputError(f"event {event.id} has not run to its end, so it cannot be settled.")
        settlement = None if fields is None else checked(Settlement, fields)
        if settlement and abs(settlement.shed_kw) > (most_kw := self._most_kw()):
            raise InputError(f"shed_kw: all the homes together cannot draw over {most_kw:,.0f} kW.")
        with self._lock:
            save_settlement(service.fleet.store, event.id, settlement, who)
            service.feeds.settled = pooled_bias(service.fleet.store)

    def report_csv(self, called: Called) -> str:
        """A phase's totals, as the page has them, stand in its last row."""
        report, rows = self.report(called), []
        settled = report["settled"]
        last = {each["phase"]: each for each in report["quarters"]}
        for each in report["quarters"]:
            whole = report[_PHASES[each["phase"]]] if each is last[each["phase"]] else None
            own = each | {"rests_on": report["rests_on"]}
            rows.append(
                [*(own[key] for key in _COLUMNS), *(whole and whole[key] for key in _TOTALS)]
            )
            if settled:
                rows[-1] += [settled[key] if each is last.get("event") else None for key in _SHED]
        header = [*_COLUMNS, *(f"total_{key}" for key in _TOTALS)]
        return as_csv(header + [f"settled_{key}" for key in _SHED if settled], rows)

    def _warnings(self, called: Called) -> list[str]:
        service, (event, offered_kw, *_), feeders = self._service, called, called.feeders
        warnings, share = [], service.config.events.control_share
        if offered_kw is None:
            warnings.append(
                "There is no offer for that time, which needs homes that report and a forecast, "
                "and reaches a day ahead. Without a forecast the fleet is not steered."
            )
        elif service.offers(*feeders).cap_binds(event.start_s, event.end_s):
            warnings.append(
                "The market's cap is expected to be holding the load down then. If it is, the cap "
                "comes first, and this event will not run."
            )
        elif (event.shed_kw or 0) > offered_kw:
            warnings.append(
                f"The {'feeder' if len(feeders) == 1 else 'fleet'} can be sure of only "
                f"{offered_kw:,.0f} kW then. It holds what it can."
            )
        own = (
            each.estimate.homes for name, each in service.feeders.items() if called.is_on([name])
        )
        if (homes := share * sum(own)) < _FEWEST_IN_CONTROL:
            warnings.append(f"A control group of about {homes:.0f} homes cannot measure it well.")
        times_s = range(event.start_s, event.end_s, PERIOD_S)
        claims = filter(None, (next(service.orders.claims_at(at_s), None) for at_s in times_s))
        suspended = {name_of(each) for each in claims if terms_of(each).kind.regulates}
        warnings += [f"It suspends {name}." for name in sorted(suspended)]
        if service.orders.released:
            warnings.append("The fleet is released, so it has no effect until control is resumed.")
            return warnings
        for name in feeders or [WHOLE_FLEET]:
            if (now := service.in_force(name).now).state == "not followed":
                who = f"Feeder {name}" if name else "The fleet"
                warnings.append(f"{who} is not steered just now, because {now.reason}.")
        return warnings


def _phase(span: Measured, event: Event) -> str:
    if span.end_s <= event.start_s:
        return "before"
    return "event" if span.end_s <= event.end_s else "after"


def _is_metered(event: Event, samples: list[Sample]) -> bool:
    """Through most of the event. Older samples do not say, and have only their bias to go by."""
    during = [each for each in samples if event.periods_s[0] <= each.time_s < event.end_s]
    metered = [each.bias != 1 if each.metered is None else each.metered for each in during]
    return 2 * sum(metered) > len(metered)
