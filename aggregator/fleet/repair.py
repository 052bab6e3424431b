"""Find and repair enrolments, revocations and replacements that were left half done.

Earlier releases stored the rows first, and wrote keys, rosters and the broker's settings after.
They left no mark of a crash in between, so the files are compared with the store.
"""

import os
import shutil
from contextlib import suppress
from typing import NamedTuple

from aggregator.errors import InputError
from aggregator.fleet.collector_folder import DEVICE_KEY_FILE, CollectorFolder
from aggregator.fleet.enrolment import CREDENTIALS_FILE
from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.permissions import has_stale_users
from aggregator.fleet.staging import StagedChange, changing, note_repair, settle_interrupted

_NOT_ENROLLED = "not-enrolled"


class _CollectorFault(NamedTuple):
    collector: CollectorFolder
    members: set[int]
    without_key: list[int]


class _Faults(NamedTuple):
    collectors: list[_CollectorFault]
    revoked: set[int]
    """Revoked devices whose keys are still there."""
    unknown: set[int]
    """Devices that have a folder, and no row in the store."""
    stale_broker_settings: bool


def repair(fleet: FleetFolder) -> list[str]:
    """Returns what was done, as the audit trail has it. A sound fleet is only read."""
    actions = settle_interrupted(fleet)
    # Without its log the store may be an old copy, and the files the ones that are right.
    if fleet.log_trouble() or not any(_find_faults(fleet)):
        return actions
    with changing(fleet) as change:
        # Again under the lock, since the first look may have caught a change being made.
        if repairs := _mend(fleet, change, _find_faults(fleet)):
            actions.append(f"repaired what was left half done: {'; '.join(repairs)}")
            note_repair(fleet, change.database, actions[-1])
    return actions


def _find_faults(fleet: FleetFolder) -> _Faults:
    folder = fleet.path / "devices"
    names = os.listdir(folder) if folder.is_dir() else []  # noqa: PTH208
    on_disk = {int(name) for name in names if name.isdecimal() and name == str(int(name))}
    rosters, collectors = fleet.rosters(), []
    active = {device for roster in rosters.values() for device in roster.seen_s}
    revoked = {device for roster in rosters.values() for device in roster.revoked}
    for cohort, (key, seen_s, _) in {} if fleet.identity.split else rosters.items():
        # A collector's folder that is missing, damaged or another's has an alert of its own.
        with suppress(InputError, OSError):
            collector = CollectorFolder(fleet.collector_path(cohort))
            # A device that has reported has its key, and its files may be deleted on purpose.
            without_key = [
                device
                for device, heard_s in seen_s.items()
                if not (heard_s or os.access(f"{folder}/{device}/{DEVICE_KEY_FILE}", os.F_OK))
                and os.access(f"{folder}/{device}/{CREDENTIALS_FILE}", os.F_OK)
            ]
            if collector.public_key == key and (without_key or collector.roster() != set(seen_s)):
                collectors.append(_CollectorFault(collector, set(seen_s), without_key))
    unknown = on_disk - active - revoked
    return _Faults(collectors, on_disk & revoked, unknown, has_stale_users(fleet, rosters, active))


def _mend(fleet: FleetFolder, change: StagedChange, faults: _Faults) -> list[str]:
    repairs = []
    for collector, members, without_key in faults.collectors:
        if without_key:
            collector.issue_keys(without_key, change.staged(fleet.path / "devices"))
            repairs.append(
                f"issued the missing collector's keys of cohort {collector.cohort} "
                f"({len(without_key):,})"
            )
        if collector.roster() != members:
            collector.write_roster(members, change.staged(collector.roster_path))
            repairs.append(f"corrected the roster of cohort {collector.cohort}")
    if faults.revoked:
        change.deleted += map(fleet.device_path, faults.revoked)
        repairs.append(f"deleted the keys of revoked devices ({len(faults.revoked):,})")
    if faults.unknown:
        # Not deleted: if the store is an old copy, these are the keys of real devices.
        (place := fleet.path / _NOT_ENROLLED).mkdir(mode=0o700, exist_ok=True)
        for device in faults.unknown:
            shutil.copytree(fleet.device_path(device), place / str(device), dirs_exist_ok=True)
        change.deleted += map(fleet.device_path, faults.unknown)
        repairs.append(
            f"moved the keys of devices that are not enrolled ({len(faults.unknown):,}) to {place}"
        )
    if faults.stale_broker_settings:
        repairs.append("rewrote the broker's settings")
    return repairs
