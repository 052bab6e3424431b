"""The devices page, and the API's routes for the same list."""

from typing import Any

from flask import Blueprint, Response, flash, g, redirect, render_template, request, url_for
from werkzeug.exceptions import NotFound
from werkzeug.wrappers import Response as Answer

from aggregator.errors import InputError
from aggregator.fleet.device_list import Device, Search
from aggregator.fleet.enrolment import revoke_numbers
from aggregator.web.downloads import csv_file
from aggregator.web.views import Views

_PAGE, _MOST_LISTED = 50, 1000
_LARGEST = 2**32


def device_routes(views: Views) -> Blueprint:
    routes, fleet = Blueprint("devices", __name__), views.service.fleet

    def found(number: int) -> Device:
        if not (number < _LARGEST and (devices := views.devices().find(Search(device=number)))):
            raise NotFound("There is no such device.")
        return devices[0]

    @routes.get("/api/v1/devices")
    def listing() -> dict[str, Any]:
        devices, search = views.devices(), _search()
        limit = _whole("limit", 1, _MOST_LISTED) or 100
        page, counts = (
            devices.find(search, limit, _whole("offset", 0, _LARGEST) or 0),
            devices.counts(search),
        )
        return {
            "total": _total(counts, search),
            "counts": counts,
            "devices": [each.fields(views.zone) for each in page],
        }

    @routes.get("/api/v1/devices.csv")
    @routes.get("/export/devices.csv")
    def export() -> Response:
        return csv_file(views.devices_csv(_search()), "devices")

    @routes.get("/api/v1/devices/<int:number>")
    def one(number: int) -> dict[str, Any]:
        return found(number).fields(views.zone)

    @routes.delete("/api/v1/devices/<int:number>")
    def revoke(number: int) -> dict[str, Any]:
        revoke_numbers(fleet, [found(number).device], g.who)
        return {"revoked": number}

    @routes.get("/devices")
    def page() -> str:
        devices, search = views.devices(), _search()
        counts, offset = devices.counts(search), _whole("offset", 0, _LARGEST) or 0
        asked = {"search": search.text or None, "cohort": search.cohort, "state": search.state}
        return render_template(
            "devices.html",
            devices=[each.fields(views.zone) for each in devices.find(search, _PAGE, offset)],
            columns=devices.columns(),
            counts=counts,
            total=_total(counts, search),
            offset=offset,
            page=_PAGE,
            asked=asked,
            link=lambda to="devices.page", **changes: url_for(to, **asked | changes),
        )

    @routes.route("/devices/<int:number>/revoke", methods=["GET", "POST"])
    def revoke_after_asking(number: int) -> str | Answer:
        device = found(number)
        if request.method == "POST":
            revoke_numbers(fleet, [number], g.who)
            also = " Have its collector's operator revoke it too." * fleet.identity.split
            flash(f"{device.name}, number {number}, is revoked.{also}", "done")
            return redirect("/devices", 303)
        return render_template(
            "confirm.html",
            title=f"Revoke {device.name}?",
            text="It goes on as an ordinary thermostat. This cannot be undone: to join again it "
            "has to be enrolled and flashed anew.",
            action=request.path,
            button="Revoke it",
            back="/devices",
        )

    return routes


def _search() -> Search:
    given = request.args
    return Search(given.get("search", ""), _whole("cohort", 1, 65_535), given.get("state") or None)


def _total(counts: dict[str, int], search: Search) -> int:
    return counts.get(search.state or "", sum(counts.values()))


def _whole(key: str, least: int, most: int) -> int | None:
    if not (text := request.args.get(key, "").strip()):
        return None
    if not (text.isdecimal() and len(text) < 11 and least <= int(text) <= most):
        raise InputError(f"{key}: give a whole number from {least} to {most:,}.")
    return int(text)
