"""A VEN of OpenADR 3.1, by polling, with OAuth's client credentials."""

import json
import ssl
from collections.abc import Iterator
from datetime import datetime
from typing import Any
from urllib.parse import urlencode

from aggregator.errors import RunError
from aggregator.service.config.events import OpenAdr
from aggregator.service.config.values import reveal
from aggregator.service.event_records import mean_power_kw
from aggregator.service.openadr.calls import (
    FOR_EVER_S,
    MOST_CALLS,
    MOST_MESSAGE_BYTES,
    MOST_SPANS,
    Call,
    Kind,
    Span,
    duration_s,
    instant_s,
    number,
    utc_text,
)
from aggregator.service.openadr.desk import Desk
from aggregator.service.openadr.memory import Taken
from aggregator.service.web_requests import Reply, request

_PAGE, _NOW = 50, "0001-01-01"
_KINDS: dict[str, Kind] = {
    "SIMPLE": "level",
    "PRICE": "price",
    "DISPATCH_SETPOINT_RELATIVE": "change",
    "DISPATCH_SETPOINT": "limit",
    "IMPORT_CAPACITY_LIMIT": "limit",
}
_PRICE_SCALES, _POWER_SCALES = {"KWH": 1000, "MWH": 1}, {"KW": 1, "W": 0.001, "MW": 1000}
_REPORT_UNITS = {"DEMAND": "KW", "USAGE": "KWH"}
_BAD_SHAPE = (ValueError, TypeError, KeyError, AttributeError, OverflowError)


class Version3:
    def __init__(self, desk: Desk, settings: OpenAdr, tls: ssl.SSLContext) -> None:
        self.settings, self._desk, self._tls = settings, desk, tls
        self._url, self._token = settings.url.rstrip("/"), ""

    def poll(self) -> float:
        """Returns the seconds until the next."""
        desk, now_s = self._desk, int(self._desk.clock.now_s())
        only = {"programID": self.settings.program_id} if self.settings.program_id else {}
        calls = [call_of(each, now_s) for each in self._all("events", only)]
        # A VTN may list events that are long over.
        calls = [c for c in calls if not c.intervals_s or c.intervals_s[-1][2] > now_s - 86_400]
        if len(calls) > MOST_CALLS:
            raise RunError(f"it has over {MOST_CALLS} events.")
        desk.take(calls, self.settings)
        for taken in desk.memory.taken.values():
            if not (taken.call.cancelled or taken.call.fault):
                self._report(taken, now_s)
        return self.settings.poll_s

    def _report(self, taken: Taken, now_s: int) -> None:
        call, types = taken.call, [e for e in taken.call.report_types if e in _REPORT_UNITS]
        ended = sum(end_s + 15 < now_s for _, _, end_s in call.intervals_s)
        due = (
            ended
            if ended == len(call.intervals_s)
            else ended - ended % (call.report_every or MOST_SPANS)
        )
        if not types or due <= taken.reported:
            return
        intervals = []
        for interval, start_s, end_s in call.intervals_s[taken.reported : due]:
            if (kw := mean_power_kw(self._desk.store, start_s, end_s)) is not None:
                values = {"DEMAND": kw, "USAGE": kw * (end_s - start_s) / 3600}
                period = {"start": utc_text(start_s), "duration": f"PT{end_s - start_s}S"}
                found = [{"type": each, "values": [round(values[each], 1)]} for each in types]
                intervals.append({"id": interval, "intervalPeriod": period, "payloads": found})
        whose = {"eventID": call.id, "clientName": self.settings.ven_name}
        name = f"from interval {taken.reported}"
        # It may have been sent just before a restart.
        if intervals and not any(
            each.get("reportName") == name for each in self._all("reports", whose)
        ):
            descriptors = [
                {
                    "objectType": "REPORT_PAYLOAD_DESCRIPTOR",
                    "payloadType": each,
                    "readingType": "ESTIMATED",
                    "units": _REPORT_UNITS[each],
                }
                for each in types
            ]
            resources = [{"resourceName": "AGGREGATED_REPORT", "intervals": intervals}]
            self._ask(
                "reports",
                whose
                | {"reportName": name, "payloadDescriptors": descriptors, "resources": resources},
            )
        taken.reported = due
        self._desk.save()

    def _all(self, path: str, query: dict[str, str]) -> Iterator[dict[str, Any]]:
        for skip in range(0, 100 * _PAGE, _PAGE):
            page = self._ask(f"{path}?{urlencode(query | {'skip': skip, 'limit': _PAGE})}")
            if not (isinstance(page, list) and all(isinstance(each, dict) for each in page)):
                raise RunError(f"its {path} are not a list of objects.")
            yield from page
            if len(page) < _PAGE:
                return
        raise RunError(f"it lists over {100 * _PAGE:,} {path}.")

    def _ask(self, path: str, document: object = None) -> Any:
        """A token that has expired is replaced."""
        body = None if document is None else json.dumps(document).encode()
        for _ in range(2):
            self._token = self._token or self._new_token()
            headers = {"Authorization": f"Bearer {self._token}", "Content-Type": "application/json"}
            reply = request(f"{self._url}/{path}", headers, body, self._tls)
            if reply.status not in (401, 403):
                break
            self._token = ""
        return _json(reply, path.partition("?")[0])

    def _new_token(self) -> str:
        settings, address = self.settings, f"{self._url}/auth/token"
        assert settings.client_secret
        form = {
            "grant_type": "client_credentials",
            "client_id": settings.client_id,
            "client_secret": reveal(settings.client_secret),
        }
        try:
            if (found := request(f"{self._url}/auth/server", tls=self._tls)).status == 200:
                address = str(_json(found, "auth/server")["tokenURL"])
            if self._url.startswith("https:") and not address.startswith("https:"):
                raise RunError("its server of tokens has no TLS, so the secret is not sent.")
            kind = {"Content-Type": "application/x-www-form-urlencoded"}
            reply = request(address, kind, urlencode(form).encode(), self._tls)
            return str(_json(reply, "the client's credentials")["access_token"])
        except _BAD_SHAPE:
            raise RunError("it gave no token.") from None


