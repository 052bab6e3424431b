"""A VEN of OpenADR 2.0b, by simple HTTP and polling."""

import ssl
from contextlib import suppress
from xml.etree.ElementTree import Element

from aggregator.errors import RunError
from aggregator.service.config.events import OpenAdr
from aggregator.service.event_records import mean_power_kw
from aggregator.service.openadr import payloads
from aggregator.service.openadr.calls import FOR_EVER_S, duration_s, instant_s
from aggregator.service.openadr.desk import Desk
from aggregator.service.openadr.memory import ReportRequest
from aggregator.service.openadr.payloads import node, request_id, response, text
from aggregator.service.web_requests import request
from shared.programs import PERIOD_S

_ASK_FOR_EVENTS_S = 600
"""A poll brings only news, and a VTN that has lost an event has none."""
_OUT_OF_SEQUENCE = 450
_UNKNOWN_VEN = "452", "463"
_MOST_AT_ONCE, _MOST_REQUESTS, _MOST_BEHIND_S = 10, 10, 86_400


class _Forgotten(RunError):
    """The VTN no longer knows this VEN."""


class Version2:
    def __init__(self, desk: Desk, settings: OpenAdr, tls: ssl.SSLContext) -> None:
        self.settings, self._desk, self._tls = settings, desk, tls
        self._asked_s = -1e9

    def poll(self) -> float:
        """Returns the seconds until the next."""
        desk = self._desk
        try:
            if not desk.memory.registration_id:
                self._register()
            if not 0 <= desk.clock.steady_s() - self._asked_s < _ASK_FOR_EVENTS_S:
                asking = node("pyld:eiRequestEvent", request_id(), self._ven_id())
                self._take_events(self._post("EiEvent", "oadrRequestEvent", asking))
                self._asked_s = desk.clock.steady_s()
            for _ in range(_MOST_AT_ONCE):
                if not self._take(self._post("OadrPoll", "oadrPoll", self._ven_id())):
                    break
            self._report()
        except _Forgotten:
            with suppress(RunError):
                self._post("EiRegisterParty", "oadrResponse", response(""), self._ven_id())
            # A VTN may refuse a registration that names a VEN which it does not know.
            desk.memory.registration_id = desk.memory.ven_id = ""
            desk.save()
            raise
        return desk.memory.poll_s or self.settings.poll_s

    def _register(self) -> None:
        memory, now_s = self._desk.memory, self._desk.clock.now_s()
        created = self._post(
            "EiRegisterParty",
            "oadrCreatePartyRegistration",
            request_id(),
            node("oadrProfileName", "2.0b"),
            node("oadrTransportName", "simpleHttp"),
            node("oadrReportOnly", "false"),
            node("oadrXmlSignature", "false"),
            node("oadrVenName", self.settings.ven_name),
            node("oadrHttpPullModel", "true"),
        )
        if not (text(created, "registrationID") and text(created, "venID")):
            raise RunError(f"it does not accept the VEN {self.settings.ven_name!r}.")
        memory.ven_id, memory.requests, self._asked_s = text(created, "venID"), {}, -1e9
        try:
            rate_s = duration_s(text(created, "oadrRequestedOadrPollFreq/duration"))
        except ValueError:
            rate_s = 0
        memory.poll_s = min(rate_s, 3600)
        offer = payloads.report_on_offer(now_s)
        self._take_requests(
            self._post("EiReport", "oadrRegisterReport", request_id(), offer, self._ven_id())
        )
        # A VTN that has forgotten the VEN has forgotten its answers too.
        for taken in memory.taken.values():
            taken.answered = False
        memory.registration_id = text(created, "registrationID")
        self._desk.save()

    def _take(self, message: Element) -> bool:
        """False if the VTN had nothing to say."""
        answer, requests = response(text(message, "requestID")), self._desk.memory.requests
        match message.tag:
            case "oadrDistributeEvent":
                self._take_events(message)
            case "oadrCreateReport":
                self._take_requests(message)
            case "oadrCancelReport":
                for each in message.findall("reportRequestID"):
                    requests.pop(text(each, "."), None)
                self._desk.save()
                self._post(
                    "EiReport", "oadrCanceledReport", answer, self._pending(), self._ven_id()
                )
            case "oadrRegisterReport":
                self._post("EiReport", "oadrRegisteredReport", answer, self._ven_id())
            case "oadrCancelPartyRegistration":
                self._post(
                    "EiRegisterParty", "oadrCanceledPartyRegistration", answer, self._ven_id()
                )
                self._desk.take([], self.settings)
                raise _Forgotten("it has cancelled the registration.")
            case _:
                return False
        return True

    def _take_events(self, message: Element) -> None:
        """An event is stored before it is answered."""
        desk, found, asked = self._desk, payloads.calls_in(message), text(message, "requestID")
        stale = desk.take([call for call, _ in found], self.settings)
        answers = [
            node(
                "ei:eventResponse",
                node("ei:responseCode", _OUT_OF_SEQUENCE if call.id in stale else 200),
                request_id(asked),
                node(
                    "ei:qualifiedEventID",
                    node("ei:eventID", call.id),
                    node("ei:modificationNumber", call.modification),
                ),
                node("ei:optType", "optOut" if desk.memory.taken[call.id].refusal else "optIn"),
            )
            for call, wants_answer in found
            if wants_answer and (call.id in stale or not desk.memory.taken[call.id].answered)
        ]
        if answers:
            content = response(""), node("ei:eventResponses", *answers), self._ven_id()
            self._post(
                "EiEvent", "oadrCreatedEvent", node("pyld:eiCreatedEvent", *content), strict=False
            )
        for call, _ in found:
            desk.memory.taken[call.id].answered = True
        desk.save()

    def _take_requests(self, message: Element) -> None:
        memory, now_s = self._desk.memory, int(self._desk.clock.now_s())
        asked = message.findall("oadrReportRequest")[:_MOST_REQUESTS]
        for each in asked:
            about = "reportSpecifier/"
            if text(each, about + "reportSpecifierID") != payloads.SPECIFIER:
                continue
            try:
                every_s, back_s, for_s = (
                    duration_s(text(each, f"{about}{name}/duration") or "PT0S")
                    for name in (
                        "granularity",
                        "reportBackDuration",
                        "reportInterval/properties/duration",
                    )
                )
                start = text(each, about + "reportInterval/properties/dtstart/date-time")
                start_s = instant_s(start) if start else now_s
            except (ValueError, OverflowError) as error:
                raise RunError(f"its request for a report cannot be read: {error}.") from None
            every_s = min(max(round(every_s / PERIOD_S), 1) * PERIOD_S, 86_400)
            # With no time to report back in, one report of the last reading is wanted.
            first_s = start_s // every_s * every_s - every_s * (not back_s)
            until_s = start_s + (for_s or FOR_EVER_S) if back_s else first_s + every_s
            if back_s and not start:
                first_s = memory.sent_until_s.get(every_s, first_s)
            memory.requests[text(each, "reportRequestID")] = ReportRequest(
                every_s=every_s, back_s=min(back_s, 86_400), sent_s=first_s, until_s=until_s
            )
        self._desk.save()
        if asked:
            answer = response(text(message, "requestID"))
            self._post(
                "EiReport",
                "oadrCreatedReport",
                answer,
                self._pending(),
                self._ven_id(),
                strict=False,
            )

    def _report(self) -> None:
        """What was not sent while either side was away is sent now, for up to a day back."""
        desk, now_s = self._desk, int(self._desk.clock.now_s())
        memory = desk.memory
        for key, asked in list(memory.requests.items()):
            # The last round of a period is recorded a little after it.
            every_s, end_s = asked.every_s, (now_s - 15) // asked.every_s * asked.every_s
            first_s = max(asked.sent_s, end_s - _MOST_BEHIND_S // every_s * every_s)
            if end_s - first_s < max(asked.back_s, 1) and end_s < asked.until_s:
                continue
            starts_s = range(first_s, min(end_s, asked.until_s), every_s)
            powers_kw = {at_s: mean_power_kw(desk.store, at_s, at_s + every_s) for at_s in starts_s}
            ended = {key} if asked.until_s <= end_s else set()
            if readings := [(at_s, kw) for at_s, kw in powers_kw.items() if kw is not None]:
                report = payloads.report_of(key, readings, every_s, now_s)
                reply = self._post(
                    "EiReport", "oadrUpdateReport", request_id(), report, self._ven_id()
                )
                ended |= {text(e, ".") for e in reply.findall("oadrCancelReport/reportRequestID")}
            asked.sent_s = end_s
            if asked.back_s:
                memory.sent_until_s[every_s] = end_s
            memory.requests = {each: e for each, e in memory.requests.items() if each not in ended}
            desk.save()

    def _pending(self) -> Element:
        requests = self._desk.memory.requests
        return node("oadrPendingReports", *(node("ei:reportRequestID", each) for each in requests))

    def _ven_id(self) -> Element:
        return node("ei:venID", self._desk.memory.ven_id)

    def _post(self, service: str, name: str, *content: Element, strict: bool = True) -> Element:
        """Unless it is `strict`, it is enough that the VTN got it."""
        url, body = (
            f"{self.settings.url.rstrip('/')}/{service}",
            payloads.encode(node(name, *content)),
        )
        reply = request(url, {"Content-Type": "application/xml"}, body, self._tls)
        if reply.status != 200:
            raise RunError(f"{reply.host} answered {name} with status {reply.status}.")
        if not (reply.body.strip() or service == "EiEvent"):
            return Element("oadrResponse")
        message = payloads.decode(reply.body) if strict or reply.body.strip() else Element("")
        code = text(message, "eiResponse/responseCode") or "200"
        if message.tag == "oadrRequestReregistration" or (strict and code in _UNKNOWN_VEN):
            raise _Forgotten("it asks the VEN to register again.")
        if strict and not code.startswith("2"):
            raise RunError(f"it refused {name} with the code {code[:5]}.")
        return message
