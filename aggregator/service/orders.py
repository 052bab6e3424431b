"""Which program runs when: a release, then a feeder's order, the fleet's, and the schedule."""

import json
import threading
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

from aggregator.errors import InputError, RunError
from aggregator.inputs.tables.zones import show_time
from aggregator.models.clock import Clock
from aggregator.models.feeders import WHOLE_FLEET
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
    feeder: str = WHOLE_FLEET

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
            rows = database.execute(
                "SELECT id, start_s, end_s, terms, warnings, coalesce(feeder, '') FROM orders"
                " LEFT JOIN order_feeders ON number = id ORDER BY id"
            )
            self._keep(
                [
                    Order(
                        number,
                        start_s,
                        end_s,
                        Terms(**json.loads(terms)),
                        (*json.loads(said),),
                        feeder,
                    )
                    for number, start_s, end_s, terms, said, feeder in rows
                ]
            )

    def _keep(self, orders: list[Order]) -> None:
        newest_first: dict[str, list[Order]] = {}
        for order in reversed(orders):
            newest_first.setdefault(order.feeder, []).append(order)
        self._orders, self._by_feeder = orders, newest_first

    def pending(self) -> list[Order]:
        """Those that have not ended, oldest first."""
        now_s = self._clock.now_s()
        return [order for order in self._orders if order.end_s is None or order.end_s > now_s]

    @property
    def basis(self) -> str:
        """What a new order, or a resumption of control, is based on."""
        pending = [each.id for each in self.pending()]
        return basis_of(pending, self._last_id, self.released, self._released_s)

    def claims_at(self, time_s: int, feeder: str = WHOLE_FLEET) -> Iterator[Order | Window]:
        """The orders and windows that cover a moment. The first is in force."""
        for whose in dict.fromkeys((feeder, WHOLE_FLEET)):
            yield from (each for each in self._by_feeder.get(whose, ()) if each.covers(time_s))
        moment = datetime.fromtimestamp(time_s, self.config.zone)
        yield from (each for each in reversed(self.config.schedule) if each.covers(moment))

    def terms_at(self, time_s: int, feeder: str = WHOLE_FLEET) -> Terms:
        return terms_of(next(self.claims_at(time_s, feeder), self.config.track))

    def own_terms_at(self, time_s: int, feeder: str) -> Terms | None:
        """Those of an order for that feeder alone."""
        for order in self._by_feeder.get(feeder, ()) if feeder else ():
            if order.covers(time_s):
                return order.terms
        return None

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
        feeder: str = WHOLE_FLEET,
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
                if feeder:
                    database.execute("INSERT INTO order_feeders VALUES (?, ?)", (number, feeder))
                action = f"order {number}: {describe(terms, feeder)} {when}"
                note_action(database, now_s, who, action)
            order = Order(number or 0, start_s, end_s, terms, tuple(warnings), feeder)
            self._keep([*self.pending(), order])
            self._last_id = order.id
        return order

    def repeated_by(self, draft: Order) -> Order | None:
        """The newest order, if giving the draft as well would change nothing."""
        now_s, newest = self._clock.now_s(), next(reversed(self.pending()), None)

        def effect(order: Order) -> object:
            return max(order.start_s, now_s), order.end_s, order.terms.given(), order.feeder

        return newest if newest and effect(newest) == effect(draft) else None

    def add_once(self, draft: Order, who: str, basis: str | None = None) -> Order:
        """For a person or a script, who may send it twice."""
        with self._lock:
            if same := self.repeated_by(draft):
                return same
            require_basis(basis, self.basis, "the orders have changed")
            return self.add(
                draft.terms, draft.start_s, draft.end_s, who, draft.warnings, draft.feeder
            )

    def cancel(self, number: int, who: str) -> bool:
        with self._lock:
            kept = [order for order in self._orders if order.id != number]
            if len(kept) == len(self._orders):
                return False
            with self._store.writing() as database:
                database.execute("DELETE FROM orders WHERE id = ?", (number,))
                note_action(database, self._clock.now_s(), who, f"cancelled order {number}")
            self._keep(kept)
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


def describe(terms: Terms, feeder: str = WHOLE_FLEET) -> str:
    """As in "market, feeder's cap 150 kW"."""
    settings = (SETTINGS[name].in_words(value) for name, value in terms.given_settings().items())
    return ", ".join([terms.program + (feeder and f" on feeder {feeder}"), *settings])


def name_of(claim: Order | Window) -> str:
    """As in "order 3 (none)"."""
    if isinstance(claim, Order):
        return f"order {claim.id} ({describe(claim.terms, claim.feeder)})"
    return f"the schedule's window of {claim.when()} ({describe(claim)})"
