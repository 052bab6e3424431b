"""A command is killed at each of its steps, and the fleet is whole when it is next opened."""

import json
import shutil
from contextlib import closing
from functools import cache

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from aggregator.cli.folder import open_fleet
from aggregator.errors import InputError
from aggregator.fleet import backups, folder
from aggregator.fleet.collector_folder import CollectorFolder, read_request
from aggregator.fleet.enrolment import Applicant, Limits, enroll, enrolled
from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.replacing import replace_own_collector
from aggregator.models.clock import Clock
from aggregator.mqtt.processes import free_port
from aggregator.service.alerts import Alerts
from aggregator.service.config import Config
from aggregator.service.supervisor import Supervisor
from device.credentials import Credentials
from tests.promises.conftest import release  # noqa: F401
from tests.promises.versions import TODAY

KILL_AT_EACH_STEP = """
import itertools, os, shutil, signal, sys
from pathlib import Path
from aggregator.fleet import backups, replacing
from aggregator.fleet.collector_folder import CollectorFolder
from aggregator.fleet.enrolment import *
from aggregator.fleet.folder import FleetFolder

root, command, split = Path(sys.argv[1]), sys.argv[2], sys.argv[3] == "True"
site = root / "site"
fleet = FleetFolder.create(site / "fleet", split=split)
for cohort in (1, 2) * split:
    theirs = CollectorFolder.create(root / str(cohort), fleet.identity, cohort, 20)
    admit_collector(fleet, theirs.path / "request.json")
enroll(fleet, [Applicant("a"), Applicant("b")], Limits())
backups.back_up(fleet, root / "backup")
site.rename(root / "before")
for step in itertools.count():
    shutil.copytree(root / "before", site)
    if not (child := os.fork()):
        steps = itertools.count()
        sys.addaudithook(
            lambda event, _: event in ("os.rename", "shutil.rmtree", "shutil.copyfile")
            and next(steps) == step
            and os.kill(os.getpid(), signal.SIGKILL)
        )
        exec(command)
        os._exit(0)
    status = os.waitpid(child, 0)[1]
    site.rename(root / f"step-{step:03}")
    if status != signal.SIGKILL:
        sys.exit(bool(status))
"""
ENROLL = 'enroll(fleet, [Applicant("c", 1), Applicant("d", 2)], Limits())'
REVOKE = 'revoke(fleet, ["a", "b"])'


@pytest.fixture(autouse=True)
def quick_keys(monkeypatch):
    """Checking the RSA key is most of the time that opening a fleet takes."""
    monkeypatch.setattr(folder, "private_key_from", cache(folder.private_key_from))


def killed(version, root, command, split=False):
    """The fleet's folder after a kill at each step, and last after none."""
    version.python(KILL_AT_EACH_STEP, root, command, split)
    return sorted(root.glob("step-*/fleet"))


def whole(fleet):
    """Checks that every file agrees with the store. Returns the names of the devices."""
    listed, acl = enrolled(fleet), (fleet.path / "broker/mosquitto.acl").read_text()
    numbers = {device for device, _, _ in listed}
    assert {int(path.name) for path in fleet.path.glob("devices/*")} == numbers
    assert {int(rest.split()[0]) for rest in acl.split("user device-")[1:]} == numbers
    for cohort, (key, devices) in {} if fleet.identity.split else fleet.cohorts().items():
        collector = CollectorFolder(fleet.collector_path(cohort))
        assert collector.roster() == set(devices)
        assert read_request(collector.path / "request.json", fleet.identity.fleet)[1] == key
        assert_permitted(collector.tls_files, acl)
        collector.enroll(devices, issued := fleet.path.with_name("issued"))
        for device in devices:
            keys = json.loads((issued / str(device) / "collector-key.json").read_text())
            assert Credentials(str(fleet.device_path(device))).mac_key.hex() == keys["mac_key"]
    assert_permitted(fleet.regulation_tls_files, acl)
    assert not list(fleet.path.glob(".staged*"))
    return "".join(name for _, name, _ in listed)


def assert_permitted(tls_files, acl):
    certificate = x509.load_pem_x509_certificate(tls_files[1].read_bytes())
    key = load_pem_private_key(tls_files[2].read_bytes(), None)
    assert certificate.public_key() == key.public_key()
    assert f"user {certificate.subject.rfc4514_string().removeprefix('CN=')}\n" in acl


def repairs(fleet):
    with fleet.store.reading() as database:
        return [row[0] for row in database.execute("SELECT action FROM actions WHERE who='repair'")]


