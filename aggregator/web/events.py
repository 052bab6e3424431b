"""The pages and the API's routes for called events."""

from typing import Any

from flask import Blueprint, Response, flash, g, redirect, render_template, request
from werkzeug.exceptions import NotFound
from werkzeug.wrappers import Response as Answer

from aggregator.errors import InputError, RunError
from aggregator.planning.offers import OFFERED_HOURS
from aggregator.service.events import Called, depth_of
from aggregator.web.api import json_object
from aggregator.web.downloads import csv_file
from aggregator.web.event_views import EventViews
from aggregator.web.plots import Plots

_EXAMPLE = '{"end": "2026-07-01T18:00"}'
_MOST_LISTED = 200


def event_routes(views: EventViews, plots: Plots) -> Blueprint:
    routes, events = Blueprint("events", __name__), views.events

    def found(number: int) -> Called:
        if not (called := events.find(number)):
            raise NotFound("There is no such event.")
        return called

    def store(draft: Called) -> Called:
        if draft.event.id:
            return events.change(draft.event, draft.offered_kw, g.who)
        return events.add(draft, g.who)

    @routes.get("/api/v1/offers")
    def offers() -> dict[str, Any]:
        return {"offers": views.offers()}

    @routes.get("/api/v1/events")
    def listed() -> dict[str, Any]:
        return {"events": list(map(views.shown, events.listed()))}

    @routes.post("/api/v1/events")
    @routes.patch("/api/v1/events/<int:number>")
    def call(number: int | None = None) -> tuple[dict[str, Any], int]:
        draft, warnings = views.draft(
            json_object(_EXAMPLE), None if number is None else found(number)
        )
        return views.shown(store(draft)) | {"warnings": warnings}, 200 if number else 201

    @routes.get("/api/v1/events/<int:number>")
    def report(number: int) -> dict[str, Any]:
        return views.report(found(number))

    @routes.delete("/api/v1/events/<int:number>")
    def cancel(number: int) -> dict[str, Any]:
        return views.shown(events.cancel(found(number).event.id, g.who))

    @routes.get("/api/v1/events/<int:number>.csv")
    @routes.get("/events/<int:number>.csv")
    def report_csv(number: int) -> Response:
        return csv_file(views.report_csv(found(number)), f"event-{number}")

    @routes.get("/events")
    def page() -> str:
        return render_template(
            "events.html",
            events=[(views.shown(e), depth_of(e.event)) for e in events.listed()[:_MOST_LISTED]],
            offers=views.offers(),
            hours=OFFERED_HOURS,
            zone=views.views.zone,
        )

    @routes.get("/events/<int:number>")
    def report_page(number: int) -> str:
        called = found(number)
        return render_template(
            "event.html", report=views.report(called), depth=depth_of(called.event)
        )

    @routes.get("/events/<int:number>.svg")
    def picture(number: int) -> Response:
        if not (quarters := views.report(called := found(number))["quarters"]):
            raise NotFound("Nothing has been measured yet.")
        return Response(plots.event(called.event, quarters), mimetype="image/svg+xml")

    @routes.post("/events")
    @routes.post("/events/<int:number>")
    def by_form(number: int | None = None) -> Answer | str:
        typed = {key: request.form.get(key, "")[:50] for key in ("start", "end", "shed_kw")}
        old = None if number is None else found(number)
        try:
            if old and "cancel" in request.form:
                events.cancel(old.event.id, g.who)
                return redirect(request.path, 303)
            draft, warnings = views.draft(_fields(typed), old)
            if warnings and "ask" in request.form:
                return render_template(
                    "confirm.html",
                    title="Change this event?" if old else "Call this event?",
                    text=f"Shed {depth_of(draft.event)}.",
                    warnings=warnings,
                    fields=typed,
                    action=request.path,
                    button="Do it anyway",
                    back=request.path,
                )
            return redirect(f"/events/{store(draft).event.id}", 303)
        except (InputError, RunError) as error:
            flash(str(error)[:1000], "alert")
            return redirect(request.path, 303)

    return routes


def _fields(typed: dict[str, str]) -> dict[str, Any]:
    try:
        shed_kw = float(typed["shed_kw"]) if typed["shed_kw"].strip() else None
    except ValueError:
        raise InputError("shed_kw: give a number, or nothing.") from None
    return {key: typed[key] for key in ("start", "end") if typed[key]} | {"shed_kw": shed_kw}
