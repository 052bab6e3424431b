"""The rollout of an update, as the operator steers it and the store keeps it."""

from collections import Counter
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

from aggregator.errors import InputError
from aggregator.fleet.device_list import DeviceList, Search
from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.staging import changing
from aggregator.fleet.update_keys import OPERATOR, public_modulus
from aggregator.fleet.update_package import Package, collector_party
from aggregator.storage.audit_trail import note_action
from aggregator.storage.basis import basis_of, require_basis
from aggregator.storage.key_values import write_value
from aggregator.storage.store import read_value
from aggregator.storage.transaction import Transaction

PACKAGE_FILE = "update.json"
FAILURES = ("went back", "missing", "damaged")
"""The states that count towards a halt."""
REFUSALS = ("refused the signatures", "in another fleet", "not older", "no room")
FAILED = "failed"
"""In a filter, any of the failures and refusals."""
STATES = (
    *("updated", "ready to restart", "fetching", "offered", "interrupted", "waiting", "no answer"),
    *("in a later stage", "on a newer version", "version unknown", *FAILURES, *REFUSALS),
)
CHANGED = "the update, its halt or its failures have changed"
NO_ROLLOUT = "none"
"""The basis while no update is under way."""
_MOST_NAMED = 100
_KEY = "rollout 1"


class Rollout(NamedTuple):
    version: str
    serial: int
    percent: float
    halted: str | None = None
    """Why, if it is."""
    forgiven: int = 0
    """The failures that the operator accepted in last ending a halt."""
    halted_itself: bool = False


class Standing(NamedTuple):
    """Of one device."""

    device: int
    cohort: int
    state: str
    time_s: int
    """When it came to this state, or 0 if it has not been offered the update."""
    seen_s: int


def present_rollout(fleet: FleetFolder) -> Rollout | None:
    kept = read_value(fleet.store, _KEY)
    return Rollout(*kept) if kept else None


def begin_rollout(
    fleet: FleetFolder, path: Path, percent: float, who: str, basis: str | None = None
) -> str:
    """In place of any other. Returns what was done, or "" if this very one is under way."""
    package, modulus = Package.load(path), public_modulus(fleet.path)
    if not modulus:
        raise InputError("this fleet has no key for updates. `thermoflock update key` makes one.")
    if package.fleet != fleet.identity.fleet or not package.is_signed(OPERATOR, modulus):
        raise InputError(
            "that update is not signed with this fleet's key, so no board would take it."
        )
    unsigned = [n for n in fleet.cohorts() if collector_party(n) not in package.signatures]
    if fleet.identity.split and unsigned:
        raise InputError(
            f"the collector of cohort {unsigned[0]} has not signed it. Its operator does that "
            "with `thermoflock update sign`."
        )
    rollout = Rollout(package.version, package.serial, checked_percent(percent))
    with changing(fleet) as change:
        present = present_rollout(fleet)
        if present and present[:3] == rollout[:3] and _is_stored(fleet, package):
            return ""
        require_basis(basis, basis_of_rollout(fleet), CHANGED)
        _require_older_devices(fleet, package.version)
        action = f"began to update {percent:g}% to {package.version}"
        if present:
            action += f", in place of the update to {present.version}"
        package.save(change.staged(fleet.path / PACKAGE_FILE))
        change.database.execute("DELETE FROM updates")
        return _save(fleet, change.database, rollout, who, action)


def set_stage(fleet: FleetFolder, percent: float, who: str, basis: str | None = None) -> str:
    """Returns what was done, or "" if it is so already.

    It also ends a halt. Only then are the failures so far accepted, to count no more.
    """
    with fleet.store.writing() as database:
        rollout = _under_way(fleet)
        staged = rollout._replace(
            percent=checked_percent(percent), halted=None, halted_itself=False
        )
        if staged == rollout:
            return ""
        failures = _failures(standings(fleet, rollout))
        require_basis(basis, _basis(rollout, failures), CHANGED)
        action = f"set the update to {rollout.version} at {percent:g}%"
        if rollout.halted:
            staged = staged._replace(forgiven=failures)
            action += f", and ended its halt. Failures accepted: {failures:,}"
        return _save(fleet, database, staged, who, action)


def halt(fleet: FleetFolder, who: str, why: str | None = None) -> None:
    """`why` is given by a service that halts it by itself. An earlier halt keeps its reason."""
    with fleet.store.writing() as database:
        if not (rollout := _under_way(fleet)).halted:
            halted = rollout._replace(halted=why or f"Halted by {who}.", halted_itself=bool(why))
            _save(fleet, database, halted, who, f"halted the update to {halted.version}")


