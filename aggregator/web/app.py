"""The web application: its routes, its headers, and how errors are told."""

from datetime import datetime

from flask import Flask, Response, jsonify, redirect, render_template, request
from flask.sessions import SecureCookieSessionInterface
from flask.typing import ResponseReturnValue
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from werkzeug.exceptions import HTTPException

from aggregator.errors import ConflictError, InputError, RunError
from aggregator.models.feeders import in_words
from aggregator.models.series import money
from aggregator.service.loop import Service
from aggregator.web.access import Authentication
from aggregator.web.accounts import account_routes, own_account_routes
from aggregator.web.api import api_routes
from aggregator.web.devices import device_routes
from aggregator.web.event_views import EventViews
from aggregator.web.events import event_routes
from aggregator.web.feeders import feeder_routes
from aggregator.web.metrics import registry
from aggregator.web.openid import openid_routes
from aggregator.web.pages import page_routes
from aggregator.web.peaks import peak_routes
from aggregator.web.plots import Plots
from aggregator.web.sessions import LIFE_S
from aggregator.web.updates import update_routes
from aggregator.web.views import WHEN, Views

_HEADERS = {
    # Inline styles are for the charts. No script runs but from our own files.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data:; frame-ancestors 'none'; form-action 'self'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class _Cookies(SecureCookieSessionInterface):
    def get_cookie_secure(self, app: Flask) -> bool:
        """It is, where a trusted proxy says that the browser came by HTTPS."""
        return request.is_secure


def make_app(service: Service) -> Flask:
    app, views, authentication = Flask(__name__), Views(service), Authentication(service)
    app.session_interface, openid = _Cookies(), service.config.dashboard.openid
    app.config.update(
        SECRET_KEY=authentication.sessions.cookie_key,
        # Cookies are not kept apart by port, and two fleets may share a host.
        SESSION_COOKIE_NAME=f"thermoflock-{service.fleet.identity.fleet}",
        # A browser that comes back from a provider sends no strict cookie.
        SESSION_COOKIE_SAMESITE="Lax" if openid else "Strict",
        PERMANENT_SESSION_LIFETIME=LIFE_S,
    )
    app.jinja_env.filters["figure"] = lambda value, form="{:z,.0f}": (
        "–" if value is None else form.format(value)
    )
    app.jinja_env.filters["money"] = lambda amount, currency: (
        "–" if amount is None else money(amount, currency)
    )
    app.jinja_env.filters["when"] = lambda text: f"{datetime.fromisoformat(text):{WHEN}}"
    app.jinja_env.filters["feeders"] = in_words
    app.before_request(authentication.admit)
    app.add_url_rule("/login", "login", authentication.login, methods=["GET", "POST"])
    app.register_blueprint(page_routes(views, plots := Plots(views)))
    app.register_blueprint(event_routes(events := EventViews(views), plots))
    app.register_blueprint(peak_routes(events))
    app.register_blueprint(feeder_routes(events))
    app.register_blueprint(api_routes(views))
    app.register_blueprint(device_routes(views))
    app.register_blueprint(update_routes(views))
    app.register_blueprint(account_routes(authentication))
    app.register_blueprint(own_account_routes(authentication))
    if openid:
        app.register_blueprint(openid_routes(app, openid, authentication))
    measured = registry(views)

    @app.post("/logout")
    def logout() -> ResponseReturnValue:
        authentication.sign_out()
        return redirect("/login", 303)

    @app.get("/healthz")
    def healthz() -> ResponseReturnValue:
        faults = views.faults()
        return ({"healthy": False, "faults": faults}, 503) if faults else {"healthy": True}

    @app.get("/metrics")
    def metrics() -> Response:
        return Response(generate_latest(measured), content_type=CONTENT_TYPE_LATEST)

    @app.after_request
    def protect(response: Response) -> Response:
        for name, value in _HEADERS.items():
            response.headers.setdefault(name, value)
        return response

    for kind in HTTPException, InputError, RunError, OSError:
        app.register_error_handler(kind, _explain)
    return app


def _explain(error: Exception) -> ResponseReturnValue:
    status, text, headers = 400 if isinstance(error, InputError) else 507, str(error), []
    if isinstance(error, ConflictError):
        status = 409
    if isinstance(error, HTTPException):
        status, text = error.code or 500, error.description or ""
        headers = [each for each in error.get_headers() if each[0] != "Content-Type"]
    if request.path.startswith("/api/"):
        return jsonify(error=text), status, headers
    return render_template("error.html", text=text), status, headers
