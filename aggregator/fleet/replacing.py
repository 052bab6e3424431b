"""Replace a lost collector, or the regulation feed's certificate. The old one is shut out."""

import shutil
import tempfile
from pathlib import Path

from aggregator.errors import InputError
from aggregator.fleet.authority import new_tls_key, pem, to_text
from aggregator.fleet.certificates import reissue
from aggregator.fleet.collector_folder import (
    CERTIFICATE_FILE,
    DEVICE_KEY_FILE,
    REQUEST_FILE,
    CollectorFolder,
    read_request,
)
from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.permissions import collector_user, write_broker_settings
from aggregator.storage.audit_trail import note_command
from aggregator.storage.private_files import write_private
from aggregator.storage.transaction import Transaction


def replace_regulation_certificate(fleet: FleetFolder) -> None:
    _, certificate, key_file = fleet.regulation_tls_files
    with fleet.store.writing() as database:
        key = new_tls_key()
        write_private(
            certificate, reissue(fleet, database, "regulation", key.public_key(), certificate)
        )
        write_private(key_file, pem(key))
        database.keep(certificate, key_file)
        note_command(database, "replaced the regulation certificate")
    write_broker_settings(fleet)


def admit_successor(fleet: FleetFolder, cohort: int, request: Path) -> Path:
    """For a collector that another party has set up. Returns the file of its certificate."""
    _devices_of(fleet, cohort)
    certificate = fleet.collector_path(cohort) / CERTIFICATE_FILE
    with fleet.store.writing() as database:
        write_private(certificate, _succeed(fleet, database, cohort, request))
        database.keep(certificate)
    write_broker_settings(fleet)
    return certificate


def replace_own_collector(fleet: FleetFolder, cohort: int, *, new_keys: bool) -> list[int]:
    """Returns the devices whose boards need their new `collector-key.json`.

    Unless `new_keys` is set, every device keeps the keys that its folder still has.
    """
    path, keys = fleet.collector_path(cohort), fleet.path / "devices"
    path.parent.mkdir(mode=0o700, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as scratch,
        fleet.store.writing() as database,
    ):
        devices = _devices_of(fleet, cohort)
        new = CollectorFolder.create(
            Path(scratch), fleet.identity, cohort, fleet.identity.min_cohort
        )
        rekeyed = new.inherit([] if new_keys else devices, keys) or devices * new_keys
        write_private(new.tls_files[1], _succeed(fleet, database, cohort, new.path / REQUEST_FILE))
        new.replace_roster(devices)
        # The old keys go last, so that a failure before this loses none.
        shutil.copytree(new.path, path, dirs_exist_ok=True)
        CollectorFolder(path).enroll(rekeyed, keys)
        issued = (fleet.device_path(device) / DEVICE_KEY_FILE for device in rekeyed)
        database.keep(*path.glob("*.json"), *path.glob("*.pem"), *issued)
    write_broker_settings(fleet)
    return rekeyed


def _devices_of(fleet: FleetFolder, cohort: int) -> list[int]:
    if cohort not in (cohorts := fleet.cohorts()):
        known = ", ".join(map(str, cohorts)) or "none"
        raise InputError(f"there is no cohort {cohort}. The fleet has: {known}.")
    return cohorts[cohort].devices


def _succeed(fleet: FleetFolder, database: Transaction, cohort: int, request: Path) -> str:
    asked_for, signer, tls_key = read_request(request, fleet.identity.fleet)
    if asked_for != cohort:
        raise InputError(f"{request}: this collector was set up for cohort {asked_for}.")
    update = "UPDATE cohorts SET collector_key = ? WHERE cohort = ?"
    database.execute(update, (to_text(signer), cohort))
    note_command(database, f"replaced the collector of cohort {cohort}")
    old = fleet.collector_path(cohort) / CERTIFICATE_FILE
    return reissue(fleet, database, collector_user(cohort), tls_key, old)