def basis_of_rollout(fleet: FleetFolder) -> str:
    rollout = present_rollout(fleet)
    return _basis(rollout, _failures(standings(fleet, rollout))) if rollout else NO_ROLLOUT


def standings(fleet: FleetFolder, rollout: Rollout) -> list[Standing]:
    query = (
        "SELECT device, cohort, firmware, state, coalesce(time_s, 0), coalesce(seen_s, 0)"
        " FROM devices LEFT JOIN updates USING (device) WHERE revoked_s IS NULL"
    )
    with fleet.store.reading() as database:
        rows = database.execute(query).fetchall()
    wanted = _numbers(rollout.version)
    versions = {text: _numbers(text) for text in {row[2] for row in rows} if text}
    return [
        Standing(device, cohort, _state(rollout, device, versions.get(text), wanted, told), *times)
        for device, cohort, text, told, *times in rows
    ]


def devices_in(fleet: FleetFolder, state: str) -> dict[int, str]:
    """The devices in one of `STATES`, or `FAILED`, each with its own."""
    if state not in (FAILED, *STATES):
        raise InputError(f"rollout: give one of {', '.join((FAILED, *STATES))}.")
    rollout = present_rollout(fleet)
    return _in_state(standings(fleet, rollout), state) if rollout else {}


def progress(fleet: FleetFolder) -> dict[str, Any] | None:
    if not (rollout := present_rollout(fleet)):
        return None
    found = standings(fleet, rollout)
    failed = _in_state(found, FAILED)
    named = DeviceList(fleet.store, 0).find(Search(among=failed), _MOST_NAMED)
    return {key: getattr(rollout, key) for key in ("version", "percent", "halted")} | {
        "devices": dict(Counter(each.state for each in found).most_common()),
        "failed": [
            {"device": each.device, "name": each.name, "state": failed[each.device]}
            for each in named
        ],
        "basis": _basis(rollout, _failures(found)),
    }


def _in_state(found: list[Standing], state: str) -> dict[int, str]:
    states = FAILURES + REFUSALS if state == FAILED else (state,)
    return {each.device: each.state for each in found if each.state in states}


def _failures(found: list[Standing]) -> int:
    return sum(each.state in FAILURES for each in found)


def _basis(rollout: Rollout, failures: int) -> str:
    return basis_of(*rollout, failures)


def _state(
    rollout: Rollout, device: int, running: list[int] | None, wanted: list[int], told: str | None
) -> str:
    if running and running >= wanted:
        return "updated" if running == wanted else "on a newer version"
    if not running or told not in (None, "interrupted"):
        return told or "version unknown"
    # Each update has another set of homes that go first.
    lot = int.from_bytes(sha256(f"{rollout.version} {device}".encode()).digest()[:4]) / (1 << 32)
    return (told or "waiting") if 100 * lot < rollout.percent else "in a later stage"


def _is_stored(fleet: FleetFolder, package: Package) -> bool:
    try:
        return Package.load(fleet.path / PACKAGE_FILE) == package
    except (InputError, OSError):
        return False


def _require_older_devices(fleet: FleetFolder, version: str) -> None:
    """The fleet's own version may be rolled out, for devices that have yet to report theirs."""
    with fleet.store.reading() as database:
        rows = database.execute("SELECT DISTINCT firmware FROM devices WHERE revoked_s IS NULL")
        reported = [firmware for (firmware,) in rows]
    known, wanted = sorted(filter(None, reported), key=_numbers), _numbers(version)
    if not known or _numbers(known[0]) < wanted or (None in reported and known == [version]):
        return
    raise InputError(
        f"no device would take version {version}: the oldest that any has reported is {known[0]}, "
        "and a device takes only a higher one. Build the update with a later thermoflock."
    )


def _numbers(version: str) -> list[int]:
    return list(map(int, version.split(".")))


def checked_percent(percent: float) -> float:
    if not 0 < percent <= 100:
        raise InputError("percent: give a number above 0, up to 100.")
    return percent


def _under_way(fleet: FleetFolder) -> Rollout:
    if not (rollout := present_rollout(fleet)):
        raise InputError("no update is under way. `thermoflock update start` begins one.")
    return rollout


def _save(fleet: FleetFolder, database: Transaction, new: Rollout, who: str, action: str) -> str:
    write_value(database, _KEY, new)
    note_action(database, fleet.store.clock.now_s(), who, action)
    return action
