"""Replace a lost collector, or the regulation feed's certificate. The old one is shut out."""

import shutil
from pathlib import Path

from aggregator.errors import InputError
from aggregator.fleet.authority import new_tls_key, pem, to_text
from aggregator.fleet.certificates import reissue
from aggregator.fleet.collector_folder import (
    CERTIFICATE_FILE,
    REQUEST_FILE,
    CollectorFolder,
    read_request,
)
from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.permissions import collector_user
from aggregator.fleet.policy_file import POLICY_FILE
from aggregator.fleet.staging import changing
from aggregator.fleet.update_keys import UPDATE_KEY_FILE
from aggregator.storage.audit_trail import note_command
from aggregator.storage.private_files import write_private
from aggregator.storage.transaction import Transaction


def replace_regulation_certificate(fleet: FleetFolder) -> None:
    _, certificate, key_file = fleet.regulation_tls_files
    with changing(fleet) as change:
        key = new_tls_key()
        issued = reissue(fleet, change.database, "regulation", key.public_key(), certificate)
        write_private(change.staged(certificate), issued)
        write_private(change.staged(key_file), pem(key))
        note_command(change.database, "replaced the regulation certificate")


def admit_successor(fleet: FleetFolder, cohort: int, request: Path) -> Path:
    """For a collector that another party has set up. Returns the file of its certificate."""
    _devices_of(fleet, cohort)
    certificate = fleet.collector_path(cohort) / CERTIFICATE_FILE
    with changing(fleet) as change:
        write_private(change.staged(certificate), _succeed(fleet, change.database, cohort, request))
    return certificate


def replace_own_collector(fleet: FleetFolder, cohort: int, *, new_keys: bool) -> list[int]:
    """Returns the devices whose boards need their new `collector-key.json`.

    Unless `new_keys` is set, every device keeps the keys that its folder still has.
    """
    path, keys = fleet.collector_path(cohort), fleet.path / "devices"
    with changing(fleet) as change:
        devices = _devices_of(fleet, cohort)
        new = CollectorFolder.create(
            change.staged(path), fleet.identity, cohort, fleet.identity.min_cohort
        )
        # Devices' key files carry a part of each.
        for name in POLICY_FILE, UPDATE_KEY_FILE:
            if (path / name).exists():
                shutil.copy(path / name, new.path)
        rekeyed = new.inherit([] if new_keys else devices, keys) or devices * new_keys
        certificate = _succeed(fleet, change.database, cohort, new.path / REQUEST_FILE)
        write_private(new.tls_files[1], certificate)
        new.replace_roster(devices)
        new.issue_keys(rekeyed, change.staged(keys))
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
