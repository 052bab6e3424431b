"""The forms and routes that steer a rollout and revoke a device."""

import html
import io
import re
from itertools import count
from types import SimpleNamespace

import pytest

from aggregator.fleet import rollouts
from aggregator.fleet.device_list import save_sightings
from aggregator.fleet.enrolment import Applicant, Limits, enroll, enrolled
from aggregator.fleet.passwords import PASSWORD_FILE
from aggregator.fleet.update_package import Package
from aggregator.tally.attendance import Sighting
from aggregator.web.app import make_app
from tests.device.updating import signing_key

NAMES = "<b>Ash</b>", "Birch", "Cedar"
_MINOR_VERSIONS = count()


@pytest.fixture(scope="module")
def site(service):
    fleet = service.fleet
    devices = enroll(fleet, list(map(Applicant, NAMES)), Limits())
    save_sightings(fleet.store, [Sighting(device, 3600, "0.2.0") for device in devices])
    return SimpleNamespace(fleet=fleet, devices=devices, signer=signing_key(fleet))


def new_package(site):
    package = Package(site.signer.fleet, (9, next(_MINOR_VERSIONS), 0), bytes(9))
    package.signed_by(site.signer).save(path := site.fleet.path.with_name("new.update"))
    return path


def halt_with_a_failure(site):
    with site.fleet.store.writing_unlogged() as database:
        database.execute("INSERT INTO updates VALUES (?, 'went back', 1)", site.devices[:1])
    rollouts.halt(site.fleet, "the service", "It has halted itself.")


def actions(site):
    with site.fleet.store.reading() as database:
        return database.execute("SELECT count(*) FROM actions").fetchone()[0]


@pytest.fixture
def client(service, site):
    """Signed in, with a new rollout at 20%."""
    rollouts.begin_rollout(site.fleet, new_package(site), 20, "test")
    client = make_app(service).test_client()
    password = (site.fleet.path / PASSWORD_FILE).read_text().strip()
    submit(client, client.get("/login").text, "/login", password=password)
    return client


