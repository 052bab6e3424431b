"""A utility's event, in terms that both versions of OpenADR share. No I/O."""

import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import groupby, pairwise
from math import inf, isfinite
from typing import Literal, NamedTuple, Self

from pydantic import BaseModel, model_validator

MOST_MESSAGE_BYTES, MOST_CALLS, MOST_SPANS = 1 << 20, 200, 2000
FOR_EVER_S = 1 << 40
RECORDED_AFTER_S = 15
"""The last round of a period is recorded this long after it, at most."""
# The response codes of 2.0b.
OK, OUT_OF_SEQUENCE, INVALID_ID, INVALID_DATA = 200, 450, 452, 454
SIGNAL_NOT_SUPPORTED, TARGET_MISMATCH, NOT_REGISTERED = 460, 462, 463
_DURATION = re.compile(
    r"\+?P(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)W)?(?:(\d+)D)?"
    r"(?:T(?=.)(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?)?"
)
_UNITS_S = 365 * 86_400, 30 * 86_400, 7 * 86_400, 86_400, 3600, 60, 1

Kind = Literal["level", "change", "limit", "price"]
"""A SIMPLE level, kW from the baseline, kW in all, or a price per MWh."""


class Span(NamedTuple):
    kind: Kind
    start_s: int
    end_s: int
    value: float


class ReportDescriptor(BaseModel):
    """A request for reports in OpenADR 3, with the standard's names and defaults."""

    payload_type: str
    start_interval: int = -1
    num_intervals: int = -1
    frequency: int = -1
    repeat: int = 1
    historical: bool = True


class Call(BaseModel):
    id: str
    modification: int
    rank: int = 0
    """The higher wins."""
    spans: list[Span] = []
    start_spread_s: tuple[int, int] = 0, 0
    """The range from which the VEN is to draw a shift of its times."""
    cancelled: bool = False
    test: bool = False
    fault: str | None = None
    """Why it cannot be followed."""
    report_types: list[str] = []
    report_every: int = 0
    """These two are how earlier releases stored `reports`."""
    intervals_s: list[tuple[int, int, int]] = []
    """In OpenADR 3, each interval's id, start and end, before any repeat."""
    fault_code: int = INVALID_DATA
    targets: list[tuple[str, str]] = []
    """Each with its kind, such as venID, in 2.0b. An event with none is for every VEN."""
    program_id: str = ""
    """In 2.0b, the market context."""
    currency: str = ""
    # The rest is for OpenADR 3.
    received_s: int | None = None
    end_s: int = FOR_EVER_S
    repeat_s: int = 0
    """The intervals repeat at this period until the end, unless it is 0."""
    implied_intervals: bool = False
    reports: list[ReportDescriptor] = []
    report_only: bool = False

    @model_validator(mode="after")
    def _upgrade(self) -> Self:
        """Fill in what an earlier release did not store."""
        if self.intervals_s and self.received_s is None:
            self.received_s, self.end_s = self.intervals_s[0][1], self.intervals_s[-1][2]
            self.reports = [
                ReportDescriptor(payload_type=each, frequency=self.report_every or -1)
                for each in self.report_types
            ]
        return self


class Piece(NamedTuple):
    """What is left of a span once others have outranked it."""

    call: str
    start_s: int
    end_s: int
    value: float


def duration_s(text: str) -> int:
    """From ISO 8601. A century or more is for ever, and openleadr writes no time as a bare P."""
    if not (found := _DURATION.fullmatch(text.strip()[:40])):
        raise ValueError(f"{text[:40]!r} is not a duration")
    seconds = sum(
        float(n or 0) * unit_s for n, unit_s in zip(found.groups(), _UNITS_S, strict=True)
    )
    return FOR_EVER_S if seconds >= 100 * _UNITS_S[0] else round(seconds)


def instant_s(text: str) -> int:
    """A time without an offset is UTC, and never this machine's."""
    moment = datetime.fromisoformat(text.strip())
    return int((moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp())


def utc_text(time_s: float) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%dT%H:%M:%SZ}"


def number(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("a value is not a number")
    if not (isfinite(found := float(value)) and abs(found) < 1e9):
        raise ValueError("a value is out of range")
    return found


def winners(claims: Sequence[tuple[str, int, Span]], deeper: int) -> Iterator[Piece]:
    """A claim is a call's id, its rank and a span. In a tie the greater `deeper` × value wins."""
    edges_s = sorted({at_s for _, _, span in claims for at_s in span[1:3]})
    waiting = sorted(claims, key=lambda claim: -claim[2].start_s)
    live: list[tuple[str, int, Span]] = []
    stretches = []
    for start_s, end_s in pairwise(edges_s):
        while waiting and waiting[-1][2].start_s <= start_s:
            live.append(waiting.pop())
        live = [claim for claim in live if claim[2].end_s > start_s]
        best = max(live, key=lambda claim: (claim[1], deeper * claim[2].value), default=None)
        stretches.append(((best[0], best[2].value) if best else ("", inf), start_s, end_s))
    for (call, value), group in groupby(stretches, lambda stretch: stretch[0]):
        if call:
            joined = list(group)
            yield Piece(call, joined[0][1], joined[-1][2], value)
