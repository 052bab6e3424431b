"""A VEN of OpenADR 3.0 or 3.1, by polling, with OAuth's client credentials."""

import json
import ssl
from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import quote, urlencode

from aggregator.errors import RunError
from aggregator.service.config.events import OpenAdr
from aggregator.service.config.values import reveal
from aggregator.service.event_records import mean_power_kw
from aggregator.service.openadr.calls import (
    MOST_CALLS,
    MOST_MESSAGE_BYTES,
    TARGET_MISMATCH,
    Call,
    utc_text,
)
from aggregator.service.openadr.desk import Desk
from aggregator.service.openadr.json_events import BAD_SHAPE, KEPT_S, Json, call_of, identify
from aggregator.service.openadr.memory import Taken
from aggregator.service.openadr.report_schedule import (
    REPORT_UNITS,
    Report,
    due_reports,
    unsupported,
)
from aggregator.service.web_requests import Reply, request

_PAGE, _MOST_PAGES = 50, 1000
_MOST_REPORTS = 24
"""Of one event at one poll."""
_PROGRAM_FRESH_S = 600
_CLOCK_SKEW_S = 60
"""How far the VTN's clock may be ahead, when it stops listing an event as over."""
_MOST_FEEDER_QUERIES = 250
"""A poll asks once for each target of a feeder, and then for each name, up to so many."""


