"""The System page: feeds and uploads, cohorts, alerts and backups."""

from typing import NamedTuple

from flask import Blueprint, flash, g, render_template, request
from flask.typing import ResponseReturnValue

from aggregator.errors import InputError, RunError
from aggregator.fleet.backup_schedule import scheduled_backups
from aggregator.inputs.tables.table import Assumed
from aggregator.service.feeds.content import NOUNS
from aggregator.web.forms import done, keeping, refused, typed_fields
from aggregator.web.views import Views

_PAGE = "/system"
_MOST_NOTES, _LONGEST_NOTE = 4, 500
"""They travel in a cookie, which holds 4 KB."""


class _Option(NamedTuple):
    label: str
    example: str = ""
    choices: dict[str, str] | None = None


_YES_OR_NO = {"true": "yes", "false": "no"}
_OPTIONS = {
    "node": _Option("Node or station", "HB_HOUSTON"),
    "timezone": _Option("Time zone", "America/Chicago"),
    "time_column": _Option("Column of times", "DATE+HOUR"),
    "value_column": _Option("Column of values"),
    "node_column": _Option("Column of nodes"),
    "only": _Option("Only the rows where", "COLUMN=VALUE"),
    "unit": _Option("Temperatures in", choices={"C": "°C", "F": "°F", "K": "K"}),
    "price_unit": _Option(
        "Prices", choices={"MWh": "per MWh", "kWh": "per kWh", "cents": "cents per kWh"}
    ),
    "stamps": _Option("A time is its interval's", choices={"start": "start", "end": "end"}),
    "date_order": _Option("Dates begin with", choices={"dmy": "the day", "mdy": "the month"}),
    "repeats_omitted": _Option("A price holds until the next row", choices=_YES_OR_NO),
    "hourly": _Option("Average prices by the hour", choices=_YES_OR_NO),
}
_LABELS = {key: each.label for key, each in _OPTIONS.items()}


def system_routes(views: Views) -> Blueprint:
    routes, service = Blueprint("system", __name__), views.service

    @routes.get(_PAGE)
    def page() -> str:
        config, fleet = service.config, service.fleet
        backups = config.backups and scheduled_backups(fleet, fleet.path / config.backups.folder)
        return render_template(
            "system.html",
            status=views.status(),
            config=config,
            nouns=NOUNS,
            options=_OPTIONS,
            backups=backups,
            year=views.year_of_privacy(),
        )

    @routes.post("/do/upload")
    def upload() -> ResponseReturnValue:
        form, typed = request.form, typed_fields(["kind", *_OPTIONS])
        keys = {key: text for key, text in form.items() if key not in ("csrf", "kind")}
        try:
            if not (file := request.files.get("file")):
                raise InputError("choose a file.")
            stored = views.upload(
                form.get("kind", ""), file.filename or "", file.stream, g.who, keys
            )
        except (InputError, RunError) as error:
            return refused(error, keeping(_PAGE, {k: v for k, v in typed.items() if v}), _LABELS)
        notes = [each for each in stored["notes"] if not isinstance(each, Assumed)]
        assumed = [each for each in stored["notes"] if isinstance(each, Assumed)]
        answer = done(" ".join([f"Stored, from {stored['covers']}.", *assumed]), _PAGE)
        for note in notes[:_MOST_NOTES]:
            flash(note[:_LONGEST_NOTE], "warning")
        if len(notes) > _MOST_NOTES:
            flash("There are more notes. `thermoflock inspect` shows them all.", "warning")
        return answer

    @routes.post("/do/fetch")
    def fetch() -> ResponseReturnValue:
        try:
            service.fetcher.fetch_now(name := request.form.get("feed", ""))
        except InputError as error:
            return refused(error, _PAGE)
        return done(f"{name} is to be fetched. This page shows the outcome as it comes.", _PAGE)

    return routes
