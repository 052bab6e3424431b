"""The page and the API's routes for the grid's peaks."""

from datetime import timedelta
from math import inf, isnan
from typing import Any

from flask import Blueprint, g, redirect, render_template, request
from werkzeug.exceptions import NotFound
from werkzeug.wrappers import Response as Answer

from aggregator.errors import InputError, RunError
from aggregator.planning.peaks.calls import likely_hours
from aggregator.planning.peaks.chances import DayChance
from aggregator.planning.peaks.load import GridLoad
from aggregator.service.events import PEAK_SOURCE
from aggregator.service.peak_records import stated_peaks
from aggregator.web.event_views import EventViews
from aggregator.web.forms import done, given_basis, question, refused


def peak_routes(events: EventViews) -> Blueprint:
    routes, views = Blueprint("peaks", __name__), events.views
    service = views.service

    def day_of(grid: GridLoad, each: DayChance) -> dict[str, Any]:
        hours = likely_hours(each.by_hour)
        start, end = (views.time(grid.instant_s(each.day, hour)) for hour in hours[:2])
        return {
            "day": str(each.day),
            "chance": round(each.chance, 3),
            "start": start if each.chance else None,
            "end": end if each.chance else None,
            "load_mw": None if isnan(each.load_mw) else round(each.load_mw),
        }

    def shown() -> dict[str, Any] | None:
        if not ((look := service.peaks.look()) and (settings := service.config.peaks)):
            return None
        (caller, grid, review), today = look, views.day()
        season, call = caller.rule.season(today), review.call
        period = caller.rule.period(today) or (today, today)
        called = events.events.listed(grid.instant_s(season[0], 0)) if season else []
        return {
            "rule": caller.rule.name,
            "charge_per_peak": caller.rule.charge_per_peak,
            "ask_first": settings.ask_first,
            "season": season and [str(season[0]), str(season[1] - timedelta(1))],
            "load_until": views.time(int(grid.end_s)) if grid.end_s > -inf else None,
            "doubt": review.chances.doubt,
            "records": stated_peaks(service.fleet.store, service.config, *period, grid.end_s),
            "days": [day_of(grid, each) for each in review.chances.days],
            "most_calls": caller.most_calls,
            "calls_left": review.calls_left,
            "needed_chance": round(review.needed_chance, 3) if review.calls_left else None,
            "basis": look.basis,
            "proposal": call
            and {"start": views.time(call.start_s), "end": views.time(call.end_s)}
            | {"chance": round(call.chance, 3), "due": review.due}
            | {"offered_kw": service.offers().kw(call.start_s, call.end_s)},
            "calls": [events.shown(each) for each in called if each.source == PEAK_SOURCE],
        }

    @routes.get("/api/v1/peaks")
    def state() -> dict[str, Any]:
        if not (found := shown()):
            raise NotFound("There is no [peaks] in thermoflock.toml.")
        return found

    @routes.post("/api/v1/peaks/proposal")
    def call() -> tuple[dict[str, Any], int]:
        return events.shown(service.peaks.call(g.who, given_basis())), 201

    @routes.delete("/api/v1/peaks/proposal")
    def decline() -> dict[str, Any]:
        service.peaks.decline(g.who)
        return state()

    @routes.get("/peaks")
    def page() -> str:
        return render_template(
            "peaks.html",
            peaks=shown(),
            currency=service.feeds.currency,
            today=str(views.day()),
            zone=views.zone,
        )

    @routes.post("/peaks")
    def by_form() -> Answer:
        try:
            if "call" in request.form:
                return redirect(f"/events/{service.peaks.call(g.who, given_basis()).event.id}", 303)
            service.peaks.decline(g.who)
        except (InputError, RunError) as error:
            return refused(error, "/peaks")
        return done("Nothing will be called for a peak today.", "/peaks")

    @routes.get("/peaks/decline")
    def ask_before_declining() -> str:
        text = (
            "No call is then proposed until tomorrow, however high the grid's load goes. You can "
            "still call an event yourself."
        )
        title, fields = "Call nothing for a peak today?", {"decline": "it"}
        return question(title, text, "Not today", "/peaks", "/peaks", fields)

    return routes
