"""Which reports an event of OpenADR 3 asks for, and when (User Guide 3.1.0, 7.5). No I/O.

Intervals are counted from the event's first, and the count goes on through its repeats.
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

from aggregator.service.openadr.calls import FOR_EVER_S, RECORDED_AFTER_S, Call, ReportDescriptor

REPORT_UNITS = {"DEMAND": "KW", "USAGE": "KWH"}
_OWN_INTERVAL_S = 3600
"""An interval with no end is reported in parts of this length."""
_MOST_BEHIND_S = 86_400
_MOST_INTERVALS = 2000


class Interval(NamedTuple):
    id: int
    start_s: int
    end_s: int


class Report(NamedTuple):
    first: int
    last: int
    payload_types: list[str]
    intervals: list[Interval]


def unsupported(descriptor: ReportDescriptor) -> str | None:
    """What it asks for, if that cannot be reported."""
    if not descriptor.historical:
        return f"a forecast of {descriptor.payload_type}"
    return None if descriptor.payload_type in REPORT_UNITS else descriptor.payload_type


def due_reports(call: Call, reported: int, now_s: int) -> Iterator[tuple[int, list[Report]]]:
    """For each interval that has ended since the first `reported`: its count, and its reports."""
    descriptors = [each for each in call.reports if not unsupported(each)]
    if not (descriptors and call.intervals_s):
        return
    for at in count(max(reported, _first_recent(call, now_s))):
        interval = _interval(call, at)
        if not interval or interval.end_s + RECORDED_AFTER_S >= now_s:
            return
        types: dict[int, dict[str, None]] = {}
        for each in descriptors:
            if (first := _first_covered(call, each, at)) is not None:
                types.setdefault(max(first, at + 1 - _MOST_INTERVALS), {})[each.payload_type] = None
        yield at + 1, [_report(call, first, at, list(named)) for first, named in types.items()]


def _report(call: Call, first: int, last: int, payload_types: list[str]) -> Report:
    intervals = filter(None, (_interval(call, at) for at in range(first, last + 1)))
    return Report(first, last, payload_types, list(intervals))


def _is_open_ended(call: Call) -> bool:
    return call.intervals_s[-1][2] >= FOR_EVER_S


def _first_recent(call: Call, now_s: int) -> int:
    """An event that goes on and on is not reported further back than a day."""
    since_s, listed = now_s - _MOST_BEHIND_S, call.intervals_s
    if call.repeat_s:
        return max((since_s - listed[0][1]) // call.repeat_s, 0) * len(listed)
    if _is_open_ended(call) and since_s > listed[-1][1]:
        return len(listed) - 1 + (since_s - listed[-1][1]) // _OWN_INTERVAL_S
    return 0


def _interval(call: Call, at: int) -> Interval | None:
    """None once the event has ended."""
    listed = call.intervals_s
    if _is_open_ended(call) and at >= len(listed) - 1:
        name, start_s, _ = listed[-1]
        start_s += (at + 1 - len(listed)) * _OWN_INTERVAL_S
        end_s = start_s + _OWN_INTERVAL_S
    else:
        repeats, place = divmod(at, len(listed))
        if repeats and not call.repeat_s:
            return None
        name, start_s, end_s = listed[place]
        start_s, end_s = (each + repeats * call.repeat_s for each in (start_s, end_s))
    if start_s >= call.end_s:
        return None
    return Interval(at if call.implied_intervals else name, start_s, min(end_s, call.end_s))


def _first_covered(call: Call, wanted: ReportDescriptor, at: int) -> int | None:
    """The first interval of the report that is due as interval `at` ends, if one is."""
    if wanted.frequency == 0 or _is_open_ended(call):
        return at
    # Each pass of an event that repeats is reported as the first was.
    place = at if call.implied_intervals else at % len(call.intervals_s)
    is_last = not _interval(call, at + 1) or (
        not call.implied_intervals and place == len(call.intervals_s) - 1
    )
    has_last = not call.implied_intervals or call.end_s < FOR_EVER_S
    first = _first_in_pass(wanted, place, is_last, has_last)
    return None if first is None or first > place else at - place + first


def _first_in_pass(wanted: ReportDescriptor, at: int, is_last: bool, has_last: bool) -> int | None:
    start, repeat = wanted.start_interval, wanted.repeat
    width = wanted.num_intervals if wanted.num_intervals > 0 else wanted.frequency
    if width < 0 and has_last:
        return max(start, 0) if is_last else None
    width = max(width, 1)
    step = wanted.frequency if wanted.frequency > 0 else width
    if start < 0 and repeat == 1 and has_last:
        if wanted.frequency < 0:
            return max(at + 1 - width, 0) if is_last else None
        # The guide's example of a frequency leaves `repeat` at its default, and gets them all.
        repeat = -1
    # A report ends with `startInterval`. Where too few precede that, the guide begins with it.
    first_due = step - 1 if start < 0 else start if start + 1 >= width else start + width - 1
    earlier = max(-((first_due - at) // step), 0)
    due = first_due + earlier * step
    if 0 <= repeat <= earlier or not (due == at or is_last):
        return None
    return max(due + 1 - width, 0)
