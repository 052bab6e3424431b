"""Decide on each of a utility's calls, and keep the events, caps and prices in step with them.

What the calls ask is worked out afresh and compared with the store, so a restart or a repeated
message adds nothing twice.
"""

import random
from collections.abc import Callable, Iterable, Sequence
from math import inf

import numpy as np
from pydantic import BaseModel

from aggregator.models.clock import Clock
from aggregator.models.events import Event
from aggregator.planning.offers import Offers
from aggregator.programs.terms import Terms
from aggregator.service.config.events import OpenAdr
from aggregator.service.events import Called, Events
from aggregator.service.feeds import Feeds
from aggregator.service.feeds.stored import Content
from aggregator.service.openadr.calls import Call, Piece, Span, winners
from aggregator.service.orders import Orders
from aggregator.storage.audit_trail import note_action
from aggregator.storage.key_values import write_value
from aggregator.storage.series_table import Intervals
from aggregator.storage.store import Store, read_value

WHO = "OpenADR"
_KEY = "openadr 1"
_OPEN_END_S = 4 * 3600
"""An event with no end in sight is planned this far ahead, and made longer each hour."""
_DAY_S = 86_400
_MOST_OFFERS = 24


class Taken(BaseModel):
    call: Call
    shift_s: int = 0
    refusal: str | None = None
    answered: bool = False
    listed: bool = True
    reported: int = 0
    """In 3.1, how many of its intervals."""


class ReportRequest(BaseModel):
    every_s: int
    back_s: int
    until_s: int


class Memory(BaseModel):
    """All that outlasts a restart."""

    party: str = ""
    """The VTN's address and our name, to which the rest belongs."""
    ven_id: str = ""
    registration_id: str = ""
    poll_s: int = 0
    requests: dict[str, ReportRequest] = {}
    sent_until_s: dict[int, int] = {}
    """By the length of a reading."""
    taken: dict[str, Taken] = {}
    order_ids: list[int] = []
    called: list[str] = []
    """The keys of the events that are wanted. If one is cancelled, an operator did it."""


