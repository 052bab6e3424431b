"""Decide on each of a utility's calls, and keep the events, caps and prices in step with them.

What the calls ask is worked out afresh and compared with the store, so a restart or a repeated
message adds nothing twice.
"""

import random
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from math import inf

import numpy as np

from aggregator.fleet.feeder_sizes import Layout
from aggregator.models.clock import Clock
from aggregator.models.events import Event
from aggregator.models.feeders import WHOLE_FLEET
from aggregator.planning.offers import Offering
from aggregator.programs.base import program_named
from aggregator.programs.terms import Terms
from aggregator.service.coming_caps import coming_caps
from aggregator.service.config.events import OpenAdr
from aggregator.service.events import Called, Events
from aggregator.service.feeds import Feeds
from aggregator.service.feeds.content import Content
from aggregator.service.openadr.calls import OK, Call, Piece, Span, winners
from aggregator.service.openadr.meaning import (
    DAY_S,
    Refusal,
    beyond_the_offer,
    feeders_named,
    meant,
    misaddressed,
    not_for_feeders,
    planned_end_s,
    unusable,
)
from aggregator.service.openadr.memory import Memory, Taken
from aggregator.service.orders import Order, Orders, terms_of
from aggregator.storage.audit_trail import note_action
from aggregator.storage.key_values import write_value
from aggregator.storage.series_table import Intervals
from aggregator.storage.store import Store, read_value

WHO = "OpenADR"
_KEY = "openadr 1"
_MOST_PIECES = 200
"""Of each kind, at a time. Later ones are taken up as these pass."""
_STOPPED = "an operator has cancelled it"
_Limit = tuple[int, int | None, str, str]
"""An order's start, end, terms as JSON, and feeder."""


