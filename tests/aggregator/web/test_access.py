"""Who gets in, and how often. The application is called directly, so it listens nowhere."""

import re
from types import SimpleNamespace

import pytest

from aggregator.errors import InputError
from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.passwords import Access
from aggregator.service.config import Dashboard
from aggregator.web import limits
from aggregator.web.app import make_app

OPEN_TO_ALL = {"static", "healthz", "login"}


@pytest.fixture
def clock(monkeypatch):
    """The one by which the limits refill. It stands still until it is moved."""
    clock = SimpleNamespace(now_s=0.0, monotonic=lambda: clock.now_s)
    monkeypatch.setattr(limits, "time", clock)
    return clock


def browser(service, host="127.0.0.1"):
    service.feeds.config = service.config.model_copy(update={"dashboard": Dashboard(host=host)})
    return make_app(service).test_client()


def csrf(client):
    return re.search(r'name="csrf" value="(.+?)"', client.get("/login").text)[1]


def sign_in(client, password, address="127.0.0.1"):
    form = {"csrf": csrf(client), "password": password}
    return client.post("/login", data=form, environ_base={"REMOTE_ADDR": address})


def password(service):
    return Access(service.fleet).password_path.read_text()


def test_after_five_wrong_passwords_even_the_right_one_has_to_wait(service, clock):
    client = browser(service)
    assert [sign_in(client, "guess").status_code for _ in range(6)] == [403] * 5 + [429]
    refused = sign_in(client, password(service))
    assert (refused.status_code, refused.headers["Retry-After"]) == (429, "12")
    assert sign_in(client, "guess", "127.0.0.2").status_code == 403, "each address has its own"
    clock.now_s += 12
    assert [sign_in(client, "guess").status_code for _ in range(2)] == [403, 429]


def test_signing_in_neither_spends_a_guess_nor_wins_one_back(service, clock):
    client, right = browser(service), password(service)
    tried = [*[right] * 6, *["guess"] * 4, right, "guess", "guess"]
    statuses = [sign_in(client, each).status_code for each in tried]
    assert statuses == [*[303] * 6, *[403] * 4, 303, 403, 429]


@pytest.mark.parametrize(
    ("path", "burst", "per_minute"), [("orders", 100, 1200), ("inputs/prices", 30, 30)]
)
def test_requests_and_uploads_are_limited(service, bearer, clock, path, burst, per_minute):
    client = browser(service)

    def let_in(tries):
        answers = [client.post(f"/api/v1/{path}", headers=bearer) for _ in range(tries)]
        return sum(answer.status_code != 429 for answer in answers)

    assert let_in(burst + 5) == burst
    refusal = client.post(f"/api/v1/{path}", headers=bearer).json["error"]
    assert refusal.startswith(f"The limit is {per_minute:,} ")
    other = {"headers": bearer, "environ_base": {"REMOTE_ADDR": "127.0.0.2"}}
    assert client.post(f"/api/v1/{path}", **other).status_code == 400, "each address has its own"
    clock.now_s += 10 * 60 / per_minute + 0.001
    assert let_in(15) == 10
    clock.now_s += 86_400
    assert let_in(burst + 5) == burst, "a quiet day saves up no more than the burst"


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.7", "fleet.example", "127.example"])
def test_beyond_loopback_the_metrics_need_a_token(service, bearer, host):
    client = browser(service, host)
    assert client.get("/metrics").status_code == 401
    assert "thermoflock_healthy" in client.get("/metrics", headers=bearer).text


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_on_loopback_they_do_not(service, host):
    assert browser(service, host).get("/metrics").status_code == 200


def test_no_other_route_answers_a_stranger(service, clock):
    client = browser(service, "0.0.0.0")
    form, rules = {"csrf": csrf(client)}, list(client.application.url_map.iter_rules())
    assert len(rules) > 15
    for rule in rules:
        path = re.sub("<.*?>", "1", rule.rule)
        for method in rule.methods - {"HEAD", "OPTIONS"}:
            for wrong in {}, {"Authorization": "Bearer wrong"}:
                clock.now_s += 1
                answer = client.open(path, method=method, data=form, headers=wrong)
                shut_out = answer.status_code == 401 or answer.location == "/login"
                assert shut_out == (rule.endpoint not in OPEN_TO_ALL), (method, path)


def test_a_token_is_no_session_and_a_session_no_token(service, bearer):
    client = browser(service)
    assert client.get("/history", headers=bearer).location == "/login"
    basic = {"Authorization": bearer["Authorization"].replace("Bearer", "Basic")}
    assert client.get("/api/v1/orders", headers=basic).status_code == 401
    sign_in(client, password(service))
    assert client.get("/export/actions.csv").status_code == 200
    assert client.get("/api/v1/orders").status_code == 401


