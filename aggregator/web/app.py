"""The web application: who gets in, within what limits, and how errors are told."""

import hmac
import secrets
from datetime import timedelta

from flask import Flask, Response, g, jsonify, redirect, render_template, request, session
from flask.typing import ResponseReturnValue
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import Forbidden, HTTPException, RequestEntityTooLarge, Unauthorized

from aggregator.errors import InputError, RunError
from aggregator.fleet.permissions import listen_address
from aggregator.service.loop import Service
from aggregator.web.access import PASSWORD_FILE, Access
from aggregator.web.api import api_routes
from aggregator.web.limits import MOST_BODY_BYTES, MOST_FILE_BYTES, Rate
from aggregator.web.metrics import registry
from aggregator.web.pages import page_routes
from aggregator.web.views import Views

_HEADERS = {
    # Inline styles are for the charts. No script runs but our own file.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data:; frame-ancestors 'none'; form-action 'self'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class _Door:
    def __init__(self, service: Service) -> None:
        self._access = Access(service.fleet)
        self._on_loopback = listen_address(service.config.dashboard.host) != "0.0.0.0"
        self._requests = Rate("requests", per_minute=1200, burst=100)
        self._uploads = Rate("uploads", per_minute=30, burst=30)
        self._guesses = Rate("wrong passwords", per_minute=5, burst=5)

    def admit(self) -> ResponseReturnValue | None:
        client, path = request.remote_addr or "", request.path
        self._requests.spend(client)
        upload = path.startswith("/api/v1/inputs/") or path == "/do/upload"
        most = request.max_content_length = MOST_FILE_BYTES if upload else MOST_BODY_BYTES
        if (request.content_length or 0) > most:
            raise RequestEntityTooLarge(f"The limit for this request is {most:,} bytes.")

        if path.startswith("/api/") or (path == "/metrics" and not self._on_loopback):
            g.who = f"token {self._token_owner()}"
        elif request.endpoint not in ("static", "healthz", "metrics", "login"):
            if session.get("password") != self._access.password_mark():
                return redirect("/login", 303)
            g.who = "dashboard"
        if request.method == "POST" and not path.startswith("/api/"):
            sent = request.form.get("csrf", "").encode(errors="replace")
            if "csrf" not in session or not hmac.compare_digest(sent, session["csrf"].encode()):
                raise Forbidden(
                    "This form did not come from the dashboard, or is old. Load it again."
                )
        if upload:
            self._uploads.spend(client)
        return None

    def login(self) -> ResponseReturnValue:
        if request.method != "POST":
            session.setdefault("csrf", secrets.token_urlsafe())
            return render_template("login.html", wrong=False, file=PASSWORD_FILE)
        self._guesses.spend(request.remote_addr or "")
        if not self._access.is_password(request.form.get("password", "")):
            return render_template("login.html", wrong=True, file=PASSWORD_FILE), 403
        self._guesses.spend(request.remote_addr or "", -1)
        session.update(csrf=secrets.token_urlsafe(), password=self._access.password_mark())
        return redirect("/", 303)

    def _token_owner(self) -> str:
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "bearer" and (owner := self._access.token_owner(token.strip())):
            return owner
        raise Unauthorized(
            "Send `Authorization: Bearer TOKEN`. `thermoflock access --new-token NAME` makes one.",
            www_authenticate=WWWAuthenticate("bearer"),
        )


def make_app(service: Service) -> Flask:
    app, views, door = Flask(__name__), Views(service), _Door(service)
    app.config.update(
        # Drawn at each start, so a restart signs everyone out.
        SECRET_KEY=secrets.token_bytes(32),
        # Cookies are not kept apart by port, and two fleets may share a host.
        SESSION_COOKIE_NAME=f"thermoflock-{service.fleet.identity.fleet}",
        SESSION_COOKIE_SAMESITE="Strict",
        PERMANENT_SESSION_LIFETIME=timedelta(hours=12),
    )
    app.jinja_env.filters["figure"] = lambda value, form="{:z,.0f}": (
        "–" if value is None else form.format(value)
    )
    app.before_request(door.admit)
    app.add_url_rule("/login", "login", door.login, methods=["GET", "POST"])
    app.register_blueprint(page_routes(views))
    app.register_blueprint(api_routes(views))
    measured = registry(views)

    @app.post("/logout")
    def logout() -> ResponseReturnValue:
        session.clear()
        return redirect("/login", 303)

    @app.get("/healthz")
    def healthz() -> ResponseReturnValue:
        healthy = views.healthy()
        return {"healthy": healthy}, 200 if healthy else 503

    @app.get("/metrics")
    def metrics() -> Response:
        return Response(generate_latest(measured), content_type=CONTENT_TYPE_LATEST)

    @app.after_request
    def protect(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response

    for kind in HTTPException, InputError, RunError, OSError:
        app.register_error_handler(kind, _explain)
    return app


def _explain(error: Exception) -> ResponseReturnValue:
    status, text, headers = 400 if isinstance(error, InputError) else 507, str(error), []
    if isinstance(error, HTTPException):
        status, text = error.code or 500, error.description or ""
        headers = [each for each in error.get_headers() if each[0] != "Content-Type"]
    if request.path.startswith("/api/"):
        return jsonify(error=text), status, headers
    return render_template("error.html", text=text), status, headers
