"""The called events, as the store keeps them. A change is on disk before its method returns."""

import json
import threading
from collections.abc import Collection, Mapping, Sequence
from datetime import tzinfo
from typing import NamedTuple

from aggregator.errors import InputError
from aggregator.inputs.tables.zones import show_time
from aggregator.models.clock import Clock
from aggregator.models.events import RECOVER_S, Event
from aggregator.models.feeders import in_words
from aggregator.storage.audit_trail import note_action
from aggregator.storage.basis import basis_of, require_basis
from aggregator.storage.store import Store

MOST_EVENTS = 1000
PEAK_SOURCE = "thermoflock peak caller"


class Called(NamedTuple):
    event: Event
    offered_kw: float | None = None
    """When it was called, or last changed before its start."""
    cancelled: bool = False
    """One that was cancelled while it ran has ended at that moment."""
    source: str | None = None
    """The id of the utility's call, or `PEAK_SOURCE`. An operator's has none."""
    feeders: tuple[str, ...] = ()
    """With none it is on the whole fleet."""

    @property
    def by_utility(self) -> bool:
        return self.source not in (None, PEAK_SOURCE)

    @property
    def basis(self) -> str:
        return basis_of(*self.event[:3], float(self.event.shed_kw or 0), self.cancelled)

    def is_on(self, feeders: Collection[str]) -> bool:
        """On any of them. With none, on any part of the fleet."""
        return not (self.feeders and feeders) or any(each in feeders for each in self.feeders)

    def require_unchanged(self, basis: str | None) -> None:
        require_basis(basis, self.basis, f"event {self.event.id} has been changed")

    def state(self, now_s: float) -> str:
        if self.cancelled or self.event.end_s <= now_s:
            return "cancelled" if self.cancelled else "ended"
        return "on" if self.event.start_s <= now_s else "coming"


class Events:
    def __init__(self, store: Store, clock: Clock, zone: tzinfo) -> None:
        self.steering: Sequence[Event] = ()
        """Those that the fleet has yet to recover from. It is replaced whole."""
        self.feeders: Mapping[int, Sequence[str]] = {}
        """Those of each of them, by its id. Read it after `steering`."""
        self._store, self._clock, self._zone = store, clock, zone
        self._lock = threading.RLock()
        self._load()

    def listed(self, since_s: float = 0) -> list[Called]:
        """Those that end after that time, the latest first."""
        return self._select("end_s > ? ORDER BY start_s DESC, id DESC", since_s)

    def pending(self) -> list[Called]:
        return [each for each in self.listed(self._clock.now_s()) if not each.cancelled]

    def find(self, number: int) -> Called | None:
        return next(iter(self._select("id = ?", min(number, 1 << 62))), None)

    def add(self, called: Called, who: str) -> Called:
        """A start that is past is now."""
        with self._lock:
            if len(self.pending()) >= MOST_EVENTS:
                raise InputError(f"there are {MOST_EVENTS:,} events already. Cancel some.")
            return self._save(called._replace(event=self.feasible(called.event)), who, "called")

    def repeated_by(self, event: Event, feeders: tuple[str, ...] = ()) -> Called | None:
        """An operator's event that already asks for just that."""
        now_s = self._clock.now_s()

        def effect(each: Event) -> object:
            return max(each.start_s, now_s), each.end_s, each.shed_kw

        own = (each for each in self.pending() if not each.source and each.feeders == feeders)
        return next((each for each in own if effect(each.event) == effect(event)), None)

    def add_once(self, called: Called, who: str) -> Called:
        """For a person or a script, who may send it twice."""
        with self._lock:
            return self.repeated_by(called.event, called.feeders) or self.add(called, who)

    def change(
        self, event: Event, offered_kw: float | None, who: str, basis: str | None = None
    ) -> Called:
        with self._lock:
            old, event = self._unended(event.id), self.feasible(event)
            if event == old.event:
                return old
            old.require_unchanged(basis)
            offered_kw = offered_kw if old.event.start_s > self._clock.now_s() else old.offered_kw
            return self._save(old._replace(event=event, offered_kw=offered_kw), who, "changed")

    def cancel(self, number: int, who: str, basis: str | None = None) -> Called:
        with self._lock:
            old = self._unended(number)
            old.require_unchanged(basis)
            end_s = max(int(self._clock.now_s()), old.event.start_s)
            ended = old._replace(event=old.event._replace(end_s=end_s), cancelled=True)
            return self._save(ended, who, "cancelled")

    def feasible(self, event: Event) -> Event:
        """A new event, or a change of one, with the start that it would really have."""
        now_s, old = int(self._clock.now_s()), self.find(event.id)
        start_s = max(event.start_s, now_s)
        if old and old.event.start_s <= now_s:
            if event.start_s > now_s:
                raise InputError("start: it has begun. Cancel it, and call another.")
            start_s = old.event.start_s
        if event.end_s <= max(start_s, now_s):
            raise InputError("end: it must be after the start, and in the future.")
        return event._replace(start_s=start_s)

    def _unended(self, number: int) -> Called:
        called = self.find(number)
        if not called or called.state(self._clock.now_s()) not in ("coming", "on"):
            raise InputError(f"event {number} is over already.")
        return called

    def _save(self, called: Called, who: str, verb: str) -> Called:
        event = called.event
        with self._store.writing() as database:
            row = event.id or None, *event[1:], *called[1:-1]
            statement = "INSERT OR REPLACE INTO events VALUES (?, ?, ?, ?, ?, ?, ?)"
            event = event._replace(id=database.execute(statement, row).lastrowid or 0)
            if called.feeders:
                named = event.id, json.dumps(called.feeders)
                database.execute("INSERT OR REPLACE INTO event_feeders VALUES (?, ?)", named)
            start, end = (show_time(at_s, self._zone) for at_s in (event.start_s, event.end_s))
            terms = (
                ""
                if called.cancelled
                else f": {depth_of(event, called.feeders)} from {start} until {end}"
            )
            note_action(database, self._clock.now_s(), who, f"{verb} event {event.id}{terms}")
        self._load()
        return called._replace(event=event)

    def _load(self) -> None:
        recent = self.listed(self._clock.now_s() - RECOVER_S)
        self.feeders = {each.event.id: each.feeders for each in recent}
        self.steering = tuple(event for event, *_ in recent if event.start_s < event.end_s)

    def _select(self, condition: str, value: float) -> list[Called]:
        with self._store.reading() as database:
            rows = database.execute(
                "SELECT events.*, coalesce(feeders, '[]') FROM events"
                f" LEFT JOIN event_feeders ON event = id WHERE {condition}",
                (value,),
            )
            return [
                Called(Event(*row[:4]), row[4], bool(row[5]), row[6], (*json.loads(row[7]),))
                for row in rows
            ]


def depth_of(event: Event, feeders: Sequence[str] = ()) -> str:
    depth = f"{event.shed_kw:,.10g} kW" if event.shed_kw else "as much as can be held"
    return f"{depth} on {in_words(feeders)}" if feeders else depth
