import shutil
from types import SimpleNamespace

import pytest

from aggregator.fleet.feeder_sizes import Layout
from aggregator.fleet.folder import FleetFolder
from aggregator.mqtt.processes import free_port
from aggregator.service.alerts import Alerts
from aggregator.service.config import Config
from aggregator.service.events import Events
from aggregator.service.feeds import Feeds
from aggregator.service.openadr.ven import Ven
from aggregator.service.orders import Orders
from tests.device.rig import MONDAY_S


class Fleet:
    """The VEN with a real store, the test's own clock, and an offer of 500 kW or 1,250 kWh."""

    def __init__(self, path):
        self.folder, self.time_s = FleetFolder(path), MONDAY_S
        self.layout = Layout()

    def start(self, settings, currency=None, feeders=None, **more):
        """Also a restart."""
        given = {"version": 1, "timezone": "UTC", "openadr": settings and settings | more}
        given |= {"market": {"currency": currency}, "feeders": feeders or {}}
        config, store = Config.model_validate(given), self.folder.store
        self.feeds, self.orders = Feeds(store, config, self), Orders(store, config, self)
        self.events, self.alerts = Events(store, self, config.zone), Alerts(self)
        self.offers = SimpleNamespace(kw=lambda from_s, to_s: min(500.0, 4500e3 / (to_s - from_s)))
        parts = self.alerts, self.feeds, self.orders, self.events, lambda *_: self.offers
        self.ven = Ven(self.folder, self, *parts, lambda: self.layout)

    def now_s(self):
        return self.time_s

    steady_s = now_s

    def run(self, seconds=60, step_s=30):
        """The fleet draws a kW for each period since Monday began."""
        for _ in range(seconds // step_s):
            with self.folder.store.writing_unlogged() as database:
                row = self.time_s // 300 * 300, (self.time_s - MONDAY_S) // 300
                database.execute(
                    "INSERT OR IGNORE INTO periods (start_s, program, homes, power_kw)"
                    " VALUES (?, 'track', 1, ?)",
                    row,
                )
            self.time_s += step_s
            self.ven.do()

    def sheds(self):
        """The events that stand, in hours since Monday began."""
        events = (each.event for each in self.events.pending())
        return sorted((*((s - MONDAY_S) / 3600 for s in e[1:3]), e.shed_kw) for e in events)

    def alert(self, name="openadr"):
        return name in self.alerts.active() and self.alerts.active()[name].text


@pytest.fixture(scope="session")
def new_folder(tmp_path_factory):
    """Making its keys takes longer than most of these tests."""
    return FleetFolder.create(tmp_path_factory.mktemp("openadr") / "fleet", port=free_port()).path


@pytest.fixture
def fleet(tmp_path, new_folder):
    return Fleet(shutil.copytree(new_folder, tmp_path / "fleet"))
