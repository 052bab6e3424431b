"""Post a message of OpenADR 2.0b to the VTN, and tell its refusals from its absence."""

import ssl
from xml.etree.ElementTree import Element

from aggregator.errors import RunError
from aggregator.service.openadr import payloads
from aggregator.service.openadr.calls import INVALID_ID, NOT_REGISTERED
from aggregator.service.openadr.desk import Desk
from aggregator.service.openadr.payloads import node, text
from aggregator.service.web_requests import request

_NAMING_ONLY_THE_VEN = "oadrPoll", "oadrRequestEvent"
"""The VTN's "invalid ID" can mean nothing else in reply to these."""


class RefusedError(RunError):
    """The VTN has read the message and refused it, with this code of OpenADR or of HTTP."""

    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(message)
        self.code = code


class NotRegisteredError(RefusedError):
    """The VEN has to register again."""


class SimpleHttp:
    def __init__(self, desk: Desk, url: str, tls: ssl.SSLContext) -> None:
        self._desk, self._url, self._tls = desk, url.rstrip("/"), tls

    def ven_id(self) -> Element:
        return node("ei:venID", self._desk.memory.ven_id)

    def is_misaddressed(self, message: Element) -> bool:
        """Whether it names another VEN, registration or VTN (rules 21 and 400)."""
        memory = self._desk.memory
        ours = {
            "venID": memory.ven_id,
            "registrationID": memory.registration_id,
            "vtnID": memory.vtn_id,
        }
        return any(
            known and text(message, name).casefold() not in ("", known.casefold())
            for name, known in ours.items()
        )

    def post(self, service: str, name: str, *content: Element, strict: bool = True) -> Element:
        """Unless it is `strict`, it is enough that the VTN got it."""
        body = payloads.encode(node(name, *content))
        headers = {"Content-Type": "application/xml"}
        reply = request(f"{self._url}/{service}", headers, body, self._tls)
        if reply.status != 200:
            lasting = 400 <= reply.status < 500 and reply.status not in (408, 429)
            cause = f"{reply.host} answered {name} with status {reply.status}."
            raise RefusedError(cause, str(reply.status)) if lasting else RunError(cause)
        if not (reply.body.strip() or service == "EiEvent"):
            return Element("oadrResponse")
        message = payloads.decode(reply.body) if strict or reply.body.strip() else Element("")
        code = text(message, "eiResponse/responseCode") or "200"
        unknown = code == str(NOT_REGISTERED) or (
            code == str(INVALID_ID) and name in _NAMING_ONLY_THE_VEN
        )
        if (strict and unknown) or (
            message.tag == "oadrRequestReregistration" and not self.is_misaddressed(message)
        ):
            raise NotRegisteredError("it asks the VEN to register again.")
        if strict and not code.startswith("2"):
            raise RefusedError(f"it refused {name} with the code {code[:5]}.", code)
        return message
