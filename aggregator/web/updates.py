"""The page and the API's routes for an update's rollout."""

import shutil
import tempfile
from pathlib import Path
from typing import IO, Any

from flask import Blueprint, flash, g, redirect, render_template, request
from werkzeug.wrappers import Response as Answer

from aggregator.errors import InputError
from aggregator.fleet import rollouts
from aggregator.fleet.update_keys import public_modulus
from aggregator.web.views import Views

UPLOAD_PATHS = "/api/v1/update/start", "/updates/start"


def update_routes(views: Views) -> Blueprint:
    routes, fleet = Blueprint("updates", __name__), views.service.fleet

    def act(action: str, package: IO[bytes] | None) -> None:
        if action == "halt":
            rollouts.halt(fleet, g.who)
            return
        try:
            given = request.args if request.path.startswith("/api/") else request.form
            percent = float(given.get("percent", ""))
        except ValueError:
            raise InputError("percent: give a number above 0, up to 100.") from None
        if action == "stage":
            rollouts.set_stage(fleet, percent, g.who)
            return
        with tempfile.TemporaryDirectory() as folder:
            with (path := Path(folder, "the update")).open("wb") as file:
                if package:
                    shutil.copyfileobj(package, file)
            try:
                rollouts.begin_rollout(fleet, path, percent, g.who)
            except InputError as error:
                raise InputError(str(error).replace(f"{folder}/", "")) from None

    @routes.get("/api/v1/update")
    def progress() -> dict[str, Any]:
        return {"update": rollouts.progress(fleet)}

    @routes.post("/api/v1/update/<any(start, stage, halt):action>")
    def by_api(action: str) -> dict[str, Any]:
        act(action, request.stream)
        return progress()

    @routes.get("/updates")
    def page() -> str:
        return render_template(
            "updates.html", **progress(), has_key=bool(public_modulus(fleet.path))
        )

    @routes.post("/updates/<any(start, stage, halt):action>")
    def by_form(action: str) -> Answer:
        try:
            act(action, file.stream if (file := request.files.get("file")) else None)
        except InputError as error:
            flash(str(error)[:1000], "alert")
        return redirect("/updates", 303)

    return routes