class Desk:
    def __init__(
        self,
        store: Store,
        clock: Clock,
        feeds: Feeds,
        orders: Orders,
        events: Events,
        offers: Callable[..., Offering],
        layout: Callable[[], Layout] = Layout,
    ) -> None:
        """`offers` takes the names of any feeders."""
        self.store, self.clock, self._layout = store, clock, layout
        self._feeds, self._orders, self._events, self._offers = feeds, orders, events, offers
        self.memory = Memory.model_validate(read_value(store, _KEY) or {})
        self._saved, self._followed = self.memory.model_dump(mode="json"), object()

    def save(self) -> None:
        if (memory := self.memory.model_dump(mode="json")) != self._saved:
            with self.store.writing() as database:
                write_value(database, _KEY, memory)
            self._saved = memory

    def feeder_targets(self) -> dict[str, list[str]]:
        """Each name by which feeders can be addressed, with those feeders.

        Their `targets` come first, and then their own names.
        """
        config, names, found = (
            self._feeds.config,
            self._layout().names,
            defaultdict[str, list[str]](list),
        )
        for name in names:
            for target in config.settings_of(name).targets:
                found[target].append(name)
        for name in names:
            found[name].append(name)
        return found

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
                # It reads differently if its program has changed, or as its repeats are laid out.
                or (call != old.call and call.cancelled >= old.call.cancelled)
            ):
                same = old and old.call.start_spread_s == call.start_spread_s
                shift_s = old.shift_s if old and same else random.randint(*call.start_spread_s)
                new = Taken(call=call, shift_s=shift_s, reported=old.reported if old else 0)
                unmodified = old and call.modification == old.call.modification
                if old and (old.refusal == _STOPPED or (unmodified and not call.cancelled)):
                    new.refusal = old.refusal
                taken[call.id] = new
                agreed = unmodified and not new.refusal
                self._judge(new, old, settings, self._orders.released and not agreed)
        listed = {call.id for call in calls}
        for key, each in list(taken.items()):
            each.listed = key in listed
            end_s = max((span.end_s for span in each.call.spans), default=0)
            # One that has ended is kept for a day, for its report.
            if not (each.listed or now_s - DAY_S < end_s <= now_s):
                del taken[key]
        self.save()
        self.follow(settings)
        return stale

    def follow(self, settings: OpenAdr | None) -> None:
        """Whenever the calls, the settings or the operator's orders have changed, and each hour."""
        now_s = int(self.clock.now_s())
        if self._basis(settings, now_s) == self._followed:
            return
        self._note_cancellations(now_s)
        # A call outranks only those that are for the same feeders.
        claims = defaultdict[tuple[str, ...], list[tuple[str, int, Span]]](list)
        if settings:
            self._judge_again(settings)
            for each in self.memory.taken.values():
                if each.listed and not (each.refusal or each.call.cancelled or each.call.test):
                    spans = meant(each, settings)
                    claims[each.feeders] += [(each.call.id, each.call.rank, span) for span in spans]

        def pieces(kind: str, deeper: int) -> list[Piece]:
            alike = ([claim for claim in own if claim[2].kind == kind] for own in claims.values())
            chosen = (piece for each in alike for piece in winners(each, deeper))
            return sorted(
                (each for each in chosen if each.end_s > now_s), key=lambda each: each.start_s
            )

        sheds = [each for each in pieces("change", 1) if each.value > 0]
        self._follow_sheds(sheds[:_MOST_PIECES], now_s)
        self._follow_limits(pieces("limit", -1)[:_MOST_PIECES], settings, now_s)
        self._follow_prices(pieces("price", 1), now_s)
        self._followed = self._basis(settings, now_s)

    def _basis(self, settings: OpenAdr | None, now_s: int) -> object:
        calls = [(e.call, e.listed, e.refusal, e.feeders) for e in self.memory.taken.values()]
        operators = self._orders.pending(), self._orders.released, self._orders.config.schedule
        ours = settings, settings and self._feeds.currency, self.memory.ven_id
        feeders = self._layout(), self._feeds.config.feeders
        return calls, ours, now_s // 3600, operators, self._events.steering, feeders

    def _judge(self, new: Taken, old: Taken | None, settings: OpenAdr, released: bool) -> None:
        if new.refusal == _STOPPED:
            return
        call, refusal = new.call, None
        targets, joined = self._targets_for(call, old), self._layout().joined
        named, spans = feeders_named(call, targets), meant(new, settings)
        # One that is joined to another of them is steered as a part of that.
        new.feeders = tuple(n for n in named if n not in joined or joined[n].neighbour not in named)
        if not call.cancelled:
            refusal = misaddressed(call, settings, self.memory.ven_id, targets)
            if call.fault or not call.test:
                refusal = (
                    refusal
                    or unusable(call, spans, settings, self._feeds.currency)
                    or not_for_feeders(spans, new.feeders, joined)
                    or self._beyond_the_fleet(new, old, settings, released)
                )
        self._decide(new, *(refusal or (None, OK)))

    def _targets_for(self, call: Call, old: Taken | None) -> Mapping[str, Sequence[str]]:
        """A call that was agreed to stays on the same feeders, whatever has become of them."""
        if old and not old.refusal and old.call.targets == call.targets:
            return {name.casefold(): old.feeders for _, name in call.targets if old.feeders}
        targets = defaultdict[str, list[str]](list)
        for target, feeders in self.feeder_targets().items():
            targets[target.casefold()] += feeders
        return targets

    def _beyond_the_fleet(
        self, new: Taken, old: Taken | None, settings: OpenAdr, released: bool
    ) -> Refusal | None:
        spans = meant(new, settings)
        if released and any(span.kind != "price" for span in spans):
            return Refusal("the fleet is released")
        agreed = (
            meant(old, settings) if old and not old.refusal and old.feeders == new.feeders else []
        )
        if old and old.call.modification == new.call.modification:
            # A further repeat does not reopen those that were agreed to.
            spans = sorted(set(spans) - set(agreed))
        share, now_s = settings.opt_in_share, int(self.clock.now_s())
        reason = beyond_the_offer(spans, agreed, self._offers(*new.feeders).kw, share, now_s)
        return Refusal(reason) if reason else None

    def _decide(self, taken: Taken, refusal: str | None, response_code: int = OK) -> None:
        if bool(refusal) != bool(taken.refusal):
            taken.answered = False
            action = (
                f"opted out of {taken.call.id}: {refusal}"
                if refusal
                else f"opted in to {taken.call.id}"
            )
            with self.store.writing() as database:
                note_action(database, self.clock.now_s(), WHO, action)
        taken.refusal, taken.response_code = refusal, response_code

    def _judge_again(self, settings: OpenAdr) -> None:
        """After the settings or a release have changed. A release ends no agreement."""
        ours = f"{settings.model_dump_json()} {self._feeds.currency} {self.memory.ven_id}"
        if targets := self.feeder_targets():
            ours += f" {dict(targets)} {[*self._layout().joined]}"
        judged_by = ours, self._orders.released
        if judged_by != self.memory.judged_by:
            for each in self.memory.taken.values():
                self._judge(each, each, settings, judged_by[1] and bool(each.refusal))
            self.memory.judged_by = judged_by

    def _note_cancellations(self, now_s: int) -> None:
        """An operator who cancels any part of a call has opted out of all of it."""
        memory, pending = self.memory, {order.id for order in self._orders.pending()}
        called = filter(None, map(self._events.find, memory.event_ids))
        stopped = {each.source or "" for each in called if each.cancelled}
        stopped |= {
            call
            for number, (call, end_s) in memory.orders.items()
            if number not in pending and end_s > now_s + 1
        }
        for call in stopped & memory.taken.keys():
            self._decide(memory.taken[call], _STOPPED)

    def _follow_sheds(self, pieces: Sequence[Piece], now_s: int) -> None:
        """An event stays the same one if it overlaps what is wanted, or else has yet to begin."""
        events, matched = self._events, dict[Piece, Event]()
        standing = {
            each.event: (each.source, each.feeders)
            for each in reversed(events.pending())
            if each.by_utility
        }
        for must_overlap in True, False:
            for piece in (each for each in pieces if each not in matched):
                for event, call in standing.items():
                    overlaps = event.start_s < piece.end_s and piece.start_s < event.end_s
                    begun = event.start_s <= now_s
                    if (
                        call == (piece.call, self.memory.taken[piece.call].feeders)
                        and (overlaps or not must_overlap)
                        and not (begun and piece.start_s > now_s)
                    ):
                        matched[piece] = event
                        del standing[event]
                        break
        # Saved first, so that after a crash no cancellation here is taken for an operator's.
        self.memory.event_ids = [event.id for event in matched.values()]
        self.save()
        for event in standing:
            events.cancel(event.id, WHO)
        for piece in pieces:
            old, span_s = matched.get(piece), (piece.start_s, planned_end_s(*piece[1:3], now_s))
            wanted = Event(
                old.id if old else 0, *span_s, None if piece.value == inf else piece.value
            )
            feeders = self.memory.taken[piece.call].feeders
            if not old:
                called = Called(
                    wanted, self._offers(*feeders).kw(*span_s), False, piece.call, feeders
                )
                self.memory.event_ids.append(events.add(called, WHO).event.id)
            elif old != events.feasible(wanted):
                events.change(wanted, self._offers(*feeders).kw(*span_s), WHO)
        self.save()

    def _wanted_limits(
        self, pieces: Sequence[Piece], feeder: str, settings: OpenAdr, now_s: int
    ) -> dict[_Limit, tuple[str, int]]:
        """Each with its call and its end. Where the operator's own cap is lower, that is kept."""
        orders, before = self._orders, self.memory.orders

        def own_terms(time_s: int) -> Terms:
            own = (
                each
                for each in orders.claims_at(time_s, feeder)
                if (
                    each.feeder == feeder and each.id not in before
                    if isinstance(each, Order)
                    else not feeder
                )
            )
            return terms_of(next(own, orders.config.track))

        caps = coming_caps(own_terms, now_s, now_s + 2 * DAY_S, None)
        claims = [(each.call, 0, Span("limit", *each[1:])) for each in pieces]
        claims += [("", 0, Span("limit", *cap)) for cap in caps]
        program, wanted = settings.limits, {}
        for call, start_s, end_s, kw in winners(claims, -1):
            limit = program_named(program).settings.model.limit_key
            usual = orders.config.track
            others = usual.given() if program == usual.program else {}
            if limit == "cap_kw" and (other_kw := self._feeds.config.settings_of(feeder).other_kw):
                others["other_kw"] = other_kw
            terms = Terms.model_validate({**others, "program": program, limit: max(kw, 1.0)})
            until_s = None if end_s > now_s + 3660 * DAY_S else end_s
            if end_s > now_s:
                wanted[start_s, until_s, terms.model_dump_json(), feeder] = call, end_s
        return wanted

    def _follow_limits(self, pieces: Sequence[Piece], settings: OpenAdr | None, now_s: int) -> None:
        orders, before = self._orders, self.memory.orders
        by_feeder, wanted = defaultdict[str, list[Piece]](list), dict[_Limit, tuple[str, int]]()
        for piece in pieces:
            by_feeder[next(iter(self.memory.taken[piece.call].feeders), WHOLE_FLEET)].append(piece)
        for feeder, own in by_feeder.items():
            wanted |= self._wanted_limits(own, feeder, settings, now_s) if settings else {}
        standing = {
            (*each[1:3], each.terms.model_dump_json(), each.feeder): each.id
            for each in orders.pending()
        }
        kept = {standing[key]: whose for key, whose in wanted.items() if key in standing}
        # An end of 0 keeps a cancellation here from being taken for an operator's after a crash.
        self.memory.orders = dict.fromkeys(before, ("", 0)) | kept
        self.save()
        for number in before.keys() - kept.keys():
            orders.cancel(number, WHO)
        self.memory.orders = kept
        try:
            for key, whose in wanted.items():
                if key not in standing:
                    terms = Terms.model_validate_json(key[2])
                    kept[orders.add(terms, *key[:2], WHO, feeder=key[3]).id] = whose
        finally:
            self.save()

    def _follow_prices(self, pieces: Iterable[Piece], now_s: int) -> None:
        """In rows of an hour at most, for the next three days."""
        rows = [
            (at_s, min(at_s + 3600, end_s), price)
            for _, start_s, end_s, price in pieces
            for at_s in range(
                max(start_s, now_s // 3600 * 3600), min(end_s, now_s + 3 * DAY_S), 3600
            )
        ]
        if rows:
            prices = Intervals(*np.array(rows, np.float64).T.copy())
            self._feeds.store_news(Content({"prices": prices}, []))
