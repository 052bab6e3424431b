"""What the dashboard and the API show, as plain data, and what both let an operator do."""

import io
import shutil
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime
from math import inf, isnan
from pathlib import Path
from typing import IO, Any

from werkzeug.utils import secure_filename

from aggregator.errors import InputError
from aggregator.fleet.device_list import DeviceList, Search
from aggregator.fleet.feeders import known_feeder
from aggregator.inputs.documents import checked
from aggregator.inputs.tables.writing import write_rows, write_series
from aggregator.inputs.tables.zones import parse_instant
from aggregator.models.feeders import WHOLE_FLEET
from aggregator.planning.estimate import Estimate
from aggregator.programs.terms import Terms
from aggregator.service.feeds import FILE_KINDS
from aggregator.service.in_force import RESTING, Standing
from aggregator.service.loop import Service
from aggregator.service.order_warnings import order_warnings
from aggregator.service.orders import Order
from aggregator.service.peak_records import with_peaks
from aggregator.service.purchases import COLUMNS, purchase_of
from aggregator.service.statement import (
    day_history,
    month_statement,
    parse_day,
    parse_month,
    statement,
    statement_table,
)
from aggregator.tally.privacy_ledger import DELTA, composed_epsilon

WHEN = "%a %-d %b %Y, %H:%M"
_MOST_CAPS = 30
"""A reading of more than so many caps is nearer, by ratio, to the cap in watts than in kW."""


