"""Poll the utility's VTN for as long as the service runs, whatever becomes of it."""

from collections.abc import Callable

from aggregator.errors import InputError, RunError
from aggregator.fleet.feeder_sizes import Layout
from aggregator.fleet.folder import FleetFolder
from aggregator.models.clock import Clock
from aggregator.planning.offers import Offering
from aggregator.service.alerts import Alerts
from aggregator.service.config.events import OpenAdr
from aggregator.service.events import Events
from aggregator.service.feeds import Feeds
from aggregator.service.openadr.calls import Call
from aggregator.service.openadr.desk import Desk
from aggregator.service.openadr.memory import Memory
from aggregator.service.openadr.version2 import Version2
from aggregator.service.openadr.version3 import Version3
from aggregator.service.orders import Orders

_LONGEST_REST_S = 120


class Ven:
    def __init__(
        self,
        fleet: FleetFolder,
        clock: Clock,
        alerts: Alerts,
        feeds: Feeds,
        orders: Orders,
        events: Events,
        offers: Callable[..., Offering],
        layout: Callable[[], Layout] = Layout,
    ) -> None:
        self._folder, self._clock, self._alerts, self._feeds = fleet.path, clock, alerts, feeds
        self._desk = Desk(fleet.store, clock, feeds, orders, events, offers, layout)
        self._session: Version2 | Version3 | None = None
        self._due_s, self._failures = 0.0, 0

    def do(self) -> None:
        """While the VTN is away, what it has called stands."""
        desk, settings = self._desk, self._feeds.config.openadr
        party = f"{settings.version} {settings.url} {settings.ven_name}" if settings else ""
        if party != desk.memory.party:
            desk.memory, self._due_s = Memory(party=party, orders=desk.memory.orders), 0
        if not settings:
            self._alerts.set_all("openadr", {})
        elif self._clock.steady_s() >= self._due_s:
            self._poll(settings)
        # After the poll, so that a call which cannot be followed does not hide its cancellation.
        desk.follow(settings)

    def _poll(self, settings: OpenAdr) -> None:
        desk = self._desk
        try:
            if not self._session or self._session.settings != settings:
                kind = Version2 if settings.version == "2.0b" else Version3
                self._session = kind(desk, settings, settings.tls_context(self._folder))
            rest_s, self._failures, trouble = self._session.poll(), 0, None
            unsent = " Also in ".join(self._session.unsent_reports[:3])
            text = f"The utility is not getting a report that it asked for, in {unsent}"
            self._alerts.set("openadr report", text if unsent else None)
        except (RunError, InputError) as error:
            self._session, self._failures = None, min(self._failures + 1, 10)
            rest_s = min(2**self._failures, _LONGEST_REST_S)
            trouble = f"The utility's VTN cannot be used, and is tried again: {error}"
        self._due_s = self._clock.steady_s() + rest_s
        self._alerts.set("openadr", trouble)
        refusals = [
            f"{each.call.id[:80]}, because {each.refusal}"
            for each in desk.memory.taken.values()
            if each.refusal and each.listed and not _is_over(each.call, self._clock.now_s())
        ]
        text = f"The fleet has opted out of the utility's {'; and of '.join(refusals[:3])}."
        self._alerts.set("openadr opt-out", text if refusals else None)


def _is_over(call: Call, now_s: float) -> bool:
    passed = bool(call.spans) and all(span.end_s <= now_s for span in call.spans)
    return call.cancelled or call.end_s <= now_s or (passed and not call.repeat_s)