def _json(reply: Reply, what: str) -> Any:
    if reply.status not in (200, 201):
        raise RunError(f"{reply.host} answered {what} with status {reply.status}.")
    if len(reply.body) > 8 * MOST_MESSAGE_BYTES:
        raise RunError(f"it sent a page of over {8 * MOST_MESSAGE_BYTES >> 20} MiB.")
    try:
        return json.loads(reply.body)
    except (ValueError, RecursionError):
        raise RunError("it sent something that is not JSON.") from None


def call_of(event: dict[str, Any], now_s: int) -> Call:
    """One that cannot be read has a fault. Its time of modification serves as its number."""
    try:
        changed = datetime.fromisoformat(event["modificationDateTime"])
        call = Call(id=event["id"][:200], modification=round(1000 * changed.timestamp()))
    except _BAD_SHAPE:
        raise RunError("it sent an event with no good id or time of modification.") from None
    try:
        # 0 is the highest priority.
        call.rank = -(1 << 33 if event.get("priority") is None else int(event["priority"]))
        _read_intervals(call, event, now_s)
        for wanted in event.get("reportDescriptors") or ():
            call.report_types.append(str(wanted["payloadType"]))
            every = wanted.get("frequency", -1)
            call.report_every = max(int(every if every > 0 else wanted.get("numIntervals", -1)), 0)
    except _BAD_SHAPE as error:
        call.fault = f"it cannot be read: {str(error)[:100]}"
    return call


def _read_intervals(call: Call, event: dict[str, Any], now_s: int) -> None:
    intervals, usual = event.get("intervals") or [], event.get("intervalPeriod") or {}
    first = usual | (intervals[0].get("intervalPeriod") or {} if intervals else {})
    if any(
        str(each.get("start")).startswith(_NOW) and not duration_s(each.get("duration", "PT0S"))
        for each in (first, usual | {"duration": usual.get("duration", "PT1S")})
    ):
        call.cancelled = True
        return
    spread_s = min(duration_s(first.get("randomizeStart", "PT0S").lstrip("-")), 86_400)
    call.start_spread_s = -spread_s, spread_s
    units = {e["payloadType"]: e.get("units") for e in event.get("payloadDescriptors") or ()}
    start_s = began_s = _start_s(first["start"], now_s)
    # An event's own duration cuts its intervals short, or repeats them.
    last_s = began_s + (duration_s(event.get("duration", "PT0S")) or 0)
    for at, interval in enumerate(intervals):
        own = interval.get("intervalPeriod") or {}
        start_s = _start_s(own["start"], start_s) if at and "start" in own else start_s
        end_s = start_s + duration_s((usual | own)["duration"])
        if last_s > began_s:
            if at == len(intervals) - 1 and at and last_s > end_s:
                raise ValueError("it repeats its intervals")
            end_s = last_s if len(intervals) == 1 else min(end_s, last_s)
        if start_s < end_s:
            call.intervals_s.append((int(interval["id"]), start_s, end_s))
            for payload in interval["payloads"]:
                call.spans += _spans(payload, units.get(payload["type"]), start_s, end_s)
        if max(len(call.spans), at + 1) > MOST_SPANS:
            raise ValueError(f"it has over {MOST_SPANS:,} intervals")
        start_s = min(end_s, FOR_EVER_S)


def _start_s(text: str, otherwise_s: int) -> int:
    return otherwise_s if text.startswith(_NOW) else instant_s(text)


def _spans(payload: dict[str, Any], unit: str | None, start_s: int, end_s: int) -> list[Span]:
    """Several values share the interval evenly."""
    if not (kind := _KINDS.get(payload["type"])):
        return []
    scales = _PRICE_SCALES if kind == "price" else _POWER_SCALES
    scale = 1 if kind == "level" else scales.get((unit or next(iter(scales))).upper())
    if not scale:
        raise ValueError(f"its unit is {unit}")
    values = payload["values"][: MOST_SPANS + 1]
    edges_s = (
        [start_s + (end_s - start_s) * at // len(values) for at in range(len(values) + 1)]
        if values
        else []
    )
    return [
        Span(kind, edges_s[at], edges_s[at + 1], scale * number(each))
        for at, each in enumerate(values)
    ]
