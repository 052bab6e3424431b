"""Which requests are let in: by a token or a session, and within the limits of size and rate."""

import hmac
import secrets

from flask import g, redirect, render_template, request, session
from flask.typing import ResponseReturnValue
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import Forbidden, RequestEntityTooLarge, Unauthorized

from aggregator.fleet.passwords import PASSWORD_FILE, Access
from aggregator.fleet.permissions import listen_address
from aggregator.service.loop import Service
from aggregator.web.limits import MOST_BODY_BYTES, MOST_FILE_BYTES, Rate
from aggregator.web.updates import UPLOAD_PATHS


class Authentication:
    def __init__(self, service: Service) -> None:
        self._access = Access(service.fleet)
        self._on_loopback = listen_address(service.config.dashboard.host) != "0.0.0.0"
        self._requests = Rate("requests", per_minute=1200, burst=100)
        self._uploads = Rate("uploads", per_minute=30, burst=30)
        self._guesses = Rate("wrong passwords", per_minute=5, burst=5)

    def admit(self) -> ResponseReturnValue | None:
        client, path = request.remote_addr or "", request.path
        self._requests.spend(client)
        upload = path.startswith("/api/v1/inputs/") or path in ("/do/upload", *UPLOAD_PATHS)
        most = request.max_content_length = MOST_FILE_BYTES if upload else MOST_BODY_BYTES
        if (request.content_length or 0) > most:
            raise RequestEntityTooLarge(f"The limit for this request is {most:,} bytes.")

        if path.startswith("/api/") or (path == "/metrics" and not self._on_loopback):
            owner = self._token_owner()
            if request.method not in ("GET", "HEAD") and not self._access.may_write(owner):
                raise Forbidden("This token is read-only.")
            g.who = f"token {owner}"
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
