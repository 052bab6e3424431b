"""The administrator's page of accounts and tokens, and each person's own page."""

from flask import Blueprint, g, render_template, request
from flask.typing import ResponseReturnValue

from aggregator.errors import InputError, RunError
from aggregator.fleet.accounts import ROLES, SHORTEST_PASSWORD, suggested_password
from aggregator.web.access import Authentication
from aggregator.web.forms import done, given_basis, keeping, question, refused, typed_fields

_PAGE = "/accounts"
_LABELS = {"name": "Name", "role": "Role", "password": "Password"}


def account_routes(authentication: Authentication) -> Blueprint:
    routes = Blueprint("accounts", __name__, url_prefix=_PAGE)
    accounts, access = authentication.accounts, authentication.access

    def explain(error: Exception) -> ResponseReturnValue:
        typed = typed_fields(("name", "role")) if request.endpoint == "accounts.add" else {}
        if request.endpoint == "accounts.page":
            return render_template("error.html", text=error), 400
        return refused(error, keeping(_PAGE, typed), _LABELS)

    for kind in InputError, RunError:
        routes.register_error_handler(kind, explain)

    def other(name: str) -> str:
        """An administrator who changes only others is always left to undo it."""
        if (account := accounts.find(name)) and account.name == g.account.name:
            raise InputError("that is your own account. Ask another administrator.")
        return name

    @routes.get("")
    def page() -> str:
        count = authentication.sessions.count
        return render_template(
            "accounts.html",
            accounts=[(each, count(each.name, each.mark)) for each in accounts.listed()],
            roles=ROLES,
            password=suggested_password(),
            has_provider=authentication.has_provider,
            shared=access.has_password(),
            shared_sessions=count("", authentication.shared().mark),
            tokens=access.token_roles(),
        )

    @routes.post("")
    def add() -> ResponseReturnValue:
        name, role, password = (request.form.get(key, "").strip() for key in _LABELS)
        by_provider = authentication.has_provider and not password
        accounts.add(name, role, None if by_provider else password, g.who)
        return done(f"The account {name} is added, as {role}.", _PAGE)

    @routes.post("/<name>/role")
    def set_role(name: str) -> ResponseReturnValue:
        accounts.set_role(other(name), role := request.form.get("role", ""), g.who, given_basis())
        return done(f"The role of {name} is now {role}.", _PAGE)

    @routes.post("/<name>/sign-out")
    def sign_out(name: str) -> ResponseReturnValue:
        accounts.end_sessions(name, g.who)
        return done(f"{name} is signed out everywhere.", _PAGE)

    @routes.route("/<name>/password", methods=["GET", "POST"])
    def reset_password(name: str) -> ResponseReturnValue:
        if request.method == "POST":
            password = request.form.get("password", "")
            accounts.set_password(other(name), password, g.who, given_basis())
            return done(f"{name} has the new password, and is signed out everywhere.", _PAGE)
        fields = {"password": suggested_password(), "basis": accounts.get(other(name)).basis}
        text = f"It will be {fields['password']} — copy it now, as it is not shown again."
        return question(f"Give {name} a new password?", text, "Change it", _PAGE, fields=fields)

    @routes.route("/<name>/remove", methods=["GET", "POST"])
    def remove(name: str) -> ResponseReturnValue:
        if request.method == "POST":
            accounts.remove(other(name), g.who, given_basis())
            return done(f"The account {name} is removed.", _PAGE)
        text = "They are signed out at once. Their name stays in the audit trail."
        fields = {"basis": accounts.get(other(name)).basis}
        return question(f"Remove {name}?", text, "Remove the account", _PAGE, fields=fields)

    @routes.route("/tokens/<name>/revoke", methods=["GET", "POST"])
    def revoke_token(name: str) -> ResponseReturnValue:
        if name not in access.token_roles():
            return done("That token is revoked.", _PAGE)
        if request.method == "POST":
            access.revoke_token(name, g.who)
            return done("That token is revoked.", _PAGE)
        text = "Any program that uses it is refused from now on. This cannot be undone."
        return question(f"Revoke the token {name}?", text, "Revoke it", _PAGE)

    @routes.route("/shared-password", methods=["GET", "POST"])
    def turn_off_password() -> ResponseReturnValue:
        if not g.account.name:
            raise InputError("sign in with an administrator's own account first, to prove it.")
        if request.method == "POST":
            access.turn_off_password(g.who)
            return done("The shared password is off.", _PAGE)
        text = "Whoever uses it is signed out. Only the command line can make another."
        return question("Turn the shared password off?", text, "Turn it off", _PAGE)

    return routes


def own_account_routes(authentication: Authentication) -> Blueprint:
    routes, accounts = Blueprint("own_account", __name__), authentication.accounts

    @routes.route("/account", methods=["GET", "POST"])
    def page() -> ResponseReturnValue:
        if request.method != "POST":
            return render_template("account.html", shortest=SHORTEST_PASSWORD)
        old, new, again = (request.form.get(key, "") for key in ("old", "password", "again"))
        authentication.guesses.spend(client := request.remote_addr or "")
        try:
            if not g.account.has_password(old):
                raise InputError("old: that is not your password.")
            authentication.guesses.spend(client, -1)
            if new != again:
                raise InputError("again: it differs from the new password.")
            accounts.set_password(g.account.name, new, g.who)
        except (InputError, RunError) as error:
            labels = {"old": "Present password", "password": "New password", "again": "Again"}
            return refused(error, request.path, labels)
        authentication.sign_in(accounts.get(g.account.name))
        return done("Your password is changed, and you are signed out everywhere else.", "/")

    return routes
