"""The pages and the API's routes for called events."""

from typing import Any

from flask import Blueprint, Response, g, render_template, request
from werkzeug.exceptions import NotFound
from werkzeug.wrappers import Response as Answer

from aggregator.errors import ConflictError, InputError, RunError
from aggregator.planning.offers import MOST_TABLED_FEEDERS, OFFERED_HOURS
from aggregator.service.events import Called, depth_of
from aggregator.service.settlements import steered_days, tallies_round
from aggregator.web.api import json_object
from aggregator.web.downloads import csv_file
from aggregator.web.event_views import EventViews
from aggregator.web.forms import done, given_basis, keeping, question, refused, typed_fields
from aggregator.web.plots import Plots

_EXAMPLE = '{"end": "2026-07-01T18:00"}'
_SETTLEMENT = '{"method": "comparison", "homes": 2000, "shed_kw": 1250.5}'
_MOST_LISTED = 200
_LABELS = {"start": "From", "end": "Until", "shed_kw": "Shed", "feeders": "Feeder"}


def event_routes(views: EventViews, plots: Plots) -> Blueprint:
    routes, events = Blueprint("events", __name__), views.events

    def found(number: int) -> Called:
        if not (called := events.find(number)):
            raise NotFound("There is no such event.")
        return called

    def store(draft: Called) -> Called:
        if draft.event.id:
            return events.change(draft.event, draft.offered_kw, g.who, given_basis())
        return events.add_once(draft, g.who)

    def in_words(called: Called) -> str:
        return f"{depth_of(called.event, called.feeders)} {views.views.span(*called.event[1:3])}"

    def feeder(steered: bool = False) -> str:
        return views.views.feeder(request.args.get("feeder"), steered=steered)

    @routes.get("/api/v1/offers")
    def offers() -> dict[str, Any]:
        return {"offers": views.offers(feeder(steered=True))}

    @routes.get("/api/v1/events")
    def listed() -> dict[str, Any]:
        names = list(filter(None, [feeder()]))
        return {"events": [views.shown(each) for each in events.listed() if each.is_on(names)]}

    @routes.post("/api/v1/events")
    @routes.patch("/api/v1/events/<int:number>")
    def call(number: int | None = None) -> tuple[dict[str, Any], int]:
        draft, warnings = views.draft(
            json_object(_EXAMPLE), None if number is None else found(number)
        )
        return views.shown(store(draft)) | {"warnings": warnings}, 200 if number else 201

    @routes.get("/api/v1/events/<int:number>")
    def report(number: int) -> dict[str, Any]:
        return views.report(found(number), feeder())

    @routes.delete("/api/v1/events/<int:number>")
    def cancel(number: int) -> dict[str, Any]:
        return views.shown(events.cancel(found(number).event.id, g.who, given_basis()))

    @routes.get("/api/v1/events/<int:number>/tallies")
    def tallies(number: int) -> dict[str, Any]:
        called = found(number)
        return tallies_round(views.views.service.fleet.store, called.event, called.feeders)

    @routes.get("/api/v1/steered-days")
    def steered() -> dict[str, Any]:
        store, zone = views.views.service.fleet.store, views.views.zone
        feeders = list(filter(None, map(views.views.feeder, request.args.getlist("feeder"))))
        return {"days": steered_days(store, zone, feeders), "timezone": str(zone)}

    @routes.post("/api/v1/events/<int:number>/settlement")
    @routes.delete("/api/v1/events/<int:number>/settlement")
    def settle(number: int) -> dict[str, Any]:
        fields = json_object(_SETTLEMENT) if request.method == "POST" else None
        views.settle(called := found(number), fields, g.who)
        return views.report(called)

    @routes.get("/api/v1/events/<int:number>.csv")
    @routes.get("/events/<int:number>.csv")
    def report_csv(number: int) -> Response:
        return csv_file(views.report_csv(found(number)), f"event-{number}")

    @routes.get("/events")
    def page() -> str:
        return render_template(
            "events.html",
            events=[
                (views.shown(e), depth_of(e.event, e.feeders))
                for e in events.listed()[:_MOST_LISTED]
            ],
            offers=views.offers(),
            hours=OFFERED_HOURS,
            sampled=len(views.views.service.feeders) > MOST_TABLED_FEEDERS,
            zone=views.views.zone,
        )

    @routes.get("/events/<int:number>")
    def report_page(number: int) -> str:
        called = found(number)
        return render_template(
            "event.html", report=views.report(called), depth=depth_of(called.event, called.feeders)
        )

    @routes.get("/events/<int:number>.svg")
    def picture(number: int) -> Response:
        if not (quarters := views.report(called := found(number))["quarters"]):
            raise NotFound("Nothing has been measured yet.")
        return Response(plots.event(called.event, quarters), mimetype="image/svg+xml")

    @routes.get("/events/<int:number>/cancel")
    def ask_before_cancelling(number: int) -> str:
        called = found(number)
        told = " The utility is told that you have opted out." * called.by_utility
        return question(
            f"Cancel event {number}?",
            f"It sheds {in_words(called)}. A cancelled event cannot be taken up again.{told}",
            "Cancel the event",
            back := f"/events/{number}",
            back,
            {"cancel": "it", "basis": called.basis},
        )

    @routes.post("/events")
    @routes.post("/events/<int:number>")
    def by_form(number: int | None = None) -> Answer | str:
        typed, old = typed_fields(_LABELS), None if number is None else found(number)
        back = keeping(request.path, typed)
        try:
            if old and "cancel" in request.form:
                if not old.cancelled:
                    events.cancel(old.event.id, g.who, given_basis())
                return done(f"Event {number} is cancelled.", request.path)
            draft, warnings = views.draft(_fields(typed), old)
            if old and draft.event != old.event:
                old.require_unchanged(given_basis())
            if (
                warnings
                and "ask" in request.form
                and not events.repeated_by(draft.event, draft.feeders)
            ):
                return question(
                    "Change this event?" if old else "Call this event?",
                    f"Shed {in_words(draft)}.",
                    "Do it anyway",
                    back,
                    fields=typed | typed_fields(["basis"]),
                    warnings=warnings,
                )
            called = store(draft)
        except ConflictError as error:
            # With the event as it now is, since the old values would undo the other change.
            return refused(error, request.path)
        except (InputError, RunError) as error:
            return refused(error, back, _LABELS)
        number = called.event.id
        return done(f"Event {number} is to shed {in_words(called)}.", f"/events/{number}")

    return routes


def _fields(typed: dict[str, str]) -> dict[str, Any]:
    try:
        shed_kw = float(text) if (text := typed.get("shed_kw", "").strip()) else None
    except ValueError:
        raise InputError("shed_kw: give a number, or nothing.") from None
    fields: dict[str, Any] = {key: typed[key] for key in ("start", "end") if typed.get(key)}
    feeders = {"feeders": [name]} if (name := typed.get("feeders")) else {}
    return fields | {"shed_kw": shed_kw} | feeders
