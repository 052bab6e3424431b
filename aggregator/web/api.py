"""The JSON API, version 1. docs/api.md describes it."""

from typing import Annotated, Any

from flask import Blueprint, Response, g, jsonify, request
from pydantic import Field
from werkzeug.exceptions import NotFound

from aggregator.errors import InputError
from aggregator.inputs.documents import Section, checked
from aggregator.programs.settings import MOST_KW
from aggregator.web.downloads import NO_PURCHASE, csv_file, purchase_file
from aggregator.web.forms import given_basis
from aggregator.web.views import Views


class _MeterReading(Section):
    power_kw: float = Field(ge=-MOST_KW, le=MOST_KW)
    time: float | None = None
    feeder: str | int | None = None


class _MeterReadings(Section):
    power_kw: dict[str, Annotated[float, Field(ge=-MOST_KW, le=MOST_KW)] | None]
    time: float | None = None


def json_object(example: str) -> dict[str, Any]:
    try:
        fields = request.get_json(force=True, silent=True)
    except RecursionError:
        fields = None
    if not isinstance(fields, dict):
        raise InputError(f"the body must be a JSON object, such as {example}.")
    return fields


def api_routes(views: Views) -> Blueprint:
    api, orders = Blueprint("api", __name__, url_prefix="/api/v1"), views.service.orders

    def feeder() -> str:
        return views.feeder(request.args.get("feeder"))

    @api.get("/status")
    def status() -> dict[str, Any]:
        return views.status()

    @api.get("/history/<day>")
    def history(day: str) -> dict[str, Any]:
        return {"periods": views.history(views.day(day), feeder())}

    @api.get("/statements/<day>")
    def statement(day: str) -> dict[str, Any]:
        return views.statement_of(day, feeder())

    @api.get("/statements/<day>.csv")
    def statement_csv(day: str) -> Response:
        return csv_file(views.statement_csv(day, feeder()), f"statement-{day}")

    @api.get("/purchases/<day>")
    def purchase(day: str) -> dict[str, Any]:
        if not (found := views.purchase(views.day(day))):
            raise NotFound(NO_PURCHASE)
        return found

    @api.get("/purchases/<day>.csv")
    def purchase_csv(day: str) -> Response:
        return purchase_file(views, day)

    @api.get("/ledger")
    def ledger() -> dict[str, Any]:
        return {"days": views.ledger(), "year": views.year_of_privacy()}

    @api.get("/actions")
    def actions() -> dict[str, Any]:
        return {"actions": views.actions(1000)}

    @api.get("/orders")
    def list_orders() -> dict[str, Any]:
        return {"orders": [views.order(order) for order in orders.pending()], "basis": orders.basis}

    @api.post("/orders")
    def add_order() -> tuple[Response, int]:
        fields = json_object('{"program": "track"}')
        return jsonify(views.order(views.add_order(fields, g.who, given_basis()))), 201

    @api.post("/orders/check")
    def check_order() -> dict[str, Any]:
        return {"warnings": views.draft_order(json_object('{"program": "track"}')).warnings}

    @api.delete("/orders/<int:number>")
    def cancel_order(number: int) -> dict[str, Any]:
        if not orders.cancel(number, g.who):
            raise NotFound("There is no such order.")
        return {"cancelled": number}

    @api.post("/release")
    def release() -> dict[str, Any]:
        orders.set_released(True, g.who)
        return {"released": True}

    @api.post("/resume")
    def resume() -> dict[str, Any]:
        orders.set_released(False, g.who, given_basis())
        return {"released": False}

    @api.post("/meter")
    def meter() -> dict[str, Any]:
        reading = checked(_MeterReading, json_object('{"power_kw": 3120.5}'))
        name = views.metered_feeder(reading.feeder, reading.power_kw)
        views.service.feeds.take_reading(reading.power_kw, reading.time, name)
        return {"power_kw": reading.power_kw}

    @api.post("/meters")
    def meters() -> dict[str, Any]:
        """A wrong name, or a meter with a wrong value or none, costs the others nothing."""
        readings = checked(_MeterReadings, json_object('{"power_kw": {"North": 3120.5}}'))
        refused = {}
        for text, power_kw in readings.power_kw.items():
            try:
                name = views.metered_feeder(text or " ", power_kw or 0)
            except InputError as error:
                refused[text] = str(error)
                continue
            if power_kw is None:
                refused[text] = "it has no value."
            else:
                views.service.feeds.take_reading(power_kw, readings.time, name)
        return {"taken": len(readings.power_kw) - len(refused), "refused": refused}

    @api.post("/feeds/<path:name>/fetch")
    def fetch(name: str) -> tuple[dict[str, Any], int]:
        views.service.fetcher.fetch_now(name)
        return {"fetching": name}, 202

    @api.post("/inputs/<kind>")
    def upload(kind: str) -> dict[str, Any]:
        if request.mimetype == "multipart/form-data":
            raise InputError(
                "send the file itself as the body, as `curl --data-binary @FILE` does."
            )
        keys = request.args.to_dict()
        return views.upload(kind, keys.pop("name", "upload"), request.stream, g.who, keys)

    return api
