"""What the dashboard and the API show, as plain data, and what both let an operator do."""

import io
import shutil
import tempfile
from contextlib import suppress
from datetime import date, datetime
from math import isnan
from pathlib import Path
from typing import IO, Any

from werkzeug.utils import secure_filename

from aggregator.errors import InputError
from aggregator.fleet.enrolment import enrolled
from aggregator.inputs.documents import checked
from aggregator.inputs.tables.writing import write_rows, write_series
from aggregator.programs.terms import Terms
from aggregator.service.feeds import FILE_KINDS
from aggregator.service.loop import Service
from aggregator.service.orders import Order
from aggregator.service.statement import day_history, statement

_LATE_ROUNDS = 3
_YEARS = range(2000, 2101)


class Views:
    def __init__(self, service: Service) -> None:
        self.service = service
        self._store, self.zone = service.fleet.store, service.config.zone

    def time(self, time_s: float) -> str:
        return datetime.fromtimestamp(int(time_s), self.zone).isoformat()

    def day(self, text: str | None = None) -> date:
        if text in (None, "", "today"):
            return datetime.fromtimestamp(self.service.clock.now_s(), self.zone).date()
        with suppress(ValueError):
            if (day := date.fromisoformat(text or "")).year in _YEARS:
                return day
        raise InputError("day: give it as YYYY-MM-DD, from 2000 to 2100.")

    def healthy(self) -> bool:
        """Whether rounds are running and the broker is there. Alerts tell the rest."""
        last, service = self.service.last, self.service
        on_time = (
            last
            and service.clock.steady_s() - last.ended_steady_s < _LATE_ROUNDS * last.round_s + 5
        )
        return bool(on_time and service.supervisor.exchange.connection.online.is_set())

    def status(self) -> dict[str, Any]:
        service, last = self.service, self.service.last
        now_s = service.clock.now_s()
        return {
            "time": self.time(now_s),
            "terms": service.orders.terms_at(int(now_s)).given(),
            "released": service.orders.released,
            "steering": bool(last and last.steered),
            "round": last and last.number,
            "power_kw": last and _known(last.measures.power_kw),
            "reference_kw": last and _known(last.measures.reference_kw),
            "basepoint_kw": last and _known(last.basepoint_kw),
            "feeder": last and last.feeder,
            "price": _known(service.feeds.prices.value_at(now_s)),
            "cohorts": last.cohorts if last else [],
            "epsilon_per_round": service.config.fleet.epsilon,
            "alerts": [
                {"id": key, "since": self.time(alert.since_s), "text": alert.text}
                for key, alert in service.alerts.active().items()
            ],
            "refused": dict(sorted(service.refused().items())),
        }

    def statement(self, day: date) -> dict[str, Any]:
        return statement(self._store, day, self.zone)

    def history(self, day: date) -> list[dict[str, Any]]:
        columns = vars(day_history(self._store, day, self.zone)).copy()
        return [
            {"time": self.time(at_s)}
            | {key: _known(values[row]) for key, values in columns.items()}
            for row, at_s in enumerate(columns.pop("time_s"))
        ]

    def ledger(self) -> list[dict[str, Any]]:
        with self._store.reading() as database:
            rows = database.execute(
                "SELECT day, rounds, micro_epsilon / 1e6 FROM ledger ORDER BY day"
            )
            return [dict(zip(("day", "rounds", "epsilon"), row, strict=True)) for row in rows]

    def actions(self, most: int) -> list[dict[str, Any]]:
        with self._store.reading() as database:
            rows = database.execute("SELECT * FROM actions ORDER BY id DESC LIMIT ?", (most,))
            return [
                {"time": self.time(at_s), "who": who, "action": text} for _, at_s, who, text in rows
            ]

    def order(self, order: Order) -> dict[str, Any]:
        end = None if order.end_s is None else self.time(order.end_s)
        return {"id": order.id, "start": self.time(order.start_s), "end": end} | order.terms.given()

    def history_csv(self, day: date) -> str:
        columns, text = vars(day_history(self._store, day, self.zone)).copy(), io.StringIO()
        write_series(text, columns.pop("time_s"), self.zone, columns)
        return text.getvalue()

    def devices_csv(self) -> str:
        text = io.StringIO()
        write_rows(text, ("device", "name", "cohort"), enrolled(self.service.fleet))
        return text.getvalue()

    def actions_csv(self) -> str:
        text = io.StringIO()
        write_rows(
            text, ("time", "who", "action"), (list(row.values()) for row in self.actions(100_000))
        )
        return text.getvalue()

    def add_order(self, fields: dict[str, Any], who: str) -> Order:
        start_s, end_s = (self._instant(key, fields.pop(key, None)) for key in ("start", "end"))
        if "program" not in fields:
            raise InputError("program: this key is needed.")
        return self.service.orders.add(checked(Terms, fields), start_s, end_s, who)

    def upload(self, kind: str, name: str, body: IO[bytes], who: str) -> dict[str, Any]:
        if kind not in FILE_KINDS:
            raise InputError(f"the kind of file must be one of {', '.join(FILE_KINDS)}.")
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, secure_filename(name)[-100:] or "upload")
            with path.open("wb") as file:
                shutil.copyfileobj(body, file)
            try:
                covers, notes = self.service.feeds.ingest(kind, path, who)
            except InputError as error:
                raise InputError(str(error).replace(f"{folder}/", "")) from None
        return {"covers": covers, "notes": [note.replace(f"{folder}/", "") for note in notes]}

    def _instant(self, key: str, text: object) -> int | None:
        """Without an offset, a time is by the fleet's clock."""
        if text is None:
            return None
        try:
            moment = datetime.fromisoformat(text) if isinstance(text, str) else datetime.min
        except ValueError:
            moment = datetime.min
        if moment.year not in _YEARS:
            raise InputError(f"{key}: give a time such as 2026-07-01T14:00-05:00.")
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=self.zone)
            if moment.timestamp() != moment.replace(fold=1).timestamp():
                raise InputError(
                    f"{key}: the clocks change then. Give another time, or its offset."
                )
        return int(moment.timestamp())


def _known(value: float) -> float | None:
    return None if isnan(value) else float(value)
