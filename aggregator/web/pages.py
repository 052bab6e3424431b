"""The pages Now, History and Statement, with their charts and downloads."""

from datetime import timedelta
from typing import Any

from flask import Blueprint, Response, render_template, request
from werkzeug.exceptions import NotFound

from aggregator.errors import InputError
from aggregator.programs.base import program_named
from aggregator.programs.terms import NO_PROGRAM, SETTINGS
from aggregator.service.in_force import LEFT_ALONE
from aggregator.service.orders import describe
from aggregator.service.statement import statement_table
from aggregator.web.chart_data import RANGES, chart_data
from aggregator.web.downloads import PLOTLY_PATH, csv_file, plotly_file, purchase_file
from aggregator.web.feeder_views import feeder_table
from aggregator.web.orders import order_routes
from aggregator.web.plots import Plots
from aggregator.web.system import system_routes
from aggregator.web.views import Views, as_csv
from shared.programs import PROGRAMS


def page_routes(views: Views, plots: Plots | None = None) -> Blueprint:
    pages, service, plots = Blueprint("pages", __name__), views.service, plots or Plots(views)
    pages.add_url_rule(PLOTLY_PATH, view_func=plotly_file)
    pages.register_blueprint(order_routes(views))
    pages.register_blueprint(system_routes(views))

    @pages.context_processor
    def for_charts() -> dict[str, Any]:
        return {"plotly": PLOTLY_PATH, "ranges": RANGES}

    def live() -> dict[str, Any]:
        standing = service.in_force()
        return {
            "status": views.status(standing),
            "today": views.statement(views.day()),
            "purchase": views.purchase(views.day("tomorrow")),
            "orders": [
                (views.order(each), describe(each.terms, each.feeder))
                for each in service.orders.pending()
            ],
            "windows": [(each, describe(each)) for each in service.config.schedule],
            "claim": standing.claim,
            "feeders": feeder_table(views),
        }

    @pages.get("/")
    def home() -> str:
        purposes = {name: program_named(name).purpose for name in PROGRAMS}
        return render_template(
            "home.html",
            **live(),
            programs=purposes | {NO_PROGRAM: LEFT_ALONE},
            settings=SETTINGS.values(),
            chosen={"objective": "total"},
            zone=views.zone,
        )

    @pages.get("/live")
    def live_part() -> str:
        return render_template("live.html", **live())

    @pages.get("/chart")
    def chart() -> dict[str, Any]:
        return chart_data(views, request.args)

    @pages.get("/chart/<name>.svg")
    def picture(name: str) -> Response:
        """For a browser that runs no scripts."""
        drawn = {"recent": plots.recent, "offers": plots.display}.get(name)
        feeder = views.feeder(request.args.get("feeder"))
        return Response(
            drawn() if drawn else plots.day(views.day(name), feeder), mimetype="image/svg+xml"
        )

    @pages.get("/history")
    def history() -> str:
        day = views.day(request.args.get("day"))
        return render_template(
            "history.html",
            day=day,
            near=[day - timedelta(1), day + timedelta(1)],
            statement=views.statement(day),
            purchase=views.purchase(day),
            actions=views.actions(30),
        )

    @pages.get("/statement")
    def month() -> str:
        feeder = views.feeder(request.args.get("feeder"))
        found = views.statement_of(request.args.get("month") or "month", feeder)
        if "month" not in found:
            raise InputError("month: give it as YYYY-MM.")
        return render_template(
            "statement.html", statement=found, first=views.day(f"{found['month']}-01")
        )

    @pages.get("/export/<name>.csv")
    def export(name: str) -> Response:
        asked, feeder = request.args.get("day"), views.feeder(request.args.get("feeder"))
        if name == "purchase":
            return purchase_file(views, asked)
        if name == "statement":
            found = views.statement_of(asked, feeder)
            name = f"statement-{found.get('day') or found['month']}"
            return csv_file(as_csv(*statement_table(found)), name)
        if name == "history":
            return csv_file(
                views.history_csv(views.day(asked), feeder), f"history-{views.day(asked)}"
            )
        if name == "actions":
            return csv_file(views.actions_csv(), name)
        raise NotFound

    return pages
