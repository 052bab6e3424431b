"""The real server behind a proxy, whose requests are the test's own, and its cookies."""

import re

import pytest
import requests

from aggregator.web.server import dashboard


@pytest.mark.parametrize("proxy", ["127.0.0.1", "127.0.0.2"])
def test_a_trusted_proxys_clients_have_their_own_limits_and_secure_cookies(new_console, proxy):
    console = new_console(f'dashboard.trusted_proxy = "{proxy}"', inputs=False)
    url = console.stack.enter_context(dashboard(console.service)) + "/login"

    def sign_in(client, password):
        headers = {"X-Forwarded-For": client, "X-Forwarded-Proto": "https"}
        with requests.Session() as session:
            session.trust_env = False
            page = session.get(url, headers=headers)
            headers["Cookie"] = page.headers["Set-Cookie"].partition(";")[0]
            form = {"csrf": re.search('"csrf" value="(.+?)"', page.text)[1], "password": password}
            return session.post(url, form, headers=headers, allow_redirects=False)

    assert [sign_in("192.0.2.1", "guess").status_code for _ in range(6)][-2:] == [403, 429]
    answer = sign_in("192.0.2.2", console.password)
    if proxy == "127.0.0.1":
        assert (answer.status_code, "Secure" in answer.headers["Set-Cookie"]) == (303, True)
    else:
        assert answer.status_code == 429, "anyone else's headers are ignored"


def test_signing_out_ends_the_session_and_not_only_the_cookie(console):
    client = console.browser.client
    cookie = client.get_cookie(console.app.config["SESSION_COOKIE_NAME"])
    console.browser.submit("/", "/logout")
    client.set_cookie(cookie.key, cookie.value)
    assert client.get("/").location == "/login"