class Views:
    def __init__(self, service: Service) -> None:
        self.service = service
        self._store, self.zone = service.fleet.store, service.config.zone

    def time(self, time_s: float) -> str:
        return datetime.fromtimestamp(int(time_s), self.zone).isoformat()

    def span(self, start_s: int, end_s: int | None) -> str:
        """As in "from Mon 14 Jul 2025, 15:00 until 18:00"."""
        start, end = (datetime.fromtimestamp(at_s or 0, self.zone) for at_s in (start_s, end_s))
        until = f"{end:%H:%M}" if start.date() == end.date() else f"{end:{WHEN}}"
        return f"from {start:{WHEN}} until {until if end_s else 'further notice'}"

    def day(self, text: str | None = None) -> date:
        return parse_day(text, datetime.fromtimestamp(self.service.clock.now_s(), self.zone).date())

    def feeder(self, text: object, key: str = "feeder", steered: bool = False) -> str:
        """The name of one, or that of the whole fleet if none is given.

        If it is to be `steered`, one that is joined to another is refused.
        """
        if text is None or text == "":
            return WHOLE_FLEET
        if isinstance(text, bool) or not isinstance(text, str | int):
            raise InputError(f"{key}: give a feeder's name.")
        layout = self.service.layout
        name = known_feeder(str(text), layout.names, key)
        if steered and name in layout.joined:
            raise InputError(f"{key}: {layout.joined[name].in_words(name)}")
        return name

    def metered_feeder(self, text: object, power_kw: float) -> str:
        """A reading in watts is refused, since it would make the feeder shed all that it can."""
        name = self.feeder(text, steered=True)
        if (cap := self.service.config.cap_of(name)) and power_kw > _MOST_CAPS * cap.cap_kw:
            raise InputError(
                f"power_kw: {power_kw:,.0f} is over {_MOST_CAPS} times the feeder's cap of "
                f"{cap.cap_kw:,g}. Give both in kW."
            )
        return name

    def healthy(self) -> bool:
        return not self.faults()

    def faults(self) -> list[str]:
        """The parts of the service that are not working. Alerts tell the rest."""
        service = self.service
        faults = ["rounds"] * (not service.rounds_are_on_time())
        faults += ["broker"] * (not service.supervisor.exchange.connection.online.is_set())
        return faults + [f"cohort {cohort}" for cohort in service.watch.broken]

    def status(self, standing: Standing | None = None) -> dict[str, Any]:
        service, standing = self.service, standing or self.service.in_force()
        # An old round's power is not the present one.
        number, last = (
            service.last and service.last.number,
            service.last if service.rounds_are_on_time() else None,
        )
        now_s, estimate = service.clock.now_s(), last.estimate if last else Estimate()
        return {
            "time": self.time(now_s),
            "terms": service.orders.terms_at(int(now_s)).given(),
            "in_force": standing.fields(),
            "basis": service.orders.basis,
            "released": service.orders.released,
            "event": self._event(standing),
            "steering": standing.now.steering,
            "rest": self._rest() if standing.now.headline == RESTING else None,
            "round": number,
            "homes": sum(each["present"] for each in last.cohorts) if last else 0,
            **power_fields(estimate),
            "tallied_kw": last and known(last.measures.power_kw),
            "reference_kw": last and known(last.measures.reference_kw),
            "basepoint_kw": last and known(last.basepoint_kw),
            "feeder": last and last.feeder,
            "price": known(service.feeds.prices.value_at(now_s)),
            "cohorts": last.cohorts if last else [],
            "epsilon_per_round": service.epsilon,
            "alerts": [
                {"id": key, "since": self.time(alert.since_s), "text": alert.text}
                for key, alert in service.alerts.active().items()
            ],
            "feeds": [
                {
                    "name": each.name,
                    "kind": each.kind,
                    "standing_by": each.standing_by,
                    "fetched": each.fetched_s and self.time(each.fetched_s),
                    "due": self.time(each.due_s) if each.due_s else None,
                    "error": each.error,
                }
                for each in service.fetcher.states()
            ],
            "refused": dict(sorted(service.refused().items())),
        }

    def _rest(self) -> dict[str, Any] | None:
        """Why the fleet is resting, and until when. None if it is not."""
        if not ((last := self.service.last) and (rest := last.rest)):
            return None

        def shown(time_s: float) -> str:
            then, now = (datetime.fromtimestamp(at_s, self.zone) for at_s in (time_s, last.number))
            day = {0: "today", 1: "tomorrow"}.get((then.date() - now.date()).days, f"on {then:%A}")
            return f"{then:%H:%M} {day}"

        why = "Steering would earn less than it costs in comfort, starts and members' bills."
        if rest.until_s < inf:
            why += f" The fleet is expected to wake at {shown(rest.until_s)}."
        elif rest.planned_until_s > last.number:
            why += f" That holds as far as the plan sees, to {shown(rest.planned_until_s)}."
        else:
            why = "A plan is being made."
        return {"why": why, "until": self.time(rest.until_s) if rest.until_s < inf else None}

    def _event(self, standing: Standing) -> dict[str, Any] | None:
        if not (event := standing.event):
            return None
        why_not = self.service.why_not(event) if standing.phase == "on" else None
        feeders = self.service.events.feeders.get(event.id)
        return {
            **({"feeders": list(feeders)} if feeders else {}),
            "id": event.id,
            "phase": standing.phase,
            "shed_kw": event.shed_kw,
            "start": self.time(event.start_s),
            "end": self.time(event.end_s),
            "running": not why_not if standing.phase == "on" else event in standing.now.running,
            "why_not": why_not,
        }

    def statement(self, day: date, feeder: str = WHOLE_FLEET) -> dict[str, Any]:
        found = statement(self._store, day, self.zone, feeder)
        return found | {"currency": self.service.feeds.currency}

    def statement_of(self, text: str | None, feeder: str = WHOLE_FLEET) -> dict[str, Any]:
        """Of a day or of a month."""
        service = self.service
        if month := parse_month(text, self.day()):
            found = month_statement(self._store, month, self.zone, self.day(), feeder)
        else:
            found = statement(self._store, self.day(text), self.zone, feeder)
        found = with_peaks(found, self._store, service.config, service.clock.now_s())
        return found | {"currency": service.feeds.currency}

    def purchase(self, day: date) -> dict[str, Any] | None:
        return purchase_of(self._store, day, self.service.config, self.service.clock.now_s())

    def devices(self) -> DeviceList:
        return DeviceList(self._store, self.service.clock.now_s())

    def history(self, day: date, feeder: str = WHOLE_FLEET) -> list[dict[str, Any]]:
        columns = vars(day_history(self._store, day, self.zone, feeder)).copy()
        return [
            {"time": self.time(at_s)} | {key: known(values[row]) for key, values in columns.items()}
            for row, at_s in enumerate(columns.pop("time_s"))
        ]

    def ledger(self) -> list[dict[str, Any]]:
        with self._store.reading() as database:
            rows = database.execute(
                "SELECT day, rounds, micro_epsilon / 1e6 FROM ledger ORDER BY day"
            )
            return [dict(zip(("day", "rounds", "epsilon"), row, strict=True)) for row in rows]

    def year_of_privacy(self) -> dict[str, Any]:
        """What the rounds of the last 365 days have cost together."""
        query = (
            "SELECT micro_epsilon, sum(rounds) FROM round_epsilons"
            " WHERE day >= date(?, 'unixepoch', '-365 days') GROUP BY micro_epsilon"
        )
        with self._store.reading() as database:
            rounds = dict(database.execute(query, (int(self._store.clock.now_s()),)))
        return {"rounds": sum(rounds.values()), "epsilon": composed_epsilon(rounds), "delta": DELTA}

    def actions(self, most: int) -> list[dict[str, Any]]:
        with self._store.reading() as database:
            rows = database.execute("SELECT * FROM actions ORDER BY id DESC LIMIT ?", (most,))
            return [
                {"time": self.time(at_s), "who": who, "action": text} for _, at_s, who, text in rows
            ]

    def order(self, order: Order) -> dict[str, Any]:
        end = None if order.end_s is None else self.time(order.end_s)
        times = {"id": order.id, "start": self.time(order.start_s), "end": end}
        times |= {"feeder": order.feeder} if order.feeder else {}
        return times | order.terms.given() | {"warnings": list(order.warnings)}

    def history_csv(self, day: date, feeder: str = WHOLE_FLEET) -> str:
        columns, text = vars(day_history(self._store, day, self.zone, feeder)).copy(), io.StringIO()
        write_series(text, columns.pop("time_s"), self.zone, columns)
        return text.getvalue()

    def devices_csv(self, search: Search | None = None) -> str:
        return as_csv(*self.devices().table(search or Search(), self.zone))

    def actions_csv(self) -> str:
        return as_csv(
            ("time", "who", "action"), (list(row.values()) for row in self.actions(100_000))
        )

    def statement_csv(self, text: str | None, feeder: str = WHOLE_FLEET) -> str:
        return as_csv(*statement_table(self.statement_of(text, feeder)))

    def purchase_csv(self, day: date) -> str | None:
        if not (purchase := self.purchase(day)):
            return None
        return as_csv(COLUMNS, (list(row.values()) for row in purchase["intervals"]))

    def draft_order(self, fields: dict[str, Any]) -> Order:
        """With its warnings, and not yet stored."""
        service, fields = self.service, dict(fields)
        start_s, end_s = (self.instant(key, fields.pop(key, None)) for key in ("start", "end"))
        feeder = self.feeder(fields.pop("feeder", None), steered=True)
        if "program" not in fields:
            raise InputError("program: this key is needed.")
        terms, now_s = (
            checked(Terms, fields, other_keys=("start", "end", "feeder")),
            int(service.clock.now_s()),
        )
        if feeder and terms.kind.regulates:
            raise InputError("feeder: regulation is for the whole fleet. Leave the feeder out.")
        draft = Order(0, service.orders.start_of(start_s, end_s), end_s, terms, (), feeder)
        estimate = service.feeders[feeder].estimate if feeder else service.estimate
        warnings = order_warnings(draft, service.orders, service.feeds, estimate, now_s)
        return draft._replace(warnings=tuple(warnings))

    def add_order(self, fields: dict[str, Any], who: str, basis: str | None = None) -> Order:
        return self.service.orders.add_once(self.draft_order(fields), who, basis)

    def upload(
        self, kind: str, name: str, body: IO[bytes], who: str, keys: Mapping[str, str] | None = None
    ) -> dict[str, Any]:
        """`keys` say how to read this one file."""
        if kind not in FILE_KINDS:
            raise InputError(f"the kind of file must be one of {', '.join(FILE_KINDS)}.")
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, secure_filename(name)[-100:] or "upload")
            with path.open("wb") as file:
                shutil.copyfileobj(body, file)
            try:
                covers, notes = self.service.feeds.ingest(kind, path, who, keys or {})
            except InputError as error:
                raise InputError(str(error).replace(f"{folder}/", "")) from None
        # By its type the page tells the line on how the file was read from a warning.
        notes = [type(note)(note.replace(f"{folder}/", "")) for note in notes]
        return {"covers": covers, "notes": notes}

    def instant(self, key: str, text: object) -> int | None:
        """Without an offset, a time is by the fleet's clock."""
        return None if text is None else parse_instant(key, text, self.zone)


def power_fields(estimate: Estimate) -> dict[str, float | None]:
    """The power, and its 90% interval."""
    return {
        "power_kw": known(estimate.power_kw),
        "power_low_kw": known(max(estimate.power_kw - estimate.give_or_take_kw, 0)),
        "power_high_kw": known(estimate.power_kw + estimate.give_or_take_kw),
    }


def known(value: float) -> float | None:
    """For JSON, which has no NaN."""
    return None if isnan(value) else float(value)


def as_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    write_rows(text, header, rows)
    return text.getvalue()
