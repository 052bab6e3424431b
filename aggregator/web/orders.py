"""The forms that give and cancel orders, and that release the fleet."""

from typing import Any

from flask import Blueprint, g, request
from flask.typing import ResponseReturnValue

from aggregator.errors import InputError, RunError
from aggregator.programs.terms import SETTINGS
from aggregator.service.orders import Order, describe
from aggregator.web.forms import done, given_basis, keeping, question, refused, typed_fields
from aggregator.web.views import Views

_NUMBERS = [name for name, setting in SETTINGS.items() if not setting.choices]
_LABELS = {"program": "Program", "start": "From", "end": "Until", "feeder": "Feeder"}
_LABELS |= {name: str(setting.field.title) for name, setting in SETTINGS.items()}


def order_routes(views: Views) -> Blueprint:
    routes, orders = Blueprint("orders", __name__), views.service.orders

    def explain(error: Exception) -> ResponseReturnValue:
        return refused(error, keeping("/", typed_fields(_LABELS)), _LABELS)

    for kind in InputError, RunError:
        routes.register_error_handler(kind, explain)

    def in_words(order: Order) -> str:
        return f"{describe(order.terms, order.feeder)}, {views.span(order.start_s, order.end_s)}"

    @routes.post("/do/order")
    def give() -> ResponseReturnValue:
        draft, typed = views.draft_order(_fields()), typed_fields(_LABELS)
        if draft.warnings and "ask" in request.form and not orders.repeated_by(draft):
            return question(
                "Give this order?",
                f"Program {in_words(draft)}.",
                "Order it anyway",
                keeping("/", typed),
                fields=typed | typed_fields(["basis"]),
                warnings=draft.warnings,
            )
        order = orders.add_once(draft, g.who, given_basis())
        return done(f"Order {order.id} is stored: {in_words(order)}.", "/")

    @routes.get("/orders/<int:number>/cancel")
    def ask_before_cancelling(number: int) -> ResponseReturnValue:
        if not (order := next((each for each in orders.pending() if each.id == number), None)):
            return done("That order was gone already.", "/")
        text = f"Program {in_words(order)}. Whatever it overrides then applies in its place."
        title = f"Cancel order {number}?"
        return question(title, text, "Cancel the order", "/", "/do/cancel", {"id": number})

    @routes.post("/do/cancel")
    def cancel() -> ResponseReturnValue:
        found = orders.cancel(request.form.get("id", 0, int), g.who)
        return done("The order is cancelled." if found else "That order was gone already.", "/")

    @routes.get("/release")
    def ask_before_release() -> str:
        text = (
            "Every thermostat drifts back to its own setpoint, and load may rebound. No cap is "
            "held, no event is run and no signal is followed until you resume."
        )
        return question("Release the fleet?", text, "Release it", "/", "/do/release")

    @routes.post("/do/release")
    def release() -> ResponseReturnValue:
        orders.set_released(True, g.who)
        text = "Released. Each thermostat drifts back to its setpoint, in four hours at most."
        return done(text, "/")

    @routes.post("/do/resume")
    def resume() -> ResponseReturnValue:
        orders.set_released(False, g.who, given_basis())
        return done("Control resumes in the next round.", "/")

    return routes


def _fields() -> dict[str, Any]:
    fields: dict[str, Any] = {
        key: text
        for key, text in request.form.items()
        if text and key not in ("csrf", "ask", "basis")
    }
    for key in fields.keys() & _NUMBERS:
        word, words = fields[key].strip().lower(), SETTINGS[key].words
        try:
            fields[key] = word if word in words else float(word)
        except ValueError:
            raise InputError(f"{key}: give {' or '.join(['a number', *words])}.") from None
    return fields
