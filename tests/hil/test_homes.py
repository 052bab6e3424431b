"""`thermoflock homes` and `demo --serve`, run in this process."""

import socket
import struct
import time
from contextlib import closing
from types import SimpleNamespace
from urllib.request import urlopen

import pytest
from click.testing import CliRunner

from aggregator.fleet.enrolment import Applicant, Limits, enroll, enrolled
from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.update_package import Package
from aggregator.models.series import Weather
from aggregator.mqtt.broker import EmbeddedBroker
from aggregator.mqtt.exchange import Exchange
from aggregator.mqtt.processes import free_port
from aggregator.service.loop import Service
from hil.benches.live import LiveFleet
from hil.cli import demo, demo_serve, homes
from shared import topics, update_wire
from tests.brokers import eventually
from tests.cohorts import make_signal
from tests.device.updating import signing_key


@pytest.fixture
def fleet(tmp_path):
    fleet = FleetFolder.create(tmp_path / "fleet", port=free_port())
    (fleet.path / "thermoflock.toml").write_text('version = 1\ntimezone = "UTC"')
    return fleet


@pytest.fixture
def run_homes(fleet, monkeypatch):
    """Run the command, and stop it as by Ctrl-C once `meanwhile` has returned."""
    cool = SimpleNamespace(at=lambda _: 0.0)
    monkeypatch.setattr(homes, "_first_weather", lambda _: Weather(cool, cool))
    monkeypatch.setattr(homes, "_WARM_UP_S", 10)

    def run(*arguments, meanwhile):
        def sleep(_):
            meanwhile()
            raise KeyboardInterrupt

        clock = SimpleNamespace(time=time.time, monotonic=time.monotonic, sleep=sleep)
        monkeypatch.setattr(homes, "time", clock)
        homes.homes.main([*arguments, "--dir", str(fleet.path)], standalone_mode=False)

    return run


def test_two_runs_share_a_fleet_and_only_a_dead_ones_homes_are_revoked(
    fleet, run_homes, monkeypatch
):
    def look():
        seen.append([(name, cohort) for _, name, cohort in enrolled(fleet)])

    def second():
        run_homes("1", "--cohort", "2", meanwhile=look)
        look()

    seen, dead = [], ["simulated 001", "simulated 3-001"]
    monkeypatch.setattr(LiveFleet, "start", lambda *_: None)
    enroll(fleet, list(map(Applicant, dead)), Limits(), {n: {"simulated": "yes"} for n in dead})
    run_homes("2", meanwhile=second)
    look()
    first = [("simulated 001", 1), ("simulated 002", 1)]
    assert seen == [[*first, ("simulated 2-001", 2)], first, []]


@pytest.mark.long
@pytest.mark.parametrize("older", [[], ["--firmware", "0.0.1"]], ids=["today's", "older"])
def test_simulated_homes_take_a_signed_update_and_report_its_version(fleet, run_homes, older):
    signer, states, versions = signing_key(fleet), [], []
    package = Package(signer.fleet, (0, 0, 2) if older else (9, 0, 0), bytes(1300))

    def rehearse():
        ((device, _, _),) = enrolled(fleet)
        address, topic = [("127.0.0.1", fleet.identity.port)], topics.update(1, device)

        def on_progress(_cohort, _device, message):
            state, _, offset = struct.unpack(update_wire.HEAD, message)[2:]
            states.append(state)
            if state == update_wire.FETCHING:
                exchange.connection.publish(topic, package.chunk(offset))

        def reported():
            versions.extend(each.firmware for each in exchange.unmasker.attendance.take_unsaved())
            return package.version in versions

        with closing(EmbeddedBroker(fleet)), closing(Exchange(fleet, address)) as exchange:
            exchange.on_progress = on_progress
            exchange.connection.wait()
            # A hello is dated by the last round.
            exchange.broadcast([make_signal(int(time.time()))])
            forged = package.offer(1) + bytes(256)
            eventually(lambda: exchange.connection.publish(topic, forged) or states, 20)
            assert set(states) == {update_wire.NOT_SIGNED}
            exchange.connection.publish(topic, package.signed_by(signer).offer(1))
            eventually(reported, 20)

    run_homes("1", *older, meanwhile=rehearse)
    assert states[-4:] == [*[update_wire.FETCHING] * 3, update_wire.READY]


def test_the_demo_serves_on_the_port_that_is_given(monkeypatch):
    def visit(_service):
        with urlopen(f"http://127.0.0.1:{port}/login") as answer:
            pages.append(answer.read())

    port, pages = free_port(), []
    monkeypatch.setattr(demo_serve, "_HOMES", 1)
    monkeypatch.setattr(demo_serve, "_DAYS", 2)
    monkeypatch.setattr(demo_serve, "log_as_json", lambda verbose: None)
    monkeypatch.setattr(LiveFleet, "warm_up", lambda *_: None)
    monkeypatch.setattr(LiveFleet, "start", lambda *_: None)
    monkeypatch.setattr(Service, "run", visit)
    command = ["--serve", "--port", str(port)]
    with socket.create_server(("127.0.0.1", port)):
        assert "already in use" in str(CliRunner().invoke(demo.demo, command).exception)
    assert "needs --serve" in CliRunner().invoke(demo.demo, command[1:]).output
    CliRunner().invoke(demo.demo, command, catch_exceptions=False)
    assert b"Password" in pages[0]
