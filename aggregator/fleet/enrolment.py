"""Let collectors and devices into a fleet, and shut devices out."""

import shutil
import time
from base64 import b64encode
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from random import SystemRandom
from typing import NamedTuple

from aggregator.errors import InputError
from aggregator.fleet.authority import certificate_from, new_tls_key, pem, to_text
from aggregator.fleet.certificates import present_names, revoke_serials
from aggregator.fleet.collector_folder import (
    CERTIFICATE_FILE,
    DEVICE_KEY_FILE,
    REQUEST_FILE,
    CollectorFolder,
    is_collector,
    read_request,
)
from aggregator.fleet.device_list import set_details
from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.permissions import collector_user, device_user, write_broker_settings
from aggregator.storage.audit_trail import note_action, note_command
from aggregator.storage.private_files import reading_document, write_document, write_private
from aggregator.storage.transaction import Transaction
from aggregator.tally.keys import derive_key
from aggregator.tally.quorum import MAX_COHORT
from shared.wire import MICRO, SIGNATURE_BYTES

CREDENTIALS_FILE = "credentials.json"
LONGEST_NAME = 100


class Applicant(NamedTuple):
    name: str
    cohort: int = 1


class Limits(NamedTuple):
    """The weakest privacy that a device will agree to."""

    epsilon: float = 1.0
    quorum: int = MAX_COHORT


def admit_collector(fleet: FleetFolder, request: Path) -> Path:
    """Register a cohort's collector, and return the file of its certificate."""
    with fleet.store.writing() as database:
        certificate = _admit(fleet, database, request)
        note_command(database, f"admitted the collector of cohort {certificate.parent.name}")
    write_broker_settings(fleet)
    return certificate


def enroll(
    fleet: FleetFolder,
    applicants: Sequence[Applicant],
    limits: Limits,
    details: Mapping[str, Mapping[str, str]] | None = None,
) -> list[int]:
    """Enrol all of the applicants or none. Returns their numbers; see `fleet.device_path`.

    `details` has the operator's own columns, by the device's name.
    """
    _check_names(applicants)
    with fleet.store.writing() as database:
        taken = {name for (name,) in database.execute(_ACTIVE.format("name"))}
        for name, _ in applicants:
            if name in taken:
                raise InputError(f"{name!r} is already enrolled. Revoke it, or use another name.")
        joining = Counter(cohort for _, cohort in applicants)
        sizes = Counter(cohort for (cohort,) in database.execute(_ACTIVE.format("cohort")))
        for cohort, count in joining.items():
            if sizes[cohort] + count > MAX_COHORT:
                raise InputError(f"a cohort holds at most {MAX_COHORT:,} devices. Use another too.")
            _ensure_collector(fleet, database, cohort)

        devices = _new_numbers(database, len(applicants))
        members: dict[int, list[int]] = {cohort: [] for cohort in joining}
        rows, micro_epsilon = [], round(limits.epsilon * MICRO)
        for device, (name, cohort) in zip(devices, applicants, strict=True):
            path, serial = _write_credentials(fleet, device, cohort, limits)
            database.keep(path)
            members[cohort].append(device)
            rows.append((device, name, cohort, int(time.time()), micro_epsilon, str(serial)))
        database.executemany(
            "INSERT INTO devices (device, name, cohort, enrolled_s, most_micro_epsilon, serial)"
            " VALUES (?, ?, ?, ?, ?, ?)",
            rows,
        )
        set_details(database, {name: (details or {}).get(name, {}) for name, _ in applicants})
        note_command(database, f"enrolled {_some([name for name, _ in applicants])}")
    # The collectors learn of them after the store does, because the aggregator refuses a whole sum
    # that has an unknown device in it.
    if not fleet.identity.split:
        with fleet.store.writing() as database:
            for cohort, numbers in members.items():
                collector = CollectorFolder(fleet.collector_path(cohort))
                collector.enroll(numbers, fleet.path / "devices")
                keys = (fleet.device_path(device) / DEVICE_KEY_FILE for device in numbers)
                database.keep(collector.roster_path, *keys)
    write_broker_settings(fleet)
    return devices


def revoke(fleet: FleetFolder, names: Sequence[str]) -> list[int]:
    """By name or number. Returns the numbers, for a collector run by another party."""
    listed = enrolled(fleet)
    numbers = {str(device): device for device, _, _ in listed}
    numbers |= {name: device for device, name, _ in listed}
    for name in names:
        if name not in numbers:
            raise InputError(f"{name!r} is not enrolled. `thermoflock enroll --list` shows who is.")
    devices = list(dict.fromkeys(numbers[name] for name in names))
    revoke_numbers(fleet, devices, "command line")
    return devices


def revoke_numbers(fleet: FleetFolder, devices: Sequence[int], who: str) -> None:
    with fleet.store.writing() as database:
        query = _ACTIVE.format("name, cohort, serial") + " AND device = ?"
        rows = [database.execute(query, (device,)).fetchone() for device in devices]
        if None in rows:
            raise InputError(f"device {devices[rows.index(None)]} is not enrolled.")
        database.executemany(
            "UPDATE devices SET revoked_s = ?, details = '{}', words = NULL WHERE device = ?",
            [(int(time.time()), device) for device in devices],
        )
        serials = (
            row[2] or _serial_on_file(fleet, n) for n, row in zip(devices, rows, strict=True)
        )
        revoke_serials(database, map(int, filter(None, serials)))
        for cohort in {cohort for _, cohort, _ in rows}:
            if is_collector(path := fleet.collector_path(cohort)):
                collector = CollectorFolder(path)
                collector.revoke(devices)
                database.keep(collector.roster_path)
        revoked = _some([name for name, _, _ in rows])
        note_action(database, fleet.store.clock.now_s(), who, f"revoked {revoked}")
        database.forget(*map(fleet.device_path, devices))
    write_broker_settings(fleet)
    for device in devices:
        shutil.rmtree(fleet.device_path(device), ignore_errors=True)


