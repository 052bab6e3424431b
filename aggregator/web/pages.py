"""The dashboard's pages and forms."""

from datetime import timedelta
from typing import Any
from urllib.parse import urlencode

from flask import Blueprint, Response, flash, g, redirect, render_template, request
from werkzeug.exceptions import NotFound
from werkzeug.wrappers import Response as Answer

from aggregator.errors import InputError, RunError
from aggregator.programs.terms import NO_PROGRAM, SETTINGS
from aggregator.service.orders import describe
from aggregator.web.plots import Plots
from aggregator.web.views import Views
from shared.programs import PROGRAMS

_NUMBERS = [name for name, setting in SETTINGS.items() if not setting.choices]
_ORDER = ("program", "start", "end", *SETTINGS)


def page_routes(views: Views) -> Blueprint:
    pages, service, plots = Blueprint("pages", __name__), views.service, Plots(views)

    def live() -> dict[str, Any]:
        ledger, now_s = views.ledger(), int(service.clock.now_s())
        return {
            "status": views.status(),
            "terms": describe(service.orders.terms_at(now_s)),
            "today": views.statement(views.day()),
            "epsilon_in_all": sum(day["epsilon"] for day in ledger),
            "first_day": ledger[0]["day"] if ledger else None,
            "day_chart": plots.day(views.day()),
            "recent_chart": plots.recent(),
            "display_chart": plots.display(),
        }

    @pages.get("/")
    def home() -> str:
        return render_template(
            "home.html",
            **live(),
            orders=[(views.order(each), describe(each.terms)) for each in service.orders.pending()],
            windows=[(each, describe(each)) for each in service.config.schedule],
            programs=[*PROGRAMS, NO_PROGRAM],
            settings=SETTINGS.values(),
            zone=views.zone,
        )

    @pages.get("/live")
    def live_part() -> str:
        return render_template("live.html", **live())

    @pages.get("/history")
    def history() -> str:
        day = views.day(request.args.get("day"))
        return render_template(
            "history.html",
            day=day,
            statement=views.statement(day),
            day_chart=plots.day(day),
            week=[views.statement(views.day() - timedelta(ago)) for ago in range(7)],
            actions=views.actions(30),
        )

    @pages.get("/export/<name>.csv")
    def export(name: str) -> Response:
        if name == "history":
            text = views.history_csv(views.day(request.args.get("day")))
        elif name in ("devices", "actions"):
            text = views.devices_csv() if name == "devices" else views.actions_csv()
        else:
            raise NotFound
        return Response(text, mimetype="text/csv", headers={"Content-Disposition": "attachment"})

    @pages.post("/do/<action>")
    def act(action: str) -> Answer:
        try:
            flash(_act(views, action)[:1000], "done")
        except (InputError, RunError) as error:
            flash(str(error)[:1000], "alert")
            if action == "order":
                # What was typed comes back, to be mended.
                typed = {key: text[:50] for key, text in request.form.items() if key in _ORDER}
                return redirect(f"/?{urlencode(typed)}", 303)
        return redirect("/", 303)

    return pages


def _act(views: Views, action: str) -> str:
    orders, form = views.service.orders, request.form
    if action in ("release", "resume"):
        orders.set_released(action == "release", g.who)
        if action == "release":
            return "Released. Each thermostat drifts back to its setpoint, in four hours at most."
        return "Control resumes in the next round."
    if action == "order":
        fields: dict[str, Any] = {key: text for key, text in form.items() if text and key != "csrf"}
        for key in fields.keys() & _NUMBERS:
            word, words = fields[key].strip().lower(), SETTINGS[key].words
            try:
                fields[key] = word if word in words else float(word)
            except ValueError:
                raise InputError(f"{key}: give {' or '.join(['a number', *words])}.") from None
        return f"Order {views.add_order(fields, g.who).id} is stored."
    if action == "cancel":
        found = orders.cancel(form.get("id", 0, int), g.who)
        return "The order is cancelled." if found else "That order was gone already."
    if action == "upload" and (file := request.files.get("file")):
        stored = views.upload(form.get("kind", ""), file.filename or "", file.stream, g.who)
        return " ".join([f"Stored, from {stored['covers']}.", *stored["notes"]])
    raise InputError("Nothing was done: the form was not complete.")
