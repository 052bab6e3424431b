"""A lost collector and the regulation certificate are replaced, and the old ones shut out."""

import shutil
from contextlib import ExitStack, closing
from functools import partial

import pytest

from aggregator.fleet.collector_folder import CollectorFolder
from aggregator.fleet.folder import FleetFolder
from aggregator.mqtt.broker import EmbeddedBroker
from aggregator.mqtt.connection import Connection
from aggregator.mqtt.exchange import Exchange
from shared import topics
from tests.brokers import Mosquitto, eventually
from tests.cohorts import NOW, QUIET, UPTIME, Cohort, make_fleet, make_signal


def tallied_kw(cohort):
    cohort.folder = CollectorFolder(cohort.folder.path)
    cohort.collector = cohort.folder.collector()
    cohort.unmasker.set_cohort(1, *cohort.fleet.cohorts()[1])
    for thermostat in cohort.thermostats:
        thermostat.running = 1
    sums = cohort.round(make_signal(NOW, micro_epsilon=QUIET, bound=200)).sums
    return None if sums is None else sums[0] / 100


def test_a_lost_collector_is_replaced_without_a_visit_and_that_outlasts_a_restore(
    tmp_path, thermoflock
):
    cohort = Cohort(tmp_path / "fleet", 22)
    folder, old = ("--dir", cohort.fleet.path), cohort.collector
    thermoflock("backup", *folder, "--out", tmp_path / "backup")
    shutil.rmtree(cohort.folder.path)
    (cohort.fleet.device_path(cohort.devices[0]) / "collector-key.json").unlink()
    (listed,) = thermoflock("replace", "collector", 1, *folder).stdout.splitlines()[1:]
    assert listed.startswith(f"{cohort.devices[0]},home 0,")
    thermoflock("restore", tmp_path / "backup", *folder)
    assert tallied_kw(cohort) == 21, "all but the one whose key was lost too"
    cohort.restart()
    assert tallied_kw(cohort) == 22

    message = cohort.unmasker.sign(make_signal(NOW + 10))
    old.open(message, False, NOW + 10, UPTIME)
    assert cohort.unmasker.unmask(1, old.release()) is None
    assert cohort.unmasker.take_refusals() == {1: "signature"}


def test_a_stolen_collector_gets_new_keys_for_every_board(tmp_path, thermoflock):
    cohort = Cohort(tmp_path / "fleet", 20)
    command = "replace", "collector", 1, "--dir", cohort.fleet.path
    assert "Every device keeps its key" in thermoflock(*command).stdout
    assert len(thermoflock(*command, "--new-keys").stdout.splitlines()) == 21
    assert tallied_kw(cohort) is None
    cohort.restart()
    assert tallied_kw(cohort) == 20
    assert "no cohort 9" in thermoflock("replace", "collector", 9, *command[3:], status=2).stderr


def test_in_a_split_fleet_the_other_party_sets_up_the_successor(tmp_path, thermoflock):
    fleet = FleetFolder.create(tmp_path / "fleet", split=True)
    first, second, other = (
        CollectorFolder.create(tmp_path / name, fleet.identity, cohort, 20)
        for name, cohort in (("a", 1), ("b", 1), ("c", 2))
    )
    thermoflock("enroll", "--collector", first.path / "request.json", "--dir", fleet.path)
    before, command = (
        fleet.cohorts()[1].collector_key,
        ("replace", "collector", 1, "--dir", fleet.path),
    )
    assert "--request" in thermoflock(*command, status=2).stderr
    assert (
        "for cohort 2"
        in thermoflock(*command, "--request", other.path / "request.json", status=2).stderr
    )
    thermoflock(*command, "--request", second.path / "request.json")
    assert fleet.cohorts()[1].collector_key != before
    assert "user collector-1\n" not in (fleet.path / "broker/mosquitto.acl").read_text()


@pytest.mark.parametrize("broker", ["embedded", "mosquitto"])
def test_only_the_new_regulation_certificate_is_heard(tmp_path, thermoflock, request, broker):
    fleet, _ = make_fleet(tmp_path / "fleet", 1)
    start = (
        EmbeddedBroker
        if broker == "embedded"
        else partial(Mosquitto, request.getfixturevalue(broker))
    )
    stolen = shutil.copytree(fleet.path / "tls", tmp_path / "stolen")
    address, heard = [("127.0.0.1", fleet.identity.port)], []
    with ExitStack() as stack:
        running = stack.enter_context(closing(start(fleet)))
        exchange = stack.enter_context(closing(Exchange(fleet, address)))
        exchange.on_regulation = lambda message, _: heard.append(message)

        def feed(folder):
            files = tuple(folder / path.name for path in fleet.regulation_tls_files)
            return stack.enter_context(closing(Connection(address, files, [], print)))

        old = feed(stolen)
        eventually(lambda: old.publish(topics.REGULATION, b"before") or heard)
        thermoflock("replace", "regulation", "--dir", fleet.path)
        running.reload()
        new = feed(fleet.path / "tls")
        eventually(lambda: new.publish(topics.REGULATION, b"new") or b"new" in heard)
        for _ in range(10):
            old.publish(topics.REGULATION, b"old")
            count = len(heard)
            eventually(lambda: new.publish(topics.REGULATION, b"new") or len(heard) > count)  # noqa: B023
        assert b"old" not in heard


def test_the_service_is_let_in_by_a_broker_that_has_the_released_permissions(tmp_path):
    fleet, _ = make_fleet(tmp_path / "fleet", 1)
    with closing(EmbeddedBroker(fleet)) as broker:
        users = fleet.path / "broker/nats-users.conf"
        users.write_text(users.read_text().replace(', "thermoflock.1.*.hello.*"', ""))
        broker.reload()

        def refused_but_online():
            with closing(Exchange(fleet, [("127.0.0.1", fleet.identity.port)])) as exchange:
                exchange.connection.wait(5)
            return broker.refused["broker forbidden read"]

        eventually(refused_but_online)