def _serial_on_file(fleet: FleetFolder, device: int) -> int | None:
    """Version 2 of the store did not keep it."""
    path = fleet.device_path(device) / CREDENTIALS_FILE
    with suppress(OSError, InputError), reading_document(path, "thermoflock credentials") as keys:
        return certificate_from(keys["certificate"]).serial_number
    return None


def enrolled(fleet: FleetFolder) -> list[tuple[int, str, int]]:
    """The number, name and cohort of each device."""
    with fleet.store.reading() as database:
        return list(database.execute(_ACTIVE.format("device, name, cohort") + " ORDER BY name"))


_ACTIVE = "SELECT {} FROM devices WHERE revoked_s IS NULL"


def refusing(fleet: FleetFolder, epsilon: float) -> str | None:
    """A warning, if any device was enrolled with a limit below this ε."""
    with fleet.store.reading() as database:
        query = _ACTIVE.format("count(*)") + " AND most_micro_epsilon < ?"
        (count,) = database.execute(query, (int(epsilon * MICRO),)).fetchone()
    if not count:
        return None
    return (
        f"fleet.epsilon: {count:,} devices were enrolled with a lower --max-epsilon than "
        f"{epsilon:g}, and will refuse every round. Lower it."
    )


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + f" and {len(names) - 3:,} more" * (len(names) > 3)


def _check_names(applicants: Sequence[Applicant]) -> None:
    for name, times in Counter(name for name, _ in applicants).items():
        if not (name.strip() and len(name) <= LONGEST_NAME and name.isprintable()):
            raise InputError(
                f"{name[:LONGEST_NAME]!r} cannot be a name. Use 1 to {LONGEST_NAME} printable "
                "characters."
            )
        if times > 1:
            raise InputError(f"{name!r} is given {times} times. Give each device its own name.")


def _new_numbers(database: Transaction, count: int) -> list[int]:
    """Random, because keys derive from the number and a count would repeat after a restore."""
    used = {device for (device,) in database.execute("SELECT device FROM devices")}
    drawn = SystemRandom().sample(range(10**8, 10**9), count + len(used))
    return [device for device in drawn if device not in used][:count]


def _admit(fleet: FleetFolder, database: Transaction, request: Path) -> Path:
    cohort, signer, tls_key = read_request(request, fleet.identity.fleet)
    known = database.execute("SELECT collector_key FROM cohorts WHERE cohort = ?", (cohort,))
    if (row := known.fetchone()) and row[0] != to_text(signer):
        raise InputError(
            f"cohort {cohort} already has a collector, whose keys its devices hold. Set this one "
            "up for another --cohort, or use `thermoflock replace collector`."
        )
    database.execute("INSERT OR IGNORE INTO cohorts VALUES (?, ?)", (cohort, to_text(signer)))
    certificate = fleet.collector_path(cohort) / CERTIFICATE_FILE
    user = collector_user(cohort)
    user = present_names(fleet).get(user, user)
    write_private(certificate, pem(fleet.authority.issue(user, tls_key)))
    database.keep(certificate)
    return certificate


def _ensure_collector(fleet: FleetFolder, database: Transaction, cohort: int) -> None:
    if database.execute("SELECT 1 FROM cohorts WHERE cohort = ?", (cohort,)).fetchone():
        return
    if fleet.identity.split:
        raise InputError(
            f"cohort {cohort} has no collector yet. Have its operator run `thermoflock init "
            f"--collector-of fleet.json --cohort {cohort}`, then `thermoflock enroll --collector` "
            f"with the {REQUEST_FILE} that they send."
        )
    path = fleet.collector_path(cohort)
    if not (path / REQUEST_FILE).exists():
        CollectorFolder.create(path, fleet.identity, cohort, fleet.identity.min_cohort)
    database.keep(*path.glob("*.json"), *path.glob("*.pem"))
    _admit(fleet, database, path / REQUEST_FILE)


def _write_credentials(
    fleet: FleetFolder, device: int, cohort: int, limits: Limits
) -> tuple[Path, int]:
    """Returns the file, and its certificate's serial number."""
    key, identity = new_tls_key(), fleet.identity
    certificate = fleet.authority.issue(device_user(device), key.public_key())
    credentials = {
        "fleet": identity.fleet,
        "device": device,
        "cohort": cohort,
        "host": identity.host,
        "port": identity.port,
        "authority": to_text(identity.authority),
        "certificate": to_text(certificate),
        "private_key": to_text(key),
        "signal_modulus": b64encode(identity.modulus.to_bytes(SIGNATURE_BYTES)).decode(),
        "mask_key": derive_key(fleet.secret, "mask", device).hex(),
        "most_micro_epsilon": round(limits.epsilon * MICRO),
        "most_quorum": limits.quorum,
    }
    path = fleet.device_path(device) / CREDENTIALS_FILE
    write_document(path, "thermoflock credentials", credentials, durable=False)
    return path, certificate.serial_number
