"""The XML of OpenADR 2.0b. No I/O."""

from collections.abc import Iterator, Sequence
from secrets import token_hex
from typing import Any
from xml.etree.ElementTree import Element, ParseError, register_namespace, tostring

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from aggregator.errors import RunError
from aggregator.service.openadr.calls import (
    FOR_EVER_S,
    MOST_CALLS,
    MOST_MESSAGE_BYTES,
    MOST_SPANS,
    SIGNAL_NOT_SUPPORTED,
    Call,
    Kind,
    Span,
    duration_s,
    instant_s,
    number,
    utc_text,
)
from aggregator.service.openadr.meaning import RESOURCE_ID

_SPACES = {
    "oadr": "http://openadr.org/oadr-2.0b/2012/07",
    "ei": "http://docs.oasis-open.org/ns/energyinterop/201110",
    "pyld": "http://docs.oasis-open.org/ns/energyinterop/201110/payloads",
    "xcal": "urn:ietf:params:xml:ns:icalendar-2.0",
    "strm": "urn:ietf:params:xml:ns:icalendar-2.0:stream",
    "power": "http://docs.oasis-open.org/ns/emix/2011/06/power",
    "scale": "http://docs.oasis-open.org/ns/emix/2011/06/siscale",
}
for _prefix, _space in _SPACES.items():
    register_namespace(_prefix, _space)
_KINDS: dict[tuple[str, str], Kind] = {
    ("SIMPLE", "level"): "level",
    ("LOAD_DISPATCH", "delta"): "change",
    ("LOAD_DISPATCH", "setpoint"): "limit",
    ("ELECTRICITY_PRICE", "price"): "price",
}
_SCALES = {"none": 1, "k": 1e3, "M": 1e6, "G": 1e9, "m": 1e-3, "c": 1e-2}
SPECIFIER, _READING = "fleet-usage", "fleet-power"
_NO_READING = "Quality Bad - Non Specific"


class _UnitError(ValueError):
    """A signal is in a unit that cannot be converted."""


def node(name: str, *content: Any) -> Element:
    """`name` has its prefix, or is one of oadr's. The content is elements, or one text."""
    prefix, _, local = name.rpartition(":")
    element = Element(f"{{{_SPACES[prefix or 'oadr']}}}{local}")
    for part in content:
        if isinstance(part, Element):
            element.append(part)
        elif part is not None:
            element.text = str(part)
    return element


def encode(message: Element) -> bytes:
    message.set(f"{{{_SPACES['ei']}}}schemaVersion", "2.0b")
    payload = node("oadrPayload", node("oadrSignedObject", message))
    return bytes(tostring(payload, "utf-8", xml_declaration=True))


