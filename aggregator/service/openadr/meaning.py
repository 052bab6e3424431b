"""What a call asks of this fleet, by its settings, and whether the fleet can give it. No I/O."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain
from math import inf
from typing import NamedTuple

from aggregator.fleet.feeder_sizes import Joined
from aggregator.models.feeders import natural_order
from aggregator.service.config.events import OpenAdr
from aggregator.service.feeds.plausibility import CURRENCY_CODES
from aggregator.service.openadr.calls import (
    OK,
    SIGNAL_NOT_SUPPORTED,
    TARGET_MISMATCH,
    Call,
    Piece,
    Span,
    winners,
)
from aggregator.service.openadr.memory import Taken

DAY_S = 86_400
_OPEN_END_S = 4 * 3600
"""An event with no end in sight is planned this far ahead, and made longer each hour."""
_MOST_OFFERS = 24
RESOURCE_ID = "fleet"
"""The name under which the fleet reports in 2.0b, and so one by which it can be addressed."""


class Refusal(NamedTuple):
    reason: str
    response_code: int = OK
    """A plain opt-out is no error."""


def feeders_named(call: Call, feeders: Mapping[str, Sequence[str]]) -> tuple[str, ...]:
    """`feeders` has those that each target stands for. Its keys are in lower case."""
    named = (feeders.get(name.casefold(), ()) for kind, name in call.targets if kind != "venID")
    return tuple(sorted(set(chain(*named)), key=natural_order))


def misaddressed(
    call: Call, settings: OpenAdr, ven_id: str, feeders: Mapping[str, Sequence[str]] | None = None
) -> Refusal | None:
    """Rule 48 of 2.0b. It is enough that one of the event's targets is this fleet.

    A fleet with `feeders` is stricter, so that a misspelt feeder does not shed them all.
    """
    contexts = set(map(_normal_uri, settings.market_contexts))
    if contexts and _normal_uri(call.program_id) not in contexts:
        reason = f"its program, {call.program_id[:80]}, is not in openadr.market_contexts"
        return Refusal(reason, TARGET_MISMATCH)
    ours = {ven_id, settings.ven_name, RESOURCE_ID, *settings.targets}
    if feeders and (parts := [each for each in call.targets if each[0] != "venID"]):
        unknown = [(kind, name) for kind, name in parts if name not in ours]
        resources = [name for kind, name in unknown if kind == "resourceID"]
        if feeders_named(call, feeders) or (unknown != parts and not resources):
            return None
        name = next(iter(resources), unknown[0][1])
        reason = f"it is addressed to {name[:80]}, which is no feeder, nor in openadr.targets"
        return Refusal(reason, TARGET_MISMATCH)
    if not call.targets or any(
        # With no `targets` set, the fleet may be in any group.
        name.casefold() == ven_id.casefold()
        if kind == "venID"
        else name in ours or not settings.targets
        for kind, name in call.targets
    ):
        return None
    kind, name = call.targets[0]
    whose = "another VEN" if kind == "venID" else "not in openadr.targets"
    return Refusal(f"it is addressed to {name[:80]}, which is {whose}", TARGET_MISMATCH)


def _normal_uri(uri: str) -> str:
    """Rule 512 of 2.0b: the case of the scheme and the host does not matter."""
    parts = uri.rstrip("/").split("/", 3)
    return "/".join([*map(str.lower, parts[:3]), *parts[3:]])


def unusable(call: Call, spans: Sequence[Span], settings: OpenAdr, currency: str) -> Refusal | None:
    """Why its signals cannot be followed, whatever the fleet has to offer."""
    if call.fault:
        return Refusal(call.fault, call.fault_code)
    if not (spans or call.report_only):
        return Refusal("it has no signal that this fleet is set to follow", SIGNAL_NOT_SUPPORTED)
    if any(span.kind == "price" for span in spans) and _differ(call.currency, currency):
        reason = f"its prices are in {call.currency}, and the fleet's are in {currency}"
        return Refusal(reason, SIGNAL_NOT_SUPPORTED)
    if any(span.kind == "change" and span.value < 0 for span in spans):
        sign = "positive" if settings.dispatch == "negative" else "negative"
        return Refusal(
            f"it asks for more load (if your utility means a reduction by a {sign} number, "
            f'set openadr.dispatch = "{sign}")'
        )
    return None


def not_for_feeders(
    spans: Sequence[Span], feeders: Sequence[str], joined: Mapping[str, Joined]
) -> Refusal | None:
    """Why it cannot be followed on these feeders alone."""
    kinds = {span.kind for span in spans}
    for name in feeders:
        if name in joined:
            return Refusal(f"feeder {name} is too small to be steered alone: {joined[name].reason}")
    if feeders and "price" in kinds:
        return Refusal("its prices are for a part of the fleet", SIGNAL_NOT_SUPPORTED)
    if len(feeders) > 1 and "limit" in kinds:
        return Refusal("its limit is on several feeders together", SIGNAL_NOT_SUPPORTED)
    return None


def _differ(code: str, ours: str) -> bool:
    """`ours` is a symbol or a code of ISO 4217. What is neither cannot be compared."""
    is_code = len(ours) == 3 and ours.isascii() and ours.isalpha()
    codes = (ours.upper(),) if is_code else CURRENCY_CODES.get(ours, ())
    return bool(code and codes) and code.upper() not in (*codes, ours)


def meant(taken: Taken, settings: OpenAdr) -> list[Span]:
    """A level or a change becomes a change of so many kW to shed."""
    depths = {float(level): inf if kw == "most" else kw for level, kw in settings.levels.items()}
    levels, spans, depths[0] = [], [], 0.0
    for kind, start_s, end_s, value in taken.call.spans:
        times_s = start_s + taken.shift_s, end_s + taken.shift_s
        if kind == "level" and value in depths:
            levels.append(Span("change", *times_s, depths[value]))
        elif kind == "change" and settings.dispatch != "ignore":
            spans.append(Span(kind, *times_s, -value if settings.dispatch == "negative" else value))
        elif kind == "limit" and settings.limits != "ignore":
            spans.append(Span(kind, *times_s, value))
        elif kind == "price" and settings.prices:
            spans.append(Span(kind, start_s, end_s, value))
    # Beside a number of kW, a level only says the same to VENs that know no better.
    return spans + levels * all(span.kind == "price" for span in spans)


def planned_end_s(start_s: int, end_s: int, now_s: int) -> int:
    from_s = max(start_s, now_s // 3600 * 3600)
    return end_s if end_s - from_s <= DAY_S else from_s + _OPEN_END_S


def beyond_the_offer(
    spans: Sequence[Span],
    agreed: Sequence[Span],
    offer_kw: Callable[[int, int], float | None],
    share: float,
    now_s: int,
) -> str | None:
    """What was `agreed` to stands, though the cold for it may since have been spent."""
    asked = [each for each in _sheds(spans, now_s) if each.value < inf]
    standing = _sheds(agreed, now_s)
    if all(any(_covers(old, each) for old in standing) for each in asked):
        return None
    for _, start_s, end_s, kw in [*_runs(asked), *asked][:_MOST_OFFERS]:
        offered_kw = offer_kw(start_s, end_s)
        if offered_kw is not None and offered_kw < share * kw:
            return f"it asks for {kw:,.0f} kW, and the offer is {offered_kw:,.0f}"
    return None


def _sheds(spans: Sequence[Span], now_s: int) -> list[Piece]:
    """Those that are still to come, as they would be planned."""
    pieces = winners([("it", 0, span) for span in spans if span.kind == "change"], 1)
    return [
        Piece(call, max(start_s, now_s), planned_end_s(start_s, end_s, now_s), kw)
        for call, start_s, end_s, kw in pieces
        if kw > 0 and end_s > now_s
    ]


def _covers(old: Piece, new: Piece) -> bool:
    return old.start_s <= new.start_s and new.end_s <= old.end_s and new.value <= old.value < inf


def _runs(pieces: Sequence[Piece]) -> Iterator[Piece]:
    """Steps that adjoin draw on the same stored cold, so each run of them counts at its mean."""
    first = 0
    for at, last in enumerate(pieces):
        if at + 1 == len(pieces) or pieces[at + 1].start_s > last.end_s:
            run, first = pieces[first : at + 1], at + 1
            shed = sum(each.value * (each.end_s - each.start_s) for each in run)
            if len(run) > 1:
                yield Piece("", run[0].start_s, last.end_s, shed / (last.end_s - run[0].start_s))
