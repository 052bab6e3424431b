"""Which requests are let in: by a token or a session, by its role, and by size and rate."""

import hmac
import secrets

from flask import g, redirect, render_template, request, session
from flask.typing import ResponseReturnValue
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import Forbidden, RequestEntityTooLarge, Unauthorized

from aggregator.fleet.accounts import ADMINISTRATOR, OPERATOR, ROLES, VIEWER, Account, Accounts
from aggregator.fleet.passwords import PASSWORD_FILE, Access
from aggregator.fleet.permissions import listen_address
from aggregator.service.loop import Service
from aggregator.web.limits import MOST_BODY_BYTES, MOST_FILE_BYTES, Rate
from aggregator.web.sessions import Sessions
from aggregator.web.updates import UPLOAD_PATHS

_OPEN_TO_ALL = "static", "healthz", "metrics", "login", "openid.start", "openid.finish"
_SHARED = "dashboard"
"""The audit trail's name for whoever has the shared password."""


class Authentication:
    def __init__(self, service: Service) -> None:
        self.access, self.accounts = Access(service.fleet), Accounts(service.fleet)
        self.sessions = Sessions(service.fleet.store)
        self.has_provider = bool(service.config.dashboard.openid)
        self.guesses = Rate("wrong passwords", per_minute=5, burst=5)
        self._on_loopback = listen_address(service.config.dashboard.host) != "0.0.0.0"
        self._requests = Rate("requests", per_minute=1200, burst=100)
        self._uploads = Rate("uploads", per_minute=30, burst=30)

    def admit(self) -> ResponseReturnValue | None:
        client, path = request.remote_addr or "", request.path
        self._requests.spend(client)
        upload = path.startswith("/api/v1/inputs/") or path in ("/do/upload", *UPLOAD_PATHS)
        most = request.max_content_length = MOST_FILE_BYTES if upload else MOST_BODY_BYTES
        if (request.content_length or 0) > most:
            raise RequestEntityTooLarge(f"The limit for this request is {most:,} bytes.")

        if path.startswith("/api/") or (path == "/metrics" and not self._on_loopback):
            owner = self._token_owner()
            _let_in(f"token {owner}", self.access.token_roles().get(owner, VIEWER))
        elif request.endpoint not in _OPEN_TO_ALL:
            if not (account := self._signed_in()):
                return redirect("/login", 303)
            g.account = account
            _let_in(account.name or _SHARED, account.role)
        if request.method == "POST" and not path.startswith("/api/"):
            sent = request.form.get("csrf", "").encode(errors="replace")
            if "csrf" not in session or not hmac.compare_digest(sent, session["csrf"].encode()):
                raise Forbidden(
                    "This form did not come from the dashboard, or is old. Load it again."
                )
        if upload:
            self._uploads.spend(client)
        return None

    def shared(self) -> Account:
        """The shared password, as an account with no name."""
        return Account("", ADMINISTRATOR, mark=self.access.password_mark())

    def login(self) -> ResponseReturnValue:
        if request.method != "POST":
            session.setdefault("csrf", secrets.token_urlsafe())
            return self._login_page(wrong=False)
        name, password = (request.form.get(key, "").strip() for key in ("name", "password"))
        self.guesses.spend(request.remote_addr or "")
        if name:
            account = self.accounts.by_password(name, password)
        else:
            account = self.shared() if self.access.is_password(password) else None
        if not account:
            return self._login_page(wrong=True), 403
        self.guesses.spend(request.remote_addr or "", -1)
        self.sign_in(account)
        return redirect("/", 303)

    def sign_in(self, account: Account) -> None:
        self.sign_out()
        secret = self.sessions.begin(account.name, account.mark)
        session.update(csrf=secrets.token_urlsafe(), id=secret)

    def sign_out(self) -> None:
        self.sessions.end(session.get("id", ""))
        session.clear()

    def _signed_in(self) -> Account | None:
        if not (found := self.sessions.find(session.get("id", ""))):
            return None
        account = self.accounts.find(found.name) if found.name else self.shared()
        return account if account and account.mark == found.mark else None

    def _login_page(self, wrong: bool) -> str:
        return render_template(
            "login.html",
            wrong=wrong,
            file=PASSWORD_FILE if self.access.has_password() else None,
            has_accounts=bool(self.accounts.listed()),
            has_provider=self.has_provider,
        )

    def _token_owner(self) -> str:
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "bearer" and (owner := self.access.token_owner(token.strip())):
            return owner
        raise Unauthorized(
            "Send `Authorization: Bearer TOKEN`. `thermoflock access --new-token NAME` makes one.",
            www_authenticate=WWWAuthenticate("bearer"),
        )


def _let_in(who: str, role: str) -> None:
    g.who, g.may_operate, g.may_administer = who, role != VIEWER, role == ADMINISTRATOR
    if ROLES.index(role) >= ROLES.index(needed := _needed_role()):
        return
    if role == VIEWER and request.path.startswith("/api/"):
        raise Forbidden("This token is read-only.")
    raise Forbidden(f"That needs the role {needed}. Yours is {role}.")


def _needed_role() -> str:
    """A new route that changes something is closed to viewers without being named here."""
    if request.blueprint == "accounts":
        return ADMINISTRATOR
    # The question before a change needs the same role as the change.
    reads = request.method in ("GET", "HEAD") and ".ask_" not in (request.endpoint or "")
    if reads or request.endpoint in ("logout", "own_account.page"):
        return VIEWER
    # Anyone who runs the fleet must be able to stop a bad update.
    halts = request.path.endswith("/halt")
    return ADMINISTRATOR if request.blueprint in ("devices", "updates") and not halts else OPERATOR
