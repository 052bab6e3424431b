"""The reports of OpenADR 2.0b: what is on offer, what the VTN has requested, and what is due."""

from xml.etree.ElementTree import Element

from aggregator.errors import RunError
from aggregator.service.event_records import mean_power_kw
from aggregator.service.openadr import payloads
from aggregator.service.openadr.calls import (
    FOR_EVER_S,
    INVALID_DATA,
    INVALID_ID,
    OK,
    RECORDED_AFTER_S,
    duration_s,
    instant_s,
)
from aggregator.service.openadr.desk import Desk
from aggregator.service.openadr.memory import ReportRequest
from aggregator.service.openadr.payloads import node, request_id, response, text
from aggregator.service.openadr.simple_http import NotRegisteredError, RefusedError, SimpleHttp
from shared.programs import PERIOD_S

_MOST_REQUESTS, _MOST_BEHIND_S = 10, 86_400
_METADATA = "METADATA"
"""The specifier by which a VTN asks what reports are on offer (rule 327)."""


class Telemetry:
    def __init__(self, desk: Desk, http: SimpleHttp) -> None:
        self._desk, self._http = desk, http

    def offer(self, in_reply_to: str | None = None) -> None:
        """Requests that come in the reply replace the earlier ones for readings."""
        offer = payloads.report_on_offer(self._desk.clock.now_s())
        asked = [] if in_reply_to is None else [node("ei:reportRequestID", in_reply_to)]
        reply = self._http.post(
            "EiReport", "oadrRegisterReport", request_id(), offer, self._http.ven_id(), *asked
        )
        requested = reply.find("oadrReportRequest") is not None
        # Rule 306: a VTN that asked for the offer has cancelled its other requests by that.
        if requested or asked:
            memory = self._desk.memory
            memory.requests = {key: e for key, e in memory.requests.items() if e.metadata}
        if requested:
            self.take_requests(reply)

    def take_requests(self, message: Element) -> None:
        """Those that can be served are, even if the answer is an error for the others."""
        code, requests = OK, self._desk.memory.requests
        for each in message.findall("oadrReportRequest")[:_MOST_REQUESTS]:
            specifier = text(each, "reportSpecifier/reportSpecifierID")
            points = {text(point, ".") for point in each.iter("rID")}
            if specifier != _METADATA and not payloads.is_on_offer(specifier, points):
                code = INVALID_ID
                continue
            try:
                requests[text(each, "reportRequestID")] = self._request(each, specifier)
            except (ValueError, OverflowError):
                code = INVALID_DATA
        self._desk.save()
        self.answer("oadrCreatedReport", message, code)

    def take_cancellation(self, message: Element) -> None:
        code = OK if self._cancel(message) else INVALID_ID
        self._desk.save()
        self.answer("oadrCanceledReport", message, code)

    def answer(self, name: str, message: Element, code: int) -> None:
        pending = (node("ei:reportRequestID", each) for each in self._desk.memory.requests)
        content = response(text(message, "requestID"), code), node("oadrPendingReports", *pending)
        self._http.post("EiReport", name, *content, self._http.ven_id(), strict=False)

    def send_due(self) -> list[str]:
        """Returns why any could not be sent. Those are tried again at the next poll."""
        memory, now_s, failures = self._desk.memory, int(self._desk.clock.now_s()), []
        # Readings first, since sending the offer ends the requests for them.
        for key, asked in sorted(memory.requests.items(), key=lambda item: item[1].metadata):
            if key not in memory.requests:
                continue
            try:
                (self._send_offer if asked.metadata else self._send_readings)(key, asked, now_s)
            except NotRegisteredError:
                raise
            except RunError as error:
                if isinstance(error, RefusedError) and error.code == str(INVALID_ID):
                    # Rule 304: the VTN does not know this request.
                    memory.requests.pop(key, None)
                else:
                    failures.append(f"request {key[:80]}: {error}")
            self._desk.save()
        return failures

    def _request(self, asked: Element, specifier: str) -> ReportRequest:
        about, now_s = "reportSpecifier/", int(self._desk.clock.now_s())
        every_s, back_s, for_s = (
            duration_s(text(asked, f"{about}{name}/duration") or "PT0S")
            for name in ("granularity", "reportBackDuration", "reportInterval/properties/duration")
        )
        start = text(asked, about + "reportInterval/properties/dtstart/date-time")
        start_s = instant_s(start) if start else now_s
        until_s = start_s + (for_s or FOR_EVER_S)
        if specifier == _METADATA:
            return ReportRequest(
                every_s=PERIOD_S,
                back_s=back_s,
                sent_s=start_s - back_s,
                until_s=until_s if back_s else start_s,
                metadata=True,
            )
        every_s = min(max(round(every_s / PERIOD_S), 1) * PERIOD_S, 86_400)
        first_s = start_s // every_s * every_s
        if not back_s:
            # With no time to report back in, one report of the last reading is wanted.
            first_s, until_s = first_s - every_s, first_s
        elif not start:
            first_s = self._desk.memory.sent_until_s.get(every_s, first_s)
        return ReportRequest(
            every_s=every_s, back_s=min(back_s, 86_400), sent_s=first_s, until_s=until_s
        )

    def _cancel(self, message: Element) -> bool:
        """False if it names a request that is not known (rule 336)."""
        requests, now_s = self._desk.memory.requests, int(self._desk.clock.now_s())
        keys = {text(each, ".") for each in message.findall("reportRequestID")}
        known = keys & requests.keys()
        for key in known:
            asked = requests[key]
            if text(message, "reportToFollow") in ("true", "1"):
                # Rule 345: the last report has the unsent readings, or else the next one.
                last_s = max(_recorded_until_s(asked, now_s), asked.sent_s + asked.every_s)
                asked.until_s = min(asked.until_s, last_s)
            else:
                del requests[key]
        return known == keys

    def _send_offer(self, key: str, asked: ReportRequest, now_s: int) -> None:
        if now_s >= min(asked.sent_s + asked.back_s, asked.until_s):
            self.offer(key)
            asked.sent_s = now_s
            if now_s >= asked.until_s:
                self._desk.memory.requests.pop(key, None)

    def _send_readings(self, key: str, asked: ReportRequest, now_s: int) -> None:
        """What was not sent while either side was away is sent now, for up to a day back."""
        desk, every_s, end_s = self._desk, asked.every_s, _recorded_until_s(asked, now_s)
        first_s = max(asked.sent_s, end_s - _MOST_BEHIND_S // every_s * every_s)
        if end_s - first_s < max(asked.back_s, 1) and end_s < asked.until_s:
            return
        starts_s, cancellation = range(first_s, min(end_s, asked.until_s), every_s), None
        if starts_s:
            readings = [(s, mean_power_kw(desk.store, s, s + every_s)) for s in starts_s]
            report = payloads.report_of(key, readings, every_s, now_s)
            cancellation = self._http.post(
                "EiReport", "oadrUpdateReport", request_id(), report, self._http.ven_id()
            ).find("oadrCancelReport")
        asked.sent_s = end_s
        if asked.back_s:
            desk.memory.sent_until_s[every_s] = end_s
        if asked.until_s <= end_s:
            del desk.memory.requests[key]
        if cancellation is not None:
            self._cancel(cancellation)


def _recorded_until_s(asked: ReportRequest, now_s: int) -> int:
    return (now_s - RECORDED_AFTER_S) // asked.every_s * asked.every_s