@pytest.mark.long
@pytest.mark.parametrize(
    ("command", "split", "outcomes"),
    [
        (ENROLL, False, {"ab", "abcd"}),
        (ENROLL, True, {"ab", "abcd"}),
        (REVOKE, False, {"ab", ""}),
        ("replacing.replace_own_collector(fleet, 1, new_keys=True)", False, {"ab"}),
        ("replacing.replace_regulation_certificate(fleet)", False, {"ab"}),
    ],
    ids=["enroll", "enroll split", "revoke", "replace collector", "replace regulation"],
)
def test_a_killed_command_does_all_or_nothing(tmp_path, command, split, outcomes):
    fleets = list(map(open_fleet, killed(TODAY, tmp_path, command, split)))
    assert set(map(whole, fleets)) == outcomes
    told = [repairs(fleet) for fleet in fleets]
    assert (told[0][0][:9], told[-2][0][:8], told[-1]) == ("discarded", "finished", [])
    for fleet in fleets[0], fleets[-2]:
        before = whole(fleet)
        backups.restore(tmp_path / "backup", fleet.path)
        assert whole(open_fleet(fleet.path)) == before, "the log of changes has the same"


@pytest.mark.long
@pytest.mark.parametrize("release", ["62bcd80"], indirect=True)
def test_what_the_release_left_half_done_is_repaired(tmp_path, release):  # noqa: F811
    paths = killed(release, tmp_path, f"{ENROLL}; {REVOKE}")
    # The first step after the rows were stored: no new device has its collector's key.
    stored = next(path for path in paths if len(enrolled(FleetFolder(path))) == 4)
    served = FleetFolder(shutil.copytree(stored.parent, tmp_path / "served") / "fleet")
    with supervising(served):
        assert whole(served) == "abcd"
    assert "missing collector's keys of cohort 2 (1)" in repairs(served)[0]
    backups.restore(tmp_path / "backup", served.path)
    assert len(list(served.path.glob("devices/*/collector-key.json"))) == 4

    assert {whole(open_fleet(path)) for path in paths} == {"ab", "abcd", "cd"}
    assert len(repairs(open_fleet(stored))) == 1
    assert not repairs(open_fleet(paths[-1]))
    assert list(tmp_path.glob("step-*/fleet/not-enrolled/*/credentials.json"))


def supervising(fleet):
    """With the operator's own broker, which is away."""
    broker = {"addresses": [f"127.0.0.1:{free_port()}"]}
    config = Config.model_validate({"version": 1, "timezone": "UTC", "broker": broker})
    return closing(Supervisor(fleet, config, Clock(), Alerts(Clock())))


def fail_to_finish_enrolling(fleet, name, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("aggregator.fleet.permissions._update", full)
        patch.setattr("shutil.move", full)
        with pytest.raises(OSError, match="No space"):
            enroll(fleet, [Applicant(name)], Limits())


def test_a_running_service_or_a_backup_finishes_a_change_that_failed(tmp_path, monkeypatch):
    fleet = FleetFolder.create(tmp_path / "fleet")
    with supervising(fleet) as supervisor:
        fail_to_finish_enrolling(fleet, "a", monkeypatch)
        supervisor.tend()
        assert (whole(fleet), list(supervisor.collectors)) == ("a", [1])
    fail_to_finish_enrolling(fleet, "b", monkeypatch)
    backups.back_up(fleet, tmp_path / "backup")
    assert whole(FleetFolder(tmp_path / "backup", logged=False)) == "ab"


def test_a_collector_whose_replacement_was_never_stored_is_named(tmp_path):
    fleet = FleetFolder.create(tmp_path / "fleet")
    enroll(fleet, [Applicant("a")], Limits())
    copy = FleetFolder(shutil.copytree(fleet.path, tmp_path / "copy"))
    replace_own_collector(copy, 1, new_keys=False)
    shutil.copytree(copy.collector_path(1), fleet.collector_path(1), dirs_exist_ok=True)
    with supervising(fleet) as supervisor:
        assert "thermoflock replace collector 1" in supervisor.troubles.get(1, "")


def test_nobody_is_enrolled_while_the_collectors_folder_is_missing(tmp_path):
    fleet = FleetFolder.create(tmp_path / "fleet")
    enroll(fleet, [Applicant("a")], Limits())
    fleet.collector_path(1).rename(tmp_path / "away")
    with pytest.raises(InputError, match="not a collector's folder"):
        enroll(fleet, [Applicant("b")], Limits())
    (tmp_path / "away").rename(fleet.collector_path(1))
    assert whole(fleet) == "a"


def test_keys_that_were_deleted_on_purpose_are_not_written_again(tmp_path):
    fleet = FleetFolder.create(tmp_path / "fleet")
    (device,) = enroll(fleet, [Applicant("a")], Limits())
    shutil.rmtree(fleet.device_path(device))
    assert (repairs(open_fleet(fleet.path)), fleet.device_path(device).exists()) == ([], False)


def test_an_old_store_is_not_repaired_while_its_log_is_away(tmp_path):
    fleet = FleetFolder.create(tmp_path / "fleet")
    fleet.start_log()
    enroll(fleet, [Applicant("a")], Limits())
    shutil.copy(fleet.store.path, tmp_path / "old.db")
    enroll(fleet, [Applicant("b")], Limits())
    shutil.copy(tmp_path / "old.db", fleet.store.path)
    changes = fleet.log.path.parent
    changes.rename(tmp_path / "away")
    assert repairs(open_fleet(fleet.path)) == []
    (tmp_path / "away").rename(changes)
    assert whole(open_fleet(fleet.path)) == "ab"
