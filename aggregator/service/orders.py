"""Which program runs when: a release beats an order, which beats the daily schedule."""

import json
import threading
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

from aggregator.errors import InputError, RunError
from aggregator.inputs.tables.zones import show_time
from aggregator.models.clock import Clock
from aggregator.programs.terms import SETTINGS, Terms
from aggregator.service.config import Config, Window
from aggregator.storage.audit_trail import note_action
from aggregator.storage.basis import basis_of, require_basis
from aggregator.storage.key_values import RELEASED_AT, write_value
from aggregator.storage.store import Store, read_value

MOST_ORDERS = 1000


class Order(NamedTuple):
    id: int
    start_s: int
    end_s: int | None
    terms: Terms
    warnings: tuple[str, ...] = ()
    """As they were when it was given."""

    def covers(self, time_s: float) -> bool:
        return self.start_s <= time_s and (self.end_s is None or time_s < self.end_s)


class Orders:
    """A change is on disk before its method returns."""

    def __init__(self, store: Store, config: Config, clock: Clock) -> None:
        self.config = config
        self.released = bool(read_value(store, "released"))
        self._released_s = read_value(store, RELEASED_AT)
        self._store, self._clock = store, clock
        self._lock = threading.RLock()
        with store.reading() as database:
            newest = "SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'orders'"
            (self._last_id,) = database.execute(newest).fetchone()
            self._orders = [
                Order(number, start_s, end_s, Terms(**json.loads(terms)), (*json.loads(warnings),))
                for number, start_s, end_s, terms, warnings in database.execute(
                    "SELECT id, start_s, end_s, terms, warnings FROM orders ORDER BY id"
                )
            ]

    def pending(self) -> list[Order]:
        """Those that have not ended, oldest first."""
        now_s = self._clock.now_s()
        return [order for order in self._orders if order.end_s is None or order.end_s > now_s]

    @property
    def basis(self) -> str:
        """What a new order, or a resumption of control, is based on."""
        pending = [each.id for each in self.pending()]
        return basis_of(pending, self._last_id, self.released, self._released_s)

    def claims_at(self, time_s: int) -> Iterator[Order | Window]:
        """The orders and windows that cover a moment. The first is in force."""
        yield from (order for order in reversed(self._orders) if order.covers(time_s))
        moment = datetime.fromtimestamp(time_s, self.config.zone)
        yield from (each for each in reversed(self.config.schedule) if each.covers(moment))

    def terms_at(self, time_s: int) -> Terms:
        return terms_of(next(self.claims_at(time_s), self.config.track))

    def start_of(self, start_s: int | None, end_s: int | None) -> int:
        """When an order with these times would start. An InputError if it would never apply."""
        now_s = int(self._clock.now_s())
        start_s = now_s if start_s is None else start_s
        if end_s is not None and end_s <= max(start_s, now_s):
            raise InputError("end: it must be after the start, and in the future.")
        return start_s

    def add(
        self,
        terms: Terms,
        start_s: int | None,
        end_s: int | None,
        who: str,
        warnings: Sequence[str] = (),
    ) -> Order:
        now_s, zone, start_s = self._clock.now_s(), self.config.zone, self.start_of(start_s, end_s)
        with self._lock:
            if len(self.pending()) >= MOST_ORDERS:
                raise InputError(f"there are {MOST_ORDERS:,} orders already. Cancel some.")
            until = "further notice" if end_s is None else show_time(end_s, zone)
            when = f"from {show_time(start_s, zone)} until {until}"
            with self._store.writing() as database:
                row = start_s, end_s, json.dumps(terms.given()), json.dumps(warnings)
                number = database.execute(
                    "INSERT INTO orders VALUES (NULL, ?, ?, ?, ?)", row
                ).lastrowid
                action = f"order {number}: {describe(terms)} {when}"
                note_action(database, now_s, who, action)
            order = Order(number or 0, start_s, end_s, terms, tuple(warnings))
            self._orders, self._last_id = [*self.pending(), order], order.id
        return order

    def repeated_by(self, draft: Order) -> Order | None:
        """The newest order, if giving the draft as well would change nothing."""
        now_s, newest = self._clock.now_s(), next(reversed(self.pending()), None)

        def effect(order: Order) -> object:
            return max(order.start_s, now_s), order.end_s, order.terms.given()

        return newest if newest and effect(newest) == effect(draft) else None

    def add_once(self, draft: Order, who: str, basis: str | None = None) -> Order:
        """For a person or a script, who may send it twice."""
        with self._lock:
            if same := self.repeated_by(draft):
                return same
            require_basis(basis, self.basis, "the orders have changed")
            return self.add(draft.terms, draft.start_s, draft.end_s, who, draft.warnings)

    def cancel(self, number: int, who: str) -> bool:
        with self._lock:
            kept = [order for order in self._orders if order.id != number]
            if len(kept) == len(self._orders):
                return False
            with self._store.writing() as database:
                database.execute("DELETE FROM orders WHERE id = ?", (number,))
                note_action(database, self._clock.now_s(), who, f"cancelled order {number}")
            self._orders = kept
        return True

    def set_released(self, released: bool, who: str, basis: str | None = None) -> None:
        """A release is never refused. If it cannot be stored it holds, and raises RunError."""
        with self._lock:
            if self.released and not released:
                require_basis(basis, self.basis, "the orders or the release have changed")
            if released and not self.released:
                self.released, self._released_s = True, self._clock.now_s()
            try:
                if released == self.released == bool(read_value(self._store, "released")):
                    return
                with self._store.writing() as database:
                    write_value(database, "released", released)
                    write_value(database, RELEASED_AT, self._released_s)
                    action = "released the fleet" if released else "resumed control"
                    note_action(database, self._clock.now_s(), who, action)
            except RunError as error:
                if released:
                    raise RunError(
                        f"the fleet is released, but only until a restart: {error}"
                    ) from None
                raise
            self.released = released


def terms_of(claim: Order | Terms) -> Terms:
    return claim.terms if isinstance(claim, Order) else claim


def describe(terms: Terms) -> str:
    """As in "market, feeder's cap 150 kW"."""
    settings = (SETTINGS[name].in_words(value) for name, value in terms.given_settings().items())
    return ", ".join([terms.program, *settings])


def name_of(claim: Order | Window) -> str:
    """As in "order 3 (none)"."""
    if isinstance(claim, Order):
        return f"order {claim.id} ({describe(claim.terms)})"
    return f"the schedule's window of {claim.when()} ({describe(claim)})"
