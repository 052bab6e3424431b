"""The page and the API's routes for an update's rollout."""

import shutil
import tempfile
from collections.abc import Mapping
from math import nan
from pathlib import Path
from typing import IO, Any

from flask import Blueprint, g, render_template, request
from werkzeug.wrappers import Response as Answer

from aggregator.errors import InputError
from aggregator.fleet import rollouts
from aggregator.fleet.update_keys import public_modulus
from aggregator.storage.basis import require_basis
from aggregator.web import forms
from aggregator.web.views import Views

UPLOAD_PATHS = "/api/v1/update/start", "/updates/start"
STATE_LABELS = {
    rollouts.FAILED: "Failed or refused",
    "updated": "Updated",
    "ready to restart": "Downloaded, restarts when its equipment is off",
    "fetching": "Downloading",
    "offered": "Offered the update",
    "interrupted": "Download interrupted, will be offered again",
    "waiting": "Waiting for its turn",
    "no answer": "No answer, offered again each hour",
    "in a later stage": "In a later stage",
    "on a newer version": "Already on a newer version",
    "version unknown": "Version unknown",
    "went back": "Failed: rolled back to the old firmware",
    "missing": "Failed: not heard since its download",
    "damaged": "Failed: the download was corrupt",
    "refused the signatures": "Refused: signature not accepted",
    "in another fleet": "Refused: built for another fleet",
    "not older": "Refused: not a newer version",
    "no room": "Refused: not enough storage",
}
_STAGE_LABELS = {"percent": "Share of the fleet, %"}
_START_LABELS = {"percent": "First stage, %", "the update": "Update file"}


def update_routes(views: Views) -> Blueprint:
    routes, fleet = Blueprint("updates", __name__), views.service.fleet

    def act(action: str, package: IO[bytes] | None) -> str:
        """Returns what was done, or "" if it was so already."""
        if action == "halt":
            rollouts.halt(fleet, g.who)
            return "the update is halted"
        percent = _percent(request.args if request.path.startswith("/api/") else request.form)
        if action == "stage":
            return rollouts.set_stage(fleet, percent, g.who, forms.given_basis())
        with tempfile.TemporaryDirectory() as folder:
            with (path := Path(folder, "the update")).open("wb") as file:
                if package:
                    shutil.copyfileobj(package, file)
            try:
                return rollouts.begin_rollout(fleet, path, percent, g.who, forms.given_basis())
            except InputError as error:
                raise type(error)(str(error).replace(f"{folder}/", "")) from None

    def show(template: str) -> str:
        update = rollouts.progress(fleet)
        counts = update["devices"] if update else {}
        return render_template(
            template,
            update=update,
            basis=update["basis"] if update else rollouts.NO_ROLLOUT,
            failed=sum(counts.get(state, 0) for state in rollouts.FAILURES + rollouts.REFUSALS),
            labels=STATE_LABELS,
            has_key=bool(public_modulus(fleet.path)),
        )

    @routes.get("/api/v1/update")
    def progress() -> dict[str, Any]:
        return {"update": rollouts.progress(fleet)}

    @routes.post("/api/v1/update/<any(start, stage, halt):action>")
    def by_api(action: str) -> dict[str, Any]:
        act(action, request.stream)
        return progress()

    @routes.get("/updates")
    def page() -> str:
        return show("updates.html")

    @routes.get("/updates/start")
    def ask_to_start() -> str:
        return show("update_start.html")

    @routes.get("/updates/stage")
    def ask_to_stage() -> str | Answer:
        typed = {"percent": request.args.get("percent", "")[:20]}
        back = forms.keeping("/updates", typed)
        try:
            percent = _percent(typed)
            if not (update := rollouts.progress(fleet)):
                raise InputError("no update is under way.")
            require_basis(request.args.get("basis"), update["basis"], rollouts.CHANGED)
        except InputError as error:
            return forms.refused(error, back, _STAGE_LABELS)
        failures = sum(update["devices"].get(state, 0) for state in rollouts.FAILURES)
        accepted = f"Resuming accepts the failures so far ({failures:,}): only new ones will count."
        return forms.question(
            f"Offer version {update['version']} to {percent:g}% of the fleet?",
            f"The stage is now {update['percent']:g}%. You can halt the update later, but a device "
            "that has taken it cannot be sent back.",
            "Resume" if update["halted"] else "Set the stage",
            back,
            fields=typed | {"basis": update["basis"]},
            warnings=[update["halted"], *[accepted] * bool(failures)] if update["halted"] else [],
        )

    @routes.post("/updates/<any(start, stage, halt):action>")
    def by_form(action: str) -> Answer:
        try:
            done = act(action, file.stream if (file := request.files.get("file")) else None)
        except InputError as error:
            starting = action == "start"
            back = "/updates/start" if starting else "/updates"
            labels = _START_LABELS if starting else _STAGE_LABELS
            return forms.refused(
                error, forms.keeping(back, forms.typed_fields(["percent"])), labels
            )
        done = done or "that was done already, so nothing has changed"
        return forms.done(f"{done[0].upper()}{done[1:]}.", "/updates")

    return routes


def _percent(given: Mapping[str, str]) -> float:
    try:
        percent = float(given.get("percent", ""))
    except ValueError:
        percent = nan
    return rollouts.checked_percent(percent)
