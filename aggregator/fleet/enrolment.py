"""Let collectors and devices into a fleet, and shut devices out."""

import json
import time
from base64 import b64encode
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from random import SystemRandom
from typing import NamedTuple

from aggregator.errors import InputError
from aggregator.fleet.authority import certificate_from, new_tls_key, pem, to_text
from aggregator.fleet.certificates import present_names, revoke_serials
from aggregator.fleet.collector_folder import (
    CERTIFICATE_FILE,
    REQUEST_FILE,
    CollectorFolder,
    is_collector,
    read_request,
)
from aggregator.fleet.device_list import DeviceList, Search, set_details
from aggregator.fleet.feeder_enrolment import Roll, Wish, place
from aggregator.fleet.feeder_sizes import fewest_homes
from aggregator.fleet.feeders import known_feeder, read_assignment, write_assignment
from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.permissions import collector_user, device_user
from aggregator.fleet.staging import StagedChange, changing
from aggregator.inputs.feeder_names import is_feeder_heading
from aggregator.storage.audit_trail import note_action, note_command
from aggregator.storage.basis import require_basis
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
    with changing(fleet) as change:
        certificate = _admit(fleet, change, request)
        note_command(change.database, f"admitted the collector of cohort {certificate.parent.name}")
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
    with changing(fleet) as change:
        return _enroll(fleet, change, applicants, limits, details)


def enroll_on_feeders(
    fleet: FleetFolder,
    wishes: Sequence[tuple[str, Wish]],
    limits: Limits,
    details: Mapping[str, Mapping[str, str]],
    note: Callable[[str], object],
) -> dict[int, Applicant]:
    """As `enroll`, but a device with no cohort of its own goes to one of its feeder's."""
    _check_names([Applicant(name) for name, _ in wishes])
    with changing(fleet) as change:
        placed = place([wish for _, wish in wishes], _roll(fleet, change.database))
        applicants = list(map(Applicant, (name for name, _ in wishes), placed.cohorts))
        write_assignment(change.database, placed.assignment)
        devices = _enroll(fleet, change, applicants, limits, details)
    for text in placed.notes:
        note(text)
    return dict(zip(devices, applicants, strict=True))


def cohorts_for(
    fleet: FleetFolder, wishes: Sequence[Wish], note: Callable[[str], object]
) -> list[int]:
    """Those that `enroll_on_feeders` would give. Nothing is changed."""
    with fleet.store.writing() as database:
        placed = place(wishes, _roll(fleet, database))
    for text in placed.notes:
        note(text)
    return placed.cohorts


def move(fleet: FleetFolder, names: Sequence[str], feeder: str) -> dict[int, Applicant]:
    """Revoke devices, and enrol them again on that feeder, in one change. Returns the new ones."""
    devices = _numbers_of(fleet, names)
    with changing(fleet) as change:
        database, roll = change.database, _roll(fleet, change.database)
        feeder = known_feeder(feeder, roll.assignment.names, "--to")
        query = _ACTIVE.format("name, cohort, details, most_micro_epsilon") + " AND device = ?"
        rows = [row for device in devices for row in database.execute(query, (device,))]
        for name, cohort, *_ in rows:
            if roll.assignment.feeder_of.get(cohort) == feeder:
                raise InputError(f"{name!r} is on feeder {feeder} already.")
        # No device is given weaker limits than it had.
        quorum = min(_quorum_on_file(fleet, device) for device in devices)
        limits = Limits(min(row[3] for row in rows) / MICRO, quorum)
        details = {name: _on_feeder(json.loads(own), feeder) for name, _, own, _ in rows}
        placed = place([Wish(feeder)] * len(rows), roll)
        applicants = list(map(Applicant, details, placed.cohorts))
        _revoke(fleet, change, devices, "command line")
        write_assignment(database, placed.assignment)
        return dict(
            zip(_enroll(fleet, change, applicants, limits, details), applicants, strict=True)
        )


def _on_feeder(details: dict[str, str], feeder: str) -> dict[str, str]:
    """The operator's own column of the feeder follows a move."""
    return {key: feeder if is_feeder_heading(key) else text for key, text in details.items()}


def _roll(fleet: FleetFolder, database: Transaction) -> Roll:
    sizes = {cohort: 0 for (cohort,) in database.execute("SELECT cohort FROM cohorts")}
    sizes |= dict(database.execute(_ACTIVE.format("cohort, count(*)") + " GROUP BY cohort"))
    fewest = fewest_homes(fleet.identity.min_cohort)
    return Roll(sizes, read_assignment(database), fewest, not fleet.identity.split)


