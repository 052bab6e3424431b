"""Alerts reach a person: once when raised and once when cleared."""

import ssl
from contextlib import ExitStack, closing

import pytest
from aiosmtpd.smtp import AuthResult

from aggregator.fleet.folder import FleetFolder
from aggregator.service.alerts import Alerts
from aggregator.service.alerts.notifier import Notifier
from aggregator.service.config import load_config
from hil.benches.live import FastClock
from tests.outside import Mailbox, Web


class Site:
    def __init__(self, stack, path):
        self.fleet, self.clock = FleetFolder.create(path / "fleet"), FastClock(1_800_000_000, 0, 0)
        self.web = stack.enter_context(closing(Web(self.clock)))
        self.mailbox = stack.enter_context(closing(Mailbox()))
        self.configure(
            f'alerts.webhook = "{self.web.url}/hook/s3cret-path"\n{self.mailbox.config()}'
        )
        self.restart()

    def configure(self, text):
        (self.fleet.path / "thermoflock.toml").write_text(f'version = 1\ntimezone = "UTC"\n{text}')
        self.config = load_config(self.fleet.path / "thermoflock.toml")

    def restart(self):
        self.alerts = Alerts(self.clock)
        self.notifier = Notifier(self.fleet, self.clock, self.alerts, lambda: self.config)

    def wait(self, seconds):
        """Returns all that the webhook has been told."""
        for _ in range(0, seconds, 10):
            self.clock.start_s += 10
            self.notifier.review()
            self.notifier.deliver("webhook")
            self.notifier.deliver("email")
        return [(each["id"], each["state"]) for each in self.web.posted]


@pytest.fixture
def site(tmp_path):
    with ExitStack() as stack:
        yield Site(stack, tmp_path)


def test_an_outage_that_flickers_is_reworded_and_spans_a_restart_is_told_once(site):
    site.alerts.set("blip", "Over at once.")
    site.wait(20)
    site.alerts.set("blip", None)
    for text in "It is down.", None, "It is still down.":
        site.alerts.set("broker", text)
        assert site.wait(120) == [("broker", "raised")]
    site.restart()
    site.wait(60)
    site.alerts.set("broker", "It is down.")
    site.wait(600)
    site.restart()
    assert site.wait(1000) == [("broker", "raised"), ("broker", "cleared")]
    subjects = [letter["Subject"] for letter in site.mailbox.letters]
    assert subjects == [
        "[thermoflock] Alert: It is down.",
        "[thermoflock] All clear: this has ended. It is down.",
    ]


@pytest.mark.parametrize("status", [500, 302])
def test_notices_wait_for_a_webhook_that_is_down_and_the_mail_says_so(site, status):
    site.web.faults["hook"] = status, "", {"Location": "/files/x"}
    site.alerts.set("meter", "It is silent.")
    site.wait(300)
    site.alerts.set("meter", None)
    assert site.wait(600) == []
    assert site.web.calls["hook"] < 8
    letters = [letter.get_content() for letter in site.mailbox.letters]
    assert f"cannot be sent by webhook, and are waiting: 127.0.0.1 answered {status}" in letters[1]
    assert "s3cret" not in "".join(letters)
    site.restart()
    del site.web.faults["hook"]
    assert site.wait(600) == [("meter", "raised"), ("meter", "cleared")]
    assert len(site.mailbox.letters) == 4


def test_a_refused_recipient_is_reported_and_the_others_are_not_told_twice(site):
    site.configure(site.mailbox.config().replace('to = ["', 'to = ["left@example.org", "'))
    site.mailbox.unknown.add("left@example.org")
    site.alerts.set("meter", "It is silent.")
    site.wait(100)
    site.restart()
    site.alerts.set("meter", "It is silent.")
    site.wait(600)
    assert "left@example.org (550 No such user)" in site.alerts.active()["email refused"].text
    assert ["left@" in each.get_content() for each in site.mailbox.letters] == [False, True]
    site.mailbox.unknown.clear()
    site.alerts.set("meter", None)
    site.wait(600)
    assert site.alerts.active() == {}


def test_a_files_name_stays_text_in_a_header_and_in_a_chat(site):
    text = "<!channel> a\r\nBcc: x@example.org =?utf-8?q?=0ABcc:_y@example.org?= caf\udce9 ü"
    site.alerts.set(f"file {text}", text)
    site.wait(40)
    (letter,), (posted,) = site.mailbox.letters, site.web.posted
    assert (letter["Bcc"], "\n" in letter["Subject"], "ü" in letter.get_content()) == (
        None,
        False,
        True,
    )
    assert ("<" in posted["text"], posted["message"][:10]) == (False, "<!channel>")


@pytest.mark.parametrize("security", ["starttls", "tls"])
def test_mail_goes_only_to_a_server_with_a_good_certificate(
    site, thermoflock, monkeypatch, security
):
    authority, certificate, key = site.fleet.broker_tls_files
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(certificate, key)
    options = (
        {"tls_context": context}
        if security == "starttls"
        else {"ssl_context": context, "auth_require_tls": False}
    )

    def check(server, session, envelope, mechanism, given):
        return AuthResult(success=given.password == b"right", handled=False)

    with closing(Mailbox(authenticator=check, **options)) as mailbox:
        site.configure(
            mailbox.config(f'security = "{security}"\nusername = "op"\npassword = "env:MAIL"')
        )
        command = "serve", "--test-alerts", "--dir", site.fleet.path
        assert (
            "MAIL is not set"
            in thermoflock("serve", "--check", "--dir", site.fleet.path, status=2).stderr
        )
        monkeypatch.setenv("MAIL", "wrong")
        assert "certificate" in thermoflock(*command, status=1).stderr
        monkeypatch.setenv("SSL_CERT_FILE", str(authority))
        assert "refused the user name or the password" in thermoflock(*command, status=1).stderr
        monkeypatch.setenv("MAIL", "right")
        thermoflock(*command)
        assert [letter["To"] for letter in mailbox.letters] == ["op@example.org"]
