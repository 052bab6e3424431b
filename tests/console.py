"""A service whose rounds and clock a test moves, with a signed-in browser and a script at it.

Its 1,000 homes are sums, with no broker between. It uses only names that release 62bcd80 has, so
its tests can be seen to fail there.
"""

import html
import re
from html.parser import HTMLParser

import numpy as np

from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.passwords import Access
from aggregator.models.clock import Clock
from aggregator.mqtt.processes import free_port
from aggregator.service.loop import Service
from aggregator.service.setting_up import set_up_service
from aggregator.tally.rounds import CohortSum
from aggregator.web.app import make_app
from hil.cli.demo_serve import write_inputs
from shared.programs import DEMAND, POWER
from shared.wire import UNITS
from tests.served import DAY

NOON_S = DAY.start_s + 36 * 3600
TODAY = DAY.local(NOON_S).date()
HOMES = 1000


class Still(Clock):
    time_s, step_s = NOON_S, 0

    def now_s(self):
        return self.time_s + self.step_s

    def steady_s(self):
        return self.time_s


def at(clock):
    return f"{TODAY}T{clock}"


def words(answer):
    return " ".join(html.unescape(re.sub("<.*?>", " ", answer.text, flags=re.DOTALL)).split())


class _Inputs(HTMLParser):
    """The values that a browser would send for the inputs of each form, by its action."""

    def __init__(self, text, path):
        super().__init__()
        self.forms, self._path, self._open, self._outside = {}, path, {}, {}
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        if tag == "form":
            self._open = self._outside.get(given.get("id"), {})
            self.forms.setdefault(given.get("action", self._path), self._open)
        elif tag == "input" and "name" in given:
            form = self._outside.setdefault(given["form"], {}) if "form" in given else self._open
            form[given["name"]] = given.get("value") or ""


def form_in(answer, action):
    return _Inputs(answer.text, answer.request.path).forms[action]


class Browser:
    def __init__(self, app, address="127.0.0.1"):
        self.client = app.test_client()
        self.client.environ_base["REMOTE_ADDR"] = address

    def get(self, path):
        return self.client.get(path, follow_redirects=True)

    def form(self, path, action=None):
        return form_in(self.get(path), action or path)

    def post(self, action, form, **typed):
        return self.client.post(action, data=form | typed, follow_redirects=True)

    def submit(self, path, action=None, **typed):
        return self.post(action or path, self.form(path, action), **typed)

    def sign_in(self, password, name=""):
        return self.submit("/login", password=password, name=name)


class Console:
    def __init__(self, stack, path, config="", inputs=True):
        self.stack, self.clock = stack, Still()
        self.fleet = FleetFolder.create(path / "fleet", port=free_port())
        self.password = set_up_service(self.fleet, "America/Chicago").read_text()
        (self.fleet.path / "thermoflock.toml").write_text(
            f'version = 1\ntimezone = "America/Chicago"\ndashboard.port = 0\n{config}'
        )
        self._bearer = {"Authorization": f"Bearer {Access(self.fleet).new_token('tests')}"}
        self.service = stack.enter_context(Service(self.fleet, self.clock))
        if inputs:
            for kind in "prices", "forecast":
                (path / "inbox" / kind).mkdir(parents=True)
            write_inputs(DAY, path)
            for file in sorted((path / "inbox").glob("*/*")):
                self.service.feeds.ingest(file.parent.name, file, "tests")
        self.app, self.reporting = make_app(self.service), True
        self.browser = Browser(self.app)
        self.browser.sign_in(self.password)
        self._script = Browser(self.app, "127.0.0.2").client

    def api(self, path, body=None, method=None, status=None):
        method = method or ("GET" if body is None else "POST")
        answer = self._script.open(
            f"/api/v1/{path}", method=method, json=body, headers=self._bearer
        )
        assert answer.status_code == status if status else answer.status_code < 300, answer.text
        return answer.json if answer.is_json else answer.text

    def run(self, rounds=4, step_s=10):
        """Each home draws 3 kW, and bids for that at any price."""
        exchange, signals = self.service.supervisor.exchange, []
        exchange.connection.online.wait(30)
        exchange.sizes, exchange.broadcast = {1: HOMES}, signals.extend
        exchange.unmasker.attendance.present = lambda: {1: HOMES}
        exchange.gather = lambda _: [self._answer(signals[-1])]
        for _ in range(rounds):
            self.clock.time_s += step_s
            self.service._run_round(self.clock.now_s())
        self.service._watch_over()

    def _answer(self, signal):
        if not self.reporting:
            return CohortSum(1, 3, None)
        sums = [
            [0] * (field.slots - 1) + [3 * HOMES * UNITS * (field.kind in (POWER, DEMAND))]
            for field in signal.fields
        ]
        return CohortSum(1, HOMES, np.concatenate(sums).astype(np.int64))
