"""A VEN of OpenADR 2.0b, by simple HTTP and polling.

Rules are those of the Profile Specification 1.1, section 11.2.
"""

import ssl
from contextlib import suppress
from xml.etree.ElementTree import Element

from aggregator.errors import RunError
from aggregator.service.config.events import OpenAdr
from aggregator.service.openadr import payloads
from aggregator.service.openadr.calls import INVALID_ID, OK, OUT_OF_SEQUENCE, Call, duration_s
from aggregator.service.openadr.desk import Desk
from aggregator.service.openadr.payloads import node, request_id, response, text
from aggregator.service.openadr.simple_http import NotRegisteredError, RefusedError, SimpleHttp
from aggregator.service.openadr.telemetry import Telemetry

_ASK_FOR_EVENTS_S = 600
"""A poll brings only news, and a VTN that has lost an event has none."""
_MOST_AT_ONCE = 10


class Version2:
    def __init__(self, desk: Desk, settings: OpenAdr, tls: ssl.SSLContext) -> None:
        self.settings, self._desk = settings, desk
        self.unsent_reports: list[str] = []
        self._http = SimpleHttp(desk, settings.url, tls)
        self._telemetry, self._asked_s = Telemetry(desk, self._http), -1e9

    def poll(self) -> float:
        """Returns the seconds until the next."""
        desk, http, memory = self._desk, self._http, self._desk.memory
        if self.settings.ven_id not in (None, memory.ven_id, memory.requested_ven_id):
            memory.registration_id = ""
        try:
            if memory.register_again or not memory.registration_id:
                self._register()
            if not 0 <= desk.clock.steady_s() - self._asked_s < _ASK_FOR_EVENTS_S:
                asking = node("pyld:eiRequestEvent", request_id(), http.ven_id())
                self._take_events(http.post("EiEvent", "oadrRequestEvent", asking))
                self._asked_s = desk.clock.steady_s()
            for _ in range(_MOST_AT_ONCE):
                if not self._take(http.post("OadrPoll", "oadrPoll", http.ven_id())):
                    break
            self.unsent_reports = self._telemetry.send_due()
        except NotRegisteredError:
            with suppress(RunError):
                http.post("EiRegisterParty", "oadrResponse", response(""), http.ven_id())
            memory.register_again = True
            desk.save()
            raise
        return memory.poll_s or self.settings.poll_s

    def _register(self) -> None:
        """With the IDs that it has, or the VTN erases its requests for reports (rule 406)."""
        memory, created = self._desk.memory, None
        before = memory.registration_id, memory.ven_id
        if memory.registration_id:
            # A VTN may refuse a registration that names a VEN which it does not know.
            with suppress(RefusedError):
                created = self._create_registration(*before)
        if created is None:
            created = self._create_registration("", self.settings.ven_id or "")
        after = text(created, "registrationID"), text(created, "venID")
        if after != before:
            memory.requests = {}
        memory.registration_id, memory.ven_id = after
        memory.vtn_id, memory.requested_ven_id = text(created, "vtnID"), self.settings.ven_id
        try:
            rate_s = duration_s(text(created, "oadrRequestedOadrPollFreq/duration"))
        except ValueError:
            rate_s = 0
        memory.poll_s, self._asked_s = min(rate_s, 3600), -1e9
        # A VTN that has forgotten the VEN has forgotten its answers too.
        for taken in memory.taken.values():
            taken.answered = False
        # It is not complete until the VTN has the offer of reports.
        memory.register_again = True
        self._telemetry.offer()
        memory.register_again = False
        self._desk.save()

    def _create_registration(self, registration_id: str, ven_id: str) -> Element:
        known = {"ei:registrationID": registration_id, "ei:venID": ven_id}
        who = f"the VEN {self.settings.ven_name!r}" + f" with the ID {ven_id!r}" * bool(ven_id)
        try:
            created = self._http.post(
                "EiRegisterParty",
                "oadrCreatePartyRegistration",
                request_id(),
                *(node(name, value) for name, value in known.items() if value),
                node("oadrProfileName", "2.0b"),
                node("oadrTransportName", "simpleHttp"),
                node("oadrReportOnly", "false"),
                node("oadrXmlSignature", "false"),
                node("oadrVenName", self.settings.ven_name),
                node("oadrHttpPullModel", "true"),
            )
        except NotRegisteredError:
            created = Element("")
        if not (text(created, "registrationID") and text(created, "venID")):
            raise RefusedError(f"it does not accept {who}.")
        return created

    def _take(self, message: Element) -> bool:
        """False if the VTN had nothing to say. A message for another VEN changes nothing."""
        http, telemetry, asked = self._http, self._telemetry, text(message, "requestID")
        ours = not http.is_misaddressed(message)
        answer, refusal = response(asked, OK if ours else INVALID_ID), response(asked, INVALID_ID)
        match message.tag:
            case "oadrDistributeEvent":
                self._take_events(message)
            case "oadrCreateReport" if ours:
                telemetry.take_requests(message)
            case "oadrCreateReport":
                telemetry.answer("oadrCreatedReport", message, INVALID_ID)
            case "oadrCancelReport" if ours:
                telemetry.take_cancellation(message)
            case "oadrCancelReport":
                telemetry.answer("oadrCanceledReport", message, INVALID_ID)
            case "oadrRegisterReport":
                http.post("EiReport", "oadrRegisteredReport", answer, http.ven_id(), strict=False)
            case "oadrUpdateReport":
                # This VEN has asked for no report.
                http.post("EiReport", "oadrUpdatedReport", refusal, http.ven_id(), strict=False)
            case "oadrRequestReregistration":
                # One for this VEN has been raised as an error by now.
                http.post("EiRegisterParty", "oadrResponse", refusal, http.ven_id(), strict=False)
            case "oadrCancelPartyRegistration":
                named = node("ei:registrationID", text(message, "registrationID"))
                content = answer, named, http.ven_id()
                with suppress(RunError):
                    http.post("EiRegisterParty", "oadrCanceledPartyRegistration", *content)
                if ours:
                    self._desk.memory.registration_id = ""
                    self._desk.take([], self.settings)
                    raise RunError("it has cancelled the registration.")
            case _:
                return False
        return True

    def _take_events(self, message: Element) -> None:
        """An event is stored before it is answered, and answered each time it comes (rule 12)."""
        desk, asked = self._desk, text(message, "requestID")
        if self._http.is_misaddressed(message):
            with suppress(RunError):
                self._send_answers(response(asked, INVALID_ID))
            # If the VTN has been renamed, registering again finds that out.
            raise NotRegisteredError("it sent events under another ID than it registered with.")
        found = payloads.calls_in(message)
        stale = desk.take([call for call, _ in found], self.settings)
        if wanted := [call for call, wants_answer in found if wants_answer]:
            answers = (self._answer(call, asked, call.id in stale) for call in wanted)
            try:
                self._send_answers(response(""), node("ei:eventResponses", *answers))
            except RunError as error:
                # openleadr fails on the answer to an event that it has just sent as completed.
                repeated = all(desk.memory.taken[call.id].answered for call in wanted)
                if isinstance(error, NotRegisteredError) or not repeated:
                    raise
        for call, _ in found:
            desk.memory.taken[call.id].answered = True
        desk.save()

    def _answer(self, call: Call, asked: str, stale: bool) -> Element:
        taken = self._desk.memory.taken[call.id]
        # Rule 36: to opt out of a cancellation would say that the event cannot be cancelled.
        opts_out = taken.refusal and not taken.call.cancelled
        return node(
            "ei:eventResponse",
            node("ei:responseCode", OUT_OF_SEQUENCE if stale else taken.response_code),
            request_id(asked),
            node(
                "ei:qualifiedEventID",
                node("ei:eventID", call.id),
                node("ei:modificationNumber", call.modification),
            ),
            node("ei:optType", "optOut" if opts_out else "optIn"),
        )

    def _send_answers(self, *content: Element) -> None:
        created = node("pyld:eiCreatedEvent", *content, self._http.ven_id())
        self._http.post("EiEvent", "oadrCreatedEvent", created, strict=False)
