"""Sign-in through a real provider, in a real browser. The provider is another site."""

import re
import subprocess
from pathlib import Path

import pytest

from aggregator.errors import InputError
from aggregator.fleet.accounts import Accounts
from aggregator.inputs.documents import checked
from aggregator.mqtt.processes import free_port, start_child, stop_child
from aggregator.service.config import Dashboard
from aggregator.web.server import dashboard
from tests.brokers import eventually, listening


@pytest.mark.long
def test_only_the_person_who_has_an_account_gets_in(new_console, page, openid_provider, tmp_path):
    port, secret = free_port(), tmp_path / "secret"
    console = new_console(
        f'dashboard.openid = {{issuer = "http://localhost:{port}", client_id = "thermoflock", '
        f'client_secret = "file:{secret}"}}',
        inputs=False,
    )
    url = console.stack.enter_context(dashboard(console.service))
    Accounts(console.fleet).add("op@example.org", "operator", None, "tests")
    # The provider's pages ask for a font from elsewhere.
    page.route(re.compile("^https://"), lambda route: route.abort())

    def begin():
        page.context.clear_cookies()
        page.goto(url)
        page.get_by_role("link", name="through your organisation").click()

    def sign_in(login):
        begin()
        page.fill("[name=login]", login)
        page.fill("[name=password]", "any")
        page.click("button")
        page.click("button:text('Continue')")
        page.wait_for_url(f"{url}/**")
        return page.inner_text("main")

    begin()
    assert "could not be reached" in page.inner_text(".alert")
    script = Path(__file__).with_name("provider.mjs")
    command = ["node", script, openid_provider, str(port), f"{url}/login/openid/finish"]
    provider = start_child(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    console.stack.callback(stop_child, provider)
    eventually(lambda: listening(port))

    secret.write_text("a wrong secret")
    assert "not completed (invalid_client)" in sign_in("op")
    secret.write_text("the secret")
    assert "stranger@example.org has no account here" in sign_in("stranger")
    assert "has not verified the address" in sign_in("unverified!op")
    page.goto(f"{url}/login/openid/finish?code=any&state=made-up")
    assert "not completed (mismatching_state)" in page.inner_text(".alert")
    assert console.browser.sign_in("", "op@example.org").status_code == 403

    assert "op@example.org" in sign_in("op")
    page.click("text=Release the fleet")
    page.click("text=Release it")
    assert console.api("actions")["actions"][0]["who"] == "op@example.org"
    assert "belongs to another person" in sign_in("namesake!op")
    assert page.url == f"{url}/login"


def test_a_provider_beyond_loopback_needs_https():
    openid = {"issuer": "http://id.example.org", "client_id": "a", "client_secret": "b"}
    with pytest.raises(InputError, match=r"openid.issuer: give an address that begins with https"):
        checked(Dashboard, {"openid": openid})
