"""What is in force, and why. Every page, route and alert that says so takes it from here.

Orders and events say what is wanted. Only the last round says what is done.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from aggregator.models.events import Event, event_at
from aggregator.models.feeders import WHOLE_FLEET
from aggregator.programs.terms import DEFAULT_PROGRAM, Terms
from aggregator.programs.track_settings import NO_OBJECTIVE
from aggregator.service.config import Window
from aggregator.service.orders import Order, Orders, describe, name_of
from aggregator.service.steering import Decision

LEFT_ALONE, RESTING = "Leaving the homes to themselves", "Resting"
_FOR_AN_EVENT = {
    "preparing": "Preparing for an event",
    "on": "Shedding for an event",
    "recovering": "Recovering from an event",
}
_MOST_NAMED = 3


class InForce(NamedTuple):
    state: str
    """Of the order, window or default that comes first: `in force`, `starting`, `suspended`,
    `not followed` or `released`."""
    headline: str
    reason: str | None
    """Why it is suspended or not followed, as a clause."""
    steering: bool
    running: Sequence[Event] = ()
    """The events that the fleet is steered for."""
    event_reason: str | None = None
    """Why the others are not."""


class Standing(NamedTuple):
    """What is in force at a moment, with the claims on it."""

    now: InForce
    claims: list[Order | Window]
    """The one that comes first is first."""
    event: Event | None
    phase: str | None
    why: str
    note: str | None

    @property
    def claim(self) -> Order | Window | None:
        return self.claims[0] if self.claims and self.now.state != "released" else None

    def why_not(self, event: Event) -> str | None:
        """For an event whose time it is. None if it is running."""
        if event in self.now.running:
            return None
        return self.now.event_reason or "it is only just starting"

    def fields(self) -> dict[str, Any]:
        """As the API gives it."""
        claim, released = self.claim, self.now.state == "released"
        source = "order" if isinstance(claim, Order) else "schedule" if claim else "default"
        return {
            "source": "release" if released else source,
            "order": claim.id if isinstance(claim, Order) else None,
            "state": self.now.state,
            "headline": self.now.headline,
            "overrides": list(map(name_of, self.claims[not released :][:_MOST_NAMED])),
            "why": self.why,
            "note": self.note,
        }


def standing(
    orders: Orders,
    events: Sequence[Event],
    last: Decision | None,
    outage: str | None,
    now_s: int,
    feeder: str = WHOLE_FLEET,
) -> Standing:
    """`outage` says why signals are not reaching the homes, if they are not."""
    claims, event = list(orders.claims_at(now_s, feeder)), event_at(events, now_s)
    phase = event and (
        "preparing" if now_s < event.start_s else "on" if now_s < event.end_s else "recovering"
    )
    terms = orders.terms_at(now_s, feeder)
    now, given = _in_force(terms, orders.released, event, phase, last, outage, now_s), terms.given()
    unsaid = given["program"] == DEFAULT_PROGRAM and "objective" not in given
    note = _capital(NO_OBJECTIVE) if unsaid and not orders.released else None
    return Standing(
        now, claims, event, phase, _why(now, claims, describe(orders.config.track)), note
    )


def _in_force(
    terms: Terms,
    released: bool,
    event: Event | None,
    phase: str | None,
    last: Decision | None,
    outage: str | None,
    now_s: int,
) -> InForce:
    steering = bool(last and last.steered and not outage)
    if released:
        return InForce("released", "Released", None, steering, (), "the fleet is released")
    changed = last is None or last.ordered != terms or last.released
    if hindrance := outage or (last and not changed and last.hindrance):
        if terms.steers:
            return InForce("not followed", "Not steering", hindrance, False, (), hindrance)
        headline = "Not steering" if event else LEFT_ALONE
        return InForce("in force", headline, None, False, (), hindrance)
    if last is None or changed:
        return InForce("starting", "Changing program" if last else "Starting", None, steering)

    tracks = last.running.kind.name == DEFAULT_PROGRAM
    if event and phase and tracks and steering and event_at(last.events, now_s):
        suspended = last.running != terms or not terms.steers
        state, reason = (
            ("suspended", f"event {event.id} comes first") if suspended else ("in force", None)
        )
        return InForce(state, _FOR_AN_EVENT[phase], reason, True, last.events)
    passed_over = phase == "on" and not tracks and event in last.events
    capped = "a cap is holding the load down, and comes first" if passed_over else None
    if not tracks and last.running != terms:
        reason = "the fleet is being held under its ordinary peak after a surge"
        return InForce("suspended", "Holding a surge down", reason, steering, (), capped)
    if last.at_own_cap and (steering or last.running != terms):
        reason = "it is too near its cap to regulate" if last.running != terms else None
        headline = "Steering for the feeder's cap" if steering else RESTING
        return InForce(
            "suspended" if reason else "in force", headline, reason, steering, (), capped
        )
    if not terms.steers:
        return InForce(
            "in force", "Preparing for a cap" if steering else LEFT_ALONE, None, steering
        )
    if last.resting:
        return InForce("in force", RESTING, None, False)
    if not steering or last.running != terms:
        return InForce("starting", "Starting", None, steering)
    headline = "The cap cannot be held" if last.over_cap else terms.kind.purpose
    return InForce("in force", headline, None, True, (), capped)


def _why(now: InForce, claims: list[Order | Window], default: str) -> str:
    if now.state == "released":
        why, overridden = "The fleet is released, so nothing applies until you resume.", claims
    elif now.state == "in force" and not claims:
        return f"No order or scheduled window covers now, so the default runs: {default}."
    else:
        name = _capital(name_of(claims[0])) if claims else f"The default program ({default})"
        said = {"starting": "takes effect shortly"}.get(now.state, f"is {now.state}")
        because = f", because {now.reason}" if now.reason else ""
        why, overridden = f"{name} {said}{because}.", claims[1:]
    if overridden:
        more = f", and {len(overridden) - _MOST_NAMED:,} more" * (len(overridden) > _MOST_NAMED)
        why += f" It overrides {', and '.join(map(name_of, overridden[:_MOST_NAMED]))}{more}."
    return why


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]
