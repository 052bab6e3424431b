"""The rollout of an update, as the operator steers it and the store keeps it."""

from collections import Counter
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

from aggregator.errors import InputError
from aggregator.fleet.folder import FleetFolder
from aggregator.fleet.update_keys import OPERATOR, public_modulus
from aggregator.fleet.update_package import Package, collector_party
from aggregator.storage.audit_trail import note_action
from aggregator.storage.key_values import write_value
from aggregator.storage.store import read_value

PACKAGE_FILE = "update.json"
FAILURES = ("went back", "missing", "damaged")
"""The states that count towards a halt."""
_KEY = "rollout 1"


class Rollout(NamedTuple):
    version: str
    serial: int
    percent: float
    halted: str | None = None
    """Why, if it is."""
    forgiven: int = 0
    """The failures that the operator had seen when the stage was last set."""
    halted_itself: bool = False


class Standing(NamedTuple):
    """Of one device."""

    device: int
    cohort: int
    state: str
    time_s: int
    seen_s: int


def present_rollout(fleet: FleetFolder) -> Rollout | None:
    kept = read_value(fleet.store, _KEY)
    return Rollout(*kept) if kept else None


def begin_rollout(fleet: FleetFolder, path: Path, percent: float, who: str) -> None:
    """In place of any other."""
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
    rollout = Rollout(package.version, package.serial, _checked(percent))
    with fleet.store.writing() as database:
        package.save(fleet.path / PACKAGE_FILE)
        database.keep(fleet.path / PACKAGE_FILE)
        database.execute("DELETE FROM updates")
        write_value(database, _KEY, rollout)
        note_action(
            database,
            fleet.store.clock.now_s(),
            who,
            f"began to update {percent:g}% to {package.version}",
        )


def set_stage(fleet: FleetFolder, percent: float, who: str) -> None:
    """It also ends a halt."""
    rollout = _under_way(fleet)
    failures = sum(each.state in FAILURES for each in standings(fleet, rollout))
    staged = Rollout(rollout.version, rollout.serial, _checked(percent), forgiven=failures)
    _save(fleet, staged, who, f"set the update to {rollout.version} at {percent:g}%")


def halt(fleet: FleetFolder, who: str, why: str | None = None) -> None:
    """`why` is given by a service that halts it by itself."""
    halted = _under_way(fleet)._replace(halted=why or f"Halted by {who}.", halted_itself=bool(why))
    _save(fleet, halted, who, f"halted the update to {halted.version}")


def standings(fleet: FleetFolder, rollout: Rollout) -> list[Standing]:
    query = (
        "SELECT device, cohort, firmware, state, coalesce(time_s, 0), coalesce(seen_s, 0)"
        " FROM devices LEFT JOIN updates USING (device) WHERE revoked_s IS NULL"
    )
    with fleet.store.reading() as database:
        rows = database.execute(query).fetchall()
    wanted = _numbers(rollout.version)
    current = {text: _numbers(text) >= wanted for text in {row[2] for row in rows} if text}
    return [
        Standing(device, cohort, _state(rollout, device, current.get(firmware), state), *times)
        for device, cohort, firmware, state, *times in rows
    ]


def progress(fleet: FleetFolder) -> dict[str, Any] | None:
    if not (rollout := present_rollout(fleet)):
        return None
    counts = Counter(each.state for each in standings(fleet, rollout))
    told = {key: getattr(rollout, key) for key in ("version", "percent", "halted")}
    return told | {"devices": dict(counts.most_common())}


def _state(rollout: Rollout, device: int, is_current: bool | None, told: str | None) -> str:
    if is_current:
        return "updated"
    if told or is_current is None:
        return told or "version unknown"
    # Each update has another set of homes that go first.
    lot = int.from_bytes(sha256(f"{rollout.version} {device}".encode()).digest()[:4]) / (1 << 32)
    return "waiting" if 100 * lot < rollout.percent else "in a later stage"


def _numbers(version: str) -> list[int]:
    return list(map(int, version.split(".")))


def _checked(percent: float) -> float:
    if not 0 < percent <= 100:
        raise InputError("percent: give a number above 0, up to 100.")
    return percent


def _under_way(fleet: FleetFolder) -> Rollout:
    if not (rollout := present_rollout(fleet)):
        raise InputError("no update is under way. `thermoflock update start` begins one.")
    return rollout


def _save(fleet: FleetFolder, rollout: Rollout, who: str, action: str) -> None:
    with fleet.store.writing() as database:
        write_value(database, _KEY, rollout)
        note_action(database, fleet.store.clock.now_s(), who, action)