def decode(body: bytes) -> Element:
    """The message, with every tag's namespace dropped. No DTD, and so no entity, is read."""
    if len(body) > MOST_MESSAGE_BYTES:
        raise RunError(f"it sent a message of over {MOST_MESSAGE_BYTES >> 20} MiB.")
    try:
        root = fromstring(body, forbid_dtd=True)
    except (ParseError, DefusedXmlException, LookupError, ValueError):
        raise RunError("it sent something that is not plain XML.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if (message := root.find("oadrSignedObject/*")) is None:
        raise RunError("it sent XML that is not OpenADR 2.0b.")
    return message


def text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def request_id(given: str | None = None) -> Element:
    return node("pyld:requestID", token_hex(8) if given is None else given)


def response(to: str, code: int = 200) -> Element:
    return node("ei:eiResponse", node("ei:responseCode", code), request_id(to))


def calls_in(message: Element) -> list[tuple[Call, bool]]:
    """Each with whether it wants an answer. One that cannot be read has a fault."""
    events = message.findall("oadrEvent")
    if len(events) > MOST_CALLS:
        raise RunError(f"it sent over {MOST_CALLS} events.")
    return [(_call(each), text(each, "oadrResponseRequired") != "never") for each in events]


def _call(event: Element) -> Call:
    about, period = "eiEvent/eventDescriptor/", "eiEvent/eiActivePeriod/properties/"
    try:
        name, modification = (
            text(event, about + "eventID"),
            int(text(event, about + "modificationNumber")),
        )
        if not 0 < len(name) <= 200:
            raise ValueError
    except ValueError:
        raise RunError("it sent an event with no good id or modification number.") from None
    call = Call(
        id=name,
        modification=modification,
        cancelled=text(event, about + "eventStatus") == "cancelled",
        test=text(event, about + "testEvent").lower() not in ("", "false"),
        program_id=text(event, about + "eiMarketContext/marketContext"),
        targets=[
            (each.tag, name)
            for each in event.iterfind("eiEvent/eiTarget//*")
            if (name := text(each, "."))
        ],
        currency=text(event, "eiEvent/eiEventSignals/eiEventSignal/currencyPerKWh/itemUnits")[:20],
    )
    try:
        # 1 is the highest priority, and 0 is none.
        call.rank = -(int(text(event, about + "priority") or 0) or 1 << 33)
        start_s = instant_s(text(event, period + "dtstart/date-time"))
        end_s = start_s + (duration_s(text(event, period + "duration/duration")) or FOR_EVER_S)
        after = text(event, period + "tolerance/tolerate/startafter")
        call.start_spread_s = 0, min(duration_s(after or "PT0S"), 86_400)
        signals = event.findall("eiEvent/eiEventSignals/eiEventSignal")
        if sum(len(each.findall("intervals/interval")) for each in signals) > MOST_SPANS:
            raise ValueError(f"it has over {MOST_SPANS:,} intervals")
        call.spans = [span for each in signals for span in _spans(each, start_s, end_s)]
    except (ValueError, OverflowError) as error:
        call.fault = f"it cannot be read: {str(error)[:100]}"
        if isinstance(error, _UnitError):
            call.fault_code = SIGNAL_NOT_SUPPORTED
    return call


def _spans(signal: Element, start_s: int, end_s: int) -> Iterator[Span]:
    if not (kind := _KINDS.get((text(signal, "signalName").upper(), text(signal, "signalType")))):
        return
    scale = _scale(signal, kind)
    for interval in signal.findall("intervals/interval"):
        if own := text(interval, "dtstart/date-time"):
            start_s = instant_s(own)
        until_s = min(
            start_s + (duration_s(text(interval, "duration/duration")) or FOR_EVER_S), end_s
        )
        if start_s < until_s:
            value = number(text(interval, "signalPayload/payloadFloat/value"))
            yield Span(kind, start_s, until_s, scale * value)
        start_s = until_s


def _scale(signal: Element, kind: Kind) -> float:
    """To kW, or to a price per MWh. With no unit, a value is in kW or per kWh."""
    unit = signal.find("*[itemUnits]")
    if kind == "level" or unit is None:
        return 1000 if kind == "price" else 1
    scale = _SCALES.get(text(unit, "siScaleCode") or "none")
    if not scale or unit.tag != ("currencyPerKWh" if kind == "price" else "powerReal"):
        raise _UnitError(f"its unit is {unit.tag}, by {text(unit, 'siScaleCode')}")
    return scale * 1000 if kind == "price" else scale / 1000


def _lasting(name: str, seconds: int) -> Element:
    return node(name, node("xcal:duration", f"PT{seconds}S"))


def _report(request: str, name: str, now_s: float, *content: Element) -> Element:
    return node(
        "oadrReport",
        *content,
        node("ei:reportRequestID", request),
        node("ei:reportSpecifierID", SPECIFIER),
        node("ei:reportName", name),
        node("ei:createdDateTime", utc_text(now_s)),
    )


def is_on_offer(specifier: str, data_points: set[str]) -> bool:
    return specifier == SPECIFIER and data_points <= {_READING}


def report_on_offer(now_s: float) -> Element:
    supply = node("power:hertz", 0), node("power:voltage", 0), node("power:ac", "true")
    description = node(
        "oadrReportDescription",
        node("ei:rID", _READING),
        node("ei:reportDataSource", node("ei:resourceID", RESOURCE_ID)),
        node("ei:reportType", "usage"),
        node(
            "power:powerReal",
            node("power:itemDescription", "RealPower"),
            node("power:itemUnits", "W"),
            node("scale:siScaleCode", "k"),
            node("power:powerAttributes", *supply),
        ),
        # Rule 331 allows no other type under this report's name.
        node("ei:readingType", "Direct Read"),
        node(
            "oadrSamplingRate",
            node("oadrMinPeriod", "PT5M"),
            node("oadrMaxPeriod", "PT1H"),
            node("oadrOnChange", "false"),
        ),
    )
    kept = _lasting("xcal:duration", 86_400)
    return _report("0", "METADATA_TELEMETRY_USAGE", now_s, kept, description)


def report_of(
    request: str, readings: Sequence[tuple[int, float | None]], every_s: int, now_s: float
) -> Element:
    """Each reading is a start and the mean kW from then. A missing one is flagged (rule 318)."""

    def start(time_s: int) -> Element:
        return node("xcal:dtstart", node("xcal:date-time", utc_text(time_s)))

    intervals = [
        node(
            "ei:interval",
            start(time_s),
            _lasting("xcal:duration", every_s),
            node(
                "oadrReportPayload",
                node("ei:rID", _READING),
                node("ei:payloadFloat", node("ei:value", f"{kw or 0:.1f}")),
                node("oadrDataQuality", _NO_READING) if kw is None else None,
            ),
        )
        for time_s, kw in readings
    ]
    content = start(readings[0][0]), node("strm:intervals", *intervals)
    return _report(request, "TELEMETRY_USAGE", now_s, *content)
