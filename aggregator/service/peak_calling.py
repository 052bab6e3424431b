"""The service's caller: it watches the grid's load, and calls events for peaks or proposes them."""

import threading
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from aggregator.errors import ConflictError, InputError
from aggregator.models.clock import Clock
from aggregator.models.events import Event
from aggregator.models.series import Series
from aggregator.planning.offers import Offering
from aggregator.planning.peaks.calls import Caller, PeakCall, Review
from aggregator.planning.peaks.chances import HISTORY_DAYS, SHOWN_DAYS
from aggregator.planning.peaks.load import HOUR_S, GridLoad
from aggregator.service.alerts import Alerts
from aggregator.service.events import PEAK_SOURCE, Called, Events
from aggregator.service.feeds import Feeds
from aggregator.service.orders import Orders
from aggregator.service.peak_records import read_grid
from aggregator.storage.audit_trail import note_action
from aggregator.storage.basis import basis_of, require_basis
from aggregator.storage.key_values import PEAK_DECLINED, write_value
from aggregator.storage.series_table import read_intervals
from aggregator.storage.store import Store, read_value

_LOOK_S = 900
_WHO = "the peak caller"


class Look(NamedTuple):
    caller: Caller
    grid: GridLoad
    review: Review

    @property
    def basis(self) -> str:
        """The hours that are proposed."""
        return basis_of(self.review.call and self.review.call[1:3])


class PeakCalling:
    def __init__(
        self,
        store: Store,
        clock: Clock,
        alerts: Alerts,
        feeds: Feeds,
        orders: Orders,
        events: Events,
        offers: Callable[[], Offering],
    ) -> None:
        self._store, self._clock, self._alerts, self._feeds = store, clock, alerts, feeds
        self._orders, self._events, self._offers = orders, events, offers
        self._last: tuple[object, Look | None] = None, None
        self._lock = threading.RLock()

    def do(self) -> None:
        with self._lock:
            look, settings = self.look(), self._feeds.config.peaks
            call = look.review.call if look and look.review.due else None
            if call and settings and not settings.ask_first:
                if self._offers().estimate.homes:
                    self.call(_WHO)
                look, call = self.look(), None
            self._feeds.peaks = look.review.charges if look else None
        doubt = look and look.review.chances.doubt
        self._alerts.set(
            "peak load", doubt and f"Calls for peaks are made more readily, because {doubt}."
        )
        self._alerts.set("peak call", call and self._proposal(call))

    def look(self) -> Look | None:
        """None without `[peaks]`. It is kept for a quarter of an hour, unless something changes."""
        with self._lock:
            now_s, feeds = int(self._clock.now_s()), self._feeds
            given = feeds.config.peaks, feeds.changes, self._events.steering, self._orders.released
            if (basis := (now_s // _LOOK_S, *given)) != self._last[0]:
                self._last = basis, self._look(now_s // 60 * 60)
            return self._last[1]

    def call(self, who: str, basis: str | None = None) -> Called:
        """The event that the caller would call today, or has called."""
        with self._lock:
            if not ((look := self.look()) and (call := look.review.call)):
                if called := self._called():
                    return called
                raise InputError("no call is proposed now.")
            require_basis(basis, look.basis, "the proposed hours have changed")
            offered_kw = self._offers().kw(call.start_s, call.end_s)
            called = Called(Event(0, call.start_s, call.end_s), offered_kw, source=PEAK_SOURCE)
            return self._events.add(called, who)

    def decline(self, who: str) -> None:
        """There is then no call today."""
        with self._lock, self._store.writing() as database:
            if called := self._called():
                raise ConflictError(f"event {called.event.id} has been called already. Cancel it.")
            write_value(database, PEAK_DECLINED, now_s := int(self._clock.now_s()))
            note_action(database, now_s, who, "declined any call for a peak today")
            self._last = None, None

    def _called(self) -> Called | None:
        return next((each for each in self._events.pending() if each.source == PEAK_SOURCE), None)

    def _look(self, now_s: int) -> Look | None:
        config = self._feeds.config
        if not config.peaks:
            return None
        caller, today = config.peaks.caller, datetime.fromtimestamp(now_s, config.zone).date()
        first = min((caller.rule.season(today) or (today,))[0], today - timedelta(HISTORY_DAYS))
        grid = read_grid(self._store, config.zone, first, today + timedelta(SHOWN_DAYS))
        grid = grid.until(self._clock.now_s()).with_weather(self._outdoor_c(now_s))
        calls = [
            PeakCall(0, each.event.start_s, each.event.end_s, 0)
            for each in self._events.listed(grid.instant_s(first, 0))
            if each.source == PEAK_SOURCE
        ]
        declined_s = read_value(self._store, PEAK_DECLINED) or 0
        # A released fleet would not follow a call, so none is spent on it.
        for at_s in declined_s, now_s * self._orders.released:
            calls.append(PeakCall(0, at_s, at_s, 0))
        review = caller.review(grid, now_s, calls, SHOWN_DAYS)
        if review.call and self._is_covered(review.call):
            review = caller.review(grid, now_s, [*calls, PeakCall(0, now_s, now_s, 0)], SHOWN_DAYS)
        return Look(caller, grid, review)

    def _is_covered(self, call: PeakCall) -> bool:
        """By an event that someone else has called."""
        events = (each.event for each in self._events.pending() if not each.feeders)
        return any(each.start_s <= call.start_s and call.end_s <= each.end_s for each in events)

    def _outdoor_c(self, now_s: int) -> Series:
        span = now_s - (HISTORY_DAYS + 1) * 86_400, now_s + SHOWN_DAYS * 86_400
        time_s = np.arange(*span, HOUR_S, dtype=np.float64)
        with self._store.reading() as database:
            return Series(time_s, read_intervals(database, "outdoor", *span).at(time_s))

    def _proposal(self, call: PeakCall) -> str:
        start, end = (datetime.fromtimestamp(s, self._feeds.config.zone) for s in call[1:3])
        return (
            f"Today from {start:%H:%M} to {end:%H:%M} has a chance of {call.chance:.0%} of holding "
            "one of the grid's peaks. Call it or decline it on the Peaks page."
        )
