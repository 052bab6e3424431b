"""The pages and the API's routes for feeders."""

from typing import Any

from flask import Blueprint, render_template, request
from werkzeug.exceptions import NotFound

from aggregator.errors import InputError
from aggregator.planning.offers import OFFERED_HOURS
from aggregator.service.events import depth_of
from aggregator.web.chart_data import RANGES
from aggregator.web.downloads import PLOTLY_PATH
from aggregator.web.event_views import EventViews
from aggregator.web.feeder_views import feeder_table

_MOST_EVENTS = 10


def feeder_routes(events: EventViews) -> Blueprint:
    routes, views = Blueprint("feeders", __name__), events.views
    service = views.service

    @routes.app_context_processor
    def for_every_page() -> dict[str, Any]:
        layout = service.layout
        return {
            "has_feeders": bool(layout.names),
            "steered_feeders": list(filter(None, layout.cohorts)),
        }

    def found(text: str) -> dict[str, Any]:
        try:
            name = views.feeder(text)
        except InputError:
            name = None
        if not (rows := [each for each in feeder_table(views) if each["name"] == name]):
            raise NotFound("There is no such feeder.")
        return rows[0]

    @routes.get("/api/v1/feeders")
    def listed() -> dict[str, Any]:
        return {"feeders": feeder_table(views)}

    @routes.get("/api/v1/feeders/<path:name>")
    def one(name: str) -> dict[str, Any]:
        return found(name)

    @routes.get("/feeders")
    def table_page() -> str:
        return render_template("feeders.html", feeders=feeder_table(views))

    # A name may hold slashes and dots, which a browser would change in a path.
    @routes.get("/feeder")
    def page() -> str:
        feeder = found(request.args.get("name", ""))
        name = feeder["name"]
        called = [each for each in service.events.listed() if each.is_on([name])][:_MOST_EVENTS]
        return render_template(
            "feeder.html",
            feeder=feeder,
            statement=views.statement(views.day(), name),
            events=[(events.shown(each), depth_of(each.event, each.feeders)) for each in called],
            offers=[] if feeder["joined"] else events.offers(name),
            hours=OFFERED_HOURS,
            plotly=PLOTLY_PATH,
            ranges=RANGES,
            zone=views.zone,
        )

    return routes
