"""Read an event of OpenADR 3. Sections are those of the User Guide of 3.1.0. No I/O."""

from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from functools import cache
from typing import Any

from aggregator.errors import RunError
from aggregator.service.openadr.calls import (
    FOR_EVER_S,
    MOST_SPANS,
    Call,
    Kind,
    ReportDescriptor,
    Span,
    duration_s,
    instant_s,
    number,
)

Json = dict[str, Any]
BAD_SHAPE = (ValueError, TypeError, LookupError, AttributeError, OverflowError)
KEPT_S = 86_400
"""How long an event is kept after its end, for its reports."""
_UNROLLED_S = 3 * 86_400
"""How far ahead an event that repeats is laid out."""
_NOW = "0001-01-01", "0000-00-00"
"""A start that means "now", as 3.1 and 3.0 write it."""
_KINDS: dict[str, Kind] = {
    "SIMPLE": "level",
    "PRICE": "price",
    "DISPATCH_SETPOINT_RELATIVE": "change",
    "DISPATCH_SETPOINT": "limit",
    "IMPORT_CAPACITY_LIMIT": "limit",
}
_PRICE_SCALES, _POWER_SCALES = {"KWH": 1000, "MWH": 1}, {"KW": 1, "W": 0.001, "MW": 1000}


def identify(event: Json) -> Call:
    """With no content yet. Its time of modification serves as its number."""
    try:
        changed = datetime.fromisoformat(event["modificationDateTime"])
        return Call(id=event["id"][:200], modification=round(1000 * changed.timestamp()))
    except BAD_SHAPE:
        raise RunError("it sent an event with no good id or time of modification.") from None


def call_of(
    event: Json,
    now_s: int,
    received_s: int | None = None,
    program: Callable[[str], Json] = lambda _: {},
    version: str = "3.1",
) -> Call:
    """One that cannot be read has a fault. One that starts "now" starts at `received_s`.

    `program` gives a program by its id, and is asked only if the event leaves out a unit.
    """
    call = identify(event)
    try:
        # 0 is the highest priority.
        call.rank = -(1 << 33 if event.get("priority") is None else int(event["priority"]))
        call.program_id = str(event.get("programID") or "")[:200]
        call.targets = [
            ("", str(value))
            for each in event.get("targets") or ()
            for value in (each["values"] if isinstance(each, dict) else [each])
        ]
        call.reports = [_descriptor(each) for each in event.get("reportDescriptors") or ()]
        if _is_cancelled(event):
            call.cancelled = True
            return call
        _read_times(call, event, now_s if received_s is None else received_s, version)
        if call.end_s > now_s - KEPT_S:
            _read_payloads(call, event, program)
            _repeat(call, now_s)
    except BAD_SHAPE as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        call.spans, call.fault = [], f"it cannot be read: {cause[:100]}"
    return call


def _given(fields: Json | None) -> Json:
    """A null is the same as a field left out."""
    return {name: value for name, value in (fields or {}).items() if value is not None}


def _descriptor(fields: Json) -> ReportDescriptor:
    given = _given(fields)
    return ReportDescriptor(
        payload_type=str(given["payloadType"])[:128],
        start_interval=int(given.get("startInterval", -1)),
        num_intervals=int(given.get("numIntervals", -1)),
        frequency=int(given.get("frequency", -1)),
        repeat=int(given.get("repeat", 1)),
        historical=bool(given.get("historical", True)),
    )


def _periods(event: Json) -> tuple[Json, list[Json]]:
    """The event's own period, and that of each interval, or an empty one if it has none."""
    own = [_given(each.get("intervalPeriod")) for each in event.get("intervals") or [{}]]
    return _given(event.get("intervalPeriod")), own


def _is_cancelled(event: Json) -> bool:
    """Section 7.9: it starts "now" and lasts no time."""
    usual, own = _periods(event)
    # A duration that is left out is zero, unless something else can say how long it lasts.
    default = "PT0S" if event.get("intervals") and not event.get("duration") else "PT1S"
    return any(
        str(each.get("start")).startswith(_NOW) and not duration_s(each["duration"])
        for each in ({"duration": default} | usual | own[0], {"duration": "PT1S"} | usual)
    )


def _start_s(period: Json, otherwise_s: int) -> int:
    start = period.get("start")
    return otherwise_s if start is None or start.startswith(_NOW) else instant_s(start)