def test_a_form_needs_the_sessions_own_token_and_signing_in_changes_that(service):
    client = browser(service)
    unasked = client.post("/login", data={"csrf": "", "password": password(service)})
    assert unasked.status_code == 403
    before = csrf(client)
    sign_in(client, password(service))
    for stale in {}, {"csrf": before}, {"csrf": "é"}:
        assert client.post("/do/resume", data=stale).status_code == 403
    assert client.post("/do/release", data={"csrf": csrf(client)}).location == "/"
    client.post("/api/v1/resume", headers={"Authorization": "bearer  " + token_of(service)})
    with service.fleet.store.reading() as database:
        who = database.execute("SELECT who FROM actions WHERE action LIKE 're%'")
        assert [each for (each,) in who] == ["dashboard", "token script"]


def token_of(service):
    return Access(service.fleet).new_token("script")


@pytest.mark.parametrize(
    ("path", "most"), [("/api/v1/orders", 65_536), ("/api/v1/inputs/x", 32 << 20)]
)
def test_a_body_may_be_as_large_as_its_limit_and_no_larger(service, bearer, path, most):
    client = browser(service)
    sizes = most, most + 1
    statuses = [client.post(path, data=bytes(n), headers=bearer).status_code for n in sizes]
    assert statuses == [400, 413]


def test_only_an_uploads_form_may_be_large(service):
    client = browser(service)
    sign_in(client, password(service))
    form = {"csrf": csrf(client), "more": "x" * 70_000}
    assert client.post("/do/upload", data=form).status_code == 303
    assert client.post("/do/order", data=form).status_code == 413


def test_a_fleet_without_a_password_lets_nobody_in(tmp_path):
    access = Access(FleetFolder.create(tmp_path / "fleet"))
    assert (access.is_password(""), access.token_owner("")) == (False, None)


def test_a_tokens_name_is_plain_and_its_own(tmp_path):
    access = Access(FleetFolder.create(tmp_path / "fleet"))
    tokens = [access.new_token(name) for name in ("a", "b")]
    assert list(map(access.token_owner, tokens)) == ["a", "b"]
    assert min(map(len, tokens)) >= 40
    for name, words in ("a", "already"), ("<b>", "cannot name"), ("x" * 41, "cannot name"):
        with pytest.raises(InputError, match=words):
            access.new_token(name)
    with pytest.raises(InputError, match="no token"):
        access.revoke_token("c")
    assert access.token_names() == ["a", "b"]
    access.revoke_token("a")
    assert list(map(access.token_owner, tokens)) == [None, "b"]


def test_a_new_password_ends_the_old_one_and_its_sessions(service):
    client, old = browser(service), password(service)
    sign_in(client, old)
    Access(service.fleet).new_password()
    assert client.get("/export/actions.csv").location == "/login"
    assert [sign_in(client, each).status_code for each in (old, password(service))] == [403, 303]
    assert (service.fleet.path / "access.json").exists()


def test_a_read_only_token_reads_everything_and_changes_nothing(service, clock, thermoflock):
    made = thermoflock("access", "--new-token", "wall", "--read-only", "--dir", service.fleet.path)
    client, bearer = browser(service), {"Authorization": f"Bearer {made.stdout.strip()}"}
    rules = [each for each in client.application.url_map.iter_rules() if "/api/" in each.rule]
    for rule in rules:
        for method in rule.methods - {"HEAD", "OPTIONS"}:
            status = client.open(
                re.sub("<.*?>", "1", rule.rule), method=method, headers=bearer
            ).status_code
            assert status in ((200, 400, 404) if method == "GET" else (403,)), (method, rule)
    assert "wall (read-only)" in thermoflock("access", "--dir", service.fleet.path).stdout
    Access(service.fleet).revoke_token("wall")
    assert client.get("/api/v1/status", headers=bearer).status_code == 401


@pytest.mark.parametrize(
    "path",
    [
        *(
            f"/chart?{query}"
            for query in ("from=nan&to=1", "from=1e30&to=1e31", "from=1", "range=x")
        ),
        *(
            f"/devices?{query}"
            for query in ("offset=-1", "cohort=²", "state=on", "offset=" + "9" * 30)
        ),
        *(f"/statement?month={month}" for month in ("2026-13", "0001-01", "2026-01-01")),
    ],
)
def test_a_bad_query_is_refused_with_its_cause(service, path):
    sign_in(client := browser(service), password(service))
    assert (answer := client.get(path)).status_code == 400
    assert ": give" in answer.text


def test_every_page_of_an_empty_fleet_opens(service):
    sign_in(client := browser(service), password(service))
    for path in (
        "",
        "live",
        "history",
        "statement",
        "devices",
        "system",
        "release",
        "chart/today.svg",
    ):
        assert client.get(f"/{path}").status_code == 200, path
    longest = client.get("/chart?from=1000000000&to=4000000000").json
    assert (longest["to"] - longest["from"], len(longest["time"]) <= 1101) == (100 * 86_400, True)
