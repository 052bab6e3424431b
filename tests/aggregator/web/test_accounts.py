"""Named accounts, their roles, and sessions that the server ends."""

import re
import shutil
from contextlib import contextmanager

import pytest

from aggregator.errors import RunError
from aggregator.fleet.accounts import Accounts
from aggregator.fleet.backups import back_up
from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.passwords import Access
from aggregator.web import limits, sessions
from aggregator.web.app import make_app
from tests.console import Browser, form_in, words

PASSWORD = "a long enough password"
ONES_OWN = {"/login", "/logout", "/account"}


@pytest.fixture
def unlimited(monkeypatch):
    monkeypatch.setattr(limits.Rate, "spend", lambda *_: None)


def person(console, name, role):
    Accounts(console.fleet).add(name, role, PASSWORD, "tests")
    browser = Browser(console.app)
    assert browser.sign_in(PASSWORD, name).request.path == "/"
    return browser


def is_in(browser):
    return browser.get("/account").request.path == "/account"


def changing_routes(app):
    """Each method and path, with every choice that a path has."""
    found = []
    for rule in app.url_map.iter_rules():
        choices = re.search(r"<any\((.*?)\)", rule.rule)
        for choice in choices[1].split(", ") if choices else [""]:
            path = re.sub("<.*?>", "1", re.sub("<any.*?>", choice, rule.rule))
            found += [(each, path) for each in rule.methods - {"GET", "HEAD", "OPTIONS"}]
    assert len(found) > 30
    return found


def refusals(console, browser, role):
    """The routes that refuse this person, or a token of their role, for that role."""
    token = Access(console.fleet).new_token(role, role=role)
    form, bearer = browser.form("/", "/logout"), {"Authorization": f"Bearer {token}"}
    return {
        path
        for method, path in changing_routes(console.app)
        if path not in ONES_OWN
        if (answer := browser.client.open(path, method=method, data=form, headers=bearer))
        if answer.status_code == 403 and re.search("needs the role|is read-only", answer.text)
    }


@pytest.mark.usefixtures("unlimited")
def test_a_viewer_is_refused_on_every_route_that_changes_something(console):
    viewer = person(console, "vi", "viewer")
    everything = {path for _, path in changing_routes(console.app)} - ONES_OWN
    assert refusals(console, viewer, "viewer") == everything
    assert [each["who"] for each in console.api("actions")["actions"]].count("vi") == 0
    for path in "/", "/events", "/peaks", "/history", "/devices", "/updates", "/system":
        page = viewer.get(path)
        assert (page.status_code, page.text.count('method="post"')) == (200, 1), "only Sign out"
    assert [viewer.get(path).status_code for path in ("/accounts", "/release")] == [403, 403]


@pytest.mark.usefixtures("unlimited")
def test_an_operator_runs_the_fleet_under_their_name_but_does_not_administer(console):
    refused = refusals(console, person(console, "Op@example.org", "operator"), "operator")
    assert all(re.match("/accounts|(/api/v1)?/(devices|update)", each) for each in refused)
    assert {"/accounts", "/devices/1/revoke", "/api/v1/devices/1"} <= refused
    assert {"/updates/start", "/updates/stage", "/api/v1/update/stage"} <= refused
    assert not [each for each in refused if each.endswith("halt")]
    actions = console.api("actions")["actions"]
    who = {each["who"] for each in actions if each["action"] == "released the fleet"}
    assert who == {"op@example.org", "token operator"}
    assert refusals(console, person(console, "ad", "administrator"), "administrator") == set()


@pytest.mark.usefixtures("unlimited")
def test_a_session_that_has_signed_out_is_refused_on_every_route(console):
    browser, before = console.browser, console.api("actions")
    form = browser.form("/", "/logout")
    cookie = browser.client.get_cookie(console.app.config["SESSION_COOKIE_NAME"])
    browser.post("/logout", form)
    reading = [("GET", path) for path in ("/", "/live", "/accounts", "/export/actions.csv")]
    for app in console.app, make_app(console.service):
        for method, path in reading + changing_routes(app):
            (client := app.test_client()).set_cookie(cookie.key, cookie.value)
            answer = client.open(path, method=method, data=form)
            assert answer.status_code in (401, 403) or answer.location == "/login", (method, path)
            assert answer.status_code != 403 or path == "/login"
    assert console.api("actions") == before