class Version3:
    def __init__(self, desk: Desk, settings: OpenAdr, tls: ssl.SSLContext) -> None:
        self.settings, self._desk, self._tls = settings, desk, tls
        self.unsent_reports: list[str] = []
        self._url, self._token = settings.url.rstrip("/"), ""
        self._programs: dict[str, Json] = {}
        self._program_errors: dict[str, RunError] = {}
        self._programs_read_s = -1e9
        self._report_names: dict[str, set[str]] = {}
        """By event, those that the VTN has. They are looked up after a restart or a failure."""

    def poll(self) -> float:
        """Returns the seconds until the next."""
        desk, now_s = self._desk, int(self._desk.clock.now_s())
        if not 0 <= desk.clock.steady_s() - self._programs_read_s < _PROGRAM_FRESH_S:
            self._programs, self._programs_read_s = {}, desk.clock.steady_s()
        self._program_errors = {}
        desk.take(self._events(now_s), self.settings)
        known = desk.memory.taken
        self._report_names = {key: e for key, e in self._report_names.items() if key in known}
        self.unsent_reports = [
            f"event {taken.call.id[:80]}: {cause}"
            for taken in known.values()
            if not (taken.call.cancelled or taken.call.fault)
            and taken.response_code != TARGET_MISMATCH
            for cause in self._report(taken, now_s)
        ]
        desk.save()
        return self.settings.poll_s

    def _events(self, now_s: int) -> list[Call]:
        """Those that stand, and those that ended within a day."""
        settings, known = self.settings, self._desk.memory.taken
        query = {"programID": settings.program_id} if settings.program_id else {}
        queries = [query]
        if settings.version != "3.0":
            # A VTN may show a targeted event only to a query that names its target.
            query["active"] = "true"
            feeders = [*self._desk.feeder_targets()][:_MOST_FEEDER_QUERIES]
            queries += [query | {"targets": each} for each in (*settings.targets, *feeders)]
        calls, listed, live = [], set(), 0
        for event in (each for query in queries for each in self._all("events", query)):
            if (name := identify(event).id) in listed:
                continue
            listed.add(name)
            call = self._read(event, now_s)
            # A VTN may ignore `active`, and list events that are long over.
            if name in known if call.cancelled else call.end_s > now_s - KEPT_S:
                calls.append(call)
            live += not call.cancelled and call.end_s > now_s
            if live > MOST_CALLS:
                raise RunError(f"it has over {MOST_CALLS} current events.")
        # One that has run its course is not cancelled: a randomised end or a report may remain.
        return calls + [
            each.call
            for name, each in known.items()
            if name not in listed and now_s - KEPT_S < each.call.end_s <= now_s + _CLOCK_SKEW_S
        ]

    def _read(self, event: Json, now_s: int) -> Call:
        bare = identify(event)
        old = self._desk.memory.taken.get(bare.id)
        same = old.call if old and old.call.modification == bare.modification else None
        received_s = same.received_s if same else None
        try:
            return call_of(event, now_s, received_s, self._program, self.settings.version)
        except RunError as error:
            cause = str(error).removesuffix(".")
            bare.fault = f"the units in its program cannot be looked up: {cause}"
            return same or bare

    def _program(self, name: str) -> Json:
        """One that the VTN does not show to this VEN gives no defaults."""
        if name in self._program_errors:
            raise self._program_errors[name]
        if name and name not in self._programs:
            try:
                reply = self._request(f"programs/{quote(name, safe='')}")
                self._programs[name] = (
                    {} if reply.status in (403, 404) else _json(reply, "programs")
                )
            except RunError as error:
                self._program_errors[name] = error
                raise
        return self._programs.get(name, {})

    def _report(self, taken: Taken, now_s: int) -> list[str]:
        """Returns why any cannot be sent. One that fails is tried again at the next poll."""
        call, sent = taken.call, 0
        causes = [
            f"the fleet can report past {' and '.join(REPORT_UNITS)}, but not {what}."
            for what in filter(None, map(unsupported, call.reports))
            if call.end_s > now_s
        ]
        try:
            for ended, reports in due_reports(call, taken.reported, now_s):
                for report in reports:
                    self._send(call, report, taken.feeders)
                    sent += 1
                taken.reported = ended
                if sent >= _MOST_REPORTS:
                    break
        except RunError as error:
            self._report_names.pop(call.id, None)
            causes.append(str(error))
        return causes

    def _send(self, call: Call, report: Report, feeders: Sequence[str]) -> None:
        """Its name is unique, since a VTN may want that across all events and VENs."""
        ven_name, intervals = self.settings.ven_name, []
        for interval, start_s, end_s in report.intervals:
            if (kw := mean_power_kw(self._desk.store, start_s, end_s, feeders)) is not None:
                values = {"DEMAND": kw, "USAGE": kw * (end_s - start_s) / 3600}
                period = {"start": utc_text(start_s), "duration": f"PT{end_s - start_s}S"}
                found = [{"type": e, "values": [round(values[e], 1)]} for e in report.payload_types]
                intervals.append({"id": interval, "intervalPeriod": period, "payloads": found})
        if not intervals:
            return
        whose = {"eventID": call.id, "clientName": ven_name}
        name = f"{ven_name}, event {call.id}, intervals {report.first} to {report.last}"
        if call.id not in self._report_names:
            stored = self._all("reports", whose)
            self._report_names[call.id] = {str(each.get("reportName")) for each in stored}
        if name in self._report_names[call.id]:
            return
        descriptors = [
            {
                "objectType": "REPORT_PAYLOAD_DESCRIPTOR",
                "payloadType": each,
                "readingType": "ESTIMATED",
                "units": REPORT_UNITS[each],
            }
            for each in report.payload_types
        ]
        resources = [{"resourceName": "AGGREGATED_REPORT", "intervals": intervals}]
        document = {"reportName": name, "payloadDescriptors": descriptors, "resources": resources}
        if self.settings.version == "3.0":
            whose["programID"] = call.program_id
        _json(self._request("reports", whose | document), "reports")

    def _all(self, path: str, query: dict[str, str]) -> Iterator[Json]:
        before = None
        for skip in range(0, _MOST_PAGES * _PAGE, _PAGE):
            address = f"{path}?{urlencode(query | {'skip': skip, 'limit': _PAGE})}"
            page = _json(self._request(address), path)
            if not (isinstance(page, list) and all(isinstance(each, dict) for each in page)):
                raise RunError(f"its {path} are not a list of objects.")
            if page == before:
                raise RunError(f"it sends the same page of {path} again and again.")
            yield from page
            if len(page) < _PAGE:
                return
            before = page
        raise RunError(f"it lists over {_MOST_PAGES * _PAGE:,} {path}.")

    def _request(self, path: str, document: object = None) -> Reply:
        """A token that has expired is replaced."""
        body = None if document is None else json.dumps(document).encode()
        for _ in range(2):
            self._token = self._token or self._new_token()
            headers = {"Authorization": f"Bearer {self._token}", "Content-Type": "application/json"}
            reply = request(f"{self._url}/{path}", headers, body, self._tls)
            if reply.status not in (401, 403):
                break
            self._token = ""
        return reply

    def _new_token(self) -> str:
        settings, address = self.settings, self.settings.token_url
        assert settings.client_secret
        form = {
            "grant_type": "client_credentials",
            "client_id": settings.client_id,
            "client_secret": reveal(settings.client_secret),
        }
        form |= settings.model_dump(include={"scope", "audience"}, exclude_none=True)
        try:
            if not address:
                address = f"{self._url}/auth/token"
                if (found := request(f"{self._url}/auth/server", tls=self._tls)).status == 200:
                    address = str(_json(found, "auth/server")["tokenURL"])
            if self._url.startswith("https:") and not address.startswith("https:"):
                raise RunError("its token server has no TLS, so the secret is not sent.")
            kind = {"Content-Type": "application/x-www-form-urlencoded"}
            reply = request(address, kind, urlencode(form).encode(), self._tls)
            return str(_json(reply, "the client's credentials")["access_token"])
        except BAD_SHAPE:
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