def _enroll(
    fleet: FleetFolder,
    change: StagedChange,
    applicants: Sequence[Applicant],
    limits: Limits,
    details: Mapping[str, Mapping[str, str]] | None,
) -> list[int]:
    database = change.database
    taken = {name for (name,) in database.execute(_ACTIVE.format("name"))}
    for name, _ in applicants:
        if name in taken:
            raise InputError(f"{name!r} is already enrolled. Revoke it, or use another name.")
    joining = Counter(cohort for _, cohort in applicants)
    sizes = Counter(cohort for (cohort,) in database.execute(_ACTIVE.format("cohort")))
    for cohort, count in joining.items():
        if sizes[cohort] + count > MAX_COHORT:
            raise InputError(f"a cohort holds at most {MAX_COHORT:,} devices. Use another too.")
    collectors = {cohort: _ensure_collector(fleet, change, cohort) for cohort in joining}

    devices = _new_numbers(database, len(applicants))
    members: dict[int, list[int]] = {cohort: [] for cohort in joining}
    rows, micro_epsilon = [], round(limits.epsilon * MICRO)
    for device, (name, cohort) in zip(devices, applicants, strict=True):
        serial = _write_credentials(fleet, change, device, cohort, limits)
        members[cohort].append(device)
        rows.append((device, name, cohort, int(time.time()), micro_epsilon, str(serial)))
    database.executemany(
        "INSERT INTO devices (device, name, cohort, enrolled_s, most_micro_epsilon, serial)"
        " VALUES (?, ?, ?, ?, ?, ?)",
        rows,
    )
    set_details(database, {name: (details or {}).get(name, {}) for name, _ in applicants})
    note_command(database, f"enrolled {_some([name for name, _ in applicants])}")
    for cohort, collector in collectors.items():
        if collector:
            collector.issue_keys(members[cohort], change.staged(fleet.path / "devices"))
            roster = change.staged(fleet.collector_path(cohort) / collector.roster_path.name)
            collector.write_roster([*collector.roster(), *members[cohort]], roster)
    return devices


def revoke(fleet: FleetFolder, names: Sequence[str]) -> list[int]:
    """By name or number. Returns the numbers, for a collector run by another party."""
    revoke_numbers(fleet, devices := _numbers_of(fleet, names), "command line")
    return devices


def _numbers_of(fleet: FleetFolder, names: Sequence[str]) -> list[int]:
    listed = enrolled(fleet)
    numbers = {str(device): device for device, _, _ in listed}
    numbers |= {name: device for device, name, _ in listed}
    for name in names:
        if name not in numbers:
            raise InputError(f"{name!r} is not enrolled. `thermoflock enroll --list` shows who is.")
    return list(dict.fromkeys(numbers[name] for name in names))


def revoke_numbers(
    fleet: FleetFolder, devices: Sequence[int], who: str, basis: str | None = None
) -> None:
    """Those that are revoked already stay so. `basis` is that of a single device, as last seen."""
    with changing(fleet) as change:
        _revoke(fleet, change, devices, who, basis)


def _revoke(
    fleet: FleetFolder,
    change: StagedChange,
    devices: Sequence[int],
    who: str,
    basis: str | None = None,
) -> None:
    database, now_s = change.database, fleet.store.clock.now_s()
    query = "SELECT name, cohort, serial, revoked_s FROM devices WHERE device = ?"
    known = {device: database.execute(query, (device,)).fetchone() for device in devices}
    if strangers := [device for device, row in known.items() if not row]:
        raise InputError(f"device {strangers[0]} is not enrolled.")
    if not (devices := [device for device, row in known.items() if row[3] is None]):
        return
    if basis:
        (listed,) = DeviceList(fleet.store, now_s).find(Search(device=devices[0]))
        require_basis(basis, listed.basis, "this device's state or details have changed")
    rows = [known[device][:3] for device in devices]
    database.executemany(
        "UPDATE devices SET revoked_s = ?, details = '{}', words = NULL WHERE device = ?",
        [(int(time.time()), device) for device in devices],
    )
    serials = (row[2] or _serial_on_file(fleet, n) for n, row in zip(devices, rows, strict=True))
    revoke_serials(database, map(int, filter(None, serials)))
    for cohort in {cohort for _, cohort, _ in rows}:
        if is_collector(path := fleet.collector_path(cohort)):
            collector = CollectorFolder(path)
            staying = collector.roster().difference(devices)
            collector.write_roster(staying, change.staged(collector.roster_path))
    note_action(database, now_s, who, f"revoked {_some([name for name, _, _ in rows])}")
    change.deleted += map(fleet.device_path, devices)


def _quorum_on_file(fleet: FleetFolder, device: int) -> int:
    """The store does not keep it."""
    path = fleet.device_path(device) / CREDENTIALS_FILE
    with suppress(OSError, InputError), reading_document(path, "thermoflock credentials") as keys:
        return int(keys["most_quorum"])
    return MAX_COHORT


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


def _admit(fleet: FleetFolder, change: StagedChange, request: Path) -> Path:
    database = change.database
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
    write_private(change.staged(certificate), pem(fleet.authority.issue(user, tls_key)))
    return certificate


def _ensure_collector(
    fleet: FleetFolder, change: StagedChange, cohort: int
) -> CollectorFolder | None:
    """The cohort's collector, which is made if it is new. In a split fleet another party has it."""
    path = fleet.collector_path(cohort)
    if change.database.execute("SELECT 1 FROM cohorts WHERE cohort = ?", (cohort,)).fetchone():
        return None if fleet.identity.split else CollectorFolder(path)
    if fleet.identity.split:
        raise InputError(
            f"cohort {cohort} has no collector yet. Have its operator run `thermoflock init "
            f"--collector-of fleet.json --cohort {cohort}`, then `thermoflock enroll --collector` "
            f"with the {REQUEST_FILE} that they send."
        )
    if is_collector(path):
        collector = CollectorFolder(path)
        change.database.keep(*path.glob("*.json"), *path.glob("*.pem"))
    else:
        least = fleet.identity.min_cohort
        collector = CollectorFolder.create(change.staged(path), fleet.identity, cohort, least)
    _admit(fleet, change, collector.path / REQUEST_FILE)
    return collector


def _write_credentials(
    fleet: FleetFolder, change: StagedChange, device: int, cohort: int, limits: Limits
) -> int:
    """Returns the certificate's serial number."""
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
    path = change.staged(fleet.device_path(device) / CREDENTIALS_FILE)
    write_document(path, "thermoflock credentials", credentials, durable=False)
    return certificate.serial_number