def submit(client, page, path, **typed):
    """Send the page's form for this path as a browser would. Returns the page that follows."""
    forms = re.findall(r"<form([^>]*)>(.*?)</form>", page, re.DOTALL)
    tag, body = next(each for each in forms if f'action="{path}' in each[0] or len(forms) == 1)
    fields = dict(re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', body)) | typed
    path = html.unescape(next(iter(re.findall(r'action="([^"]*)"', tag)), path))
    if 'method="post"' in tag:
        return client.post(path, data=fields, follow_redirects=True).text
    return client.get(path, query_string=fields, follow_redirects=True).text


def test_a_page_from_before_a_halt_does_not_end_it(client, site):
    old = client.get("/updates").text
    question = submit(client, old, "/updates/stage", percent="50")
    halt_with_a_failure(site)
    for page in old, question:
        answer = submit(client, page, "/updates/stage", percent="50")
        assert rollouts.progress(site.fleet)["halted"] == "It has halted itself."
        assert "have changed since you looked" in answer
        assert 'value="50"' in answer

    question = submit(client, answer, "/updates/stage", percent="50")
    assert "accepts the failures so far (1)" in question
    before = actions(site)
    assert "ended its halt" in submit(client, question, "/updates/stage")
    assert "done already" in submit(client, question, "/updates/stage")
    assert (rollouts.present_rollout(site.fleet)[2:4], actions(site)) == ((50, None), before + 1)


def test_starting_another_asks_first_and_a_second_click_wipes_nothing(client, site):
    old = client.get("/updates/start").text
    halt_with_a_failure(site)
    assert 'type="file"' not in client.get("/updates").text
    question, package = client.get("/updates/start").text, new_package(site).read_bytes()
    assert "its halt and its list of failed devices will be lost" in question

    def start(page, percent="5", content=package):
        file = io.BytesIO(content), "new.update"
        return submit(client, page, "/updates/start", percent=percent, file=file)

    assert "have changed since you looked" in start(old)
    assert "“First stage, %”: give a number" in start(question, "0")
    refused = start(question, "7", b"junk")
    assert ("“Update file”: this is not" in refused, 'value="7"' in refused) == (True, True)
    assert rollouts.progress(site.fleet)["halted"]
    assert "Began to update 5%" in start(question)
    halt_with_a_failure(site)
    assert "done already" in start(question)
    assert rollouts.progress(site.fleet)["halted"]


def test_the_api_takes_a_basis_and_a_halt_needs_none(client, site, bearer):
    def post(route):
        return client.post(f"/api/v1/update/{route}", headers=bearer)

    basis = client.get("/api/v1/update", headers=bearer).json["update"]["basis"]
    halt_with_a_failure(site)
    assert post(f"stage?percent=50&basis={basis}").status_code == 409
    assert post(f"halt?basis={basis}").json["update"]["halted"] == "It has halted itself."
    assert post("stage?percent=50").json["update"]["halted"] is None, "as scripts rely on"
    assert post(f"stage?percent=50&basis={basis}").status_code == 200


def test_failed_devices_are_named_and_can_be_listed(client, site, bearer, thermoflock):
    halt_with_a_failure(site)
    assert "&lt;b&gt;Ash&lt;/b&gt;" in client.get("/updates").text
    failed = client.get("/api/v1/update", headers=bearer).json["update"]["failed"]
    assert failed == [{"device": site.devices[0], "name": NAMES[0], "state": "went back"}]
    for text in (
        *(
            client.get(f"{path}?rollout=failed").text
            for path in ("/devices", "/export/devices.csv")
        ),
        client.get("/api/v1/devices?rollout=went back", headers=bearer).text,
        thermoflock("devices", "--rollout", "failed", "--dir", site.fleet.path).stdout,
        thermoflock("update", "status", "--dir", site.fleet.path).stdout,
    ):
        assert ("Ash" in text, "Birch" in text) == (True, False)
    stale = "update", "stage", 50, "--basis", "old", "--dir", site.fleet.path
    assert "since you looked" in thermoflock(*stale, status=2).stderr


def test_a_refused_search_is_kept_and_its_field_named(client):
    answer = client.get("/devices?search=elm&cohort=70000")
    assert answer.status_code == 400
    assert all(each in answer.text for each in ('value="elm"', 'value="70000"', "“Cohort”: give"))


def test_a_revocation_can_be_repeated_but_not_based_on_an_old_state(client, site, bearer):
    (device,) = enroll(site.fleet, [Applicant("Fir")], Limits())
    path = f"/devices/{device}/revoke"
    question = client.get(f"{path}?search=fir").text
    save_sightings(site.fleet.store, [Sighting(device, 3600, None)])
    assert "since you looked" in submit(client, question, path)
    assert len(enrolled(site.fleet)) == 4

    question, before = client.get(f"{path}?search=fir").text, actions(site)
    for _ in range(2):
        answer = submit(client, question, path)
        assert (f"Fir, number {device}, is revoked" in answer, '"fir"' in answer) == (True, True)
    assert client.delete(f"/api/v1/devices/{device}", headers=bearer).json == {"revoked": device}
    assert client.delete("/api/v1/devices/7", headers=bearer).status_code == 404
    assert (len(enrolled(site.fleet)), actions(site)) == (3, before + 1)


@pytest.mark.parametrize("role", ["viewer", "operator"])
def test_forms_are_shown_only_to_those_who_may_use_them(client, site, role, monkeypatch):
    monkeypatch.setattr("aggregator.web.access.Authentication._signed_in", lambda _: person)
    person = SimpleNamespace(name="Kim", role=role)
    pages = client.get("/updates").text + client.get("/devices").text
    offered = [each for each in ("/halt", "/stage", "/start", "/revoke") if each in pages]
    assert offered == ["/halt"] * (role == "operator")
    for path in "/updates/start", "/updates/stage", f"/devices/{site.devices[0]}/revoke":
        assert client.get(path).status_code == 403