class Desk:
    def __init__(
        self,
        store: Store,
        clock: Clock,
        feeds: Feeds,
        orders: Orders,
        events: Events,
        offers: Callable[[], Offers],
    ) -> None:
        self.store, self.clock = store, clock
        self._feeds, self._orders, self._events, self._offers = feeds, orders, events, offers
        self.memory = Memory.model_validate(read_value(store, _KEY) or {})
        self._saved, self._followed = self.memory.model_dump(mode="json"), object()

    def save(self) -> None:
        if (memory := self.memory.model_dump(mode="json")) != self._saved:
            with self.store.writing() as database:
                write_value(database, _KEY, memory)
            self._saved = memory

    def take(self, calls: Sequence[Call], settings: OpenAdr) -> list[str]:
        """`calls` are all that stand, so one that is missing is cancelled. Returns stale ones."""
        taken, now_s, stale = self.memory.taken, self.clock.now_s(), []
        for call in calls:
            old = taken.get(call.id)
            if old and call.modification < old.call.modification:
                stale.append(call.id)
            elif (
                not old
                or call.modification > old.call.modification
                or call.cancelled > old.call.cancelled
            ):
                same = old and old.call.start_spread_s == call.start_spread_s
                shift_s = old.shift_s if old and same else random.randint(*call.start_spread_s)
                new = Taken(call=call, shift_s=shift_s, reported=old.reported if old else 0)
                new.refusal = self._refusal(new, old, settings)
                taken[call.id] = new
                if new.refusal:
                    with self.store.writing() as database:
                        note_action(database, now_s, WHO, f"opted out of {call.id}: {new.refusal}")
        listed = {call.id for call in calls}
        for key, each in list(taken.items()):
            each.listed = key in listed
            end_s = max((span.end_s for span in each.call.spans), default=0)
            # One that has ended is kept for a day, for its report.
            if not (each.listed or now_s - _DAY_S < end_s <= now_s):
                del taken[key]
        self.save()
        self.follow(settings)
        return stale

    def follow(self, settings: OpenAdr | None) -> None:
        """Whenever the calls or the settings have changed, and each hour."""
        now_s = int(self.clock.now_s())
        taken = [e for e in self.memory.taken.values() if settings and not e.refusal]
        taken = [e for e in taken if e.listed and not (e.call.cancelled or e.call.test)]
        basis = [(e.call.id, e.call.modification) for e in taken], settings, now_s // 3600
        if basis == self._followed:
            return
        claims = [
            (e.call.id, e.call.rank, s) for e in taken if settings for s in _meant(e, settings)
        ]

        def pieces(kind: str, deeper: int) -> list[Piece]:
            chosen = winners([claim for claim in claims if claim[2].kind == kind], deeper)
            return [each for each in chosen if each.end_s > now_s]

        self._follow_sheds([each for each in pieces("change", 1) if each.value], now_s)
        self._follow_limits(pieces("limit", -1), settings, now_s)
        self._follow_prices(pieces("price", 1), now_s)
        self._followed = basis

    def _refusal(self, new: Taken, old: Taken | None, settings: OpenAdr) -> str | None:
        call, spans, now_s = new.call, _meant(new, settings), int(self.clock.now_s())
        if call.cancelled or (call.test and not call.fault):
            return None
        if call.fault or not spans:
            return call.fault or "it has no signal that this fleet is set to follow"
        if any(span.kind == "change" and span.value < 0 for span in spans):
            return "it asks for more load"
        if self._orders.released and any(span.kind != "price" for span in spans):
            return "the fleet is released"
        agreed = _meant(old, settings) if old and not old.refusal else []
        own = [(call.id, 0, span) for span in spans if span.kind == "change"]
        asked = [each for each in winners(own, 1) if 0 < each.value < inf and each.end_s > now_s]
        for _, first_s, end_s, kw in asked[:_MOST_OFFERS]:
            start_s = max(first_s, now_s)
            # What was agreed to stands, though the cold for it may since have been spent.
            if any(
                s.kind == "change"
                and s.start_s <= start_s
                and end_s <= s.end_s
                and kw <= s.value < inf
                for s in agreed
            ):
                continue
            offer_kw = self._offers().kw(start_s, _planned_end_s(start_s, end_s, now_s))
            if offer_kw is not None and offer_kw < settings.opt_in_share * kw:
                return f"it asks for {kw:,.0f} kW, and the offer is {offer_kw:,.0f}"
        return None

    def _follow_sheds(self, pieces: Sequence[Piece], now_s: int) -> None:
        events = self._events
        standing = {each.source: each.event for each in events.pending() if each.source}
        stopped = {each.source for each in events.listed(now_s - _DAY_S) if each.cancelled}
        stopped &= set(self.memory.called)
        for key, start_s, end_s, kw in pieces:
            old = standing.pop(key, None)
            ends_s = _planned_end_s(start_s, end_s, now_s)
            wanted = Event(old.id if old else 0, start_s, ends_s, None if kw == inf else kw)
            if old and old.start_s <= now_s < start_s:
                events.cancel(old.id, WHO)
                stopped.discard(key)
                old, wanted = None, wanted._replace(id=0)
            if old and old != events.feasible(wanted):
                events.change(wanted, self._offers().kw(start_s, ends_s), WHO)
            elif not old and key not in stopped:
                events.add(Called(wanted, self._offers().kw(start_s, ends_s), source=key), WHO)
        for old in standing.values():
            events.cancel(old.id, WHO)
        self.memory.called = [each.key for each in pieces]
        self.save()

    def _follow_limits(self, pieces: Iterable[Piece], settings: OpenAdr | None, now_s: int) -> None:
        orders, kept = self._orders, []
        for _, start_s, end_s, kw in pieces:
            program = settings.limits if settings else ""
            terms = Terms.model_validate(
                {"program": program, "cap_kw" if program == "market" else "peak_kw": max(kw, 1.0)}
            )
            until_s = None if end_s > now_s + 3660 * _DAY_S else end_s
            same = (each for each in orders.pending() if each[1:4] == (start_s, until_s, terms))
            kept.append((next(same, None) or orders.add(terms, start_s, until_s, WHO)).id)
        for order in orders.pending():
            if order.id in self.memory.order_ids and order.id not in kept:
                orders.cancel(order.id, WHO)
        self.memory.order_ids = kept
        self.save()

    def _follow_prices(self, pieces: Iterable[Piece], now_s: int) -> None:
        """In rows of an hour at most, for the next three days."""
        rows = [
            (at_s, min(at_s + 3600, end_s), price)
            for _, start_s, end_s, price in pieces
            for at_s in range(
                max(start_s, now_s // 3600 * 3600), min(end_s, now_s + 3 * _DAY_S), 3600
            )
        ]
        if rows:
            prices = Intervals(*np.array(rows, np.float64).T.copy())
            self._feeds.store_news(Content({"prices": prices}, []))


def _meant(taken: Taken, settings: OpenAdr) -> list[Span]:
    """Its spans by the settings. A level or a change becomes a change of so many kW to shed."""
    depths = {float(level): inf if kw == "most" else kw for level, kw in settings.levels.items()}
    spans, depths[0] = [], 0.0
    for kind, start_s, end_s, value in taken.call.spans:
        times_s = start_s + taken.shift_s, end_s + taken.shift_s
        if kind == "level" and value in depths:
            spans.append(Span("change", *times_s, depths[value]))
        elif kind == "change" and settings.dispatch != "ignore":
            spans.append(Span(kind, *times_s, -value if settings.dispatch == "negative" else value))
        elif kind == "limit" and settings.limits != "ignore":
            spans.append(Span(kind, *times_s, value))
        elif kind == "price" and settings.prices:
            spans.append(Span(kind, start_s, end_s, value))
    return spans


def _planned_end_s(start_s: int, end_s: int, now_s: int) -> int:
    from_s = max(start_s, now_s // 3600 * 3600)
    return end_s if end_s - from_s <= _DAY_S else from_s + _OPEN_END_S