def _read_times(call: Call, event: Json, received_s: int, version: str) -> None:
    """Section 7.3. The intervals are those of one pass, whatever the event's own duration."""
    (usual, periods), intervals = _periods(event), event.get("intervals") or []
    first, whole_s = usual | periods[0], duration_s(event.get("duration") or "PT0S")
    if len(intervals) > MOST_SPANS:
        raise ValueError(f"it has over {MOST_SPANS:,} intervals")
    if intervals and "start" not in first:
        raise ValueError("it has no start")
    spread_s = min(duration_s(first.get("randomizeStart", "PT0S").lstrip("-")), 86_400)
    call.start_spread_s, call.received_s = (-spread_s, spread_s), received_s
    start_s = began_s = _start_s(periods[0], _start_s(usual, received_s))
    for at, own in enumerate(periods):
        start_s = _start_s(own, start_s)
        length_s = duration_s((usual | own).get("duration", "PT0S"))
        if not length_s and len(periods) == 1 and whole_s and intervals:
            length_s = whole_s
        elif not length_s and (version == "3.0" or not intervals):
            following = periods[at + 1] if at + 1 < len(periods) else {}
            length_s = max(_start_s(following, FOR_EVER_S) - start_s, 0)
        end_s = min(start_s + length_s, FOR_EVER_S)
        call.intervals_s.append((int(intervals[at]["id"]) if intervals else 0, start_s, end_s))
        start_s = end_s
    last_s = max(end_s for _, _, end_s in call.intervals_s)
    if last_s <= began_s:
        raise ValueError("it has no duration")
    # Section 7.5: with no intervals, the event's period implies a series of them.
    call.implied_intervals = not intervals
    call.end_s = min(began_s + whole_s, FOR_EVER_S) if whole_s else last_s
    if not (intervals or whole_s):
        call.end_s = FOR_EVER_S
    call.repeat_s = last_s - began_s if call.end_s > last_s else 0


def _read_payloads(call: Call, event: Json, program: Callable[[str], Json]) -> None:
    @cache
    def described(payload_type: str, field: str) -> str:
        """Section 7.6: the program's descriptors are the defaults for its events."""
        own = _described(event, payload_type, field)
        return own or _described(program(call.program_id), payload_type, field)

    intervals = event.get("intervals") or []
    call.report_only = bool(call.reports) and not any(each["payloads"] for each in intervals)
    for interval, (_, start_s, end_s) in zip(intervals, call.intervals_s, strict=False):
        for payload in interval["payloads"]:
            if not (kind := _KINDS.get(payload["type"])):
                continue
            scale = 1 if kind == "level" else _scale(kind, described(payload["type"], "units"))
            if kind == "price":
                call.currency = described(payload["type"], "currency")
            call.spans += _spans(kind, scale, payload["values"][: MOST_SPANS + 1], start_s, end_s)
            if len(call.spans) > MOST_SPANS:
                raise ValueError(f"it has over {MOST_SPANS:,} intervals")


def _described(owner: Json, payload_type: str, field: str) -> str:
    for each in owner.get("payloadDescriptors") or ():
        for_reports = each.get("objectType") == "REPORT_PAYLOAD_DESCRIPTOR"
        if each.get("payloadType") == payload_type and each.get(field) and not for_reports:
            return str(each[field])[:128]
    return ""


def _scale(kind: Kind, unit: str) -> float:
    """To kW, or to a price per MWh. With no unit, a value is in kW or per kWh."""
    scales = _PRICE_SCALES if kind == "price" else _POWER_SCALES
    if not (scale := scales.get(unit.upper() or next(iter(scales)))):
        raise ValueError(f"its unit is {unit}")
    return scale


def _spans(
    kind: Kind, scale: float, values: Sequence[object], start_s: int, end_s: int
) -> Iterator[Span]:
    """Several values share the interval evenly."""
    for at, value in enumerate(values):
        from_s, until_s = (start_s + (end_s - start_s) * n // len(values) for n in (at, at + 1))
        if from_s < until_s:
            yield Span(kind, from_s, until_s, scale * number(value))


def _repeat(call: Call, now_s: int) -> None:
    """An event's own duration cuts its intervals short, or repeats them."""
    began_s, every_s, shifts_s = call.intervals_s[0][1], call.repeat_s, range(1)
    if every_s and all(span.end_s - span.start_s == every_s for span in call.spans):
        call.spans = [span._replace(end_s=call.end_s) for span in call.spans]
    elif every_s:
        # By whole hours, so that the event does not change at every poll.
        elapsed_s = max(now_s // 3600 * 3600 - began_s, 0)
        first_s = max(elapsed_s - KEPT_S, 0) // every_s * every_s
        shifts_s = range(first_s, min(elapsed_s + _UNROLLED_S, call.end_s - began_s), every_s)
        if len(shifts_s) * len(call.spans) > max(MOST_SPANS, 2 * len(call.spans)):
            raise ValueError(f"it repeats to over {MOST_SPANS:,} intervals in four days")
    call.spans = [
        Span(kind, start_s + shift_s, min(end_s + shift_s, call.end_s), value)
        for shift_s in shifts_s
        for kind, start_s, end_s, value in call.spans
        if start_s + shift_s < call.end_s
    ]
