"""The devices page, and the API's routes for the same list."""

from typing import Any

from flask import Blueprint, Response, g, render_template, request, url_for
from werkzeug.exceptions import NotFound
from werkzeug.wrappers import Response as Answer

from aggregator.errors import InputError
from aggregator.fleet import rollouts
from aggregator.fleet.device_list import Device, Search
from aggregator.fleet.enrolment import revoke_numbers
from aggregator.web import forms
from aggregator.web.downloads import csv_file
from aggregator.web.updates import STATE_LABELS
from aggregator.web.views import Views

_PAGE, _MOST_LISTED = 50, 1000
_LARGEST = 2**32
_FILTERS = "search", "cohort", "state", "rollout"
_LABELS = {"search": "Search", "cohort": "Cohort", "rollout": "Firmware update"}


def device_routes(views: Views) -> Blueprint:
    routes, fleet = Blueprint("devices", __name__), views.service.fleet

    def found(number: int) -> Device:
        if not (number < _LARGEST and (devices := views.devices().find(Search(device=number)))):
            raise NotFound("There is no such device.")
        return devices[0]

    def fields(device: Device) -> dict[str, Any]:
        return device.fields(views.zone) | {"basis": device.basis}

    def searched() -> Search:
        given = request.args
        among = rollouts.devices_in(fleet, given["rollout"]) if given.get("rollout") else None
        cohort, state = _whole("cohort", 1, 65_535), given.get("state") or None
        return views.devices().resolve(Search(given.get("search", ""), cohort, state, among=among))

    def revoke_once(number: int) -> str:
        """Returns its name, also if it was revoked already."""
        if not (number < _LARGEST and (name := views.devices().name_of(number))):
            raise NotFound("There is no such device.")
        revoke_numbers(fleet, [number], g.who, forms.given_basis())
        return name

    @routes.get("/api/v1/devices")
    def listing() -> dict[str, Any]:
        devices, search = views.devices(), searched()
        limit = _whole("limit", 1, _MOST_LISTED) or 100
        page, counts = (
            devices.find(search, limit, _whole("offset", 0, _LARGEST) or 0),
            devices.counts(search),
        )
        return {
            "total": _total(counts, search),
            "counts": counts,
            "devices": list(map(fields, page)),
        }

    @routes.get("/api/v1/devices.csv")
    @routes.get("/export/devices.csv")
    def export() -> Response:
        return csv_file(views.devices_csv(searched()), "devices")

    @routes.get("/api/v1/devices/<int:number>")
    def one(number: int) -> dict[str, Any]:
        return fields(found(number))

    @routes.delete("/api/v1/devices/<int:number>")
    def revoke(number: int) -> dict[str, Any]:
        revoke_once(number)
        return {"revoked": number}

    @routes.get("/devices")
    def page() -> tuple[str, int]:
        devices, asked, problem = views.devices(), _filters(), None
        try:
            search, offset = searched(), _whole("offset", 0, _LARGEST) or 0
            listed = devices.find(search, _PAGE, offset)
        except InputError as error:
            key, _, cause = str(error).partition(": ")
            problem = f"“{_LABELS.get(key, key)}”: {cause}"
            search, offset, listed = Search(among=()), 0, []
        counts = devices.counts(search)
        return render_template(
            "devices.html",
            problem=problem,
            devices=list(map(fields, listed)),
            columns=devices.columns(),
            counts=counts,
            total=_total(counts, search),
            offset=offset,
            page=_PAGE,
            asked=asked,
            labels=STATE_LABELS if "rollout" in asked or rollouts.present_rollout(fleet) else {},
            link=lambda to="devices.page", **changes: url_for(to, **asked | changes),
        ), 400 if problem else 200

    @routes.route("/devices/<int:number>/revoke", methods=["GET", "POST"])
    def ask_and_revoke(number: int) -> str | Answer:
        back = forms.keeping("/devices", _filters())
        if request.method == "POST":
            try:
                name = revoke_once(number)
            except InputError as error:
                return forms.refused(error, back)
            also = " Have its collector's operator revoke it too." * fleet.identity.split
            return forms.done(f"{name}, number {number}, is revoked.{also}", back)
        device = found(number)
        return forms.question(
            f"Revoke {device.name}?",
            "It goes on as an ordinary thermostat. This cannot be undone: to join again it has to "
            "be enrolled and flashed anew.",
            "Revoke it",
            back,
            action=forms.keeping(request.path, _filters()),
            fields={"basis": device.basis},
            warnings=["It is reporting now."] * (device.state == "reporting"),
        )

    return routes


def _filters() -> dict[str, Any]:
    return {key: request.args[key] for key in _FILTERS if request.args.get(key)}


def _total(counts: dict[str, int], search: Search) -> int:
    return counts.get(search.state or "", sum(counts.values()))


def _whole(key: str, least: int, most: int) -> int | None:
    if not (text := request.args.get(key, "").strip()):
        return None
    if not (text.isdecimal() and len(text) < 11 and least <= int(text) <= most):
        raise InputError(f"{key}: give a whole number from {least} to {most:,}.")
    return int(text)