def test_a_session_outlasts_a_restart_but_neither_twelve_hours_nor_a_restore(
    console, monkeypatch, tmp_path
):
    def after_restart():
        cookie = console.browser.client.get_cookie(console.app.config["SESSION_COOKIE_NAME"])
        (browser := Browser(make_app(console.service))).client.set_cookie(cookie.key, cookie.value)
        return is_in(browser)

    assert after_restart()
    Accounts(console.fleet).add("kept", "viewer", PASSWORD, "tests")
    back_up(console.fleet, tmp_path / "backup")
    with monkeypatch.context() as patch:
        patch.setattr(sessions, "LIFE_S", 0)
        assert not is_in(console.browser)
    kept = sessions.Sessions(console.fleet.store)
    console.stack.close()
    shutil.rmtree(console.fleet.path)
    shutil.copytree(tmp_path / "backup", console.fleet.path)
    restored = FleetFolder(console.fleet.path)
    assert sessions.Sessions(restored.store).cookie_key != kept.cookie_key
    assert Accounts(restored).by_password("kept", PASSWORD)


def test_people_sign_in_and_out_while_the_store_cannot_be_written(console):
    @contextmanager
    def full():
        raise RunError("the disk is full")
        yield

    console.fleet.store.writing_unlogged = full
    (browser := Browser(console.app)).sign_in(console.password)
    assert is_in(browser)
    browser.submit("/", "/logout")
    assert not is_in(browser)


def test_an_administrator_manages_people_and_each_change_holds_at_once(console):
    admin, other = console.browser, Browser(console.app)
    form = admin.form("/accounts") | {"name": "Dispatch", "role": "operator"}
    for _ in range(2):
        assert "is added" in words(admin.post("/accounts", form))
    refused = admin.post("/accounts", form, password="another long password")
    assert "“Name”: dispatch has an account already" in words(refused)
    assert form_in(refused, "/accounts")["name"] == "Dispatch"
    for change, cause in (
        ({"name": "x", "password": "short"}, "“Password”: give 12 to 200"),
        ({"name": "token tests"}, "one word"),
        ({"name": "OpenADR"}, "for something else"),
        ({"name": "x", "role": "root"}, "“Role”"),
    ):
        assert cause in words(admin.post("/accounts", form | change))
    assert form["password"] not in (console.fleet.path / "accounts.json").read_text()
    assert other.sign_in(console.password, "dispatch").status_code == 403
    assert other.sign_in(form["password"], "nobody").status_code == 403
    other.sign_in(form["password"], "DISPATCH")

    old = admin.form("/accounts", role := "/accounts/dispatch/role")
    admin.post(role, old, role="viewer")
    assert other.post("/do/release", other.form("/", "/logout")).status_code == 403
    assert "since you looked" in words(admin.post(role, old, role="administrator"))
    admin.submit("/accounts", "/accounts/dispatch/sign-out")
    assert not is_in(other)

    other.sign_in(form["password"], "dispatch")
    reset = admin.form(path := "/accounts/dispatch/password")
    for _ in range(2):
        assert "has the new password" in words(admin.post(path, reset))
    assert not is_in(other)
    other.sign_in(reset["password"], "dispatch")
    assert is_in(other)
    admin.submit("/accounts/dispatch/remove")
    assert not is_in(other)


def test_a_person_changes_their_own_password_only_by_knowing_it(console):
    own = person(console, "vi", "viewer")
    (elsewhere := Browser(console.app)).sign_in(PASSWORD, "vi")
    new = {"password": "another long password", "again": "another long password"}
    assert "not your password" in words(own.submit("/account", old="guess", **new))
    assert "differs" in words(own.submit("/account", old=PASSWORD, **new | {"again": "x"}))
    own.submit("/account", old=PASSWORD, **new)
    assert (is_in(own), is_in(elsewhere)) == (True, False)
    assert Accounts(console.fleet).by_password("vi", new["password"])


def test_the_shared_password_and_the_tokens_work_until_they_are_turned_off(console, thermoflock):
    folder = "--dir", console.fleet.path
    assert "Add an admin" in thermoflock("access", "--no-shared-password", *folder, status=2).stderr
    password = thermoflock("account", "ad", "--role", "administrator", *folder).stdout
    assert thermoflock("account", *folder).stdout == "ad (administrator)\n"
    assert "own account first" in words(console.browser.get("/accounts/shared-password"))
    (admin := Browser(console.app)).sign_in(password, "ad")
    assert "your own account" in words(admin.get("/accounts/ad/remove"))
    assert is_in(console.browser)

    admin.submit("/accounts/shared-password")
    assert not is_in(console.browser)
    for tried in console.password, "", Access(console.fleet).password_path.read_text():
        assert console.browser.sign_in(tried).status_code == 403
    console.api("status")
    admin.submit("/accounts/tokens/tests/revoke")
    console.api("status", status=401)
    thermoflock("account", "ad", "--sign-out", *folder)
    assert not is_in(admin)
